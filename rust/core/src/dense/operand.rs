//! Operands and results of the product, to which all other operations are reduced.

use ndarray::{Array2, ArrayView2};

use super::float::Float;
use super::semiring::{Semiring, make_entry_error};
use crate::runtime::{for_each, memory};
use crate::{Error, Result};

/// The number of entries per parallel task in a pass over a matrix.
pub(super) const ENTRIES_PER_TASK: usize = 1 << 18;

/// A matrix whose entries are those of `view` times `sign`. Min-plus is max-plus on negated
/// entries.
#[derive(Clone, Copy)]
pub(super) struct SignedView<'a, T> {
    pub view: ArrayView2<'a, T>,
    /// 1 or −1.
    pub sign: T,
}

impl<'a, T: Float> SignedView<'a, T> {
    /// Returns `view` as an operand whose ⊕ is max, so it is negated if `semiring` is min-plus.
    pub fn new(view: ArrayView2<'a, T>, semiring: Semiring) -> Self {
        let sign = match semiring {
            Semiring::MinPlus => -T::one(),
            _ => T::one(),
        };
        Self { view, sign }
    }

    /// Returns `view` with a sign of 1.
    pub fn from_view(view: ArrayView2<'a, T>) -> Self {
        Self::new(view, Semiring::MaxPlus)
    }

    /// Returns the same view with the opposite sign.
    pub fn negated(self) -> Self {
        let sign = -self.sign;
        Self { sign, ..self }
    }

    /// Returns the view with rows and columns swapped, without copying.
    pub fn transposed(self) -> Self {
        let view = self.view.reversed_axes();
        Self { view, ..self }
    }

    /// Returns the entry at (`row`, `column`), with `sign` applied.
    pub fn get(&self, row: usize, column: usize) -> T {
        self.view[(row, column)] * self.sign
    }

    /// Fails if any entry is not valid in `semiring`.
    pub fn check_entries(&self, semiring: Semiring) -> Result<()> {
        let is_valid =
            (self.view).fold(true, |is_valid, &entry| is_valid & semiring.contains(entry));
        is_valid
            .then_some(())
            .ok_or_else(|| make_entry_error(semiring))
    }

    /// Returns the order of the matrix, or an error if it is not square.
    pub fn get_order(&self) -> Result<usize> {
        match self.view.dim() {
            (rows, columns) if rows == columns => Ok(rows),
            (rows, columns) => Err(Error::Invalid(format!(
                "a must be a square matrix, but it is {rows} × {columns}"
            ))),
        }
    }
}

/// Fails unless `copies` matrices of this shape fit in memory.
pub(super) fn require_matrices<T>((rows, columns): (usize, usize), copies: u128) -> Result<()> {
    let bytes = (rows as u128 * columns as u128).saturating_mul(copies * size_of::<T>() as u128);
    memory::require_memory(bytes, || format!("a {rows} × {columns} result"))
}

/// Returns a row-major matrix filled with `value`.
pub(super) fn make_filled_matrix<T: Float>(shape: (usize, usize), value: T) -> Result<Array2<T>> {
    require_matrices::<T>(shape, 1)?;
    if shape.0 * shape.1 <= ENTRIES_PER_TASK {
        return Ok(Array2::from_elem(shape, value));
    }
    // Zeroed pages are mapped on first access, so filling in parallel shares the page faults.
    let mut matrix = Array2::zeros(shape);
    map_in_place(as_flat_mut(&mut matrix), |_| value)?;
    Ok(matrix)
}

/// Returns the entries of a row-major `matrix` as one slice.
pub(super) fn as_flat_mut<T>(matrix: &mut Array2<T>) -> &mut [T] {
    matrix.as_slice_mut().expect("results are row-major")
}

/// Replaces each of `values` by its `transform`, in parallel if there are many.
fn map_in_place<T: Float>(values: &mut [T], transform: impl Fn(T) -> T + Sync) -> Result<()> {
    for_each(values.chunks_mut(ENTRIES_PER_TASK), |chunk| {
        chunk
            .iter_mut()
            .for_each(|entry| *entry = transform(*entry));
        Ok(())
    })
}

/// Negates every value, without producing −0.
pub(super) fn negate_values<T: Float>(values: &mut [T]) -> Result<()> {
    map_in_place(values, |entry| T::zero() - entry)
}

/// Returns `sign` · `matrix`, without producing −0.
pub(super) fn apply_sign<T: Float>(mut matrix: Array2<T>, sign: T) -> Result<Array2<T>> {
    if sign < T::zero() {
        negate_values(as_flat_mut(&mut matrix))?;
    }
    Ok(matrix)
}
