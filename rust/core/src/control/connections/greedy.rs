//! The paper's greedy search: starting from "always wait", repeatedly drop the transfer that lowers
//! the cost most.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::fallible::{try_copy, try_push};
use super::problem::{Arc, Problem};
use super::termination::{Deadline, TOLERANCE};
use crate::Result;
use crate::graph::{Adjacency, Arcs, BreadthFirstSearch, relax_arcs};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect};

/// The delays at the end of a greedy search, and the arcs that it dropped, in order.
pub(super) struct GreedyResult {
    pub delays: Vec<i64>,
    pub dropped_arcs: Vec<usize>,
}

/// The change in delay cost and in penalties from dropping one more arc.
#[derive(Debug, Clone, Copy, Default)]
struct Trial {
    delay: f64,
    penalties: f64,
    /// The last node that the trial visited.
    last_node: u32,
}

/// Runs the greedy search. `cost` maps the delay cost and the penalties to the objective.
pub(super) fn run_greedy_search(
    problem: &Problem,
    cost: impl Fn(f64, f64) -> f64,
    deadline: Deadline,
) -> Result<GreedyResult> {
    let mut state = IncrementalDelays::new(problem)?;
    let candidates = (0..problem.arcs.len()).filter(|&arc| !problem.arcs[arc].is_hard());
    let mut trials: Vec<(usize, Option<Trial>)> = Vec::new();
    for arc in candidates {
        try_push(&mut trials, (arc, None))?;
    }
    let (mut delay, mut penalties, mut dropped_arcs) =
        (problem.compute_delay_cost(&problem.upper), 0.0, Vec::new());
    let mut stale = BreadthFirstSearch::new(problem.node_count())?;
    while !deadline.has_passed() {
        let (mut best, mut best_cost) = (None, cost(delay, penalties));
        for (arc, cached) in &mut trials {
            if cached.is_none() && !deadline.has_passed() {
                *cached = Some(state.drop_arc(*arc)?);
                state.undo_drop(*arc);
            }
            let Some(trial) = cached.filter(|trial| trial.last_node > 0) else {
                continue;
            };
            let new_cost = cost(delay + trial.delay, penalties + trial.penalties);
            if new_cost < best_cost * (1.0 - TOLERANCE) {
                (best, best_cost) = (Some(*arc), new_cost);
            }
        }
        let Some(best) = best else { break };
        let step = state.drop_arc(best)?;
        (delay, penalties) = (delay + step.delay, penalties + step.penalties);
        dropped_arcs.push(best);
        let first_visited = state.commit_drop(&mut stale)?;
        // Delays only decrease, so a transfer that requires no delay is no longer a candidate.
        trials.retain(|&(arc, _)| arc != best && state.can_bind(&problem.arcs[arc]));
        for (arc, cached) in &mut trials {
            let is_stale = stale.visited()[problem.arcs[*arc].target as usize];
            cached.take_if(|trial| {
                is_stale && (trial.last_node >= first_visited || trial.last_node == 0)
            });
        }
    }
    let delays = state.delays;
    Ok(GreedyResult {
        delays,
        dropped_arcs,
    })
}

/// Delays that are updated incrementally from a dropped arc.
struct IncrementalDelays<'a> {
    problem: &'a Problem,
    incoming: Vec<Range<usize>>,
    outgoing: Adjacency,
    /// For each node, the range of nodes that share circuits with it and must be recomputed
    /// together.
    block: Vec<Range<u32>>,
    delays: Vec<i64>,
    dropped: Vec<bool>,
    /// The nodes that the last drop visited, with their previous delays.
    visited: Vec<(u32, i64)>,
    /// The delays before the last drop.
    committed: Vec<i64>,
    pending: BinaryHeap<Reverse<u32>>,
    poller: InterruptPoller,
}

impl<'a> IncrementalDelays<'a> {
    /// Starts from the upper bounds of `problem`, with no arc dropped.
    fn new(problem: &'a Problem) -> Result<Self> {
        let source = try_collect(problem.arcs.iter().map(|arc| arc.source))?;
        let target = try_collect(problem.arcs.iter().map(|arc| arc.target))?;
        let mut incoming = allocate_filled(problem.node_count(), 0..0)?;
        let mut block = allocate_filled(problem.node_count(), 0..0)?;
        let (mut start, mut last) = (0, 0);
        for (node, arcs) in problem.incoming_ranges() {
            let sources = problem.arcs[arcs.clone()]
                .iter()
                .map(|arc| arc.source as usize);
            last = sources.fold(last.max(node), usize::max);
            if last == node {
                block[start..=node].fill(start as u32..node as u32 + 1);
                start = node + 1;
            }
            incoming[node] = arcs;
        }
        Ok(Self {
            problem,
            incoming,
            outgoing: Adjacency::new(Arcs::new(problem.node_count(), &source, &target)?)?,
            block,
            delays: try_copy(&problem.upper)?,
            dropped: allocate_filled(problem.arcs.len(), false)?,
            visited: Vec::new(),
            committed: try_copy(&problem.upper)?,
            pending: BinaryHeap::new(),
            poller: InterruptPoller::default(),
        })
    }

