"""Shifts grouped into changes of trains, with the gain, dependencies and description of each."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize, mark_group_starts
from maxplus._utils.formatting import format_duration, format_list
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.graph import EventGraph
from maxplus.network.network import Network
from maxplus.network.retiming.constraints import Constraints, StepArray
from maxplus.network.retiming.trains import find_train_relations

# The maximum length of a chain of dependent changes along which a loss is reassigned.
_MAX_DEPENDENCY_DEPTH = 8


@dataclass(frozen=True)
class Changes:
    """A change is the set of shifts of one train, and of its repeats if they move together.

    Attributes:
        change_of_event: The change that each event belongs to, even if it does not move.
        shift_ticks: The shift of each event.
        event_gains: The reduction of the mean delay, in ticks, that is due to each event's shift.
        is_repaired: For each event, whether the repair of violations moves it.
        dependencies: Two rows of changes. That in the first row would break a constraint without
            that in the second.
    """

    change_of_event: IntArray
    shift_ticks: IntArray
    event_gains: NDArray[np.float64]
    is_repaired: NDArray[np.bool_]
    dependencies: IntArray

    def contains_events(self, event_mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return for each change whether it has an event in `event_mask`."""
        return np.bincount(self.change_of_event, event_mask) > 0

    def compute_gains(self) -> NDArray[np.float64]:
        """Return each change's gain in ticks. A loss is charged to the dependent changes."""
        gains = np.bincount(self.change_of_event, self.event_gains)
        dependent, required = self.dependencies
        for _ in range(_MAX_DEPENDENCY_DEPTH):
            weight = gains[dependent].clip(0) + 1e-9
            loss = gains[required].clip(max=0) * weight / np.bincount(required, weight)[required]
            np.add.at(gains, dependent, loss)
            np.subtract.at(gains, required, loss)
        return np.asarray(gains, np.float64)

    def select_best(self, change_count: int) -> NDArray[np.bool_]:
        """Return a mask of the events of the `change_count` changes with the largest gains.

        Repairs rank first. A change that another depends on scores at least the mean of both.
        """
        gains = self.compute_gains()
        scores, (dependent, required) = gains.copy(), self.dependencies
        np.maximum.at(scores, required, (gains[dependent] + gains[required]) / 2)
        is_moved = self.contains_events(self.shift_ticks != 0)
        order = np.lexsort((-scores, ~is_moved, ~self.contains_events(self.is_repaired)))
        return np.isin(self.change_of_event, order[:change_count])


