//! Products and powers, and the choice of algorithm by shape.

use ndarray::{Array2, ArrayView2};

use super::blocks::{Workspace, split_range};
use super::kernel::{
    CHUNK_TERMS, KernelFloat, LaneWidth, MAX_LANES, ProductTask, Routines, StridedView,
};
use super::operand::{
    ENTRIES_PER_TASK, SignedView, apply_sign, as_flat_mut, make_filled_matrix, require_matrices,
};
use super::selection::get_current_routines;
use super::semiring::{Semiring, make_entry_error};
use super::{argmax, narrow, packed};
use crate::runtime::memory::try_collect;
use crate::runtime::{InterruptPoller, check_interrupt, for_each, for_each_with, get_thread_count};
use crate::{Error, Result};

/// Up to this value of m · k · n, packing costs more than it saves.
const MAX_DIRECT_TERMS: usize = 1 << 14;
/// The smallest min(m, k, n) at which integer lanes repay the conversion, for `f64` and for `f32`.
const MIN_INTEGER_DIMENSION: [usize; 2] = [48, 128];
/// Below this value of m · k · n, waking a thread costs more than it saves.
const MIN_PARALLEL_TERMS: usize = 1 << 21;

/// Returns a ⊗ b, in O(m · k · n) time. It needs a few megabytes in addition to the result.
///
/// ```
/// use maxplus_core::dense::{Semiring::MaxPlus, matmul};
/// use ndarray::array;
///
/// let a = array![[2.0, 5.0], [3.0, 3.0]];
/// assert_eq!(matmul(a.view(), a.view(), MaxPlus)?, array![[8.0, 8.0], [6.0, 8.0]]);
/// # Ok::<(), maxplus_core::Error>(())
/// ```
pub fn matmul<T: KernelFloat>(
    a: ArrayView2<T>,
    b: ArrayView2<T>,
    semiring: Semiring,
) -> Result<Array2<T>> {
    check_dimensions(("columns", a.ncols()), ("rows", b.nrows()))?;
    let (a, b) = (SignedView::new(a, semiring), SignedView::new(b, semiring));
    apply_sign(
        multiply_views(get_current_routines(semiring), a, b)?,
        a.sign,
    )
}

/// One product in the computation of a power of a.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PowerStep {
    /// result ← result ⊗ result.
    Square,
    /// result ← result ⊗ a.
    MultiplyByBase,
}

/// Returns the steps that turn result = a into a to the power `exponent`. There are none for an
/// `exponent` below 2. Their order determines the rounding of [`power`].
pub fn iter_power_steps(exponent: u64) -> impl Iterator<Item = PowerStep> {
    (0..exponent.max(1).ilog2()).rev().flat_map(move |bit| {
        let multiplication = (exponent >> bit & 1 == 1).then_some(PowerStep::MultiplyByBase);
        std::iter::once(PowerStep::Square).chain(multiplication)
    })
}

/// Returns a ⊗ … ⊗ a with `exponent` factors, using at most 2 log₂ `exponent` products. For an
/// `exponent` of 0, this is the identity matrix.
pub fn power<T: KernelFloat>(
    a: ArrayView2<T>,
    exponent: u64,
    semiring: Semiring,
) -> Result<Array2<T>> {
    let a = SignedView::new(a, semiring);
    let (order, kernel) = (a.get_order()?, get_current_routines::<T>(semiring));
    require_matrices::<T>((order, order), if exponent > 2 { 2 } else { 1 })?;
    if exponent < 2 {
        a.check_entries(semiring)?;
        let mut result = make_filled_matrix((order, order), kernel.epsilon())?;
        match exponent {
            0 => result.diag_mut().fill(semiring.unit()),
            _ => result.zip_mut_with(&a.view, |output, &entry| {
                *output = entry * a.sign + T::zero()
            }),
        }
        return apply_sign(result, a.sign);
    }
    // The first step squares `a` itself, without a copy.
    let mut result = multiply_views(kernel, a, a)?;
    for step in iter_power_steps(exponent).skip(1) {
        let left = SignedView::from_view(result.view());
        result = match step {
            PowerStep::Square => multiply_views(kernel, left, left)?,
            PowerStep::MultiplyByBase => multiply_views(kernel, left, a)?,
        };
    }
    apply_sign(result, a.sign)
}

