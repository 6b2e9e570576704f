"""A dispatching strategy as a table, and as instructions for a dispatcher."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import connections as core
from maxplus._utils.formatting import format_decimal, format_duration, format_list, format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.circuit import format_entity_name
from maxplus.network.delays.propagation import expand_with_nulls
from maxplus.network.delays.trains import find_run_neighbors
from maxplus.network.network import Network


def make_decision_table(
    net: Network, solution: core.DispatchFields, weights: NDArray[np.float64]
) -> pl.DataFrame:
    """Return the table `Dispatch.decisions` for the core's `solution`.

    `weights` has for each activity the cost of dropping it.
    """
    graph, neighbors = net.graph, net.get_cached(find_run_neighbors)
    assert graph.time is not None
    connections = np.array(solution["held"] + solution["dropped"], np.int64)
    activity, period = connections.reshape(-1, 2).T
    ticks = np.array(solution["hold_ticks"] + solution["short_by"], np.int64)
    is_dropped = np.arange(len(ticks)) >= len(solution["held"])
    period_length = float(graph.period or 0)
    arrival = graph.time[graph.source[activity]] + period * period_length
    departure_period = period + graph.tokens[activity]
    departure = graph.time[graph.target[activity]] + departure_period * period_length
    order = np.lexsort((activity, ticks, is_dropped, graph.target[activity], departure))
    rows = activity[order]
    train, feeder = (net.get_event_table(ends[rows]) for ends in (graph.target, graph.source))
    return pl.DataFrame(
        [
            pl.Series("action", ["hold", "go"]).gather(is_dropped[order].astype(np.uint32)),
            pl.Series("minutes", ticks[order] / TICKS_PER_MINUTE),
            train["stop"],
            train["line"],
            _get_neighbor_stops(net, graph.target[rows], neighbors.next).alias("towards"),
            pl.Series("scheduled", departure[order] / TICKS_PER_MINUTE),
            train["name"].alias("event"),
            feeder["line"].alias("feeder_line"),
            _get_neighbor_stops(net, graph.source[rows], neighbors.previous).alias("feeder_from"),
            pl.Series("feeder_scheduled", arrival[order] / TICKS_PER_MINUTE),
            feeder["name"].alias("feeder_event"),
            pl.Series("activity", rows),
            pl.Series("period", period[order]),
            pl.Series("weight", weights[rows]),
        ]
    )


def _get_neighbor_stops(
    net: Network, events: NDArray[np.uint32], neighbor_of_event: NDArray[np.int64]
) -> pl.Series:
    """Return the stop of the neighbour of each of `events`, or null if it is its own neighbour.

    `neighbor_of_event` has the row of the neighbouring event for every event of `net`.
    """
    neighbors = neighbor_of_event[events]
    has_neighbor = neighbors != events
    return expand_with_nulls(net.get_event_table(neighbors[has_neighbor])["stop"], has_neighbor)


def format_instructions(decisions: pl.DataFrame) -> Iterator[str]:
    """Yield an instruction for each departure in `decisions`, with its `worth` if it has one."""
    all_rows = decisions.iter_rows(named=True)
    for _, group in groupby(all_rows, key=lambda row: (row["event"], row["scheduled"])):
        rows = list(group)
        held = [row for row in rows if row["action"] == "hold"]
        first = rows[0]
        train = _format_train(
            first["line"], first["event"], "towards", first["towards"], first["scheduled"]
        )
        stop = "" if first["stop"] is None else f" {format_entity_name('stop', first['stop'])}"
        missed = ", or for ".join(
            f"{_format_feeder(row)}, which needs {format_duration(row['minutes'])} more"
            for row in rows
            if row["action"] == "go"
        )
        if held:
            location, duration = stop and f" at{stop}", format_duration(held[-1]["minutes"])
            feeders = format_list(map(_format_feeder, held))
            exception = missed and f", but not for {missed}"
            instruction = f"Hold {train}{location} for {duration}, for {feeders}{exception}."
        else:
            instruction = f"Let {train} leave{stop} without waiting for {missed}."
        yield instruction + _format_break_even(rows)


def _format_break_even(rows: list[dict[str, Any]]) -> str:
    """Return a sentence with the finite break-even weights of one departure's `rows`, if any."""
    weights = [
        format_decimal(row["worth"], 1) + (f" for {_format_feeder(row)}" if len(rows) > 1 else "")
        for row in rows
        if row.get("worth") is not None and math.isfinite(row["worth"])
    ]
    return f" Holding pays above a weight of {format_list(weights)}." if weights else ""


def _format_train(
    line: str | None, event: str, preposition: str, stop: str | None, minutes: float
) -> str:
    """Name a train as `R3 towards Thornby (1:05)`, or by its `event` if it has no line.

    `preposition` goes before `stop`, and `minutes` is the scheduled time.
    """
    if line is None:
        return f'"{event}" ({format_time(minutes)})'
    direction = "" if stop is None else f" {preposition} {format_entity_name('stop', stop)}"
    return f"{format_entity_name('line', line)}{direction} ({format_time(minutes)})"


def _format_feeder(row: dict[str, Any]) -> str:
    """Name the feeder in a row of decisions, as `RE1 from Elmstead (0:57)`."""
    line, event, stop = row["feeder_line"], row["feeder_event"], row["feeder_from"]
    return _format_train(line, event, "from", stop, row["feeder_scheduled"])
