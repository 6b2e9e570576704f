//! A plan list represented as one sequence per machine. Only adjacent operations are linked, so a
//! pass takes time linear in the number of operations rather than pairs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::arc_lists::{ArcsByNode, NO_ARC, extend_path};
use super::machines::{Machines, OperationPair};
use super::problem::Problem;
use crate::Result;
use crate::graph::{NONE, TopologicalSorter};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};

pub struct Shop<'a> {
    pub problem: &'a Problem<'a>,
    pub machines: &'a Machines,
    /// The selections of the decisions that belong to no machine.
    other_selections: Vec<u32>,
    /// The arcs that do not depend on the sequences.
    pub outgoing: ArcsByNode,
    pub incoming: ArcsByNode,
    pub sequences: Vec<Vec<u32>>,
    /// For an entry node, its machine and its position in the sequence.
    pub positions: Vec<(u32, u32)>,
    /// For an exit node, the next entry on its machine and the gap.
    next: Vec<(u32, i64)>,
    /// For an entry node, the previous exit on its machine and the gap.
    pub previous: Vec<(u32, i64)>,
    pub heads: Vec<i64>,
    pub tails: Vec<i64>,
    /// The nodes that can determine the makespan.
    pub ends: Vec<u32>,
    sorter: TopologicalSorter,
    /// The nodes in topological order. `rank` is its inverse.
    order: Vec<u32>,
    rank: Vec<u32>,
    is_descendant: Vec<bool>,
    descendants: Vec<u32>,
}

impl<'a> Shop<'a> {
    /// Returns a shop with empty sequences, in which the other decisions are selected as in `list`.
    pub fn new(problem: &'a Problem<'a>, machines: &'a Machines, list: &[u32]) -> Result<Self> {
        let node_count = problem.run.node_count();
        let mut other_selections = try_collect(list.iter().copied())?;
        for &OperationPair { decision, .. } in
            machines.all.iter().flat_map(|machine| &machine.pairs)
        {
            other_selections[decision as usize] = problem.fixed[decision as usize];
        }
        let graph = problem.build_graph(&other_selections)?;
        let outgoing = ArcsByNode::new(graph.as_arcs(node_count)?, &graph.weight)?;
        let is_end = |node: &u32| {
            outgoing
                .get_arcs(*node)
                .iter()
                .all(|&(_, weight)| weight < 0)
        };
        Ok(Self {
            ends: (0..node_count as u32).filter(is_end).collect(),
            problem,
            machines,
            other_selections,
            outgoing,
            incoming: ArcsByNode::new(graph.as_arcs(node_count)?.reversed(), &graph.weight)?,
            sequences: vec![Vec::new(); machines.all.len()],
            positions: allocate_filled(node_count, (NONE, NONE))?,
            next: allocate_filled(node_count, NO_ARC)?,
            previous: allocate_filled(node_count, NO_ARC)?,
            heads: allocate_filled(node_count, 0)?,
            tails: allocate_filled(node_count, 0)?,
            sorter: TopologicalSorter::new(node_count)?,
            order: try_with_capacity(node_count)?,
            rank: allocate_filled(node_count, 0)?,
            is_descendant: allocate_filled(node_count, false)?,
            descendants: Vec::new(),
        })
    }

    /// The number of steps in one pass.
    pub fn size(&self) -> usize {
        2 * self.heads.len() + self.outgoing.ends.len()
    }

    /// Sets the sequences from a feasible `list`.
    pub fn load_list(&mut self, list: &[u32]) {
        for (index, machine) in self.machines.all.iter().enumerate() {
            let mut predecessor_counts = vec![0; machine.operations.len()];
            for &OperationPair { decision, a, b } in &machine.pairs {
                predecessor_counts[if list[decision as usize] == 0 { b } else { a } as usize] += 1;
            }
            self.sequences[index] = (0..predecessor_counts.len() as u32).collect();
            self.sequences[index]
                .sort_by_key(|&operation_index| predecessor_counts[operation_index as usize]);
        }
        self.link_all();
    }

    /// Sorts each machine's operations by the `time` of their entry nodes.
    pub fn sort_sequences(&mut self, time: impl Fn(usize) -> i128) {
        for (machine, sequence) in self.machines.all.iter().zip(&mut self.sequences) {
            sequence.sort_by_key(|&operation_index| {
                time(machine.operations[operation_index as usize].entry as usize)
            });
        }
        self.link_all();
    }

