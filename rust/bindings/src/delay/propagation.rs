//! Bindings for delay propagation, which convert its records to columns.

use maxplus_core::delay::{self, Outcome, Scenario};
use maxplus_core::graph::NONE;
use maxplus_core::runtime::memory::try_collect;
use numpy::{Element, IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;

use super::types::{Column, PyPrimaryDelays, PyTimetable, PyWaitingRule};
use crate::call::{run_attached, run_detached};

/// Returns `field` of each of `records` as a NumPy array.
fn collect_column<'py, R, T: Element>(
    py: Python<'py>,
    records: &[R],
    field: impl Fn(&R) -> T,
) -> PyResult<Column<'py, T>> {
    Ok(run_attached(py, || try_collect(records.iter().map(field)))?.into_pyarray(py))
}

/// Returns `index` as an `i64`, with −1 for `NONE`.
fn to_signed_index(index: u32) -> i64 {
    if index == NONE { -1 } else { index.into() }
}

#[derive(IntoPyObject)]
struct PropagationColumns<'py> {
    event: Column<'py, i64>,
    period: Column<'py, i64>,
    delay: Column<'py, i64>,
    primary: Column<'py, i64>,
    cause: Column<'py, i64>,
    parent: Column<'py, i64>,
    missed: Column<'py, i64>,
    missed_period: Column<'py, i64>,
    short_by: Column<'py, i64>,
    knock_on: i128,
    total: i128,
    settles: Option<bool>,
    periods: u32,
}

// Returns columns of the delayed events and of the missed connections, with times in ticks.
// `dropped` holds the (activity, period) pairs that are not waited for. `cause` is an activity
// index and `parent` a row of the delayed events, each −1 if there is none. `settles` is `None` if
// `periods` ended before the outcome was known.
#[pyfunction]
fn propagate_delays<'py>(
    py: Python<'py>,
    timetable: &PyTimetable,
    primary: &PyPrimaryDelays,
    waiting: &PyWaitingRule,
    dropped: Vec<(u32, u32)>,
    periods: Option<u32>,
) -> PyResult<PropagationColumns<'py>> {
    let scenario = Scenario {
        primary: &primary.0,
        waiting: &waiting.0,
        dropped: &dropped,
        periods,
    };
    let result = run_detached(py, || delay::propagate_delays(&timetable.0, &scenario))?;
    Ok(PropagationColumns {
        event: collect_column(py, &result.delayed_events, |delayed| delayed.event.into())?,
        period: collect_column(py, &result.delayed_events, |delayed| delayed.period.into())?,
        delay: collect_column(py, &result.delayed_events, |delayed| delayed.delay)?,
        primary: collect_column(py, &result.delayed_events, |delayed| delayed.primary)?,
        cause: collect_column(py, &result.delayed_events, |delayed| {
            to_signed_index(delayed.cause)
        })?,
        parent: collect_column(py, &result.delayed_events, |delayed| {
            to_signed_index(delayed.parent)
        })?,
        missed: collect_column(py, &result.missed, |missed| missed.activity.into())?,
        missed_period: collect_column(py, &result.missed, |missed| missed.period.into())?,
        short_by: collect_column(py, &result.missed, |missed| missed.short_by)?,
        knock_on: result.knock_on(),
        total: result
            .delayed_events
            .iter()
            .map(|delayed| i128::from(delayed.delay))
            .sum(),
        settles: (result.outcome != Outcome::Truncated)
            .then_some(result.outcome == Outcome::Settled),
        periods: result.periods,
    })
}

#[derive(IntoPyObject)]
struct ImpactColumns<'py> {
    knock_on: Column<'py, f64>,
    delayed_event_count: Column<'py, i64>,
    periods: Column<'py, i64>,
    settled: Column<'py, bool>,
}

// Delays each of `events` separately by `ticks` in period 0, and returns one row for each.
// `knock_on` is in ticks.
#[pyfunction]
fn compute_knock_on_delays<'py>(
    py: Python<'py>,
    timetable: &PyTimetable,
    events: PyReadonlyArray1<u32>,
    ticks: i64,
    waiting: &PyWaitingRule,
    periods: Option<u32>,
) -> PyResult<ImpactColumns<'py>> {
    let events = events.as_slice()?;
    let result = run_detached(py, || {
        delay::compute_knock_on_delays(&timetable.0, events, ticks, &waiting.0, periods)
    })?;
    Ok(ImpactColumns {
        knock_on: collect_column(py, &result, |impact| impact.knock_on as f64)?,
        delayed_event_count: collect_column(py, &result, |impact| {
            impact.delayed_event_count as i64
        })?,
        periods: collect_column(py, &result, |impact| impact.periods.into())?,
        settled: collect_column(py, &result, |impact| impact.outcome == Outcome::Settled)?,
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(propagate_delays, module)?)?;
    module.add_function(wrap_pyfunction!(compute_knock_on_delays, module)?)
}
