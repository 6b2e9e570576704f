//! An approximate potential that is feasible on nearly every arc, at a ratio near the maximum.
//!
//! [`super::local`] is correct for any potential, so this needs to be fast but not exact. It uses
//! branch-free 32-bit sweeps over cache-sized blocks of nodes. Between sweeps, the blocks exchange
//! the potentials of their arcs' targets. All reads are thus local, and the result is independent
//! of the thread count. The shared relaxation loop is not used because, with reads across the
//! entire graph, a sweep of 10⁶ nodes takes twice as long.

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::ToPrimitive;

use super::circuit_ratio::CircuitRatio;
use super::integers::{ExactInteger, check_overflow};
use super::region::WeightedGraph;
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve, try_with_capacity};
use crate::runtime::{for_each, map_parallel};

const BLOCK_SIZE: usize = if cfg!(test) { 16 } else { 1 << 16 };
/// The bit length of the largest rounded weight. Paths of thousands of such arcs fit in 32 bits.
const PRECISION_BITS: i32 = 18;
const MIN_GAIN: i32 = -1 << 30;
/// The number of most violated arcs to probe, which usually lead to the highest-ratio circuits.
pub(super) const PROBED_ARC_COUNT: usize = if cfg!(test) { 2 } else { 256 };

/// A ratio and a potential, both in units of 2^`shift`.
#[derive(Debug, Clone)]
pub(super) struct Estimate {
    shift: i32,
    ratio: i64,
    potential: Vec<[i32; BLOCK_SIZE]>,
}

impl Estimate {
    /// Returns the zero potential at `ratio` rounded down, or `None` if the weights cannot be
    /// rounded.
    pub fn new<N: ExactInteger>(
        input: WeightedGraph,
        ratio: &CircuitRatio<N>,
    ) -> Result<Option<Self>> {
        let Some(shift) = input.weights.magnitude().map(|bits| bits - PRECISION_BITS) else {
            return Ok(None);
        };
        let potential = allocate_filled(
            input.graph.node_count().div_ceil(BLOCK_SIZE),
            [0; BLOCK_SIZE],
        )?;
        Ok(round_ratio_down(ratio, shift).map(|ratio| Self {
            shift,
            ratio,
            potential,
        }))
    }

    /// The sign of the ratio.
    pub fn sign(&self) -> i64 {
        self.ratio.signum()
    }

    /// Returns the estimated ratio as a fraction.
    pub fn to_exact_ratio<N: ExactInteger>(&self) -> Result<CircuitRatio<N>> {
        let weight = check_overflow(N::from_shifted(self.ratio, self.shift.max(0) as u32))?;
        Ok(CircuitRatio::new(
            weight,
            N::from(1 << (-self.shift).max(0)),
        ))
    }

    /// Returns a function from a node to its potential, multiplied by the denominator of a higher
    /// `ratio`. Feasible arcs remain feasible: on that scale every bound on a difference is an
    /// integer, so rounding down preserves it.
    pub fn scale_potential<N: ExactInteger>(
        &self,
        ratio: &CircuitRatio<N>,
    ) -> Result<impl Fn(u32) -> N + Sync> {
        let unit = check_overflow(N::from_shifted(1, self.shift.max(0) as u32))?;
        let factor = check_overflow(unit.checked_mul(&ratio.tokens))?;
        check_overflow(factor.checked_mul(&(1 << 31).into()))?;
        let (values, right_shift) = (self.potential.as_flattened(), (-self.shift).max(0) as u32);
        Ok(move |node| (N::from(values[node as usize].into()) * factor.clone()) >> right_shift)
    }
}

/// Returns `ratio` ÷ 2^`shift` rounded down, or `None` if that does not fit in 32 bits.
fn round_ratio_down<N: ExactInteger>(ratio: &CircuitRatio<N>, shift: i32) -> Option<i64> {
    let [weight, tokens]: [BigInt; 2] = [&ratio.weight, &ratio.tokens].map(|n| n.clone().into());
    let rounded = ((weight << PRECISION_BITS) >> (shift + PRECISION_BITS)).div_floor(&tokens);
    rounded.to_i32().map(i64::from)
}

/// An arc whose endpoints are indices within their blocks.
#[derive(Clone, Copy, Default)]
struct BlockArc {
    source: u16,
    target: u16,
    /// An upper bound on weight − ratio · tokens. `i32::MAX` represents any larger value.
    gain: i32,
}

/// The outgoing arcs of the nodes of one block.
struct Block {
    /// The internal arcs, followed by the external arcs grouped by the block of their target.
    arcs: Vec<BlockArc>,
    /// The tokens of each arc, saturated at 255.
    tokens: Vec<u8>,
    /// The number of arcs that lead to each other block.
    arc_counts: Vec<u32>,
    /// The potential at the target of each external arc.
    remote_potentials: Vec<i32>,
}

