//! Residuals, rounded so that the floating-point product with them satisfies the bound.
//!
//! Entry j of a \ b is the minimum of `b[i] − a[i, j]`. With the nearest float to that,
//! `a[i, j] + x[j]` can round to more than `b[i]`, or to less although a neighbour of `x[j]` gives
//! `b[i]`. [`ResidualRounder`] corrects both cases, inspecting only the entries of a that are
//! nearly tight.

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis};

use super::kernel::KernelFloat;
use super::operand::{SignedView, apply_sign};
use super::product::{check_dimensions, multiply_views};
use super::rounding::ResidualRounder;
use super::selection::{get_current_routines, run_vectorized};
use super::semiring::Semiring;
use crate::Result;
use crate::runtime::{InterruptPoller, for_each};

/// The number of columns of x that share one pass over a.
const COLUMNS_PER_PASS: usize = 8;

/// Returns the greatest x with a ⊗ x ≤ b in the order of `semiring`, which is −(aᵀ ⊗ −b). It takes
/// the time of one product.
///
/// The computed a ⊗ x never exceeds b, and equals b wherever any such floating-point x attains it.
pub fn ldiv<T: KernelFloat>(
    a: ArrayView2<T>,
    b: ArrayView2<T>,
    semiring: Semiring,
) -> Result<Array2<T>> {
    semiring.require_additive("ldiv")?;
    check_dimensions(("rows", a.nrows()), ("rows", b.nrows()))?;
    let (a, b) = (SignedView::new(a, semiring), SignedView::new(b, semiring));
    let mut x = apply_sign(
        multiply_views(get_current_routines(semiring), a.transposed(), b.negated())?,
        -T::one(),
    )?;
    round_solution(a, b, x.view_mut())?;
    apply_sign(x, a.sign)
}

/// Returns the greatest x with x ⊗ a ≤ b, which is −(−b ⊗ aᵀ), rounded as by [`ldiv`].
pub fn rdiv<T: KernelFloat>(
    b: ArrayView2<T>,
    a: ArrayView2<T>,
    semiring: Semiring,
) -> Result<Array2<T>> {
    semiring.require_additive("rdiv")?;
    check_dimensions(("columns", a.ncols()), ("columns", b.ncols()))?;
    let (a, b) = (SignedView::new(a, semiring), SignedView::new(b, semiring));
    let mut x = apply_sign(
        multiply_views(get_current_routines(semiring), b.negated(), a.transposed())?,
        -T::one(),
    )?;
    round_solution(a.transposed(), b.transposed(), x.view_mut().reversed_axes())?;
    apply_sign(x, a.sign)
}

/// Corrects x = a \ b, whose entries have been rounded to nearest.
fn round_solution<T: KernelFloat>(
    a: SignedView<T>,
    b: SignedView<T>,
    mut x: ArrayViewMut2<T>,
) -> Result<()> {
    if has_exact_differences(b.view) && has_exact_differences(a.view) {
        return Ok(());
    }
    let bounds = b.view.axis_chunks_iter(Axis(1), COLUMNS_PER_PASS);
    let chunks = x
        .axis_chunks_iter_mut(Axis(1), COLUMNS_PER_PASS)
        .zip(bounds);
    for_each(chunks, |(mut x, bounds)| {
        let columns = x.columns().into_iter().zip(bounds.columns());
        let columns = columns.map(|(x, bounds)| ResidualRounder::new(x.iter(), bounds.iter()));
        let mut columns = columns.collect::<Result<Vec<_>>>()?;
        let (mut row_buffer, mut poller) = (Vec::new(), InterruptPoller::default());
        for (row, bounds) in a.view.rows().into_iter().zip(bounds.rows()) {
            let row = row.to_slice().unwrap_or_else(|| {
                row_buffer.clear();
                row_buffer.extend(row.iter().copied());
                &row_buffer
            });
            for (column, &bound) in columns.iter_mut().zip(bounds) {
                run_vectorized(
                    #[inline(always)]
                    || column.add_row(row, a.sign, bound * b.sign),
                )?;
            }
            poller.step(1 + row.len() * COLUMNS_PER_PASS)?;
        }
        for (x, column) in x.columns_mut().into_iter().zip(columns) {
            x.into_iter()
                .zip(column.finish())
                .for_each(|(output, value)| *output = value);
        }
        Ok(())
    })
}

/// Returns whether all finite entries are integers small enough for their differences to be exact.
fn has_exact_differences<T: KernelFloat>(matrix: ArrayView2<T>) -> bool {
    // Adding and subtracting this value rounds any smaller number to an integer.
    let rounding_shift = T::epsilon().recip();
    let is_exact = |magnitude: T| {
        ((magnitude <= rounding_shift) & (magnitude + rounding_shift - rounding_shift == magnitude))
            | magnitude.is_infinite()
    };
    matrix.fold(true, |are_all_exact, entry| {
        are_all_exact & is_exact(entry.abs())
    })
}
