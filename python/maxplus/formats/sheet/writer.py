"""Writing a timetable as a sheet, with one row per call or one column per train."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from maxplus._io.atomic_write import AnyPath, replace_atomically
from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._io.writing import (
    XLSX_MAX_CHARACTERS,
    XLSX_MAX_ROWS,
    create_workbook,
    escape_formulas,
    write_csv,
)
from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import LimitError
from maxplus._utils.formatting import format_count
from maxplus._utils.ticks import TICKS_PER_MINUTE, TICKS_PER_SECOND
from maxplus.formats.baseline.creation import create_record
from maxplus.formats.baseline.record import CHUNK_PATTERN, encode_records
from maxplus.formats.export_common import (
    MINIMUM_COLUMNS,
    compute_call_shifts,
    format_clock_times,
    get_baseline_rows,
    get_mode_names,
    list_unsupported_fields,
    merge_consecutive_calls,
    normalize_times,
)
from maxplus.formats.sheet.output_layouts import (
    CellValue,
    OutputBlock,
    TimeCell,
    iter_wide_blocks,
    make_long_block,
    make_long_table,
)
from maxplus.formats.sheet.reader import read_sheet
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData

_SUPPORTED_FIELDS = {"links", "platforms", "boarding", "portions", "minima"}
_MAX_WORKSHEETS = 200


class BrokenLinksOmitted(Diagnostic, code="sheet_links_omitted", severity="warning"):
    count: int

    def __str__(self) -> str:
        links = format_count(self.count, "link is", "links are")
        return f"{links} omitted where the vehicle no longer reaches its next train."


class MinimaOmitted(Diagnostic, code="sheet_minima_omitted", severity="warning"):
    def __str__(self) -> str:
        return (
            "The source's minimum times are omitted: they are norms, which are reduced to fit the "
            "timetable, whereas minima in a sheet are fixed."
        )


class PortionsOmitted(Diagnostic, code="sheet_portions_omitted", severity="warning"):
    count: int

    def __str__(self) -> str:
        return f"A sheet cannot store {self.count:,} of the splits and joins."


def write_sheet(timetable: Timetable, path: AnyPath, *, across: bool) -> list[Diagnostic]:
    """Write a CSV file or a workbook, by the suffix of `path`, and return notes on what is lost.

    `across` selects the wide layout, with one column per train.
    """
    notes: list[Diagnostic] = []
    trip_data = _mark_changed_times(timetable, normalize_times(timetable.trip_data, notes))
    notes += list_unsupported_fields(trip_data, "A sheet", _SUPPORTED_FIELDS)
    timetable = replace(timetable, trip_data=trip_data)
    timetable = merge_consecutive_calls(timetable, notes, require_equal_arrival=not across)
    trip_data = timetable.trip_data
    calls = _build_call_table(trip_data, notes)
    has_seconds = bool((calls["arrival", "departure"].to_numpy() % 60).any())
    is_csv = Path(path).suffix.lower() == ".csv"
    text_lengths = calls.select(pl.col(pl.String).str.len_chars()).max_horizontal()
    if not is_csv and (text_lengths > XLSX_MAX_CHARACTERS).any():
        raise LimitError(f"{path}: a name is too long for a cell. Save it as .csv")

    def write_text(chunks: Sequence[str]) -> None:
        if across:
            blocks = _append_chunks(iter_wide_blocks(escape_formulas(calls)), chunks)
            _write_csv_blocks(blocks, temporary_path, has_seconds=has_seconds)
            return
        rows = make_long_table(calls)
        for name in ("arrival", "departure"):
            texts = format_clock_times(rows[name] * TICKS_PER_SECOND).alias(name)
            rows = rows.with_columns(texts if has_seconds else texts.str.head(-3))
        write_csv(rows.with_columns(pl.lit(None).alias(chunk) for chunk in chunks), temporary_path)

    def read_file() -> TripData:
        # A workbook gives the same trips as CSV text, which is much faster to write.
        write_text([])
        return read_sheet(temporary_path).trip_data

    # Unedited trips that came from a table of calls need no record if the sheet loses nothing.
    is_complete = trip_data.may_be_one_period and not notes and timetable.baseline is None
    is_complete &= not {"baseline_run", "baseline_dwell"} & set(trip_data.calls.columns)
    with replace_atomically(path) as temporary_path:
        record = (
            None if is_complete else create_record(trip_data, timetable.baseline, read_file, notes)
        )
        chunks = encode_records([record]) if record else []
        if is_csv:
            write_text(chunks)
        else:
            blocks = iter_wide_blocks(calls) if across else iter([make_long_block(calls)])
            all_blocks = list(_append_chunks(blocks, chunks))
            _write_xlsx_blocks(all_blocks, temporary_path, str(path), has_seconds=has_seconds)
    return notes


def _append_chunks(blocks: Iterator[OutputBlock], chunks: Sequence[str]) -> Iterator[OutputBlock]:
    """Return `blocks` with the `chunks` of a baseline record at the end of the first header.

    There they are unaffected when the rows below are sorted, added or deleted.
    """
    first = next(blocks)
    header = [*next(first.rows), *chunks]
    return chain([replace(first, rows=chain([header], first.rows))], blocks)


def _mark_changed_times(timetable: Timetable, trip_data: TripData) -> TripData:
    """Add the columns `arrival_changed` and `departure_changed` for the edits of `timetable`."""
    baseline, baseline_rows = timetable.baseline, get_baseline_rows(timetable)
    trip = trip_data.get_call_column("trip")
    arrival_shifts, departure_shifts = compute_call_shifts(
        timetable.trip_data, baseline or timetable.trip_data, baseline_rows
    )
    if baseline is not None and baseline.has_intervals:
        # A repeat that became a separate trip is later by whole intervals, which is no change.
        interval = baseline.get_trip_column("every")[baseline_rows]
        is_separated = interval != trip_data.get_trip_column("every")
        repeat_index = is_separated * np.rint(departure_shifts[trip_data.first_calls] / interval)
        offsets = (repeat_index.astype(np.int64) * interval)[trip]
        arrival_shifts, departure_shifts = arrival_shifts - offsets, departure_shifts - offsets
    is_added = (baseline_rows < 0)[trip]
    calls = trip_data.calls.with_columns(
        arrival_changed=is_added | (arrival_shifts != 0),
        departure_changed=is_added | (departure_shifts != 0),
    )
    return replace(trip_data, calls=calls)


def _build_call_table(trip_data: TripData, notes: list[Diagnostic]) -> pl.DataFrame:
    """Return one row per call with the columns of a sheet, except those that would be empty.

    Times are in seconds. The table also has `trip`, `is_first`, `is_last`, `passing`, and the
    columns of `_mark_changed_times`. Losses are appended to `notes`.
    """
    next_trip, modes = _find_valid_links(trip_data, notes), get_mode_names(trip_data)
    trips = trip_data.trips.select(
        pl.when(pl.col("line") != pl.col("name")).then("line"),
        "^min_turnaround$",
        pl.col("^every$") / TICKS_PER_MINUTE,
        train="name",
        mode=pl.when((modes != "rail").any()).then(modes),
        next_train=trip_data.trips["name"].extend_constant(None, 1).gather(next_trip),
        through=pl.Series(trip_data.get_trip_column("through", False) & (next_trip >= 0)),
    )
    is_pass = trip_data.get_call_column("passing", False)
    calls = trip_data.calls.select(
        pl.col("arrival", "departure") // TICKS_PER_SECOND,
        "^.*_changed$",
        "^min_(run|dwell)$",
        "trip",
        stop=trip_data.stops["name"].gather(trip_data.calls["stop"]),
        is_first=pl.col("trip").is_first_distinct(),
        is_last=pl.col("trip").is_last_distinct(),
        passing=pl.Series(is_pass),
        no_boarding=pl.Series(trip_data.get_call_column("no_boarding", False) & ~is_pass),
        no_alighting=pl.Series(trip_data.get_call_column("no_alighting", False) & ~is_pass),
        portion_to=_make_portion_column(trip_data, notes),
    ).hstack(trips[trip_data.calls["trip"]])
    if (platform_names := trip_data.platform_names) is not None:
        calls = calls.with_columns(platform=platform_names.gather(trip_data.calls["platform"]))
    if "min_run" in calls.columns:
        calls = calls.with_columns(pl.when(~pl.col("is_first")).then("min_run"))
    has_minima = any(calls[name].is_not_null().any() for name in MINIMUM_COLUMNS if name in calls)
    if has_minima and not trip_data.has_fixed_minima:
        notes.append(MinimaOmitted())
        calls = calls.drop(MINIMUM_COLUMNS, strict=False)
    flags = (
        pl.when(name).then(pl.lit("yes")).alias(name)
        for name in ("through", "no_boarding", "no_alighting")
    )
    calls = calls.with_columns(*flags, pl.col(pl.Float64).round(6))
    return calls.select(column.name for column in calls if column.null_count() < calls.height)


def _find_valid_links(trip_data: TripData, notes: list[Diagnostic]) -> IntArray:
    """Return the row of each trip's next trip, or −1 if it has none that could be read back."""
    next_trip = trip_data.get_trip_column("next", -1)
    is_broken = trip_data.start_times[next_trip] < trip_data.end_times
    if trip_data.has_intervals:
        interval = trip_data.get_trip_column("every")
        is_broken = interval != interval[next_trip]
    elif "link_location" in trip_data.trips.columns:
        is_broken &= trip_data.trips["link_location"].is_null().to_numpy()
    if count := int((is_broken & (next_trip >= 0)).sum()):
        notes.append(BrokenLinksOmitted(count=count))
    return np.where(is_broken, -1, next_trip)


