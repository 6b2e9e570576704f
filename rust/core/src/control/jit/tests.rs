use proptest::prelude::*;

use super::*;
use crate::Error;
use crate::testing::make_seeded_config;

const STOP_COUNT: u32 = 4;
const DEPARTURE_COUNT: u32 = 5;
/// Later than any bounded date of the generated problems.
const HORIZON: i64 = 2000;

fn make_departure(stop: u32, index: u32) -> Departure {
    Departure { stop, index }
}

fn make_headway(rule: u32, bands: &[(i64, i64)]) -> Headway {
    let bands = bands
        .iter()
        .map(|&(start, gap)| HeadwayBand { start, gap })
        .collect();
    Headway { rule, bands }
}

fn get_index(departure: Departure) -> usize {
    (departure.stop * DEPARTURE_COUNT + departure.index) as usize
}

/// Returns the minimum of `t + sign · h(t)` over all `t ≥ date`.
fn compute_headway_bound(headway: &Headway, sign: i64, date: i64) -> i64 {
    let gap = |t| {
        headway
            .bands
            .iter()
            .rfind(|band| band.start <= t)
            .unwrap_or(&headway.bands[0])
            .gap
    };
    (date..date + 25).map(|t| t + sign * gap(t)).min().unwrap()
}

/// Applies the definitions until nothing changes. Returns `None` if a date drops below `min_date`,
/// which means infeasible.
fn solve_by_iteration(
    problem: &Problem,
    is_active: impl Fn(u32) -> bool,
    min_date: i64,
) -> Option<Vec<i64>> {
    let mut dates = vec![HORIZON; (STOP_COUNT * DEPARTURE_COUNT) as usize];
    loop {
        let previous = dates.clone();
        let mut lower = |departure, date: i64| {
            dates[get_index(departure)] = date.min(dates[get_index(departure)])
        };
        for (stop_index, stop) in (0..).zip(&problem.stops) {
            let active_headway = |headway_index: Option<u32>| {
                Some(&problem.headways[headway_index? as usize])
                    .filter(|headway| is_active(headway.rule))
            };
            for k in 1..DEPARTURE_COUNT {
                let (first, second) = (
                    make_departure(stop_index, k - 1),
                    make_departure(stop_index, k),
                );
                lower(first, previous[get_index(second)]);
                if let Some(headway) = active_headway(stop.min_headway) {
                    lower(
                        first,
                        compute_headway_bound(headway, -1, previous[get_index(second)]),
                    );
                }
                if let Some(headway) = active_headway(stop.max_headway) {
                    lower(
                        second,
                        compute_headway_bound(headway, 1, previous[get_index(first)]),
                    );
                }
            }
        }
        for link in problem.links.iter().filter(|link| is_active(link.rule)) {
            for pair in 0..link.count {
                let bound = previous[get_index(link.source) + pair as usize] + link.weight;
                lower(
                    make_departure(link.target.stop, link.target.index + pair),
                    bound,
                );
            }
        }
        for deadline in problem.deadlines.iter().filter(|item| is_active(item.rule)) {
            lower(deadline.departure, deadline.date);
        }
        for peak in problem.peaks.iter().filter(|peak| is_active(peak.rule)) {
            let mut late = (0..DEPARTURE_COUNT)
                .filter(|&k| previous[get_index(make_departure(peak.stop, k))] >= peak.start);
            lower(
                make_departure(peak.stop, late.nth(peak.departure_count as usize - 1)?),
                peak.end,
            );
        }
        let mut floors = problem.floors.iter().filter(|floor| is_active(floor.rule));
        if floors.any(|floor| dates[get_index(floor.departure)] < floor.date)
            || dates.iter().any(|&item| item < min_date)
        {
            return None;
        }
        if dates == previous {
            return Some(dates);
        }
    }
}

