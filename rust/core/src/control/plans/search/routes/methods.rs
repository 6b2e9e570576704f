//! The search methods for routes, and their coordination.

use super::annealing::AnnealingChain;
use super::bound::GroupBound;
use super::exact::SearchGoal;
use super::neighbourhood::Neighbourhood;
use super::route_graph::RouteGraph;
use super::schedule::{Schedule, sort_visited};
use crate::Result;
use crate::control::plans::search::branching::{Termination, adapt_neighbourhood_size};
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::search::rounds::{FIRST_ROUND_STEPS, SearchMethods};
use crate::control::plans::traffic::Traffic;
use crate::runtime;

/// The number of steps that each chain takes between synchronizations.
const STEPS_PER_SYNC: usize = 2_000_000;

/// The length of the first cooling schedule, in steps per pair of nodes. Larger problems cool only
/// once, over the entire budget.
const COOLING_STEPS_PER_NODE_PAIR: usize = 50;

/// The initial temperature, as a fraction of the cost of a typical delayed train.
const INITIAL_TEMPERATURE: f64 = 0.2;

/// The final temperature, in the same unit.
const FINAL_TEMPERATURE: f64 = 0.01;

/// Periodically receives the best cost and the lower bound. If it returns an error, the search
/// ends.
pub type ProgressCallback<'a> = &'a mut (dyn FnMut(Option<i64>, i64) -> Result<()> + Send);

#[derive(Clone, Copy)]
pub(super) enum LocalSearch {
    Annealing,
    Neighbourhoods,
}

/// One cooling schedule. It lasts `length` steps, or the rest of the budget if that is shorter.
#[derive(Default)]
pub(super) struct Cooling {
    count: usize,
    length: usize,
    elapsed_steps: usize,
    /// The fraction of the budget that was used when it started.
    start_fraction: f64,
}

pub(super) struct RouteMethods<'a, 'b> {
    pub(super) traffic: &'a Traffic,
    pub(super) best: Schedule<'a>,
    /// The cost of `best`, or `i64::MAX` until a schedule is found.
    pub(super) cost: i64,
    pub(super) bound: i64,
    pub(super) groups: GroupBound<'a>,
    pub(super) chains: Vec<AnnealingChain<'a>>,
    pub(super) cooling: Cooling,
    /// Twice the number of trains in a neighbourhood for the exact search.
    pub(super) neighbourhood_size: usize,
    pub(super) random: RandomStream,
    pub(super) budget: Budget,
    pub(super) progress: ProgressCallback<'b>,
}

impl SearchMethods for RouteMethods<'_, '_> {
    type LocalSearch = LocalSearch;

    fn budget(&mut self) -> &mut Budget {
        &mut self.budget
    }

    /// Constructs a schedule by insertion if there is none, and falls back on the exact search.
    /// Returns whether optimality or infeasibility is proved.
    fn find_initial(&mut self, steps: usize) -> Result<bool> {
        if self.cost == i64::MAX {
            self.budget.remaining_steps = 8 * steps;
            if self.chains[0].construct_schedule(&mut self.random, &mut self.budget)? {
                self.update_best(&sort_visited(self.chains[0].best_events()))?;
            } else if self.solve_all(4 * steps)? {
                return Ok(true);
            }
        }
        Ok(self.cost <= self.bound)
    }

    fn improve_solution(&mut self, method: LocalSearch) -> Result<bool> {
        let before = self.cost;
        match method {
            _ if before == i64::MAX || before <= self.bound => {}
            LocalSearch::Annealing => self.run_annealing()?,
            LocalSearch::Neighbourhoods => self.search_neighbourhoods()?,
        }
        Ok(self.cost < before)
    }

    /// Merges groups of trains and, with at most 16 trains, also searches the entire problem.
    /// Returns whether the cost has reached the bound.
    fn raise_bound(&mut self, steps: usize) -> Result<bool> {
        if self.bound < self.cost && self.cost < i64::MAX && !self.budget.is_expired() {
            self.budget.remaining_steps = steps / 3;
            self.groups
                .merge_groups(&self.best, steps / 24, &mut self.budget)?;
            self.bound = self.groups.bound();
            if self.bound < self.cost && self.traffic.trains.len() <= 16 {
                self.solve_all(steps / 2)?;
            }
            self.report_progress()?;
        }
        Ok(self.cost <= self.bound)
    }
}

impl RouteMethods<'_, '_> {
    /// Calls `progress` with the best cost, or `None` without a schedule, and the lower bound.
    fn report_progress(&mut self) -> Result<()> {
        (self.progress)(Some(self.cost).filter(|&cost| cost < i64::MAX), self.bound)
    }

    /// Stores `order`, which must be feasible and no worse than the best schedule.
    fn update_best(&mut self, order: &[u32]) -> Result<()> {
        assert!(
            self.best.load_order(order) && self.best.cost <= self.cost,
            "an accepted schedule is infeasible or costs more than the best"
        );
        self.cost = self.best.cost;
        self.report_progress()
    }

    /// Runs the exact search on the entire problem, and returns whether it completed.
    pub(super) fn solve_all(&mut self, steps: usize) -> Result<bool> {
        let mut goal = SearchGoal {
            cost: self.cost,
            order: Some(Vec::new()),
        };
        self.budget.remaining_steps = steps;
        let termination = self.groups.solve_all(&mut goal, &mut self.budget)?;
        if goal.cost < self.cost
            && let Some(order) = goal.order
        {
            self.update_best(&order)?;
        }
        if termination == Termination::Complete {
            self.bound = self.cost;
        }
        Ok(termination == Termination::Complete)
    }

