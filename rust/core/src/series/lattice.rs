//! The order, the sum ⊕ and the greatest lower bound ∧.

use std::cmp::Ordering;

use super::cursor::Cursor;
use super::form::Series;
use super::limits::{StepBudget, push_term};
use super::monomial::{
    INFINITY, Monomial, NEG_INFINITY, compute_common_period, make_overflow_error, narrow_exponent,
};
use super::polynomial::merge_staircases;
use crate::Result;
use crate::runtime::memory::try_with_capacity;

/// An iterator over the terms of `other` that exceed the series `base`, in order.
///
/// If both are periodic, `base` must grow at least as fast, and two facts end the search. A term
/// below the line that bounds `base` from below stays below it in every later period. And once both
/// series are periodic, a common period without an exceeding term is followed by no such term.
struct ExceedingTerms<'a> {
    base: Cursor<'a>,
    other: Cursor<'a>,
    /// From this event on, every term of `other` is below the bounding line.
    line_end: i128,
    /// From this event on, both series are periodic.
    periodic_from: i128,
    /// The common period in events.
    window: i128,
    /// The end of the window that is being searched.
    window_end: i128,
    /// With equal slopes, every window repeats the first, so only the first is searched.
    has_equal_slopes: bool,
    budget: StepBudget,
}

impl<'a> ExceedingTerms<'a> {
    fn new(base: &'a Series, other: &'a Series) -> Result<Self> {
        let mut exceeding = Self {
            base: Cursor::new(base),
            other: Cursor::new(other),
            line_end: base.end().map_or(i128::MAX, i128::from),
            periodic_from: i128::MAX,
            window: 0,
            window_end: i128::MAX,
            has_equal_slopes: false,
            budget: StepBudget::default(),
        };
        if base.is_periodic() && other.is_periodic() {
            let (start, period) = (other.q()[0].event, other.r().event);
            exceeding.periodic_from = start.max(base.q()[0].event).into();
            exceeding.window = compute_common_period(base.r().event, period);
            exceeding.window_end = exceeding.periodic_from + exceeding.window + 1;
            let descent_per_period = -other.r().compute_height(base.r());
            exceeding.has_equal_slopes = descent_per_period == 0;
            let excess = compute_excess(base, other)?;
            if excess <= 0 {
                exceeding.line_end = exceeding.periodic_from;
            } else if descent_per_period > 0 {
                let period_count = (excess - 1) / descent_per_period + 1;
                let end = (period_count.saturating_mul(period.into())).saturating_add(start.into());
                exceeding.line_end = end.max(exceeding.periodic_from);
            }
        }
        Ok(exceeding)
    }

    /// Returns the next term of `other` whose date exceeds that of `base` at its event, or `None`
    /// when the search has ended.
    #[inline]
    fn next_term(&mut self) -> Result<Option<Monomial>> {
        while let Some(term) = self
            .other
            .get_term_before(self.line_end.min(self.window_end))?
        {
            self.budget.spend_steps(32)?;
            self.base.seek_past_event(term.event);
            let date = self.base.last_date_clamped();
            if term.date <= date {
                self.other.seek_past_date(date);
                continue;
            }
            if !self.has_equal_slopes && i128::from(term.event) > self.periodic_from {
                self.window_end = i128::from(term.event) + self.window + 1;
            }
            self.other.advance();
            return Ok(Some(term));
        }
        Ok(None)
    }
}

/// Returns how far the pattern of `other` exceeds the line below the periodic part of `base`.
fn compute_excess(base: &Series, other: &Series) -> Result<i128> {
    let (q, r) = (base.q(), base.r());
    // The staircase is lowest just before each step.
    let corner_height =
        |from: Monomial, to: Monomial| Monomial::new(to.event - 1, from.date).compute_height(r);
    let period_height = i128::from(r.event) * i128::from(r.date);
    let wrapped = corner_height(q[q.len() - 1], q[0]).checked_sub(period_height);
    let corner_heights = q.array_windows().map(|&[from, to]| corner_height(from, to));
    let min_height = corner_heights.fold(wrapped.ok_or_else(make_overflow_error)?, i128::min);
    let max_height = other.q().iter().map(|term| term.compute_height(r)).max();
    (max_height.and_then(|max_height| max_height.checked_sub(min_height)))
        .ok_or_else(make_overflow_error)
}

