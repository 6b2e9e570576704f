//! A run with every alternative unrolled, and the best list known for it.

use std::ops::Range;

use crate::Result;
use crate::control::plans::costs::CostTable;
use crate::control::plans::run::{Run, Score};
use crate::control::plans::time::MAX_TIME;
use crate::control::plans::weighted_graph::{Arc, WeightedGraph, catch_deadlock};
use crate::graph::{Adjacency, Arcs, NONE};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_with_capacity};

/// The weighted delay objective. The makespan is then treated as 0, and the total cost as the sum.
pub struct WeightedDelay<'a> {
    pub costs: &'a CostTable,
    /// The number of leading common arcs that join events of the same user.
    pub user_arc_count: usize,
    /// For each node, the decisions with an arc that leaves it.
    pub watched: Adjacency,
}

/// A search problem. A *decision* is a choice in one cycle, and an *option* is one of its
/// alternatives.
pub struct Problem<'a> {
    pub run: &'a Run<'a>,
    arcs: Vec<Arc>,
    first_arc: Vec<u32>,
    first_option: Vec<u32>,
    /// The latest time of each node.
    pub due: Vec<i64>,
    /// The selection of each decision that has only one option, and `NONE` for the others.
    pub fixed: Vec<u32>,
    pub delay: Option<WeightedDelay<'a>>,
}

impl<'a> Problem<'a> {
    /// Unrolls the arcs of every alternative of `run`. `due[node]` is the latest allowed time,
    /// which is tightened backward along the fixed arcs.
    pub fn new(run: &'a Run<'a>, due: Option<Vec<i64>>) -> Result<Self> {
        let model = run.model;
        let mut arcs = try_with_capacity(model.arcs.len() * run.cycle_count)?;
        let mut first_arc = try_with_capacity(run.allowed.len() + 1)?;
        let mut poller = InterruptPoller::default();
        for cycle in 0..run.cycle_count {
            arcs.extend(
                model
                    .common_arcs()
                    .filter_map(|arc| run.get_open_arc(arc, cycle)),
            );
        }
        for cycle in 0..run.cycle_count {
            for alternative in 0..model.alternative_count() {
                first_arc.push(arcs.len() as u32);
                arcs.extend(
                    model
                        .get_alternative_arcs(alternative)
                        .filter_map(|arc| run.get_open_arc(arc, cycle)),
                );
            }
            poller.step(model.arcs.len())?;
        }
        first_arc.push(arcs.len() as u32);
        let mut first_option = try_with_capacity(run.decision_count() + 1)?;
        let mut fixed = try_with_capacity(run.decision_count())?;
        for decision in 0..run.decision_count() {
            let options = run.get_options(decision);
            first_option.push(options.start as u32);
            let mut selections = (0..)
                .zip(&run.allowed[options])
                .filter(|(_, is_allowed)| **is_allowed);
            fixed.push(match (selections.next(), selections.next()) {
                (Some((only, _)), None) => only,
                _ => NONE,
            });
        }
        first_option.push(run.allowed.len() as u32);
        let mut problem = Self {
            run,
            arcs,
            first_arc,
            first_option,
            due: allocate_filled(run.node_count(), MAX_TIME)?,
            fixed,
            delay: None,
        };
        // If the fixed selections deadlock, the search finds nothing, so the due times are
        // irrelevant.
        if let Some(due) = due {
            let tighter = catch_deadlock(
                problem
                    .build_graph(&problem.fixed)?
                    .compute_latest_times(due),
            )?;
            problem.due = tighter.unwrap_or(problem.due);
        }
        Ok(problem)
    }