/// Fails unless the named axis of `a` and the named axis of `b` have equal lengths.
pub(super) fn check_dimensions(
    (a_axis, a_length): (&str, usize),
    (b_axis, b_length): (&str, usize),
) -> Result<()> {
    if a_length == b_length {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "b must have as many {b_axis} as a has {a_axis}, {a_length}, but it has {b_length}"
    )))
}

/// Returns the product of operands with compatible shapes, in the semiring of `kernel`.
pub(super) fn multiply_views<T: KernelFloat>(
    kernel: &Routines<T>,
    a: SignedView<T>,
    b: SignedView<T>,
) -> Result<Array2<T>> {
    let shape = (a.view.nrows(), b.view.ncols());
    require_matrices::<T>(shape, 1)?;
    let mut c = Array2::zeros(shape);
    run_task(
        kernel,
        ProductTask::new(as_flat_mut(&mut c), None, a.into(), b.into()),
        &mut Workspace::default(),
    )?;
    Ok(c)
}

/// c ← c ⊕ a ⊗ b, where `c` is row-major.
pub(super) fn accumulate_product<T: KernelFloat>(
    kernel: &Routines<T>,
    c: &mut [T],
    a: SignedView<T>,
    b: SignedView<T>,
) -> Result<()> {
    let mut product = ProductTask::new(c, None, a.into(), b.into());
    product.overwrite = false;
    run_task(kernel, product, &mut Workspace::default())
}

/// Computes a product of any shape with the fastest applicable algorithm.
#[inline(always)]
pub(super) fn run_task<T: KernelFloat>(
    kernel: &Routines<T>,
    mut product: ProductTask<T>,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    let ((m, k, n), is_values_only) = (product.dim(), product.index.is_none());
    let term_count = (m * n).saturating_mul(k);
    if term_count == 0 {
        return multiply_empty(kernel, &mut product);
    }
    if term_count <= MAX_DIRECT_TERMS {
        return multiply_small(kernel, &mut product, workspace);
    }
    if m.min(n) == 1 && is_values_only {
        let ProductTask { a, b, .. } = product;
        let (a, x) = if n == 1 {
            (a, b)
        } else {
            (b.transposed(), a.transposed())
        };
        if has_long_rows(a) || has_long_rows(a.transposed()) {
            if product.overwrite {
                product.c.as_flat_mut().fill(kernel.epsilon());
            }
            return multiply_by_column(kernel, product.c.as_flat_mut(), a, x);
        }
    }
    if term_count < MIN_PARALLEL_TERMS || get_thread_count() == 1 {
        return run_task_serially(kernel, &mut product, workspace);
    }
    let run_subtask =
        |workspace: &mut _, mut subtask| run_task_serially(kernel, &mut subtask, workspace);
    for_each_with(
        product.split_for_threads(get_thread_count(), &kernel.tiles),
        || Ok(Workspace::default()),
        run_subtask,
    )
}

