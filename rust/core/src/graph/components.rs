//! Strongly and weakly connected components.

use super::adjacency::{Adjacency, Arcs, NONE};
use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};

/// A partition of the nodes.
#[derive(Debug, Clone)]
pub struct Components {
    labels: Vec<u32>,
    members: Vec<u32>,
    offsets: Vec<u32>,
}

impl Components {
    /// Returns the strongly connected components, by Tarjan's algorithm in O(nodes + arcs) time.
    /// They are numbered in topological order: no arc leads to a lower label.
    pub fn find_strong(graph: &Adjacency) -> Result<Self> {
        let node_count = graph.node_count();
        // `low` is 0 for an unvisited node, and `NONE` once its component is complete.
        let mut low = allocate_filled(node_count, 0u32)?;
        let mut labels = allocate_filled(node_count, 0u32)?;
        let mut stack: Vec<u32> = try_with_capacity(node_count)?;
        // Each frame is (node, its next slot, its one-based position in `stack`).
        let mut frames: Vec<(u32, u32, u32)> = try_with_capacity(node_count)?;
        let (mut count, mut poller) = (0, InterruptPoller::default());
        for root in 0..node_count as u32 {
            let mut unvisited = (low[root as usize] == 0).then_some(root);
            loop {
                if let Some(node) = unvisited.take() {
                    stack.push(node);
                    low[node as usize] = stack.len() as u32;
                    frames.push((node, graph.slots(node).start as u32, stack.len() as u32));
                    poller.step(1)?;
                }
                let Some((node, slot, position)) = frames.last_mut() else {
                    break;
                };
                let (index, end) = (*node as usize, graph.slots(*node).end as u32);
                // A child's slot is read again after the child returns, which propagates its `low`.
                while *slot < end {
                    let target = graph.targets()[*slot as usize];
                    if low[target as usize] == 0 {
                        unvisited = Some(target);
                        break;
                    }
                    low[index] = low[index].min(low[target as usize]);
                    *slot += 1;
                }
                if unvisited.is_none() {
                    if low[index] == *position {
                        for member in stack.drain(*position as usize - 1..) {
                            low[member as usize] = NONE;
                            labels[member as usize] = count;
                        }
                        count += 1;
                    }
                    frames.pop();
                }
            }
        }
        labels
            .iter_mut()
            .for_each(|label| *label = count - 1 - *label);
        Self::from_labels(labels, count as usize)
    }

    /// Returns the weakly connected components, numbered in order of their lowest nodes. Union–find
    /// with path halving takes O(nodes + arcs × log nodes) time.
    pub fn find_weak(arcs: Arcs) -> Result<Self> {
        let mut parent = try_collect(0..arcs.node_count() as u32)?;
        let mut poller = InterruptPoller::default();
        for (sources, targets) in arcs.source().chunks(64).zip(arcs.target().chunks(64)) {
            // Prefetch: these independent loads overlap the cache misses of many nodes.
            std::hint::black_box(targets.iter().fold(0, |bits, &node| {
                bits | parent[parent[node as usize] as usize]
            }));
            for (&source, &target) in sources.iter().zip(targets) {
                let [source_root, target_root] = [source, target].map(|mut node| {
                    while parent[node as usize] != node {
                        parent[node as usize] = parent[parent[node as usize] as usize];
                        node = parent[node as usize];
                    }
                    node
                });
                parent[source_root.max(target_root) as usize] = source_root.min(target_root);
            }
            poller.step(64)?;
        }
        // A parent precedes its child, so it already holds the label.
        let mut count = 0;
        for node in 0..parent.len() {
            let parent_node = parent[node] as usize;
            parent[node] = if parent_node == node {
                count
            } else {
                parent[parent_node]
            };
            count += u32::from(parent_node == node);
        }
        Self::from_labels(parent, count as usize)
    }

    /// Groups the nodes by `labels`, which holds each node's component index below `count`.
    fn from_labels(labels: Vec<u32>, count: usize) -> Result<Self> {
        let mut offsets = allocate_filled(count + 2, 0u32)?;
        labels
            .iter()
            .for_each(|&label| offsets[label as usize + 2] += 1);
        (2..offsets.len()).for_each(|component| offsets[component] += offsets[component - 1]);
        let mut members = allocate_filled(labels.len(), 0)?;
        for (node, &label) in labels.iter().enumerate() {
            members[offsets[label as usize + 1] as usize] = node as u32;
            offsets[label as usize + 1] += 1;
        }
        offsets.pop();
        Ok(Self {
            labels,
            members,
            offsets,
        })
    }

    /// The number of components.
    pub fn count(&self) -> usize {
        self.offsets.len() - 1
    }

    /// The component of each node.
    pub fn labels(&self) -> &[u32] {
        &self.labels
    }

    /// All nodes, grouped by component.
    pub fn nodes(&self) -> &[u32] {
        &self.members
    }

    /// The nodes of one component, in increasing order.
    pub fn members(&self, component: usize) -> &[u32] {
        &self.members[self.offsets[component] as usize..self.offsets[component + 1] as usize]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::make_seeded_config;

    const NODE_COUNT: usize = 9;

    fn compute_reachability(
        pairs: impl Iterator<Item = (u32, u32)>,
    ) -> [[bool; NODE_COUNT]; NODE_COUNT] {
        let mut reachable: [[bool; NODE_COUNT]; NODE_COUNT] =
            std::array::from_fn(|i| std::array::from_fn(|j| i == j));
        pairs.for_each(|(source, target)| reachable[source as usize][target as usize] = true);
        for step in 0..NODE_COUNT * NODE_COUNT * NODE_COUNT {
            let (k, i, j) = (
                step / NODE_COUNT / NODE_COUNT,
                step / NODE_COUNT % NODE_COUNT,
                step % NODE_COUNT,
            );
            reachable[i][j] |= reachable[i][k] && reachable[k][j];
        }
        reachable
    }

    proptest! {
        #![proptest_config(make_seeded_config(500))]
        #[test]
        fn components_match_reachability(
            pairs in prop::collection::vec((0..NODE_COUNT as u32, 0..NODE_COUNT as u32), 0..20),
        ) {
            let (source, target): (Vec<_>, Vec<_>) = pairs.iter().copied().unzip();
            let arcs = Arcs::new(NODE_COUNT, &source, &target).unwrap();
            let strong = Components::find_strong(&Adjacency::new(arcs).unwrap()).unwrap();
            let weak = Components::find_weak(arcs).unwrap();
            let directed = compute_reachability(pairs.iter().copied());
            let both_directions = pairs.iter().flat_map(|&(from, to)| [(from, to), (to, from)]);
            let undirected = compute_reachability(both_directions);
            for (i, j) in (0..NODE_COUNT * NODE_COUNT).map(|k| (k / NODE_COUNT, k % NODE_COUNT)) {
                let (a, b) = (strong.labels()[i], strong.labels()[j]);
                prop_assert_eq!(a == b, directed[i][j] && directed[j][i]);
                prop_assert!(a <= b || !directed[i][j]);
                prop_assert_eq!(weak.labels()[i] == weak.labels()[j], undirected[i][j]);
                prop_assert!(strong.members(a as usize).contains(&(i as u32)));
            }
        }
    }
}
