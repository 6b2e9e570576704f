"""Converting a table with one row per call, from a sheet or from user code, to `TripData`."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.header import MisspeltColumn
from maxplus._utils.arrays import IntArray, factorize, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list, format_suggestion
from maxplus._utils.ticks import (
    MAX_DURATION_MINUTES,
    TICKS_PER_DAY,
    TICKS_PER_MINUTE,
    round_to_ticks,
)
from maxplus.timetable.links import LocationFormatter, add_vehicle_links
from maxplus.timetable.trip_data import MODES, TripData, check_timetable_size

MAX_TIME_MINUTES = 100_000

_TEXT_COLUMNS = ("trip", "stop", "line", "mode", "next_trip", "platform", "portion_to")
TIME_COLUMNS = ("arrival", "departure")
_DURATION_COLUMNS = ("min_run", "min_dwell", "base_run", "base_dwell", "min_turnaround", "every")
_FLAG_COLUMNS = ("passing", "no_boarding", "no_alighting")
_SCHEMA: dict[str, pl.DataType] = {
    **dict.fromkeys(_TEXT_COLUMNS, pl.String()),
    **dict.fromkeys((*TIME_COLUMNS, *_DURATION_COLUMNS), pl.Float64()),
    **dict.fromkeys((*_FLAG_COLUMNS, "through"), pl.Boolean()),
}
# These apply to an entire trip, and may be filled in on any of its rows.
_TRIP_COLUMNS = ("line", "mode", "next_trip", "through", "min_turnaround", "every")


class RepeatedStop(Diagnostic, code="repeated_stop", severity="warning"):
    location: str
    trip: str
    stop: str

    def __str__(self) -> str:
        return (
            f'{self.location}: "{self.trip}" calls at "{self.stop}" twice in a row, which is read '
            "as a run within that stop."
        )


class TripRestarts(Diagnostic, code="trip_restarts", severity="warning"):
    """A trip ends and starts again at its first stop, as two trips with one name would."""

    location: str
    trip: str
    stop: str

    def __str__(self) -> str:
        return (
            f'{self.location}: "{self.trip}" starts again at "{self.stop}", and is assumed to run '
            "back there. If these are two trains, give each its own name."
        )


class SimilarNames(Diagnostic, code="similar_names", severity="warning"):
    """The `names` of stops, trains or lines differ only in case, spaces or a final full stop."""

    entity: str  # "stop", "train" or "line"
    names: tuple[str, ...]

    def __str__(self) -> str:
        names = format_list(f'"{name}"' for name in self.names)
        return f"{names} are treated as different {self.entity}s."


def convert_user_calls(
    calls: pl.DataFrame | Mapping[str, Any],
) -> tuple[TripData, tuple[Diagnostic, ...]]:
    """Check the columns of the argument of `Timetable.from_calls`, and apply `convert_calls`."""
    import difflib

    try:
        table = pl.DataFrame(calls, strict=False)
    except (TypeError, ValueError, ImportError, pl.exceptions.PolarsError) as error:
        raise InputError(f"calls must be a table, or columns of one length: {error}") from None
    for column in ("trip", "stop", *TIME_COLUMNS):
        if column not in table.columns:
            hint = format_suggestion(column, table.columns).replace("Did you mean", "Is it")
            raise InputError(f'calls has no column "{column}".{hint}')
    absent = [column for column in _SCHEMA if column not in table.columns]
    misspelt = [
        MisspeltColumn(file_name="calls", header=column, suggestion=suggestion)
        for column in table.columns
        if column not in _SCHEMA
        for suggestion in difflib.get_close_matches(column.casefold(), absent, n=1)
    ]
    trip_data, warnings = convert_calls(table, lambda row: f"calls, row {row}")
    return trip_data, (*misspelt, *warnings)


def convert_calls(
    table: pl.DataFrame, format_location: LocationFormatter
) -> tuple[TripData, tuple[Diagnostic, ...]]:
    """Validate a table with one row per call, and return its trips and the warnings about it."""
    rows = pl.DataFrame([_cast_column(table, name, dtype) for name, dtype in _SCHEMA.items()])
    if rows.is_empty():
        raise InputError("there are no calls")
    check_timetable_size(rows.height, rows["trip"].n_unique())
    calls = _CallConverter(rows.with_row_index("row"), format_location)
    calls.validate_cells()
    calls.group_by_trip()
    trips = calls.aggregate_trips()
    calls.merge_split_rows()
    warnings = calls.check_call_sequences()
    trip_data = calls.build_trip_data(trips)
    trip_data, link_warnings = add_vehicle_links(trip_data, calls.rows, trips, format_location)
    return trip_data, (*warnings, *link_warnings, *_find_similar_names(trip_data))


def _cast_column(table: pl.DataFrame, name: str, dtype: pl.DataType) -> pl.Series:
    """Return the column `name` as `dtype`. NaN becomes null, and an absent column is all null."""
    if name not in table.columns:
        return pl.Series(name, dtype=dtype).extend_constant(None, table.height)
    column = table[name]
    if not (column.dtype.is_temporal() or column.dtype.is_nested() or column.dtype == pl.Object):
        with suppress(pl.exceptions.PolarsError):
            return column.cast(dtype).fill_nan(None) if dtype == pl.Float64 else column.cast(dtype)
    descriptions = {pl.String: "text", pl.Float64: "minutes as numbers"}
    expected = descriptions.get(type(dtype), "true or false")
    raise InputError(f'the column "{name}" of calls must hold {expected}, not {column.dtype}')


class _CallConverter:
    """The steps of `convert_calls`, which update `rows`.

    Attributes:
        rows: The calls. The column `row` is the index in the source, and `group_by_trip` adds
            `trip_index`.
        format_location: Locates a `row` for messages.
    """

    def __init__(self, rows: pl.DataFrame, format_location: LocationFormatter) -> None:
        self.rows, self.format_location = rows, format_location

    def reject_rows(self, is_invalid: pl.Expr | NDArray[np.bool_], template: str) -> None:
        """Raise `InputError` for the first invalid row, with its cells filled into `template`.

        `is_invalid` is a mask over `rows`. `template` is a format string whose fields are column
        names.
        """
        if (invalid := self.rows.filter(is_invalid)).height:
            cells = invalid.sort("row").row(0, named=True)
            raise InputError(f"{self.format_location(cells['row'])}: {template.format_map(cells)}")

    def validate_cells(self) -> None:
        """Reject missing and out-of-range values, and normalise the column `mode`."""
        self.reject_rows(pl.col("trip").is_null(), "the train is not named")
        self.reject_rows(pl.col("stop").is_null(), "the stop is not named")
        self.reject_rows(
            pl.all_horizontal(pl.col(TIME_COLUMNS).is_null()),
            '"{trip}" has no time at "{stop}". If it does not call there, remove the row',
        )
        for column in (*TIME_COLUMNS, *_DURATION_COLUMNS):
            lower = int(column == "every")
            upper = MAX_TIME_MINUTES if column in TIME_COLUMNS else MAX_DURATION_MINUTES
            self.reject_rows(
                ~pl.col(column).is_between(lower, upper),
                f"{column} is {{{column}:g}}, but must be from {lower} to {upper:,} minutes",
            )
        mode = pl.col("mode").str.to_lowercase().replace({"train": "rail", "subway": "metro"})
        template = f'the mode "{{mode}}" is none of {format_list(MODES, 9)}'
        self.reject_rows(~mode.is_in(MODES), template)
        self.rows = self.rows.with_columns(mode)

    def group_by_trip(self) -> None:
        """Number the trips in order of appearance, and sort the rows by that `trip_index`."""
        rows = self.rows.with_columns(trip_index=factorize(self.rows["trip"]))
        self.rows = rows.sort("trip_index", maintain_order=True)

    def aggregate_trips(self) -> pl.DataFrame:
        """Return one row per trip with its `_TRIP_COLUMNS`, and the `row` of its `next_trip`."""
        for column in _TRIP_COLUMNS:
            differs = pl.col(column) != pl.col(column).drop_nulls().first().over("trip_index")
            label = column.replace("_trip", " train")
            self.reject_rows(differs, f'"{{trip}}" has another {label} in an earlier row')
        if self.rows["every"].is_not_null().any():
            self.reject_rows(
                pl.col("every").is_null().all().over("trip_index"),
                '"{trip}" has no interval under "every", though other trains have one',
            )
        return self.rows.group_by("trip_index", maintain_order=True).agg(
            pl.col("trip", *_TRIP_COLUMNS).drop_nulls().first(),
            row=pl.col("row").filter(pl.col("next_trip").is_not_null()).first(),
        )

    def merge_split_rows(self) -> None:
        """Merge a row with only an arrival and the next with only a departure into one call."""
        is_split = (
            _match_trip_and_stop(-1)
            & pl.col("departure").is_null()
            & pl.col("arrival").shift(-1).is_null()
        ).fill_null(False)
        names = ("departure", "min_dwell", "base_dwell", "platform", *_FLAG_COLUMNS, "portion_to")
        merged = (
            pl.when(is_split & column.is_null())
            .then(column.shift(-1))
            .otherwise(column)
            .alias(name)
            for name, column in zip(names, map(pl.col, names), strict=True)
        )
        rows = self.rows.with_columns(*merged, is_merged=is_split.shift(fill_value=False))
        self.rows = rows.filter(~pl.col("is_merged"))

    def check_call_sequences(self) -> list[Diagnostic]:
        """Reject single and duplicate calls, and warn of the first repeated stop and restart."""
        self.reject_rows(
            pl.len().over("trip_index") == 1, '"{trip}" has only one call. It needs two or more'
        )
        # A bus may call at two stands of one station in turn, but at different times.
        repeats_stop, time = _match_trip_and_stop(1), pl.coalesce(TIME_COLUMNS)
        self.reject_rows(
            repeats_stop & (time == time.shift()), '"{trip}" calls at "{stop}" twice in a row'
        )
        restarts = (
            (pl.col("trip_index") == pl.col("trip_index").shift())
            & pl.col("departure").shift().is_null()
            & pl.col("arrival").is_null()
            & (pl.col("stop") == pl.col("stop").first().over("trip_index"))
        )
        return [
            warning(location=self.format_location(row), trip=trip, stop=stop)
            for warning, condition in ((RepeatedStop, repeats_stop), (TripRestarts, restarts))
            for row, trip, stop in self.rows.filter(condition)[:1, ["row", "trip", "stop"]].rows()
        ]

    def build_trip_data(self, trips: pl.DataFrame) -> TripData:
        """Return the calls and the result of `aggregate_trips` as `TripData` without links."""
        rows, trip = self.rows, self.rows["trip_index"].to_numpy()
        self.reject_rows(
            mark_group_starts(trip) & (rows["min_run"] != 0).fill_null(False).to_numpy(),
            '"{trip}" starts here. A minimum running time belongs in the row where the run ends',
        )
        arrival = round_to_ticks(rows["arrival"].fill_null(rows["departure"]).to_numpy())
        departure = round_to_ticks(rows["departure"].fill_null(rows["arrival"]).to_numpy())
        arrivals, departures, is_decreasing = unwrap_midnight(trip, arrival, departure)
        self.reject_rows(is_decreasing, 'the time of "{trip}" goes backwards at "{stop}"')
        flags = [name for name in _FLAG_COLUMNS if name == "passing" or rows[name].any()]
        base_durations = {
            f"baseline_{kind}": (pl.col(f"base_{kind}") * TICKS_PER_MINUTE).round().cast(pl.Int64)
            for kind in ("run", "dwell")
            if rows[f"base_{kind}"].count()
        }
        calls = rows.select(
            "min_run",
            "min_dwell",
            pl.col(flags).fill_null(False),
            **base_durations,
            trip=trip,
            stop=factorize(rows["stop"]),
            arrival=arrivals,
            departure=departures,
        )
        line = trips["line"].fill_null(trips["trip"])
        mode = trips["mode"].fill_null("rail").replace_strict(MODES, range(len(MODES)))
        trip_table = trips.select(
            "min_turnaround",
            name="trip",
            line=line,
            mode=mode,
            key="trip_index",
            route=factorize(line),
            # Trips without a line form one fleet, so that any may turn into any other.
            fleet=factorize(trips["line"], mode),
            pool=mode,
        )
        if trips["every"].is_not_null().any():
            trip_table = trip_table.with_columns(every=round_to_ticks(trips["every"].to_numpy()))
        stops = rows["stop"].unique(maintain_order=True).to_frame("name")
        trip_data = TripData(
            calls, trip_table, stops, has_fixed_minima=True, may_be_one_period=True
        )
        if rows["platform"].is_null().all():
            return trip_data
        return replace(
            trip_data,
            calls=calls.with_columns(platform=factorize(rows["stop"], rows["platform"])),
            platform_names=rows.select("stop", "platform").unique(maintain_order=True)["platform"],
        )


def _match_trip_and_stop(offset: int) -> pl.Expr:
    """Return a mask of the rows with the same trip and stop as the row `offset` rows before it."""
    columns = pl.col("trip_index", "stop")
    return pl.all_horizontal(columns == columns.shift(offset))


def unwrap_midnight(
    trip: IntArray, arrival: IntArray, departure: IntArray
) -> tuple[IntArray, IntArray, NDArray[np.bool_]]:
    """Add a day to a trip's later times wherever its time decreases by more than 12 hours.

    Args:
        trip: The trip of each call. The calls are grouped by trip and in running order.
        arrival: The arrival of each call, in ticks.
        departure: The departure of each call, in ticks.

    Returns:
        The new arrivals and departures, and a mask of the calls at which time still decreases.
    """
    is_first = mark_group_starts(trip)

    def compute_durations() -> tuple[IntArray, IntArray]:
        run = arrival - np.roll(departure, 1)
        run[is_first] = 0
        return run, departure - arrival

    run, dwell = compute_durations()
    run_wraps, dwell_wraps = run < -TICKS_PER_DAY // 2, dwell < -TICKS_PER_DAY // 2
    if run_wraps.any() or dwell_wraps.any():
        days = np.cumsum(run_wraps.astype(np.int64) + dwell_wraps)
        days -= (days - dwell_wraps)[is_first][np.cumsum(is_first) - 1]
        days = days.clip(max=MAX_TIME_MINUTES // 1440)
        arrival = arrival + (days - dwell_wraps) * TICKS_PER_DAY
        departure = departure + days * TICKS_PER_DAY
        run, dwell = compute_durations()
    return arrival, departure, (run < 0) | (dwell < 0)


def _find_similar_names(trip_data: TripData) -> Iterator[SimilarNames]:
    """Yield a warning each for stops, trains and lines whose names are nearly equal."""
    trips, lines = trip_data.trips["name"], trip_data.trips["line"]
    lines = lines.filter(lines != trips).unique(maintain_order=True)
    for entity, names in (("stop", trip_data.stops["name"]), ("train", trips), ("line", lines)):
        normalized = names.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|\.$", "")
        if similar := tuple(names.filter(normalized.is_duplicated())):
            yield SimilarNames(entity=entity, names=similar)
