"""Building a network from a LinTim or TimPassLib data set."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.table import reject_duplicate_keys, resolve_references
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE, has_rounding_error, to_tick_array, to_ticks
from maxplus.formats.lintim.diagnostics import (
    BoundsViolated,
    LowerBoundsAsMinima,
    NoTurnaroundsInferred,
    SecondsAssumed,
    SyncActivitiesSkipped,
    TransfersSelected,
    TripsWithoutTurnaround,
    TurnaroundsInferred,
    TurnaroundsListed,
    UnknownActivityTypes,
)
from maxplus.formats.lintim.files import Dataset, DatasetPaths, read_dataset
from maxplus.formats.lintim.frequencies import expand_line_frequencies
from maxplus.network.assumptions import (
    Assumptions,
    check_override_names,
    get_global_value,
    list_overrides,
    resolve_minimum_ticks,
)
from maxplus.network.builder.transfers import mark_short_transfers
from maxplus.network.builder.turnarounds import mark_inferred_turnarounds, match_turnarounds
from maxplus.network.diagnostics import TimesRounded
from maxplus.network.graph import (
    DWELL,
    HEADWAY,
    OTHER,
    RUN,
    TRANSFER,
    TURNAROUND,
    EventGraph,
    compute_min_tokens,
)
from maxplus.network.network import Network

_DEFAULT_TURNAROUND_MINUTES = 5
# A temporary kind for the activities that space the trains of a line. They are dropped.
_SYNC = 255
_KINDS_BY_TYPE = {
    **{"drive": RUN, "wait": DWELL, "change": TRANSFER, "headway": HEADWAY, "sync": _SYNC},
    **{"turnaround": TURNAROUND, "turn": TURNAROUND},
}


def read_lintim(paths: DatasetPaths, assumptions: Assumptions) -> Network:
    """Return the network of a data set, with turnarounds and transfers as `assumptions` specify."""
    diagnostics: list[Diagnostic] = []
    dataset = expand_line_frequencies(read_dataset(paths), diagnostics)
    period = to_ticks(dataset.period / dataset.units_per_minute, "the period")
    if period == 0:
        raise InputError(f"{paths.config}: the period is shorter than a millisecond")
    events, stop_coordinates = _build_event_labels(dataset)
    check_override_names(assumptions, events["line"], events["stop"])
    minutes = _get_event_times(dataset) / dataset.units_per_minute
    time = to_tick_array(minutes, "time")
    if has_rounding_error(minutes, time):
        diagnostics.insert(0, TimesRounded())
    time %= period
    listed = _build_activity_table(dataset, time, period)
    if dataset.assumes_seconds:
        diagnostics.append(SecondsAssumed(period_length=dataset.period))
    diagnostics.append(LowerBoundsAsMinima())

    turnarounds = _infer_turnarounds(events, listed, time, period, assumptions, diagnostics)
    is_selected = _select_transfers(events, listed, period, assumptions, diagnostics)
    if sync_count := int((listed["kind"] == _SYNC).sum()):
        diagnostics.append(SyncActivitiesSkipped(count=sync_count))
    # A headway's upper bound is the minimum headway in the opposite order.
    reverse_headways = listed.filter(kind=HEADWAY).select(
        "kind", source="target", target="source", minimum=period - pl.col("upper_bound")
    )
    activities = pl.concat(
        [listed.filter(is_selected, pl.col("kind") != _SYNC), reverse_headways, turnarounds],
        how="diagonal_relaxed",
    )
    source, target, minimum, kind = (
        activities[column].to_numpy() for column in ("source", "target", "minimum", "kind")
    )
    tokens = compute_min_tokens(time[source], time[target], minimum, period)
    graph = EventGraph(events.height, source, target, minimum, tokens, kind, time, period)
    transfers = listed.filter(kind=TRANSFER).select("source", "target", "minimum").cast(pl.Int64)
    has_passengers = "passengers" in dataset.activities.present_columns
    return Network(
        mark_inferred_turnarounds(graph, turnarounds.height, assumptions),
        events,
        activities.select("passengers") if has_passengers else None,
        stop_coordinates,
        name=dataset.name,
        diagnostics=(*_collect_warnings(dataset, listed), *diagnostics),
        listed_transfers=transfers.to_numpy().T if transfers.height else None,
    )


def _build_event_labels(dataset: Dataset) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """Return the labels of the events, and the coordinates of the stops if there are any.

    The labels are `name`, `type`, `stop`, `line`, `trip` and `id`, and the coordinates have the
    columns `stop`, `x` and `y`.
    """
    table = dataset.events
    if table.rows.is_empty():
        raise InputError(f"{table.name}: there are no events")
    events = table.rows.with_columns(pl.col("type").str.to_lowercase())
    table.reject_rows(
        ~events["type"].is_in(["arrival", "departure"]),
        lambda row: f'type "{events["type"][row]}" is neither arrival nor departure',
    )
    coordinates = None
    if dataset.stops is not None:
        reject_duplicate_keys(dataset.stops, "id", "stop")
        # A long name may continue with a description, after a comma and in lower case.
        long_name = pl.col("long_name")
        prefix = long_name.str.extract(r"^([^,]*[^,\s])")
        has_description = long_name.str.contains(r", *\p{Ll}").any()
        uses_prefix = has_description & (prefix.is_unique() | prefix.is_null())
        stops = dataset.stops.rows.with_columns(
            stop=pl.coalesce(
                pl.when(uses_prefix).then(prefix).otherwise(long_name), "short_name", "id"
            )
        ).with_columns(stop=_append_id_to_duplicates("stop"))
        events = events.with_columns(pl.col("stop").replace(stops["id"], stops["stop"]))
        coordinates = stops.select("stop", "x", "y").drop_nulls()
    trip = pl.concat_str("line", "direction", "repetition", ignore_nulls=True)
    stop = pl.col("stop").str.replace(r"^\d+$", "stop $0")
    name = pl.concat_str(trip, stop, pl.col("type").str.head(3), separator=" ")
    labels = events.select(name.alias("name"), "type", "stop", "line", trip.alias("trip"), "id")
    return labels.with_columns(name=_append_id_to_duplicates("name")), coordinates


def _append_id_to_duplicates(column: str) -> pl.Expr:
    """Return `column` with " #" and the row's `id` after each value that is not unique."""
    with_id = pl.format("{} #{}", column, "id")
    return pl.when(pl.col(column).is_duplicated()).then(with_id).otherwise(column)