def group_shifts(
    net: Network,
    constraints: Constraints,
    shifts: StepArray,
    repair_shifts: StepArray,
    savings: NDArray[np.float64],
    *,
    merge_repeats: bool,
) -> Changes:
    """Group `shifts` into a change per train, or with `merge_repeats` per pattern of trains.

    `savings` is for each activity the reduction of the mean delay per tick of additional slack.

    `shifts` and `repair_shifts`, those of the repair alone, have steps for each event.
    """
    relations = net.get_cached(find_train_relations)
    change = factorize(relations.pattern[relations.train]) if merge_repeats else relations.train
    is_hard = np.arange(len(constraints.slack)) < constraints.hard_count
    source_shift, target_shift = constraints.evaluate_literals(shifts)
    pairs = change[np.stack([constraints.source, constraints.target]) // 2]
    joins_changes = is_hard & (pairs[0] != pairs[1]) & (source_shift != 0) & (target_shift != 0)
    source_needs_target = joins_changes & (source_shift > constraints.slack)
    target_needs_source = joins_changes & (-target_shift > constraints.slack)
    dependencies = np.hstack([pairs[:, source_needs_target], pairs[::-1, target_needs_source]])
    ticks = shifts.astype(np.int64) * constraints.step
    gains = _attribute_gains(net.graph, ticks, savings)
    return Changes(change, ticks, gains, repair_shifts != 0, np.unique(dependencies, axis=1))


def _attribute_gains(
    graph: EventGraph, shift_ticks: IntArray, savings: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return a gain per event: each activity's gain is split among the ends that cause it.

    Gains are in ticks of mean delay. `shift_ticks` has an item per event, and `savings` is as for
    `group_shifts`.
    """
    source_shift: IntArray = shift_ticks[graph.source]
    target_shift: IntArray = shift_ticks[graph.target]
    added_slack: IntArray = target_shift - source_shift
    sign: IntArray = np.sign(added_slack)
    target_part = np.maximum(target_shift * sign, 0)
    source_part = np.maximum(-source_shift * sign, 0)
    gain_per_tick = savings * added_slack / np.maximum(target_part + source_part, 1)
    return np.add(
        np.bincount(graph.target, gain_per_tick * target_part, graph.event_count),
        np.bincount(graph.source, gain_per_tick * source_part, graph.event_count),
        dtype=np.float64,
    )


def make_change_table(net: Network, changes: Changes, original_delay: float) -> pl.DataFrame:
    """Return the table `Improvement.changes`. Gains are shares of `original_delay`, in ticks."""
    relations = net.get_cached(find_train_relations)
    order, train = relations.running_order, relations.train
    # The first train of each change represents its repeats.
    change_of_train = changes.change_of_event[order][mark_group_starts(train[order])]
    first_trains = np.unique(change_of_train, return_index=True)[1]
    rows = order[np.isin(train[order], first_trains)]
    change, ticks = changes.change_of_event[rows], changes.shift_ticks[rows]
    events = net.get_event_table(rows).with_columns(
        change_index=change,
        ticks=ticks,
        gain=changes.event_gains[rows],
        move_index=np.cumsum(mark_group_starts(ticks) | mark_group_starts(change)),
    )
    table = _describe_changes(events)
    indices = table["change_index"].to_numpy()
    train_names = dict(table.select("change_index", "train").rows())
    required_trains: dict[int, list[str]] = {index: [] for index in train_names}
    for dependent, required in changes.dependencies.T.tolist():
        required_trains.setdefault(dependent, []).append(train_names[required])
    table = table.with_columns(
        trains=np.bincount(change_of_train)[indices],
        gain=changes.compute_gains()[indices] / (original_delay or 1),
        needed=np.isin(indices, changes.dependencies[1]),
        repair=changes.contains_events(changes.is_repaired)[indices],
        needs=pl.Series([format_list(required_trains[i]) for i in train_names], dtype=pl.String),
    )
    table = table.sort("repair", "gain", descending=True, maintain_order=True)
    return table.select(
        "line", "train", "trains", "gain", "main", "moves", "change", "needs", "needed", "repair"
    )


def _describe_changes(events: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each change that moves any of `events`, with a description of its moves.

    A move is a maximal sequence of one train's events with the same non-zero shift.
    """
    stop, event_type, ticks = pl.col("stop"), pl.col("type"), pl.col("ticks")
    suffix = event_type.replace_strict({"arrival": " arr", "departure": " dep"}, default="")
    verbs = {"arrival": "arrives at ", "departure": "leaves ", "pass": "passes "}
    events = events.with_columns(
        train_size=pl.len().over("change_index"),
        label=pl.coalesce(stop + suffix, "name"),
        predicate=pl.coalesce(
            event_type.replace_strict(verbs, default=None) + stop, pl.format('has "{}"', "name")
        ),
    )
    moves = (
        events.filter(ticks != 0)
        .group_by("move_index", maintain_order=True)
        .agg(
            pl.col("change_index", "ticks", "line", "train_size", "stop", "predicate").first(),
            pl.col("gain").sum(),
            train=pl.coalesce("trip", "line", "name").first(),
            start=pl.col("label").first(),
            end=pl.col("label").last(),
            is_call=(stop.first() == stop.last()) & (pl.len() == 2),
            event_count=pl.len(),
        )
    )
    amounts = {
        shift: format_duration(to_exact_minutes(abs(shift)))
        + (" later" if shift > 0 else " earlier")
        for shift in moves["ticks"].unique().to_list()
    }
    amount = ticks.replace_strict(amounts, default=None, return_dtype=pl.String)
    train_size = pl.col("train_size")
    description = (
        pl.when(pl.col("event_count") == train_size)
        .then(pl.when(train_size > 1).then("runs " + amount + " throughout").otherwise(amount))
        .when(pl.col("event_count") == 1)
        .then(pl.format("{} {}", "predicate", amount))
        .when("is_call")
        .then(pl.format("calls at {} {}", stop, amount))
        .otherwise(pl.format("runs {} from {} to {}", amount, "start", "end"))
    )
    return (
        moves.with_columns(description=description)
        .group_by("change_index", maintain_order=True)
        .agg(
            pl.col("line", "train").first(),
            main=pl.col("description").get(pl.col("gain").arg_max()),
            moves=pl.len(),
            change=pl.col("description").str.join("; "),
        )
    )
