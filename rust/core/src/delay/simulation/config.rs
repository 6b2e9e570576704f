//! The configuration of a simulation.

use super::random::Distribution;
use crate::delay::timetable::Timetable;
use crate::delay::waiting::WaitingRule;
use crate::graph::NONE;
use crate::{Error, Result};

/// The maximum number of periods in one run, including the warm-up.
pub const MAX_PERIODS: u32 = 1_000_000;

/// The maximum number of punctuality thresholds.
pub const MAX_THRESHOLDS: usize = 16;

/// How an activity contributes to a train's own delay, which it would have alone on the line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Role {
    /// A turnaround: its extra time is own delay, but its source's delay is not.
    #[default]
    NewTrip,
    /// A run or a dwell: it carries the own delay forward.
    SameTrip,
    /// A headway or a transfer: it contributes no own delay.
    OtherTrain,
}

/// Optional per-event and per-activity parameters. An empty slice selects the default for all
/// entries.
#[derive(Debug, Clone, Copy, Default)]
pub struct TrainModel<'a> {
    /// For each event, its minimum delay; 0 by default.
    pub floor: &'a [i64],
    /// For each event, the index of the distribution of its start delay, or [`NONE`].
    pub start_distribution_indices: &'a [u32],
    /// For each event, the offset added to its start delay.
    pub start_offset: &'a [i64],
    /// For each activity, its role.
    pub role: &'a [Role],
    /// For each activity, the offset added to its extra time, or to its lateness in a change table.
    pub offset: &'a [i64],
    /// For each activity, whether its minimum time holds even if its change table gives less.
    pub enforces_minimum: &'a [bool],
    /// For each activity, a shared random key, or 0 for none. Activities draw the same number if
    /// key + period is equal.
    pub shared: &'a [u64],
}

/// The random model of a simulation, and the statistics to collect.
#[derive(Debug, Clone, Copy)]
pub struct SimulationConfig<'a> {
    /// The distributions of primary delays.
    pub distributions: &'a [Distribution],
    /// For each activity, the index of its distribution, or [`NONE`]. An activity on a circuit
    /// without tokens gets no delay, since the circuit would deadlock.
    pub distribution_indices: &'a [u32],
    /// The minimum time of each activity.
    pub minimum: &'a [i64],
    /// A random key for each event. Activities between events with the same keys draw the same
    /// numbers, even in different timetables.
    pub keys: &'a [u64],
    /// Start delays, roles and offsets.
    pub trains: TrainModel<'a>,
    /// The waiting rule.
    pub waiting: &'a WaitingRule,
    /// The number of groups of events, such as lines and stops.
    pub group_count: usize,
    /// For each event, the groups that it belongs to, padded with [`NONE`].
    pub membership: &'a [[u32; 3]],
    /// The punctuality thresholds: an event is punctual if its delay is at most this many ticks.
    pub thresholds: &'a [i64],
    /// The number of initial periods that are simulated but not counted.
    pub warmup: u32,
    /// The number of counted periods.
    pub periods: u32,
    /// The random seed.
    pub seed: u64,
}

/// Fails if a length or an index in `config` does not match `timetable`, if a threshold is
/// negative, or if the number of periods, groups or thresholds is out of range.
pub(super) fn validate_config(timetable: &Timetable, config: &SimulationConfig) -> Result<()> {
    config.waiting.validate_length(timetable)?;
    let end = config.warmup.saturating_add(config.periods);
    if end > MAX_PERIODS || timetable.event_count() as u64 * u64::from(end) >= 1 << 34 {
        return Err(Error::Limit(
            "a run has at most a million periods, and events × periods must be less than 2³⁴"
                .into(),
        ));
    }
    let is_index_below =
        |count: usize| move |&index: &u32| index == NONE || (index as usize) < count;
    let is_valid = config.periods > 0
        && (timetable.is_periodic() || end == 1)
        && config.distribution_indices.len() == timetable.activity_count()
        && (config.distribution_indices.iter()).all(is_index_below(config.distributions.len()))
        && (config.trains.start_distribution_indices.iter())
            .all(is_index_below(config.distributions.len()))
        && config.minimum.len() == timetable.activity_count()
        && config.keys.len() == timetable.event_count()
        && config.membership.len() == timetable.event_count()
        && (config.membership.iter().flatten()).all(is_index_below(config.group_count))
        && config.group_count <= 3 * timetable.event_count() + 1
        && config.thresholds.len() <= MAX_THRESHOLDS
        && config.thresholds.iter().all(|&ticks| ticks >= 0);
    match is_valid {
        true => Ok(()),
        false => Err(Error::Invalid(
            "a length or an index in the simulation's model does not match the timetable".into(),
        )),
    }
}
