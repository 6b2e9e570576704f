//! The product of two sparse matrices, by Gustavson's row-wise algorithm (1978).

use super::assemble::assemble_rows;
use super::build::push_unsorted;
use super::matrix::{Csr, CsrView, EntryCounter, check_equal_lengths, require_entries};
use crate::Result;
use crate::dense::{Float, select_max};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_reserve, try_with_capacity};

/// A row with at most this many terms is sorted by a branch-free rank count.
const MAX_SHORT_TERMS: usize = 64;

/// Returns A ⊗ B, in time roughly linear in the number of terms. A result that exceeds the
/// available memory is rejected before it is computed.
pub fn matmul<T: Float>(a: CsrView<T>, b: CsrView<T>) -> Result<Csr<T>> {
    check_equal_lengths("the sizes of the factors", a.column_count, b.row_count())?;
    let terms = count_terms(a, b)?;
    let bounds = compute_row_bounds(a, b, &terms)?;
    assemble_rows(
        &bounds,
        b.column_count,
        || Ok(Scratch::new()),
        |scratch, i, out| match terms[i] as usize {
            count @ ..=MAX_SHORT_TERMS => {
                scratch.multiply_short_row(a, b, i, count, out);
                Ok(())
            }
            // For a very wide matrix, sorting avoids an accumulator with one item per column.
            count if b.column_count / 16 > b.column_indices.len() => {
                scratch.multiply_row_by_sorting(a, b, i, count, out)
            }
            _ => scratch.multiply_long_row(a, b, i, out),
        },
    )
}

/// Returns the number of terms in each row of the product, which is at most the entries of B.
fn count_terms<T: Float>(a: CsrView<T>, b: CsrView<T>) -> Result<Vec<u32>> {
    let (mut terms, mut poller) = (
        try_with_capacity(a.row_count())?,
        InterruptPoller::default(),
    );
    for i in 0..a.row_count() {
        let lengths = a.iter_row(i).map(|(k, _)| b.slots(k as usize).len() as u32);
        terms.push(lengths.sum());
        poller.step(1 + a.slots(i).len())?;
    }
    Ok(terms)
}

/// Returns an upper bound on the entries of each row: a cheap one if that fits in memory, and
/// otherwise the exact count.
fn compute_row_bounds<T: Float>(a: CsrView<T>, b: CsrView<T>, terms: &[u32]) -> Result<Vec<u32>> {
    let check_size = |entries| require_entries::<T>(entries, 2, "a product");
    let mut bounds = try_with_capacity(terms.len())?;
    bounds.extend(terms.iter().map(|&count| count.min(b.column_count as u32)));
    if check_size(bounds.iter().map(|&bound| bound as usize).sum()).is_ok() {
        return Ok(bounds);
    }
    let longest = |i| a.iter_row(i).map(|(k, _)| b.slots(k as usize).len()).max();
    check_size((0..a.row_count()).filter_map(longest).sum())?;
    let mut last_row = allocate_filled(b.column_count, u32::MAX)?;
    let (mut counter, mut poller) = (EntryCounter::default(), InterruptPoller::default());
    for (i, bound) in bounds.iter_mut().enumerate() {
        *bound = 0;
        for (k, _) in a.iter_row(i) {
            for (j, _) in b.iter_row(k as usize) {
                let previous_row = std::mem::replace(&mut last_row[j as usize], i as u32);
                *bound += u32::from(previous_row != i as u32);
            }
            poller.step(1 + b.slots(k as usize).len())?;
        }
        counter.add_entries::<T>(*bound as usize, "a product")?;
    }
    Ok(bounds)
}

struct Scratch<T> {
    /// The terms of a short row. Columns are below 2³¹, and signed integers compare faster.
    term_columns: [i32; MAX_SHORT_TERMS],
    sums: [T; MAX_SHORT_TERMS],
    /// The column and the maximum sum at each rank. Reset to ε after each row.
    ranked: [(u32, T); MAX_SHORT_TERMS],
    /// The maximum sum in each column, and a bit set of the occupied columns. Reset to ε and 0
    /// after each row.
    best: Vec<T>,
    occupied: Vec<u64>,
    /// The indices of the non-zero words of `occupied`.
    words: Vec<u32>,
    entries: Vec<(u32, T)>,
    poller: InterruptPoller,
}

