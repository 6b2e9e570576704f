//! The Hadamard product, which adds counters, and its two residuals.
//!
//! A later series has a smaller counter, and the counter of ε is +∞. The dater of a series' dual is
//! its counter shifted by one date, so all three operations combine the steps of two duals.

use super::cursor::Cursor;
use super::form::Series;
use super::limits::{StepBudget, push_term};
use super::monomial::{
    INFINITY, Monomial, NEG_INFINITY, add_exponents, compute_common_period, is_finite,
    make_overflow_error, narrow_exponent,
};
use crate::{Error, Result};

impl Series {
    /// Returns `self` ⊙ `other`, where γⁿδᵗ ⊙ γᵐδˢ = γⁿ⁺ᵐ δ^min(t, s).
    pub fn hadamard(&self, other: &Self) -> Result<Self> {
        let sum = |a, b| match a == INFINITY || b == INFINITY {
            true => Ok(INFINITY),
            false => add_exponents(a, b),
        };
        StepFunction::new(self, other, 1, sum)?.into_lower_envelope()
    }

    /// Returns the greatest x with `self` ⊙ x ≼ `bound`.
    pub fn hadamard_residual(&self, bound: &Self) -> Result<Self> {
        let min_counter = |a, b| match a == INFINITY || b == NEG_INFINITY {
            true => Ok(NEG_INFINITY),
            false => subtract_counters(a, b),
        };
        StepFunction::new(self, bound, -1, min_counter)?.into_upper_envelope()
    }

    /// Returns the least x with `self` ⊙ x ≽ `bound`, or [`Error::Invalid`] if there is none.
    pub fn hadamard_dual_residual(&self, bound: &Self) -> Result<Self> {
        let max_counter = |a, b| match a == NEG_INFINITY || b == INFINITY {
            true => Ok(INFINITY),
            false => subtract_counters(a, b),
        };
        // This is a lower bound on every solution, and is itself one unless a counter is infinite.
        let candidate = StepFunction::new(self, bound, -1, max_counter)?.into_lower_envelope()?;
        if bound.is_below(&self.hadamard(&candidate)?)? {
            return Ok(candidate);
        }
        Err(Error::Invalid(
            "there is no least x with a ⊙ x ≽ b, because at some date the counter of a is infinite \
             and that of b is not"
                .into(),
        ))
    }
}

/// Returns b − a. The operands must not be the same infinity.
fn subtract_counters(a: i64, b: i64) -> Result<i64> {
    match (is_finite(a), is_finite(b)) {
        (true, true) => narrow_exponent(i128::from(b) - i128::from(a)),
        (_, false) => Ok(b),
        (false, _) => Ok(!a),
    }
}

/// A function of two counters. It is ultimately periodic, but need not be monotone.
struct StepFunction {
    /// One monomial per step: `event` is where the step starts, and `date` is its value.
    values: Vec<Monomial>,
    /// The event at which the last step ends.
    end: i64,
    /// The number of steps before the periodic part.
    transient: usize,
    period: Monomial,
}

impl StepFunction {
    /// Applies `combine` to the counters. It must equal b + `sign` · a where both are finite.
    fn new(
        a: &Series,
        b: &Series,
        sign: i128,
        combine: impl Fn(i64, i64) -> Result<i64>,
    ) -> Result<Self> {
        let (a, b) = (a.dual()?, b.dual()?);
        let pattern_start = |series: &Series| {
            let term = series.q().first().or(series.p().last());
            term.map_or(NEG_INFINITY, |term| term.event)
        };
        // Once one counter is +∞, the other no longer affects any of the three operations.
        let first_infinite = a.end().into_iter().chain(b.end()).min();
        let periodic_from =
            i128::from(first_infinite.unwrap_or(pattern_start(&a).max(pattern_start(&b))));
        let mut period = Monomial::E;
        if first_infinite.is_none() && (a.is_periodic() || b.is_periodic()) {
            let window = compute_common_period(a.r().event.max(1), b.r().event.max(1));
            period.event = narrow_exponent(window)?;
            let rise = |r: Monomial| window / i128::from(r.event.max(1)) * i128::from(r.date);
            let rise = rise(b.r()).checked_add(sign * rise(a.r()));
            period.date = narrow_exponent(rise.ok_or_else(make_overflow_error)?)?;
        }
        let (mut a_cursor, mut b_cursor) = (Cursor::new(&a), Cursor::new(&b));
        let (mut values, mut event, mut budget) = (Vec::new(), NEG_INFINITY, StepBudget::default());
        while i128::from(event) <= periodic_from + i128::from(period.event) && event != INFINITY {
            budget.spend_steps(32)?;
            a_cursor.seek_past_event(event);
            b_cursor.seek_past_event(event);
            let value = combine(a_cursor.last_date()?, b_cursor.last_date()?)?;
            push_term(&mut values, Monomial::new(event, value))?;
            event = a_cursor.next_event()?.min(b_cursor.next_event()?);
        }
        Ok(Self {
            transient: values.partition_point(|value| i128::from(value.event) <= periodic_from),
            end: if period == Monomial::E {
                INFINITY
            } else {
                event
            },
            values,
            period,
        })
    }

    /// Returns the series whose counter is the prefix maximum of the values.
    fn into_upper_envelope(mut self) -> Result<Series> {
        let pattern = self.values.split_off(self.transient);
        Series::new(self.values, pattern, self.period)?.dual()
    }

    /// Returns the series whose counter is the suffix minimum of the values.
    fn into_lower_envelope(mut self) -> Result<Series> {
        // A counter of at most n up to date t is the term γⁿδᵗ.
        let mut end = self.end;
        for value in self.values.iter_mut().rev() {
            (*value, end) = (Monomial::new(value.date, end), value.event);
        }
        let pattern = self.values.split_off(self.transient);
        let period = Monomial::new(self.period.date, self.period.event);
        Series::new(self.values, pattern, period)
    }
}
