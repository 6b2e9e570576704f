//! Construction of matrices: from triplets, from dense rows, by transposition and by ⊕.

use super::assemble::assemble_rows;
use super::matrix::{Csr, CsrView, check_equal_lengths, require_entries};
use crate::dense::{Float, select_max};
use crate::graph::{Adjacency, Arcs};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{require_memory, try_collect, try_reserve};
use crate::{Error, Result};

/// Returns the matrix with `value[k]` at (`row[k]`, `column[k]`). Duplicates are combined with ⊕.
/// Takes O(rows + entries × log entries) time.
pub fn from_triplets<T: Float>(
    (rows, columns): (usize, usize),
    row: &[u32],
    column: &[u32],
    value: &[T],
) -> Result<Csr<T>> {
    check_equal_lengths("the numbers of rows and values", row.len(), value.len())?;
    if row.iter().any(|&i| i as usize >= rows) || column.iter().any(|&j| j as usize >= columns) {
        return Err(Error::Invalid("an entry lies outside the matrix".into()));
    }
    require_memory(12 * rows as u128, || format!("a matrix of {rows} rows"))?;
    // Group by row only, so that the cost does not depend on the number of columns.
    let by_row = Adjacency::new(Arcs::new(rows, row, row)?)?;
    check_equal_lengths("the numbers of rows and columns", row.len(), column.len())?;
    let bounds = try_collect((0..rows as u32).map(|i| by_row.slots(i).len() as u32))?;
    assemble_rows(
        &bounds,
        columns,
        || Ok(Vec::new()),
        |entries: &mut Vec<(u32, T)>, i, out| {
            let triplets = &by_row.arcs()[by_row.slots(i as u32)];
            entries.clear();
            try_reserve(entries, triplets.len())?;
            entries.extend((triplets.iter()).map(|&k| (column[k as usize], value[k as usize])));
            push_unsorted(entries, out);
            Ok(())
        },
    )
}

/// Sorts `entries` by column and pushes them, combining duplicates with ⊕.
pub(super) fn push_unsorted<T: Float>(entries: &mut [(u32, T)], out: &mut Csr<T>) {
    entries.sort_unstable_by_key(|&(column, _)| column);
    for duplicates in entries.chunk_by(|a, b| a.0 == b.0) {
        let best = (duplicates.iter()).fold(T::neg_infinity(), |best, &(_, value)| {
            select_max(value, best)
        });
        out.push(duplicates[0].0, best);
    }
}

/// Returns the sparse form of the row-major matrix `dense`.
pub fn from_dense<T: Float>((rows, columns): (usize, usize), dense: &[T]) -> Result<Csr<T>> {
    check_equal_lengths("the shape and the entries", rows * columns, dense.len())?;
    let row = |i: usize| &dense[i * columns..][..columns];
    let count_entries = |i| {
        row(i)
            .iter()
            .filter(|&&entry| entry > T::neg_infinity())
            .count() as u32
    };
    let bounds = try_collect((0..rows).map(count_entries))?;
    let total = bounds.iter().map(|&count| count as usize).sum();
    require_entries::<T>(total, 2, "a sparse matrix")?;
    assemble_rows(
        &bounds,
        columns,
        || Ok(()),
        |(), i, out| {
            (0..).zip(row(i)).for_each(|(j, &value)| out.push(j, value));
            Ok(())
        },
    )
}

/// Returns Aᵀ, in O(entries + columns) time.
pub fn transpose<T: Float>(a: CsrView<T>) -> Result<Csr<T>> {
    let by_column = Adjacency::new(Arcs::new(
        a.column_count,
        a.column_indices,
        a.column_indices,
    )?)?;
    let row = a.entry_rows()?;
    let mut out = Csr::with_capacity(a.column_count, a.row_count(), row.len())?;
    let mut poller = InterruptPoller::default();
    for j in 0..a.column_count as u32 {
        for &slot in &by_column.arcs()[by_column.slots(j)] {
            out.push(row[slot as usize], a.values[slot as usize]);
        }
        out.end_row();
        poller.step(1 + by_column.slots(j).len())?;
    }
    Ok(out)
}

/// Returns A ⊕ B, in O(rows + entries) time.
pub fn oplus<T: Float>(a: CsrView<T>, b: CsrView<T>) -> Result<Csr<T>> {
    check_equal_lengths("the numbers of rows", a.row_count(), b.row_count())?;
    check_equal_lengths("the numbers of columns", a.column_count, b.column_count)?;
    require_entries::<T>(a.column_indices.len() + b.column_indices.len(), 2, "a sum")?;
    let bounds =
        try_collect((0..a.row_count()).map(|i| (a.slots(i).len() + b.slots(i).len()) as u32))?;
    assemble_rows(
        &bounds,
        a.column_count,
        || Ok(()),
        |(), i, out| {
            let mut right = b.iter_row(i).peekable();
            for (j, value) in a.iter_row(i) {
                while let Some((b_column, value)) = right.next_if(|&(k, _)| k < j) {
                    out.push(b_column, value);
                }
                let matching = right.next_if(|&(k, _)| k == j);
                out.push(
                    j,
                    matching.map_or(value, |(_, other)| select_max(other, value)),
                );
            }
            right.for_each(|(j, value)| out.push(j, value));
            Ok(())
        },
    )
}
