//! Delay management: which connections to keep and which to drop (De Vries, De Schutter and De
//! Moor, 1998).
//!
//! The delays under "always wait" are an upper bound for every strategy, and those under "never
//! wait" a lower bound. The range between them is unrolled into a finite problem with one node for
//! each delayed event in each period. Both the paper's greedy search and an exact branch and bound
//! solve that problem.

mod dispatch;
mod dominance;
mod expansion;
mod fallible;
mod greedy;
mod holds;
mod incident;
mod messages;
mod objective;
mod presolve;
mod problem;
mod ratio;
mod relaxation;
mod search;
mod setup;
mod termination;
#[cfg(test)]
mod tests;

pub use dispatch::{Dispatch, Method, dispatch_connections};
pub use holds::Hold;
pub use incident::Incident;
pub use objective::{CostFunction, Objective, Score};
