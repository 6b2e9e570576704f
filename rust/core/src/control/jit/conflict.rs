//! A minimal set of rules that contradict each other.
//!
//! The causes of the date at which a descent fails give the candidate rules. Groups of rules of
//! decreasing size are then removed, as long as the remaining rules are still infeasible.

use super::descent::{Descent, Termination};
use super::layout::Layout;
use super::problem::Problem;
use crate::Result;
use crate::runtime::check_interrupt;
use crate::runtime::memory::{allocate_filled, try_with_capacity};

/// A finite substitute for ⊤, so that a circuit decreases even if no deadline reaches it.
const FINITE_TOP: f64 = (1u64 << 51) as f64;
/// The step budget for shrinking a conflict. Unlike a time limit, it gives the same result on every
/// machine.
const STEP_BUDGET: u64 = 2_000_000_000;

/// If the `active` rules are infeasible, returns the candidates for a conflict among them.
/// Subtracts its steps from `budget`. `active` and the result are indexed by rule. `None` means
/// that they are feasible, or that the budget was exhausted.
fn prove_infeasible(
    problem: &Problem,
    active: &[bool],
    budget: &mut u64,
) -> Result<Option<Vec<bool>>> {
    check_interrupt()?;
    let layout = Layout::new(problem, |rule| active[rule as usize])?;
    let mut descent = Descent::new(&layout, FINITE_TOP)?;
    descent.record_causes()?;
    let termination = descent.run_descent(*budget)?;
    *budget =
        budget.saturating_sub(descent.steps + (layout.date_count + problem.links.len()) as u64);
    let Termination::Infeasible { departure, rule } = termination else {
        return Ok(None);
    };
    let mut candidates = allocate_filled(active.len(), false)?;
    descent.mark_rules(departure, &mut candidates)?;
    if let Some(rule) = rule {
        candidates[rule as usize] = true;
    }
    Ok(Some(candidates))
}

/// Returns the ascending indices of the rules for which `active[rule]` is true.
fn list_active_rules(active: &[bool]) -> Result<Vec<u32>> {
    let mut rules = try_with_capacity(active.len())?;
    rules.extend((0..active.len() as u32).filter(|&rule| active[rule as usize]));
    Ok(rules)
}

/// Returns the rules of a conflict, or `None` if `problem` is feasible.
pub(super) fn find_conflict(problem: &Problem) -> Result<Option<Vec<u32>>> {
    let (mut active, mut unlimited) = (
        allocate_filled(problem.rule_count as usize, true)?,
        u64::MAX,
    );
    let Some(mut candidates) = prove_infeasible(problem, &active, &mut unlimited)? else {
        return Ok(None);
    };
    let mut budget = STEP_BUDGET;
    // A date that decreases without bound also violates any floor, so the floor is not the cause.
    if problem
        .floors
        .iter()
        .any(|floor| candidates[floor.rule as usize])
    {
        let mut without_floors = allocate_filled(active.len(), true)?;
        (problem.floors.iter()).for_each(|floor| without_floors[floor.rule as usize] = false);
        if let Some(other_candidates) = prove_infeasible(problem, &without_floors, &mut budget)? {
            (active, candidates) = (without_floors, other_candidates);
        }
    }
    // Causes are overwritten as dates decrease, so the candidates alone may be feasible.
    if prove_infeasible(problem, &candidates, &mut budget)?.is_some() {
        active = candidates;
    }
    let mut group_size = usize::MAX;
    while group_size > 1 && budget > 0 {
        let rules = list_active_rules(&active)?;
        group_size = group_size.min(rules.len()).div_ceil(2).max(1);
        for group in rules.chunks(group_size) {
            group.iter().for_each(|&rule| active[rule as usize] = false);
            if budget == 0 || prove_infeasible(problem, &active, &mut budget)?.is_none() {
                group.iter().for_each(|&rule| active[rule as usize] = true);
            }
        }
    }
    list_active_rules(&active).map(Some)
}
