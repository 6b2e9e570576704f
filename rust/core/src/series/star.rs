//! The Kleene star.

use super::form::Series;
use super::monomial::{INFINITY, Monomial, NEG_INFINITY, negate_exponent};
use super::polynomial::{get_finite_terms, merge_staircases};
use crate::runtime::InterruptPoller;
use crate::{Error, Result};

impl Series {
    /// Returns s* = e ⊕ s ⊕ s² ⊕ …, where s is `self`.
    ///
    /// Fails with [`Error::Invalid`] if the powers reach arbitrarily early events, as those of γ⁻¹
    /// do, unless their sum is ⊤.
    pub fn star(&self) -> Result<Self> {
        // Each omitted term is either ≼ e or has a negative event.
        let forward = self.filter_later_than(0)?;
        if self.valuation() < 0 {
            return self.compute_backward_star(&forward);
        }
        if forward.valuation() == 0 {
            return Ok(Self::monomial(0, INFINITY));
        }
        let first_period_star = compute_staircase_star(forward.terms())?;
        let r = forward.r();
        if !forward.is_periodic() || first_period_star.dominates_term(r) {
            return Ok(first_period_star);
        }
        // (p ⊕ q r*)* = (p ⊕ q)* ⊕ q (p ⊕ q ⊕ r)*
        let repeating_star = compute_staircase_star(&merge_staircases(forward.terms(), &[r])?)?;
        first_period_star.oplus(&Self::from_slice(forward.q())?.otimes(&repeating_star)?)
    }

    /// Returns s⁺ = s ⊕ s² ⊕ …, where s is `self`.
    pub fn plus(&self) -> Result<Self> {
        // s* = e ⊕ s⁺, and e is the only term at event 0 if all exponents of s are positive.
        if (self.terms().first()).is_some_and(|term| term.event > 0 && term.date > 0) {
            return self.star()?.filter_later_than(0);
        }
        self.otimes(&self.star()?)
    }

    /// Returns the star of a series with a negative event. `forward` holds its terms with positive
    /// dates.
    fn compute_backward_star(&self, forward: &Self) -> Result<Self> {
        let has_infinite_past = self.valuation() == NEG_INFINITY;
        if forward.valuation() <= 0 || forward.end().is_some() {
            return Ok(Self::top());
        }
        if has_infinite_past && !forward.is_epsilon() {
            return Ok(Self::top());
        }
        // A backward term followed by steeper forward terms increases the date at the same event.
        let steepest = find_steepest(forward.terms().iter().chain([&forward.r()]));
        let mut backward = (self.terms().iter()).filter(|term| term.event < 0 && term.is_finite());
        if let Some(steepest) = steepest {
            let gains_time = |term: &Monomial| term.compute_height(steepest) > 0;
            if backward.clone().any(gains_time) {
                return Ok(Self::top());
            }
        }
        if has_infinite_past && backward.clone().all(|term| term.date < 0) {
            // The powers eventually fall below the date of the γ^−∞ term, so only finitely many
            // matter.
            let floor = self.terms()[0].date;
            let start = Self::monomial(NEG_INFINITY, floor).oplus(&Self::e())?;
            return backward.try_fold(start, |star, &term| star.multiply_by_star(term, floor));
        }
        let term = backward.next_back().copied().unwrap_or(Monomial::E);
        let hint = match (term.date, forward.is_epsilon()) {
            (0, true) => ". Write γ^-∞δ⁰ for the date 0 at every event",
            _ => "",
        };
        Err(Error::Invalid(format!(
            "the star has no periodic form: each power of {} starts {} earlier, so there is no \
             first event{hint}",
            Self::monomial(term.event, term.date),
            negate_exponent(term.event)?,
        )))
    }
}

/// Returns the term with the greatest date ÷ event among those with a positive event, if any.
fn find_steepest<'a>(terms: impl Iterator<Item = &'a Monomial>) -> Option<Monomial> {
    // Among equal slopes, the term with the fewest events gives the shortest period.
    let order = |a: &Monomial, b: &Monomial| a.cmp_slope(*b).then(b.event.cmp(&a.event));
    terms.copied().filter(|term| term.event > 0).max_by(order)
}

/// Returns the star of a polynomial with positive exponents: the product of its terms' stars.
fn compute_staircase_star(terms: &[Monomial]) -> Result<Series> {
    let finite = get_finite_terms(terms);
    let mut star = match find_steepest(finite.iter()) {
        Some(period) => Series::from_periodic(vec![Monomial::E], 0, period),
        None => Series::e(),
    };
    if finite.len() < terms.len() {
        star = star.oplus(&Series::from_slice(&terms[finite.len()..])?)?;
    }
    // Terms with few events come first, and their products dominate most of the others.
    let mut poller = InterruptPoller::default();
    for &term in finite {
        poller.step(32)?;
        if !star.dominates_term(term) {
            poller.step(16 * star.terms().len())?;
            star = star.multiply_by_star(term, NEG_INFINITY)?;
        }
    }
    Ok(star)
}
