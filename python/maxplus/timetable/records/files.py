"""Reading the columns of running records from files or tables, in their original row order."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._io.columns import Column
from maxplus._io.grid import EncodedColumn
from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_list
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.blocks import BlockParser
from maxplus.timetable.records.cells import (
    Times,
    classify_event,
    find_time_text,
)
from maxplus.timetable.records.dates import DateOrder, is_date_text, parse_train_id_dates
from maxplus.timetable.records.layouts import (
    EVENTS,
    TEXT_COLUMNS,
    TIME_COLUMNS,
    Layout,
    RecordOptions,
    check_required_columns,
    list_known_headers,
    match_headers,
)
from maxplus.timetable.records.sources import RecordSource, Source, expand_sources, open_source

# A year of all Swiss public transport has about 900 million rows.
MAX_RECORD_ROWS = 2 * 10**9
# The peak memory of reading and ordering the records.
_BYTES_PER_ROW = 180
_FILE_NAME_DATE = re.compile(r"(?<!\d)(20\d\d)([-_.]?)(0\d|1[0-2])\2([0-2]\d|3[01])(?!\d)")


class DateColumnInferred(Diagnostic, code="date_column_inferred", severity="warning"):
    header: str

    def __str__(self) -> str:
        return f'The column "{self.header}" is read as the date.'


class TimeColumnsIgnored(Diagnostic, code="time_columns_ignored", severity="warning"):
    """The records lack the column `name`, and have times under the unknown `headers`."""

    name: str
    headers: tuple[str, ...]

    def __str__(self) -> str:
        headers = format_list(f'"{header}"' for header in self.headers)
        return (
            f"The records have no {self.name}, and the times under {headers} are not read. "
            f"To read one, give --columns {self.name}=HEADER."
        )


class FilesIgnored(Diagnostic, code="record_files_ignored", severity="warning"):
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"Not read, for lack of planned or actual times: {format_list(self.names)}."


@dataclass
class RawRecords:
    """The rows of all sources, in their original order.

    Attributes:
        name: The names of the sources, for messages.
        texts: Each of `TEXT_COLUMNS` that a source has, and always `date` and `line`.
        times: The planned and actual arrivals and departures. A passing time fills both.
        arrays: The booleans `passing`, `arrival_cancelled` and `departure_cancelled`, and
            `sequence` if a source has it.
        diagnostics: The warnings so far.
        sources: The index of each source's first row, and the source.
        layouts: The layout of each source.
        date_order: The order of day and month.
        has_inferred_dates: A source's dates come from an unknown column or from its name.
    """

    name: str = ""
    texts: dict[str, EncodedColumn] = field(default_factory=dict)
    times: dict[str, Times] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    sources: list[tuple[int, Source]] = field(default_factory=list)
    layouts: list[Layout] = field(default_factory=list)
    date_order: DateOrder = field(default_factory=DateOrder)
    has_inferred_dates: bool = False

    def find_sources(self, rows: IntArray) -> IntArray:
        """Return the index in `sources` of each of `rows`."""
        return np.searchsorted([first_row for first_row, _ in self.sources], rows, "right") - 1

    def has_offsets(self, status: str) -> bool:
        """Return whether any "planned" or "actual" time has a UTC offset."""
        return any(self.times[f"{status}_{event}"].offsets is not None for event in EVENTS)

    def take_seconds(self, name: str, rows: IntArray) -> FloatArray:
        """Return `rows` of the time column `name`, and release the memory of its other rows."""
        seconds, offsets = self.times[name]
        self.times[name] = Times(np.empty(0), offsets)
        return seconds[rows]

    def format_location(self, row: int) -> str:
        """Return the location of `row`, such as `records.csv, line 14`. It rereads a text file."""
        first_row, source = next(entry for entry in reversed(self.sources) if entry[0] <= row)
        return source.format_location(row - first_row)


def read_raw_records(records: RecordSource, options: RecordOptions) -> RawRecords:
    """Read and concatenate files, directories of files, or tables."""
    raw = _read_sources(records, options, RawRecords())
    # A later file may be the first to show that the month comes first.
    if raw.date_order.guessed_example and raw.date_order.proven == {False}:
        return _read_sources(records, options, RawRecords(date_order=DateOrder(is_day_first=False)))
    return raw


def _read_sources(records: RecordSource, options: RecordOptions, raw: RawRecords) -> RawRecords:
    """Fill the empty `raw` from `records`, and return it."""
    row_count = 0
    sources = list(_open_sources(records, options, raw))
    _check_row_count(sum(source.row_count for source, _, _ in sources), raw.name)
    blocks: list[dict[str, Any]] = []
    for source, layout, file_date in sources:
        raw.sources.append((row_count, source))
        raw.layouts.append(layout)
        parser = BlockParser(source, layout, raw.diagnostics, raw.date_order)
        for block in source.read_blocks(list(dict.fromkeys(layout.headers.values()))):
            # The size of compressed text does not show its number of rows.
            _check_row_count(row_count := row_count + block.height, raw.name, share_left=2 / 3)
            blocks.append(parsed := parser.parse_block(block))
            if file_date:
                codes = np.ones(block.height, np.uint32)
                parsed["date"] = EncodedColumn(pl.Series([None, file_date]), codes)
    heights = [len(block["passing"]) for block in blocks]
    for name in dict.fromkeys(name for block in blocks for name in block):
        parts = [block.pop(name, None) for block in blocks]
        if name in TIME_COLUMNS:
            has_offsets = any(part.offsets is not None for part in parts)
            offsets = (
                np.concatenate([part.get_offsets() for part in parts]) if has_offsets else None
            )
            raw.times[name] = Times(np.concatenate([part.seconds for part in parts]), offsets)
        elif name not in TEXT_COLUMNS:
            pairs = zip(parts, heights, strict=True)
            filled = [np.zeros(height, np.float32) if x is None else x for x, height in pairs]
            raw.arrays[name] = np.concatenate(filled)
        elif name in ("date", "line") or any(parts):
            pairs = zip(parts, heights, strict=True)
            raw.texts[name] = _concatenate_columns(
                [x or EncodedColumn.make_null(n) for x, n in pairs]
            )
    return raw


def is_records_file(path: Path) -> bool:
    """Return whether `path` is a parquet file, or has a header with planned and actual times."""
    if path.suffix.lower() in (".parquet", ".json") or not path.is_file():
        return path.suffix.lower() == ".parquet" and path.is_file()
    try:
        headers = open_source(path, _list_key_columns(RecordOptions())).headers
    except InputError, LimitError:
        return False
    # A timetable sheet with actual times beside its "arrival" and "departure" is not records.
    layout = match_headers(headers, RecordOptions(), accept_sheet=False)
    return layout.has_column("planned") and not any(
        name.startswith("actual") for name in layout.list_missing_columns(["actual"])
    )


def _list_key_columns(options: RecordOptions) -> list[Column]:
    """Return the columns that identify the header row: train and stop, and any of the times."""
    return [
        Column(name, aliases=list_known_headers(name, options), optional=name in TIME_COLUMNS)
        for name in ("train", "stop", *(name for name in TIME_COLUMNS if name.endswith(EVENTS)))
    ]


def _open_sources(
    records: RecordSource, options: RecordOptions, raw: RawRecords
) -> Iterator[tuple[Source, Layout, str | None]]:
    """Yield each source, its layout and the date in its file name if it has no other.

    This sets `raw.name`, and adds to its warnings.
    """
    key_columns = _list_key_columns(options)
    names: list[str] = []
    ignored: list[tuple[Source, Layout]] = []
    for path, is_in_directory in expand_sources(records):
        source = open_source(path, key_columns)
        layout = match_headers(source.headers, options)
        if (is_in_directory or not source.headers) and not layout.has_column("planned", "actual"):
            ignored.append((source, layout))
            continue
        check_required_columns(layout, source.headers, options, source.name)
        names.append(path.name if isinstance(path, Path) else "the table")
        cells = _collect_sample_cells(source)
        # A column called "type" may instead hold the type of the train.
        events = cells.get(layout.headers.get("event", ""), [])
        if events and not any(any(classify_event(text)) for text in events):
            layout = layout.with_header("event", (options.columns or {}).get("event"))
        _warn_about_ignored_times(layout, cells, options, raw.diagnostics)
        file_date = None
        if not _has_dates(layout, cells):
            dated = [header for header in cells if all(map(is_date_text, cells[header]))]
            if len({tuple(cells[header]) for header in dated}) == 1:
                layout = layout.with_header("date", dated[0])
                raw.diagnostics.append(DateColumnInferred(header=dated[0]))
            elif not dated and len(found := _FILE_NAME_DATE.findall(names[-1])) == 1:
                file_date = "{0}-{2}-{3}".format(*found[0])
            raw.has_inferred_dates |= bool(file_date) or "date" in layout.headers
        yield source, layout, file_date
    if ignored and not names:
        source, layout = max(ignored, key=lambda pair: len(pair[1].headers))
        check_required_columns(layout, source.headers, options, source.name)
    if ignored:
        raw.diagnostics.append(FilesIgnored(names=tuple(Path(x.name).name for x, _ in ignored)))
    raw.name = format_list(names, 3)


def _collect_sample_cells(source: Source) -> dict[str, list[str]]:
    """Return the non-empty cells in the first rows of each column that has any, by header."""
    cells: dict[str, list[str]] = {}
    for row in source.sample:
        for header, cell in zip(source.headers, row, strict=False):
            if header and cell and cell.strip():
                cells.setdefault(header, []).append(cell.strip())
    return cells


def _has_dates(layout: Layout, cells: dict[str, list[str]]) -> bool:
    """Return whether a known column gives the date: its own, a time, or a British train id."""
    first_cells = {name: cells[key][0] for name, key in layout.headers.items() if key in cells}
    times = (find_time_text(text) for name, text in first_cells.items() if name in TIME_COLUMNS)
    return (
        "date" in layout.headers
        or any(match is not None and match["date"] for match in times)
        or parse_train_id_dates(pl.Series([first_cells.get("train", "")]))[0] > 0
    )


def _warn_about_ignored_times(
    layout: Layout, cells: dict[str, list[str]], options: RecordOptions, warnings: list[Diagnostic]
) -> None:
    """Warn if the arrivals or the departures are absent, and unknown columns have times."""
    absent = [
        f"{status}_{event}"
        for status in options.required
        for event in EVENTS
        if not layout.has_column(f"{status}_{event}", f"{status}_time")
        and not (status == "actual" and layout.has_column(f"{event}_delay", "delay"))
    ]
    unknown = (header for header in cells if header not in layout.headers.values())
    if absent and (headers := tuple(key for key in unknown if find_time_text(cells[key][0]))):
        warnings.append(TimeColumnsIgnored(name=absent[0], headers=headers))


def _check_row_count(row_count: int, name: str, share_left: float = 1) -> None:
    """Raise unless `row_count` is within the limit, and that share of its memory is available."""
    if row_count > MAX_RECORD_ROWS:
        raise LimitError(
            f"{name}: the records have {row_count:,} rows, and the limit is {MAX_RECORD_ROWS:,}"
        )
    description = f"reading {row_count:,} rows of records from {name}"
    runtime.require_memory(row_count * _BYTES_PER_ROW * share_left, description)


def _concatenate_columns(blocks: Sequence[EncodedColumn]) -> EncodedColumn:
    """Concatenate `blocks` of text, with one merged dictionary."""
    values = pl.concat(block.values.alias("") for block in blocks)
    new_codes = factorize(values).astype(np.uint32)
    offsets = np.cumsum([0, *(len(block.values) for block in blocks[:-1])])
    codes = [new_codes[offset:][block.codes] for offset, block in zip(offsets, blocks, strict=True)]
    return EncodedColumn(values.unique(maintain_order=True), np.concatenate(codes))
