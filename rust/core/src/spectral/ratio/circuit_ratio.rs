//! The ratio of a circuit, in scaled integers and as a public result.

use num_bigint::BigInt;
use num_rational::{BigRational, Ratio};

use super::integers::{ExactInteger, check_overflow};
use super::weights::ScaledWeights;
use crate::Result;

/// A circuit with its ratio.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CriticalCircuit {
    /// Σ weight ÷ Σ tokens.
    pub ratio: BigRational,
    /// The arcs of the simple circuit, in order.
    pub circuit: Vec<usize>,
}

/// A ratio λ = `weight` ÷ `tokens` in lowest terms. Node values are stored multiplied by `tokens`.
#[derive(Clone)]
pub(in crate::spectral) struct CircuitRatio<N> {
    pub weight: N,
    pub tokens: N,
    /// The arcs of a circuit that attains the ratio. Empty until one is found.
    pub circuit: Vec<usize>,
}

impl<N: ExactInteger> CircuitRatio<N> {
    /// Reduces `weight` ÷ `tokens` to lowest terms. `tokens` must be positive.
    pub fn new(weight: N, tokens: N) -> Self {
        let divisor = weight.mod_floor(&tokens).gcd(&tokens);
        Self {
            weight: weight / divisor.clone(),
            tokens: tokens / divisor,
            circuit: Vec::new(),
        }
    }

    /// Returns `value` + `weight` − λ · `tokens` on the scale of node values, or `None` on
    /// overflow.
    #[inline]
    pub fn add_reduced_weight(&self, value: &N, weight: &N, tokens: u32) -> Option<N> {
        let mut gain = self.tokens.checked_mul(weight)?;
        // For `i64`, a multiplication is cheaper than a mispredicted branch; for wider types it is
        // not.
        if size_of::<N>() == 8 || tokens != 0 {
            gain = gain.checked_sub(&self.weight.checked_mul(&i64::from(tokens).into())?)?;
        }
        value.checked_add(&gain)
    }

    /// The ratio as a type that compares without overflow.
    pub fn to_ratio(&self) -> Ratio<N> {
        Ratio::new_raw(self.weight.clone(), self.tokens.clone())
    }

    /// Returns whether this ratio is less than `weight` ÷ `tokens`.
    pub fn is_less_than(&self, weight: &N, tokens: &N) -> Result<bool> {
        Ok(check_overflow(self.weight.checked_mul(tokens))?
            < check_overflow(weight.checked_mul(&self.tokens))?)
    }

    /// Returns a copy of the circuit, with its ratio in the unit of the input weights.
    pub fn to_critical_circuit(&self, weights: &ScaledWeights) -> CriticalCircuit {
        let ratio =
            weights.to_unscaled_ratio(self.weight.clone().into(), self.tokens.clone().into());
        CriticalCircuit {
            ratio,
            circuit: self.circuit.clone(),
        }
    }

    /// Returns the size of one unit of a node value, in the unit of the input weights.
    pub fn compute_unit(&self, weights: &ScaledWeights) -> BigRational {
        weights.to_unscaled_ratio(BigInt::from(1), self.tokens.clone().into())
    }
}
