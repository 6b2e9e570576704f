//! Checks max-times, max-min and stacks against their definitions.

use ndarray::{Array2, Array3, ArrayView2, Axis, array, s};
use proptest::prelude::*;

use super::support::{TOP, make_random_matrix};
use crate::Error;
use crate::dense::Semiring::{self, MaxMin, MaxPlus, MaxTimes};
use crate::dense::blocks::Workspace;
use crate::dense::floyd_warshall::close_paths;
use crate::dense::kernel::{KernelFloat, ProductTask};
use crate::dense::operand::{SignedView, as_flat_mut};
use crate::dense::product::run_task;
use crate::dense::{
    PowerStep, argmax, iter_available_kernels, iter_power_steps, ldiv, make_entry_error, matmul,
    packed, plus, power, power_stack, star, star_stack, star_with,
};
use crate::testing::make_seeded_config;

/// Returns entries of `semiring` that include ε, ⊤ and −0, and whose products are rounded.
fn make_operand<T: KernelFloat>(shape: (usize, usize), seed: u64, semiring: Semiring) -> Array2<T> {
    let (epsilon_percent, top_percent) = [(0, 0), (60, 1), (99, 0)][seed as usize % 3];
    let integers = make_random_matrix::<f64>(shape, seed, 2.0, epsilon_percent, top_percent);
    integers.mapv(|entry| {
        T::from_f64(match entry {
            0.0 => -0.0,
            f64::NEG_INFINITY => semiring.epsilon(),
            _ if semiring == MaxTimes => entry.abs() / 7.0,
            _ => entry / 7.0,
        })
    })
}

fn compute_term<T: KernelFloat>(left: T, right: T, semiring: Semiring) -> T {
    match semiring {
        MaxTimes if left.is_zero() || right.is_zero() => T::zero(),
        MaxTimes => left * right,
        _ => left.min(right) + T::zero(),
    }
}

fn to_bits<T: KernelFloat>(matrix: &Array2<T>) -> Array2<u64> {
    matrix.mapv(|entry| Into::<f64>::into(entry).to_bits())
}

fn assert_product_matches<T: KernelFloat>(a: ArrayView2<T>, b: ArrayView2<T>, semiring: Semiring) {
    let shape = (a.nrows(), b.ncols());
    let best_terms = Array2::from_shape_fn(shape, |(i, j)| {
        let terms =
            (0..a.ncols()).map(|k| (compute_term(a[(i, k)], b[(k, j)], semiring), k as i64));
        terms.fold((semiring.epsilon(), 0), |best, term| {
            if term.0 > best.0 { term } else { best }
        })
    });
    let (expected, expected_index) = (
        best_terms.mapv(|best| best.0),
        best_terms.mapv(|best| best.1),
    );
    let is_empty = expected.is_empty() || a.is_empty();
    let [a, b] = [SignedView::from_view(a), SignedView::from_view(b)];
    for kernel in iter_available_kernels() {
        let (routines, workspace) = (T::get_routines(kernel, semiring), &mut Workspace::default());
        for algorithm in 0..if is_empty { 2 } else { 4 } {
            let mut c = Array2::from_elem(shape, T::nan());
            let mut index = Array2::from_elem(shape, -1);
            let has_index = algorithm % 2 == 1;
            let index_output = has_index.then_some(as_flat_mut(&mut index));
            let mut task = ProductTask::new(as_flat_mut(&mut c), index_output, a.into(), b.into());
            match algorithm {
                0 | 1 => run_task(routines, task, workspace),
                2 => packed::multiply_floats(routines, &mut task, workspace),
                _ => argmax::multiply_with_index(routines, &mut task, workspace),
            }
            .unwrap();
            let context = (semiring, kernel.name(), algorithm, a.view.dim(), shape);
            assert!(to_bits(&c) == to_bits(&expected), "values: {context:?}");
            assert!(!has_index || index == expected_index, "index: {context:?}");
        }
    }
}

fn assert_random_product_matches<T: KernelFloat>((m, k, n): (usize, usize, usize), seed: u64) {
    for semiring in [MaxTimes, MaxMin] {
        let a = make_operand::<T>((m, 2 * k), seed, semiring);
        let b = make_operand::<T>((k, n), seed / 2, semiring);
        let a = [a.slice(s![.., ..k]), a.slice(s![..;-1, ..;2])][seed as usize / 4 % 2];
        assert_product_matches(a, b.view(), semiring);
    }
}

