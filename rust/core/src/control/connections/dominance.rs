//! Dominance rule: upper bounds that exclude waits which cannot be optimal.
//!
//! If a node is later than its hard arcs require, it can be made earlier together with the nodes
//! that only follow it. That violates only its own incoming arcs. So in the earliest optimal
//! solution, the penalties of those arcs exceed the cost of all that delay.

use std::ops::Range;

use super::fallible::try_copy;
use super::problem::Problem;
use crate::Result;
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::allocate_filled;

/// The maximum number of successors of a waiting node whose delay is counted.
const MAX_FOLLOWERS: usize = 48;
const MAX_SWEEPS: usize = 4;

struct Dominance<'a> {
    problem: &'a Problem,
    incoming: Vec<Range<usize>>,
    /// For each node, its outgoing hard arc with the least slack, which is usually its train's next
    /// activity.
    tightest_arc: Vec<u32>,
    upper: Vec<i64>,
}

/// Returns tighter upper bounds for a problem whose `lower` and `upper` satisfy the hard arcs.
pub(super) fn compute_wait_bounds(problem: &Problem) -> Result<Vec<i64>> {
    let mut dominance = Dominance {
        problem,
        incoming: allocate_filled(problem.node_count(), 0..0)?,
        tightest_arc: allocate_filled(problem.node_count(), NONE)?,
        upper: try_copy(&problem.upper)?,
    };
    (problem.incoming_ranges()).for_each(|(node, arcs)| dominance.incoming[node] = arcs);
    for (index, arc) in (0..).zip(&problem.arcs) {
        let tightest = &mut dominance.tightest_arc[arc.source as usize];
        let is_tighter =
            (problem.arcs.get(*tightest as usize)).is_none_or(|other| arc.slack < other.slack);
        if arc.is_hard() && arc.source < arc.target && is_tighter {
            *tightest = index;
        }
    }
    let mut poller = InterruptPoller::default();
    for _ in 0..MAX_SWEEPS {
        let (mut free_count, mut lowered_count) = (0, 0);
        for node in 0..problem.node_count() {
            if dominance.upper[node] > problem.lower[node] {
                let max_delay = dominance.compute_max_useful_delay(node);
                free_count += 1;
                lowered_count += usize::from(
                    max_delay < std::mem::replace(&mut dominance.upper[node], max_delay),
                );
                poller.step(16 + 4 * dominance.incoming[node].len())?;
            }
        }
        if 16 * lowered_count <= free_count {
            break;
        }
    }
    Ok(dominance.upper)
}

impl Dominance<'_> {
    /// Returns the largest delay of `node` at which the penalties saved by waiting can still exceed
    /// the cost of the wait.
    fn compute_max_useful_delay(&self, node: usize) -> i64 {
        let (arcs, lower) = (
            &self.problem.arcs[self.incoming[node].clone()],
            &self.problem.lower,
        );
        let hard = arcs.iter().filter(|arc| arc.is_hard());
        let forced =
            (hard.map(|arc| arc.get_required_delay(&self.upper))).fold(lower[node], i64::max);
        let mut max_delay = self.upper[node];
        for _ in 0..3 {
            let (mut savings, mut useful) = (0.0, forced);
            for arc in arcs {
                if arc.get_required_delay(&self.upper) > forced
                    && arc.get_required_delay(lower) <= max_delay
                {
                    savings += arc.penalty;
                    useful = useful.max(arc.get_required_delay(&self.upper));
                }
            }
            let next = self.compute_break_even_delay(node, forced, max_delay.min(useful), savings);
            if std::mem::replace(&mut max_delay, next) == next || max_delay <= forced {
                break;
            }
        }
        max_delay
    }

    /// Returns the largest delay of `node`, up to `max_delay`, whose part above `forced` costs less
    /// than `savings`.
    fn compute_break_even_delay(
        &self,
        mut node: usize,
        forced: i64,
        mut max_delay: i64,
        mut savings: f64,
    ) -> i64 {
        // Each node on the path adds its weight to the cost of every unit of waiting from `start`
        // on.
        let (mut start, mut slack, mut rate) = (forced, 0, 0.0);
        for _ in 0..MAX_FOLLOWERS {
            if start >= max_delay {
                break;
            }
            rate += self.problem.weight[node];
            savings += self.problem.weight[node] * (start - forced) as f64;
            // The cast saturates if all weights are zero.
            let wait = ((savings / rate).ceil() - 1.0).max(0.0) as i64;
            max_delay = max_delay.min(forced.saturating_add(wait));
            let tightest_arc = self.tightest_arc[node] as usize;
            let Some(arc) = self.problem.arcs.get(tightest_arc) else {
                break;
            };
            (node, slack) = (arc.target as usize, slack + arc.slack);
            let others = self.incoming[node]
                .clone()
                .filter(|&arc| arc != tightest_arc);
            let required = others.map(|arc| self.problem.arcs[arc].get_required_delay(&self.upper));
            start = start.max(
                required
                    .fold(self.problem.lower[node], i64::max)
                    .saturating_add(slack),
            );
        }
        max_delay
    }
}
