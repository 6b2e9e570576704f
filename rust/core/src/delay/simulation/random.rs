//! Counter-based random numbers, and the distributions of primary delays.
//!
//! Only additions, multiplications and conversions are used, which round identically on every
//! machine.

use std::sync::Arc;

use super::change_table::ChangeTable;
use super::delay_range::MAX_DELAY;
use crate::{Error, Result};

/// The maximum mean of an exponential delay, in ticks. It ensures that no draw exceeds
/// [`MAX_DELAY`].
pub const MAX_MEAN: i64 = MAX_DELAY as i64 / 24;

/// The distribution of the time that an activity takes above its minimum.
#[derive(Debug, Clone, PartialEq)]
pub enum Distribution {
    /// Exponential with some probability, and otherwise zero.
    Exponential {
        /// The probability of a delay.
        probability: f64,
        /// The mean of a nonzero delay, in ticks.
        mean: f64,
    },
    /// Like `Exponential`, with a mean proportional to the activity's minimum, capped at
    /// [`MAX_MEAN`].
    Proportional {
        /// The probability of a delay.
        probability: f64,
        /// The mean of a nonzero delay, as a fraction of the minimum.
        share: f64,
    },
    /// A discrete distribution: values in ticks, each with a weight proportional to its
    /// probability.
    Table(Vec<(i64, f64)>),
    /// No extra time, but the activity holds only with this probability, because trains may be
    /// reordered.
    Probabilistic(f64),
    /// An empirical distribution from running records, conditional on the train's lateness.
    Recorded(Arc<ChangeTable>),
}

/// The finalizer of SplitMix64: a bijection in which every bit affects every other.
#[inline(always)]
pub(super) fn mix_bits(value: u64) -> u64 {
    let mut x = value.wrapping_add(0x9E37_79B9_7F4A_7C15);
    x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}

/// Returns a random key for an event that depends only on its `name`.
pub fn hash_name(name: &str) -> u64 {
    (name.bytes()).fold(0, |key, byte| mix_bits(key ^ u64::from(byte)))
}

/// Returns the random key of run `run` under `seed`.
pub(super) fn derive_run_key(seed: u64, run: u64) -> u64 {
    mix_bits(mix_bits(seed).wrapping_add(mix_bits(run)))
}

/// Returns 32 random bits from the two halves of a run's key and the key of an activity in a
/// period. Both keys are already mixed, so this only has to decorrelate their combinations.
#[inline(always)]
pub(super) fn generate_bits(run_low: u32, run_high: u32, period_key: u64) -> u32 {
    let mut x = (run_low ^ period_key as u32).wrapping_mul(0x9E37_79B1);
    x = (x ^ (x >> 16)).wrapping_add(run_high ^ (period_key >> 32) as u32);
    x = x.wrapping_mul(0x85EB_CA6B);
    (x ^ (x >> 13)).wrapping_mul(0xC2B2_AE35)
}

/// A minimax fit of log₂(1 + t) ÷ t on [0, 1], from the lowest power up. The logarithm is exact at
/// both ends and within 2 × 10⁻⁵ between them.
const LOG2_COEFFICIENTS: [f64; 5] = [
    1.441_916_930,
    -0.709_095_556,
    0.415_603_759,
    -0.193_573_320,
    0.045_148_187,
];

/// Returns the e and t of a positive normal number 2ᵉ⁻¹²⁷ (1 + t).
#[inline(always)]
fn split_float(x: f32) -> (i32, f32) {
    let mantissa = f32::from_bits(x.to_bits() & 0x007F_FFFF | 0x3F80_0000);
    ((x.to_bits() >> 23) as i32, mantissa - 1.0)
}

/// A distribution, compiled to map random bits to ticks.
#[derive(Debug, Clone)]
pub(super) enum Sampler {
    Exponential(Exponential),
    Table(Vec<AliasSlot>),
    /// The activity holds if 31 random bits are below this threshold.
    Probabilistic(u32),
    Recorded(Arc<ChangeTable>),
}

/// One uniform number u determines both occurrence and size: the delay is mean × max(0, ln(p ÷ u)).
#[derive(Debug, Clone, Copy)]
pub(super) struct Exponential {
    /// The delay is scale × (exponent − e) + a polynomial in t, where (e, t) is [`split_float`] of
    /// 2³¹ u.
    scale: f32,
    exponent: i32,
    polynomial: [f32; 6],
    /// Delays are counted in units of 2ˢʰⁱᶠᵗ ticks. That is one tick for means up to six minutes.
    shift: u32,
}

/// Adding this to a smaller number leaves the nearest integer in the mantissa. Unlike the
/// saturating `as` cast, that can be vectorized.
const ROUNDING_BIAS: f32 = (1 << 23) as f32;

