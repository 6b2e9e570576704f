"""Reading the trains of one block of the wide layout."""

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from maxplus._io.parse import MINUTES_PER_DAY
from maxplus._io.worksheets import Cell
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.formats.sheet.block_columns import ColumnRoles
from maxplus.formats.sheet.blocks import (
    CALL_FIELDS,
    EVENT_FIELDS,
    HEADER_FIELDS,
    TRAIN_FIELDS,
    Block,
    Row,
    extract_clock_times,
    get_first_cell,
    has_digit,
    is_placeholder,
    parse_label,
    split_event_label,
)
from maxplus.formats.sheet.calls import Call
from maxplus.formats.sheet.times import estimate_minutes
from maxplus.formats.sheet.zero_times import drop_zero_cells, is_zero_time
from maxplus.timetable.calls import TIME_COLUMNS

_NULL_TEXTS = ("|", "-", "–", "—", "..", "...", "…")
_DITTO_MARKS = ('"', "〃", "”", "„")


class BlockIgnored(Diagnostic, code="block_ignored", severity="warning"):
    location: str

    def __str__(self) -> str:
        return f"{self.location}: the times from here on are not read, as no trains are found."


class RowIgnored(Diagnostic, code="row_ignored", severity="warning"):
    location: str
    label: str

    def __str__(self) -> str:
        return f'{self.location}: the row "{self.label}" is not read.'


@dataclass
class Train:
    """A train of the wide layout.

    Attributes:
        name: Its header, or else the name of its line or first stop.
        calls: Its calls in running order. The first also has the fields of the train.
        has_unique_name: `name` is a header that no other train of its block has.
        may_continue: A train of this name in another block may be a part of this one.
    """

    name: str
    calls: list[Call]
    has_unique_name: bool
    may_continue: bool = True

    @property
    def stops(self) -> list[str]:
        """The name of the stop of each call."""
        return [call["stop"].text for call in self.calls]


class _StopRow(NamedTuple):
    """A body row, with the stop that it names, if any, and its event or field ("" if none)."""

    stop: Cell | None
    field: str
    cells: Row


