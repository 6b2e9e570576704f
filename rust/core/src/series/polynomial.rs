//! Polynomials as staircases: sequences of monomials that increase strictly in both exponents.

use std::ops::Range;

use super::limits::{
    MAX_STEPS, MAX_TERMS, StepBudget, extend_terms, make_term_limit_error, push_term,
};
use super::monomial::{INFINITY, Monomial, NEG_INFINITY, add_exponents};
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_with_capacity};

/// Returns the staircase of the sum of `terms`, which may be in any order.
pub(super) fn build_staircase(mut terms: Vec<Monomial>) -> Result<Vec<Monomial>> {
    terms.retain(|term| !term.is_epsilon());
    terms.sort_unstable_by_key(|term| (term.event, std::cmp::Reverse(term.date)));
    terms.dedup_by(|later, retained| later.date <= retained.date);
    if terms.len() > MAX_TERMS {
        return Err(make_term_limit_error());
    }
    Ok(terms)
}

/// Returns a ⊕ b, in O(|a| + |b|) time.
pub(super) fn merge_staircases(a: &[Monomial], b: &[Monomial]) -> Result<Vec<Monomial>> {
    let mut sum = try_with_capacity(a.len() + b.len())?;
    let (mut i, mut j, mut date) = (0, 0, NEG_INFINITY);
    while let (Some(&x), Some(&y)) = (a.get(i), b.get(j)) {
        let is_a_next = x.event < y.event || (x.event == y.event && x.date >= y.date);
        let term = if is_a_next { x } else { y };
        (i, j) = (i + usize::from(is_a_next), j + usize::from(!is_a_next));
        if term.date > date {
            date = term.date;
            sum.push(term);
        }
    }
    let rest = if i < a.len() { &a[i..] } else { &b[j..] };
    extend_terms(
        &mut sum,
        &rest[rest.partition_point(|term| term.date <= date)..],
    )?;
    Ok(sum)
}

/// Returns the terms with finite exponents. Only the first can have γ^−∞, and only the last δ^+∞.
pub(super) fn get_finite_terms(mut terms: &[Monomial]) -> &[Monomial] {
    if terms.first().is_some_and(|term| term.event == NEG_INFINITY) {
        terms = &terms[1..];
    }
    if terms.last().is_some_and(|term| term.date == INFINITY) {
        terms = &terms[..terms.len() - 1];
    }
    terms
}

/// Returns a ⊗ b, in O(|a| · |b|) time at worst.
pub(super) fn multiply_staircases(a: &[Monomial], b: &[Monomial]) -> Result<Vec<Monomial>> {
    let (x, y) = (get_finite_terms(a), get_finite_terms(b));
    let (short, long) = if x.len() <= y.len() { (x, y) } else { (y, x) };
    let mut terms = Vec::new();
    if !short.is_empty() {
        // Every other product lies between these two, so no other can overflow.
        x[0].multiply(y[0])?;
        x[x.len() - 1].multiply(y[y.len() - 1])?;
        terms = Multiplier::new(short, long).multiply_by(short)?;
    }
    if a.is_empty() || b.is_empty() {
        return Ok(terms);
    }
    for (factor, other_factor) in [(a, b), (b, a)] {
        let (first, last) = (factor[0], factor[factor.len() - 1]);
        if first.event == NEG_INFINITY {
            let date = add_exponents(first.date, other_factor[other_factor.len() - 1].date)?;
            terms = merge_staircases(&terms, &[Monomial::new(NEG_INFINITY, date)])?;
        }
        if last.date == INFINITY {
            let event = add_exponents(last.event, other_factor[0].event)?;
            terms = merge_staircases(&terms, &[Monomial::new(event, INFINITY)])?;
        }
    }
    Ok(terms)
}

/// The algorithm for multiplying a staircase `a` by a longer one.
enum Method {
    /// `a` has one term.
    Shift,
    /// The product spans only this many events, so a dense table of dates is used.
    ByEvent(usize),
    /// `a` repeats its start from this offset, so the product with a prefix is shifted and merged.
    Repeats(usize),
    /// `a` is split at this index, and the two products are merged.
    Split(usize),
}

/// Multiplies staircases by `b`. No factor may be empty, and no exponent may overflow.
struct Multiplier<'a> {
    b: &'a [Monomial],
    budget: StepBudget,
    /// The completed and the total steps of the leaf products, to which the cost of merging is
    /// roughly proportional. `total` is 0 if the product is too small to reach the limit.
    completed: u64,
    total: u64,
}

impl<'a> Multiplier<'a> {
    fn new(a: &[Monomial], b: &'a [Monomial]) -> Self {
        let mut multiplier = Self {
            b,
            budget: StepBudget::default(),
            completed: 0,
            total: 0,
        };
        if a.len() as u64 * b.len() as u64 > MAX_STEPS / 128 {
            multiplier.total = multiplier.estimate_steps(a);
        }
        multiplier
    }

