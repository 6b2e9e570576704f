"""The railway of a timetable as it was read, against which all its edits are judged."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, factorize
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.assembly import Assembly, ProgressCallback, assemble_network
from maxplus.network.builder.events import Events
from maxplus.network.builder.infrastructure_tables import make_infrastructure
from maxplus.network.builder.platform_capacity import (
    Assignment,
    PlatformCapacity,
    count_min_platforms,
    count_platforms,
    find_stays,
    group_directions,
    infer_capacity,
    make_assignment,
)
from maxplus.network.builder.track import Track, infer_track_assignment
from maxplus.network.builder.transfers import make_connection_rules
from maxplus.network.builder.turnarounds import build_turnarounds
from maxplus.network.infrastructure import Infrastructure
from maxplus.timetable.periods import Period, TripSelection, Window, select_trips
from maxplus.timetable.trip_data import TripData

# The fraction of the work that is done when the trips have been selected.
_SELECTION_PROGRESS = 0.2
# The latest baselines that were inferred from each timetable's trips, while those trips exist.
_CACHE: WeakKeyDictionary[TripData, list[Baseline]] = WeakKeyDictionary()
_CACHE_SIZE = 3


@dataclass(frozen=True, eq=False)
class Baseline:
    """The network of an unedited timetable, with the track and the vehicle links inferred for it.

    Attributes:
        trip_data: All trips of the timetable.
        options: The assumptions, the period and the time window.
        selection: The trips of the network.
        assembly: The network, and the tracks and vehicles of its trips.
    """

    trip_data: TripData
    options: tuple[Assumptions, Period, Window | None]
    selection: TripSelection
    assembly: Assembly

    @property
    def track(self) -> Track:
        """The sections and tracks of the selected trips."""
        return self.assembly.assignment.track

    @property
    def is_part_of_day(self) -> bool:
        """Whether the selected trips are the pattern or a time window of a whole day."""
        return self.selection.is_part_of_day(self.trip_data)

    @cached_property
    def day(self) -> Baseline | None:
        """The baseline of the whole day, if `is_part_of_day`."""
        if not self.is_part_of_day:
            return None
        return _infer_baseline(self.trip_data, self.options[0], None, None)

    @cached_property
    def directions(self) -> PlatformCapacity:
        """The directions of the stops, with the platforms that they have whatever the times."""
        return group_directions(self.track)

    @cached_property
    def platform_capacity(self) -> PlatformCapacity:
        """The directions of the stops, with the platforms that the whole day needs."""
        if not self.is_part_of_day:
            return infer_capacity(self.assembly.assignment, self.directions)
        directions, day = self.directions, self._day_capacity
        sections, has_siding = np.flatnonzero(self._day_sections >= 0), directions.has_siding.copy()
        direction = directions.direction[:, sections].ravel()
        day_direction: IntArray = day.direction[:, self._day_sections[sections]].ravel()
        has_siding[direction[day.has_siding[day_direction]]] = True
        directions = replace(directions, has_siding=has_siding)
        stays = find_stays(self.assembly.assignment, directions, directions.platforms > 0)
        platforms = count_platforms(stays, directions)
        np.maximum.at(platforms, direction, day.platforms[day_direction])
        return replace(directions, platforms=platforms)

    def infer_capacity(self, stops: IntArray) -> PlatformCapacity:
        """Return a capacity that equals `platform_capacity` at `stops`, with less work."""
        if self.is_part_of_day or "platform_capacity" in vars(self):
            return self.platform_capacity
        is_selected = np.isin(self.directions.stop, stops)
        return infer_capacity(self.assembly.assignment, self.directions, is_selected)

    def infer_min_capacity(self, stops: IntArray) -> PlatformCapacity:
        """Return a lower bound of `platform_capacity` at `stops`, from the selected trips alone."""
        directions = self.directions
        stays = find_stays(self.assembly.assignment, directions, np.isin(directions.stop, stops))
        return replace(directions, platforms=count_min_platforms(stays, directions))

    @cached_property
    def directed_track_count(self) -> IntArray:
        """The number of tracks in the direction of each section that the whole day needs."""
        counts = self.track.directed_track_count
        if not self.is_part_of_day:
            return counts
        day_counts = np.append(self._day_assignment.track.directed_track_count, 0)
        max_counts: IntArray = np.maximum(counts, day_counts[self._day_sections])
        return max_counts

    @cached_property
    def infrastructure(self) -> Infrastructure:
        """The public form of the railway."""
        if self.is_part_of_day:
            return make_infrastructure(self._day_assignment, self._day_capacity)
        return make_infrastructure(self.assembly.assignment, self.platform_capacity)

    @cached_property
    def _day_assignment(self) -> Assignment:
        """The tracks and vehicles of `day`, which take a third of the time of its network."""
        if (day := vars(self).get("day")) is not None:
            assignment: Assignment = day.assembly.assignment
            return assignment
        return _infer_day_assignment(self.trip_data, self.options[0])

    @cached_property
    def _day_capacity(self) -> PlatformCapacity:
        return infer_capacity(self._day_assignment)

    @cached_property
    def _day_sections(self) -> IntArray:
        """For each section, the one of `day` with the same stops and mode, or −1."""
        keys = [
            [
                (start := passages.section_start),
                start[np.arange(len(start)) ^ 1],
                passages.section_mode,
            ]
            for passages in (self._day_assignment.track.passages, self.track.passages)
        ]
        code = factorize(*np.concatenate(keys, axis=1))
        day_count = len(keys[0][0])
        section = np.full(len(code), -1)
        section[code[:day_count]] = np.arange(day_count)
        day_sections: IntArray = section[code[day_count:]]
        return day_sections


def infer_baseline(
    trip_data: TripData,
    assumptions: Assumptions,
    period: Period,
    window: Window | None,
    report_progress: ProgressCallback,
) -> Baseline:
    """Infer the railway of unedited trips, and cache it for `get_baseline`."""
    # The cached value holds a copy of its key, since it would otherwise keep the key alive.
    baseline = _infer_baseline(replace(trip_data), assumptions, period, window, report_progress)
    others = [other for other in _CACHE.get(trip_data, ()) if other.options != baseline.options]
    _CACHE[trip_data] = [baseline, *others][:_CACHE_SIZE]
    return baseline


def get_baseline(
    trip_data: TripData,
    assumptions: Assumptions,
    period: Period,
    window: Window | None,
    report_progress: ProgressCallback = lambda fraction: None,
) -> Baseline:
    """Return the result of `infer_baseline`, from the cache if possible."""
    for baseline in _CACHE.get(trip_data, ()):
        if baseline.options == (assumptions, period, window):
            return baseline
    return infer_baseline(trip_data, assumptions, period, window, report_progress)


def add_connection_rules(trip_data: TripData, assumptions: Assumptions) -> TripData:
    """Return `trip_data` with `assumptions.connections` among its transfer rules."""
    if not assumptions.connections:
        return trip_data
    rules = pl.concat([trip_data.rules, make_connection_rules(trip_data, assumptions)])
    return replace(trip_data, rules=rules)


def _infer_day_assignment(trip_data: TripData, assumptions: Assumptions) -> Assignment:
    """Infer the tracks and the vehicles of all trips of `trip_data`, without a period."""
    events = Events(trip_data, assumptions, None)
    return make_assignment(infer_track_assignment(events)[0], build_turnarounds(events))


def _infer_baseline(
    trip_data: TripData,
    assumptions: Assumptions,
    period: Period,
    window: Window | None,
    report_progress: ProgressCallback = lambda fraction: None,
) -> Baseline:
    """Select the trips of `period` and `window`, and assemble their network."""
    selection = select_trips(add_connection_rules(trip_data, assumptions), period, window)

    def report_assembly_progress(fraction: float) -> None:
        report_progress(_SELECTION_PROGRESS + (1 - _SELECTION_PROGRESS) * fraction)

    report_assembly_progress(0)
    day_trips = trip_data if selection.is_part_of_day(trip_data) else None
    assembly = assemble_network(selection, assumptions, day_trips, report_assembly_progress)
    return Baseline(trip_data, (assumptions, period, window), selection, assembly)
