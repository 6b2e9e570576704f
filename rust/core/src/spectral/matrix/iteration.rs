//! Karp's method (1978) and the power algorithm (Subiono and van der Woude, 2000).
//!
//! Both iterate x(k) = A ⊗ x(k − 1) from x(0) = 0 on one strongly connected component, where every
//! entry stays finite. Both store only a few vectors.

use std::ops::Range;

use super::types::Method;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{
    allocate_filled, require_memory, try_collect, try_reserve, try_with_capacity,
};
use crate::spectral::ratio::circuit_ratio::CircuitRatio;
use crate::spectral::ratio::howard::Solution;
use crate::spectral::ratio::integers::{ExactInteger, check_overflow};
use crate::spectral::ratio::layout::Layout;
use crate::spectral::ratio::weights::ScaledWeights;
use crate::{Error, Result};

/// The limit on nodes × arcs of a component in Karp's method.
const MAX_KARP_WORK: usize = 20_000_000_000;
/// The limit on steps × arcs of a component in the power algorithm.
const MAX_POWER_WORK: usize = 1_000_000_000;

/// The recursion on one component. `arcs` holds (source, target, weight), sorted by target.
struct Recursion<N> {
    node_count: usize,
    arcs: Vec<(u32, u32, N)>,
    buffer: Vec<N>,
    poller: InterruptPoller,
}

/// Returns the ratio and a potential of each component of `layout`, by Karp's method or otherwise
/// the power algorithm. The ratios have no circuits. Fails unless every arc has one token.
pub(super) fn solve_components<N: ExactInteger>(
    layout: &Layout,
    weights: &ScaledWeights,
    tokens: &[u32],
    method: Method,
) -> Result<Solution<N>> {
    if tokens.iter().any(|&count| count != 1) {
        return Err(Error::Invalid(
            "Karp's method and the power algorithm need an explicit system of order 1".into(),
        ));
    }
    let (node_count, bytes_per_value) = (
        layout.node.len(),
        size_of::<N>() + N::estimate_heap_bytes(weights.bits),
    );
    let bytes = (bytes_per_value + 8) as u128 * (7 * node_count + tokens.len()) as u128;
    require_memory(bytes, || format!("a graph of {node_count} nodes"))?;
    let (mut critical, mut potential) = (Vec::new(), allocate_filled(node_count, N::zero())?);
    let mut start = 0;
    for component in 0..layout.components.count() {
        let positions = start..start + layout.components.members(component).len();
        start = positions.end;
        if layout.slots(positions.clone()).is_empty() {
            continue;
        }
        let mut recursion = Recursion::new(layout, weights, positions.clone())?;
        let (ratio, values) = match method {
            Method::Karp => recursion.run_karp()?,
            _ => recursion.run_power_algorithm(bytes_per_value / 8)?,
        };
        for (&node, value) in layout.node[positions].iter().zip(values) {
            potential[node as usize] = value;
        }
        try_reserve(&mut critical, 1)?;
        critical.push((component, ratio));
    }
    Ok(Solution {
        critical,
        potential,
    })
}

impl<N: ExactInteger> Recursion<N> {
    fn new(layout: &Layout, weights: &ScaledWeights, positions: Range<usize>) -> Result<Self> {
        let (first, slots) = (positions.start as u32, layout.slots(positions.clone()));
        let mut arcs = try_with_capacity(slots.len())?;
        for (&(source, target), &arc) in layout.endpoints[slots.clone()]
            .iter()
            .zip(&layout.arc[slots])
        {
            arcs.push((source - first, target - first, weights.get(arc as usize)?));
        }
        arcs.sort_unstable_by_key(|&(_, target, _)| target);
        Ok(Self {
            node_count: positions.len(),
            arcs,
            buffer: allocate_filled(positions.len(), N::zero())?,
            poller: InterruptPoller::default(),
        })
    }

    /// Returns a vector with 0 for each node of the component.
    fn make_zero_vector(&self) -> Result<Vec<N>> {
        allocate_filled(self.node_count, N::zero())
    }

    /// x ← A ⊗ x.
    fn advance_state(&mut self, x: &mut Vec<N>) -> Result<()> {
        let candidate =
            |(source, _, weight): &(u32, u32, N)| x[*source as usize].checked_add(weight);
        let incoming = self.arcs.chunk_by(|a, b| a.1 == b.1);
        for (next, arcs) in self.buffer.iter_mut().zip(incoming) {
            let mut best = check_overflow(candidate(&arcs[0]))?;
            for arc in &arcs[1..] {
                best = best.max(check_overflow(candidate(arc))?);
            }
            *next = best;
            self.poller.step(arcs.len())?;
        }
        std::mem::swap(x, &mut self.buffer);
        Ok(())
    }