    /// Returns the method for `a` ⊗ `self.b`, based on the length, repetitions and event span of
    /// `a`.
    fn choose_method(&self, a: &[Monomial]) -> Method {
        /// Up to this length, a factor is not searched for repetitions.
        const MAX_UNSEARCHED_TERMS: usize = 64;
        if a.len() == 1 {
            return Method::Shift;
        }
        if a.len() > MAX_UNSEARCHED_TERMS {
            // A long transient usually consists mostly of one repeated pattern.
            return match find_repetition(a) {
                Some((pattern, run)) if run.len() == a.len() => {
                    Method::Repeats(a.len() / 2 / pattern * pattern)
                }
                Some((_, run)) => Method::Split(if run.start > 0 { run.start } else { run.end }),
                None => Method::Split(a.len() / 2),
            };
        }
        let width =
            |terms: &[Monomial]| u128::from(terms[terms.len() - 1].event.abs_diff(terms[0].event));
        match width(a) + width(self.b) + 1 {
            events if events <= (8 * a.len() * self.b.len()).min(MAX_TERMS) as u128 => {
                Method::ByEvent(events as usize)
            }
            _ => Method::Split(a.len() / 2),
        }
    }

    /// Returns the steps of the leaf products of `a` ⊗ `self.b`, without computing them.
    fn estimate_steps(&self, a: &[Monomial]) -> u64 {
        match self.choose_method(a) {
            Method::Shift => 4 * self.b.len() as u64,
            Method::ByEvent(_) => (a.len() * self.b.len()) as u64,
            Method::Repeats(offset) => {
                4 * self.b.len() as u64 + self.estimate_steps(&a[..a.len() - offset])
            }
            Method::Split(index) => {
                self.estimate_steps(&a[..index]) + self.estimate_steps(&a[index..])
            }
        }
    }

    /// Returns the staircase `a` ⊗ `self.b`, or fails if it would exceed the step or term limit.
    fn multiply_by(&mut self, a: &[Monomial]) -> Result<Vec<Monomial>> {
        self.budget.check_projection(self.completed, self.total)?;
        let b = self.b;
        let (early, late) = match self.choose_method(a) {
            Method::Shift => {
                self.completed += 4 * b.len() as u64;
                return shift_terms(b, a[0]);
            }
            Method::ByEvent(events) => {
                self.completed += (a.len() * b.len()) as u64;
                return multiply_by_event(a, b, events, &mut self.budget);
            }
            Method::Repeats(offset) => {
                let early = self.multiply_by(&a[..a.len() - offset])?;
                let late = shift_terms(&early, subtract_terms(a[0], a[offset]))?;
                self.completed += 4 * b.len() as u64;
                (early, late)
            }
            Method::Split(index) => (
                self.multiply_by(&a[..index])?,
                self.multiply_by(&a[index..])?,
            ),
        };
        self.budget.spend_steps(4 * (early.len() + late.len()))?;
        merge_staircases(&early, &late)
    }
}

/// Returns a ⊗ b by keeping the latest date for each event in a dense table. `events` is the number
/// of events from the product's first to its last, inclusive.
fn multiply_by_event(
    a: &[Monomial],
    b: &[Monomial],
    events: usize,
    budget: &mut StepBudget,
) -> Result<Vec<Monomial>> {
    let first = a[0].event + b[0].event;
    let mut latest = allocate_filled(events, NEG_INFINITY)?;
    for x in a {
        for y in b {
            let slot = &mut latest[(x.event + y.event - first) as usize];
            *slot = (*slot).max(x.date + y.date);
        }
        budget.spend_steps(b.len())?;
    }
    let (mut terms, mut max_date) = (try_with_capacity(a.len() + b.len())?, NEG_INFINITY);
    for (offset, &date) in latest.iter().enumerate() {
        if date > max_date {
            max_date = date;
            push_term(&mut terms, Monomial::new(first + offset as i64, date))?;
        }
    }
    Ok(terms)
}

/// Returns the difference `to` − `from` of both exponents, modulo 2⁶⁴.
pub(super) fn subtract_terms(from: Monomial, to: Monomial) -> Monomial {
    Monomial::new(
        to.event.wrapping_sub(from.event),
        to.date.wrapping_sub(from.date),
    )
}

/// Returns `terms` shifted by a [`subtract_terms`] that is known not to overflow.
fn shift_terms(terms: &[Monomial], shift: Monomial) -> Result<Vec<Monomial>> {
    let mut shifted = try_with_capacity(terms.len())?;
    shifted.extend(terms.iter().map(|term| {
        Monomial::new(
            term.event.wrapping_add(shift.event),
            term.date.wrapping_add(shift.date),
        )
    }));
    Ok(shifted)
}

/// Returns whether each term equals the one `offset` positions before it, plus `shift`.
pub(super) fn is_repetition(terms: &[Monomial], offset: usize, shift: Monomial) -> bool {
    (terms.iter().zip(&terms[offset..])).all(|(&from, &to)| subtract_terms(from, to) == shift)
}

/// Returns the length of a pattern and the range around the middle that repeats it, if that range
/// covers more than half of `terms`.
fn find_repetition(terms: &[Monomial]) -> Option<(usize, Range<usize>)> {
    let middle = terms.len() / 2;
    (1..=((terms.len() - 1) / 4).min(1024)).find_map(|len| {
        let shift = subtract_terms(terms[middle], terms[middle + len]);
        let is_repeated =
            |&index: &usize| subtract_terms(terms[index], terms[index + len]) == shift;
        let following_count = (middle..terms.len() - len).take_while(is_repeated).count();
        let run = middle - (0..middle).rev().take_while(is_repeated).count()
            ..middle + following_count + len;
        (run.len() > middle).then_some((len, run))
    })
}
