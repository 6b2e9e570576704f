//! The maximum cycle ratio: the largest Σ weight ÷ Σ tokens over the circuits of a graph.
//!
//! All arithmetic is exact. A float is an integer times a power of two, so floats use the same code
//! as integers and need no tolerance. The computation runs in 64 bits, and is repeated in 128 bits
//! and then in arbitrary precision if it overflows.

mod certificate;
mod chains;
pub(super) mod circuit_ratio;
mod estimate;
pub(super) mod howard;
pub(super) mod integers;
pub(super) mod layout;
mod local;
mod region;
mod solve;
mod solver;
#[cfg(test)]
mod tests;
pub(super) mod validation;
pub(super) mod weights;
mod worklist;

pub use certificate::CycleRatio;
pub use circuit_ratio::CriticalCircuit;
pub use integers::Integers;
pub use solve::compute_cycle_ratio;
pub use solver::{Solver, Variant};
pub use weights::Weights;