    /// Returns the plan list that the sequences represent.
    pub fn to_list(&self) -> Vec<u32> {
        let mut list = self.other_selections.clone();
        for machine in &self.machines.all {
            let position_of = |operation_index: u32| {
                self.positions[machine.operations[operation_index as usize].entry as usize].1
            };
            for &OperationPair { decision, a, b } in &machine.pairs {
                list[decision as usize] = u32::from(position_of(b) < position_of(a));
            }
        }
        list
    }

    /// Rebuilds the positions and machine arcs of all operations from `sequences`.
    pub fn link_all(&mut self) {
        for machine in 0..self.sequences.len() {
            self.link_range(machine, 0, self.sequences[machine].len() - 1);
        }
    }

    /// Links the operations at positions `first..=last` of machine `index` with their neighbours.
    fn link_range(&mut self, index: usize, first: usize, last: usize) {
        let (machine, sequence) = (&self.machines.all[index], &self.sequences[index]);
        for position in first.saturating_sub(1)..sequence.len().min(last + 2) {
            let (operation_index, operation_at) = (sequence[position], |operation_index: u32| {
                machine.operations[operation_index as usize]
            });
            let before = position.checked_sub(1).map(|position| sequence[position]);
            let after = sequence.get(position + 1);
            self.positions[operation_at(operation_index).entry as usize] =
                (index as u32, position as u32);
            self.previous[operation_at(operation_index).entry as usize] =
                before.map_or(NO_ARC, |other| {
                    (
                        operation_at(other).exit,
                        machine.get_gap(other, operation_index),
                    )
                });
            self.next[operation_at(operation_index).exit as usize] =
                after.map_or(NO_ARC, |&other| {
                    (
                        operation_at(other).entry,
                        machine.get_gap(operation_index, other),
                    )
                });
        }
    }

    /// Moves the operation at position `from` of `machine` to position `to`, and relinks the
    /// sequence. Heads and tails are not updated.
    fn shift_operation(&mut self, machine: usize, from: usize, to: usize) {
        if from < to {
            self.sequences[machine][from..=to].rotate_left(1);
        } else {
            self.sequences[machine][to..=from].rotate_right(1);
        }
        self.link_range(machine, from.min(to), from.max(to));
    }

    /// Moves an operation of `machine` from position `from` to `to`, and returns the makespan. The
    /// shop must be evaluated. If the move would close a circuit, it changes nothing and returns
    /// `None`.
    ///
    /// Only one arc then violates the topological order, which is repaired between its ends. A full
    /// sort would visit all nodes on each of millions of moves.
    pub fn try_shift(&mut self, machine: usize, from: usize, to: usize) -> Option<i64> {
        let operation = |position: usize| {
            self.machines.all[machine].operations[self.sequences[machine][position] as usize]
        };
        let (entry, exit) = (operation(from.min(to)).entry, operation(from.max(to)).exit);
        let (low, high) = (
            self.rank[entry as usize] as usize,
            self.rank[exit as usize] as usize,
        );
        self.shift_operation(machine, from, to);
        self.descendants.clear();
        for &node in &self.order[low..=high] {
            let is_descendant = |other: u32| self.is_descendant.get(other as usize) == Some(&true);
            let (first, has_more, _) = self.incoming.first[node as usize];
            if node == entry
                || is_descendant(first)
                || is_descendant(self.previous[node as usize].0)
                || (has_more
                    && self
                        .incoming
                        .get_arcs(node)
                        .iter()
                        .any(|end| is_descendant(end.0)))
            {
                self.is_descendant[node as usize] = true;
                self.descendants.push(node);
            }
        }
        let is_acyclic = !self.is_descendant[exit as usize];
        if is_acyclic {
            let mut next = low;
            for position in low..=high {
                let node = self.order[position];
                self.order[next] = node;
                next += usize::from(!self.is_descendant[node as usize]);
            }
            self.order[next..=high].copy_from_slice(&self.descendants);
        }
        for &node in &self.descendants {
            self.is_descendant[node as usize] = false;
        }
        if !is_acyclic {
            self.shift_operation(machine, to, from);
            return None;
        }
        Some(self.update_paths(low, high))
    }

    /// Computes heads and tails, and returns the makespan, or `None` if there is a circuit.
    pub fn evaluate_sequences(&mut self) -> Result<Option<i64>> {
        let targets = self.outgoing.ends.iter().chain(&self.next).map(|end| end.0);
        let is_acyclic = self
            .sorter
            .sort(targets.filter(|&to| to != NONE), |node, sorter| {
                let ends = self
                    .outgoing
                    .get_arcs(node)
                    .iter()
                    .chain([&self.next[node as usize]]);
                ends.filter(|end| end.0 != NONE)
                    .for_each(|end| sorter.remove_arc_to(end.0));
            })?;
        if !is_acyclic {
            return Ok(None);
        }
        self.order.clear();
        self.order.extend(self.sorter.nodes());
        // Ordering the nodes by head keeps the ends of a later move close together.
        let last = self.order.len() - 1;
        let makespan = self.update_paths(0, last);
        let is_forwards = |end: &(u32, i64)| end.1 >= 0;
        if self.outgoing.ends.iter().all(is_forwards) {
            self.order.sort_by_key(|&node| self.heads[node as usize]);
            self.update_paths(0, last);
        }
        Ok(Some(makespan))
    }

