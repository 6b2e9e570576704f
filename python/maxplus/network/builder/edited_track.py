"""The trips of an edited timetable on the sections and tracks of its baseline."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize, find_first_occurrences
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.algebra.csr import solve_csr
from maxplus.algebra.entries import Entries
from maxplus.network.builder.couplings import infer_couplings, make_couplings
from maxplus.network.builder.event_matching import EventMatch
from maxplus.network.builder.events import Events, Mask
from maxplus.network.builder.passages import ENTRY, EXIT, PassagePairs, Passages, split_runs
from maxplus.network.builder.track import Track
from maxplus.timetable.trip_data import RAIL_MODES


def transfer_track(base: Track, match: EventMatch) -> Track:
    """Return the track of the edited trips. Matched trips keep their sections and tracks.

    An added run takes the fastest route over the sections of `base`, on their first track.
    """
    events, old = match.events, base.passages
    leader, follower = map(match.map_calls, (base.couplings.leader, base.couplings.follower))
    passages = _rescale_offsets(replace(old, events=events, call=match.map_calls(old.call)), old)
    if match.base_call is None:
        declared = replace(base.declared, passages=passages)
        return replace(base, couplings=replace(base.couplings, events=events), declared=declared)

    is_coupled = (leader >= 0) & (follower >= 0)
    orphans = follower[(leader < 0) & (follower >= 0)]
    leader, follower = leader[is_coupled], follower[is_coupled]
    trip_data = events.trip_data
    is_rail = trip_data.get_trip_column("mode") < len(RAIL_MODES)
    trips = np.flatnonzero((match.base_trip < 0) & is_rail)
    calls = concatenate_ranges(trip_data.first_calls[trips], trip_data.call_counts[trips] - 1)
    added = _route_runs(old, events, np.sort(np.append(calls, orphans)))
    # Added trains may be coupled to each other, but not to a train of the baseline.
    if len(trips) + len(orphans) > 1:
        new = infer_couplings(added, added.find_pairs(added.section))
        added = added.select_rows(~np.isin(added.call, new.follower))
        leader, follower = np.append(leader, new.leader), np.append(follower, new.follower)
    order = np.argsort(follower, kind="stable")
    couplings = make_couplings(events, leader[order], follower[order])

    call = np.append(passages.call, added.call)
    rows: IntArray | slice = slice(None)
    if len(call) and (call[0] < 0 or (call[1:] < call[:-1]).any()):
        rows = np.flatnonzero(call >= 0)
        rows = rows[np.argsort(call[rows], kind="stable")]

    def merge_columns(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([first, second], dtype=first.dtype)[rows]

    entry_offset, exit_offset = map(merge_columns, passages.offsets, added.offsets, strict=True)
    starts_at_call, ends_at_call = map(
        merge_columns, passages.is_at_call, added.is_at_call, strict=True
    )
    passages = replace(
        added,
        call=call[rows],
        section=merge_columns(passages.section, added.section),
        offsets=(entry_offset, exit_offset),
        is_at_call=(starts_at_call, ends_at_call),
        link=merge_columns(passages.link, added.link),
    )
    new_section_count = len(passages.section_start) - len(old.section_start)
    track_count = np.pad(base.declared.track_count, (0, new_section_count))
    is_given = np.pad(base.declared.is_given, (0, new_section_count))
    declared = replace(base.declared, passages=passages, track_count=track_count, is_given=is_given)
    track_index = merge_columns(base.track_index, np.zeros(len(added), np.int16))
    return Track(couplings, declared, track_index)


def reassign_tracks(
    track: Track, match: EventMatch, rows: IntArray, track_count: IntArray
) -> tuple[Track, PassagePairs]:
    """Move edited trains that are too close to another one to a parallel track that is free.

    `rows` are all passages of some sections, and `track_count` has the tracks in each section's
    direction. The pairs returned are the consecutive passages among `rows`.
    """
    passages, index = track.passages, track.track_index
    section, max_count = passages.section[rows], int(track_count.max(initial=1))

    def find_pairs(index: IntArray) -> PassagePairs:
        return passages.find_pairs(section * np.int64(max_count) + index[rows], rows)

    def find_conflicts(pairs: PassagePairs) -> tuple[IntArray, IntArray]:
        is_close = track_count[passages.section[pairs.leader]] > 1
        pairs = pairs.select_rows(is_close & (pairs.leader != pairs.follower))
        headways = (track.get_headway_ticks(side, pairs.leader) for side in (ENTRY, EXIT))
        is_close = np.any(
            [(h >= 0) & (gap < h) for gap, h in zip(pairs.gaps, headways, strict=True)], axis=0
        )
        pairs = pairs.select_rows(is_close & mark_changed_passages(passages, match, pairs))
        return pairs.leader, pairs.follower

    pairs = find_pairs(index)
    # Each train of a conflict, the follower first, tries each of the other tracks.
    for attempt in range(2 * int(track_count[section].max(initial=1)) - 2):
        leader, follower = find_conflicts(pairs)
        if not len(leader):
            break
        moved = np.setdiff1d(leader, follower) if attempt % 2 else np.setdiff1d(follower, leader)
        trial = index.copy()
        trial[moved] = (index[moved] + attempt // 2 + 1) % track_count[passages.section[moved]]
        failed = np.intersect1d(moved, np.append(*find_conflicts(find_pairs(trial))))
        trial[failed] = index[failed]
        index, pairs = trial, find_pairs(trial)
    return replace(track, track_index=index), pairs


def mark_changed_passages(passages: Passages, match: EventMatch, pairs: PassagePairs) -> Mask:
    """Return whether the edit moved the two passages of each of `pairs` relative to each other."""
    events, leader, follower = (
        match.events,
        passages.call[pairs.leader],
        passages.call[pairs.follower],
    )
    departure, arrival = events.departure_event, events.arrival_event[1:]
    is_changed = match.mark_changed_pairs(departure[leader], departure[follower])
    return is_changed | match.mark_changed_pairs(arrival[leader], arrival[follower])


def mark_reversed_pairs(base: Passages, match: EventMatch, pairs: PassagePairs) -> Mask:
    """Mark the baseline's `pairs` of which the edit removes a train, or swaps the two."""
    is_reversed = np.zeros(len(pairs), np.bool_)
    changes = np.zeros((2, len(pairs)))
    for sign, rows in ((-1, pairs.leader), (1, pairs.follower)):
        call, time = base.call[rows], base.events.trip_time
        ends = base.events.departure_event[call], base.events.arrival_event[call + 1]
        start, end = map(match.map_events, ends)
        is_reversed |= (start < 0) | (end < 0)
        slope = (match.shift[end] - match.shift[start]) / (time[ends[1]] - time[ends[0]]).clip(1)
        for side in (ENTRY, EXIT):
            elapsed = base.times[side][rows] - time[ends[0]]
            changes[side] += sign * (match.shift[start] + slope * elapsed)
    return is_reversed | ((changes < 0) & (changes + pairs.gaps <= 0)).any(axis=0)


