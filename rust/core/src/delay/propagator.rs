//! The propagation loop: a priority queue of pending delays, processed in order of period and rank.

use std::cell::Cell;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use rustc_hash::FxHashMap;

use super::result::{DelayedEvent, MAX_DELAYED_EVENTS, MissedConnection, Outcome, Propagation};
use super::scenario::{PrimaryDelays, Scenario};
use super::settling::{has_permanent_delay, has_persistent_circuit};
use super::timetable::{Arc, MAX_TICKS, Timetable};
use super::waiting::{UNLIMITED, WaitingRule};
use crate::graph::{NONE, relax_arcs};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::try_reserve;
use crate::{Error, Result};

/// A delay that never settles is propagated for at least this many periods, to show its pattern.
const MIN_PERSISTENT_PERIODS: u64 = 10;

/// A delay queued for an event. A delay of zero only causes the event's activities to be evaluated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct PendingDelay {
    /// The period in the upper 32 bits, and the event's rank in the lower 32.
    key: u64,
    event: u32,
    cause: u32,
    delay: i64,
    primary: i64,
}

impl PendingDelay {
    /// Returns a primary delay of `ticks` for `event` in `period`.
    fn new(timetable: &Timetable, event: u32, period: u32, ticks: i64) -> Self {
        Self {
            key: u64::from(period) << 32 | u64::from(timetable.rank(event)),
            event,
            cause: NONE,
            delay: ticks,
            primary: ticks,
        }
    }

    fn period(&self) -> u32 {
        (self.key >> 32) as u32
    }

    /// Keeps the larger delay. On a tie, the event's primary delay is the cause, or else the
    /// activity with the lowest index.
    fn merge_delay(&mut self, other: &Self) {
        self.primary = self.primary.max(other.primary);
        if (other.delay, self.cause.wrapping_add(1)) > (self.delay, other.cause.wrapping_add(1)) {
            (self.delay, self.cause) = (other.delay, other.cause);
        }
    }
}

impl Ord for PendingDelay {
    /// Reverses the order of keys, so that the max-heap pops the earliest.
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl PartialOrd for PendingDelay {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The extra time and dispatching decision of an activity in one period.
#[derive(Debug, Clone, Copy, Default)]
struct ActivityOverride {
    extra_time: i64,
    dropped: bool,
}

/// The state of one propagation.
pub(super) struct Propagator<'a> {
    timetable: &'a Timetable,
    waiting: &'a WaitingRule,
    horizon: Option<u32>,
    overrides: FxHashMap<(u32, u32), ActivityOverride>,
    /// The first period after all primary delays and dropped transfers.
    first_undisturbed_period: u64,
    pending: BinaryHeap<PendingDelay>,
    delayed_events: Vec<DelayedEvent>,
    /// Connections that were not waited for in full, each with the delay that it required.
    missed_candidates: Vec<MissedConnection>,
    poller: InterruptPoller,
}

impl<'a> Propagator<'a> {
    /// Validates `scenario`, and queues its primary delays.
    pub(super) fn new(timetable: &'a Timetable, scenario: &Scenario<'a>) -> Result<Self> {
        scenario.waiting.validate_length(timetable)?;
        let mut propagator = Self {
            timetable,
            waiting: scenario.waiting,
            horizon: scenario.periods,
            overrides: FxHashMap::default(),
            first_undisturbed_period: 0,
            pending: BinaryHeap::new(),
            delayed_events: Vec::new(),
            missed_candidates: Vec::new(),
            poller: InterruptPoller::default(),
        };
        let PrimaryDelays { events, activities } = scenario.primary;
        for delay in events.iter().chain(activities) {
            if !(0..=MAX_TICKS).contains(&delay.ticks) {
                return Err(Error::Invalid(
                    "a primary delay must be from 0 to 2⁵² ticks".into(),
                ));
            }
            propagator.mark_disturbed(delay.period)?;
        }
        for delay in events {
            timetable.check_events(&[delay.index])?;
            let entry = PendingDelay::new(timetable, delay.index, delay.period, delay.ticks);
            propagator.pending.push(entry);
        }
        for delay in activities {
            let activity_override = propagator.get_override_mut(delay.index, delay.period)?;
            activity_override.extra_time = activity_override.extra_time.max(delay.ticks);
            // A waiting limit would hide the deadlock among the circuit's events.
            if timetable.is_on_circuit(delay.index)
                && propagator.waiting.get_limit(delay.index) < UNLIMITED
            {
                return Err(make_deadlock_error(delay.period));
            }
            propagator.enqueue_source(delay.index, delay.period);
        }
        for &(activity, period) in scenario.dropped {
            propagator.mark_disturbed(period)?;
            propagator.get_override_mut(activity, period)?.dropped = true;
        }
        Ok(propagator)
    }

