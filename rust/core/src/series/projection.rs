//! Values of a series, its valuation and its projections (Houssin et al., sections 2.2 and 2.3).

use super::cursor::Cursor;
use super::form::Series;
use super::limits::push_term;
use super::monomial::{INFINITY, Monomial, NEG_INFINITY, is_finite, narrow_exponent};
use crate::{Error, Result};

impl Series {
    /// Returns the series whose events `first_event`, `first_event` + 1, … have `dates`. If
    /// `is_closed`, the event after the last has the date +∞.
    pub fn from_dates(dates: &[i64], first_event: i64, is_closed: bool) -> Result<Self> {
        if let Some(index) = dates.array_windows().position(|[date, next]| date > next) {
            return Err(Error::Invalid(format!(
                "dates[{}] is earlier than dates[{index}], but dates never decrease",
                index + 1
            )));
        }
        let (mut terms, mut max_date) = (Vec::new(), NEG_INFINITY);
        for (offset, &date) in dates
            .iter()
            .chain(is_closed.then_some(&INFINITY))
            .enumerate()
        {
            if date > max_date {
                let event = narrow_exponent(i128::from(first_event) + offset as i128)?;
                push_term(&mut terms, Monomial::new(event, date))?;
                max_date = date;
            }
        }
        Ok(Self::from_staircase(terms))
    }

    /// Returns the date of the finite `event`: the greatest date among the terms up to it.
    pub fn dater(&self, event: i64) -> Result<i64> {
        if !is_finite(event) {
            return Err(Error::Invalid("a dater takes finite events".into()));
        }
        let mut cursor = Cursor::new(self);
        cursor.seek_past_event(event);
        cursor.last_date()
    }

    /// Returns the first event that happens at the finite `date` or later.
    pub fn counter(&self, date: i64) -> Result<i64> {
        if !is_finite(date) {
            return Err(Error::Invalid("a counter takes finite dates".into()));
        }
        let mut cursor = Cursor::new(self);
        cursor.seek_past_date(date - 1);
        cursor.next_event()
    }

    /// val: the first event that has a date, which is +∞ for ε.
    pub fn valuation(&self) -> i64 {
        self.terms().first().map_or(INFINITY, |term| term.event)
    }

    /// Returns Pr_a, the terms whose dates are at least `date`.
    pub fn project(&self, date: i64) -> Result<Self> {
        match date {
            INFINITY => Ok(Self::monomial(self.end().unwrap_or(INFINITY), INFINITY)),
            _ => self.filter_later_than(date.saturating_sub(1)),
        }
    }

    /// Returns the residual of Pr_a for a finite `date`: `self` ⊕ (γ⁻¹)* δ^(date − 1).
    pub fn project_residual(&self, date: i64) -> Result<Self> {
        if !is_finite(date) {
            return Err(Error::Invalid("the date must be finite".into()));
        }
        self.oplus(&Self::monomial(
            NEG_INFINITY,
            narrow_exponent(i128::from(date) - 1)?,
        ))
    }

    /// Pr₊: the greatest series below `self` that has no negative exponent.
    pub fn causal(&self) -> Result<Self> {
        let mut cursor = Cursor::new(self);
        cursor.seek_past_event(0);
        let mut terms = Vec::new();
        if cursor.last_date_clamped() >= 0 {
            terms.push(Monomial::new(0, cursor.last_date()?));
        }
        cursor.seek_past_date(-1);
        cursor.finish(terms)
    }

    /// Returns the terms whose dates are greater than `date`.
    pub(super) fn filter_later_than(&self, date: i64) -> Result<Self> {
        let mut cursor = Cursor::new(self);
        cursor.seek_past_date(date);
        cursor.finish(Vec::with_capacity(self.terms().len()))
    }

    /// Returns whether `term` ≼ `self`.
    pub(super) fn dominates_term(&self, term: Monomial) -> bool {
        let mut cursor = Cursor::new(self);
        cursor.seek_past_event(term.event);
        cursor.last_date_clamped() >= term.date
    }
}
