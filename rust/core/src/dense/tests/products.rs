//! Checks every kernel and algorithm against the definition, bit for bit.

use ndarray::{Array2, ArrayView2, array, s};
use proptest::prelude::*;

use super::support::{EPSILON, TOP, compute_reference_product, make_random_matrix};
use crate::dense::Semiring::{MaxPlus, MinPlus};
use crate::dense::blocks::Workspace;
use crate::dense::kernel::{IntegerEncoding, KernelFloat, LaneWidth, ProductTask};
use crate::dense::operand::{SignedView, as_flat_mut};
use crate::dense::product::{accumulate_product, matmul, run_task};
use crate::dense::selection::{get_current_kernel, iter_available_kernels};
use crate::dense::{argmax, narrow, packed};
use crate::testing::make_seeded_config;

fn assert_product_matches<T: KernelFloat>(a: ArrayView2<T>, b: ArrayView2<T>) {
    let bits = |c: &Array2<T>| c.mapv(|entry| Into::<f64>::into(entry).to_bits());
    let expected = compute_reference_product(a, b).mapv(|entry| entry + T::zero());
    let expected_index = Array2::from_shape_fn(expected.dim(), |(i, j)| {
        let attains = |&k: &usize| a[(i, k)] + b[(k, j)] == expected[(i, j)];
        let is_above_epsilon = expected[(i, j)] > T::neg_infinity();
        (0..a.ncols())
            .find(attains)
            .filter(|_| is_above_epsilon)
            .unwrap_or(0) as i64
    });
    let initial = make_random_matrix::<T>(expected.dim(), 2, 20.0, 30, 0);
    let expected_sum = ndarray::Zip::from(&initial)
        .and(&expected)
        .map_collect(|&x, &y| x.max(y));
    let negatives = (a.mapv(|entry| -entry), b.mapv(|entry| -entry));
    let dual =
        [&negatives.0, &negatives.1].map(|negative| SignedView::new(negative.view(), MinPlus));
    let (a, b) = (SignedView::from_view(a), SignedView::from_view(b));

    for kernel in iter_available_kernels() {
        let (name, kernel, workspace) = (
            kernel.name(),
            T::get_routines(kernel, MaxPlus),
            &mut Workspace::default(),
        );
        let context = format!("{name}, {:?} by {:?}", a.view.dim(), b.view.dim());
        let is_empty = expected.is_empty() || a.view.is_empty();
        for algorithm in 0..if is_empty { 2 } else { 6 } {
            let (a, b) = [(a, b), (dual[0], b), (a, dual[1])][(algorithm + a.view.nrows()) % 3];
            let mut c = Array2::from_elem(expected.dim(), T::nan());
            let mut index = Array2::from_elem(expected.dim(), -1);
            let index_output = (algorithm % 4 == 1).then_some(as_flat_mut(&mut index));
            let mut task = ProductTask::new(as_flat_mut(&mut c), index_output, a.into(), b.into());
            match algorithm {
                0 | 1 => run_task(kernel, task, workspace),
                2 => packed::multiply_floats(kernel, &mut task, workspace),
                3 => narrow::multiply_integers(kernel, &mut task, LaneWidth::Bits16, workspace),
                4 => narrow::multiply_integers(kernel, &mut task, LaneWidth::Bits32, workspace),
                _ => argmax::multiply_with_index(kernel, &mut task, workspace),
            }
            .unwrap();
            assert!(
                bits(&c) == bits(&expected),
                "algorithm {algorithm}, {context}"
            );
            assert!(
                algorithm % 4 != 1 || index == expected_index,
                "the index, {context}"
            );
        }
        let mut c = initial.clone();
        accumulate_product(kernel, as_flat_mut(&mut c), a, b).unwrap();
        assert!(c == expected_sum, "accumulating, {context}");
    }
}

fn assert_random_product_matches<T: KernelFloat>((m, k, n): (usize, usize, usize), seed: u64) {
    let (epsilon_percent, top_percent) = [(0, 0), (60, 1), (99, 0)][seed as usize % 3];
    let a = make_random_matrix::<T>((m, 2 * k), seed, 9.0, epsilon_percent, top_percent);
    let b = make_random_matrix::<T>(
        (k, n),
        seed / 2,
        [9.0, 9.3][seed as usize / 8 % 2],
        epsilon_percent,
        top_percent,
    );
    match seed / 4 % 2 {
        0 => assert_product_matches(a.slice(s![.., ..k]), b.view()),
        _ => assert_product_matches(a.slice(s![..;-1, ..;2]), b.view()),
    }
}

