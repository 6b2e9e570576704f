//! Delays in a timetable: propagation, recovery times, simulation and retiming.
//!
//! For a timetable d, the recursion x(k) = A x(k − 1) ⊕ d(k) of Goverde, Bovy and Olsder (1999) is
//! equivalent to a recursion on the delays z = x − d, in which each activity subtracts its slack:
//!
//! z(target, k + tokens) = max(0, primary delay, z(source, k) + extra time − slack).
//!
//! The period of an activity is the period of its source. No delay originates before period 0. All
//! times are integer ticks.

mod propagation;
mod propagator;
mod recovery;
mod result;
pub mod retiming;
mod scenario;
mod settling;
pub mod simulation;
#[cfg(test)]
mod tests;
mod timetable;
mod waiting;

pub use propagation::{DelayImpact, compute_knock_on_delays, propagate_delays};
pub use recovery::{
    Direction, compute_circuit_recovery_times, compute_recovery_matrix, compute_recovery_times,
};
pub use result::{DelayedEvent, MAX_DELAYED_EVENTS, MissedConnection, Outcome, Propagation};
pub use scenario::{Delay, PrimaryDelays, Scenario};
pub use timetable::{Arc, Timetable};
pub use waiting::{UNLIMITED, WaitingRule};
