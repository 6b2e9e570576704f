//! The order in which Howard's sweeps visit a graph.

use std::ops::Range;

use crate::Result;
use crate::graph::{Adjacency, Components};
use crate::runtime::memory::{allocate_filled, try_with_capacity};
use crate::runtime::{check_interrupt, map_parallel};

/// The node count from which the two component searches run in parallel.
const MIN_PARALLEL_NODES: usize = 1 << 14;

/// A graph renumbered for sweeps, without the arcs between components.
///
/// Each strongly connected component has consecutive positions. Within it, arcs without tokens lead
/// forwards, so that one sweep propagates a change through an entire period and the events of a
/// train are adjacent in memory.
#[derive(Debug)]
pub(in crate::spectral) struct Layout {
    pub components: Components,
    /// The node at each position.
    pub node: Vec<u32>,
    /// The first slot of each position in `endpoints` and `arc`.
    offsets: Vec<u32>,
    /// The source and target position of each slot's arc.
    pub endpoints: Vec<(u32, u32)>,
    /// The index of each slot's arc.
    pub arc: Vec<u32>,
    /// The arcs between components.
    pub cross_arcs: Vec<u32>,
}

impl Layout {
    /// Computes the layout of `graph`, whose arcs have `tokens`, in O(nodes + arcs) time.
    pub fn new(graph: &Adjacency, tokens: &[u32]) -> Result<Self> {
        let node_count = graph.node_count();
        // Arcs without tokens may form circuits, so they are ordered by their components.
        let find_components = |zero_tokens_only: bool| match zero_tokens_only {
            true => Components::find_strong(
                &graph.extract_subgraph(0..node_count as u32, |target, arc| {
                    (tokens[arc] == 0).then_some(target)
                })?,
            ),
            false => Components::find_strong(graph),
        };
        let passes = &[false, true]
            [..1 + usize::from(graph.arcs().iter().any(|&arc| tokens[arc as usize] == 0))];
        let mut partitions = match node_count < MIN_PARALLEL_NODES {
            true => passes
                .iter()
                .copied()
                .map(find_components)
                .collect::<Result<_>>()?,
            false => map_parallel(passes.iter().copied(), find_components)?,
        };
        let (components, order) = (partitions.swap_remove(0), partitions.pop());
        let labels = components.labels();

        let mut next_positions = try_with_capacity(components.count())?;
        next_positions.extend((0..components.count()).scan(0, |total, component| {
            Some(std::mem::replace(
                total,
                *total + components.members(component).len() as u32,
            ))
        }));
        let (mut node, mut position) = (
            allocate_filled(node_count, 0)?,
            allocate_filled(node_count, 0)?,
        );
        for index in 0..node_count {
            let vertex = order
                .as_ref()
                .map_or(index as u32, |order| order.nodes()[index]);
            let next_position = &mut next_positions[labels[vertex as usize] as usize];
            (node[*next_position as usize], position[vertex as usize]) = (vertex, *next_position);
            *next_position += 1;
        }
        drop(order);
        check_interrupt()?;

        let slot_count = graph.targets().len();
        let (mut endpoints, mut arc) = (
            try_with_capacity(slot_count)?,
            try_with_capacity(slot_count)?,
        );
        let (mut offsets, mut cross_arcs) = (
            try_with_capacity(node_count + 1)?,
            try_with_capacity(slot_count)?,
        );
        let mut end = 0;
        for (source_position, &vertex) in node.iter().enumerate() {
            if source_position as u32 == end {
                end = next_positions[labels[vertex as usize] as usize];
            }
            offsets.push(endpoints.len() as u32);
            for (target, index) in graph.outgoing_arcs(vertex) {
                // No arc leads to an earlier component.
                if position[target as usize] < end {
                    endpoints.push((source_position as u32, position[target as usize]));
                    arc.push(index);
                } else {
                    cross_arcs.push(index);
                }
            }
            if source_position % (1 << 16) == 0 {
                check_interrupt()?;
            }
        }
        offsets.push(endpoints.len() as u32);
        Ok(Self {
            components,
            node,
            offsets,
            endpoints,
            arc,
            cross_arcs,
        })
    }

    /// The slots of the outgoing arcs of `positions`.
    #[inline]
    pub fn slots(&self, positions: Range<usize>) -> Range<usize> {
        self.offsets[positions.start] as usize..self.offsets[positions.end] as usize
    }
}
