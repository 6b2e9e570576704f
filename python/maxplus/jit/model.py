"""A bus problem as the tables that the core takes. Each row refers to the rule that produced it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_suggestion
from maxplus.jit.lines import Line, Stop

type Table = NDArray[np.int64]


class Rule(NamedTuple):
    """One constraint of the problem, for use in errors and explanations.

    Attributes:
        kind: Its type, such as "run", "deadline" or "max_headway".
        location: Where a file specifies it, such as `peak[2]`; empty for an implicit rule.
        text: Its description.
    """

    kind: str
    location: str
    text: str

    def __str__(self) -> str:
        return f"{self.location}: {self.text}" if self.location else self.text


class Link(NamedTuple):
    """A difference constraint between the departures of two stops.

    For each k below `pair_count`, departure `target_first` + k at `target` is at most `weight`
    ticks after departure `source_first` + k at `source`.
    """

    rule: int
    source: int
    source_first: int
    target: int
    target_first: int
    pair_count: int
    weight: int


class Window(NamedTuple):
    """A connection with a main line.

    For each of `departures` at the stop `main`, some bus must leave the stop `other` from
    `min_offset` to `max_offset` ticks later. If `is_from_main`, passengers change from `main`.
    """

    rule: int
    main: int
    departures: Sequence[int]
    other: int
    min_offset: int
    max_offset: int
    is_from_main: bool


@dataclass(frozen=True, eq=False)
class CoreTables:
    """The argument of `maxplus._core.jit`, whose stub lists the columns. Times are in ticks."""

    rule_count: int
    headways: list[tuple[int, list[tuple[int, int]]]]
    stops: Table
    links: Table
    deadlines: Table
    floors: Table
    peaks: Table


def make_table(rows: Iterable[Sequence[int]], column_count: int) -> Table:
    """Return `rows`, each of `column_count` integers, as a two-dimensional int64 array."""
    return np.fromiter(chain.from_iterable(rows), np.int64).reshape(-1, column_count)


class StopIndex:
    """The stops of all lines, numbered consecutively by their row in the core's tables.

    Attributes:
        lines: The lines.
        by_row: The stops.
        line_index: The index of each stop's line.
        line_offsets: The row of each line's first stop, followed by the number of rows.
        departure_counts: The number of departures at each stop.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        self.lines = lines
        self.by_row: list[Stop] = [stop for line in lines for stop in line.stops]
        stop_counts = [len(line.stops) for line in lines]
        self.line_index: list[int] = np.repeat(np.arange(len(lines)), stop_counts).tolist()
        self.line_offsets: list[int] = np.cumsum([0, *stop_counts]).tolist()
        self.departure_counts = [lines[index].departures for index in self.line_index]
        self._rows: dict[str, int] = {}
        for row, stop in enumerate(self.by_row):
            if (other := self._rows.setdefault(stop.id, row)) != row:
                raise InputError(
                    f'{self._format_location(row)}: the id "{stop.id}" is also that of '
                    f"{self._format_location(other)}. "
                    "A stop needs an id for each line and direction; the name may be shared"
                )

    def _format_location(self, row: int) -> str:
        """Return where a file specifies the stop in `row`, such as `line[1].stops[3]`."""
        line = self.line_index[row]
        return f"line[{line + 1}].stops[{row - self.line_offsets[line] + 1}]"

    def get_row(self, stop_id: object) -> int:
        """Return the row of the stop with this id, or raise an `InputError` with suggestions."""
        text = str(stop_id)
        if text in self._rows:
            return self._rows[text]
        matching_ids = [stop.id for stop in self.by_row if stop.name.casefold() == text.casefold()]
        if matching_ids:
            ids = " or ".join(f'"{match}"' for match in matching_ids[:6])
            raise InputError(f'"{text}" is the name of a stop, not its id. Did you mean {ids}?')
        hint = format_suggestion(text, list(self._rows)[:20_000], 3)
        raise InputError(f'no stop has the id "{text}".{hint}')

    def get_previous_row(self, row: int) -> int:
        """Return the row of the stop that precedes `row` on its line's loop."""
        line = self.line_index[row]
        return (self.line_offsets[line + 1] if row == self.line_offsets[line] else row) - 1

    def measure_ride(self, start: int, end: int) -> tuple[int, float]:
        """Return the bus count and the running minutes of the ride from row `start` to row `end`.

        The count is that of the buses that start the day after `start`, up to and including `end`.
        A bus's departure number increases by that much during the ride.
        """
        if start <= end:
            stops = self.by_row[start : end + 1]
        else:
            line = self.line_index[end]
            line_start, line_end = self.line_offsets[line : line + 2]
            stops = self.by_row[start:line_end] + self.by_row[line_start : end + 1]
        return sum([stop.buses for stop in stops[1:]]), sum([stop.run for stop in stops[:-1]])


@dataclass(frozen=True, eq=False)
class Model:
    """A validated problem in the form that the solvers take.

    Attributes:
        stops: The index of all stops.
        rules: The constraints, to which the rows of `tables` refer by index.
        tables: The constraints as arrays, except for the connections with a main line.
        stages: Those connections, in groups whose main lines can be scheduled together.
    """

    stops: StopIndex
    rules: list[Rule]
    tables: CoreTables
    stages: list[list[Window]]

    def split_dates(self, dates: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        """Split the concatenated `dates` of all stops into one array per stop."""
        return np.split(dates, np.cumsum(self.stops.departure_counts[:-1], dtype=np.intp))