/// A graph's arcs with their gains at the ratio of an [`Estimate`].
pub(super) struct Blocks(Vec<Block>);

impl Blocks {
    pub fn new(input: WeightedGraph, estimate: &Estimate) -> Result<Self> {
        map_parallel(0..estimate.potential.len(), |block_index| {
            Block::new(input, estimate, block_index)
        })
        .map(Self)
    }

    /// Lowers the potential in sweeps, while the number of changes falls by at least 30 % per
    /// sweep, or 5 % if `is_final`.
    pub fn run_sweeps(&mut self, estimate: &mut Estimate, is_final: bool) -> Result<()> {
        let mut previous_changes = usize::MAX;
        loop {
            self.exchange_potentials(estimate)?;
            let blocks = self.0.iter().zip(&mut estimate.potential);
            let changes: usize =
                map_parallel(blocks, |(block, potential)| Ok(block.sweep_arcs(potential)))?
                    .iter()
                    .sum();
            if changes <= BLOCK_SIZE * self.0.len() / 64
                || changes >= previous_changes / 100 * if is_final { 95 } else { 70 }
            {
                return Ok(());
            }
            previous_changes = changes;
        }
    }

    /// Sets the estimate's ratio to `ratio` rounded down if that is higher, and returns whether it
    /// is.
    pub fn raise_ratio<N: ExactInteger>(
        &mut self,
        estimate: &mut Estimate,
        ratio: &CircuitRatio<N>,
    ) -> Result<bool> {
        let Some(ratio) =
            round_ratio_down(ratio, estimate.shift).filter(|&new| new > estimate.ratio)
        else {
            return Ok(false);
        };
        let increase = (ratio - estimate.ratio).min(1 << 22) as i32;
        estimate.ratio = ratio;
        for_each(&mut self.0, |block| {
            for (arc, &tokens) in block.arcs.iter_mut().zip(&block.tokens) {
                let lowered = (arc.gain - increase * i32::from(tokens)).max(MIN_GAIN);
                arc.gain = if arc.gain == i32::MAX {
                    arc.gain
                } else {
                    lowered
                };
            }
            Ok(())
        })?;
        Ok(true)
    }

    /// Returns the sources of the arcs that may violate the potential. The [`PROBED_ARC_COUNT`]
    /// most violated come first.
    pub fn find_violations(&mut self, estimate: &Estimate) -> Result<Vec<u32>> {
        self.exchange_potentials(estimate)?;
        let blocks = self.0.iter().zip(&estimate.potential).enumerate();
        let block_violations = map_parallel(blocks, |(index, (block, potential))| {
            let mut sources = Vec::new();
            let mut check = |arc: &BlockArc, target: i32| {
                let slack = i64::from(target)
                    - i64::from(potential[arc.source as usize])
                    - i64::from(arc.gain);
                if slack < 0 || arc.gain == i32::MAX {
                    try_reserve(&mut sources, 1)?;
                    sources.push((slack, (index * BLOCK_SIZE) as u32 + u32::from(arc.source)));
                }
                Ok(())
            };
            let (internal, external) = block.split_arcs();
            for arc in internal {
                check(arc, potential[arc.target as usize])?;
            }
            for (arc, &target) in external.iter().zip(&block.remote_potentials) {
                check(arc, target)?;
            }
            Ok(sources)
        })?;
        let mut violations = try_with_capacity(block_violations.iter().map(Vec::len).sum())?;
        violations.extend(block_violations.into_iter().flatten());
        if violations.len() > PROBED_ARC_COUNT {
            violations.select_nth_unstable(PROBED_ARC_COUNT);
        }
        try_collect(violations.into_iter().map(|(_, source)| source))
    }

    /// Copies to each block the potentials of the targets of its external arcs.
    fn exchange_potentials(&mut self, estimate: &Estimate) -> Result<()> {
        let mut requests = try_collect(self.0.iter().map(|_| Vec::new()))?;
        for block in &mut self.0 {
            let mut arcs = &block.arcs[block.arcs.len() - block.remote_potentials.len()..];
            let mut remote_potentials = &mut block.remote_potentials[..];
            for (requests, &count) in requests
                .iter_mut()
                .zip(&block.arc_counts)
                .filter(|(_, n)| **n > 0)
            {
                let first = ..count as usize;
                try_reserve(requests, 1)?;
                requests.extend(
                    arcs.split_off(first)
                        .zip(remote_potentials.split_off_mut(first)),
                );
            }
        }
        for_each(
            requests.into_iter().zip(&estimate.potential),
            |(requests, potential)| {
                for (arcs, remote_potentials) in requests {
                    for (value, arc) in remote_potentials.iter_mut().zip(arcs) {
                        *value = potential[arc.target as usize];
                    }
                }
                Ok(())
            },
        )
    }
}

