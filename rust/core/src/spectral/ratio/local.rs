//! The cycle ratio of a large graph, computed on the region around its near-critical circuits.
//!
//! In a geographically spread network, most circuits are far from critical. A sample gives a ratio
//! near the maximum, and an [`Estimate`] gives a potential that is feasible at that ratio on nearly
//! every arc. Any circuit with a higher ratio contains a violated arc. Howard's algorithm therefore
//! runs on a region around the violated arcs, and the potential is then raised from them at the
//! resulting ratio. If this converges, the potential proves the ratio for the entire graph.
//! Otherwise the nodes whose potential increased are added to the region.

use std::cell::Cell;

use super::circuit_ratio::CircuitRatio;
use super::estimate::{Blocks, Estimate, PROBED_ARC_COUNT};
use super::integers::{ExactInteger, check_overflow};
use super::region::{Region, WeightedGraph};
use crate::Result;
use crate::graph::{NONE, relax_arcs};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{try_collect, try_reserve};

/// The maximum number of nodes that one walk adds to a region.
const MAX_WALK_NODES: usize = 256;

/// The state after one solution of a graph, which is reused for variants with similar weights.
#[derive(Debug, Clone)]
pub(super) struct LocalSolver {
    estimate: Estimate,
    /// The sources of the arcs that violate the estimated potential.
    violated: Vec<u32>,
    /// The nodes around the circuits with the highest ratios.
    region: Vec<u32>,
}

/// The maximum ratio, with the nodes whose potential is above the estimate.
pub(super) struct LocalSolution<N> {
    pub best: CircuitRatio<N>,
    raised: Vec<(u32, N)>,
    region: Vec<u32>,
}

impl LocalSolver {
    /// Solves `input`, or returns `None` if it is small or its near-critical circuits are not
    /// local. The estimated ratio stays below those of up to `spare_count` further circuits, so
    /// that the estimate remains useful for variants without the highest ones.
    pub fn new<N: ExactInteger>(
        input: WeightedGraph,
        spare_count: usize,
    ) -> Result<Option<(Self, LocalSolution<N>)>> {
        let node_count = input.graph.node_count();
        let Some((sample_ratio, region)) = input.solve_sample::<N>()? else {
            return Ok(None);
        };
        let Some(estimate) = Estimate::new(input, &sample_ratio)? else {
            return Ok(None);
        };
        let mut blocks = Blocks::new(input, &estimate)?;
        let mut local = Self {
            estimate,
            violated: Vec::new(),
            region,
        };
        let mut is_final = false;
        for round in 1.. {
            is_final |= round == 5;
            blocks.run_sweeps(&mut local.estimate, is_final)?;
            local.violated = blocks.find_violations(&local.estimate)?;
            if is_final || local.violated.len() <= PROBED_ARC_COUNT.max(node_count / 384) {
                break;
            }
            // Too many circuits exceed the estimate. The most violated arcs lead to the highest.
            let min_ratio = local.estimate.to_exact_ratio::<N>()?;
            let region =
                local.grow_region(input, &min_ratio, &local.violated[..PROBED_ARC_COUNT])?;
            let (ratios, critical_nodes) = input.find_circuits_at_least(&min_ratio, &region)?;
            local.region = critical_nodes;
            let Some(ratio) = ratios.get(spare_count.min(ratios.len() / 4)) else {
                break;
            };
            is_final = !blocks.raise_ratio(&mut local.estimate, ratio)?;
        }
        drop(blocks);
        let Some(mut solution) = local.solve_region(input, &local.violated, PROBED_ARC_COUNT)?
        else {
            return Ok(None);
        };
        local.region = std::mem::take(&mut solution.region);
        Ok(Some((local, solution)))
    }

    /// Solves the graph with other weights, or returns `None` if they differ too much.
    ///
    /// `is_relaxed` takes the sign of the ratio, and returns whether no arc's reduced weight has
    /// increased. In that case the time depends only on the size of the region.
    pub fn solve_variant<N: ExactInteger>(
        &self,
        input: WeightedGraph,
        is_relaxed: impl Fn(i64) -> bool,
    ) -> Result<Option<LocalSolution<N>>> {
        if is_relaxed(self.estimate.sign()) {
            return self.solve_region(input, &self.violated, 0);
        }
        self.solve_region(
            input,
            &Blocks::new(input, &self.estimate)?.find_violations(&self.estimate)?,
            PROBED_ARC_COUNT,
        )
    }

    /// Returns the potential that proves `solution`, multiplied by the denominator of its ratio.
    pub fn build_potential<N: ExactInteger>(
        &self,
        node_count: usize,
        solution: &LocalSolution<N>,
    ) -> Result<Vec<N>> {
        let mut potential = try_collect(
            (0..node_count as u32).map(self.estimate.scale_potential(&solution.best)?),
        )?;
        for (node, value) in &solution.raised {
            potential[*node as usize].clone_from(value);
        }
        Ok(potential)
    }

