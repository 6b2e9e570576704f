//! The earliest recovery to a timetable (Li, equation 3.13).

use std::time::Instant;

use super::exact::Goal;
use super::incumbent::Incumbent;
use super::makespan::{find_best_list, make_timeout_error};
use super::methods::run_search;
use super::problem::Problem;
use super::types::{ListSolution, Recovery, SearchOptions, TargetTimetable};
use crate::control::plans::run::Run;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::time::{MAX_TIME, TOLERANCE};
use crate::runtime::memory::try_collect;
use crate::{Error, Result};

impl TargetTimetable<'_> {
    /// Returns the latest time in fine ticks at which `node` counts as on time: its target time
    /// plus [`TOLERANCE`].
    fn get_due_time(&self, node: usize) -> i64 {
        self.times[node].clamp(0, MAX_TIME - TOLERANCE) + TOLERANCE
    }

    /// Returns the first cycle from which `list` follows the timetable's plans without any delay.
    fn find_recovery_cycle(&self, run: &Run, list: &[u32], times: &[i64]) -> usize {
        let last_delayed = (0..times.len()).rfind(|&node| times[node] > self.get_due_time(node));
        let last_different =
            (0..list.len()).rfind(|&decision| list[decision] != self.list[decision]);
        let last_delayed = last_delayed.map_or(0, |node| node / run.model.event_count + 1);
        last_delayed
            .max(last_different.map_or(0, |decision| decision / run.model.choice_count() + 1))
    }

    /// Returns the run and the due times that require recovery by `cycle`.
    fn require_recovery<'r>(&self, run: &Run<'r>, cycle: usize) -> Result<(Run<'r>, Vec<i64>)> {
        let mut run = run.clone();
        let first_decision = cycle * run.model.choice_count();
        for (decision, &selection) in self.list.iter().enumerate().skip(first_decision) {
            run.restrict_decision(decision, &[selection])?;
        }
        let first_node = cycle * run.model.event_count;
        let due = (0..run.node_count()).map(|node| {
            if node < first_node {
                MAX_TIME
            } else {
                self.get_due_time(node)
            }
        });
        let due = try_collect(due)?;
        Ok((run, due))
    }
}

/// Bisects on the cycle of recovery, and then returns the best list that recovers by that cycle.
pub fn optimize_recovery(
    run: &Run,
    target: TargetTimetable,
    options: SearchOptions,
    deadline: Option<Instant>,
) -> Result<Option<ListSolution>> {
    run.model.check_list(target.list, run.cycle_count)?;
    if target.times.len() != run.node_count() {
        return Err(Error::Invalid(
            "the target timetable needs one time for each node of the run".into(),
        ));
    }
    let unrestricted = Problem::new(run, None)?;
    let evaluate = |list: &[u32]| -> Result<Option<(usize, Vec<u32>)>> {
        let times = unrestricted.compute_times(list)?;
        Ok(times.map(|times| (target.find_recovery_cycle(run, list, &times), list.to_vec())))
    };
    let current = options.current.map(evaluate).transpose()?.flatten();
    let mut best_recovery = current
        .into_iter()
        .chain(evaluate(target.list)?)
        .min_by_key(|(cycle, _)| *cycle);
    // Recovery before cycle `lower_bound` is proved impossible, and cycles before `low` are not
    // tried again.
    let (mut low, mut lower_bound) = (0, 0);
    while let high = best_recovery
        .as_ref()
        .map_or(run.cycle_count, |(cycle, _)| *cycle)
        && low < high
    {
        let cycle = low.midpoint(high);
        let now = Instant::now();
        let step_deadline = deadline.map(|end| now + end.saturating_duration_since(now) / 3);
        let (restricted, due) = target.require_recovery(run, cycle)?;
        let (problem, mut best) = (Problem::new(&restricted, Some(due))?, Incumbent::empty());
        let mut budget = Budget::new(step_deadline);
        let outcome = run_search(
            &problem,
            &mut best,
            Goal::AnyFeasible,
            options.seed,
            &mut budget,
        )?;
        match best.list {
            Some(list) => best_recovery = Some(evaluate(&list)?.ok_or_else(make_timeout_error)?),
            None if outcome.complete => (low, lower_bound) = (cycle + 1, cycle + 1),
            None => low = cycle + 1,
        }
    }
    let (restricted, due) = target.require_recovery(
        run,
        best_recovery
            .as_ref()
            .map_or(run.cycle_count, |(cycle, _)| *cycle),
    )?;
    let problem = Problem::new(&restricted, Some(due))?;
    let initial = best_recovery.as_ref().map(|(_, list)| list.as_slice());
    Ok(
        find_best_list(&problem, initial, options, deadline)?.map(|solution| {
            let cycle = target.find_recovery_cycle(run, &solution.list, &solution.times);
            ListSolution {
                recovery: Some(Recovery {
                    cycle,
                    bound: lower_bound,
                }),
                optimal: cycle == lower_bound,
                complete: solution.complete && cycle == lower_bound,
                ..solution
            }
        }),
    )
}
