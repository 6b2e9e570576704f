"""Grouping, sorting and searching in integer arrays."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import table

type IntArray = NDArray[np.signedinteger[Any]]

# Every time in ticks is below this, so `group * GROUP_KEY_STRIDE + time` sorts by both.
GROUP_KEY_STRIDE = 2**36
_MAX_CLUSTERS_PER_GROUP = 200


def concatenate_ranges(starts: IntArray | int, sizes: IntArray) -> IntArray:
    """Return `range(starts[i], starts[i] + sizes[i])` for every i, as one array."""
    ends = np.cumsum(sizes)
    result: IntArray = np.repeat(starts - (ends - sizes), sizes)
    result += np.arange(len(result))
    return result


def take_rows[T: (pl.Series, pl.DataFrame)](values: T, rows: NDArray[np.integer[Any]]) -> T:
    """Return `values[rows]` for a column or a table, in a third of the time of `gather`."""
    return values[pl.Series(rows.astype(np.uint32, copy=False))]


def factorize(*columns: NDArray[Any] | pl.Series) -> IntArray:
    """Return a code for each row of `columns`: 0, 1, … by the first occurrence of equal rows."""
    integer_columns = (
        (column.rank("dense").fill_null(0) if column.dtype == pl.String else column).to_numpy()
        if isinstance(column, pl.Series)
        else column
        for column in columns
    )
    return table.factorize_rows(
        [np.require(column, np.int64, ["C", "A"]) for column in integer_columns]
    )


def find_first_occurrences(codes: IntArray) -> IntArray:
    """Return the index at which each code first occurs in `codes`, a result of `factorize`."""
    return np.flatnonzero(mark_group_starts(np.maximum.accumulate(codes)))


def count_prior_occurrences(group: IntArray) -> IntArray:
    """Return for each item the number of earlier items with the same `group`."""
    order = np.argsort(group, kind="stable")
    counts = np.empty(len(group), np.int64)
    counts[order] = concatenate_ranges(0, np.bincount(group))
    return counts


def make_sort_keys(group: IntArray, time: IntArray) -> IntArray:
    """Return one integer per item that sorts by `group`, and then by `time`."""
    keys: IntArray = np.multiply(group, GROUP_KEY_STRIDE, dtype=np.int64)
    keys += time
    return keys


def mark_group_starts(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return a mask of the first value, and of each value that differs from the previous one."""
    is_start = np.ones(len(values), np.bool_)
    is_start[1:] = values[1:] != values[:-1]
    return is_start


def find_group_argmin(group: IntArray, *costs: NDArray[Any]) -> IntArray:
    """Return the index of the minimum cost in each group. Further `costs` break ties."""
    order = np.lexsort((*reversed(costs), group))
    return order[mark_group_starts(group[order])]


def argsort_by_group(group: IntArray, time: IntArray) -> IntArray:
    """Return the indices that sort stably by `group`, and then by `time` in ticks."""
    if (min_time := time.min(initial=0)) < 0:
        time = time - min_time
    time_span, index_bits = int(time.max(initial=0)) + 1, len(group).bit_length()
    if (int(group.max(initial=0)) + 1) * time_span >= 2 ** (63 - index_bits):
        seconds = time // 1000
        if time_span > 1000 and np.array_equal(seconds * 1000, time):
            return argsort_by_group(group, seconds)
        return np.argsort(make_sort_keys(group, time), kind="stable")
    # Sorting keys that hold the index in their low bits is several times faster than `argsort`.
    keys: IntArray = np.multiply(group, time_span, dtype=np.int64)
    keys += time
    keys <<= index_bits
    keys |= np.arange(len(group), dtype=np.uint32)
    keys.sort()
    keys &= 2**index_bits - 1
    return keys


def pair_successors(
    group: IntArray, time: IntArray, periodic: bool, *, allow_self_pairs: bool = False
) -> tuple[IntArray, IntArray, NDArray[np.bool_]]:
    """Pair each item with the next one in time in its group. Ties are ordered by index.

    If `periodic`, the last item of a group is also paired with its first; a group of one item gets
    that pair only with `allow_self_pairs`.

    Returns:
        The earlier and the later index of each pair, and a mask of the pairs that wrap around.
    """
    order = argsort_by_group(group, time)
    is_start = mark_group_starts(group.take(order))
    has_successor = ~is_start[1:]
    earlier, later = order[:-1][has_successor], order[1:][has_successor]
    unwrapped_count = len(earlier)
    if periodic:
        last, first = order[np.roll(is_start, -1)], order[is_start]
        is_pair = (last != first) | allow_self_pairs
        earlier = np.concatenate([earlier, last[is_pair]])
        later = np.concatenate([later, first[is_pair]])
    wraps = np.zeros(len(earlier), np.bool_)
    wraps[unwrapped_count:] = True
    return earlier, later, wraps


def find_nearest_periodic(
    keys: IntArray, group: IntArray, time: IntArray, period: int
) -> tuple[IntArray, IntArray]:
    """Find for each (`group`, `time`) the nearest key of that group, modulo `period`.

    `keys` come from `make_sort_keys`, with times in [0, `period`).

    Returns:
        The index of the nearest key, and the signed offset of `time` from it. Where a group has no
        key, the offset is larger than any period.
    """
    repeated_keys = np.concatenate([keys, keys + period, keys + 2 * period])
    order = np.argsort(repeated_keys, kind="stable")
    repeated_keys = repeated_keys[order]
    queries = make_sort_keys(group, time % period + period)
    upper = np.searchsorted(repeated_keys, queries).clip(1, len(repeated_keys) - 1)
    nearest = upper - (queries - repeated_keys[upper - 1] <= repeated_keys[upper] - queries)
    return order[nearest] % len(keys), queries - repeated_keys[nearest]


def cluster_points(
    group: IntArray, x: NDArray[np.float64], y: NDArray[np.float64], radius: float
) -> IntArray:
    """Return for each point the index of its cluster's centre.

    In each group, the first unassigned point is the centre of all unassigned points within
    `radius`. A point with NaN coordinates is within `radius` of every other.
    `group`, `x` and `y` are indexed by point; `x` and `y` are planar coordinates in the unit of
    `radius`. After `_MAX_CLUSTERS_PER_GROUP` clusters, each remaining point is its own centre.
    """
    centres = np.arange(len(group))
    unassigned = np.argsort(group, kind="stable")
    # Each iteration forms one cluster per group. Points that remain are clusters of their own.
    for _ in range(_MAX_CLUSTERS_PER_GROUP):
        if not len(unassigned):
            break
        is_start = mark_group_starts(group[unassigned])
        centre = unassigned[is_start][np.cumsum(is_start) - 1]
        is_far = np.hypot(x[unassigned] - x[centre], y[unassigned] - y[centre]) > radius
        centres[unassigned[~is_far]] = centre[~is_far]
        unassigned = unassigned[is_far]
    return centres


def make_names_unique(names: pl.Series) -> pl.Series:
    """Return `names` with ` (2)`, ` (3)` and so on appended to the repeats of a name."""
    while names.n_unique() < len(names):
        names = names + format_repeat_suffixes(count_prior_occurrences(factorize(names)))
    return names


def format_repeat_suffixes(prior_counts: IntArray) -> pl.Series:
    """Return "" for a prior count of 0, " (2)" for 1, " (3)" for 2, and so on.

    `prior_counts` holds each item's number of earlier occurrences, and must not be empty.
    """
    suffixes = ["", *(f" ({count + 2})" for count in range(prior_counts.max()))]
    return pl.Series(suffixes).gather(prior_counts)
