"""Relations between the trains of a network: repeats, successors and mirror images."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    factorize,
    find_group_argmin,
    pair_successors,
)
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import RUN
from maxplus.network.network import Network

# Trains are evenly spaced if no gap deviates from the mean gap by more than this share.
_MAX_GAP_DEVIATION = 0.1


@dataclass(frozen=True)
class EventPairs:
    """Pairs of events. Where it matters, `gap` is the ticks from `first` to `second`."""

    first: IntArray
    second: IntArray
    gap: IntArray | int = 0


@dataclass(frozen=True)
class TrainRelations:
    """A train is a chain of runs and dwells. An event without either is a train by itself.

    Attributes:
        running_order: The events, grouped by train and in running order.
        train: The train of each event.
        pattern: For each train, the first of the trains that it repeats: those of its line with
            the same stops, and in a single day also the same running times.
        endpoints: The first and the last event of each train that has several events.
        repeats: Corresponding events of repeated trains, and of evenly spaced trains of a line
            that share only some stops.
        successors: Corresponding events of consecutive trains of a line, with their gap.
        mirrors: Each event, and its mirror image in the line's opposite direction.
    """

    running_order: IntArray
    train: IntArray
    pattern: IntArray
    endpoints: EventPairs
    repeats: EventPairs
    successors: EventPairs
    mirrors: EventPairs


def find_train_relations(net: Network) -> TrainRelations:
    """Find the trains of `net`, which must have times, and the relations between their events."""
    graph, events, trip_starts = net.graph, net.events, net.get_cached(find_trip_starts)
    assert graph.time is not None
    time = graph.time + trip_starts.periods * (graph.period or 0)
    train, rows = factorize(trip_starts.first), np.arange(graph.event_count)
    order = np.lexsort((time, rows != trip_starts.first, train))
    sizes = np.bincount(train)
    # The index in `order` at which each train starts, and each event's position within its train.
    offsets, position = np.cumsum(sizes) - sizes, concatenate_ranges(0, sizes)
    first, last = order[offsets], order[offsets + sizes - 1]
    point = factorize(events["stop"], events["type"].eq_missing("pass").to_numpy())
    # A train without a line repeats no other.
    line = factorize(events["line"], np.where(events["line"].is_null(), train, -1))

    compare_times = graph.period is None or events["stop"].has_nulls()
    elapsed = (time - time[first][train]) * compare_times
    sequence_hash = _hash_sequences(offsets, position, point[order], elapsed[order])
    pattern = _find_first_equal_row(line[first], sequence_hash)
    repeats = EventPairs(order, order[offsets[pattern][train[order]] + position])

    reverse_position = sizes[train[order]] - 1 - position
    route_hash = _hash_sequences(
        np.concatenate([offsets, offsets + len(order)]),
        np.concatenate([position, reverse_position]),
        np.tile(point[order], 2),
    )
    route, reverse_route = factorize(np.tile(line[first], 2), route_hash).reshape(2, -1)
    mirror = _find_mirror_trains(route, reverse_route, time[first], time[last], graph.period)
    mirror = mirror[train[order]]
    has_mirror = mirror >= 0
    mirrors = EventPairs(order[has_mirror], order[(offsets[mirror] + reverse_position)[has_mirror]])

    runs = np.flatnonzero(graph.kind == RUN)
    source, target = graph.source[runs].astype(np.int64), graph.target[runs].astype(np.int64)
    stop = factorize(events["stop"], np.where(events["stop"].is_null(), rows, -1))
    section = factorize(line[source], stop[source], stop[target])
    successors, evenly_spaced = [], []
    for run_ends in (source, target):
        pairs, pair_section = _pair_consecutive_events(section, run_ends, graph.time, graph.period)
        successors.append(pairs)
        evenly_spaced.append(_filter_evenly_spaced(pairs, pair_section, graph.period))
    return TrainRelations(
        running_order=order,
        train=train,
        pattern=pattern,
        endpoints=EventPairs(first[sizes > 1], last[sizes > 1]),
        repeats=_concatenate_pairs([repeats, *evenly_spaced]),
        successors=_concatenate_pairs(successors),
        mirrors=mirrors,
    )


def _hash_sequences(offsets: IntArray, *columns: IntArray) -> IntArray:
    """Return a hash of the rows of `columns` from each of `offsets` to the next, in any order."""
    rows = factorize(*columns)
    codes = np.random.default_rng(0).integers(2**63, size=len(rows))
    hashes: IntArray = np.add.reduceat(codes[rows], offsets)
    return hashes


def _find_first_equal_row(*columns: IntArray) -> IntArray:
    """Return for each row of `columns` the index of the first row that is equal to it."""
    group = factorize(*columns)
    return np.unique(group, return_index=True)[1][group]


def _find_mirror_trains(
    route: IntArray,
    reverse_route: IntArray,
    start_time: IntArray,
    end_time: IntArray,
    period: int | None,
) -> IntArray:
    """Return for each train the one on its `reverse_route` that is nearest to its mirror image.

    The times of exact mirror images add up to a multiple of `period`. −1 marks a train without one.
    The arrays have an item per train: the indices of its `route` and of the opposite one, and its
    `start_time` and `end_time` in ticks. If `period` is `None`, no train has a mirror image.
    """
    mirror = np.full(len(route), -1)
    if period is None:
        return mirror
    by_route = np.argsort(route, kind="stable")
    counts = np.bincount(route, minlength=reverse_route.max() + 1)
    offsets = np.cumsum(counts) - counts
    train = np.repeat(np.arange(len(route)), counts[reverse_route])
    candidate = by_route[concatenate_ranges(offsets[reverse_route], counts[reverse_route])]
    asymmetry = (start_time[train] + end_time[candidate] + period // 2) % period - period // 2
    best = find_group_argmin(train, np.abs(asymmetry))
    mirror[train[best]] = candidate[best]
    # Keep only mutual matches.
    return np.where(mirror[mirror] == np.arange(len(mirror)), mirror, -1)


def _pair_consecutive_events(
    section: IntArray, events: IntArray, time: IntArray, period: int | None
) -> tuple[EventPairs, IntArray]:
    """Pair each of `events` with the next on its `section`. Also return each pair's section.

    `section` has a number for each of `events`, and `time` has ticks for each event of the network.
    With a `period`, the last event of a section is paired with its first.
    """
    times = time[events] if period is None else time[events] % period
    first, second, wraps = pair_successors(section, times, period is not None)
    gap = times[second] - times[first] + wraps * (period or 0)
    return EventPairs(events[first], events[second], gap), section[first]


def _filter_evenly_spaced(pairs: EventPairs, section: IntArray, period: int | None) -> EventPairs:
    """Return the `pairs` of those sections whose gaps are all about equal; none in a single day.

    `section` has the section index of each pair. `period` is in ticks, or `None` for a single day.
    """
    mask: NDArray[np.bool_] = np.zeros(len(section), np.bool_)
    if period is not None:
        deviation = np.abs(pairs.gap * np.bincount(section)[section] / period - 1)
        mask = np.bincount(section, deviation > _MAX_GAP_DEVIATION)[section] == 0
    return EventPairs(pairs.first[mask], pairs.second[mask])


def _concatenate_pairs(parts: list[EventPairs]) -> EventPairs:
    """Concatenate `parts`, without the pairs of an event with itself."""
    first = np.concatenate([part.first for part in parts])
    second = np.concatenate([part.second for part in parts])
    gap = np.concatenate([np.broadcast_to(part.gap, len(part.first)) for part in parts])
    mask = first != second
    return EventPairs(first[mask], second[mask], gap[mask])
