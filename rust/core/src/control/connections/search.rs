//! Branch and bound on the ranges of the delays.
//!
//! At every search node the problem is tightened and decomposed into independent subproblems, which
//! are solved separately. Message passing bounds a subproblem, finds good delays, and eliminates
//! the levels that would cost too much. The range of a node is bisected only when that stalls.

use std::cell::Cell;

use super::fallible::try_copy;
use super::messages::MessagePassing;
use super::presolve::Subproblem;
use super::problem::Problem;
use super::relaxation::{MAX_LEVELS, Relaxation};
use super::termination::{Deadline, TOLERANCE};
use crate::Result;
use crate::runtime::memory::try_collect;
use crate::runtime::{self, check_interrupt};

/// The maximum recursion depth. Deeper search nodes are left unexplored.
const MAX_DEPTH: u32 = 300;
/// The number of restarts with increasing effort. The last has no limit on branching.
const MAX_EFFORT: u32 = 12;

/// The best delays found, and a lower bound on the cost of any solution.
pub(super) struct Solution {
    pub delays: Vec<i64>,
    pub bound: f64,
    pub optimal: bool,
}

/// Solves a feasible problem, or returns the best delays found before `deadline`. Without
/// `allow_branching`, it stops where it would have to branch.
pub(super) fn solve_linear(
    mut problem: Problem,
    deadline: Deadline,
    allow_branching: bool,
) -> Result<Solution> {
    let added_cost = problem.tighten_bounds()?.unwrap_or(0.0);
    let (fixed_penalties, parts) = problem.decompose()?;
    let mut results = try_collect(
        parts
            .iter()
            .map(|_| SearchResult::without_solution(f64::INFINITY, 0.0)),
    )?;
    // Raising the effort in rounds stops one hard subproblem from using up the time, so all bounds
    // keep improving.
    for effort in 0..=u32::from(allow_branching) * MAX_EFFORT {
        if effort > 0 && (deadline.has_passed() || results.iter().all(SearchResult::is_closed)) {
            break;
        }
        let open_parts = (parts.iter().zip(&mut results)).filter(|(_, result)| !result.is_closed());
        let work = |(part, result): (&Subproblem, &mut SearchResult)| {
            let search = Search::new(deadline, effort, MAX_LEVELS, find_cost_step(&part.problem));
            let bound = result.bound();
            result.merge_result(search.search_subproblem(&part.problem, result.cost, 0)?);
            result.open_bound = result.open_bound.max(bound);
            Ok(())
        };
        // On a small problem, threads cost more than they save.
        match parts.iter().rev().nth(1) {
            Some(second) if second.nodes.len() > 200 => runtime::for_each(open_parts, work)?,
            _ => open_parts.into_iter().try_for_each(work)?,
        }
    }
    let mut delays = problem.lower;
    for (part, result) in parts.iter().zip(&results) {
        part.scatter_delays(
            result.delays.as_ref().unwrap_or(&part.problem.lower),
            &mut delays,
        );
    }
    Ok(Solution {
        delays,
        bound: added_cost + fixed_penalties + results.iter().map(SearchResult::bound).sum::<f64>(),
        optimal: results.iter().all(SearchResult::is_closed),
    })
}

/// Returns a number of which all costs are multiples, or 0.
fn find_cost_step(problem: &Problem) -> f64 {
    let penalties = (problem.arcs.iter().filter(|arc| !arc.is_hard())).map(|arc| arc.penalty);
    let costs = || problem.weight.iter().copied().chain(penalties.clone());
    let epsilon = 1e-7 * costs().fold(0.0, f64::max);
    let step = costs().fold(0.0, |mut a: f64, mut b| {
        while b > epsilon {
            (a, b) = (b, a % b);
        }
        a
    });
    let is_multiple = |cost: f64| (cost - (cost / step).round() * step).abs() <= 1e-11 * cost;
    if costs().all(is_multiple) { step } else { 0.0 }
}

/// The result of a search for delays that cost less than a cutoff.
struct SearchResult {
    delays: Option<Vec<i64>>,
    /// The cost of `delays`, or the cutoff if there are none.
    cost: f64,
    /// A lower bound on the cost of the unexplored solutions.
    open_bound: f64,
}

