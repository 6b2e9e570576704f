//! Adjacency lists of weighted arcs, laid out for longest-path passes.

use crate::Result;
use crate::control::plans::time::MAX_TIME;
use crate::graph::{Adjacency, Arcs, NONE};
use crate::runtime::memory::{try_collect, try_with_capacity};

/// The sentinel for a missing arc. Its weight is so negative that it never binds.
pub(super) const NO_ARC: (u32, i64) = (NONE, -MAX_TIME);

/// Weighted arcs, grouped by one of their ends.
pub struct ArcsByNode {
    adjacency: Adjacency,
    pub(super) ends: Vec<(u32, i64)>,
    /// Each node's first arc, and whether it has more, so that most nodes need no loop.
    pub(super) first: Vec<(u32, bool, i64)>,
}

impl ArcsByNode {
    /// Groups `arcs` by source. `weight` is indexed by arc.
    pub fn new(arcs: Arcs, weight: &[i64]) -> Result<Self> {
        let adjacency = Adjacency::new(arcs)?;
        let mut ends = try_with_capacity(weight.len())?;
        for node in 0..arcs.node_count() as u32 {
            ends.extend(
                adjacency
                    .outgoing_arcs(node)
                    .map(|(end, arc)| (end, weight[arc as usize])),
            );
        }
        let first = try_collect((0..arcs.node_count() as u32).map(|node| {
            let node_arcs = &ends[adjacency.slots(node)];
            let (end, weight) = node_arcs.first().copied().unwrap_or(NO_ARC);
            (end, node_arcs.len() > 1, weight)
        }))?;
        Ok(Self {
            adjacency,
            ends,
            first,
        })
    }

    /// Returns the longest path through one of the arcs of `node`, given the `lengths` of their
    /// other ends.
    #[inline(always)]
    pub(super) fn compute_longest(&self, node: u32, lengths: &[i64]) -> i64 {
        let (end, has_more, weight) = self.first[node as usize];
        let first = extend_path((end, weight), lengths);
        if !has_more {
            return first;
        }
        self.get_arcs(node).iter().fold(first, |longest, &end| {
            longest.max(extend_path(end, lengths))
        })
    }

    /// Returns the other end and the weight of each arc of `node`.
    #[inline]
    pub fn get_arcs(&self, node: u32) -> &[(u32, i64)] {
        &self.ends[self.adjacency.slots(node)]
    }
}

/// Returns `lengths[end] + weight`. For [`NO_ARC`] the index is clamped, which avoids a branch, and
/// the result never binds.
#[inline]
pub(super) fn extend_path((end, weight): (u32, i64), lengths: &[i64]) -> i64 {
    lengths[(end as usize).min(lengths.len() - 1)] + weight
}
