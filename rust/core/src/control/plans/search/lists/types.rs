//! The options and results of a search for a plan list.

use std::time::Duration;

use crate::control::plans::costs::CostTerm;

/// The objective and limits of a search for a plan list.
#[derive(Debug, Clone, Copy, Default)]
pub struct SearchOptions<'a> {
    /// The time after which the best list found is returned.
    pub time_limit: Option<Duration>,
    /// A list that is kept unless another has a better objective. A smaller sum alone does not
    /// replace it.
    pub current: Option<&'a [u32]>,
    /// A timetable to recover to. The objective is then the cycle of recovery, followed by the
    /// makespan.
    pub target: Option<TargetTimetable<'a>>,
    /// The random seed of the local searches.
    pub seed: u64,
}

/// When a list recovers to a target timetable. The run's number of cycles means never.
#[derive(Debug, Clone, Copy)]
pub struct Recovery {
    /// The first cycle from which the list follows the timetable without any delay.
    pub cycle: usize,
    /// A lower bound on that cycle for any list.
    pub bound: usize,
}

/// The best list found, and what is proved about it.
#[derive(Debug, Clone)]
pub struct ListSolution {
    /// The plans of all cycles, concatenated.
    pub list: Vec<u32>,
    /// The earliest time of every node.
    pub times: Vec<i64>,
    /// A lower bound on the makespan; with a target, among the lists that recover equally early.
    pub bound: i64,
    /// When the list recovers to the target, if there is one.
    pub recovery: Option<Recovery>,
    /// Whether the objective is proved optimal.
    pub optimal: bool,
    /// Whether the tie-breaking criteria are also proved optimal.
    pub complete: bool,
}

/// Weighted delay as the objective of a run.
#[derive(Debug, Clone)]
pub struct DelayObjective {
    /// The cost terms of the nodes.
    pub terms: Vec<CostTerm>,
    /// The latest time of each node.
    pub due: Vec<i64>,
    /// The number of leading arcs of the model that join events of the same user.
    pub user_arc_count: usize,
}

/// A timetable to recover to.
#[derive(Debug, Clone, Copy)]
pub struct TargetTimetable<'a> {
    /// The plans of all cycles, concatenated.
    pub list: &'a [u32],
    /// The time of every node.
    pub times: &'a [i64],
}
