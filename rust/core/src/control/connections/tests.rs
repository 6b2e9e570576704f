use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::delay::{Delay, PrimaryDelays, Timetable, UNLIMITED, WaitingRule};
use crate::graph::Arcs;
use crate::testing::make_seeded_config;

#[derive(Debug, Clone)]
struct Activity {
    source: u32,
    target: u32,
    slack: i64,
    tokens: u32,
    /// Only a transfer has a weight.
    weight: Option<u8>,
}

#[derive(Debug, Clone)]
struct Case {
    activities: Vec<Activity>,
    delays: Vec<(u32, i64)>,
    extra: Option<(u32, i64)>,
    passengers: Vec<f64>,
    periods: Option<u32>,
}

const EVENT_COUNT: u32 = 7;

fn generate_cases() -> impl Strategy<Value = Case> {
    let weight = proptest::option::weighted(0.55, 0u8..25);
    let activity = (0..EVENT_COUNT, 0..EVENT_COUNT, 0i64..4, 0u32..2, weight).prop_map(
        |(source, target, slack, tokens, weight)| Activity {
            source,
            target,
            slack,
            tokens,
            weight,
        },
    );
    let delays = vec((0..EVENT_COUNT, 1i64..9), 1..4);
    let extra = proptest::option::weighted(0.2, (0u32..8, 1i64..6));
    let passengers = vec((0u8..4).prop_map(f64::from), EVENT_COUNT as usize);
    let periods = proptest::option::weighted(0.4, 1u32..4);
    (vec(activity, 8..15), delays, extra, passengers, periods).prop_map(
        |(activities, delays, extra, passengers, periods)| Case {
            activities,
            delays,
            extra,
            passengers,
            periods,
        },
    )
}

impl Case {
    fn collect_column<T>(&self, field: impl Fn(&Activity) -> T) -> Vec<T> {
        self.activities.iter().map(field).collect()
    }

    fn with_incident<T>(
        &self,
        cost_function: u8,
        alpha: f64,
        work: impl FnOnce(&Incident) -> T,
    ) -> Option<T> {
        let (source, target) = (
            self.collect_column(|activity| activity.source),
            self.collect_column(|activity| activity.target),
        );
        let arcs = Arcs::new(EVENT_COUNT as usize, &source, &target).unwrap();
        let timetable = Timetable::new(
            arcs,
            &self.collect_column(|activity| activity.slack),
            &self.collect_column(|activity| activity.tokens),
            true,
        );
        let timetable = timetable.unwrap();
        let limits = self.collect_column(|activity| activity.weight.map_or(UNLIMITED, |_| 0));
        let delay = |&(index, ticks): &(u32, i64)| Delay {
            index,
            period: 0,
            ticks,
        };
        let extra = self
            .extra
            .iter()
            .filter(|extra_time| !timetable.is_on_circuit(extra_time.0));
        let primary = PrimaryDelays {
            events: self.delays.iter().map(delay).collect(),
            activities: extra.map(delay).collect(),
        };
        let objective = Objective {
            counted_events: timetable.event_count(),
            cost_function: [
                CostFunction::Linear,
                CostFunction::Ratio,
                CostFunction::Passengers(&self.passengers),
            ][cost_function as usize],
            alpha,
            weights: &self.collect_column(|activity| activity.weight.map_or(0.0, f64::from)),
            unit: 1.0,
        };
        let never_wait = WaitingRule::new(limits, false).unwrap();
        let incident = Incident::new(&timetable, &primary, &never_wait, objective, self.periods);
        let incident = incident.unwrap();
        // A delay that never settles would give infinitely many subsets.
        let always_wait = incident
            .evaluate_strategy(&WaitingRule::always(), &[])
            .unwrap();
        (always_wait.cost.is_finite() && list_candidates(&incident).len() <= 9)
            .then(|| work(&incident))
    }
}

