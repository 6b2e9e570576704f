//! The entry point, which chooses between the local and the global algorithm.

use num_bigint::BigInt;

use super::certificate::{CycleRatio, solve_with_certificate};
use super::integers::{ExactInteger, widen_on_overflow};
use super::layout::Layout;
use super::local::LocalSolver;
use super::region::WeightedGraph;
use super::validation::{build_validated_graph, retry_on_rounding_deadlock};
use super::weights::Weights;
use crate::graph::Arcs;
use crate::{Error, Result};

/// Returns the maximum cycle ratio by Howard's policy iteration, or `None` if no circuit has
/// tokens.
///
/// Parallel arcs, loops, negative weights and arcs without tokens are allowed. A circuit without
/// tokens is an [`Error::Deadlock`] if its weight is positive (for floats: by more than their
/// rounding error), and is ignored otherwise. Memory is O(nodes + arcs). Time is in practice a few
/// tens of passes over the arcs, and fewer in a large, geographically spread graph.
///
/// ```
/// use maxplus_core::graph::Arcs;
/// use maxplus_core::spectral::{Weights, compute_cycle_ratio};
///
/// let arcs = Arcs::new(2, &[0, 1], &[1, 0])?;
/// let result = compute_cycle_ratio(arcs, Weights::Integer(&[-7, -4]), &[2, 0])?.unwrap();
/// assert_eq!(result.critical.ratio.to_string(), "-11/2");
/// # Ok::<(), maxplus_core::Error>(())
/// ```
pub fn compute_cycle_ratio(
    arcs: Arcs,
    weights: Weights,
    tokens: &[u32],
) -> Result<Option<CycleRatio>> {
    /// Solves `input` in the integer type `N`: locally if possible, and otherwise on the entire
    /// graph.
    fn solve_with_width<N: ExactInteger>(
        arcs: Arcs,
        input: WeightedGraph,
    ) -> Result<Option<CycleRatio>> {
        let Some((local, solution)) = LocalSolver::new::<N>(input, 0)? else {
            let layout = Layout::new(input.graph, input.tokens)?;
            return solve_with_certificate::<N>(&layout, arcs, input.weights, input.tokens);
        };
        Ok(Some(CycleRatio::new(
            &solution.best,
            input.weights,
            local.build_potential(arcs.node_count(), &solution)?,
        )))
    }
    let graph = &build_validated_graph(arcs, weights, tokens)?;
    retry_on_rounding_deadlock(weights, tokens, |weights| {
        let input = WeightedGraph {
            graph,
            weights,
            tokens,
        };
        widen_on_overflow!(N => solve_with_width::<N>(arcs, input))
    })
}
