//! Blocked Floyd–Warshall, in which nearly all work is done by the matrix product.
//!
//! A diagonal entry d is *suspect* if unit < d ≤ `suspect_limit`. The algorithm stops at such an
//! entry, because continuing would double the circuit's excess weight with every pivot, even if
//! that is only a rounding error.

use std::ops::Range;

use ndarray::{Array2, ArrayView2, s};

use super::blocks::Workspace;
use super::kernel::{KernelFloat, ProductTask, Routines, StridedViewMut};
use super::operand::{SignedView, as_flat_mut};
use super::product::run_task;
use crate::Result;

/// The largest order for which pivots are processed one at a time.
pub const MAX_UNBLOCKED_ORDER: usize = 32;
/// The maximum number of pivots per block.
pub const MAX_BLOCK_PIVOTS: usize = 256;

/// The storage D on which blocked Floyd–Warshall runs. Ranges are absolute indices of D.
pub trait PathMatrix {
    /// Runs Floyd–Warshall one pivot at a time on `D[pivots, pivots]`, with at most
    /// [`MAX_UNBLOCKED_ORDER`] pivots. A pivot updates every row but its own.
    ///
    /// Returns `Some(p + 1)` for the first pivot p whose diagonal entry is suspect when it is
    /// reached. An asynchronous implementation may return `None` and record p instead.
    fn close_unblocked(&mut self, pivots: Range<usize>) -> Result<Option<usize>>;

    /// With K = `pivots` and J = `scope` \ K, computes `D[K, J] ← D[K, J] ⊕ D[K, K] ⊗ D[K, J]`.
    /// The operands are read before any write.
    fn update_pivot_rows(&mut self, pivots: Range<usize>, scope: Range<usize>) -> Result<()>;

    /// With K = `pivots` and I = `scope` \ K, computes
    /// `D[I, scope] ← D[I, scope] ⊕ D[I, K] ⊗ D[K, scope]`. The operands are read before any write.
    fn update_other_rows(&mut self, pivots: Range<usize>, scope: Range<usize>) -> Result<()>;
}

/// Replaces `D[scope, scope]` = I ⊕ A by A*, in O(n³) time, and returns `None`.
///
/// It stops with the first `Some` of [`PathMatrix::close_unblocked`]. A diagonal entry can also
/// become suspect after its pivot, so the caller must test the whole diagonal afterwards. The
/// sequence of operations depends only on `scope`, so all implementations round identically.
pub fn close_block(matrix: &mut impl PathMatrix, scope: Range<usize>) -> Result<Option<usize>> {
    if scope.len() <= MAX_UNBLOCKED_ORDER {
        return matrix.close_unblocked(scope);
    }
    let pivot_count = (scope.len() / 4)
        .next_multiple_of(MAX_UNBLOCKED_ORDER)
        .min(MAX_BLOCK_PIVOTS);
    for first in scope.clone().step_by(pivot_count) {
        let pivots = first..scope.end.min(first + pivot_count);
        if let Some(leading_order) = close_block(matrix, pivots.clone())? {
            return Ok(Some(leading_order));
        }
        matrix.update_pivot_rows(pivots.clone(), scope.clone())?;
        matrix.update_other_rows(pivots, scope.clone())?;
    }
    Ok(None)
}

/// Replaces the row-major `matrix` = I ⊕ A by A*, and returns `None`. If a diagonal entry is
/// suspect, it returns the order of a leading submatrix that contains the circuit.
pub(super) fn close_paths<T: KernelFloat>(
    kernel: &Routines<T>,
    matrix: &mut Array2<T>,
    suspect_limit: T,
) -> Result<Option<usize>> {
    let order = matrix.nrows();
    let mut paths = HostPathMatrix {
        kernel,
        matrix,
        suspect_limit,
        workspace: Workspace::default(),
    };
    let leading_order = close_block(&mut paths, 0..order)?;
    let is_suspect = |&entry: &T| is_suspect(entry, kernel.semiring.unit(), suspect_limit);
    Ok(leading_order.or_else(|| matrix.diag().iter().any(is_suspect).then_some(order)))
}

