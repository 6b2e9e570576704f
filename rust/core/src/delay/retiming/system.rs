//! Integer constraints: bounds, and inequalities between two variables.
//!
//! As in 2-SAT, variable v has the *literals* 2v for its value and 2v + 1 for its negated value. An
//! arc means value(target) ≥ value(source) − slack. So equal shifts and opposite shifts are
//! constraints of the same form, and an upper bound is the lower bound of the negated literal.

use std::collections::VecDeque;
use std::ops::Neg;

use crate::Result;
use crate::graph::{Adjacency, Arcs, Components};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};

/// The constraint value(target) ≥ value(source) − slack on two literals. Literal 2e is the shift of
/// event e in steps, and literal 2e + 1 is the negated shift.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Constraint {
    /// The literal on the right-hand side.
    pub source: u32,
    /// The literal that is bounded from below.
    pub target: u32,
    /// The number of steps by which `source` may exceed `target`.
    pub slack: i32,
}

impl Constraint {
    /// The equivalent constraint on the two negated literals.
    fn negated(self) -> Self {
        Self {
            source: self.target ^ 1,
            target: self.source ^ 1,
            slack: self.slack,
        }
    }

    /// Returns the number of steps by which `values`, indexed by variable, violate the constraint;
    /// zero or negative if they satisfy it.
    pub(super) fn compute_excess(self, values: &[i32]) -> i32 {
        get_literal_value(values, self.source) - get_literal_value(values, self.target) - self.slack
    }

    /// Returns the constraint on further shifts from `base`, with variable v replaced by
    /// `literals[v]`.
    pub(super) fn remap_literals(self, base: &[i32], literals: &[u32]) -> Self {
        let literal = |original: u32| literals[original as usize / 2] ^ (original & 1);
        Self {
            source: literal(self.source),
            target: literal(self.target),
            slack: -self.compute_excess(base),
        }
    }
}

/// Returns the value of `literal`, given `values` indexed by variable.
#[inline(always)]
pub(super) fn get_literal_value<T: Copy + Neg<Output = T>>(values: &[T], literal: u32) -> T {
    let value = values[literal as usize / 2];
    if literal & 1 == 0 { value } else { -value }
}

/// Constraints, and the bounds derived from them so far.
#[derive(Debug, Clone)]
pub(super) struct ConstraintSystem {
    pub constraints: Vec<Constraint>,
    /// The lower bound of each literal.
    pub lower_bounds: Vec<i32>,
    /// Arc 2i is constraint i, and arc 2i + 1 its negation.
    pub graph: Adjacency,
    /// Literals with their previous bounds, for [`Self::undo_changes`].
    trail: Vec<(u32, i32)>,
    queue: VecDeque<(u32, i32)>,
    poller: InterruptPoller,
}

impl ConstraintSystem {
    /// Builds a system without propagating its bounds; see [`Self::tighten_bounds`].
    pub(super) fn new(constraints: Vec<Constraint>, lower_bounds: Vec<i32>) -> Result<Self> {
        let arcs = || (0..2 * constraints.len()).map(|index| get_arc(&constraints, index));
        let source = try_collect(arcs().map(|arc| arc.source))?;
        let target = try_collect(arcs().map(|arc| arc.target))?;
        Ok(Self {
            graph: Adjacency::new(Arcs::new(lower_bounds.len(), &source, &target)?)?,
            constraints,
            lower_bounds,
            trail: Vec::new(),
            queue: VecDeque::new(),
            poller: InterruptPoller::default(),
        })
    }

    /// Returns an untightened copy with the `additional` constraints.
    pub(super) fn with_constraints(
        &self,
        additional: impl Iterator<Item = Constraint>,
    ) -> Result<Self> {
        let mut constraints = try_collect(self.constraints.iter().copied())?;
        constraints.extend(additional);
        Self::new(constraints, try_collect(self.lower_bounds.iter().copied())?)
    }

    pub(super) fn variable_count(&self) -> usize {
        self.lower_bounds.len() / 2
    }

    /// Returns the lower and upper bound of `variable`.
    #[inline]
    pub(super) fn get_bounds(&self, variable: usize) -> (i32, i32) {
        (
            self.lower_bounds[2 * variable],
            -self.lower_bounds[2 * variable + 1],
        )
    }

    /// Whether no constraint forces two variables to move in opposite directions.
    pub(super) fn is_one_sided(&self) -> bool {
        (self.constraints.iter()).all(|constraint| (constraint.source ^ constraint.target) & 1 == 0)
    }

    /// Each constraint, followed by its negated form.
    pub(super) fn arcs(&self) -> impl ExactSizeIterator<Item = Constraint> {
        (0..2 * self.constraints.len()).map(|index| get_arc(&self.constraints, index))
    }

    /// Propagates all bounds, and returns whether every variable still has a feasible value.
    pub(super) fn tighten_bounds(&mut self) -> Result<bool> {
        self.queue
            .extend((0..).zip(self.lower_bounds.iter().copied()));
        let is_feasible = self.propagate_bounds()?;
        self.trail = Vec::new();
        Ok(is_feasible)
    }

    /// Raises the lower bound of `literal` to `bound`, and propagates it. If that leaves a variable
    /// without a feasible value, changes nothing and returns false.
    pub(super) fn raise_bound(&mut self, literal: u32, bound: i32) -> Result<bool> {
        let trail_length = self.trail.len();
        self.update_bound(literal, bound)?;
        let is_feasible = self.propagate_bounds()?;
        if !is_feasible {
            self.undo_changes(trail_length);
        }
        Ok(is_feasible)
    }

