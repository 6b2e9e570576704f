//! Arc lists and their compressed sparse row form.

use std::ops::Range;

use crate::runtime::memory::{allocate_filled, try_with_capacity};
use crate::runtime::{for_each, get_thread_count};
use crate::{Error, Result};

/// The arc count from which an [`Adjacency`] is built in parallel.
const MIN_PARALLEL_ARCS: usize = if cfg!(test) { 16 } else { 1 << 18 };

/// The sentinel for an absent node or arc index.
pub const NONE: u32 = u32::MAX;

/// The endpoints of a graph's arcs, validated against its node count.
#[derive(Debug, Clone, Copy)]
pub struct Arcs<'a> {
    node_count: usize,
    source: &'a [u32],
    target: &'a [u32],
}

impl<'a> Arcs<'a> {
    /// Fails unless `source` and `target` have equal lengths and all indices are below
    /// `node_count`.
    pub fn new(node_count: usize, source: &'a [u32], target: &'a [u32]) -> Result<Self> {
        let arcs = Self {
            node_count,
            source,
            target,
        };
        arcs.check_len("target", target.len())?;
        if node_count.max(source.len()) >= 1 << 31 {
            return Err(Error::Limit(
                "a graph must have fewer than 2³¹ nodes and arcs".into(),
            ));
        }
        for (name, endpoints) in [("source", source), ("target", target)] {
            if let Some(max_node) = endpoints
                .iter()
                .copied()
                .max()
                .filter(|&v| v as usize >= node_count)
            {
                let arc = endpoints.iter().take_while(|&&v| v != max_node).count();
                return Err(Error::Invalid(format!(
                    "{name}[{arc}] is {max_node}, but there are only {node_count} nodes"
                )));
            }
        }
        Ok(arcs)
    }

    /// Fails unless `len`, the length of the array called `name`, equals the number of arcs.
    pub fn check_len(&self, name: &str, len: usize) -> Result<()> {
        if len == self.len() {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "source has {} items, but {name} has {len}",
            self.len()
        )))
    }

    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.node_count
    }

    /// The number of arcs.
    pub fn len(&self) -> usize {
        self.source.len()
    }

    /// Whether there are no arcs.
    pub fn is_empty(&self) -> bool {
        self.source.is_empty()
    }

    /// The source node of each arc.
    pub fn source(&self) -> &'a [u32] {
        self.source
    }

    /// The target node of each arc.
    pub fn target(&self) -> &'a [u32] {
        self.target
    }

    /// The same arcs with source and target swapped.
    pub fn reversed(&self) -> Self {
        Self {
            source: self.target,
            target: self.source,
            ..*self
        }
    }
}

/// Arcs grouped by source, in input order within each group. To group by target, build it from
/// [`Arcs::reversed`].
///
/// A *slot* is the position of an arc in this grouped order.
#[derive(Debug, Clone)]
pub struct Adjacency {
    offsets: Vec<u32>,
    target: Vec<u32>,
    arc: Vec<u32>,
}

impl Adjacency {
    /// Groups all arcs, in O(nodes + arcs) time.
    pub fn new(arcs: Arcs) -> Result<Self> {
        Self::with_filter(arcs, |_| true)
    }

