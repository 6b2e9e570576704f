"""Checks of a dispatched timetable that use only its table of calls, and nothing of the model."""

from collections import defaultdict
from itertools import combinations, pairwise

# Times are compared in minutes, and files round them to seconds.
TOLERANCE = 1e-6


def get_trips(timetable):
    """Return the calls of each rail or metro trip, as (stop, arrival, departure)."""
    trips = defaultdict(list)
    for call in timetable.calls.iter_rows(named=True):
        if call["mode"] in ("rail", "metro"):
            arrival = call["departure"] if call["arrival"] is None else call["arrival"]
            departure = arrival if call["departure"] is None else call["departure"]
            trips[call["trip"]].append((call["stop"], arrival, departure))
    return trips


def repeat_trips(trips, period, repeats):
    """Return a copy of each trip, named (trip, k), for each number k of periods in `repeats`."""
    return {
        (name, k): [(stop, a + k * period, d + k * period) for stop, a, d in calls]
        for name, calls in trips.items()
        for k in repeats
    }


def apply_delays(trips, events):
    """Return `trips` with the delays of a table of late `events`, each of which must be used."""
    columns = events["trip", "stop", "type", "scheduled", "delay"].rows()
    delays = {
        (trip, stop, kind, round(time, 3)): delay for trip, stop, kind, time, delay in columns
    }
    actual = {}
    for name, calls in trips.items():
        trip, actual[name] = name[0] if isinstance(name, tuple) else name, []
        for index, (stop, arrival, departure) in enumerate(calls):
            arrival += delays.pop((trip, stop, "arrival", round(arrival, 3)), 0)
            departure += delays.pop((trip, stop, "departure", round(departure, 3)), 0)
            arrival = departure if index == 0 else arrival
            actual[name].append((stop, arrival, arrival if index == len(calls) - 1 else departure))
    assert not delays
    return actual


def find_order_changes(scheduled, actual):
    """Return the trips that leave or reach a stop in another order, between two common stops."""
    changes = []
    for a, b in combinations(scheduled, 2):
        calls = {call[0]: index for index, call in enumerate(scheduled[b])}
        common = [(i, calls[call[0]]) for i, call in enumerate(scheduled[a]) if call[0] in calls]
        for start, end in pairwise(common):
            for (i, j), side in ((start, 2), (end, 1)) * (start[1] < end[1]):
                gaps = [trips[a][i][side] - trips[b][j][side] for trips in (scheduled, actual)]
                if gaps[0] * gaps[1] < 0:
                    changes.append((a, b, scheduled[a][i][0]))
    return changes


def count_simultaneous(stays):
    """Return the most (arrival, departure) intervals at one time. One without a length counts."""
    return max(
        (
            1 + sum(a <= time < d - TOLERANCE for j, (a, d) in enumerate(stays) if j != i)
            for i, (time, _) in enumerate(stays)
        ),
        default=0,
    )


def count_platforms_used(trips):
    """Return the most trains at once by (stop, "from" or "to", the adjacent call's stop)."""
    stays = defaultdict(list)
    for calls in trips.values():
        for first, second in pairwise(calls):
            stays[first[0], "to", second[0]].append(first[1:])
            stays[second[0], "from", first[0]].append(second[1:])
    return {key: count_simultaneous(intervals) for key, intervals in stays.items()}


def group_runs(trips):
    """Return {trip: (departure, arrival)} for each two stops of consecutive calls."""
    runs = defaultdict(dict)
    for name, calls in trips.items():
        for first, second in pairwise(calls):
            runs[first[0], second[0]][name] = first[2], second[1]
    return runs


def compute_separation(first, second):
    """Return the smaller gap at the two ends of two runs. It is negative if they change order."""
    (a, b), (c, d) = sorted((first, second))
    return min(c - a, d - b)


def find_close_runs(scheduled, actual, headway):
    """Return the pairs of runs that are closer than `headway`, and than they were scheduled."""
    scheduled_runs, pairs = group_runs(scheduled), []
    for stops, runs in group_runs(actual).items():
        planned = scheduled_runs[stops]
        for a, b in combinations(runs, 2):
            required = min(headway, compute_separation(planned[a], planned[b]))
            if required > 0 and compute_separation(runs[a], runs[b]) < required - TOLERANCE:
                pairs.append((*stops, a, b))
    return pairs


def find_head_on_runs(trips):
    """Return the pairs of opposing runs that are between the same two stops at once."""
    runs = group_runs(trips)
    return [
        (*stops, a, b)
        for stops in runs
        for a, (start, end) in runs[stops].items()
        for b, (other_start, other_end) in runs.get(stops[::-1], {}).items()
        if max(start, other_start) < min(end, other_end) - TOLERANCE
    ]


def find_overtaking_stops(trips):
    """Return the stops that two trains on the same way reach in one order and leave in another."""
    stays = defaultdict(list)
    for calls in trips.values():
        for before, call, after in zip(calls, calls[1:], calls[2:], strict=False):
            stays[before[0], call[0], after[0]].append(call[1:])
    return {
        stop
        for (_, stop, _), intervals in stays.items()
        if any(compute_separation(a, b) < 0 for a, b in combinations(intervals, 2))
    }


def find_runs_in_closure(trips, closure):
    """Return the trips that run directly between the stops of `closure` while it lasts."""
    runs, stops = group_runs(trips), (closure.from_stop, closure.to_stop)
    return [
        name
        for name, (start, end) in (*runs[stops].items(), *runs[stops[::-1]].items())
        if start < closure.end - TOLERANCE and end > closure.start + TOLERANCE
    ]


def find_rushed_trips(scheduled, actual, running_share):
    """Return the trips that are early, or take less than `running_share` of a scheduled run."""
    names = set()
    for name, calls in actual.items():
        times, planned = ([t for call in c for t in call[1:]] for c in (calls, scheduled[name]))
        for (a, b), (c, d) in zip(pairwise(times), pairwise(planned), strict=True):
            if b < d - TOLERANCE or b - a < running_share * (d - c) - TOLERANCE:
                names.add(name)
    return names
