//! Compares the simulation with the propagation of the same draws, and tests its random numbers.

use proptest::prelude::*;

use super::batch::Batch;
use super::random::{Sampler, derive_run_key, generate_bits, mix_bits, sample_alias_table};
use super::tally::{BIN_COUNT, get_bin, get_bin_range};
use super::*;
use crate::delay::propagation::propagate_delays;
use crate::delay::scenario::{Delay, PrimaryDelays, Scenario};
use crate::delay::tests::{build_timetable, generate_activities};
use crate::delay::timetable::Timetable;
use crate::delay::waiting::WaitingRule;
use crate::graph::{Arcs, NONE};
use crate::testing::make_seeded_config;

fn draw_bits(run: u64, key_index: u64) -> u32 {
    let key = derive_run_key(7, run);
    generate_bits(key as u32, (key >> 32) as u32, mix_bits(key_index))
}

fn sample_delay(sampler: &Sampler, bits: u32) -> i64 {
    match sampler {
        Sampler::Exponential(exponential) => exponential.sample_ticks(bits).into(),
        Sampler::Table(slots) => sample_alias_table(slots, bits).into(),
        _ => unreachable!(),
    }
}

proptest! {
    #![proptest_config(make_seeded_config(300))]

    #[test]
    fn run_matches_propagation_of_its_draws(
        activities in generate_activities(-1),
        distribution_indices in prop::collection::vec(prop_oneof![0..3u32, Just(NONE)], 12),
        roles in prop::collection::vec(
            prop_oneof![Just(Role::SameTrip), Just(Role::OtherTrain)],
            12,
        ),
        foresight: bool,
        warmup in 0..3u32,
        periods in 1..6u32,
        runs in prop_oneof![9 => 2..40u64, 1 => 120..280u64],
    ) {
        let Ok((timetable, waiting)) = build_timetable(&activities, foresight) else {
            return Ok(());
        };
        let config = SimulationConfig {
            distributions: &[
                Distribution::Exponential {
                    probability: 0.5,
                    mean: 4.0,
                },
                Distribution::Proportional {
                    probability: 0.7,
                    share: 0.5,
                },
                Distribution::Table(vec![(0, 3.0), (2, 1.0), (7, 1.0)]),
            ],
            distribution_indices: &distribution_indices[..activities.len()],
            minimum: &[4, 9, 4, 0, -3, 7, 7, 1, 2, 3, 4, 5][..activities.len()],
            keys: &[0, 1, 2, 3, 4, 5],
            trains: TrainModel {
                role: &roles[..activities.len()],
                ..TrainModel::default()
            },
            waiting: &waiting,
            group_count: 1,
            membership: &[[NONE, 0, NONE]; 6],
            thresholds: &[2],
            warmup,
            periods,
            seed: 7,
        };
        let simulator = Simulator::new(&timetable, &config).unwrap();
        let (mut delay, mut exceedances) = ([0; 6], [0; 6]);
        let (mut missed, mut totals) = (vec![0; activities.len()], Vec::new());
        let (end, mut by_period) = (warmup + periods, vec![0.0; periods as usize]);
        for run in 0..runs {
            let mut drawn = PrimaryDelays::default();
            for input in simulator
                .inputs
                .iter()
                .filter(|input| input.sampler != NONE)
            {
                for period in 0..end {
                    let bits = draw_bits(run, input.key.wrapping_add(period.into()));
                    let ticks = sample_delay(&simulator.samplers[input.sampler as usize], bits);
                    drawn.activities.push(Delay {
                        index: input.activity,
                        period,
                        ticks,
                    });
                }
            }
            let scenario = Scenario {
                primary: &drawn,
                waiting: &waiting,
                dropped: &[],
                periods: Some(end),
            };
            let propagation = propagate_delays(&timetable, &scenario).unwrap();
            let counted = || {
                propagation
                    .delayed_events
                    .iter()
                    .filter(|event| event.period >= warmup)
            };
            for event in counted() {
                delay[event.event as usize] += event.delay;
                by_period[(event.period - warmup) as usize] += event.delay as f64;
                exceedances[event.event as usize] += i64::from(event.delay > 2);
            }
            totals.push(counted().map(|event| event.delay as f64).sum::<f64>());
            for connection in &propagation.missed {
                let period = connection.period + activities[connection.activity as usize].tokens;
                missed[connection.activity as usize] += u32::from((warmup..end).contains(&period));
            }
        }
        let mut tally = simulator.create_tally().unwrap();
        simulator
            .run_simulations(0..runs, true, &mut tally)
            .unwrap();
        let summary = simulator.summarize_tally(&tally, &[0.5]).unwrap();
        let mean = |sum: i64| sum as f64 / (runs * u64::from(periods)) as f64;
        for event in 0..6 {
            prop_assert_eq!(
                &summary.means[2 * event..][..2],
                [delay[event], exceedances[event]].map(mean)
            );
            prop_assert!(summary.own[event] <= mean(delay[event]));
        }
        by_period
            .iter_mut()
            .for_each(|sum| *sum /= 6.0 * runs as f64);
        prop_assert_eq!(&summary.by_period, &by_period);
        prop_assert_eq!(&summary.missed, &missed);
        let (n, mean_total) = (runs as f64, totals.iter().sum::<f64>() / runs as f64);
        let variance = totals.iter().map(|t| (t - mean_total).powi(2)).sum::<f64>() / (n - 1.0);
        let error = (variance / n).sqrt() / f64::from(6 * periods);
        prop_assert!((summary.errors[12] - error).abs() < 1e-9);

        // If all activities belong to one trip, all delay is own delay.
        let trains = TrainModel {
            role: &[Role::SameTrip; 12][..activities.len()],
            ..TrainModel::default()
        };
        let single_trip = SimulationConfig {
            trains,
            waiting: &WaitingRule::always(),
            ..config
        };
        let single_trip = Simulator::new(&timetable, &single_trip).unwrap();
        let mut single_trip_tally = single_trip.create_tally().unwrap();
        single_trip
            .run_simulations(0..runs, false, &mut single_trip_tally)
            .unwrap();
        let trip_summary = single_trip
            .summarize_tally(&single_trip_tally, &[])
            .unwrap();
        prop_assert!((0..6).all(|event| trip_summary.own[event] == trip_summary.means[2 * event]));

        // The result is independent of the lane count, AVX2, splitting the runs, and encoding.
        let mut merged = simulator.create_tally().unwrap();
        Batch::new(&simulator, 8)
            .unwrap()
            .run_batch_inline(0..2, &mut merged)
            .unwrap();
        let mut remainder = simulator.create_tally().unwrap();
        simulator
            .run_simulations(2..runs, false, &mut remainder)
            .unwrap();
        merged.merge_encoded(&remainder.encode().unwrap()).unwrap();
        prop_assert_eq!(merged.encode(), tally.encode());
    }
}

