//! The finite optimization problem of a dispatch.

use std::ops::Range;

use super::fallible::{try_copy, try_push};
use crate::Result;
use crate::graph::relax_arcs;

/// The node whose delay is always 0. An arc from or to it represents an arc with one end fixed.
pub(super) const GROUND: u32 = 0;
/// The penalty of an arc that must not be violated.
pub(super) const HARD_PENALTY: f64 = f64::INFINITY;

/// The constraint delay(target) ≥ delay(source) − slack, whose violation costs `penalty`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arc {
    pub source: u32,
    pub target: u32,
    pub slack: i64,
    pub penalty: f64,
}

impl Arc {
    /// Whether the arc must not be violated, unlike a transfer.
    pub fn is_hard(&self) -> bool {
        self.penalty == HARD_PENALTY
    }

    /// Returns the delay that the arc requires of its target, given `delays` indexed by node.
    pub fn get_required_delay(&self, delays: &[i64]) -> i64 {
        delays[self.source as usize] - self.slack
    }

    /// Whether `delays[target]` is less than the arc requires.
    pub fn is_violated(&self, delays: &[i64]) -> bool {
        self.get_required_delay(delays) > delays[self.target as usize]
    }

    /// Whether the arc opposes the order of the nodes, which only arcs on circuits do.
    pub fn is_backward(&self) -> bool {
        self.target != GROUND && self.source > self.target
    }
}

/// Minimize Σ weight · (delay − lower) + Σ penalties, over delays from `lower` to `upper`.
#[derive(Debug, Clone)]
pub(super) struct Problem {
    pub weight: Vec<f64>,
    pub lower: Vec<i64>,
    pub upper: Vec<i64>,
    /// Sorted by target. No circuit has negative total slack.
    pub arcs: Vec<Arc>,
}

impl Problem {
    /// Returns a problem with only the ground node.
    pub fn new() -> Self {
        Self {
            weight: vec![0.0],
            lower: vec![0],
            upper: vec![0],
            arcs: Vec::new(),
        }
    }

    /// Appends a node whose delay is from `lower` to `upper`, and costs `weight` per unit.
    pub fn try_push(&mut self, weight: f64, lower: i64, upper: i64) -> Result<()> {
        try_push(&mut self.weight, weight)?;
        try_push(&mut self.lower, lower)?;
        try_push(&mut self.upper, upper)
    }

    /// Returns a copy, or an error if memory is insufficient.
    pub fn try_copy(&self) -> Result<Self> {
        Ok(Self {
            weight: try_copy(&self.weight)?,
            lower: try_copy(&self.lower)?,
            upper: try_copy(&self.upper)?,
            arcs: try_copy(&self.arcs)?,
        })
    }

    pub fn node_count(&self) -> usize {
        self.lower.len()
    }

    /// Each node, with the index range of its incoming arcs.
    pub fn incoming_ranges(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut end = 0;
        (0..self.node_count()).map(move |node| {
            let start = end;
            let enters = |arc: &&Arc| arc.target as usize == node;
            end += self.arcs[start..].iter().take_while(enters).count();
            (node, start..end)
        })
    }

    /// Returns the sum of `weight[node] * (delays[node] - lower[node])` over all nodes.
    pub fn compute_delay_cost(&self, delays: &[i64]) -> f64 {
        let nodes = self.weight.iter().zip(delays).zip(&self.lower);
        nodes
            .map(|((weight, delay), lower)| weight * (delay - lower) as f64)
            .sum()
    }

    /// Returns the total penalty of the arcs that `delays` violate; +∞ if one is hard.
    pub fn sum_penalties(&self, delays: &[i64]) -> f64 {
        let violated = self.arcs.iter().filter(|arc| arc.is_violated(delays));
        violated.map(|arc| arc.penalty).sum()
    }

    /// Returns the objective for `delays`, indexed by node: the delay cost plus the penalties.
    pub fn compute_cost(&self, delays: &[i64]) -> f64 {
        self.compute_delay_cost(delays) + self.sum_penalties(delays)
    }

    /// Returns the smallest delays from `lower` on that satisfy the arcs selected by `is_kept`,
    /// capped at `upper`.
    pub fn compute_min_delays(&self, is_kept: impl Fn(&Arc) -> bool) -> Result<Vec<i64>> {
        let (mut delays, mut cyclic) = (try_copy(&self.lower)?, false);
        relax_arcs(
            self.arcs.iter().filter(|arc| is_kept(arc)),
            usize::MAX,
            |arc| {
                let target = arc.target as usize;
                let (current, required) = (
                    delays[target],
                    arc.get_required_delay(&delays).min(self.upper[target]),
                );
                delays[target] = current.max(required);
                // Until a backward arc occurs, every arc that reads a raised delay comes later in
                // this pass.
                cyclic |= arc.is_backward();
                Ok(cyclic & (required > current))
            },
        )?;
        Ok(delays)
    }
}
