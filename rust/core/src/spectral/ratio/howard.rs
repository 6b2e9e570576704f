//! Howard's policy iteration (Cochet-Terrasson et al., 1998), one component at a time.
//!
//! A policy assigns each node one incoming arc or none. With λ the best ratio so far, a node's
//! value is the weight of its policy path minus λ per token, or 0 if it has no arc. Improvement
//! sweeps the nodes and adopts any arc that increases a value. Evaluation follows the policy,
//! raises λ to the best ratio of its circuits, and recomputes all values. When no arc increases a
//! value, the values are a potential, which proves that no circuit has a ratio above λ.
//!
//! The option of no arc differs from the textbook algorithm, in which every value is a distance
//! from the critical circuit and must propagate across the entire graph. Here a value depends only
//! on its neighbourhood, so the number of iterations hardly grows with the graph.
//!
//! The iteration terminates even with ties. Each policy arc satisfies value(v) ≤ value(u) + weight
//! − λ · tokens, and an arc is adopted only for a strict increase, so each new circuit has a ratio
//! strictly above λ. While λ is unchanged, values only increase, at least as fast as in
//! Bellman–Ford.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::circuit_ratio::CircuitRatio;
use super::integers::{ExactInteger, check_overflow};
use super::layout::Layout;
use super::weights::ScaledWeights;
use super::worklist::Worklist;
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{
    allocate_filled, require_memory, try_collect, try_reserve, try_with_capacity,
};
use crate::{Error, Result};

/// The maximum cycle ratio and a potential of each strongly connected component.
pub(in crate::spectral) struct Solution<N> {
    /// The index and the ratio of each component that has a circuit with tokens.
    pub critical: Vec<(usize, CircuitRatio<N>)>,
    /// The potential of each node, multiplied by the denominator of its component's ratio, if any.
    pub potential: Vec<N>,
}

impl<N: ExactInteger> Solution<N> {
    /// The index in `critical` of the first component with the highest ratio.
    pub fn find_max_index(&self) -> Option<usize> {
        (0..self.critical.len())
            .rev()
            .max_by_key(|&index| self.critical[index].1.to_ratio())
    }

    /// Removes and returns the highest ratio of `critical`, if any. This reorders the others.
    pub fn take_max_ratio(&mut self) -> Option<CircuitRatio<N>> {
        (self.find_max_index()).map(|index| self.critical.swap_remove(index).1)
    }
}

struct SlotArc<N> {
    weight: N,
    source: u32,
    target: u32,
    tokens: u32,
}

#[derive(Clone)]
struct PolicyNode<N> {
    value: N,
    /// The policy: the position of the arc's source, or `NONE`, and the slot of the arc.
    parent: u32,
    slot: u32,
}

impl<N: Clone> PolicyNode<N> {
    /// Adopts an arc as the policy if `is_better`. It avoids a branch, which would be
    /// unpredictable.
    #[inline]
    fn adopt_arc_if(&mut self, is_better: bool, value: N, parent: u32, slot: u32) {
        self.parent = select_unpredictable(is_better, parent, self.parent);
        self.slot = select_unpredictable(is_better, slot, self.slot);
        self.value = select_unpredictable(is_better, value, self.value.clone());
    }
}

struct Howard<'a, N> {
    layout: &'a Layout,
    slots: Vec<SlotArc<N>>,
    nodes: Vec<PolicyNode<N>>,
    /// The positions whose outgoing arcs may increase the values of their targets.
    changed: Worklist,
    /// The positions, each after its parent in the policy.
    order: Vec<u32>,
    /// For each position, the start of the first policy walk that visited it.
    walk_ids: Vec<u32>,
    poller: InterruptPoller,
}

/// Solves every strongly connected component of `layout`.
pub(in crate::spectral) fn solve_components<N: ExactInteger>(
    layout: &Layout,
    weights: &ScaledWeights,
    tokens: &[u32],
) -> Result<Solution<N>> {
    solve_from_policy(layout, weights, tokens, None)
}

