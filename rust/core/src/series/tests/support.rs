//! Generators, the reference dater and shared assertions.

use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;

use crate::series::{INFINITY, Monomial, NEG_INFINITY, Series};

/// p ⊕ q r* as generated, before normalisation.
#[derive(Debug, Clone)]
pub(super) struct RawSeries {
    p: Vec<Monomial>,
    pub q: Vec<Monomial>,
    r: Monomial,
}

impl RawSeries {
    pub fn to_series(&self) -> Series {
        Series::new(self.p.clone(), self.q.clone(), self.r).unwrap()
    }

    pub fn get_date(&self, event: i64) -> i64 {
        let is_reached = |term: &&Monomial| term.event <= event;
        let last_repetition =
            |term: &Monomial| term.date + (event - term.event) / self.r.event * self.r.date;
        let transient = self.p.iter().filter(is_reached).map(|term| term.date);
        let pattern = self.q.iter().filter(is_reached).map(last_repetition);
        transient.chain(pattern).max().unwrap_or(NEG_INFINITY)
    }
}

/// Returns a ⊗ b for dates, where −∞ is absorbing.
pub(super) fn multiply_dates(a: i64, b: i64) -> i64 {
    match (a.min(b), a.max(b)) {
        (NEG_INFINITY, _) => NEG_INFINITY,
        (_, INFINITY) => INFINITY,
        _ => a + b,
    }
}

/// Generates series whose events start at `first_event`, with a γ^−∞ term only if that is negative.
pub(super) fn generate_raw(first_event: i64) -> impl Strategy<Value = RawSeries> {
    let term =
        move || (first_event..12, -8..24i64).prop_map(|(event, date)| Monomial::new(event, date));
    let infinite_terms = (weighted(0.1, first_event..30), weighted(0.1, -12..6i64));
    let period = (1..7i64, 1..9i64);
    (vec(term(), 0..4), vec(term(), 0..3), period, infinite_terms).prop_map(
        move |(mut p, q, r, infinite_terms)| {
            p.extend(infinite_terms.0.map(|event| Monomial::new(event, INFINITY)));
            p.extend(
                (infinite_terms.1.filter(|_| first_event < 0))
                    .map(|date| Monomial::new(NEG_INFINITY, date)),
            );
            let r = Monomial::new(r.0, r.1);
            RawSeries { p, q, r }
        },
    )
}

pub(super) fn generate_series() -> impl Strategy<Value = Series> {
    prop_oneof![
        30 => generate_raw(-6).prop_map(|raw| raw.to_series()),
        1 => Just(Series::top()),
        1 => Just(Series::e()),
    ]
}

/// Returns the minimal monomials that are not ≼ `series`, within `events`. If a downward closed set
/// contains `series` and none of these, `series` is its maximum on that range.
pub(super) fn list_minimal_excess(
    series: &Series,
    events: std::ops::Range<i64>,
    min_date: i64,
) -> Vec<Series> {
    let date = |event| series.dater(event).unwrap();
    let last = events.end - 1;
    let corners = events.filter(|&k| date(k) < INFINITY && (k == last || date(k) < date(k + 1)));
    (corners.map(|k| Series::monomial(k, (date(k) + 1).max(min_date)))).collect()
}

pub(super) fn is_below(a: &Series, b: &Series) -> bool {
    a.is_below(b).unwrap()
}

/// Asserts that the terms increase, and that neither the period nor the transient can be shortened.
pub(super) fn assert_minimal(series: &Series) {
    let (p, q, r) = (series.p(), series.q(), series.r());
    let second_period = q.iter().map(|&term| term.multiply(r).unwrap());
    let terms: Vec<_> = series
        .terms()
        .iter()
        .copied()
        .chain(second_period)
        .collect();
    let is_increasing =
        |[term, next]: &[Monomial; 2]| term.event < next.event && term.date < next.date;
    assert!(terms.array_windows().all(is_increasing), "{series}");
    assert_eq!(q.is_empty(), r == Monomial::E);
    let gap = |i: usize, j: usize| {
        (
            terms[j].event - terms[i].event,
            terms[j].date - terms[i].date,
        )
    };
    for len in 1..q.len() {
        let first_gap = gap(p.len(), p.len() + len);
        let mut pattern = p.len()..p.len() + q.len();
        assert!(pattern.any(|i| gap(i, i + len) != first_gap), "{series}");
    }
    if let (Some(last_transient), Some(last)) = (p.last(), q.last()) {
        assert_ne!(last_transient.multiply(r).unwrap(), *last, "{series}");
    }
}
