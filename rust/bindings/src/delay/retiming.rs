//! Bindings for retiming.

use std::time::Duration;

use maxplus_core::Error;
use maxplus_core::delay::retiming::{self, Cause, Constraint, Constraints, Repair, SearchClock};
use maxplus_core::runtime::memory::try_collect;
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;

use super::simulation::PySimulator;
use super::types::Column;
use crate::call::{run_attached, run_detached};

/// The constraint arrays of a Python object. The last `soft` constraints may be violated.
#[derive(FromPyObject)]
struct ConstraintArrays<'py> {
    step: i32,
    lower_bounds: PyReadonlyArray1<'py, i32>,
    source: PyReadonlyArray1<'py, u32>,
    target: PyReadonlyArray1<'py, u32>,
    slack: PyReadonlyArray1<'py, i32>,
    soft_count: usize,
    budget: i64,
}

impl ConstraintArrays<'_> {
    /// Copies the arrays into [`Constraints`], of which the last `soft_count` are soft.
    fn to_constraints(&self, py: Python<'_>) -> PyResult<Constraints> {
        let (source, target) = (self.source.as_slice()?, self.target.as_slice()?);
        let (slack, lower_bounds) = (self.slack.as_slice()?, self.lower_bounds.as_slice()?);
        let constraint = |((&source, &target), &slack)| Constraint {
            source,
            target,
            slack,
        };
        run_attached(py, || {
            let mut hard = try_collect(source.iter().zip(target).zip(slack).map(constraint))?;
            Ok(Constraints {
                step: self.step,
                lower_bounds: try_collect(lower_bounds.iter().copied())?,
                soft: hard.split_off(hard.len().saturating_sub(self.soft_count)),
                hard,
                budget: self.budget,
            })
        })
    }
}

/// Returns the smallest feasible shifts, or else an infeasible circuit, which lists constraint
/// indices, and `!literal` for bounds.
#[pyfunction]
fn repair_shifts<'py>(
    py: Python<'py>,
    constraints: ConstraintArrays,
) -> PyResult<(Option<Column<'py, i32>>, Vec<i64>)> {
    let constraints = constraints.to_constraints(py)?;
    let encode_cause = |cause| match cause {
        Cause::Constraint(constraint) => constraint as i64,
        Cause::Bound(literal) => !i64::from(literal),
    };
    Ok(
        match run_detached(py, || retiming::repair_shifts(&constraints))? {
            Repair::Shifts(shifts) => (Some(shifts.into_pyarray(py)), Vec::new()),
            Repair::Infeasible(circuit) => (None, circuit.into_iter().map(encode_cause).collect()),
        },
    )
}

#[derive(IntoPyObject)]
struct RetimingColumns<'py> {
    shifts: Column<'py, i32>,
    relaxed: Column<'py, i32>,
    gap: f64,
    timed_out: bool,
}

/// A simulation with a weight for each event.
#[pyclass(frozen, name = "Retimer", module = "maxplus._core.delay")]
struct PyRetimer {
    simulator: Py<PySimulator>,
    weights: Vec<f32>,
}

#[pymethods]
impl PyRetimer {
    #[new]
    fn new(simulator: Py<PySimulator>, weights: PyReadonlyArray1<f32>) -> PyResult<Self> {
        let weights = weights.as_slice()?.to_vec();
        Ok(Self { simulator, weights })
    }

    // Searches for the shifts that minimize the mean delay, from the feasible shifts `base[event]`
    // in steps. `effort` scales the iteration count, and `seconds` is the time limit. `progress`
    // receives the completed fraction; an exception from it ends the search.
    fn search_shifts<'py>(
        &self,
        py: Python<'py>,
        constraints: ConstraintArrays,
        base: PyReadonlyArray1<i32>,
        effort: f32,
        seconds: Option<f64>,
        progress: Py<PyAny>,
    ) -> PyResult<RetimingColumns<'py>> {
        let (constraints, base, mut callback_error) =
            (constraints.to_constraints(py)?, base.as_slice()?, None);
        let time_limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let result = run_detached(py, || {
            let mut on_progress = |fraction: f32| {
                callback_error = Python::attach(|py| progress.call1(py, (fraction,)).err());
                callback_error
                    .as_ref()
                    .map_or(Ok(()), |_| Err(Error::Interrupted))
            };
            let (simulator, clock) = (
                &self.simulator.get().0,
                SearchClock::new(time_limit, &mut on_progress),
            );
            retiming::search_shifts(simulator, &self.weights, &constraints, base, effort, clock)
        });
        let result = callback_error.map_or(result, Err)?;
        Ok(RetimingColumns {
            shifts: result.shifts.into_pyarray(py),
            relaxed: result.relaxed.into_pyarray(py),
            gap: result.gap,
            timed_out: result.timed_out,
        })
    }

    // Returns the weighted mean delay in ticks in each of `runs` runs, with each event shifted by
    // `ticks[event]`.
    fn simulate_delays<'py>(
        &self,
        py: Python<'py>,
        ticks: PyReadonlyArray1<i32>,
        runs: usize,
    ) -> PyResult<Column<'py, f64>> {
        let (simulator, ticks) = (&self.simulator.get().0, ticks.as_slice()?);
        let delays = run_detached(py, || {
            retiming::simulate_delays(simulator, &self.weights, ticks, runs)
        })?;
        Ok(delays.into_pyarray(py))
    }

    // Returns, for each activity, the mean delay saved by one more tick of slack, averaged over the
    // line from zero shifts to the shifts `ticks[event]`.
    fn estimate_savings<'py>(
        &self,
        py: Python<'py>,
        ticks: PyReadonlyArray1<i32>,
        activity_count: usize,
        runs: usize,
    ) -> PyResult<Column<'py, f64>> {
        let (simulator, ticks) = (&self.simulator.get().0, ticks.as_slice()?);
        let savings = run_detached(py, || {
            retiming::estimate_savings(simulator, &self.weights, ticks, activity_count, runs)
        })?;
        Ok(savings.into_pyarray(py))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("MAX_STEP", retiming::MAX_STEP)?;
    module.add("MAX_SHIFT", retiming::MAX_SHIFT)?;
    module.add_class::<PyRetimer>()?;
    module.add_function(wrap_pyfunction!(repair_shifts, module)?)
}
