//! A* ⊗ B, computed as longest paths from the entries of B without forming A*.
//!
//! [`CircuitCheck`] decides which circuits are positive, as for a dense matrix. Such a circuit
//! matters only if it is reachable from B. It is then an [`Error::PositiveCircuit`] with its nodes
//! in order or, with `rule.complete`, makes all its descendants ⊤.

use super::acyclic::solve_by_substitution;
use super::assemble::{MIN_TASK_STEPS, assemble_rows};
use super::build::transpose;
use super::matrix::{Csr, CsrView, EntryCounter, check_equal_lengths, require_entries};
use crate::dense::Float;
use crate::graph::{
    self, Adjacency, Arcs, BreadthFirstSearch, CheckedWeight, CircuitCheck, CircuitRule,
    Components, LongestPaths,
};
use crate::runtime::for_each_with;
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};
use crate::{Error, Result};

/// Returns A*, in which entry (i, j) is the longest path from j to i.
///
/// Each row takes time roughly linear in the arcs that lead to its node. A result that exceeds the
/// available memory is rejected before it is computed.
pub fn star<T: Float>(a: CsrView<T>, rule: impl Into<CircuitRule>) -> Result<Csr<T>> {
    let identity = Csr {
        column_count: a.row_count(),
        row_offsets: try_collect(0..a.row_count() as u32 + 1)?,
        column_indices: try_collect(0..a.row_count() as u32)?,
        values: allocate_filled(a.row_count(), T::zero())?,
    };
    propagate_rows(a, identity.view(), true, rule.into())
}

/// Returns the least X with X = A ⊗ X ⊕ B, for a sparse B.
pub fn solve<T: Float>(
    a: CsrView<T>,
    b: CsrView<T>,
    rule: impl Into<CircuitRule>,
) -> Result<Csr<T>> {
    transpose(propagate_rows(a, transpose(b)?.view(), false, rule.into())?.view())
}

/// Replaces each vector b in the concatenated `vectors` by A* ⊗ b.
///
/// Each vector takes O(entries) time if the graph is acyclic.
pub fn solve_dense<T: Float>(
    a: CsrView<T>,
    vectors: &mut [T],
    rule: impl Into<CircuitRule>,
) -> Result<()> {
    let size = a.row_count();
    check_equal_lengths("the rows and columns of a square", size, a.column_count)?;
    if vectors.is_empty() || solve_by_substitution(a, vectors)? {
        return Ok(());
    }
    let rows = a.entry_rows()?;
    let arcs = to_arcs(a, &rows)?;
    let is_seed = |&node: &u32| {
        (vectors[node as usize..].iter().step_by(size)).any(|&date| date > T::neg_infinity())
    };
    let graph = Adjacency::new(arcs)?;
    let seeds = (0..size as u32).filter(is_seed);
    let mut paths = prepare_longest_paths(&graph, arcs, a.values, seeds, rule.into())?;
    if vectors.len() == size {
        return close_paths(&mut paths, vectors);
    }
    let chunks = vectors.chunks_mut(MIN_TASK_STEPS.div_ceil(size) * size);
    for_each_with(
        chunks,
        || Ok(paths.clone()),
        |paths, chunk| {
            chunk
                .chunks_mut(size)
                .try_for_each(|b| close_paths(paths, b))
        },
    )
}

/// Returns the nodes of a longest path from `from` to `to`, or `None` if there is no path. Entry
/// (i, j) is an arc from j to i, and `tolerance` is the relative error of a non-integer weight. A
/// positive circuit on any such path is an error.
pub fn find_longest_path<T: Float>(
    a: CsrView<T>,
    (from, to): (u32, u32),
    tolerance: Option<f64>,
) -> Result<Option<Vec<usize>>> {
    let rows = a.entry_rows()?;
    let (arcs, weight) = (to_arcs(a, &rows)?, |arc: usize| a.values[arc].into());
    let path = graph::find_longest_path(arcs, weight, (T::epsilon().into(), tolerance), (from, to));
    Ok(path
        .map_err(|error| convert_circuit_to_nodes(error, arcs))?
        .map(|path| {
            let rest = path.iter().map(|&arc| rows[arc] as usize);
            std::iter::once(from as usize).chain(rest).collect()
        }))
}

