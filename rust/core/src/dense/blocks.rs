//! Blocking of a product for threads, caches and registers, after Goto and van de Geijn.
//!
//! A *block* of B is copied into *panels* of the width of a tile. It stays in the L2 cache while it
//! is multiplied by *strips* of A, which have the height of a tile.

use std::ops::Range;

use super::float::Float;
use super::kernel::{ProductTask, SHORT_TILE_ROWS, StridedView, StridedViewMut, TileSet};
use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::allocate_filled;

/// The rows of a block, in words. It is large enough to amortise loading and storing a tile of C.
pub(super) const BLOCK_DEPTH: usize = 256;
/// The maximum number of panels per block.
const MAX_PANELS: usize = 64;
/// The preferred number of columns in one thread's task.
const TASK_COLUMNS: usize = 512;

impl<T: Float> ProductTask<'_, T> {
    /// Splits the task into subtasks of similar size. For a large product, their number is a
    /// multiple of `thread_count`.
    pub fn split_for_threads(self, thread_count: usize, tiles: &TileSet<T>) -> Vec<Self> {
        let (
            (m, _, n),
            Self {
                a,
                b,
                c,
                index,
                overwrite,
                is_validated,
            },
        ) = (self.dim(), self);
        // Each subtask packs its own columns of B, so square or tall subtasks are fastest.
        let min_splits = n.div_ceil(TASK_COLUMNS).max((thread_count * n / m).isqrt());
        let is_balanced = |count: &usize| {
            thread_count.is_multiple_of(*count) || count.is_multiple_of(thread_count)
        };
        let column_splits = (min_splits..).find(is_balanced).unwrap_or(thread_count);
        let task_rows = m
            .div_ceil(thread_count.div_ceil(column_splits))
            .next_multiple_of(tiles.height);
        let task_columns = n.div_ceil(column_splits).next_multiple_of(tiles.width);
        let mut index = index
            .into_iter()
            .flat_map(|index| index.split_into_blocks((task_rows, task_columns)));
        let operands = split_range(n, task_columns).flat_map(|columns| {
            split_range(m, task_rows)
                .map(move |rows| (a.slice_rows(rows), b.slice_columns(columns.clone())))
        });
        let operands_and_outputs = operands.zip(c.split_into_blocks((task_rows, task_columns)));
        operands_and_outputs
            .map(|((a, b), c)| Self {
                a,
                b,
                c,
                index: index.next(),
                overwrite,
                is_validated,
            })
            .collect()
    }

    /// Calls `callback` with each block of B and the index of its first row. A block has at most
    /// `depth` rows and `max_entries` entries. All but the last consist of full panels of `width`
    /// columns.
    #[inline(always)]
    pub fn for_each_block(
        &mut self,
        (depth, max_entries, width): (usize, usize, usize),
        mut callback: impl FnMut(&mut ProductTask<T>, usize) -> Result<()>,
    ) -> Result<()> {
        let (m, k, n) = self.dim();
        if k <= depth && n <= MAX_PANELS * width && k * n <= max_entries {
            return callback(self, 0);
        }
        let balance = |total: usize, max_size| total.div_ceil(total.div_ceil(max_size));
        let depth = balance(k, depth);
        let panels = (max_entries / depth / width).clamp(1, MAX_PANELS);
        for columns in split_range(n, balance(n.div_ceil(width), panels) * width) {
            for inner in split_range(k, depth) {
                callback(
                    &mut self.slice_block(0..m, inner.clone(), columns.clone()),
                    inner.start,
                )?;
            }
            self.is_validated = true;
        }
        Ok(())
    }
}

/// Splits `0..total` into ranges of `size`, of which the last may be shorter.
#[inline(always)]
pub(super) fn split_range(total: usize, size: usize) -> impl Iterator<Item = Range<usize>> {
    split_range_by(total, move |_| size)
}

/// Returns the rows of each strip. For the last seven or eight rows, two short tiles waste less
/// work than two full ones.
#[inline(always)]
fn split_strips(rows: usize, height: usize) -> impl Iterator<Item = Range<usize>> {
    split_range_by(rows, move |remaining| {
        if height < remaining && matches!(remaining, 7 | 8) {
            SHORT_TILE_ROWS
        } else {
            height
        }
    })
}

