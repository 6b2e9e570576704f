"""Pairs of events that are close in time, and the limits that they put on a retiming."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize, make_sort_keys
from maxplus.timetable.service_days import DaySets

# In place of a network's event: an event that is not part of the network, and does not move.
FIXED_EVENT = -1
# The peak memory for each result of `pair_in_windows`, with that of its callers.
_BYTES_PER_PAIR = 80


@dataclass(frozen=True)
class Separations:
    """Limits shift[`source`] − shift[`target`] ≤ `slack` on pairs of events, in ticks."""

    source: IntArray
    target: IntArray
    slack: IntArray

    def compute_slack(self, shifts: IntArray) -> IntArray:
        """Return the slack that remains after the `shifts` of the network's events, in ticks."""
        padded = np.append(shifts, 0)
        remaining: IntArray = self.slack + padded[self.target] - padded[self.source]
        return remaining

    def mark_reachable(self, max_shift: int) -> NDArray[np.bool_]:
        """Return a mask of the limits that shifts of up to `max_shift` ticks can exceed."""
        return np.asarray((self.source != self.target) & (self.slack < 2 * max_shift))

    def map_events(self, network_event: IntArray) -> Separations:
        """Return the limits with each event e replaced by `network_event[e]`."""
        return Separations(network_event[self.source], network_event[self.target], self.slack)


def merge_separations(parts: Iterable[Separations], max_shift: int) -> Separations:
    """Return the tightest limit on each pair of events, if shifts of `max_shift` ticks reach it.

    A negative slack becomes 0, so that an existing violation only must not get worse.
    """
    columns = [np.zeros((3, 0), np.int64)]
    for part in parts:
        can_bind = part.mark_reachable(max_shift)
        columns.append(np.stack([values[can_bind] for values in vars(part).values()]))
    source, target, slack = np.hstack(columns)
    pair = factorize(source, target)
    merged = np.full((3, pair.max(initial=-1) + 1), 2 * max_shift)
    merged[0, pair], merged[1, pair] = source, target
    np.minimum.at(merged[2], pair, slack.clip(0))
    return Separations(*merged)


class WindowPairs(NamedTuple):
    """The index of a window, that of an item in it, and the ticks from its start to the item."""

    window: IntArray
    item: IntArray
    offset: IntArray


def pair_in_windows(
    group: IntArray,
    time: IntArray,
    window_group: IntArray,
    start: IntArray,
    length: IntArray | int,
    period: int | None = None,
) -> WindowPairs:
    """Pair each window with every item of its group from its `start` to `start` + `length`.

    `group` and `time` are over the items, and the other arrays over the windows. Times are in
    ticks, both ends are inclusive, and with a `period` the items repeat.
    """
    keys = make_sort_keys(group, time if period is None else time % period)
    if period is not None:
        start, repeat_count = start % period, int(np.max(length, initial=0)) // period + 2
        keys = np.concatenate([keys + index * period for index in range(repeat_count)])
    order = np.argsort(keys, kind="stable")
    keys, start_keys = keys[order], make_sort_keys(window_group, start)
    first = np.searchsorted(keys, start_keys)
    counts = (np.searchsorted(keys, start_keys + length, "right") - first).clip(0)
    runtime.require_memory(_BYTES_PER_PAIR * float(counts.sum()), "the pairs of nearby trains")
    window, rows = np.repeat(np.arange(len(start)), counts), concatenate_ranges(first, counts)
    return WindowPairs(window, order[rows] % max(len(group), 1), keys[rows] - start_keys[window])


def mark_shared_days(
    first_days: DaySets, first: IntArray, second_days: DaySets, second: IntArray
) -> NDArray[np.bool_]:
    """Return for each i whether `first_days[first[i]]` and `second_days[second[i]]` intersect."""
    is_shared = np.zeros(len(first), np.bool_)
    for first_word, second_word in zip(first_days.T, second_days.T, strict=True):
        is_shared |= first_word.take(first) & second_word.take(second) != 0
    return is_shared


class DailySuccessors(NamedTuple):
    """Pairs of an item and its successor on some day, and the days on which each item has none."""

    first: IntArray
    second: IntArray
    unmatched_days: DaySets


def pair_daily_successors(
    group: IntArray, time: IntArray, days: DaySets, max_gap: int, period: int | None = None
) -> DailySuccessors:
    """Pair each item, on each of its `days`, with the next later one of its `group` on that day.

    That item is at most `max_gap` ticks later. With a `period`, the items repeat.
    """
    item_keys = keys = make_sort_keys(group, time if period is None else time % period)
    if period is not None:
        keys = np.append(keys, keys + period)
    order = np.argsort(keys, kind="stable")
    keys = np.append(keys[order], np.iinfo(np.int64).max)
    first = order[order < len(group)]
    position = np.searchsorted(keys, item_keys[first], "right")
    unmatched_days, pairs = days.copy(), [np.zeros((2, 0), np.int64)]
    while len(first):
        is_near = keys[position] <= item_keys[first] + max_gap
        first, position = first[is_near], position[is_near]
        second = order[position] % len(group)
        shared_days = unmatched_days[first] & days[second]
        pairs.append(np.stack([first, second])[:, shared_days.any(axis=1)])
        unmatched_days[first] ^= shared_days
        is_open = unmatched_days[first].any(axis=1)
        first, position = first[is_open], position[is_open] + 1
    first, second = np.hstack(pairs)
    return DailySuccessors(first, second, unmatched_days)
