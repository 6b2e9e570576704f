"""A time window of a network, unrolled so that each point has one node per period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from maxplus._core import runtime
from maxplus._utils.arrays import IntArray, concatenate_ranges
from maxplus.network.conflicts.resources import BoolArray, Layout

# The memory that the search takes for one node or one pair of trains, including their arcs.
_BYTES_PER_ITEM = 1000


def check_search_memory(item_counts: IntArray) -> None:
    """Raise `OutOfMemoryError` unless the sum of these counts of nodes or pairs fits in memory."""
    runtime.require_memory(
        float(_BYTES_PER_ITEM * item_counts.sum()), "a search for a better order"
    )


@dataclass(frozen=True)
class Arcs:
    """Constraints time[target] ≥ time[source] + weight. `row` identifies what each arc models."""

    source: IntArray
    target: IntArray
    weight: IntArray
    row: IntArray

    def take_rows(self, selection: BoolArray | IntArray) -> Self:
        """Return the arcs that a mask or an array of indices selects."""
        return type(self)(*(column[selection] for column in vars(self).values()))

    def compute_deficits(self, times: IntArray) -> IntArray:
        """Return by how much the nodes' `times` violate each arc; at most 0 if it holds."""
        deficits: IntArray = times[self.source] + self.weight - times[self.target]
        return deficits


NO_ARCS = Arcs(*np.zeros((4, 0), np.int64))


def concatenate_arcs(*parts: Arcs) -> Arcs:
    """Return the arcs of all `parts`, in order."""
    columns = zip(*(vars(part).values() for part in (NO_ARCS, *parts)), strict=True)
    return Arcs(*(np.concatenate(column, dtype=np.int64) for column in columns))


@dataclass(frozen=True)
class Window:
    """The nodes that are scheduled in the ticks [`start`, `end`), in periods before `horizon`."""

    layout: Layout
    start: int
    end: int
    horizon: int | None

    def list_repeats(
        self, time: IntArray, duration: IntArray | int = 0
    ) -> tuple[IntArray, IntArray]:
        """Return the index and the period of each repeat of some intervals that meets the window.

        In period 0, interval i starts at `time[i]` and lasts `duration[i]`.
        """
        first_period, counts = self._find_period_ranges(time, duration)
        check_search_memory(counts)
        return np.repeat(np.arange(len(time)), counts), concatenate_ranges(first_period, counts)

    def _find_period_ranges(
        self, time: IntArray, duration: IntArray | int = 0
    ) -> tuple[IntArray, IntArray]:
        """Return the first period in which each interval meets the window, and in how many.

        In period 0, an interval starts at `time` and lasts for `duration`, both in ticks.
        """
        period = self.layout.period
        first_period = -((time + duration - self.start) // period)
        return first_period, (-((time - self.end) // period) - first_period).clip(0)

    @cached_property
    def _node_ranges(self) -> tuple[IntArray, IntArray, IntArray]:
        """For each point: its first period, its number of nodes, and its first node."""
        first_period, counts = self._find_period_ranges(self.layout.time)
        if self.horizon is not None:
            counts = np.minimum(counts, self.horizon - first_period).clip(0)
        check_search_memory(counts)
        return first_period, counts, np.cumsum(counts) - counts

    @cached_property
    def point(self) -> IntArray:
        """The point of each node."""
        return np.repeat(np.arange(len(self.layout.time)), self._node_ranges[1])

    @cached_property
    def period(self) -> IntArray:
        """The period of each node. It is negative for trains that run before period 0."""
        return concatenate_ranges(*self._node_ranges[:2])

    @cached_property
    def scheduled(self) -> IntArray:
        """The scheduled time of each node."""
        return self.layout.time[self.point] + self.period * self.layout.period

    def find_nodes(self, point: IntArray, period: IntArray) -> IntArray:
        """Return the node of each `point` in its `period`, or −1 if that is outside the window."""
        first_period, count, first_node = (column[point] for column in self._node_ranges)
        is_inside = (first_period <= period) & (period < first_period + count)
        return np.where(is_inside, first_node + period - first_period, -1)

    def find_nodes_by_time(self, point: IntArray, time: IntArray) -> IntArray:
        """Return the node of each `point` that is scheduled at `time`, or −1 if it is outside."""
        return self.find_nodes(point, (time - self.layout.time[point]) // self.layout.period)
