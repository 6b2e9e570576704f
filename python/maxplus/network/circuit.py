"""Circuits of a network, their description in lines and stops, and the solver that finds them."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core.graph import Solver
from maxplus._utils.errors import DeadlockError
from maxplus._utils.formatting import format_count, format_decimal, format_list
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes
from maxplus.network.graph import DWELL, KINDS, OTHER, RUN
from maxplus.network.network import Network
from maxplus.network.tables import iter_endpoint_columns

# In a longer circuit, consecutive activities of the kind "other" are merged into one leg.
_MAX_UNMERGED_LENGTH = 30


@dataclass(frozen=True, eq=False, repr=False)
class Circuit(Result):
    """A closed path of activities. It is also a sequence of their rows.

    `str()` names its lines, and the stops where it passes from one trip to another. `to_dict` has
    the keys cycle_time, cycle_time_exact, minimum, tokens, lines, activities and legs, and
    `tables` has legs.

    Attributes:
        network: The network that it belongs to.
        activities: Rows of `network.activities`, in order.
    """

    network: Network
    activities: NDArray[np.intp]

    _json_fields = ("minimum", "tokens", "lines", "activities", "legs")
    _fraction_fields = ("cycle_time",)
    _table_fields = ("legs",)

    @property
    def events(self) -> NDArray[np.intp]:
        """The row of the event at which each activity starts."""
        return self.network.graph.source[self.activities].astype(np.intp)

    @cached_property
    def minimum(self) -> Fraction:
        """The sum of its activities' minima, in minutes."""
        return to_exact_minutes(self.network.graph.minimum[self.activities].sum(dtype=object))

    @property
    def tokens(self) -> int:
        """The sum of its activities' tokens: the number of periods that the timetable allows it."""
        return int(self.network.graph.tokens[self.activities].sum(dtype=np.int64))

    @property
    def cycle_time(self) -> Fraction | None:
        """`minimum` ÷ `tokens`, the shortest period that it allows; `None` without tokens."""
        return self.minimum / self.tokens if self.tokens else None

    @property
    def lines(self) -> list[str]:
        """The lines of its events, in order of first occurrence."""
        return self._get_unique_labels("line", self.events)

    @property
    def legs(self) -> pl.DataFrame:
        """A row for each activity, with consecutive runs and dwells of one line merged.

        The columns are description, kind, the event, stop, line and time at both ends (from_event,
        to_event and so on), the number of activities, and their total minimum, slack and tokens.
        """
        graph, rows = self.network.graph, self.activities
        starts = self._find_leg_starts()
        sizes = np.diff(starts, append=len(rows))
        first_rows, last_rows = rows[starts], rows[starts + sizes - 1]
        sources = self.network.get_event_table(graph.source[first_rows])
        targets = self.network.get_event_table(graph.target[last_rows])
        has_run = np.add.reduceat(graph.kind[rows] == RUN, starts, dtype=np.int64) > 0
        kinds = [KINDS[code] for code in np.where(has_run, RUN, graph.kind[first_rows])]

        def sum_leg_minutes(ticks: NDArray[np.int64]) -> NDArray[np.float64]:
            return np.add.reduceat(ticks[rows], starts, dtype=np.float64) / TICKS_PER_MINUTE

        slack = [None] * len(starts) if graph.slack is None else sum_leg_minutes(graph.slack)
        descriptions = map(
            _describe_leg, kinds, sources.to_dicts(), targets.to_dicts(), strict=True
        )
        return pl.DataFrame(
            [
                pl.Series("description", descriptions),
                pl.Series("kind", kinds),
                *iter_endpoint_columns(sources, targets),
                pl.Series("activities", sizes),
                pl.Series("minimum", sum_leg_minutes(graph.minimum)),
                pl.Series("slack", slack, pl.Float64),
                pl.Series("tokens", np.add.reduceat(graph.tokens[rows], starts, dtype=np.int64)),
            ]
        )

    def __str__(self) -> str:
        graph, lines = self.network.graph, self.lines
        if not lines:
            names = self.network.get_event_names(self.events[:4])
            remainder = f" and {len(self) - 4:,} more" if len(self) > 4 else ""
            return f"{'events' if len(self) > 1 else 'event'} {', '.join(names)}{remainder}"
        between_trips = self.activities[graph.kind[self.activities] > DWELL]
        stops = [
            format_entity_name("stop", stop)
            for stop in self._get_unique_labels("stop", graph.target[between_trips])
        ]
        suffix = f", through {format_list(stops, 5)}" if stops else ""
        return f"{'lines' if len(lines) > 1 else 'line'} {format_list(lines)}{suffix}"

    def __repr__(self) -> str:
        periods = format_count(self.tokens, "period")
        return f"<Circuit of {format_decimal(self.minimum)} min in {periods}: {self}>"

    def __len__(self) -> int:
        return len(self.activities)

    def __getitem__(self, index: int) -> int:
        return int(self.activities[index])

    def __iter__(self) -> Iterator[int]:
        return map(int, self.activities)

    def _get_unique_labels(self, column: str, events: NDArray[np.integer[Any]]) -> list[str]:
        """Return the non-null values of `column` at `events`, in order of first occurrence."""
        labels = dict.fromkeys(self.network.get_event_table(events)[column].to_list())
        return [label for label in labels if label is not None]

    def _find_leg_starts(self) -> NDArray[np.intp]:
        """Return the positions in `activities` at which a row of `legs` starts."""
        kind = self.network.graph.kind[self.activities]
        is_in_trip = kind <= DWELL
        line = self.network.get_event_table(self.events)["line"].to_numpy()
        is_merged = is_in_trip[1:] & is_in_trip[:-1] & (line[1:] == line[:-1])
        if len(self) > _MAX_UNMERGED_LENGTH:
            is_merged |= (kind[1:] == OTHER) & (kind[:-1] == OTHER)
        return np.flatnonzero(np.append(True, ~is_merged))


