"""Reading tables with one row per trip, by transposing them into blocks of the wide layout."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import starmap

from maxplus._io.worksheets import Cell
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus.formats.sheet.block_columns import ColumnRoles
from maxplus.formats.sheet.block_reader import BlockReader, RowIgnored, Train
from maxplus.formats.sheet.blocks import (
    CALL_FIELDS,
    TRAIN_FIELDS,
    Block,
    ClassifiedRow,
    Row,
    get_first_cell,
    is_placeholder,
    parse_label,
)
from maxplus.formats.sheet.row_tables import RowTable
from maxplus.formats.sheet.side_by_side import split_side_by_side
from maxplus.formats.sheet.times import estimate_minutes
from maxplus.formats.sheet.twelve_hour import convert_to_24_hours, parse_meridiem
from maxplus.formats.sheet.weekdays import (
    ALL_DAYS,
    DAY_NAMES,
    Weekdays,
    parse_day_numbers,
    parse_weekdays,
)

# The columns of a transposed block: the stops, their events, and then the trips.
_STOP_COLUMN, _EVENT_COLUMN, _FIRST_TRIP_COLUMN = range(3)
# A remark in place of trips, such as "then every 20 minutes until".
_REPEAT_REMARK = re.compile(
    r"(?P<conjunction>\b(then|thereafter|dann|weiter|puis|daarna|poi|luego)\b.{0,40})?\b("
    r"(every|alle|toutes les|elke|ogni|cada) (\d|hour|half|stunde|heure|uur|ora|hora)"
    r"|each hour|hourly|stündlich)",
    re.IGNORECASE,
)
# A legend or a sentence, whose days are not those of a table: "* Saturdays only", "S = Sundays".
_NOTE = re.compile(
    r"^\W|^\w\w?\W* \W*\w{3}.* only|=|\d:\d|^notes?\b|\b(runs?|operates?|verkehrt)\b|.{80}",
    re.IGNORECASE,
)
_NO_CALL_TEXTS = ("x", "n/a", "no stop", "skip", "express")


class OtherDaysSkipped(Diagnostic, code="other_days_skipped", severity="warning"):
    """`trip_count` trips do not run on the day of the week that is read."""

    day: str
    trip_count: int

    def __str__(self) -> str:
        return (
            f"The trips of a {self.day} are read, without {format_count(self.trip_count, 'trip')} "
            "of other days. To read another day, give its date (--date)."
        )


class DaysIgnored(Diagnostic, code="days_ignored", severity="warning"):
    """A cell in a column of days names no days of the week."""

    location: str
    text: str

    def __str__(self) -> str:
        return f'{self.location}: the days "{self.text}" are unknown, and are read as every day.'


@dataclass(frozen=True)
class RowTrips:
    """The trips of one table, none of which stands beside another.

    Attributes:
        table: The table.
        rows: The row of each trip.
        weekdays: The days on which each trip runs, or `None` if the sheet does not state them.
    """

    table: RowTable
    rows: list[Row]
    weekdays: list[Weekdays | None]

    def list_trains(self, weekday: int) -> list[Train]:
        """Return the trips that run on `weekday`, where Monday is 0."""
        trips = zip(self.rows, self.weekdays, strict=True)
        rows = [row for row, days in trips if weekday in (days or ALL_DAYS)]
        if not rows:
            return []
        trains = list(BlockReader(*_transpose_rows(self.table, rows)).iter_trains())
        # Each table of a file may number its trips from 1, so equal numbers mean nothing.
        numbers = [re.sub(r"\D", "", train.name) for train in trains[:2]]
        is_enumerated = numbers == ["1", "2"]
        return [replace(train, may_continue=False) for train in trains] if is_enumerated else trains


def read_row_trips(
    tables: Sequence[RowTable], worksheet_title: str, diagnostics: list[Diagnostic]
) -> Iterator[RowTrips]:
    """Yield the trips of the `tables` of one worksheet, and append to `diagnostics`.

    A title that names days applies to the trips below it and to its right, up to the next one.
    """
    # The days of the latest such title, by column.
    title_days = {0: parse_weekdays(worksheet_title, is_title=True)}
    for table in tables:
        inner_rows = [row for section in table.sections[1:] for row in section.preamble]
        reject_unlisted_trips(inner_rows, needs_conjunction=False)
        diagnostics += _iter_warnings(table, inner_rows)
        row_title_days = []
        for section in table.sections:
            for row in section.preamble[section.footer_count :]:
                title_days = _parse_title_days(table, row) or title_days
            row_title_days += [title_days] * len(section.rows)
        for part in split_side_by_side(table):
            _reject_unnamed_stops(part)
            last_column = max(part.stops)
            weekdays = [
                _parse_row_days(part, row)
                or days[max((c for c in days if c <= last_column), default=min(days))]
                for row, days in zip(part.rows, row_title_days, strict=True)
            ]
            yield RowTrips(part, convert_to_24_hours(part, diagnostics), weekdays)


def select_weekday(
    all_trips: Sequence[RowTrips], weekday: int | None, diagnostics: list[Diagnostic]
) -> int:
    """Return `weekday`, or else the busiest day, preferably from Tuesday to Thursday.

    If trips run only on other days, a warning is appended to `diagnostics`.
    """
    counts = Counter(
        days or ALL_DAYS
        for trips in all_trips
        for row, days in zip(trips.rows, trips.weekdays, strict=True)
        if any(not is_placeholder(row[c].text) for c in trips.table.stops if c in row)
    )
    day_counts = [sum(count for days, count in counts.items() if day in days) for day in range(7)]
    if weekday is None:
        weekday = max((1, 2, 3) if any(day_counts[1:4]) else range(7), key=day_counts.__getitem__)
    if skipped_count := counts.total() - day_counts[weekday]:
        if not day_counts[weekday]:
            file_name = get_first_cell(all_trips[0].rows[0]).worksheet.name
            raise InputError(f"{file_name}: no trip runs on a {DAY_NAMES[weekday]}")
        diagnostics.append(OtherDaysSkipped(day=DAY_NAMES[weekday], trip_count=skipped_count))
    return weekday


def reject_unlisted_trips(rows: Iterable[Row], *, needs_conjunction: bool) -> None:
    """Raise `InputError` for a remark among `rows` that stands for further trips.

    With `needs_conjunction`, it must have a word such as "then", which a title does not have.
    """
    for row in rows:
        match = _REPEAT_REMARK.search(text := " ".join(cell.text for cell in row.values()))
        if match and (match["conjunction"] or not needs_conjunction):
            raise InputError(
                f'{get_first_cell(row).location}: "{text[:60]}" stands for trips that are not '
                'listed. Write a row for each, or give every trip an interval in a column "every"'
            )


def _reject_unnamed_stops(table: RowTable) -> None:
    """Raise `InputError` for the first column of times in `table` that has no stop."""
    for column in (column for column, header in table.stops.items() if header.stop is None):
        cell = next(row[column] for row in table.rows if column in row)
        raise InputError(f"{cell.location}: the header names no stop above this time")


def _iter_warnings(table: RowTable, inner_rows: list[Row]) -> Iterator[Diagnostic]:
    """Warn of each of `inner_rows` that has a single time, and of the first unknown days."""
    for row in inner_rows:
        if any(estimate_minutes(row[c].text) > 0 for c in table.stops if c in row):
            cell = get_first_cell(row)
            yield RowIgnored(location=cell.location, label=cell.text)
    for column in (column for column, label in table.labels.items() if label == "days"):
        for cell in (row[column] for row in table.rows if column in row):
            if not (is_placeholder(cell.text) or _parse_cell_days(cell.text, "days")):
                yield DaysIgnored(location=cell.location, text=cell.text)
                break


def _parse_title_days(table: RowTable, row: Row) -> dict[int, Weekdays | None]:
    """Return the days that the cells of `row` name, by column, unless they are stops of `table`."""
    is_header = row in table.header_rows
    return {
        column: days
        for column, cell in row.items()
        if not (is_header and column in table.stops)
        and not _NOTE.search(cell.text)
        and (days := parse_weekdays(cell.text, is_title=True))
    }


def _parse_row_days(table: RowTable, row: Row) -> Weekdays | None:
    """Return the days that the first such cell of `row` names, if any."""
    cells = ((row[column].text, label) for column, label in table.labels.items() if column in row)
    return next(filter(None, starmap(_parse_cell_days, cells)), None)


def _parse_cell_days(text: str, label: str) -> Weekdays | None:
    """Return the days that `text` names in a column whose header has the field `label`, if any."""
    if label not in ("days", "annotation", "name", "unknown", ""):
        return None
    # Seven digits and dashes are days under any header.
    may_be_numbers = label == "days" or re.fullmatch("[1-][2-][3-][4-][5-][6-][7-]", text)
    days = parse_weekdays(text, is_title=label == "days")
    return days or (parse_day_numbers(text) if may_be_numbers else None)


def _find_name_column(table: RowTable) -> int | None:
    """Return the column that names the trains or their lines, by its header or else its texts."""
    for expected in ("train", "name", "unknown"):
        for column, label in table.labels.items():
            if expected != ("unknown" if label in ("", "stop") else label):
                continue
            texts = table.list_texts(column)
            is_complete = 2 * len(texts) > len(table.rows) and column < min(table.stops)
            is_distinct = 2 * len(set(texts)) > len(texts)
            has_names = not any(parse_weekdays(text) or parse_meridiem(text) for text in texts)
            is_identified = expected == "name" or (is_complete and (is_distinct or not label))
            if expected == "train" or (has_names and is_identified):
                return column
    return None


def _is_skipped_stop(text: str) -> bool:
    """Return whether `text`, in place of a time, is a word that means "no call"."""
    return not text[-1].isdigit() and (
        text.lower() in _NO_CALL_TEXTS or parse_label(text) == "pass"
    )


def _transpose_rows(table: RowTable, rows: list[Row]) -> tuple[Block, ColumnRoles]:
    """Return the block that has a column for each of `rows`, which are trips of `table`."""

    def transpose_column(column: int) -> dict[int, Cell]:
        numbered_rows = enumerate(rows, start=_FIRST_TRIP_COLUMN)
        return {index: row[column] for index, row in numbered_rows if column in row}

    block = Block(frozenset({_EVENT_COLUMN}))
    for column in sorted([*table.stops, *table.labels]):
        cells, label = transpose_column(column), table.labels.get(column)
        if not cells:
            continue
        if label is None:
            stop, event = table.stops[column]
            assert stop is not None
            times = {i: cell for i, cell in cells.items() if not _is_skipped_stop(cell.text)}
            header = {_STOP_COLUMN: stop, _EVENT_COLUMN: stop._replace(text=event)}
            block.body.append(ClassifiedRow("times", header | times))
        elif label in TRAIN_FIELDS:
            block.header.append(ClassifiedRow(label, cells))
        elif label in CALL_FIELDS and block.body:
            header = {_EVENT_COLUMN: get_first_cell(cells)._replace(text=label)}
            block.body.append(ClassifiedRow(label, header | cells))
    name_column = _find_name_column(table)
    name_cells = {} if name_column is None else transpose_column(name_column)
    names = {i: cell.text for i, cell in name_cells.items() if not is_placeholder(cell.text)}
    trip_columns = list(range(_FIRST_TRIP_COLUMN, _FIRST_TRIP_COLUMN + len(rows)))
    return block, ColumnRoles([_STOP_COLUMN], trip_columns, names)