/// Returns every transfer that requires a delay of its train if all trains wait.
fn list_candidates(incident: &Incident) -> Vec<(u32, u32)> {
    let (timetable, always_wait) = (
        incident.timetable,
        incident.propagate_strategy(&WaitingRule::always(), &[]),
    );
    let mut candidates = Vec::new();
    for delayed in always_wait.unwrap().delayed_events {
        let arcs = timetable.outgoing(delayed.event).iter();
        let binding = arcs.filter(|arc| arc.slack < delayed.delay);
        candidates.extend(binding.map(|arc| (arc.activity, delayed.period)));
    }
    candidates.extend(
        incident
            .primary
            .activities
            .iter()
            .map(|delay| (delay.index, 0)),
    );
    candidates.retain(|&(activity, _)| incident.is_transfer(activity));
    candidates.sort_unstable();
    candidates.dedup();
    candidates
}

fn compute_cost(incident: &Incident, dropped: &[(u32, u32)]) -> f64 {
    incident
        .evaluate_strategy(&WaitingRule::always(), dropped)
        .unwrap()
        .cost
}

fn enumerate_best_cost(incident: &Incident) -> f64 {
    let candidates = list_candidates(incident);
    let subset = |bits: u32| -> Vec<_> {
        let selected = (0..candidates.len()).filter(|i| bits >> i & 1 == 1);
        selected.map(|i| candidates[i]).collect()
    };
    let costs = (0..1 << candidates.len()).map(|bits| compute_cost(incident, &subset(bits)));
    costs.fold(f64::INFINITY, f64::min)
}

fn is_close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9 * a.max(b)
}

fn generate_alphas() -> impl Strategy<Value = f64> {
    proptest::sample::select(&[0.1, 0.3, 0.5, 1.0, std::f64::consts::SQRT_2, 3.0])
}

proptest! {
    #![proptest_config(make_seeded_config(2500))]

    #[test]
    fn exact_method_matches_subset_enumeration(
        case in generate_cases(), cost_function in 0u8..3, alpha in generate_alphas()
    ) {
        case.with_incident(cost_function, alpha, |incident| {
            let best = enumerate_best_cost(incident);
            let result = dispatch_connections(incident, Method::Exact, &[], None).unwrap();
            assert!(
                result.optimal && is_close(result.score.cost, best),
                "{result:?} is not {best}"
            );
            let dropped: Vec<_> = result
                .dropped
                .iter()
                .map(|missed| (missed.activity, missed.period))
                .collect();
            assert_eq!(compute_cost(incident, &dropped), result.score.cost);
            let timed_out =
                dispatch_connections(incident, Method::Exact, &[], Some(Duration::ZERO)).unwrap();
            assert!(
                timed_out.bound <= best * (1.0 + 1e-9)
                    && best <= timed_out.score.cost * (1.0 + 1e-9)
            );
            assert!(!timed_out.optimal || is_close(timed_out.score.cost, best));
        });
    }

    #[test]
    fn greedy_method_takes_best_step_until_no_improvement(
        case in generate_cases(), cost_function in 0u8..3, alpha in generate_alphas()
    ) {
        case.with_incident(cost_function, alpha, |incident| {
            let result = dispatch_connections(incident, Method::Greedy, &[], None).unwrap();
            for steps in 0..=result.greedy_drops.len() {
                let before = &result.greedy_drops[..steps];
                let after = |extra_drop: &(u32, u32)| {
                    compute_cost(incident, &[before, &[*extra_drop]].concat())
                };
                let current_cost = compute_cost(incident, before);
                let best = list_candidates(incident)
                    .iter()
                    .map(after)
                    .fold(current_cost, f64::min);
                let reached = result
                    .greedy_drops
                    .get(steps)
                    .map_or(result.score.cost, after);
                assert!(is_close(reached, best), "step {steps} of {result:?}");
                assert_eq!(
                    steps == result.greedy_drops.len(),
                    is_close(current_cost, best)
                );
            }
        });
    }
}
