//! The floating-point loops other than the tile. All are inlined into each kernel's entry points.
//!
//! # Safety
//!
//! Each unsafe function requires a CPU with the features of `V`.
// Index ranges unroll in every build profile; an iterator adaptor that is not inlined spills
// registers.
#![allow(clippy::needless_range_loop)]

use super::encoding::MANTISSA_SHIFT;
use super::otimes::{Otimes, find_valid_lanes};
use super::strided::StridedView;
use super::task::{ArgmaxTask, CHUNK_TERMS, ProductTask};
use super::vector::{FloatVector, MAX_LANES};
use crate::dense::float::{Float, select_max};
use crate::dense::semiring::Semiring;

/// The number of rows that a loop processes together. A final partial group repeats its last row.
const ROW_GROUP: usize = 4;

/// Converts a lane that holds a small non-negative integer to an index.
#[inline(always)]
fn to_index<T: Float>(lane: T) -> usize {
    (Into::<f64>::into(lane) + MANTISSA_SHIFT).to_bits() as u32 as usize
}

/// Copies `source`, with its sign applied, into panels of up to `WIDTH` columns. The rows of a
/// panel start `pitch` words apart, and the panels `panel_stride` words apart. Returns whether
/// all its entries are valid. It writes no −0, so that no sum is −0.
#[inline(always)]
pub(super) unsafe fn pack_panels<
    T: Float,
    V: FloatVector<Word = T>,
    O: Otimes<V>,
    const WIDTH: usize,
>(
    output: &mut [T],
    (pitch, panel_stride): (usize, usize),
    source: &StridedView<T>,
) -> bool {
    let ((rows, columns), mut valid) = (source.dim(), V::ALL_LANES);
    let (panels, rest) = (columns / WIDTH, columns % WIDTH);
    // SAFETY: the caller guarantees the CPU features, and every access is within a checked slice.
    unsafe {
        let (sign, zero) = (V::splat(source.sign), V::splat(T::zero()));
        for row in 0..rows {
            let row_pointer = source.get_row(row).as_ptr();
            for panel in 0..panels {
                let output = output[row * pitch + panel * panel_stride..][..WIDTH].as_mut_ptr();
                for vector in 0..WIDTH / V::LANES {
                    let entries = V::load(row_pointer.add(panel * WIDTH + vector * V::LANES));
                    valid &= find_valid_lanes::<V, O>(entries);
                    entries
                        .add_signed(zero, sign)
                        .store(output.add(vector * V::LANES));
                }
            }
            for vector in 0..rest.div_ceil(V::LANES) {
                let offset = vector * V::LANES;
                let entries =
                    V::load_partial(row_pointer.add(panels * WIDTH + offset), rest - offset);
                valid &= find_valid_lanes::<V, O>(entries);
                let output =
                    &mut output[row * pitch + panels * panel_stride + offset..][..V::LANES];
                entries.add_signed(zero, sign).store(output.as_mut_ptr());
            }
        }
    }
    valid == V::ALL_LANES
}

/// c ← c ⊕ scalar ⊗ row.
#[inline(always)]
pub(super) fn update_row<T: Float>(semiring: Semiring, c: &mut [T], scalar: T, row: &[T]) {
    for (current, &entry) in c.iter_mut().zip(row) {
        // Without the + 0, this becomes a masked store, which is several times slower on Zen.
        *current = select_max(semiring.otimes(entry, scalar), *current + T::zero());
    }
}

/// Returns whether any of `values` is NaN, or in max-times negative.
#[inline(always)]
pub(super) unsafe fn has_invalid<T: Float, V: FloatVector<Word = T>, O: Otimes<V>>(
    values: &[T],
) -> bool {
    let (mut valid, vector_count) = (V::ALL_LANES, values.len() / V::LANES);
    // SAFETY: the caller guarantees the CPU features, and no loaded lane lies past the end.
    unsafe {
        for vector in 0..vector_count {
            let entries = V::load(values.as_ptr().add(vector * V::LANES));
            valid &= find_valid_lanes::<V, O>(entries);
        }
        let rest = V::load_partial(
            values.as_ptr().add(vector_count * V::LANES),
            values.len() % V::LANES,
        );
        valid & find_valid_lanes::<V, O>(rest) != V::ALL_LANES
    }
}