/// Computes `product`, which must have no zero dimension, on the current thread. Its shape selects
/// the direct, argmax, integer or floating-point algorithm.
#[inline(always)]
fn run_task_serially<T: KernelFloat>(
    kernel: &Routines<T>,
    product: &mut ProductTask<T>,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    let (m, k, n) = product.dim();
    let (tiles, is_values_only) = (&kernel.tiles, product.index.is_none());
    // Tiles are not worthwhile for a tiny B, nor is the chunked argmax for few terms.
    if k.saturating_mul(n) <= 128 || !is_values_only && k <= 2 * CHUNK_TERMS {
        product.for_each_block(
            (k, 4 * MAX_DIRECT_TERMS / size_of::<T>(), tiles.width),
            |block, _| {
                let n = block.dim().2;
                split_range(m, 256).try_for_each(|rows| {
                    workspace.poller.step(rows.len() * k * n / 8)?;
                    multiply_small(kernel, &mut block.slice_block(rows, 0..k, 0..n), workspace)
                })
            },
        )
    } else if !is_values_only {
        argmax::multiply_with_index(kernel, product, workspace)
    } else if kernel.semiring == Semiring::MaxPlus
        && m.min(k).min(n) >= MIN_INTEGER_DIMENSION[usize::from(size_of::<T>() == 4)]
    {
        narrow::multiply_integers(kernel, product, LaneWidth::Bits16, workspace)
    } else {
        packed::multiply_floats(kernel, product, workspace)
    }
}

/// Computes a small `product` without packing. B is copied first if its rows are not contiguous.
#[inline(always)]
fn multiply_small<T: KernelFloat>(
    kernel: &Routines<T>,
    product: &mut ProductTask<T>,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    if product.b.has_contiguous_rows() {
        return kernel.multiply_direct(product);
    }
    let ((m, k, n), b) = (product.dim(), workspace.panels.copy_view(product.b)?);
    kernel.multiply_direct(&mut ProductTask {
        b,
        ..product.slice_block(0..m, 0..k, 0..n)
    })
}

/// Computes a product with a zero dimension. Its operands are still validated.
#[cold]
fn multiply_empty<T: KernelFloat>(
    kernel: &Routines<T>,
    product: &mut ProductTask<T>,
) -> Result<()> {
    for operand in [product.a, product.b] {
        let (rows, columns) = operand.dim();
        let mut poller = InterruptPoller::default();
        for entry in 0..rows * columns {
            poller.step(1)?;
            if !kernel
                .semiring
                .contains(operand.get_entry(entry / columns, entry % columns))
            {
                return Err(make_entry_error(kernel.semiring));
            }
        }
    }
    if product.overwrite {
        product.c.as_flat_mut().fill(kernel.epsilon());
        product
            .index
            .iter_mut()
            .for_each(|index| index.as_flat_mut().fill(0));
    }
    Ok(())
}

/// Returns whether the rows of `a` are contiguous and fill at least one vector of any kernel.
fn has_long_rows<T: KernelFloat>(a: StridedView<T>) -> bool {
    a.has_contiguous_rows() && a.dim().1 >= MAX_LANES
}

/// Computes c ← c ⊕ a ⊗ x for a single column x. `a` or its transpose must have long rows.
fn multiply_by_column<T: KernelFloat>(
    kernel: &Routines<T>,
    c: &mut [T],
    a: StridedView<T>,
    x: StridedView<T>,
) -> Result<()> {
    let x = try_collect((0..x.dim().0).map(|row| x.get_entry(row, 0) * x.sign + T::zero()))?;
    kernel.check_entries(&x)?;
    // The last chunk includes the remainder, so that no chunk is shorter than a vector.
    let rows =
        ENTRIES_PER_TASK
            .div_ceil(x.len())
            .max(if has_long_rows(a) { MAX_LANES } else { 2048 });
    let (full_chunks, last) = c.split_at_mut((c.len() / rows).saturating_sub(1) * rows);
    for_each(
        full_chunks.chunks_mut(rows).chain([last]).enumerate(),
        |(chunk, c)| {
            let a = a.slice_rows(chunk * rows..chunk * rows + c.len());
            let terms = if has_long_rows(a) { x.len() } else { 1024 };
            split_range(x.len(), terms).try_for_each(|terms| {
                check_interrupt()?;
                kernel.multiply_vector(c, &a.slice_columns(terms.clone()), &x[terms])
            })
        },
    )
}
