//! Presolve: tightening the bounds of a [`Problem`], and decomposing it into independent
//! subproblems.

use super::dominance::compute_wait_bounds;
use super::fallible::try_push;
use super::problem::{Arc, GROUND, Problem};
use crate::Result;
use crate::graph::{Arcs, Components, NONE, relax_arcs};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::allocate_filled;

/// An independent subproblem, which shares no undecided arc with any other, and the indices of its
/// nodes in the parent problem.
pub(super) struct Subproblem {
    pub problem: Problem,
    pub nodes: Vec<u32>,
}

impl Subproblem {
    /// Writes the subproblem's `delays` into the parent problem's `parent_delays`.
    pub fn scatter_delays(&self, delays: &[i64], parent_delays: &mut [i64]) {
        for (&node, &delay) in self.nodes.iter().zip(delays) {
            parent_delays[node as usize] = delay;
        }
    }
}

impl Problem {
    /// Tightens the bounds, preserving an optimum, until both `lower` and `upper` satisfy the hard
    /// arcs.
    ///
    /// Returns the cost of the increase in `lower`, or `None` if the problem is infeasible.
    pub fn tighten_bounds(&mut self) -> Result<Option<f64>> {
        let lower = self.compute_min_delays(Arc::is_hard)?;
        if (self.arcs.iter()).any(|arc| arc.is_hard() && arc.is_violated(&lower)) {
            return Ok(None);
        }
        let added_cost = self.compute_delay_cost(&lower);
        self.lower = lower;
        let (upper, cyclic) = (&mut self.upper, self.arcs.iter().any(Arc::is_backward));
        let hard = self.arcs.iter().rev().filter(|arc| arc.is_hard());
        relax_arcs(hard, usize::MAX, |arc| {
            let is_violated = arc.is_violated(upper);
            if is_violated {
                upper[arc.source as usize] = upper[arc.target as usize] + arc.slack;
            }
            Ok(is_violated && cyclic)
        })?;
        self.upper = compute_wait_bounds(self)?;
        Ok(Some(added_cost))
    }

    /// Returns the unavoidable penalties of a tightened problem, and its independent subproblems in
    /// order of increasing size.
    pub fn decompose(&self) -> Result<(f64, Vec<Subproblem>)> {
        let is_free = |node: u32| self.lower[node as usize] < self.upper[node as usize];
        let (mut fixed_penalties, mut undecided) = (0.0, Vec::new());
        let (mut source, mut target) = (Vec::new(), Vec::new());
        for arc in &self.arcs {
            if arc.get_required_delay(&self.lower) > self.upper[arc.target as usize] {
                fixed_penalties += arc.penalty;
            } else if arc.get_required_delay(&self.upper) > self.lower[arc.target as usize]
                && arc.penalty > 0.0
            {
                try_push(&mut undecided, *arc)?;
                if is_free(arc.source) && is_free(arc.target) {
                    try_push(&mut source, arc.source)?;
                    try_push(&mut target, arc.target)?;
                }
            }
        }
        let components = Components::find_weak(Arcs::new(self.node_count(), &source, &target)?)?;
        let (mut parts, mut poller) = (Vec::<Subproblem>::new(), InterruptPoller::default());
        let mut part_of = allocate_filled(components.count(), NONE)?;
        let mut local_indices = allocate_filled(self.node_count(), GROUND)?;
        let label = |node: u32| components.labels()[node as usize] as usize;
        for node in (0..self.node_count() as u32).filter(|&node| is_free(node)) {
            if part_of[label(node)] == NONE {
                part_of[label(node)] = parts.len() as u32;
                let (problem, nodes) = (Self::new(), vec![GROUND]);
                try_push(&mut parts, Subproblem { problem, nodes })?;
            }
            let (part, index) = (&mut parts[part_of[label(node)] as usize], node as usize);
            local_indices[index] = part.nodes.len() as u32;
            try_push(&mut part.nodes, node)?;
            part.problem
                .try_push(self.weight[index], self.lower[index], self.upper[index])?;
            poller.step(8)?;
        }
        let fixed = |node: u32| i64::from(!is_free(node)) * self.lower[node as usize];
        for arc in undecided {
            let free_end = [arc.source, arc.target][usize::from(is_free(arc.target))];
            let local = Arc {
                source: local_indices[arc.source as usize],
                target: local_indices[arc.target as usize],
                slack: arc.slack - fixed(arc.source) + fixed(arc.target),
                penalty: arc.penalty,
            };
            try_push(
                &mut parts[part_of[label(free_end)] as usize].problem.arcs,
                local,
            )?;
            poller.step(4)?;
        }
        for part in &mut parts {
            part.problem.arcs.sort_by_key(|arc| arc.target);
        }
        parts.sort_by_key(|part| part.nodes.len());
        Ok((fixed_penalties, parts))
    }
}
