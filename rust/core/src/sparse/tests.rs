//! Checks every sparse operation against reference loops over dense rows.

use proptest::prelude::*;

use super::*;
use crate::Error;
use crate::testing::make_seeded_config;

const EPSILON: f64 = f64::NEG_INFINITY;
const TOP: f64 = f64::INFINITY;

fn generate_entries(
    count: usize,
    epsilon_weight: u32,
    max_value: i32,
) -> impl Strategy<Value = Vec<f64>> {
    let finite = (-9..=max_value).prop_map(f64::from);
    let entry = prop_oneof![epsilon_weight => Just(EPSILON), 40 => finite, 1 => Just(TOP)];
    prop::collection::vec(entry, count)
}

fn to_dense(a: &Csr<f64>) -> Vec<f64> {
    let mut out = vec![EPSILON; a.view().row_count() * a.column_count];
    for i in 0..a.view().row_count() {
        assert!(a.column_indices[a.view().slots(i)].is_sorted_by(|j, k| j < k));
        for (j, value) in a.view().iter_row(i) {
            assert!(value > EPSILON);
            out[i * a.column_count + j as usize] = value;
        }
    }
    out
}

fn compute_reference_product(a: &[f64], b: &[f64], inner: usize) -> Vec<f64> {
    let columns = b.len() / inner;
    let entry = |index: usize| {
        let sum = |k| a[index / columns * inner + k] + b[k * columns + index % columns];
        (0..inner).map(sum).fold(EPSILON, f64::max)
    };
    (0..a.len() / inner * columns).map(entry).collect()
}

/// Floyd–Warshall in the complete dioid.
fn compute_reference_star(a: &[f64], n: usize) -> Vec<f64> {
    let mut matrix = a.to_vec();
    (0..n).for_each(|i| matrix[i * n + i] = matrix[i * n + i].max(0.0));
    for k in 0..n {
        let (previous, pivot_star) = (
            matrix.clone(),
            if matrix[k * n + k] > 0.0 { TOP } else { 0.0 },
        );
        for (index, path) in matrix.iter_mut().enumerate() {
            *path =
                path.max(previous[index / n * n + k] + pivot_star + previous[k * n + index % n]);
        }
    }
    matrix
}

proptest! {
    #![proptest_config(make_seeded_config(150))]

    #[test]
    fn products_match_reference(
        (x, y) in (1..300u32).prop_flat_map(|weight| {
            (generate_entries(9 * 12, weight, 9), generate_entries(12 * 70, weight, 9))
        }),
    ) {
        let (a, b) = (from_dense((9, 12), &x)?, from_dense((12, 70), &y)?);
        let expected = compute_reference_product(&x, &y, 12);
        prop_assert_eq!(&to_dense(&matmul(a.view(), b.view())?), &expected);
        let mut out = vec![0.0; expected.len()];
        multiply_sparse_dense(a.view(), &y, 70, &mut out)?;
        prop_assert_eq!(&out, &expected);
        multiply_dense_sparse(&x, 9, b.view(), &mut out)?;
        prop_assert_eq!(&out, &expected);
        multiply_sparse_dense(b.view(), &y[..70], 1, &mut out[..12])?;
        prop_assert_eq!(&out[..12], compute_reference_product(&y, &y[..70], 70));
        // An operand this wide takes the sorting path instead of the dense accumulator.
        let wide = matmul(a.view(), CsrView { column_count: 1 << 30, ..b.view() })?;
        prop_assert_eq!(to_dense(&Csr { column_count: 70, ..wide }), expected);
    }

    #[test]
    fn oplus_and_transpose_match_reference(
        x in generate_entries(35, 60, 9),
        y in generate_entries(35, 60, 9),
    ) {
        let (a, b) = (from_dense((5, 7), &x)?, from_dense((5, 7), &y)?);
        let maxima: Vec<_> = x.iter().zip(&y).map(|(p, q)| p.max(*q)).collect();
        prop_assert_eq!(&to_dense(&oplus(a.view(), b.view())?), &maxima);
        let coordinates = (0..70).rev().map(|index| (index % 35 / 7, index % 7));
        let (rows, columns): (Vec<u32>, Vec<u32>) = coordinates.unzip();
        let values: Vec<_> = x.iter().chain(&y).rev().copied().collect();
        prop_assert_eq!(to_dense(&from_triplets((5, 7), &rows, &columns, &values)?), maxima);
        let transposed: Vec<_> = (0..35).map(|index| x[index % 5 * 7 + index / 5]).collect();
        prop_assert_eq!(to_dense(&transpose(a.view())?), transposed);
    }

    #[test]
    fn star_and_solve_match_floyd_warshall(
        x in generate_entries(49, 120, 4),
        y in generate_entries(14, 150, 9),
    ) {
        let (a, b) = (from_dense((7, 7), &x)?, from_dense((7, 2), &y)?);
        let expected = compute_reference_star(&x, 7);
        prop_assert_eq!(&to_dense(&star(a.view(), true)?), &expected);
        let solution = compute_reference_product(&expected, &y, 7);
        prop_assert_eq!(to_dense(&solve(a.view(), b.view(), true)?), solution);
        let mut vector = y[..7].to_vec();
        solve_dense(a.view(), &mut vector, true)?;
        prop_assert_eq!(vector, compute_reference_product(&expected, &y[..7], 7));
        match star(a.view(), false) {
            Err(Error::PositiveCircuit { circuit }) => {
                let arcs = circuit.iter().zip(circuit.iter().cycle().skip(1));
                prop_assert!(arcs.map(|(from, to)| x[to * 7 + from]).sum::<f64>() > 0.0);
            }
            result => {
                prop_assert!((0..7).all(|i| expected[i * 8] == 0.0));
                prop_assert_eq!(to_dense(&result?), expected);
            }
        }
    }
}
