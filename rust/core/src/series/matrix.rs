//! Matrices of series.

use super::form::Series;
use super::limits::{MAX_MATRIX_TERMS, TermCounter};
use super::monomial::Monomial;
use crate::runtime::{self, InterruptPoller, memory};
use crate::{Error, Result};

/// An entry of a matrix other than ε.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub row: usize,
    pub column: usize,
    pub series: &'a Series,
}

/// A matrix of series. Entry (i, j) leads from j to i.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    entries: Vec<Series>,
}

impl Matrix {
    /// Returns the matrix in which every entry is ε.
    pub fn epsilon(rows: usize, columns: usize) -> Result<Self> {
        if rows.max(1).saturating_mul(columns.max(1)) > MAX_MATRIX_TERMS {
            return Err(Error::Limit(format!(
                "a matrix of series has at most 50,000,000 entries, so {rows} × {columns} is too \
                 large"
            )));
        }
        let entries = memory::allocate_filled(rows * columns, Series::EPSILON)?;
        Ok(Self {
            rows,
            columns,
            entries,
        })
    }

    /// Returns the matrix whose entry (i, j) is `entry(i, j)`, computed on one thread.
    pub fn from_fn(
        rows: usize,
        columns: usize,
        entry: impl Fn(usize, usize) -> Result<Series> + Sync,
    ) -> Result<Self> {
        Self::build_entries(rows, columns, 0, &entry)
    }

    /// Returns the matrix whose entry (i, j) is `entry(i, j)`. It is computed in parallel if
    /// `term_count`, an estimate of the total terms read, is at least 4,096.
    fn build_entries(
        rows: usize,
        columns: usize,
        term_count: usize,
        entry: &(dyn Fn(usize, usize) -> Result<Series> + Sync),
    ) -> Result<Self> {
        let mut matrix = Self::epsilon(rows, columns)?;
        let counter = TermCounter::default();
        let chunk_size = match term_count {
            ..4096 => usize::MAX,
            _ => (rows * columns / 64).max(1),
        };
        let fill = |(chunk, slots): (usize, &mut [Series])| {
            let mut poller = InterruptPoller::default();
            for (index, slot) in (chunk * chunk_size..).zip(slots) {
                *slot = entry(index / columns, index % columns)?;
                counter.add_terms(slot.terms().len())?;
                poller.step(256 + slot.terms().len())?;
            }
            Ok(())
        };
        runtime::for_each(matrix.entries.chunks_mut(chunk_size).enumerate(), fill)?;
        Ok(matrix)
    }

