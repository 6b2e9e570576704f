//! Matrix views that take only a few instructions to slice. With the views of `ndarray`, slicing a
//! small product into tiles takes longer than computing them.

use std::marker::PhantomData;
use std::ops::Range;

use ndarray::ArrayView3;

use crate::dense::operand::SignedView;

/// A view with arbitrary strides, which represents its entries times `sign`.
#[derive(Clone, Copy)]
pub(in crate::dense) struct StridedView<'a, W> {
    // Invariant: for each row and column, the word at `pointer + row · row_stride + column ·
    // column_stride` is borrowed.
    pub(super) pointer: *const W,
    pub(super) row_stride: isize,
    pub(super) column_stride: isize,
    rows: usize,
    columns: usize,
    pub sign: W,
    marker: PhantomData<&'a W>,
}

/// A mutable view whose rows are contiguous and do not overlap.
pub(in crate::dense) struct StridedViewMut<'a, W> {
    pub(super) pointer: *mut W,
    pub(super) row_stride: usize,
    rows: usize,
    columns: usize,
    marker: PhantomData<&'a mut W>,
}

// SAFETY: the view is a shared borrow of `W` values, like `&[W]`.
unsafe impl<W: Send + Sync> Send for StridedView<'_, W> {}
// SAFETY: the view is a shared borrow of `W` values, like `&[W]`.
unsafe impl<W: Sync> Sync for StridedView<'_, W> {}
// SAFETY: the view is an exclusive borrow of `W` values, like `&mut [W]`.
unsafe impl<W: Send> Send for StridedViewMut<'_, W> {}

impl<'a, W: Copy> From<SignedView<'a, W>> for StridedView<'a, W> {
    #[inline(always)]
    fn from(SignedView { view, sign }: SignedView<'a, W>) -> Self {
        let (pointer, (rows, columns), marker) = (view.as_ptr(), view.dim(), PhantomData);
        let (row_stride, column_stride) = (view.strides()[0], view.strides()[1]);
        Self {
            pointer,
            row_stride,
            column_stride,
            rows,
            columns,
            sign,
            marker,
        }
    }
}

impl<'a, W: Copy> StridedView<'a, W> {
    /// Returns a view of each matrix in `stack`, which must not be empty.
    #[inline(always)]
    pub fn iter_stack(stack: ArrayView3<'a, W>, sign: W) -> impl Iterator<Item = Self> {
        let (count, stack_stride) = (stack.dim().0 as isize, stack.strides()[0]);
        let view = stack.index_axis_move(ndarray::Axis(0), 0);
        let first_matrix = Self::from(SignedView { view, sign });
        (0..count).map(move |index| Self {
            pointer: first_matrix.pointer.wrapping_offset(index * stack_stride),
            ..first_matrix
        })
    }

    /// The numbers of rows and of columns.
    #[inline(always)]
    pub fn dim(self) -> (usize, usize) {
        (self.rows, self.columns)
    }

    /// Returns the view with rows and columns swapped, without copying.
    #[inline(always)]
    pub fn transposed(self) -> Self {
        let (row_stride, column_stride, rows, columns) =
            (self.column_stride, self.row_stride, self.columns, self.rows);
        Self {
            row_stride,
            column_stride,
            rows,
            columns,
            ..self
        }
    }

    /// Returns the view of the rows in `range`. Panics if it is out of bounds.
    #[inline(always)]
    pub fn slice_rows(self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.rows);
        let pointer = self
            .pointer
            .wrapping_offset(range.start as isize * self.row_stride);
        Self {
            pointer,
            rows: range.end - range.start,
            ..self
        }
    }

    /// Returns the view of the columns in `range`. Panics if it is out of bounds.
    #[inline(always)]
    pub fn slice_columns(self, range: Range<usize>) -> Self {
        self.transposed().slice_rows(range).transposed()
    }

    /// Returns the stored entry, without applying `sign`.
    #[inline(always)]
    pub fn get_entry(self, row: usize, column: usize) -> W {
        assert!(row < self.rows && column < self.columns);
        // SAFETY: by the assertion, the entry is inside the borrowed matrix.
        unsafe {
            *self
                .pointer
                .offset(row as isize * self.row_stride + column as isize * self.column_stride)
        }
    }

    /// Whether each row is contiguous in memory.
    #[inline(always)]
    pub fn has_contiguous_rows(self) -> bool {
        self.column_stride == 1 || self.columns == 1
    }

    /// Returns a stored row, without applying `sign`. The rows must be contiguous.
    #[inline(always)]
    pub fn get_row(self, row: usize) -> &'a [W] {
        assert!(row < self.rows && self.columns > 0 && self.has_contiguous_rows());
        // SAFETY: by the assertion, the range is one contiguous row of the borrowed matrix.
        unsafe {
            std::slice::from_raw_parts(
                self.pointer.offset(row as isize * self.row_stride),
                self.columns,
            )
        }
    }

    /// Returns all rows as a single row if they are adjacent in memory, and otherwise `self`.
    #[inline(always)]
    pub fn flattened(self) -> Self {
        if !(self.has_contiguous_rows() && self.row_stride == self.columns as isize) {
            return self;
        }
        Self {
            rows: 1,
            columns: self.rows * self.columns,
            column_stride: 1,
            ..self
        }
    }

    /// Returns the address of `row` for prefetching. The row need not exist.
    #[inline(always)]
    pub fn get_row_address(self, row: usize) -> *const u8 {
        self.pointer
            .wrapping_offset(row as isize * self.row_stride)
            .cast()
    }
}

