//! Just-in-time controllers, which delay a transfer H as much as a reference model G allows.

use super::form::Series;
use super::limits::push_term;
use super::matrix::Matrix;
use super::monomial::{INFINITY, Monomial, is_finite, make_overflow_error, narrow_exponent};
use crate::runtime::{InterruptPoller, check_interrupt};
use crate::{Error, Result};

/// The maximum number of loop passes that [`Matrix::feedback`] checks individually.
const MAX_PASSES: i64 = 64;

impl Matrix {
    /// Returns the greatest causal P with H P ≼ G, where H is `self` and G is `reference`.
    pub fn precompensator(&self, reference: &Self) -> Result<Self> {
        let rule = "the reference needs a row for each output";
        self.check_shapes(reference, self.shape().0 == reference.shape().0, rule)?;
        self.left_residual(reference)?.map(Series::causal)
    }

    /// Returns the greatest causal F with H (F H)* ≼ G, where H is `self` and G is `reference`.
    ///
    /// Every solution is at most U = H \ G / H. If G is M* H or H M*, the causal part of U is
    /// itself a solution. For other references, the bound is tightened by necessary conditions
    /// until it is a solution, which is then the greatest. If that fails, the result is
    /// [`Error::Invalid`], since a greatest solution need not exist.
    pub fn feedback(&self, reference: &Self) -> Result<Self> {
        if !self.is_below(reference)? {
            return Err(Error::Invalid(
                "the system is later than the reference, and a feedback can only delay it".into(),
            ));
        }
        let is_solution =
            |feedback: &Self| (self.otimes(&feedback.otimes(self)?.star()?)?).is_below(reference);
        let mut limit = self.right_residual(&self.left_residual(reference)?)?;
        let mut bound = limit.map(Series::causal)?;
        if is_solution(&bound)? {
            return Ok(bound);
        }
        // A term m of F[i, j] closes a loop through h = H[j, i], so mᵏ hᵏ⁻¹ ≼ U[i, j] for every k.
        let loops = self.transpose()?;
        bound = bound.zip(&loops.zip(&limit, compute_growth_bound)?, Series::meet)?;
        for passes in 1..=MAX_PASSES {
            check_interrupt()?;
            let lower = bound.zip(
                &limit.map(|entry| compute_root(entry, passes))?,
                Series::meet,
            )?;
            let lower = lower.map(Series::causal)?;
            if (passes == 1 || lower != bound) && is_solution(&lower)? {
                return Ok(lower);
            }
            (bound, limit) = (lower, loops.zip(&limit, Series::residual)?);
        }
        Err(Error::Invalid(
            "no greatest feedback was found for this reference, and there may be none. A reference \
             of the form M* H or H M* always has one, and so has the stricter (G / G) H"
                .into(),
        ))
    }
}

/// Returns the sum of the monomials m with mᵏ ≼ `series`.
fn compute_root(series: &Series, k: i64) -> Result<Series> {
    let divide = |exponent: i64, round_up: bool| match is_finite(exponent) {
        true => exponent.div_euclid(k) + i64::from(round_up && exponent.rem_euclid(k) > 0),
        false => exponent,
    };
    let to_root =
        |term: &Monomial| Monomial::new(divide(term.event, true), divide(term.date, false));
    let (mut pattern, mut poller) = (Vec::new(), InterruptPoller::default());
    for &(mut term) in series.q() {
        poller.step(k as usize)?;
        for _ in 0..k {
            push_term(&mut pattern, to_root(&term))?;
            term = term.multiply(series.r())?;
        }
    }
    Series::new(
        series.p().iter().map(to_root).collect(),
        pattern,
        series.r(),
    )
}

/// Returns an upper bound on the causal m whose loop (m · `transfer`)* grows no faster than
/// `limit`.
fn compute_growth_bound(transfer: &Series, limit: &Series) -> Result<Series> {
    if transfer.is_epsilon() || transfer.valuation() < 0 || limit.end().is_some() {
        return Ok(Series::top());
    }
    if transfer.cmp_growth(limit).is_gt() {
        return Ok(Series::EPSILON);
    }
    // No term of m · `transfer` may lie above the line through the origin with the slope of
    // `limit`.
    let slope = match limit.is_periodic() {
        true => limit.r(),
        false => Monomial::new(1, 0),
    };
    let heights = transfer
        .terms()
        .iter()
        .map(|term| term.compute_height(slope));
    let height = heights.max().unwrap_or_default();
    let (run, rise) = (i128::from(slope.event), i128::from(slope.date));
    let (mut pattern, mut event) = (Vec::new(), 0);
    while event < run {
        let offset = (rise * event)
            .checked_sub(height)
            .ok_or_else(make_overflow_error)?;
        let date = narrow_exponent(offset.div_euclid(run))?;
        push_term(&mut pattern, Monomial::new(event as i64, date))?;
        // Advance to the first event at which the line is one date higher.
        event += match rise {
            0 => INFINITY.into(),
            _ => (run - offset.rem_euclid(run) - 1) / rise + 1,
        };
    }
    Series::new(Vec::new(), pattern, slope)
}