def _rescale_offsets(passages: Passages, old: Passages) -> Passages:
    """Scale the estimated passing times of the runs whose duration differs from that in `old`."""
    rows = np.flatnonzero(~(old.is_at_call[ENTRY] & old.is_at_call[EXIT]))
    rows = rows[passages.call[rows] >= 0]

    def get_durations(source: Passages) -> IntArray:
        get_column, call = source.events.trip_data.get_call_column, source.call[rows]
        return np.asarray(get_column("arrival")[call + 1] - get_column("departure")[call])

    duration, old_duration = get_durations(passages), get_durations(old)
    if not (is_changed := duration != old_duration).any():
        return passages
    rows, duration, old_duration = rows[is_changed], duration[is_changed], old_duration[is_changed]

    def scale_elapsed(elapsed: IntArray) -> IntArray:
        seconds = np.rint(elapsed / old_duration.clip(1) * duration / TICKS_PER_SECOND)
        return np.minimum(seconds.astype(np.int64) * TICKS_PER_SECOND, duration)

    entry_offset, exit_offset = (offset.copy() for offset in old.offsets)
    entry_offset[rows] = scale_elapsed(entry_offset[rows])
    remaining = duration - scale_elapsed(old_duration - exit_offset[rows])
    exit_offset[rows] = remaining * ~old.is_at_call[EXIT][rows]
    return replace(passages, offsets=(entry_offset, exit_offset))


