"""The internal form of a timetable: trips and stops are row indices, and times are ticks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._utils.arrays import IntArray, concatenate_ranges
from maxplus._utils.errors import LimitError

MAX_EVENTS = 100_000_000
# The peak memory per event while a network is built.
_BYTES_PER_EVENT = 170

# Stops within this distance may belong to the same station.
SAME_STATION_METRES = 400

# The length of one degree of latitude.
METRES_PER_DEGREE = 111_195


MODES = ("rail", "metro", "tram", "bus", "ferry", "cable", "other")
# The modes to which headways apply.
RAIL_MODES = MODES[:3]

RULE_KEYS = tuple(
    f"{side}_{key}" for key in ("platform", "route", "key") for side in ("from", "to")
)
RULE_SCHEMA = pl.Schema(
    {
        **dict.fromkeys(("from_stop", "to_stop", *RULE_KEYS), pl.Int64()),
        "time": pl.Float64(),
        **dict.fromkeys(("kept", "timed", "forbidden", "vehicle"), pl.Boolean()),
        "rank": pl.Int64(),
    }
)


@dataclass(frozen=True, eq=False)
class TripData:
    """The calls, trips and stops of a timetable. Times are in ticks, and minima in minutes.

    Attributes:
        calls: One row per call, grouped by trip and in running order, at least two per trip.
            Required: `trip` and `stop` (row indices of their tables), `arrival` and `departure`.
            Optional: `platform` (an index of `platforms`), `passing`, `no_boarding`,
            `no_alighting`, and the minima `min_run` (from the previous call), `min_dwell` and
            `headway`. After an edit, `baseline_run` and `baseline_dwell` hold the original
            scheduled durations, from which the default minima are still derived.
        trips: One row per trip. Required: `name`, `line`, `mode` (an index of `MODES`), `key`
            (shared by the repeats of a trip), `route`, and `fleet` and `pool` (the groups within
            which vehicles are matched at termini). Optional: `next` (the row of the vehicle's
            next trip) with its `layover` and `through` (it continues without turning),
            `min_turnaround`, `rostered` (the vehicle is known, so none is matched), `every` (the
            interval at which the trip repeats indefinitely), `link_location` (where the source
            names a next trip that departs too early, for error messages), `trip_id`, and after an
            edit `baseline_row` (the trip's row before any edit; null for a new trip).
        stops: One row per stop. Required: `name`. Optional: `x` and `y`, `east` and `north` (in
            metres), `transfer_time`.
        rules: The transfer rules of the source, in `RULE_SCHEMA`. A null key matches anything, and
            the highest `rank` wins. `kept` marks a planned connection, and a `timed` one connects
            to the next departure however soon that is. A `vehicle` rule is a split or a join: trip
            `to_key` leaves `to_stop` with a portion that trip `from_key` brings to `from_stop`.
        platforms: The source's id of each platform.
        platform_names: The name of each platform, or null where it may be more than one track.
        tracks: `from_stop`, `to_stop` and the `count` of tracks between them, in both directions.
        lines: The names of lines that the source has in addition to those of the trips.
        has_fixed_minima: The minima were specified for these particular trips. They are never
            reduced, and take precedence over a global assumption.
        has_complete_routes: The calls include every stop that a trip passes without stopping.
        may_be_one_period: If the user gives a period with which few trips repeat, all trips are
            treated as those of a single period.
        has_own_rules: The `rules` differ from those of the baseline, whose transfers do not apply.
    """

    calls: pl.DataFrame
    trips: pl.DataFrame
    stops: pl.DataFrame
    rules: pl.DataFrame = field(default_factory=RULE_SCHEMA.to_frame)
    platforms: pl.Series | None = None
    platform_names: pl.Series | None = None
    tracks: pl.DataFrame | None = None
    lines: pl.Series | None = None
    has_fixed_minima: bool = False
    has_complete_routes: bool = False
    may_be_one_period: bool = False
    has_own_rules: bool = False

    def get_call_column(self, column: str, default: float | None = None) -> NDArray[Any]:
        """Return a column of `calls` as an array, with `default` where it is null or absent."""
        return _get_column(self.calls, column, default)

    def get_trip_column(self, column: str, default: float | None = None) -> NDArray[Any]:
        """Return a column of `trips` as an array, with `default` where it is null or absent."""
        return _get_column(self.trips, column, default)

    def get_stop_column(self, column: str, default: float | None = None) -> NDArray[Any]:
        """Return a column of `stops` as an array, with `default` where it is null or absent."""
        return _get_column(self.stops, column, default)

    @cached_property
    def first_calls(self) -> IntArray:
        """The index of each trip's first call."""
        trip = self.get_call_column("trip")
        return np.searchsorted(trip, np.arange(self.trips.height, dtype=trip.dtype))

    @cached_property
    def last_calls(self) -> IntArray:
        """The index of each trip's last call."""
        return np.append(self.first_calls[1:] - 1, self.calls.height - 1)[: self.trips.height]

    @property
    def has_intervals(self) -> bool:
        """Whether the trips repeat indefinitely, at the intervals in the column `every`."""
        return "every" in self.trips.columns

    @property
    def call_counts(self) -> IntArray:
        """The number of calls of each trip."""
        return self.last_calls - self.first_calls + 1

    @property
    def start_times(self) -> IntArray:
        """The departure of each trip from its first stop."""
        departure: IntArray = self.get_call_column("departure")
        return departure[self.first_calls]

    @property
    def end_times(self) -> IntArray:
        """The arrival of each trip at its last stop."""
        arrival: IntArray = self.get_call_column("arrival")
        return arrival[self.last_calls]

    @cached_property
    def run_starts(self) -> IntArray:
        """The indices of the calls at which a run starts: all but each trip's last."""
        trip = self.get_call_column("trip")
        return np.flatnonzero(trip[1:] == trip[:-1])

    @cached_property
    def used_stops(self) -> IntArray:
        """The indices of the stops that some trip calls at or passes, in ascending order."""
        return np.flatnonzero(np.bincount(self.get_call_column("stop")))

    @property
    def known_lines(self) -> pl.Series:
        """The names of the lines that an assumption may refer to, with duplicates."""
        trip_lines = self.trips["line"]
        return trip_lines if self.lines is None else pl.concat([self.lines, trip_lines])

    def shift_calls(self, arrival_shifts: IntArray, departure_shifts: IntArray) -> Self:
        """Return a copy with these ticks added to each call's times, and layovers updated.

        `arrival_shifts` and `departure_shifts` are indexed by call.
        """
        calls, run_starts = self.calls, self.run_starts
        if (departure_shifts != arrival_shifts).any() or (
            arrival_shifts[run_starts + 1] != departure_shifts[run_starts]
        ).any():
            durations = {
                "baseline_run": pl.col("arrival") - pl.col("departure").shift(),
                "baseline_dwell": pl.col("departure") - pl.col("arrival"),
            }
            calls = calls.with_columns(
                (pl.coalesce(name, duration) if name in calls.columns else duration).alias(name)
                for name, duration in durations.items()
            )
        calls = calls.with_columns(
            pl.col("arrival") + pl.Series(arrival_shifts),
            pl.col("departure") + pl.Series(departure_shifts),
        )
        trips = self.trips
        if "layover" in trips.columns:
            next_trip = self.get_trip_column("next", -1)
            start_shifts = departure_shifts[self.first_calls]
            change = start_shifts[next_trip] - arrival_shifts[self.last_calls]
            trips = trips.with_columns(pl.col("layover") + pl.Series(change * (next_trip >= 0)))
        return replace(self, calls=calls, trips=trips)

    def take_trips(self, rows: IntArray, shifts: IntArray | None = None) -> Self:
        """Return a copy with the trips at `rows`, each later by its entry of `shifts`, in ticks.

        `rows` may have duplicates. `next` then refers to the last copy of the next trip.
        """
        call_counts = self.call_counts[rows]
        check_timetable_size(int(call_counts.sum()), len(rows))
        calls = self.calls.drop("trip")[concatenate_ranges(self.first_calls[rows], call_counts)]
        calls = calls.with_columns(trip=np.arange(len(rows), dtype=np.int32).repeat(call_counts))
        if shifts is not None:
            call_shifts = pl.Series(np.repeat(shifts, call_counts))
            calls = calls.with_columns(pl.col("arrival", "departure") + call_shifts)
        trips = self.trips[rows]
        if "next" in trips.columns:
            new_row = np.full(self.trips.height + 1, -1)
            new_row[rows] = np.arange(len(rows))
            trips = trips.with_columns(next=new_row[_get_column(trips, "next", -1)])
        return replace(self, calls=calls, trips=trips)

    def with_trip_columns(self, **columns: Any) -> Self:
        """Return a copy with these columns added to `trips`, or replaced."""
        return replace(self, trips=self.trips.with_columns(**columns))


def _get_column(table: pl.DataFrame, column: str, default: float | None) -> NDArray[Any]:
    """Return `column` as an array, with `default` where it is null or absent.

    If `default` is `None`, the column must exist. The array may be read-only.
    """
    if default is None:
        return table[column].to_numpy()
    if column not in table.columns:
        return np.broadcast_to(default, table.height)
    values = table[column]
    return (values.fill_null(default) if values.has_nulls() else values).to_numpy()


def normalize_rules(rules: pl.DataFrame) -> pl.DataFrame:
    """Cast transfer `rules` to `RULE_SCHEMA`, filling absent columns with null or false."""
    return rules.select(
        (pl.col(name) if name in rules.columns else pl.lit(False if dtype == pl.Boolean else None))
        .cast(dtype)
        .alias(name)
        for name, dtype in RULE_SCHEMA.items()
    )


def check_timetable_size(call_count: float, trip_count: float) -> None:
    """Raise `LimitError` if a timetable of this size would exceed `MAX_EVENTS` or free memory.

    A timetable of `call_count` calls in `trip_count` trips has 2 · (calls − trips) events.
    """
    event_count = 2 * (call_count - trip_count)
    if event_count > MAX_EVENTS:
        raise LimitError(
            f"the timetable has {event_count:,.0f} events or more, and the limit is "
            f"{MAX_EVENTS:,}. Read a part of it: of a feed, with --route, --agency, --mode or a "
            "--date with fewer trips"
        )
    if event_count > 1_000_000:
        runtime.require_memory(
            event_count * _BYTES_PER_EVENT / 2, f"a timetable of {event_count:,.0f} events"
        )
