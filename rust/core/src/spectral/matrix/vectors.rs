//! Eigenvectors, computed as the longest paths of A − λ from critical nodes.
//!
//! Reduced by the potentials, no arc within a component has positive weight, so Dijkstra's
//! algorithm applies, with the components in topological order.

use num_traits::ToPrimitive;

use super::component_ratios::ComponentRatios;
use super::critical::TightGraph;
use super::types::{Eigen, Spectrum};
use crate::Result;
use crate::graph::{Adjacency, BinaryQueue, NONE, ShortestPaths};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{
    allocate_filled, require_memory, try_collect, try_reserve, try_with_capacity,
};
use crate::sparse::{Csr, EntryCounter};
use crate::spectral::ratio::integers::{ExactInteger, check_overflow};

struct EigenvectorSearch<'a, N> {
    ratios: &'a ComponentRatios<'a, N>,
    graph: &'a Adjacency,
    /// A distance is (component, potential − value), compared lexicographically.
    paths: ShortestPaths<(u32, N), BinaryQueue<(u32, N)>>,
    /// The nodes that the last search reached, in increasing order.
    reached: Vec<u32>,
    poller: InterruptPoller,
}

impl<'a, N: ExactInteger> EigenvectorSearch<'a, N> {
    fn new(ratios: &'a ComponentRatios<'a, N>, graph: &'a Adjacency) -> Result<Self> {
        let node_count = graph.node_count();
        let bytes = (node_count + graph.targets().len()) as u128 * (16 + size_of::<N>()) as u128;
        require_memory(bytes, || format!("an eigenvector of {node_count} nodes"))?;
        Ok(Self {
            ratios,
            graph,
            paths: ShortestPaths::new(node_count, (NONE, N::zero()))?,
            reached: try_with_capacity(node_count)?,
            poller: InterruptPoller::default(),
        })
    }

    /// Returns the longest path weights from `roots` through the components that satisfy
    /// `is_allowed`, none of which may have a rank above `rank`. The weights correspond to
    /// `self.reached`, and are shifted so that their minimum is 0.
    fn compute_longest_paths(
        &mut self,
        rank: u32,
        roots: &[(u32, usize)],
        is_allowed: impl Fn(usize) -> bool,
    ) -> Result<Vec<N>> {
        let ratios = self.ratios;
        // Converts a value to a distance, and back. A potential remains feasible for any higher
        // ratio, also after rounding down.
        let subtract_from_potential = |node: u32, value: &N| {
            let node_rank = ratios.rank[ratios.get_component(node)];
            let potential = &ratios.potential[node as usize];
            if node_rank == rank {
                return check_overflow(potential.checked_sub(value));
            }
            let (product, divisor) = ratios.rescale_value(potential, node_rank, rank)?;
            check_overflow(product.div_floor(&divisor).checked_sub(value))
        };
        let distance = |node, value| -> Result<(u32, N)> {
            Ok((
                ratios.get_component(node) as u32,
                subtract_from_potential(node, &value)?,
            ))
        };
        let start = |&(root, _): &(u32, usize)| Ok((root, distance(root, N::zero())?));
        let starts = roots.iter().map(start).collect::<Result<Vec<_>>>()?;
        self.paths.search(starts, |node, node_distance, paths| {
            let value = subtract_from_potential(node, &node_distance.1)?;
            for (target, arc) in self.graph.outgoing_arcs(node) {
                let is_unsettled = paths
                    .distance(target)
                    .is_none_or(|current| *current > node_distance);
                if is_unsettled && is_allowed(ratios.get_component(target)) {
                    let value = ratios.add_reduced_weight(rank, &value, arc as usize)?;
                    paths.relax_node(target, distance(target, value)?)?;
                }
            }
            Ok(true)
        })?;
        self.reached.clear();
        self.reached.extend(self.paths.reached());
        self.reached.sort_unstable();
        let mut values = try_with_capacity(self.reached.len())?;
        for &node in &self.reached {
            if let Some((_, gap)) = self.paths.distance(node) {
                values.push(subtract_from_potential(node, gap)?);
            }
        }
        let minimum = values.iter().min().cloned().unwrap_or_else(N::zero);
        for value in &mut values {
            *value = check_overflow(value.checked_sub(&minimum))?;
        }
        Ok(values)
    }
}

