//! Subsets of a graph's nodes, and the cycle ratios of the subgraphs that they induce.

use std::cmp::Reverse;

use super::circuit_ratio::CircuitRatio;
use super::howard;
use super::integers::ExactInteger;
use super::layout::Layout;
use super::weights::ScaledWeights;
use crate::Result;
use crate::graph::{Adjacency, BreadthFirstSearch, NONE};
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve, try_with_capacity};

/// The minimum size of a sample. A graph with fewer than 8 times as many nodes is not sampled.
const MIN_SAMPLE_NODES: usize = if cfg!(test) { 8 } else { 4096 };

/// A graph with the weights and tokens of its arcs.
#[derive(Clone, Copy)]
pub(super) struct WeightedGraph<'a> {
    pub graph: &'a Adjacency,
    pub weights: &'a ScaledWeights<'a>,
    pub tokens: &'a [u32],
}

/// A subset of a graph's nodes.
pub(super) struct Region {
    pub nodes: Vec<u32>,
    /// For each node of the graph, its index in `nodes`, or `NONE`.
    pub indices: Vec<u32>,
}

impl Region {
    pub fn new(node_count: usize, nodes: impl Iterator<Item = u32>) -> Result<Self> {
        let mut region = Self {
            nodes: Vec::new(),
            indices: allocate_filled(node_count, NONE)?,
        };
        for node in nodes {
            region.insert_node(node)?;
        }
        Ok(region)
    }

    /// Whether the region is so large that solving the entire graph is as fast.
    pub fn is_large(&self) -> bool {
        self.nodes.len() > self.indices.len() / 2
    }

    /// Adds `node`, and returns whether it was absent.
    #[inline]
    pub fn insert_node(&mut self, node: u32) -> Result<bool> {
        let is_new = self.indices[node as usize] == NONE;
        if is_new {
            self.indices[node as usize] = self.nodes.len() as u32;
            try_reserve(&mut self.nodes, 1)?;
            self.nodes.push(node);
        }
        Ok(is_new)
    }
}

impl WeightedGraph<'_> {
    /// Returns the subgraph induced by `region`, with nodes renumbered by their indices in it.
    fn extract_subgraph(&self, region: &Region) -> Result<Adjacency> {
        self.graph
            .extract_subgraph(region.nodes.iter().copied(), |target, arc| {
                let index = region.indices[target as usize];
                (index != NONE && self.weights.is_present(arc)).then_some(index)
            })
    }

    /// Returns the layout of the subgraph induced by `region`.
    pub fn build_layout(&self, region: &Region) -> Result<Layout> {
        Layout::new(&self.extract_subgraph(region)?, self.tokens)
    }

    /// Returns the critical circuits of the components within `region` whose ratio is at least
    /// `min_ratio`, highest first, and the nodes of those components.
    pub fn find_circuits_at_least<N: ExactInteger>(
        &self,
        min_ratio: &CircuitRatio<N>,
        region: &Region,
    ) -> Result<(Vec<CircuitRatio<N>>, Vec<u32>)> {
        let layout = self.build_layout(region)?;
        let mut critical =
            howard::solve_components::<N>(&layout, self.weights, self.tokens)?.critical;
        critical.retain(|(_, best)| best.to_ratio() >= min_ratio.to_ratio());
        critical.sort_by_key(|(_, best)| Reverse(best.to_ratio()));
        let mut nodes = try_with_capacity(region.nodes.len())?;
        let indices = critical
            .iter()
            .flat_map(|&(component, _)| layout.components.members(component));
        nodes.extend(indices.map(|&index| region.nodes[index as usize]));
        Ok((
            try_collect(critical.into_iter().map(|(_, best)| best))?,
            nodes,
        ))
    }

    /// Returns the critical circuit of a sampled neighbourhood, with its nodes. Returns `None` if
    /// the graph is small, if most arcs leave the sample as in a random graph, or if the circuit is
    /// long.
    pub fn solve_sample<N: ExactInteger>(&self) -> Result<Option<(CircuitRatio<N>, Vec<u32>)>> {
        let (graph, size) = (
            self.graph,
            MIN_SAMPLE_NODES.max(self.graph.node_count() / 256),
        );
        if graph.node_count() < 8 * MIN_SAMPLE_NODES {
            return Ok(None);
        }
        // The search starts at the middle node, and adds the following nodes whenever it runs out.
        let (mut search, mut visited_count) = (BreadthFirstSearch::new(graph.node_count())?, 0);
        let mut extra_starts = graph.node_count() as u32 / 2..graph.node_count() as u32;
        search.search(extra_starts.next(), |node, search| {
            search.extend(graph.successors(node));
            visited_count += 1;
            if visited_count == search.nodes().len() {
                extra_starts.find(|&next| search.mark_visited(next));
            }
            Ok(search.nodes().len() < size)
        })?;
        search.sort_nodes();
        let region = Region::new(graph.node_count(), search.nodes().iter().copied())?;
        let subgraph = self.extract_subgraph(&region)?;
        let outgoing_count: usize = region
            .nodes
            .iter()
            .map(|&node| graph.slots(node).len())
            .sum();
        if 2 * subgraph.targets().len() < outgoing_count + region.nodes.len() && !cfg!(test) {
            return Ok(None);
        }
        let layout = Layout::new(&subgraph, self.tokens)?;
        let best =
            howard::solve_components::<N>(&layout, self.weights, self.tokens)?.take_max_ratio();
        let Some(best) = best.filter(|best| best.circuit.len() <= size / 8 || cfg!(test)) else {
            return Ok(None);
        };
        let mut circuit = try_collect(best.circuit.iter().copied())?;
        circuit.sort_unstable();
        let is_on_circuit = |node: &u32| {
            (graph.outgoing_arcs(*node))
                .any(|(_, arc)| circuit.binary_search(&(arc as usize)).is_ok())
        };
        let mut nodes = region.nodes;
        nodes.retain(is_on_circuit);
        Ok(Some((best, nodes)))
    }
}