impl<T: Float> Scratch<T> {
    fn new() -> Self {
        Self {
            term_columns: [0; MAX_SHORT_TERMS],
            sums: [T::zero(); MAX_SHORT_TERMS],
            ranked: [(0, T::neg_infinity()); MAX_SHORT_TERMS],
            best: Vec::new(),
            occupied: Vec::new(),
            words: Vec::new(),
            entries: Vec::new(),
            poller: InterruptPoller::default(),
        }
    }

    /// Pushes row `i` of A ⊗ B to `out`. `count` is its number of terms, at most
    /// [`MAX_SHORT_TERMS`]. The terms are sorted by rank, the number of terms in lower columns, so
    /// those of one column share a rank.
    #[inline]
    fn multiply_short_row(
        &mut self,
        a: CsrView<T>,
        b: CsrView<T>,
        i: usize,
        count: usize,
        out: &mut Csr<T>,
    ) {
        let mut term = 0;
        for (k, left) in a.iter_row(i) {
            for (j, right) in b.iter_row(k as usize) {
                (
                    self.term_columns[term % MAX_SHORT_TERMS],
                    self.sums[term % MAX_SHORT_TERMS],
                ) = (j as i32, left + right);
                term += 1;
            }
        }
        const LANES: usize = 16;
        let blocks = self.term_columns.as_chunks::<LANES>().0;
        for (block, first) in blocks.iter().zip((0..count).step_by(LANES)) {
            let mut ranks = [0i32; LANES];
            for &other in &self.term_columns[..count] {
                for (rank, &column) in ranks.iter_mut().zip(block) {
                    *rank += i32::from(other < column);
                }
            }
            for ((&rank, &column), &sum) in ranks.iter().zip(block).zip(&self.sums[first..count]) {
                let current = &mut self.ranked[rank as usize % MAX_SHORT_TERMS];
                *current = (column as u32, select_max(sum, current.1));
            }
        }
        for (column, best) in &mut self.ranked[..count] {
            out.push(*column, std::mem::replace(best, T::neg_infinity()));
        }
    }

    /// Pushes row `i` of A ⊗ B to `out` by sorting its `count` terms by column.
    fn multiply_row_by_sorting(
        &mut self,
        a: CsrView<T>,
        b: CsrView<T>,
        i: usize,
        count: usize,
        out: &mut Csr<T>,
    ) -> Result<()> {
        self.entries.clear();
        try_reserve(&mut self.entries, count)?;
        for (k, left) in a.iter_row(i) {
            (self.entries).extend(b.iter_row(k as usize).map(|(j, right)| (j, left + right)));
        }
        push_unsorted(&mut self.entries, out);
        self.poller.step(count)
    }

    /// Pushes row `i` of A ⊗ B to `out`, using a dense accumulator with one item per column of B.
    fn multiply_long_row(
        &mut self,
        a: CsrView<T>,
        b: CsrView<T>,
        i: usize,
        out: &mut Csr<T>,
    ) -> Result<()> {
        if self.best.is_empty() {
            self.best = allocate_filled(b.column_count, T::neg_infinity())?;
            self.occupied = allocate_filled(b.column_count.div_ceil(64), 0)?;
            self.words = allocate_filled(self.occupied.len() + 1, 0)?;
        }
        let mut count = 0;
        for (k, left) in a.iter_row(i) {
            for (j, right) in b.iter_row(k as usize) {
                let (best, word) = (
                    &mut self.best[j as usize],
                    &mut self.occupied[j as usize / 64],
                );
                *best = select_max(left + right, *best);
                self.words[count] = j / 64;
                count += usize::from(*word == 0);
                *word |= 1 << (j % 64);
            }
            self.poller.step(1 + b.slots(k as usize).len())?;
        }
        self.words[..count].sort_unstable();
        for &word in &self.words[..count] {
            let mut bits = std::mem::take(&mut self.occupied[word as usize]);
            while bits != 0 {
                let j = word * 64 + bits.trailing_zeros();
                let best = std::mem::replace(&mut self.best[j as usize], T::neg_infinity());
                out.push(j, best);
                bits &= bits - 1;
            }
        }
        Ok(())
    }
}
