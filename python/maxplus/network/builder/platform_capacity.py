"""The inferred number of platforms in each direction of a stop, and the trains that exceed it.

A *direction* of a stop is a set of sections that trains pass between there. A *stay* is one train's
time at a stop. A train that passes has a stay of one tick, so it needs a platform to overtake.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from maxplus._core import track as core
from maxplus._utils.arrays import (
    GROUP_KEY_STRIDE,
    IntArray,
    argsort_by_group,
    concatenate_ranges,
    factorize,
    find_first_occurrences,
    make_sort_keys,
)
from maxplus.network.builder.events import Activities, Events, Mask
from maxplus.network.builder.passages import ENTRY, EXIT, Anchors, Passages
from maxplus.network.builder.platforms import (
    MAX_PLATFORM_LAYOVER,
    get_given_platforms,
    get_named_platforms,
)
from maxplus.network.builder.track import Track, infer_track_assignment
from maxplus.network.builder.turnarounds import TripLinks, Turnarounds
from maxplus.network.graph import HEADWAY
from maxplus.timetable.trip_data import MODES

# Trams queue on sight, so any number of them fits at a stop.
UNLIMITED_PLATFORMS = 1000


@dataclass(frozen=True, eq=False)
class Assignment:
    """The tracks and the vehicles of a network's trips.

    Attributes:
        track: The sections and tracks that they use.
        links: The trips that one vehicle runs in succession.
        layover: For each link, the ticks that the vehicle waits at its platform, or −1 if it does
            not.
    """

    track: Track
    links: TripLinks
    layover: IntArray


@dataclass(frozen=True, eq=False)
class PlatformCapacity:
    """The directions of the stops. Arrays other than `direction` have an item for each.

    Attributes:
        direction: The direction at the `ENTRY` (row 0) and the `EXIT` (row 1) of each section.
        stop: The stop.
        platforms: The number of trains that it holds at once.
        named_count: The number of named platforms that its trains use.
        is_two_way: Whether it serves both ways, as at a terminus or on single track.
        has_siding: Whether the vehicles that turn there wait in a siding, and not at a platform.
    """

    direction: IntArray
    stop: IntArray
    platforms: IntArray
    named_count: IntArray
    is_two_way: Mask
    has_siding: Mask

    @property
    def can_overtake(self) -> Mask:
        """Whether one train can pass another in each direction."""
        return self.platforms > 1

    def extend_to(self, passages: Passages) -> PlatformCapacity:
        """Return a copy with unlimited platforms at the new sections that `passages` have."""
        sections = np.arange(self.direction.shape[1], len(passages.section_start))
        count = 2 * len(sections)
        direction = len(self.stop) + np.arange(count).reshape(2, -1)
        return PlatformCapacity(
            np.concatenate([self.direction, direction], axis=1),
            np.append(self.stop, passages.section_start[np.append(sections, sections ^ 1)]),
            np.pad(self.platforms, (0, count), constant_values=UNLIMITED_PLATFORMS),
            np.pad(self.named_count, (0, count)),
            np.pad(self.is_two_way, (0, count)),
            np.pad(self.has_siding, (0, count)),
        )


@dataclass(frozen=True, eq=False)
class Stays:
    """Stays of trains. Times are in ticks, as in the train's trip.

    Attributes:
        passages: The passages to which `arriving` and `leaving` refer.
        direction: The direction of its stop that each stay occupies.
        arriving: The passage by which the train arrives, or −1 at its origin.
        leaving: The passage by which it leaves, which may be of the vehicle's next trip, or −1.
        start: The time of arrival.
        duration: The time until the departure.
    """

    passages: Passages
    direction: IntArray
    arriving: IntArray
    leaving: IntArray
    start: IntArray
    duration: IntArray

    def find_anchors(self, rows: IntArray, *, is_departure: bool) -> Anchors:
        """Return the event at the start of each stay in `rows`, or at the end if `is_departure`.

        For a train that passes, it is its next arrival, or else its previous departure.
        """
        arriving, leaving = self.arriving[rows], self.leaving[rows]
        uses_entry = leaving >= 0 if is_departure else arriving < 0
        entries = self.passages.find_anchors(ENTRY, leaving, later=not is_departure)
        exits = self.passages.find_anchors(EXIT, arriving, later=not is_departure)
        return Anchors(*(np.where(uses_entry, *pair) for pair in zip(entries, exits, strict=True)))


class StayPairs(NamedTuple):
    """Stays, and the ticks from each `leader`'s departure to its `follower`'s arrival."""

    leader: IntArray
    follower: IntArray
    gap: IntArray


def mark_platform_layovers(durations: IntArray) -> IntArray:
    """Return `Assignment.layover` for turnarounds of these `durations`, in ticks."""
    return np.where((durations >= 0) & (durations <= MAX_PLATFORM_LAYOVER), durations, -1)


def make_assignment(track: Track, turnarounds: Turnarounds) -> Assignment:
    """Return the assignment of trips that have this `track` and these `turnarounds`."""
    durations = track.events.compute_durations(turnarounds.activities)
    return Assignment(track, turnarounds.links, mark_platform_layovers(durations))


def infer_capacity(
    assignment: Assignment,
    directions: PlatformCapacity | None = None,
    is_selected: Mask | None = None,
) -> PlatformCapacity:
    """Return the directions of all stops, with the platforms that `assignment` needs.

    A vehicle that turns at a through stop is in a siding if it would otherwise need a platform of
    its own. The user's track counts take no platform from a stop that has over two without them.

    `directions` is the result of `group_directions`, if known. With `is_selected`, a mask of the
    directions of some stops, the result is valid only there.
    """
    directions, events = directions or group_directions(assignment.track), assignment.track.events
    is_selected = directions.platforms > 0 if is_selected is None else is_selected
    stays = find_stays(assignment, directions, is_selected)
    platforms = count_platforms(stays, directions)
    is_raised = (platforms > directions.platforms) & ~directions.is_two_way
    if is_raised.any() and (has_siding := platforms > count_min_platforms(stays, directions)).any():
        directions = replace(directions, has_siding=has_siding)
        platforms = count_platforms(find_stays(assignment, directions, is_selected), directions)
    if events.assumptions.tracks or events.assumptions.single_track:
        assumptions = replace(events.assumptions, tracks=(), single_track=())
        track, _ = infer_track_assignment(Events(events.trip_data, assumptions, events.period))
        uncorrected = infer_capacity(replace(assignment, track=track))
        platforms = np.maximum(platforms, _transfer_platforms(uncorrected, directions, track))
    return replace(directions, platforms=platforms)


def _transfer_platforms(old: PlatformCapacity, new: PlatformCapacity, track: Track) -> IntArray:
    """Return for each direction of `new` the platforms that it has in `old`.

    Both are of the sections of `track`. The result is 0 at the stops that have at most two
    platforms in `old`, or a given number.
    """
    sections = np.unique(track.passages.section)
    pairs = [capacity.direction[:, sections].ravel() for capacity in (old, new)]
    source, target = np.unique(pairs, axis=1)
    # Single track merges two directions, and double track splits one.
    share = np.ceil(old.platforms[source] / np.bincount(source)[source])
    platforms = np.bincount(target, share, len(new.stop))
    shared_names = np.bincount(target, old.named_count[source], len(new.stop)) - new.named_count
    platforms -= shared_names.clip(0) * (np.bincount(target, minlength=len(new.stop)) > 1)
    used = np.unique(source)
    totals = np.bincount(old.stop[used], old.platforms[used], track.events.trip_data.stops.height)
    totals[list(get_given_platforms(track.events))] = 0
    return (
        np.where(totals[new.stop] > 2, platforms, 0).clip(max=UNLIMITED_PLATFORMS).astype(np.int64)
    )


def group_directions(track: Track) -> PlatformCapacity:
    """Return the directions of all stops, with the platforms that they have whatever the times."""
    passages, trip_data = track.passages, track.events.trip_data
    section, count = passages.section, len(passages.section_start)
    sections = np.arange(count)
    # Node `side * count + section` is one side of a section.
    section_in, section_out = passages.find_section_transitions()
    is_onward = section_in != section_out ^ 1
    section_in, section_out = section_in[is_onward], section_out[is_onward]
    is_terminus = ~np.isin(sections, section_in) & ~np.isin(sections ^ 1, section_out)
    is_single = track.declared.track_count == 1
    shared = np.flatnonzero(is_terminus | is_single)
    source = np.append(section_in, shared) + count
    target = np.append(section_out, shared ^ 1)
    labels = core.label_components(
        2 * count, source.astype(np.uint32), target.astype(np.uint32), False
    )
    direction = factorize(labels)
    node_stop = np.append(passages.section_start, passages.section_start[sections ^ 1])
    stop, direction = node_stop[find_first_occurrences(direction)], direction.reshape(2, count)

    # A stop between parallel tracks has as many, and one that ends a double track has two.
    tracks = np.ones((2, len(stop)), np.int64)
    for side in (ENTRY, EXIT):
        np.maximum.at(tracks[side], direction[side], track.directed_track_count)
    platforms, is_two_way = tracks.min(axis=0), np.zeros(len(stop), np.bool_)
    returns = direction[EXIT] == direction[ENTRY][sections ^ 1]
    is_two_way[direction[EXIT][returns]] = True
    platforms[direction[EXIT][returns & ~is_single]] *= 2
    has_loop = is_two_way & np.isin(stop, track.declared.all_loops)
    platforms[has_loop] = platforms[has_loop].clip(2)

    named_count = np.zeros(len(stop), np.int64)
    if trip_data.platform_names is not None:
        call_platform = get_named_platforms(trip_data)
        platform = np.concatenate([call_platform[passages.call + side] for side in (ENTRY, EXIT)])
        is_named = (platform >= 0) & np.concatenate(passages.is_at_call)
        keys = make_sort_keys(direction[:, section].ravel()[is_named], platform[is_named])
        named_count = np.bincount(np.unique(keys) // GROUP_KEY_STRIDE, minlength=len(stop))
    platforms = np.maximum(platforms, named_count)
    if given := get_given_platforms(track.events):
        is_used = np.zeros(len(stop), np.bool_)
        is_used[direction[:, np.unique(section)]] = True
        for row, total in given.items():
            is_here = stop == row
            platforms[is_here] = -(-total // max(int(is_used[is_here].sum()), 1))
    platforms[direction[:, passages.section_mode > MODES.index("metro")]] = UNLIMITED_PLATFORMS
    has_siding = np.zeros(len(stop), np.bool_)
    return PlatformCapacity(direction, stop, platforms, named_count, is_two_way, has_siding)


def find_stays(
    assignment: Assignment,
    capacity: PlatformCapacity,
    is_selected: Mask,
    has_passes: Mask | None = None,
) -> Stays:
    """Return the stays in the directions of `capacity` that `is_selected` marks.

    If `has_passes` is given, a pass whose time is only
    estimated is included only next to the sections that it marks.
    """
    passages, links, direction = assignment.track.passages, assignment.links, capacity.direction
    trip_data, call, section = passages.events.trip_data, passages.call, passages.section
    entry_time, exit_time = passages.times
    has_selected = np.zeros(trip_data.stops.height, np.bool_)
    sides, sections = np.nonzero(is_selected[direction])
    has_selected[passages.section_start[sections ^ sides]] = True

    def find_end_passages(calls: IntArray, side: int) -> IntArray:
        """Return the passage at `side` of each run that starts at `calls`, or −1 if it has none
        or that stop has no selected direction.
        """
        rows = np.full(len(calls), -1)
        trips = np.flatnonzero(has_selected[trip_data.get_call_column("stop")[calls + side]])
        found = np.searchsorted(call, (calls[trips] + side).astype(call.dtype)) - side
        if len(call):
            rows[trips] = np.where(call.take(found, mode="clip") == calls[trips], found, -1)
        return rows

    first = find_end_passages(trip_data.first_calls, ENTRY)
    last = find_end_passages(trip_data.last_calls - 1, EXIT)
    ending, starting = last[links.previous], first[links.next]
    waits = np.flatnonzero((assignment.layover >= 0) & (ending >= 0) & (starting >= 0))
    is_local = passages.get_stops(EXIT, ending[waits]) == passages.get_stops(ENTRY, starting[waits])
    has_siding = capacity.has_siding[direction[EXIT]].take(section[ending[waits]])
    waits = waits[is_local & ~has_siding]
    first[links.next[waits]] = last[links.previous[waits]] = -1
    first, last = first[first >= 0], last[last >= 0]
    # A trip that joins or leaves another one has no stay of its own there.
    through = np.flatnonzero(is_selected[direction[EXIT]].take(section[:-1]))
    is_at_call = passages.is_at_call[EXIT][through]
    continues = call[through + 1] - call[through] == is_at_call
    if not is_at_call.all():
        # An estimated pass that would change direction is on a curve that bypasses the stop.
        before, after = section[through], section[through + 1]
        is_counted = direction[EXIT][before] == direction[ENTRY][after]
        if has_passes is not None:
            is_counted &= has_passes[before] | has_passes[after]
        continues &= is_at_call | is_counted
    through = through[continues]

    arriving = np.concatenate([through, ending[waits], last, np.full(len(first), -1)])
    leaving = np.concatenate([through + 1, starting[waits], np.full(len(last), -1), first])
    arrivals = arriving[: len(arriving) - len(first)]
    stay_direction = np.append(direction[EXIT][section[arrivals]], direction[ENTRY][section[first]])
    start = np.append(exit_time[arrivals], entry_time[first])
    dwell = entry_time[through + 1] - start[: len(through)]
    no_wait = np.zeros(len(first) + len(last), np.int64)
    duration = np.concatenate([dwell, assignment.layover[waits], no_wait])
    mask = is_selected[stay_direction]
    return Stays(passages, *(a[mask] for a in (stay_direction, arriving, leaving, start, duration)))


class Occupancy:
    """The arrivals and departures of `stays`, sorted by direction and time.

    In a period, the stays of earlier periods that matter are included. Arrays are in the order of
    arrival.
    """

    def __init__(self, stays: Stays) -> None:
        events = stays.passages.events
        row, start = np.arange(len(stays.start)), events.fold_times(stays.start)
        length, self._is_current = stays.duration.clip(1), np.ones(len(row), np.bool_)
        if events.period is not None:
            counts = (start + length) // events.period + 2
            row, age = np.repeat(row, counts), concatenate_ranges(0, counts)
            start, self._is_current = start[row] - age * events.period, age == 0
        order = argsort_by_group(stays.direction[row], start)
        self._stay, self._is_current = row[order], self._is_current[order]
        self._direction = stays.direction[self._stay]
        self._start = make_sort_keys(self._direction, start[order])
        self._end = self._start + length[self._stay]

    @cached_property
    def _departure_order(self) -> IntArray:
        return np.argsort(self._end, kind="stable")

    @cached_property
    def _train_count(self) -> IntArray:
        """The number of trains present after each arrival."""
        departed = np.searchsorted(self._end[self._departure_order], self._start, side="right")
        return np.arange(1, len(departed) + 1) - departed

    def count_peak_trains(self, direction_count: int) -> IntArray:
        """Return the largest number of trains that are at once in each direction."""
        peak = np.zeros(direction_count, np.int64)
        np.maximum.at(peak, self._direction, self._train_count)
        return peak

    def pair_successors(self, platforms: IntArray) -> StayPairs:
        """Pair each stay with the one before it at its platform, given each direction's count.

        Arrival k of a direction takes the platform of departure k − `platforms`.
        """
        position = np.arange(len(self._stay)) - platforms[self._direction]
        leader = self._departure_order[position.clip(0)]
        is_paired = (position >= 0) & (self._direction[leader] == self._direction)
        follower = np.flatnonzero(is_paired & self._is_current)
        return self._make_pairs(leader[follower], follower)

    def find_overflows(self, platforms: IntArray) -> StayPairs:
        """Return each arrival that finds all `platforms` occupied, with a train that is there."""
        is_overflow = self._train_count > platforms[self._direction]
        follower = np.flatnonzero(is_overflow & self._is_current)
        order = self._departure_order
        leader = order[follower - platforms[self._direction[follower]]]
        # If that train has not arrived yet, take the one present that departs last.
        latest = np.maximum.accumulate(self._end)[follower - 1]
        present = order[np.searchsorted(self._end[order], latest)]
        return self._make_pairs(np.where(leader < follower, leader, present), follower)

    def _make_pairs(self, leader: IntArray, follower: IntArray) -> StayPairs:
        gap = self._start[follower] - self._end[leader]
        return StayPairs(self._stay[leader], self._stay[follower], gap)


def count_platforms(stays: Stays, directions: PlatformCapacity) -> IntArray:
    """Return `directions.platforms`, raised to what `stays` need."""
    peak = Occupancy(stays).count_peak_trains(len(directions.stop))
    return np.maximum(directions.platforms, peak)


def count_min_platforms(stays: Stays, directions: PlatformCapacity) -> IntArray:
    """Return `count_platforms` if every vehicle that turns at a through stop leaves at once."""
    is_layover = stays.passages.trip[stays.arriving] != stays.passages.trip[stays.leaving]
    is_layover &= ~directions.is_two_way[stays.direction]
    return count_platforms(replace(stays, duration=stays.duration * ~is_layover), directions)


def build_overflow_headways(stays: Stays, overflows: StayPairs) -> Activities:
    """Return a violated headway for each of `overflows`, from the departure to the arrival."""
    passages, events = stays.passages, stays.passages.events
    source = stays.find_anchors(overflows.leader, is_departure=True)
    target = stays.find_anchors(overflows.follower, is_departure=False)
    rows = np.maximum(stays.arriving, stays.leaving)[overflows.follower]
    setting = events.resolve_setting("meet", passages.call[rows])
    setting = setting.mark_overridden(np.ones(len(rows), np.bool_), is_given=True)
    run_time = source.run_time + target.run_time
    duration = overflows.gap + (stays.duration[overflows.leader] == 0) + run_time
    minimum = setting.ticks.clip(1) + run_time
    return events.make_activities(HEADWAY, source.event, target.event, minimum, duration, setting)
