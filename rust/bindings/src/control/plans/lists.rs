//! Bindings for the times of plan lists, and the search for the best list.

use maxplus_core::control::plans::{self, CostTerm, DelayObjective, Model, Precedence, Run};
use maxplus_core::runtime::memory::{allocate_filled, try_collect};
use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::arguments::{Conditions, SearchArgument};
use super::convert::{Array, to_search_limits};
use super::model::PyModel;
use crate::call::run_detached;

// Returns the earliest time of each node under the plan list `list`, in fine ticks.
#[pyfunction]
fn compute_earliest_times<'py>(
    py: Python<'py>,
    model: &PyModel,
    conditions: Conditions,
    list: PyReadonlyArray1<u32>,
) -> PyResult<Array<'py, i64>> {
    let list = list.as_slice()?;
    Ok(run_detached(py, || {
        conditions.to_run(model)?.compute_earliest_times(list)
    })?
    .into_pyarray(py))
}

// Returns each node's latest time that delays no output, given its `earliest` time, both in fine
// ticks. With `by_user`, if the model has users, it also delays no other user's earliest time.
#[pyfunction]
fn compute_latest_times<'py>(
    py: Python<'py>,
    model: &PyModel,
    conditions: Conditions,
    list: PyReadonlyArray1<u32>,
    earliest: PyReadonlyArray1<i64>,
    by_user: bool,
) -> PyResult<Array<'py, i64>> {
    let (list, earliest) = (list.as_slice()?, earliest.as_slice()?);
    let owner = model
        .fleet()
        .ok()
        .filter(|_| by_user)
        .map(|fleet| fleet.owner());
    Ok(run_detached(py, || {
        conditions
            .to_run(model)?
            .compute_latest_times(list, earliest, owner)
    })?
    .into_pyarray(py))
}

// Returns whether `conditions` allow each alternative, at index
// `cycle * alternatives + alternative`.
#[pyfunction]
fn get_allowed<'py>(
    py: Python<'py>,
    model: &PyModel,
    conditions: Conditions,
) -> PyResult<Array<'py, bool>> {
    Ok(run_detached(py, || Ok(conditions.to_run(model)?.allowed().to_vec()))?.into_pyarray(py))
}

/// The list, its times, the bound, the recovery cycle with its bound, `optimal` and `complete`.
type SolutionTuple<'py> = (
    Array<'py, u32>,
    Array<'py, i64>,
    i64,
    Option<(usize, usize)>,
    bool,
    bool,
);

// Returns the best plan list found, with its times and bound in fine ticks, or `None` if no list is
// feasible.
#[pyfunction]
fn optimize_list<'py>(
    py: Python<'py>,
    model: &PyModel,
    conditions: Conditions,
    search: SearchArgument,
) -> PyResult<Option<SolutionTuple<'py>>> {
    let options = search.to_options()?;
    let solution = run_detached(py, || {
        plans::optimize_list(&conditions.to_run(model)?, options)
    })?;
    Ok(solution.map(|solution| {
        let (list, times) = (
            solution.list.into_pyarray(py),
            solution.times.into_pyarray(py),
        );
        (
            list,
            times,
            solution.bound,
            (solution.recovery).map(|recovery| (recovery.cycle, recovery.bound)),
            solution.optimal,
            solution.complete,
        )
    }))
}

/// A model of one cycle with weighted delay, read from the attributes of a Python object. Times are
/// integers in any unit.
#[derive(FromPyObject)]
struct DelayModel<'py> {
    /// A row for each node: release, due time, threshold, rate and step.
    nodes: PyReadonlyArray2<'py, i64>,
    /// A row for each arc: source, target and weight.
    arcs: PyReadonlyArray2<'py, i64>,
    user_arc_count: usize,
    /// The offset of each alternative's arcs, and the end of the last.
    first_arc: Vec<u32>,
    /// The index of each choice's first alternative, and the number of alternatives.
    first_alternative: Vec<u32>,
    start: Vec<u32>,
}

/// The selections, the times, a lower bound on the cost, and whether the cost is optimal.
type DelaySolutionTuple<'py> = (Array<'py, u32>, Array<'py, i64>, i64, bool);

// Returns the selections with the minimum weighted delay found within `limits`, which are (seconds,
// steps), or `None` if none were found.
#[pyfunction]
fn minimize_delay<'py>(
    py: Python<'py>,
    model: DelayModel,
    limits: (Option<f64>, Option<usize>),
) -> PyResult<Option<DelaySolutionTuple<'py>>> {
    let (nodes, _) = model.nodes.as_slice()?.as_chunks::<5>();
    let (arcs, _) = model.arcs.as_slice()?.as_chunks::<3>();
    let (first_arc, start, user_arc_count) = (model.first_arc, model.start, model.user_arc_count);
    let (first_alternative, limits) = (model.first_alternative, to_search_limits(limits));
    let solution = run_detached(py, || {
        let arcs = try_collect(arcs.iter().map(|&[source, target, weight]| Precedence {
            source: source as u32,
            target: target as u32,
            weight,
            tokens: 0,
        }))?;
        let column = |index: usize| try_collect(nodes.iter().map(|node| node[index]));
        let model = Model::new(
            arcs,
            first_arc,
            first_alternative,
            allocate_filled(nodes.len(), false)?,
            column(0)?,
            false,
        )?;
        let terms = (0..)
            .zip(nodes)
            .map(|(node, &[.., threshold, rate, step])| CostTerm {
                node,
                threshold,
                rate,
                step,
            });
        let terms = terms
            .filter(|term| term.rate > 0 || term.step > 0)
            .collect();
        let objective = DelayObjective {
            terms,
            due: column(1)?,
            user_arc_count,
        };
        plans::minimize_delay(&Run::new(&model, 1)?, objective, &start, limits, 1)
    })?;
    Ok(solution.map(|solution| {
        let (list, times) = (
            solution.list.into_pyarray(py),
            solution.times.into_pyarray(py),
        );
        (list, times, solution.bound, solution.optimal)
    }))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(get_allowed, module)?)?;
    module.add_function(wrap_pyfunction!(compute_earliest_times, module)?)?;
    module.add_function(wrap_pyfunction!(compute_latest_times, module)?)?;
    module.add_function(wrap_pyfunction!(minimize_delay, module)?)?;
    module.add_function(wrap_pyfunction!(optimize_list, module)?)
}
