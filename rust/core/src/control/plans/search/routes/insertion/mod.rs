//! The cheapest path for one train through the gaps between the other trains.
//!
//! This is A* over operations and gaps, where a *gap* is identified by the claim that follows it.
//! The train may take a gap that is too short, at an estimated cost for delaying the trains behind
//! it. A gap that would close a circuit is never taken, so the result has no deadlock.
//!
//! A node can have several labels, none of which is better in both time and cost, so an ordinary
//! shortest-path search does not apply.

mod gaps;
mod pricing;
mod search;
mod state;

pub use state::{Insertion, InsertionOptions};