impl SearchResult {
    /// Returns a result with no delays, in which `cost` is the cutoff.
    fn without_solution(cost: f64, open_bound: f64) -> Self {
        let delays = None;
        Self {
            delays,
            cost,
            open_bound,
        }
    }

    /// Whether no unexplored solution can cost less than `self.cost`.
    fn is_closed(&self) -> bool {
        self.open_bound >= self.cost
    }

    /// A lower bound on the cost of any solution, explored or not.
    fn bound(&self) -> f64 {
        self.open_bound.min(self.cost)
    }

    /// Stores `delays` if they lower the cost by more than the relative [`TOLERANCE`].
    fn update_incumbent(&mut self, problem: &Problem, delays: Vec<i64>) {
        let cost = problem.compute_cost(&delays);
        if cost < self.cost * (1.0 - TOLERANCE) {
            (self.delays, self.cost) = (Some(delays), cost);
        }
    }

    /// Merges the result of a later search that used `self.cost` as its cutoff.
    fn merge_result(&mut self, other: Self) {
        self.open_bound = other.open_bound;
        if other.delays.is_some() {
            (self.delays, self.cost) = (other.delays, other.cost);
        }
    }
}

struct Search {
    deadline: Deadline,
    effort: u32,
    /// The number of branchings that are still allowed.
    remaining_branches: Cell<u64>,
    max_levels: usize,
    step: f64,
}

/// What remains of a subproblem after bounding.
struct ReducedProblem {
    bound: f64,
    problem: Problem,
    /// The node to branch on and the first delay of its upper half, or `None` to bound `problem`
    /// again.
    branch: Option<(usize, i64)>,
}

impl Search {
    /// Returns a search that may branch `4^effort - 1` times, or without limit at [`MAX_EFFORT`].
    /// All costs are multiples of `step`, unless it is 0.
    fn new(deadline: Deadline, effort: u32, max_levels: usize, step: f64) -> Self {
        let remaining_branches = match effort {
            MAX_EFFORT => u64::MAX,
            _ => 4u64.pow(effort) - 1,
        };
        Self {
            deadline,
            effort,
            remaining_branches: Cell::new(remaining_branches),
            max_levels,
            step,
        }
    }

    /// Whether the last few `bounds` have closed too little of the gap to `max_cost`.
    fn has_stalled(&self, bounds: &[f64], max_cost: f64) -> bool {
        let capped_effort = self.effort.min(6);
        let (window, min_fraction) = (
            4 + 4 * capped_effort as usize,
            0.05 / f64::from(1 << capped_effort),
        );
        match bounds[bounds.len().saturating_sub(window + 1)..] {
            [first, .., last] => {
                bounds.len() > window && last - first <= min_fraction * (max_cost - last)
            }
            _ => false,
        }
    }

    /// Returns the largest cost that is still an improvement on `cost`.
    fn get_improvement_threshold(&self, cost: f64) -> f64 {
        (cost - self.step + TOLERANCE * cost).min(cost - TOLERANCE * cost)
    }

    /// Searches a problem whose bounds have changed. `base` is the cost at its lower bounds.
    fn search_problem(
        &self,
        mut problem: Problem,
        base: f64,
        cutoff: f64,
        depth: u32,
    ) -> Result<SearchResult> {
        let Some(added_cost) = problem.tighten_bounds()? else {
            return Ok(SearchResult::without_solution(cutoff, f64::INFINITY));
        };
        let (fixed_penalties, parts) = problem.decompose()?;
        let mut delays = std::mem::take(&mut problem.lower);
        drop(problem);
        let mut cost = base + added_cost + fixed_penalties;
        let (mut bound, mut closed) = (cost, true);
        let mut complete = cost <= self.get_improvement_threshold(cutoff);
        for part in &parts {
            if !complete {
                break;
            }
            let result = self.search_subproblem(&part.problem, cutoff - cost, depth)?;
            (cost, bound) = (cost + result.cost, bound + result.bound());
            closed &= result.is_closed();
            complete = result.delays.is_some();
            part.scatter_delays(&result.delays.unwrap_or_default(), &mut delays);
        }
        Ok(SearchResult {
            delays: complete.then_some(delays),
            cost: if complete { cost } else { cutoff },
            open_bound: if closed { f64::INFINITY } else { bound },
        })
    }

