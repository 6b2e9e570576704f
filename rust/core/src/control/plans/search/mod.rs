//! An anytime search, for plan lists and for trains with a choice of routes.
//!
//! Both problems are graphs of events to which each decision adds arcs. They share the incremental
//! longest paths of [`paths`], the branch and bound of [`branching`], and the [`rounds`] in which
//! that alternates with local searches under one [`budget`]. They differ in their conflicts and
//! local searches: [`lists`] has explicit choices, while [`routes`] derives them from trains that
//! overlap on resources.

mod branching;
mod budget;
mod lists;
mod paths;
mod random;
mod rounds;
mod routes;

pub use budget::SearchLimits;
pub use lists::{
    DelayObjective, ListSolution, Recovery, SearchOptions, TargetTimetable, minimize_delay,
    optimize_list,
};
pub(super) use lists::{compute_cycle_time_bound, find_first_list, make_timeout_error};
pub use routes::{OperationStart, ProgressCallback, RoutingResult, route_trains};
