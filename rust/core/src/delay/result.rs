//! The result of a delay propagation.

use super::timetable::Timetable;

/// The maximum number of delayed events, over all periods, in one propagation.
pub const MAX_DELAYED_EVENTS: usize = 10_000_000;

/// An event with a positive delay in one period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DelayedEvent {
    /// The index of the event.
    pub event: u32,
    /// The period in which it is delayed.
    pub period: u32,
    /// The delay in ticks.
    pub delay: i64,
    /// The part of `delay` that would remain if all other events were on time.
    pub primary: i64,
    /// The activity that determines the delay, or `NONE` if the event's primary delay does.
    pub cause: u32,
    /// The index in [`Propagation::delayed_events`] of the source of `cause`, or `NONE` if that
    /// source is on time.
    pub parent: u32,
}

/// A connection whose train departs before the feeder's passengers arrive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MissedConnection {
    /// The index of the transfer activity.
    pub activity: u32,
    /// The period of the activity's source.
    pub period: u32,
    /// The additional ticks that the train would have had to wait.
    pub short_by: i64,
}

/// The reason why a propagation ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// All delays have been absorbed.
    Settled,
    /// It is proved that some delay persists indefinitely.
    NeverSettles,
    /// The requested number of periods ended before either of the other outcomes was established.
    Truncated,
}

/// The result of [`super::propagate_delays`].
#[derive(Debug, Clone)]
pub struct Propagation {
    /// The delayed events, sorted by period, rank and index.
    pub delayed_events: Vec<DelayedEvent>,
    /// The missed connections.
    pub missed: Vec<MissedConnection>,
    /// The reason why the propagation ended.
    pub outcome: Outcome,
    /// The number of periods propagated. For [`Outcome::Settled`], this is the settling period.
    pub periods: u32,
}

impl Propagation {
    /// The total delay minus the primary delays, in ticks, over the propagated periods.
    pub fn knock_on(&self) -> i128 {
        let knock_on = |delayed: &DelayedEvent| i128::from(delayed.delay - delayed.primary);
        self.delayed_events.iter().map(knock_on).sum()
    }

    /// Returns the index of `event` in [`Self::delayed_events`] if it is delayed in `period`, in
    /// O(log n) time for n delayed events.
    pub fn find_event(&self, timetable: &Timetable, event: u32, period: u32) -> Option<usize> {
        let key = |event, period| (period, timetable.rank(event), event);
        let search_key = key(event, period);
        (self.delayed_events)
            .binary_search_by_key(&search_key, |delayed| key(delayed.event, delayed.period))
            .ok()
    }
}
