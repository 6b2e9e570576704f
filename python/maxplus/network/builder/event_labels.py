"""The names and other labels of a built network's events, encoded to save memory."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    count_prior_occurrences,
    factorize,
    format_repeat_suffixes,
    make_names_unique,
    take_rows,
)
from maxplus.network.builder.events import Events
from maxplus.network.graph import EVENT_TYPES
from maxplus.timetable.trip_data import MODES

_TYPE_ABBREVIATIONS = ("arr", "dep", "pass")
_ARRIVAL, _DEPARTURE, _PASS = range(len(EVENT_TYPES))


@dataclass(frozen=True, eq=False)
class DeferredLabels:
    """The labels of `events`, made on first use. They would take a third of a rebuild's time."""

    events: Events

    @cached_property
    def table(self) -> pl.DataFrame:
        """The result of `make_event_labels`."""
        return make_event_labels(self.events)


def make_event_labels(events: Events) -> pl.DataFrame:
    """Return each event's name, type, stop, line and trip, and its mode and ids where known."""
    trip_data, arrival, departure = events.trip_data, events.arrival_event, events.departure_event
    trips, stop_names = trip_data.trips, trip_data.stops["name"]
    event_type = np.full(len(events.time), _DEPARTURE, np.uint8)
    event_type[arrival] = _ARRIVAL
    event_type[departure[arrival == departure]] = _PASS
    event_type[departure[trip_data.first_calls]] = _DEPARTURE
    event_type[departure[trip_data.last_calls]] = _ARRIVAL
    event_counts = (departure - arrival + 1).astype(np.uint8)
    trip, stop = (
        np.repeat(trip_data.get_call_column(column).astype(np.uint32), event_counts)
        for column in ("trip", "stop")
    )
    trip_names = _take_as_enum(trips["name"], trip)
    suffixes, suffix_index = _make_name_suffixes(
        trip, stop_names, stop, event_type, _find_events_of_looping_trips(events)
    )
    if _can_names_collide(trips["name"], stop_names):
        full_names = take_rows(trips["name"], trip) + take_rows(suffixes, suffix_index)
        names = make_names_unique(full_names)
    else:
        # As text, the names would take more memory than the activities.
        parts = {"trip": trip_names, "suffix": _take_as_enum(suffixes, suffix_index)}
        names = pl.DataFrame(parts).to_struct()
    columns = {
        "name": names,
        "type": _take_as_enum(pl.Series(EVENT_TYPES), event_type),
        "stop": _take_as_enum(stop_names, stop),
        "line": _take_as_enum(trips["line"], trip),
        "trip": trip_names,
    }
    if (trips["mode"] != MODES.index("rail")).any():
        columns["mode"] = _take_as_enum(pl.Series(MODES).gather(trips["mode"]), trip)
    if "trip_id" in trips.columns:
        columns["trip_id"] = _take_as_enum(trips["trip_id"], trip)
    if trip_data.platforms is not None:
        platform_ids = trip_data.platforms.extend_constant(None, 1)
        platform = trip_data.get_call_column("platform", len(platform_ids) - 1)
        columns["stop_id"] = _take_as_enum(platform_ids, np.repeat(platform, event_counts))
    return pl.DataFrame(columns)


def _find_events_of_looping_trips(events: Events) -> NDArray[np.uint32]:
    """Return all events of the trips that call at some stop more than once."""
    trip_data, departure = events.trip_data, events.departure_event
    trip, stop_count = trip_data.get_call_column("trip"), trip_data.stops.height
    visits = np.multiply(trip, stop_count, dtype=np.int64) + trip_data.get_call_column("stop")
    visits.sort()
    is_looping = np.zeros(trip_data.trips.height, np.bool_)
    is_looping[visits[1:][visits[1:] == visits[:-1]] // stop_count] = True
    event_counts = departure[trip_data.last_calls] - departure[trip_data.first_calls] + 1
    return np.flatnonzero(np.repeat(is_looping, event_counts)).astype(np.uint32)


def _take_as_enum(values: pl.Series, rows: NDArray[Any]) -> pl.Series:
    """Return `values[rows]` as an enum, which takes a few bytes for each row."""
    return take_rows(values.cast(pl.Enum(values.drop_nulls().unique(maintain_order=True))), rows)


def _make_name_suffixes(
    trip: NDArray[np.uint32],
    stop_names: pl.Series,
    stop: NDArray[np.uint32],
    event_type: NDArray[np.uint8],
    looping_events: NDArray[np.uint32],
) -> tuple[pl.Series, NDArray[np.uint32]]:
    """Return the suffixes that follow the trip in event names, and each event's index among them.

    A suffix is ` Bern dep`, or ` Bern dep (2)` for a trip's second departure there. Only
    `looping_events` are searched for such repeats. `trip`, `stop` and `event_type` have an item per
    event; the last two index `stop_names` and `_TYPE_ABBREVIATIONS`.
    """
    suffixes = pl.concat([" " + stop_names + f" {name}" for name in _TYPE_ABBREVIATIONS])
    index = stop + np.multiply(event_type, len(stop_names), dtype=np.uint32)
    if len(looping_events):
        visit = count_prior_occurrences(factorize(trip[looping_events], index[looping_events]))
        is_repeat = visit > 0
        repeats = looping_events[is_repeat]
        extra_index = factorize(index[repeats], visit[is_repeat])
        first = np.unique(extra_index, return_index=True)[1]
        numbers = format_repeat_suffixes(visit).filter(is_repeat)[first]
        extra_suffixes = suffixes.gather(index[repeats][first]) + numbers
        index[repeats] = len(suffixes) + extra_index
        suffixes = pl.concat([suffixes, extra_suffixes])
    return suffixes.rechunk(), index


def _can_names_collide(trip_names: pl.Series, stop_names: pl.Series) -> bool:
    """Return whether two events may get one name, as trip "A" at "B C" and "A B" at "C" do."""
    trailing_words = trip_names.str.split(" ").list.slice(1).explode(empty_as_null=False)
    return bool(stop_names.str.extract("^([^ ]*) ").is_in(trailing_words.implode()).any())
