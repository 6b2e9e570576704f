//! Parallel construction of a matrix, row by row.

use std::ops::Range;

use super::matrix::Csr;
use crate::Result;
use crate::dense::Float;
use crate::runtime::{InterruptPoller, for_each_with, get_thread_count};

/// The minimum number of steps per parallel task.
pub(super) const MIN_TASK_STEPS: usize = 1 << 16;

/// Builds a matrix by calling `write_row` for each row, which must push at most `bounds[row]`
/// entries in increasing column order.
///
/// Unused capacity is never touched, so a loose bound costs no physical memory. Peak memory is the
/// result, plus at most one copy of it with several threads.
pub(super) fn assemble_rows<T: Float, S>(
    bounds: &[u32],
    columns: usize,
    make_scratch: impl Fn() -> Result<S> + Sync,
    write_row: impl Fn(&mut S, usize, &mut Csr<T>) -> Result<()> + Sync,
) -> Result<Csr<T>> {
    let total: usize = bounds.iter().map(|&bound| bound as usize).sum();
    let chunk_capacity = match get_thread_count() {
        1 => usize::MAX,
        thread_count => (total / (2 * thread_count)).max(MIN_TASK_STEPS),
    };
    // The first chunk has capacity for the entire result, and the others are appended to it.
    let mut result = Csr::with_capacity(bounds.len(), columns, total)?;
    let mut row_ranges: Vec<(Range<usize>, usize)> = vec![(0..0, 0)];
    for (row, &bound) in bounds.iter().enumerate() {
        match row_ranges.last_mut() {
            Some((rows, capacity)) if *capacity < chunk_capacity => {
                (rows.end, *capacity) = (row + 1, *capacity + bound as usize);
            }
            _ => row_ranges.push((row..row + 1, bound as usize)),
        }
    }
    let chunks = row_ranges[1..].iter();
    let chunks = chunks.map(|(rows, capacity)| Csr::with_capacity(rows.len(), columns, *capacity));
    let mut chunks = chunks.collect::<Result<Vec<_>>>()?;
    let targets = std::iter::once(&mut result).chain(&mut chunks);
    for_each_with(
        targets.zip(row_ranges),
        make_scratch,
        |scratch, (chunk, (rows, _))| {
            let mut poller = InterruptPoller::default();
            for row in rows {
                write_row(scratch, row, chunk)?;
                chunk.end_row();
                poller.step(1 + bounds[row] as usize)?;
            }
            Ok(())
        },
    )?;
    for chunk in chunks {
        let offset = result.column_indices.len() as u32;
        (result.row_offsets).extend(chunk.row_offsets[1..].iter().map(|end| offset + end));
        result
            .column_indices
            .extend_from_slice(&chunk.column_indices);
        result.values.extend_from_slice(&chunk.values);
    }
    result.column_indices.shrink_to_fit();
    result.values.shrink_to_fit();
    Ok(result)
}