    /// Returns λ = max over nodes of min over k < n of (x(n) − x(k)) ÷ (n − k), and a potential
    /// multiplied by the denominator of λ. Fails if nodes × arcs exceeds [`MAX_KARP_WORK`].
    fn run_karp(&mut self) -> Result<(CircuitRatio<N>, Vec<N>)> {
        let n = self.node_count;
        if n.saturating_mul(self.arcs.len()) > MAX_KARP_WORK {
            return Err(Error::Limit(format!(
                "Karp's method takes nodes × arcs steps, and {n} × {} is past its limit of \
                 2 · 10¹⁰. Use Howard's",
                self.arcs.len()
            )));
        }
        let mut final_state = self.make_zero_vector()?;
        (0..n).try_for_each(|_| self.advance_state(&mut final_state))?;
        let is_less = |a: &(N, N), b: &(N, N)| -> Result<bool> {
            Ok(check_overflow(a.0.checked_mul(&b.1))? < check_overflow(b.0.checked_mul(&a.1))?)
        };
        let mut min_means = try_collect(
            final_state
                .iter()
                .map(|end| (end.clone(), N::from(n as i64))),
        )?;
        let mut x = self.make_zero_vector()?;
        for k in 1..n {
            self.advance_state(&mut x)?;
            for ((min_mean, end), value) in min_means.iter_mut().zip(&final_state).zip(&x) {
                let mean = (
                    check_overflow(end.checked_sub(value))?,
                    N::from((n - k) as i64),
                );
                if is_less(&mean, min_mean)? {
                    *min_mean = mean;
                }
            }
        }
        let mut max_mean = &min_means[0];
        for mean in &min_means {
            max_mean = if is_less(max_mean, mean)? {
                mean
            } else {
                max_mean
            };
        }
        let ratio = CircuitRatio::new(max_mean.0.clone(), max_mean.1.clone());
        let potential = self.compute_envelope(self.make_zero_vector()?, n, &ratio)?;
        Ok((ratio, potential))
    }

    /// Iterates until x(p) = c ⊗ x(q), doubling q as in Brent's algorithm. Then λ = c ÷ (p − q).
    /// Returns λ and a potential multiplied by its denominator. `word_count` is the size of one
    /// value in 64-bit words, by which the step limit is divided.
    fn run_power_algorithm(&mut self, word_count: usize) -> Result<(CircuitRatio<N>, Vec<N>)> {
        let limit = MAX_POWER_WORK / (word_count * (self.arcs.len() + 8));
        let (mut x, mut saved, mut q) = (self.make_zero_vector()?, self.make_zero_vector()?, 0);
        for p in 1..=limit {
            self.advance_state(&mut x)?;
            let gain = check_overflow(x[0].checked_sub(&saved[0]))?;
            let is_repeated = |(current, saved_value): (&N, &N)| {
                current.checked_sub(saved_value).as_ref() == Some(&gain)
            };
            if x.iter().zip(&saved).all(is_repeated) {
                let ratio = CircuitRatio::new(gain, N::from((p - q) as i64));
                let potential = self.compute_envelope(x, p - q, &ratio)?;
                return Ok((ratio, potential));
            }
            if p.is_power_of_two() {
                saved.clone_from(&x);
                q = p;
            }
        }
        Err(Error::Limit(format!(
            "the power algorithm found no repetition in {limit} steps, which is its limit for a \
             matrix of this size. Use Howard's method"
        )))
    }

    /// Returns the maximum of x(k) − k · λ over `step_count` steps from `x`, multiplied by the
    /// denominator of λ.
    fn compute_envelope(
        &mut self,
        mut x: Vec<N>,
        step_count: usize,
        ratio: &CircuitRatio<N>,
    ) -> Result<Vec<N>> {
        let mut envelope = self.make_zero_vector()?;
        let mut drift = N::zero();
        for k in 0..step_count {
            for (maximum, value) in envelope.iter_mut().zip(&x) {
                let value = check_overflow(ratio.add_reduced_weight(&drift, value, 0))?;
                if k == 0 || value > *maximum {
                    *maximum = value;
                }
            }
            drift = check_overflow(drift.checked_sub(&ratio.weight))?;
            self.advance_state(&mut x)?;
        }
        Ok(envelope)
    }
}
