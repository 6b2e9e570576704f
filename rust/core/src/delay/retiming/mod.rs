//! Retiming: small shifts of the event times, within constraints, that minimize the expected delay.
//!
//! An event's actual time is a maximum of earlier scheduled times plus random durations, so the
//! mean delay is convex in the times, and one backward pass over a simulation gives its gradient.
//!
//! 1. [`repair_shifts`] finds the smallest shifts that satisfy all constraints.
//! 2. [`search_shifts`] descends from there in real numbers, on new runs in each iteration, which
//!    also gives a lower bound on the delay. It rounds to integer steps, and applies local search
//!    if the network is small.
//! 3. [`simulate_delays`] and [`estimate_savings`] evaluate the result on runs that the search has
//!    not used.

mod clock;
mod constraints;
mod descent;
mod evaluation;
mod objective;
mod projection;
mod repair;
mod rounding;
mod search;
mod sweep;
mod system;

pub use clock::SearchClock;
pub use constraints::{Constraints, MAX_SHIFT, MAX_STEP};
pub use evaluation::{estimate_savings, simulate_delays};
pub use repair::{Cause, Repair, repair_shifts};
pub use search::{Retiming, search_shifts};
pub use system::Constraint;
