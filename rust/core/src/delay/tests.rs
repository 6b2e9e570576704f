//! Compares propagation and recovery times with direct evaluation, on small random timetables that
//! include negative slack, circuits without tokens and waiting limits.

use proptest::prelude::*;

use super::*;
use crate::graph::{Arcs, NONE};
use crate::testing::make_seeded_config;
use crate::{Error, Result};

const EVENT_COUNT: usize = 6;

#[derive(Debug, Clone, Copy)]
pub(super) struct Activity {
    source: u32,
    target: u32,
    slack: i64,
    pub tokens: u32,
    /// The waiting limit.
    limit: i64,
}

fn make_activity((source, target, slack, tokens, limit): (u32, u32, i64, u32, i64)) -> Activity {
    Activity {
        source,
        target,
        slack,
        tokens,
        limit,
    }
}

pub(super) fn generate_activities(min_slack: i64) -> impl Strategy<Value = Vec<Activity>> {
    let event = || 0..EVENT_COUNT as u32;
    let slack = prop_oneof![2 => Just(0), 6 => 0..5i64, 1 => min_slack..1];
    let tokens = prop_oneof![3 => Just(0), 3 => Just(1), 1 => 2..4u32];
    let limit = prop_oneof![2 => Just(UNLIMITED), 1 => 0..6i64];
    prop::collection::vec(
        (event(), event(), slack, tokens, limit).prop_map(make_activity),
        1..13,
    )
}

pub(super) fn build_timetable(
    activities: &[Activity],
    foresight: bool,
) -> Result<(Timetable, WaitingRule)> {
    let (source, target): (Vec<_>, Vec<_>) = activities
        .iter()
        .map(|activity| (activity.source, activity.target))
        .unzip();
    let (slack, tokens): (Vec<_>, Vec<_>) = activities
        .iter()
        .map(|activity| (activity.slack, activity.tokens))
        .unzip();
    let timetable = Timetable::new(
        Arcs::new(EVENT_COUNT, &source, &target)?,
        &slack,
        &tokens,
        true,
    )?;
    let limits = activities.iter().map(|activity| activity.limit).collect();
    Ok((timetable, WaitingRule::new(limits, foresight)?))
}

/// Returns the minimum path slack between all events, over the activities for which `include` is
/// true, by the Floyd–Warshall algorithm.
fn compute_min_slack(
    activities: &[Activity],
    include: impl Fn(&Activity) -> bool,
) -> [[f64; EVENT_COUNT]; EVENT_COUNT] {
    let mut min_slack = [[f64::INFINITY; EVENT_COUNT]; EVENT_COUNT];
    (0..EVENT_COUNT).for_each(|event| min_slack[event][event] = 0.0);
    for activity in activities.iter().filter(|activity| include(activity)) {
        let entry = &mut min_slack[activity.source as usize][activity.target as usize];
        *entry = entry.min(activity.slack as f64);
    }
    for step in 0..EVENT_COUNT * EVENT_COUNT * EVENT_COUNT {
        let (k, i, j) = (
            step / EVENT_COUNT / EVENT_COUNT,
            step / EVENT_COUNT % EVENT_COUNT,
            step % EVENT_COUNT,
        );
        min_slack[i][j] = min_slack[i][j].min(min_slack[i][k] + min_slack[k][j]);
    }
    min_slack
}

/// Returns the delays of every period by fixed-point iteration, or `None` if it does not converge.
fn evaluate_recursion(
    activities: &[Activity],
    scenario: &Scenario,
    periods: u32,
) -> Option<Vec<[i64; EVENT_COUNT]>> {
    let same_period = compute_min_slack(activities, |activity| activity.tokens == 0);
    let primary_delay = |delays: &[Delay], index: usize, period: u32| {
        let matching = delays
            .iter()
            .filter(|delay| (delay.index as usize, delay.period) == (index, period));
        matching.map(|delay| delay.ticks).max().unwrap_or(0)
    };
    let mut delays: Vec<[i64; EVENT_COUNT]> = Vec::new();
    for period in 0..periods {
        let initial_delays =
            std::array::from_fn(|event| primary_delay(&scenario.primary.events, event, period));
        delays.push(initial_delays);
        // With foresight a later feeder can reduce a delay, so the feeder's delay must be final
        // before it is used.
        let (mut depth, mut round) = (1, 0);
        while depth <= EVENT_COUNT {
            let mut next = initial_delays;
            for (index, &activity) in activities.iter().enumerate() {
                let Activity {
                    source,
                    target,
                    slack,
                    tokens,
                    limit,
                } = activity;
                let ancestors = same_period.iter().filter(|row| row[target as usize] < 1e9);
                let start = period.checked_sub(tokens);
                let Some(start) = start.filter(|_| ancestors.count() <= depth) else {
                    continue;
                };
                let extra = primary_delay(&scenario.primary.activities, index, start);
                let required_delay = delays[start as usize][source as usize] + extra - slack;
                let circuit = tokens == 0 && same_period[target as usize][source as usize] < 1e9;
                let skips_wait =
                    required_delay > limit && scenario.waiting.has_foresight() && !circuit;
                if !skips_wait && !scenario.dropped.contains(&(index as u32, start)) {
                    next[target as usize] = next[target as usize].max(required_delay.min(limit));
                }
            }
            if std::mem::replace(&mut delays[period as usize], next) == next {
                depth += 1;
            } else if round > 200 {
                return None;
            }
            round += 1;
        }
    }
    Some(delays)
}

