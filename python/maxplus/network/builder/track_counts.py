"""The track counts that the user or the source declares, and the meets on single track."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    factorize,
    find_first_occurrences,
    make_sort_keys,
    mark_group_starts,
    pair_successors,
)
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.events import Mask
from maxplus.network.builder.passages import ENTRY, EXIT, Passages
from maxplus.timetable.edits import find_stop
from maxplus.timetable.trip_data import TripData


class Meets(NamedTuple):
    """Trains on single track, each paired with the next train in the opposite direction.

    Attributes:
        exiting: The passage with which the first train leaves the block.
        entering: The passage with which the second train enters it.
        gap: The ticks from that exit to that entry; negative if the trains meet head-on.
    """

    exiting: IntArray
    entering: IntArray
    gap: IntArray


class BlockUses(NamedTuple):
    """Journeys through single-track blocks: first and last passage, and 2 × block + direction."""

    first: IntArray
    last: IntArray
    directed_block: IntArray


@dataclass
class DeclaredTracks:
    """The declared infrastructure of the sections of `passages`.

    Attributes:
        passages: The passages, which define the sections.
        track_count: For each section, the tracks in both directions together, or 0 if undeclared.
        is_given: For each section, whether the user declares that count.
        blocks: Lengths of single track without a passing loop, as their sections in one direction.
        loops: The stops at which a passing loop is inferred, because opposing trains meet there.
        all_loops: Those, and the inner stops of the user's chains of single track.
    """

    passages: Passages
    track_count: IntArray
    is_given: Mask
    blocks: list[IntArray] = field(default_factory=list)
    loops: list[int] = field(default_factory=list)
    all_loops: list[int] = field(default_factory=list)

    def add_single_track(self, stops: IntArray) -> None:
        """Add a block between each two consecutive `stops`.

        A train that has no time at one of the stops occupies the blocks on both sides of it.
        """
        passages = self.passages
        first, last, start, end = passages.find_traversals(stops)
        if not len(first):
            names = format_list(f'"{s}"' for s in passages.events.trip_data.stops["name"][stops])
            raise InputError(
                f"the assumptions have single track between {names}, but no train runs there"
            )
        self.all_loops += stops[1:-1].tolist()
        for index in range(len(stops) - 1):
            uses_block = (np.minimum(start, end) <= index) & (index < np.maximum(start, end))
            sizes = (last - first + 1)[uses_block]
            rows = concatenate_ranges(first[uses_block], sizes)
            is_reversed = np.repeat((end < start)[uses_block], sizes)
            sections = np.unique(passages.section[rows] ^ is_reversed)
            self.track_count[sections] = self.track_count[sections ^ 1] = 1
            self.is_given[sections] = self.is_given[sections ^ 1] = True
            self.blocks.append(sections)

    def infer_loops(self, start: int, end: int) -> list[int]:
        """Return the stops between `start` and `end` at which opposing trains meet, in order.

        All stops are rows of the timetable's stops. Some train must run between `start` and `end`.
        """
        passages, period = self.passages, self.passages.events.period
        first, last, is_reversed, _ = passages.find_traversals(np.array([start, end]))
        # The passages that end at an intermediate stop.
        rows = concatenate_ranges(first, last - first)
        stop, direction = passages.get_stops(EXIT, rows), np.repeat(is_reversed, last - first)
        uncertainty = ~passages.is_at_call[EXIT][rows] * TICKS_PER_MINUTE
        arrival = passages.times[EXIT][rows] - uncertainty
        dwell = passages.times[ENTRY][rows + 1] + uncertainty - arrival
        arrival = passages.events.fold_times(arrival)
        leader, follower, is_wrapped = pair_successors(stop, arrival, period is not None)
        gap = arrival[follower] - arrival[leader] + is_wrapped * (period or 0)
        is_meet = (direction[leader] != direction[follower]) & (gap <= dwell[leader])
        longest = int(np.argmax(last - first))
        route = passages.get_stops(EXIT, slice(first[longest], last[longest]))
        route = route[::-1] if is_reversed[longest] else route
        loops: list[int] = route[np.isin(route, stop[leader[is_meet]])].tolist()
        return loops

    def find_block_uses(self) -> BlockUses:
        """Return each journey of a train through one of the `blocks`, ordered by first passage."""
        passages = self.passages
        forward = np.concatenate([np.zeros(0, np.int64), *self.blocks])
        section, direction = np.append(forward, forward ^ 1), np.repeat([0, 1], len(forward))
        block_sizes = [len(sections) for sections in self.blocks]
        block = np.tile(np.repeat(np.arange(len(self.blocks)), block_sizes), 2)
        rows = np.flatnonzero(self.track_count[passages.section] == 1) if len(forward) else forward
        rows = rows[np.argsort(passages.section[rows], kind="stable")]
        start, end = (np.searchsorted(passages.section[rows], section + i) for i in (0, 1))
        rows = rows[concatenate_ranges(start, end - start)]
        directed_block = np.repeat(2 * block + direction, end - start)
        order = np.argsort(make_sort_keys(directed_block, rows))
        rows, directed_block = rows[order], directed_block[order]
        is_first = (
            mark_group_starts(directed_block)
            | mark_group_starts(passages.trip[rows])
            | (np.diff(rows, prepend=0) != 1)
        )
        first, last = rows[is_first], rows[np.roll(is_first, -1)]
        order = np.argsort(first, kind="stable")
        return BlockUses(first[order], last[order], directed_block[is_first][order])

    def find_meets(self, *, is_cyclic: bool = False) -> Meets:
        """Pair each use of a block with its next use in the opposite direction.

        In a period, the last use is followed by the first; with `is_cyclic`, in a single day too.
        """
        passages, period = self.passages, self.passages.events.period
        first, last, directed_block = self.find_block_uses()
        entry_time = passages.times[ENTRY][first]
        duration = passages.times[EXIT][last] - entry_time
        entry_time = passages.events.fold_times(entry_time)
        leader, follower = _pair_opposing_uses(
            directed_block >> 1, entry_time, directed_block & 1, period is not None or is_cyclic
        )
        gap = entry_time[follower] - entry_time[leader]
        is_wrapped = (gap < 0) | ((gap == 0) & (follower < leader))
        gap += is_wrapped * (period or 0) - duration[leader]
        distinct = find_first_occurrences(factorize(last[leader], first[follower]))
        return Meets(last[leader][distinct], first[follower][distinct], gap[distinct])


def collect_declared_tracks(passages: Passages, day_trips: TripData | None) -> DeclaredTracks:
    """Apply the source's track counts, then `Assumptions.tracks` in order, then `single_track`.

    If `passages` are of a part of `day_trips`, an entry may extend to where only the others run.
    """
    trip_data, assumptions = passages.events.trip_data, passages.events.assumptions
    track_count = np.zeros(len(passages.section_start), np.int16)
    declared = DeclaredTracks(passages, track_count, np.zeros(len(track_count), np.bool_))
    stop_names = trip_data.stops["name"]
    if trip_data.tracks is not None and (row_count := trip_data.tracks.height):
        source_pairs = np.sort(trip_data.tracks.select("from_stop", "to_stop").to_numpy(), axis=1)
        edge_pairs = passages.section_start.reshape(-1, 2)
        stop_pair = factorize(*np.concatenate([source_pairs, edge_pairs]).T)
        count_by_pair = np.zeros(len(stop_pair), np.int8)
        count_by_pair[stop_pair[:row_count]] = trip_data.tracks["count"].clip(0, 100)
        track_count[passages.section] = count_by_pair[stop_pair[row_count:]][passages.link >> 1]
        track_count[:] = np.repeat(track_count.reshape(-1, 2).max(1), 2)
    single_routes, is_user_defined = [], np.zeros(len(track_count), np.bool_)
    for *stops, count in assumptions.tracks:
        route: IntArray = np.array([find_stop(stop_names, str(stop)) for stop in stops])
        if not len(route := _trim_route(passages, route, day_trips)):
            continue
        start, end = route.tolist()
        sections = passages.find_route_sections(start, end)
        track_count[sections] = track_count[sections ^ 1] = count
        is_user_defined[sections] = is_user_defined[sections ^ 1] = True
        if count == 1:
            single_routes.append((start, end, sections))
    declared.is_given |= is_user_defined
    for start, end, sections in single_routes:
        if (track_count[sections] == 1).all():
            loops = declared.infer_loops(start, end)
            declared.loops += loops
            declared.add_single_track(np.array([start, *loops, end]))
        else:
            # A later entry overrides part of the route, so treat the rest section by section.
            is_user_defined[sections] = is_user_defined[sections ^ 1] = False
    for chain in assumptions.single_track:
        route = np.array([find_stop(stop_names, stop) for stop in chain])
        if len(route := _trim_route(passages, route, day_trips)):
            declared.add_single_track(route)
    # Every other single-track section is a block by itself.
    remaining = np.flatnonzero((track_count == 1) & ~is_user_defined)[::2]
    in_blocks = np.concatenate([remaining[:0], *declared.blocks]) & ~1
    declared.blocks += list(np.setdiff1d(remaining, in_blocks)[:, None])
    return declared


def _trim_route(passages: Passages, stops: IntArray, day_trips: TripData | None) -> IntArray:
    """Return `stops`, unless only trips of `day_trips` that have no passages run between them.

    Then return the two ends of the part of that route which `passages` use, or no stops.
    """
    if day_trips is None or len(passages.find_traversals(stops).first):
        return stops
    trip, stop = day_trips.get_call_column("trip"), day_trips.get_call_column("stop")
    calls = np.flatnonzero(np.isin(stop, stops))
    start, end = calls[:-1], calls[1:]
    sizes = (end - start) * ((trip[start] == trip[end]) & (stop[start] != stop[end]))
    if not sizes.any():
        return stops
    route = stop[start[sizes.argmax()] : end[sizes.argmax()] + 1]
    _, _, start_index, end_index = passages.find_traversals(route)
    used = np.append(start_index, end_index)
    return route[[used.min(), used.max()]] if len(used) else route[:0]


def _pair_opposing_uses(
    block: IntArray, entry_time: IntArray, direction: IntArray, is_periodic: bool
) -> tuple[IntArray, IntArray]:
    """Pair uses of a block with its next use in the opposite direction, as two index arrays.

    The arguments have an item for each use: its block, its entry time in ticks, and its direction,
    0 or 1. If `is_periodic`, a block's last use is followed by its first.
    """
    leader, follower, _ = pair_successors(block, entry_time, is_periodic)
    # The extra entry, at index −1, stands for no successor.
    successor = np.full(len(block) + 1, -1)
    successor[leader] = follower
    ends_convoy = np.zeros(len(block) + 1, np.bool_)
    ends_convoy[leader], ends_convoy[-1] = direction[leader] != direction[follower], True
    # Pointer doubling finds the last use of each convoy, a sequence of trains in one direction.
    convoy_end = np.where(ends_convoy, np.arange(len(ends_convoy)), successor)
    for _ in range(len(block).bit_length()):
        convoy_end = convoy_end[convoy_end]
    uses = np.flatnonzero(ends_convoy[convoy_end[:-1]] & (successor[convoy_end[:-1]] >= 0))
    return uses, successor[convoy_end[uses]]
