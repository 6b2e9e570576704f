"""Regular schedules for routes and vehicles (Subiono, Fahim and Adzkiya, 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._core import spectral as core
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import DeadlockError
from maxplus._utils.formatting import format_count, format_decimal, format_list, format_time
from maxplus._utils.results import Result, serialize_fraction
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes, to_ticks
from maxplus._utils.validation import validate_integer
from maxplus.network.network import Network
from maxplus.network.schedules.routes import build_station_network

MAX_PERIODS = 10_000


class SynchronizedDepartures(Diagnostic, code="synchronized_departures", severity="assumption"):
    """The model that `schedule` solves."""

    def __str__(self) -> str:
        return (
            "At each station every departure waits for all routes that arrive there, and changing "
            "takes no time."
        )


class RoutesWithoutCircuit(Diagnostic, code="routes_without_circuit", severity="warning"):
    """These routes lie on no circuit, so they cannot run regularly."""

    routes: tuple[str, ...]

    def __str__(self) -> str:
        subject = format_count(len(self.routes), "route has", "routes have")
        pronoun = "them" if len(self.routes) > 1 else "it"
        return (
            f"{subject} no departures, and nothing waits for {pronoun}, because no path leads "
            f"back: {_format_route_names(self.routes)}."
        )


@dataclass(frozen=True)
class SchedulePart:
    """A strongly connected set of stations. Routes are identified by their rows.

    Attributes:
        period: The shortest time in minutes between two departures on each of its routes.
        circuit: The routes, in order, of a circuit whose time ÷ vehicles is that period.
        best_route: The first of the routes on which one more vehicle shortens the period most;
            `None` if no single vehicle shortens it.
        best_period: The period with that vehicle, or `None`.
    """

    period: Fraction
    circuit: tuple[int, ...]
    best_route: int | None
    best_period: Fraction | None


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Result):
    """The result of `schedule`. Times are minutes after midnight.

    `to_dict` has the keys verdict, period, period_exact, strongly_connected, critical_circuit (rows
    of routes), extra_vehicle, parts, routes (each with its departures), assumptions and warnings.
    `tables` has departures (as clock times), routes, parts and assumptions.

    Attributes:
        network: The stations as events, and the routes as activities with a token for each vehicle.
        parts: One for each strongly connected part, in the order of their first routes.
        part_of_route: The number of each route's part. It is −1 for a route on no circuit, whose
            vehicles never return, so that it cannot run regularly.
        departures: A row for each period and a column for each route; inf where the part is −1.

    Internal attributes:
        route_labels: The name and the stations of each route: route, from, to.
    """

    network: Network
    parts: tuple[SchedulePart, ...]
    part_of_route: NDArray[np.int64]
    departures: NDArray[np.float64]
    route_labels: pl.DataFrame

    _json_fields = ("verdict", "strongly_connected", "network.assumptions", "network.warnings")
    _table_fields = ("network.assumptions",)

    @property
    def slowest(self) -> SchedulePart | None:
        """The part with the longest period; `None` if there is no circuit."""
        return max(self.parts, key=lambda part: part.period, default=None)

    @property
    def period(self) -> Fraction | None:
        """The period of the slowest part, which all parts can run at; `None` without a circuit."""
        return None if (part := self.slowest) is None else part.period

    @property
    def strongly_connected(self) -> bool:
        """Whether every station can be reached from every other."""
        return len(self.parts) == 1 and bool((self.part_of_route == 0).all())

    @property
    def routes(self) -> pl.DataFrame:
        """A row for each route: route, from, to, time, vehicles, part, period, first_departure."""
        graph, route_part = self.network.graph, self.part_of_route
        periods = np.array([*(float(part.period) for part in self.parts), np.nan])[route_part]
        first_departures = np.where(route_part < 0, np.nan, self.departures[0])
        columns = [
            pl.Series("time", graph.minimum / TICKS_PER_MINUTE),
            pl.Series("vehicles", graph.tokens, pl.Int64),
            pl.Series("part", route_part).scatter(np.flatnonzero(route_part < 0), None),
            pl.Series("period", periods, nan_to_null=True),
            pl.Series("first_departure", first_departures, nan_to_null=True),
        ]
        return self.route_labels.hstack(columns)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The assumptions of the model, and warnings about the routes."""
        return self.network.diagnostics

    @property
    def verdict(self) -> str:
        """A sentence on how often the routes can run."""
        if self.period is None:
            return "No route leads back to where it started, so none can run regularly."
        interval = f"every {format_decimal(self.period)} min"
        if self.strongly_connected:
            return f"Every route can run {interval}, and no more often."
        subject = "its one part"
        if len(self.parts) > 1:
            subject = f"the slowest of its {format_count(len(self.parts), 'part')}"
        return (
            "The network is not strongly connected, so it is solved part by part: "
            f"{subject} runs {interval}."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the schedule as a dict of built-in values, as `--json` prints it."""
        routes = self.routes.to_dicts()
        for route, times in zip(routes, self.departures.T.tolist(), strict=True):
            route["departures"] = [] if route["part"] is None else times
        return {
            **super().to_dict(),
            **self._serialize_part(self.slowest),
            "parts": [self._serialize_part(part) for part in self.parts],
            "routes": routes,
        }

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the schedule's tables by name, the main one first, as `--save` writes them."""
        return {
            "departures": self.make_departure_table(np.flatnonzero(self.part_of_route >= 0)),
            "routes": self.routes,
            "parts": self.make_part_table(),
            **super().tables(),
        }

    def __repr__(self) -> str:
        return f"<Schedule: {self.verdict}>"

    def make_departure_table(
        self, rows: NDArray[np.intp], period_count: int | None = None
    ) -> pl.DataFrame:
        """Internal: return the routes in `rows`, with a column of clock times for each period.

        `period_count` limits the number of those columns.
        """
        times = self.departures[:period_count, rows]
        runtime.require_memory(100.0 * times.size, f"a table of {times.size} departures")
        seconds, indices = np.unique(np.rint(times * 60), return_inverse=True)
        texts = pl.Series([format_time(value / 60) for value in seconds.tolist()], dtype=pl.String)
        time_columns = (
            texts.gather(period_indices).alias(str(period))
            for period, period_indices in enumerate(indices.reshape(times.shape))
        )
        return pl.DataFrame([*(column.gather(rows) for column in self.route_labels), *time_columns])

    def make_part_table(self) -> pl.DataFrame:
        """Internal: return a table with a row for each part.

        The columns are part, around (the name of its first station), the numbers of routes and
        vehicles, period, best_route (a name) and best_period. Periods are in minutes.
        """
        rows, part_count = np.flatnonzero(self.part_of_route >= 0), len(self.parts)
        route_part, vehicles = self.part_of_route[rows], self.network.graph.tokens[rows]
        first_routes = rows[np.unique(route_part, return_index=True)[1]]
        best_routes = pl.Series([part.best_route for part in self.parts], dtype=pl.Int64)
        best_periods = [
            None if part.best_period is None else float(part.best_period) for part in self.parts
        ]
        return pl.DataFrame(
            {
                "part": np.arange(part_count),
                "around": self.route_labels["from"].gather(first_routes),
                "routes": np.bincount(route_part, minlength=part_count),
                "vehicles": np.bincount(route_part, vehicles, part_count).astype(np.int64),
                "period": pl.Series([float(part.period) for part in self.parts], dtype=pl.Float64),
                "best_route": self.route_labels["route"].gather(best_routes),
                "best_period": pl.Series(best_periods, dtype=pl.Float64),
            }
        )

    def _serialize_part(self, part: SchedulePart | None) -> dict[str, Any]:
        """Return the period, critical circuit and best extra vehicle of `part` for `to_dict`."""
        extra_vehicle = None
        if part is not None and part.best_route is not None:
            labels = self.route_labels.row(part.best_route, named=True)
            best_period = serialize_fraction("period", part.best_period)
            extra_vehicle = {"row": part.best_route, **labels, **best_period}
        return {
            **serialize_fraction("period", None if part is None else part.period),
            "critical_circuit": [] if part is None else list(part.circuit),
            "extra_vehicle": extra_vehicle,
        }


def schedule(routes: Any, *, start: float = 0, periods: int = 5) -> Schedule:
    """Find the regular schedule of shortest period in which vehicles connect at every station.

    Departure k on a route with p vehicles waits for arrival k − p of every route into its station.

    Args:
        routes: A table with the columns from, to, time (minutes), vehicles and optionally route
            (a name); or rows of the first four. `maxplus.formats.read_routes` reads one.
        start: The earliest departure of each part, in minutes after midnight.
        periods: The number of departures to list for each route, from 1 to 10,000.

    Returns:
        The exact period of each strongly connected part, and the departures.

    Raises:
        InputError: A column is missing, or a value is invalid.
        DeadlockError: A circuit of routes has no vehicle. The error carries their rows.

    Notes:
        The time is about linear in the number of routes, and independent of that of vehicles.

    Examples:
        >>> import maxplus as mp
        >>> result = mp.network.schedule([("A", "B", 10, 1), ("B", "A", 14, 2)], periods=3)
        >>> result.period, result.departures[:, 0].tolist()
        (Fraction(8, 1), [6.0, 14.0, 22.0])
    """
    start_ticks = to_ticks(start, "start")
    period_count = validate_integer(periods, "periods", 1, MAX_PERIODS)
    net, labels = build_station_network(routes)
    graph = net.graph
    runtime.require_memory(
        16.0 * period_count * labels.height, f"{period_count} departures of each route"
    )
    try:
        solutions, part_numbers, first_departures = core.compute_schedules(
            graph.event_count, graph.source, graph.target, graph.minimum, graph.tokens
        )
    except DeadlockError as error:
        rows = list(error.circuit)
        names = _format_route_names(labels["route"].gather(rows).to_list())
        raise DeadlockError(
            f"deadlock: there is no vehicle on the circuit of {names}, so each departure on it "
            "waits indefinitely. Put a vehicle on one of its routes",
            rows,
            net.get_event_names(graph.source[rows]),
        ) from None
    route_part = np.where(part_numbers < len(solutions), part_numbers.astype(np.int64), -1)
    route_period = np.array([*(float(period) for period, _, _ in solutions), 0.0])[route_part]
    departures = np.outer(np.arange(period_count, dtype=np.float64), route_period)
    departures += np.where(route_part < 0, np.inf, first_departures + start_ticks)
    departures /= TICKS_PER_MINUTE
    parts = tuple(
        SchedulePart(
            period=to_exact_minutes(period),
            circuit=tuple(circuit),
            best_route=None if best is None else best[0],
            best_period=None if best is None else to_exact_minutes(best[1]),
        )
        for period, circuit, best in solutions
    )
    diagnostics: tuple[Diagnostic, ...] = (SynchronizedDepartures(), *net.diagnostics)
    if len(acyclic_rows := np.flatnonzero(route_part < 0)):
        diagnostics += (RoutesWithoutCircuit(routes=tuple(labels["route"].gather(acyclic_rows))),)
    return Schedule(replace(net, diagnostics=diagnostics), parts, route_part, departures, labels)


def _format_route_names(names: Sequence[str]) -> str:
    """Return `names` as a quoted list such as `"a" and "b"`, abbreviated beyond 8."""
    return format_list((f'"{name}"' for name in names), 8)
