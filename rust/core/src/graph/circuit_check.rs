//! Detection of positive circuits under floating-point rounding.
//!
//! The floats 0.1, 0.2 and −0.3 sum to slightly more than zero, and so may a critical circuit of A
//! − λ. Each non-integer weight therefore has an error bound, and a circuit is positive only if it
//! remains so with every weight at its lower bound. The test uses 128-bit fixed point, so that a
//! small circuit weight is not absorbed by large dates.

use num_traits::float::FloatCore;

use super::adjacency::{Adjacency, Arcs};
use super::components::Components;
use super::longest_paths::{Length, LongestPaths};
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_collect};

/// The fixed-point value of `WeightScale::power`, chosen so that every path fits in 123 bits.
const FIXED_POINT_SCALE: f64 = (1u128 << 90) as f64;
/// Lower weights are clamped to this value, which is too low for any positive circuit.
const MIN_FIXED_WEIGHT: f64 = -((1u128 << 123) as f64);

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
struct FixedPoint(i128);

impl Length for FixedPoint {
    const BOTTOM: Self = Self(i128::MIN);
    const TOP: Self = Self(i128::MAX);

    #[inline]
    fn add_weight(self, weight: Self) -> Option<Self> {
        let is_top = self == Self::TOP || weight == Self::TOP;
        Some(if is_top {
            Self::TOP
        } else {
            Self(self.0 + weight.0)
        })
    }
}

/// The magnitude of the finite weights in one component.
#[derive(Debug, Clone, Copy)]
struct WeightScale {
    /// A power of two, more than half of the greatest weight.
    power: f64,
    /// The greatest absolute value of a weight.
    max_magnitude: f64,
}

impl WeightScale {
    const EMPTY: Self = Self {
        power: f64::MIN_POSITIVE,
        max_magnitude: 0.0,
    };

    /// Widens the scale to cover `weight`, unless that is infinite.
    fn include_weight(&mut self, weight: f64) {
        if weight.is_finite() {
            let without_mantissa = f64::from_bits(weight.to_bits() >> 52 << 52);
            self.power = self.power.max(without_mantissa);
            self.max_magnitude = self.max_magnitude.max(weight.abs());
        }
    }

    /// Returns `weight − error` in fixed point, rounded down.
    fn to_lower_bound(self, weight: f64, error: f64) -> FixedPoint {
        if weight == f64::INFINITY {
            return FixedPoint::TOP;
        }
        let to_fixed = |value: f64| {
            (value / self.power * FIXED_POINT_SCALE)
                .max(MIN_FIXED_WEIGHT)
                .floor() as i128
        };
        FixedPoint(to_fixed(weight) + to_fixed(-error))
    }
}

/// Options that define a positive circuit and how it is handled.
#[derive(Debug, Clone, Copy, Default)]
pub struct CircuitRule {
    /// If true, paths through a positive circuit have weight ⊤. If false, the circuit is an error.
    pub complete: bool,
    /// The relative error of a non-integer weight. By default it is estimated from the weight's
    /// binary digits.
    pub tolerance: Option<f64>,
}

impl From<bool> for CircuitRule {
    /// Returns the rule with this value of `complete` and the default tolerance.
    fn from(complete: bool) -> Self {
        let tolerance = None;
        Self {
            complete,
            tolerance,
        }
    }
}

impl CircuitRule {
    /// Returns whether `weight` is an exact integer in a type with the machine `epsilon`.
    pub(crate) fn is_exact(weight: f64, epsilon: f64) -> bool {
        weight.fract() == 0.0 && weight.abs() <= 2.0 / epsilon
    }

    /// Returns the relative error that is assumed in a type with the machine `epsilon`.
    pub(crate) fn get_default_error(epsilon: f64) -> f64 {
        let is_single_precision = epsilon > f64::EPSILON;
        (if is_single_precision { 16.0 } else { 128.0 }) * (epsilon / 2.0)
    }

    /// Returns a bound on the absolute error of `weight`, given the machine `epsilon` of its type
    /// and the `max_magnitude` of the weights in its component.
    pub(crate) fn estimate_error(self, weight: f64, max_magnitude: f64, epsilon: f64) -> f64 {
        if !weight.is_finite() || Self::is_exact(weight, epsilon) {
            return 0.0;
        }
        if let Some(tolerance) = self.tolerance {
            return tolerance * weight.abs();
        }
        // The weight may be a difference of numbers above `max_magnitude`, but three quarters of
        // its digits are assumed to be correct.
        let is_single_precision = epsilon > f64::EPSILON;
        let component_bound = Self::get_default_error(epsilon) * max_magnitude;
        let relative_bound = 2.0 * epsilon * weight.abs() / epsilon.sqrt().sqrt();
        component_bound
            .min(relative_bound)
            .max(estimate_cancellation_error(weight, is_single_precision))
    }
}

/// Returns a bound on the error that cancellation has caused in the non-zero `weight`.
///
/// An entry of A − λ ends at the last binary digit of λ, however small the entry is, and its error
/// is less than that digit. A number with few significant or fractional digits, such as 86400.25,
/// is assumed to be exact.
fn estimate_cancellation_error(weight: f64, is_single_precision: bool) -> f64 {
    let (min_digits, min_fraction_bits) = if is_single_precision {
        (9, 10)
    } else {
        (20, 24)
    };
    let (mantissa, exponent, _) = FloatCore::integer_decode(weight);
    let trailing_zeros = mantissa.trailing_zeros();
    let last_bit_exponent = i32::from(exponent) + trailing_zeros as i32;
    match mantissa >> trailing_zeros >> min_digits > 0 && last_bit_exponent < -min_fraction_bits {
        true => weight.abs() / (mantissa >> trailing_zeros) as f64 * (1023.0 / 1024.0),
        false => 0.0,
    }
}