impl Exponential {
    /// Returns the sampler of a delay that occurs with `probability`, and then has a mean of `mean`
    /// ticks.
    fn new(probability: f64, mean: f64) -> Result<Self> {
        if !(0.0..=1.0).contains(&probability) || !(0.0..=MAX_MEAN as f64).contains(&mean) {
            return Err(Error::Invalid(format!(
                "a probability must be from 0 to 1, and a mean from 0 to {MAX_MEAN} ticks"
            )));
        }
        // The scaled uniform number is at least 1, so a smaller value means probability zero.
        let (exponent, t) = split_float((probability * f64::from(1u32 << 31)).max(0.5) as f32);
        let constant_term = LOG2_COEFFICIENTS
            .iter()
            .rfold(0.0, |sum, c| (sum + c) * f64::from(t));
        // No draw reaches 23 times the mean.
        let shift = u64::BITS - ((23.0 * mean) as u64 >> 23).leading_zeros();
        let scale = mean * std::f64::consts::LN_2 / f64::from(1 << shift);
        let term = |power: usize| {
            power
                .checked_sub(1)
                .map_or(constant_term, |index| -LOG2_COEFFICIENTS[index])
        };
        Ok(Self {
            scale: scale as f32,
            exponent,
            polynomial: std::array::from_fn(|power| (scale * term(power)) as f32),
            shift,
        })
    }

    /// Maps random `bits` to a delay from 0 to [`MAX_DELAY`].
    #[inline(always)]
    pub(super) fn sample_ticks(self, bits: u32) -> i32 {
        let (exponent, t) = split_float((bits >> 1 | 1) as i32 as f32);
        // Estrin's scheme, since the loop is limited by the longest dependency chain.
        let (c, square) = (self.polynomial, t * t);
        let lower = self.scale * (self.exponent - exponent) as f32 + c[0] + c[1] * t;
        let upper = square * (c[2] + c[3] * t) + square * square * (c[4] + c[5] * t);
        let units = lower + upper + ROUNDING_BIAS;
        let units = if units > ROUNDING_BIAS {
            units
        } else {
            ROUNDING_BIAS
        };
        ((units.to_bits() & 0x007F_FFFF) << self.shift) as i32
    }
}

/// A slot of Walker's alias table: `values[0]` applies below `threshold`, and `values[1]`
/// otherwise.
#[derive(Debug, Clone, Copy)]
pub(super) struct AliasSlot {
    threshold: u32,
    values: [i32; 2],
}

/// Maps 32 random `bits` to a delay in ticks from the alias table `slots`.
#[inline(always)]
pub(super) fn sample_alias_table(slots: &[AliasSlot], bits: u32) -> i32 {
    let scaled = u64::from(bits) * slots.len() as u64;
    let slot = &slots[(scaled >> 32) as usize];
    slot.values[usize::from(scaled as u32 >= slot.threshold)]
}

impl Sampler {
    /// Returns the sampler of `distribution` for an activity whose minimum time is `minimum` ticks.
    pub(super) fn new(distribution: &Distribution, minimum: i64) -> Result<Self> {
        match *distribution {
            Distribution::Exponential { probability, mean } => {
                Exponential::new(probability, mean).map(Self::Exponential)
            }
            Distribution::Proportional { probability, share } => {
                let mean = (share * minimum as f64).clamp(0.0, MAX_MEAN as f64);
                Exponential::new(probability, mean).map(Self::Exponential)
            }
            Distribution::Table(ref table) => build_alias_table(table).map(Self::Table),
            Distribution::Probabilistic(probability) => Ok(Self::Probabilistic(
                (probability.min(1.0) * f64::from(1u32 << 31)) as u32,
            )),
            Distribution::Recorded(ref table) => Ok(Self::Recorded(table.clone())),
        }
    }

    /// The greatest common divisor of all values that the sampler can return.
    pub(super) fn grid(&self) -> i64 {
        match self {
            Self::Exponential(_) | Self::Recorded(_) => 1,
            Self::Probabilistic(_) => 0,
            Self::Table(slots) => (slots.iter().flat_map(|slot| slot.values))
                .fold(0, |grid, value| num_integer::gcd(grid, value.into())),
        }
    }
}

/// Builds Walker's alias table from (delay in ticks, weight) pairs, omitting those of weight zero.
fn build_alias_table(table: &[(i64, f64)]) -> Result<Vec<AliasSlot>> {
    let total: f64 = table.iter().map(|entry| entry.1).sum();
    let is_valid =
        |&(value, weight): &(i64, f64)| (0..=MAX_DELAY.into()).contains(&value) && weight >= 0.0;
    if !(total.is_finite() && total > 0.0 && table.iter().all(is_valid)) {
        return Err(Error::Invalid(format!(
            "a discrete distribution needs delays from 0 to {MAX_DELAY} ticks, and weights with a \
             positive sum"
        )));
    }
    let positive_entries = || table.iter().filter(|entry| entry.1 > 0.0);
    let to_slot = |entry: &(i64, f64)| AliasSlot {
        threshold: 0,
        values: [entry.0 as i32; 2],
    };
    let mut slots: Vec<AliasSlot> = positive_entries().map(to_slot).collect();
    let mut scaled_weights: Vec<f64> =
        (positive_entries().map(|entry| entry.1 / total * slots.len() as f64)).collect();
    let (mut small, mut large): (Vec<_>, Vec<_>) =
        (0..slots.len()).partition(|&i| scaled_weights[i] < 1.0);
    while let (Some(small_index), Some(&large_index)) = (small.pop(), large.last()) {
        slots[small_index].threshold = (scaled_weights[small_index] * 4_294_967_296.0) as u32;
        slots[small_index].values[1] = slots[large_index].values[0];
        scaled_weights[large_index] -= 1.0 - scaled_weights[small_index];
        if scaled_weights[large_index] < 1.0 {
            small.extend(large.pop());
        }
    }
    Ok(slots)
}
