//! The search state: the longest paths to and from each event under the current decisions.

use super::problem::Problem;
use crate::Result;
use crate::control::plans::run::Score;
use crate::control::plans::search::paths::{self, IncrementalPaths};
use crate::control::plans::weighted_graph::Arc;
use crate::graph::NONE;
use crate::runtime::memory::{allocate_filled, try_collect};

/// A saved state for backtracking.
#[derive(Clone, Copy)]
pub struct Snapshot {
    heads: paths::Snapshot,
    tails: paths::Snapshot,
    decided: usize,
    candidates: usize,
    satisfied: usize,
    ceiling: u32,
    bound: i64,
    sum: i128,
}

/// The graph of the current decisions, with its heads and tails.
pub struct SearchState<'a> {
    pub problem: &'a Problem<'a>,
    heads: IncrementalPaths,
    tails: IncrementalPaths,
    output: Vec<bool>,
    decided: Vec<u32>,
    /// With weighted delay, the only open decisions that the heads may violate.
    pub candidates: Vec<u32>,
    is_candidate: Vec<bool>,
    /// Whether the heads are known to satisfy an option of each candidate.
    is_satisfied: Vec<bool>,
    /// The decisions for which `is_satisfied` was set, in order. Backtracking clears it.
    satisfied: Vec<u32>,
    /// The selection of each decision, or `NONE`.
    pub selections: Vec<u32>,
    /// The length of the longest path, which is a lower bound for any completion.
    pub bound: i64,
    /// The sum of the outputs' earliest times.
    pub sum: i128,
    /// The tails of nodes before this one are not maintained.
    pub floor: u32,
    /// The heads of nodes from this one on are not maintained, so that the cost of a step is
    /// independent of the number of later cycles. No arc may lead backward across it.
    pub ceiling: u32,
}

impl<'a> SearchState<'a> {
    /// Returns the state with `selections` applied, or `None` if they are infeasible.
    pub fn new(problem: &'a Problem<'a>, selections: Vec<u32>) -> Result<Option<Self>> {
        let (graph, node_count) = (problem.build_graph(&selections)?, problem.run.node_count());
        let Some(earliest) = problem.compute_graph_times(&graph)? else {
            return Ok(None);
        };
        let Score {
            makespan: bound,
            sum,
        } = problem.compute_score(&earliest);
        let (mut candidates, mut is_candidate) = (Vec::new(), Vec::new());
        let mut lengths = allocate_filled(node_count, 0)?;
        if problem.delay.is_some() {
            let is_satisfied = |arc: &Arc| {
                earliest[arc.source as usize] + arc.weight <= earliest[arc.target as usize]
            };
            let is_violated = |decision| {
                selections[decision] == NONE
                    && !problem
                        .iter_allowed(decision)
                        .any(|(_, arcs)| arcs.iter().all(is_satisfied))
            };
            is_candidate = try_collect((0..selections.len()).map(is_violated))?;
            candidates.extend(
                (0..selections.len() as u32).filter(|&decision| is_candidate[decision as usize]),
            );
        } else {
            lengths = graph.propagate_backward(lengths)?;
        }
        let mut heads = IncrementalPaths::new(earliest, problem.size())?;
        let mut tails = IncrementalPaths::new(lengths, problem.size())?;
        for ((&from, &to), &weight) in graph.source.iter().zip(&graph.target).zip(&graph.weight) {
            let arc = Arc {
                source: from,
                target: to,
                weight,
            };
            heads.link_arc(arc);
            tails.link_arc(arc.reversed());
        }
        heads.steps = 8 * (graph.weight.len() + node_count);
        Ok(Some(Self {
            problem,
            heads,
            tails,
            output: problem.run.model.output.repeat(problem.run.cycle_count),
            decided: Vec::new(),
            candidates,
            is_satisfied: allocate_filled(is_candidate.len(), false)?,
            satisfied: Vec::new(),
            is_candidate,
            selections,
            bound,
            sum,
            floor: 0,
            ceiling: node_count as u32,
        }))
    }

    /// The earliest time of each node.
    #[inline]
    pub fn heads(&self) -> &[i64] {
        &self.heads.values
    }

    /// The longest path that leaves each node.
    #[inline]
    pub fn tails(&self) -> &[i64] {
        &self.tails.values
    }

    /// Returns and resets the number of steps taken.
    pub fn take_steps(&mut self) -> usize {
        std::mem::take(&mut self.heads.steps) + std::mem::take(&mut self.tails.steps)
    }

    /// Whether the undo trail of the heads or of the tails exceeds its memory limit.
    pub fn is_full(&self) -> bool {
        self.heads.is_full() || self.tails.is_full()
    }