/// Textbook Floyd–Warshall, in which the star of a pivot above the unit is ⊤.
fn compute_reference_star(a: &Array2<f64>, semiring: Semiring) -> Array2<f64> {
    let (mut matrix, unit) = (a + 0.0, semiring.unit());
    for k in 0..matrix.nrows() {
        let pivot_star = if matrix[(k, k)] > unit { TOP } else { unit };
        let (column, row) = (matrix.column(k).to_vec(), matrix.row(k).to_vec());
        for ((i, j), entry) in matrix.indexed_iter_mut() {
            let to_pivot = compute_term(column[i], pivot_star, semiring);
            *entry = entry.max(compute_term(to_pivot, row[j], semiring));
        }
    }
    matrix.diag_mut().mapv_inplace(|entry| entry.max(unit));
    matrix
}

#[test]
fn matmul_is_exact_across_block_boundaries() {
    let shapes = [
        (55, 1101, 49),
        (7, 530, 600),
        (1100, 300, 1),
        (1, 300, 1100),
        (2, 3, 4200),
    ];
    for (shape, seed) in shapes.into_iter().zip([0, 3, 9, 2, 1]) {
        assert_random_product_matches::<f64>(shape, seed);
        assert_random_product_matches::<f32>(shape, seed + 1);
    }
}

#[test]
fn invalid_entry_is_rejected_by_every_algorithm() {
    let shapes = [
        (2, 2, 2),
        (199, 199, 1),
        (1, 199, 199),
        (30, 30, 30),
        (50, 50, 50),
        (0, 2, 2),
    ];
    let cases = [
        (MaxTimes, -1e-320),
        (MaxTimes, -TOP),
        (MaxTimes, f64::NAN),
        (MaxMin, f64::NAN),
    ];
    for (semiring, entry) in cases {
        let expected = Err(make_entry_error(semiring));
        for ((m, k, n), seed) in shapes
            .into_iter()
            .flat_map(|shape| [0, 2, 3].map(|seed| (shape, seed)))
        {
            let a = make_operand((m, k), seed, semiring);
            let mut b = make_operand::<f64>((k, n), seed, semiring);
            b[(k - 1, n - 1)] = entry;
            assert_eq!(matmul(a.view(), b.view(), semiring), expected);
            assert_eq!(matmul(b.t(), a.t(), semiring), expected);
        }
        let a = array![[0.5, entry], [0.5, 0.5]];
        assert_eq!(star(a.view(), semiring, false), expected);
        (0..3).for_each(|exponent| assert_eq!(power(a.view(), exponent, semiring), expected));
    }
}

#[test]
fn results_contain_no_negative_zero() {
    for semiring in Semiring::ALL {
        for order in [2, 40, 200] {
            let a = Array2::from_elem((order, order), -0.0f64);
            let ones = Array2::from_elem((order, order), semiring.unit());
            let results = [
                power(a.view(), 1, semiring),
                power(a.view(), 2, semiring),
                star(a.view(), semiring, false),
                matmul(a.view(), ones.view(), semiring),
                matmul(a.view(), ones.slice(s![.., ..1]), semiring),
                matmul(ones.slice(s![..1, ..]), a.view(), semiring),
            ];
            for result in results {
                assert!(result.unwrap().iter().all(|entry| entry.is_sign_positive()));
            }
        }
    }
}

#[test]
fn max_times_star_does_not_amplify_rounding_errors() {
    for spread in [1e-6, 3.0, 300.0] {
        let scale = |node: usize| ((node as f64 * 0.7).sin() * spread).exp();
        let a = Array2::from_shape_fn((150, 150), |(i, j)| scale(i) / scale(j));
        let paths = star(a.view(), MaxTimes, false).unwrap();
        assert!(
            (&paths / &a)
                .iter()
                .all(|ratio| (ratio - 1.0).abs() < 1e-11)
        );
    }
}

