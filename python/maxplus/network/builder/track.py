"""The track that a timetable's trains run on, declared or inferred, and the headways on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from maxplus._utils.arrays import (
    GROUP_KEY_STRIDE,
    IntArray,
    factorize,
    find_group_argmin,
    make_sort_keys,
)
from maxplus._utils.ticks import round_to_ticks
from maxplus.network.builder.couplings import Couplings, infer_couplings
from maxplus.network.builder.events import Activities, Events, Mask, Setting
from maxplus.network.builder.parallel_tracks import assign_tracks, move_overtaking_to_stops
from maxplus.network.builder.passages import ENTRY, EXIT, PassagePairs, Passages, find_passages
from maxplus.network.builder.track_counts import DeclaredTracks, collect_declared_tracks
from maxplus.network.graph import HEADWAY
from maxplus.timetable.trip_data import TripData


@dataclass(frozen=True, eq=False)
class Track:
    """The assignment of trains to sections and tracks.

    Attributes:
        couplings: The trips that run as one train.
        declared: The track counts that the source or the user declares, and the single track.
        track_index: Each passage's track among those of its direction, from 0.
    """

    couplings: Couplings
    declared: DeclaredTracks
    track_index: IntArray

    @property
    def passages(self) -> Passages:
        """The passages through sections. Of coupled trips, only the leader has any."""
        return self.declared.passages

    @property
    def events(self) -> Events:
        """The events of the trips."""
        return self.passages.events

    @cached_property
    def directed_track_count(self) -> IntArray:
        """The number of tracks in the direction of each section, declared or else in use."""
        declared, moved = self.declared.track_count, np.flatnonzero(self.track_index)
        counts = np.maximum((declared + 1) // 2, 1).astype(np.int64)
        np.maximum.at(counts, self.passages.section[moved], self.track_index[moved] + 1)
        return counts

    def get_headway_ticks(self, side: int, rows: IntArray) -> IntArray:
        """Return the unfitted headway behind the passages in `rows` at `side`, or −1 for none."""
        minutes = np.nan_to_num(self._resolve_headway(side, rows).value, nan=-1.0)
        return round_to_ticks(minutes).clip(-1)

    def _resolve_headway(self, side: int, rows: IntArray) -> Setting:
        """Return the headway setting behind the passages in `rows`, at `side` `ENTRY` or `EXIT`."""
        calls = self.passages.call.take(rows) + side
        return self.events.resolve_call_setting("headway", "headway", calls)

    def build_headways(self, pairs: PassagePairs) -> list[Activities]:
        """Return the headways of consecutive `pairs`: those at entries, and those at exits."""
        entries, exits = (self._build_side_headways(pairs, side) for side in (ENTRY, EXIT))
        if self.events.trip_data.get_call_column("passing", False).any():
            # A pass is both an exit and the next entry, so some headways are duplicates.
            fields = "source", "target", "tokens"
            keys = factorize(*(np.append(getattr(entries, f), getattr(exits, f)) for f in fields))
            entry_by_key = np.full(len(keys), -1)
            entry_by_key[keys[: len(entries)]] = np.arange(len(entries))
            duplicate = entry_by_key[keys[len(entries) :]]
            assert entries.sections is not None and exits.sections is not None
            sections = entries.sections.copy()
            sections[duplicate[duplicate >= 0], 1] = exits.sections[duplicate >= 0, 0]
            entries, exits = replace(entries, sections=sections), exits.select_rows(duplicate < 0)
        return [entries, exits]

    def _build_side_headways(self, pairs: PassagePairs, side: int) -> Activities:
        """Return the headways at the `ENTRY` or at the `EXIT` of the sections of `pairs`."""
        is_at_call = self.passages.is_at_call[side]
        # A pair that still has no positive gap had no second track to move to.
        is_collision = pairs.gaps[side] <= 0
        setting = self._resolve_headway(side, pairs.leader)
        is_needed = ~np.isnan(setting.value)
        if not is_at_call.all():
            has_event = is_at_call.take(pairs.leader) | is_at_call.take(pairs.follower)
            is_needed &= has_event | is_collision
        if not is_needed.all():
            pairs, setting = pairs.select_rows(is_needed), setting.select_rows(is_needed)
            is_collision = is_collision[is_needed]
        return self._make_headways(
            (side, side), pairs.leader, pairs.follower, pairs.gaps[side], setting, is_collision
        )

    def build_meets(self) -> Activities:
        """Return the headways between opposing trains on single track."""
        passages, (exiting, entering, gap) = self.passages, self.declared.find_meets()
        setting = self.events.resolve_setting("meet", passages.call[entering])
        uncertainty = (
            passages.find_anchors(EXIT, exiting, later=False).uncertainty
            + passages.find_anchors(ENTRY, entering, later=True).uncertainty
        )
        is_collision = gap + uncertainty < 0
        return self._make_headways((EXIT, ENTRY), exiting, entering, gap, setting, is_collision)

    def _make_headways(
        self,
        sides: tuple[int, int],
        leader: IntArray,
        follower: IntArray,
        gap: IntArray,
        setting: Setting,
        is_collision: Mask,
    ) -> Activities:
        """Return a headway from each `leader` passage to its `follower`, at their two `sides`.

        `gap` is the scheduled time between those points. Where `is_collision`, both trains are on
        one track at once, so the minimum is enforced and gives a violation. If a train has no
        event at its point, the headway uses its anchor, and includes the running time from there.
        """
        events, minimum = self.events, setting.ticks
        source = self.passages.find_anchors(sides[0], leader, later=False)
        target = self.passages.find_anchors(sides[1], follower, later=True)
        endpoints = source.event, target.event
        sections = np.broadcast_to(self.passages.section.take(follower)[:, None], (len(gap), 2))
        if is_collision.any():
            setting = setting.mark_overridden(is_collision, is_given=True)
        if not (source.run_time.any() or target.run_time.any()):
            headways = events.make_activities(HEADWAY, *endpoints, minimum, gap, setting)
            return replace(headways, sections=sections)
        rows = np.flatnonzero(source.run_time + target.run_time)
        run_time, is_collision = source.run_time[rows] + target.run_time[rows], is_collision[rows]
        certain_time = run_time - source.uncertainty[rows] - target.uncertainty[rows]
        min_run_time = np.rint(certain_time * ~is_collision * events.running_fraction)
        duration, embedded_run_time = gap.copy(), np.zeros(len(gap), np.int64)
        duration[rows] += run_time
        if events.assumptions.minima != "hold":
            # The estimate is reduced before a norm is, so that it does not cause a conflict.
            capped = np.minimum(min_run_time, (duration[rows] - minimum[rows]).clip(0))
            min_run_time = np.where(setting.is_given[rows], min_run_time, capped)
        embedded_run_time[rows] = min_run_time
        minimum[rows] += embedded_run_time[rows] + run_time * is_collision
        headways = events.make_activities(
            HEADWAY, *endpoints, minimum, duration, setting, embedded_run_time
        )
        return replace(headways, sections=sections)

    def make_parallel_track_table(self) -> pl.DataFrame:
        """Return the table of `Network.parallel_tracks`: where undeclared tracks are in use."""
        passages, trip_data, track = self.passages, self.events.trip_data, self.track_index
        section, used_count = passages.section, self.directed_track_count
        moved = np.flatnonzero(track)
        moved = moved[self.declared.track_count[section[moved]] == 0]
        # A train on its last track represents a section, and its consecutive sections are merged.
        rows = np.sort(moved[find_group_argmin(section[moved], -track[moved])])
        is_first = np.diff(rows, prepend=-2) != 1
        is_first[1:] |= passages.trip[rows[1:]] != passages.trip[rows[:-1]]
        first, last = rows[is_first], rows[np.roll(is_first, -1)]
        counts = used_count[section[rows]]
        if len(rows):
            counts = np.maximum.reduceat(counts, np.flatnonzero(is_first))
        return pl.DataFrame(
            {
                "from_stop": trip_data.stops["name"].gather(passages.get_stops(ENTRY, first)),
                "to_stop": trip_data.stops["name"].gather(passages.get_stops(EXIT, last)),
                "tracks": counts,
                "trip": trip_data.trips["name"].gather(passages.trip[first]),
            }
        )


def infer_track_assignment(
    events: Events, day_trips: TripData | None = None
) -> tuple[Track, PassagePairs]:
    """Infer the track that the trains of `events` need, and the consecutive passages on it.

    `day_trips` is passed to `collect_declared_tracks`.
    """
    passages = find_passages(events)
    pairs = passages.find_pairs(passages.section)
    couplings = infer_couplings(passages, pairs)
    if len(followers := couplings.follower):
        passages = passages.select_rows(~np.isin(passages.call, followers, kind="table"))
        pairs = passages.find_pairs(passages.section)
    if (adjusted := move_overtaking_to_stops(passages, pairs)) is not passages:
        passages, pairs = adjusted, adjusted.find_pairs(passages.section)
    declared = collect_declared_tracks(passages, day_trips)
    get_headway = Track(couplings, declared, np.zeros(0, np.int16)).get_headway_ticks
    track_index, pairs = assign_tracks(passages, pairs, declared.track_count, get_headway)
    _renumber_tracks(passages.section, track_index, declared.track_count)
    return Track(couplings, declared, track_index), pairs


def _renumber_tracks(section: IntArray, track_index: IntArray, track_count: IntArray) -> None:
    """Close the gaps in `track_index`, in place, in each section whose `track_count` is 0."""
    moved = np.flatnonzero(track_index)
    if not len(moved := moved[track_count[section[moved]] == 0]):
        return
    keys, inverse = np.unique(
        make_sort_keys(section[moved], track_index[moved]), return_inverse=True
    )
    key_section = keys // GROUP_KEY_STRIDE
    rank = np.arange(len(keys)) - np.searchsorted(key_section, key_section)
    # Track 0 counts only if some train remains on it.
    moved_count = np.bincount(section[moved], minlength=len(track_count))
    uses_first_track = np.bincount(section, minlength=len(track_count)) > moved_count
    track_index[moved] = (rank + uses_first_track[key_section])[inverse]
