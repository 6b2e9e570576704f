"""Reading the long layouts: a header, and below it one row per call or one row per run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._io.columns import Column, normalize_header
from maxplus._io.header import list_missing_columns, make_missing_column_error
from maxplus._io.table import Table
from maxplus._io.worksheets import Worksheet
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus.formats.sheet.calls import SheetCalls, WorksheetSkipped
from maxplus.formats.sheet.keywords import (
    ARRIVAL,
    DEPARTURE,
    FROM,
    OPTIONAL_COLUMNS,
    STOP,
    TO,
    TRAIN,
)
from maxplus.timetable.calls import TIME_COLUMNS

_OPTIONAL_AS_TEXT = tuple(
    Column(column.name, aliases=column.aliases, optional=True) for column in OPTIONAL_COLUMNS
)
_CALL_LAYOUT = (TRAIN, STOP, ARRIVAL, DEPARTURE, *_OPTIONAL_AS_TEXT)
_RUN_LAYOUT = (TRAIN, FROM, TO, ARRIVAL, DEPARTURE, *_OPTIONAL_AS_TEXT)
_LAYOUTS = (_CALL_LAYOUT, _RUN_LAYOUT)


class WorksheetsCombined(Diagnostic, code="worksheets_combined", severity="assumption"):
    titles: tuple[str, ...]

    def __str__(self) -> str:
        titles = format_list(f'"{title}"' for title in self.titles)
        return f"The sheets {titles} are read as one timetable."


def read_long_layout(worksheets: Sequence[Worksheet]) -> SheetCalls | None:
    """Combine the worksheets that have the header of a long layout, or return `None` if none has.

    Reading stops after a worksheet called "timetable". One that repeats a train's run is skipped.
    """
    tables: list[Table] = []
    titles, diagnostics, seen_runs = [], list[Diagnostic](), pl.DataFrame()
    for worksheet in worksheets:
        if (table := _read_call_table(worksheet)) is None:
            continue
        runs = table.rows.select("train", "stop", next=pl.col("stop").shift(-1).over("train"))
        runs = runs.filter(pl.col("stop") != pl.col("next")) if worksheets[1:] else runs.clear()
        if tables and (repeated := runs.join(seen_runs, runs.columns, "semi")).height:
            diagnostics.append(WorksheetSkipped(worksheet=worksheet.name, train=repeated[0, 0]))
            continue
        tables.append(table)
        titles.append(worksheet.title)
        seen_runs = pl.concat([seen_runs, runs], how="diagonal")
        if normalize_header(worksheet.title) == "timetable":
            break
    if not tables:
        return None
    rows = pl.concat([table.rows for table in tables], how="diagonal")
    if rows.is_empty():
        raise InputError(f"{tables[0].name}: there are no rows below the header")
    offsets = np.cumsum([0, *(table.rows.height for table in tables)])

    def format_cell_location(row: int, _column: str) -> str:
        index = int(np.searchsorted(offsets, row, "right")) - 1
        return tables[index].format_location(row - int(offsets[index]))

    if len(tables) > 1:
        diagnostics.insert(0, WorksheetsCombined(titles=tuple(titles)))
    diagnostics += [warning for table in tables for warning in table.diagnostics]
    return SheetCalls(rows, format_cell_location, tables[0].separator, tuple(diagnostics))


def find_partial_header(worksheet: Worksheet) -> set[str]:
    """Return the columns of a long layout's header, if `worksheet` has enough of them."""
    for columns in _LAYOUTS:
        names = set(worksheet.find_header(columns).column_indices)
        if "train" in names and ("stop" in names or len(names & {"from", "to", *TIME_COLUMNS}) > 1):
            return names
    return set()


def make_header_error(file_name: str, worksheets: Sequence[Worksheet]) -> InputError:
    """Return the error for the columns that are missing from the most complete header."""
    candidates = [
        (worksheet.find_header(columns), columns)
        for columns in _LAYOUTS
        for worksheet in worksheets
    ]
    header, columns = max(
        candidates, key=lambda pair: len(pair[0].column_indices), default=(None, _CALL_LAYOUT)
    )
    return make_missing_column_error(header, columns, file_name)


