"""The activities of a baseline that an edit holds, breaks or replaces, and those that it adds."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.assembly import Assembly, concatenate_activities, make_graph
from maxplus.network.builder.event_matching import EventMatch
from maxplus.network.builder.events import Activities, Events
from maxplus.network.graph import COUPLING, GIVEN, HEADWAY, NORM, EventGraph
from maxplus.network.minima import enforce_minima, get_enforced_minima

# After shifts up to this size the tokens stay, so that some times may be just outside the period.
_MAX_UNFOLDED_SHIFT = 10 * TICKS_PER_MINUTE
# From this mean size, copying the slices between the removed rows is faster than a mask.
_MIN_MEAN_SLICE_SIZE = 500


class ActivityPatch:
    """The changes that an edit makes to the graph of a baseline. Rows are those of that graph.

    Attributes:
        graph: The graph of the baseline.
        source: The edited event at which each activity starts, or −1.
        target: The one at which it ends, likewise.
        is_held: Whether each activity remains.
        lost: The rows of the activities that have lost an event.
        changed: The rows of those whose duration may have changed.
        change: The ticks by which each of `changed` is longer.
        broken: The rows of `lost`, and of those that the edit takes below their minimum.
        added: The new activities, whose minima are not fitted yet.
    """

    def __init__(self, assembly: Assembly, match: EventMatch) -> None:
        self._assembly, self._match = assembly, match
        self.graph = graph = assembly.network.graph
        self.source, self.target = match.map_events(graph.source), match.map_events(graph.target)
        self.is_held = np.ones(len(graph.source), np.bool_)
        self.lost = rows = np.zeros(0, np.int64)
        if not match.keeps_numbering:
            self.is_held = (self.source >= 0) & (self.target >= 0)
            self.lost = np.flatnonzero(~self.is_held)
        if (is_moved := match.shift != 0).any():
            is_changed = is_moved.take(self.source) | is_moved.take(self.target)
            rows = np.flatnonzero(is_changed & self.is_held)
        self.changed = rows
        self.change = match.shift[self.target[rows]] - match.shift[self.source[rows]]
        rows, change = rows[self.change < 0], self.change[self.change < 0]
        is_violated = graph.compute_row_durations(rows) + change < graph.minimum[rows]
        self.broken = np.append(self.lost, rows[is_violated])
        self.added: list[Activities] = []

    def select_broken(self, start: int, count: int) -> IntArray:
        """Return the rows of `broken` that are among the `count` rows from `start`."""
        return self.broken[(self.broken >= start) & (self.broken < start + count)]

    def replace_rows(self, rows: IntArray, parts: list[Activities], candidates: IntArray) -> None:
        """Replace the activities in `rows` by `parts`.

        An activity of `parts` that equals one of the rows `candidates` is represented by that
        one, and so keeps its fitted minimum.
        """
        candidates = candidates[self.is_held[candidates]]
        self.is_held[rows] = False
        held = self.source[candidates], self.target[candidates], self._fold_tokens(candidates)
        new = ((part.source, part.target, part.tokens) for part in parts)
        keys = factorize(*map(np.concatenate, zip(held, *new, strict=True)))
        held_keys, *part_keys = np.split(keys, np.cumsum([len(candidates), *map(len, parts)])[:-1])
        is_rebuilt = np.zeros(len(keys), np.bool_)
        is_rebuilt[keys[len(candidates) :]] = True
        self.is_held[candidates[is_rebuilt[held_keys]]] = True
        # Keys are numbered in the order of their first occurrence.
        last_held_key = held_keys.max(initial=-1)
        for part, part_key in zip(parts, part_keys, strict=True):
            self.added.append(part.select_rows(part_key > last_held_key))

    def add_distinct(self, part: Activities) -> None:
        """Add the activities of `part`, except those between two events that `added` links."""
        parts = [part, *(other for other in self.added if other.kind == part.kind)]
        columns = zip(*((other.source, other.target) for other in parts), strict=True)
        keys, other_keys = np.split(factorize(*map(np.concatenate, columns)), [len(part)])
        self.added.append(part.select_rows(~np.isin(keys, other_keys)))

    def make_graph(self) -> EventGraph:
        """Return the graph of the activities that are held, followed by the new ones."""
        graph, match, removed = self.graph, self._match, np.flatnonzero(~self.is_held)
        assert graph.time is not None
        is_same = match.base_event is None and not len(removed) and not any(map(len, self.added))
        if is_same and (graph.period is None or np.abs(match.shift).max() <= _MAX_UNFOLDED_SHIFT):
            return replace(graph, time=graph.time + match.shift)
        added = concatenate_activities(list(self.added), match.events)
        added["original_minimum"] = added["minimum"]
        added["minimum"] = self._fit_norms(added)
        held = {
            "source": self.source,
            "target": self.target,
            "minimum": get_enforced_minima(graph),
            "tokens": self._fold_tokens(slice(None)),
            "original_minimum": graph.unfitted_minimum,
        }
        selectors: list[Any] = [self.is_held]
        if len(removed) * _MIN_MEAN_SLICE_SIZE <= len(self.is_held):
            starts, ends = [0, *(removed + 1).tolist()], [*removed.tolist(), None]
            selectors = list(map(slice, starts, ends, strict=True))
        if graph.original_minimum is None and np.array_equal(
            added["minimum"], added["original_minimum"]
        ):
            del added["original_minimum"]
        columns: dict[str, Any] = {}
        for name in {*added, "is_inferred", "embedded_run_time"}:
            values, new_values = held.get(name, getattr(graph, name)), added.get(name)
            if values is None and new_values is None:
                continue
            if name == "tokens" and graph.period is None:
                # Zeroed pages that are never written take neither time nor memory.
                columns[name] = np.zeros(len(values) - len(removed) + len(added[name]), np.int32)
                continue
            if values is None:
                values = np.zeros(len(graph.source), added[name].dtype)
            if new_values is None:
                new_values = np.zeros(len(added["kind"]), values.dtype)
            parts = [*(values[selector] for selector in selectors), new_values]
            columns[name] = np.concatenate(parts, dtype=new_values.dtype, casting="unsafe")
        unfitted = columns.pop("original_minimum", columns["minimum"])
        try:
            merged = make_graph(dict(columns), match.events)
        except InputError:
            unfitted = unfitted + _wrap_negative_durations(columns, match.events)
            merged = make_graph(columns, match.events)
        # Only these can be shorter than their minimum.
        rows: NDArray[Any] = np.union1d(self._assembly.violated_rows, self.broken)
        rows = rows[self.is_held[rows]]
        first_added = len(graph.source) - len(removed)
        rows = np.append(
            rows - np.searchsorted(removed, rows), np.arange(first_added, len(unfitted))
        )
        return enforce_minima(merged, unfitted, rows)

    def _fit_norms(self, added: dict[str, Any]) -> IntArray:
        """Return the minima of the `added` columns, fitted except at headways that the edit set."""
        match, source, target, kind = self._match, added["source"], added["target"], added["kind"]
        is_fitted = (added["origin"] == NORM) & (match.events.assumptions.minima == "auto")
        is_fitted &= (kind != COUPLING) & ~(
            (kind == HEADWAY) & match.mark_moved_pairs(source, target)
        )
        durations = np.concatenate([source[:0], *map(match.events.compute_durations, self.added)])
        minima: IntArray = np.where(
            is_fitted, np.minimum(durations.clip(0), added["minimum"]), added["minimum"]
        )
        return minima

    def _fold_tokens(self, rows: IntArray | slice) -> NDArray[np.int32]:
        """Return the tokens of the activities in `rows`, for the edited times modulo the period."""
        graph, match = self.graph, self._match
        tokens = graph.tokens[rows].view(np.int32)
        if graph.period is None or graph.time is None:
            return tokens
        base_time = graph.time if match.base_event is None else graph.time[match.base_event]
        period_index = ((base_time + match.shift) // graph.period).astype(np.int32)
        folded: NDArray[np.int32] = (
            tokens + period_index[self.target[rows]] - period_index[self.source[rows]]
        )
        return folded


def _wrap_negative_durations(columns: dict[str, Any], events: Events) -> IntArray:
    """Add whole periods to the duration and the minimum of each activity that goes back in time.

    That keeps its deficit, and is needed if the violations on a circuit add up to a period, so that
    its tokens are negative. `columns` is updated, and the ticks added to each minimum are returned.
    """
    period = events.period
    assert period is not None
    duration = events.time[columns["target"]] - events.time[columns["source"]]
    duration += columns["tokens"].astype(np.int64) * period
    counts: IntArray = -(duration.clip(max=0) // period) * (columns["kind"] != COUPLING)
    columns["tokens"], columns["minimum"] = (
        columns["tokens"] + counts,
        columns["minimum"] + counts * period,
    )
    columns["origin"][counts > 0], columns["global_setting"][counts > 0] = GIVEN, 0
    return counts * period
