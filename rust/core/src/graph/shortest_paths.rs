//! Shortest paths by Dijkstra's algorithm.

use super::queues::{Queue, RadixQueue};
use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_reserve};

/// A reusable Dijkstra search. Its cost depends only on the part of the graph that it visits.
///
/// Distances may be negative, but must not decrease along an arc. To compute longest paths relative
/// to a potential, or to propagate an increase through feasible dates, use the negated increase as
/// the distance.
///
/// ```
/// use maxplus_core::graph::ShortestPaths;
///
/// let leaving = [vec![(1, 7), (2, 2)], vec![], vec![(1, 3)], vec![(0, 1)]];
/// let mut paths = ShortestPaths::<i64>::new(4, i64::MAX)?;
/// paths.search([(0, -4)], |node, distance, paths| {
///     for &(target, length) in &leaving[node as usize] {
///         paths.relax_node(target, distance + length)?;
///     }
///     Ok(true)
/// })?;
/// assert_eq!((paths.distance(1), paths.distance(3)), (Some(&1), None));
/// # Ok::<(), maxplus_core::Error>(())
/// ```
#[derive(Debug)]
pub struct ShortestPaths<D, Q = RadixQueue> {
    limit: D,
    distance: Vec<D>,
    reached: Vec<u32>,
    queue: Q,
    level: Vec<(D, u32)>,
    poller: InterruptPoller,
}

impl<D: Ord + Clone, Q: Queue<D>> ShortestPaths<D, Q> {
    /// Allocates the buffers for `node_count` nodes. A node at `limit` or beyond counts as
    /// unreached.
    pub fn new(node_count: usize, limit: D) -> Result<Self> {
        Ok(Self {
            distance: allocate_filled(node_count, limit.clone())?,
            limit,
            reached: Vec::new(),
            queue: Q::default(),
            level: Vec::new(),
            poller: InterruptPoller::default(),
        })
    }

    /// Starts a new search from `starts`. `visit` is called once per node, nearest first, with its
    /// final distance. It calls [`Self::relax_node`] for each outgoing arc, and returns whether to
    /// continue. Each start is a node with its initial distance.
    #[inline]
    pub fn search(
        &mut self,
        starts: impl IntoIterator<Item = (u32, D)>,
        visit: impl FnMut(u32, D, &mut Self) -> Result<bool>,
    ) -> Result<()> {
        self.search_with_prefetch(starts, |_| None, visit)
    }

    /// Like [`Self::search`], for graphs that exceed the cache. `first_target` returns the target
    /// of a node's first arc, which is prefetched to overlap the cache misses of many nodes.
    #[inline]
    pub fn search_with_prefetch(
        &mut self,
        starts: impl IntoIterator<Item = (u32, D)>,
        first_target: impl Fn(u32) -> Option<u32>,
        mut visit: impl FnMut(u32, D, &mut Self) -> Result<bool>,
    ) -> Result<()> {
        for node in self.reached.drain(..) {
            self.distance[node as usize] = self.limit.clone();
        }
        self.queue.clear();
        for (node, distance) in starts {
            self.relax_node(node, distance)?;
        }
        let mut level = std::mem::take(&mut self.level);
        'search: loop {
            level.clear();
            self.queue.pop(&mut level)?;
            if level.is_empty() {
                break;
            }
            let targets = level.iter().filter_map(|item| first_target(item.1));
            std::hint::black_box(
                targets
                    .filter(|&node| self.distance(node).is_some())
                    .count(),
            );
            for (distance, node) in level.drain(..) {
                if distance == self.distance[node as usize] && !visit(node, distance, self)? {
                    break 'search;
                }
                self.poller.step(16)?;
            }
        }
        self.level = level;
        Ok(())
    }

    /// Lowers the distance of `node` to `distance` if that is less, and returns whether it changed.
    #[inline]
    pub fn relax_node(&mut self, node: u32, distance: D) -> Result<bool> {
        let current = &mut self.distance[node as usize];
        if distance >= *current {
            return Ok(false);
        }
        if *current == self.limit {
            try_reserve(&mut self.reached, 1)?;
            self.reached.push(node);
        }
        current.clone_from(&distance);
        self.queue.push(distance, node).map(|()| true)
    }

    /// The shortest known distance of `node`, or `None` if it was not reached.
    #[inline]
    pub fn distance(&self, node: u32) -> Option<&D> {
        Some(&self.distance[node as usize]).filter(|&distance| *distance != self.limit)
    }

    /// The nodes that have a distance.
    pub fn reached(&self) -> &[u32] {
        &self.reached
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::graph::{BinaryQueue, relax_arcs};
    use crate::testing::make_seeded_config;

    const NODE_COUNT: u32 = 10;

    /// Returns (distance, node) for each visit of a search that follows an aborted search.
    fn record_visits<Q: Queue<i64>>(
        arcs: &[(u32, u32, i64)],
        starts: &[(u32, i64)],
    ) -> Vec<(i64, u32)> {
        let mut paths = ShortestPaths::<i64, Q>::new(NODE_COUNT as usize, 50).unwrap();
        let every_node = (0..NODE_COUNT).map(|node| (node, i64::from(node / 2)));
        paths.search(every_node, |node, _, _| Ok(node < 4)).unwrap();
        let mut visits = Vec::new();
        let visit = |node, distance, paths: &mut ShortestPaths<i64, Q>| {
            visits.push((distance, node));
            for &(_, target, length) in arcs.iter().filter(|arc| arc.0 == node) {
                paths.relax_node(target, distance + length)?;
            }
            Ok(true)
        };
        paths.search(starts.iter().copied(), visit).unwrap();
        assert!(visits.is_sorted_by_key(|visit| visit.0));
        visits.sort_unstable_by_key(|visit| visit.1);
        visits
    }

    proptest! {
        #![proptest_config(make_seeded_config(500))]
        #[test]
        fn both_queues_match_bellman_ford(
            arcs in prop::collection::vec(
                (0..NODE_COUNT, 0..NODE_COUNT, prop_oneof![0..2i64, 0..40i64]), 0..30),
            starts in prop::collection::vec((0..NODE_COUNT, -40..40i64), 1..3),
        ) {
            let mut distances = [50; NODE_COUNT as usize];
            for &(node, start) in &starts {
                distances[node as usize] = start.min(distances[node as usize]);
            }
            let max_rounds = NODE_COUNT as usize;
            let has_converged = relax_arcs(arcs.iter(), max_rounds, |&(source, target, length)| {
                let candidate = distances[source as usize] + length;
                let current = distances[target as usize];
                distances[target as usize] = candidate.min(current);
                Ok(candidate < current)
            });
            prop_assert_eq!(has_converged, Ok(true));
            let expected: Vec<_> =
                distances.into_iter().zip(0..).filter(|&(distance, _)| distance < 50).collect();
            prop_assert_eq!(&record_visits::<RadixQueue>(&arcs, &starts), &expected);
            prop_assert_eq!(&record_visits::<BinaryQueue<_>>(&arcs, &starts), &expected);
        }
    }
}