/// Like [`solve_components`], but starts from a non-empty `policy` and stores the final policy
/// there. A policy holds, for each position, the slot of an incoming arc.
pub(super) fn solve_from_policy<N: ExactInteger>(
    layout: &Layout,
    weights: &ScaledWeights,
    tokens: &[u32],
    policy: Option<&mut Vec<u32>>,
) -> Result<Solution<N>> {
    let (node_count, arc_count) = (layout.node.len(), layout.arc.len());
    let bytes_per_arc = size_of::<SlotArc<N>>() + N::estimate_heap_bytes(weights.bits);
    require_memory(
        bytes_per_arc as u128 * (3 * node_count + arc_count) as u128,
        || format!("a graph of {node_count} nodes and {arc_count} arcs"),
    )?;
    let mut howard = Howard {
        layout,
        slots: try_with_capacity(arc_count)?,
        nodes: allocate_filled(
            node_count,
            PolicyNode {
                value: N::zero(),
                parent: NONE,
                slot: NONE,
            },
        )?,
        changed: Worklist::new(node_count)?,
        order: try_with_capacity(node_count)?,
        walk_ids: allocate_filled(node_count, NONE)?,
        poller: InterruptPoller::default(),
    };
    for (&arc, &(source, target)) in layout.arc.iter().zip(&layout.endpoints) {
        // An absent arc becomes a loop with zero weight and no tokens.
        let (weight, target, tokens) = match weights.is_present(arc as usize) {
            true => (weights.get(arc as usize)?, target, tokens[arc as usize]),
            false => (N::zero(), source, 0),
        };
        howard.slots.push(SlotArc {
            weight,
            source,
            target,
            tokens,
        });
        howard.poller.step(1)?;
    }
    howard.select_heaviest_arcs()?;
    for (position, &slot) in (0..).zip(policy.iter().flat_map(|policy| policy.iter())) {
        if let Some(arc) = howard
            .slots
            .get(slot as usize)
            .filter(|arc| arc.target == position)
        {
            howard.nodes[position as usize].adopt_arc_if(true, N::zero(), arc.source, slot);
        }
    }
    let (mut critical, mut start) = (Vec::new(), 0);
    for component in 0..layout.components.count() {
        let positions = start..start + layout.components.members(component).len();
        start = positions.end;
        if !layout.slots(positions.clone()).is_empty() {
            let best = howard.solve_component(positions)?;
            if !best.circuit.is_empty() {
                try_reserve(&mut critical, 1)?;
                critical.push((component, best));
            }
        }
    }
    drop(howard.slots);
    if let Some(policy) = policy {
        *policy = try_collect(howard.nodes.iter().map(|node| node.slot))?;
    }
    let mut potential = allocate_filled(node_count, N::zero())?;
    for (&node, policy_node) in layout.node.iter().zip(howard.nodes) {
        potential[node as usize] = policy_node.value;
    }
    Ok(Solution {
        critical,
        potential,
    })
}

