"""Passing times for the runs that skip stops, and whose duration an edit has changed.

A timetable does not say where such a run loses its time, and a network assumes an even speed. If
that collides, the run gets passing times that fit between the other trains, where there are any.
"""

from dataclasses import replace

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.network.builder.event_matching import EventMatch
from maxplus.network.builder.passages import ENTRY, EXIT
from maxplus.network.builder.platform_capacity import Assignment, PlatformCapacity, find_stays
from maxplus.network.builder.track import Track
from maxplus.network.graph import HEADWAY, EventGraph

# The runs are fitted one by one. One that does not fit goes first in the next attempt.
_MAX_ATTEMPTS = 4


def find_uneven_runs(track: Track, match: EventMatch, graph: EventGraph) -> IntArray:
    """Return the first calls of the runs whose passing times may cause violations in `graph`.

    They skip stops and have a changed duration, and run at the same time as such a run that has a
    violated headway. A periodic timetable has none.
    """
    events, passages = match.events, track.passages
    if events.period is not None or not match.shift.any():
        return np.zeros(0, np.int64)
    calls = passages.call[passages.is_at_call[ENTRY] & ~passages.is_at_call[EXIT]].astype(np.int64)
    start, end = events.departure_event[calls], events.arrival_event[calls + 1]
    is_changed = match.shift[start] != match.shift[end]
    is_changed &= ~match.is_new[start] & ~match.is_new[end]
    if not is_changed.any():
        return calls[:0]
    assert graph.slack is not None
    rows = np.flatnonzero((graph.slack < 0) & (graph.kind == HEADWAY))
    violated_events = np.append(graph.source[rows], graph.target[rows])
    is_violated = np.isin(start, violated_events) | np.isin(end, violated_events)
    is_violated &= is_changed
    if not is_violated.any():
        return calls[:0]
    start_time, end_time = events.time[start], events.time[end]
    is_changed &= end_time > start_time[is_violated].min()
    uneven_calls: IntArray = calls[is_changed & (start_time < end_time[is_violated].max())]
    return uneven_calls


def fit_passing_times(
    assignment: Assignment, capacity: PlatformCapacity, match: EventMatch, calls: IntArray
) -> Track:
    """Return the track of `assignment`, with passing times that fit for the runs from `calls`.

    A run keeps its estimated times if none fit. `capacity` has the platforms of the baseline.
    """
    fitter, track = _RunFitter(assignment, capacity, match, calls), assignment.track
    order = calls[np.argsort(match.events.time[match.events.arrival_event[calls + 1]])].tolist()
    outcomes = []
    for _ in range(_MAX_ATTEMPTS):
        times, failed = fitter.fit_runs(order)
        outcomes.append((len(failed), times))
        if order[: len(failed)] == failed:
            break
        order = failed + [call for call in order if call not in failed]
    change = min(outcomes, key=lambda outcome: outcome[0])[1] - np.stack(track.passages.times)
    entry_offset, exit_offset = track.passages.offsets
    offsets = entry_offset + change[ENTRY], exit_offset - change[EXIT]
    passages = replace(track.passages, offsets=offsets)
    return replace(track, declared=replace(track.declared, passages=passages))


