use proptest::prelude::*;

use super::support::{
    RawSeries, assert_minimal, generate_raw, generate_series, is_below, list_minimal_excess,
    multiply_dates,
};
use crate::series::{INFINITY, Monomial, NEG_INFINITY, Notation, Series};
use crate::testing::make_seeded_config;
use crate::{Error, Result};

/// Asserts that `series` is minimal and matches `date`, for both early and late events.
fn assert_dates(series: &Series, date: impl Fn(i64) -> i64) {
    assert_minimal(series);
    for event in (-30..70).chain(700..708) {
        assert_eq!(series.dater(event), Ok(date(event)), "{series} at {event}");
    }
}

/// Returns `series` with its events and dates multiplied by those of `scale`.
fn scale_exponents(series: &Series, scale: Monomial) -> Result<Series> {
    let multiply = |exponent: i64, factor| match exponent {
        INFINITY | NEG_INFINITY => Ok(exponent),
        _ => exponent
            .checked_mul(factor)
            .ok_or(Error::Overflow(String::new())),
    };
    let term = |term: &Monomial| {
        Ok(Monomial::new(
            multiply(term.event, scale.event)?,
            multiply(term.date, scale.date)?,
        ))
    };
    let terms = |terms: &[Monomial]| terms.iter().map(term).collect::<Result<_>>();
    Series::new(terms(series.p())?, terms(series.q())?, term(&series.r())?)
}

