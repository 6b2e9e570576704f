use proptest::collection::vec;
use proptest::prelude::*;

use super::support::{
    assert_minimal, generate_raw, generate_series, list_minimal_excess, multiply_dates,
};
use crate::Result;
use crate::series::block::compute_star_by_elimination;
use crate::series::matrix::Entry;
use crate::series::{INFINITY, Matrix, Monomial, Series};
use crate::testing::make_seeded_config;

const SIZE: usize = 5;

/// The row, the column, and the tokens and holding time of an arc.
type TimedArc = (usize, usize, Monomial);

/// Generates so few arcs that most graphs are reducible.
fn generate_arcs() -> impl Strategy<Value = Vec<TimedArc>> {
    let tokens = prop_oneof![3 => Just(0), 12 => 1..4i64, 1 => 4..40i64];
    let arc = (0..SIZE, 0..SIZE, tokens, -3..20i64);
    vec(
        arc.prop_map(|(i, j, event, date)| (i, j, Monomial::new(event, date))),
        0..13,
    )
}

fn generate_matrix(
    rows: usize,
    columns: usize,
    entry: impl Strategy<Value = Series>,
) -> impl Strategy<Value = Matrix> {
    let sparse = prop_oneof![2 => entry, 1 => Just(Series::EPSILON)];
    vec(sparse, rows * columns).prop_map(move |entries| {
        Matrix::from_fn(rows, columns, |i, j| Ok(entries[i * columns + j].clone())).unwrap()
    })
}

fn generate_causal() -> impl Strategy<Value = Series> {
    generate_raw(0).prop_map(|raw| raw.to_series().causal().unwrap())
}

/// Returns the single-monomial matrices that minimally exceed an entry of `x`.
fn list_larger_matrices(
    x: &Matrix,
    events: std::ops::Range<i64>,
    min_date: i64,
) -> Result<Vec<Matrix>> {
    let (rows, columns) = x.shape();
    let mut matrices = Vec::new();
    for (i, j) in (0..rows * columns).map(|k| (k / columns, k % columns)) {
        for larger in list_minimal_excess(x.get(i, j), events.clone(), min_date) {
            matrices.push(Matrix::from_terms(
                rows,
                columns,
                vec![(i, j, larger.p()[0])],
            )?);
        }
    }
    Ok(matrices)
}

fn close_loop(h: &Matrix, f: &Matrix) -> Result<Matrix> {
    h.otimes(f)?.solve(h)
}

proptest! {
    #![proptest_config(make_seeded_config(500))]

    #[test]
    fn solve_matches_event_graph_simulation(
        arcs in generate_arcs(),
        b in vec(generate_raw(0), SIZE),
    ) {
        let a = Matrix::from_terms(SIZE, SIZE, arcs.clone())?;
        let x = a.solve(&Matrix::from_fn(SIZE, 1, |i, _| Ok(b[i].to_series()))?)?;
        let mut dates: Vec<Vec<i64>> = Vec::new();
        for k in 0..400 {
            dates.push(b.iter().map(|input| input.get_date(k as i64)).collect());
            for round in 0..3 * SIZE {
                for &(i, j, term) in arcs.iter().filter(|arc| arc.2.event as usize <= k) {
                    let date = multiply_dates(dates[k - term.event as usize][j], term.date);
                    if date > dates[k][i] {
                        // A date that still increases after `SIZE` rounds is behind a deadlock.
                        dates[k][i] = if round > SIZE { INFINITY } else { date };
                    }
                }
            }
            for (i, &date) in dates[k].iter().enumerate() {
                prop_assert_eq!(x.get(i, 0).dater(k as i64)?, date);
            }
        }
        (0..SIZE).for_each(|i| assert_minimal(x.get(i, 0)));
    }

    #[test]
    fn recursion_matches_elimination(
        arcs in generate_arcs(),
        extra_entries in vec((0..SIZE, 0..SIZE, generate_raw(1)), 0..3),
        b in generate_matrix(SIZE, 2, generate_series()),
        c in generate_matrix(2, SIZE, generate_series()),
    ) {
        let mut a = Matrix::from_terms(SIZE, SIZE, arcs)?;
        extra_entries.iter().for_each(|(i, j, entry)| a.set(*i, *j, entry.to_series()));
        let entries = (0..SIZE * SIZE).map(|index| {
            let (row, column) = (index / SIZE, index % SIZE);
            Entry { row, column, series: a.get(row, column) }
        });
        let star = compute_star_by_elimination(SIZE, &entries.collect::<Vec<_>>())?;
        prop_assert_eq!(&a.star()?, &star);
        prop_assert_eq!(a.plus()?, a.otimes(&star)?);
        prop_assert_eq!(a.solve(&b)?, star.otimes(&b)?);
        prop_assert_eq!(a.transfer(&b, &c)?, c.otimes(&star)?.otimes(&b)?);
    }

    #[test]
    fn star_commutes_with_event_renumbering(arcs in generate_arcs(), shift in vec(-5..5i64, SIZE)) {
        let renumber = |a: &Matrix| Matrix::from_fn(SIZE, SIZE, |i, j| {
            a.get(i, j).otimes(&Series::monomial(shift[i] - shift[j], 0))
        });
        let a = Matrix::from_terms(SIZE, SIZE, arcs)?;
        prop_assert_eq!(renumber(&a)?.star()?, renumber(&a.star()?)?);
    }

    #[test]
    fn residuals_are_greatest_subsolutions(
        a in generate_matrix(2, 3, generate_causal()),
        b in generate_matrix(2, 1, generate_causal()),
    ) {
        let x = a.left_residual(&b)?;
        prop_assert!(a.otimes(&x)?.is_below(&b)?);
        for larger in list_larger_matrices(&x, -60..40, -9999)? {
            prop_assert!(!a.otimes(&larger)?.is_below(&b)?);
        }
        prop_assert_eq!(a.transpose()?.right_residual(&b.transpose()?)?, x.transpose()?);
    }

    #[test]
    fn precompensator_is_greatest_causal_solution(
        h in generate_matrix(2, 2, generate_causal()),
        g in generate_matrix(2, 2, generate_causal()),
    ) {
        let g = g.zip(&h, Series::oplus)?;
        let p = h.precompensator(&g)?;
        prop_assert_eq!(&p.map(Series::causal)?, &p);
        prop_assert!(h.otimes(&p)?.is_below(&g)?);
        for larger in list_larger_matrices(&p, 0..40, 0)? {
            prop_assert!(!h.otimes(&larger)?.is_below(&g)?);
        }
    }

    #[test]
    fn feedback_is_greatest_causal_solution(
        h in generate_matrix(2, 1, generate_causal()),
        m in generate_matrix(2, 2, generate_causal()),
        delay in 0..9i64,
        other in generate_causal(),
    ) {
        let regular = m.solve(&h)?;
        let delayed = regular.map(|entry| entry.otimes(&Series::monomial(0, delay)))?;
        prop_assert!(h.feedback(&regular).is_ok() && h.feedback(&h).is_ok());
        for g in [h.clone(), regular, delayed, h.map(|entry| entry.oplus(&other))?] {
            prop_assert!(h.feedback(&g.right_residual(&g)?.otimes(&h)?).is_ok());
            let Ok(f) = h.feedback(&g) else { continue };
            prop_assert_eq!(&f.map(Series::causal)?, &f);
            prop_assert!(close_loop(&h, &f)?.is_below(&g)?);
            for larger in list_larger_matrices(&f, 0..15, 0)? {
                prop_assert!(!close_loop(&h, &larger)?.is_below(&g)?);
            }
        }
    }
}
