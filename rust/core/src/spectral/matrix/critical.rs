//! Critical circuits: those whose arcs are all tight with respect to their component's potential.

use num_integer::Integer;

use super::component_ratios::ComponentRatios;
use super::types::CriticalGraph;
use crate::Result;
use crate::graph::{Adjacency, BreadthFirstSearch, Components, NONE, find_path};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};
use crate::spectral::ratio::integers::ExactInteger;

/// The subgraph of arcs that are tight at the ratio of their component.
pub(super) struct TightGraph {
    graph: Adjacency,
    components: Components,
    /// For each component of this subgraph that has tokens, its lowest node and an arc with a
    /// token. Sorted by rank, then by node.
    pub roots: Vec<(u32, usize)>,
}

impl TightGraph {
    pub fn new<N: ExactInteger>(ratios: &ComponentRatios<N>) -> Result<Self> {
        let (source, target) = (ratios.arcs.source(), ratios.arcs.target());
        let (mut is_tight, mut poller) = (
            allocate_filled(source.len(), false)?,
            InterruptPoller::default(),
        );
        for (arc, is_tight) in is_tight.iter_mut().enumerate() {
            let component = ratios.get_component(source[arc]);
            if component == ratios.get_component(target[arc]) && ratios.rank[component] > 0 {
                *is_tight = ratios
                    .compute_excess(ratios.rank[component], arc)?
                    .is_zero();
            }
            poller.step(1)?;
        }
        let graph = Adjacency::with_filter(ratios.arcs, |arc| is_tight[arc])?;
        let components = Components::find_strong(&graph)?;
        let label = |node: u32| components.labels()[node as usize] as usize;
        let (mut has_root, mut roots) = (allocate_filled(components.count(), false)?, Vec::new());
        for arc in graph.arcs().iter().map(|&arc| arc as usize) {
            let component = label(source[arc]);
            if component == label(target[arc]) && ratios.tokens[arc] > 0 && !has_root[component] {
                has_root[component] = true;
                try_reserve(&mut roots, 1)?;
                roots.push((components.members(component)[0], arc));
            }
        }
        roots.sort_unstable_by_key(|&(node, _)| (ratios.rank[ratios.get_component(node)], node));
        Ok(Self {
            graph,
            components,
            roots,
        })
    }

    /// Returns the `roots` of `rank`.
    pub fn get_roots<N: ExactInteger>(
        &self,
        ratios: &ComponentRatios<N>,
        rank: u32,
    ) -> &[(u32, usize)] {
        let rank_of = |&(node, _): &(u32, usize)| ratios.rank[ratios.get_component(node)];
        let start = self.roots.partition_point(|root| rank_of(root) < rank);
        &self.roots[start..self.roots.partition_point(|root| rank_of(root) <= rank)]
    }

    /// Returns the arcs of a circuit that attains the largest ratio, starting at its lowest node.
    pub fn find_critical_circuit<N: ExactInteger>(
        &self,
        ratios: &ComponentRatios<N>,
    ) -> Result<Vec<usize>> {
        let Some(&(_, arc)) = self.get_roots(ratios, ratios.max_rank()).first() else {
            return Ok(Vec::new());
        };
        let (source, target) = (ratios.arcs.source(), ratios.arcs.target());
        let mut circuit = find_path(&self.graph, target[arc], source[arc])?.unwrap_or_default();
        circuit.push(arc);
        let first = (0..circuit.len()).min_by_key(|&index| source[circuit[index]]);
        circuit.rotate_left(first.unwrap_or(0));
        Ok(circuit)
    }
}

/// Returns the arcs and components of the circuits with the largest ratio, and their cyclicities.
pub(super) fn build_critical_graph<N: ExactInteger>(
    ratios: &ComponentRatios<N>,
) -> Result<CriticalGraph> {
    let (tight, node_count) = (TightGraph::new(ratios)?, ratios.arcs.node_count());
    let roots = tight.get_roots(ratios, ratios.max_rank());
    let (mut arcs, mut labels) = (
        allocate_filled(ratios.arcs.len(), false)?,
        allocate_filled(node_count, NONE)?,
    );
    let mut cyclicities = try_collect(roots.iter().map(|_| 0u64))?;
    // The token counts of two paths to one node differ by a multiple of the cyclicity.
    let (mut depth, mut search) = (
        allocate_filled(node_count, 0u64)?,
        BreadthFirstSearch::new(node_count)?,
    );
    let label = |node: u32| tight.components.labels()[node as usize];
    for ((component_index, &(root, _)), cyclicity) in (0..).zip(roots).zip(&mut cyclicities) {
        search.search([root], |node, search| {
            labels[node as usize] = component_index;
            for (target, arc) in tight.graph.outgoing_arcs(node) {
                if label(target) == label(root) {
                    arcs[arc as usize] = true;
                    let tokens = depth[node as usize] + u64::from(ratios.tokens[arc as usize]);
                    if search.mark_visited(target) {
                        depth[target as usize] = tokens;
                    }
                    *cyclicity = cyclicity.gcd(&tokens.abs_diff(depth[target as usize]));
                }
            }
            Ok(true)
        })?;
    }
    Ok(CriticalGraph {
        value: ratios.get_eigenvalue(ratios.max_rank()),
        arcs,
        component: labels,
        cyclicities,
    })
}