def _make_portion_column(trip_data: TripData, notes: list[Diagnostic]) -> pl.Series:
    """Return for each call the name of the train that continues from it with a portion, or null."""
    names = pl.Series([None] * trip_data.calls.height, dtype=pl.String)
    rules = trip_data.rules.filter("vehicle")["from_stop", "to_stop", "from_key", "to_key"]
    if rules.is_empty():
        return names
    stop, omitted_count = trip_data.get_call_column("stop"), 0
    first_calls, last_calls = trip_data.first_calls, trip_data.last_calls
    trips_by_key = dict(trip_data.trips.with_row_index().group_by("key").agg("index").rows())
    for from_stop, to_stop, from_key, to_key in rules.iter_rows():
        if from_key not in trips_by_key or to_key not in trips_by_key:
            continue
        from_trip, *from_repeats = trips_by_key[from_key]
        to_trip, *to_repeats = trips_by_key[to_key]
        calls = np.arange(first_calls[from_trip] + 1, last_calls[from_trip] + 1)
        call = int(calls[stop[calls] == from_stop].max(initial=-1))
        departs_here = (
            from_stop == to_stop and to_stop in stop[first_calls[to_trip] : last_calls[to_trip]]
        )
        if from_repeats or to_repeats or not departs_here or call < 0 or names[call]:
            omitted_count += 1
        else:
            names[call] = trip_data.trips["name"][to_trip]
    if omitted_count:
        notes.append(PortionsOmitted(count=omitted_count))
    return names