/// Returns the number of strongly connected components of the matrix's graph, in linear time.
pub fn count_components<T: Float>(a: CsrView<T>) -> Result<usize> {
    let rows = a.entry_rows()?;
    Ok(Components::find_strong(&Adjacency::new(to_arcs(a, &rows)?)?)?.count())
}

/// Returns one arc per entry of `a`, from its column to its row, or fails if `a` is not square.
/// `rows` holds the row of each entry.
fn to_arcs<'a, T: Float>(a: CsrView<'a, T>, rows: &'a [u32]) -> Result<Arcs<'a>> {
    check_equal_lengths(
        "the rows and columns of a square",
        a.row_count(),
        a.column_count,
    )?;
    Arcs::new(a.row_count(), a.column_indices, rows)
}

/// Converts the circuit of an [`Error::PositiveCircuit`] from arc indices to nodes, starting at its
/// lowest node. Other errors are returned unchanged.
fn convert_circuit_to_nodes(error: Error, arcs: Arcs) -> Error {
    let Error::PositiveCircuit { mut circuit } = error else {
        return error;
    };
    (circuit.iter_mut()).for_each(|arc| *arc = arcs.source()[*arc] as usize);
    let min_index = (0..circuit.len()).min_by_key(|&index| circuit[index]);
    circuit.rotate_left(min_index.unwrap_or(0));
    Error::PositiveCircuit { circuit }
}

/// Checks the circuits that are reachable from `seeds`, and returns a longest-path search over
/// `graph`, which holds `arcs` in either direction. The arcs of a component with a positive circuit
/// get weight ⊤.
pub(super) fn prepare_longest_paths<'a, T: Float>(
    graph: &'a Adjacency,
    arcs: Arcs,
    weights: &[T],
    seeds: impl Iterator<Item = u32>,
    rule: CircuitRule,
) -> Result<LongestPaths<'a, CheckedWeight>> {
    let weight = |arc: usize| -> f64 { weights[arc].into() };
    let paths = LongestPaths::new(graph, |arc| CheckedWeight(weight(arc)))?;
    let label =
        |endpoints: &[u32], arc: usize| paths.components().labels()[endpoints[arc] as usize];
    let is_internal = |arc: usize| label(arcs.source(), arc) == label(arcs.target(), arc);
    if !(0..arcs.len()).any(|arc| weight(arc) > 0.0 && is_internal(arc)) {
        return Ok(paths);
    }
    let mut search = BreadthFirstSearch::new(graph.node_count())?;
    search.search_graph(graph, seeds)?;
    let masked_weight = |arc: usize| match search.visited()[arcs.source()[arc] as usize] {
        true => weight(arc),
        false => 0.0,
    };
    let check = CircuitCheck::new(arcs, masked_weight, T::epsilon().into(), rule);
    let potential = check
        .map_err(|error| convert_circuit_to_nodes(error, arcs))?
        .potential;
    if !potential.contains(&f64::INFINITY) {
        return Ok(paths);
    }
    LongestPaths::new(graph, |arc| {
        let diverges = is_internal(arc) && potential[arcs.source()[arc] as usize] == f64::INFINITY;
        CheckedWeight(if diverges { f64::INFINITY } else { weight(arc) })
    })
}

/// Replaces b by A* ⊗ b.
pub(super) fn close_paths<T: Float>(
    paths: &mut LongestPaths<CheckedWeight>,
    b: &mut [T],
) -> Result<()> {
    paths.reset();
    for (node, &date) in (0..).zip(&*b) {
        paths.raise_date(node, CheckedWeight(date.into()));
    }
    paths.propagate_complete()?;
    (b.iter_mut().zip(paths.dates())).for_each(|(x, date)| *x = T::from_f64(date.0));
    Ok(())
}

