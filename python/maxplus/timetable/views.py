"""The public tables of a timetable, with names instead of indices and times in minutes."""

import numpy as np
import polars as pl

from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.timetable.trip_data import MODES, TripData


def _get_filled_columns(table: pl.DataFrame, *names: str) -> list[pl.Series]:
    """Return those of the named columns that `table` has and that are not all null."""
    columns = (table[name] for name in names if name in table.columns)
    return [column for column in columns if column.null_count() < table.height]


def make_trip_table(trip_data: TripData) -> pl.DataFrame:
    """Return the table `Timetable.trips`."""
    trips, stop_names = trip_data.trips, trip_data.stops["name"]
    stop = trip_data.get_call_column("stop")
    return pl.DataFrame(
        [
            trips["name"].alias("trip"),
            trips["line"],
            pl.Series("mode", MODES).gather(trips["mode"]),
            stop_names.gather(stop[trip_data.first_calls]).alias("from_stop"),
            stop_names.gather(stop[trip_data.last_calls]).alias("to_stop"),
            pl.Series("departure", trip_data.start_times / TICKS_PER_MINUTE),
            pl.Series("arrival", trip_data.end_times / TICKS_PER_MINUTE),
            *(every / TICKS_PER_MINUTE for every in _get_filled_columns(trips, "every")),
            *_get_filled_columns(trips, "min_turnaround", "trip_id"),
        ]
    )


def make_call_table(trip_data: TripData) -> pl.DataFrame:
    """Return the table `Timetable.calls`, which includes the columns of each call's trip."""
    calls, trip = trip_data.calls, trip_data.calls["trip"]
    trips = make_trip_table(trip_data)
    trip_columns = trips.select("trip", "line", "mode", "^every$", "^min_turnaround$")[trip]
    columns = [
        trip_columns["trip"],
        trip_data.stops["name"].gather(calls["stop"]).alias("stop"),
        *(
            pl.Series(name, trip_data.get_call_column(name) / TICKS_PER_MINUTE)
            for name in ("arrival", "departure")
        ),
        *trip_columns.drop("trip"),
        pl.Series("passing", trip_data.get_call_column("passing", False)),
        *_get_filled_columns(calls, "no_boarding", "no_alighting", "min_run", "min_dwell"),
    ]
    if trip_data.platform_names is not None:
        columns.append(trip_data.platform_names.gather(calls["platform"]).alias("platform"))
    if (next_trip := trip_data.get_trip_column("next", -1)).max() >= 0:
        names = trip_data.trips["name"].extend_constant(None, 1)
        columns.append(names.gather(next_trip).gather(trip).alias("next_trip"))
    return pl.DataFrame(columns)


def make_stop_table(trip_data: TripData) -> pl.DataFrame:
    """Return the table `Timetable.stops`, without the stops that no trip calls at or passes."""
    stops = trip_data.stops
    coordinates = (
        (pl.col(axis) if axis in stops.columns else pl.lit(None, pl.Float64)).alias(axis)
        for axis in "xy"
    )
    return stops[trip_data.used_stops].select(pl.col("name").alias("stop"), *coordinates)


def make_link_table(trip_data: TripData) -> pl.DataFrame:
    """Return the table `Timetable.links`: the next trips, followed by the splits and joins."""
    next_trip, names = trip_data.get_trip_column("next", -1), trip_data.trips["name"]
    rows = np.flatnonzero(next_trip >= 0)
    termini = trip_data.get_call_column("stop")[trip_data.last_calls[rows]]
    is_through = trip_data.get_trip_column("through", False)[rows]
    turns = pl.DataFrame(
        {
            "from_trip": names.gather(rows),
            "to_trip": names.gather(next_trip[rows]),
            "stop": trip_data.stops["name"].gather(termini),
            "kind": pl.Series(["turn", "through"]).gather(is_through * 1),
        }
    )
    portions = _resolve_rule_names(trip_data).filter("vehicle")
    portions = portions.select("from_trip", "to_trip", stop="from_stop")
    return pl.concat([turns, portions.with_columns(kind=pl.lit("portion"))])


def make_connection_table(trip_data: TripData) -> pl.DataFrame:
    """Return the table `Timetable.connections`."""
    return _resolve_rule_names(trip_data).filter(~pl.col("vehicle")).drop("vehicle")


def _resolve_rule_names(trip_data: TripData) -> pl.DataFrame:
    """Return the transfer rules with names, omitting those of lines or trips that do not run."""
    rules, sides = trip_data.rules, ("from", "to")
    columns = [
        trip_data.stops["name"].gather(rules[f"{side}_stop"]).alias(f"{side}_stop")
        for side in sides
    ]
    is_resolved = np.ones(rules.height, np.bool_)
    for key_column, name_column, label in (("route", "line", "line"), ("key", "name", "trip")):
        lookup = trip_data.trips.unique(key_column, keep="first")
        for side in sides:
            keys = rules[f"{side}_{key_column}"]
            names = keys.replace_strict(
                lookup[key_column], lookup[name_column], default=None, return_dtype=pl.String
            )
            is_resolved &= (keys.is_null() | names.is_not_null()).to_numpy()
            columns.append(names.alias(f"{side}_{label}"))
    columns.extend(rules.select("time", "kept", "forbidden", "vehicle"))
    return pl.DataFrame(columns).filter(is_resolved)
