"""Parsing one file's blocks of cells into the columns that all layouts of records share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from maxplus._io.columns import truncate_text
from maxplus._io.grid import EncodedColumn
from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._io.table import Block
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.cells import (
    Times,
    parse_booleans,
    parse_delays,
    parse_events,
    parse_times,
)
from maxplus.timetable.records.dates import DateOrder
from maxplus.timetable.records.layouts import EVENTS, TEXT_COLUMNS, TIME_COLUMNS, Layout
from maxplus.timetable.records.sources import Source
from maxplus.timetable.records.units import (
    TimeUnit,
    cast_numbers,
    infer_delay_unit,
    infer_time_unit,
)

_MAX_MIDNIGHT_DWELL_SECONDS = 3600


class DelayUnitInferred(Diagnostic, code="delay_unit_inferred", severity="warning"):
    column: str
    unit: str

    def __str__(self) -> str:
        return (
            f"Delays are read as {self.unit}, judging by their size. To state the unit, call the "
            f'column "{self.column}_minutes" or "{self.column}_seconds".'
        )


def make_cell_error(
    format_location: Callable[[int], str],
    name: str,
    column: EncodedColumn,
    code: int,
    predicate: str,
) -> InputError:
    """Return the error for `column.values[code]`, located at the first row with that value.

    `name` is the name of `column`, and `predicate` ends the message, as in "is not a time".
    """
    location = format_location(int((column.codes == code).argmax()))
    return InputError(f'{location}: {name} "{truncate_text(str(column.values[code]))}" {predicate}')


@dataclass
class BlockParser:
    """The parser of one `source`. The units that its first block shows apply to all blocks.

    Attributes:
        diagnostics: The list to which warnings are added.
        date_order: The order of day and month, which all sources share.
        row_count: The number of rows parsed so far.
    """

    source: Source
    layout: Layout
    diagnostics: list[Diagnostic]
    date_order: DateOrder
    row_count: int = 0
    _time_unit: TimeUnit | None = None
    _delay_unit: int | None = None
    _columns: dict[str, EncodedColumn] = field(default_factory=dict)

    def parse_block(self, block: Block) -> dict[str, Any]:
        """Return the block's entries of `RawRecords.texts`, `.times` and `.arrays`, by name."""
        self.diagnostics += block.diagnostics
        self._columns = {name: block.columns[key] for name, key in self.layout.headers.items()}
        time_cells = [self._columns[name].values for name in TIME_COLUMNS if name in self._columns]
        self._time_unit = self._time_unit or infer_time_unit(time_cells)
        parsed: dict[str, Any] = {name: self._get_text(name) for name in TEXT_COLUMNS}
        if (fallback := self._get_text("fallback_stop")) is not None:
            stops = parsed["stop"].to_series().fill_null(fallback.to_series())
            parsed["stop"] = EncodedColumn.from_text(stops)
        applies = np.broadcast_to(True, (block.height, 2))
        parsed["passing"] = self._parse_flags("passing", block.height)
        if events := self._columns.get("event"):
            applies = self._parse_values("event", parse_events)[events.codes]
            parsed["passing"] |= applies.all(axis=1)
        parsed |= (times := self._parse_call_times(applies, parsed["passing"]))
        is_cancelled = self._parse_flags("cancelled", block.height)
        for index, event in enumerate(EVENTS):
            flags = self._parse_flags(name := f"{event}_cancelled", block.height)
            parsed[name] = flags | (is_cancelled & applies[:, index] if events else is_cancelled)
            times[f"actual_{event}"].seconds[parsed[name]] = np.nan
        if sequence := self._columns.get("sequence"):
            parsed["sequence"] = cast_numbers(sequence.values).astype(np.float32)[sequence.codes]
        self.row_count += block.height
        return parsed

    def _parse_values(self, name: str, parse: Callable[..., Any], *arguments: Any) -> Any:
        """Return `parse(values, make_error, *arguments)` for the distinct values of a column."""

        def format_location(row: int) -> str:
            return self.source.format_location(self.row_count + row)

        make_error = partial(make_cell_error, format_location, name, self._columns[name])
        return parse(self._columns[name].values, make_error, *arguments)

    def _get_text(self, name: str) -> EncodedColumn | None:
        if (column := self._columns.get(name)) is None:
            return None
        texts = column.values.cast(pl.String)
        # A table with missing values may hold its train numbers as floats.
        if texts.str.contains(r"^(\d+\.0|NaN)$").all():
            texts = texts.str.strip_suffix(".0").replace("NaN", None)
        if pattern := self.layout.patterns.get(name):
            texts = texts.str.extract(pattern)
        return EncodedColumn(texts.alias("").str.strip_chars().replace("", None), column.codes)

    def _parse_flags(self, name: str, height: int) -> Any:
        if name not in self._columns:
            return np.zeros(height, np.bool_)
        values = self._parse_values(name, parse_booleans, self.layout.true_values.get(name))
        return values[self._columns[name].codes]

    def _parse_times(self, name: str) -> Times | None:
        if name not in self._columns:
            return None
        times: Times = self._parse_values(
            name, parse_times, self._time_unit, self.date_order, self.layout.timezone
        )
        return times.take(self._columns[name].codes)

    def _parse_delays(self, prefix: str) -> FloatArray | None:
        """Return the seconds in the delay column whose name starts with `prefix`, if it exists."""
        if (
            name := next((name for name in self._columns if name.startswith(prefix)), None)
        ) is None:
            return None
        codes = self._columns[name].codes
        numbers, seconds = (values[codes] for values in self._parse_values(name, parse_delays))
        unit, is_inferred = infer_delay_unit(name, self.layout.headers[name], numbers)
        if is_inferred or (self._delay_unit and name == prefix):
            self._delay_unit = unit = self._delay_unit or unit
            words = "seconds" if unit == 1 else "minutes"
            self.diagnostics.append(DelayUnitInferred(column="arrival_delay", unit=words))
        if unit is None:
            header = self.layout.headers[name]
            raise InputError(
                f'{self.source.name}: the delays under "{header}" could be minutes or seconds. Say '
                f'which with --columns "{name}_minutes={header}" or "{name}_seconds={header}"'
            )
        delays: FloatArray = np.where(np.isnan(seconds), numbers * unit, seconds).round()
        return delays

    def _parse_call_times(self, applies: Any, is_passing: Any) -> dict[str, Times]:
        """Return the planned and actual arrivals and departures. Mark passes in `is_passing`.

        `applies` says for each row whether it describes an arrival, and whether a departure.
        """
        height = len(applies)
        times: dict[str, Times] = {}
        for status in ("planned", "actual"):
            pass_times = self._parse_times(f"{status}_pass")
            event_times = self._parse_times(f"{status}_time")
            if pass_times and status == "planned":
                is_passing |= ~np.isnan(pass_times.seconds)
            for index, event in enumerate(EVENTS):
                column = self._parse_times(f"{status}_{event}") or Times(
                    np.full(height, np.nan), None
                )
                if pass_times:
                    column = column.fill_from(pass_times)
                if event_times:
                    column = column.fill_from(event_times, applies[:, index])
                times[f"{status}_{event}"] = column
        _erase_zero_placeholders(times)
        for event in EVENTS:
            prefix = f"{event}_delay" if self.layout.has_column(f"{event}_delay") else "delay"
            if (delays := self._parse_delays(prefix)) is not None:
                planned = times[f"planned_{event}"]
                times[f"actual_{event}"] = Times(planned.seconds + delays, planned.offsets)
        return times


def _erase_zero_placeholders(times: dict[str, Times]) -> None:
    """Erase each 0:00 that stands for no arrival at an origin, or no departure at a terminus."""
    arrival, departure = (times[f"planned_{event}"].seconds for event in EVENTS)
    for event, zeros, other in ("arrival", arrival, departure), ("departure", departure, arrival):
        rows = np.flatnonzero(zeros == 0)
        dwell = (other[rows] if event == "arrival" else -other[rows]) % SECONDS_PER_DAY
        rows = rows[dwell > _MAX_MIDNIGHT_DWELL_SECONDS]
        actual = times[f"actual_{event}"].seconds
        zeros[rows] = actual[rows[actual[rows] == 0]] = np.nan
