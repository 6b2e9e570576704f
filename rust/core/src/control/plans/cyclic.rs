//! Plans that repeat in every cycle: feasibility, shifts, cycle times and timetables.

use num_rational::BigRational;
use num_traits::ToPrimitive;

use super::model::{Model, Precedence};
use super::time::{MAX_TIME, make_time_overflow_error};
use super::weighted_graph::{Arc, WeightedGraph};
use crate::runtime::memory::allocate_filled;
use crate::spectral::{Weights, compute_cycle_ratio};
use crate::{Error, Result};

/// A feasible cyclic plan, with its events shifted so that no arc has negative tokens.
#[derive(Debug, Clone)]
pub struct CyclicPlan<'a> {
    model: &'a Model,
    arcs: Vec<usize>,
    shifts: Vec<i64>,
}

/// A circuit that determines the cycle time of a plan.
#[derive(Debug, Clone)]
pub struct CriticalCircuit {
    /// The cycle time, in fine ticks.
    pub cycle_time: BigRational,
    /// The indices of the circuit's arcs in the model, in order.
    pub arcs: Vec<usize>,
}

/// Builds the graph of the model's `arcs`, with weights from `weight`.
fn build_graph(
    model: &Model,
    arcs: &[usize],
    weight: impl Fn(&Precedence) -> i64,
) -> Result<WeightedGraph> {
    WeightedGraph::from_arcs(arcs.iter().map(|&arc| &model.arcs[arc]).map(|arc| Arc {
        source: arc.source,
        target: arc.target,
        weight: weight(arc),
    }))
}

/// Maps the circuit of a deadlock from indices into `arcs` to arcs of the model.
fn map_deadlock_arcs<T>(arcs: &[usize], outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| match error {
        Error::Deadlock { circuit } => Error::Deadlock {
            circuit: circuit.iter().map(|&index| arcs[index]).collect(),
        },
        other => other,
    })
}

/// Returns `time` as an `i64`, or an overflow error if its magnitude reaches [`MAX_TIME`].
fn check_time_range(time: i128) -> Result<i64> {
    (time.abs() < MAX_TIME as i128)
        .then_some(time as i64)
        .ok_or_else(make_time_overflow_error)
}

impl<'a> CyclicPlan<'a> {
    /// Analyzes `plan`. A circuit whose tokens do not sum to a positive number is an
    /// [`Error::Deadlock`] (Li, lemma 5).
    pub fn new(model: &'a Model, plan: &[u32]) -> Result<Self> {
        model.check_list(plan, 1)?;
        check_time_range(model.cycle_length)?;
        let arcs: Vec<usize> = model.iter_plan_arcs(plan).collect();
        // Equation 4.6, shift[target] ≥ shift[source] − tokens, is a longest-path problem.
        let tokens = build_graph(model, &arcs, |arc| -i64::from(arc.tokens))?;
        let shifts = map_deadlock_arcs(
            &arcs,
            tokens.propagate_forward(allocate_filled(model.event_count, 0)?, false),
        );
        if let Err(Error::Deadlock { circuit }) = &shifts {
            let weights = circuit
                .iter()
                .map(|&arc| i128::from(model.arcs[arc].weight));
            if weights.sum::<i128>() < 0 {
                let message = "a circuit of negative order and negative weight limits the cycle \
                               time from above, which the analysis of cyclic plans does not cover";
                return Err(Error::Limit(message.into()));
            }
        }
        let shifts = shifts?;
        let cyclic = Self {
            model,
            arcs,
            shifts,
        };
        let zero_token_arcs = cyclic.arcs.iter().copied();
        let zero_token_arcs: Vec<usize> = zero_token_arcs
            .filter(|&arc| cyclic.get_shifted_tokens(&model.arcs[arc]) == 0)
            .collect();
        let zero_token_graph = build_graph(model, &zero_token_arcs, |arc| arc.weight)?;
        map_deadlock_arcs(
            &zero_token_arcs,
            zero_token_graph
                .propagate_forward(allocate_filled(model.event_count, 0)?, model.strict),
        )?;
        Ok(cyclic)
    }

    /// Returns the tokens of `arc` after its events are shifted, which for an arc of the plan are
    /// never negative.
    fn get_shifted_tokens(&self, arc: &Precedence) -> i64 {
        i64::from(arc.tokens) + self.shifts[arc.target as usize] - self.shifts[arc.source as usize]
    }

    /// The minimum number of cycles by which each event is shifted (Li, section 4.3.1).
    pub fn shifts(&self) -> &[i64] {
        &self.shifts
    }

    /// Returns a critical circuit with the cycle time, or `None` if there is no circuit.
    pub fn find_critical_circuit(&self) -> Result<Option<CriticalCircuit>> {
        let tokens = self
            .arcs
            .iter()
            .map(|&arc| self.get_shifted_tokens(&self.model.arcs[arc]));
        let tokens =
            tokens.map(|count| u32::try_from(count).map_err(|_| make_time_overflow_error()));
        let tokens = tokens.collect::<Result<Vec<u32>>>()?;
        let graph = build_graph(self.model, &self.arcs, |arc| arc.weight)?;
        let arcs = graph.as_arcs(self.model.event_count)?;
        let solution = compute_cycle_ratio(arcs, Weights::Integer(&graph.weight), &tokens)?;
        Ok(solution.map(|solution| {
            let circuit = solution
                .critical
                .circuit
                .iter()
                .map(|&index| self.arcs[index]);
            CriticalCircuit {
                arcs: circuit.collect(),
                cycle_time: solution.critical.ratio,
            }
        }))
    }

    /// Returns the cycle time rounded up to integer fine ticks, or 0 if it is negative or there is
    /// no circuit.
    pub(super) fn compute_min_period(&self) -> Result<i64> {
        let ratio = self
            .find_critical_circuit()?
            .and_then(|circuit| circuit.cycle_time.ceil().to_i64());
        Ok(ratio.unwrap_or(0).max(0))
    }

    /// Returns the earliest times of cycle 0 that repeat with a period of the cycle time plus
    /// `margin`. Every shifted arc has a slack of `margin` for each cycle that it spans, so a delay
    /// decreases by that much per cycle (Li, equations 3.16 and 3.17). Times are in fine ticks, and
    /// a negative `margin` counts as 0.
    pub fn compute_timetable(&self, margin: i64) -> Result<Vec<i64>> {
        self.compute_times(
            self.compute_min_period()?,
            margin.max(0),
            &self.model.release,
        )
    }

    /// Returns each event's earliest time in cycle 0, from `release[event]` on, that repeats with a
    /// period of `min_period + margin`. Times are in fine ticks, and `min_period` must be at least
    /// the cycle time.
    pub(super) fn compute_times(
        &self,
        min_period: i64,
        margin: i64,
        release: &[i64],
    ) -> Result<Vec<i64>> {
        let period = i128::from(min_period) + i128::from(margin);
        let shift_times = |times: &[i64], sign: i128| -> Result<Vec<i64>> {
            let shifted = times.iter().zip(&self.shifts);
            let shifted =
                shifted.map(|(&time, &shift)| i128::from(time) + sign * i128::from(shift) * period);
            shifted.map(check_time_range).collect()
        };
        let reduced_weight = |arc: &Precedence| {
            let weight = i128::from(arc.weight)
                - i128::from(min_period) * i128::from(self.get_shifted_tokens(arc));
            weight.max(-2 * i128::from(MAX_TIME)) as i64
        };
        let graph = build_graph(self.model, &self.arcs, reduced_weight)?;
        shift_times(
            &graph.propagate_forward(shift_times(release, -1)?, false)?,
            1,
        )
    }
}
