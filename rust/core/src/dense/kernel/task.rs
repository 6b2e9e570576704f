//! The operands that the blocked algorithms pass to the kernels.

use std::ops::Range;

use super::strided::{StridedView, StridedViewMut};
use crate::dense::float::Float;

/// The number of terms per chunk in the argmax search. Each has one bit in a `u32`.
pub(in crate::dense) const CHUNK_TERMS: usize = 32;

/// The operands of the argmax search in one tile. All views have contiguous rows.
pub(in crate::dense) struct ArgmaxTask<'a, T> {
    pub a: StridedView<'a, T>,
    /// The transpose of the tile's columns of B.
    pub b: StridedView<'a, T>,
    /// For each chunk and each row, as many maxima as the widest tile has columns.
    pub maxima: &'a [T],
    pub c: StridedViewMut<'a, T>,
    pub index: StridedViewMut<'a, i64>,
    /// The k of the first column of `a`.
    pub first_k: usize,
    /// Whether to treat `c` as ε and `index` as 0, ignoring their contents.
    pub overwrite: bool,
}

/// The operands of c ← c ⊕ a ⊗ b.
pub(in crate::dense) struct ProductTask<'a, T> {
    pub a: StridedView<'a, T>,
    pub b: StridedView<'a, T>,
    pub c: StridedViewMut<'a, T>,
    /// The output for the first k that attains each entry.
    pub index: Option<StridedViewMut<'a, i64>>,
    /// Whether to treat `c` as ε, ignoring its contents.
    pub overwrite: bool,
    /// Whether `a` is known to have only valid entries.
    pub is_validated: bool,
}

impl<'a, T: Float> ProductTask<'a, T> {
    /// Creates the task c ← a ⊗ b, where `c` and `index` are row-major.
    #[inline(always)]
    pub fn new(
        c: &'a mut [T],
        index: Option<&'a mut [i64]>,
        a: StridedView<'a, T>,
        b: StridedView<'a, T>,
    ) -> Self {
        let (shape, overwrite) = ((a.dim().0, b.dim().1), true);
        let index = index.map(|index| StridedViewMut::new(index, shape, shape.1));
        let c = StridedViewMut::new(c, shape, shape.1);
        Self {
            a,
            b,
            c,
            index,
            overwrite,
            is_validated: false,
        }
    }

    /// The dimensions (m, k, n), where `a` is m × k and `b` is k × n.
    #[inline(always)]
    pub fn dim(&self) -> (usize, usize, usize) {
        (self.a.dim().0, self.a.dim().1, self.b.dim().1)
    }

    /// Returns the subtask for `rows`, the terms `inner`, and `columns`. The subtasks for earlier
    /// terms must run first.
    #[inline(always)]
    pub fn slice_block(
        &mut self,
        rows: Range<usize>,
        inner: Range<usize>,
        columns: Range<usize>,
    ) -> ProductTask<'_, T> {
        ProductTask {
            overwrite: self.overwrite && inner.start == 0,
            is_validated: self.is_validated,
            a: self.a.slice_rows(rows.clone()).slice_columns(inner.clone()),
            b: self.b.slice_rows(inner).slice_columns(columns.clone()),
            c: self.c.slice_block(rows.clone(), columns.clone()),
            index: self
                .index
                .as_mut()
                .map(|index| index.slice_block(rows, columns)),
        }
    }
}
