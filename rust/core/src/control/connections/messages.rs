//! Lower bounds by sequential tree-reweighted message passing (TRW-S).
//!
//! A message moves cost between a bundle and the levels of one of its ends, without changing the
//! total cost of any assignment. The minimum costs of all leaders and bundles then sum to a lower
//! bound, which no update decreases. A bundle's cost is a step function, so a message takes time
//! linear in the number of levels.

use std::ops::Range;

use super::fallible::try_push;
use super::relaxation::Relaxation;
use crate::Result;
use crate::graph::{Adjacency, Arcs};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect};

pub(super) struct MessagePassing<'a> {
    relaxation: &'a Relaxation<'a>,
    /// For each leader, the bundles to earlier leaders and those to later leaders.
    sides: [Adjacency; 2],
    /// The offset of each bundle's message to its source. The message to its target follows it.
    offsets: Vec<usize>,
    messages: Vec<f64>,
    /// For each level, the minimum amount that it adds to the bound from before the last sweep.
    pub excess: Vec<f64>,
    /// The minimum cost of each leader in the last sweep.
    min_costs: Vec<f64>,
    scratch: Vec<f64>,
}

/// A level for each leader, and the leader at which this assignment exceeds the bound most.
pub(super) struct LevelAssignment {
    pub levels: Vec<u16>,
    pub worst: Option<u32>,
}

impl<'a> MessagePassing<'a> {
    /// Allocates the messages of `relaxation`, all zero.
    pub fn new(relaxation: &'a Relaxation<'a>) -> Result<Self> {
        let first = try_collect(
            relaxation
                .bundles
                .iter()
                .map(|bundle| bundle.source.min(bundle.target)),
        )?;
        let second = try_collect(
            relaxation
                .bundles
                .iter()
                .map(|bundle| bundle.source.max(bundle.target)),
        )?;
        let arcs = Arcs::new(relaxation.nodes.len(), &first, &second)?;
        let (mut offsets, mut end) = (Vec::new(), 0);
        for bundle in &relaxation.bundles {
            try_push(&mut offsets, end)?;
            end += relaxation.get_level_range(bundle.source).len()
                + relaxation.get_level_range(bundle.target).len();
        }
        Ok(Self {
            relaxation,
            sides: [Adjacency::new(arcs.reversed())?, Adjacency::new(arcs)?],
            offsets,
            messages: allocate_filled(end, 0.0)?,
            excess: allocate_filled(relaxation.levels.len(), 0.0)?,
            min_costs: allocate_filled(relaxation.nodes.len(), 0.0)?,
            scratch: Vec::new(),
        })
    }

    /// Returns the index range of the message from `bundle` to `leader`, which has `level_count`
    /// levels.
    fn get_message_range(&self, bundle: u32, leader: u32, level_count: usize) -> Range<usize> {
        let source = self.relaxation.bundles[bundle as usize].source;
        let before = usize::from(source != leader) * self.relaxation.get_level_range(source).len();
        let start = self.offsets[bundle as usize] + before;
        start..start + level_count
    }

    /// Moves as much cost as possible from `bundle` to its end `leader`.
    fn update_message(&mut self, bundle: u32, leader: u32) {
        let (start, bundle) = (
            self.offsets[bundle as usize],
            self.relaxation.bundles[bundle as usize],
        );
        let source_levels = self.relaxation.get_level_range(bundle.source).len();
        let target_levels = self.relaxation.get_level_range(bundle.target).len();
        let required_levels =
            &self.relaxation.required_levels[bundle.level_offset..][..source_levels];
        let (to_source, to_target) =
            self.messages[start..][..source_levels + target_levels].split_at_mut(source_levels);
        let violation_cost =
            |others: &[f64]| bundle.penalty - others.iter().copied().fold(f64::MIN, take_max);
        if leader == bundle.target {
            let (mut best, mut satisfied_count) = (violation_cost(to_source), 0);
            for (level, message) in to_target.iter_mut().enumerate() {
                while satisfied_count < source_levels
                    && usize::from(required_levels[satisfied_count]) <= level
                {
                    best = take_min(best, -to_source[satisfied_count]);
                    satisfied_count += 1;
                }
                *message = best;
            }
        } else {
            let (mut best, mut first) = (violation_cost(to_target), target_levels);
            for (message, &required_level) in to_source.iter_mut().zip(required_levels).rev() {
                while first > usize::from(required_level) {
                    first -= 1;
                    best = take_min(best, -to_target[first]);
                }
                *message = best;
            }
        }
    }

