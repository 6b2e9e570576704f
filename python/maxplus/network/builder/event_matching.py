"""The correspondence between the events of an edited timetable and those of its baseline."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, concatenate_ranges
from maxplus.network.builder.events import Events, Mask
from maxplus.timetable.periods import TripSelection
from maxplus.timetable.trip_data import TripData

# The columns of calls from which minima are derived.
_MINIMUM_COLUMNS = ("min_run", "min_dwell", "headway", "passing")


@dataclass(frozen=True, eq=False)
class EventMatch:
    """The events of an edited timetable, matched to those of its baseline.

    Attributes:
        events: The events of the edited trips.
        base: The events of the baseline.
        base_trip: Each trip's row in the baseline, or −1 for an added trip.
        base_call: The same for each call; `None` if the calls correspond row by row.
        base_event: The same for each event, and `None` likewise. It is also −1 at a call whose
            minima, platform or number of events changed.
        shift: The ticks by which each event is later than in the baseline; 0 for `added_events`.
        added_events: Those without a match, except where only the minima of their call changed.
    """

    events: Events
    base: Events
    base_trip: IntArray
    base_call: IntArray | None
    base_event: IntArray | None
    shift: IntArray
    added_events: IntArray

    @cached_property
    def is_new(self) -> Mask:
        """Whether each event has no match in the baseline."""
        if self.base_event is None:
            return np.zeros(len(self.shift), np.bool_)
        return self.base_event < 0

    @cached_property
    def new_events(self) -> IntArray:
        """The events that have no match in the baseline."""
        return np.flatnonzero(self.is_new)

    @cached_property
    def keeps_numbering(self) -> bool:
        """Whether all events of the baseline remain with their numbers, before any new ones."""
        if self.base_event is None:
            return True
        trip_count, event_count = self.base.trip_data.trips.height, len(self.base.time)
        is_prefix = np.array_equal(self.base_trip[:trip_count], np.arange(trip_count))
        return is_prefix and bool(self.new_events.min(initial=event_count) >= event_count)

    def map_trips(self, base_trips: IntArray) -> IntArray:
        """Return the edited trip for each of `base_trips`, or −1 if it was removed."""
        return _invert_rows(self.base_trip, self.base.trip_data.trips.height)[base_trips]

    def map_calls(self, base_calls: IntArray) -> IntArray:
        """Return the edited call for each of `base_calls`, or −1 if it was removed."""
        return (
            base_calls
            if self.base_call is None or self.keeps_numbering
            else self._edited_call.take(base_calls)
        )

    def map_events(self, base_events: NDArray[Any]) -> NDArray[Any]:
        """Return the edited event for each of `base_events`, or −1 if it has none."""
        return base_events if self.keeps_numbering else self._edited_event.take(base_events)

    def mark_moved_pairs(self, source: NDArray[Any], target: NDArray[Any]) -> Mask:
        """Return whether the edit set the time from each `source` event to its `target`."""
        is_moved: Mask = self.shift[source] != self.shift[target]
        return is_moved | np.isin(source, self.added_events) | np.isin(target, self.added_events)

    def mark_changed_pairs(self, source: NDArray[Any], target: NDArray[Any]) -> Mask:
        """Return `mark_moved_pairs`, or whether the minima of one of the two events changed."""
        is_changed: Mask = self.shift[source] != self.shift[target]
        is_changed |= self.is_new[source] | self.is_new[target]
        return is_changed

    @cached_property
    def _edited_call(self) -> IntArray:
        assert self.base_call is not None
        return _invert_rows(self.base_call, self.base.trip_data.calls.height)

    @cached_property
    def _edited_event(self) -> IntArray:
        assert self.base_event is not None
        return _invert_rows(self.base_event, len(self.base.time))


def match_events(selection: TripSelection, base: Events) -> EventMatch:
    """Match the events of the edited `selection`, which has `baseline_trips`, to `base`."""
    trip_data, base_data, base_trip = selection.trip_data, base.trip_data, selection.baseline_trips
    assert base_trip is not None
    events = Events(trip_data, base.assumptions, base.period)
    if (match := _match_prefix(events, base, selection)) is not None:
        return match
    base_call: IntArray | None = None
    if not np.array_equal(base_trip, np.arange(base_data.trips.height)):
        base_call = concatenate_ranges(base_data.first_calls[base_trip], trip_data.call_counts)
        base_call[np.repeat(base_trip < 0, trip_data.call_counts)] = -1
    calls = slice(None) if base_call is None else base_call
    base_arrival, base_departure = base.arrival_event[calls], base.departure_event[calls]
    is_added = _mark_other_platforms(trip_data, base_data, calls)
    is_added |= (base_arrival == base_departure) != (events.arrival_event == events.departure_event)
    if base_call is not None:
        is_added |= base_call < 0
    is_new = is_added | _mark_other_minima(trip_data, base_data, calls)

    def list_events(is_selected: Mask) -> IntArray:
        return np.union1d(
            events.arrival_event[is_selected], events.departure_event[is_selected]
        ).astype(np.int64)

    base_event, base_time, added = None, base.trip_time, list_events(is_added)
    if base_call is not None or is_new.any():
        base_event = np.empty(len(events.time), np.int32)
        base_event[events.arrival_event] = base_arrival
        base_event[events.departure_event] = base_departure
        base_time = base_time.take(base_event)
        base_event[list_events(is_new)] = -1
    shift = events.trip_time - base_time
    if selection.baseline_offsets is not None:
        first_events = events.arrival_event[trip_data.first_calls]
        shift -= np.repeat(selection.baseline_offsets, np.diff(first_events, append=len(shift)))
    shift[added] = 0
    return EventMatch(events, base, base_trip, base_call, base_event, shift, added)


def _match_prefix(events: Events, base: Events, selection: TripSelection) -> EventMatch | None:
    """Return `match_events` without any gather, or `None` unless trips were only appended."""
    trip_data, base_data, base_trip = events.trip_data, base.trip_data, selection.baseline_trips
    assert base_trip is not None
    trip_count, call_count, count = base_data.trips.height, base_data.calls.height, len(base.time)
    if len(base_trip) <= trip_count or events.period is not None:
        return None
    prefix = replace(trip_data, calls=trip_data.calls.head(call_count))
    if (
        not np.array_equal(base_trip[:trip_count], np.arange(trip_count))
        or not np.array_equal(events.departure_event[:call_count], base.departure_event)
        or _mark_other_minima(prefix, base_data, slice(None)).any()
        or _mark_other_platforms(prefix, base_data, slice(None)).any()
    ):
        return None
    base_call, base_event = (
        np.arange(size, dtype=np.int32) for size in (trip_data.calls.height, len(events.time))
    )
    base_call[call_count:] = base_event[count:] = -1
    shift = np.zeros(len(base_event), np.int64)
    np.subtract(events.trip_time[:count], base.trip_time, out=shift[:count])
    added = np.arange(count, len(shift))
    return EventMatch(events, base, base_trip, base_call, base_event, shift, added)


def _mark_other_minima(trip_data: TripData, base_data: TripData, calls: IntArray | slice) -> Mask:
    """Mark the calls whose minima differ from those of `calls` of `base_data`."""
    differs = np.zeros(trip_data.calls.height, np.bool_)
    for column in _MINIMUM_COLUMNS:
        if column in trip_data.calls.columns or column in base_data.calls.columns:
            default = False if column == "passing" else -1
            base_values = base_data.get_call_column(column, default)[calls]
            differs |= trip_data.get_call_column(column, default) != base_values
    return differs


def _mark_other_platforms(
    trip_data: TripData, base_data: TripData, calls: IntArray | slice
) -> Mask:
    """Mark the calls whose named platform differs from that of `calls` of `base_data`."""
    if trip_data.platform_names is base_data.platform_names:
        return np.zeros(trip_data.calls.height, np.bool_)
    names, base_names = map(_get_platform_names, (trip_data, base_data))
    differs: Mask = names != base_names[calls]
    return differs


def _get_platform_names(trip_data: TripData) -> NDArray[np.object_]:
    """Return the name of each call's platform, or `None`."""
    if trip_data.platform_names is None:
        return np.full(trip_data.calls.height, None)
    names = trip_data.platform_names.extend_constant(None, 1).to_numpy()
    return np.asarray(names[trip_data.get_call_column("platform", -1)], np.object_)


def _invert_rows(rows: IntArray, count: int) -> IntArray:
    """Return for each of `count` values its index in `rows`, or −1."""
    index = np.full(count + 1, -1, np.int32)
    index[rows] = np.arange(len(rows), dtype=np.int32)
    return index[:count]
