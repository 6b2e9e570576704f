//! A lower bound from groups of trains, each of which is solved exactly without the other trains.
//!
//! Groups start as single trains. Two groups are merged if their trains wait for each other in the
//! best schedule, provided that the exact search can solve the merged group.

use rustc_hash::FxHashMap;

use super::exact::SearchGoal;
use super::key::{advance_key, key_to_time};
use super::route_graph::RouteGraph;
use super::schedule::Schedule;
use super::segment::{Segment, build_placeholder_order, get_full_segment};
use crate::Result;
use crate::control::plans::search::branching::Termination;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::traffic::Traffic;

pub struct GroupBound<'a> {
    /// The exact search with every route undecided.
    route_graph: RouteGraph<'a>,
    segments: Vec<Segment>,
    /// The cost of each train before any decision.
    pub min_costs: Vec<i64>,
    /// The group of each train, identified by one of its members.
    group: Vec<u32>,
    /// For each group, its minimum cost above `min_costs`.
    extra_costs: Vec<i64>,
    /// For each pair of groups whose search did not complete, its step limit.
    failed: FxHashMap<(u32, u32), usize>,
}

impl<'a> GroupBound<'a> {
    /// Returns `None` if some train misses a latest start even without other trains.
    pub fn new(traffic: &'a Traffic) -> Result<Option<Self>> {
        let trains = 0..traffic.trains.len() as u32;
        let segments: Vec<Segment> = trains
            .clone()
            .map(|train| get_full_segment(traffic, train, false))
            .collect();
        let mut schedule = Schedule::new(traffic)?;
        if !schedule.load_order(&build_placeholder_order(traffic, &segments)) {
            return Ok(None);
        }
        Ok(Some(Self {
            route_graph: RouteGraph::new(&schedule)?,
            extra_costs: vec![0; segments.len()],
            segments,
            min_costs: schedule.costs,
            group: trains.collect(),
            failed: FxHashMap::default(),
        }))
    }

    /// A lower bound on the cost of any schedule.
    pub fn bound(&self) -> i64 {
        self.route_graph.cost() + self.extra_costs.iter().sum::<i64>()
    }

    /// Runs the exact search on all trains together.
    pub fn solve_all(&mut self, goal: &mut SearchGoal, budget: &mut Budget) -> Result<Termination> {
        self.route_graph
            .search_segments(&self.segments, goal, budget)
    }

    /// Solves each train separately, and returns one that is infeasible, if any.
    pub fn find_infeasible_train(&mut self, budget: &mut Budget) -> Result<Option<u32>> {
        for (train, segment) in self.segments.iter().enumerate() {
            let mut goal = SearchGoal {
                cost: i64::MAX,
                order: None,
            };
            budget.remaining_steps = 1000 * (segment.to - segment.from) as usize;
            match (
                self.route_graph
                    .search_segments(&[*segment], &mut goal, budget)?,
                goal.cost,
            ) {
                (Termination::Complete, i64::MAX) => return Ok(Some(train as u32)),
                (Termination::Complete, cost) => {
                    self.extra_costs[train] = cost - self.route_graph.cost()
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Returns the total time for which each pair of groups wait for each other, plus a small term
    /// for being close.
    fn compute_waits(&self, best: &Schedule) -> Vec<((u32, u32), f64)> {
        let (traffic, mut waits) = (best.traffic, FxHashMap::default());
        let group = |node: u32| self.group[traffic.get_node(node).train as usize];
        for node in (0..traffic.nodes.len() as u32).filter(|&node| best.is_visited(node)) {
            best.for_each_predecessor(node, |other, release| {
                let gap =
                    best.get_time(node) - key_to_time(advance_key(best.get_key(other), release));
                let (a, b) = (group(node), group(other));
                if a != b && gap <= traffic.scale {
                    let wait = best.get_time(node) - key_to_time(best.get_unhindered_key(node));
                    *waits.entry((a.min(b), a.max(b))).or_default() +=
                        0.1 + (wait * i64::from(gap == 0)) as f64;
                }
            });
        }
        waits.into_iter().collect()
    }

    /// Merges groups until the budget is exhausted, with at most `step_limit` steps for each
    /// search.
    pub fn merge_groups(
        &mut self,
        best: &Schedule,
        step_limit: usize,
        budget: &mut Budget,
    ) -> Result<()> {
        let mut merged = true;
        while std::mem::take(&mut merged) && budget.spend_steps(4 * best.events.len())? {
            let mut members = vec![Vec::new(); self.group.len()];
            let mut costs = vec![0; self.group.len()];
            for (train, &group) in self.group.iter().enumerate() {
                members[group as usize].push(self.segments[train]);
                costs[group as usize] += best.costs[train] - self.min_costs[train];
            }
            let mut pairs = self.compute_waits(best);
            for ((a, b), wait) in &mut pairs {
                let (a, b) = (*a as usize, *b as usize);
                let cost_gap = costs[a] + costs[b] - self.extra_costs[a] - self.extra_costs[b];
                *wait *=
                    cost_gap.min(1) as f64 / (members[a].len() + members[b].len()).pow(2) as f64;
            }
            pairs.retain(|(pair, wait)| {
                *wait > 0.0
                    && self
                        .failed
                        .get(pair)
                        .is_none_or(|&steps| 3 * steps < step_limit)
            });
            pairs.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
            for ((first, second), _) in pairs {
                let (a, b) = (first as usize, second as usize);
                if members[a].is_empty() || members[b].is_empty() {
                    continue;
                }
                let segments = [&members[a][..], &members[b][..]].concat();
                let mut goal = SearchGoal {
                    cost: self.route_graph.cost() + costs[a] + costs[b],
                    order: None,
                };
                let mut child_budget = budget.create_child(step_limit);
                if self
                    .route_graph
                    .search_segments(&segments, &mut goal, &mut child_budget)?
                    == Termination::Complete
                {
                    (self.extra_costs[a], self.extra_costs[b]) =
                        (goal.cost - self.route_graph.cost(), 0);
                    (self.group.iter_mut().filter(|group| **group == second))
                        .for_each(|group| *group = first);
                    (members[a], members[b], merged) = (Vec::new(), Vec::new(), true);
                } else {
                    self.failed.insert((first, second), step_limit);
                }
                if !budget.spend_steps(child_budget.spent_steps)? {
                    break;
                }
            }
        }
        Ok(())
    }
}