    /// Groups the arcs whose index satisfies `keep`. Arc indices are preserved.
    pub fn with_filter(arcs: Arcs, keep: impl Fn(usize) -> bool + Sync) -> Result<Self> {
        // Each thread owns a range of sources, and scans all arcs for those in its range.
        let nodes_per_part = arcs
            .node_count
            .div_ceil(if arcs.len() < MIN_PARALLEL_ARCS {
                1
            } else {
                get_thread_count().min(4)
            })
            .max(1);
        let iter_part_arcs = |part: usize| {
            let local_nodes = (arcs.source.iter())
                .map(move |&source| (source as usize).wrapping_sub(part * nodes_per_part));
            local_nodes
                .enumerate()
                .filter(|&(index, local_node)| local_node < nodes_per_part && keep(index))
        };
        // `offsets[node + 1]` holds first the out-degree, then the next free slot, and finally the
        // end of the node's slots.
        let mut offsets = allocate_filled(arcs.node_count + 1, 0u32)?;
        for_each(
            offsets[1..].chunks_mut(nodes_per_part).enumerate(),
            |(part, counts)| {
                iter_part_arcs(part).for_each(|(_, local_node)| counts[local_node] += 1);
                Ok(())
            },
        )?;
        let mut total = 0;
        for count in &mut offsets[1..] {
            total += std::mem::replace(count, total);
        }
        let (mut target, mut arc) = (
            allocate_filled(total as usize, 0)?,
            allocate_filled(total as usize, 0)?,
        );
        let (mut targets, mut arc_indices, mut parts) = (&mut target[..], &mut arc[..], Vec::new());
        for (part, next_slots) in offsets[1..].chunks_mut(nodes_per_part).enumerate().rev() {
            let slot_range = next_slots[0] as usize..;
            parts.extend(
                (targets
                    .split_off_mut(slot_range.clone())
                    .zip(arc_indices.split_off_mut(slot_range)))
                .map(|slots| (part, next_slots, slots)),
            );
        }
        for_each(parts, |(part, next_slots, (targets, arc_indices))| {
            let first_slot = next_slots[0];
            iter_part_arcs(part).for_each(|(index, local_node)| {
                let slot = (next_slots[local_node] - first_slot) as usize;
                (targets[slot], arc_indices[slot]) = (arcs.target[index], index as u32);
                next_slots[local_node] += 1;
            });
            Ok(())
        })?;
        Ok(Self {
            offsets,
            target,
            arc,
        })
    }

    /// Returns the subgraph on `nodes`, renumbered by their positions in that list.
    ///
    /// `map_target` takes a target node and an arc index, and returns the new target or `None` to
    /// drop the arc. Arc indices are preserved.
    pub fn extract_subgraph(
        &self,
        nodes: impl ExactSizeIterator<Item = u32> + Clone,
        map_target: impl Fn(u32, usize) -> Option<u32>,
    ) -> Result<Self> {
        let max_arc_count = nodes.clone().map(|node| self.slots(node).len()).sum();
        let mut offsets = try_with_capacity(nodes.len() + 1)?;
        let (mut target, mut arc) = (
            try_with_capacity(max_arc_count)?,
            try_with_capacity(max_arc_count)?,
        );
        offsets.push(0);
        for node in nodes {
            for (old_target, index) in self.outgoing_arcs(node) {
                if let Some(new_target) = map_target(old_target, index as usize) {
                    target.push(new_target);
                    arc.push(index);
                }
            }
            offsets.push(arc.len() as u32);
        }
        Ok(Self {
            offsets,
            target,
            arc,
        })
    }

    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.offsets.len() - 1
    }

    /// The range of the outgoing arcs of `node` in [`Self::targets`] and [`Self::arcs`].
    #[inline]
    pub fn slots(&self, node: u32) -> Range<usize> {
        self.offsets[node as usize] as usize..self.offsets[node as usize + 1] as usize
    }

    /// The target of the arc in each slot.
    #[inline]
    pub fn targets(&self) -> &[u32] {
        &self.target
    }

    /// The index of the arc in each slot.
    #[inline]
    pub fn arcs(&self) -> &[u32] {
        &self.arc
    }

    /// The targets of the arcs that leave `node`.
    #[inline]
    pub fn successors(&self, node: u32) -> impl DoubleEndedIterator<Item = u32> + '_ {
        self.target[self.slots(node)].iter().copied()
    }

    /// The outgoing arcs of `node`, as (target, arc index).
    #[inline]
    pub fn outgoing_arcs(&self, node: u32) -> impl ExactSizeIterator<Item = (u32, u32)> + '_ {
        let slots = self.slots(node);
        (self.target[slots.clone()].iter().copied()).zip(self.arc[slots].iter().copied())
    }
}