class BlockReader:
    """The trains of `block`, whose columns have the roles `roles`."""

    def __init__(self, block: Block, roles: ColumnRoles) -> None:
        self.block, self.roles = block, roles
        self._group_rows_by_stop = functools.cache(functools.partial(_group_rows_by_stop, block))

    def is_timetable(self) -> bool:
        """Return whether the block is a timetable, and not some other table that has times."""
        if not (self.roles.stop_columns and self.roles.time_columns and len(self.block.body) > 1):
            return False
        if self.roles.column_events:
            return any(column in self.roles.train_names for column in self.roles.time_columns)
        header, columns = self.block.header, set(self.roles.time_columns)
        has_unknown_header = any(not kind and columns <= set(row) for kind, row in header)
        has_known_header = any(kind in (*HEADER_FIELDS, "line") for kind, _ in header)
        return bool(
            has_known_header
            or self.block.event_columns
            or self.roles.name_rows
            or not has_unknown_header
        )

    def iter_warnings(self) -> Iterator[Diagnostic]:
        """Yield a warning if the block has no trains, or else one for each row that is ignored."""
        if not self.is_timetable():
            if len(self.block.body) > 1:
                yield BlockIgnored(location=get_first_cell(self.block.body[0].cells).location)
            return
        header_rows = [row for kind, row in self.block.header if not kind or kind in CALL_FIELDS]
        for row in (*header_rows, *self.block.footer):
            has_value = any(
                not is_placeholder(row[c].text) for c in self.roles.time_columns if c in row
            )
            if (
                has_value
                and len(row) > 1
                and all(row is not other for other in self.roles.name_rows)
            ):
                label = get_first_cell(row)
                yield RowIgnored(location=label.location, label=label.text)

    def iter_trains(self) -> Iterator[Train]:
        """Yield the trains from left to right. An interval also applies to the following trains."""
        groups = self._group_time_columns()
        name_counts = Counter(self.roles.train_names.get(columns[0]) for columns in groups)
        interval = self._find_default_interval()
        all_calls = drop_zero_cells([self._read_calls(columns) for columns in groups])
        for columns, calls in zip(groups, all_calls, strict=True):
            name = self.roles.train_names.get(columns[0])
            if not calls:
                continue
            fields = {
                kind: row[column]
                for kind, row in self.block.header
                for column in columns
                if kind in TRAIN_FIELDS and column in row and row[column].text not in _NULL_TEXTS
            }
            if name is not None and name_counts[name] > 1:
                fields.setdefault("line", calls[0]["stop"]._replace(text=name))
            if interval := fields.get("every", interval):
                fields["every"] = interval
            calls[0] |= fields
            default_name = fields.get("line", calls[0]["stop"]).text
            yield Train(name or default_name, calls, name is not None and name_counts[name] == 1)

    def _group_time_columns(self) -> list[list[int]]:
        """Return the columns of each train: one, or an arrival and a departure column."""
        names, events = self.roles.train_names, self.roles.column_events
        groups: list[list[int]] = []
        for column in sorted(self.roles.time_columns):
            if (
                (events.get(column - 1), events.get(column)) == TIME_COLUMNS
                and groups[-1:] == [[column - 1]]
                and names.get(column) in (None, names.get(column - 1))
            ):
                groups[-1].append(column)
            else:
                groups.append([column])
        # An arrival column without times may still have the train's name.
        for group in groups:
            if group[0] not in names and events.get(group[0] - 1) == "arrival":
                group.insert(0, group[0] - 1)
        return groups

    def _find_default_interval(self) -> Cell | None:
        """Return the cell of the "every" row that lies between its label and the first train."""
        first_column = min(self.roles.time_columns)
        for row in (row for kind, row in self.block.header if kind == "every"):
            return next((row[c] for c in list(row)[1:] if c < first_column), None)
        return None

    def _read_calls(self, columns: list[int]) -> list[Call]:
        """Return the calls, in running order, of the train whose times are in `columns`."""
        first_column, stop_columns = columns[0], self.roles.stop_columns
        stop_column = max((c for c in stop_columns if c < first_column), default=stop_columns[0])
        # Use the event column nearest to the train, or with several tables nearest to its stops.
        anchor = first_column if len(stop_columns) == 1 else stop_column
        event_column = min(
            self.block.event_columns,
            key=lambda column: (abs(column - anchor), abs(column - first_column)),
            default=None,
        )
        calls = []
        for stop, rows in self._group_rows_by_stop(stop_column, event_column):
            call, times = {"stop": stop}, []
            for _, field, row in rows:
                for column in columns:
                    if (cell := row.get(column)) is None:
                        continue
                    if field in CALL_FIELDS:
                        if cell.text not in _NULL_TEXTS:
                            call[field] = cell
                    elif not is_placeholder(cell.text):
                        times += [
                            (
                                event or self.roles.column_events.get(column, field),
                                cell if text == cell.text else cell._replace(text=text),
                            )
                            for event, text in extract_clock_times(cell.text) or [("", cell.text)]
                        ]
            if times:
                calls.append(call | _assign_events(times, stop))
        return _normalize_direction(calls) if calls else calls


def _iter_stop_rows(block: Block, stop_column: int, event_column: int | None) -> Iterator[_StopRow]:
    """Yield the body rows of `block`, except for annotations and remarks.

    `stop_column` indexes the stop names, and `event_column` the arrival and departure labels.
    """
    for kind, row in block.body:
        field = parse_label(row[event_column].text) if event_column in row else ""
        stop = row.get(stop_column)
        if kind == "annotation" or (stop is None and not kind and not has_digit(row)):
            continue
        if stop is not None and not field:
            label = parse_label(stop.text)
            is_event = label in TIME_COLUMNS and len(stop.text) > 1 and stop.text.islower()
            if kind in CALL_FIELDS or is_event:
                field, stop = label, None
            else:
                field, name = split_event_label(stop.text)
                stop = stop._replace(text=name)
        yield _StopRow(None if stop is None or stop.text in _DITTO_MARKS else stop, field, row)


