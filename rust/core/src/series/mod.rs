//! Periodic γ,δ-series and their matrices: the dioid Minax[[γ, δ]] of Houssin, Lahaye and Boimond,
//! "Just in time control of constrained (max, +)-linear systems" (2006), section 2.
//!
//! A series is a nondecreasing dater, stored as the corners of its staircase. Operations iterate
//! over corners and skip entire periods, so their cost depends on the number of terms and not on
//! the size of the exponents. No operation truncates at a fixed horizon: each documents its
//! termination criterion.

mod block;
mod control;
mod cursor;
mod event_graph;
mod form;
mod hadamard;
mod lattice;
mod limits;
mod matrix;
mod monomial;
mod polynomial;
mod product;
mod projection;
mod recursion;
mod residual;
mod star;
mod system;
#[cfg(test)]
mod tests;
mod text;

pub use event_graph::EventGraph;
pub use form::Series;
pub use limits::{MAX_MATRIX_TERMS, MAX_TERMS};
pub use matrix::Matrix;
pub use monomial::{INFINITY, Monomial, NEG_INFINITY};
pub use text::Notation;
