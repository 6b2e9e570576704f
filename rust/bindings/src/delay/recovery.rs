//! Bindings for recovery times, which are returned as arrays of ticks.

use maxplus_core::delay::{self, Direction};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::types::PyTimetable;
use crate::call::run_detached;

type TimesResult<'py> = PyResult<Bound<'py, PyArray1<f64>>>;

// Returns the recovery time in ticks from `event` to each event, or with `backwards` from each
// event to `event`; +∞ where there is no path.
#[pyfunction]
fn compute_recovery_times<'py>(
    py: Python<'py>,
    timetable: &PyTimetable,
    event: u32,
    backwards: bool,
) -> TimesResult<'py> {
    let direction = match backwards {
        true => Direction::To,
        false => Direction::From,
    };
    Ok(run_detached(py, || {
        delay::compute_recovery_times(&timetable.0, event, direction)
    })?
    .into_pyarray(py))
}

// Returns the flat row-major matrix of recovery times in ticks, in which row j holds those from
// `events[j]` to each of `events`.
#[pyfunction]
fn compute_recovery_matrix<'py>(
    py: Python<'py>,
    timetable: &PyTimetable,
    events: PyReadonlyArray1<u32>,
) -> TimesResult<'py> {
    let events = events.as_slice()?;
    Ok(run_detached(py, || delay::compute_recovery_matrix(&timetable.0, events))?.into_pyarray(py))
}

// Returns the recovery time in ticks from each of `events` to the same event in a later period, or
// +∞ if there is no such path.
#[pyfunction]
fn compute_circuit_recovery_times<'py>(
    py: Python<'py>,
    timetable: &PyTimetable,
    events: PyReadonlyArray1<u32>,
) -> TimesResult<'py> {
    let events = events.as_slice()?;
    Ok(run_detached(py, || {
        delay::compute_circuit_recovery_times(&timetable.0, events)
    })?
    .into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(compute_recovery_times, module)?)?;
    module.add_function(wrap_pyfunction!(compute_recovery_matrix, module)?)?;
    module.add_function(wrap_pyfunction!(compute_circuit_recovery_times, module)?)
}