    /// Searches a tightened problem that cannot be decomposed.
    fn search_subproblem(
        &self,
        problem: &Problem,
        cutoff: f64,
        depth: u32,
    ) -> Result<SearchResult> {
        check_interrupt()?;
        let mut result = SearchResult::without_solution(cutoff, 0.0);
        result.update_incumbent(problem, try_copy(&problem.lower)?);
        result.update_incumbent(problem, try_copy(&problem.upper)?);
        if self.deadline.has_passed() || depth > MAX_DEPTH || result.cost <= 0.0 {
            return Ok(result);
        }
        let Some(reduced) = self.reduce_problem(problem, &mut result)? else {
            result.open_bound = f64::INFINITY;
            return Ok(result);
        };
        result.open_bound = reduced.bound;
        if self.deadline.has_passed()
            || reduced.branch.is_some() && self.remaining_branches.get() == 0
        {
            return Ok(result);
        }
        let (mut first, mut second) = (reduced.problem, None);
        if let Some((node, delay)) = reduced.branch {
            self.remaining_branches
                .set(self.remaining_branches.get() - 1);
            second.insert(first.try_copy()?).lower[node] = delay;
            first.upper[node] = delay - 1;
        }
        let mut open_bound = f64::INFINITY;
        for half in [Some(first), second].into_iter().flatten() {
            if reduced.bound <= self.get_improvement_threshold(result.cost) {
                let base = problem.compute_delay_cost(&half.lower);
                result.merge_result(self.search_problem(half, base, result.cost, depth + 1)?);
                open_bound = open_bound.min(result.open_bound);
            }
        }
        let is_proven = open_bound.max(reduced.bound) > self.get_improvement_threshold(result.cost);
        result.open_bound = if is_proven {
            f64::INFINITY
        } else {
            open_bound.max(reduced.bound)
        };
        Ok(result)
    }