    /// Visits all leaders in `forward` or reverse order, and returns the new lower bound.
    pub fn sweep_leaders(&mut self, forward: bool) -> Result<f64> {
        let (relaxation, mut poller) = (self.relaxation, InterruptPoller::default());
        let (behind, ahead) = (usize::from(!forward), usize::from(forward));
        let leader_count = relaxation.nodes.len() as u32;
        for step in 0..leader_count {
            let leader = if forward {
                step
            } else {
                leader_count - 1 - step
            };
            let slots = [0, 1].map(|side| self.sides[side].slots(leader));
            for slot in slots[behind].clone() {
                self.update_message(self.sides[behind].arcs()[slot], leader);
            }
            let range = relaxation.get_level_range(leader);
            self.excess[range.clone()].copy_from_slice(&relaxation.costs[range.clone()]);
            for (side, slots) in self.sides.iter().zip(&slots) {
                for &bundle in &side.arcs()[slots.clone()] {
                    let message =
                        &self.messages[self.get_message_range(bundle, leader, range.len())];
                    add_scaled(&mut self.excess[range.clone()], message, 1.0);
                }
            }
            let excess = &mut self.excess[range.clone()];
            let min_cost = excess.iter().copied().fold(f64::MAX, take_min);
            excess.iter_mut().for_each(|cost| *cost -= min_cost);
            self.min_costs[leader as usize] = min_cost;
            let share = 1.0 / slots[0].len().max(slots[1].len()) as f64;
            for &bundle in &self.sides[ahead].arcs()[slots[ahead].clone()] {
                let message = self.get_message_range(bundle, leader, range.len());
                add_scaled(
                    &mut self.messages[message],
                    &self.excess[range.clone()],
                    -share,
                );
            }
            poller.step(4 * range.len() * (1 + slots[0].len() + slots[1].len()))?;
        }
        Ok(self.min_costs.iter().sum())
    }

    /// After a backward sweep, assigns each leader in turn its best level given the earlier
    /// leaders.
    pub fn assign_levels(&mut self) -> Result<LevelAssignment> {
        let (relaxation, mut poller) = (self.relaxation, InterruptPoller::default());
        let mut levels = allocate_filled(relaxation.nodes.len(), 0u16)?;
        let (mut worst, mut max_gap) = (None, 0.0);
        let mut costs = std::mem::take(&mut self.scratch);
        for leader in 0..relaxation.nodes.len() as u32 {
            costs.clear();
            costs.extend_from_slice(&relaxation.costs[relaxation.get_level_range(leader)]);
            let count = costs.len();
            for (_, bundle) in self.iter_later(leader) {
                add_scaled(
                    &mut costs,
                    &self.messages[self.get_message_range(bundle, leader, count)],
                    1.0,
                );
            }
            let mut expected = self.min_costs[leader as usize];
            for (other, bundle_index) in self.iter_earlier(leader) {
                let (bundle, level) = (
                    relaxation.bundles[bundle_index as usize],
                    levels[other as usize],
                );
                let required_levels = &relaxation.required_levels[bundle.level_offset..];
                let violated = match bundle.target == leader {
                    true => 0..usize::from(required_levels[usize::from(level)]),
                    false => {
                        required_levels[..count]
                            .partition_point(|&required_level| required_level <= level)
                            ..count
                    }
                };
                (costs[violated].iter_mut()).for_each(|cost| *cost += bundle.penalty);
                expected += self.messages
                    [self.get_message_range(bundle_index, other, 0).start + usize::from(level)];
                poller.step(8 + count)?;
            }
            let best = (1..count).fold(0, |best, i| if costs[i] < costs[best] { i } else { best });
            levels[leader as usize] = best as u16;
            if costs[best] - expected > max_gap && count > 1 {
                (worst, max_gap) = (Some(leader), costs[best] - expected);
            }
        }
        self.scratch = costs;
        Ok(LevelAssignment { levels, worst })
    }

    /// Yields (other leader, bundle index) for each bundle between `leader` and an earlier leader.
    fn iter_earlier(&self, leader: u32) -> impl Iterator<Item = (u32, u32)> {
        Self::iter_neighbours(&self.sides[0], leader)
    }

    /// Yields (other leader, bundle index) for each bundle between `leader` and a later leader.
    fn iter_later(&self, leader: u32) -> impl Iterator<Item = (u32, u32)> {
        Self::iter_neighbours(&self.sides[1], leader)
    }

    /// Yields (other leader, bundle index) for each bundle of `leader` in `side`.
    fn iter_neighbours(side: &Adjacency, leader: u32) -> impl Iterator<Item = (u32, u32)> {
        (side.slots(leader)).map(|slot| (side.targets()[slot], side.arcs()[slot]))
    }
}

/// Adds `factor * addends[i]` to each `costs[i]`.
fn add_scaled(costs: &mut [f64], addends: &[f64], factor: f64) {
    (costs.iter_mut().zip(addends)).for_each(|(cost, addends)| *cost += factor * addends);
}

/// Returns the smaller of two costs.
///
/// No cost is NaN, and a direct comparison is several times faster than `f64::min`.
fn take_min(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}

/// Returns the larger of two costs, neither of which is NaN.
fn take_max(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}
