//! Rounding of real values to integer steps, and local search from the rounded solution.

use std::collections::VecDeque;
use std::iter::zip;

use rustc_hash::FxHashSet;

use super::clock::SearchClock;
use super::objective::Objective;
use super::projection::{Budget, compute_excess};
use super::system::{Constraint, ConstraintSystem, get_literal_value};
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_collect};

/// The offsets that are added to all values before they are rounded down.
const ROUNDING_OFFSETS: [f32; 7] = [0.5, 0.35, 0.65, 0.2, 0.8, 0.05, 0.95];
/// Local search moves several variables together only if there are at most this many.
const MAX_JOINT_MOVE_VARIABLES: usize = 12;

/// Feasible values and their cost.
pub(super) struct Solution {
    pub values: Vec<i32>,
    pub cost: f64,
}

/// Allocates `budget` in integer steps by the largest remainder method, according to the usage of
/// `values`. Each constraint receives at least its usage at all-zero values.
pub(super) fn allocate_budget(budget: &Budget, values: &[f32]) -> Result<Vec<Constraint>> {
    let at_zero = |&constraint: &Constraint| Constraint {
        slack: constraint.slack.max(0),
        ..constraint
    };
    let mut constraints = try_collect(budget.constraints.iter().map(at_zero))?;
    let mut remaining = budget.total - budget.compute_usage(&allocate_filled(values.len(), 0)?);
    let mut order = try_collect(0..constraints.len())?;
    for rounding in [0.0, 0.9] {
        let deficit = |index: &usize| compute_excess(&constraints[*index], values);
        order.sort_by(|a, b| deficit(b).total_cmp(&deficit(a)));
        for &index in &order {
            let (constraint, trip_count) = (
                &mut constraints[index],
                i64::from(budget.trip_counts[index]),
            );
            let allocation = ((compute_excess(constraint, values) + rounding) as i64)
                .min(remaining / trip_count)
                .max(0);
            constraint.slack += allocation as i32;
            remaining -= allocation * trip_count;
        }
    }
    Ok(constraints)
}

/// Returns the best rounding of `values`, or all zeros if that is better. All values get the same
/// offset, so their differences still satisfy integer constraints.
pub(super) fn round_values(
    objective: &mut Objective,
    system: &mut ConstraintSystem,
    values: &[f32],
    clock: &mut SearchClock,
) -> Result<Solution> {
    let zeros = allocate_filled(values.len(), 0)?;
    let mut best = Solution {
        cost: objective.compute_cost(&zeros)?,
        values: zeros,
    };
    let mut visited = vec![best.values.clone()];
    for offset in ROUNDING_OFFSETS {
        let rounded =
            system.find_nearest_solution(|variable| (values[variable] + offset).floor() as i32)?;
        if let Some(values) = rounded.filter(|values| !visited.contains(values)) {
            let cost = objective.compute_cost(&values)?;
            visited.push(values.clone());
            if cost < best.cost {
                best = Solution { values, cost };
            }
        }
        if clock.is_expired() {
            break;
        }
    }
    Ok(best)
}

/// Tries at most `remaining_trials` one-step moves, and accepts each that lowers the cost. It first
/// moves single variables together with those that they force; then, if there are few variables,
/// pairs, and so on.
///
/// If no move is left, `best` is globally optimal on the comparison runs, because the delay is
/// L♮-convex in the times. This does not hold with recorded delays, waiting limits, opposite shifts
/// or a budget.
pub(super) fn run_local_search(
    objective: &mut Objective,
    system: &mut ConstraintSystem,
    budget: &Budget,
    best: &mut Solution,
    mut remaining_trials: usize,
    clock: &mut SearchClock,
) -> Result<()> {
    let literal_count = system.lower_bounds.len() as u32;
    let is_convex = budget.constraints.is_empty() && system.is_one_sided();
    let mut first_literal = 0;
    'improve: loop {
        let mut visited = FxHashSet::from_iter([best.values.clone()]);
        let mut queue = VecDeque::from([best.values.clone()]);
        while let Some(current) = queue.pop_front() {
            let direction =
                zip(&current, &best.values).find_map(|(a, b)| (a != b).then_some(a < b));
            for literal in (first_literal..literal_count).chain(0..first_literal) {
                let best_value = get_literal_value(&best.values, literal);
                let is_opposite = is_convex && direction == Some(literal & 1 == 0);
                if is_opposite
                    || get_literal_value(&current, literal) != best_value
                    || !system.raise_bound(literal, best_value + 1)?
                {
                    continue;
                }
                let values = system.clamp_values(&current)?;
                system.undo_changes(0);
                if !visited.insert(values.clone()) {
                    continue;
                }
                if remaining_trials == 0 || clock.is_expired() {
                    return Ok(());
                }
                remaining_trials -= 1;
                if budget.compute_usage(&values) <= budget.total
                    && let cost = objective.compute_cost(&values)?
                    && cost < best.cost
                {
                    (*best, first_literal) = (Solution { values, cost }, literal);
                    continue 'improve;
                }
                if values.len() <= MAX_JOINT_MOVE_VARIABLES {
                    queue.push_back(values);
                }
            }
        }
        return Ok(());
    }
}
