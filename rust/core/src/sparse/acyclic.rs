//! Solution of x = A ⊗ x ⊕ b by substitution, for a matrix without circuits.

use super::assemble::MIN_TASK_STEPS;
use super::matrix::CsrView;
use crate::Result;
use crate::dense::{Float, select_max};
use crate::graph::TopologicalSorter;
use crate::runtime::memory::try_collect;
use crate::runtime::{InterruptPoller, for_each};

/// Replaces each vector b by A* ⊗ b, in O(entries) time per vector. If A has a circuit, it returns
/// false and leaves `vectors` unchanged. `vectors` is their concatenation, with one entry per row
/// of `a` in each.
pub(super) fn solve_by_substitution<T: Float>(a: CsrView<T>, vectors: &mut [T]) -> Result<bool> {
    let Some(order) = sort_rows(a)? else {
        return Ok(false);
    };
    let size = a.row_count();
    for_each(
        vectors.chunks_mut(MIN_TASK_STEPS.div_ceil(size) * size),
        |chunk| {
            let mut poller = InterruptPoller::default();
            for x in chunk.chunks_mut(size) {
                for row in order.iter().map(|&row| row as usize) {
                    let candidates = a.iter_row(row).map(|(j, weight)| weight + x[j as usize]);
                    x[row] = candidates.fold(x[row], |best, candidate| select_max(candidate, best));
                    poller.step(1 + a.slots(row).len())?;
                }
            }
            Ok(())
        },
    )?;
    Ok(true)
}

/// Returns the rows in dependency order, or `None` if there is a circuit. A lower triangular matrix
/// keeps its order.
fn sort_rows<T: Float>(a: CsrView<T>) -> Result<Option<Vec<u32>>> {
    let (rows, columns) = (0..a.row_count() as u32, |row| {
        &a.column_indices[a.slots(row as usize)]
    });
    if (rows.clone()).all(|row| columns(row).iter().all(|&column| column < row)) {
        return try_collect(rows).map(Some);
    }
    let mut sorter = TopologicalSorter::new(a.row_count())?;
    let is_acyclic = sorter.sort(rows.flat_map(columns).copied(), |row, sorter| {
        columns(row)
            .iter()
            .for_each(|&column| sorter.remove_arc_to(column));
    })?;
    let mut order = sorter.into_nodes();
    order.reverse();
    Ok(is_acyclic.then_some(order))
}
