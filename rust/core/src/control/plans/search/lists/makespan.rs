//! Minimization of the makespan of a prepared [`Problem`].

use std::time::Instant;

use super::exact::Goal;
use super::incumbent::Incumbent;
use super::methods::run_search;
use super::problem::Problem;
use super::types::{ListSolution, SearchOptions};
use crate::control::plans::search::budget::{Budget, GRACE_PERIOD};
use crate::{Error, Result};

/// Returns the error for a search that timed out without any feasible list.
pub fn make_timeout_error() -> Error {
    Error::Limit("no feasible plans were found in time. Allow a longer time limit".into())
}

/// Returns the best list found by `deadline`, starting from `initial` and `options.current`, or
/// `None` if `problem` is infeasible.
pub(super) fn find_best_list(
    problem: &Problem,
    initial: Option<&[u32]>,
    options: SearchOptions,
    deadline: Option<Instant>,
) -> Result<Option<ListSolution>> {
    let mut best = Incumbent::empty();
    if let Some(current) = options.current {
        best.update_if_better(problem, current)?;
        best.prefer_current();
    }
    if let Some(initial) = initial {
        best.update_if_better(problem, initial)?;
    }
    let mut budget = Budget::new(deadline);
    let mut outcome = run_search(
        problem,
        &mut best,
        Goal::MakespanThenSum,
        options.seed,
        &mut budget,
    )?;
    if best.list.is_none() && !outcome.complete {
        budget.deadline = Some(Instant::now() + GRACE_PERIOD);
        let first = run_search(
            problem,
            &mut best,
            Goal::AnyFeasible,
            options.seed,
            &mut budget,
        )?;
        outcome.complete = first.complete && best.list.is_none();
    }
    let Some(list) = best.list else {
        return if outcome.complete {
            Ok(None)
        } else {
            Err(make_timeout_error())
        };
    };
    let times = problem.run.compute_earliest_times(&list)?;
    let optimal = outcome.bound >= best.makespan;
    Ok(Some(ListSolution {
        bound: if optimal {
            problem.run.compute_score(&times).makespan
        } else {
            outcome.bound
        },
        list,
        times,
        recovery: None,
        optimal,
        complete: outcome.complete,
    }))
}