    /// Returns the problem with weighted delay as its objective.
    pub fn with_costs(self, costs: &'a CostTable, user_arc_count: usize) -> Result<Self> {
        let outgoing = (0..self.fixed.len()).flat_map(|decision| {
            let arcs = self.iter_allowed(decision).flat_map(|(_, arcs)| arcs);
            arcs.map(move |arc| Arc {
                target: decision as u32,
                ..*arc
            })
        });
        let graph = WeightedGraph::from_arcs(outgoing)?;
        let size = self.run.node_count().max(self.fixed.len());
        let watched = Adjacency::new(Arcs::new(size, &graph.source, &graph.target)?)?;
        let delay = Some(WeightedDelay {
            costs,
            user_arc_count,
            watched,
        });
        Ok(Self { delay, ..self })
    }

    /// Returns the makespan and the sum for `times`.
    pub fn compute_score(&self, times: &[i64]) -> Score {
        let Some(WeightedDelay { costs, .. }) = self.delay else {
            return self.run.compute_score(times);
        };
        let term_costs = costs
            .terms
            .iter()
            .map(|term| term.compute_cost(times[term.node as usize]));
        Score {
            makespan: 0,
            sum: term_costs.sum::<i64>().into(),
        }
    }

    /// The number of arcs and nodes, which measures the work of one pass.
    pub fn size(&self) -> usize {
        self.arcs.len() + self.run.node_count()
    }

    /// The arcs of all cycles that belong to every list.
    pub fn common_arcs(&self) -> &[Arc] {
        &self.arcs[..self.first_arc[0] as usize]
    }

    /// Returns the index range in `run.allowed` of the options of `decision`.
    #[inline]
    pub fn get_options(&self, decision: usize) -> Range<usize> {
        self.first_option[decision] as usize..self.first_option[decision + 1] as usize
    }

    /// Yields the allowed options of `decision`, as (selection, arcs).
    #[inline]
    pub fn iter_allowed(&self, decision: usize) -> impl Iterator<Item = (u32, &[Arc])> {
        let options = (0..).zip(self.get_options(decision));
        let allowed = options.filter(|(_, option)| self.run.allowed[*option]);
        allowed.map(|(selection, option)| (selection, self.get_option_arcs(option)))
    }

    /// Returns the arcs of `option`, an index among the options of all decisions.
    #[inline]
    fn get_option_arcs(&self, option: usize) -> &[Arc] {
        &self.arcs[self.first_arc[option] as usize..self.first_arc[option + 1] as usize]
    }

    /// Returns the arcs of `selection`, an index among the options of `decision`.
    #[inline]
    pub fn get_arcs(&self, decision: usize, selection: u32) -> &[Arc] {
        self.get_option_arcs((self.first_option[decision] + selection) as usize)
    }

    /// Builds the graph of the common arcs and those of the `selections` that are not `NONE`.
    pub fn build_graph(&self, selections: &[u32]) -> Result<WeightedGraph> {
        let decided = selections
            .iter()
            .enumerate()
            .filter(|(_, selection)| **selection != NONE);
        let selected_arcs =
            decided.flat_map(|(decision, &selection)| self.get_arcs(decision, selection));
        WeightedGraph::from_arcs(self.common_arcs().iter().chain(selected_arcs).copied())
    }

    /// Returns the earliest times under `graph`, or `None` if it deadlocks or misses a due time.
    pub fn compute_graph_times(&self, graph: &WeightedGraph) -> Result<Option<Vec<i64>>> {
        let times = graph.propagate_forward(self.run.release.clone(), self.run.model.strict);
        let meets_due_times =
            |times: &Vec<i64>| times.iter().zip(&self.due).all(|(time, due)| time <= due);
        Ok(catch_deadlock(times)?.filter(meets_due_times))
    }

    /// Returns the earliest times of a complete `list`, or `None` if it is not allowed or
    /// infeasible.
    pub fn compute_times(&self, list: &[u32]) -> Result<Option<Vec<i64>>> {
        let allowed = |(decision, &selection): (usize, &u32)| {
            selection != NONE
                && self.run.allowed[self.get_options(decision).start + selection as usize]
        };
        if !list.iter().enumerate().all(allowed) {
            return Ok(None);
        }
        self.compute_graph_times(&self.build_graph(list)?)
    }
}
