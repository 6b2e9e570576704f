//! Longest paths that are updated as arcs are added, and restored as they are removed.

use std::collections::BinaryHeap;
use std::ops::Range;

use crate::Result;
use crate::control::plans::weighted_graph::Arc;
use crate::graph::{BreadthFirstSearch, NONE};
use crate::runtime::memory::{allocate_filled, try_reserve, try_with_capacity};

#[derive(Clone, Copy)]
struct Link {
    target: u32,
    next: u32,
    weight: i64,
}

/// Yields the target and weight of each arc that leaves `node`, from the linked list in `links`
/// that starts at `first_link[node]`.
#[inline]
fn iter_outgoing<'a>(
    first_link: &[u32],
    links: &'a [Link],
    node: u32,
) -> impl Iterator<Item = (u32, i64)> + use<'a> {
    let mut next = first_link[node as usize];
    std::iter::from_fn(move || {
        let link = links.get(next as usize)?;
        next = link.next;
        Some((link.target, link.weight))
    })
}

/// A saved state for backtracking.
#[derive(Clone, Copy)]
pub struct Snapshot {
    trail: usize,
    links: usize,
}

/// Nodes are raised in order of decreasing gain, so that each is raised once: the old values are a
/// potential for Dijkstra's algorithm, regardless of the signs of the weights. Most updates raise
/// only a few nodes; with [`crate::graph::ShortestPaths`], the plan list benchmarks take a third
/// longer.
pub struct IncrementalPaths {
    pub values: Vec<i64>,
    pub steps: usize,
    first_link: Vec<u32>,
    links: Vec<Link>,
    sources: Vec<u32>,
    /// The raised nodes, with their previous values.
    trail: Vec<(u32, i64)>,
    gain: Vec<i64>,
    heap: BinaryHeap<(i64, u32)>,
    /// The nodes with the maximum gain, which bypass the heap.
    max_gain_nodes: Vec<u32>,
    zero_reach: BreadthFirstSearch,
}

impl IncrementalPaths {
    /// Returns a graph with the node `values` and capacity for `arc_capacity` arcs.
    pub fn new(values: Vec<i64>, arc_capacity: usize) -> Result<Self> {
        Ok(Self {
            steps: 0,
            first_link: allocate_filled(values.len(), NONE)?,
            links: try_with_capacity(arc_capacity)?,
            sources: try_with_capacity(arc_capacity)?,
            trail: Vec::new(),
            gain: allocate_filled(values.len(), 0)?,
            heap: BinaryHeap::new(),
            max_gain_nodes: Vec::new(),
            zero_reach: BreadthFirstSearch::new(values.len())?,
            values,
        })
    }

    /// Adds an arc that the current values already satisfy.
    #[inline]
    pub fn link_arc(
        &mut self,
        Arc {
            source,
            target,
            weight,
        }: Arc,
    ) {
        let next = std::mem::replace(
            &mut self.first_link[source as usize],
            self.links.len() as u32,
        );
        self.links.push(Link {
            target,
            next,
            weight,
        });
        self.sources.push(source);
    }

    /// Adds `arc` and raises the nodes in `node_range`. It returns false for a circuit of positive
    /// weight, or with `strict` for any circuit, and the state must then be restored.
    #[inline]
    pub fn add_arc(&mut self, arc: Arc, strict: bool, node_range: Range<u32>) -> Result<bool> {
        let Arc {
            source,
            target,
            weight,
        } = arc;
        if source == target && weight > 0 {
            return Ok(false);
        }
        self.seed_node(target, self.values[source as usize] + weight);
        if !self.propagate_seeds(source, node_range)?
            || (strict && self.can_close_zero_circuit(arc) && self.has_zero_path(target, source)?)
        {
            return Ok(false);
        }
        self.link_arc(arc);
        Ok(true)
    }

