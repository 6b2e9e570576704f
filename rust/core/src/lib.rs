//! Max-plus algebra and algorithms on timed event graphs.
//!
//! An arc from event `s` to event `t` with weight `w` and `m` tokens says that `t` in period `k`
//! happens at least `w` after `s` in period `k − m`. Entry (i, j) of a matrix is the weight from j
//! to i; ε is −∞ and ⊤ is +∞.

#![warn(missing_docs)]

pub mod control;
pub mod delay;
pub mod dense;
mod error;
pub mod graph;
pub mod runtime;
pub mod series;
pub mod sparse;
pub mod spectral;
pub mod table;
#[cfg(test)]
mod testing;

pub use error::{Error, Result};
