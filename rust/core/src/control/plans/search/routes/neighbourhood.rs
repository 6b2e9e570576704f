//! Neighbourhoods: the route segments of a few interacting trains around one time, which a move
//! removes together.

use std::ops::Range;

use super::key::{advance_key, key_to_time};
use super::schedule::Schedule;
use super::segment::{Segment, get_full_segment};
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::traffic::INFINITE_DURATION;
use crate::graph::NONE;

/// A set of trains and a time span.
#[derive(Default)]
pub struct Neighbourhood {
    pub trains: Vec<u32>,
    pub centre: i64,
    pub span: Range<i64>,
}

impl Neighbourhood {
    /// Samples up to `count` trains and a time span, and returns the steps taken. The first train
    /// is likely to cost more than its entry in `min_costs`.
    pub fn sample_trains(
        &mut self,
        schedule: &Schedule,
        min_costs: &[i64],
        count: usize,
        random: &mut RandomStream,
    ) -> usize {
        let traffic = schedule.traffic;
        let mut steps = 0;
        // A separate stream keeps later draws independent of the number of attempts.
        let mut attempt_random = RandomStream(random.next_seed());
        let excess = |train: u32| schedule.costs[train as usize] - min_costs[train as usize];
        let mut random_train =
            || traffic.nodes[attempt_random.random_index(traffic.nodes.len())].train;
        let mut train = random_train();
        // Select one of the most costly trains, or usually any delayed train, or else any train.
        if random.random_bool(0.25) {
            for _ in 0..random.random_index(traffic.trains.len() / 2) {
                train = std::cmp::max_by_key(train, random_train(), |&train| excess(train));
            }
        } else if random.random_bool(0.9) {
            train = (0..30)
                .map(|_| random_train())
                .find(|&train| excess(train) > 0)
                .unwrap_or(train);
        }
        self.span = 0..2 * INFINITE_DURATION;
        let prefer_wait = random.random_bool(0.8);
        let (node, other) = self.sample_encounter(
            schedule,
            train,
            prefer_wait,
            &mut attempt_random,
            &mut steps,
        );
        self.centre = schedule.get_time(node);
        // On each side, the span is either unbounded or 2 to 32 typical operations long.
        let mut sample_extent = || match random.random_bool(0.25) {
            true => 2 * INFINITE_DURATION,
            false => (traffic.scale as f64 * 2.0 * 16f64.powf(random.random_fraction())) as i64,
        };
        let arrival = schedule.get_time(schedule.get_event(node).previous);
        let start = arrival.max(self.centre - 8 * traffic.scale) - sample_extent();
        self.span = start..self.centre + sample_extent();
        self.trains.clear();
        self.trains.push(train);
        self.trains
            .extend((count > 1 && other != NONE).then_some(other));
        for _ in 0..3 * count {
            if self.trains.len() >= count {
                break;
            }
            let (member, prefer_wait) = (
                self.trains[random.random_index(self.trains.len())],
                random.random_bool(0.4),
            );
            let (_, other) = self.sample_encounter(
                schedule,
                member,
                prefer_wait,
                &mut attempt_random,
                &mut steps,
            );
            if other != NONE && !self.trains.contains(&other) {
                self.trains.push(other);
            }
        }
        steps
    }

    /// Samples a node of `train` within the span, and another train that it waits for or is close
    /// to there.
    fn sample_encounter(
        &self,
        schedule: &Schedule,
        train: u32,
        prefer_wait: bool,
        random: &mut RandomStream,
        steps: &mut usize,
    ) -> (u32, u32) {
        let traffic = schedule.traffic;
        let ends = traffic.trains[train as usize];
        let (mut selected, mut total) = ((ends.source + 1, NONE), 0.0);
        let is_first = self.span == (0..2 * INFINITE_DURATION);
        let scale = traffic.scale as f64;
        for node in schedule.iter_route(ends.source + 1) {
            let time = schedule.get_time(node);
            *steps += 1;
            if time > self.span.end || node == ends.sink {
                break;
            } else if time < self.span.start {
                continue;
            }
            *steps += 4;
            let proximity = if is_first {
                1.0
            } else {
                1.0 / (4.0 + (time - self.centre).abs() as f64 / scale)
            };
            let mut consider = |other: u32, weight: f64| {
                total += weight * proximity;
                if random.random_fraction() * total < weight * proximity {
                    selected = (node, traffic.get_node(other).train);
                }
            };
            let closeness = |gap: i64| 1e-4 / (1.0 + gap as f64 / scale).powi(2);
            let wait = time - key_to_time(schedule.get_unhindered_key(node));
            schedule.for_each_predecessor(node, |other, release| {
                match time - key_to_time(advance_key(schedule.get_key(other), release)) {
                    0 if prefer_wait && wait > 0 => consider(other, (wait as f64 / scale).sqrt()),
                    gap => consider(other, closeness(gap)),
                }
            });
            schedule.for_each_dependent(node, |other, release| {
                consider(other, closeness(schedule.get_time(other) - time - release));
            });
        }
        selected
    }

    /// Returns, for each of `self.trains`, the part of its route that covers the span.
    pub fn collect_segments(&self, schedule: &Schedule) -> Vec<Segment> {
        let segment_of = |&train: &u32| self.find_segment(schedule, train);
        self.trains.iter().map(segment_of).collect()
    }

    /// Returns the part of the route of `train` that covers the span and has at least one interior
    /// node.
    pub fn find_segment(&self, schedule: &Schedule, train: u32) -> Segment {
        let Segment { mut from, to: last } = get_full_segment(schedule.traffic, train, true);
        let next = |node: u32| schedule.get_event(node).next;
        while next(from) != last
            && next(next(from)) != last
            && schedule.get_time(next(from)) < self.span.start
        {
            from = next(from);
        }
        let mut to = next(next(from));
        while to < last && schedule.get_time(to) <= self.span.end {
            to = next(to);
        }
        Segment { from, to }
    }
}