def _write_csv_blocks(blocks: Iterator[OutputBlock], path: Path, *, has_seconds: bool) -> None:
    """Write `blocks` to one CSV file, separated by empty rows.

    Times are `HH:MM:SS` with `has_seconds`, and otherwise `HH:MM`.
    """

    def format_cell(cell: CellValue) -> str | None:
        if isinstance(cell, TimeCell):
            text = f"{cell.seconds // 3600:02}:{cell.seconds // 60 % 60:02}"
            return f"{text}:{cell.seconds % 60:02}" if has_seconds else text
        return cell if isinstance(cell, str | None) else f"{cell:f}".rstrip("0").rstrip(".")

    with path.open("w", encoding="utf-8-sig", newline="") as stream:
        writer = csv.writer(stream)
        for index, block in enumerate(blocks):
            if index:
                writer.writerow([])
            writer.writerows(map(format_cell, row) for row in block.rows)


def _write_xlsx_blocks(
    blocks: list[OutputBlock], path: Path, file_name: str, *, has_seconds: bool
) -> None:
    """Write one worksheet per block, or all on one if there are more than `_MAX_WORKSHEETS`.

    `has_seconds` shows seconds in times. `file_name` names the file in the `LimitError` for too
    many rows.
    """
    groups = [[block] for block in blocks] if len(blocks) <= _MAX_WORKSHEETS else [blocks]
    if any(sum(block.row_count + 1 for block in group) > XLSX_MAX_ROWS + 2 for group in groups):
        raise LimitError(f"{file_name}: a worksheet holds {XLSX_MAX_ROWS:,} rows. Save it as .csv")
    with create_workbook(path) as workbook:
        time_format = {"num_format": "[h]:mm:ss" if has_seconds else "[h]:mm"}
        unchanged = workbook.add_format(time_format)
        highlighted = workbook.add_format({**time_format, "bg_color": "#FFE699"})
        bold = workbook.add_format({"bold": True})
        # Excel reserves this title.
        used_titles = {"history"}
        for group in groups:
            title = group[0].title if len(group) == 1 else "timetable"
            worksheet = workbook.add_worksheet(_make_unique_title(title, used_titles))
            worksheet.freeze_panes(1, 2)
            first_row = 0
            for block in group:
                for row, cells in enumerate(block.rows, start=first_row):
                    if row == 0:
                        _set_column_widths(worksheet, cells)
                    for column, cell in enumerate(cells):
                        if isinstance(cell, TimeCell):
                            style = highlighted if cell.is_changed else unchanged
                            days = cell.seconds / SECONDS_PER_DAY
                            worksheet.write_number(row, column, days, style)
                        elif isinstance(cell, str):
                            style = bold if row == first_row else None
                            worksheet.write_string(row, column, cell, style)
                        elif cell is not None:
                            worksheet.write_number(row, column, cell)
                first_row += block.row_count + 1


def _set_column_widths(worksheet: Any, header: Sequence[CellValue]) -> None:
    """Fit each column of an XlsxWriter `worksheet` to its `header`. Names get 28 characters.

    The columns of a baseline record are hidden.
    """
    for column, cell in enumerate(header):
        has_names = cell in ("train", "stop", "next_train")
        width = 28 if has_names else min(max(len(str(cell or "")), 8), 30) + 2
        is_chunk = isinstance(cell, str) and bool(re.match(CHUNK_PATTERN, cell))
        worksheet.set_column(column, column, width, None, {"hidden": is_chunk})


def _make_unique_title(title: str, used_titles: set[str]) -> str:
    """Turn `title` into a valid worksheet title that is not in `used_titles`, and add it there."""
    sanitized = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", title).strip() or "timetable"
    title, number = sanitized[:31].strip(), 1
    while title.lower() in used_titles:
        number += 1
        title = f"{sanitized[:25]} ({number})"
    used_titles.add(title.lower())
    return title
