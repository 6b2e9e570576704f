//! Bindings for speed control and the closed loop.

use maxplus_core::control::plans::{self, Block, ControlOptions, to_fine_ticks, to_minutes};
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;

use super::arguments::{Conditions, SearchArgument, SubjectRow, to_subject};
use super::convert::{Array, as_optional_slice};
use super::model::PyModel;
use crate::call::run_detached;

// Returns the minimum-energy time at each point of a route. `length` and `min_times` are indexed by
// leg, and `earliest` and `latest` by point.
#[pyfunction]
fn compute_taut_string<'py>(
    py: Python<'py>,
    length: PyReadonlyArray1<f64>,
    min_times: Option<PyReadonlyArray1<f64>>,
    earliest: PyReadonlyArray1<f64>,
    latest: PyReadonlyArray1<f64>,
) -> PyResult<Array<'py, f64>> {
    let (length, min_times) = (length.as_slice()?, as_optional_slice(&min_times)?);
    let (earliest, latest) = (earliest.as_slice()?, latest.as_slice()?);
    Ok(run_detached(py, || {
        plans::compute_taut_string(length, min_times, earliest, latest)
    })?
    .into_pyarray(py))
}

/// The node times, the lists with their times, five numbers per segment, the energies, and whether
/// every search was optimal.
type TraceTuple<'py> = (
    Array<'py, i64>,
    Vec<(f64, Array<'py, u32>)>,
    Array<'py, f64>,
    Array<'py, f64>,
    bool,
);

// Simulates the plan list `list` under `blocks`, each (subject, start, end, whether the end is
// known) in minutes. `control` is (minutes between observations, whether users run at full speed).
// Without `search`, the list is never replanned.
#[pyfunction]
fn simulate_closed_loop<'py>(
    py: Python<'py>,
    model: &PyModel,
    conditions: Conditions,
    list: PyReadonlyArray1<u32>,
    blocks: Vec<(SubjectRow, f64, f64, bool)>,
    control: (f64, bool),
    search: Option<SearchArgument>,
) -> PyResult<TraceTuple<'py>> {
    let list = list.as_slice()?;
    let blocks = blocks
        .into_iter()
        .map(|(row, start, end, is_end_known)| Block {
            subject: to_subject(row),
            start: to_fine_ticks(start),
            end: to_fine_ticks(end),
            is_end_known,
        });
    let blocks: Vec<Block> = blocks.collect();
    let (step, full_speed) = control;
    let options = ControlOptions {
        step: to_fine_ticks(step),
        full_speed,
        search: search
            .as_ref()
            .map(SearchArgument::to_options)
            .transpose()?,
    };
    let trace = run_detached(py, || {
        plans::simulate_closed_loop(
            model.fleet()?,
            &conditions.to_run(model)?,
            list,
            &blocks,
            options,
        )
    })?;
    let lists = trace
        .lists
        .into_iter()
        .map(|change| (to_minutes(change.time), change.list.into_pyarray(py)));
    let segments = trace.segments.iter().flat_map(|segment| {
        [
            segment.journey as f64,
            to_minutes(segment.start_time),
            to_minutes(segment.end_time),
            segment.start_distance,
            segment.end_distance,
        ]
    });
    Ok((
        trace.times.into_pyarray(py),
        lists.collect(),
        segments.collect::<Vec<f64>>().into_pyarray(py),
        trace.energy.into_pyarray(py),
        trace.optimal,
    ))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(simulate_closed_loop, module)?)?;
    module.add_function(wrap_pyfunction!(compute_taut_string, module)?)
}
