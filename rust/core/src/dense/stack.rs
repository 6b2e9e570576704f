//! Products, powers and stars of stacks of matrices, written into the caller's memory.

use ndarray::{Array2, ArrayView2, ArrayView3, ArrayViewD, Axis, Slice};

use super::blocks::Workspace;
use super::kernel::{KernelFloat, ProductTask, StridedView};
use super::operand::{as_flat_mut, negate_values};
use super::product::{check_dimensions, power, run_task};
use super::selection::get_current_routines;
use super::semiring::Semiring;
use super::star::star;
use crate::graph::CircuitRule;
use crate::runtime::{check_interrupt, for_each, for_each_with};
use crate::{Error, Result};

/// The total m · k · n of the products in one parallel task.
const TERMS_PER_TASK: usize = 1 << 19;
/// From this value of m · k · n, each single product is parallelised instead.
const MIN_SPLIT_TERMS: usize = 1 << 26;

/// Multiplies the matrices in the last two axes of `a` and `b`, whose other axes must be equal.
///
/// Writes the row-major products to `values`, and the first k that attains each entry to `index` (0
/// for ε). Their previous contents are ignored.
pub fn matmul_stacks<T: KernelFloat>(
    mut a: ArrayViewD<T>,
    mut b: ArrayViewD<T>,
    semiring: Semiring,
    values: &mut [T],
    index: Option<&mut [i64]>,
) -> Result<()> {
    if a.ndim() == 2 {
        a.insert_axis_inplace(Axis(0));
        b.insert_axis_inplace(Axis(0));
    }
    let make_shape_error = || Error::Invalid("the stacks and their results differ in shape".into());
    let (&[ref stack @ .., m, k], &[ref b_stack @ .., rows, n]) = (a.shape(), b.shape()) else {
        return Err(make_shape_error());
    };
    check_dimensions(("columns", k), ("rows", rows))?;
    let (count, matrix_size) = (stack.iter().product::<usize>(), m.saturating_mul(n));
    let index_len = index.as_ref().map_or(values.len(), |index| index.len());
    if stack != b_stack
        || count.checked_mul(matrix_size) != Some(values.len())
        || index_len != values.len()
    {
        return Err(make_shape_error());
    }
    if values.is_empty() {
        return Ok(());
    }
    // Merge the stack axes where possible, so that the outer axes are indexed less often.
    let last = Axis(stack.len() - 1);
    for outer in (0..last.0).rev().map(Axis) {
        let (mut left, mut right) = (a.clone(), b.clone());
        if !(left.merge_axes(outer, last) && right.merge_axes(outer, last)) {
            break;
        }
        (a, b) = (left, right);
    }

    let group = get_group_size(matrix_size.saturating_mul(k.max(1)), count);
    let mut index = index.map(|index| index.chunks_mut(group * matrix_size));
    let groups = values.chunks_mut(group * matrix_size).enumerate();
    let groups = groups.map(|group| (group, index.as_mut().and_then(Iterator::next)));
    let kernel = get_current_routines(semiring);
    let is_min_plus = semiring == Semiring::MinPlus;
    let sign = if is_min_plus { -T::one() } else { T::one() };
    for_each_with(
        groups,
        || Ok(Workspace::default()),
        |workspace, ((group_index, values), mut index)| {
            let (count, mut completed) = (values.len() / matrix_size, 0);
            while completed < count {
                let [a, b] = [&a, &b].map(|array| {
                    slice_stack(
                        array.view(),
                        group_index * group + completed,
                        count - completed,
                    )
                });
                for (a, b) in StridedView::iter_stack(a, sign).zip(StridedView::iter_stack(b, sign))
                {
                    let index = index
                        .as_mut()
                        .map(|array| &mut array[completed * matrix_size..]);
                    run_task(
                        kernel,
                        ProductTask::new(&mut values[completed * matrix_size..], index, a, b),
                        workspace,
                    )?;
                    completed += 1;
                }
            }
            if is_min_plus {
                negate_values(values)
            } else {
                Ok(())
            }
        },
    )
}