def _group_rows_by_stop(
    block: Block, stop_column: int, event_column: int | None
) -> list[tuple[Cell, list[_StopRow]]]:
    """Return each stop of `block` from top to bottom, with the consecutive rows that it has.

    `stop_column` and `event_column` are as in `_iter_stop_rows`.
    """
    rows = list(_iter_stop_rows(block, stop_column, event_column))
    groups: list[tuple[Cell, list[_StopRow]]] = []
    reads_upwards = (
        len(rows) > 1 and rows[0].field == "arrival" and None not in (rows[0].stop, rows[1].stop)
    )
    for row, next_row in pairwise([*rows, _StopRow(None, "", {})]):
        # The name may be on the departure row, below the arrival row.
        is_named_below = row.stop is None and row.field == "arrival" and not reads_upwards
        stop = next_row.stop if is_named_below else row.stop
        if stop is not None and (not groups or groups[-1][0].text != stop.text):
            groups.append((stop, []))
        elif not groups:
            raise InputError(f"{get_first_cell(row.cells).location}: the stop is not named")
        groups[-1][1].append(row)
    return groups


def _assign_events(times: list[tuple[str, Cell]], stop: Cell) -> Call:
    """Return the `arrival`, `departure` and `pass` of a call from its labelled `times` at `stop`.

    A single unlabelled time is a departure, and two are an arrival followed by a departure.
    """
    match times:
        case [("pass", cell)]:
            return {"departure": cell, "pass": cell._replace(text="yes")}
        case [(event, cell)]:
            return {event if event in EVENT_FIELDS else "departure": cell}
        case [(_, arrival), ("pass", _)]:
            return {"arrival": arrival} | _assign_events(times[1:], stop)
        case [("departure", departure), ("arrival", arrival)] | [(_, arrival), (_, departure)]:
            return {"arrival": arrival, "departure": departure}
    raise InputError(f'{times[2][1].location}: this is a third time at "{stop.text}"')


def _normalize_direction(calls: list[Call]) -> list[Call]:
    """Reverse `calls` if the train runs from bottom to top, as a return trip in one table does."""
    # A call at 0:00 may be a placeholder, and so does not indicate a direction.
    timed_calls = [(call, minutes) for call in calls if (minutes := _estimate_call_times(call))]
    times = [call_times for _, call_times in timed_calls]
    steps = [max(below) - min(above) for above, below in pairwise(times)]
    has_reversed_events = "departure" not in calls[0] and "arrival" not in calls[-1]
    # The minutes from each call back to the one above it, which may be after midnight.
    reverse_runs = [-step % MINUTES_PER_DAY for step in steps]
    # Times before 2:00 may be minutes within a period, which decrease where they wrap around.
    decreases = (
        len(steps) - reverse_runs.count(0) > 1
        and max(reverse_runs) < MINUTES_PER_DAY / 2
        and min(map(min, times)) >= 0
        and max(map(max, times)) >= 120
    )
    increases = all(step > 0 for step in steps)
    if not ((has_reversed_events and not increases) or decreases):
        return calls
    for call, call_times in timed_calls:
        if decreases and call_times != sorted(call_times):
            call["arrival"], call["departure"] = call["departure"], call["arrival"]
    return calls[::-1]


def _estimate_call_times(call: Call) -> list[int]:
    """Return the result of `estimate_minutes` for each time of `call` other than 0:00."""
    texts = (call[column].text for column in TIME_COLUMNS if column in call)
    return [estimate_minutes(text) for text in texts if not is_zero_time(text)]