/// Returns whether the diagonal `entry` is suspect.
fn is_suspect<T: KernelFloat>(entry: T, unit: T, suspect_limit: T) -> bool {
    unit < entry && entry <= suspect_limit
}

/// A row-major matrix in main memory.
struct HostPathMatrix<'a, T: 'static> {
    kernel: &'a Routines<T>,
    matrix: &'a mut Array2<T>,
    suspect_limit: T,
    workspace: Workspace<T>,
}

impl<T: KernelFloat> HostPathMatrix<'_, T> {
    /// Computes `D[rows, columns] ← D[rows, columns] ⊕ a ⊗ b`.
    fn accumulate_block(
        &mut self,
        (rows, columns): (Range<usize>, Range<usize>),
        a: ArrayView2<T>,
        b: ArrayView2<T>,
    ) -> Result<()> {
        let shape = self.matrix.dim();
        let mut matrix = StridedViewMut::new(as_flat_mut(self.matrix), shape, shape.1);
        let product = ProductTask {
            a: SignedView::from_view(a).into(),
            b: SignedView::from_view(b).into(),
            c: matrix.slice_block(rows, columns),
            index: None,
            overwrite: false,
            is_validated: true,
        };
        run_task(self.kernel, product, &mut self.workspace)
    }

    /// Returns a row-major copy of `D[rows, columns]`.
    fn copy_block(&self, rows: &Range<usize>, columns: &Range<usize>) -> Array2<T> {
        let block = self.matrix.slice(s![rows.clone(), columns.clone()]);
        block.to_owned()
    }
}

impl<T: KernelFloat> PathMatrix for HostPathMatrix<'_, T> {
    fn close_unblocked(&mut self, pivots: Range<usize>) -> Result<Option<usize>> {
        let (kernel, order, suspect_limit) = (self.kernel, pivots.len(), self.suspect_limit);
        let close = |matrix: &mut [T]| {
            for pivot in 0..order {
                let (preceding_rows, rest) = matrix.split_at_mut(pivot * order);
                let (pivot_row, following_rows) = rest.split_at_mut(order);
                if is_suspect(pivot_row[pivot], kernel.semiring.unit(), suspect_limit) {
                    return Some(pivots.start + pivot + 1);
                }
                for row in preceding_rows
                    .chunks_exact_mut(order)
                    .chain(following_rows.chunks_exact_mut(order))
                {
                    kernel.update_row(row, row[pivot], pivot_row);
                }
            }
            None
        };
        if order == self.matrix.nrows() {
            return Ok(close(as_flat_mut(self.matrix)));
        }
        // In place, the rows of a block may all map to the same cache sets.
        let mut block = self.copy_block(&pivots, &pivots);
        let leading_order = close(as_flat_mut(&mut block));
        block.assign_to(self.matrix.slice_mut(s![pivots.clone(), pivots]));
        Ok(leading_order)
    }

    fn update_pivot_rows(&mut self, pivots: Range<usize>, scope: Range<usize>) -> Result<()> {
        let pivot_block = self.copy_block(&pivots, &pivots);
        let mut pivot_rows = self.copy_block(&pivots, &scope);
        // With ε in the columns K, one product covers both parts of J.
        pivot_rows
            .slice_mut(s![.., pivots.start - scope.start..pivots.end - scope.start])
            .fill(self.kernel.epsilon());
        self.accumulate_block((pivots, scope), pivot_block.view(), pivot_rows.view())
    }

    fn update_other_rows(&mut self, pivots: Range<usize>, scope: Range<usize>) -> Result<()> {
        let pivot_rows = self.copy_block(&pivots, &scope);
        for rows in [scope.start..pivots.start, pivots.end..scope.end] {
            if !rows.is_empty() {
                let pivot_columns = self.copy_block(&rows, &pivots);
                let target = (rows, scope.clone());
                self.accumulate_block(target, pivot_columns.view(), pivot_rows.view())?;
            }
        }
        Ok(())
    }
}
