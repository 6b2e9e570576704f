//! Gradient steps in real numbers, projected onto the constraints by Hildreth's method.
//!
//! A step minimizes Σ gradient × move + move² ÷ (2 rate) + penalty × |value|. Each constraint has a
//! multiplier, which is updated in turn so that the constraint holds. The multipliers change little
//! between steps, so a few passes over them suffice.

use std::iter::zip;

use super::system::{Constraint, ConstraintSystem};
use crate::Result;
use crate::runtime::check_interrupt;
use crate::runtime::memory::{allocate_filled, try_collect};

/// Soft constraints, each of which applies to `trip_counts` trips, and the `total` violation that
/// they may have.
#[derive(Debug, Clone, Default)]
pub(super) struct Budget {
    pub constraints: Vec<Constraint>,
    pub trip_counts: Vec<i32>,
    pub total: i64,
}

impl Budget {
    /// Returns the total violation of the soft constraints by `values`.
    pub(super) fn compute_usage(&self, values: &[i32]) -> i64 {
        let violation =
            |constraint: &Constraint| i64::from(constraint.compute_excess(values).max(0));
        let pairs = zip(&self.constraints, &self.trip_counts);
        pairs
            .map(|(constraint, &trip_count)| violation(constraint) * i64::from(trip_count))
            .sum()
    }
}

/// The values of the variables, and the Lagrange multipliers of their constraints.
#[derive(Clone)]
pub(super) struct Projection<'a> {
    system: &'a ConstraintSystem,
    budget: &'a Budget,
    pub values: Vec<f32>,
    /// The multipliers of the system's constraints, followed by those of the budget's.
    multipliers: Vec<f32>,
    /// For each variable, the multiplier of its bounds and its penalty.
    bound_multipliers: Vec<f32>,
    /// The multiplier of the budget: the value of one more step for one trip.
    budget_multiplier: f32,
}

impl<'a> Projection<'a> {
    /// Starts from `values`, in steps and indexed by variable, with all multipliers at zero.
    pub(super) fn new(
        system: &'a ConstraintSystem,
        budget: &'a Budget,
        values: Vec<f32>,
    ) -> Result<Self> {
        Ok(Self {
            system,
            budget,
            multipliers: allocate_filled(system.constraints.len() + budget.constraints.len(), 0.0)?,
            bound_multipliers: allocate_filled(values.len(), 0.0)?,
            values,
            budget_multiplier: 0.0,
        })
    }

    /// The system's constraints followed by the budget's, in the order of `multipliers`.
    fn constraints(&self) -> impl Iterator<Item = &'a Constraint> + use<'a> {
        self.system
            .constraints
            .iter()
            .chain(&self.budget.constraints)
    }

    /// Returns `gradient` plus the contribution of the constraints' multipliers.
    fn compute_residual(&self, gradient: &[f32]) -> Result<Vec<f32>> {
        let mut residual = try_collect(gradient.iter().copied())?;
        for (constraint, &multiplier) in zip(self.constraints(), &self.multipliers) {
            residual[constraint.source as usize / 2] += get_sign(constraint.source) * multiplier;
            residual[constraint.target as usize / 2] -= get_sign(constraint.target) * multiplier;
        }
        Ok(residual)
    }

