"""The assignment of parallel tracks to trains that overtake between stops or run side by side."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._core import track as core
from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize, make_sort_keys
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.passages import ENTRY, EXIT, PassagePairs, Passages

# Takes a side and rows of passages, and returns the headway behind each in ticks, or −1 for none.
type HeadwayGetter = Callable[[int, IntArray], IntArray]

# Trains closer than this run in the same minute, which is impossible on one track.
_MIN_SEPARATION = 45 * TICKS_PER_MINUTE // 60
# A train with a dwell this long may be waiting to be overtaken.
_MIN_OVERTAKING_DWELL = 2 * TICKS_PER_MINUTE
# In the first rounds, similar trains change track together. After `_MAX_ROUNDS`, each train that
# still has a conflict gets a separate track.
_GROUPED_ROUNDS, _MAX_ROUNDS = 4, 12
_MAX_TRACKS = 2**12
# The most trains that enter a section between two whose conflict `_reduce_to_two_tracks` considers.
_MAX_CONFLICT_DISTANCE = 32


def move_overtaking_to_stops(passages: Passages, pairs: PassagePairs) -> Passages:
    """Adjust estimated passing times so that overtaking happens where the slower train dwells.

    It applies to the `pairs` that change order within a section, near such a stop. If there is
    nothing to adjust, the result may be `passages` itself.
    """
    swapped = pairs.select_rows(pairs.gaps[EXIT] < 0)
    if not len(swapped) or passages.is_at_call[ENTRY].all():
        return passages
    trip_data, (entry_time, exit_time) = passages.events.trip_data, passages.times
    call_dwell = trip_data.get_call_column("departure") - trip_data.get_call_column("arrival")
    call_dwell[trip_data.first_calls] = call_dwell[trip_data.last_calls] = 0
    old_entry_offset, old_exit_offset = passages.offsets
    entry_offset, exit_offset = old_entry_offset.copy(), old_exit_offset.copy()
    for side, is_at_call in enumerate(passages.is_at_call):
        dwell = call_dwell[passages.call[swapped.leader] + side] * is_at_call[swapped.leader]
        can_overtake = (dwell >= _MIN_OVERTAKING_DWELL) & ~is_at_call[swapped.follower]
        # The overtaking train's passage that starts at that stop.
        row = swapped.follower[can_overtake] + side
        correction = -swapped.gaps[side][can_overtake]
        into_dwell = np.minimum(dwell[can_overtake] // 2, _MIN_OVERTAKING_DWELL)
        time = entry_time[row] + correction + (into_dwell if side == EXIT else -into_dwell)
        nearest_call = np.minimum(old_entry_offset[row], old_exit_offset[row - 1])
        is_plausible = np.abs(correction) <= nearest_call // 4 + TICKS_PER_MINUTE
        is_plausible &= (entry_time[row - 1] < time) & (time < exit_time[row])
        row, shift = row[is_plausible], (time - entry_time[row])[is_plausible]
        entry_offset[row] = old_entry_offset[row] + shift
        exit_offset[row - 1] = old_exit_offset[row - 1] - shift
    return replace(passages, offsets=(entry_offset, exit_offset))


def assign_tracks(
    passages: Passages, pairs: PassagePairs, track_count: IntArray, get_headway: HeadwayGetter
) -> tuple[IntArray, PassagePairs]:
    """Assign each passage to one of the tracks in its direction, to resolve conflicts.

    Args:
        passages: The passages.
        pairs: The consecutive passages in each section, as if it had one track.
        track_count: Each section's declared tracks in both directions together, or 0 if unknown,
            which allows any number. A third track serves both directions.
        get_headway: The headway behind passages.

    Returns:
        The track of each passage, from 0, and the consecutive passages on each track.
    """
    track = np.zeros(len(passages), np.int16)
    track_limit = np.where(track_count == 0, _MAX_TRACKS, (track_count + 1) // 2).astype(np.int16)
    has_extra_track = track_count > 2
    if has_extra_track.any() and len(rows := np.flatnonzero(has_extra_track[passages.section])):
        # Where a second track is declared, trains that skip either stop start on it.
        is_passing = passages.events.trip_data.get_call_column("passing", False)
        for side, is_at_call in enumerate(passages.is_at_call):
            track[rows] |= ~is_at_call[rows] | is_passing[passages.call[rows] + side]
        pairs = passages.find_pairs(passages.section * np.int64(_MAX_TRACKS) + track)
    # A section's pairs are those of the last round in which one of its trains changed track.
    pairs_by_round, last_round = [pairs], np.zeros(len(track_limit), np.int8)

    def add_round(sections: IntArray) -> None:
        last_round[sections] = len(pairs_by_round)
        rows = np.flatnonzero((last_round == len(pairs_by_round)).take(passages.section))
        group = passages.section.take(rows) * np.int64(track.max() + 1) + track.take(rows)
        pairs_by_round.append(passages.find_pairs(group, rows))

    for index in range(_MAX_ROUNDS + 1):
        is_grouped = index < _GROUPED_ROUNDS
        conflicts = _find_conflicts(
            passages, pairs_by_round[-1], track_limit, get_headway, is_strict=is_grouped
        )
        if not len(conflicts):
            break
        moved = _select_moved_passages(passages, conflicts, is_grouped=is_grouped)
        # A run keeps to its new track throughout if that is declared, or if it is needed in two
        # sections: it then runs beside the other trains, and does not merely overtake one.
        is_needed = track_limit < _MAX_TRACKS
        is_needed[passages.section[conflicts.leader]] = True
        is_needed, run = is_needed[passages.section.take(moved)], factorize(passages.call[moved])
        moved = moved[is_needed | (np.bincount(run, is_needed)[run] > 1)]
        section = passages.section.take(moved)
        is_final = index == _MAX_ROUNDS
        step = _MAX_ROUNDS + np.arange(len(moved)) % (_MAX_TRACKS // 2) if is_final else 1
        track[moved] = (track[moved] + step) % track_limit.take(section)
        add_round(section)
    if len(sections := _reduce_to_two_tracks(passages, track, track_limit, get_headway)):
        add_round(sections)
    if len(pairs_by_round) == 1:
        return track, pairs
    passage_round = last_round.take(passages.section)
    current = [
        round_pairs.select_rows(passage_round.take(round_pairs.leader) == index)
        for index, round_pairs in enumerate(pairs_by_round)
    ]
    columns = zip(*((part.leader, part.follower, *part.gaps) for part in current), strict=True)
    leader, follower, entry_gap, exit_gap = map(np.concatenate, columns)
    return track, PassagePairs(leader, follower, (entry_gap, exit_gap))


def _reduce_to_two_tracks(
    passages: Passages, track: IntArray, track_limit: IntArray, get_headway: HeadwayGetter
) -> IntArray:
    """Reassign `track` in place where two suffice in an undeclared section that uses more.

    That is where the graph of all its conflicts is bipartite. Return those sections.
    """
    is_selected = np.zeros(len(track_limit), np.bool_)
    is_selected[passages.section[track > 1]] = True
    if not (is_selected := is_selected & (track_limit == _MAX_TRACKS)).any():
        return np.flatnonzero(is_selected)
    rows = np.flatnonzero(is_selected.take(passages.section))
    section, count = passages.section[rows], len(rows)
    duration = passages.times[EXIT][rows] - passages.times[ENTRY][rows]
    shortest = np.full(len(track_limit), duration.max())
    np.minimum.at(shortest, section, duration)
    # No train that enters this long after another can conflict with it.
    reach = duration - shortest[section] + _MIN_SEPARATION
    pairs = passages.find_pairs(section, rows)
    step = np.full(len(passages), -1)
    step[pairs.leader], consecutive, edges = np.arange(len(pairs)), pairs, []
    for _ in range(_MAX_CONFLICT_DISTANCE):
        edges.append(_find_conflicts(passages, pairs, track_limit, get_headway, is_strict=False))
        is_near = pairs.gaps[ENTRY] < reach[np.searchsorted(rows, pairs.leader)]
        pairs = pairs.select_rows(is_near & (step[pairs.follower] >= 0))
        onward = step[pairs.follower]
        entry_gap, exit_gap = (
            pairs.gaps[side] + consecutive.gaps[side][onward] for side in (ENTRY, EXIT)
        )
        if not len(
            pairs := PassagePairs(pairs.leader, consecutive.follower[onward], (entry_gap, exit_gap))
        ):
            break
    is_selected[passages.section[pairs.leader]] = False
    # Node `index + count * k` means that passage `rows[index]` is on track k.
    leader = np.searchsorted(rows, np.concatenate([part.leader for part in edges]))
    follower = np.searchsorted(rows, np.concatenate([part.follower for part in edges]))
    source, target = np.append(leader, leader + count), np.append(follower + count, follower)
    labels = core.label_components(
        2 * count, source.astype(np.uint32), target.astype(np.uint32), False
    )
    first, second = labels[:count], labels[count:]
    is_selected[section[first == second]] = False
    # Of the two assignments of each set of conflicting trains, take the one that moves fewer.
    votes = np.bincount(np.where(track[rows] > 0, second, first), minlength=2 * count)
    is_on_second = (votes[second] > votes[first]) | (
        (votes[second] == votes[first]) & (second > first)
    )
    track[rows] = np.where(is_selected[section], is_on_second, track[rows])
    return np.flatnonzero(is_selected)


def _find_conflicts(
    passages: Passages,
    pairs: PassagePairs,
    track_limit: IntArray,
    get_headway: HeadwayGetter,
    *,
    is_strict: bool,
) -> PassagePairs:
    """Return the `pairs` that are too close for one track, in sections that may have several.

    Too close is below both `_MIN_SEPARATION` and the headway. If `is_strict`, a gap below the
    headway suffices in sections whose tracks are declared.

    `track_limit` is each section's maximum number of tracks in its direction, and `_MAX_TRACKS`
    where none is declared.
    """
    is_candidate = np.minimum(*pairs.gaps) < _MIN_SEPARATION
    if is_strict and (is_declared := (track_limit > 1) & (track_limit < _MAX_TRACKS)).any():
        is_candidate |= is_declared[passages.section[pairs.leader]]
    # A train's repeats change track with it.
    pairs = pairs.select_rows(is_candidate & (pairs.leader != pairs.follower))
    limit, is_conflict = track_limit[passages.section[pairs.leader]], np.zeros(len(pairs), np.bool_)
    for side, gap in enumerate(pairs.gaps):
        headway = get_headway(side, pairs.leader)
        needs_headway = (limit < _MAX_TRACKS) & is_strict
        min_gap = np.where(needs_headway, headway, np.minimum(headway, _MIN_SEPARATION))
        # A positive gap needs no further track if it is only an estimate that makes it too short.
        error = sum(
            passages.find_anchors(side, rows, later=False).uncertainty
            for rows in (pairs.leader, pairs.follower)
        )
        is_conflict |= (gap + error * ((gap > 0) & ~needs_headway) < min_gap) & (headway >= 0)
    return pairs.select_rows(is_conflict & (limit > 1))


def _select_moved_passages(
    passages: Passages, conflicts: PassagePairs, *, is_grouped: bool
) -> IntArray:
    """Return the passages that change track: in each conflict, the faster train's complete run.

    If `is_grouped`, all trains with that run's link move too, or only those of its line if the
    slower train has the same link.
    """
    trip_data, link, trip = passages.events.trip_data, passages.link, passages.trip
    departure = trip_data.get_call_column("departure")
    arrival = trip_data.get_call_column("arrival")
    line = trip_data.get_trip_column("fleet")
    line_count = int(line.max()) + 1

    def rank_by_speed(rows: IntArray) -> IntArray:
        """Return even keys that rise with the sections in a run, and then with its speed."""
        call = passages.call[rows]
        section_count = passages.get_run_ranges(rows)[1]
        return make_sort_keys(section_count, departure[call] - arrival[call + 1]) * 2

    def get_lines(rows: IntArray) -> IntArray:
        lines: IntArray = line[trip[rows]]
        return lines

    def make_link_line_keys(rows: IntArray) -> pl.Series:
        return pl.Series(link[rows] * np.int64(line_count) + get_lines(rows))

    leader, follower = conflicts.leader, conflicts.follower
    tie_break = get_lines(leader) > get_lines(follower)
    faster = np.where(rank_by_speed(leader) + tie_break > rank_by_speed(follower), leader, follower)
    slower = leader + follower - faster
    moves_link = (link[faster] != link[slower]) & is_grouped
    moves_line = (get_lines(faster) != get_lines(slower)) & ~moves_link & is_grouped
    some_lines, all_lines = 1, 2
    link_scope = np.zeros(len(passages.section_start), np.int8)
    link_scope[link[faster[moves_line]]] = some_lines
    link_scope[link[faster[moves_link]]] = all_lines
    scope = link_scope.take(link)
    is_moved, candidates = scope == all_lines, np.flatnonzero(scope == some_lines)
    moved_keys = make_link_line_keys(faster[moves_line]).implode()
    is_moved[candidates] = make_link_line_keys(candidates).is_in(moved_keys).to_numpy()
    single_runs = passages.get_run_ranges(faster[~moves_link & ~moves_line])
    is_moved[concatenate_ranges(*single_runs)] = True
    return np.flatnonzero(is_moved)
