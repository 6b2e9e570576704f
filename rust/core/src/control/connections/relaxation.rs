//! A relaxation of a [`Problem`] to a choice of one level for each of fewer nodes.
//!
//! A node whose incoming arcs are all hard and originate from one node is determined by that node,
//! its *leader*. In an optimum, a leader's delay equals one that some arc requires, so it has few
//! possible values, its *levels*. If there are too many, each retained level represents all delays
//! up to the next level, at the cost of the smallest. This relaxes the problem, so lower bounds
//! remain valid.

use std::ops::Range;

use super::fallible::try_push;
use super::problem::{Arc, GROUND, Problem};
use crate::Result;
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_reserve, try_with_capacity};

pub(super) const MAX_LEVELS: usize = 256;
/// The maximum of levels × arcs, which bounds the memory of a large problem.
const MAX_ENTRIES: usize = 1 << 24;

/// The arcs between two leaders: either all hard arcs together, or one soft arc.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bundle {
    pub source: u32,
    pub target: u32,
    pub penalty: f64,
    /// The offset of its entries in [`Relaxation::required_levels`].
    pub level_offset: usize,
}

pub(super) struct Relaxation<'a> {
    problem: &'a Problem,
    /// For each node, its leader and the slack between them. Leader 0 is the ground node.
    leaders: Vec<(u32, i64)>,
    /// The node of each leader.
    pub nodes: Vec<u32>,
    offsets: Vec<usize>,
    /// The delays of each leader's levels, ascending from its lower bound.
    pub levels: Vec<i64>,
    /// The unary cost of each level.
    pub costs: Vec<f64>,
    pub bundles: Vec<Bundle>,
    /// For each level of a bundle's source, the first level of its target that satisfies the
    /// bundle.
    pub required_levels: Vec<u16>,
}

impl<'a> Relaxation<'a> {
    /// Relaxes a tightened problem. Costs are capped at `cost_cap`, so that rounding does not swamp
    /// the small ones.
    pub fn new(problem: &'a Problem, max_levels: usize, cost_cap: f64) -> Result<Self> {
        let mut relaxation = Self {
            problem,
            leaders: try_with_capacity(problem.node_count())?,
            nodes: Vec::new(),
            offsets: vec![0],
            levels: Vec::new(),
            costs: Vec::new(),
            bundles: Vec::new(),
            required_levels: Vec::new(),
        };
        relaxation.find_levels((MAX_ENTRIES / (problem.arcs.len() + 1)).clamp(2, max_levels))?;
        relaxation.compute_costs(cost_cap)?;
        Ok(relaxation)
    }

    /// Returns the index range of the levels of `leader`.
    pub fn get_level_range(&self, leader: u32) -> Range<usize> {
        self.offsets[leader as usize]..self.offsets[leader as usize + 1]
    }

    /// Yields the delay of `node` at each level of its leader.
    fn iter_delays(&self, node: u32) -> impl ExactSizeIterator<Item = i64> {
        let ((leader, slack), lower) = (
            self.leaders[node as usize],
            self.problem.lower[node as usize],
        );
        (self.levels[self.get_level_range(leader)].iter())
            .map(move |level| lower.max(level - slack))
    }

    /// Returns the common leader of the sources of `arcs` and the minimum slack to it, if all arcs
    /// are hard.
    fn find_common_leader(&self, arcs: &[Arc]) -> Option<(u32, i64)> {
        let leader_through = |arc: &Arc| {
            let (leader, slack) = *self.leaders.get(arc.source as usize)?;
            arc.is_hard().then_some((leader, slack + arc.slack))
        };
        let combine =
            |(leader, a): (u32, i64), (other, b)| (leader == other).then_some((leader, a.min(b)));
        let first = leader_through(arcs.first()?)?;
        (arcs.iter()).try_fold(first, |current, arc| combine(current, leader_through(arc)?))
    }

    /// Assigns each node its leader, and each leader at most `max_levels` levels.
    fn find_levels(&mut self, max_levels: usize) -> Result<()> {
        let problem = self.problem;
        let (mut candidates, mut poller) = (Vec::new(), InterruptPoller::default());
        for (node, arcs) in problem.incoming_ranges() {
            let arcs = &problem.arcs[arcs];
            if let Some(leader) = self.find_common_leader(arcs) {
                self.leaders.push(leader);
                continue;
            }
            let (lower, upper) = (problem.lower[node], problem.upper[node]);
            candidates.clear();
            candidates.push(lower);
            for arc in arcs {
                try_reserve(&mut candidates, max_levels)?;
                match (arc.source as usize) < node {
                    true => candidates
                        .extend(self.iter_delays(arc.source).map(|delay| delay - arc.slack)),
                    false => candidates.push(arc.get_required_delay(&problem.lower)),
                }
            }
            poller.step(8 * candidates.len())?;
            candidates.retain(|delay| (lower..=upper).contains(delay));
            candidates.sort_unstable();
            candidates.dedup();
            let level_count = candidates.len().min(max_levels);
            try_reserve(&mut self.levels, level_count)?;
            (self.levels).extend(
                (0..level_count).map(|level| candidates[level * candidates.len() / level_count]),
            );
            self.leaders.push((self.nodes.len() as u32, 0));
            try_push(&mut self.nodes, node as u32)?;
            try_push(&mut self.offsets, self.levels.len())?;
        }
        Ok(())
    }

