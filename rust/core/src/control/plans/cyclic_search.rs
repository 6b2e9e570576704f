//! Search among cyclic plans: enumeration of the feasible ones, and minimization of the cycle time.

use std::time::{Duration, Instant};

use super::cyclic::CyclicPlan;
use super::model::{Model, Precedence};
use super::run::Run;
use super::search::{compute_cycle_time_bound, find_first_list, make_timeout_error};
use super::weighted_graph::catch_deadlock;
use crate::Result;
use crate::graph::NONE;
use crate::runtime::check_interrupt;
use crate::runtime::memory::{allocate_filled, try_collect};

/// Returns the first feasible plan in lexicographic order, or the first after the feasible plan
/// `after`. It must also run without deadlock after the plans `before` (Li, section 4.4.4).
///
/// A deadlock among the first choices prunes every plan with that prefix.
pub fn find_next_feasible_plan(
    model: &Model,
    before: &[Vec<u32>],
    after: Option<&[u32]>,
) -> Result<Option<Vec<u32>>> {
    let (run, prefix) = (Run::new(model, before.len() + 1)?, before.concat());
    let times_after_prefix =
        |plan: &[u32]| catch_deadlock(run.compute_earliest_times(&[&prefix, plan].concat()));
    let is_feasible = |plan: &[u32]| -> Result<bool> {
        let can_repeat = catch_deadlock(CyclicPlan::new(model, plan))?.is_some();
        Ok(can_repeat && (before.is_empty() || times_after_prefix(plan)?.is_some()))
    };
    let mut plan = allocate_filled(model.choice_count(), NONE)?;
    let (mut decided_count, mut is_descending) = (0, true);
    if let Some(after) = after {
        model.check_list(after, 1)?;
        (plan, decided_count, is_descending) = (after.to_vec(), after.len(), false);
    }
    loop {
        check_interrupt()?;
        if is_descending && is_feasible(&plan)? {
            if decided_count == plan.len() {
                return Ok(Some(plan));
            }
            plan[decided_count] = 0;
            decided_count += 1;
            continue;
        }
        loop {
            let Some(last) = decided_count.checked_sub(1) else {
                return Ok(None);
            };
            if plan[last] as usize + 1 < model.get_alternatives(last).len() {
                plan[last] += 1;
                break;
            }
            (plan[last], decided_count) = (NONE, last);
        }
        is_descending = true;
    }
}

/// The result of [`optimize_cyclic_plan`].
#[derive(Debug, Clone)]
pub struct CyclicSolution {
    /// The best plan found.
    pub plan: Vec<u32>,
    /// A lower bound on the cycle time of any plan, in fine ticks.
    pub bound: i64,
    /// Whether `plan` is proved optimal.
    pub optimal: bool,
}

/// An alternative of a choice, ordered by the largest violation of its arcs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RankedAlternative {
    violation: i128,
    selection: u32,
}

/// Returns the alternatives of each open choice, sorted by how much `times` with `period` violate
/// them.
fn rank_alternatives(
    model: &Model,
    plan: &[u32],
    period: i64,
    times: &[i64],
) -> Vec<Vec<RankedAlternative>> {
    let violation = |arc: &Precedence| {
        let deficit = times[arc.source as usize] + arc.weight - times[arc.target as usize];
        (i128::from(deficit) - i128::from(period) * i128::from(arc.tokens)).max(0)
    };
    let rank_choice = |choice: usize| {
        let max_violation = |alternative| {
            model.arcs[model.get_alternative_arcs(alternative)]
                .iter()
                .map(violation)
                .max()
        };
        let violations = model
            .get_alternatives(choice)
            .map(|alternative| max_violation(alternative).unwrap_or(0));
        let mut ranked: Vec<RankedAlternative> = violations
            .zip(0..)
            .map(|(violation, selection)| RankedAlternative {
                violation,
                selection,
            })
            .collect();
        ranked.sort_unstable();
        ranked
    };
    let rank_if_open = |choice: usize| {
        if plan[choice] == NONE {
            rank_choice(choice)
        } else {
            Vec::new()
        }
    };
    (0..plan.len()).map(rank_if_open).collect()
}

