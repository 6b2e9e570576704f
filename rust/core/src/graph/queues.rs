//! Monotone priority queues for Dijkstra's algorithm.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::runtime::memory::try_reserve;
use crate::{Error, Result};

/// A monotone priority queue of nodes: no pushed distance is less than the last popped one.
pub trait Queue<D>: Default {
    /// Adds a node.
    fn push(&mut self, distance: D, node: u32) -> Result<()>;
    /// Moves all nodes of minimum distance to the empty `level`. Timetables have many ties.
    fn pop(&mut self, level: &mut Vec<(D, u32)>) -> Result<()>;
    /// Removes all nodes.
    fn clear(&mut self);
}

/// A binary heap, for distances of any ordered type.
#[derive(Debug)]
pub struct BinaryQueue<D>(BinaryHeap<Reverse<(D, u32)>>);

impl<D: Ord> Default for BinaryQueue<D> {
    fn default() -> Self {
        Self(BinaryHeap::new())
    }
}

impl<D: Ord> Queue<D> for BinaryQueue<D> {
    #[inline]
    fn push(&mut self, distance: D, node: u32) -> Result<()> {
        let make_error = |_| Error::Memory("a search needs more memory than is free".into());
        self.0.try_reserve(1).map_err(make_error)?;
        self.0.push(Reverse((distance, node)));
        Ok(())
    }

    #[inline]
    fn pop(&mut self, level: &mut Vec<(D, u32)>) -> Result<()> {
        while let Some(next) = self.0.peek_mut()
            && level.first().is_none_or(|first| first.0 == next.0.0)
        {
            try_reserve(level, 1)?;
            level.push(PeekMut::pop(next).0);
        }
        Ok(())
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

/// A radix heap. Bucket b holds the distances whose highest bit that differs from `min_distance` is
/// bit b − 1.
#[derive(Debug)]
pub struct RadixQueue {
    min_distance: i64,
    /// Bit b − 1 is set if bucket b is not empty.
    occupied: u64,
    buckets: [Vec<(i64, u32)>; 65],
}

impl Default for RadixQueue {
    fn default() -> Self {
        Self {
            min_distance: i64::MIN,
            occupied: 0,
            buckets: std::array::from_fn(|_| Vec::new()),
        }
    }
}

impl Queue<i64> for RadixQueue {
    #[inline]
    fn push(&mut self, distance: i64, node: u32) -> Result<()> {
        debug_assert!(distance >= self.min_distance);
        let common_bits = (distance ^ self.min_distance).leading_zeros();
        self.occupied |= (1u64 << 63).unbounded_shr(common_bits);
        let bucket = &mut self.buckets[64 - common_bits as usize];
        try_reserve(bucket, 1)?;
        bucket.push((distance, node));
        Ok(())
    }

    #[inline]
    fn pop(&mut self, level: &mut Vec<(i64, u32)>) -> Result<()> {
        if self.buckets[0].is_empty() && self.occupied != 0 {
            let first = 1 + self.occupied.trailing_zeros() as usize;
            let mut items = std::mem::take(&mut self.buckets[first]);
            self.occupied &= self.occupied - 1;
            self.min_distance =
                (items.iter()).fold(i64::MAX, |min_distance, item| min_distance.min(item.0));
            (items.drain(..)).try_for_each(|(distance, node)| self.push(distance, node))?;
            self.buckets[first] = items;
        }
        std::mem::swap(level, &mut self.buckets[0]);
        Ok(())
    }

    fn clear(&mut self) {
        let buckets = 65 - self.occupied.leading_zeros() as usize;
        self.buckets[..buckets].iter_mut().for_each(Vec::clear);
        (self.min_distance, self.occupied) = (i64::MIN, 0);
    }
}