fn generate_delays(max_count: usize) -> impl Strategy<Value = Vec<Delay>> {
    let delay = |(index, period, ticks)| Delay {
        index,
        period,
        ticks,
    };
    prop::collection::vec(
        (0..EVENT_COUNT as u32, 0..3u32, 0..9i64).prop_map(delay),
        0..max_count,
    )
}

proptest! {
    #![proptest_config(make_seeded_config(2000))]

    #[test]
    fn propagate_delays_matches_recursion(
        activities in generate_activities(-1),
        foresight: bool,
        events in generate_delays(4),
        mut activity_delays in generate_delays(3),
        mut dropped in prop::collection::vec((0..12u32, 0..4u32), 0..3),
        periods in prop::option::weighted(0.3, 3..30u32),
    ) {
        let same_period = compute_min_slack(&activities, |activity| activity.tokens == 0);
        let deadlock = (0..EVENT_COUNT).any(|event| same_period[event][event] < 0.0);
        let (timetable, waiting) = match build_timetable(&activities, foresight) {
            Ok(built) => built,
            Err(error) => {
                let is_deadlock = matches!(error, Error::Deadlock { .. });
                prop_assert!(deadlock && is_deadlock);
                return Ok(());
            }
        };
        prop_assert!(!deadlock);
        activity_delays.retain(|delay| (delay.index as usize) < activities.len());
        dropped.retain(|pair| (pair.0 as usize) < activities.len());
        let primary = PrimaryDelays {
            events,
            activities: activity_delays,
        };
        let scenario = Scenario {
            primary: &primary,
            waiting: &waiting,
            dropped: &dropped,
            periods,
        };
        let Ok(result) = propagate_delays(&timetable, &scenario) else {
            prop_assert!(
                primary
                    .activities
                    .iter()
                    .any(|delay| timetable.is_on_circuit(delay.index))
            );
            return Ok(());
        };
        let expected = evaluate_recursion(&activities, &scenario, result.periods + 150).unwrap();
        let (propagated, remaining) = expected.split_at(result.periods as usize);
        let mut delays = vec![[0; EVENT_COUNT]; propagated.len()];
        for delayed in &result.delayed_events {
            delays[delayed.period as usize][delayed.event as usize] = delayed.delay;
            prop_assert!(delayed.delay > 0 && (0..=delayed.delay).contains(&delayed.primary));
            let (mut root, mut steps) = (delayed, 0);
            while root.parent != NONE {
                let parent = &result.delayed_events[root.parent as usize];
                let Activity {
                    source,
                    target,
                    tokens,
                    ..
                } = activities[root.cause as usize];
                prop_assert_eq!(
                    (parent.event, parent.period + tokens),
                    (source, root.period)
                );
                prop_assert_eq!(target, root.event);
                (root, steps) = (parent, steps + 1);
                prop_assert!(steps < result.delayed_events.len());
            }
            prop_assert_eq!(root.primary, root.delay);
        }
        prop_assert_eq!(&delays, propagated);
        match result.outcome {
            Outcome::Settled => {
                prop_assert!(remaining.iter().all(|delays| *delays == [0; EVENT_COUNT]));
                prop_assert_ne!(propagated.last(), Some(&[0; EVENT_COUNT]));
            }
            Outcome::NeverSettles => prop_assert!(
                remaining[140..]
                    .iter()
                    .any(|delays| *delays != [0; EVENT_COUNT])
            ),
            Outcome::Truncated => prop_assert_eq!(periods, Some(result.periods)),
        }
    }

    #[test]
    fn recovery_times_match_floyd_warshall(
        activities in generate_activities(0),
        event in 0..EVENT_COUNT,
    ) {
        let (timetable, _) = build_timetable(&activities, false).unwrap();
        let min_slack = compute_min_slack(&activities, |_| true);
        let times =
            |direction| compute_recovery_times(&timetable, event as u32, direction).unwrap();
        prop_assert_eq!(times(Direction::From), min_slack[event]);
        prop_assert_eq!(times(Direction::To), min_slack.map(|row| row[event]));
        let selected = [event, 2, 0];
        let expected_matrix = selected
            .map(|from| selected.map(|to| min_slack[from][to]))
            .concat();
        prop_assert_eq!(
            compute_recovery_matrix(&timetable, &selected.map(|event| event as u32)),
            Ok(expected_matrix)
        );
        let circuit_slack = |event: usize| {
            let slack_through = |activity: &Activity| {
                min_slack[event][activity.source as usize]
                    + activity.slack as f64
                    + min_slack[activity.target as usize][event]
            };
            activities
                .iter()
                .filter(|activity| activity.tokens > 0)
                .map(slack_through)
                .fold(f64::INFINITY, f64::min)
        };
        let result =
            compute_circuit_recovery_times(&timetable, &selected.map(|event| event as u32));
        prop_assert_eq!(result, Ok(selected.map(circuit_slack).to_vec()));
    }
}

#[test]
fn knock_on_delays_detect_circuit_with_many_tokens() {
    let circuit = [(0, 1, 0, 700, UNLIMITED), (1, 0, 0, 1_000_000, UNLIMITED)].map(make_activity);
    let (timetable, waiting) = build_timetable(&circuit, false).unwrap();
    let result = compute_knock_on_delays(&timetable, &[0, 2], 5, &waiting, None).unwrap();
    assert_eq!(result[0].outcome, Outcome::NeverSettles);
    assert_eq!(
        (result[1].outcome, result[1].periods),
        (Outcome::Settled, 1)
    );
}