impl Series {
    /// Returns whether `self` ≼ `other`: no event has a later date in `self`.
    pub fn is_below(&self, other: &Self) -> Result<bool> {
        if self.cmp_growth(other) == Ordering::Greater {
            return Ok(false);
        }
        Ok(ExceedingTerms::new(other, self)?.next_term()?.is_none())
    }

    /// Returns `self` ⊕ `other`, in which each event has the later of its two dates.
    pub fn oplus(&self, other: &Self) -> Result<Self> {
        let is_self_base = match (self.q().first(), other.q().first()) {
            (None, None) => return merge_staircases(self.p(), other.p()).map(Self::from_staircase),
            (Some(_), None) => true,
            (None, Some(_)) => false,
            (Some(x), Some(y)) => (self.r().cmp_slope(other.r()))
                .then(y.event.cmp(&x.event))
                .is_ge(),
        };
        let (base, other) = if is_self_base {
            (self, other)
        } else {
            (other, self)
        };
        let mut exceeding = ExceedingTerms::new(base, other)?;
        // `base` is expanded only up to the last term of `other` that exceeds it.
        let mut rest = Cursor::new(base);
        let mut terms = try_with_capacity(base.terms().len() + other.terms().len() + 8)?;
        while let Some(term) = exceeding.next_term()? {
            rest.copy_before(term.event.into(), &mut terms)?;
            push_term(&mut terms, term)?;
            if term.date == INFINITY {
                return Ok(Self::from_staircase(terms));
            }
            rest.seek_past_date(term.date);
        }
        let is_in_pattern = |term: &Monomial| i128::from(term.event) > exceeding.periodic_from;
        if !(exceeding.has_equal_slopes && terms.last().is_some_and(is_in_pattern)) {
            return rest.finish(terms);
        }
        rest.copy_before(exceeding.window_end, &mut terms)?;
        let transient = terms.partition_point(|term| !is_in_pattern(term));
        let period_count = exceeding.window / i128::from(base.r().event);
        let rise = narrow_exponent(period_count * i128::from(base.r().date))?;
        let period = Monomial::new(narrow_exponent(exceeding.window)?, rise);
        Ok(Self::from_periodic(terms, transient, period))
    }

    /// Returns the sum of `summands`. The fastest-growing are added first, to avoid computing a
    /// crossing of two slow series that a third one dominates.
    pub(super) fn sum(mut summands: Vec<Self>) -> Result<Self> {
        summands.retain(|summand| !summand.is_epsilon());
        summands.sort_by(|a, b| b.cmp_growth(a));
        let mut summands = summands.into_iter();
        let first = summands.next().unwrap_or_default();
        summands.try_fold(first, |sum, summand| sum.oplus(&summand))
    }

    /// Returns `self` ∧ `other`, in which each event has the earlier of its two dates.
    pub fn meet(&self, other: &Self) -> Result<Self> {
        self.dual()?.oplus(&other.dual()?)?.dual()
    }

    /// The staircase with its axes swapped: it maps date t to the first event that is later than t.
    ///
    /// This is an order-reversing involution, so it turns ∧ into ⊕ and a residual into a product.
    pub(super) fn dual(&self) -> Result<Self> {
        let mut terms = try_with_capacity(self.terms().len() + 1)?;
        let mut date = NEG_INFINITY;
        for term in self.terms() {
            if term.event != NEG_INFINITY {
                terms.push(Monomial::new(date, term.event));
            }
            date = term.date;
        }
        let Some(first) = self.q().first() else {
            if date != INFINITY {
                terms.push(Monomial::new(date, INFINITY));
            }
            return Ok(Self::from_staircase(terms));
        };
        let r = self.r();
        let event = narrow_exponent(i128::from(first.event) + i128::from(r.event))?;
        terms.push(Monomial::new(date, event));
        let transient = terms.len() - self.q().len();
        let period = Monomial::new(r.date, r.event);
        Ok(Self::from_periodic(terms, transient, period))
    }
}