/// Splits `0..total` into consecutive ranges. `size` maps the number of remaining items to the
/// maximum length of the next range.
#[inline(always)]
fn split_range_by(
    total: usize,
    size: impl Fn(usize) -> usize,
) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end;
        end = total.min(start + size(total - start));
        (start < total).then_some(start..end)
    })
}

/// Calls `callback` with each strip of `source`, as a view with contiguous rows, and its row range.
/// Stops at the first strip for which it returns false, and returns the number of rows before it.
#[inline(always)]
pub(super) fn for_each_strip<T: Float>(
    source: StridedView<T>,
    height: usize,
    buffer: &mut Buffer<T>,
    mut callback: impl FnMut(StridedView<T>, Range<usize>) -> Result<bool>,
) -> Result<usize> {
    let rows = source.dim().0;
    let band = if source.has_contiguous_rows() {
        rows
    } else {
        8 * height
    };
    for band in split_range(rows, band) {
        let contiguous = buffer.ensure_contiguous_rows(source.slice_rows(band.clone()))?;
        for strip in split_strips(band.len(), height) {
            let (start, end) = (band.start + strip.start, band.start + strip.end);
            if !callback(contiguous.slice_rows(strip), start..end)? {
                return Ok(start);
            }
        }
    }
    Ok(rows)
}

/// A scratch buffer that one thread reuses across blocks.
pub(super) struct Buffer<W>(Vec<W>);

impl<W> Default for Buffer<W> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<W: Copy + num_traits::Zero> Buffer<W> {
    /// Returns `len` words with arbitrary contents, aligned so that no vector straddles a cache
    /// line.
    #[inline(always)]
    pub fn get_slice(&mut self, len: usize) -> Result<&mut [W]> {
        let line_words = 64 / size_of::<W>();
        if self.0.len() < len + line_words {
            self.0 = allocate_filled(len + line_words, W::zero())?;
        }
        let offset = self.0.as_ptr().align_offset(64).min(line_words);
        Ok(&mut self.0[offset..][..len])
    }
}

impl<T: Float> Buffer<T> {
    /// Returns `source` if its rows are contiguous, and otherwise a copy with contiguous rows.
    #[inline(always)]
    pub fn ensure_contiguous_rows<'a>(
        &'a mut self,
        source: StridedView<'a, T>,
    ) -> Result<StridedView<'a, T>> {
        if source.has_contiguous_rows() {
            Ok(source)
        } else {
            self.copy_view(source)
        }
    }

    /// Returns a copy of `source` whose row stride is an odd number of cache lines, so that its
    /// rows map to different cache sets.
    #[allow(clippy::needless_range_loop)]
    pub fn copy_view(&mut self, source: StridedView<T>) -> Result<StridedView<'_, T>> {
        const GROUP_COLUMNS: usize = 8;
        let ((rows, columns), line_words) = (source.dim(), 64 / size_of::<T>());
        let pitch = (columns.div_ceil(line_words) | 1) * line_words;
        let mut target = StridedViewMut::new(self.get_slice(rows * pitch)?, source.dim(), pitch);
        // Copying a few columns at a time accesses both a transposed source and the copy by cache
        // line.
        let grouped = columns / GROUP_COLUMNS * GROUP_COLUMNS;
        for first_column in (0..grouped).step_by(GROUP_COLUMNS) {
            let source = source.slice_columns(first_column..first_column + GROUP_COLUMNS);
            for row in 0..rows {
                let target = &mut target.get_row(row)[first_column..first_column + GROUP_COLUMNS];
                for column in 0..GROUP_COLUMNS {
                    target[column] = source.get_entry(row, column);
                }
            }
        }
        for column in grouped..columns {
            (0..rows).for_each(|row| target.get_row(row)[column] = source.get_entry(row, column));
        }
        Ok(target.into_shared(source.sign))
    }
}

/// The scratch buffers of one thread.
pub(super) struct Workspace<T> {
    pub panels: Buffer<T>,
    /// Copies of the strips of an operand whose rows are not contiguous.
    pub strips: Buffer<T>,
    pub tile: Buffer<T>,
    pub transposed_block: Buffer<T>,
    pub codes: Buffer<i32>,
    pub poller: InterruptPoller,
}

impl<T> Default for Workspace<T> {
    fn default() -> Self {
        Self {
            panels: Buffer::default(),
            strips: Buffer::default(),
            tile: Buffer::default(),
            transposed_block: Buffer::default(),
            codes: Buffer::default(),
            poller: InterruptPoller::default(),
        }
    }
}