class _RunFitter:
    """The search for the earliest passing times of the runs from `calls`, on a grid of seconds."""

    def __init__(
        self, assignment: Assignment, capacity: PlatformCapacity, match: EventMatch, calls: IntArray
    ) -> None:
        self._track, self._capacity, events = assignment.track, capacity, match.events
        self._passages = passages = assignment.track.passages
        self._stays = find_stays(assignment, capacity, capacity.platforms > 0)
        self._estimates = np.stack(passages.times)
        # The range of each entry and exit time, at the highest speed of the baseline's run.
        self._earliest, self._latest = self._estimates.copy(), self._estimates.copy()
        rows = passages.find_run_passages(calls)
        call = passages.call[rows]
        start, end = events.departure_event[call], events.arrival_event[call + 1]
        start_time, end_time = events.time[start], events.time[end]
        base_duration = end_time - start_time - (match.shift[end] - match.shift[start])
        share = events.running_fraction * base_duration / (end_time - start_time).clip(1)
        share, times = share.clip(max=1), self._estimates[:, rows]
        self._earliest[:, rows] = start_time + (times - start_time) * share
        self._latest[:, rows] = end_time - (end_time - times) * share
        self._earliest[EXIT, rows] = np.where(
            passages.is_at_call[EXIT][rows], end_time, self._earliest[EXIT, rows]
        )
        self._latest[ENTRY, rows] = np.where(
            passages.is_at_call[ENTRY][rows], start_time, self._latest[ENTRY, rows]
        )
        self._min_seconds = np.zeros(len(passages), np.int64)
        self._min_seconds[rows] = (times[EXIT] - times[ENTRY]) * share // TICKS_PER_SECOND

    def fit_runs(self, calls: list[int]) -> tuple[IntArray, list[int]]:
        """Fit the runs from `calls` in that order. Return all times, and the calls that fail."""
        earliest, latest, failed = self._earliest.copy(), self._latest.copy(), []
        for call in calls:
            rows = self._passages.find_run_passages(np.array([call]))
            headways = self._track.get_headway_ticks(ENTRY, rows)
            # Where a norm does not fit, the trains only have to be in order.
            for gaps in (headways, np.zeros_like(headways)):
                if (times := self._find_times(rows, gaps, earliest, latest)) is not None:
                    break
            else:
                times = self._estimates[:, rows]
                failed.append(call)
            earliest[:, rows] = latest[:, rows] = times
        return earliest, failed

    def _find_times(
        self, rows: IntArray, gaps: IntArray, earliest: IntArray, latest: IntArray
    ) -> IntArray | None:
        """Return the earliest entry and exit times of one run's passages `rows`, if any fit.

        They stay `gaps` ticks from the other trains, whose times lie from `earliest` to `latest`.
        """
        start, end = self._estimates[ENTRY, rows[0]], self._estimates[EXIT, rows[-1]]
        seconds = np.arange((end - start) // TICKS_PER_SECOND + 1)
        is_reachable, parents = seconds == 0, []
        for row, gap in zip(rows.tolist(), gaps.tolist(), strict=True):
            lower, upper = self._find_slots(row, gap, earliest, latest)
            lower = (-((start - lower) // TICKS_PER_SECOND)).clip(0)
            upper = (upper - start) // TICKS_PER_SECOND + 1
            # For each exit time, the earliest entry time from which the train can have it.
            parent = np.full(len(seconds), -1)
            for slot in np.flatnonzero((lower < upper.clip(max=len(seconds))).all(axis=0)):
                entries = slice(lower[ENTRY, slot], upper[ENTRY, slot])
                for entry in seconds[entries][is_reachable[entries]][:1]:
                    first_exit = max(entry + self._min_seconds[row], lower[EXIT, slot])
                    parent[first_exit : upper[EXIT, slot]] = entry
            if row != rows[-1]:
                parent[self._find_blocked_times(row, start + seconds * TICKS_PER_SECOND)] = -1
            is_reachable = parent >= 0
            parents.append(parent)
        if not is_reachable[-1]:
            return None
        path = [len(seconds) - 1]
        for parent in reversed(parents):
            path.append(parent[path[-1]])
        times = np.append(start + np.array(path[:0:-1]) * TICKS_PER_SECOND, end)
        return np.stack([times[:-1], times[1:]])

    def _find_slots(
        self, row: int, gap: int, earliest: IntArray, latest: IntArray
    ) -> tuple[IntArray, IntArray]:
        """Return the bounds of the entry and exit time of passage `row` between each two trains."""
        passages, track_index = self._passages, self._track.track_index
        section = passages.section[row]
        following = np.flatnonzero(
            (passages.section == section) & (track_index == track_index[row])
        )
        following = following[following != row]
        is_single = self._track.declared.track_count[section] == 1
        opposing = np.flatnonzero((passages.section == section ^ 1) & is_single)
        # The times at its calls are given, so the gap applies only where the train passes.
        gaps = np.array([[1 if is_call[row] else max(gap, 1)] for is_call in passages.is_at_call])
        cleared = np.tile(earliest[EXIT, opposing], (2, 1))
        entered = np.tile(latest[ENTRY, opposing], (2, 1))
        lower = np.hstack([earliest[:, following] + gaps, cleared])
        upper = np.hstack([latest[:, following] - gaps, entered])
        order, limit = np.argsort(lower[ENTRY], kind="stable"), np.full((2, 1), 2**60)
        lower, upper = np.hstack([-limit, lower[:, order]]), np.hstack([upper[:, order], limit])
        return np.maximum.accumulate(lower, 1), np.minimum.accumulate(upper[:, ::-1], 1)[:, ::-1]

    def _find_blocked_times(self, row: int, times: IntArray) -> IntArray:
        """Return the indices of the `times` at which no platform is free after passage `row`."""
        stays, direction = self._stays, self._capacity.direction[EXIT, self._passages.section[row]]
        is_here = (stays.direction == direction) & (stays.duration > 0)
        start = stays.start[is_here]
        arrived, departed = (
            np.searchsorted(np.sort(bounds), times, side="right")
            for bounds in (start, start + stays.duration[is_here])
        )
        return np.flatnonzero(arrived - departed >= self._capacity.platforms[direction])
