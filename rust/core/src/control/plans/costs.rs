//! Weighted delay as an objective.

use crate::runtime::memory::allocate_filled;
use crate::{Error, Result};

/// A term of the objective: an event at or after `threshold` costs `step`, plus `rate` for each
/// unit of time after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CostTerm {
    /// The node of the event.
    pub node: u32,
    /// The time from which the event has a cost.
    pub threshold: i64,
    /// The cost of one unit of delay.
    pub rate: i64,
    /// The fixed cost of reaching the threshold.
    pub step: i64,
}

impl CostTerm {
    /// Returns the cost of the term if its event occurs at `time`.
    #[inline]
    pub(super) fn compute_cost(&self, time: i64) -> i64 {
        match time >= self.threshold {
            true => self.step + self.rate * (time - self.threshold),
            false => 0,
        }
    }
}

/// Cost terms, indexed by node.
#[derive(Debug, Clone)]
pub(super) struct CostTable {
    offsets: Vec<u32>,
    pub terms: Vec<CostTerm>,
}

impl CostTable {
    /// Builds the table, and checks that the total cost cannot overflow while no time exceeds
    /// `horizon`.
    pub fn new(mut terms: Vec<CostTerm>, node_count: usize, horizon: i64) -> Result<Self> {
        let is_invalid = |term: &CostTerm| {
            term.node as usize >= node_count || term.threshold.min(term.rate).min(term.step) < 0
        };
        if terms.iter().any(is_invalid) {
            let message =
                "a cost term needs an existing event, and a non-negative threshold, rate and step";
            return Err(Error::Invalid(message.into()));
        }
        let max_costs = terms.iter().map(|term| {
            term.step as f64 + term.rate as f64 * (horizon - term.threshold).max(0) as f64
        });
        if max_costs.sum::<f64>() >= (1u64 << 61) as f64 {
            let message = "the costs could add up to more than 2⁶¹. Use smaller weights";
            return Err(Error::Overflow(message.into()));
        }
        terms.sort_by_key(|term| term.node);
        let mut offsets = allocate_filled(node_count + 1, 0)?;
        (terms.iter()).for_each(|term| offsets[term.node as usize + 1] += 1);
        (0..node_count).for_each(|node| offsets[node + 1] += offsets[node]);
        Ok(Self { offsets, terms })
    }

    /// Returns the terms of the nodes `first..end`.
    #[inline]
    pub fn get_terms_between(&self, first: u32, end: u32) -> &[CostTerm] {
        &self.terms[self.offsets[first as usize] as usize..self.offsets[end as usize] as usize]
    }

    /// Returns the terms of `node`.
    #[inline]
    pub fn get_terms(&self, node: u32) -> &[CostTerm] {
        self.get_terms_between(node, node + 1)
    }

    /// Returns the total cost of the terms of `node` if it occurs at `time`.
    #[inline]
    pub fn compute_cost(&self, node: u32, time: i64) -> i64 {
        self.get_terms(node)
            .iter()
            .map(|term| term.compute_cost(time))
            .sum()
    }
}
