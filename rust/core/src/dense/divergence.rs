//! The graph of a dense matrix, and the search for circuits that make its star diverge.

use super::float::{Float, select_max};
use super::operand::SignedView;
use super::semiring::Semiring;
use crate::graph::{Arcs, CircuitCheck, CircuitRule};
use crate::runtime::check_interrupt;
use crate::runtime::memory::try_with_capacity;
use crate::{Error, Result};

/// Runs a [`CircuitCheck`] on the graph of `a` in max-plus or max-times. The circuit of an error
/// lists nodes, not arcs. In max-times, the potential is a binary logarithm.
pub(super) fn check_circuits<T: Float>(
    a: SignedView<T>,
    semiring: Semiring,
    rule: CircuitRule,
) -> Result<CircuitCheck> {
    let machine_epsilon = T::epsilon().into();
    with_graph(a, semiring.epsilon(), |arcs, weight| {
        if semiring != Semiring::MaxTimes {
            return CircuitCheck::new(arcs, weight, machine_epsilon, rule);
        }
        // The error of a factor is relative to the factor, and not to its logarithm.
        let lower_bound = |arc| bound_logarithm(weight(arc), machine_epsilon, rule.tolerance);
        let tolerance = Some(0.0);
        CircuitCheck::new(
            arcs,
            lower_bound,
            f64::EPSILON,
            CircuitRule { tolerance, ..rule },
        )
    })
}

/// Returns a lower bound on the binary logarithm of the positive `factor`. Unless that is an
/// integer, it has the relative error `tolerance`, by default a multiple of `machine_epsilon`.
fn bound_logarithm(factor: f64, machine_epsilon: f64, tolerance: Option<f64>) -> f64 {
    if factor == f64::INFINITY {
        return factor;
    }
    let relative_error = if CircuitRule::is_exact(factor, machine_epsilon) {
        0.0
    } else {
        tolerance.unwrap_or(CircuitRule::get_default_error(machine_epsilon))
    };
    let logarithm = factor.log2();
    let logarithm_error = 2.0 * f64::EPSILON * logarithm.abs();
    logarithm - logarithm_error + (-relative_error).ln_1p() * std::f64::consts::LOG2_E
}

/// Returns `weight` ⊗ the difference `shift` of two potentials of [`check_circuits`].
pub(super) fn shift_weight<T: Float>(weight: T, shift: f64, semiring: Semiring) -> T {
    let weight: f64 = weight.into();
    T::from_f64(match semiring {
        Semiring::MaxTimes if weight == 0.0 || weight == f64::INFINITY => weight,
        Semiring::MaxTimes => {
            // 2^shift alone may overflow where the result does not.
            let half_shift = (shift / 2.0).trunc();
            weight * half_shift.exp2() * (shift - half_shift).exp2()
        }
        _ => weight + shift,
    })
}

/// Returns whether the max-plus `circuit` of nodes is positive by more than the error bound that
/// any weight of `a` can cause.
pub(super) fn is_certainly_positive<T: Float>(a: SignedView<T>, circuit: &[usize]) -> bool {
    let finite = a.view.iter().filter(|weight| weight.is_finite());
    let max_magnitude = finite.fold(T::zero(), |max, &weight| select_max(weight.abs(), max));
    let error = |weight| {
        CircuitRule::default().estimate_error(weight, max_magnitude.into(), T::epsilon().into())
    };
    let arcs = circuit.iter().zip(circuit.iter().cycle().skip(1));
    let weights = arcs.map(|(&from, &to)| Into::<f64>::into(a.get(to, from)));
    weights
        .map(|weight| weight - 2.0 * error(weight))
        .sum::<f64>()
        > 0.0
}

/// Calls `task` with the arcs and weights of the entries of `a` above `epsilon`, and converts the
/// circuit of an [`Error::PositiveCircuit`] from arcs to nodes.
pub(super) fn with_graph<T: Float, R>(
    a: SignedView<T>,
    epsilon: T,
    task: impl FnOnce(Arcs, &dyn Fn(usize) -> f64) -> Result<R>,
) -> Result<R> {
    let is_present = |weight: T| weight * a.sign > epsilon;
    let count = a
        .view
        .fold(0, |count, &weight| count + usize::from(is_present(weight)));
    let (mut source, mut target) = (try_with_capacity(count)?, try_with_capacity(count)?);
    for (row, weights) in a.view.rows().into_iter().enumerate() {
        check_interrupt()?;
        for (column, _) in weights
            .iter()
            .enumerate()
            .filter(|(_, entry)| is_present(**entry))
        {
            source.push(column as u32);
            target.push(row as u32);
        }
    }
    let weight = |arc: usize| a.get(target[arc] as usize, source[arc] as usize).into();
    task(Arcs::new(a.view.nrows(), &source, &target)?, &weight).map_err(|error| match error {
        Error::PositiveCircuit { circuit } => {
            let mut circuit: Vec<_> = circuit.iter().map(|&arc| source[arc] as usize).collect();
            let min_index = (0..circuit.len()).min_by_key(|&index| circuit[index]);
            circuit.rotate_left(min_index.unwrap_or(0));
            Error::PositiveCircuit { circuit }
        }
        other => other,
    })
}