    /// Returns the sum of `terms`, each of which is (row, column, monomial).
    pub fn from_terms(
        rows: usize,
        columns: usize,
        mut terms: Vec<(usize, usize, Monomial)>,
    ) -> Result<Self> {
        let mut matrix = Self::epsilon(rows, columns)?;
        terms.sort_unstable_by_key(|&(row, column, _)| (row, column));
        let (counter, mut poller) = (TermCounter::default(), InterruptPoller::default());
        for group in terms.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let (row, column, _) = group[0];
            if row >= rows || column >= columns {
                return Err(Error::Invalid(format!(
                    "there is no entry ({row}, {column}) in a {rows} × {columns} matrix"
                )));
            }
            counter.add_terms(group.len())?;
            poller.step(32 * group.len())?;
            let terms = memory::try_collect(group.iter().map(|&(_, _, term)| term))?;
            matrix.set(row, column, Series::polynomial(terms)?);
        }
        Ok(matrix)
    }

    /// Returns the identity matrix.
    pub fn identity(size: usize) -> Result<Self> {
        let mut matrix = Self::epsilon(size, size)?;
        (0..size).for_each(|i| matrix.set(i, i, Series::e()));
        Ok(matrix)
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.rows, self.columns)
    }

    /// Returns entry (`row`, `column`). Panics if it is out of bounds.
    pub fn get(&self, row: usize, column: usize) -> &Series {
        &self.entries[row * self.columns..][..self.columns][column]
    }

    /// Replaces entry (`row`, `column`) by `value`.
    pub(super) fn set(&mut self, row: usize, column: usize, value: Series) {
        self.entries[row * self.columns + column] = value;
    }

    /// The number of monomials in all entries.
    pub fn term_count(&self) -> usize {
        self.entries.iter().map(|entry| entry.terms().len()).sum()
    }

    /// Returns the entries other than ε, in row-major order.
    pub(super) fn list_entries(&self) -> Result<Vec<Entry<'_>>> {
        let mut entries = Vec::new();
        for (index, series) in self.entries.iter().enumerate() {
            if !series.is_epsilon() {
                memory::try_reserve(&mut entries, 1)?;
                let (row, column) = (index / self.columns, index % self.columns);
                entries.push(Entry {
                    row,
                    column,
                    series,
                });
            }
        }
        Ok(entries)
    }

    /// Fails unless `are_compatible`, with a message that states both shapes and the `requirement`.
    pub(super) fn check_shapes(
        &self,
        other: &Self,
        are_compatible: bool,
        requirement: &str,
    ) -> Result<()> {
        if are_compatible {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the shapes {} × {} and {} × {} do not fit: {requirement}",
            self.rows, self.columns, other.rows, other.columns
        )))
    }

    /// Returns the transpose.
    pub fn transpose(&self) -> Result<Self> {
        Self::from_fn(self.columns, self.rows, |i, j| Ok(self.get(j, i).clone()))
    }

    /// Applies `operation` to each entry.
    pub fn map(&self, operation: impl Fn(&Series) -> Result<Series> + Sync) -> Result<Self> {
        let entry = |i, j| operation(self.get(i, j));
        Self::build_entries(self.rows, self.columns, self.term_count(), &entry)
    }

    /// Applies `operation` to each pair of corresponding entries.
    pub fn zip(
        &self,
        other: &Self,
        operation: fn(&Series, &Series) -> Result<Series>,
    ) -> Result<Self> {
        self.check_shapes(other, self.shape() == other.shape(), "they must be equal")?;
        let entry = |i, j| operation(self.get(i, j), other.get(i, j));
        Self::build_entries(self.rows, self.columns, self.term_count(), &entry)
    }

    /// Returns whether every entry is ≼ the corresponding entry of `other`.
    pub fn is_below(&self, other: &Self) -> Result<bool> {
        self.check_shapes(other, self.shape() == other.shape(), "they must be equal")?;
        let mut poller = InterruptPoller::default();
        for (a, b) in self.entries.iter().zip(&other.entries) {
            poller.step(64 + 32 * a.terms().len())?;
            if !a.is_below(b)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns the matrix of `finish(⊕ₖ pair(self[i, k], other[k, j]))`. ε must be absorbing for
    /// `pair`.
    fn reduce_products(
        &self,
        other: &Self,
        pair: fn(&Series, &Series) -> Result<Series>,
        finish: fn(Series) -> Result<Series>,
    ) -> Result<Self> {
        let entries = self.list_entries()?;
        let entry = |i, j| {
            let row = &entries[entries.partition_point(|entry| entry.row < i)..];
            let (mut summands, mut pending_terms, mut poller) =
                (Vec::new(), 0, InterruptPoller::default());
            for &Entry {
                column: k,
                series: a,
                ..
            } in row.iter().take_while(|entry| entry.row == i)
            {
                if !other.get(k, j).is_epsilon() {
                    let summand = pair(a, other.get(k, j))?;
                    poller.step(1024 + 16 * summand.terms().len())?;
                    pending_terms += summand.terms().len();
                    summands.push(summand);
                    if pending_terms > 1 << 20 {
                        (summands, pending_terms) = (vec![Series::sum(summands)?], 0);
                    }
                }
            }
            if row.len() > 16 {
                runtime::check_interrupt()?;
            }
            finish(Series::sum(summands)?)
        };
        let term_count = self.term_count().saturating_mul(8 * other.columns);
        Self::build_entries(self.rows, other.columns, term_count, &entry)
    }

    /// Returns `self` ⊗ `other`, with O(m · k · n) products of series.
    pub fn otimes(&self, other: &Self) -> Result<Self> {
        let requirement = "a product needs as many columns on the left as rows on the right";
        self.check_shapes(other, self.columns == other.rows, requirement)?;
        self.reduce_products(other, Series::otimes, Ok)
    }

    /// Returns `self` \ `bound`: the greatest X with `self` ⊗ X ≼ `bound`.
    pub fn left_residual(&self, bound: &Self) -> Result<Self> {
        let requirement = "a left residual needs equal numbers of rows";
        self.check_shapes(bound, self.rows == bound.rows, requirement)?;
        let duals = bound.map(Series::dual)?;
        (self.transpose()?).reduce_products(&duals, Series::compute_dual_residual, |sum| sum.dual())
    }

    /// Returns `bound` / `self`: the greatest X with X ⊗ `self` ≼ `bound`.
    pub fn right_residual(&self, bound: &Self) -> Result<Self> {
        let requirement = "a right residual needs equal numbers of columns";
        bound.check_shapes(self, self.columns == bound.columns, requirement)?;
        (self.transpose()?.left_residual(&bound.transpose()?)?).transpose()
    }

    /// Returns the order of the matrix, or an error if it is not square.
    pub(super) fn get_order(&self) -> Result<usize> {
        if self.rows == self.columns {
            return Ok(self.rows);
        }
        Err(Error::Invalid(format!(
            "the matrix must be square, but it is {} × {}",
            self.rows, self.columns
        )))
    }

    /// Returns `self` to the power `exponent`, by repeated squaring.
    pub fn power(&self, exponent: u64) -> Result<Self> {
        let mut power = Self::identity(self.get_order()?)?;
        for bit in (0..u64::BITS - exponent.leading_zeros()).rev() {
            power = power.otimes(&power)?;
            if exponent >> bit & 1 == 1 {
                power = self.otimes(&power)?;
            }
        }
        Ok(power)
    }
}