fn generate_bands(gaps: std::ops::Range<i64>) -> impl Strategy<Value = Vec<(i64, i64)>> {
    prop::collection::btree_map(60..140i64, gaps, 1..4).prop_map(|map| map.into_iter().collect())
}

prop_compose! {
    fn generate_problems()(
        min_bands in [generate_bands(0..7), generate_bands(0..7)],
        max_bands in [generate_bands(4..20), generate_bands(4..20)],
        stops in prop::collection::vec((0..3u32, 0..3u32), STOP_COUNT as usize),
        links in prop::collection::vec(
            (0..STOP_COUNT, 0..STOP_COUNT, -2..3i32, 1..9u32, -15..20i64),
            0..7,
        ),
        deadlines in prop::collection::vec((0..STOP_COUNT, 0..DEPARTURE_COUNT, 80..160i64), 0..6),
        peaks in prop::collection::vec((0..STOP_COUNT, 1..3u32, 60..130i64, 0..15i64), 0..3),
        floors in prop::collection::vec((0..STOP_COUNT, 0..DEPARTURE_COUNT, 0..70i64), 0..2),
    ) -> Problem {
        let mut rule_count = 0;
        let mut rule = || {
            rule_count += 1;
            rule_count - 1
        };
        let mut problem = Problem::default();
        for bands in min_bands.into_iter().chain(max_bands) {
            problem.headways.push(make_headway(rule(), &bands));
        }
        for (min_index, max_index) in stops {
            let (min_headway, max_headway) = (
                (min_index < 2).then_some(min_index),
                (max_index < 2).then_some(max_index + 2),
            );
            problem.stops.push(Stop {
                departure_count: DEPARTURE_COUNT,
                min_headway,
                max_headway,
            });
        }
        for (source, target, shift, count, weight) in links {
            let (source, target) = (
                make_departure(source, shift.max(0) as u32),
                make_departure(target, (-shift).max(0) as u32),
            );
            let count = count.min(DEPARTURE_COUNT - shift.unsigned_abs());
            problem.links.push(Link {
                rule: rule(),
                source,
                target,
                count,
                weight,
            });
        }
        for (stop, index, date) in deadlines {
            problem.deadlines.push(Deadline {
                rule: rule(),
                departure: make_departure(stop, index),
                date,
            });
        }
        for (stop, departure_count, start, length) in peaks {
            problem.peaks.push(Peak {
                rule: rule(),
                stop,
                departure_count,
                start,
                end: start + length,
            });
        }
        for (stop, index, date) in floors {
            problem.floors.push(Floor {
                rule: rule(),
                departure: make_departure(stop, index),
                date,
            });
        }
        Problem {
            rule_count,
            ..problem
        }
    }
}

