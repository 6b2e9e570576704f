//! Cycle ratios and the spectral theory of matrices.

pub mod matrix;
mod ratio;
mod rational;
pub mod schedule;
mod stability;

pub use ratio::{
    CriticalCircuit, CycleRatio, Integers, Solver, Variant, Weights, compute_cycle_ratio,
};
pub use rational::{Rationals, Tokens, compute_rational_ratio};

pub use stability::{Stability, analyze_stability};
