//! Search for the best plan list, which replaces Li's enumeration.
//!
//! Four methods alternate with increasing budgets: the branch and bound of [`exact`], which alone
//! proves optimality; the tabu search of [`tabu`], if the decisions form machines; the priority
//! search of [`insertion`], if each decision involves two users; and the large-neighbourhood search
//! of [`neighbourhoods`], for any model.

mod arc_lists;
mod exact;
mod incumbent;
mod insertion;
mod layers;
mod machines;
mod makespan;
mod methods;
mod neighbourhoods;
mod optimize;
mod priorities;
mod problem;
mod recovery;
mod shop;
mod state;
mod tabu;
mod types;

pub use makespan::make_timeout_error;
pub use optimize::{compute_cycle_time_bound, find_first_list, minimize_delay, optimize_list};
pub use types::{DelayObjective, ListSolution, Recovery, SearchOptions, TargetTimetable};
