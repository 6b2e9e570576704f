"""The solution of a bus problem, and the explanation of its departure times."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import jit as core
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.formatting import (
    format_count,
    format_decimal,
    format_duration,
    format_list,
    format_time,
)
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus._utils.validation import validate_integer
from maxplus.jit.model import Rule
from maxplus.jit.problem import SolvedProblem

if TYPE_CHECKING:
    import polars as pl

    from maxplus.network.network import Network
    from maxplus.timetable import timetable

# A longer dwell in mid-route, in minutes, is unacceptable to the passengers on board.
_MAX_DWELL_MINUTES = 10
_ORDER_RULE = Rule("order", "", "buses keep their order")


class LongBusDwells(Diagnostic, code="long_bus_dwells", severity="warning"):
    """Buses dwell for more than `limit` minutes at intermediate stops, `count` times in total."""

    limit: int
    count: int
    # The stop, the minutes and the departure number of each stop's longest dwell, longest first.
    longest: tuple[tuple[str, float, int], ...]

    def __str__(self) -> str:
        dwells = (
            f"{stop} for {format_duration(minutes)} (departure {departure})"
            for stop, minutes, departure in self.longest
        )
        return (
            f"Buses stand for over {self.limit} min in mid-route "
            f"{format_count(self.count, 'time')}, longest at {format_list(dwells, 4)}. "
            "Limit that with [[max_wait]] or [[max_travel]]."
        )


@dataclass(frozen=True)
class Step:
    """One step in the chain of binding constraints that `Timetable.explain` returns.

    Attributes:
        stop: The id of a stop.
        departure: The number of a departure at that stop, counted from 0.
        time: The departure time in minutes after midnight.
        place: The location of the binding constraint in the problem, such as `peak[2]`.
        reason: That constraint, and how it relates this departure to that of the next step.
    """

    stop: str
    departure: int
    time: float
    place: str
    reason: str

    def __str__(self) -> str:
        location = f" ({self.place})" if self.place else ""
        return f"{self.stop}@{self.departure} at {format_time(self.time)}: {self.reason}{location}"


@dataclass(frozen=True, eq=False, repr=False)
class Timetable(SolvedProblem, Result):
    """The latest timetable of a problem. Departures are counted from 0 at each stop.

    `to_dict` has the keys `name`, `warnings`, `feasible`, `lines` (with their stops) and
    `departures` (by stop id). `tables` has "departures", with a row for each departure, and
    "timetable", with a row for each stop, which is omitted if a line has over 1,000 departures.

    Attributes:
        problem: The lines and the constraints that the timetable satisfies.

    Internal attributes:
        core_tables: The constraints as solved.
        dates: The departure times of all stops in ticks.
    """

    _json_fields = ("problem.name", "warnings")

    @cached_property
    def departures(self) -> Mapping[str, NDArray[np.float64]]:
        """For each stop id, the departure times in minutes after midnight."""
        model, minutes = self.problem.model, self.dates / TICKS_PER_MINUTE
        minutes.flags.writeable = False
        stop_ids = (stop.id for stop in model.stops.by_row)
        return dict(zip(stop_ids, model.split_dates(minutes), strict=True))

    @cached_property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problem's diagnostics, and a warning if buses dwell long at intermediate stops."""
        times = self.departures
        dwells_by_stop = [
            (stop, times[stop.id] - times[previous.id] - previous.run)
            for line in self.problem.lines
            for leg in line.legs
            for previous, stop in pairwise(leg[:-1])
            if stop.timing_point
        ]
        count, longest = 0, []
        for stop, dwells in dwells_by_stop:
            if dwells.max().round(6) > _MAX_DWELL_MINUTES:
                count += int((dwells.round(6) > _MAX_DWELL_MINUTES).sum())
                longest.append((str(stop), float(dwells.max()), int(dwells.argmax())))
        if not longest:
            return self.problem.diagnostics
        longest.sort(key=lambda dwell: -dwell[1])
        warning = LongBusDwells(limit=_MAX_DWELL_MINUTES, count=count, longest=tuple(longest))
        return *self.problem.diagnostics, warning

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of `diagnostics`."""
        return format_diagnostics(self.diagnostics, "warning")

    def explain(self, stop: str, departure: int) -> tuple[Step, ...]:
        """Explain why a departure cannot be later.

        Args:
            stop: The id of a stop.
            departure: The number of a departure at that stop, counted from 0.

        Returns:
            The chain of binding constraints. It starts at that departure, and ends at a deadline,
            a peak or a change of headway. Consecutive applications of one constraint are one step.

        Raises:
            InputError: `stop` is unknown, or it has no departure with the number `departure`.
        """
        index = self.problem.model.stops
        row = index.get_row(stop)
        last = index.departure_counts[row] - 1
        departure = validate_integer(departure, "the departure, counted from 0,", 0, last)
        *chain, anchor = core.explain_date(self.core_tables, row, departure)
        causes = [*(next(group) for _, group in groupby(chain, self._get_rule)), anchor]
        stops = [index.by_row[cause[0]] for cause in causes]
        numbers = [cause[1] for cause in causes]
        times = [float(self.departures[s.id][k]) for s, k in zip(stops, numbers, strict=True)]
        steps = []
        for i, rule in enumerate(map(self._get_rule, causes)):
            reason = rule.text
            if i + 1 < len(causes):
                gap = times[i + 1] - times[i]
                offset = f"{format_decimal(abs(gap))} min {'before' if gap > 0 else 'after'}"
                origin = "here" if stops[i + 1] is stops[i] else f"from {stops[i + 1]}"
                reason = "the running time" if rule.kind == "run" else reason
                reason = (
                    f"{offset if gap else 'with'} departure {numbers[i + 1]} {origin}: {reason}"
                )
            steps.append(Step(stops[i].id, numbers[i], times[i], rule.location, reason))
        return tuple(steps)

    def _get_rule(self, cause: tuple[int, int, str, int]) -> Rule:
        """Return the rule behind a `cause` of the core: (stop row, departure, kind, table row)."""
        stop_row, _, kind, table_row = cause
        rules, tables = self.problem.model.rules, self.core_tables
        if kind.endswith("headway"):
            headway = tables.stops[stop_row, 1 if kind == "min_headway" else 2]
            return _ORDER_RULE if headway < 0 else rules[tables.headways[headway][0]]
        table = {"link": tables.links, "deadline": tables.deadlines, "peak": tables.peaks}[kind]
        return rules[int(table[table_row, 0])]

    def to_network(self) -> Network:
        """Convert the timetable for delay propagation and simulation.

        Returns:
            A network of one day. Its runs have no slack, so all slack lies in the waits at timing
            points.
        """
        from maxplus.jit.network import build_network

        return build_network(self)

    def to_trip_timetable(self) -> timetable.Timetable:
        """Internal: Return the timetable as a `maxplus.Timetable`, which the writers take."""
        from maxplus.jit.trip_timetable import build_trip_timetable

        return build_trip_timetable(self, self.diagnostics)

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the tables "departures" and "timetable"."""
        from maxplus.jit.trips import build_tables

        return build_tables(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the timetable as built-in values. Times are ints if all are whole minutes."""
        dtype = np.float64 if (self.dates % TICKS_PER_MINUTE).any() else np.int64
        return super().to_dict() | {
            "feasible": True,
            "lines": [
                {
                    "name": line.name,
                    "departures": line.departures,
                    "stops": [
                        {"id": stop.id, "name": stop.name, "timing_point": bool(stop.timing_point)}
                        for stop in line.stops
                    ],
                }
                for line in self.problem.lines
            ],
            "departures": {
                stop: times.astype(dtype).tolist() for stop, times in self.departures.items()
            },
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "departures"}

    def __repr__(self) -> str:
        name = f" {self.problem.name!r}" if self.problem.name else ""
        lines = format_count(len(self.problem.lines), "line")
        departures = format_count(len(self.dates), "departure")
        first = format_time(self.dates.min() / TICKS_PER_MINUTE)
        last = format_time(self.dates.max() / TICKS_PER_MINUTE)
        return f"<Timetable{name}: {lines}, {departures} from {first} to {last}>"
