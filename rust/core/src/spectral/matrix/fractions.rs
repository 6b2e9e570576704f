//! Recovery of the fractions that floating-point weights were rounded from.

use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::try_collect;
use crate::spectral::Weights;

/// Returns the numerators and the common denominator of fractions within rounding error of
/// `weights`. Returns `None` if the weights are integers, or if the denominator is so large that
/// the match could be a coincidence.
pub fn recover_fractions(
    weights: Weights,
    is_single_precision: bool,
) -> Result<Option<(Vec<i64>, i64)>> {
    let Weights::Float(floats) = weights else {
        return Ok(None);
    };
    if weights.is_integer() {
        return Ok(None);
    }
    let max_magnitude = floats.iter().fold(0.0, |max, weight| weight.abs().max(max));
    let precisions = [(f32::EPSILON.into(), 32.0), (2.0 * f64::EPSILON, 4096.0)];
    for &(tolerance, odds) in &precisions[usize::from(!is_single_precision)..] {
        // At most one float in `odds` matches by chance, and the denominator is exact as a float.
        let max_denominator = (1.0 / (odds * tolerance * max_magnitude)).min(2f64.powi(53));
        if let Some(denominator) = find_common_denominator(floats, tolerance, max_denominator)? {
            let numerators = floats
                .iter()
                .map(|weight| (weight * denominator).round() as i64);
            return Ok(Some((try_collect(numerators)?, denominator as i64)));
        }
    }
    Ok(None)
}

/// Returns a denominator whose product with each of `weights` is an integer within the relative
/// `tolerance`, or `None` if it would exceed `max_denominator`.
fn find_common_denominator(
    weights: &[f64],
    tolerance: f64,
    max_denominator: f64,
) -> Result<Option<f64>> {
    let (mut common_denominator, mut poller) = (1.0, InterruptPoller::default());
    for weight in weights {
        poller.step(1)?;
        // The denominators of the continued fraction's convergents.
        let (mut previous, mut current, mut remainder) =
            (0.0, 1.0, (weight * common_denominator).abs());
        loop {
            if common_denominator * current > max_denominator {
                return Ok(None);
            }
            let numerator = weight * (common_denominator * current);
            if (numerator - numerator.round()).abs() <= tolerance * numerator.abs() {
                break;
            }
            remainder = remainder.fract().recip();
            (previous, current) = (current, previous + remainder.floor() * current);
        }
        common_denominator *= current;
    }
    Ok(Some(common_denominator))
}
