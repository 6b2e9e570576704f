//! Plan lists: the order of users on shared resources, and the speeds that match it.
//!
//! After D. Li, *A Hierarchical Control Structure for a Class of Timed Discrete Event Systems*
//! (2008), chapters 2 to 5. A [`Model`] has common arcs and choices between alternatives. A *plan*
//! selects one alternative of every choice, and a *plan list* is one plan for each cycle,
//! concatenated in a flat array. Event `e` of cycle `k` is node `k · events + e`.
//!
//! In [`Traffic`] the choices are implicit: trains choose among routes, and must be ordered
//! wherever they claim the same resource.

mod closed_loop;
mod corridor;
mod costs;
mod cyclic;
mod cyclic_search;
mod fleet;
mod model;
mod online;
mod plant;
mod run;
mod search;
mod time;
mod traffic;
mod weighted_graph;

pub use closed_loop::{Block, ControlOptions, ListChange, Trace, simulate_closed_loop};
pub use corridor::compute_taut_string;
pub use costs::CostTerm;
pub use cyclic::{CriticalCircuit, CyclicPlan};
pub use cyclic_search::{CyclicSolution, find_next_feasible_plan, optimize_cyclic_plan};
pub use fleet::{Fleet, Leg, User};
pub use model::{Model, Precedence};
pub use online::{ActiveBlock, ObservedState, Subject};
pub use plant::Segment;
pub use run::Run;
pub use search::{
    DelayObjective, ListSolution, OperationStart, ProgressCallback, Recovery, RoutingResult,
    SearchLimits, SearchOptions, TargetTimetable, minimize_delay, optimize_list, route_trains,
};
pub use time::{FINE_TICKS_PER_MINUTE, to_fine_ticks, to_minutes};
pub use traffic::{Operation, ResourceUse, Traffic};