/// Returns the feasible plan with the minimum cycle time, or `None` if no plan is feasible.
///
/// It uses branch and bound, in exponential time in the worst case: the cycle time of the decided
/// arcs is the bound, and their timetable identifies the conflicts.
pub fn optimize_cyclic_plan(
    model: &Model,
    time_limit: Option<Duration>,
) -> Result<Option<CyclicSolution>> {
    let start_time = Instant::now();
    let mut plan = allocate_filled(model.choice_count(), NONE)?;
    let bound = CyclicPlan::new(model, &plan)?.compute_min_period()?;
    let bound = bound.max(compute_cycle_time_bound(model)?);
    let zeros = allocate_filled(model.event_count, 0)?;
    let mut best: Option<(i64, Vec<u32>)> = None;
    let update_best = |best: &mut Option<(i64, Vec<u32>)>, plan: Vec<u32>| -> Result<bool> {
        let Some(cyclic) = catch_deadlock(CyclicPlan::new(model, &plan))? else {
            return Ok(false);
        };
        let period = cyclic.compute_min_period()?;
        if best
            .as_ref()
            .is_none_or(|(best_period, _)| period < *best_period)
        {
            *best = Some((period, plan));
        }
        Ok(true)
    };
    // Under the conservative condition, a plan that is feasible for one cycle is feasible for all.
    if let Some(list) = find_first_list(&Run::new(model, 1)?)? {
        update_best(&mut best, list)?;
    }
    // Each frame holds a choice and its untried alternatives, in reverse order.
    let mut frames: Vec<(usize, Vec<u32>)> = Vec::new();
    let optimal = 'search: loop {
        check_interrupt()?;
        if let Some(cyclic) = catch_deadlock(CyclicPlan::new(model, &plan))?
            && let period = cyclic.compute_min_period()?
            && best
                .as_ref()
                .is_none_or(|(best_period, _)| period < *best_period)
        {
            let rankings = rank_alternatives(
                model,
                &plan,
                period,
                &cyclic.compute_times(period, 0, &zeros)?,
            );
            let most_violated = (0..plan.len())
                .rev()
                .max_by_key(|&choice| rankings[choice].first().map(|entry| entry.violation));
            let most_violated = most_violated.filter(|&choice| !rankings[choice].is_empty());
            let selection = |(&selection, ranked): (&u32, &Vec<RankedAlternative>)| {
                ranked.first().map_or(selection, |entry| entry.selection)
            };
            let has_no_conflict =
                most_violated.is_none_or(|choice| rankings[choice][0].violation == 0);
            let is_solved = has_no_conflict
                && update_best(
                    &mut best,
                    try_collect(plan.iter().zip(&rankings).map(selection))?,
                )?;
            if !is_solved && let Some(choice) = most_violated {
                frames.push((
                    choice,
                    rankings[choice]
                        .iter()
                        .rev()
                        .map(|entry| entry.selection)
                        .collect(),
                ));
            }
        }
        loop {
            let Some((choice, selections)) = frames.last_mut() else {
                break 'search true;
            };
            plan[*choice] = selections.pop().unwrap_or(NONE);
            if plan[*choice] != NONE {
                break;
            }
            frames.pop();
        }
        if best
            .as_ref()
            .is_some_and(|(best_period, _)| *best_period == bound)
        {
            break true;
        }
        if time_limit.is_some_and(|limit| start_time.elapsed() >= limit) {
            break false;
        }
    };
    match best {
        None if !optimal => Err(make_timeout_error()),
        best => Ok(best.map(|(period, plan)| CyclicSolution {
            plan,
            bound: if optimal { period } else { bound },
            optimal,
        })),
    }
}
