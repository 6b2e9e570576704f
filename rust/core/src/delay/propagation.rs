//! Propagation of primary delays, visiting only the events that they reach.

use super::propagator::Propagator;
use super::result::{DelayedEvent, Outcome, Propagation};
use super::scenario::{Delay, PrimaryDelays, Scenario};
use super::timetable::Timetable;
use super::waiting::WaitingRule;
use crate::Result;
use crate::graph::NONE;
use crate::runtime::memory::try_reserve;
use crate::runtime::{self, InterruptPoller};

/// Propagates the primary delays of `scenario`, and returns the delayed events and missed
/// connections.
///
/// An activity with negative slack acts as a primary delay in every period. More than
/// [`super::MAX_DELAYED_EVENTS`] delayed events are an [`crate::Error::Limit`].
///
/// Takes O(a log a) time, where a is the number of activities that leave delayed events.
pub fn propagate_delays(timetable: &Timetable, scenario: &Scenario) -> Result<Propagation> {
    let (mut propagation, missed_candidates) =
        Propagator::new(timetable, scenario)?.propagate_all()?;
    let mut poller = InterruptPoller::default();
    for index in 0..propagation.delayed_events.len() {
        let DelayedEvent { cause, period, .. } = propagation.delayed_events[index];
        if cause != NONE {
            let source = timetable.source()[cause as usize];
            let period = period - timetable.tokens()[cause as usize];
            let parent = propagation.find_event(timetable, source, period);
            propagation.delayed_events[index].parent = parent.map_or(NONE, |parent| parent as u32);
        }
        poller.step(16)?;
    }
    // A train that does not wait may still keep the connection, if another cause delays it.
    for mut missed in missed_candidates {
        let activity = missed.activity as usize;
        let period = missed.period.saturating_add(timetable.tokens()[activity]);
        let target_index = propagation.find_event(timetable, timetable.target()[activity], period);
        missed.short_by -= target_index.map_or(0, |target_index| {
            propagation.delayed_events[target_index].delay
        });
        if missed.short_by > 0
            && (period < propagation.periods || propagation.outcome == Outcome::Settled)
        {
            try_reserve(&mut propagation.missed, 1)?;
            propagation.missed.push(missed);
        }
        poller.step(16)?;
    }
    Ok(propagation)
}

/// The aggregate effect of one primary delay.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DelayImpact {
    /// See [`Propagation::knock_on`].
    pub knock_on: i128,
    /// The number of delayed events, over all periods.
    pub delayed_event_count: usize,
    /// The reason why the propagation ended.
    pub outcome: Outcome,
    /// See [`Propagation::periods`].
    pub periods: u32,
}

/// Returns the impact of delaying each of `events` separately by `ticks` in period 0. The
/// propagations run in parallel. `periods` is the number of periods to propagate; with `None`, each
/// propagation ends when its outcome is known.
pub fn compute_knock_on_delays(
    timetable: &Timetable,
    events: &[u32],
    ticks: i64,
    waiting: &WaitingRule,
    periods: Option<u32>,
) -> Result<Vec<DelayImpact>> {
    runtime::map_parallel(events, |&index| {
        let delay = Delay {
            index,
            period: 0,
            ticks,
        };
        let primary = PrimaryDelays {
            events: vec![delay],
            activities: Vec::new(),
        };
        let scenario = Scenario {
            primary: &primary,
            waiting,
            dropped: &[],
            periods,
        };
        let (propagation, _) = Propagator::new(timetable, &scenario)?.propagate_all()?;
        Ok(DelayImpact {
            knock_on: propagation.knock_on(),
            delayed_event_count: propagation.delayed_events.len(),
            outcome: propagation.outcome,
            periods: propagation.periods,
        })
    })
}