    /// Records that `period` has a primary delay or a dropped transfer.
    fn mark_disturbed(&mut self, period: u32) -> Result<()> {
        if period > 0 && !self.timetable.is_periodic() {
            return Err(Error::Invalid(
                "a timetable that is not periodic has only period 0".into(),
            ));
        }
        self.first_undisturbed_period = self
            .first_undisturbed_period
            .max(u64::from(advance_period(period, 0)?) + 1);
        Ok(())
    }

    /// Returns the override of `activity` in `period`, inserting a default one if there is none.
    /// Fails if `activity` is out of range.
    fn get_override_mut(&mut self, activity: u32, period: u32) -> Result<&mut ActivityOverride> {
        self.timetable.check_activity(activity)?;
        Ok(self.overrides.entry((activity, period)).or_default())
    }

    /// Ensures that `activity` is evaluated in `period` even if its source is on time.
    fn enqueue_source(&mut self, activity: u32, period: u32) {
        let source = self.timetable.source()[activity as usize];
        (self.pending).push(PendingDelay::new(self.timetable, source, period, 0));
    }

    /// Returns the delayed events, with `parent` unset, and the connections that may be missed.
    pub(super) fn propagate_all(mut self) -> Result<(Propagation, Vec<MissedConnection>)> {
        let is_permanent = has_permanent_delay(self.timetable, self.waiting);
        let mut never_settles = is_permanent;
        let end = self.horizon.map_or(u64::MAX, u64::from);
        let (mut next_check, mut window_start) = (
            self.first_undisturbed_period + MIN_PERSISTENT_PERIODS,
            self.first_undisturbed_period,
        );
        let mut period = 0;
        let outcome = loop {
            if period >= next_check.min(end) {
                never_settles = never_settles || self.is_persistent(window_start)?;
                if period >= end || never_settles && self.horizon.is_none() {
                    period = period.min(end);
                    break if never_settles {
                        Outcome::NeverSettles
                    } else {
                        Outcome::Truncated
                    };
                }
                // The window doubles, so that it eventually covers a full traversal of any circuit.
                (window_start, next_check) = (period, 2 * period - self.first_undisturbed_period);
            }
            self.propagate_period(period as u32)?;
            period = match self.pending.peek() {
                _ if is_permanent => period + 1,
                Some(entry) => entry.period().into(),
                None => {
                    period = self
                        .delayed_events
                        .last()
                        .map_or(0, |delayed| delayed.period + 1)
                        .into();
                    break Outcome::Settled;
                }
            };
        };
        let propagation = Propagation {
            delayed_events: self.delayed_events,
            missed: Vec::new(),
            outcome,
            periods: period as u32,
        };
        Ok((propagation, self.missed_candidates))
    }

    /// Whether the delays from period `window_start` on prove that the delay never settles.
    fn is_persistent(&self, window_start: u64) -> Result<bool> {
        let first = (self.delayed_events)
            .partition_point(|delayed| u64::from(delayed.period) < window_start);
        let pending = self.pending.iter().map(|entry| entry.delay).max();
        let recent = &self.delayed_events[first..];
        has_persistent_circuit(self.timetable, self.waiting, recent, pending.unwrap_or(0))
    }

    /// Finalizes the delays of `period`, in order of rank.
    fn propagate_period(&mut self, period: u32) -> Result<()> {
        for &activity in self.timetable.violations() {
            self.enqueue_source(activity, period);
        }
        while let Some(mut entry) = self.pop_if(|next| next.period() == period) {
            let key = entry.key;
            if self.timetable.is_cyclic(entry.event) {
                for entry in self.solve_circuit(entry)? {
                    self.finalize_event(&entry)?;
                }
                continue;
            }
            while let Some(other) = self.pop_if(|next| next.key == key) {
                entry.merge_delay(&other);
            }
            self.finalize_event(&entry)?;
        }
        Ok(())
    }

    /// Removes and returns the earliest pending delay if it satisfies `predicate`.
    fn pop_if(&mut self, predicate: impl Fn(&PendingDelay) -> bool) -> Option<PendingDelay> {
        let next = self.pending.peek_mut().filter(|next| predicate(next))?;
        Some(PeekMut::pop(next))
    }

    /// Returns the delay that the target of `arc` requires, and the delay passed on to it if that
    /// is positive.
    #[inline]
    fn traverse_arc(&self, from: &PendingDelay, arc: &Arc) -> Result<(i64, Option<PendingDelay>)> {
        let period = from.period();
        let activity_override =
            match u64::from(period) < self.first_undisturbed_period && !self.overrides.is_empty() {
                true => self.overrides.get(&(arc.activity, period)).copied(),
                false => None,
            };
        let ActivityOverride {
            extra_time,
            dropped,
        } = activity_override.unwrap_or_default();
        let required_delay = from.delay + extra_time - arc.slack;
        if required_delay <= 0 || dropped {
            return Ok((required_delay, None));
        }
        if required_delay > MAX_TICKS << 8 {
            return Err(Error::Overflow("a delay exceeds 2⁶⁰ ticks".into()));
        }
        let key = u64::from(advance_period(period, arc.tokens)?) << 32 | u64::from(arc.rank);
        let delay = match key == from.key {
            true => self
                .waiting
                .get_passed_delay_on_circuit(arc.activity, required_delay),
            false => self.waiting.get_passed_delay(arc.activity, required_delay),
        };
        let entry = PendingDelay {
            key,
            event: arc.event,
            cause: arc.activity,
            delay,
            primary: (extra_time - arc.slack).clamp(0, delay),
        };
        Ok((required_delay, (delay > 0).then_some(entry)))
    }

