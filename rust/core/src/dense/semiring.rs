//! The semirings of the dense algorithms.

use std::str::FromStr;

use super::float::Float;
use crate::{Error, Result};

/// The operations ⊕ and ⊗. In every semiring, ε ⊗ ⊤ = ε.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Semiring {
    /// ⊕ is max and ⊗ is +. ε is −∞ and the unit is 0.
    MaxPlus,
    /// ⊕ is min and ⊗ is +. ε is +∞ and the unit is 0.
    MinPlus,
    /// ⊕ is max and ⊗ is ×, on entries from 0 to +∞. ε is 0 and the unit is 1.
    MaxTimes,
    /// ⊕ is max and ⊗ is min. ε is −∞ and the unit is +∞.
    MaxMin,
}

impl Semiring {
    /// All semirings.
    pub const ALL: [Self; 4] = [Self::MaxPlus, Self::MinPlus, Self::MaxTimes, Self::MaxMin];

    /// The name that [`FromStr`] parses.
    pub const fn name(self) -> &'static str {
        match self {
            Self::MaxPlus => "max-plus",
            Self::MinPlus => "min-plus",
            Self::MaxTimes => "max-times",
            Self::MaxMin => "max-min",
        }
    }

    /// ε, the identity of ⊕.
    #[inline(always)]
    pub fn epsilon<T: Float>(self) -> T {
        match self {
            Self::MaxPlus | Self::MaxMin => T::neg_infinity(),
            Self::MinPlus => T::infinity(),
            Self::MaxTimes => T::zero(),
        }
    }

    /// The identity of ⊗.
    #[inline(always)]
    pub fn unit<T: Float>(self) -> T {
        match self {
            Self::MaxPlus | Self::MinPlus => T::zero(),
            Self::MaxTimes => T::one(),
            Self::MaxMin => T::infinity(),
        }
    }

    /// Returns `left` ⊗ `right`, except that ε ⊗ ⊤ may be NaN.
    #[inline(always)]
    pub(super) fn otimes<T: Float>(self, left: T, right: T) -> T {
        match self {
            Self::MaxPlus | Self::MinPlus => left + right,
            Self::MaxTimes => left * right,
            Self::MaxMin if left < right => left,
            Self::MaxMin => right,
        }
    }

    /// Returns whether `entry` is valid: not NaN, and in max-times not negative.
    #[inline(always)]
    pub(super) fn contains<T: Float>(self, entry: T) -> bool {
        match self {
            Self::MaxTimes => entry >= T::zero(),
            _ => !entry.is_nan(),
        }
    }

    /// Fails unless ⊗ is +, which the function called `operation` requires.
    pub(super) fn require_additive(self, operation: &str) -> Result<()> {
        match self {
            Self::MaxPlus | Self::MinPlus => Ok(()),
            _ => Err(Error::Invalid(format!(
                "{operation} supports only max-plus and min-plus, not {}",
                self.name()
            ))),
        }
    }
}

impl FromStr for Semiring {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let semiring = Self::ALL.into_iter().find(|entry| entry.name() == name);
        semiring.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            Error::Invalid(format!("semiring must be one of {names}, not {name:?}"))
        })
    }
}

/// Returns the [`Error::Invalid`] for an operand with an entry outside `semiring`: NaN, or in
/// max-times also a negative number.
pub fn make_entry_error(semiring: Semiring) -> Error {
    Error::Invalid(match semiring {
        Semiring::MaxTimes => "an entry is NaN or negative, which is not valid in max-times".into(),
        _ => "an entry is NaN, which is not a valid weight".into(),
    })
}
