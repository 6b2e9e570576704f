//! Products of a sparse matrix and a row-major dense matrix.

use super::assemble::MIN_TASK_STEPS;
use super::matrix::{CsrView, check_equal_lengths};
use crate::Result;
use crate::dense::{Float, ResidualRounder, select_max};
use crate::runtime::{InterruptPoller, for_each};

/// Writes A ⊗ X to `out`, where X has `width` columns, in O(entries × `width`) time.
pub fn multiply_sparse_dense<T: Float>(
    a: CsrView<T>,
    x: &[T],
    width: usize,
    out: &mut [T],
) -> Result<()> {
    check_equal_lengths("the sizes of the factors", a.column_count * width, x.len())?;
    check_equal_lengths("the sizes of the result", a.row_count() * width, out.len())?;
    if out.is_empty() {
        return Ok(());
    }
    let rows = (MIN_TASK_STEPS / (width * (1 + a.column_indices.len() / a.row_count()))).max(1);
    for_each(out.chunks_mut(rows * width).enumerate(), |(chunk, out)| {
        if width == 1 {
            multiply_vector(a, chunk * rows, x, out);
            return Ok(());
        }
        let mut poller = InterruptPoller::default();
        for (i, out) in (chunk * rows..).zip(out.chunks_exact_mut(width)) {
            out.fill(T::neg_infinity());
            for (k, weight) in a.iter_row(i) {
                for (best, &value) in out.iter_mut().zip(&x[k as usize * width..][..width]) {
                    *best = select_max(weight + value, *best);
                }
                poller.step(width)?;
            }
        }
        Ok(())
    })
}

/// Writes the entries of A ⊗ x to `out`, starting at `first_row`.
#[inline(never)]
pub(super) fn multiply_vector<T: Float>(a: CsrView<T>, first_row: usize, x: &[T], out: &mut [T]) {
    // A single running index without bounds checks keeps the loop short enough for many loads of x
    // to be in flight. Slicing each row, or gathering in blocks, is slower on short rows.
    let (column, value) = (a.column_indices, &a.values[..a.column_indices.len()]);
    let mut slot = a.row_offsets[first_row] as usize;
    for (out, &end) in out.iter_mut().zip(&a.row_offsets[first_row + 1..]) {
        let (end, mut best) = (column.len().min(end as usize), T::neg_infinity());
        while slot < end {
            best = select_max(value[slot] + x[column[slot] as usize], best);
            slot += 1;
        }
        *out = best;
    }
}

/// Writes X ⊗ A to `out`, where X has `height` rows, in O(entries × `height`) time.
pub fn multiply_dense_sparse<T: Float>(
    x: &[T],
    height: usize,
    a: CsrView<T>,
    out: &mut [T],
) -> Result<()> {
    check_equal_lengths("the sizes of the factors", height * a.row_count(), x.len())?;
    check_equal_lengths(
        "the sizes of the result",
        height * a.column_count,
        out.len(),
    )?;
    if out.is_empty() {
        return Ok(());
    }
    let rows = (MIN_TASK_STEPS / (a.column_indices.len() + a.row_count() + a.column_count)).max(1);
    let chunks = out.chunks_mut(rows * a.column_count).enumerate();
    for_each(chunks, |(chunk, out)| {
        let mut poller = InterruptPoller::default();
        for (i, out) in (chunk * rows..).zip(out.chunks_exact_mut(a.column_count)) {
            out.fill(T::neg_infinity());
            for (k, &value) in x[i * a.row_count()..][..a.row_count()].iter().enumerate() {
                for (j, weight) in a.iter_row(k) {
                    out[j as usize] = select_max(value + weight, out[j as usize]);
                }
                poller.step(1 + a.slots(k).len())?;
            }
        }
        Ok(())
    })
}

/// Rounds each vector x = A \ b as [`crate::dense::ldiv`] does. `bounds` and `x` hold the
/// concatenated vectors b and x.
pub fn round_residuals<T: Float>(a: CsrView<T>, bounds: &[T], x: &mut [T]) -> Result<()> {
    if bounds.is_empty() || x.is_empty() {
        return Ok(());
    }
    check_equal_lengths(
        "the numbers of vectors",
        bounds.len() / a.row_count(),
        x.len() / a.column_count,
    )?;
    for_each(
        x.chunks_mut(a.column_count)
            .zip(bounds.chunks(a.row_count())),
        |(x, bounds)| {
            let (mut column, mut poller) = (
                ResidualRounder::new(x.iter(), bounds.iter())?,
                InterruptPoller::default(),
            );
            for (row, &bound) in bounds.iter().enumerate() {
                (a.iter_row(row))
                    .try_for_each(|(j, weight)| column.add_constraint(j as usize, weight, bound))?;
                poller.step(1 + a.slots(row).len())?;
            }
            x.copy_from_slice(&column.finish());
            Ok(())
        },
    )
}
