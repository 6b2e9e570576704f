//! Arc weights, and their exact representation as integers times a power of two.

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::float::FloatCore;

use super::integers::{ExactInteger, check_overflow};
use crate::graph::Arcs;
use crate::runtime::memory::try_collect;
use crate::{Error, Result};

/// The weights of a graph's arcs.
#[derive(Debug, Clone, Copy)]
pub enum Weights<'a> {
    /// Integers of 64 bits.
    Integer(&'a [i64]),
    /// Integers of any size.
    Big(&'a [BigInt]),
    /// Floats below +∞. An arc of weight −∞ is absent.
    Float(&'a [f64]),
}

impl Weights<'_> {
    /// Whether every weight is an integer. A float must be at most 2⁵³, so that it is not rounded.
    pub fn is_integer(&self) -> bool {
        let is_integer =
            |&w: &f64| w == f64::NEG_INFINITY || (w.abs() <= 2f64.powi(53) && w as i64 as f64 == w);
        match self {
            Self::Integer(_) | Self::Big(_) => true,
            Self::Float(weights) => weights.iter().all(is_integer),
        }
    }

    /// Fails unless there is one weight per arc, and none is NaN or +∞.
    pub(in crate::spectral) fn validate_weights(&self, arcs: Arcs) -> Result<()> {
        match self {
            Self::Integer(weights) => arcs.check_len("weight", weights.len()),
            Self::Big(weights) => arcs.check_len("weight", weights.len()),
            Self::Float(weights) => {
                arcs.check_len("weight", weights.len())?;
                match weights
                    .iter()
                    .position(|w| w.is_nan() || *w == f64::INFINITY)
                {
                    Some(arc) => Err(Error::Invalid(format!(
                        "weight[{arc}] is {}, but it must be finite, or -inf for no arc",
                        weights[arc]
                    ))),
                    None => Ok(()),
                }
            }
        }
    }
}

/// Weights represented as integers times 2^`exponent`.
pub(in crate::spectral) struct ScaledWeights<'a> {
    pub weights: Weights<'a>,
    /// At most 0, so that integer-valued floats are represented by themselves.
    exponent: i32,
    /// An upper bound on the bit length of the integers.
    pub bits: u32,
    /// Whether each arc is absent. Empty if all arcs are present.
    absent: &'a [bool],
}

/// Returns (odd mantissa, binary exponent) of the finite, non-zero `value`.
fn decompose_float(value: f64) -> (i64, i32) {
    let (mantissa, exponent, sign) = FloatCore::integer_decode(value);
    let trailing_zeros = mantissa.trailing_zeros();
    (
        (mantissa >> trailing_zeros) as i64 * i64::from(sign),
        i32::from(exponent) + trailing_zeros as i32,
    )
}

impl<'a> ScaledWeights<'a> {
    pub fn new(weights: Weights<'a>) -> Self {
        let (mut min_exponent, mut max_exponent) = (0, 0);
        if let Weights::Float(floats) = weights {
            for &weight in floats.iter().filter(|w| w.is_finite() && **w != 0.0) {
                let (_, exponent) = decompose_float(weight);
                (min_exponent, max_exponent) =
                    (min_exponent.min(exponent), max_exponent.max(exponent));
            }
        }
        if let Weights::Big(integers) = weights {
            max_exponent = (integers.iter()).fold(0, |bits, weight| bits.max(weight.bits())) as i32;
        }
        Self {
            weights,
            exponent: min_exponent,
            bits: 64 + (max_exponent - min_exponent) as u32,
            absent: &[],
        }
    }

    /// Returns these weights with the mask `absent`, which is indexed by arc or empty.
    pub fn with_absent_arcs(self, absent: &'a [bool]) -> Self {
        Self { absent, ..self }
    }

    /// Returns whether `arc` is not marked as absent. A weight of −∞ is not checked here.
    #[inline]
    pub fn is_present(&self, arc: usize) -> bool {
        self.absent.get(arc) != Some(&true)
    }

    /// The bit length of the largest integer, or `None` for [`Weights::Big`] and for floats whose
    /// range is too wide for rounding.
    pub fn magnitude(&self) -> Option<i32> {
        match self.weights {
            Weights::Integer(weights) => {
                let bits = weights
                    .iter()
                    .fold(0, |bits, &weight| bits | (weight ^ (weight >> 63)));
                Some(64 - bits.leading_zeros() as i32)
            }
            Weights::Float(weights) if self.bits < 500 && self.exponent > -400 => {
                let finite = weights.iter().filter(|weight| weight.is_finite());
                let max_magnitude =
                    finite.fold(0.0, |max_magnitude, weight| weight.abs().max(max_magnitude));
                Some((max_magnitude.log2() as i32).max(self.exponent) + 1 - self.exponent)
            }
            _ => None,
        }
    }

    /// Returns the integer weights of `arcs` divided by 2^`shift` and rounded up, with `i64::MIN`
    /// for absent arcs. `shift` should be near [`Self::magnitude`]; far larger weights saturate.
    pub fn round_weights_up(&self, arcs: &[u32], shift: i32) -> Result<Vec<i64>> {
        let arcs = arcs.iter().map(|&arc| arc as usize);
        let mut rounded = match self.weights {
            Weights::Integer(weights) => {
                let (right_shift, remainder_mask, multiplier) =
                    (shift.max(0), (1 << shift.max(0)) - 1, 1 << (-shift).max(0));
                let round = |weight: i64| {
                    ((weight >> right_shift) + i64::from(weight & remainder_mask != 0))
                        .saturating_mul(multiplier)
                };
                try_collect(arcs.clone().map(|arc| round(weights[arc])))?
            }
            Weights::Float(weights) => {
                let factor = 2f64.powi(-self.exponent - shift);
                try_collect(
                    arcs.clone()
                        .map(|arc| (weights[arc] * factor).ceil() as i64),
                )?
            }
            Weights::Big(_) => try_collect(arcs.clone().map(|_| i64::MAX))?,
        };
        if !self.absent.is_empty() {
            (rounded
                .iter_mut()
                .zip(arcs)
                .filter(|&(_, arc)| self.absent[arc]))
            .for_each(|(weight, _)| *weight = i64::MIN);
        }
        Ok(rounded)
    }

    /// Returns the integer weight of `arc`, which must be present.
    #[inline]
    pub fn get<N: ExactInteger>(&self, arc: usize) -> Result<N> {
        match self.weights {
            Weights::Integer(weights) => Ok(weights[arc].into()),
            Weights::Big(weights) => check_overflow(weights[arc].clone().try_into().ok()),
            Weights::Float(weights) if weights[arc] == 0.0 => Ok(N::zero()),
            Weights::Float(weights) => {
                let (mantissa, exponent) = decompose_float(weights[arc]);
                check_overflow(N::from_shifted(mantissa, (exponent - self.exponent) as u32))
            }
        }
    }

    /// Converts `numerator` ÷ `denominator`, in lowest terms, to the unit of the input weights.
    pub fn to_unscaled_ratio(&self, numerator: BigInt, denominator: BigInt) -> BigRational {
        let exponent = u64::from(self.exponent.unsigned_abs());
        let common_shift = numerator
            .trailing_zeros()
            .map_or(exponent, |trailing_zeros| trailing_zeros.min(exponent));
        BigRational::new_raw(
            numerator >> common_shift,
            denominator << (exponent - common_shift),
        )
    }
}
