//! The cycle ratio and a potential of each strongly connected component.

use num_bigint::BigInt;
use num_rational::{BigRational, Ratio};
use num_traits::One;

use super::iteration;
use super::types::{Method, Normalized};
use crate::Result;
use crate::graph::{Adjacency, Arcs, Components};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};
use crate::spectral::ratio::circuit_ratio::CircuitRatio;
use crate::spectral::ratio::howard;
use crate::spectral::ratio::integers::{ExactInteger, check_overflow};
use crate::spectral::ratio::layout::Layout;
use crate::spectral::ratio::weights::ScaledWeights;

/// The components of a graph, ranked by their maximum cycle ratios.
pub(super) struct ComponentRatios<'a, N> {
    pub arcs: Arcs<'a>,
    pub tokens: &'a [u32],
    pub components: &'a Components,
    weights: &'a ScaledWeights<'a>,
    /// The factor by which the weights were multiplied to make them integers.
    denominator: Option<&'a BigInt>,
    /// The distinct ratios, in increasing order.
    ratios: Vec<CircuitRatio<N>>,
    /// For each component, the one-based index of its ratio in `ratios`, or 0 if it has none.
    pub rank: Vec<u32>,
    /// The potential of each node, multiplied by the denominator of its component's ratio.
    pub potential: Vec<N>,
}

impl<'a, N: ExactInteger> ComponentRatios<'a, N> {
    /// Solves each component of `layout` by `method`, and ranks the components by their ratios.
    pub fn new(
        layout: &'a Layout,
        arcs: Arcs<'a>,
        weights: &'a ScaledWeights,
        tokens: &'a [u32],
        denominator: Option<&'a BigInt>,
        method: Method,
    ) -> Result<Self> {
        let mut solution = match method {
            Method::Howard => howard::solve_components::<N>(layout, weights, tokens)?,
            _ => iteration::solve_components(layout, weights, tokens, method)?,
        };
        let ratio =
            |best: &CircuitRatio<N>| Ratio::new_raw(best.weight.clone(), best.tokens.clone());
        (solution.critical).sort_unstable_by_key(|(_, best)| ratio(best));
        let mut rank = allocate_filled(layout.components.count(), 0)?;
        let mut ratios: Vec<CircuitRatio<N>> = try_with_capacity(solution.critical.len())?;
        for (component, best) in solution.critical {
            if ratios.last().is_none_or(|last| ratio(last) != ratio(&best)) {
                ratios.push(best);
            }
            rank[component] = ratios.len() as u32;
        }
        Ok(Self {
            arcs,
            tokens,
            components: &layout.components,
            weights,
            denominator,
            ratios,
            rank,
            potential: solution.potential,
        })
    }

    /// The rank of the largest ratio.
    pub fn max_rank(&self) -> u32 {
        self.ratios.len() as u32
    }

    /// Returns the index of the strongly connected component of `node`.
    #[inline]
    pub fn get_component(&self, node: u32) -> usize {
        self.components.labels()[node as usize] as usize
    }

    /// Returns the ratio of `rank` > 0. Values of that rank are multiplied by its denominator.
    #[inline]
    pub fn get_ratio(&self, rank: u32) -> &CircuitRatio<N> {
        &self.ratios[rank as usize - 1]
    }

    /// Returns `value` + weight − λ · tokens of `arc`, where λ is the ratio of `rank`.
    #[inline]
    pub fn add_reduced_weight(&self, rank: u32, value: &N, arc: usize) -> Result<N> {
        check_overflow((self.get_ratio(rank)).add_reduced_weight(
            value,
            &self.weights.get(arc)?,
            self.tokens[arc],
        ))
    }

    /// Converts `value` from the scale of rank `from` to that of rank `to`, as (dividend, divisor).
    #[inline]
    pub fn rescale_value(&self, value: &N, from: u32, to: u32) -> Result<(N, N)> {
        let divisor = match from {
            0 => N::one(),
            _ => self.get_ratio(from).tokens.clone(),
        };
        Ok((
            check_overflow(value.checked_mul(&self.get_ratio(to).tokens))?,
            divisor,
        ))
    }

