//! Topological sorting, by Kahn's algorithm.

use super::adjacency::Adjacency;
use super::breadth_first::find_circuit;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_with_capacity};
use crate::{Error, Result};

/// Orders nodes so that every arc leads forwards, in O(nodes + arcs) time. Chains stay contiguous
/// where possible, which improves the memory locality of later sweeps.
#[derive(Debug)]
pub struct TopologicalSorter {
    in_degree: Vec<u32>,
    ready: Vec<u32>,
    order: Vec<u32>,
}

impl TopologicalSorter {
    /// Allocates the buffers for `node_count` nodes.
    pub fn new(node_count: usize) -> Result<Self> {
        Ok(Self {
            in_degree: allocate_filled(node_count, 0)?,
            ready: try_with_capacity(node_count)?,
            order: try_with_capacity(node_count)?,
        })
    }

    /// Sorts the nodes that are unreachable from any circuit, and returns whether the graph is
    /// acyclic.
    ///
    /// `targets` yields the target of every arc. `visit` is called on each node in order, and must
    /// call [`Self::remove_arc_to`] for each outgoing arc. It may propagate dates at the same time.
    #[inline]
    pub fn sort(
        &mut self,
        targets: impl Iterator<Item = u32>,
        mut visit: impl FnMut(u32, &mut Self),
    ) -> Result<bool> {
        self.in_degree.fill(0);
        self.order.clear();
        self.ready.clear();
        targets.for_each(|target| self.in_degree[target as usize] += 1);
        let nodes = (0..self.in_degree.len() as u32).rev();
        (self.ready).extend(nodes.filter(|&node| self.in_degree[node as usize] == 0));
        let mut poller = InterruptPoller::default();
        while let Some(node) = self.ready.pop() {
            self.order.push(node);
            visit(node, self);
            poller.step(4)?;
        }
        Ok(self.order.len() == self.in_degree.len())
    }

    /// Decrements the in-degree of `target`. The last node to reach zero is visited next.
    #[inline]
    pub fn remove_arc_to(&mut self, target: u32) {
        self.in_degree[target as usize] -= 1;
        if self.in_degree[target as usize] == 0 {
            self.ready.push(target);
        }
    }

    /// The nodes in order.
    pub fn nodes(&self) -> &[u32] {
        &self.order
    }

    /// Consumes the sorter and returns the nodes in order.
    pub fn into_nodes(self) -> Vec<u32> {
        self.order
    }
}

/// Returns the nodes in topological order, in O(nodes + arcs) time.
///
/// Any circuit is an [`Error::Deadlock`], whatever its weight. Where circuits of weight zero are
/// allowed, use [`super::Components::find_strong`] instead.
pub fn sort_topologically(graph: &Adjacency) -> Result<Vec<u32>> {
    let mut sorter = TopologicalSorter::new(graph.node_count())?;
    let is_acyclic = sorter.sort(graph.targets().iter().copied(), |node, sorter| {
        graph
            .successors(node)
            .rev()
            .for_each(|target| sorter.remove_arc_to(target));
    })?;
    if is_acyclic {
        return Ok(sorter.into_nodes());
    }
    let circuit = find_circuit(graph, |_| true)?.unwrap_or_default();
    Err(Error::Deadlock { circuit })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Arcs;

    fn sort_arcs(source: &[u32], target: &[u32]) -> Result<Vec<u32>> {
        sort_topologically(&Adjacency::new(Arcs::new(4, source, target)?)?)
    }

    #[test]
    fn sort_topologically_orders_sources_before_targets() {
        assert_eq!(
            sort_arcs(&[3, 1, 2, 3], &[1, 2, 0, 0]),
            Ok(vec![3, 1, 2, 0])
        );
    }

    #[test]
    fn sort_topologically_reports_circuit_as_deadlock() {
        let circuit = vec![1, 3, 2];
        assert_eq!(
            sort_arcs(&[1, 1, 3, 2], &[0, 2, 1, 3]),
            Err(Error::Deadlock { circuit })
        );
        assert_eq!(
            sort_arcs(&[2], &[2]),
            Err(Error::Deadlock { circuit: vec![0] })
        );
    }
}