#[test]
fn exponential_sampler_matches_inverse_distribution() {
    for mean in [1e3, 3.6e5, 3.7e5, 5e6, MAX_MEAN as f64] {
        let probability = 0.4;
        let sampler = Sampler::new(&Distribution::Exponential { probability, mean }, 0).unwrap();
        for bits in (0..218).map(|step| 1.1f64.powi(step) as u32 * 4) {
            let uniform = (f64::from(bits) + 2.0) / 2f64.powi(32);
            let exact = mean * (probability / uniform).ln().max(0.0);
            assert!((sample_delay(&sampler, bits) as f64 - exact).abs() < 0.6 + 3e-5 * mean);
        }
    }
}

#[test]
fn largest_draw_is_below_max_delay() {
    let (probability, mean) = (1.0, MAX_MEAN as f64);
    let sampler = Sampler::new(&Distribution::Exponential { probability, mean }, 0).unwrap();
    assert!(sample_delay(&sampler, 0) < MAX_DELAY.into());
    assert_eq!(sample_delay(&sampler, u32::MAX), 0);
}

#[test]
fn bins_cover_delay_range() {
    assert!(get_bin_range(BIN_COUNT - 1).end > MAX_DELAY.into());
    for index in 0..BIN_COUNT {
        let range = get_bin_range(index);
        let ends = [range.start, range.end - 1].map(|delay| get_bin(delay as i32) as usize);
        assert_eq!(ends, [index; 2]);
    }
}