/// A certificate, for each strongly connected component, of whether it has a positive circuit.
#[derive(Debug, Clone)]
pub struct CircuitCheck {
    /// The strongly connected components.
    pub components: Components,
    /// +∞ in a component with a positive circuit. Elsewhere p(target) ≥ p(source) + weight,
    /// within rounding, on the arcs inside a component.
    pub potential: Vec<f64>,
}

impl CircuitCheck {
    /// Checks the circuits of a graph, in O(nodes × arcs) time at worst.
    ///
    /// No weight may be ε or NaN. `epsilon` is the machine epsilon of the weights' original type.
    /// Unless `rule.complete` is set, a positive circuit is an
    /// [`Error::PositiveCircuit`](crate::Error::PositiveCircuit) with its arcs.
    pub fn new(
        arcs: Arcs,
        weight: impl Fn(usize) -> f64,
        epsilon: f64,
        rule: CircuitRule,
    ) -> Result<Self> {
        let components = Components::find_strong(&Adjacency::new(arcs)?)?;
        let label = |node: u32| components.labels()[node as usize] as usize;
        let is_internal = |arc: usize| label(arcs.source()[arc]) == label(arcs.target()[arc]);
        let graph = Adjacency::with_filter(arcs, is_internal)?;
        let mut scales = allocate_filled(components.count(), WeightScale::EMPTY)?;
        for &arc in graph.arcs() {
            scales[label(arcs.source()[arc as usize])].include_weight(weight(arc as usize));
        }
        let lower_bound = |arc| {
            let (scale, weight) = (scales[label(arcs.source()[arc])], weight(arc));
            scale.to_lower_bound(
                weight,
                rule.estimate_error(weight, scale.max_magnitude, epsilon),
            )
        };
        let mut paths = LongestPaths::new(&graph, lower_bound)?;
        for node in 0..arcs.node_count() as u32 {
            paths.raise_date(node, FixedPoint(0));
        }
        if rule.complete {
            paths.propagate_complete()?;
        } else {
            paths.propagate_dates()?;
        }
        let dates = paths.dates().iter().enumerate();
        let potential = try_collect(dates.map(|(node, &date)| match date {
            FixedPoint::TOP => f64::INFINITY,
            FixedPoint(units) => {
                units as f64 / FIXED_POINT_SCALE * scales[label(node as u32)].power
            }
        }))?;
        Ok(Self {
            components,
            potential,
        })
    }
}

/// A weight in a graph that has passed a [`CircuitCheck`]. A positive circuit weight is then a
/// rounding error, unless the circuit has an arc of weight ⊤.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct CheckedWeight(pub f64);

impl Length for CheckedWeight {
    const BOTTOM: Self = Self(f64::NEG_INFINITY);
    const TOP: Self = Self(f64::INFINITY);

    fn add_weight(self, weight: Self) -> Option<Self> {
        Some(Self(self.0 + weight.0)).filter(|&sum| sum != Self::BOTTOM)
    }

    /// Returns whether `circuit` has an arc of weight ⊤. Any other excess is a rounding error.
    fn is_positive_circuit(mut circuit: impl Iterator<Item = Self>) -> bool {
        circuit.any(|weight| weight == Self::TOP)
    }
}

/// Returns the arcs of a longest simple path from `from` to `to`, or `None` if there is no path.
///
/// The weights are as for [`CircuitCheck::new`]. A positive circuit on any such path is an error.
pub fn find_longest_path(
    arcs: Arcs,
    weight: impl Fn(usize) -> f64,
    (epsilon, tolerance): (f64, Option<f64>),
    (from, to): (u32, u32),
) -> Result<Option<Vec<usize>>> {
    // With an extra arc from `to` to `from`, the nodes on these paths form one component.
    let append_endpoint = |endpoints: &[u32], extra_node| {
        try_collect(
            (0..endpoints.len() + 1).map(|arc| endpoints.get(arc).copied().unwrap_or(extra_node)),
        )
    };
    let components = {
        let (source, target) = (
            append_endpoint(arcs.source(), to)?,
            append_endpoint(arcs.target(), from)?,
        );
        Components::find_strong(&Adjacency::new(Arcs::new(
            arcs.node_count(),
            &source,
            &target,
        )?)?)?
    };
    let is_on_path =
        |node: u32| components.labels()[node as usize] == components.labels()[from as usize];
    if !is_on_path(to) {
        return Ok(None);
    }
    let is_path_arc = |arc: usize| is_on_path(arcs.source()[arc]) && is_on_path(arcs.target()[arc]);
    let masked_weight = |arc| if is_path_arc(arc) { weight(arc) } else { 0.0 };
    let complete = false;
    CircuitCheck::new(
        arcs,
        masked_weight,
        epsilon,
        CircuitRule {
            complete,
            tolerance,
        },
    )?;
    let graph = Adjacency::with_filter(arcs, is_path_arc)?;
    let mut paths = LongestPaths::new(&graph, |arc| CheckedWeight(weight(arc)))?;
    paths.raise_date(from, CheckedWeight(0.0));
    paths.propagate_dates()?;
    let previous_arc = |&arc: &usize| paths.get_parent_arc(arcs.source()[arc]);
    let mut path: Vec<_> = std::iter::successors(paths.get_parent_arc(to), previous_arc).collect();
    path.reverse();
    Ok(Some(path))
}
