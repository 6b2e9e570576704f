//! Checks the methods against each other, and their results against the eigenvalue equations.

use proptest::prelude::*;

use super::*;
use crate::graph::Arcs;
use crate::spectral::Weights;
use crate::testing::make_seeded_config;

const NODE_COUNT: usize = 6;
const EPSILON: f64 = f64::NEG_INFINITY;

/// Weights are multiples of 60, so that the mean of up to six of them is an integer.
fn generate_arcs() -> impl Strategy<Value = Vec<(u32, u32, i64)>> {
    let arc = (
        0..NODE_COUNT as u32,
        0..NODE_COUNT as u32,
        (-3..4i64).prop_map(|w| 60 * w),
    );
    prop::collection::vec(arc, 0..14)
}

fn multiply_vector(arcs: &[(u32, u32, i64)], x: &[f64]) -> Vec<f64> {
    let mut product = vec![EPSILON; NODE_COUNT];
    for &(source, target, weight) in arcs {
        product[target as usize] = product[target as usize].max(x[source as usize] + weight as f64);
    }
    product
}

proptest! {
    #![proptest_config(make_seeded_config(600))]

    #[test]
    fn compute_eigen_solves_equations_with_every_method(arc_list in generate_arcs()) {
        let source: Vec<_> = arc_list.iter().map(|arc| arc.0).collect();
        let target: Vec<_> = arc_list.iter().map(|arc| arc.1).collect();
        let weights: Vec<_> = arc_list.iter().map(|arc| arc.2).collect();
        let problem = Problem {
            arcs: Arcs::new(NODE_COUNT, &source, &target)?,
            weights: Weights::Integer(&weights),
            tokens: &vec![1; arc_list.len()],
            is_single_precision: false,
            denominator: None,
        };
        let result = compute_eigen(problem, Method::Howard)?;
        for method in [Method::Karp, Method::Power] {
            prop_assert_eq!(&compute_eigen(problem, method)?, &result);
        }
        let state_at = |k: f64| -> Vec<f64> {
            let pairs = result.generalized_vector.iter().zip(&result.cycle_times);
            pairs.map(|(&v, &eta)| if eta == EPSILON { EPSILON } else { v + k * eta }).collect()
        };
        for k in [0.0, 1.0, 1000.0] {
            prop_assert_eq!(multiply_vector(&arc_list, &state_at(k)), state_at(k + 1.0));
        }
        let value = result.cycle_times.iter().copied().fold(EPSILON, f64::max);
        let shifted: Vec<_> = result.vector.iter().map(|v| v + value).collect();
        prop_assert_eq!(multiply_vector(&arc_list, &result.vector), shifted);

        // Huge weights force the wider integer types, which must find the same circuit.
        let huge: Vec<_> = weights.iter().map(|&w| w as f64 * 2f64.powi(200)).collect();
        let scaled = Problem { weights: Weights::Float(&huge), ..problem };
        prop_assert_eq!(compute_eigen(scaled, Method::Karp)?.circuit, result.circuit);
    }
}

#[test]
fn recover_fractions_accepts_only_small_denominators() {
    let find = |weights: &[f64], is_single_precision| {
        fractions::recover_fractions(Weights::Float(weights), is_single_precision).unwrap()
    };
    let decimals = [0.1 + 0.2, -0.25, 1.0 / 3.0, 0.0];
    assert_eq!(find(&decimals, false), Some((vec![18, -15, 20, 0], 60)));
    assert_eq!(find(&[0.1f32.into(), 2.0], true), Some((vec![1, 20], 10)));
    assert_eq!(find(&[2f64.sqrt(), 3f64.sqrt(), 5f64.sqrt()], false), None);
    assert_eq!(find(&[1e-300, 1.0], false), None);
}
