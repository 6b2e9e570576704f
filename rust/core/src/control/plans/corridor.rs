//! The minimum-energy trajectory through a corridor of earliest and latest times.
//!
//! Energy is ∫v² dt = Σ length² ÷ duration (Li, equation 2.35), which the taut string minimizes.
//! Let F(λ) be the optimal time to pass a point, given that the next leg is driven at pace λ (time
//! per length). F is piecewise linear and non-decreasing. A leg adds max(λ · length, minimum time)
//! to it, and a time window clips it, which only removes breakpoints from its two ends. This is the
//! funnel algorithm of the taut string, extended to speed limits.

use std::collections::{BTreeMap, VecDeque};

use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, require_memory, try_with_capacity};
use crate::{Error, Result};

/// The breakpoints of F, as (pace, change of slope).
#[derive(Default)]
struct Breakpoints {
    sorted: VecDeque<(f64, f64)>,
    /// Breakpoints from speed limits that lie between other breakpoints. Paces are non-negative, so
    /// their bit patterns sort correctly.
    limits: BTreeMap<u64, f64>,
}

impl Breakpoints {
    /// Adds `change` to the slope of F from `pace` on.
    fn insert_breakpoint(&mut self, pace: f64, change: f64) {
        match self.sorted.front_mut() {
            Some(first) if first.0 == pace => first.1 += change,
            Some(first) if first.0 < pace => {
                *self.limits.entry(pace.to_bits()).or_default() += change;
            }
            _ => self.sorted.push_front((pace, change)),
        }
    }

    /// Removes and returns the first breakpoint if `predicate` holds for its pace; otherwise
    /// returns that pace as the error.
    #[inline]
    fn pop_first(
        &mut self,
        predicate: impl Fn(f64) -> bool,
    ) -> std::result::Result<(f64, f64), f64> {
        let pace = self
            .sorted
            .front()
            .map_or(f64::INFINITY, |breakpoint| breakpoint.0);
        match self.limits.first_entry() {
            Some(limit) if f64::from_bits(*limit.key()) < pace => {
                let pace = f64::from_bits(*limit.key());
                predicate(pace).then(|| (pace, limit.remove())).ok_or(pace)
            }
            _ if pace.is_finite() && predicate(pace) => self.sorted.pop_front().ok_or(pace),
            _ => Err(pace),
        }
    }

    /// Like [`Self::pop_first`], for the last breakpoint.
    #[inline]
    fn pop_last(
        &mut self,
        predicate: impl Fn(f64) -> bool,
    ) -> std::result::Result<(f64, f64), f64> {
        let pace = self.sorted.back().map_or(-1.0, |breakpoint| breakpoint.0);
        match self.limits.last_entry() {
            Some(limit) if f64::from_bits(*limit.key()) > pace => {
                let pace = f64::from_bits(*limit.key());
                predicate(pace).then(|| (pace, limit.remove())).ok_or(pace)
            }
            _ if pace >= 0.0 && predicate(pace) => self.sorted.pop_back().ok_or(pace),
            _ => Err(pace.max(0.0)),
        }
    }
}

/// The function F: `minimum` up to the first breakpoint, and `slope · λ + offset` after the last.
struct PassingTime {
    breakpoints: Breakpoints,
    minimum: f64,
    slope: f64,
    offset: f64,
}

impl PassingTime {
    /// Adds `max(λ * length, min_time)` to F, for a leg of `length` that takes at least `min_time`.
    fn add_leg(&mut self, length: f64, min_time: f64) {
        self.minimum += min_time;
        let limit = min_time / length;
        if limit.is_finite() {
            self.breakpoints.insert_breakpoint(limit.abs(), length);
            self.slope += length;
        } else {
            self.offset += min_time;
        }
    }

    /// Clips F from below at `earliest`, and returns the pace up to which F changed.
    fn clip_below(&mut self, earliest: f64) -> f64 {
        if earliest <= self.minimum {
            return 0.0;
        }
        let (mut pace, mut time, mut slope) = (0.0, self.minimum, 0.0);
        self.minimum = earliest;
        let next = loop {
            match (self.breakpoints)
                .pop_first(|break_pace| time + slope * (break_pace - pace) < earliest)
            {
                Ok((break_pace, change)) => {
                    (time, slope, pace) = (
                        time + slope * (break_pace - pace),
                        slope + change,
                        break_pace,
                    );
                }
                Err(next) => break next,
            }
        };
        if next.is_infinite() {
            slope = self.slope;
            if slope == 0.0 {
                self.offset = earliest;
                return f64::INFINITY;
            }
        }
        let crossing = (pace + (earliest - time) / slope).min(next).max(pace);
        self.breakpoints.sorted.push_front((crossing, slope));
        crossing
    }

