//! The spectral theory of a timed event graph, reducible or not.
//!
//! A matrix is the graph with one token on every arc, and the generalised problem for A₀, A₁, … is
//! the graph with s tokens on the arcs of Aₛ. An eigenvector for λ has, at every node,
//! v(target) = max of v(source) + weight − λ · tokens.
//!
//! A [`Method`] computes the ratio and a potential of each strongly connected component. Everything
//! else is derived from those in exact arithmetic, so all methods give the same result.

mod component_ratios;
mod critical;
mod fractions;
mod iteration;
mod solve;
#[cfg(test)]
mod tests;
mod types;
mod vectors;

pub use fractions::recover_fractions;
pub use solve::{compute_critical_graph, compute_eigen, compute_spectrum, normalize_weights};
pub use types::{CriticalGraph, Eigen, Method, Normalized, Problem, Spectrum};
