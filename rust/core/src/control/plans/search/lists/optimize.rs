//! The entry points of the search for a plan list.

use std::time::Instant;

use super::exact::Goal;
use super::incumbent::Incumbent;
use super::machines::Machines;
use super::makespan::find_best_list;
use super::methods::run_search;
use super::problem::Problem;
use super::recovery::optimize_recovery;
use super::types::{DelayObjective, ListSolution, SearchOptions};
use crate::control::plans::costs::CostTable;
use crate::control::plans::model::Model;
use crate::control::plans::run::Run;
use crate::control::plans::search::budget::{Budget, GRACE_PERIOD, SearchLimits};
use crate::graph::NONE;
use crate::{Error, Result};

/// Returns the list that minimizes the makespan and then the sum of the output times, or `None` if
/// no list is feasible. A deadlock among the common arcs is an error, as in
/// [`Run::compute_earliest_times`].
///
/// The problem is NP-hard, so without a time limit this takes exponential time in the worst case.
pub fn optimize_list(run: &Run, options: SearchOptions) -> Result<Option<ListSolution>> {
    let deadline = options
        .time_limit
        .and_then(|limit| Instant::now().checked_add(limit));
    if let Some(current) = options.current {
        run.model.check_list(current, run.cycle_count)?;
    }
    let solution = match options.target {
        Some(target) => optimize_recovery(run, target, options, deadline)?,
        None => find_best_list(&Problem::new(run, None)?, None, options, deadline)?,
    };
    if solution.is_none() {
        run.compute_earliest_times(&vec![NONE; run.decision_count()])?;
    }
    Ok(solution)
}

/// Returns the list with the minimum weighted delay, or `None` if none was found. `start` is kept
/// unless another list costs less. The solution's `bound` is a lower bound on the cost.
pub fn minimize_delay(
    run: &Run,
    objective: DelayObjective,
    start: &[u32],
    limits: SearchLimits,
    seed: u64,
) -> Result<Option<ListSolution>> {
    let mut budget = Budget::from_limits(limits);
    let DelayObjective {
        terms,
        due,
        user_arc_count,
    } = objective;
    run.model.check_list(start, run.cycle_count)?;
    if run.cycle_count != 1 || due.len() != run.node_count() {
        return Err(Error::Invalid(
            "weighted delay needs a run of one cycle and a due time for each node".into(),
        ));
    }
    let costs = CostTable::new(
        terms,
        run.node_count(),
        due.iter().copied().max().unwrap_or(0),
    )?;
    let (problem, mut best) = (
        Problem::new(run, Some(due))?.with_costs(&costs, user_arc_count)?,
        Incumbent::empty(),
    );
    best.update_if_better(&problem, start)?;
    let complete = run_search(
        &problem,
        &mut best,
        Goal::MakespanThenSum,
        seed,
        &mut budget,
    )?
    .complete;
    let Some(list) = best.list else {
        return Ok(None);
    };
    let bounding_list = if complete { &list } else { &problem.fixed };
    Ok(Some(ListSolution {
        bound: problem
            .compute_score(&run.compute_earliest_times(bounding_list)?)
            .sum as i64,
        times: run.compute_earliest_times(&list)?,
        list,
        recovery: None,
        optimal: complete,
        complete,
    }))
}

/// Returns any feasible list that a short search finds.
pub fn find_first_list(run: &Run) -> Result<Option<Vec<u32>>> {
    let (problem, mut best) = (Problem::new(run, None)?, Incumbent::empty());
    let mut budget = Budget::new(Some(Instant::now() + GRACE_PERIOD / 10));
    run_search(&problem, &mut best, Goal::AnyFeasible, 0, &mut budget)?;
    Ok(best.list)
}

/// Returns a lower bound on the cycle time of any plan: each machine must process all its
/// operations in every cycle.
pub fn compute_cycle_time_bound(model: &Model) -> Result<i64> {
    let run = Run::new(model, 1)?;
    Ok(Machines::detect(&Problem::new(&run, None)?)?.compute_cycle_bound(model))
}