    /// Clips F from above at `latest`, and returns the pace from which F changed.
    fn clip_above(&mut self, latest: f64) -> f64 {
        if latest.is_infinite() || (self.slope == 0.0 && self.offset <= latest) {
            return f64::INFINITY;
        }
        let (mut slope, mut offset, mut above) = (self.slope, self.offset, f64::INFINITY);
        (self.slope, self.offset) = (0.0, latest);
        let below = loop {
            match self
                .breakpoints
                .pop_last(|break_pace| slope * break_pace + offset > latest)
            {
                Ok((break_pace, change)) => {
                    (slope, offset, above) =
                        (slope - change, offset + change * break_pace, break_pace);
                }
                Err(below) => break below,
            }
        };
        if self.breakpoints.sorted.is_empty() && self.breakpoints.limits.is_empty() {
            return 0.0;
        }
        let crossing = ((latest - offset) / slope).min(above).max(below);
        self.breakpoints.sorted.push_back((crossing, -slope));
        crossing
    }
}

/// Returns the times at which to pass the points of a route with minimum energy.
///
/// Leg i runs from point i to point i + 1, has `length[i]` ≥ 0, and takes at least `min_times[i]` ≥
/// 0 (0 without `min_times`). Point i is passed between `earliest[i]` and `latest[i]`, which may be
/// infinite except for the first earliest and the last latest time.
///
/// Takes O(n log s) time for n points and s distinct speed limits.
pub fn compute_taut_string(
    length: &[f64],
    min_times: Option<&[f64]>,
    earliest: &[f64],
    latest: &[f64],
) -> Result<Vec<f64>> {
    let leg_count = length.len();
    let have_valid_lengths = earliest.len() == leg_count + 1 && latest.len() == leg_count + 1;
    if !have_valid_lengths || min_times.is_some_and(|min_times| min_times.len() != leg_count) {
        return Err(Error::Invalid(
            "a corridor must have one more point than it has legs".into(),
        ));
    }
    if !(earliest[0].is_finite() && latest[leg_count].is_finite()) {
        let message = "the first earliest time and the last latest time must be finite";
        return Err(Error::Invalid(message.into()));
    }
    require_memory(leg_count as u128 * 96, || {
        format!("a corridor of {leg_count} legs")
    })?;
    let min_time = |leg: usize| min_times.map_or(0.0, |times| times[leg]);
    let mut passing_time = PassingTime {
        breakpoints: Breakpoints::default(),
        minimum: earliest[0],
        slope: 0.0,
        offset: earliest[0],
    };
    // Until the backward pass, `times` holds F(∞). `paces` holds the range in which F is not
    // clipped.
    let mut times = allocate_filled(leg_count + 1, earliest[0])?;
    let (mut paces, mut poller) = (
        try_with_capacity(leg_count + 1)?,
        InterruptPoller::default(),
    );
    for point in 0..=leg_count {
        if let Some(leg) = point.checked_sub(1) {
            passing_time.add_leg(length[leg], min_time(leg));
        }
        let from = passing_time.clip_below(earliest[point]);
        let tolerance = 1e-11 * (passing_time.minimum.abs() + earliest[0].abs());
        if passing_time.minimum - latest[point] > tolerance {
            return Err(Error::Invalid(format!(
                "the corridor is closed: point {point} cannot be passed before {}, but its latest \
                 time is {}",
                passing_time.minimum, latest[point]
            )));
        }
        let to = passing_time.clip_above(latest[point]);
        let bounded = passing_time.slope == 0.0;
        times[point] = if bounded {
            passing_time.offset
        } else {
            f64::INFINITY
        };
        paces.push((from, to));
        poller.step(4)?;
    }
    let (mut pace, mut next_time) = (f64::INFINITY, f64::INFINITY);
    for point in (0..=leg_count).rev() {
        let (from, to) = paces[point];
        let time = if pace > to {
            pace = to;
            latest[point]
        } else if pace < from {
            earliest[point]
        } else if pace.is_infinite() {
            times[point]
        } else {
            next_time - (pace * length[point]).max(min_time(point))
        };
        pace = pace.max(from);
        next_time = time.min(next_time).min(latest[point]).max(earliest[point]);
        times[point] = next_time;
    }
    Ok(times)
}
