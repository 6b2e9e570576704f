//! Cycle ratios of rational weights, and of tokens that are rational or negative.

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive};

use super::ratio::{CycleRatio, Weights, compute_cycle_ratio};
use crate::graph::Arcs;
use crate::runtime::check_interrupt;
use crate::runtime::memory::{allocate_filled, require_memory, try_collect};
use crate::{Error, Result};

/// Rational numbers with a common denominator.
#[derive(Debug, Clone)]
pub struct Rationals {
    /// The numerator of each arc's value.
    pub numerators: Vec<BigInt>,
    /// The common denominator, which is positive.
    pub denominator: BigInt,
}

/// The tokens of a graph's arcs.
#[derive(Debug, Clone, Copy)]
pub enum Tokens<'a> {
    /// Non-negative integers, as for [`compute_cycle_ratio`].
    Counts(&'a [u32]),
    /// Rationals of any sign. A circuit whose token sum is not positive is an [`Error::Deadlock`].
    Rational(&'a Rationals),
}

/// Returns the exact maximum cycle ratio, or `None` if no circuit has tokens.
pub fn compute_rational_ratio(
    arcs: Arcs,
    weights: &Rationals,
    tokens: Tokens,
) -> Result<Option<CycleRatio>> {
    let result = match tokens {
        Tokens::Counts(counts) => {
            compute_cycle_ratio(arcs, Weights::Big(&weights.numerators), counts)?
        }
        Tokens::Rational(tokens) => solve_by_newton(arcs, &weights.numerators, tokens)?,
    };
    Ok(result.map(|mut result| {
        result.critical.ratio /= &weights.denominator;
        result.unit /= &weights.denominator;
        result
    }))
}

/// Newton's method. With λ the ratio of the current circuit, the circuit that maximises the mean of
/// weight − λ · tokens has a greater ratio, unless that mean is 0. In that case its potential
/// certifies λ.
fn solve_by_newton(
    arcs: Arcs,
    weights: &[BigInt],
    tokens: &Rationals,
) -> Result<Option<CycleRatio>> {
    let (counts, ones) = (&tokens.numerators, allocate_filled(arcs.len(), 1)?);
    arcs.check_len("weight", weights.len())?;
    arcs.check_len("tokens", counts.len())?;
    let max_bit_length = |numbers: &[BigInt]| numbers.iter().map(BigInt::bits).max().unwrap_or(0);
    let bytes_per_arc = 64 + u128::from(max_bit_length(weights) + max_bit_length(counts)) / 8;
    require_memory(bytes_per_arc * arcs.len() as u128, || {
        "exact weights".into()
    })?;
    let compute_max_mean =
        |values: &[BigInt]| compute_cycle_ratio(arcs, Weights::Big(values), &ones);
    // Using only the leading 32 bits finds a near-optimal circuit much faster.
    let approximate_circuit = |values: &[BigInt]| -> Result<Option<Vec<usize>>> {
        let shift = max_bit_length(values).saturating_sub(32);
        let leading = try_collect(
            values
                .iter()
                .map(|value| (value >> shift).to_i64().unwrap_or(0)),
        )?;
        let result = compute_cycle_ratio(arcs, Weights::Integer(&leading), &ones)?;
        Ok(result.map(|result| result.critical.circuit))
    };
    if !counts.iter().all(BigInt::is_positive)
        && let Some(min_tokens) =
            compute_max_mean(&try_collect(counts.iter().map(|count| -count))?)?
        && !min_tokens.critical.ratio.is_negative()
    {
        let circuit = min_tokens.critical.circuit;
        return Err(Error::Deadlock { circuit });
    }
    let Some(mut circuit) = approximate_circuit(weights)? else {
        return Ok(None);
    };
    let sum = |numbers: &[BigInt], circuit: &[usize]| -> BigInt {
        circuit.iter().map(|&arc| &numbers[arc]).sum()
    };
    loop {
        check_interrupt()?;
        let ratio = BigRational::new(sum(weights, &circuit), sum(counts, &circuit));
        let excess =
            |(weight, count): (&BigInt, &BigInt)| weight * ratio.denom() - count * ratio.numer();
        let excess: Vec<BigInt> = try_collect(weights.iter().zip(counts).map(excess))?;
        if let Some(best_circuit) =
            approximate_circuit(&excess)?.filter(|arcs| sum(&excess, arcs).is_positive())
        {
            circuit = best_circuit;
            continue;
        }
        let mut result = compute_max_mean(&excess)?.expect("the graph has a circuit");
        if !result.critical.ratio.is_positive() {
            result.unit /= ratio.denom();
            result.critical.ratio = ratio * &tokens.denominator;
            return Ok(Some(result));
        }
        circuit = result.critical.circuit;
    }
}