def _get_event_times(dataset: Dataset) -> NDArray[np.float64]:
    """Return the time of each event in the data set's unit. Each must have exactly one."""
    reject_duplicate_keys(dataset.times, "event", "event")
    ids = dataset.events.rows["id"]
    time = np.full(len(ids), np.nan)
    time[resolve_references(dataset.times, "event", ids, "event")] = dataset.times.rows["time"]
    dataset.events.reject_rows(
        np.isnan(time), lambda row: f"event {ids[row]} has no time in {dataset.times.name}"
    )
    return time


def _build_activity_table(dataset: Dataset, time: NDArray[np.int64], period: int) -> pl.DataFrame:
    """Return the listed activities. `time`, by event, and `period` are in ticks.

    The columns are `source` and `target` (event indices), `kind`, `passengers`, and in ticks
    `minimum`, `upper_bound` and the smallest `slack` that `time` allows.
    """
    table, event_ids = dataset.activities, dataset.events.rows["id"]
    rows = table.rows
    table.reject_rows(
        rows["lower bound"] > rows["upper bound"], "the lower bound is above the upper"
    )
    source, target = (resolve_references(table, end, event_ids, "event") for end in ("from", "to"))
    lower, upper = (
        to_tick_array(rows[column] / dataset.units_per_minute, column)
        for column in ("lower bound", "upper bound")
    )
    types = rows["type"].str.to_lowercase()
    return pl.DataFrame(
        {
            "source": source,
            "target": target,
            "kind": types.replace_strict(_KINDS_BY_TYPE, default=OTHER, return_dtype=pl.UInt8),
            "minimum": lower,
            "upper_bound": upper,
            "slack": (time[target] - time[source] - lower) % period,
            "passengers": rows["passengers"],
        }
    )


def _rank_labels(labels: pl.Series) -> NDArray[np.int64]:
    """Return each label's rank, from 1, among the distinct `labels`."""
    return labels.rank("dense").cast(pl.Int64).to_numpy()


def _select_transfers(
    events: pl.DataFrame,
    activities: pl.DataFrame,
    period: int,
    assumptions: Assumptions,
    diagnostics: list[Diagnostic],
) -> pl.Series:
    """Return a mask of `activities` that is false for the transfers that trains do not wait for.

    `period` is in ticks. A summary of the selection is appended to `diagnostics`.
    """
    is_transfer, policy = activities["kind"] == TRANSFER, assumptions.transfers
    is_selected = pl.Series([policy == "all"] * activities.height, dtype=pl.Boolean)
    if policy in ("planned", "short"):
        # These formats require a connection by an upper bound that excludes some waiting times.
        is_selected = activities["upper_bound"] - activities["minimum"] < period - TICKS_PER_MINUTE
    if policy == "short":
        stop, runs = _rank_labels(events["stop"]), activities.filter(kind=RUN)
        previous_stop, next_stop = np.full((2, events.height), -1)
        previous_stop[runs["target"]] = stop[runs["source"]]
        next_stop[runs["source"]] = stop[runs["target"]]
        max_wait = to_ticks(assumptions.short_wait, "short_wait")
        adjacent_stops = previous_stop[activities["source"]], next_stop[activities["target"]]
        is_selected |= pl.Series(
            mark_short_transfers(activities["slack"].to_numpy(), max_wait, *adjacent_stops)
        )
    diagnostics.append(
        TransfersSelected(
            policy=policy,
            short_wait=assumptions.short_wait,
            count=int((is_selected & is_transfer).sum()),
            total_count=int(is_transfer.sum()),
        )
    )
    return is_selected | ~is_transfer


