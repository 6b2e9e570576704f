"""Arranging calls as the rows of a sheet: one row per call, or one column per train.

The functions take the table of calls that `write_sheet` builds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import batched, chain
from typing import Any, NamedTuple

import polars as pl

from maxplus._utils.arrays import count_prior_occurrences, factorize

_TRIP_COLUMNS = ("line", "mode", "every", "next_train", "through", "min_turnaround")
_CALL_COLUMNS = (
    *("platform", "no_boarding", "no_alighting", "portion_to"),
    *("min_run", "min_dwell"),
)
_MAX_TRAINS_PER_BLOCK = 1000


class TimeCell(NamedTuple):
    """A time in seconds after midnight, and whether an edit has changed it."""

    seconds: int
    is_changed: bool


type CellValue = str | float | TimeCell | None
# A row of the table of calls, by column name.
type _Call = dict[str, Any]
# A label, and the value of each trip that has one, by the trip's index.
type _LabelledRow = tuple[str, dict[int, CellValue]]


@dataclass(frozen=True)
class OutputBlock:
    """A table to write, with a title for its worksheet. Its first row is a header."""

    title: str
    rows: Iterator[Sequence[CellValue]]
    row_count: int


def make_long_table(calls: pl.DataFrame) -> pl.DataFrame:
    """Return the columns of the long layout, with the redundant cells empty."""
    has_dwell = pl.col("arrival") != pl.col("departure")
    calls = calls.with_columns(
        pl.when(has_dwell | ~pl.col("is_first")).then("arrival"),
        pl.when(has_dwell | ~pl.col("is_last")).then("departure"),
        pl.when("passing").then(pl.lit("yes")).alias("pass"),
        *(pl.when("is_first").then(name) for name in _TRIP_COLUMNS[1:] if name in calls),
    )
    optional = ["pass"] * calls["passing"].any() + [*_CALL_COLUMNS, *_TRIP_COLUMNS]
    present = (name for name in optional if name in calls)
    return calls.select("train", "stop", "arrival", "departure", *present)


def make_long_block(calls: pl.DataFrame) -> OutputBlock:
    """Return `make_long_table` as a block whose changed times are marked."""
    table = make_long_table(calls)

    def iter_rows() -> Iterator[Sequence[CellValue]]:
        yield table.columns
        changes = calls["arrival_changed", "departure_changed"]
        for *row, arrival_changed, departure_changed in table.hstack(changes).iter_rows():
            row[2] = None if row[2] is None else TimeCell(row[2], arrival_changed)
            row[3] = None if row[3] is None else TimeCell(row[3], departure_changed)
            yield row

    return OutputBlock("timetable", iter_rows(), calls.height + 1)


def iter_wide_blocks(calls: pl.DataFrame) -> Iterator[OutputBlock]:
    """Yield blocks of the wide layout, each with trains of one line that share a stop order."""
    # A train that visits a stop twice needs two rows for it, so each visit has its own key.
    visit = count_prior_occurrences(factorize(calls["trip"], calls["stop"]))
    calls = calls.with_columns(stop_key=factorize(calls["stop"], visit))
    offsets = [*calls["is_first"].arg_true(), calls.height]
    line = pl.col("line").first() if "line" in calls.columns else pl.lit(None, pl.String)
    trips = calls.group_by("trip", maintain_order=True).agg("stop_key", line=line)
    for (line_name,), line_trips in trips.group_by("line", maintain_order=True):
        routes = line_trips.group_by("stop_key", maintain_order=True).agg("trip")
        # The stop keys and the trips of each block.
        groups: list[tuple[list[int], list[int]]] = []
        for route, route_trips in sorted(routes.rows(), key=lambda row: -len(row[0])):
            for stop_keys, members in groups:
                if _merge_route(stop_keys, route):
                    members += route_trips
                    break
            else:
                groups.append((route, route_trips))
        for stop_keys, members in groups:
            for batch in batched(members, _MAX_TRAINS_PER_BLOCK, strict=False):
                trains = [
                    calls[offsets[i] : offsets[i + 1]].rows(named=True) for i in sorted(batch)
                ]
                yield _make_wide_block(line_name, trains, stop_keys)


def _merge_route(stop_keys: list[int], route: list[int]) -> bool:
    """Insert the stops of `route` into `stop_keys` if they share at least two, in the same order.

    Return whether they were merged.
    """
    positions = {key: position for position, key in enumerate(stop_keys)}
    shared = [positions[key] for key in route if key in positions]
    if len(shared) < 2 or shared != sorted(shared):
        return False
    position = len(stop_keys)
    for key in reversed(route):
        if key in positions:
            position = positions[key]
        else:
            stop_keys.insert(position, key)
    return True


def _make_wide_block(
    line: str | None, trains: list[list[_Call]], stop_keys: list[int]
) -> OutputBlock:
    """Lay out `trains` with one column each, and with the stops in the order of `stop_keys`."""
    calls_by_key: dict[int, list[_Call]] = {key: [] for key in stop_keys}
    for call in chain.from_iterable(trains):
        calls_by_key[call["stop_key"]].append(call)
    calls_by_stop = [calls for calls in calls_by_key.values() if calls]
    # Trains are sorted by their departure at the busiest stop, or else at their first stop.
    first_calls, busiest = [calls[0] for calls in trains], max(calls_by_stop, key=len)
    sort_times = {call["trip"]: call["departure"] for call in (*first_calls, *busiest)}
    trips = sorted(sort_times, key=sort_times.__getitem__)

    def make_row(
        title: str | None, label: str | None, cells: dict[int, CellValue]
    ) -> list[CellValue]:
        return [title, label, *map(cells.get, trips)]

    header = _iter_field_rows(first_calls, ("train", *_TRIP_COLUMNS))
    rows = [make_row(label, None, cells) for label, cells in header]
    running_trips: set[int] = set()
    for calls in calls_by_stop:
        running_trips -= {call["trip"] for call in calls}
        skipping: dict[int, CellValue] = dict.fromkeys(running_trips, "|")
        for index, (label, cells) in enumerate(_list_time_rows(calls)):
            rows.append(make_row(None if index else calls[0]["stop"], label, skipping | cells))
        rows += [make_row(None, *row) for row in _iter_field_rows(calls, _CALL_COLUMNS)]
        running_trips |= {call["trip"] for call in calls if not call["is_last"]}
    title = f"{line or calls_by_stop[0][0]['stop']} to {calls_by_stop[-1][0]['stop']}"
    return OutputBlock(title, iter(rows), len(rows))


def _iter_field_rows(calls: list[_Call], columns: Sequence[str]) -> Iterator[_LabelledRow]:
    """Yield a row for each of `columns` in which any of `calls` has a value."""
    for name in columns:
        if any(call.get(name) is not None for call in calls):
            yield name.replace("_", " "), {call["trip"]: call[name] for call in calls}


def _list_time_rows(calls: list[_Call]) -> list[_LabelledRow]:
    """Return the "arr", "dep" and "pass" rows of one stop. "arr" needs a dwell or a trip's end."""
    rows: dict[str, dict[int, CellValue]] = {"arr": {}, "dep": {}, "pass": {}}
    needs_arrivals = any(
        call["arrival"] != call["departure"] or (call["is_last"] and not call["passing"])
        for call in calls
    )
    for call in calls:
        has_dwell, trip = call["arrival"] != call["departure"], call["trip"]
        if has_dwell or (needs_arrivals and not (call["is_first"] or call["passing"])):
            rows["arr"][trip] = TimeCell(call["arrival"], call["arrival_changed"])
        if has_dwell or call["passing"] or not call["is_last"]:
            label = "pass" if call["passing"] else "dep"
            rows[label][trip] = TimeCell(call["departure"], call["departure_changed"])
    return [(label, cells) for label, cells in rows.items() if cells]
