//! Linear systems: x(k) = ⊕ Aₛ ⊗ x(k − s) ⊕ B ⊗ u(k).
//!
//! The matrices Aₛ are concatenated horizontally, as [A₀ A₁ … A_l]. Time-varying matrices are
//! stacked vertically, and period k uses the one at index k modulo their count.

use rustc_hash::FxHashMap;

use super::closure::{close_paths, prepare_longest_paths};
use super::matrix::{CsrView, check_equal_lengths};
use super::mixed::multiply_vector;
use crate::dense::select_max;
use crate::graph::{Adjacency, Arcs, TopologicalSorter};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, require_memory, try_collect, try_reserve};
use crate::{Error, Result};

/// Runs the recursion in place. `x` has one row of `state_count` states per period. The first
/// `initial_count` rows are initial values, and the others are lower bounds that are raised. All
/// states before row 0 are ε.
///
/// A positive circuit in an A₀ is an [`Error::PositiveCircuit`] with its nodes.
pub fn simulate_states(
    a: CsrView<f64>,
    state_count: usize,
    initial_count: usize,
    x: &mut [f64],
) -> Result<()> {
    let matrix_count = count_matrices(a, state_count)?;
    let periods = x.len() / state_count;
    // With a single matrix, all periods form one run, so that A₀ is prepared only once.
    let run_length = if matrix_count == 1 { periods.max(1) } else { 1 };
    let (mut source, mut target, mut weight) = (Vec::new(), Vec::new(), Vec::new());
    let mut poller = InterruptPoller::default();
    for first in (initial_count..periods).step_by(run_length) {
        let first_row = first % matrix_count * state_count;
        let size = (a.row_offsets[first_row + state_count] - a.row_offsets[first_row]) as usize;
        for array in [&mut source, &mut target] {
            array.clear();
            try_reserve(array, size)?;
        }
        weight.clear();
        try_reserve(&mut weight, size)?;
        for state in 0..state_count {
            for (j, value) in a
                .iter_row(first_row + state)
                .take_while(|&(j, _)| (j as usize) < state_count)
            {
                source.push(j);
                target.push(state as u32);
                weight.push(value);
            }
        }
        let arcs = Arcs::new(state_count, &source, &target)?;
        let graph = (!arcs.is_empty()).then(|| Adjacency::new(arcs));
        let graph = graph.transpose()?;
        let paths = graph.as_ref();
        let paths = paths.map(|graph| {
            prepare_longest_paths(graph, arcs, &weight, 0..state_count as u32, false.into())
        });
        let mut paths = paths.transpose()?;
        for k in first..periods.min(first + run_length) {
            let (past, rest) = x.split_at_mut(k * state_count);
            for (state, date) in rest[..state_count].iter_mut().enumerate() {
                for (column, value) in a.iter_row(first_row + state) {
                    // Column s · state_count + j is state j at a lag of s periods.
                    let (lag, j) = (column / state_count as u32, column % state_count as u32);
                    if (1..=k).contains(&(lag as usize)) {
                        *date = select_max(
                            value + past[(k - lag as usize) * state_count + j as usize],
                            *date,
                        );
                    }
                }
            }
            if let Some(paths) = &mut paths {
                close_paths(paths, &mut rest[..state_count])?;
            }
            poller.step(state_count + size)?;
        }
    }
    Ok(())
}

/// Writes M(k) ⊗ x(k) to row k of `out`, where each M(k) in `matrices` has `height` rows.
pub fn apply_matrices(
    matrices: CsrView<f64>,
    height: usize,
    x: &[f64],
    out: &mut [f64],
) -> Result<()> {
    if out.is_empty() {
        return Ok(());
    }
    let matrix_count = count_matrices(matrices, height)?;
    let size = out.len() / height * matrices.column_count;
    check_equal_lengths("the sizes of the factors", size, x.len())?;
    let mut poller = InterruptPoller::default();
    for (k, out) in out.chunks_exact_mut(height).enumerate() {
        multiply_vector(
            matrices,
            k % matrix_count * height,
            &x[k * matrices.column_count..][..matrices.column_count],
            out,
        );
        poller.step(height + matrices.column_indices.len() / matrix_count)?;
    }
    Ok(())
}

/// Returns the number of matrices of `height` rows in `stack`. Fails unless the row count is a
/// positive multiple of `height`.
fn count_matrices(stack: CsrView<f64>, height: usize) -> Result<usize> {
    match stack.row_count().checked_div(height) {
        Some(matrix_count @ 1..) if matrix_count * height == stack.row_count() => Ok(matrix_count),
        _ => Err(Error::Invalid("the matrices differ in size".into())),
    }
}

/// Returns, for each state, whether it is reachable from a circuit or from a `driven` state.
///
/// The other states are removed by Lemma 3.6 of Subiono, Fahim and Adzkiya (2018), applied until no
/// row is ε.
pub fn find_persistent_states(arcs: Arcs, driven: &[bool]) -> Result<Vec<bool>> {
    check_equal_lengths("the numbers of states", arcs.node_count(), driven.len())?;
    let graph = Adjacency::new(arcs)?;
    let inputs = (0..arcs.node_count() as u32).filter(|&state| driven[state as usize]);
    let (mut is_persistent, mut sorter) = (
        allocate_filled(arcs.node_count(), true)?,
        TopologicalSorter::new(arcs.node_count())?,
    );
    sorter.sort(
        inputs.chain(arcs.target().iter().copied()),
        |state, sorter| {
            is_persistent[state as usize] = false;
            graph
                .successors(state)
                .for_each(|next| sorter.remove_arc_to(next));
        },
    )?;
    Ok(is_persistent)
}

/// Returns, for each row, the index of the first row with the same entries.
pub fn find_first_equal_rows(a: CsrView<f64>) -> Result<Vec<u32>> {
    let bytes = 128 * a.row_count() as u128 + 8 * a.values.len() as u128;
    require_memory(bytes, || format!("a table of {} rows", a.row_count()))?;
    // Adding zero converts −0 to 0.
    let bits = try_collect(a.values.iter().map(|value| (value + 0.0).to_bits()))?;
    let (mut row_by_entries, mut first) =
        (FxHashMap::default(), allocate_filled(a.row_count(), 0)?);
    let mut poller = InterruptPoller::default();
    for (row, first) in first.iter_mut().enumerate() {
        let entries = (&a.column_indices[a.slots(row)], &bits[a.slots(row)]);
        *first = *row_by_entries.entry(entries).or_insert(row as u32);
        poller.step(1 + a.slots(row).len())?;
    }
    Ok(first)
}