def _route_runs(base: Passages, events: Events, calls: IntArray) -> Passages:
    """Return the passages over the sections of `base` of the runs of `events` from `calls`.

    Two stops that those sections do not connect get a new section, appended to `section_start`.
    """
    trip_data, base_count = events.trip_data, len(base.section_start)
    stop, trip = trip_data.get_call_column("stop"), trip_data.get_call_column("trip")[calls]
    from_stop, to_stop, mode = stop[calls], stop[calls + 1], trip_data.get_trip_column("mode")[trip]
    # An edge is a pair of sections. Those of `base` keep their numbers.
    ends = np.concatenate(
        [base.section_start.reshape(-1, 2).T, np.sort([from_stop, to_stop], axis=0)], axis=1
    )
    edge_mode = np.append(base.section_mode[::2], mode)
    edge = factorize(*ends, edge_mode)
    first = find_first_occurrences(edge)
    link = 2 * edge[base_count // 2 :] + (from_stop > to_stop)
    zeros, all_true = np.zeros(len(calls), np.int64), np.ones(len(calls), np.bool_)
    start, section_mode = ends[:, first].T.ravel(), np.repeat(edge_mode[first], 2)
    runs = Passages(
        events, calls, link, start, section_mode, (zeros, zeros), (all_true, all_true), link
    )
    if not len(calls):
        return runs
    use_count, mean_duration, example = (
        np.pad(values, (0, len(first) - len(values)), constant_values=default)
        for values, default in zip(base.edge_summary, (0, 0, -1), strict=True)
    )

    routes = {}
    for index in np.unique(link >> 1).tolist():
        if (row := example[index]) >= 0:
            route = base.section[base.find_run_passages(base.call[[row]])]
            routes[index] = route[::-1] ^ 1 if base.link[row] & 1 else route
        else:
            is_usable = np.repeat(use_count > 0, 2) & (section_mode == section_mode[2 * index])
            routes[index] = _find_fastest_route(start, is_usable, mean_duration, 2 * index)
    route_sizes = np.zeros(len(first), np.int64)
    route_sizes[list(routes)] = list(map(len, routes.values()))
    return split_runs(runs, route_sizes, np.concatenate(list(routes.values())), mean_duration)


def _find_fastest_route(
    section_start: IntArray, is_usable: Mask, mean_duration: NDArray[Any], link: int
) -> IntArray:
    """Return the usable sections that lead fastest between the stops of `link`, or else `link`.

    `mean_duration` has the ticks of each edge, and the other arrays an item for each section.
    """
    sections = np.flatnonzero(is_usable)
    source, target = section_start[sections], section_start[sections ^ 1]
    weight = -np.rint(mean_duration[sections >> 1]) - TICKS_PER_SECOND
    stop, end, stop_count = (
        section_start[link],
        section_start[link ^ 1],
        int(section_start.max()) + 1,
    )
    # With negated durations, the longest paths of max-plus algebra are the fastest routes.
    origin = np.where(np.arange(stop_count) == end, 0, -np.inf)
    arcs = Entries.from_arcs(target, source, weight).to_csr(stop_count, stop_count)
    remaining = solve_csr(arcs, origin)
    if remaining[stop] == -np.inf:
        return np.array([link])
    is_optimal = remaining[source] == remaining[target] + weight
    next_section = np.zeros(stop_count, np.int64)
    next_section[source[is_optimal]] = sections[is_optimal]
    route = []
    while stop != end:
        route.append(next_section[stop])
        stop = section_start[route[-1] ^ 1]
    return np.array(route)
