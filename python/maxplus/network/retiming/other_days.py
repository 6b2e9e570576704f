"""The headways, platforms and vehicle links of the days and trips that were not read.

A feed can have hundreds of different days, so no network is built for each. Instead, every two
trips that share a day keep any separation that such a network could require of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.ticks import TICKS_PER_DAY, round_to_ticks
from maxplus.network.builder.couplings import make_couplings
from maxplus.network.builder.events import Events, Mask
from maxplus.network.builder.passages import ENTRY, EXIT, Passages, find_passages
from maxplus.network.builder.platform_capacity import (
    UNLIMITED_PLATFORMS,
    Assignment,
    Stays,
    find_stays,
    group_directions,
)
from maxplus.network.builder.platforms import get_given_platforms, get_named_platforms
from maxplus.network.builder.portions import build_portion_turnarounds
from maxplus.network.builder.track import Track
from maxplus.network.builder.track_counts import DeclaredTracks, collect_declared_tracks
from maxplus.network.builder.turnarounds import LinkRules, TripLinks
from maxplus.network.retiming.pairing import (
    Separations,
    mark_shared_days,
    pair_daily_successors,
    pair_in_windows,
)
from maxplus.timetable.service_days import DaySets
from maxplus.timetable.trip_data import TripData


class _Points(NamedTuple):
    """Entries and exits of passages. A train that skips the stop has no event at the point.

    Attributes:
        row: The passage.
        call: The call at the point, or else at the same side of its run.
        time: The scheduled or estimated time, in ticks.
        events: Two rows: the last event up to the point, and the first event from it on.
    """

    row: IntArray
    call: IntArray
    time: IntArray
    events: IntArray


def iter_track_separations(
    events: Events, days: DaySets, read_count: int, max_shift: int
) -> Iterator[Separations]:
    """Yield the limits that keep each train's distance to the trains that were not read.

    Two trains keep their order and their headway on a section even if it has parallel tracks.

    Args:
        events: The events of all trips.
        days: The days of each trip.
        read_count: The number of leading trips that were read. Only those can move.
        max_shift: The largest shift of an event, in ticks.
    """
    passages = find_passages(events)
    trip, section, rows = passages.trip, passages.section, np.arange(len(passages))

    def pair_points(
        first: _Points, second: _Points, groups: tuple[IntArray, IntArray], key: str
    ) -> tuple[IntArray, IntArray, IntArray]:
        """Return indices of `first` and `second`, and their slack over the assumption `key`."""
        minutes = events.resolve_call_setting(key, key, first.call).value
        minimum = round_to_ticks(np.nan_to_num(minutes))
        length = np.where(np.isnan(minutes), -1, minimum + 2 * max_shift)
        first_trip, second_trip = trip[first.row], trip[second.row]
        # Each pair has one trip that was read, and one that was not.
        first_group = 2 * groups[0] + (first_trip < read_count)
        second_group = 2 * groups[1] + (second_trip >= read_count)
        leader, follower, gap = pair_in_windows(
            second_group, second.time, first_group, first.time, length
        )
        mask = mark_shared_days(days, first_trip[leader], days, second_trip[follower])
        return leader[mask], follower[mask], (gap - minimum[leader])[mask]

    def separate_points(
        first: _Points, second: _Points, leader: IntArray, follower: IntArray, slack: IntArray
    ) -> Iterator[Separations]:
        for source in first.events:
            for target in second.events:
                yield Separations(source[leader], target[follower], slack)

    entries, exits = (_get_points(passages, np.full(len(rows), side)) for side in (ENTRY, EXIT))
    for points in (entries, exits):
        headways = pair_points(points, points, (section, section), "headway")
        yield from separate_points(points, points, *headways)

    declared = collect_declared_tracks(passages, None)
    is_single: Mask = declared.track_count[section] == 1
    meets = pair_points(exits, entries, (np.where(is_single, section ^ 1, -1), section), "meet")
    yield from separate_points(exits, entries, *meets)

    # No two stays come to overlap if they could need the same platform.
    stays = _find_trip_stays(declared)
    is_origin, is_terminus = stays.arriving < 0, stays.leaving < 0
    starts, ends = (
        _get_points(passages, np.where(is_entry, ENTRY, EXIT), passage_rows)
        for is_entry, passage_rows in (
            (is_origin, np.where(is_origin, stays.leaving, stays.arriving)),
            (~is_terminus, np.where(is_terminus, stays.arriving, stays.leaving)),
        )
    )
    stop = passages.section_start[section[starts.row] ^ ~is_origin]
    leader, follower, slack = pair_points(ends, starts, (stop, stop), "meet")
    # Directions merge at a stop on the days on which it is a terminus, or if its count is given.
    is_merged = is_origin | is_terminus | np.isin(stop, list(get_given_platforms(events)))
    is_shared = is_merged[leader] | is_merged[follower]
    is_shared |= stays.direction[leader] == stays.direction[follower]
    platform = get_named_platforms(events.trip_data)[starts.call]
    is_shared |= (platform[leader] >= 0) & (platform[leader] == platform[follower])
    yield from separate_points(ends, starts, *(a[is_shared] for a in (leader, follower, slack)))


def _find_trip_stays(declared: DeclaredTracks) -> Stays:
    """Return the stays that platforms limit, without couplings or vehicle links."""
    passages, empty = declared.passages, np.zeros(0, np.int64)
    couplings = make_couplings(passages.events, empty, empty)
    track = Track(couplings, declared, np.zeros(len(passages), np.int16))
    directions, assignment = (
        group_directions(track),
        Assignment(track, TripLinks(empty, empty), empty),
    )
    return find_stays(assignment, directions, directions.platforms < UNLIMITED_PLATFORMS)


def _get_points(passages: Passages, side: IntArray, rows: IntArray | None = None) -> _Points:
    """Return the point at each `side` of the passages in `rows`, by default of all."""
    rows = np.arange(len(passages)) if rows is None else rows
    call, events = passages.call[rows], passages.events
    run_events = np.stack([events.departure_event[call], events.arrival_event[call + 1]])
    is_at_call = np.stack(passages.is_at_call)[side, rows]
    point_events = np.where(is_at_call, np.choose(side, run_events), run_events)
    time = np.stack(passages.times)[side, rows]
    return _Points(rows, call + side, time, point_events.astype(np.int64))


def iter_vehicle_separations(
    events: Events, days: DaySets, read_count: int, max_shift: int
) -> Iterator[Separations]:
    """Yield the limits that keep the vehicle links of the days and trips that were not read.

    These are the source's links and blocks, and every turnaround that could be inferred, so that
    no day needs another vehicle. The arguments are as for `iter_track_separations`.
    """
    trip_data, rules = events.trip_data, LinkRules(events)
    start_time, end_time = trip_data.start_times, trip_data.end_times

    def pair_trips(end_group: IntArray, start_group: IntArray) -> TripLinks:
        """Pair each trip with those of its group that its vehicle can just reach."""
        ready_time = end_time + rules.min_layover
        length = rules.max_layover - rules.min_layover + 2 * max_shift
        pairs = pair_in_windows(start_group, start_time, end_group, ready_time, length)
        return TripLinks(pairs.window, pairs.item)

    previous, following = rules.find_links(pair_trips)
    source_links, days_without_next = _find_source_links(trip_data, days)
    is_inferable = mark_shared_days(days_without_next, previous, days, following)
    inferred_links = previous[is_inferable], following[is_inferable]
    previous, following = np.hstack([inferred_links, source_links])
    # The network of the day that was read has the links between its own trips on that day.
    shared_days = days[previous] & days[following]
    shared_days[np.maximum(previous, following) < read_count, 0] &= ~np.uint64(1)
    layover = start_time[following] - end_time[previous]
    is_needed = shared_days.any(axis=1) & (layover >= 0) & rules.is_enabled[previous]
    links = TripLinks(previous[is_needed], following[is_needed])
    source = events.arrival_event[trip_data.last_calls[links.previous]].astype(np.int64)
    target = events.departure_event[trip_data.first_calls[links.next]].astype(np.int64)
    yield Separations(source, target, layover[is_needed] - rules.compute_minima(links))

    portions = build_portion_turnarounds(events)
    source, target = portions.source.astype(np.int64), portions.target.astype(np.int64)
    yield Separations(source, target, events.time[target] - events.time[source] - portions.minimum)


def _find_source_links(trip_data: TripData, days: DaySets) -> tuple[TripLinks, DaySets]:
    """Return the links that the source has on some day, and each trip's `days` without a next trip.

    The links include those between trips that overlap, which no vehicle can make.
    """
    block_ids, next_trip = trip_data.trips["block_id"], trip_data.get_trip_column("next", -1)
    in_block, linked = np.flatnonzero(block_ids.is_not_null()), np.flatnonzero(next_trip >= 0)
    start_time, end_time = trip_data.start_times[in_block], trip_data.end_times[in_block]
    links, days_without_next = [(linked, next_trip[linked])], days.copy()
    days_without_next[in_block] = 0
    # A block may be one vehicle, or one in each pool.
    for block in (factorize(block_ids), factorize(block_ids, trip_data.get_trip_column("pool"))):
        earlier, later, unmatched_days = pair_daily_successors(
            block[in_block], start_time, days[in_block], TICKS_PER_DAY
        )
        links.append((in_block[earlier], in_block[later]))
        days_without_next[in_block] |= unmatched_days
        overlapping = in_block[earlier][start_time[later] < end_time[earlier]]
        days_without_next[overlapping] = days[overlapping]
    return TripLinks(*np.hstack(links)), days_without_next
