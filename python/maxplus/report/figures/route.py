"""The route of a time–distance diagram, and the projection of a network onto it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_suggestion
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import DWELL, RUN
from maxplus.network.network import Network
from maxplus.report.figures.layout import Floats
from maxplus.report.figures.style import (
    Trace,
    escape_label,
    format_time_of_day,
    join_segments,
    make_line_trace,
)

MAX_OCCURRENCES = 20_000


@dataclass(frozen=True)
class Route:
    """Stops in order. The position of each is its minimum running time from the first."""

    line: str | None
    stops: list[str]
    positions: NDArray[np.float64]


def has_route(net: Network) -> bool:
    """Return whether `net` has times and a run between two named stops, as a diagram needs."""
    return net.graph.time is not None and not net.get_cached(_make_run_table).is_empty()


def rank_lines(net: Network, events: NDArray[np.intp]) -> list[str]:
    """Return the lines that have runs, sorted by how many of `events` they have, descending."""
    counts = net.get_event_table(events)["line"].drop_nulls().to_frame()
    counts = counts.group_by("line", maintain_order=True).len()
    counts = counts.filter(
        pl.col("line").is_in(net.get_cached(_make_run_table)["line"].unique().implode())
    )
    return counts.sort("len", descending=True, maintain_order=True)["line"].to_list()


def find_line_route(net: Network, line: str | None, highlighted: NDArray[np.intp]) -> Route:
    """Return the route of the trip with the most stops, preferably with `highlighted` events.

    Only the trips of `line` are considered, unless it is `None`.
    """
    runs = net.get_cached(_make_run_table)
    if line is not None:
        known_names = runs["line"].drop_nulls().unique(maintain_order=True).to_list()
        if line not in known_names:
            raise InputError(
                f'no line is called "{line}".{format_suggestion(str(line), known_names)}'
            )
        runs = runs.filter(pl.col("line") == line)
    events = pl.Series(highlighted, dtype=pl.UInt32).implode()
    is_highlighted = (pl.col("source").is_in(events) | pl.col("target").is_in(events)).any()
    trips = runs.group_by("trip").agg(highlighted=is_highlighted, stops=pl.col("to").n_unique())
    trips = trips.sort("highlighted", "stops", "trip", descending=[True, True, False])
    trip_start = trips["trip"][0]
    return _make_trip_route(runs.filter(pl.col("trip") == trip_start).sort("start", "source"))


def find_route_between(net: Network, ends: object) -> Route:
    """Return the route of the trip with the most calls between two stops, in either direction."""
    if not isinstance(ends, list | tuple) or len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(f"a corridor is two different stops, not {ends!r}")
    _validate_stops(net, ends)
    runs = net.get_cached(_make_run_table).sort("trip", "start", "source").with_row_index("row")
    for start, end in (ends, ends[::-1]):
        first = runs.filter(pl.col("from") == start).select("trip", first="row")
        spans = first.join(runs.filter(pl.col("to") == end), "trip")
        spans = (
            spans.filter(pl.col("row") >= pl.col("first"))
            .group_by("trip", "first")
            .agg(pl.min("row"))
        )
        if spans.height:
            _, low, high = spans.sort(pl.col("first").cast(pl.Int64) - pl.col("row"), "trip").row(0)
            route = _make_trip_route(runs[low : high + 1])
            if start == ends[0]:
                return Route(None, route.stops, route.positions)
            return Route(None, route.stops[::-1], route.positions[-1] - route.positions[::-1])
    raise InputError(f'no trip runs between "{ends[0]}" and "{ends[1]}"')


def _validate_stops(net: Network, stops: Sequence[str]) -> None:
    """Raise `InputError`, with a suggestion, if a name in `stops` is no stop of `net`."""
    known_names = net.events["stop"].drop_nulls().unique(maintain_order=True).to_list()
    for stop in stops:
        if stop not in known_names:
            raise InputError(f'no stop "{stop}".{format_suggestion(str(stop), known_names)}')


def _make_trip_route(trip: pl.DataFrame) -> Route:
    """Return the route of `trip`, which has consecutive rows of `_make_run_table`."""
    calls = pl.DataFrame(
        {
            "stop": pl.concat([trip["from"].head(1), trip["to"]]),
            "minutes": np.r_[0, np.maximum(trip["minutes"].to_numpy(), 0.5)],
        }
    ).unique("stop", keep="first", maintain_order=True)
    return Route(trip["line"][0], calls["stop"].to_list(), calls["minutes"].cum_sum().to_numpy())


def make_route_from_stops(net: Network, stops: list[str]) -> Route:
    """Return a route through `stops`, spaced by the fastest runs, or by their mean without one."""
    _validate_stops(net, stops)
    if len(stops) < 2 or len(set(stops)) < len(stops):
        raise InputError("stops must name at least two stops, each once")
    stop_indices = {stop: index for index, stop in enumerate(stops)}
    from_index, to_index = (
        pl.col(end).replace_strict(stop_indices, default=None) for end in ("from", "to")
    )
    adjacent_runs = net.get_cached(_make_run_table).filter((from_index - to_index).abs() == 1)
    adjacent_runs = adjacent_runs.group_by(hop=pl.min_horizontal(from_index, to_index)).agg(
        pl.col("minutes").min()
    )
    minutes = np.maximum(adjacent_runs["minutes"].to_numpy(), 0.5)
    lengths = np.full(len(stops) - 1, minutes.mean() if len(minutes) else 1.0)
    lengths[adjacent_runs["hop"].to_numpy()] = minutes
    return Route(None, stops, np.r_[0, lengths.cumsum()])


def _make_run_table(net: Network) -> pl.DataFrame:
    """Return a row for each run between different stops. `trip` is its trip's first event."""
    graph, events, trip_starts = net.graph, net.events, net.get_cached(find_trip_starts)
    assert graph.time is not None
    rows = np.flatnonzero(graph.kind == RUN)
    source, target = graph.source[rows], graph.target[rows]
    columns = {
        "source": source,
        "target": target,
        "trip": trip_starts.first[source],
        "start": graph.time[source] + trip_starts.periods[source] * (graph.period or 0),
        "line": events["line"].gather(source),
        "from": events["stop"].gather(source),
        "to": events["stop"].gather(target),
        "minutes": graph.minimum[rows] / TICKS_PER_MINUTE,
    }
    return pl.DataFrame(columns).filter(pl.col("from") != pl.col("to"))


