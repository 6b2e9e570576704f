//! The certificate of a cycle ratio: one potential for the entire graph.

use num_rational::BigRational;

use super::circuit_ratio::{CircuitRatio, CriticalCircuit};
use super::howard::{Solution, solve_components};
use super::integers::{ExactInteger, Integers, check_overflow};
use super::layout::Layout;
use super::weights::ScaledWeights;
use crate::Result;
use crate::graph::Arcs;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::try_collect;

/// The maximum cycle ratio λ, with its certificate.
#[derive(Debug, Clone)]
pub struct CycleRatio {
    /// A circuit that attains λ.
    pub critical: CriticalCircuit,
    /// A potential that proves that no ratio is larger: p(target) ≥ p(source) + weight − λ · tokens
    /// on every arc, where p = `scaled_potential` × `unit`.
    pub scaled_potential: Integers,
    /// For integer weights, 1 ÷ the denominator of λ.
    pub unit: BigRational,
}

impl CycleRatio {
    pub(super) fn new<N: ExactInteger>(
        best: &CircuitRatio<N>,
        weights: &ScaledWeights,
        potential: Vec<N>,
    ) -> Self {
        Self {
            critical: best.to_critical_circuit(weights),
            unit: best.compute_unit(weights),
            scaled_potential: N::into_integers(potential),
        }
    }
}

/// Solves every component, and merges their potentials into one for the maximum ratio.
pub(super) fn solve_with_certificate<N: ExactInteger>(
    layout: &Layout,
    arcs: Arcs,
    weights: &ScaledWeights,
    tokens: &[u32],
) -> Result<Option<CycleRatio>> {
    let solution = solve_components::<N>(layout, weights, tokens)?;
    let Some(max_index) = solution.find_max_index() else {
        return Ok(None);
    };
    let Solution {
        critical,
        mut potential,
    } = solution;
    let best = &critical[max_index].1;
    let labels = layout.components.labels();
    let mut ratios = critical.iter().peekable();
    let mut cross_arcs = try_collect(layout.cross_arcs.iter().copied())?;
    cross_arcs.sort_unstable_by_key(|&arc| labels[arcs.target()[arc as usize] as usize]);
    let mut cross_arcs = cross_arcs.iter().map(|&arc| arc as usize).peekable();
    let mut poller = InterruptPoller::default();
    for component in 0..layout.components.count() {
        let members = layout.components.members(component);
        // A potential for a lower ratio is feasible for a higher one. On the new scale every bound
        // on a difference is an integer, so rounding down preserves it.
        let scale = ratios.next_if(|(index, _)| *index == component);
        let scale = scale.map_or_else(N::one, |(_, ratio)| ratio.tokens.clone());
        if scale != best.tokens {
            for &node in members {
                let value = &mut potential[node as usize];
                *value = check_overflow(value.checked_mul(&best.tokens))?.div_floor(&scale);
            }
        }
        // Shift the component up to satisfy its incoming arcs, whose sources are already final.
        let mut offset = N::zero();
        let is_incoming = |&arc: &usize| labels[arcs.target()[arc] as usize] as usize == component;
        while let Some(arc) = cross_arcs.next_if(is_incoming) {
            let (source, target) = (arcs.source()[arc] as usize, arcs.target()[arc] as usize);
            let lower_bound = check_overflow(best.add_reduced_weight(
                &potential[source],
                &weights.get(arc)?,
                tokens[arc],
            ))?;
            offset = offset.max(check_overflow(lower_bound.checked_sub(&potential[target]))?);
            poller.step(1)?;
        }
        if !offset.is_zero() {
            for &node in members {
                potential[node as usize] =
                    check_overflow(potential[node as usize].checked_add(&offset))?;
            }
        }
        poller.step(members.len())?;
    }
    Ok(Some(CycleRatio::new(best, weights, potential)))
}
