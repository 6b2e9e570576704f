//! The inputs and results of the spectral routines.

use num_bigint::BigInt;
use num_rational::BigRational;

use crate::graph::Arcs;
use crate::sparse::Csr;
use crate::spectral::ratio::Weights;

/// The algorithm that computes the ratio of a component.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Policy iteration, which in practice takes a few tens of passes over the arcs.
    Howard,
    /// Karp's formula, in O(nodes × arcs) time. Every arc must have one token.
    Karp,
    /// Iteration of x ← A ⊗ x, in O(transient × arcs) time. Every arc must have one token.
    Power,
}

/// The weighted graph of an eigenproblem.
///
/// Floats that are all within rounding error of fractions with a small common denominator, such as
/// decimals, are read as those fractions, so that 0.1 + 0.2 equals 0.3. Other floats are used as
/// is.
#[derive(Debug, Clone, Copy)]
pub struct Problem<'a> {
    /// The arcs.
    pub arcs: Arcs<'a>,
    /// The weight of each arc, which must not be ε.
    pub weights: Weights<'a>,
    /// The tokens of each arc.
    pub tokens: &'a [u32],
    /// Whether the weights were rounded to `f32`.
    pub is_single_precision: bool,
    /// The common denominator of integer weights, if they are numerators.
    pub denominator: Option<&'a BigInt>,
}

/// The largest eigenvalue, and the cycle-time vector.
#[derive(Debug, Clone, PartialEq)]
pub struct Eigen {
    /// The largest eigenvalue, if any circuit has tokens.
    pub value: Option<BigRational>,
    /// An eigenvector for `value`, whose smallest finite entry is 0.
    pub vector: Vec<f64>,
    /// The arcs of a circuit that attains `value`, starting at its lowest node.
    pub circuit: Vec<usize>,
    /// η: for each node the largest ratio of a circuit that leads to it, or ε.
    pub cycle_times: Vec<f64>,
    /// v such that x(k) = v + k · η satisfies the recursion. It is finite where η is finite.
    pub generalized_vector: Vec<f64>,
}

/// The union of the circuits that attain the largest eigenvalue.
#[derive(Debug, Clone, PartialEq)]
pub struct CriticalGraph {
    /// The largest eigenvalue, if any circuit has tokens.
    pub value: Option<BigRational>,
    /// For each arc, whether it is critical.
    pub arcs: Vec<bool>,
    /// The component of each node, or [`crate::graph::NONE`]. Components are numbered in order of
    /// their lowest nodes.
    pub component: Vec<u32>,
    /// For each component, the greatest common divisor of the tokens of its circuits.
    pub cyclicities: Vec<u64>,
}

/// All eigenvalues other than ε.
#[derive(Debug, Clone, PartialEq)]
pub struct Spectrum {
    /// Each eigenvalue, the largest first, with the dimension of its eigenspace.
    pub values: Vec<(BigRational, usize)>,
    /// If requested, the basis vectors as rows, grouped by eigenspace in the order of `values`.
    pub basis: Option<Csr<f64>>,
}

/// A − λ, reduced by a potential so that the entries of its powers stay small.
#[derive(Debug, Clone, PartialEq)]
pub struct Normalized {
    /// The weight of each arc, up to a common factor. It is at most 0 for an arc on a circuit.
    pub weights: Vec<f64>,
    /// Whether all `weights` are integers.
    pub is_integer: bool,
}