#[test]
fn matmul_is_exact_across_block_boundaries() {
    let shapes = [
        (55, 1101, 49),
        (7, 530, 600),
        (1100, 300, 1),
        (1, 300, 1100),
        (2, 3, 4200),
        (300, 5, 21),
        (1, 17000, 1),
    ];
    for (shape, seed) in shapes.into_iter().zip([0, 3, 9, 2, 1, 4, 0]) {
        assert_random_product_matches::<f64>(shape, seed);
        assert_random_product_matches::<f32>(shape, seed + 1);
    }
}

#[test]
fn integer_encoding_is_exact_at_range_limits() {
    for (width, span) in [
        (LaneWidth::Bits16, 8191.0),
        (LaneWidth::Bits32, 536_870_911.0),
    ] {
        for min in [
            0.0,
            -span,
            -4096.0,
            1e9,
            -(2f64.powi(50)),
            2f64.powi(53) - 1e9,
        ] {
            for excess in [0.0, 1.0] {
                // With one term, every sum of two of these is an entry of the product.
                let max = min + span + excess;
                let a = array![[min, max, min + 1.0, max - 1.0, EPSILON, TOP]];
                let fits =
                    IntegerEncoding::fit_to_entries(SignedView::from_view(a.view()).into(), width)
                        .is_some();
                assert_eq!(fits, excess == 0.0 && min < 1e15);
                assert_product_matches(a.t(), a.view());
                assert_product_matches(a.view(), a.t());
                let single = a.mapv(|entry| entry as f32);
                assert_product_matches(single.t(), single.view());
            }
        }
    }
}

#[test]
fn single_unencodable_entry_falls_back_to_wider_lanes() {
    let outliers = [
        9.5,
        9.0 + 1e-14,
        1e-300,
        -0.0,
        4200.0,
        9000.0,
        65545.0,
        4294967305.0,
        1e300,
        -1e300,
    ];
    for (entry, seed) in outliers.into_iter().zip(0..) {
        let integers = make_random_matrix::<f64>((50, 67), seed, 0.0, 10, 0);
        let mut with_outlier = integers.clone();
        with_outlier[(49 - 4 * seed as usize, 66 - seed as usize)] = entry;
        assert_product_matches(with_outlier.view(), integers.t());
        assert_product_matches(integers.view(), with_outlier.t());
    }
}

#[test]
fn integer_encoding_refits_offset_per_strip() {
    let b = make_random_matrix::<f64>((48, 48), 0, 1e6, 10, 0);
    let increasing = Array2::from_shape_fn((60, 48), |(i, k)| (700 * i + k * k % 90) as f64);
    assert_product_matches(increasing.view(), b.view());
    assert_product_matches(b.view(), increasing.t());
}

#[test]
fn matmul_rejects_nan_with_every_algorithm() {
    let shapes = [
        (2, 2, 2),
        (199, 199, 1),
        (1, 199, 199),
        (30, 30, 30),
        (50, 50, 50),
        (0, 2, 2),
    ];
    for (m, k, n) in shapes {
        for (seed, epsilon_percent) in [(0, 100), (1, 100), (0, 0)] {
            let mut b = make_random_matrix::<f64>((k, n), seed, 0.0, epsilon_percent, 0);
            let a = make_random_matrix((m, k), seed, 0.0, epsilon_percent, 0);
            b[(k - 1, n - 1)] = f64::NAN;
            assert!(matmul(a.view(), b.view(), MaxPlus).is_err());
            assert!(matmul(b.t(), a.t(), MaxPlus).is_err());
        }
    }
}

proptest! {
    #![proptest_config(make_seeded_config(100))]

    #[test]
    fn matmul_matches_reference(shape in (0..30usize, 0..70usize, 0..70usize), seed in 0..999u64) {
        assert_random_product_matches::<f64>(shape, seed);
        assert_random_product_matches::<f32>(shape, seed);
    }

    #[test]
    fn subtasks_cover_result(m in 1..60usize, n in 1..1500usize, thread_count in 1..20usize) {
        let a = make_random_matrix::<f64>((m, 1), 0, 0.0, 0, 0);
        let b = make_random_matrix((1, n), 1, 0.0, 0, 0);
        let (mut c, mut index) = (Array2::zeros((m, n)), vec![1; m * n]);
        let [left, right] = [&a, &b].map(|operand| SignedView::from_view(operand.view()).into());
        let task = ProductTask::new(as_flat_mut(&mut c), Some(&mut index), left, right);
        let kernel = f64::get_routines(get_current_kernel(), MaxPlus);
        for mut subtask in task.split_for_threads(thread_count, &kernel.tiles) {
            argmax::multiply_with_index(kernel, &mut subtask, &mut Workspace::default()).unwrap();
        }
        prop_assert!(c == &a + &b && !index.contains(&1));
    }
}
