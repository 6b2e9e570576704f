//! The product ⊗ and powers.

use super::form::Series;
use super::limits::{MAX_TERMS, make_term_limit_error, push_term};
use super::monomial::{INFINITY, Monomial, NEG_INFINITY};
use super::polynomial::{get_finite_terms, multiply_staircases};
use crate::Result;
use crate::runtime::{InterruptPoller, check_interrupt};

impl Series {
    /// Returns `self` ⊗ `other`.
    pub fn otimes(&self, other: &Self) -> Result<Self> {
        if self.is_epsilon() || other.is_epsilon() {
            return Ok(Self::EPSILON);
        }
        for (factor, other_factor) in [(self, other), (other, self)] {
            if let ([term], []) = (factor.p(), factor.q())
                && term.is_finite()
            {
                return other_factor.shift_by(*term);
            }
        }
        let (a, b) = match self.r().cmp_slope(other.r()).is_ge() {
            true => (self, other),
            false => (other, self),
        };
        // (p ⊕ q r*)(p' ⊕ q' r'*) = q q' r* r'* ⊕ q p' r* ⊕ p q' r'* ⊕ p p'
        Self::sum(vec![
            Self::from_seeds(&multiply_staircases(a.q(), b.q())?, a.r())?
                .multiply_by_star(b.r(), NEG_INFINITY)?,
            Self::from_seeds(&multiply_staircases(a.q(), b.p())?, a.r())?,
            Self::from_seeds(&multiply_staircases(a.p(), b.q())?, b.r())?,
            Self::from_staircase(multiply_staircases(a.p(), b.p())?),
        ])
    }

    /// Returns `self` to the power `exponent`, by repeated squaring.
    pub fn power(&self, exponent: u64) -> Result<Self> {
        // An edge of the upper hull that is steeper than the period gives the k-th power k + 1
        // terms, none of which repeats an earlier one.
        let (terms, r) = (self.terms(), self.r());
        let is_steeper = |term: &Monomial| {
            !self.is_periodic() || term.compute_height(r) > terms[0].compute_height(r)
        };
        let grows =
            get_finite_terms(terms).len() == terms.len() && terms.iter().skip(1).any(is_steeper);
        if grows && exponent >= MAX_TERMS as u64 {
            return Err(make_term_limit_error());
        }
        let (mut power, mut growth_rate) = (Self::e(), f64::INFINITY);
        for bit in (0..u64::BITS - exponent.leading_zeros()).rev() {
            check_interrupt()?;
            let previous_count = power.terms().len() as f64;
            power = power.otimes(&power)?;
            if exponent >> bit & 1 == 1 {
                power = power.otimes(self)?;
            }
            // Asymptotically each factor adds the same number of terms, so extrapolate the total.
            let (factors, count) = (exponent >> bit, power.terms().len() as f64);
            let previous_rate = std::mem::replace(
                &mut growth_rate,
                (count - previous_count) / factors.div_ceil(2) as f64,
            );
            let projected = count + growth_rate * (exponent - factors) as f64;
            if grows
                && count > 1e4
                && growth_rate > 0.99 * previous_rate
                && projected > 1.05 * MAX_TERMS as f64
            {
                return Err(make_term_limit_error());
            }
        }
        Ok(power)
    }

    /// Returns the staircase `seeds` times r*, where `r` is finite and positive.
    pub(super) fn from_seeds(seeds: &[Monomial], r: Monomial) -> Result<Self> {
        match seeds {
            [] => return Ok(Self::EPSILON),
            [first, ..] if first.event == NEG_INFINITY => return Ok(Self::top()),
            [finite @ .., last] if last.date == INFINITY => {
                return Self::from_seeds(finite, r)?.oplus(&Self::monomial(last.event, INFINITY));
            }
            _ => {}
        }
        let (run, rise) = (i128::from(r.event), i128::from(r.date));
        // Invariant: the seeds so far, times r*, equal terms[..head] ⊕ terms[head..] ⊗ r*.
        let (mut terms, mut head) = (Vec::with_capacity(16), 0);
        terms.push(seeds[0]);
        let mut poller = InterruptPoller::default();
        for &seed in &seeds[1..] {
            poller.step(16)?;
            let pattern = &terms[head..];
            let period_count = i128::from(seed.event.abs_diff(pattern[0].event) / r.event as u64);
            let event = i128::from(seed.event) - period_count * run;
            let covering_term =
                pattern[pattern.partition_point(|term| i128::from(term.event) <= event) - 1];
            if i128::from(covering_term.date) + period_count * rise >= i128::from(seed.date) {
                continue;
            }
            while i128::from(terms[head].event) + run < i128::from(seed.event) {
                let next = terms[head].multiply(r)?;
                push_term(&mut terms, next)?;
                head += 1;
            }
            push_term(&mut terms, seed)?;
            while i128::from(terms[head].date) + rise <= i128::from(seed.date) {
                head += 1;
            }
        }
        Ok(Self::from_periodic(terms, head, r))
    }

    /// Returns `self` ⊗ `monomial`*, without the new terms whose dates are at most `floor`.
    ///
    /// After n rounds the series includes the powers below 2ⁿ, and it is complete when the next 2ⁿ
    /// add nothing. This terminates if `monomial` leads forwards and is no steeper than `self`, or
    /// if it leads backwards, is at least as steep, and `floor` is finite.
    pub(super) fn multiply_by_star(mut self, mut monomial: Monomial, floor: i64) -> Result<Self> {
        while !self.is_epsilon() {
            let mut shifted = self.shift_by(monomial)?;
            if floor != NEG_INFINITY {
                shifted = shifted.filter_later_than(floor)?;
            }
            if shifted.is_below(&self)? {
                break;
            }
            if self.terms().len() > 1000 {
                check_interrupt()?;
            }
            self = self.oplus(&shifted)?;
            monomial = monomial.multiply(monomial)?;
        }
        Ok(self)
    }
}
