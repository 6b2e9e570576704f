//! Heuristics for any model: an initial list, and large-neighbourhood search.

use super::exact::{ExactSearch, Goal};
use super::incumbent::Incumbent;
use super::machines::Machines;
use super::problem::Problem;
use super::state::SearchState;
use crate::Result;
use crate::control::plans::search::branching::adapt_neighbourhood_size;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::weighted_graph::{Arc, WeightedGraph, catch_deadlock};
use crate::graph::{Adjacency, Components, NONE, sort_topologically};
use crate::runtime::memory::{allocate_filled, try_collect};

/// Returns the list in which users run one after another, as far as the common arcs allow. Its
/// makespan is long, but it needs no backtracking where users can block each other.
pub fn build_sequential_list(problem: &Problem) -> Result<Option<Vec<u32>>> {
    let (graph, node_count) = (
        problem.build_graph(&problem.fixed)?,
        problem.run.node_count(),
    );
    let order = sort_topologically(&Adjacency::new(graph.as_arcs(node_count)?)?);
    let Some(order) = catch_deadlock(order)? else {
        return Ok(None);
    };
    let mut rank = allocate_filled(node_count, 0)?;
    (0..)
        .zip(&order)
        .for_each(|(position, &node)| rank[node as usize] = position);
    let find_forward_option = |decision| {
        let mut options = problem.iter_allowed(decision);
        options.find(|(_, arcs)| {
            arcs.iter()
                .all(|arc| rank[arc.source as usize] < rank[arc.target as usize])
        })
    };
    Ok((0..problem.fixed.len())
        .map(|decision| Some(find_forward_option(decision)?.0))
        .collect())
}

/// Returns the user of each node: the connected components of the common arcs within a cycle.
pub fn find_users(problem: &Problem) -> Result<Components> {
    let event_count = problem.run.model.event_count as u32;
    let is_within_cycle = |arc: &&Arc| arc.source / event_count == arc.target / event_count;
    let user_arc_count = problem
        .delay
        .as_ref()
        .map_or(usize::MAX, |delay| delay.user_arc_count);
    let graph = WeightedGraph::from_arcs(
        problem
            .common_arcs()
            .iter()
            .take(user_arc_count)
            .filter(is_within_cycle)
            .copied(),
    )?;
    Components::find_weak(graph.as_arcs(problem.run.node_count())?)
}

/// Large-neighbourhood search, which applies the exact search to a few decisions at a time.
pub struct Neighbourhoods<'a> {
    pub users: &'a Components,
    /// The number of decisions to reopen, around a time and around a user.
    sizes: [usize; 2],
}

impl<'a> Neighbourhoods<'a> {
    pub fn new(users: &'a Components) -> Self {
        Self {
            users,
            sizes: [30; 2],
        }
    }

    /// Returns `list` with the decisions nearest to a random time or user set to `NONE`.
    fn reopen_decisions(
        &self,
        problem: &Problem,
        list: &[u32],
        times: &[i64],
        by_user: bool,
        random: &mut RandomStream,
    ) -> Result<Vec<u32>> {
        // With weighted delay, only delayed nodes can improve the objective.
        let is_delayed =
            |node: usize| problem.delay.is_none() || times[node] > problem.run.release[node];
        let delayed_nodes: Vec<usize> = (0..times.len()).filter(|&node| is_delayed(node)).collect();
        let centre = delayed_nodes
            .get(random.random_index(delayed_nodes.len()))
            .copied()
            .unwrap_or(0);
        let user = self.users.labels();
        let distance = |decision: usize| {
            let arcs = problem.get_arcs(decision, list[decision]).iter();
            let distances = arcs.map(|arc| {
                let (from, to) = (arc.source as usize, arc.target as usize);
                let time_distance = |node: usize| (times[node] - times[centre]).abs();
                if !by_user {
                    (
                        !is_delayed(from) && !is_delayed(to),
                        time_distance(from).max(time_distance(to)),
                    )
                } else {
                    let is_other_user = user[from] != user[centre] && user[to] != user[centre];
                    let slack = times[to] - times[from] - arc.weight;
                    (
                        is_other_user,
                        if is_other_user {
                            slack + time_distance(to)
                        } else {
                            slack
                        },
                    )
                }
            });
            (distances.min().unwrap_or((true, i64::MAX)), decision)
        };
        let open = (0..list.len()).filter(|&decision| problem.fixed[decision] == NONE);
        let mut nearest: Vec<_> = open.map(distance).collect();
        let size = self.sizes[usize::from(by_user)];
        if size < nearest.len() {
            nearest.select_nth_unstable(size);
            nearest.truncate(size);
        }
        let mut selections = try_collect(list.iter().copied())?;
        nearest
            .iter()
            .for_each(|&(_, decision)| selections[decision] = NONE);
        Ok(selections)
    }

    /// Improves `best` until the budget is exhausted or its makespan is at most `target_makespan`.
    pub fn improve_list(
        &mut self,
        problem: &Problem,
        best: &mut Incumbent,
        target_makespan: i64,
        random: &mut RandomStream,
        budget: &mut Budget,
    ) -> Result<()> {
        let mut cached: Option<(Vec<u32>, Vec<i64>)> = None;
        while best.makespan > target_makespan && budget.spend_steps(4 * problem.size())? {
            let Some(list) = &best.list else { break };
            if cached.as_ref().is_none_or(|(cached, _)| cached != list) {
                cached = problem
                    .compute_times(list)?
                    .map(|times| (list.clone(), times));
            }
            let Some((list, times)) = &cached else { break };
            let by_user = random.random_index(2) == 0;
            let selections = self.reopen_decisions(problem, list, times, by_user, random)?;
            let Some(mut state) = SearchState::new(problem, selections)? else {
                break;
            };
            let (remaining_steps, step_limit) =
                (budget.remaining_steps, 50_000 + 40 * problem.size());
            budget.remaining_steps = step_limit;
            let search = ExactSearch {
                state: &mut state,
                machines: &Machines::default(),
                best,
                budget,
                goal: Goal::MakespanThenSum,
            };
            let size = &mut self.sizes[usize::from(by_user)];
            *size = adapt_neighbourhood_size(*size, search.search_lists(false)?, list.len());
            budget.remaining_steps =
                remaining_steps.saturating_sub(step_limit - budget.remaining_steps);
        }
        Ok(())
    }
}
