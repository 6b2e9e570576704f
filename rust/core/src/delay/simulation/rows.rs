//! Rows, which hold one value for each run of a batch.
//!
//! Loops over rows are short and simple, so that the compiler vectorizes them and the processor
//! overlaps their iterations.

use crate::Result;
use crate::runtime::memory::allocate_filled;

/// The maximum number of runs in one batch.
pub(super) const MAX_LANES: usize = 128;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Row<T>(pub [T; MAX_LANES]);

/// Contiguous rows. Only the first `active_lanes` values of each row belong to a run.
pub(super) struct Rows<T> {
    values: Vec<T>,
    /// The offset of the first row, aligned so that no vector straddles two cache lines.
    offset: usize,
    lane_count: usize,
    pub active_lanes: usize,
}

impl<T: Copy + Default> Rows<T> {
    /// Allocates `row_count` rows of `lane_count` default values, with all lanes active.
    pub fn new(row_count: usize, lane_count: usize) -> Result<Self> {
        let values = allocate_filled(row_count * lane_count + 16, T::default())?;
        Ok(Self {
            offset: values.as_ptr().align_offset(64).min(16),
            values,
            lane_count,
            active_lanes: lane_count,
        })
    }

    /// Returns the active lanes of `row`, for writing.
    #[inline(always)]
    pub fn get_row_mut(&mut self, row: usize) -> &mut [T] {
        &mut self.values[self.offset + row * self.lane_count..][..self.active_lanes]
    }

    /// Returns the active lanes of `row`.
    #[inline(always)]
    pub fn get_row(&self, row: usize) -> &[T] {
        &self.values[self.offset + row * self.lane_count..][..self.active_lanes]
    }
}