def _find_trip_ends(
    event_count: int, activities: pl.DataFrame
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the first and the last event of each acyclic chain of runs and dwells."""
    steps = activities.filter(pl.col("kind") <= DWELL)
    chain_end = np.arange(event_count)
    chain_end[steps["source"]] = steps["target"]
    for _ in range(event_count.bit_length()):
        chain_end = chain_end[chain_end]
    first = np.setdiff1d(steps["source"], steps["target"]).astype(np.intp)
    first = first[~np.isin(chain_end[first], steps["source"])]
    return first, chain_end[first]


def _infer_turnarounds(
    events: pl.DataFrame,
    activities: pl.DataFrame,
    time: NDArray[np.int64],
    period: int,
    assumptions: Assumptions,
    diagnostics: list[Diagnostic],
) -> pl.DataFrame:
    """Return turnaround activities for the trips that have none among `activities`.

    A trip is matched with one that starts at its terminus: of the same line, or else one that
    returns to its origin. `time`, indexed by event, and `period` are in ticks.
    """
    first, last = _find_trip_ends(events.height, activities)
    minimum = resolve_minimum_ticks(
        assumptions,
        "turnaround",
        _DEFAULT_TURNAROUND_MINUTES,
        events["line"][last],
        events["stop"][last],
    )
    listed = activities.filter(kind=TURNAROUND)
    needs_successor = (minimum >= 0) & ~np.isin(last, listed["source"])
    needs_predecessor = ~np.isin(first, listed["target"])
    stop, line = _rank_labels(events["stop"]), _rank_labels(events["line"])
    radix = events.height + 1
    groups = [
        (
            np.where(needs_successor, arrival_key * radix + stop[last], -1),
            np.where(needs_predecessor, departure_key * radix + stop[first], -1),
        )
        for arrival_key, departure_key in ((line[last], line[first]), (stop[first], stop[last]))
    ]
    from_trip, to_trip = match_turnarounds(groups, time[last] + minimum, time[first], period)
    turnarounds = pl.DataFrame(
        {"source": last[from_trip], "target": first[to_trip], "minimum": minimum[from_trip]}
    ).with_columns(kind=pl.lit(TURNAROUND, pl.UInt8))

    if listed.height:
        diagnostics.append(TurnaroundsListed(count=listed.height))
    if not needs_successor.any():
        diagnostics.append(NoTurnaroundsInferred())
        return turnarounds
    diagnostics.append(
        TurnaroundsInferred(
            minimum=get_global_value(assumptions, "turnaround", _DEFAULT_TURNAROUND_MINUTES),
            overrides=list_overrides(assumptions, "turnaround"),
            matched_count=len(from_trip),
            trip_count=len(first),
        )
    )
    needs_successor[from_trip], needs_predecessor[to_trip] = False, False
    for side in ("end", "start"):
        if len(rows := last[needs_successor] if side == "end" else first[needs_predecessor]):
            termini = tuple(events[rows].select("line", "stop").unique(maintain_order=True).rows())
            diagnostics.append(TripsWithoutTurnaround(side=side, count=len(rows), termini=termini))
    return turnarounds


def _collect_warnings(dataset: Dataset, activities: pl.DataFrame) -> Iterator[Diagnostic]:
    """Yield the warnings of the data set's tables, and those about its `activities`."""
    for table in (dataset.events, dataset.activities, dataset.times, dataset.stops):
        yield from table.diagnostics if table else ()
    table, kind = dataset.activities, activities["kind"]
    is_too_long = activities["minimum"] + activities["slack"] > activities["upper_bound"]
    if line_numbers := tuple(table.lines.filter(is_too_long & (kind != _SYNC))):
        yield BoundsViolated(file=table.name, line_numbers=line_numbers)
    if types := tuple(table.rows["type"].filter(kind == OTHER).unique().sort()):
        yield UnknownActivityTypes(file=table.name, types=types)