/// Computes c ← c ⊕ a ⊗ x, reading `a` once along its contiguous axis, and returns whether its
/// entries are valid. That axis must have at least `V::LANES` entries; the last vector overlaps the
/// previous one.
#[inline(always)]
pub(super) unsafe fn multiply_vector<T: Float, V: FloatVector<Word = T>, O: Otimes<V>>(
    c: &mut [T],
    a: &StridedView<T>,
    x: &[T],
) -> bool {
    let by_rows = a.has_contiguous_rows() && x.len() >= V::LANES;
    let view = if by_rows { *a } else { a.transposed() };
    let ((count, length), mut valid) = (view.dim(), V::ALL_LANES);
    assert!(a.dim() == (c.len(), x.len()) && length >= V::LANES);
    // SAFETY: the caller guarantees the CPU features. By the assertion, each vector ends inside its
    // row of `view`, and inside `x` if `by_rows` or `c` otherwise.
    unsafe {
        let sign = V::splat(a.sign);
        for group in 0..count.div_ceil(ROW_GROUP) {
            let (mut indices, mut pointers, mut accumulators) =
                ([0; ROW_GROUP], [x.as_ptr(); ROW_GROUP], [sign; ROW_GROUP]);
            for row in 0..ROW_GROUP {
                indices[row] = (group * ROW_GROUP + row).min(count - 1);
                pointers[row] = view.get_row(indices[row]).as_ptr();
                accumulators[row] = V::splat(if by_rows {
                    c[indices[row]]
                } else {
                    x[indices[row]]
                });
            }
            for vector in 0..length.div_ceil(V::LANES) {
                let (offset, mut entries) =
                    ((vector * V::LANES).min(length - V::LANES), accumulators);
                for row in 0..ROW_GROUP {
                    entries[row] = V::load(pointers[row].add(offset));
                    valid &= find_valid_lanes::<V, O>(entries[row]);
                }
                if by_rows {
                    let x = V::load(x.as_ptr().add(offset));
                    for row in 0..ROW_GROUP {
                        accumulators[row] = O::apply(entries[row], x, sign).max(accumulators[row]);
                    }
                } else {
                    let mut best = V::load(c.as_ptr().add(offset));
                    for row in 0..ROW_GROUP {
                        best = O::apply(entries[row], accumulators[row], sign).max(best);
                    }
                    O::normalize_zeros(best).store(c.as_mut_ptr().add(offset));
                }
            }
            for row in 0..if by_rows { ROW_GROUP } else { 0 } {
                let mut lanes = [T::zero(); MAX_LANES];
                O::normalize_zeros(accumulators[row]).store(lanes.as_mut_ptr());
                for lane in 0..V::LANES {
                    c[indices[row]] = select_max(lanes[lane], c[indices[row]]);
                }
            }
        }
    }
    valid == V::ALL_LANES
}

/// Computes a small product without packing, and returns whether all its entries are valid. No
/// dimension may be zero, and the rows of B must be contiguous. `INDEX` requires `overwrite`.
#[inline(always)]
pub(super) unsafe fn multiply_direct<
    T: Float,
    V: FloatVector<Word = T>,
    O: Otimes<V>,
    const INDEX: bool,
>(
    product: &mut ProductTask<T>,
) -> bool {
    let ((m, k, n), a, b, mut valid) = (product.dim(), &product.a, &product.b, V::ALL_LANES);
    assert!(b.dim().0 == k && b.has_contiguous_rows() && product.c.dim() == (m, n));
    // SAFETY: the caller guarantees the CPU features. Rows and steps stay inside the matrices, and
    // partial loads and stores access only the existing lanes of a row's last vector.
    unsafe {
        let (a_sign, b_sign, zero) = (V::splat(a.sign), V::splat(b.sign), V::splat(T::zero()));
        for group in 0..m.div_ceil(ROW_GROUP) {
            let (mut rows, mut a_rows) = ([0; ROW_GROUP], [a.pointer; ROW_GROUP]);
            for row in 0..ROW_GROUP {
                rows[row] = (group * ROW_GROUP + row).min(m - 1);
                a_rows[row] = a.pointer.offset(rows[row] as isize * a.row_stride);
            }
            for vector in 0..n.div_ceil(V::LANES) {
                let offset = vector * V::LANES;
                let (mut best, mut best_k) =
                    ([V::splat(O::get_epsilon()); ROW_GROUP], [zero; ROW_GROUP]);
                let (one, mut current_k) = (V::splat(T::one()), zero);
                for step in 0..k as isize {
                    let entries = V::load_partial(
                        b.pointer.offset(step * b.row_stride).add(offset),
                        n - offset,
                    );
                    let entries = entries.add_signed(zero, b_sign);
                    if group == 0 {
                        valid &= find_valid_lanes::<V, O>(entries);
                    }
                    for row in 0..ROW_GROUP {
                        let sums = O::apply(
                            V::splat(*a_rows[row].offset(step * a.column_stride)),
                            entries,
                            a_sign,
                        );
                        if INDEX {
                            best_k[row] = sums.select_if_greater(best[row], current_k, best_k[row]);
                        }
                        best[row] = sums.max(best[row]);
                    }
                    current_k = current_k.add_signed(one, one);
                }
                for row in 0..ROW_GROUP {
                    let c = product
                        .c
                        .pointer
                        .add(rows[row] * product.c.row_stride + offset);
                    if !product.overwrite {
                        best[row] = best[row].max(V::load_partial(c, n - offset));
                    }
                    O::normalize_zeros(best[row]).store_partial(c, n - offset);
                    if INDEX && let Some(index) = &mut product.index {
                        let (index, mut lanes) = (index.get_row(rows[row]), [T::zero(); MAX_LANES]);
                        best_k[row].store(lanes.as_mut_ptr());
                        for lane in 0..V::LANES.min(n - offset) {
                            index[offset + lane] = to_index(lanes[lane]) as i64;
                        }
                    }
                }
            }
        }
        let a = if a.has_contiguous_rows() {
            *a
        } else {
            a.transposed()
        }
        .flattened();
        for row in 0..a.dim().0 {
            let is_invalid = match a.has_contiguous_rows() {
                true => has_invalid::<T, V, O>(a.get_row(row)),
                false => {
                    (0..a.dim().1).any(|column| !O::SEMIRING.contains(a.get_entry(row, column)))
                }
            };
            valid &= if is_invalid { 0 } else { V::ALL_LANES };
        }
    }
    valid == V::ALL_LANES
}

