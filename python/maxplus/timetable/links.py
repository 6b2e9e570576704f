"""The vehicle links in a table of calls: next trips, and trains that split or join."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_suggestion
from maxplus._utils.ticks import TICKS_PER_DAY, round_to_ticks
from maxplus.timetable.trip_data import TripData, normalize_rules

# Takes the index of a row in the source, and returns its location for messages.
type LocationFormatter = Callable[[int], str]


class JoinAssumed(Diagnostic, code="join_assumed", severity="warning"):
    """`trip` has the same `next_trip` as an earlier trip."""

    location: str
    trip: str
    next_trip: str

    def __str__(self) -> str:
        return (
            f'{self.location}: "{self.trip}" is assumed to join another train to form '
            f'"{self.next_trip}".'
        )


class _Portion(NamedTuple):
    """Vehicles that arrive at `call` and continue in the trip `to_trip`, as `source_row` states."""

    call: int
    to_trip: str
    source_row: int


def add_vehicle_links(
    trip_data: TripData,
    calls: pl.DataFrame,
    trips: pl.DataFrame,
    format_location: LocationFormatter,
) -> tuple[TripData, list[Diagnostic]]:
    """Return `trip_data` with the links in `trips["next_trip"]` and `calls["portion_to"]`.

    A trip with several next trips ("A + B") splits, and trips that share a next trip join. Each
    join also gives a warning.
    """
    names, source_rows = trips["trip"], trips["row"]
    first_calls, last_calls = trip_data.first_calls, trip_data.last_calls
    portion_rows = calls.with_row_index("call").drop_nulls("portion_to")
    portions = [_Portion(*row) for row in portion_rows.select("call", "portion_to", "row").rows()]

    # In a split, the first name becomes the next trip, and the others become portions.
    known_names, first_names = set(names), trips["next_trip"].to_list()
    for trip in (~trips["next_trip"].is_in(names.implode())).arg_true():
        parts = re.split(r"\s*[+,;&/]\s*", first_names[trip])
        if known_names.issuperset(parts):
            first_names[trip] = parts[0]
            portions += [_Portion(last_calls[trip], part, source_rows[trip]) for part in parts[1:]]
    next_names = pl.Series(first_names, dtype=pl.String)
    is_shared = next_names.is_duplicated() & next_names.is_not_null()
    splits_or_joins = ((next_names != trips["next_trip"]) | is_shared).fill_null(False)

    # In a join, the first trip keeps the next trip, and the others become portions.
    joins = ~next_names.is_first_distinct() & next_names.is_in(names.implode()).fill_null(False)
    stop = trip_data.get_call_column("stop")
    origins, termini = stop[first_calls], stop[last_calls]
    warnings: list[Diagnostic] = []
    for trip in joins.arg_true():
        next_name, location = first_names[trip], format_location(source_rows[trip])
        is_feeder = (next_names == next_name).fill_null(False).to_numpy()
        origin = origins[names.index_of(next_name)]
        if (termini[is_feeder] != origin).any():
            raise InputError(f'{location}: "{next_name}" is already the next train of another')
        portions.append(_Portion(last_calls[trip], next_name, source_rows[trip]))
        warnings.append(JoinAssumed(location=location, trip=names[trip], next_trip=next_name))

    linked_trips = trips.with_columns(next_trip=next_names.set(joins, None))
    trip_data = _add_next_trips(trip_data, linked_trips, format_location)
    if "next" in trip_data.trips.columns:
        # Passengers stay aboard in a split or a join, unless the next trip reverses direction.
        next_trip = trip_data.get_trip_column("next")
        second_stops, penultimate_stops = stop[first_calls + 1], stop[last_calls - 1]
        continues = pl.Series(second_stops[next_trip] != penultimate_stops)
        through = trips["through"].fill_null(splits_or_joins & continues)
        if (through := through & pl.Series(next_trip >= 0)).any():
            trip_data = trip_data.with_trip_columns(through=through)
    if portions:
        trip_data = _add_portion_rules(trip_data, portions, format_location)
    return trip_data, warnings


def _add_portion_rules(
    trip_data: TripData, portions: list[_Portion], format_location: LocationFormatter
) -> TripData:
    """Validate each of `portions`, and return `trip_data` with a `vehicle` rule for each."""
    names, first_calls = trip_data.trips["name"], trip_data.first_calls
    trips, stops = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    rules = []
    for call, name, source_row in portions:
        if (to_trip := names.index_of(name)) is None:
            hint = format_suggestion(name, names.head(20_000))
            raise InputError(f'{format_location(source_row)}: there is no train "{name}".{hint}')
        from_trip, stop = int(trips[call]), int(stops[call])
        departs_here = stop in stops[first_calls[to_trip] : trip_data.last_calls[to_trip]]
        if not departs_here or call == first_calls[from_trip] or to_trip == from_trip:
            raise InputError(
                f'{format_location(source_row)}: for a portion to go from "{names[from_trip]}" to '
                f'"{name}", the first must arrive at "{trip_data.stops["name"][stop]}" and the '
                "second depart from there"
            )
        rules.append((stop, stop, from_trip, to_trip))
    table = pl.DataFrame(rules, ["from_stop", "to_stop", "from_key", "to_key"], orient="row")
    table = table.with_columns(time=0, vehicle=True, rank=0)
    return replace(trip_data, rules=normalize_rules(table))


def _add_next_trips(
    trip_data: TripData, trips: pl.DataFrame, format_location: LocationFormatter
) -> TripData:
    """Resolve the names in `trips["next_trip"]` to the trip columns `next` and `layover`."""
    names, next_names, source_rows = trips["trip"], trips["next_trip"], trips["row"]
    if next_names.is_null().all():
        return trip_data
    next_trip = next_names.replace_strict(names, trips["trip_index"], default=-1).to_numpy()
    is_linked = next_names.is_not_null().to_numpy()
    for trip in np.flatnonzero(is_linked & (next_trip < 0))[:1].tolist():
        hint = format_suggestion(next_names[trip], names.head(20_000))
        raise InputError(
            f'{format_location(source_rows[trip])}: there is no train "{next_names[trip]}".{hint}'
        )
    layover = trip_data.start_times[next_trip] - trip_data.end_times
    if trips["every"].is_not_null().any():
        interval = round_to_ticks(trips["every"].to_numpy())
        for trip in np.flatnonzero(is_linked & (interval != interval[next_trip]))[:1].tolist():
            raise InputError(
                f'{format_location(source_rows[trip])}: "{names[trip]}" and its next train '
                f'"{next_names[trip]}" run at different intervals'
            )
        layover = np.where(layover < 0, layover % interval, layover)
    else:
        crosses_midnight = is_linked & (layover < -TICKS_PER_DAY // 2)
        trip_data = _move_to_next_day(trip_data, next_trip, crosses_midnight)
        layover = trip_data.start_times[next_trip] - trip_data.end_times
        # A negative layover is valid only with a period, which is not known yet.
        locations = pl.Series([None] * len(names), dtype=pl.String)
        if len(early := np.flatnonzero(is_linked & (layover < 0))):
            locations.scatter(early, [format_location(row) for row in source_rows.gather(early)])
        trip_data = trip_data.with_trip_columns(link_location=locations)
    return trip_data.with_trip_columns(next=next_trip, layover=layover * is_linked)


def _move_to_next_day(
    trip_data: TripData, next_trip: IntArray, crosses_midnight: NDArray[np.bool_]
) -> TripData:
    """Add a day to every trip that a vehicle runs after a link that `crosses_midnight`.

    Both arrays are indexed by trip. `next_trip` holds the vehicle's next trip, or −1 for none.
    """
    is_next_day, frontier = np.zeros(len(next_trip), np.bool_), next_trip[crosses_midnight]
    while len(frontier := frontier[(frontier >= 0) & ~is_next_day[frontier]]):
        is_next_day[frontier] = True
        frontier = next_trip[frontier]
    if not is_next_day.any():
        return trip_data
    return trip_data.take_trips(np.arange(len(next_trip)), is_next_day * TICKS_PER_DAY)
