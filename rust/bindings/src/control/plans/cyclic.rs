//! Bindings for plans that repeat in every cycle.

use maxplus_core::control::plans::{self, CyclicPlan, to_fine_ticks};
use num_rational::BigRational;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::convert::{Array, to_duration};
use super::model::PyModel;
use crate::call::run_detached;

/// The shifts, the cycle time with a critical circuit, and the times of cycle 0.
type CyclicAnalysis<'py> = (
    Array<'py, i64>,
    Option<(BigRational, Vec<usize>)>,
    Array<'py, i64>,
);

// Returns each event's shift in cycles, the cycle time with the arc indices of a critical circuit,
// and the times of cycle 0, for a period of the cycle time plus `margin` minutes. Returned times
// are in fine ticks.
#[pyfunction]
fn analyze_cyclic_plan<'py>(
    py: Python<'py>,
    model: &PyModel,
    plan: Vec<u32>,
    margin: f64,
) -> PyResult<CyclicAnalysis<'py>> {
    let (shifts, cycle_time, times) = run_detached(py, || {
        let cyclic = CyclicPlan::new(model.model(), &plan)?;
        let times = cyclic.compute_timetable(to_fine_ticks(margin))?;
        let critical = cyclic.find_critical_circuit()?;
        Ok((
            cyclic.shifts().to_vec(),
            critical.map(|circuit| (circuit.cycle_time, circuit.arcs)),
            times,
        ))
    })?;
    Ok((shifts.into_pyarray(py), cycle_time, times.into_pyarray(py)))
}

// Returns the first feasible plan after `last` in lexicographic order that can also follow the
// plans `before`, or `None` if there is none.
#[pyfunction]
fn find_next_feasible_plan(
    py: Python<'_>,
    model: &PyModel,
    before: Vec<Vec<u32>>,
    last: Option<Vec<u32>>,
) -> PyResult<Option<Vec<u32>>> {
    run_detached(py, || {
        plans::find_next_feasible_plan(model.model(), &before, last.as_deref())
    })
}

// Returns the plan with the minimum cycle time found in `time_limit` seconds, a lower bound in fine
// ticks, and whether the plan is proved optimal; `None` if no plan is feasible.
#[pyfunction]
fn optimize_cyclic_plan(
    py: Python<'_>,
    model: &PyModel,
    time_limit: Option<f64>,
) -> PyResult<Option<(Vec<u32>, i64, bool)>> {
    let best = run_detached(py, || {
        plans::optimize_cyclic_plan(model.model(), to_duration(time_limit))
    })?;
    Ok(best.map(|best| (best.plan, best.bound, best.optimal)))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(optimize_cyclic_plan, module)?)?;
    module.add_function(wrap_pyfunction!(analyze_cyclic_plan, module)?)?;
    module.add_function(wrap_pyfunction!(find_next_feasible_plan, module)?)
}
