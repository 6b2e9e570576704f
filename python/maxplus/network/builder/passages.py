"""Each train's passages through the sections of line, including those past stops that it skips."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from maxplus._core import track as core
from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    factorize,
    find_first_occurrences,
    pair_successors,
)
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE, TICKS_PER_SECOND
from maxplus.network.builder.events import Events, Mask
from maxplus.timetable.trip_data import RAIL_MODES, check_timetable_size

# The two sides of a passage. They index pairs of arrays, and are also offsets to a run's two calls.
ENTRY, EXIT = 0, 1
# The error of an estimated passing time, as a fraction of the time to the nearest call.
_RELATIVE_UNCERTAINTY = 0.15


@dataclass(frozen=True)
class PassagePairs:
    """Pairs of consecutive passages, with the ticks between them at the entry and at the exit."""

    leader: IntArray
    follower: IntArray
    gaps: tuple[IntArray, IntArray]

    def __len__(self) -> int:
        return len(self.leader)

    def select_rows(self, mask: Mask) -> PassagePairs:
        """Return the pairs where `mask` is true."""
        rows = np.flatnonzero(mask)
        gaps = self.gaps[ENTRY].take(rows), self.gaps[EXIT].take(rows)
        return PassagePairs(self.leader.take(rows), self.follower.take(rows), gaps)


class Anchors(NamedTuple):
    """The events that represent points on the line at which a train may have no event.

    A point is the entry or the exit of a passage. Each array has an item for each requested
    passage, and times are in ticks.

    Attributes:
        event: The event.
        run_time: The scheduled ticks between the event and the point.
        uncertainty: The possible error of that estimate.
    """

    event: NDArray[np.uint32]
    run_time: IntArray
    uncertainty: IntArray


class Traversals(NamedTuple):
    """Journeys between two stops of a list, with an item for each journey.

    `first` and `last` are rows of passages. `start_index` and `end_index` are the positions of its
    two stops in the list.
    """

    first: IntArray
    last: IntArray
    start_index: IntArray
    end_index: IntArray


@dataclass(frozen=True)
class Passages:
    """A row for each passage of a train through a section, trip by trip and in running order.

    A section leads from one stop to the adjacent one, in one direction and for one mode, and
    `section ^ 1` is the opposite direction. A run that skips stops has several passages, and its
    times at those stops are estimates. Pairs of arrays are indexed by `ENTRY` and `EXIT`.

    Attributes:
        events: The events of the trips.
        call: The call at which each passage's run starts.
        section: The section of each passage.
        section_start: For each section, the stop at which it starts.
        section_mode: For each section, its index in `RAIL_MODES`.
        offsets: The ticks from the start of the run to the entry, and from the exit to its end.
        is_at_call: Whether the train calls at each side, and so has an event there.
        link: A number for the ordered pair of stops at which each passage's run starts and ends.
            It equals `section` if the run skips no stop.
    """

    events: Events
    call: IntArray
    section: IntArray
    section_start: IntArray
    section_mode: IntArray
    offsets: tuple[IntArray, IntArray]
    is_at_call: tuple[Mask, Mask]
    link: IntArray

    def __len__(self) -> int:
        return len(self.call)

    @cached_property
    def times(self) -> tuple[IntArray, IntArray]:
        """The entry time and the exit time of each passage, not reduced modulo the period."""
        trip_data = self.events.trip_data
        entry_time = trip_data.get_call_column("departure").take(self.call)
        exit_time = trip_data.get_call_column("arrival")[1:].take(self.call)
        np.add(entry_time, self.offsets[ENTRY], out=entry_time)
        np.subtract(exit_time, self.offsets[EXIT], out=exit_time)
        return entry_time, exit_time

    @cached_property
    def trip(self) -> IntArray:
        """The trip of each passage."""
        return np.asarray(self.events.trip_data.get_call_column("trip").take(self.call))

    @cached_property
    def _run_index(self) -> tuple[IntArray, IntArray]:
        """The first passage of each run, followed by `len(self)`; and the run of each passage."""
        is_first = self.is_at_call[ENTRY]
        return np.flatnonzero(np.append(is_first, True)), np.cumsum(is_first, dtype=np.int32) - 1

    @cached_property
    def edge_summary(self) -> tuple[IntArray, NDArray[np.floating[Any]], IntArray]:
        """For each edge, its number of passages, their mean ticks, and a passage of a run that has
        the edge as its link, or −1. An edge is a section without its direction: `section >> 1`.
        """
        edge, edge_count = self.section >> 1, len(self.section_start) // 2
        counts, example = np.bincount(edge, minlength=edge_count), np.full(edge_count, -1)
        total = np.bincount(edge, self.times[EXIT] - self.times[ENTRY], edge_count)
        example[self.link >> 1] = np.arange(len(self))
        return counts, total / counts.clip(1), example

    def get_run_ranges(self, rows: IntArray) -> tuple[IntArray, IntArray]:
        """Return the first passage and the passage count of the run that each of `rows` is in."""
        if self.is_at_call[ENTRY].all():
            return rows, np.ones(len(rows), np.int64)
        run_starts, run = self._run_index[0], self._run_index[1][rows]
        return run_starts[run], run_starts[run + 1] - run_starts[run]

    def get_stops(self, side: int, rows: IntArray | slice = slice(None)) -> IntArray:
        """Return the stop at the `ENTRY` or `EXIT` side of the passages in `rows`."""
        return np.asarray(self.section_start.take(self.section[rows] ^ side))

    def select_rows(self, mask: Mask) -> Self:
        """Return the passages where `mask` is true."""
        return replace(
            self,
            call=self.call[mask],
            section=self.section[mask],
            offsets=(self.offsets[ENTRY][mask], self.offsets[EXIT][mask]),
            is_at_call=(self.is_at_call[ENTRY][mask], self.is_at_call[EXIT][mask]),
            link=self.link[mask],
        )

    def find_pairs(
        self, group: IntArray, rows: IntArray | None = None, *, is_cyclic: bool = False
    ) -> PassagePairs:
        """Pair each passage, of all or of `rows`, with the next one of its `group` to enter.

        Ties are broken by row, so simultaneous trains never wait for each other. In a period, the
        last is followed by the first, so a passage that is alone in its group is followed by its
        own repeat. With `is_cyclic` that also holds in a single day.

        `group` has a number for each of the passages considered. The result holds rows of all
        passages.
        """
        period, (entry_time, exit_time) = self.events.period, self.times
        if rows is not None:
            entry_time, exit_time = entry_time[rows], exit_time[rows]
        time, duration = self.events.fold_times(entry_time), exit_time - entry_time
        is_cyclic |= period is not None
        leader, follower, is_wrapped = pair_successors(
            group, time, is_cyclic, allow_self_pairs=True
        )
        entry_gap = time.take(follower) - time.take(leader)
        entry_gap[is_wrapped] += period or 0
        exit_gap = entry_gap + duration.take(follower) - duration.take(leader)
        if rows is not None:
            leader, follower = rows[leader], rows[follower]
        return PassagePairs(leader, follower, (entry_gap, exit_gap))

    def find_run_passages(self, calls: IntArray) -> IntArray:
        """Return the rows of the passages of the runs that start at `calls`."""
        start, end = (
            np.searchsorted(self.call, calls.astype(self.call.dtype), side)
            for side in ("left", "right")
        )
        return concatenate_ranges(start, end - start)

    def select_passing_pairs(self, pairs: PassagePairs) -> PassagePairs:
        """Return the `pairs` in which both trains skip the stop at the entry or at the exit."""
        is_selected = np.zeros(len(pairs), np.bool_)
        for is_at_call in self.is_at_call:
            if not is_at_call.all():
                is_selected |= ~(is_at_call.take(pairs.leader) | is_at_call.take(pairs.follower))
        return pairs.select_rows(is_selected)

    def find_section_transitions(self) -> tuple[IntArray, IntArray]:
        """Return the distinct pairs of sections before and after some call, as two arrays."""
        is_same_trip = np.diff(self.call) == 1
        before, after = self.section[:-1][is_same_trip], self.section[1:][is_same_trip]
        # Most sections have one successor, and a table of those avoids sorting all the pairs.
        successor = np.full(len(self.section_start), -1, np.int32)
        successor[before] = after
        is_exception, tabulated = successor.take(before) != after, np.flatnonzero(successor >= 0)
        before = np.append(tabulated, before[is_exception])
        after = np.append(successor[tabulated], after[is_exception])
        distinct = find_first_occurrences(factorize(before, after))
        return before[distinct], after[distinct]

    def find_anchors(self, side: int, rows: IntArray, *, later: bool) -> Anchors:
        """Return the event at the `ENTRY` or `EXIT` side of each passage in `rows`.

        If the train skips that stop, it is the previous departure, or if `later` the next arrival.
        """
        events, call = self.events, self.call.take(rows)
        event = (events.arrival_event[1:] if side == EXIT else events.departure_event).take(call)
        if self.is_at_call[side].all():
            return Anchors(event, np.broadcast_to(0, len(rows)), np.broadcast_to(0, len(rows)))
        run_time, uncertainty = np.zeros((2, len(rows)), np.int64)
        skipped = np.flatnonzero(~self.is_at_call[side].take(rows))
        call, time = call[skipped], self.times[side][rows[skipped]]
        elapsed = time - events.trip_data.get_call_column("departure")[call]
        remaining = events.trip_data.get_call_column("arrival")[call + 1] - time
        event[skipped] = events.arrival_event[call + 1] if later else events.departure_event[call]
        run_time[skipped] = remaining if later else elapsed
        error = (np.minimum(elapsed, remaining) * _RELATIVE_UNCERTAINTY).astype(np.int64)
        uncertainty[skipped] = error // TICKS_PER_SECOND * TICKS_PER_SECOND
        return Anchors(event, run_time, uncertainty)

    def find_traversals(self, stops: IntArray) -> Traversals:
        """Find each journey of a train from one of `stops` to the next other one that it reaches.

        Detours are left out: journeys over 4 times the fastest between their stops, plus 30 min.

        `stops` are rows of the timetable's stops. The result's `start_index` and `end_index` point
        into `stops`.
        """
        stop_index = np.full(self.events.trip_data.stops.height, -1)
        stop_index[stops] = np.arange(len(stops))
        start, end = stop_index[self.get_stops(ENTRY)], stop_index[self.get_stops(EXIT)]
        first, ending_rows = np.flatnonzero(start >= 0), np.flatnonzero(end >= 0)
        first = first[first <= ending_rows.max(initial=-1)]
        last = ending_rows[np.searchsorted(ending_rows, first)]
        is_valid = (self.trip[first] == self.trip[last]) & (start[first] != end[last])
        first, last = first[is_valid], last[is_valid]
        start, end = start[first], end[last]
        duration = self.times[EXIT][last] - self.times[ENTRY][first]
        stop_pair = factorize(np.minimum(start, end), np.maximum(start, end))
        fastest = np.full(len(stop_pair), np.iinfo(np.int32).max, np.int64)
        np.minimum.at(fastest, stop_pair, duration)
        is_direct = duration <= 4 * fastest[stop_pair] + 30 * TICKS_PER_MINUTE
        return Traversals(first[is_direct], last[is_direct], start[is_direct], end[is_direct])

    def find_route_sections(self, start: int, end: int) -> IntArray:
        """Return the sections from stop `start` to stop `end` that trains of either direction use.

        Both stops are rows of the timetable's stops. The sections are sorted, and directed from
        `start` to `end`.

        Raises:
            InputError: No train runs between these stops.
        """
        first, last, is_reversed, _ = self.find_traversals(np.array([start, end]))
        if not len(first):
            names = self.events.trip_data.stops["name"]
            raise InputError(f'no train runs between "{names[start]}" and "{names[end]}"')
        sizes = last - first + 1
        sections = self.section[concatenate_ranges(first, sizes)]
        return np.unique(sections ^ np.repeat(is_reversed, sizes))


def find_passages(events: Events) -> Passages:
    """Infer the sections of line, and the passages through them of all trips of `RAIL_MODES`."""
    trip_data, mode_count = events.trip_data, len(RAIL_MODES)
    trip, stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    mode, call = trip_data.get_trip_column("mode").astype(np.int8).take(trip), trip_data.run_starts
    if (mode >= mode_count).any():
        call = call[mode[call] < mode_count]
    stop_pair: IntArray = np.multiply(stop[:-1], trip_data.stops.height, dtype=np.int64)
    stop_pair += stop[1:]
    # Runs with the same two stops, in order, and the same mode form a group.
    run_group = factorize((stop_pair * mode_count + mode[1:]).take(call))
    del stop_pair
    group_call = call[find_first_occurrences(run_group)]
    from_stop, to_stop = stop[group_call], stop[group_call + 1]
    low_stop, high_stop = np.minimum(from_stop, to_stop), np.maximum(from_stop, to_stop)
    edge = factorize(low_stop, high_stop, mode[group_call])
    link = (2 * edge + (from_stop > to_stop)).astype(np.int32).take(run_group)
    del run_group
    edge_group = find_first_occurrences(edge)
    link_start = np.stack([low_stop[edge_group], high_stop[edge_group]], axis=1).ravel()
    zeros, all_true = np.broadcast_to(0, len(call)), np.broadcast_to(True, len(call))
    link_mode = np.repeat(mode[group_call][edge_group], 2)
    runs = Passages(
        events, call, link, link_start, link_mode, (zeros, zeros), (all_true, all_true), link
    )
    if trip_data.has_complete_routes or len(edge_group) < 3:
        return runs
    return _split_skipping_runs(runs)


def _split_skipping_runs(runs: Passages) -> Passages:
    """Split each run that skips stops into a passage for each section that it covers.

    `runs` has one passage for each run. An edge is a link without its direction: `link >> 1`.
    """
    trip_data, link = runs.events.trip_data, runs.link
    duration = runs.times[EXIT] - runs.times[ENTRY]
    edge = (link >> 1).astype(np.intp)
    mean_duration = np.bincount(edge, duration) / np.bincount(edge)
    link_in, link_out = runs.find_section_transitions()
    node = factorize(runs.section_start, runs.section_mode)
    node_stop = runs.section_start[find_first_occurrences(node)]
    east, north = (
        trip_data.get_stop_column(axis, np.nan)[node_stop] + 0.0 for axis in ("east", "north")
    )
    route_sizes, route = core.decompose_hops(
        (node[::2].astype(np.uint32), node[1::2].astype(np.uint32)),
        mean_duration / TICKS_PER_MINUTE,
        (
            np.append(link_in, link_out ^ 1).astype(np.uint32),
            np.append(link_out, link_in ^ 1).astype(np.uint32),
        ),
        (east, north),
    )
    if len(route) == len(route_sizes):
        return runs
    return split_runs(runs, route_sizes, route, mean_duration)


def split_runs(
    runs: Passages, route_sizes: IntArray, route: IntArray, mean_duration: NDArray[np.floating[Any]]
) -> Passages:
    """Split `runs`, which has one passage for each run, along the route of each run's edge.

    `route` concatenates the sections of each edge, of which there are `route_sizes`. A run's time
    is divided in proportion to the `mean_duration` of their edges.
    """
    link, duration = runs.link, runs.times[EXIT] - runs.times[ENTRY]
    route_starts, size = np.cumsum(route_sizes) - route_sizes, route_sizes.take(link >> 1)
    check_timetable_size(float(size.sum()), 0)
    # From here on, arrays are over passages: each is number `step` of the `size` in its `run`.
    run, step = np.repeat(np.arange(len(link)), size), concatenate_ranges(0, size)
    link, size = link.take(run), size.take(run)
    section, split = link.copy(), np.flatnonzero(size > 1)
    is_reversed, split_step, last_step = link[split] & 1, step[split], size[split] - 1
    position = np.where(is_reversed, last_step - split_step, split_step)
    section[split] = route[route_starts[link[split] >> 1] + position] ^ is_reversed
    weight = mean_duration[section[split] >> 1] + TICKS_PER_SECOND
    cumulative, first = np.cumsum(weight), np.arange(len(split)) - split_step
    cumulative -= (cumulative - weight)[first]
    run_duration = duration[run[split]]
    elapsed = cumulative / cumulative[first + last_step] * run_duration
    elapsed = np.rint(elapsed / TICKS_PER_SECOND) * TICKS_PER_SECOND
    entry_offset, exit_offset = np.zeros((2, len(run)), np.int64)
    exit_offset[split] = (run_duration - elapsed).clip(0) * (split_step < last_step)
    entry_offset[split] = (run_duration - exit_offset[split - 1]) * (split_step > 0)
    offsets, is_at_call = (entry_offset, exit_offset), (step == 0, step == size - 1)
    return replace(
        runs,
        call=runs.call[run],
        section=section,
        offsets=offsets,
        is_at_call=is_at_call,
        link=link,
    )
