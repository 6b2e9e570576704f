//! A cursor over the infinite term sequence of a series, which skips entire periods in O(1) time.

use super::form::Series;
use super::limits::{extend_terms, push_term};
use super::monomial::{INFINITY, Monomial, NEG_INFINITY, narrow_exponent};
use crate::Result;

/// The current term may overflow 64 bits. That is an error only if the term is read.
#[derive(Clone)]
pub(super) struct Cursor<'a> {
    series: &'a Series,
    index: usize,
    /// The number of completed periods.
    period_count: i128,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(series: &'a Series) -> Self {
        Self {
            series,
            index: 0,
            period_count: 0,
        }
    }

    /// Returns `exponent` plus `period` for each completed period, in 128 bits.
    #[inline]
    fn shift_exponent(&self, exponent: i64, period: i64) -> i128 {
        i128::from(exponent) + self.period_count * i128::from(period)
    }

    /// The event of the current term, or `None` past the end of a polynomial.
    #[inline]
    pub(super) fn event(&self) -> Option<i128> {
        let term = self.series.terms().get(self.index)?;
        Some(self.shift_exponent(term.event, self.series.r().event))
    }

    /// The event of the current term as an exponent, which is +∞ past the end.
    pub(super) fn next_event(&self) -> Result<i64> {
        match self.event() {
            None => Ok(INFINITY),
            Some(event) if self.period_count == 0 => Ok(event as i64),
            Some(event) => narrow_exponent(event),
        }
    }

    /// Returns the current term if its event is less than `end`.
    #[inline]
    pub(super) fn get_term_before(&self, end: i128) -> Result<Option<Monomial>> {
        let Some(event) = self.event().filter(|&event| event < end) else {
            return Ok(None);
        };
        let term = self.series.terms()[self.index];
        if self.period_count == 0 {
            return Ok(Some(term));
        }
        let date = self.shift_exponent(term.date, self.series.r().date);
        Ok(Some(Monomial::new(
            narrow_exponent(event)?,
            narrow_exponent(date)?,
        )))
    }

    /// The date of the previous term, which is −∞ at the first term, or an error if it overflows.
    pub(super) fn last_date(&self) -> Result<i64> {
        match self.period_count {
            0 => Ok(self.last_date_wide() as i64),
            _ => narrow_exponent(self.last_date_wide()),
        }
    }

    /// The date of the previous term, saturated at the greatest finite date.
    #[inline]
    pub(super) fn last_date_clamped(&self) -> i64 {
        let max_date = INFINITY - i64::from(self.period_count > 0);
        self.last_date_wide().min(max_date.into()) as i64
    }

    /// The date of the previous term in 128 bits, which is −∞ at the first term.
    #[inline]
    fn last_date_wide(&self) -> i128 {
        let (terms, rise) = (self.series.terms(), self.series.r().date);
        if self.period_count > 0 && self.index == self.series.p().len() {
            self.shift_exponent(terms[terms.len() - 1].date, rise) - i128::from(rise)
        } else if self.index > 0 {
            self.shift_exponent(terms[self.index - 1].date, rise)
        } else {
            NEG_INFINITY.into()
        }
    }

    /// Moves to the next term. After the last term of the pattern, that is its first in the next
    /// period.
    #[inline]
    pub(super) fn advance(&mut self) {
        self.index += 1;
        if self.index == self.series.terms().len() && self.series.is_periodic() {
            self.index = self.series.p().len();
            self.period_count += 1;
        }
    }

    /// Advances to the first term whose event is greater than `event`.
    #[inline]
    pub(super) fn seek_past_event(&mut self, event: i64) {
        self.seek_past(|term| term.event, event);
    }

    /// Advances to the first term whose date is greater than `date`.
    #[inline]
    pub(super) fn seek_past_date(&mut self, date: i64) {
        self.seek_past(|term| term.date, date);
    }

    /// Advances to the first term whose `key`, its event or its date, is greater than `value`.
    #[inline]
    fn seek_past(&mut self, key: impl Fn(Monomial) -> i64, value: i64) {
        let (terms, period) = (self.series.terms(), key(self.series.r()));
        let mut bound = i128::from(value) - self.period_count * i128::from(period);
        if self.series.is_periodic() {
            let overshoot = bound - i128::from(key(terms[terms.len() - 1]));
            if overshoot >= 0 {
                let period_count = i128::from(overshoot as u64 / period as u64) + 1;
                (self.index, self.period_count) =
                    (self.series.p().len(), self.period_count + period_count);
                bound -= period_count * i128::from(period);
            }
        }
        // Most moves are short, so use an exponential search.
        let is_passed = |term: &Monomial| i128::from(key(*term)) <= bound;
        let mut stride = 1;
        while terms.get(self.index + stride - 1).is_some_and(is_passed) {
            self.index += stride;
            stride *= 2;
        }
        let end = (self.index + stride - 1).min(terms.len());
        self.index += terms[self.index..end].partition_point(is_passed);
    }

    /// Appends the terms before event `end` to `terms`, and advances past them.
    #[inline]
    pub(super) fn copy_before(&mut self, end: i128, terms: &mut Vec<Monomial>) -> Result<()> {
        while let Some(term) = self.get_term_before(end)? {
            push_term(terms, term)?;
            self.advance();
        }
        Ok(())
    }

    /// Returns the series of `terms` followed by the remaining terms, which must all come later.
    pub(super) fn finish(mut self, mut terms: Vec<Monomial>) -> Result<Series> {
        let series = self.series;
        if self.period_count == 0 && self.index < series.p().len() {
            extend_terms(&mut terms, &series.p()[self.index..])?;
            self.index = series.p().len();
        }
        let Some(event) = self.event() else {
            return Ok(Series::from_staircase(terms));
        };
        let transient = terms.len();
        self.copy_before(event + i128::from(series.r().event), &mut terms)?;
        Ok(Series::from_periodic(terms, transient, series.r()))
    }
}