    /// Returns the ratio of `rank` in the unit of the input weights, or `None` for rank 0.
    pub fn get_eigenvalue(&self, rank: u32) -> Option<BigRational> {
        let ratio =
            (rank > 0).then(|| self.get_ratio(rank).to_critical_circuit(self.weights).ratio)?;
        Some(self.unscale_ratio(ratio))
    }

    /// Converts `values` from the scale of `rank` to the unit of the input weights.
    pub fn to_floats(&self, rank: u32, values: Vec<N>) -> Result<Vec<f64>> {
        let (len, unit) = (
            values.len(),
            self.get_ratio(rank).compute_unit(self.weights),
        );
        N::into_integers(values).to_floats(0..len, &self.unscale_ratio(unit))
    }

    /// Divides `value` by the common denominator of the weights, if there is one.
    fn unscale_ratio(&self, value: BigRational) -> BigRational {
        match self.denominator {
            None => value,
            Some(denominator) => value / denominator,
        }
    }

    /// Returns, for each component, the highest rank among itself and its ancestors.
    pub fn compute_max_upstream_ranks(&self, graph: &Adjacency) -> Result<Vec<u32>> {
        let (mut max_ranks, mut poller) = (
            try_collect(self.rank.iter().copied())?,
            InterruptPoller::default(),
        );
        for component in 0..max_ranks.len() {
            for successor in self.iter_successors(graph, component) {
                max_ranks[successor] = max_ranks[successor].max(max_ranks[component]);
                poller.step(1)?;
            }
        }
        Ok(max_ranks)
    }

    /// Returns, for each component, the highest rank among itself and its descendants.
    pub fn compute_max_downstream_ranks(&self, graph: &Adjacency) -> Result<Vec<u32>> {
        let (mut max_ranks, mut poller) = (
            try_collect(self.rank.iter().copied())?,
            InterruptPoller::default(),
        );
        for component in (0..max_ranks.len()).rev() {
            for successor in self.iter_successors(graph, component) {
                max_ranks[component] = max_ranks[component].max(max_ranks[successor]);
                poller.step(1)?;
            }
        }
        Ok(max_ranks)
    }

    /// Returns the target's component for each arc that leaves a node of `component`. The result
    /// can contain duplicates and `component` itself.
    fn iter_successors(&self, graph: &Adjacency, component: usize) -> impl Iterator<Item = usize> {
        let arcs =
            (self.components.members(component).iter()).flat_map(|&node| graph.outgoing_arcs(node));
        arcs.map(|(target, _)| self.get_component(target))
    }

    /// Returns p(source) + weight − λ · tokens − p(target), which is at most 0 within a component.
    #[inline]
    pub fn compute_excess(&self, rank: u32, arc: usize) -> Result<N> {
        let (source, target) = (self.arcs.source()[arc], self.arcs.target()[arc]);
        let candidate = self.add_reduced_weight(rank, &self.potential[source as usize], arc)?;
        check_overflow(candidate.checked_sub(&self.potential[target as usize]))
    }

    /// Returns each arc's weight in A − λ, reduced by the potential, or `None` if the components
    /// have different ratios. All weights are 0 if no circuit has tokens.
    pub fn normalize_weights(&self) -> Result<Option<Normalized>> {
        let len = self.arcs.len();
        let (weights, is_integer) = match self.max_rank() {
            0 => (allocate_filled(len, 0.0)?, true),
            1 => {
                let (mut excess, mut poller) =
                    (try_with_capacity(len)?, InterruptPoller::default());
                for arc in 0..len {
                    excess.push(self.compute_excess(1, arc)?);
                    poller.step(1)?;
                }
                match self.weights.weights.is_integer() {
                    true => (
                        N::into_integers(excess).to_floats(0..len, &One::one())?,
                        true,
                    ),
                    false => (self.to_floats(1, excess)?, false),
                }
            }
            _ => return Ok(None),
        };
        Ok(Some(Normalized {
            weights,
            is_integer,
        }))
    }
}
