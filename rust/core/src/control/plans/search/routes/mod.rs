//! Search for the routes and the order of trains with the minimum weighted delay.
//!
//! Three methods alternate: simulated [`annealing`] by reinserting routes, which finds most
//! improvements; the [`exact`] search on a few trains within a time span; and the same search on
//! groups of complete trains, which gives the lower [`bound`].

mod annealing;
mod bound;
mod delay_cost;
mod exact;
mod insertion;
mod key;
mod methods;
mod neighbourhood;
mod reachability;
mod rerouting;
mod route_graph;
mod schedule;
mod segment;
mod solver;
#[cfg(test)]
mod tests;

pub use methods::ProgressCallback;
pub use solver::{OperationStart, RoutingResult, route_trains};