impl<N: ExactInteger> Howard<'_, N> {
    /// Iterates the policy of the component at `positions` until it converges, and returns its
    /// maximum ratio. The circuit of the result is empty if no circuit has tokens.
    fn solve_component(&mut self, positions: Range<usize>) -> Result<CircuitRatio<N>> {
        // With λ = −1/0 a value counts tokens, so any circuit with tokens is an improvement.
        let mut best = CircuitRatio {
            weight: (-1).into(),
            tokens: N::zero(),
            circuit: Vec::new(),
        };
        self.cut_circuits(positions.clone(), &mut best)?;
        let (mut is_ratio_raised, mut round) = (true, 0);
        loop {
            round += 1;
            self.evaluate_policy(&best, is_ratio_raised)?;
            if is_ratio_raised {
                self.sweep_arcs(positions.clone(), &best)?;
            }
            // The budget must let circuits close and amortise the next circuit search. However,
            // short circuits close first and can hide the long ones that the sweep selected. So
            // while λ keeps increasing, every other round evaluates the policy directly after the
            // sweep.
            let budget = match is_ratio_raised {
                true if round >= 4 && round % 2 == 0 => 0,
                true => positions.len() / 2 + 1,
                false => positions.len() * 2,
            };
            let has_converged = self.improve_policy(&best, budget)?;
            if has_converged && !best.tokens.is_zero() {
                return Ok(best);
            }
            if has_converged {
                // No circuit has tokens, so λ is irrelevant and the search continues for a
                // deadlock.
                best = CircuitRatio::new(N::zero(), N::one());
            }
            is_ratio_raised = self.cut_circuits(positions.clone(), &mut best)? || has_converged;
        }
    }

    /// Initialises each node's policy to its incoming arc of greatest weight.
    fn select_heaviest_arcs(&mut self) -> Result<()> {
        for (slot, arc) in (0..).zip(&self.slots) {
            let node = &mut self.nodes[arc.target as usize];
            let is_heavier = (node.parent == NONE) | (arc.weight > node.value);
            node.adopt_arc_if(is_heavier, arc.weight.clone(), arc.source, slot);
            self.poller.step(1)?;
        }
        Ok(())
    }

    /// Relaxes every arc once, in order. Only a backward arc adds its target to the worklist.
    fn sweep_arcs(&mut self, positions: Range<usize>, best: &CircuitRatio<N>) -> Result<()> {
        self.changed.clear();
        let slots = self.layout.slots(positions);
        for (slot, arc) in (slots.start as u32..).zip(&self.slots[slots]) {
            let source_value = &self.nodes[arc.source as usize].value;
            let value =
                check_overflow(best.add_reduced_weight(source_value, &arc.weight, arc.tokens))?;
            let node = &mut self.nodes[arc.target as usize];
            let is_better = value > node.value;
            node.adopt_arc_if(is_better, value, arc.source, slot);
            if is_better & (arc.target <= arc.source) {
                self.changed.insert(arc.target as usize);
            }
            self.poller.step(1)?;
        }
        Ok(())
    }

    /// Scans at most `budget` changed nodes, and returns whether the worklist is empty.
    fn improve_policy(&mut self, best: &CircuitRatio<N>, budget: usize) -> Result<bool> {
        let mut cursor = 0;
        for _ in 0..budget {
            let Some(position) = self.changed.pop_from(cursor) else {
                return Ok(true);
            };
            cursor = position + 1;
            let value = self.nodes[position].value.clone();
            let slots = self.layout.slots(position..cursor);
            self.poller.step(slots.len())?;
            for (slot, arc) in slots.clone().zip(&self.slots[slots]) {
                let value =
                    check_overflow(best.add_reduced_weight(&value, &arc.weight, arc.tokens))?;
                let node = &mut self.nodes[arc.target as usize];
                if value > node.value {
                    *node = PolicyNode {
                        value,
                        parent: position as u32,
                        slot: slot as u32,
                    };
                    self.changed.insert(arc.target as usize);
                }
            }
        }
        Ok(false)
    }

    /// Raises `best` to the best circuit of the policy, cuts every circuit and fills `order`.
    /// Returns whether there was a circuit. Each node has at most one policy arc, so following
    /// parents finds all circuits.
    fn cut_circuits(
        &mut self,
        positions: Range<usize>,
        best: &mut CircuitRatio<N>,
    ) -> Result<bool> {
        self.walk_ids[positions.clone()].fill(NONE);
        self.order.clear();
        let mut has_circuit = false;
        for first in positions.start as u32..positions.end as u32 {
            let start = self.order.len();
            let mut position = first;
            while position != NONE && self.walk_ids[position as usize] == NONE {
                self.walk_ids[position as usize] = first;
                self.order.push(position);
                position = self.nodes[position as usize].parent;
                self.poller.step(1)?;
            }
            if position != NONE && self.walk_ids[position as usize] == first {
                let length = 1 + self
                    .order
                    .iter()
                    .rev()
                    .take_while(|&&other| other != position)
                    .count();
                self.cut_circuit(self.order.len() - length, best)?;
                has_circuit = true;
            }
            self.order[start..].reverse();
        }
        Ok(has_circuit)
    }

    /// Evaluates and cuts the circuit that `order[start..]` lists in reverse.
    fn cut_circuit(&mut self, start: usize, best: &mut CircuitRatio<N>) -> Result<()> {
        let circuit = &mut self.order[start..];
        let slots = circuit
            .iter()
            .rev()
            .map(|&other| self.nodes[other as usize].slot as usize);
        let (mut weight, mut tokens) = (N::zero(), 0);
        for slot in slots.clone() {
            weight = check_overflow(weight.checked_add(&self.slots[slot].weight))?;
            tokens += i64::from(self.slots[slot].tokens);
        }
        let tokens = N::from(tokens);
        let arcs = || try_collect(slots.clone().map(|slot| self.layout.arc[slot] as usize));
        if tokens.is_zero() {
            if weight > N::zero() {
                return Err(Error::Deadlock { circuit: arcs()? });
            }
        } else if best.is_less_than(&weight, &tokens)? {
            *best = CircuitRatio {
                circuit: arcs()?,
                ..CircuitRatio::new(weight, tokens)
            };
        }
        // The value of the cut node drops to 0, so cut at the node of minimum value.
        let value = |&index: &usize| &self.nodes[circuit[index] as usize].value;
        let min_index = (0..circuit.len()).min_by_key(value).unwrap_or(0);
        self.nodes[circuit[min_index] as usize].parent = NONE;
        circuit.rotate_left(min_index + 1);
        Ok(())
    }

    /// Recomputes each node's value from its policy. No value decreases unless `is_ratio_raised`.
    fn evaluate_policy(&mut self, best: &CircuitRatio<N>, is_ratio_raised: bool) -> Result<()> {
        for &position in &self.order {
            let PolicyNode { parent, slot, .. } = self.nodes[position as usize];
            let mut value = N::zero();
            if parent != NONE {
                let SlotArc { weight, tokens, .. } = &self.slots[slot as usize];
                value = check_overflow(best.add_reduced_weight(
                    &self.nodes[parent as usize].value,
                    weight,
                    *tokens,
                ))?;
            }
            let node = &mut self.nodes[position as usize];
            node.parent = select_unpredictable(value < N::zero(), NONE, parent);
            let value = value.max(N::zero());
            if !is_ratio_raised && value != node.value {
                self.changed.insert(position as usize);
            }
            node.value = value;
            self.poller.step(1)?;
        }
        Ok(())
    }
}