    /// Reverts all but the first `trail_length` changes since [`Self::tighten_bounds`].
    pub(super) fn undo_changes(&mut self, trail_length: usize) {
        for (literal, bound) in self.trail.drain(trail_length..).rev() {
            self.lower_bounds[literal as usize] = bound;
        }
    }

    /// Raises the lower bound of `literal` to at least `bound`. A change is recorded in the trail
    /// and queued, but not propagated.
    #[inline]
    fn update_bound(&mut self, literal: u32, bound: i32) -> Result<()> {
        let current = &mut self.lower_bounds[literal as usize];
        if bound > *current {
            try_reserve(&mut self.trail, 1)?;
            self.trail
                .push((literal, std::mem::replace(current, bound)));
            self.queue.push_back((literal, bound));
        }
        Ok(())
    }

    /// Propagates the queued bounds. Unlike `LongestPaths`, it stops when two bounds cross, and can
    /// be undone.
    fn propagate_bounds(&mut self) -> Result<bool> {
        while let Some((literal, bound)) = self.queue.pop_front() {
            if bound + self.lower_bounds[literal as usize ^ 1] > 0 {
                self.queue.clear();
                return Ok(false);
            }
            if bound == self.lower_bounds[literal as usize] {
                for slot in self.graph.slots(literal) {
                    let slack = self.constraints[self.graph.arcs()[slot] as usize / 2].slack;
                    self.update_bound(self.graph.targets()[slot], bound - slack)?;
                }
            }
            self.poller.step(32)?;
        }
        Ok(true)
    }

    /// Returns `values` clamped to their variables' bounds. They satisfy every constraint that they
    /// satisfied before.
    pub(super) fn clamp_values(&self, values: &[i32]) -> Result<Vec<i32>> {
        try_collect(values.iter().enumerate().map(|(variable, &value)| {
            let (lower, upper) = self.get_bounds(variable);
            value.clamp(lower, upper)
        }))
    }

    /// Returns a solution of the tightened system, if one exists. Each variable in turn gets as
    /// close to its `preferred` value as the earlier variables allow.
    ///
    /// A bound that does not fail immediately never needs backtracking, as in the 2-SAT algorithm
    /// of Even, Itai and Shamir. Without opposite shifts, no bound fails.
    pub(super) fn find_nearest_solution(
        &mut self,
        preferred: impl Fn(usize) -> i32,
    ) -> Result<Option<Vec<i32>>> {
        let mut is_feasible = true;
        for variable in 0..self.variable_count() {
            let literal = 2 * variable as u32;
            while let (lower, upper) = self.get_bounds(variable)
                && is_feasible
                && lower < upper
            {
                let (literal, bound) = match preferred(variable).clamp(lower, upper) {
                    preferred if preferred > lower => (literal, preferred),
                    preferred => (literal ^ 1, -preferred),
                };
                is_feasible = self.raise_bound(literal, bound)?
                    || self.raise_bound(literal ^ 1, 1 - bound)?;
            }
        }
        let values = try_collect(self.lower_bounds.iter().step_by(2).copied());
        self.undo_changes(0);
        Ok(is_feasible.then_some(values?))
    }

    /// Returns the tightened system for further shifts from the solution `base`, and the literal
    /// that represents each variable in it. Variables that can only move together are merged, fixed
    /// variables become variable 0, and constraints that can never bind are removed.
    pub(super) fn merge_variables(&self, base: &[i32]) -> Result<(Self, Vec<u32>)> {
        let binding = || self.arcs().filter(|arc| arc.compute_excess(base) == 0);
        let (source, target): (Vec<_>, Vec<_>) = binding().map(|a| (a.source, a.target)).unzip();
        let graph = Adjacency::new(Arcs::new(self.lower_bounds.len(), &source, &target)?)?;
        let components = Components::find_strong(&graph)?;
        let label = |literal: usize| components.labels()[literal] as usize;
        let (mut literal_of, mut lower_bounds) =
            (allocate_filled(components.count(), 0u32)?, vec![0, 0]);
        for (variable, &base) in base.iter().enumerate() {
            let (up, down) = (label(2 * variable), label(2 * variable + 1));
            let (low, high) = self.get_bounds(variable);
            if low < high && up != down && literal_of[up] == 0 {
                (literal_of[up], literal_of[down]) =
                    (lower_bounds.len() as u32, lower_bounds.len() as u32 + 1);
                lower_bounds.extend([low - base, base - high]);
            }
        }
        let literals =
            try_collect((0..base.len()).map(|variable| literal_of[label(2 * variable)]))?;
        let can_bind = |constraint: &Constraint| {
            let max_difference = -lower_bounds[constraint.source as usize ^ 1]
                - lower_bounds[constraint.target as usize];
            constraint.source != constraint.target && max_difference > constraint.slack
        };
        let merged = self
            .constraints
            .iter()
            .map(|constraint| constraint.remap_literals(base, &literals));
        let mut constraints: Vec<_> = (merged.filter(can_bind))
            .map(|constraint| constraint.min(constraint.negated()))
            .collect();
        constraints.sort_unstable();
        constraints.dedup_by_key(|constraint| (constraint.source, constraint.target));
        Ok((Self::new(constraints, lower_bounds)?, literals))
    }
}

/// Returns constraint `index / 2`, in its negated form if `index` is odd.
fn get_arc(constraints: &[Constraint], index: usize) -> Constraint {
    let constraint = constraints[index / 2];
    if index & 1 == 0 {
        constraint
    } else {
        constraint.negated()
    }
}