#[test]
fn additive_operations_reject_other_semirings() {
    let a = array![[0.5]];
    for semiring in [MaxTimes, MaxMin] {
        assert!(matches!(
            ldiv(a.view(), a.view(), semiring),
            Err(Error::Invalid(_))
        ));
        assert!(matches!(
            plus(a.view(), semiring, false),
            Err(Error::Invalid(_))
        ));
    }
}

#[test]
fn power_steps_reach_exponent() {
    for exponent in (1..200).chain([u64::MAX]) {
        let reached = iter_power_steps(exponent).fold(1, |reached, step| match step {
            PowerStep::Square => 2 * reached,
            PowerStep::MultiplyByBase => reached + 1,
        });
        assert_eq!(reached, exponent);
    }
}

#[test]
fn star_is_exact_with_nested_blocks() {
    // These orders end in a block of one pivot, at the outer and at an inner level.
    for order in [193, 225] {
        let a = make_operand::<f64>((order, order), 2, MaxMin);
        assert_eq!(
            star(a.view(), MaxMin, false),
            Ok(compute_reference_star(&a, MaxMin))
        );
    }
}

#[test]
fn stacks_match_single_matrices() {
    let (count, order) = (2500, 3);
    let entries = make_random_matrix::<f64>((count * order, order), 0, 0.0, 30, 0);
    let mut stack: Array3<f64> = entries
        .into_shape_with_order((count, order, order))
        .unwrap();
    let (mut powers, mut stars) = (stack.clone(), stack.clone());
    let view = stack.slice(s![..;-1, .., ..]).into_dyn();
    power_stack(view.clone(), 5, MaxPlus, powers.as_slice_mut().unwrap()).unwrap();
    star_stack(view, MaxPlus, false, stars.as_slice_mut().unwrap()).unwrap();
    for (index, matrix) in stack.axis_iter(Axis(0)).rev().enumerate() {
        assert_eq!(
            powers.index_axis(Axis(0), index),
            power(matrix, 5, MaxPlus).unwrap()
        );
        assert_eq!(
            stars.index_axis(Axis(0), index),
            star(matrix, MaxPlus, false).unwrap()
        );
    }
    (stack[(1500, 2, 2)], stack[(2400, 0, 0)]) = (1.0, 1.0);
    let result = star_stack(
        stack.view().into_dyn(),
        MaxPlus,
        false,
        stars.as_slice_mut().unwrap(),
    );
    let circuit = vec![1500 * order + 2];
    assert_eq!(result, Err(Error::PositiveCircuit { circuit }));
}

proptest! {
    #![proptest_config(make_seeded_config(60))]

    #[test]
    fn matmul_matches_reference(shape in (0..30usize, 0..70usize, 0..70usize), seed in 0..999u64) {
        assert_random_product_matches::<f64>(shape, seed);
        assert_random_product_matches::<f32>(shape, seed);
    }

    #[test]
    fn star_matches_reference(
        n in 0..75usize,
        seed in 0..999u64,
        max_exponent in 0..8u32,
        epsilon_percent in 85..100u64,
    ) {
        let (max_value, top_percent) = (f64::from(max_exponent), u64::from(seed % 9 == 0));
        let exponents = make_random_matrix((n, n), seed, max_value, epsilon_percent, top_percent);
        // Products of powers of two are exact in any order.
        for (semiring, a) in [(MaxTimes, exponents.mapv(f64::exp2)), (MaxMin, exponents)] {
            let expected = compute_reference_star(&a, semiring);
            for kernel in iter_available_kernels() {
                let routines = f64::get_routines(kernel, semiring);
                let close = &mut |matrix: &mut _, limit| close_paths(routines, matrix, limit);
                prop_assert_eq!(&star_with(a.view(), semiring, true, close).unwrap(), &expected);
            }
            match star(a.view(), semiring, false) {
                Ok(paths) => {
                    prop_assert!(paths.diag().iter().all(|&entry| entry == semiring.unit()));
                    prop_assert_eq!(paths, expected);
                }
                Err(Error::PositiveCircuit { circuit }) if semiring == MaxTimes => {
                    let arcs = circuit.iter().zip(circuit.iter().cycle().skip(1));
                    prop_assert!(arcs.map(|(&from, &to)| a[(to, from)]).product::<f64>() > 1.0);
                }
                Err(other) => prop_assert!(false, "{other}"),
            }
        }
    }
}