    /// Returns a snapshot for backtracking, in constant time.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            heads: self.heads.snapshot(),
            tails: self.tails.snapshot(),
            decided: self.decided.len(),
            candidates: self.candidates.len(),
            satisfied: self.satisfied.len(),
            ceiling: self.ceiling,
            bound: self.bound,
            sum: self.sum,
        }
    }

    /// Undoes the decisions and time changes since `snapshot`. `floor` is not restored.
    pub fn restore_snapshot(&mut self, snapshot: Snapshot) {
        self.heads.restore_snapshot(snapshot.heads);
        self.tails.restore_snapshot(snapshot.tails);
        for decision in self.decided.drain(snapshot.decided..) {
            self.selections[decision as usize] = NONE;
        }
        for decision in self.candidates.drain(snapshot.candidates..) {
            self.is_candidate[decision as usize] = false;
        }
        for decision in self.satisfied.drain(snapshot.satisfied..) {
            self.is_satisfied[decision as usize] = false;
        }
        (self.bound, self.sum, self.ceiling) = (snapshot.bound, snapshot.sum, snapshot.ceiling);
    }

    /// With weighted delay, returns whether the heads satisfy an option of `decision`. A positive
    /// answer is cached until the source of one of its arcs is raised.
    #[inline]
    pub fn check_satisfied(&mut self, decision: usize) -> bool {
        if self.is_satisfied[decision] {
            return true;
        }
        let (heads, mut steps) = (&self.heads.values, 0);
        let is_satisfied = self.problem.iter_allowed(decision).any(|(_, arcs)| {
            arcs.iter().all(|arc| {
                steps += 1;
                heads[arc.source as usize] + arc.weight <= heads[arc.target as usize]
            })
        });
        self.heads.steps += steps;
        if is_satisfied {
            self.is_satisfied[decision] = true;
            self.satisfied.push(decision as u32);
        }
        is_satisfied
    }

    /// Adds the heads raised since `before` to the sum. Returns false if one exceeds its due time.
    fn account_raised(&mut self, before: paths::Snapshot) -> bool {
        for &(node, old) in self.heads.get_raised(before) {
            let time = self.heads.values[node as usize];
            if time > self.problem.due[node as usize] {
                return false;
            }
            if let Some(delay) = &self.problem.delay {
                self.sum += i128::from(
                    delay.costs.compute_cost(node, time) - delay.costs.compute_cost(node, old),
                );
                for decision in delay.watched.successors(node) {
                    self.is_satisfied[decision as usize] = false;
                    if self.selections[decision as usize] == NONE
                        && !std::mem::replace(&mut self.is_candidate[decision as usize], true)
                    {
                        self.candidates.push(decision);
                    }
                }
            } else if self.output[node as usize] {
                self.sum += i128::from(time - old);
            }
        }
        true
    }

    /// Propagates the seeded heads. Returns false if that is infeasible.
    fn raise_heads(&mut self) -> Result<bool> {
        let before = self.heads.snapshot();
        Ok(self.heads.propagate_seeds(NONE, 0..self.ceiling)? && self.account_raised(before))
    }

    /// Raises the heads of nodes to `times`. If it returns false, the state must be restored.
    pub fn release_nodes(&mut self, times: impl Iterator<Item = (u32, i64)>) -> Result<bool> {
        for (node, time) in times {
            self.bound = self.bound.max(time + self.tails.values[node as usize]);
            self.heads.seed_node(node, time);
        }
        self.raise_heads()
    }

    /// Updates the heads up to `ceiling`. If it returns false, the state must be restored.
    pub fn extend_heads(&mut self, ceiling: usize) -> Result<bool> {
        let ceiling = ceiling.min(self.output.len()) as u32;
        for node in self.ceiling..ceiling {
            for (from, weight) in self.tails.iter_outgoing(node) {
                self.heads
                    .seed_node(node, self.heads.values[from as usize] + weight);
                self.heads.steps += 1;
            }
        }
        self.ceiling = self.ceiling.max(ceiling);
        self.raise_heads()
    }

    /// Applies `selection` to `decision`. It returns false for a deadlock, a missed due time or a
    /// path longer than `limit`, and the state must then be restored.
    pub fn apply_decision(&mut self, decision: usize, selection: u32, limit: i64) -> Result<bool> {
        self.selections[decision] = selection;
        self.decided.push(decision as u32);
        let strict = self.problem.run.model.strict;
        for &arc in self.problem.get_arcs(decision, selection) {
            if self.problem.delay.is_some() {
                let before = self.heads.snapshot();
                if !self.heads.add_arc(arc, strict, 0..NONE)? || !self.account_raised(before) {
                    return Ok(false);
                }
                continue;
            }
            let tail = arc.weight + self.tails.values[arc.target as usize];
            self.bound = self
                .bound
                .max(self.heads.values[arc.source as usize] + tail);
            let before = self.heads.snapshot();
            if self.bound > limit
                || !self.heads.add_arc(arc, strict, 0..self.ceiling)?
                || !self.account_raised(before)
            {
                return Ok(false);
            }
            self.tails.seed_node(arc.source, tail);
            self.tails.propagate_seeds(NONE, self.floor..NONE)?;
            self.tails.link_arc(arc.reversed());
        }
        Ok(true)
    }

    /// Whether `arc` could close a circuit of weight 0 in a strict model.
    #[inline]
    pub fn can_close_zero_circuit(&self, arc: Arc) -> bool {
        self.heads.can_close_zero_circuit(arc) && self.problem.run.model.strict
    }
}
