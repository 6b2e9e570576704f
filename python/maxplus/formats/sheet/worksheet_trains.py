"""Reading the trains of each worksheet, whether they are its columns or its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from maxplus._io.worksheets import Worksheet
from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.sheet.block_columns import infer_column_roles
from maxplus.formats.sheet.block_reader import BlockIgnored, BlockReader, Train
from maxplus.formats.sheet.blocks import Row, WideWorksheet, get_first_cell, parse_label
from maxplus.formats.sheet.long_layout import find_partial_header
from maxplus.formats.sheet.orientation import select_row_tables
from maxplus.formats.sheet.row_layout import (
    RowTrips,
    read_row_trips,
    reject_unlisted_trips,
    select_weekday,
)
from maxplus.formats.sheet.row_tables import RowTable, Section, find_row_tables, list_steps
from maxplus.formats.sheet.times import estimate_minutes
from maxplus.timetable.calls import TIME_COLUMNS


@dataclass
class WorksheetTrains:
    """The content of a worksheet, which `read_worksheet_trains` fills in.

    Attributes:
        worksheet: The worksheet.
        cells: Its cells.
        may_have_columns: Its columns may be trains, as it has no header of a long layout.
        tables: Its tables that may have one row per trip.
        other_sections: Its rows of times outside `tables`.
        row_trips: The trips of those `tables` that have one row per trip.
        trains: Its trains.
        diagnostics: The assumptions and warnings about it.
    """

    worksheet: Worksheet
    cells: WideWorksheet
    may_have_columns: bool
    tables: list[RowTable] = field(default_factory=list)
    other_sections: list[Section] = field(default_factory=list)
    row_trips: list[RowTrips] = field(default_factory=list)
    trains: list[Train] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def has_row_per_train(self) -> bool:
        """Whether any of its tables has one row per trip."""
        return bool(self.row_trips)

    @property
    def has_weekdays(self) -> bool:
        """Whether it states the days of any trip."""
        return any(any(trips.weekdays) for trips in self.row_trips)


def read_worksheet_trains(
    worksheets: Sequence[Worksheet], weekday: int | None, diagnostics: list[Diagnostic]
) -> list[WorksheetTrains]:
    """Return the trains of `worksheets`, and append the warnings about all to `diagnostics`.

    `weekday` is as in `select_weekday`.
    """
    contents = [
        WorksheetTrains(worksheet, WideWorksheet(worksheet.read_cells()), not header)
        for worksheet in worksheets
        if "stop" not in (header := find_partial_header(worksheet))
    ]
    # Beside times with colons, the numbers of another worksheet are fares, distances or counts.
    uses_colons = any(content.cells.uses_colons for content in contents)
    has_other_trains = False
    for content in contents:
        if _has_event_column(content.cells):
            has_other_trains = True
        elif content.cells.uses_colons or not uses_colons:
            content.tables, content.other_sections = find_row_tables(content.cells)
    tables = [content.tables for content in contents]
    row_tables = select_row_tables(tables, has_other_trains=has_other_trains)
    for content in contents:
        own_tables = [table for table in content.tables if table in row_tables]
        title = content.worksheet.title
        content.row_trips += read_row_trips(own_tables, title, content.diagnostics)
    all_trips = [trips for content in contents for trips in content.row_trips]
    weekday = select_weekday(all_trips, weekday, diagnostics)
    for content in contents:
        if content.row_trips:
            _add_row_trains(content, row_tables, weekday)
        elif row_tables and uses_colons and not content.cells.uses_colons:
            content.diagnostics += _warn_of_other_notation(content.cells)
        elif content.may_have_columns:
            _add_column_trains(content, content.cells)
    return contents


def _has_event_column(worksheet: WideWorksheet) -> bool:
    """Return whether a column labels the rows as "arr" and "dep", so that they are no trips."""
    for column in worksheet.event_columns:
        texts = {row[column].text for row in worksheet.rows if column in row}
        events = {parse_label(text) for text in texts if len(text) > 1}
        if events.issuperset(TIME_COLUMNS) and not any(map(worksheet.is_time, texts)):
            return True
    return False


def _warn_of_other_notation(worksheet: WideWorksheet) -> list[BlockIgnored]:
    """Return a warning if a row of numbers in the skipped `worksheet` resembles a trip."""
    for row in worksheet.rows:
        texts = [cell.text for cell in row.values() if estimate_minutes(cell.text) >= 240]
        if (steps := list_steps(texts[-3:])) and all(0 < step <= 60 for step in steps):
            return [BlockIgnored(location=get_first_cell(row).location)]
    return []


def _add_column_trains(content: WorksheetTrains, cells: WideWorksheet) -> None:
    """Add the trains in the columns of `cells` to `content`, with the warnings about them."""
    readers = [BlockReader(b, infer_column_roles(cells, b)) for b in cells.iter_blocks()]
    content.trains += (t for r in readers if r.is_timetable() for t in r.iter_trains())
    if content.trains or cells.uses_colons:
        content.diagnostics += (warning for reader in readers for warning in reader.iter_warnings())


def _add_row_trains(content: WorksheetTrains, row_tables: set[RowTable], weekday: int) -> None:
    """Add the trains of a worksheet that has some of `row_tables` to `content`."""
    remarks = (row for row in content.cells.rows if len(row) < 8)
    reject_unlisted_trips(remarks, needs_conjunction=True)
    content.trains += (train for trips in content.row_trips for train in trips.list_trains(weekday))
    column_rows: list[Row] = []
    for table in (table for table in content.tables if table not in row_tables):
        column_rows += (row for s in table.sections for row in ({}, *s.preamble, *s.rows))
    _add_column_trains(content, WideWorksheet(column_rows))
    content.diagnostics += (
        BlockIgnored(location=get_first_cell(section.rows[0]).location)
        for section in content.other_sections
    )