impl Block {
    fn new(input: WeightedGraph, estimate: &Estimate, block_index: usize) -> Result<Self> {
        let graph = input.graph;
        let nodes = (block_index * BLOCK_SIZE) as u32
            ..graph.node_count().min((block_index + 1) * BLOCK_SIZE) as u32;
        let slots = graph.slots(nodes.start).start..graph.slots(nodes.end - 1).end;
        // Each node marks its first slot, so that one branch-free loop can process all slots.
        let mut starts = allocate_filled(slots.len() + 1, 0)?;
        for node in nodes {
            starts[graph.slots(node).start - slots.start] = (node as usize % BLOCK_SIZE) as u16;
        }
        let (targets, arc_indices) = (&graph.targets()[slots.clone()], &graph.arcs()[slots]);
        let weights = input
            .weights
            .round_weights_up(arc_indices, estimate.shift)?;
        let arc_tokens = try_collect(arc_indices.iter().map(|&arc| input.tokens[arc as usize]))?;
        let mut arc_counts = allocate_filled(estimate.potential.len(), 0)?;
        targets
            .iter()
            .for_each(|&target| arc_counts[target as usize / BLOCK_SIZE] += 1);
        let internal_count = std::mem::take(&mut arc_counts[block_index]) as usize;
        let (mut next_slots, mut total) =
            (try_with_capacity(arc_counts.len())?, internal_count as u32);
        for count in &arc_counts {
            next_slots.push(total);
            total += count;
        }
        next_slots[block_index] = 0;
        let (mut arcs, mut tokens) = (
            allocate_filled(targets.len(), BlockArc::default())?,
            allocate_filled(targets.len(), 0)?,
        );
        let mut source = 0;
        for ((&target, count), (start, weight)) in targets
            .iter()
            .zip(arc_tokens)
            .zip(starts.into_iter().zip(weights))
        {
            source = source.max(start);
            let next_slot = &mut next_slots[target as usize / BLOCK_SIZE];
            let slot = std::mem::replace(next_slot, *next_slot + 1) as usize;
            let gain = weight.saturating_sub(estimate.ratio * i64::from(count));
            arcs[slot] = BlockArc {
                source,
                target: (target as usize % BLOCK_SIZE) as u16,
                gain: gain.clamp(MIN_GAIN.into(), i32::MAX.into()) as i32,
            };
            tokens[slot] = count.min(255) as u8;
        }
        // Changes propagate from target to source. In this order, one sweep covers an entire train.
        if 2 * arcs[..internal_count]
            .iter()
            .filter(|arc| arc.target > arc.source)
            .count()
            > internal_count
        {
            arcs[..internal_count].reverse();
            tokens[..internal_count].reverse();
        }
        let remote_potentials = allocate_filled(arcs.len() - internal_count, 0)?;
        Ok(Self {
            arcs,
            tokens,
            arc_counts,
            remote_potentials,
        })
    }

    /// The internal and the external arcs.
    fn split_arcs(&self) -> (&[BlockArc], &[BlockArc]) {
        self.arcs
            .split_at(self.arcs.len() - self.remote_potentials.len())
    }

    /// Lowers the block's `potential` at the source of each violated arc, and returns the number of
    /// changes. A wrapped subtraction degrades the estimate but cannot cause a wrong result.
    fn sweep_arcs(&self, potential: &mut [i32; BLOCK_SIZE]) -> usize {
        let (mut changes, (internal, external)) = (0, self.split_arcs());
        let mut lower = |potential: &mut [i32; BLOCK_SIZE], arc: &BlockArc, target: i32| {
            let (current, upper_bound) = (
                potential[arc.source as usize],
                target.wrapping_sub(arc.gain),
            );
            potential[arc.source as usize] = current.min(upper_bound);
            changes += usize::from(upper_bound < current);
        };
        for (arc, &target) in external.iter().zip(&self.remote_potentials) {
            lower(potential, arc, target);
        }
        // Consecutive arcs of a train have a data dependency, so two halves are interleaved.
        let (first, second) = internal.split_at(internal.len() / 2);
        for (first_arc, second_arc) in first.iter().zip(second) {
            lower(potential, first_arc, potential[first_arc.target as usize]);
            lower(potential, second_arc, potential[second_arc.target as usize]);
        }
        if let Some(last) = second.last() {
            lower(potential, last, potential[last.target as usize]);
        }
        changes
    }
}
