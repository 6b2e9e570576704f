//! Directed rounding of one column of a residual, shared by dense and sparse matrices.

use super::float::{Float, select_max};
use crate::Result;
use crate::runtime::memory::{try_collect, try_reserve};

/// The number of entries of a row that are tested at once.
const LANES: usize = 32;

/// Adjusts one column x of a residual so that `weight + x[j]` ≤ bound holds in floating point.
pub(crate) struct ResidualRounder<T> {
    x: Vec<T>,
    /// For each entry of x, the greatest float that satisfies the constraints so far.
    upper_bound: Vec<T>,
    /// The (index, weight, bound) of each constraint that x leaves slack but `upper_bound` may
    /// attain.
    slack_terms: Vec<(usize, T, T)>,
}

impl<T: Float> ResidualRounder<T> {
    /// Starts from the column `x`, rounded to nearest. `bounds` is the corresponding column of b,
    /// whose magnitude limits how far an entry may be raised.
    pub fn new<'a>(
        x: impl ExactSizeIterator<Item = &'a T>,
        bounds: impl Iterator<Item = &'a T>,
    ) -> Result<Self> {
        let finite_bounds = bounds.filter(|bound| bound.is_finite());
        let max_magnitude =
            finite_bounds.fold(T::zero(), |max, bound| select_max(bound.abs(), max));
        let margin = |x: T| select_max(x.abs(), max_magnitude) * T::epsilon() * T::from_f64(4.0);
        let x = try_collect(x.copied())?;
        let upper_bound = try_collect(x.iter().map(|&x| select_max(x + margin(x), x)))?;
        let slack_terms = Vec::new();
        Ok(Self {
            x,
            upper_bound,
            slack_terms,
        })
    }

    /// Adds the constraint `weight + x[index]` ≤ `bound`.
    #[inline(always)]
    pub fn add_constraint(&mut self, index: usize, weight: T, bound: T) -> Result<()> {
        let upper_bound = &mut self.upper_bound[index];
        if weight + *upper_bound >= bound && bound.is_finite() {
            if weight + *upper_bound > bound {
                *upper_bound = find_greatest_addend(weight, bound);
            }
            if weight + self.x[index] < bound {
                try_reserve(&mut self.slack_terms, 1)?;
                self.slack_terms.push((index, weight, bound));
            }
        }
        Ok(())
    }

    /// Adds the constraints of one row of the matrix, whose weights are `row` times `sign`.
    #[inline(always)]
    pub(super) fn add_row(&mut self, row: &[T], sign: T, bound: T) -> Result<()> {
        let (chunks, rest) = row.as_chunks::<LANES>();
        for (first, chunk) in (0..).step_by(LANES).zip(chunks) {
            let (upper_bound, mut near_count) = (&self.upper_bound[first..first + LANES], 0u64);
            // A loop of fixed length is auto-vectorised.
            #[allow(clippy::needless_range_loop)]
            for lane in 0..LANES {
                near_count += u64::from(chunk[lane] * sign + upper_bound[lane] >= bound);
            }
            if near_count > 0 {
                self.add_constraints(first, chunk, sign, bound)?;
            }
        }
        self.add_constraints(row.len() - rest.len(), rest, sign, bound)
    }

    /// Adds the constraint `weights[i] * sign + x[first + i]` ≤ `bound` for each i.
    #[inline(never)]
    fn add_constraints(&mut self, first: usize, weights: &[T], sign: T, bound: T) -> Result<()> {
        let mut entries = (first..).zip(weights);
        entries.try_for_each(|(index, &weight)| self.add_constraint(index, weight * sign, bound))
    }

    /// Returns x, with each entry changed as little as possible to satisfy all bounds and to attain
    /// those that any float can attain.
    pub fn finish(mut self) -> Vec<T> {
        (self.x.iter_mut().zip(&self.upper_bound))
            .for_each(|(x, &upper_bound)| *x = x.min(upper_bound));
        for (index, weight, bound) in self.slack_terms {
            let (x, upper_bound) = (&mut self.x[index], self.upper_bound[index]);
            if weight + upper_bound == bound && weight + *x < bound {
                let candidate = upper_bound.min(bound - weight);
                *x = if weight + candidate == bound {
                    candidate
                } else {
                    upper_bound
                };
            }
        }
        self.x
    }
}

/// Returns the greatest float whose rounded sum with the finite `weight` is at most `bound`.
fn find_greatest_addend<T: Float>(weight: T, bound: T) -> T {
    // Sums up to halfway to the next float round to `bound`, so this is within two ULPs.
    let max_spacing = T::max_value() - T::max_value().next_float(false);
    let mut x =
        bound - weight + (bound.next_float(true) - bound).min(max_spacing) / T::from_f64(2.0);
    while weight + x > bound {
        x = x.next_float(false);
    }
    while x < T::infinity() && weight + x.next_float(true) <= bound {
        x = x.next_float(true);
    }
    x
}
