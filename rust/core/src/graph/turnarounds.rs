//! Matching of arriving vehicles to departures.

use crate::runtime::check_interrupt;
use crate::runtime::memory::{try_collect, try_with_capacity};
use crate::{Error, Result};

/// The arrivals or the departures to be matched, as parallel arrays.
#[derive(Debug, Clone, Copy)]
pub struct TerminalEvents<'a> {
    /// The group of each event. Only events of one group are matched.
    pub groups: &'a [i64],
    /// The time of each event. For an arrival, this is when its vehicle is ready to depart.
    pub times: &'a [i64],
}

/// An arrival or a departure. The field order is the sort order, so arrivals precede simultaneous
/// departures.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    group: i64,
    time: i64,
    is_departure: bool,
    index: usize,
}

/// One hour in ticks. Without a period, a vehicle with a longer layover goes to the depot.
const MAX_LAYOVER: i64 = 3_600_000;

/// Returns (arrival, departure) index pairs within each group, in O(n log n) time for n events. The
/// times and `period` are in ticks, which are milliseconds.
///
/// The matching has maximum size and minimum total wait, which minimises the number of vehicles.
/// Matched vehicles depart in order of arrival, except those that go to the depot. With a `period`,
/// the times repeat.
pub fn match_turnarounds(
    arrivals: TerminalEvents,
    departures: TerminalEvents,
    period: Option<i64>,
) -> Result<Vec<(usize, usize)>> {
    if [arrivals, departures]
        .iter()
        .any(|side| side.groups.len() != side.times.len())
    {
        return Err(Error::Invalid(
            "groups and times must have equal lengths".into(),
        ));
    }
    if period.is_some_and(|period| period <= 0) {
        return Err(Error::Invalid("the period must be more than 0".into()));
    }
    let mut events = try_with_capacity(arrivals.times.len() + departures.times.len())?;
    for (is_departure, TerminalEvents { groups, times }) in [(false, arrivals), (true, departures)]
    {
        for (index, (&group, &time)) in groups.iter().zip(times).enumerate() {
            let time = period.map_or(time, |period| time.rem_euclid(period));
            events.push(Event {
                group,
                time,
                is_departure,
                index,
            });
        }
    }
    events.sort_unstable();
    let mut pairs = try_with_capacity(arrivals.times.len().min(departures.times.len()))?;
    for group in events.chunk_by(|a, b| a.group == b.group) {
        check_interrupt()?;
        // Each departure takes the last vehicle to arrive, which leaves unmatched those that would
        // wait longest.
        let mut matched = try_collect(group.iter().map(|_| false))?;
        let mut waiting = try_with_capacity(group.len())?;
        let mut carried_over = 0;
        for is_second_period in [false, true]
            .into_iter()
            .take(1 + usize::from(period.is_some()))
        {
            for (
                position,
                &Event {
                    time,
                    is_departure,
                    index,
                    ..
                },
            ) in group.iter().enumerate()
            {
                if !is_departure && !is_second_period {
                    waiting.push(position);
                } else if is_departure
                    && !matched[position]
                    && let Some(vehicle) = waiting.pop()
                {
                    if period.is_none() && time.saturating_sub(group[vehicle].time) > MAX_LAYOVER {
                        pairs.push((group[vehicle].index, index));
                        continue;
                    }
                    (matched[vehicle], matched[position]) = (true, true);
                    carried_over += usize::from(is_second_period);
                }
            }
        }
        let iter_matched = |departures_only| {
            let selected = group
                .iter()
                .zip(&matched)
                .filter(move |(event, is_matched)| {
                    **is_matched && event.is_departure == departures_only
                });
            selected.map(|(event, _)| event.index)
        };
        pairs.extend(iter_matched(false).zip(iter_matched(true).cycle().skip(carried_over)));
    }
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::make_seeded_config;

    fn compute_wait(arrival: i64, departure: i64, period: Option<i64>) -> Option<i64> {
        let wait = departure - arrival;
        Some(period.map_or(wait, |period| wait.rem_euclid(period))).filter(|&wait| wait >= 0)
    }

    fn make_single_group(times: &[i64]) -> TerminalEvents<'_> {
        let groups = &[7; 5][..times.len()];
        TerminalEvents { groups, times }
    }

    /// Returns the lexicographic maximum of (pair count, −total wait) over all matchings.
    fn find_best_matching(
        arrivals: &[i64],
        departures: &[i64],
        used: u32,
        period: Option<i64>,
    ) -> (usize, i64) {
        let Some((&first, rest)) = arrivals.split_first() else {
            return (0, 0);
        };
        let candidates = (0..departures.len())
            .filter(|departure| used & 1 << departure == 0)
            .filter_map(|departure| {
                let wait = compute_wait(first, departures[departure], period)?;
                let (pairs, total) =
                    find_best_matching(rest, departures, used | 1 << departure, period);
                Some((pairs + 1, total - wait))
            });
        candidates.fold(find_best_matching(rest, departures, used, period), Ord::max)
    }

    #[test]
    fn depot_layover_is_excluded_from_first_in_first_out_order() {
        let (arrivals, departures) = ([0, 10, 30], [20, 40, 2 * MAX_LAYOVER]);
        let (arrivals, departures) = (make_single_group(&arrivals), make_single_group(&departures));
        let mut pairs = match_turnarounds(arrivals, departures, None).unwrap();
        pairs.sort_unstable();
        assert_eq!(pairs, [(0, 2), (1, 0), (2, 1)]);
    }

    proptest! {
        #![proptest_config(make_seeded_config(500))]
        #[test]
        fn match_turnarounds_matches_brute_force(
            arrivals in prop::collection::vec(0..20i64, 0..5),
            departures in prop::collection::vec(0..20i64, 0..5),
            period in prop::option::of(Just(12i64)),
        ) {
            let sides = [&arrivals, &departures].map(|times| make_single_group(times));
            let pairs = match_turnarounds(sides[0], sides[1], period).unwrap();
            let waits = pairs.iter().map(|&(arrival, departure)| {
                compute_wait(arrivals[arrival], departures[departure], period).unwrap()
            });
            let total: i64 = waits.sum();
            let expected = find_best_matching(&arrivals, &departures, 0, period);
            prop_assert_eq!((pairs.len(), -total), expected);
        }
    }
}