    /// Whether `arc` currently requires more delay than the lower bound of its target.
    fn can_bind(&self, arc: &Arc) -> bool {
        arc.get_required_delay(&self.delays) > self.problem.lower[arc.target as usize]
    }

    /// Drops the arc with index `dropped`, updates the delays, and returns the change in cost.
    /// Either [`Self::undo_drop`] or [`Self::commit_drop`] must follow.
    fn drop_arc(&mut self, dropped: usize) -> Result<Trial> {
        let (problem, mut trial) = (self.problem, Trial::default());
        let arc = problem.arcs[dropped];
        self.dropped[dropped] = true;
        if arc.get_required_delay(&self.delays) == self.delays[arc.target as usize] {
            self.pending.push(Reverse(arc.target));
        }
        while let Some(Reverse(next)) = self.pending.pop() {
            if next <= trial.last_node {
                continue;
            }
            let block = self.block[next as usize].clone();
            trial.last_node = block.end - 1;
            self.recompute_block(block.clone())?;
            for node in block {
                let index = node as usize;
                try_push(&mut self.visited, (node, self.committed[index]))?;
                for arc in &problem.arcs[self.incoming[index].clone()] {
                    match (
                        arc.is_violated(&self.committed),
                        arc.is_violated(&self.delays),
                    ) {
                        (false, true) => trial.penalties += arc.penalty,
                        (true, false) => trial.penalties -= arc.penalty,
                        _ => {}
                    }
                }
                if self.delays[index] < self.committed[index] {
                    trial.delay +=
                        problem.weight[index] * (self.delays[index] - self.committed[index]) as f64;
                    (self.pending).extend(self.outgoing.successors(node).map(Reverse));
                }
            }
        }
        Ok(trial)
    }

    /// Recomputes the delays of the nodes in `block` from their lower bounds and the incoming arcs
    /// that are not dropped.
    fn recompute_block(&mut self, block: Range<u32>) -> Result<()> {
        let nodes = block.start as usize..block.end as usize;
        self.delays[nodes.clone()].copy_from_slice(&self.problem.lower[nodes.clone()]);
        let arcs = self.incoming[nodes.start].start..self.incoming[nodes.end - 1].end;
        self.poller.step(16 + 4 * arcs.len())?;
        let rounds = if nodes.len() == 1 { 1 } else { usize::MAX };
        relax_arcs(arcs.filter(|&arc| !self.dropped[arc]), rounds, |arc| {
            let arc = &self.problem.arcs[arc];
            let is_broken = arc.is_violated(&self.delays);
            if is_broken {
                self.delays[arc.target as usize] = arc.get_required_delay(&self.delays);
            }
            Ok(is_broken)
        })
        .map(drop)
    }

    /// Reverts the last [`Self::drop_arc`], which dropped the arc with index `dropped`.
    fn undo_drop(&mut self, dropped: usize) {
        self.dropped[dropped] = false;
        for (node, delay) in self.visited.drain(..) {
            self.delays[node as usize] = delay;
        }
    }

    /// Commits the last drop, and marks in `stale` the nodes from which a trial can reach a node
    /// that the drop visited. Returns the first visited node.
    fn commit_drop(&mut self, stale: &mut BreadthFirstSearch) -> Result<u32> {
        let first_visited = self.visited.first().map_or(0, |visited| visited.0);
        stale.search(self.visited.iter().map(|&(node, _)| node), |node, stale| {
            let arcs = &self.problem.arcs[self.incoming[node as usize].clone()];
            stale.extend(arcs.iter().map(|arc| arc.source));
            stale.extend(self.block[node as usize].clone());
            Ok(true)
        })?;
        for (node, _) in self.visited.drain(..) {
            self.committed[node as usize] = self.delays[node as usize];
        }
        Ok(first_visited)
    }
}
