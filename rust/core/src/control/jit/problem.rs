//! A timetable problem. Each constraint belongs to a *rule*, which is one requirement of the user.
//! Conflicts are reported as sets of rules.

use crate::{Error, Result};

/// The maximum magnitude of an input date or duration. Dates are stored as `f64`, which is exact
/// far beyond this, can represent ⊤, and has SIMD comparisons on every processor.
const MAX_MAGNITUDE: u64 = 1 << 47;

/// One departure from one stop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Departure {
    /// The zero-based index of the stop.
    pub stop: u32,
    /// The zero-based index of the departure at that stop.
    pub index: u32,
}

/// A stop, which has a non-decreasing row of dates.
#[derive(Debug, Clone, Copy)]
pub struct Stop {
    /// The number of dates, at least 1.
    pub departure_count: u32,
    /// The index in [`Problem::headways`] of the minimum gap between consecutive dates.
    pub min_headway: Option<u32>,
    /// The index in [`Problem::headways`] of the maximum gap between consecutive dates.
    pub max_headway: Option<u32>,
}

/// A range of dates in which a headway is constant.
#[derive(Debug, Clone, Copy)]
pub struct HeadwayBand {
    /// The date from which `gap` applies.
    pub start: i64,
    /// The headway.
    pub gap: i64,
}

/// A gap `h(t)` that depends on the date.
///
/// As a maximum it requires `x[k + 1] ≤ t + h(t)` for all `t ≥ x[k]`, and as a minimum `x[k − 1] ≤
/// t − h(t)` for all `t ≥ x[k]`. Quantifying over all later `t` makes both bounds isotone.
#[derive(Debug, Clone)]
pub struct Headway {
    /// The rule that it belongs to.
    pub rule: u32,
    /// The bands, in order of their start. The first also applies before its start.
    pub bands: Vec<HeadwayBand>,
}

/// The constraints `x[target + j] ≤ x[source + j] + weight` for `j` in `0..count`.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    /// The rule that it belongs to.
    pub rule: u32,
    /// The first departure that provides a bound.
    pub source: Departure,
    /// The first departure that is bounded.
    pub target: Departure,
    /// The number of pairs.
    pub count: u32,
    /// How much later the target may be. It is negative if the source waits for the target.
    pub weight: i64,
}

/// An upper bound on the date of a departure.
#[derive(Debug, Clone, Copy)]
pub struct Deadline {
    /// The rule that it belongs to.
    pub rule: u32,
    /// The departure.
    pub departure: Departure,
    /// Its latest date.
    pub date: i64,
}

/// A lower bound on the date of a departure.
#[derive(Debug, Clone, Copy)]
pub struct Floor {
    /// The rule that it belongs to.
    pub rule: u32,
    /// The departure.
    pub departure: Departure,
    /// Its earliest date.
    pub date: i64,
}

/// The constraint that at least `departure_count` dates of a stop lie from `start` to `end`
/// inclusive.
#[derive(Debug, Clone, Copy)]
pub struct Peak {
    /// The rule that it belongs to.
    pub rule: u32,
    /// The stop.
    pub stop: u32,
    /// The required number of departures, at least 1.
    pub departure_count: u32,
    /// The first date of the window.
    pub start: i64,
    /// The last date of the window.
    pub end: i64,
}

/// Stops and constraints. Solving is fastest if the stops of a line have consecutive indices.
#[derive(Debug, Clone, Default)]
pub struct Problem {
    /// The number of rules.
    pub rule_count: u32,
    /// The rows of dates.
    pub stops: Vec<Stop>,
    /// The headways that stops refer to.
    pub headways: Vec<Headway>,
    /// Runs, connections, and limits on waiting and travel times.
    pub links: Vec<Link>,
    /// Upper bounds on dates.
    pub deadlines: Vec<Deadline>,
    /// Lower bounds on dates.
    pub floors: Vec<Floor>,
    /// Time windows that require departures.
    pub peaks: Vec<Peak>,
}

/// Fails with a message that states `requirement` unless `condition` is true.
fn ensure_valid(condition: bool, requirement: &str) -> Result<()> {
    if condition {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "in a timetable problem, {requirement}"
    )))
}

impl Problem {
    /// Fails if an index is out of range, a date or duration exceeds ±2⁴⁷, a stop or peak has no
    /// departures, or a headway's bands are missing, unordered or negative.
    pub(super) fn validate_constraints(&self) -> Result<()> {
        let check_entry = |rule: u32, values: &[i64]| {
            ensure_valid(
                rule < self.rule_count,
                "every constraint must belong to a rule",
            )?;
            let is_in_range = values
                .iter()
                .all(|value| value.unsigned_abs() <= MAX_MAGNITUDE);
            ensure_valid(is_in_range, "dates and durations must lie within ±2⁴⁷")
        };
        for stop in &self.stops {
            ensure_valid(stop.departure_count > 0, "every stop must have a departure")?;
            let mut referenced = stop.min_headway.iter().chain(&stop.max_headway);
            let are_defined = referenced.all(|&headway| (headway as usize) < self.headways.len());
            ensure_valid(are_defined, "a stop's headway indices must be in range")?;
        }
        for Headway { rule, bands } in &self.headways {
            let is_ordered = !bands.is_empty() && bands.is_sorted_by(|a, b| a.start < b.start);
            ensure_valid(is_ordered, "a headway needs bands in increasing order")?;
            for &HeadwayBand { start, gap } in bands {
                check_entry(*rule, &[start, gap])?;
                ensure_valid(gap >= 0, "a headway must not be negative")?;
            }
        }
        for link in &self.links {
            check_entry(link.rule, &[link.weight])?;
            self.check_range(link.source, link.count)?;
            self.check_range(link.target, link.count)?;
        }
        let deadlines = self
            .deadlines
            .iter()
            .map(|deadline| (deadline.rule, deadline.departure, deadline.date));
        for (rule, departure, date) in deadlines.chain(
            self.floors
                .iter()
                .map(|floor| (floor.rule, floor.departure, floor.date)),
        ) {
            check_entry(rule, &[date])?;
            self.check_range(departure, 1)?;
        }
        for peak in &self.peaks {
            check_entry(peak.rule, &[peak.start, peak.end])?;
            let is_valid = peak.departure_count > 0 && (peak.stop as usize) < self.stops.len();
            ensure_valid(
                is_valid,
                "a peak needs a valid stop and at least one departure",
            )?;
        }
        Ok(())
    }

    /// Fails unless the stop of `first` exists and has `count` departures from `first` on.
    pub(super) fn check_range(&self, first: Departure, count: u32) -> Result<()> {
        let stop = self.stops.get(first.stop as usize);
        let end = first.index.checked_add(count);
        let exists = stop
            .zip(end)
            .is_some_and(|(stop, end)| end <= stop.departure_count);
        ensure_valid(exists, "constraints must refer to existing departures")
    }
}