/// Returns, for each row of `seeds`, the dates propagated from its entries along the arcs of `a`,
/// reversed if `backwards`.
fn propagate_rows<T: Float>(
    a: CsrView<T>,
    seeds: CsrView<T>,
    backwards: bool,
    rule: CircuitRule,
) -> Result<Csr<T>> {
    check_equal_lengths("the numbers of rows", a.row_count(), seeds.column_count)?;
    let rows = a.entry_rows()?;
    let arcs = to_arcs(a, &rows)?;
    let graph = Adjacency::new(if backwards { arcs.reversed() } else { arcs })?;
    let starts = seeds.column_indices.iter().copied();
    let paths = prepare_longest_paths(&graph, arcs, a.values, starts, rule)?;
    let bounds = compute_row_bounds(&graph, paths.components(), seeds)?;
    let scratch = || Ok((paths.clone(), BreadthFirstSearch::new(a.row_count())?, None));
    assemble_rows(&bounds, a.row_count(), scratch, |scratch, row, out| {
        let (paths, search, explored) = scratch;
        let component = get_single_component(paths.components(), seeds, row);
        if component.is_none() || component != *explored {
            search.search_graph(&graph, seeds.iter_row(row).map(|(node, _)| node))?;
            search.sort_nodes();
            *explored = component;
        }
        for (node, date) in seeds.iter_row(row) {
            paths.raise_date(node, CheckedWeight(date.into()));
        }
        paths.propagate_within(search.nodes())?;
        for &node in search.nodes() {
            out.push(node, T::from_f64(paths.dates()[node as usize].0));
        }
        paths.reset_nodes(search.nodes());
        Ok(())
    })
}

/// Returns the component of the row's entry if it has exactly one. All such rows with the same
/// component reach the same nodes.
fn get_single_component<T: Float>(
    components: &Components,
    seeds: CsrView<T>,
    row: usize,
) -> Option<usize> {
    match seeds.column_indices[seeds.slots(row)] {
        [node] => Some(components.labels()[node as usize] as usize),
        _ => None,
    }
}

/// Returns an upper bound on the number of nodes that each row reaches: the node count if that fits
/// in memory, and otherwise the exact number.
fn compute_row_bounds<T: Float>(
    graph: &Adjacency,
    components: &Components,
    seeds: CsrView<T>,
) -> Result<Vec<u32>> {
    const DESCRIPTION: &str = "a matrix of longest paths";
    if require_entries::<T>(seeds.row_count() * graph.node_count(), 2, DESCRIPTION).is_ok() {
        return allocate_filled(seeds.row_count(), graph.node_count() as u32);
    }
    // The longest chain of components is a cheap lower bound that rejects most oversized results.
    let label = |node: u32| components.labels()[node as usize] as usize;
    let mut chain_sizes = allocate_filled(components.count(), 0usize)?;
    for index in (0..components.count()).rev() {
        let next = components
            .members(index)
            .iter()
            .flat_map(|&node| graph.outgoing_arcs(node));
        let longest = next.map(|(target, _)| chain_sizes[label(target)]).max();
        chain_sizes[index] = components.members(index).len() + longest.unwrap_or(0);
    }
    let lower_bound = |row| {
        seeds
            .iter_row(row)
            .map(|(node, _)| chain_sizes[label(node)])
            .max()
    };
    require_entries::<T>(
        (0..seeds.row_count()).filter_map(lower_bound).sum(),
        2,
        DESCRIPTION,
    )?;

    let (mut search, mut counter) = (
        BreadthFirstSearch::new(graph.node_count())?,
        EntryCounter::default(),
    );
    let (mut cached_counts, mut bounds) = (
        allocate_filled(components.count(), 0)?,
        try_with_capacity(seeds.row_count())?,
    );
    for row in 0..seeds.row_count() {
        let component = get_single_component(components, seeds, row);
        let mut count = component.map_or(0, |index| cached_counts[index]);
        if count == 0 {
            search.search_graph(graph, seeds.iter_row(row).map(|(node, _)| node))?;
            count = search.nodes().len() as u32;
        }
        if let Some(index) = component {
            cached_counts[index] = count;
        }
        counter.add_entries::<T>(count as usize, DESCRIPTION)?;
        bounds.push(count);
    }
    Ok(bounds)
}
