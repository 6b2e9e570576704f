//! The plant of the closed loop: users that move along their routes at controlled speeds.

use super::corridor::compute_taut_string;
use super::fleet::{Fleet, Leg};
use super::online::ObservedState;
use super::time::{to_fine_ticks, to_minutes};
use crate::Result;
use crate::runtime::memory::try_reserve;

/// A part of a journey at constant speed. A user is stationary between its segments.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    /// The index `cycle · users + user`.
    pub journey: usize,
    /// The start time, in fine ticks.
    pub start_time: i64,
    /// The end time, in fine ticks.
    pub end_time: i64,
    /// The distance along the route at `start_time`.
    pub start_distance: f64,
    /// The distance along the route at `end_time`.
    pub end_distance: f64,
}

impl Segment {
    /// The speed, in units of length per minute.
    fn speed(&self) -> f64 {
        (self.end_distance - self.start_distance) / to_minutes(self.end_time - self.start_time)
    }
}

/// The controlled system: the users as they move.
pub(super) struct Plant<'a> {
    pub(super) fleet: &'a Fleet,
    pub(super) full_speed: bool,
    pub(super) state: ObservedState,
    pub(super) segments: Vec<Segment>,
    pub(super) last_segment: Vec<usize>,
    pub(super) energy: Vec<f64>,
}

/// Returns the distance left on `leg` when `remaining` ticks of its minimum time are left.
fn compute_distance_left(leg: &Leg, remaining: i64) -> f64 {
    leg.length * (remaining as f64 / leg.time.max(1) as f64)
}

impl Plant<'_> {
    /// Returns the target times at the ends of `legs`. At time `start`, the first leg has
    /// `remaining` ticks of its minimum time left.
    fn compute_target_times(
        &self,
        legs: &[Leg],
        start: i64,
        remaining: i64,
        earliest: &[i64],
        latest: &[i64],
    ) -> Result<Vec<i64>> {
        if self.full_speed || legs.iter().all(|leg| leg.length == 0.0) {
            return Ok(earliest.to_vec());
        }
        let mut min_times: Vec<i64> = legs.iter().map(|leg| leg.time).collect();
        min_times[0] = remaining;
        let length: Vec<f64> = legs
            .iter()
            .zip(&min_times)
            .map(|(leg, &min_time)| compute_distance_left(leg, min_time))
            .collect();
        let to_relative = |times: &[i64]| -> Vec<f64> {
            let with_start = [start].into_iter().chain(times.iter().copied());
            with_start.map(|time| to_minutes(time - start)).collect()
        };
        let limits: Vec<f64> = min_times.iter().map(|&time| to_minutes(time)).collect();
        let taut_times = compute_taut_string(
            &length,
            Some(&limits),
            &to_relative(earliest),
            &to_relative(latest),
        )?;
        // Clamp to the corridor in integer ticks, so that rounding cannot violate a headway.
        let mut time = start;
        let target_times = (0..legs.len()).map(|i| {
            let target_time = (start + to_fine_ticks(taut_times[i + 1])).min(latest[i]);
            time = target_time.max(earliest[i]).max(time + min_times[i]);
            time
        });
        Ok(target_times.collect())
    }

    /// Adds the energy of `segment` to its journey and stores it, extending the journey's last
    /// segment if it continues at the same speed. A segment without distance or duration is
    /// ignored.
    fn record_segment(&mut self, segment: Segment) -> Result<()> {
        let distance = segment.end_distance - segment.start_distance;
        if distance <= 0.0 || segment.start_time == segment.end_time {
            return Ok(());
        }
        let (journey, speed) = (segment.journey, segment.speed());
        self.energy[journey] += distance * speed;
        match self.segments.get_mut(self.last_segment[journey]) {
            Some(last)
                if last.end_time == segment.start_time
                    && (last.speed() / speed - 1.0).abs() < 1e-7 =>
            {
                (last.end_time, last.end_distance) = (segment.end_time, segment.end_distance);
            }
            _ => {
                try_reserve(&mut self.segments, 1)?;
                self.last_segment[journey] = self.segments.len();
                self.segments.push(segment);
            }
        }
        Ok(())
    }

    /// Advances `journey` to time `until`. An event exactly at `until` is deferred to the next
    /// observation. `earliest` and `latest` are indexed by node, and all times are in fine ticks.
    pub(super) fn advance_journey(
        &mut self,
        journey: usize,
        until: i64,
        earliest: &[i64],
        latest: &[i64],
    ) -> Result<()> {
        let (legs, nodes) = self.fleet.get_journey(journey);
        let (mut occurred_count, mut time) = (
            self.state.count_occurred(self.fleet, journey),
            self.state.now,
        );
        if occurred_count == nodes.len() || (occurred_count == 0 && earliest[nodes.start] >= until)
        {
            return Ok(());
        }
        if occurred_count == 0 {
            (occurred_count, time) = (1, earliest[nodes.start]);
            self.state.occurred[nodes.start] = Some(time);
        }
        let (completed_legs, legs) = legs.split_at(occurred_count - 1);
        let nodes = nodes.start + occurred_count..nodes.end;
        let mut current_remaining = self.state.remaining[journey].take();
        let target_times = self.compute_target_times(
            legs,
            time,
            current_remaining.unwrap_or(legs[0].time),
            &earliest[nodes.clone()],
            &latest[nodes.clone()],
        )?;
        let mut leg_end: f64 = completed_legs.iter().map(|leg| leg.length).sum();
        for ((node, leg), target_time) in nodes.zip(legs).zip(target_times) {
            let remaining = current_remaining.take().unwrap_or(leg.time);
            let mut end = target_time.min(until);
            let remaining_after = if self.full_speed || leg.length == 0.0 || remaining == 0 {
                end = end.min(time + remaining);
                remaining - (end - time)
            } else {
                (i128::from(remaining) * i128::from(target_time - end)
                    / i128::from(target_time - time)) as i64
            };
            leg_end += leg.length;
            self.record_segment(Segment {
                journey,
                start_time: time,
                end_time: end,
                start_distance: leg_end - compute_distance_left(leg, remaining),
                end_distance: leg_end - compute_distance_left(leg, remaining_after),
            })?;
            if target_time >= until {
                self.state.remaining[journey] = Some(remaining_after);
                break;
            }
            (self.state.occurred[node], time) = (Some(target_time), target_time);
        }
        Ok(())
    }
}