    /// Returns the progress of the current cooling schedule from 0 to 1, starting a new one if it
    /// has ended. Schedules start alternately from the best solution and from a newly constructed
    /// one.
    fn update_cooling(&mut self) -> Result<f64> {
        let (cooling, used_fraction) = (&mut self.cooling, self.budget.used_fraction());
        if cooling.elapsed_steps >= cooling.length {
            let node_count = self.traffic.nodes.len();
            let length = node_count * node_count.min(20_000) * COOLING_STEPS_PER_NODE_PAIR;
            *cooling = Cooling {
                count: cooling.count + 1,
                length: length.max(cooling.length + cooling.length / 4),
                elapsed_steps: 0,
                start_fraction: used_fraction,
            };
            let chain = &mut self.chains[0];
            let mut child_budget = self.budget.create_child(FIRST_ROUND_STEPS);
            if !cooling.count.is_multiple_of(2)
                || !chain.construct_schedule(&mut self.random, &mut child_budget)?
            {
                chain.schedule.copy_from(&self.best);
            }
            self.budget.spend_steps(child_budget.spent_steps)?;
        }
        let by_budget =
            (used_fraction - cooling.start_fraction) / (1.0 - cooling.start_fraction).max(1e-9);
        Ok(by_budget.max(cooling.elapsed_steps as f64 / cooling.length as f64))
    }

    /// Runs the annealing chains in parallel until the step budget is exhausted or the cost reaches
    /// the bound. At each synchronization, the cheapest chain repeats the others' improving moves.
    fn run_annealing(&mut self) -> Result<()> {
        while self.budget.remaining_steps > 0 && self.cost > self.bound {
            let cooling_progress = self.update_cooling()?;
            let min_costs = &self.groups.min_costs;
            let excess = self
                .best
                .costs
                .iter()
                .zip(min_costs)
                .map(|(cost, min_cost)| cost - min_cost);
            let mut excess: Vec<i64> = excess.filter(|&excess| excess > 0).collect();
            excess.sort_unstable();
            let typical = excess
                .get(excess.len() * 3 / 5)
                .map_or(0.0, |&excess| excess as f64);
            let temperature = typical
                * INITIAL_TEMPERATURE
                * (FINAL_TEMPERATURE / INITIAL_TEMPERATURE).powf(cooling_progress);
            let steps = STEPS_PER_SYNC
                .min(self.cooling.length / 50)
                .min(self.budget.remaining_steps / self.chains.len() + 1);
            let (first, others) = self.chains.split_at_mut(1);
            for chain in others {
                chain.schedule.copy_from(&first[0].schedule);
            }
            let bound = self.bound;
            let seeded = (self.chains.iter_mut()).map(|chain| {
                (
                    chain,
                    self.random.next_seed(),
                    self.budget.create_child(steps),
                )
            });
            let spent =
                runtime::map_parallel(seeded.collect::<Vec<_>>(), |(chain, seed, mut budget)| {
                    let mut random = RandomStream(seed);
                    chain.mark_as_best();
                    chain.improving_seeds.clear();
                    while budget.spend_steps(chain.try_move(
                        random.next_seed(),
                        min_costs,
                        temperature,
                    ))? && chain.best_cost > bound
                    {}
                    Ok(budget.spent_steps)
                })?;
            let mut spent: usize = spent.iter().sum();
            self.chains.sort_by_key(|chain| chain.schedule.cost);
            let (first, others) = self.chains.split_at_mut(1);
            for &seed in others.iter().flat_map(|chain| &chain.improving_seeds) {
                spent += first[0].try_move(seed, min_costs, 0.0);
            }
            let best = self.chains.iter().min_by_key(|chain| chain.best_cost);
            if let Some(chain) = best.filter(|chain| chain.best_cost < self.cost) {
                self.update_best(&sort_visited(chain.best_events()))?;
            }
            self.cooling.elapsed_steps += spent;
            self.budget.spend_steps(spent)?;
            self.report_progress()?;
        }
        Ok(())
    }

    /// Runs the exact search on random neighbourhoods of the best schedule, until the step budget
    /// is exhausted or the cost reaches the bound.
    fn search_neighbourhoods(&mut self) -> Result<()> {
        let (mut neighbourhood, node_count) = (Neighbourhood::default(), self.traffic.nodes.len());
        while self.cost > self.bound && self.budget.remaining_steps > 0 {
            let best = &mut self.best;
            let steps = neighbourhood.sample_trains(
                best,
                &self.groups.min_costs,
                self.neighbourhood_size / 2,
                &mut self.random,
            );
            let segments = neighbourhood.collect_segments(best);
            let mut route_graph = RouteGraph::without_segments(best, &segments)?;
            let mut goal = SearchGoal {
                cost: self.cost,
                order: Some(Vec::new()),
            };
            let mut child_budget = self
                .budget
                .create_child(FIRST_ROUND_STEPS + 40 * node_count);
            let termination =
                route_graph.search_segments(&segments, &mut goal, &mut child_budget)?;
            self.neighbourhood_size = adapt_neighbourhood_size(
                self.neighbourhood_size,
                termination,
                2 * self.traffic.trains.len().max(2),
            );
            if goal.cost < self.cost
                && let Some(order) = goal.order
            {
                self.update_best(&order)?;
            }
            self.budget
                .spend_steps(steps + child_budget.spent_steps + 12 * node_count)?;
        }
        Ok(())
    }
}
