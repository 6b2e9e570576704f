//! The entry points, which validate a problem and choose the integer width for it.

use num_bigint::BigInt;

use super::component_ratios::ComponentRatios;
use super::fractions::recover_fractions;
use super::types::{CriticalGraph, Eigen, Method, Normalized, Problem, Spectrum};
use super::{critical, vectors};
use crate::spectral::ratio::Weights;
use crate::spectral::ratio::integers::widen_on_overflow;
use crate::spectral::ratio::validation::{build_validated_layout, retry_on_rounding_deadlock};
use crate::{Error, Result};

/// Evaluates `$body` with `$ratios` in the narrowest integer type that does not overflow.
macro_rules! with_component_ratios {
    ($problem:expr, $method:expr, |$ratios:ident| $body:expr) => {{
        let Problem { arcs, tokens, .. } = $problem;
        let layout = build_validated_layout(arcs, $problem.weights, tokens)?;
        let fractions = recover_fractions($problem.weights, $problem.is_single_precision)?;
        let fractions =
            fractions.map(|(numerators, denominator)| (numerators, BigInt::from(denominator)));
        let (weights, denominator) = match &fractions {
            Some((numerators, denominator)) => (Weights::Integer(numerators), Some(denominator)),
            None => ($problem.weights, $problem.denominator),
        };
        retry_on_rounding_deadlock(weights, tokens, |scaled| {
            widen_on_overflow!(N => {
                ComponentRatios::<N>::new(&layout, arcs, scaled, tokens, denominator, $method)
                    .and_then(|$ratios| $body)
            })
        })
    }};
}

/// Returns the largest eigenvalue with an eigenvector, and the cycle-time vector with its
/// generalised eigenvector. A circuit of positive weight without tokens is an [`Error::Deadlock`].
///
/// ```
/// use maxplus_core::graph::Arcs;
/// use maxplus_core::spectral::Weights;
/// use maxplus_core::spectral::matrix::{Method, Problem, compute_eigen};
///
/// let arcs = Arcs::new(2, &[0, 1, 0, 1], &[0, 0, 1, 1])?;
/// let problem = Problem {
///     arcs,
///     weights: Weights::Integer(&[2, 5, 3, 3]),
///     tokens: &[1; 4],
///     is_single_precision: false,
///     denominator: None,
/// };
/// let eigen = compute_eigen(problem, Method::Howard)?;
/// assert_eq!((eigen.cycle_times, eigen.vector), (vec![4.0, 4.0], vec![1.0, 0.0]));
/// # Ok::<(), maxplus_core::Error>(())
/// ```
pub fn compute_eigen(problem: Problem, method: Method) -> Result<Eigen> {
    with_component_ratios!(problem, method, |ratios| vectors::compute_eigen(&ratios))
}

/// Returns all eigenvalues, and a basis of each eigenspace if `with_basis` is set.
pub fn compute_spectrum(problem: Problem, with_basis: bool) -> Result<Spectrum> {
    with_component_ratios!(problem, Method::Howard, |ratios| {
        vectors::compute_spectrum(&ratios, with_basis)
    })
}

/// Returns the critical graph, with its components and their cyclicities.
pub fn compute_critical_graph(problem: Problem) -> Result<CriticalGraph> {
    with_component_ratios!(problem, Method::Howard, |ratios| {
        critical::build_critical_graph(&ratios)
    })
}

/// Returns a matrix whose powers become periodic when those of A do, or `None` if they never do
/// because the components have different ratios.
pub fn normalize_weights(problem: Problem) -> Result<Option<Normalized>> {
    with_component_ratios!(problem, Method::Howard, |ratios| ratios.normalize_weights())
}
