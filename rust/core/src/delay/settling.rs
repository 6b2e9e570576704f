//! Detection of delays that never settle.

use rustc_hash::FxHashMap;

use super::result::DelayedEvent;
use super::timetable::Timetable;
use super::waiting::WaitingRule;
use crate::Result;
use crate::graph::{Adjacency, Arcs, find_circuit};
use crate::runtime::InterruptPoller;

/// Returns whether some activity delays its target in every period, even without a primary delay.
pub(super) fn has_permanent_delay(timetable: &Timetable, waiting: &WaitingRule) -> bool {
    let delays_target = |&activity: &u32| {
        let required_delay = -timetable.slack()[activity as usize];
        match timetable.is_on_circuit(activity) {
            true => waiting.get_passed_delay_on_circuit(activity, required_delay) > 0,
            false => waiting.get_passed_delay(activity, required_delay) > 0,
        }
    };
    timetable.is_periodic() && timetable.violations().iter().any(delays_target)
}

/// Returns whether the `recent` delayed events include a circuit with tokens that absorbs no delay.
///
/// `recent` must come after the last primary delay and dropped transfer, and `max_pending` is the
/// largest pending delay. From then on the maximum delay cannot grow. If it never reaches zero, it
/// becomes constant, and then it propagates around such a circuit. So the result is true for a
/// sufficiently long window of every delay that never settles, and for no other delay.
pub(super) fn has_persistent_circuit(
    timetable: &Timetable,
    waiting: &WaitingRule,
    recent: &[DelayedEvent],
    max_pending: i64,
) -> Result<bool> {
    let max_delay = recent
        .iter()
        .map(|delayed| delayed.delay)
        .fold(max_pending, i64::max);
    let (mut node_indices, mut poller) = (FxHashMap::default(), InterruptPoller::default());
    for delayed in recent {
        let next_index = node_indices.len() as u32;
        node_indices.entry(delayed.event).or_insert(next_index);
        poller.step(1)?;
    }
    let (mut source, mut target, mut has_token) = (Vec::new(), Vec::new(), Vec::new());
    for (&event, &from) in &node_indices {
        for arc in timetable.outgoing(event) {
            if arc.slack != 0 {
                continue;
            }
            let passed_delay = match timetable.is_on_circuit(arc.activity) {
                true => waiting.get_passed_delay_on_circuit(arc.activity, max_delay),
                false => waiting.get_passed_delay(arc.activity, max_delay),
            };
            if passed_delay > 0
                && let Some(&to) = node_indices.get(&arc.event)
            {
                source.push(from);
                target.push(to);
                has_token.push(arc.tokens > 0);
            }
        }
        poller.step(8)?;
    }
    let arcs = Arcs::new(node_indices.len(), &source, &target)?;
    Ok(find_circuit(&Adjacency::new(arcs)?, |arc| has_token[arc])?.is_some())
}