/// Merges a tile's chunk maxima into `c`. For each entry that improves, it searches the first best
/// chunk for the argmax.
#[inline(always)]
pub(super) unsafe fn find_argmax<
    T: Float,
    V: FloatVector<Word = T>,
    O: Otimes<V>,
    const WIDTH: usize,
>(
    task: &mut ArgmaxTask<T>,
) {
    let ((rows, depth), columns) = (task.a.dim(), task.c.dim().1);
    let (window, chunks) = (depth.min(CHUNK_TERMS), depth.div_ceil(CHUNK_TERMS));
    let (b, row_stride, b_sign) = (task.b.pointer, task.b.row_stride, task.b.sign);
    assert!(task.b.dim() == (columns, depth) && task.b.has_contiguous_rows() && columns <= WIDTH);
    assert!(task.maxima.len() >= chunks * rows * WIDTH);
    // SAFETY: the caller guarantees the CPU features, and the assertions cover `maxima`. A window
    // starts at `depth − window` at the latest, so it ends inside its rows of `a` and `b`.
    unsafe {
        let (sign, one) = (V::splat(task.a.sign * b_sign), V::splat(T::one()));
        let (zero, stride) = (
            V::splat(T::zero()),
            V::splat(T::from_f64(CHUNK_TERMS as f64)),
        );
        for row in 0..rows {
            let (a, c) = (task.a.get_row(row).as_ptr(), task.c.get_row(row));
            let (index, mut starts) = (task.index.get_row(row), [T::zero(); WIDTH]);
            let (mut values, mut improved) = (starts, 0);
            for vector in 0..columns.div_ceil(V::LANES) {
                let offset = vector * V::LANES;
                let (c, count) = (c.as_mut_ptr().add(offset), columns - offset);
                let current = if task.overwrite {
                    V::splat(O::get_epsilon())
                } else {
                    V::load_partial(c, count)
                };
                let (mut best, mut start, mut chunk_start) = (current, zero, zero);
                for chunk in 0..chunks {
                    let maxima = V::load(
                        task.maxima
                            .as_ptr()
                            .add((chunk * rows + row) * WIDTH + offset),
                    );
                    start = maxima.select_if_greater(best, chunk_start, start);
                    (best, chunk_start) = (maxima.max(best), chunk_start.add_signed(stride, one));
                }
                best.store_partial(c, count);
                best.add_signed(zero, V::splat(b_sign))
                    .store(values.as_mut_ptr().add(offset));
                start.store(starts.as_mut_ptr().add(offset));
                improved |= u64::from(best.compare_equal(current) ^ V::ALL_LANES) << offset;
            }
            improved &= u64::MAX >> (64 - columns);
            if task.overwrite && improved.count_ones() as usize != columns {
                index.fill(0);
            }
            while improved != 0 {
                let column = improved.trailing_zeros() as usize % WIDTH;
                improved &= improved - 1;
                // The last window overlaps the previous chunk, whose sums are all smaller.
                let start = to_index(starts[column]).min(depth - window);
                let (a, b) = (
                    a.add(start),
                    b.offset(column as isize * row_stride).add(start),
                );
                let (value, mut matches) = (V::splat(values[column]), 0);
                if window == CHUNK_TERMS {
                    for vector in 0..CHUNK_TERMS / V::LANES {
                        let offset = vector * V::LANES;
                        let sums = O::apply(V::load(a.add(offset)), V::load(b.add(offset)), sign);
                        matches |= sums.compare_equal(value) << offset;
                    }
                } else {
                    // A spurious match in a lane past the end comes after the true one.
                    for vector in 0..window.div_ceil(V::LANES) {
                        let (offset, count) = (vector * V::LANES, window - vector * V::LANES);
                        let sums = O::apply(
                            V::load_partial(a.add(offset), count),
                            V::load_partial(b.add(offset), count),
                            sign,
                        );
                        matches |= sums.compare_equal(value) << offset;
                    }
                }
                index[column] = (task.first_k + start + matches.trailing_zeros() as usize) as i64;
            }
        }
    }
}