/// Returns up to `max_count` matrices from flat index `first`, within one run of the last stack
/// axis.
fn slice_stack<T>(mut stack: ArrayViewD<T>, first: usize, max_count: usize) -> ArrayView3<T> {
    let last = Axis(stack.ndim() - 3);
    let length = stack.len_of(last);
    let (mut outer, start) = (first / length, first % length);
    stack.slice_axis_inplace(last, Slice::from(start..length.min(start + max_count)));
    for axis in (0..last.0).rev().map(Axis) {
        let length = stack.len_of(axis);
        stack.index_axis_inplace(axis, outer % length);
        outer /= length;
    }
    stack.into_dimensionality().expect("three axes are left")
}

/// Writes [`power`] of each matrix in the last two axes of `a` to the row-major `values`.
pub fn power_stack<T: KernelFloat>(
    a: ArrayViewD<T>,
    exponent: u64,
    semiring: Semiring,
    values: &mut [T],
) -> Result<()> {
    map_square_stack(a, values, &|matrix| power(matrix, exponent, semiring))
}

/// Writes [`star`] of each matrix in the last two axes of `a` to the row-major `values`.
///
/// The error is that of the first matrix that fails. For matrix b of order n, in row-major order of
/// the other axes, an [`Error::PositiveCircuit`] lists each node as b · n + node.
pub fn star_stack<T: KernelFloat>(
    a: ArrayViewD<T>,
    semiring: Semiring,
    rule: impl Into<CircuitRule>,
    values: &mut [T],
) -> Result<()> {
    let rule = rule.into();
    map_square_stack(a, values, &|matrix| star(matrix, semiring, rule))
}

/// Writes `transform` of each square matrix of `a` to `values`. Small matrices are processed in
/// parallel, and large ones in sequence, so that `transform` can use all threads.
fn map_square_stack<T: KernelFloat>(
    mut a: ArrayViewD<T>,
    values: &mut [T],
    transform: &(dyn Fn(ArrayView2<T>) -> Result<Array2<T>> + Sync),
) -> Result<()> {
    let order = match *a.shape() {
        [.., rows, columns] if rows == columns && a.len() == values.len() => rows,
        _ => {
            return Err(Error::Invalid(format!(
                "a must be a stack of square matrices with {} entries, but its shape is {:?}",
                values.len(),
                a.shape()
            )));
        }
    };
    if values.is_empty() {
        return Ok(());
    }
    if a.ndim() == 2 {
        a.insert_axis_inplace(Axis(0));
    }
    let matrix_size = order * order;
    let group = get_group_size(matrix_size.saturating_mul(order), a.len() / matrix_size);
    let groups = values.chunks_mut(group * matrix_size).enumerate();
    for_each(groups, |(group_index, values)| {
        let mut outputs = values.chunks_exact_mut(matrix_size);
        let mut matrix_index = group_index * group;
        while outputs.len() > 0 {
            let run = slice_stack(a.view(), matrix_index, outputs.len());
            for (matrix, output) in run.outer_iter().zip(&mut outputs) {
                check_interrupt()?;
                let mut result = transform(matrix).map_err(|mut error| {
                    if let Error::PositiveCircuit { circuit } = &mut error {
                        (circuit.iter_mut()).for_each(|node| *node += matrix_index * order);
                    }
                    error
                })?;
                output.copy_from_slice(as_flat_mut(&mut result));
                matrix_index += 1;
            }
        }
        Ok(())
    })
}

/// Returns the number of matrices per parallel task, for `count` matrices of `term_count` terms.
fn get_group_size(term_count: usize, count: usize) -> usize {
    match term_count {
        MIN_SPLIT_TERMS.. => count,
        _ => TERMS_PER_TASK.div_ceil(term_count.max(512)).min(count),
    }
}
