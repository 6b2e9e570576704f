//! Contraction of chains of arcs. A train that meets no other train at a stop forms such a chain.

use crate::graph::{Adjacency, Arcs, NONE};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};
use crate::{Error, Result};

/// The contraction of all nodes with in-degree and out-degree 1, which preserves the circuits.
#[derive(Debug)]
pub(super) struct Chains {
    /// The original arcs, grouped by chain.
    arcs: Vec<u32>,
    /// The offset of each chain in `arcs`.
    offsets: Vec<u32>,
    /// For each node, its index in the contracted graph, or `NONE`.
    pub node_indices: Vec<u32>,
}

impl Chains {
    /// Returns the chains and the contracted graph, or `None` if that keeps more than two thirds of
    /// the nodes. Summing the weights would then cost more than the contraction saves.
    pub fn new(graph: &Adjacency) -> Result<Option<(Self, Adjacency)>> {
        let nodes = 0..graph.node_count() as u32;
        let is_worthwhile = |is_inner: &dyn Fn(u32) -> bool| {
            3 * nodes.clone().filter(|&node| is_inner(node)).count() >= graph.node_count().max(1)
        };
        if !is_worthwhile(&|node| graph.slots(node).len() == 1) {
            return Ok(None);
        }
        let mut in_degree = allocate_filled(graph.node_count(), 0u8)?;
        for &target in graph.targets() {
            in_degree[target as usize] = in_degree[target as usize].saturating_add(1);
        }
        let is_inner = |node: u32| in_degree[node as usize] == 1 && graph.slots(node).len() == 1;
        if !is_worthwhile(&is_inner) {
            return Ok(None);
        }
        let (mut node_indices, mut visited) = (
            allocate_filled(graph.node_count(), NONE)?,
            allocate_filled(graph.node_count(), false)?,
        );
        let allocate = || try_with_capacity(graph.arcs().len() + 1);
        let (mut arcs, mut offsets, mut source, mut target) =
            (allocate()?, allocate()?, allocate()?, allocate()?);
        offsets.push(0);
        let (mut node_count, mut poller) = (0, InterruptPoller::default());
        // An inner node that no chain has visited lies on an isolated circuit, and represents it.
        for head in nodes.clone().filter(|&node| !is_inner(node)).chain(nodes) {
            if std::mem::replace(&mut visited[head as usize], true) {
                continue;
            }
            node_indices[head as usize] = node_count;
            for (mut node, arc) in graph.outgoing_arcs(head) {
                arcs.push(arc);
                while node != head && is_inner(node) {
                    visited[node as usize] = true;
                    let slot = graph.slots(node).start;
                    arcs.push(graph.arcs()[slot]);
                    node = graph.targets()[slot];
                    poller.step(4)?;
                }
                source.push(node_count);
                target.push(node);
                offsets.push(arcs.len() as u32);
            }
            node_count += 1;
            poller.step(4)?;
        }
        for node in &mut target {
            *node = node_indices[*node as usize];
        }
        let graph = Adjacency::new(Arcs::new(node_count as usize, &source, &target)?)?;
        let chains = Self {
            arcs,
            offsets,
            node_indices,
        };
        Ok(Some((chains, graph)))
    }

    /// Returns the indices of the original arcs of `chain`, in path order.
    fn iter_arcs(&self, chain: usize) -> impl Iterator<Item = usize> {
        let arcs = &self.arcs[self.offsets[chain] as usize..self.offsets[chain + 1] as usize];
        arcs.iter().map(|&arc| arc as usize)
    }

    /// Returns, for each chain, the sum of its arcs' `values`. `values` is indexed by original arc.
    /// Fails if a sum overflows `T`.
    pub fn sum_values<T: Copy + Into<i128> + TryFrom<i128>>(&self, values: &[T]) -> Result<Vec<T>> {
        let mut sums = try_with_capacity(self.offsets.len() - 1)?;
        for chain in 0..self.offsets.len() - 1 {
            let sum: i128 = self.iter_arcs(chain).map(|arc| values[arc].into()).sum();
            let make_error = |_| {
                Error::Overflow(
                    "the total weight or token count of a chain of arcs overflows".into(),
                )
            };
            sums.push(T::try_from(sum).map_err(make_error)?);
        }
        Ok(sums)
    }

    /// Returns, for each chain, whether any of its arcs is `marked`.
    pub fn merge_marks(&self, marked: &[bool]) -> Result<Vec<bool>> {
        try_collect(
            (0..self.offsets.len() - 1).map(|chain| self.iter_arcs(chain).any(|arc| marked[arc])),
        )
    }

    /// Returns the original arcs of `chains`, in order.
    pub fn expand_chains(&self, chains: &[usize]) -> Result<Vec<usize>> {
        let mut arcs = try_with_capacity(
            chains
                .iter()
                .map(|&chain| self.iter_arcs(chain).count())
                .sum(),
        )?;
        arcs.extend(chains.iter().flat_map(|&chain| self.iter_arcs(chain)));
        Ok(arcs)
    }
}