proptest! {
    #![proptest_config(make_seeded_config(600))]
    #[test]
    fn solve_latest_matches_iteration(problem in generate_problems()) {
        match problem.solve_latest().unwrap() {
            Outcome::Latest(dates) => {
                let expected = solve_by_iteration(&problem, |_| true, -500).unwrap();
                // If some dates remain ⊤, a circuit may forbid all late dates and still allow early
                // ones.
                let bounded = dates.iter().all(|date| date.is_finite());
                for (&date, &expected) in dates.iter().zip(&expected) {
                    prop_assert!(date == expected as f64 || (!bounded && date > expected as f64));
                }
                let has_bands = problem
                    .headways
                    .iter()
                    .any(|headway| headway.bands.len() > 1);
                let has_late_date = expected.iter().any(|&date| date > HORIZON / 2);
                prop_assert!(bounded || has_bands || has_late_date);
            }
            Outcome::Conflict(rules) => {
                prop_assert!(
                    solve_by_iteration(&problem, |rule| rules.contains(&rule), -500).is_none()
                );
                for removed in &rules {
                    let is_remaining = |rule| rule != *removed && rules.contains(&rule);
                    prop_assert!(solve_by_iteration(&problem, is_remaining, -500).is_some());
                }
            }
        }
    }

    #[test]
    fn explain_date_returns_tight_constraints(
        problem in generate_problems(),
        stop in 0..STOP_COUNT,
        k in 0..DEPARTURE_COUNT,
    ) {
        let Outcome::Latest(dates) = problem.solve_latest().unwrap() else {
            return Ok(());
        };
        let date = |departure| dates[get_index(departure)];
        let chain = problem.explain_date(make_departure(stop, k)).unwrap();
        prop_assert_eq!(chain[0].0, make_departure(stop, k));
        for (step, &(current, cause)) in chain.iter().enumerate() {
            let row = problem.stops[current.stop as usize];
            let adjacent_bound = |headway_index: Option<u32>, sign: i64| {
                let other = make_departure(current.stop, (i64::from(current.index) - sign) as u32);
                let headway = headway_index.map(|index| &problem.headways[index as usize]);
                let bound =
                    |headway| compute_headway_bound(headway, sign, date(other) as i64) as f64;
                (Some(other), headway.map_or(date(other), bound))
            };
            let (parent, bound) = match cause {
                Cause::Unbounded => (None, f64::INFINITY),
                Cause::Deadline(index) => (None, problem.deadlines[index as usize].date as f64),
                Cause::Peak(index) => (None, problem.peaks[index as usize].end as f64),
                Cause::MinHeadway => adjacent_bound(row.min_headway, -1),
                Cause::MaxHeadway => adjacent_bound(row.max_headway, 1),
                Cause::Link(index) => {
                    let link = problem.links[index as usize];
                    let other = make_departure(
                        link.source.stop,
                        link.source.index + current.index - link.target.index,
                    );
                    (Some(other), date(other) + link.weight as f64)
                }
            };
            prop_assert_eq!(date(current), bound);
            prop_assert!(
                chain
                    .get(step + 1)
                    .is_none_or(|next| Some(next.0) == parent)
            );
        }
    }
}

/// Builds two departures with the minimum headway `min_bands` and a maximum of 10, the second of
/// which leaves by 10¹⁴.
fn build_two_departure_problem(min_bands: Vec<(i64, i64)>) -> Problem {
    Problem {
        rule_count: 4,
        stops: vec![Stop {
            departure_count: 2,
            min_headway: Some(0),
            max_headway: Some(1),
        }],
        headways: vec![make_headway(0, &min_bands), make_headway(1, &[(0, 10)])],
        deadlines: vec![Deadline {
            rule: 2,
            departure: make_departure(0, 1),
            date: 10i64.pow(14),
        }],
        floors: vec![Floor {
            rule: 3,
            departure: make_departure(0, 0),
            date: 0,
        }],
        ..Problem::default()
    }
}

#[test]
fn solve_latest_detects_conflict_without_iterating() {
    assert_eq!(
        build_two_departure_problem(vec![(0, 11)]).solve_latest(),
        Ok(Outcome::Conflict(vec![0, 1]))
    );
}

#[test]
fn solve_latest_lowers_circuit_in_one_step() {
    // From 500 on the minimum headway is 11, so the first leaves by 500 − 11 and the second 10
    // later.
    let dates = build_two_departure_problem(vec![(0, 5), (500, 11)]).solve_latest();
    assert_eq!(dates, Ok(Outcome::Latest(vec![489.0, 499.0])));
}

#[test]
fn solve_latest_rejects_malformed_problem() {
    let mut problem = build_two_departure_problem(vec![(0, 5)]);
    problem.deadlines[0].departure = make_departure(0, 2);
    assert!(matches!(problem.solve_latest(), Err(Error::Invalid(_))));
    assert!(matches!(
        build_two_departure_problem(vec![]).solve_latest(),
        Err(Error::Invalid(_))
    ));
    assert_eq!(
        Problem::default().solve_latest(),
        Ok(Outcome::Latest(vec![]))
    );
}
