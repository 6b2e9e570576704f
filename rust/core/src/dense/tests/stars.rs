//! Checks stars and longest paths against textbook Floyd–Warshall.

use ndarray::{Array2, array};
use proptest::prelude::*;

use super::support::{EPSILON, TOP, compute_reference_product, make_random_matrix};
use crate::Error;
use crate::dense::Semiring::{MaxPlus, MinPlus};
use crate::dense::{find_longest_path, plus, star};
use crate::testing::make_seeded_config;

/// Textbook Floyd–Warshall, in which the star of a positive pivot is ⊤.
fn compute_reference_star(a: &Array2<f64>) -> Array2<f64> {
    let mut matrix = a.clone();
    for k in 0..matrix.nrows() {
        let pivot_star = if matrix[(k, k)] > 0.0 { TOP } else { 0.0 };
        let (column, row) = (matrix.column(k).to_vec(), matrix.row(k).to_vec());
        for ((i, j), entry) in matrix.indexed_iter_mut() {
            *entry = entry.max(column[i] + pivot_star + row[j]);
        }
    }
    matrix.diag_mut().mapv_inplace(|entry| entry.max(0.0));
    matrix
}

#[test]
fn star_does_not_amplify_rounding_errors() {
    let potential = |node: usize| (node as f64 * 0.7).sin() * 10.0;
    let a = Array2::from_shape_fn((150, 150), |(i, j)| potential(i) - potential(j));
    let paths = star(a.view(), MaxPlus, false).unwrap();
    assert!((&paths - &a).iter().all(|error| error.abs() < 1e-12));
}

#[test]
fn star_detects_small_positive_circuit_among_large_weights() {
    let a = array![
        [EPSILON, EPSILON, -2e9],
        [1e9, EPSILON, 1e-9],
        [EPSILON, 1e-9, EPSILON]
    ];
    let circuit = Error::PositiveCircuit {
        circuit: vec![1, 2],
    };
    assert_eq!(star(a.view(), MaxPlus, false), Err(circuit));
}

proptest! {
    #![proptest_config(make_seeded_config(150))]

    #[test]
    fn star_matches_reference(
        n in 0..75usize,
        seed in 0..999u64,
        max_root in 0..4u32,
        epsilon_percent in 85..100u64,
    ) {
        let (max_value, top_percent) = (f64::from(max_root * max_root), u64::from(seed % 9 == 0));
        let a = make_random_matrix::<f64>((n, n), seed, max_value, epsilon_percent, top_percent);
        let expected = compute_reference_star(&a);
        prop_assert_eq!(&star(a.view(), MaxPlus, true).unwrap(), &expected);
        prop_assert_eq!(&star((-&a).view(), MinPlus, true).unwrap(), -&expected);
        let expected_plus = compute_reference_product(a.view(), expected.view());
        prop_assert_eq!(plus(a.view(), MaxPlus, true).unwrap(), expected_plus);
        match star(a.view(), MaxPlus, false) {
            Ok(paths) => {
                prop_assert!(paths.diag().iter().all(|&entry| entry == 0.0));
                prop_assert_eq!(paths, expected);
            }
            Err(Error::PositiveCircuit { circuit }) => {
                let arcs = circuit.iter().zip(circuit.iter().cycle().skip(1));
                prop_assert!(arcs.map(|(&from, &to)| a[(to, from)]).sum::<f64>() > 0.0);
            }
            Err(other) => prop_assert!(false, "{other}"),
        }
    }

    #[test]
    fn longest_path_weight_equals_star_entry(
        n in 1..12u32,
        seed in 0..999u64,
        endpoints in (0..12u32, 0..12u32),
    ) {
        let a = make_random_matrix::<f64>((n as usize, n as usize), seed, 6.0, 75, 0);
        let (from, to) = (endpoints.0 % n, endpoints.1 % n);
        let weight = match find_longest_path(a.view(), (from, to), MaxPlus, None) {
            Ok(Some(path)) => {
                prop_assert_eq!((path[0], path[path.len() - 1]), (from as usize, to as usize));
                path.array_windows().map(|&[source, target]| a[(target, source)]).sum()
            }
            Ok(None) => EPSILON,
            Err(_) => TOP,
        };
        prop_assert_eq!(weight, compute_reference_star(&a)[(to as usize, from as usize)]);
    }
}