/// Returns the largest eigenvalue, its eigenvector and the cycle-time vector. Each level, the nodes
/// of one cycle time, is solved in increasing order of cycle time, and then shifted up until it
/// satisfies all arcs from lower levels.
pub(super) fn compute_eigen<N: ExactInteger>(ratios: &ComponentRatios<N>) -> Result<Eigen> {
    let (graph, tight) = (Adjacency::new(ratios.arcs)?, TightGraph::new(ratios)?);
    let levels = ratios.compute_max_upstream_ranks(&graph)?;
    let make_epsilon_vector = || allocate_filled(graph.node_count(), f64::NEG_INFINITY);
    let mut eigen = Eigen {
        value: ratios.get_eigenvalue(ratios.max_rank()),
        vector: make_epsilon_vector()?,
        circuit: tight.find_critical_circuit(ratios)?,
        cycle_times: make_epsilon_vector()?,
        generalized_vector: make_epsilon_vector()?,
    };
    let mut search = EigenvectorSearch::new(ratios, &graph)?;
    let mut lower_bounds: Vec<Option<N>> = allocate_filled(graph.node_count(), None)?;
    for rank in 1..=ratios.max_rank() {
        let is_dominant = |&(root, _): &(u32, usize)| levels[ratios.get_component(root)] == rank;
        let roots = tight.get_roots(ratios, rank).iter().copied();
        let roots: Vec<_> = roots.filter(is_dominant).collect();
        let mut values =
            search.compute_longest_paths(rank, &roots, |component| levels[component] == rank)?;
        let nodes = &search.reached;
        let write = |output: &mut [f64], values: Vec<N>| -> Result<()> {
            let floats = ratios.to_floats(rank, values)?;
            (nodes.iter().zip(floats)).for_each(|(&node, value)| output[node as usize] = value);
            Ok(())
        };
        if rank == ratios.max_rank() {
            write(&mut eigen.vector, try_collect(values.iter().cloned())?)?;
        }
        let mut offset = N::zero();
        for (&node, value) in nodes.iter().zip(&values) {
            if let Some(bound) = &lower_bounds[node as usize] {
                offset = offset.max(check_overflow(bound.checked_sub(value))?);
            }
        }
        let cycle_time = ratios.get_eigenvalue(rank).and_then(|value| value.to_f64());
        for (&node, value) in nodes.iter().zip(&mut values) {
            *value = check_overflow(value.checked_add(&offset))?;
            eigen.cycle_times[node as usize] = cycle_time.unwrap_or(f64::INFINITY);
            for (target, arc) in graph
                .outgoing_arcs(node)
                .filter(|_| rank < ratios.max_rank())
            {
                let target_rank = levels[ratios.get_component(target)];
                if target_rank > rank {
                    let (product, divisor) = ratios.rescale_value(value, rank, target_rank)?;
                    let bound = ratios.add_reduced_weight(
                        target_rank,
                        &product.div_ceil(&divisor),
                        arc as usize,
                    )?;
                    lower_bounds[target as usize] =
                        lower_bounds[target as usize].take().max(Some(bound));
                }
                search.poller.step(1)?;
            }
        }
        write(&mut eigen.generalized_vector, values)?;
    }
    Ok(eigen)
}

/// Returns all eigenvalues, and their basis vectors if `with_basis`. A component's ratio is an
/// eigenvalue if no descendant has a higher ratio. Each component of its critical graph then
/// contributes one basis vector.
pub(super) fn compute_spectrum<N: ExactInteger>(
    ratios: &ComponentRatios<N>,
    with_basis: bool,
) -> Result<Spectrum> {
    let (graph, tight) = (Adjacency::new(ratios.arcs)?, TightGraph::new(ratios)?);
    let max_ranks = ratios.compute_max_downstream_ranks(&graph)?;
    let mut search = EigenvectorSearch::new(ratios, &graph)?;
    let mut values = try_with_capacity(ratios.max_rank() as usize)?;
    let mut basis = Csr::with_capacity(tight.roots.len(), graph.node_count(), 0)?;
    let mut counter = EntryCounter::default();
    for rank in (1..=ratios.max_rank()).rev() {
        let is_spectral =
            |&&(root, _): &&(u32, usize)| max_ranks[ratios.get_component(root)] == rank;
        let roots = tight.get_roots(ratios, rank).iter().filter(is_spectral);
        let dimension = roots.clone().count();
        values.extend((ratios.get_eigenvalue(rank).filter(|_| dimension > 0)).zip(Some(dimension)));
        search.poller.step(256)?;
        for &root in roots.filter(|_| with_basis) {
            let vector =
                ratios.to_floats(rank, search.compute_longest_paths(rank, &[root], |_| true)?)?;
            counter.add_entries::<f64>(vector.len(), "a basis of eigenvectors")?;
            try_reserve(&mut basis.column_indices, vector.len())?;
            try_reserve(&mut basis.values, vector.len())?;
            (search.reached.iter().zip(vector)).for_each(|(&node, value)| basis.push(node, value));
            basis.end_row();
        }
    }
    Ok(Spectrum {
        values,
        basis: with_basis.then_some(basis),
    })
}
