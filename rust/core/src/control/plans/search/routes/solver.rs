//! The entry point of the search for routes.

use super::annealing::AnnealingChain;
use super::bound::GroupBound;
use super::methods::{Cooling, LocalSearch, ProgressCallback, RouteMethods};
use super::schedule::{Schedule, sort_visited};
use crate::control::plans::search::budget::{Budget, GRACE_PERIOD, SearchLimits};
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::search::rounds::{
    BudgetShare, FIRST_ROUND_STEPS, SearchMethods, run_rounds,
};
use crate::control::plans::traffic::Traffic;
use crate::runtime::get_thread_count;
use crate::{Error, Result};

/// The start of one operation in a schedule.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OperationStart {
    /// The start time.
    pub time: i64,
    /// The index of the train.
    pub train: u32,
    /// The index of the operation within its train.
    pub operation: u32,
}

/// The result of [`route_trains`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RoutingResult {
    /// The best schedule found.
    Best {
        /// The start of each visited operation, in a feasible order.
        events: Vec<OperationStart>,
        /// Its weighted delay.
        cost: i64,
        /// A lower bound on the cost of any schedule.
        bound: i64,
        /// The number of steps taken.
        work: usize,
    },
    /// No schedule is feasible.
    Infeasible {
        /// A train that misses a latest start even without other trains.
        train: Option<u32>,
    },
}

/// Returns the routes and start times with the minimum weighted delay found within `limits`, and a
/// lower bound.
///
/// Without a time limit, the result does not depend on the number of threads. The problem is
/// NP-hard, so without any limit this takes exponential time in the worst case.
pub fn route_trains(
    traffic: &Traffic,
    limits: SearchLimits,
    seed: u64,
    progress: ProgressCallback,
) -> Result<RoutingResult> {
    let mut budget = Budget::from_limits(limits);
    let Some(mut groups) = GroupBound::new(traffic)? else {
        let infeasible_node = traffic
            .nodes
            .iter()
            .find(|node| node.earliest > node.latest);
        return Ok(RoutingResult::Infeasible {
            train: infeasible_node.map(|node| node.train),
        });
    };
    if let train @ Some(_) = groups.find_infeasible_train(&mut budget)? {
        return Ok(RoutingResult::Infeasible { train });
    }
    let chain_count = if limits.work.is_none() && limits.time.is_some() {
        get_thread_count().min(8)
    } else {
        2
    };
    let mut methods = RouteMethods {
        traffic,
        best: Schedule::new(traffic)?,
        cost: i64::MAX,
        bound: groups.bound(),
        groups,
        chains: (0..chain_count)
            .map(|_| AnnealingChain::new(traffic))
            .collect::<Result<_>>()?,
        cooling: Cooling::default(),
        neighbourhood_size: 6,
        random: RandomStream(seed),
        budget,
        progress,
    };
    let mut shares = [
        (LocalSearch::Annealing, 16),
        (LocalSearch::Neighbourhoods, 1),
    ]
    .map(|(method, minimum)| BudgetShare {
        method,
        minimum,
        current: minimum,
    });
    let mut is_finished =
        methods.solve_all(FIRST_ROUND_STEPS)? || run_rounds(&mut methods, &mut shares)?;
    let work = methods.budget.spent_steps;
    if !is_finished && methods.cost == i64::MAX {
        methods.budget = Budget::from_limits(match limits.work {
            Some(_) => SearchLimits {
                work: Some(1000 * FIRST_ROUND_STEPS),
                time: limits.time.map(|_| GRACE_PERIOD),
            },
            None => SearchLimits {
                work: None,
                time: Some(GRACE_PERIOD),
            },
        });
        let mut steps = FIRST_ROUND_STEPS;
        while !is_finished && methods.cost == i64::MAX && !methods.budget.is_expired() {
            (is_finished, steps) = (methods.find_initial(steps)?, 2 * steps);
        }
    }
    if methods.cost == i64::MAX {
        let message =
            "no schedule was found within the limit, though one may exist. Increase the limit";
        return if is_finished {
            Ok(RoutingResult::Infeasible { train: None })
        } else {
            Err(Error::Limit(message.into()))
        };
    }
    let RouteMethods {
        best, cost, bound, ..
    } = methods;
    let starts = sort_visited(&best.events).into_iter().filter_map(|node| {
        let train = traffic.get_train(node);
        let is_operation = train.source < node && node < train.sink;
        is_operation.then(|| OperationStart {
            time: best.get_time(node),
            train: traffic.get_node(node).train,
            operation: node - train.source - 1,
        })
    });
    Ok(RoutingResult::Best {
        events: starts.collect(),
        cost,
        bound,
        work,
    })
}