    /// Raises the bound and improves `result`, until it is proved optimal (`None`) or progress
    /// stalls.
    fn reduce_problem(
        &self,
        problem: &Problem,
        result: &mut SearchResult,
    ) -> Result<Option<ReducedProblem>> {
        let relaxation = Relaxation::new(problem, self.max_levels, 16.0 * result.cost)?;
        let mut messages = MessagePassing::new(&relaxation)?;
        let leaders = 0..relaxation.nodes.len() as u32;
        let choice_count = relaxation.levels.len() - leaders.len();
        let mut bounds = Vec::new();
        loop {
            let forward_bound = messages.sweep_leaders(true)?;
            let bound = messages.sweep_leaders(false)?;
            let assignment = messages.assign_levels()?;
            result.update_incumbent(problem, relaxation.recover_delays(&assignment.levels)?);
            let max_cost = self.get_improvement_threshold(result.cost);
            if bound > max_cost || choice_count == 0 {
                return Ok(None);
            }
            let feasible_levels = |leader: u32| {
                let is_feasible =
                    |&level: &usize| forward_bound + messages.excess[level] <= max_cost;
                let mut levels = relaxation.get_level_range(leader).filter(is_feasible);
                let first = levels
                    .next()
                    .unwrap_or(relaxation.get_level_range(leader).start);
                first..levels.next_back().unwrap_or(first) + 1
            };
            let remaining_choices: usize = leaders
                .clone()
                .map(|leader| feasible_levels(leader).len() - 1)
                .sum();
            bounds.push(bound);
            let stalled = self.has_stalled(&bounds, max_cost);
            if !(stalled || 4 * remaining_choices <= choice_count || self.deadline.has_passed()) {
                continue;
            }
            let mut reduced = problem.try_copy()?;
            for leader in leaders.clone() {
                let (node, levels) = (
                    relaxation.nodes[leader as usize] as usize,
                    feasible_levels(leader),
                );
                reduced.lower[node] = relaxation.levels[levels.start];
                if levels.end < relaxation.get_level_range(leader).end {
                    reduced.upper[node] = relaxation.levels[levels.end] - 1;
                }
            }
            let is_open = |&leader: &u32| feasible_levels(leader).len() > 1;
            let leader =
                (assignment.worst.filter(is_open)).or_else(|| leaders.clone().find(is_open));
            let branch = leader
                .filter(|_| 5 * remaining_choices > 4 * choice_count)
                .map(|leader| {
                    // Split between the two cheapest levels, so that each half excludes one.
                    let mut levels: Vec<usize> = feasible_levels(leader).collect();
                    levels.sort_by(|&a, &b| messages.excess[a].total_cmp(&messages.excess[b]));
                    let middle = (levels[0] + levels[1]).div_ceil(2);
                    (
                        relaxation.nodes[leader as usize] as usize,
                        relaxation.levels[middle],
                    )
                });
            return Ok(Some(ReducedProblem {
                bound: bound.max(0.0),
                problem: reduced,
                branch,
            }));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::control::connections::problem::{Arc, HARD_PENALTY};
    use crate::testing::make_seeded_config;

    const NODE_COUNT: u32 = 10;

    /// Generates problems with ten transfers and circuits, which often require branching.
    fn generate_problems() -> impl Strategy<Value = Problem> {
        let ends = || {
            (
                1..NODE_COUNT,
                1..4u32,
                proptest::bool::weighted(0.1),
                0..3i64,
            )
        };
        let nodes = vec((0..4u8, -25..14i64), NODE_COUNT as usize);
        (nodes, vec(ends(), 0..9), vec((ends(), 1..40u8), 10)).prop_map(|(nodes, hard, soft)| {
            let mut problem = Problem::new();
            for (weight, lower) in nodes {
                problem.try_push(weight.into(), lower.max(0), 14).unwrap();
            }
            let soft = soft
                .into_iter()
                .map(|(ends, penalty)| (ends, f64::from(penalty)));
            for ((from, span, back, slack), penalty) in
                soft.chain(hard.iter().map(|&ends| (ends, HARD_PENALTY)))
            {
                let to = NODE_COUNT.min(from + span);
                let (source, target) = if back { (to, from) } else { (from, to) };
                problem.arcs.push(Arc {
                    source,
                    target,
                    slack,
                    penalty,
                });
            }
            problem.arcs.sort_by_key(|arc| arc.target);
            problem
        })
    }

    fn enumerate_best_cost(problem: &Problem) -> f64 {
        let soft: Vec<&Arc> = problem.arcs.iter().filter(|arc| !arc.is_hard()).collect();
        let cost = |dropped: u32| {
            let bit_of = |arc: &Arc| soft.iter().position(|&other| std::ptr::eq(other, arc));
            let is_kept = |arc: &Arc| bit_of(arc).is_none_or(|bit| dropped >> bit & 1 == 0);
            problem.compute_cost(&problem.compute_min_delays(is_kept).unwrap())
        };
        (0..1 << soft.len()).map(cost).fold(f64::MAX, f64::min)
    }

    proptest! {
        #![proptest_config(make_seeded_config(600))]

        /// Two levels give a weak bound, and so a deep search.
        #[test]
        fn search_is_exact_for_any_level_limit(problem in generate_problems()) {
            let best = enumerate_best_cost(&problem);
            for (max_levels, step) in [(2, 0.0), (3, 1.0), (MAX_LEVELS, 1.0)] {
                let search = Search::new(Deadline(None), 0, max_levels, step);
                search.remaining_branches.set(u64::MAX);
                let result = search.search_problem(problem.clone(), 0.0, 1e6, 0).unwrap();
                prop_assert!(result.is_closed());
                prop_assert_eq!(result.cost, best);
                prop_assert_eq!(problem.compute_cost(&result.delays.unwrap()), best);
                search.remaining_branches.set(1);
                let result = search.search_problem(problem.clone(), 0.0, 1e6, 0).unwrap();
                prop_assert!(result.bound() <= best + 1e-6 && best <= result.cost);
            }
        }
    }
}
