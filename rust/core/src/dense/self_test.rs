//! The self-test that compares a kernel with the portable kernel before its first use.

use ndarray::Array2;

use super::blocks::Workspace;
use super::kernel::{Kernel, KernelFloat, LaneWidth, ProductTask, StridedView};
use super::operand::SignedView;
use super::semiring::Semiring;
use super::{argmax, narrow, packed};
use crate::Result;
use crate::runtime::run_interruptible;

/// (m, k, n), chosen to cover a full and a short tile, two argmax chunks, a full panel, and a panel
/// that ends inside a vector.
const SHAPE: (usize, usize, usize) = (9, 35, 67);

/// Returns whether `kernel` computes the same results as `reference`, for each float type and ⊗.
pub(super) fn matches_reference(kernel: Kernel, reference: Kernel) -> bool {
    fn matches_for_type<T: KernelFloat>(kernel: Kernel, reference: Kernel) -> bool {
        let semirings = [Semiring::MaxPlus, Semiring::MaxTimes, Semiring::MaxMin];
        semirings.into_iter().all(|semiring| {
            compute_results::<T>(kernel, semiring)
                .is_ok_and(|results| Ok(results) == compute_results::<T>(reference, semiring))
        })
    }
    // Mask interrupts, so that an interrupted call does not mark the kernel as failed.
    run_interruptible(
        || false,
        || matches_for_type::<f64>(kernel, reference) && matches_for_type::<f32>(kernel, reference),
    )
}

/// Returns the values and indices of one product with ε and ⊤, computed by each algorithm.
fn compute_results<T: KernelFloat>(
    kernel: Kernel,
    semiring: Semiring,
) -> Result<(Vec<Vec<T>>, Vec<i64>)> {
    let (kernel, (m, k, n)) = (T::get_routines(kernel, semiring), SHAPE);
    let offset = if semiring == Semiring::MaxTimes {
        0.0
    } else {
        99.0
    };
    let entry = |(row, column): (usize, usize)| match (row * 131 + column * column * 17) % 251 {
        ..20 => kernel.epsilon(),
        value => T::from_f64(value as f64 - offset),
    };
    let mut a = Array2::from_shape_fn((m, k), entry);
    let mut b = Array2::from_shape_fn((k, n), entry);
    (a[(1, k - 1)], b[(k - 1, 2)]) = (T::infinity(), kernel.epsilon());
    let (a, b) = (
        StridedView::from(SignedView::from_view(a.view())),
        StridedView::from(SignedView::from_view(b.view())),
    );

    let (mut outputs, mut index) = (vec![vec![T::zero(); m * n]; 6], vec![0; 2 * m * n]);
    let workspace = &mut Workspace::default();
    for (algorithm, c) in outputs.iter_mut().enumerate() {
        let index = algorithm
            .checked_sub(4)
            .map(|half| &mut index[half * m * n..]);
        let product = &mut ProductTask::new(c, index, a, b);
        match algorithm {
            0 => packed::multiply_floats(kernel, product, workspace)?,
            1 | 2 if semiring != Semiring::MaxPlus => {}
            1 => narrow::multiply_integers(kernel, product, LaneWidth::Bits16, workspace)?,
            2 => narrow::multiply_integers(kernel, product, LaneWidth::Bits32, workspace)?,
            4 => argmax::multiply_with_index(kernel, product, workspace)?,
            _ => kernel.multiply_direct(product)?,
        }
    }
    let (mut row, mut column) = (b.get_row(0).to_vec(), a.get_row(0).to_vec());
    kernel.multiply_vector(&mut row, &b.transposed(), a.get_row(2))?;
    kernel.multiply_vector(&mut column, &b, &row)?;
    kernel.update_row(&mut column, T::one(), a.get_row(1));
    outputs.extend([row, column]);
    Ok((outputs, index))
}
