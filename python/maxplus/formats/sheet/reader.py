"""Reading a timetable sheet in any of its layouts."""

import datetime
import re
from dataclasses import replace
from pathlib import Path

import polars as pl

from maxplus._io.columns import normalize_header
from maxplus._io.worksheets import Worksheet, read_worksheets
from maxplus._utils.errors import InputError
from maxplus.formats.baseline.record import CHUNK_PATTERN
from maxplus.formats.baseline.restoring import restore_baseline
from maxplus.formats.sheet.keywords import MODE_BY_KEYWORD, OPTIONAL_COLUMNS
from maxplus.formats.sheet.long_layout import make_header_error, read_long_layout
from maxplus.formats.sheet.times import parse_call_times
from maxplus.formats.sheet.wide_layout import read_wide_layout
from maxplus.formats.sheet.zero_times import drop_zero_rows
from maxplus.timetable.calls import convert_calls
from maxplus.timetable.timetable import Source, Timetable

SHEET_VERSION = 1


def read_sheet(
    path: Path, period: float | None = None, date: datetime.date | None = None
) -> Timetable:
    """Read a CSV file or a workbook.

    `period`, in minutes, resolves times that wrap around it. `date` selects a day of the week.
    """
    texts: list[str] = []
    worksheets = [_extract_chunks(sheet, texts) for sheet in read_worksheets(path, "timetable")]
    if calls := read_long_layout(worksheets):
        calls = drop_zero_rows(calls)
    elif not (calls := read_wide_layout(worksheets, date.weekday() if date else None)):
        raise make_header_error(str(path), worksheets)
    if date and not calls.has_weekdays:
        raise InputError(
            f"{path}: a date can be selected only in GTFS, railML and CIF, and in a sheet with a "
            "row for each trip that states their days"
        )
    calls = calls.parse_columns(OPTIONAL_COLUMNS)
    is_newer = pl.col("sheet_version") > SHEET_VERSION
    calls.reject_rows(is_newer, "this sheet_version needs a newer maxplus")
    calls = parse_call_times(calls, period)
    rows = calls.rows.rename({"train": "trip", "next_train": "next_trip", "pass": "passing"})
    modes = {
        text: MODE_BY_KEYWORD.get(normalize_header(text), text)
        for text in rows["mode"].drop_nulls().unique()
    }
    rows = rows.with_columns(pl.col("mode").replace(modes))
    trip_data, warnings = convert_calls(rows, calls.format_call_location)
    source = Source("sheet", path.resolve())
    timetable = Timetable(trip_data, path.stem, calls.diagnostics + warnings, source=source)
    return restore_baseline(timetable, texts, 'the columns "maxplus.baseline"')


def _extract_chunks(worksheet: Worksheet, chunks: list[str]) -> Worksheet:
    """Return `worksheet` without the chunks of a baseline record, and append those to `chunks`."""
    content = worksheet.content
    if isinstance(content, bytes):
        pattern = CHUNK_PATTERN.encode()
        chunks += (chunk.decode() for chunk in re.findall(pattern, content))
        return replace(worksheet, content=re.sub(pattern, b"", content)) if chunks else worksheet
    for column in content:
        if (is_chunk := column.str.contains(CHUNK_PATTERN).fill_null(False)).any():
            chunks += column.filter(is_chunk).to_list()
            content = content.with_columns(column.set(is_chunk, None))
    return replace(worksheet, content=content)
