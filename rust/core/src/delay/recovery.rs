//! Recovery times: the minimum total slack over the paths between two events, which is the largest
//! delay of the first that does not reach the second. They are shortest paths, computed by
//! Dijkstra's algorithm.

use super::timetable::{Arc, Timetable};
use crate::graph::{Adjacency, Arcs, Components, ShortestPaths};
use crate::runtime::memory::{allocate_filled, try_collect};
use crate::{Error, Result, runtime};

/// The direction of a search from an event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Forward, to the events that its delay can reach: its impact.
    From,
    /// Backward, to the events whose delay can reach it: its sensitivity.
    To,
}

const UNREACHED: i64 = i64::MAX;

/// Settles nodes in order of distance from `start`, until `is_last` returns true for one.
fn run_dijkstra<I: Iterator<Item = (u32, i64)>>(
    paths: &mut ShortestPaths<i64>,
    start: u32,
    successors: impl Fn(u32) -> I,
    mut is_last: impl FnMut(u32) -> bool,
) -> Result<()> {
    let overflow = || Error::Overflow("a recovery time exceeds 2⁶³ ticks".into());
    let first_successor = |node| successors(node).next().map(|(target, _)| target);
    paths.search_with_prefetch([(start, 0)], first_successor, |node, distance, paths| {
        for (target, slack) in successors(node) {
            let target_distance = distance.checked_add(slack).filter(|&sum| sum < UNREACHED);
            paths.relax_node(target, target_distance.ok_or_else(overflow)?)?;
        }
        Ok(!is_last(node))
    })
}

/// Returns the distance of `node` in ticks, or +∞ if it was not reached.
fn get_distance(paths: &ShortestPaths<i64>, node: u32) -> f64 {
    (paths.distance(node)).map_or(f64::INFINITY, |&distance| distance as f64)
}

/// Yields the opposite event and the slack of each arc.
fn iter_successors(arcs: &[Arc]) -> impl Iterator<Item = (u32, i64)> {
    arcs.iter().map(|arc| (arc.event, arc.slack))
}

/// Fails if an activity has negative slack, or if an index in `events` is out of range.
fn validate_input(timetable: &Timetable, events: &[u32]) -> Result<()> {
    if let Some(activity) = timetable.violations().first() {
        return Err(Error::Invalid(format!(
            "activity {activity} has negative slack, so recovery times are undefined"
        )));
    }
    timetable.check_events(events)
}

/// Returns the recovery time in ticks between `event` and each event: 0 for `event` itself, and +∞
/// where there is no path.
///
/// Takes O(m log n) time for n events and m activities.
pub fn compute_recovery_times(
    timetable: &Timetable,
    event: u32,
    direction: Direction,
) -> Result<Vec<f64>> {
    validate_input(timetable, &[event])?;
    let arcs = |event| match direction {
        Direction::From => iter_successors(timetable.outgoing(event)),
        Direction::To => iter_successors(timetable.incoming(event)),
    };
    let mut paths = ShortestPaths::new(timetable.event_count(), UNREACHED)?;
    run_dijkstra(&mut paths, event, arcs, |_| false)?;
    try_collect((0..timetable.event_count() as u32).map(|event| get_distance(&paths, event)))
}

/// Returns the row-major matrix of recovery times among `events`: row j holds those from
/// `events[j]`.
///
/// Runs one O(m log n) search for each of `events`, in parallel.
pub fn compute_recovery_matrix(timetable: &Timetable, events: &[u32]) -> Result<Vec<f64>> {
    validate_input(timetable, events)?;
    let mut matrix = allocate_filled(events.len().saturating_mul(events.len()), 0.0)?;
    let mut is_selected = allocate_filled(timetable.event_count(), false)?;
    events
        .iter()
        .for_each(|&event| is_selected[event as usize] = true);
    let distinct_count = is_selected.iter().filter(|&&selected| selected).count();
    runtime::for_each_with(
        matrix.chunks_mut(events.len().max(1)).zip(events),
        || ShortestPaths::new(timetable.event_count(), UNREACHED),
        |paths, (row, &from)| {
            let mut remaining_count = distinct_count;
            let is_last = |event: u32| {
                remaining_count -= usize::from(is_selected[event as usize]);
                remaining_count == 0
            };
            run_dijkstra(
                paths,
                from,
                |event| iter_successors(timetable.outgoing(event)),
                is_last,
            )?;
            (row.iter_mut().zip(events)).for_each(|(time, &to)| *time = get_distance(paths, to));
            Ok(())
        },
    )?;
    Ok(matrix)
}

/// Returns, for each of `events`, the minimum total slack over the paths to the same event in a
/// later period, or +∞ if there is none.
///
/// Runs one O(m log n) search for each of `events`, in parallel.
pub fn compute_circuit_recovery_times(timetable: &Timetable, events: &[u32]) -> Result<Vec<f64>> {
    validate_input(timetable, events)?;
    let arcs = Arcs::new(
        timetable.event_count(),
        timetable.source(),
        timetable.target(),
    )?;
    let components = Components::find_strong(&Adjacency::new(arcs)?)?;
    let component_of = |event: u32| components.labels()[event as usize];
    // Node 2e is event e in the first period, and node 2e + 1 is e in any later one.
    let arcs = |node: u32| {
        let component = component_of(node / 2);
        (timetable.outgoing(node / 2).iter())
            .filter(move |arc| component_of(arc.event) == component)
            .map(move |arc| {
                let is_later = (node & 1) | u32::from(arc.tokens > 0);
                (2 * arc.event + is_later, arc.slack)
            })
    };
    let mut times = allocate_filled(events.len(), 0.0)?;
    runtime::for_each_with(
        times.iter_mut().zip(events),
        || ShortestPaths::new(2 * timetable.event_count(), UNREACHED),
        |paths, (time, &event)| {
            run_dijkstra(paths, 2 * event, arcs, |node| node == 2 * event + 1)?;
            *time = get_distance(paths, 2 * event + 1);
            Ok(())
        },
    )?;
    Ok(times)
}
