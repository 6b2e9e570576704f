//! Python bindings for `maxplus_core::control::connections`.

use std::time::Duration;

use maxplus_core::control::connections::{self, CostFunction, Incident, Method, Objective, Score};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::call::run_detached;
use crate::delay::{PyPrimaryDelays, PyTimetable, PyWaitingRule};

/// The parts of an [`Incident`], read from the attributes of a Python object.
#[derive(FromPyObject)]
struct IncidentArgument<'py> {
    timetable: Bound<'py, PyTimetable>,
    primary: Bound<'py, PyPrimaryDelays>,
    never_wait: Bound<'py, PyWaitingRule>,
    is_ratio: bool,
    alpha: f64,
    weights: PyReadonlyArray1<'py, f64>,
    passengers: Option<PyReadonlyArray1<'py, f64>>,
    counted_events: usize,
    unit: f64,
    periods: Option<u32>,
}

impl IncidentArgument<'_> {
    /// Builds the [`Incident`] and calls `work` with it, with the interpreter released. The
    /// passenger objective takes precedence over `is_ratio`.
    fn run_with_incident<T: Send>(
        &self,
        work: impl FnOnce(&Incident) -> maxplus_core::Result<T> + Send,
    ) -> PyResult<T> {
        let cost_function = match &self.passengers {
            Some(passengers) => CostFunction::Passengers(passengers.as_slice()?),
            None if self.is_ratio => CostFunction::Ratio,
            None => CostFunction::Linear,
        };
        let objective = Objective {
            cost_function,
            alpha: self.alpha,
            weights: self.weights.as_slice()?,
            counted_events: self.counted_events,
            unit: self.unit,
        };
        let (timetable, primary) = (&self.timetable.get().0, &self.primary.get().0);
        let (never_wait, periods) = (&self.never_wait.get().0, self.periods);
        run_detached(self.timetable.py(), || {
            work(&Incident::new(
                timetable, primary, never_wait, objective, periods,
            )?)
        })
    }
}

/// (cost, knock-on delay, number of missed connections).
type ScoreTuple = (f64, f64, usize);

/// Converts `score` to (cost, knock-on delay, number of missed connections).
fn to_score_tuple(score: Score) -> ScoreTuple {
    (score.cost, score.knock_on, score.missed)
}

#[derive(IntoPyObject)]
struct DispatchFields {
    cost: f64,
    knock_on: f64,
    bound: f64,
    optimal: bool,
    dropped: Vec<(u32, u32)>,
    short_by: Vec<i64>,
    held: Vec<(u32, u32)>,
    hold_ticks: Vec<i64>,
    greedy_drops: Vec<(u32, u32)>,
    candidate_count: usize,
    rule_scores: Vec<Option<ScoreTuple>>,
    periods: Option<u32>,
}

// Decides which transfers to drop, by the greedy search if `greedy` and otherwise by branch and
// bound. `time_limit` is in seconds. Transfers are returned as (activity, period), and
// `rule_scores` covers "always wait", "never wait" and then each of `rules`.
#[pyfunction]
fn dispatch_connections(
    incident: IncidentArgument,
    greedy: bool,
    rules: Vec<Bound<PyWaitingRule>>,
    time_limit: Option<f64>,
) -> PyResult<DispatchFields> {
    let method = if greedy {
        Method::Greedy
    } else {
        Method::Exact
    };
    let rules: Vec<_> = rules.iter().map(|rule| &rule.get().0).collect();
    let time_limit = time_limit.and_then(|limit| Duration::try_from_secs_f64(limit).ok());
    incident.run_with_incident(|incident| {
        let result = connections::dispatch_connections(incident, method, &rules, time_limit)?;
        Ok(DispatchFields {
            cost: result.score.cost,
            knock_on: result.score.knock_on,
            bound: result.bound,
            optimal: result.optimal,
            dropped: (result
                .dropped
                .iter()
                .map(|missed| (missed.activity, missed.period)))
            .collect(),
            short_by: result
                .dropped
                .iter()
                .map(|missed| missed.short_by)
                .collect(),
            held: result
                .holds
                .iter()
                .map(|hold| (hold.activity, hold.period))
                .collect(),
            hold_ticks: result.holds.iter().map(|hold| hold.ticks).collect(),
            greedy_drops: result.greedy_drops,
            candidate_count: result.candidate_count,
            rule_scores: result
                .rule_scores
                .iter()
                .map(|rule| rule.map(to_score_tuple))
                .collect(),
            periods: incident.horizon(),
        })
    })
}

// Returns the score of following `waiting` and also dropping the (activity, period) pairs in
// `dropped`.
#[pyfunction]
fn evaluate_strategy(
    incident: IncidentArgument,
    waiting: &PyWaitingRule,
    dropped: Vec<(u32, u32)>,
) -> PyResult<ScoreTuple> {
    incident.run_with_incident(|incident| {
        incident
            .evaluate_strategy(&waiting.0, &dropped)
            .map(to_score_tuple)
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(dispatch_connections, module)?)?;
    module.add_function(wrap_pyfunction!(evaluate_strategy, module)?)
}