    /// Records an event whose delay is final, and queues the delays that it passes on.
    fn finalize_event(&mut self, finalized: &PendingDelay) -> Result<()> {
        if finalized.delay > 0 {
            if self.delayed_events.len() == MAX_DELAYED_EVENTS {
                return Err(Error::Limit(format!(
                    "more than {} million events are delayed by period {}. Propagate fewer periods",
                    MAX_DELAYED_EVENTS / 1_000_000,
                    finalized.period()
                )));
            }
            try_reserve(&mut self.delayed_events, 1)?;
            self.delayed_events.push(DelayedEvent {
                event: finalized.event,
                period: finalized.period(),
                delay: finalized.delay,
                primary: finalized.primary,
                cause: finalized.cause,
                parent: NONE,
            });
        }
        let arcs = self.timetable.outgoing(finalized.event);
        (self.pending.try_reserve(arcs.len())).map_err(|_| {
            Error::Memory("the pending delays need more memory than is available".into())
        })?;
        for arc in arcs {
            let (required_delay, entry) = self.traverse_arc(finalized, arc)?;
            if required_delay > entry.map_or(0, |entry| entry.delay) {
                try_reserve(&mut self.missed_candidates, 1)?;
                self.missed_candidates.push(MissedConnection {
                    activity: arc.activity,
                    period: finalized.period(),
                    short_by: required_delay,
                });
            }
            if let Some(entry) = entry.filter(|entry| entry.key != finalized.key) {
                self.pending.push(entry);
            }
        }
        self.poller.step(8 + arcs.len())
    }

    /// Returns the final delays of the events that share the rank of `first`.
    #[cold]
    fn solve_circuit(&mut self, first: PendingDelay) -> Result<Vec<PendingDelay>> {
        let mut entries = vec![first];
        entries.extend(std::iter::from_fn(|| {
            self.pop_if(|next| next.key == first.key)
        }));
        entries.sort_unstable_by_key(|entry| entry.event);
        entries.dedup_by(|other, current| {
            (other.event == current.event)
                .then(|| current.merge_delay(other))
                .is_some()
        });
        let mut entry_indices: FxHashMap<_, _> =
            entries.iter().map(|entry| entry.event).zip(0..).collect();
        // For each event, the length of the path that set its delay; `None` once that delay has
        // been passed on.
        let mut path_lengths = vec![Some(0); entries.len()];
        let entry_count = Cell::new(entries.len());
        let indices = (0..).take_while(|&index| index < entry_count.get());
        relax_arcs(indices, usize::MAX, |index| {
            let (from, Some(length)) = (entries[index], path_lengths[index].take()) else {
                return Ok(false);
            };
            if length >= entries.len() {
                return Err(make_deadlock_error(first.period()));
            }
            for arc in self.timetable.outgoing(from.event) {
                let entry = self.traverse_arc(&from, arc)?.1;
                let Some(entry) = entry.filter(|entry| entry.key == first.key) else {
                    continue;
                };
                let index = *entry_indices.entry(arc.event).or_insert_with(|| {
                    entries.push(PendingDelay::new(
                        self.timetable,
                        arc.event,
                        first.period(),
                        0,
                    ));
                    path_lengths.push(None);
                    entry_count.replace(entries.len())
                });
                let current = &mut entries[index];
                current.primary = current.primary.max(entry.primary);
                // Only a strictly larger delay changes the cause, so that causes form no circuit.
                if entry.delay > current.delay {
                    (current.delay, current.cause) = (entry.delay, entry.cause);
                    path_lengths[index] = Some(length + 1);
                }
            }
            Ok(true)
        })?;
        entries.sort_unstable_by_key(|entry| entry.event);
        Ok(entries)
    }
}

/// Returns `period + tokens`, or an [`Error::Limit`] if that reaches `u32::MAX`.
fn advance_period(period: u32, tokens: u32) -> Result<u32> {
    let period = period.checked_add(tokens).filter(|&sum| sum < u32::MAX);
    period.ok_or_else(|| Error::Limit("the delay lasts for more than 2³² periods".into()))
}

/// Returns the error for extra time in `period` on an activity of a circuit without tokens.
fn make_deadlock_error(period: u32) -> Error {
    Error::Invalid(format!(
        "an activity that is delayed in period {period} lies on a circuit without tokens, whose \
         events would wait for each other. Delay an event instead"
    ))
}
