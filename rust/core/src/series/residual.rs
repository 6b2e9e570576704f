//! The residual of the product.

use super::form::Series;
use super::monomial::{Monomial, NEG_INFINITY, negate_exponent};
use crate::runtime::memory::try_with_capacity;
use crate::{Error, Result};

impl Series {
    /// Returns `self` \ `bound`: the greatest x with `self` ⊗ x ≼ `bound`. The product is
    /// commutative, so this is also the right residual.
    pub fn residual(&self, bound: &Self) -> Result<Self> {
        self.compute_dual_residual(&bound.dual()?)?.dual()
    }

    /// Returns the dual of `self` \ b, where `bound` is the dual of b.
    ///
    /// The residual is the ∧ of b divided by each term. In the dual, that is a ⊕ of products.
    pub(super) fn compute_dual_residual(&self, bound: &Self) -> Result<Self> {
        if self.is_epsilon() || bound.is_epsilon() {
            return Ok(Self::EPSILON);
        }
        let transient = invert_terms(self.p())?.otimes(bound)?;
        if !self.is_periodic() {
            return Ok(transient);
        }
        let inverse_period = invert_term(self.r())?;
        let period = Monomial::new(self.r().date, self.r().event);
        if bound.end().is_some() || bound.r().compute_height(period) > 0 {
            // `self` eventually outgrows b, however early x is.
            return Ok(Self::top());
        }
        let floor = bound.terms()[0];
        if floor.event == NEG_INFINITY {
            let periodic_bound = bound.clone().multiply_by_star(inverse_period, floor.date)?;
            return invert_terms(self.q())?
                .otimes(&periodic_bound)?
                .oplus(&transient);
        }
        Err(Error::Invalid(
            "the residual has no periodic form: the bound has a date from γ^-∞ on, so the residual \
             by a periodic series has no first event. Take the causal projection of the bound"
                .into(),
        ))
    }
}

/// Returns the factor by which division by `term` multiplies a dual.
fn invert_term(term: Monomial) -> Result<Monomial> {
    Ok(Monomial::new(
        negate_exponent(term.date)?,
        negate_exponent(term.event)?,
    ))
}

/// Returns the polynomial of [`invert_term`] applied to each term of the staircase `terms`.
fn invert_terms(terms: &[Monomial]) -> Result<Series> {
    let mut inverses = try_with_capacity(terms.len())?;
    for &term in terms.iter().rev() {
        inverses.push(invert_term(term)?);
    }
    Ok(Series::from_staircase(inverses))
}