def _read_call_table(worksheet: Worksheet) -> Table | None:
    """Return the rows of `worksheet` as calls, or `None` if it has neither long layout."""
    for columns in _LAYOUTS:
        if not list_missing_columns(worksheet.find_header(columns), columns):
            table = _clean_rows(worksheet.read_table(columns))
            return table if columns is _CALL_LAYOUT else _convert_runs_to_calls(table)
    return None


def _clean_rows(table: Table) -> Table:
    """Drop repeated headers, titles, units and rows marked `|`, and fill down merged cells."""
    rows = table.rows
    texts = pl.concat([rows[column] for column in TIME_COLUMNS]).drop_nulls().unique()
    keywords = {
        normalize_header(name) for c in (ARRIVAL, DEPARTURE) for name in (c.name, *c.aliases)
    }
    labels = texts.filter(~texts.str.contains(r"\d"))
    header_texts = [label for label in labels if normalize_header(label) in keywords]
    is_header = pl.all_horizontal(pl.col(TIME_COLUMNS).is_in(header_texts)).fill_null(False)
    has_one_cell = pl.sum_horizontal(pl.all().is_not_null()) == 1
    is_title = has_one_cell & (
        pl.col("train").is_not_null() | is_header.shift(-1, fill_value=False)
    )
    times = pl.concat_str(TIME_COLUMNS, ignore_nulls=True)
    is_placeholder = times.str.contains(r"^[^\w#?]+$") & ~times.str.contains("^[-–—]+$")
    has_digit = pl.any_horizontal(pl.all().str.contains(r"\d")).fill_null(False)
    has_no_stop = pl.all_horizontal(pl.col("^(stop|from|to)$").is_null())
    is_units = (pl.int_range(pl.len()) == 0) & has_no_stop & ~has_digit
    is_data = rows.select(~(is_header | is_title | is_placeholder | is_units)).to_series()
    filled = [pl.col("train").forward_fill()]
    if "stop" in rows.columns:
        # A stop's cell may be merged over two rows, one for the arrival and one for the departure.
        is_second = pl.col("arrival").is_null() & pl.col("departure").shift().is_null()
        filled.append(pl.col("stop").fill_null(pl.when(is_second).then(pl.col("stop").shift())))
    return replace(
        table, rows=rows.with_columns(filled).filter(is_data), lines=table.lines.filter(is_data)
    )


def _convert_runs_to_calls(table: Table) -> Table:
    """Split each row of the run layout into a row for its departure and one for its arrival."""
    runs = table.rows
    previous_stop = runs.select(pl.col("to").shift().over("train")).to_series()
    table.reject_rows(
        previous_stop != runs["from"],
        lambda row: (
            f'"{runs["train"][row]}" leaves "{runs["from"][row]}", but its previous run ended at '
            f'"{previous_stop[row]}"'
        ),
    )
    for column in ("from", "to", *TIME_COLUMNS):
        table.reject_rows(pl.col(column).is_null(), f"{column} is empty")
    # `min_dwell` and `pass` refer to the stop at which a run ends, unless they are empty in the
    # first run of every train and filled in the last run of some.
    start_columns = ["departure", "platform", "no_boarding"]
    first_runs = runs.filter(pl.col("train").is_first_distinct())
    last_runs = runs.filter(pl.col("train").is_last_distinct())
    for column in ("min_dwell", "pass"):
        if first_runs[column].is_null().all() and last_runs[column].is_not_null().any():
            start_columns.append(column)
    runs = runs.with_row_index("run")
    starts = runs.select("run", "train", *start_columns, stop="from")
    ends = runs.drop("from", *start_columns).rename({"to": "stop"})
    calls = pl.concat([starts, ends], how="diagonal").sort("run", maintain_order=True)
    return replace(table, rows=calls.drop("run"), lines=table.lines.gather(calls["run"]))