    /// Returns the stored region plus the nodes on the walks from `starts` along arcs of minimum
    /// slack. Like a policy, these walks lead to the circuits with the highest ratios.
    fn grow_region<N: ExactInteger>(
        &self,
        WeightedGraph {
            graph,
            weights,
            tokens,
        }: WeightedGraph,
        ratio: &CircuitRatio<N>,
        starts: &[u32],
    ) -> Result<Region> {
        let (estimate, mut poller) = (
            self.estimate.scale_potential(ratio)?,
            InterruptPoller::default(),
        );
        let mut region = Region::new(graph.node_count(), std::iter::empty())?;
        for &start in starts {
            let (mut next, end) = (Some(start), region.nodes.len() + MAX_WALK_NODES);
            while let Some(node) = next.take()
                && region.nodes.len() < end
                && region.insert_node(node)?
            {
                let mut min_slack = None;
                for (target, arc) in graph
                    .outgoing_arcs(node)
                    .filter(|&(_, arc)| weights.is_present(arc as usize))
                {
                    let gain = ratio.add_reduced_weight(
                        &N::zero(),
                        &weights.get(arc as usize)?,
                        tokens[arc as usize],
                    );
                    let slack = Some(check_overflow(
                        estimate(target).checked_sub(&check_overflow(gain)?),
                    )?);
                    if min_slack.is_none() || slack < min_slack {
                        (min_slack, next) = (slack, Some(target));
                    }
                }
                poller.step(16)?;
            }
        }
        self.region
            .iter()
            .try_for_each(|&node| region.insert_node(node).map(drop))?;
        Ok(region)
    }

    /// Solves the graph on a region that starts with `walk_count` walks from the `violated` nodes.
    /// Returns `None` if there are too many of those, if the potential does not converge on a small
    /// region, or if no circuit attains the estimated ratio.
    fn solve_region<N: ExactInteger>(
        &self,
        input: WeightedGraph,
        violated: &[u32],
        walk_count: usize,
    ) -> Result<Option<LocalSolution<N>>> {
        let (node_count, min_ratio) = (
            input.graph.node_count(),
            self.estimate.to_exact_ratio::<N>()?,
        );
        if violated.len() > node_count / if cfg!(test) { 1 } else { 32 } {
            return Ok(None);
        }
        let mut region = self.grow_region(
            input,
            &min_ratio,
            &violated[..walk_count.min(violated.len())],
        )?;
        for max_rounds in [24, 48, 96, 192, 384] {
            let (ratios, critical_nodes) = input.find_circuits_at_least(&min_ratio, &region)?;
            let best = ratios.into_iter().next();
            let ratio = best.as_ref().unwrap_or(&min_ratio);
            let raised = self.raise_potential(input, violated, ratio, max_rounds, &mut region)?;
            if let Some(raised) = raised {
                // Without a circuit, convergence only shows that the estimated ratio is too high.
                return Ok(best.map(|best| LocalSolution {
                    best,
                    raised,
                    region: critical_nodes,
                }));
            }
            if region.is_large() {
                break;
            }
        }
        Ok(None)
    }

    /// Raises the estimated potential until it is feasible at `ratio`, and adds the raised nodes to
    /// `region`. Returns the potential of each node of the region, or `None` if it does not
    /// converge within `max_rounds`.
    fn raise_potential<N: ExactInteger>(
        &self,
        WeightedGraph {
            graph,
            weights,
            tokens,
        }: WeightedGraph,
        violated: &[u32],
        ratio: &CircuitRatio<N>,
        max_rounds: usize,
        region: &mut Region,
    ) -> Result<Option<Vec<(u32, N)>>> {
        let estimate = self.estimate.scale_potential(ratio)?;
        // For each node of the region: its value, and whether that has yet to be propagated.
        let mut values = try_collect(region.nodes.iter().map(|&node| (estimate(node), false)))?;
        let (active_count, mut poller) = (Cell::new(values.len()), InterruptPoller::default());
        let mut scan_node = |index: Option<usize>, node: u32| {
            let (node, value) = match index {
                Some(index) if std::mem::take(&mut values[index].1) => {
                    (region.nodes[index], values[index].0.clone())
                }
                Some(_) => return Ok(false),
                None => (node, estimate(node)),
            };
            for (target, arc) in graph
                .outgoing_arcs(node)
                .filter(|&(_, arc)| weights.is_present(arc as usize))
            {
                let candidate = check_overflow(ratio.add_reduced_weight(
                    &value,
                    &weights.get(arc as usize)?,
                    tokens[arc as usize],
                ))?;
                if candidate <= estimate(target) {
                    continue;
                }
                for endpoint in [node, target] {
                    if region.insert_node(endpoint)? {
                        try_reserve(&mut values, 1)?;
                        values.push((estimate(endpoint), false));
                    }
                }
                let current = &mut values[region.indices[target as usize] as usize];
                if candidate > current.0 {
                    *current = (candidate, true);
                }
            }
            active_count.set(if region.is_large() { 0 } else { values.len() });
            poller.step(16).map(|()| true)
        };
        violated
            .iter()
            .try_for_each(|&node| scan_node(None, node).map(drop))?;
        let indices = (0..).take_while(|&index| index < active_count.get());
        if !relax_arcs(indices, max_rounds, |index| scan_node(Some(index), NONE))?
            || region.is_large()
        {
            return Ok(None);
        }
        try_collect(
            region
                .nodes
                .iter()
                .zip(values)
                .map(|(&node, (value, _))| (node, value)),
        )
        .map(Some)
    }
}
