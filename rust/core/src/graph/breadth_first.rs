//! Breadth-first search, and the paths and circuits that it finds.

use super::adjacency::{Adjacency, NONE};
use super::components::Components;
use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_reserve, try_with_capacity};

/// A reusable breadth-first search. Each search takes time linear in the part of the graph it
/// visits.
#[derive(Debug)]
pub struct BreadthFirstSearch {
    visited: Vec<bool>,
    nodes: Vec<u32>,
    poller: InterruptPoller,
}

impl BreadthFirstSearch {
    /// Allocates the buffers for `node_count` nodes.
    pub fn new(node_count: usize) -> Result<Self> {
        Ok(Self {
            visited: allocate_filled(node_count, false)?,
            nodes: try_with_capacity(node_count)?,
            poller: InterruptPoller::default(),
        })
    }

    /// Starts a new search from `starts`. `visit` is called once per node, nearest first. It calls
    /// [`Self::mark_visited`] for the node's successors, and returns whether to continue.
    #[inline]
    pub fn search(
        &mut self,
        starts: impl IntoIterator<Item = u32>,
        mut visit: impl FnMut(u32, &mut Self) -> Result<bool>,
    ) -> Result<()> {
        (self.nodes.drain(..)).for_each(|node| self.visited[node as usize] = false);
        self.extend(starts);
        let mut next = 0;
        while next < self.nodes.len() && visit(self.nodes[next], self)? {
            next += 1;
            self.poller.step(16)?;
        }
        Ok(())
    }

    /// Starts a new search from `starts` along all arcs of `graph`.
    pub fn search_graph(
        &mut self,
        graph: &Adjacency,
        starts: impl Iterator<Item = u32>,
    ) -> Result<()> {
        self.search(starts, |node, search| {
            search.extend(graph.successors(node));
            Ok(true)
        })
    }

    /// Marks and enqueues `node`, and returns whether it was unvisited.
    #[inline]
    pub fn mark_visited(&mut self, node: u32) -> bool {
        let is_new = !std::mem::replace(&mut self.visited[node as usize], true);
        if is_new {
            self.nodes.push(node);
        }
        is_new
    }

    /// For each node, whether it was reached.
    #[inline]
    pub fn visited(&self) -> &[bool] {
        &self.visited
    }

    /// The visited nodes: nearest first, or in increasing order after [`Self::sort_nodes`].
    pub fn nodes(&self) -> &[u32] {
        &self.nodes
    }

    /// Sorts [`Self::nodes`] in increasing order.
    pub fn sort_nodes(&mut self) {
        self.nodes.sort_unstable();
    }
}

impl Extend<u32> for BreadthFirstSearch {
    /// Marks and enqueues each of `nodes` that is unvisited.
    #[inline]
    fn extend<I: IntoIterator<Item = u32>>(&mut self, nodes: I) {
        for node in nodes {
            self.mark_visited(node);
        }
    }
}

/// Returns the arcs of a path with the fewest arcs from `from` to `to`, or `None` if there is no
/// path. Takes O(nodes + arcs) time.
pub fn find_path(graph: &Adjacency, from: u32, to: u32) -> Result<Option<Vec<usize>>> {
    let mut predecessors = allocate_filled(graph.node_count(), (NONE, NONE))?;
    let mut search = BreadthFirstSearch::new(graph.node_count())?;
    search.search([from], |node, search| {
        for (target, arc) in graph.outgoing_arcs(node) {
            if search.mark_visited(target) {
                predecessors[target as usize] = (node, arc);
            }
        }
        Ok(!search.visited()[to as usize])
    })?;
    let (mut arcs, mut node) = (Vec::new(), to);
    while let (previous, arc) = predecessors[node as usize]
        && arc != NONE
    {
        try_reserve(&mut arcs, 1)?;
        arcs.push(arc as usize);
        node = previous;
    }
    arcs.reverse();
    Ok((node == from).then_some(arcs))
}

/// Returns the arcs of a simple circuit whose first arc satisfies `is_candidate`, or `None` if
/// there is no such circuit. Takes O(nodes + arcs) time. For a circuit of positive weight, see
/// [`super::LongestPaths`].
pub fn find_circuit(
    graph: &Adjacency,
    is_candidate: impl Fn(usize) -> bool,
) -> Result<Option<Vec<usize>>> {
    let components = Components::find_strong(graph)?;
    let label = |node: u32| components.labels()[node as usize];
    for node in 0..graph.node_count() as u32 {
        let starts_circuit =
            |&(target, arc): &(u32, u32)| label(target) == label(node) && is_candidate(arc as _);
        if let Some((target, arc)) = graph.outgoing_arcs(node).find(starts_circuit) {
            let mut circuit = find_path(graph, target, node)?.unwrap_or_default();
            circuit.insert(0, arc as usize);
            return Ok(Some(circuit));
        }
    }
    Ok(None)
}
