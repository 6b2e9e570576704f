//! The constraints of a retiming, as the caller specifies them.

use super::projection::Budget;
use super::system::{Constraint, ConstraintSystem};
use crate::runtime::memory::try_collect;
use crate::{Error, Result};

pub(super) const MINUTE: i32 = 60_000;

/// The maximum step size, in ticks.
pub const MAX_STEP: i32 = 30 * MINUTE;

/// The maximum shift, in ticks.
pub const MAX_SHIFT: i32 = 60 * MINUTE;

/// The constraints on the shifts of the events.
#[derive(Debug, Clone)]
pub struct Constraints {
    /// The step size in ticks.
    pub step: i32,
    /// The lower bound of each literal. An event has two literals; see [`Constraint`].
    pub lower_bounds: Vec<i32>,
    /// The constraints that must hold.
    pub hard: Vec<Constraint>,
    /// The constraints that may be violated.
    pub soft: Vec<Constraint>,
    /// The maximum total violation of `soft`, in steps.
    pub budget: i64,
}

impl Constraints {
    /// Validates the fields, and returns the system of the bounds and hard constraints.
    pub(super) fn build_system(&self) -> Result<ConstraintSystem> {
        let is_within = |steps: i32, max_steps: i32| i64::from(steps).abs() <= i64::from(max_steps);
        let is_valid = |constraint: &Constraint| {
            (constraint.source.max(constraint.target) as usize) < self.lower_bounds.len()
                && is_within(constraint.slack, 1 << 28)
        };
        if !(1..=MAX_STEP).contains(&self.step)
            || !self.lower_bounds.len().is_multiple_of(2)
            || !(self.lower_bounds.iter())
                .all(|&lower_bound| is_within(lower_bound, MAX_SHIFT / self.step))
            || !self.hard.iter().chain(&self.soft).all(is_valid)
        {
            return Err(Error::Invalid(
                "the step size, a bound or a constraint of the retiming is out of range".into(),
            ));
        }
        let constraints = try_collect(self.hard.iter().copied())?;
        ConstraintSystem::new(constraints, try_collect(self.lower_bounds.iter().copied())?)
    }

    /// Returns the soft constraints on further shifts from `base`, with duplicates merged.
    /// `base[event]` is a shift in steps, and `literals[event]` is the literal that represents the
    /// event in the merged system.
    pub(super) fn build_budget(&self, base: &[i32], literals: &[u32]) -> Result<Budget> {
        let mut merged = try_collect(
            self.soft
                .iter()
                .map(|constraint| constraint.remap_literals(base, literals)),
        )?;
        merged.sort_unstable();
        let mut budget = Budget {
            total: self.budget,
            ..Budget::default()
        };
        for duplicates in merged.chunk_by(|a, b| a == b) {
            if duplicates[0].source == duplicates[0].target {
                budget.total += duplicates.len() as i64 * i64::from(duplicates[0].slack.min(0));
            } else {
                budget.constraints.push(duplicates[0]);
                budget.trip_counts.push(duplicates.len() as i32);
            }
        }
        Ok(budget)
    }
}
