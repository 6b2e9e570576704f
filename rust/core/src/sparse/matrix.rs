//! The compressed sparse row (CSR) format, owned and borrowed.

use std::ops::Range;

use crate::dense::Float;
use crate::runtime::memory::{require_memory, try_with_capacity};
use crate::{Error, Result};

/// The maximum number of rows, columns or entries, which equals the limit on nodes and arcs.
pub(crate) const MAX_ENTRIES: usize = (1 << 31) - 1;

/// A matrix whose row i has the entries `row_offsets[i]..row_offsets[i + 1]`, sorted by column.
#[derive(Debug, Clone, PartialEq)]
pub struct Csr<T> {
    /// The number of columns.
    pub column_count: usize,
    /// The offset of each row's first entry, followed by the number of entries.
    pub row_offsets: Vec<u32>,
    /// The column of each entry.
    pub column_indices: Vec<u32>,
    /// The value of each entry, which is never ε.
    pub values: Vec<T>,
}

/// A borrowed [`Csr`].
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct CsrView<'a, T> {
    pub column_count: usize,
    pub row_offsets: &'a [u32],
    pub column_indices: &'a [u32],
    pub values: &'a [T],
}

/// Fails unless `copies` matrices with this number of `entries` fit in memory and in the index
/// type.
pub(crate) fn require_entries<T>(entries: usize, copies: usize, description: &str) -> Result<()> {
    let bytes = entries as u128 * (copies * (4 + size_of::<T>())) as u128;
    require_memory(bytes, || {
        format!("{description} of {entries} entries or more")
    })?;
    if entries > MAX_ENTRIES {
        return Err(Error::Limit(format!(
            "{description} would have {entries} entries or more, but a sparse matrix has fewer \
             than 2³¹"
        )));
    }
    Ok(())
}

/// Counts the entries of a growing result, and fails soon after they exceed the available memory.
#[derive(Default)]
pub(crate) struct EntryCounter {
    total: usize,
    checked_total: usize,
}

impl EntryCounter {
    /// Adds `entries` to the count, and periodically checks that two copies of the result fit in
    /// memory. `description` names the result in the error.
    pub fn add_entries<T>(&mut self, entries: usize, description: &str) -> Result<()> {
        self.total += entries;
        if self.total > self.checked_total + (1 << 21) || self.total > MAX_ENTRIES {
            require_entries::<T>(self.total, 2, description)?;
            self.checked_total = self.total;
        }
        Ok(())
    }
}

impl<T: Float> Csr<T> {
    /// Returns a matrix with no rows, and capacity for `rows` rows and `entries` entries.
    pub(crate) fn with_capacity(rows: usize, columns: usize, entries: usize) -> Result<Self> {
        let mut start = try_with_capacity(rows + 1)?;
        start.push(0);
        Ok(Self {
            column_count: columns,
            row_offsets: start,
            column_indices: try_with_capacity(entries)?,
            values: try_with_capacity(entries)?,
        })
    }

    /// Appends an entry to the current row, unless it is ε. The caller must have reserved capacity.
    #[inline]
    pub(crate) fn push(&mut self, column: u32, value: T) {
        if value > T::neg_infinity() {
            self.column_indices.push(column);
            self.values.push(value);
        }
    }

    /// Finishes the current row.
    #[inline]
    pub(crate) fn end_row(&mut self) {
        self.row_offsets.push(self.column_indices.len() as u32);
    }

    /// A borrowed view of the matrix.
    pub fn view(&self) -> CsrView<'_, T> {
        CsrView {
            column_count: self.column_count,
            row_offsets: &self.row_offsets,
            column_indices: &self.column_indices,
            values: &self.values,
        }
    }
}

impl<'a, T: Float> CsrView<'a, T> {
    /// The number of rows.
    pub fn row_count(&self) -> usize {
        self.row_offsets.len() - 1
    }

    /// The range of the entries of `row` in `column_indices` and `values`.
    #[inline]
    pub fn slots(&self, row: usize) -> Range<usize> {
        self.row_offsets[row] as usize..self.row_offsets[row + 1] as usize
    }

    /// The entries of a row, as (column, value).
    #[inline]
    pub fn iter_row(&self, row: usize) -> impl ExactSizeIterator<Item = (u32, T)> + use<'a, T> {
        let slots = self.slots(row);
        (self.column_indices[slots.clone()].iter().copied()).zip(self.values[slots].iter().copied())
    }

    /// The row of each entry.
    pub fn entry_rows(&self) -> Result<Vec<u32>> {
        let mut rows = try_with_capacity(self.column_indices.len())?;
        for (row, &end) in self.row_offsets[1..].iter().enumerate() {
            rows.resize(end as usize, row as u32);
        }
        Ok(rows)
    }
}

/// Fails unless `left` equals `right`. `description` names them in the message.
pub(super) fn check_equal_lengths(description: &str, left: usize, right: usize) -> Result<()> {
    if left == right {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{description} must be equal, but they are {left} and {right}"
    )))
}
