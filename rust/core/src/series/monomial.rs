//! Monomials, and checked arithmetic on their exponents.

use std::cmp::Ordering;

use crate::{Error, Result};

/// The exponent +∞.
pub const INFINITY: i64 = i64::MAX;
/// The exponent −∞.
pub const NEG_INFINITY: i64 = i64::MIN;

/// γ^`event` δ^`date`: occurrence number `event` happens no earlier than `date`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Monomial {
    /// The exponent of γ.
    pub event: i64,
    /// The exponent of δ.
    pub date: i64,
}

impl Monomial {
    /// The unit e.
    pub const E: Self = Self::new(0, 0);

    /// Returns γ^`event` δ^`date`.
    pub const fn new(event: i64, date: i64) -> Self {
        Self { event, date }
    }

    /// γ^+∞ and δ^−∞ impose no constraint, so they equal ε. No series stores them.
    pub(super) fn is_epsilon(self) -> bool {
        self.event == INFINITY || self.date == NEG_INFINITY
    }

    /// Whether neither exponent is ±∞.
    pub(super) fn is_finite(self) -> bool {
        is_finite(self.event) && is_finite(self.date)
    }

    /// Returns the product of two monomials, neither of which may be ε.
    #[inline]
    pub(super) fn multiply(self, other: Self) -> Result<Self> {
        Ok(Self::new(
            add_exponents(self.event, other.event)?,
            add_exponents(self.date, other.date)?,
        ))
    }

    /// Returns the height of `self` above the line through the origin and `period`, in units of
    /// 1/ν.
    pub(super) fn compute_height(self, period: Self) -> i128 {
        i128::from(self.date) * i128::from(period.event)
            - i128::from(self.event) * i128::from(period.date)
    }

    /// Compares date ÷ event. Each event must be positive, except that e compares equal to any
    /// slope.
    pub(super) fn cmp_slope(self, other: Self) -> Ordering {
        self.compute_height(other).cmp(&0)
    }
}

/// Returns whether `exponent` is neither [`INFINITY`] nor [`NEG_INFINITY`].
#[inline]
pub(super) fn is_finite(exponent: i64) -> bool {
    exponent != INFINITY && exponent != NEG_INFINITY
}

/// Returns the sum of two exponents, which must not be opposite infinities.
#[inline]
pub(super) fn add_exponents(a: i64, b: i64) -> Result<i64> {
    if !is_finite(a) {
        Ok(a)
    } else if !is_finite(b) {
        Ok(b)
    } else {
        (a.checked_add(b).filter(|&sum| is_finite(sum))).ok_or_else(make_overflow_error)
    }
}

/// Returns −`exponent`. It can overflow, because the finite range is not symmetric around 0.
pub(super) fn negate_exponent(exponent: i64) -> Result<i64> {
    match exponent {
        INFINITY => Ok(NEG_INFINITY),
        NEG_INFINITY => Ok(INFINITY),
        _ => narrow_exponent(-i128::from(exponent)),
    }
}

/// Converts a 128-bit value to a finite exponent, or fails with an overflow.
#[inline]
pub(super) fn narrow_exponent(exponent: i128) -> Result<i64> {
    (i64::try_from(exponent)
        .ok()
        .filter(|&value| is_finite(value)))
    .ok_or_else(make_overflow_error)
}

/// Returns the least common multiple of two positive periods.
pub(super) fn compute_common_period(a: i64, b: i64) -> i128 {
    if a == b {
        return a.into();
    }
    i128::from(a / num_integer::gcd(a, b)) * i128::from(b)
}

/// Returns the [`Error::Overflow`] for an exponent outside the finite 64-bit range.
#[cold]
pub(super) fn make_overflow_error() -> Error {
    Error::Overflow("an exponent of a series does not fit in 64 bits. Use a coarser unit".into())
}