proptest! {
    #![proptest_config(make_seeded_config(2000))]

    #[test]
    fn oplus_and_meet_match_reference_daters(a in generate_raw(-6), b in generate_raw(-6)) {
        let (x, y) = (a.to_series(), b.to_series());
        assert_dates(&x, |k| a.get_date(k));
        assert_dates(&x.oplus(&y)?, |k| a.get_date(k).max(b.get_date(k)));
        assert_dates(&x.meet(&y)?, |k| a.get_date(k).min(b.get_date(k)));
        prop_assert_eq!(is_below(&x, &y), x.oplus(&y)? == y);
    }

    #[test]
    fn otimes_matches_dater_convolution(a in generate_raw(-6), b in generate_raw(-6)) {
        let latest = |raw: &RawSeries| if raw.q.is_empty() { raw.get_date(99) } else { INFINITY };
        let infinite_past = multiply_dates(a.get_date(-99), latest(&b))
            .max(multiply_dates(b.get_date(-99), latest(&a)));
        let [x, y] = [&a, &b].map(|raw| (-6..720).map(|k| raw.get_date(k)).collect::<Vec<_>>());
        assert_dates(&a.to_series().otimes(&b.to_series())?, |k| {
            let splits =
                (0..k + 13).map(|j| multiply_dates(x[j as usize], y[(k + 12 - j) as usize]));
            splits.fold(infinite_past, i64::max)
        });
    }

    #[test]
    fn star_matches_recursion(a in generate_raw(0)) {
        let steps: Vec<_> = (0..300).map(|k| (k, a.get_date(k as i64))).collect();
        let mut dates = vec![if a.get_date(0) > 0 { INFINITY } else { 0 }];
        for k in 1..300 {
            let candidates = steps[1..=k].iter().map(|&(n, t)| multiply_dates(t, dates[k - n]));
            dates.push(candidates.fold(dates[k - 1], i64::max));
        }
        let star = a.to_series().star()?;
        assert_minimal(&star);
        prop_assert_eq!(star.valuation(), 0);
        for (k, &date) in dates.iter().enumerate() {
            prop_assert_eq!(star.dater(k as i64)?, date);
        }
    }

    #[test]
    fn star_is_limit_of_partial_sums(mut a in generate_raw(-3), shift in 0..25i64) {
        a.q.clear();
        let s = a.to_series().otimes(&Series::monomial(0, -shift))?;
        let early = Series::e().oplus(&s)?.power(32)?;
        let late = early.power(4)?;
        let grows = late.dater(0)? == INFINITY || late.dater(0)? > early.dater(0)?;
        match s.star() {
            Ok(star) if star == Series::top() => {
                prop_assert!(grows || late.valuation() == NEG_INFINITY && late.dater(-999)? > 0);
            }
            Ok(star) => {
                prop_assert!(is_below(&late, &star));
                for k in -40..12 {
                    let date = late.dater(k)?;
                    let limit = if date > early.dater(k)? { INFINITY } else { date };
                    prop_assert_eq!(star.dater(k)?, limit);
                }
            }
            // Each power adds a term before all previous finite terms.
            Err(_) => {
                let first = |s: &Series| s.p().iter().find(|t| t.is_finite()).map(|t| t.event);
                prop_assert!(!grows && first(&late) < first(&early));
            }
        }
    }

    #[test]
    fn dioid_laws_hold(a in generate_series(), b in generate_series(), c in generate_series()) {
        for operation in [Series::oplus, Series::meet, Series::otimes, Series::hadamard] {
            prop_assert_eq!(operation(&a, &b)?, operation(&b, &a)?);
            let left_associated = operation(&operation(&a, &b)?, &c)?;
            prop_assert_eq!(left_associated, operation(&a, &operation(&b, &c)?)?);
        }
        for product in [Series::meet, Series::otimes, Series::hadamard] {
            let expanded = product(&a, &b)?.oplus(&product(&a, &c)?)?;
            prop_assert_eq!(product(&a, &b.oplus(&c)?)?, expanded);
            prop_assert!(product(&a, &Series::EPSILON)?.is_epsilon());
        }
        prop_assert_eq!(&a.oplus(&a)?, &a);
        prop_assert_eq!(&a.otimes(&Series::e())?, &a);
        prop_assert_eq!(&a.meet(&Series::top())?, &a);
        prop_assert_eq!(a.power(3)?, a.otimes(&a)?.otimes(&a)?);
        if let (Ok(x), Ok(y)) = (a.star(), b.star()) {
            prop_assert_eq!(a.plus()?, a.otimes(&x)?);
            prop_assert_eq!(&Series::e().oplus(&a.plus()?)?, &x);
            prop_assert_eq!(&x.star()?, &x);
            prop_assert_eq!(a.oplus(&b)?.star()?, x.otimes(&y)?);
        }
    }

    #[test]
    fn residual_is_greatest_subsolution(
        a in generate_series(), b in generate_series(), c in generate_series(),
    ) {
        let Ok(x) = a.residual(&b) else {
            prop_assert!(a.is_periodic() && b.valuation() == NEG_INFINITY);
            return Ok(());
        };
        assert_minimal(&x);
        prop_assert!(is_below(&a.otimes(&x)?, &b));
        for larger in list_minimal_excess(&x, -300..80, -9999) {
            prop_assert!(!is_below(&a.otimes(&larger)?, &b), "{} and {}", x, larger);
        }
        prop_assert_eq!(is_below(&a.otimes(&c)?, &b), is_below(&c, &x));
        if let (Ok(at_once), Ok(stepwise)) = (a.otimes(&c)?.residual(&b), c.residual(&x)) {
            prop_assert_eq!(at_once, stepwise);
        }
    }

    #[test]
    fn hadamard_adds_counters(
        a in generate_series(), b in generate_series(), c in generate_series(),
    ) {
        let product = a.hadamard(&b)?;
        assert_minimal(&product);
        for date in (-30..90).chain(900..910) {
            let (x, y) = (a.counter(date)?, b.counter(date)?);
            let sum = if x.max(y) == INFINITY { INFINITY } else { multiply_dates(x, y) };
            prop_assert_eq!(product.counter(date)?, sum);
        }
        let greatest = a.hadamard_residual(&c)?;
        assert_minimal(&greatest);
        prop_assert!(is_below(&a.hadamard(&greatest)?, &c));
        for larger in list_minimal_excess(&greatest, -60..60, -9999) {
            prop_assert!(!is_below(&a.hadamard(&larger)?, &c), "{} and {}", greatest, larger);
        }
        prop_assert!(is_below(&a.hadamard_dual_residual(&product).unwrap_or_default(), &b));
        if let Ok(minimal) = a.hadamard_dual_residual(&c) {
            assert_minimal(&minimal);
            prop_assert!(is_below(&c, &a.hadamard(&minimal)?));
            for &term in minimal.terms().iter().filter(|term| term.is_finite()) {
                let cap = Series::monomial(NEG_INFINITY, term.date - 1);
                let smaller = minimal.meet(&cap.oplus(&Series::monomial(term.event + 1, INFINITY))?)?;
                prop_assert!(!is_below(&c, &a.hadamard(&smaller)?), "{} and {}", minimal, smaller);
            }
        } else {
            let infinite = |t| matches!(a.counter(t), Ok(INFINITY | NEG_INFINITY));
            prop_assert!((-30..40).any(|t| infinite(t) && c.counter(t) != Ok(INFINITY)));
        }
    }

    #[test]
    fn projections_match_reference_daters(
        a in generate_raw(-6), b in generate_series(), min_date in -9..40i64,
    ) {
        let x = a.to_series();
        let keep_from = |date, min_date| if date >= min_date { date } else { NEG_INFINITY };
        assert_dates(&x.project(min_date)?, |k| keep_from(a.get_date(k), min_date));
        assert_dates(&x.causal()?, |k| {
            if k < 0 { NEG_INFINITY } else { keep_from(a.get_date(k), 0) }
        });
        assert_dates(&x.project_residual(min_date)?, |k| a.get_date(k).max(min_date - 1));
        prop_assert_eq!(
            is_below(&b.project(min_date)?, &x),
            is_below(&b, &x.project_residual(min_date)?)
        );
        let first = (-7..400).find(|&k| a.get_date(k) >= min_date);
        let first = first.map_or(INFINITY, |k| if k == -7 { NEG_INFINITY } else { k });
        prop_assert_eq!(x.counter(min_date)?, first);
    }

    #[test]
    fn scaled_exponents_give_scaled_result_or_overflow(
        a in generate_series(), b in generate_series(), events in 0..60u32, dates in 0..60u32,
    ) {
        let scale = Monomial::new((1 << events) + 1, (1 << dates) + 3);
        let (Ok(x), Ok(y)) = (scale_exponents(&a, scale), scale_exponents(&b, scale)) else {
            return Ok(());
        };
        let star = |s: &Series, _: &Series| s.star();
        let products = [Series::otimes, Series::residual, Series::hadamard];
        for operation in products.into_iter().chain([Series::oplus, Series::meet, star]) {
            match (operation(&x, &y), operation(&a, &b)) {
                (Err(Error::Overflow(_)), _) => prop_assert!(events.max(dates) > 42),
                (Ok(large), small) => prop_assert_eq!(Ok(large), scale_exponents(&small?, scale)),
                (Err(_), small) => prop_assert!(small.is_err()),
            }
        }
    }

    #[test]
    fn parse_round_trips_every_notation(a in generate_series()) {
        for notation in [Notation::Unicode, Notation::Ascii, Notation::Latex] {
            prop_assert_eq!(&Series::parse(&a.display(notation).to_string())?, &a);
        }
    }
}

#[test]
fn otimes_matches_brute_force_on_long_regular_transient() -> Result<()> {
    let regular = (0..300).map(|k| Monomial::new(7 * k + k % 3, 11 * k + k % 2));
    let irregular = (0..200).map(|k| Monomial::new(k * k, 40 * k + k % 7));
    let factors: [Vec<_>; 2] = [regular.collect(), irregular.collect()];
    for (a, b) in [(0, 0), (0, 1), (1, 1)].map(|(i, j)| (&factors[i], &factors[j])) {
        let pairs = a
            .iter()
            .flat_map(|&x| b.iter().map(move |&y| x.multiply(y)));
        let product = Series::polynomial(a.clone())?.otimes(&Series::polynomial(b.clone())?)?;
        assert_eq!(product, Series::polynomial(pairs.collect::<Result<_>>()?)?);
    }
    Ok(())
}