    /// Returns the level of `leader` that contains `delay`, or the level count if none does.
    fn find_level(&self, leader: u32, delay: i64) -> u16 {
        let levels = &self.levels[self.get_level_range(leader)];
        match delay > self.problem.upper[self.nodes[leader as usize] as usize] {
            true => levels.len() as u16,
            false => levels[1..].partition_point(|&level| level <= delay) as u16,
        }
    }

    /// Computes the unary cost of each level, capped at `cost_cap`, and the bundles between
    /// leaders.
    fn compute_costs(&mut self, cost_cap: f64) -> Result<()> {
        let (problem, mut poller) = (self.problem, InterruptPoller::default());
        let mut costs = allocate_filled(self.levels.len(), 0.0)?;
        // The most recent hard bundle from each leader.
        let mut last_hard = allocate_filled(self.nodes.len(), NONE)?;
        let mut required_levels = Vec::new();
        for (node, arcs) in problem.incoming_ranges() {
            let target = self.leaders[node].0;
            let leader_costs = costs[self.get_level_range(target)].iter_mut();
            for (cost, delay) in leader_costs.zip(self.iter_delays(node as u32)) {
                *cost += problem.weight[node] * (delay - problem.lower[node]) as f64;
            }
            if self.nodes[target as usize] as usize != node {
                continue;
            }
            for arc in &problem.arcs[arcs] {
                let source = self.leaders[arc.source as usize].0;
                let level = |delay: i64| self.find_level(target, delay - arc.slack);
                required_levels.clear();
                required_levels.extend(self.iter_delays(arc.source).map(level));
                poller.step(8 * required_levels.len())?;
                if source == GROUND {
                    let below =
                        &mut costs[self.get_level_range(target)][..required_levels[0].into()];
                    below.iter_mut().for_each(|cost| *cost += arc.penalty);
                } else if target == GROUND || source == target {
                    for (level, cost) in costs[self.get_level_range(source)].iter_mut().enumerate()
                    {
                        if usize::from(required_levels[level])
                            > level * usize::from(source == target)
                        {
                            *cost += arc.penalty;
                        }
                    }
                } else if required_levels.last() > Some(&0) {
                    self.add_bundle(
                        source,
                        target,
                        arc,
                        &required_levels,
                        &mut last_hard,
                        cost_cap,
                    )?;
                }
            }
        }
        costs.iter_mut().for_each(|cost| *cost = cost.min(cost_cap));
        self.costs = costs;
        Ok(())
    }

    /// Adds `arc` as a bundle between the leaders `source` and `target`, or merges a hard arc into
    /// their existing hard bundle. `required_levels` is indexed by level of `source`, and
    /// `last_hard[leader]` is the index of the latest hard bundle from that leader. A soft arc's
    /// penalty is capped at `cost_cap`.
    fn add_bundle(
        &mut self,
        source: u32,
        target: u32,
        arc: &Arc,
        required_levels: &[u16],
        last_hard: &mut [u32],
        cost_cap: f64,
    ) -> Result<()> {
        let mut penalty = arc.penalty;
        if arc.is_hard() {
            let last = &mut last_hard[source as usize];
            if let Some(bundle) =
                (self.bundles.get(*last as usize)).filter(|bundle| bundle.target == target)
            {
                let current = self.required_levels[bundle.level_offset..].iter_mut();
                (current.zip(required_levels))
                    .for_each(|(current, &required_level)| *current = required_level.max(*current));
                return Ok(());
            }
            *last = self.bundles.len() as u32;
        } else {
            penalty = penalty.min(cost_cap);
        }
        let bundle = Bundle {
            source,
            target,
            penalty,
            level_offset: self.required_levels.len(),
        };
        try_reserve(&mut self.required_levels, required_levels.len())?;
        self.required_levels.extend_from_slice(required_levels);
        try_push(&mut self.bundles, bundle)
    }

    /// Returns the smallest exact delays that satisfy the arcs which the leaders' `selected_levels`
    /// satisfy.
    pub fn recover_delays(&self, selected_levels: &[u16]) -> Result<Vec<i64>> {
        self.problem.compute_min_delays(|arc| {
            arc.is_hard() || {
                let (source, slack) = self.leaders[arc.source as usize];
                let level =
                    self.offsets[source as usize] + usize::from(selected_levels[source as usize]);
                let delay = self.problem.lower[arc.source as usize].max(self.levels[level] - slack);
                let target = self.leaders[arc.target as usize].0;
                self.find_level(target, delay - arc.slack) <= selected_levels[target as usize]
            }
        })
    }
}