#[test]
fn generate_bits_is_independent_for_adjacent_keys() {
    // Pearson's χ² on 16 × 16 cells has mean 255 and standard deviation 22.6.
    for (run_step, key_step) in [(1, 0), (0, 1), (1, 1)] {
        let mut cells = [0.0f64; 256];
        for (run, key_index) in (0..1u64 << 18).map(|i| (i >> 9 << 1, (i & 511) << 1)) {
            let (first, second) = (
                draw_bits(run, key_index),
                draw_bits(run + run_step, key_index + key_step),
            );
            cells[(first >> 28 << 4 | second >> 28) as usize] += 1.0;
        }
        let chi_squared: f64 = cells.iter().map(|n| (n - 1024.0).powi(2) / 1024.0).sum();
        assert!((170.0..340.0).contains(&chi_squared), "{chi_squared}");
    }
}

#[test]
fn alias_table_preserves_weights() {
    let weights = [5.0, 0.0, 0.25, 1.75, 3.0];
    let table = Distribution::Table((0..).zip(weights).collect());
    let (sampler, mut counts) = (Sampler::new(&table, 0).unwrap(), [0.0f64; 5]);
    (0..1u32 << 16).for_each(|i| counts[sample_delay(&sampler, i << 16) as usize] += 1.0);
    for (count, weight) in counts.iter().zip(weights) {
        assert!((count - weight / 10.0 * 65536.0).abs() < 5.0);
    }
}

/// Builds three events: a start, a run on which a quarter of the trains lose 100 s, and a second
/// train that keeps its headway with `probability`.
fn build_two_train_simulator(floor: i64, probability: f64) -> Simulator {
    let arcs = Arcs::new(3, &[0, 1], &[1, 2]).unwrap();
    let timetable = Timetable::new(arcs, &[0, 30_000], &[0, 0], false).unwrap();
    let (lateness, change, count) = (&[0, 0][..], &[-20, 100][..], &[300, 100][..]);
    let mut entries = [0; TABLE_SIZE];
    fit_table(
        RecordCounts {
            lateness,
            change,
            count,
        },
        false,
        1.0,
        &mut entries,
    )
    .unwrap();
    let table = Distribution::Recorded(ChangeTable::new(&entries).unwrap().into());
    let config = SimulationConfig {
        distributions: &[table, Distribution::Probabilistic(probability)],
        distribution_indices: &[0, 1],
        minimum: &[0, 0],
        keys: &[0, 1, 2],
        trains: TrainModel {
            floor: &[5000, floor, 0],
            role: &[Role::SameTrip, Role::OtherTrain],
            ..TrainModel::default()
        },
        waiting: &WaitingRule::always(),
        group_count: 0,
        membership: &[[NONE; 3]; 3],
        thresholds: &[],
        warmup: 0,
        periods: 1,
        seed: 7,
    };
    Simulator::new(&timetable, &config).unwrap()
}

#[test]
fn recorded_loss_is_own_delay_and_passes_on_with_probability() {
    let simulator = build_two_train_simulator(-i64::from(MAX_DELAY), 0.4);
    let mut tally = simulator.create_tally().unwrap();
    simulator
        .run_simulations(0..40_000, true, &mut tally)
        .unwrap();
    let summary = simulator.summarize_tally(&tally, &[]).unwrap();
    assert!((summary.means[1] / (0.25 * 105_000.0) - 1.0).abs() < 0.03);
    assert!((summary.means[2] / (0.4 * 0.25 * 75_000.0) - 1.0).abs() < 0.05);
    assert_eq!(summary.own, [5000.0, summary.means[1], 0.0]);
}

#[test]
fn forecast_keeps_early_times_and_rejects_past_times() {
    let quantiles = |floor| {
        build_two_train_simulator(floor, 1.0)
            .forecast_quantiles(1000, &[0.1, 0.7, 0.8])
            .unwrap()
            .quantiles
    };
    assert_eq!(
        quantiles(-i64::from(MAX_DELAY))[3..],
        [-15_000, -15_000, 105_000, 0, 0, 75_000]
    );
    assert_eq!(quantiles(10_000)[3..6], [105_000; 3]);
    assert_eq!(quantiles(200_000)[3..6], [200_000; 3]);
}
