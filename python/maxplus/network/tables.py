"""Rows of a network as polars tables, in minutes. The cost is linear in the rows requested."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, take_rows
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.graph import KINDS, ORIGINS, EventGraph

type RowIndices = NDArray[np.integer[Any]] | Sequence[int]

EVENT_LABELS = ("name", "type", "stop", "line", "trip")
STOP_SCHEMA = pl.Schema({"stop": pl.String(), "x": pl.Float64(), "y": pl.Float64()})
TRACK_SCHEMA = pl.Schema(
    {"from_stop": pl.String(), "to_stop": pl.String(), "tracks": pl.Int64(), "trip": pl.String()}
)
COUPLING_SCHEMA = pl.Schema(
    dict.fromkeys(("trip", "with_trip", "from_stop", "to_stop"), pl.String())
)


def _make_null_column(name: str, dtype: pl.DataType, length: int) -> pl.Series:
    """Return a column called `name` of `length` nulls, without using polars' thread pool."""
    return pl.Series(name, [None], dtype).new_from_index(0, length)


def make_minutes_column(
    name: str, ticks: NDArray[np.int64] | None, rows: NDArray[np.intp]
) -> pl.Series:
    """Return `ticks[rows]` as a column of minutes, which is all null if `ticks` is `None`."""
    if ticks is None:
        return _make_null_column(name, pl.Float64(), len(rows))
    return pl.Series(name, ticks[rows] / TICKS_PER_MINUTE)


def gather_labels(labels: pl.DataFrame, rows: NDArray[np.intp]) -> list[pl.Series]:
    """Return `rows` of each column of `labels`, with encoded text decoded.

    Gathering one column at a time uses no thread pool, so a forked child needs no worker.
    """
    return [_gather_label_column(column, rows) for column in labels.get_columns()]


def _gather_label_column(column: pl.Series, rows: NDArray[np.intp]) -> pl.Series:
    """Return `rows` of `column`. An enum becomes text, and a struct its concatenated fields."""
    if column.dtype == pl.Struct:
        first, *others = gather_labels(column.struct.unnest(), rows)
        return sum(others, first).alias(column.name)
    gathered = take_rows(column, rows)
    return gathered.cast(pl.String) if column.dtype == pl.Enum else gathered


def encode_label_column(labels: pl.DataFrame | None, name: str, event_count: int) -> IntArray:
    """Return a code ≥ 0 for each event's label `name`. Events without that label share a code."""
    if labels is None or name not in labels.columns:
        return np.zeros(event_count, np.int64)
    column = labels[name]
    # Both cases avoid polars' expressions, whose threads do not survive `fork`.
    if column.dtype == pl.Enum:
        physical: IntArray = np.nan_to_num(column.to_physical().to_numpy(), nan=-1).astype(np.int64)
        return physical + 1
    codes: dict[object, int] = {}
    return np.fromiter((codes.setdefault(text, len(codes)) for text in column.to_list()), np.int64)


def make_event_table(
    graph: EventGraph, labels: pl.DataFrame | None, rows: RowIndices
) -> pl.DataFrame:
    """Return the events in `rows`: name, time, type, stop, line, trip and any further `labels`."""
    indices = np.asarray(rows, np.intp)
    gathered = [] if labels is None else gather_labels(labels, indices)
    columns = {column.name: column for column in gathered}
    name = columns.pop("name") if "name" in columns else pl.Series("name", indices).cast(pl.String)
    nulls = _make_null_column("", pl.String(), len(indices))
    standard_columns = [columns.pop(label, nulls.alias(label)) for label in EVENT_LABELS[1:]]
    time = make_minutes_column("time", graph.time, indices)
    return pl.DataFrame([name, time, *standard_columns, *columns.values()])


def make_activity_table(
    graph: EventGraph, labels: pl.DataFrame | None, rows: RowIndices
) -> pl.DataFrame:
    """Return the activities in `rows` with the columns of `Network.activities`, then `labels`."""
    indices = np.asarray(rows, np.intp)
    duration = None if graph.slack is None else graph.slack[indices] + graph.minimum[indices]
    # A network stored in format version 1 may have a user's column called "origin".
    has_origin_label = labels is not None and "origin" in labels.columns
    origin_name = "minimum_origin" if has_origin_label else "origin"
    return pl.DataFrame(
        [
            pl.Series("source", graph.source[indices], pl.Int64),
            pl.Series("target", graph.target[indices], pl.Int64),
            take_rows(pl.Series("kind", KINDS), graph.kind[indices]),
            make_minutes_column("minimum", graph.minimum, indices),
            pl.Series("tokens", graph.tokens[indices], pl.Int64),
            make_minutes_column("slack", graph.slack, indices),
            make_minutes_column("duration", duration, np.arange(len(indices))),
            take_rows(pl.Series(origin_name, ORIGINS), graph.origins[indices]),
            *([] if labels is None else gather_labels(labels, indices)),
        ]
    )


def iter_endpoint_columns(sources: pl.DataFrame, targets: pl.DataFrame) -> Iterator[pl.Series]:
    """Yield from_event, to_event, from_stop, …, to_time from two tables of `make_event_table`."""
    for column in ("name", "stop", "line", "time"):
        for side, events in (("from", sources), ("to", targets)):
            yield events[column].alias(f"{side}_{'event' if column == 'name' else column}")


def make_labeled_activity_table(
    graph: EventGraph, event_labels: pl.DataFrame | None, rows: RowIndices
) -> pl.DataFrame:
    """Return the activities in `rows` with the name, stop, line and time of both their events."""
    indices = np.asarray(rows, np.intp)
    activities = make_activity_table(graph, None, indices)
    sources = make_event_table(graph, event_labels, graph.source[indices])
    targets = make_event_table(graph, event_labels, graph.target[indices])
    return pl.DataFrame(
        [
            pl.Series("activity", indices, pl.Int64),
            activities["kind"],
            *iter_endpoint_columns(sources, targets),
            *(activities[name] for name in ("minimum", "duration", "slack", "tokens", "origin")),
        ]
    )


def make_conflict_table(
    graph: EventGraph, event_labels: pl.DataFrame | None, is_violated: NDArray[np.bool_]
) -> pl.DataFrame:
    """Return the activities with a fitted minimum and no violation, the largest reduction first.

    The columns are those of `Network.conflicts`, and `is_violated` is a mask over all activities.
    """
    reduction = graph.unfitted_minimum - graph.minimum
    rows = np.flatnonzero((reduction > 0) & ~is_violated)
    rows = rows[np.argsort(-reduction[rows], kind="stable")]
    *columns, origin = (
        column
        for column in make_labeled_activity_table(graph, event_labels, rows).get_columns()
        if column.name not in ("minimum", "slack", "tokens")
    )
    assumed = make_minutes_column("assumed", graph.unfitted_minimum, rows)
    return pl.DataFrame([*columns, assumed, origin])