    /// Takes one projected step against `gradient`, with `pass_count` passes over the constraints.
    /// All slices are indexed by variable, and all `rates` must be positive.
    pub(super) fn take_step(
        &mut self,
        gradient: &[f32],
        rates: &[f32],
        penalties: &[f32],
        pass_count: usize,
    ) -> Result<()> {
        for (variable, residual) in self.compute_residual(gradient)?.into_iter().enumerate() {
            self.values[variable] -=
                rates[variable] * (residual + self.bound_multipliers[variable]);
        }
        let (hard, budget) = (&self.system.constraints, self.budget);
        // Variable 0 represents all fixed events.
        let rate = |literal: u32| {
            if literal < 2 {
                0.0
            } else {
                rates[literal as usize / 2]
            }
        };
        // A constraint between the two literals of one variable moves that variable twice.
        let stiffness = |constraint: &Constraint| {
            let multiplicity = if constraint.source == constraint.target ^ 1 {
                2.0
            } else {
                1.0
            };
            1.0 / (multiplicity * (rate(constraint.source) + rate(constraint.target)))
                .max(f32::MIN_POSITIVE)
        };
        let stiffness: Vec<f32> = self.constraints().map(stiffness).collect();
        self.project_onto_bounds(rates, penalties);
        for _ in 0..pass_count {
            let (values, multipliers) = (&mut self.values, &mut self.multipliers);
            let mut project = |index: usize, constraint: &Constraint, max_multiplier: f32| {
                let excess = compute_excess(constraint, values);
                let previous = multipliers[index];
                if excess > 0.0 || previous > 0.0 {
                    multipliers[index] = (previous + excess * stiffness[index])
                        .max(0.0)
                        .min(max_multiplier);
                    let change = multipliers[index] - previous;
                    for (literal, change) in
                        [(constraint.source, -change), (constraint.target, change)]
                    {
                        values[literal as usize / 2] += get_sign(literal) * rate(literal) * change;
                    }
                }
            };
            for (index, constraint) in hard.iter().enumerate().chain(hard.iter().enumerate().rev())
            {
                project(index, constraint, f32::INFINITY);
            }
            let (mut usage, mut compliance) = (0.0, f32::MIN_POSITIVE);
            for (index, (constraint, &trip_count)) in
                zip(hard.len().., zip(&budget.constraints, &budget.trip_counts))
            {
                project(
                    index,
                    constraint,
                    self.budget_multiplier * trip_count as f32,
                );
                compliance += (trip_count as f32).powi(2) / stiffness[index];
            }
            for (constraint, &trip_count) in zip(&budget.constraints, &budget.trip_counts) {
                usage += trip_count as f32 * compute_excess(constraint, values).max(0.0);
            }
            self.budget_multiplier = (self.budget_multiplier
                + (usage - budget.total as f32) / compliance)
                .clamp(0.0, 1e30);
            self.project_onto_bounds(rates, penalties);
            check_interrupt()?;
        }
        Ok(())
    }

    /// Shrinks each value towards 0 by `rates[variable] * penalties[variable]`, clamps it to its
    /// bounds, and updates its bound multiplier.
    fn project_onto_bounds(&mut self, rates: &[f32], penalties: &[f32]) {
        for (variable, (value, bound_multiplier)) in
            zip(&mut self.values, &mut self.bound_multipliers).enumerate()
        {
            let (rate, (lower, upper)) = (rates[variable], self.system.get_bounds(variable));
            let (unconstrained, shrinkage) = (
                *value + rate * *bound_multiplier,
                rate * penalties[variable],
            );
            *value = (unconstrained - unconstrained.max(-shrinkage).min(shrinkage))
                .max(lower as f32)
                .min(upper as f32);
            *bound_multiplier = (unconstrained - *value) / rate;
        }
    }

    /// Returns a lower bound on gradient · values within the constraints, by Lagrangian duality. It
    /// is valid for any multipliers, and tight for those to which steps against `gradient`
    /// converge.
    pub(super) fn compute_lower_bound(&self, gradient: &[f32]) -> Result<f64> {
        let bound_term = |(variable, residual): (usize, f32)| {
            let (lower, upper) = self.system.get_bounds(variable);
            f64::from(residual) * f64::from(if residual > 0.0 { lower } else { upper })
        };
        let bound_sum: f64 = self
            .compute_residual(gradient)?
            .into_iter()
            .enumerate()
            .map(bound_term)
            .sum();
        let slack_term = |(constraint, &multiplier): (&Constraint, &f32)| {
            f64::from(multiplier * constraint.slack as f32)
        };
        let slack_sum: f64 = zip(self.constraints(), &self.multipliers)
            .map(slack_term)
            .sum();
        let soft = zip(
            &self.multipliers[self.system.constraints.len()..],
            &self.budget.trip_counts,
        );
        let budget_multiplier = soft.fold(0.0, |budget_multiplier, (&multiplier, &trip_count)| {
            (multiplier / trip_count as f32).max(budget_multiplier)
        });
        Ok(bound_sum - slack_sum - f64::from(budget_multiplier) * self.budget.total as f64)
    }
}

/// Returns the amount by which `values` violate `constraint`; at most 0 if they satisfy it.
#[inline(always)]
pub(super) fn compute_excess(constraint: &Constraint, values: &[f32]) -> f32 {
    let value = |literal: u32| get_sign(literal) * values[literal as usize / 2];
    value(constraint.source) - value(constraint.target) - constraint.slack as f32
}

/// Returns 1 for an even literal and −1 for an odd one.
#[inline(always)]
pub(super) fn get_sign(literal: u32) -> f32 {
    f32::from_bits(1f32.to_bits() | literal << 31)
}