def make_rotated_circuit(net: Network, activities: NDArray[np.uintp]) -> Circuit:
    """Return the circuit of `activities`, rotated to start at the first run or dwell of a trip.

    Of several such starts, or of all activities if there is none, it takes the lowest row.
    """
    rows = activities.astype(np.intp)
    is_in_trip = net.graph.kind[rows] <= DWELL
    starts = np.flatnonzero(is_in_trip & ~np.roll(is_in_trip, 1))
    if len(starts) == 0:
        starts = np.arange(len(rows))
    return Circuit(net, np.roll(rows, -starts[rows[starts].argmin()]))


def get_solver(net: Network) -> Solver:
    """Return the cached cycle-ratio solver of `net`.

    Its attribute `critical` and its method `solve(minimum, tokens, absent)` give the cycle time in
    ticks and the rows of a critical circuit, or `None` if there is no circuit. `solve` is for a
    variant of the network, and takes an array over all activities for whatever differs.

    Raises:
        DeadlockError: A circuit of positive minimum time has no tokens.
    """
    return net.get_cached(_create_solver)


def _create_solver(net: Network) -> Solver:
    """Return a new solver for `net`. A `DeadlockError` is raised again with the events' names."""
    graph = net.graph
    try:
        return Solver(graph.event_count, graph.source, graph.target, graph.minimum, graph.tokens)
    except DeadlockError as error:
        raise net.make_deadlock_error(error.circuit) from None


def format_entity_name(noun: str, name: str | None) -> str:
    """Return the `name` of a stop or a line, with `noun` before it if it is a number: `stop 12`."""
    if name is None:
        return f"an unnamed {noun}"
    return f"{noun} {name}" if name.isdigit() else name


def _describe_leg(kind: str, source: dict[str, Any], target: dict[str, Any]) -> str:
    """Return a clause such as `line S1 turns at Bern` for a leg between two rows of `events`.

    `kind` is one of `KINDS`. `source` and `target` map column names to the values of those rows.
    """
    if kind == "other" or None in (source["line"], target["line"], source["stop"], target["stop"]):
        return f"{'' if kind == 'other' else kind + ' '}{source['name']} → {target['name']}"
    from_stop, to_stop = (format_entity_name("stop", event["stop"]) for event in (source, target))
    from_line, to_line = f"line {source['line']}", f"line {target['line']}"
    match kind:
        case "run":
            return f"{from_line} runs from {from_stop} to {to_stop}"
        case "dwell":
            return f"{from_line} dwells at {from_stop}"
        case "turnaround":
            suffix = f" into {to_line}" if to_line != from_line else ""
            return f"{from_line} turns at {from_stop}{suffix}"
        case "coupling":
            return f"{to_line} runs coupled with {from_line} at {from_stop}"
        case "transfer":
            return f"{to_line} waits at {to_stop} for passengers from {from_line}"
    # The remaining kind is a headway.
    if source["type"] == "arrival" and target["type"] == "departure":
        opposing = from_line if from_line != to_line else "the opposing train"
        return f"{to_line} waits at {to_stop} until {opposing} has arrived"
    if from_stop != to_stop:
        target_verb = "reaches" if target["type"] == "arrival" else "leaves"
        source_verb = "reached" if source["type"] == "arrival" else "left"
        return f"{to_line} {target_verb} {to_stop} after {from_line} has {source_verb} {from_stop}"
    preposition = "into" if target["type"] == "arrival" else "from"
    return f"{to_line} follows {from_line} {preposition} {to_stop}"