@dataclass(frozen=True)
class Occurrences:
    """Occurrences of activities: the activity row, the start and the end of each, in minutes."""

    rows: NDArray[np.intp]
    start: Floats
    end: Floats

    def take_rows(self, selection: NDArray[Any]) -> Occurrences:
        """Return the occurrences that a mask or an array of indices selects."""
        return Occurrences(self.rows[selection], self.start[selection], self.end[selection])


class RouteProjection:
    """A network projected onto a route. `position` is NaN for events that are not on it."""

    def __init__(self, net: Network, route: Route) -> None:
        self.net, self.graph = net, net.graph
        assert self.graph.time is not None
        self.time = self.graph.time / TICKS_PER_MINUTE
        self.period, self.length = float(net.period or 0), route.positions[-1]
        self.stop_count = len(route.stops)
        stop = net.events["stop"]
        self.position = stop.replace_strict(route.stops, route.positions, default=None).to_numpy()

    def filter_on_route(self, rows: NDArray[Any]) -> NDArray[np.intp]:
        """Return the activities among `rows` that have both ends on the route."""
        source: NDArray[np.uint32] = self.graph.source[rows]
        target: NDArray[np.uint32] = self.graph.target[rows]
        is_off_route: NDArray[np.bool_] = np.isnan(self.position[source] + self.position[target])
        retained: NDArray[np.intp] = rows[~is_off_route].astype(np.intp)
        return retained

    def find_trip_activities(self) -> NDArray[np.intp]:
        """Return the runs along the route, and the dwells that adjoin one of these runs."""
        graph = self.graph
        runs, dwells = (
            self.filter_on_route(np.flatnonzero(graph.kind == kind)) for kind in (RUN, DWELL)
        )
        precedes_run = np.isin(graph.target[dwells], graph.source[runs])
        follows_run = np.isin(graph.source[dwells], graph.target[runs])
        return np.concatenate([runs, dwells[precedes_run | follows_run]])

    def get_occurrences_in_period(
        self, rows: NDArray[np.intp], period: NDArray[Any] | int
    ) -> Occurrences:
        """Return the occurrence of each activity in `rows` that starts in `period`."""
        graph = self.graph
        start = self.time[graph.source[rows]] + period * self.period
        end_period = graph.tokens[rows] + np.float64(period)
        end = self.time[graph.target[rows]] + end_period * self.period
        return Occurrences(rows, start, end)

    def count_occurrences(
        self, rows: NDArray[np.intp], window: tuple[float, float]
    ) -> tuple[Floats, Floats]:
        """Return for each activity its first period in `window`, and its number of periods.

        `rows` are activities, and `window` is the first and the last minute.
        """
        first_period = self.get_occurrences_in_period(rows, 0)
        if not self.period:
            is_in_window = (first_period.end >= window[0]) & (first_period.start <= window[1])
            return np.zeros(len(rows)), is_in_window.astype(np.float64)
        first = np.ceil((window[0] - first_period.end) / self.period)
        return first, np.maximum((window[1] - first_period.start) // self.period - first + 1, 0)

    def list_occurrences(self, rows: NDArray[np.intp], window: tuple[float, float]) -> Occurrences:
        """Return every occurrence of the activities in `rows` that overlaps `window`."""
        first, counts = self.count_occurrences(rows, window)
        if counts.sum() > MAX_OCCURRENCES:
            raise LimitError(
                f"{counts.sum():,.0f} activities are too many for one diagram; the limit is "
                f"{MAX_OCCURRENCES:,}. Choose a shorter window with start and end"
            )
        sizes = counts.astype(np.intp)
        periods = np.arange(sizes.sum()) + np.repeat(first - sizes.cumsum() + sizes, sizes)
        return self.get_occurrences_in_period(np.repeat(rows, sizes), periods)

    def make_trace(
        self, occurrences: Occurrences, colour: str, width: float, **attributes: Any
    ) -> Trace:
        """Return a trace with a line for each of the `occurrences`."""
        start = self.position[self.graph.source[occurrences.rows]]
        end = self.position[self.graph.target[occurrences.rows]]
        times = join_segments(occurrences.start, occurrences.end)
        return make_line_trace(times, join_segments(start, end), colour, width, **attributes)

    def format_hover_texts(self, occurrences: Occurrences) -> list[str]:
        """Return the event's name and time for each point of `make_trace(occurrences)`."""

        def format_events(events: NDArray[Any], times: Floats) -> list[str]:
            names = self.net.get_event_names(events[occurrences.rows])
            pairs = zip(names, times.tolist(), strict=True)
            return [f"{escape_label(name, 60)} {format_time_of_day(time)}" for name, time in pairs]

        start_texts = format_events(self.graph.source, occurrences.start)
        end_texts = format_events(self.graph.target, occurrences.end)
        return [text for pair in zip(start_texts, end_texts, strict=True) for text in (*pair, "")]
