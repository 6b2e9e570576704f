//! Validation of a weighted graph, and the handling of deadlocks that are rounding errors.

use num_bigint::BigInt;
use num_traits::Zero;

use super::layout::Layout;
use super::weights::{ScaledWeights, Weights};
use crate::graph::{Adjacency, Arcs};
use crate::runtime::memory::{require_memory, try_collect};
use crate::{Error, Result};

/// Validates the arrays, and returns the layout of the arcs whose weight is not ε.
pub(in crate::spectral) fn build_validated_layout(
    arcs: Arcs,
    weights: Weights,
    tokens: &[u32],
) -> Result<Layout> {
    Layout::new(&build_validated_graph(arcs, weights, tokens)?, tokens)
}

/// Validates the arrays, and returns the adjacency of the arcs whose weight is not ε.
pub(super) fn build_validated_graph(
    arcs: Arcs,
    weights: Weights,
    tokens: &[u32],
) -> Result<Adjacency> {
    weights.validate_weights(arcs)?;
    arcs.check_len("tokens", tokens.len())?;
    require_graph_memory(arcs)?;
    match weights {
        Weights::Float(weights) => {
            Adjacency::with_filter(arcs, |arc| weights[arc] != f64::NEG_INFINITY)
        }
        _ => Adjacency::new(arcs),
    }
}

/// Fails unless the working memory for the cycle ratio of `arcs` is available.
pub(super) fn require_graph_memory(arcs: Arcs) -> Result<()> {
    let (node_count, arc_count) = (arcs.node_count(), arcs.len());
    require_memory(64 * node_count as u128 + 24 * arc_count as u128, || {
        format!("a graph of {node_count} nodes and {arc_count} arcs")
    })
}

/// Runs `solve`, and retries if it reports a deadlock that is a rounding error.
///
/// The floats 0.1, 0.2 and −0.3 sum to slightly more than zero. If such a circuit is the deadlock,
/// every arc without tokens is lowered by its rounding error for the second run.
pub(in crate::spectral) fn retry_on_rounding_deadlock<T>(
    weights: Weights,
    tokens: &[u32],
    solve: impl Fn(&ScaledWeights) -> Result<T>,
) -> Result<T> {
    let scaled = ScaledWeights::new(weights);
    let result = solve(&scaled);
    let (Err(Error::Deadlock { circuit }), Weights::Float(floats)) = (&result, weights) else {
        return result;
    };
    if weights.is_integer() {
        return result;
    }
    let lower = |(&weight, &tokens): (&f64, &u32)| match tokens {
        0 => weight - weight.abs() * (2.0 * f64::EPSILON),
        _ => weight,
    };
    let lowered = try_collect(floats.iter().zip(tokens).map(lower))?;
    let lowered = ScaledWeights::new(Weights::Float(&lowered));
    let mut total = BigInt::zero();
    for &arc in circuit {
        total += lowered.get::<BigInt>(arc)?;
    }
    if total > BigInt::zero() {
        result
    } else {
        solve(&lowered)
    }
}