    /// Updates heads and tails after a change at positions `low..=high` of `order`, and returns the
    /// makespan.
    fn update_paths(&mut self, low: usize, high: usize) -> i64 {
        for position in low..=high {
            self.rank[self.order[position] as usize] = position as u32;
        }
        for position in low..self.order.len() {
            let node = self.order[position];
            let sequenced = extend_path(self.previous[node as usize], &self.heads);
            self.heads[node as usize] = sequenced.max(self.compute_fixed_head(node));
        }
        for position in (0..=high).rev() {
            let node = self.order[position];
            let sequenced = extend_path(self.next[node as usize], &self.tails);
            self.tails[node as usize] = sequenced.max(self.compute_fixed_tail(node));
        }
        self.ends
            .iter()
            .fold(0, |longest, &end| longest.max(self.heads[end as usize]))
    }

    /// Returns the head of `node` without its machine arc.
    #[inline]
    pub fn compute_fixed_head(&self, node: u32) -> i64 {
        let release = self.problem.run.release[node as usize];
        self.incoming
            .compute_longest(node, &self.heads)
            .max(release)
    }

    /// Returns the tail of `node` without its machine arc.
    #[inline]
    pub fn compute_fixed_tail(&self, node: u32) -> i64 {
        self.outgoing.compute_longest(node, &self.tails).max(0)
    }

    /// Fills the sequences first come, first served, breaking ties by the longest of `tails`.
    /// Returns false if users then deadlock.
    pub fn dispatch_greedily(&mut self, tails: &[i64]) -> Result<bool> {
        let node_count = self.heads.len();
        let (mut entry_operations, mut exit_machines) = (
            allocate_filled(node_count, None)?,
            allocate_filled(node_count, NONE)?,
        );
        for (index, machine) in self.machines.all.iter().enumerate() {
            for (operation_index, operation) in (0..).zip(&machine.operations) {
                entry_operations[operation.entry as usize] = Some((index, operation_index));
                exit_machines[operation.exit as usize] = index as u32;
            }
        }
        self.heads.copy_from_slice(&self.problem.run.release);
        let key = |time: i64, node: u32| (Reverse(time), tails[node as usize], node);
        let mut ready = BinaryHeap::new();
        let mut in_degree = allocate_filled(node_count, 0)?;
        for (node, in_degree) in (0..).zip(&mut in_degree) {
            *in_degree = self.incoming.get_arcs(node).len() as u32;
            ready.extend((*in_degree == 0).then(|| key(self.heads[node as usize], node)));
        }
        // A machine has a queue while it is occupied.
        let mut queues: Vec<Option<Vec<u32>>> = vec![None; self.sequences.len()];
        let (mut scheduled_count, mut poller) = (0, InterruptPoller::default());
        while let Some((Reverse(time), _, node)) = ready.pop() {
            poller.step(8)?;
            if let Some((index, operation_index)) = entry_operations[node as usize] {
                let machine = &self.machines.all[index];
                if let Some(queue) = &mut queues[index] {
                    queue.push(node);
                    continue;
                }
                let free_time = self.sequences[index].last().map_or(0, |&last| {
                    self.heads[machine.operations[last as usize].exit as usize]
                        + machine.get_gap(last, operation_index)
                });
                if free_time > time {
                    ready.push(key(free_time, node));
                    continue;
                }
                self.sequences[index].push(operation_index);
                queues[index] = Some(Vec::new());
            }
            self.heads[node as usize] = time;
            if let Some(queue) = queues.get_mut(exit_machines[node as usize] as usize) {
                let queue = queue.take().into_iter().flatten();
                ready.extend(queue.map(|node| key(time.max(self.heads[node as usize]), node)));
            }
            for &(to, weight) in self.outgoing.get_arcs(node) {
                self.heads[to as usize] = self.heads[to as usize].max(time + weight);
                in_degree[to as usize] -= 1;
                ready.extend(
                    (in_degree[to as usize] == 0).then(|| key(self.heads[to as usize], to)),
                );
            }
            scheduled_count += 1;
        }
        if scheduled_count == node_count {
            self.link_all();
        }
        Ok(scheduled_count == node_count)
    }
}