    /// Whether `arc` could close a circuit of weight 0.
    #[inline]
    pub fn can_close_zero_circuit(&self, arc: Arc) -> bool {
        arc.weight == 0 && self.values[arc.source as usize] == self.values[arc.target as usize]
    }

    /// Yields the target and weight of each arc that leaves `node`.
    pub fn iter_outgoing(&self, node: u32) -> impl Iterator<Item = (u32, i64)> + '_ {
        iter_outgoing(&self.first_link, &self.links, node)
    }

    /// Queues `node` to be raised to `value` by the next [`Self::propagate_seeds`].
    #[inline]
    pub fn seed_node(&mut self, node: u32, value: i64) {
        let gain = value - self.values[node as usize];
        if gain > self.gain[node as usize] {
            self.gain[node as usize] = gain;
            self.heap.push((gain, node));
        }
    }

    /// Propagates the seeds to the nodes in `node_range`. Returns false if that would raise
    /// `origin`.
    pub fn propagate_seeds(&mut self, origin: u32, node_range: Range<u32>) -> Result<bool> {
        if self.heap.is_empty() {
            return Ok(true);
        }
        try_reserve(&mut self.trail, self.values.len())?;
        while let Some((gain, node)) = self.heap.pop() {
            if self.gain[node as usize] == gain {
                self.max_gain_nodes.push(node);
            }
            while let Some(node) = self.max_gain_nodes.pop() {
                let old = self.values[node as usize];
                self.trail.push((node, old));
                self.values[node as usize] = old + gain;
                self.gain[node as usize] = 0;
                self.steps += 4;
                for (target, weight) in iter_outgoing(&self.first_link, &self.links, node) {
                    self.steps += 1;
                    let target_gain = old + gain + weight - self.values[target as usize];
                    if target_gain <= self.gain[target as usize] || !node_range.contains(&target) {
                        continue;
                    }
                    if target == origin {
                        let pending = self.heap.drain().map(|entry| entry.1);
                        for node in pending.chain(self.max_gain_nodes.drain(..)) {
                            self.gain[node as usize] = 0;
                        }
                        return Ok(false);
                    }
                    self.gain[target as usize] = target_gain;
                    if target_gain == gain {
                        self.max_gain_nodes.push(target);
                    } else {
                        self.heap.push((target_gain, target));
                    }
                }
            }
        }
        Ok(true)
    }

    /// Whether a path of weight 0 leads from `start` to `end`, which have equal values.
    fn has_zero_path(&mut self, start: u32, end: u32) -> Result<bool> {
        self.zero_reach.search([start], |node, reach| {
            for (target, weight) in iter_outgoing(&self.first_link, &self.links, node) {
                self.steps += 1;
                if weight == 0 && self.values[target as usize] == self.values[end as usize] {
                    reach.mark_visited(target);
                }
            }
            Ok(true)
        })?;
        Ok(self.zero_reach.visited()[end as usize])
    }

    /// Returns a snapshot of the current values and arcs, in constant time.
    #[inline]
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            trail: self.trail.len(),
            links: self.links.len(),
        }
    }

    /// Returns each raise since `snapshot`, as the node and its previous value.
    #[inline]
    pub fn get_raised(&self, snapshot: Snapshot) -> &[(u32, i64)] {
        &self.trail[snapshot.trail..]
    }

    /// Whether the trail exceeds its memory limit.
    pub fn is_full(&self) -> bool {
        self.trail.len() > 1 << 22
    }

    /// Restores the values of `snapshot`, and removes the arcs added since it was taken.
    pub fn restore_snapshot(&mut self, snapshot: Snapshot) {
        for (node, value) in self.trail.drain(snapshot.trail..).rev() {
            self.values[node as usize] = value;
        }
        let links = (self.links.drain(snapshot.links..)).zip(self.sources.drain(snapshot.links..));
        for (link, source) in links.rev() {
            self.first_link[source as usize] = link.next;
        }
    }
}
