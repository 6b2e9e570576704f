//! The least solution of x = A x ⊕ b, computed block by block in topological order.
//!
//! The strongly connected blocks grow at different rates, so no single period describes a reducible
//! graph. Each block is solved separately, with the exact series of the preceding blocks as its
//! input.

use rustc_hash::FxHashMap;

use super::block::solve_block;
use super::form::Series;
use super::limits::TermCounter;
use super::matrix::{Entry, Matrix};
use crate::Result;
use crate::graph::{Adjacency, Arcs, Components};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};

/// The graph of a square matrix.
pub(super) struct System<'a> {
    entries: &'a [Entry<'a>],
    /// The entries of each row, as arcs from the row to their columns.
    incoming: Adjacency,
    /// The strongly connected blocks. No entry leads from a block to one with a higher index.
    blocks: Components,
}

impl<'a> System<'a> {
    /// Builds the graph and the blocks of the `size` × `size` matrix with `entries`.
    pub(super) fn new(size: usize, entries: &'a [Entry<'a>]) -> Result<Self> {
        let rows = try_collect(entries.iter().map(|entry| entry.row as u32))?;
        let columns = try_collect(entries.iter().map(|entry| entry.column as u32))?;
        let incoming = Adjacency::new(Arcs::new(size, &rows, &columns)?)?;
        Ok(Self {
            entries,
            blocks: Components::find_strong(&incoming)?,
            incoming,
        })
    }

    /// Returns the `requested_rows` of A* B, where B has the entries `b` and `column_count`
    /// columns.
    pub(super) fn solve(
        &self,
        b: &[Entry],
        column_count: usize,
        requested_rows: &[usize],
    ) -> Result<Matrix> {
        let mut result = Matrix::epsilon(requested_rows.len(), column_count)?;
        let mut reader_counts = self.count_readers(requested_rows)?;
        // For each node, its (column, series) pairs other than ε, freed when no reader remains.
        let mut solutions: Vec<Vec<(usize, Series)>> =
            allocate_filled(reader_counts.len(), Vec::new())?;
        let (counter, mut poller) = (TermCounter::default(), InterruptPoller::default());
        for &Entry {
            row,
            column,
            series,
        } in b
        {
            counter.add_terms(series.terms().len())?;
            solutions[row].push((column, series.clone()));
        }
        for block in (0..self.blocks.count()).rev() {
            let members = self.blocks.members(block);
            let is_read =
                try_collect(members.iter().map(|&node| reader_counts[node as usize] > 0))?;
            if !is_read.contains(&true) {
                continue;
            }
            let mut internal_entries = Vec::new();
            let mut inputs: FxHashMap<usize, Vec<(usize, Series)>> = FxHashMap::default();
            for (i, &node) in members.iter().enumerate() {
                for (column, series) in std::mem::take(&mut solutions[node as usize]) {
                    inputs.entry(column).or_default().push((i, series));
                }
                for (source, entry) in self.incoming.outgoing_arcs(node) {
                    let (label, source_index) =
                        (self.entries[entry as usize].series, source as usize);
                    poller.step(16)?;
                    if let Ok(j) = members.binary_search(&source) {
                        try_reserve(&mut internal_entries, 1)?;
                        internal_entries.push(Entry {
                            row: i,
                            column: j,
                            series: label,
                        });
                        continue;
                    }
                    for (column, series) in &solutions[source_index] {
                        let input = label.otimes(series)?;
                        counter.add_terms(input.terms().len())?;
                        poller.step(256 + input.terms().len())?;
                        inputs.entry(*column).or_default().push((i, input));
                    }
                    reader_counts[source_index] -= 1;
                    if reader_counts[source_index] == 0 {
                        counter.remove_terms(count_terms(&std::mem::take(
                            &mut solutions[source_index],
                        )));
                    }
                }
            }
            if inputs.is_empty() {
                continue;
            }
            let (columns, inputs): (Vec<_>, Vec<_>) = inputs.into_iter().unzip();
            let solved = solve_block(&internal_entries, &inputs, &is_read)?;
            inputs
                .iter()
                .for_each(|input| counter.remove_terms(count_terms(input)));
            for (column, states) in columns.into_iter().zip(solved) {
                let nodes = members
                    .iter()
                    .filter(|&&node| reader_counts[node as usize] > 0);
                for (&node, series) in nodes.zip(states) {
                    counter.add_terms(series.terms().len())?;
                    solutions[node as usize].push((column, series));
                }
            }
        }
        for (row, &node) in requested_rows.iter().enumerate() {
            reader_counts[node] -= 1;
            let states = match reader_counts[node] {
                0 => std::mem::take(&mut solutions[node]),
                _ => counter
                    .add_terms(count_terms(&solutions[node]))
                    .map(|()| solutions[node].clone())?,
            };
            (states.into_iter()).for_each(|(column, series)| result.set(row, column, series));
        }
        Ok(result)
    }

    /// Returns how often each node is read, by the caller or by a later block that is itself read.
    fn count_readers(&self, requested_rows: &[usize]) -> Result<Vec<usize>> {
        let mut reader_counts = allocate_filled(self.incoming.node_count(), 0)?;
        requested_rows
            .iter()
            .for_each(|&node| reader_counts[node] += 1);
        for block in 0..self.blocks.count() {
            let members = self.blocks.members(block);
            if members.iter().any(|&node| reader_counts[node as usize] > 0) {
                for (source, _) in members
                    .iter()
                    .flat_map(|&node| self.incoming.outgoing_arcs(node))
                {
                    let is_external = self.blocks.labels()[source as usize] as usize != block;
                    reader_counts[source as usize] += usize::from(is_external);
                }
            }
        }
        Ok(reader_counts)
    }
}