impl<'a, W: Copy> StridedViewMut<'a, W> {
    /// Creates a view at the start of `words`, whose rows start `row_stride` apart.
    #[inline(always)]
    pub fn new(words: &'a mut [W], (rows, columns): (usize, usize), row_stride: usize) -> Self {
        assert!(columns <= row_stride && rows.saturating_mul(row_stride) <= words.len());
        let (pointer, marker) = (words.as_mut_ptr(), PhantomData);
        Self {
            pointer,
            row_stride,
            rows,
            columns,
            marker,
        }
    }

    /// The numbers of rows and of columns.
    #[inline(always)]
    pub fn dim(&self) -> (usize, usize) {
        (self.rows, self.columns)
    }

    /// Converts the view to a shared view with `sign`.
    #[inline(always)]
    pub fn into_shared(self, sign: W) -> StridedView<'a, W> {
        let Self {
            pointer,
            row_stride,
            rows,
            columns,
            ..
        } = self;
        let (row_stride, marker) = (row_stride as isize, PhantomData);
        StridedView {
            pointer,
            row_stride,
            column_stride: 1,
            rows,
            columns,
            sign,
            marker,
        }
    }

    /// Reborrows the block at `rows` and `columns`. Panics if it is out of bounds.
    #[inline(always)]
    pub fn slice_block(
        &mut self,
        rows: Range<usize>,
        columns: Range<usize>,
    ) -> StridedViewMut<'_, W> {
        assert!(rows.start <= rows.end && rows.end <= self.rows);
        assert!(columns.start <= columns.end && columns.end <= self.columns);
        StridedViewMut {
            pointer: self
                .pointer
                .wrapping_add(rows.start * self.row_stride + columns.start),
            rows: rows.end - rows.start,
            columns: columns.end - columns.start,
            ..*self
        }
    }

    /// Splits the view into blocks of the specified shape, smaller at the edges, in column-major
    /// order.
    pub fn split_into_blocks(mut self, (block_rows, block_columns): (usize, usize)) -> Vec<Self> {
        let mut blocks = Vec::new();
        for left in (0..self.columns).step_by(block_columns) {
            for top in (0..self.rows).step_by(block_rows) {
                let (bottom, right) = (
                    self.rows.min(top + block_rows),
                    self.columns.min(left + block_columns),
                );
                let StridedViewMut {
                    pointer,
                    rows,
                    columns,
                    ..
                } = self.slice_block(top..bottom, left..right);
                // The blocks are disjoint, so each may have the lifetime of the original borrow.
                blocks.push(Self {
                    pointer,
                    rows,
                    columns,
                    ..self
                });
            }
        }
        blocks
    }

    /// Returns the entries of `row` for writing. Panics if it is out of bounds.
    #[inline(always)]
    pub fn get_row(&mut self, row: usize) -> &mut [W] {
        assert!(row < self.rows);
        // SAFETY: the range is one row of the matrix, which stays exclusively borrowed.
        unsafe {
            std::slice::from_raw_parts_mut(self.pointer.add(row * self.row_stride), self.columns)
        }
    }

    /// Returns all entries as one slice. The rows must be adjacent in memory.
    pub fn as_flat_mut(&mut self) -> &mut [W] {
        assert!(self.row_stride == self.columns || self.rows == 1);
        // SAFETY: by the assertion, the range is exactly the exclusively borrowed matrix.
        unsafe { std::slice::from_raw_parts_mut(self.pointer, self.rows * self.columns) }
    }

    /// Sets every entry of the view to `value`.
    pub fn fill(&mut self, value: W) {
        (0..self.rows).for_each(|row| self.get_row(row).fill(value));
    }

    /// The address of the first entry, and the row stride in bytes.
    #[inline(always)]
    pub fn address(&self) -> (*const u8, usize) {
        (
            self.pointer.cast_const().cast(),
            self.row_stride * size_of::<W>(),
        )
    }
}
