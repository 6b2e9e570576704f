//! Exact integers of three widths, and the retry with a wider type after an overflow.

use std::ops::Shr;

use num_bigint::BigInt;
use num_integer::Integer;
use num_rational::BigRational;
use num_traits::{CheckedAdd, CheckedMul, CheckedSub, ToPrimitive};

use crate::runtime::memory::try_collect;
use crate::{Error, Result};

/// An array of integers, in a type that is wide enough for all of them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Integers {
    /// 64 bits.
    I64(Vec<i64>),
    /// 128 bits.
    I128(Vec<i128>),
    /// Any size.
    Big(Vec<BigInt>),
}

impl Integers {
    /// Returns the integer at `index`.
    pub fn get(&self, index: usize) -> BigInt {
        match self {
            Self::I64(values) => values[index].into(),
            Self::I128(values) => values[index].into(),
            Self::Big(values) => values[index].clone(),
        }
    }

    /// Returns the integers at `indices` multiplied by `unit`, with at most a few rounding errors.
    pub fn to_floats(
        &self,
        indices: impl ExactSizeIterator<Item = usize>,
        unit: &BigRational,
    ) -> Result<Vec<f64>> {
        let to_float = |value: &BigRational| value.to_f64().unwrap_or(f64::INFINITY);
        let divisor = to_float(&unit.recip());
        match self {
            Self::I64(values) if divisor.is_normal() => {
                try_collect(indices.map(|index| values[index] as f64 / divisor))
            }
            Self::I128(values) if divisor.is_normal() => {
                try_collect(indices.map(|index| values[index] as f64 / divisor))
            }
            _ => try_collect(indices.map(|index| {
                to_float(&BigRational::new_raw(
                    self.get(index) * unit.numer(),
                    unit.denom().clone(),
                ))
            })),
        }
    }
}

/// An integer type with checked arithmetic: `i64`, `i128` or `BigInt`.
pub(in crate::spectral) trait ExactInteger:
    Clone
    + Integer
    + CheckedAdd
    + CheckedSub
    + CheckedMul
    + Shr<u32, Output = Self>
    + From<i64>
    + TryFrom<BigInt>
    + Into<BigInt>
    + Send
    + Sync
{
    /// Returns `mantissa` × 2^`shift`, or `None` on overflow.
    fn from_shifted(mantissa: i64, shift: u32) -> Option<Self>;
    /// Returns the heap bytes of a number of the specified bit length.
    fn estimate_heap_bytes(_bits: u32) -> usize {
        0
    }
    /// Wraps `values` in the variant of [`Integers`] for this type.
    fn into_integers(values: Vec<Self>) -> Integers;
}

impl ExactInteger for i64 {
    fn from_shifted(mantissa: i64, shift: u32) -> Option<Self> {
        Some(mantissa.checked_shl(shift)?).filter(|value| value >> shift == mantissa)
    }
    fn into_integers(values: Vec<Self>) -> Integers {
        Integers::I64(values)
    }
}

impl ExactInteger for i128 {
    fn from_shifted(mantissa: i64, shift: u32) -> Option<Self> {
        let mantissa = Self::from(mantissa);
        Some(mantissa.checked_shl(shift)?).filter(|value| value >> shift == mantissa)
    }
    fn into_integers(values: Vec<Self>) -> Integers {
        Integers::I128(values)
    }
}

impl ExactInteger for BigInt {
    fn from_shifted(mantissa: i64, shift: u32) -> Option<Self> {
        Some(Self::from(mantissa) << shift)
    }
    fn estimate_heap_bytes(bits: u32) -> usize {
        48 + bits as usize / 8
    }
    fn into_integers(values: Vec<Self>) -> Integers {
        Integers::Big(values)
    }
}

/// Converts `None` to the overflow error on which [`widen_on_overflow`] tries the next width.
#[inline]
pub(in crate::spectral) fn check_overflow<N>(value: Option<N>) -> Result<N> {
    value.ok_or_else(|| Error::Overflow(String::new()))
}

/// Evaluates `$attempt` with `$N` as `i64`, `i128` and `BigInt` in turn, until it does not
/// overflow.
macro_rules! widen_on_overflow {
    ($N:ident => $attempt:expr) => {
        match {
            type $N = i64;
            $attempt
        } {
            Err(Error::Overflow(_)) => match {
                type $N = i128;
                $attempt
            } {
                Err(Error::Overflow(_)) => {
                    type $N = BigInt;
                    $attempt
                }
                result => result,
            },
            result => result,
        }
    };
}
pub(in crate::spectral) use widen_on_overflow;