/// Returns the total number of monomials in the series of the (index, series) pairs.
fn count_terms(series: &[(usize, Series)]) -> usize {
    series.iter().map(|(_, entry)| entry.terms().len()).sum()
}

impl Matrix {
    /// Returns A* = I ⊕ A ⊕ A² ⊕ …, where A is `self`.
    pub fn star(&self) -> Result<Self> {
        self.solve(&Self::identity(self.get_order()?)?)
    }

    /// Returns A⁺ = A ⊕ A² ⊕ …, where A is `self`.
    pub fn plus(&self) -> Result<Self> {
        self.solve(self)
    }

    /// Returns A* B, the least X with X = A X ⊕ B, where A is `self`.
    pub fn solve(&self, b: &Self) -> Result<Self> {
        self.solve_rows(b, &try_collect(0..self.shape().0)?)
    }

    /// Returns C A* B, where A is `self`. States that C does not read are never expanded.
    pub fn transfer(&self, b: &Self, c: &Self) -> Result<Self> {
        let (state_count, (output_count, c_columns)) = (self.shape().0, c.shape());
        self.check_shapes(
            c,
            c_columns == state_count,
            "C needs a column for each row of A",
        )?;
        let mut read_states = try_collect(0..state_count)?;
        read_states.retain(|&state| (0..output_count).any(|row| !c.get(row, state).is_epsilon()));
        let c = Self::from_fn(output_count, read_states.len(), |i, j| {
            Ok(c.get(i, read_states[j]).clone())
        })?;
        c.otimes(&self.solve_rows(b, &read_states)?)
    }

    /// Returns the `requested_rows` of A* B.
    fn solve_rows(&self, b: &Self, requested_rows: &[usize]) -> Result<Self> {
        let order = self.get_order()?;
        self.check_shapes(b, b.shape().0 == order, "B needs a row for each row of A")?;
        System::new(order, &self.list_entries()?)?.solve(
            &b.list_entries()?,
            b.shape().1,
            requested_rows,
        )
    }
}
