"""The sections that are assumed to be double track, although opposing trains never meet there."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, override

import numpy as np
from numpy.typing import NDArray

from maxplus._core import track as core
from maxplus._utils.arrays import IntArray, factorize, mark_group_starts, pair_successors
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_list
from maxplus._utils.ticks import to_ticks
from maxplus.network.builder.events import Events, Mask
from maxplus.network.builder.passages import ENTRY, EXIT
from maxplus.network.builder.track import Track, infer_track_assignment
from maxplus.timetable.trip_data import TripData


class Stretch(NamedTuple):
    """A length of line, and the fraction of the time that it would be occupied as single track."""

    from_stop: str
    to_stop: str
    share: float


@dataclass(frozen=True, eq=False)
class _StretchFinder:
    """The search for possible single track, deferred because it would slow down every build.

    `day_trips` are the trips of the whole day, if those of `track` are only a part of them.
    """

    track: Track
    day_trips: TripData | None

    @cached_property
    def stretches(self) -> tuple[Stretch, ...]:
        """The stretches on which no opposing trains of the day meet."""
        return _find_stretches(self.track, self.day_trips)


def _find_stretches(track: Track, day_trips: TripData | None) -> tuple[Stretch, ...]:
    """Return the value of `_StretchFinder.stretches`."""
    if day_trips is not None:
        track, _ = infer_track_assignment(Events(day_trips, track.events.assumptions, None))
    return find_possible_single_track(track)[1]


class DoubleTrack(Diagnostic, code="double_track", severity="assumption"):
    """Sections without a stated number of tracks have at least one in each direction.

    Its only value is `possibly_single`: the stretches on which opposing trains never meet, the one
    with the highest occupation first.
    """

    finder: _StretchFinder

    @property
    @override
    def values(self) -> dict[str, Any]:
        """The values that the sentence is formatted from, by name."""
        return {"possibly_single": self.finder.stretches}

    def __str__(self) -> str:
        text = "Double track is assumed wherever the number of tracks is not stated."
        if not (stretches := self.finder.stretches):
            return text
        items = (f"{start} – {end} ({share:.0%} occupied)" for start, end, share in stretches)
        return (
            f"{text} Since opposing trains never meet there, single track is possible for "
            f"{format_list(items, 4)}. Use --tracks to state it."
        )


def iter_double_track_assumption(track: Track, day_trips: TripData | None) -> Iterator[DoubleTrack]:
    """Yield the assumption of double track, unless every section of `track` has a stated count.

    `day_trips` are the trips of the whole day, if those of `track` are only a part of them.
    """
    is_unstated, section = track.declared.track_count == 0, track.passages.section
    if len(section) and (is_unstated[section[0]] or is_unstated.take(section).any()):
        yield DoubleTrack(finder=_StretchFinder(track, day_trips))


def find_possible_single_track(track: Track) -> tuple[NDArray[np.float64], tuple[Stretch, ...]]:
    """Return each edge's occupation as single track, or NaN if it cannot be, and the stretches.

    An edge is a section in both directions. Consecutive edges form one stretch of single track,
    except at a junction or where trains meet at the stop between them.
    """
    passages, events = track.passages, track.events
    section, names = passages.section, events.trip_data.stops["name"]
    share = np.full(len(passages.section_start) // 2, np.nan)
    is_used = np.bincount(section, minlength=2 * len(share)) > 0
    is_assumed = is_used & (track.declared.track_count == 0)
    is_candidate = (is_assumed & (track.directed_track_count == 1)).reshape(-1, 2).all(axis=1)
    entry_time, exit_time = passages.times
    rows = np.flatnonzero(np.repeat(is_candidate, 2).take(section))
    is_candidate &= ~_mark_edges_with_meets(track, rows)
    if not len(rows := rows[is_candidate[section[rows] >> 1]]):
        return share, ()

    stretch = _label_stretches(track, rows, is_used[::2] | is_used[1::2])
    is_first = mark_group_starts(stretch[section[rows] >> 1]) | ~_mark_continuations(track, rows)
    first, last = rows[is_first], rows[np.roll(is_first, -1)]
    use_stretch, duration = stretch[section[first] >> 1], exit_time[last] - entry_time[first]
    # Compressed, a train is followed by an opposing one once it has left, or else at its headway.
    time = events.fold_times(entry_time[first])
    leader, follower, _ = pair_successors(use_stretch, time, True, allow_self_pairs=True)
    start_stop, end_stop = passages.get_stops(ENTRY, first), passages.get_stops(EXIT, last)
    is_following = (start_stop[leader] == start_stop[follower]) | (
        end_stop[leader] == end_stop[follower]
    )
    headway = track.get_headway_ticks(ENTRY, first[leader]).clip(0)
    occupied = np.where(
        is_following,
        headway + (duration[leader] - duration[follower]).clip(0),
        duration[leader] + to_ticks(events.assumptions.meet, "meet"),
    )
    time_span = events.period or max(int(np.ptp(events.time)), 1)
    stretch_share = np.bincount(use_stretch[leader], occupied, len(stretch)) / time_span
    stretch_share[stretch_share > 1] = np.nan
    share[is_candidate] = stretch_share[stretch[is_candidate]]
    # A stretch is named by the two ends of the longest journey through it.
    size = np.zeros(len(stretch), np.int64)
    np.maximum.at(size, use_stretch, last - first)
    longest = np.flatnonzero(
        (last - first == size[use_stretch]) & ~np.isnan(stretch_share[use_stretch])
    )
    longest = longest[np.unique(use_stretch[longest], return_index=True)[1]]
    longest = longest[np.argsort(-stretch_share[use_stretch[longest]], kind="stable")]
    columns = names.gather(start_stop[longest]), names.gather(end_stop[longest])
    shares = stretch_share[use_stretch[longest]].tolist()
    return share, tuple(map(Stretch, *columns, shares, strict=True))


def _mark_continuations(track: Track, rows: IntArray) -> Mask:
    """Return whether each passage of `rows` directly follows the previous one, in one train."""
    passages = track.passages
    call, section = passages.call[rows], passages.section[rows]
    continues = (np.diff(rows) == 1) & (np.diff(call) <= 1) & (section[1:] != section[:-1] ^ 1)
    return np.append(False, continues)


def _find_opposing_overlaps(
    track: Track, group: IntArray, way: IntArray, start: IntArray, end: IntArray
) -> IntArray:
    """Return the items of a `group` that an item of another `way` follows before their `end`."""
    period, time = track.events.period, track.events.fold_times(start)
    leader, follower, is_wrapped = pair_successors(group, time, period is not None)
    gap = time[follower] - time[leader] + is_wrapped * (period or 0)
    return leader[(way[leader] != way[follower]) & (gap < (end - start)[leader])]


def _mark_edges_with_meets(track: Track, rows: IntArray) -> Mask:
    """Return a mask of the edges on which two opposing passages of `rows` overlap in time."""
    passages = track.passages
    section, (start, end) = passages.section[rows], (time[rows] for time in passages.times)
    has_meet = np.zeros(len(passages.section_start) // 2, np.bool_)
    has_meet[section[_find_opposing_overlaps(track, section >> 1, section, start, end)] >> 1] = True
    return has_meet


def _label_stretches(track: Track, rows: IntArray, is_used: Mask) -> IntArray:
    """Return the stretch of each edge. `rows` are the passages of the edges without meets.

    `is_used` marks the edges that have trains.
    """
    passages = track.passages
    section, (entry_time, exit_time) = passages.section, passages.times
    node = factorize(passages.section_start, passages.section_mode)
    leaving = rows[_mark_continuations(track, rows)]
    leaving_node = node[section[leaving]]
    stays = exit_time[leaving - 1], entry_time[leaving] + 1
    meets = _find_opposing_overlaps(track, leaving_node, section[leaving], *stays)
    is_plain = np.bincount(node, np.repeat(is_used, 2)) == 2
    is_plain[leaving_node[meets]] = False
    leaving = leaving[is_plain[leaving_node]]
    source, target = ((section[leaving - step] >> 1).astype(np.uint32) for step in (1, 0))
    return core.label_components(len(is_used), source, target, False)
