//! The minimal form p ⊕ q r* of a series.

use std::cmp::Ordering;

use num_integer::gcd;

use super::limits::extend_terms;
use super::monomial::{INFINITY, Monomial, NEG_INFINITY};
use super::polynomial::{build_staircase, is_repetition, subtract_terms};
use crate::Result;

/// An ultimately periodic series p ⊕ q (γ^ν δ^τ)* in its minimal form.
///
/// The terms of p, q, q r, q r², … increase strictly in both exponents. The period r is as short as
/// possible, and so is p for that r. This form is unique, so equal series compare equal. The
/// default is ε.
///
/// ```
/// use maxplus_core::series::Series;
///
/// let machine = Series::parse("g^2 d^5")?.star()?;
/// assert_eq!(machine.dater(5)?, 10);
/// # Ok::<(), maxplus_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Series {
    /// The terms of p, followed by those of q.
    terms: Vec<Monomial>,
    /// The length of p.
    transient: usize,
    /// The period r, which is e for a polynomial.
    period: Monomial,
}

impl Default for Series {
    fn default() -> Self {
        Self::EPSILON
    }
}

impl Series {
    /// ε, the series without terms.
    pub const EPSILON: Self = Self {
        terms: Vec::new(),
        transient: 0,
        period: Monomial::E,
    };

    /// The unit e = γ⁰δ⁰.
    pub fn e() -> Self {
        Self::monomial(0, 0)
    }

    /// ⊤ = γ^−∞ δ^+∞.
    pub fn top() -> Self {
        Self::monomial(NEG_INFINITY, INFINITY)
    }

    /// Returns γ^`event` δ^`date`.
    pub fn monomial(event: i64, date: i64) -> Self {
        match Monomial::new(event, date) {
            term if term.is_epsilon() => Self::EPSILON,
            term => Self::from_staircase(vec![term]),
        }
    }

    /// Returns the sum of `terms`, which may be in any order, in O(n log n) time.
    pub fn polynomial(terms: Vec<Monomial>) -> Result<Self> {
        build_staircase(terms).map(Self::from_staircase)
    }

    /// Returns the minimal form of p ⊕ q r*. The monomials may be in any order.
    pub fn new(p: Vec<Monomial>, q: Vec<Monomial>, r: Monomial) -> Result<Self> {
        let (p, q) = (Self::polynomial(p)?, Self::polynomial(q)?);
        if q.is_epsilon() {
            return Ok(p);
        }
        if r.is_finite() && r.event > 0 && r.date > 0 {
            return p.oplus(&Self::from_seeds(q.p(), r)?);
        }
        p.oplus(&q.otimes(&Self::monomial(r.event, r.date).star()?)?)
    }

    /// The transient: the terms before the pattern.
    pub fn p(&self) -> &[Monomial] {
        &self.terms[..self.transient]
    }

    /// The pattern that repeats, which is empty for a polynomial.
    pub fn q(&self) -> &[Monomial] {
        &self.terms[self.transient..]
    }

    /// The period, which is e for a polynomial.
    pub fn r(&self) -> Monomial {
        self.period
    }

    /// The terms of p and then those of q.
    pub fn terms(&self) -> &[Monomial] {
        &self.terms
    }

    /// Whether this is ε.
    pub fn is_epsilon(&self) -> bool {
        self.terms.is_empty()
    }

    /// Whether there are infinitely many terms.
    pub fn is_periodic(&self) -> bool {
        self.transient < self.terms.len()
    }

    /// The first event whose date is +∞, if any.
    pub(super) fn end(&self) -> Option<i64> {
        let last = self.terms.last()?;
        (last.date == INFINITY).then_some(last.event)
    }

    /// Compares the asymptotic growth of the dates: bounded < linear (by slope) < reaching +∞.
    pub(super) fn cmp_growth(&self, other: &Self) -> Ordering {
        let growth_class =
            |series: &Self| (series.end().map(std::cmp::Reverse), series.is_periodic());
        (growth_class(self).cmp(&growth_class(other)))
            .then_with(|| self.period.cmp_slope(other.period))
    }

    /// Returns the polynomial of `terms`, which must increase strictly in both exponents.
    pub(super) fn from_staircase(terms: Vec<Monomial>) -> Self {
        Self {
            transient: terms.len(),
            terms,
            period: Monomial::E,
        }
    }

    /// Returns the polynomial of `terms`, which must form a staircase.
    pub(super) fn from_slice(terms: &[Monomial]) -> Result<Self> {
        let mut copy = Vec::new();
        extend_terms(&mut copy, terms)?;
        Ok(Self::from_staircase(copy))
    }

    /// Returns the minimal form of a staircase whose terms from index `transient` repeat with
    /// period `r`. The first repetition must exceed the last term in both exponents.
    pub(super) fn from_periodic(
        mut terms: Vec<Monomial>,
        mut transient: usize,
        r: Monomial,
    ) -> Self {
        let (mut len, mut period) = (terms.len() - transient, r);
        // If the pattern consists of equal parts, their number divides its length, ν and τ.
        let mut repeat_count = match len {
            1 => 1,
            _ => gcd(gcd(len as i64, r.event), r.date),
        };
        let mut prime = 2;
        while repeat_count > 1 {
            if prime * prime > repeat_count {
                prime = repeat_count;
            }
            if repeat_count % prime != 0 {
                prime += 1;
                continue;
            }
            repeat_count /= prime;
            let shorter = Monomial::new(period.event / prime, period.date / prime);
            if is_repetition(&terms[transient..][..len], len / prime as usize, shorter) {
                (len, period) = (len / prime as usize, shorter);
            }
        }
        while transient > 0
            && terms[transient - 1].is_finite()
            && subtract_terms(terms[transient - 1], terms[transient - 1 + len]) == period
        {
            transient -= 1;
        }
        terms.truncate(transient + len);
        if terms.capacity() > 2 * terms.len() + 16 {
            terms.shrink_to_fit();
        }
        Self {
            terms,
            transient,
            period,
        }
    }

    /// Returns the product with the finite monomial `shift`, which preserves the minimal form.
    pub(super) fn shift_by(&self, shift: Monomial) -> Result<Self> {
        let mut terms = Vec::new();
        extend_terms(&mut terms, &self.terms)?;
        for term in &mut terms {
            *term = term.multiply(shift)?;
        }
        Ok(Self { terms, ..*self })
    }
}
