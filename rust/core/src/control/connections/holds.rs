//! The trains that a strategy holds.

use super::expansion::index_delays;
use super::fallible::try_push;
use super::incident::Incident;
use crate::Result;
use crate::delay::{Arc, Propagation};
use crate::runtime::InterruptPoller;

/// A connection that is kept only because its train is held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hold {
    /// The index of the transfer activity.
    pub activity: u32,
    /// The period of the activity's source.
    pub period: u32,
    /// How long the train must wait for this feeder after it is otherwise ready, in ticks.
    pub ticks: i64,
}

/// Returns the connections in `propagation` for which a train is held.
pub(super) fn find_holds(incident: &Incident, propagation: &Propagation) -> Result<Vec<Hold>> {
    let timetable = incident.timetable;
    let event_delays = index_delays(&incident.primary.events);
    let extra_times = index_delays(&incident.primary.activities);
    let (mut holds, mut poller) = (Vec::new(), InterruptPoller::default());
    for (index, delayed) in propagation.delayed_events.iter().enumerate() {
        poller.step(4)?;
        if !incident.is_transfer(delayed.cause) {
            continue;
        }
        // On a circuit without tokens, the feeder's delay may itself be caused by this event.
        let is_self_caused = |source: usize| {
            let parent = |&child: &usize| Some(propagation.delayed_events[child].parent as usize);
            let has_same_rank = |&other: &usize| {
                let rank = |event| timetable.rank(event);
                (propagation.delayed_events.get(other)).is_some_and(|candidate| {
                    candidate.period == delayed.period
                        && rank(candidate.event) == rank(delayed.event)
                })
            };
            let chain = std::iter::successors(Some(source), |child| {
                has_same_rank(child).then(|| parent(child))?
            });
            chain.into_iter().any(|other| other == index)
        };
        let required = |arc: &Arc| {
            let period = delayed.period.checked_sub(arc.tokens)?;
            let source = propagation.find_event(timetable, arc.event, period);
            let delay = source.map_or(0, |source| propagation.delayed_events[source].delay);
            let extra_time = extra_times.get(&(arc.activity, period)).unwrap_or(&0);
            (!source.is_some_and(is_self_caused))
                .then_some((period, delay + extra_time - arc.slack))
        };
        let arcs = timetable.incoming(delayed.event);
        let non_transfers = arcs
            .iter()
            .filter(|arc| !incident.is_transfer(arc.activity));
        let primary_delay = event_delays
            .get(&(delayed.event, delayed.period))
            .copied()
            .unwrap_or(0);
        let ready_delay = non_transfers
            .filter_map(required)
            .fold(primary_delay, |latest, (_, delay)| latest.max(delay));
        for arc in arcs.iter().filter(|arc| incident.is_transfer(arc.activity)) {
            if let Some((period, required)) = required(arc)
                && ready_delay < required
                && required <= delayed.delay
            {
                let hold = Hold {
                    activity: arc.activity,
                    period,
                    ticks: required - ready_delay,
                };
                try_push(&mut holds, hold)?;
            }
        }
        poller.step(64 * arcs.len())?;
    }
    Ok(holds)
}
