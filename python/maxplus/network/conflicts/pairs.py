"""The pairs of trains that a delay could bring into conflict, with the arcs of both orders."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    factorize,
    make_sort_keys,
    mark_group_starts,
)
from maxplus.network.conflicts.resources import (
    FOLLOWING,
    OPPOSING,
    PLATFORM,
    BoolArray,
    ResourceUses,
)
from maxplus.network.conflicts.window import (
    NO_ARCS,
    Arcs,
    Window,
    check_search_memory,
    concatenate_arcs,
)

# One array for the use that is planned to go first, and one for the other use.
type _ArrayPair = tuple[IntArray, IntArray]


class SharingPairs(NamedTuple):
    """Pairs that may share a stop, sorted by `group` and then by their first train's departure.

    Attributes:
        pairs: The index of each pair.
        group: A number for its second use.
        is_planned: Whether it may share the stop in the planned order. With n platforms, these are
            the last n − 1 pairs of each group.
    """

    pairs: IntArray
    group: IntArray
    is_planned: BoolArray


@dataclass(frozen=True)
class ConflictPairs:
    """Pairs of `uses` of one resource whose order the search decides.

    Attributes:
        rows: The index in `uses` of both members.
        shifts: The multiple of the period, in ticks, by which each member is later than its trip.
        choice: The model's choice that orders each pair. The pairs of two trains share one, on the
            line and at platforms, as long as the trains cannot pass each other.
        planned_arcs: The arcs of the planned order. Their `row` is the pair.
        swapped_arcs: The arcs of the opposite order.
        queue_arcs: For each of these two orders, the arcs that hold the second train at its
            previous stop until it can run to a free platform.
    """

    uses: ResourceUses
    rows: _ArrayPair
    shifts: _ArrayPair
    choice: IntArray
    planned_arcs: Arcs
    swapped_arcs: Arcs
    queue_arcs: tuple[Arcs, Arcs]

    @cached_property
    def shareable(self) -> SharingPairs:
        """The pairs at stops with several platforms."""
        rows, uses = self.rows, self.uses
        pairs = np.flatnonzero(uses.capacity[rows[1]] > 1)
        group = factorize(rows[1][pairs], self.shifts[1][pairs])
        release_time = (uses.release_time[rows[0]] + self.shifts[0])[pairs]
        order = np.lexsort((release_time, group))
        pairs, group = pairs[order], group[order]
        later_count = np.searchsorted(group, group, side="right") - np.arange(len(group)) - 1
        return SharingPairs(pairs, group, later_count < uses.capacity[rows[1]][pairs] - 1)


class HeadwayPool:
    """The network's headways in a window. A pair claims those that belong to its planned order."""

    def __init__(self, arcs: Arcs, node_count: int) -> None:
        self._arcs = arcs.take_rows(np.lexsort((-arcs.weight, arcs.target, arcs.source)))
        self._node_count = node_count
        self._keys = self._arcs.source * node_count + self._arcs.target
        self._claimed_keys: list[IntArray] = [self._keys[:0]]

    def claim_headways(self, source: IntArray, target: IntArray) -> tuple[BoolArray, IntArray]:
        """Return a mask of the node pairs that have a headway, and for those its largest minimum.

        Pair i is from `source[i]` to `target[i]`; a negative node matches nothing. The matching
        headways are recorded as claimed.
        """
        keys = source * self._node_count + target
        indices = np.searchsorted(self._keys, keys)
        exists: BoolArray = np.concatenate([self._keys, [-1]])[indices] == keys
        exists &= (source >= 0) & (target >= 0)
        self._claimed_keys.append(keys[exists])
        return exists, self._arcs.weight[indices[exists]]

    @property
    def unclaimed(self) -> Arcs:
        """The headways that no pair has claimed, and that therefore apply in every order."""
        return self._arcs.take_rows(~np.isin(self._keys, np.concatenate(self._claimed_keys)))


def find_conflict_pairs(
    window: Window, max_delay: int, headways: HeadwayPool
) -> list[ConflictPairs]:
    """Return for each of the layout's uses the pairs that a delay of `max_delay` could affect.

    `max_delay` is in ticks. The headways of the pairs' planned order are claimed from `headways`.
    """
    result: list[ConflictPairs] = []
    choice_count = 0
    for uses in window.layout.uses:
        rows, shifts = _find_nearby_uses(window, uses, max_delay)
        if uses.kind == FOLLOWING:
            choice = _assign_choices(window, uses, rows, shifts)
        else:
            choice = _find_implying_choices(result[0], uses, rows, shifts)
            is_new = choice < 0
            choice[is_new] = choice_count + np.arange(is_new.sum())
        choice_count = max(choice_count, int(choice.max(initial=-1)) + 1)
        planned, planned_queue = make_order_arcs(window, uses, rows, shifts, headways)
        swapped, swapped_queue = make_order_arcs(window, uses, rows[::-1], shifts[::-1], None)
        queue_arcs = planned_queue, swapped_queue
        result.append(ConflictPairs(uses, rows, shifts, choice, planned, swapped, queue_arcs))
    return result


def make_order_arcs(
    window: Window,
    uses: ResourceUses,
    rows: _ArrayPair,
    shifts: _ArrayPair,
    headways: HeadwayPool | None,
) -> tuple[Arcs, Arcs]:
    """Return the arcs with which the first use of each pair goes first, and their queue arcs.

    With `headways`, that is the planned order. It keeps the network's headways between the nearest
    events, and its other headways are reduced so that the scheduled times satisfy them.
    """
    (leader_rows, follower_rows), pair_indices = rows, np.arange(len(rows[0]))
    order_arcs, queue_arcs = [], NO_ARCS
    for leader, follower in uses.arc_endpoints:
        leader_time = leader.time[leader_rows] + shifts[0]
        follower_time = follower.time[follower_rows] + shifts[1]
        source = window.find_nodes_by_time(leader.point[leader_rows], leader_time)
        target = window.find_nodes_by_time(follower.point[follower_rows], follower_time)
        is_following = uses.kind == FOLLOWING
        minimum = leader.headway[leader_rows] if is_following else follower.headway[follower_rows]
        exists = (minimum >= 0) & (source >= 0) & (target >= 0)
        if headways is not None:
            # Trains that are scheduled to share a stop do so by their third alternative.
            is_shared = uses.release_time[leader_rows] + shifts[0] > follower_time
            is_shared &= uses.capacity[follower_rows] > 1
            gap = follower_time - leader_time
            minimum = np.where(is_shared, minimum.clip(1), np.minimum(minimum, gap))
            source_event = window.find_nodes_by_time(
                leader.previous_event[leader_rows], leader_time - leader.time_since[leader_rows]
            )
            target_event = window.find_nodes_by_time(
                follower.next_event[follower_rows],
                follower_time + follower.time_until[follower_rows],
            )
            claimed, minima = headways.claim_headways(source_event, target_event)
            claimed_ends = source_event[claimed], target_event[claimed]
            order_arcs.append(Arcs(*claimed_ends, minima, pair_indices[claimed]))
            exists &= ~(claimed & (source_event == source) & (target_event == target))
        order_arcs.append(Arcs(source, target, minimum, pair_indices).take_rows(exists))
        if uses.approach is not None:
            point, run_time = (column[follower_rows] for column in uses.approach)
            departure = window.find_nodes_by_time(point, follower_time - run_time)
            arcs = Arcs(source, departure, minimum - run_time, pair_indices)
            queue_arcs = arcs.take_rows((source >= 0) & (departure >= 0) & (run_time > 0))
    return concatenate_arcs(*order_arcs), queue_arcs


def find_preceding_uses(window: Window, uses: ResourceUses) -> tuple[_ArrayPair, _ArrayPair]:
    """Return the rows and shifts of the pairs whose planned order implies that of all others.

    The second member of each pair has no shift. At a stop with n platforms, an arrival follows the
    departures of all trains that arrive before it, except for the n − 1 that leave last.
    """
    row, shift = _list_uses_by_start(window, uses)
    resource, second = uses.resource[row], np.flatnonzero(shift == 0)
    first = second - 1
    if uses.kind == PLATFORM:
        start, release = uses.endpoints[0].time[row] + shift, uses.release_time[row] + shift
        start_keys, release_keys = (
            make_sort_keys(resource, time - start.min(initial=0)) for time in (start, release)
        )
        order, capacity = np.argsort(release_keys, kind="stable"), uses.capacity[row[second]]
        released_count = np.searchsorted(release_keys[order], start_keys[second], side="right")
        last = np.minimum(second - capacity, released_count - 1)
        # Any n consecutive departures include a train that has waited for all earlier ones. One
        # more is for the portions of a train, which share a platform.
        counts = np.minimum(capacity + 1, last + 1).clip(0)
        first = order[concatenate_ranges(last + 1 - counts, counts)]
        second = np.repeat(second, counts)
    mask = (first >= 0) & (resource[first] == resource[second])
    first, second = first[mask], second[mask]
    mask = _mark_conflicts(uses, (row[first], row[second]), (shift[first], shift[second]))
    first, second = first[mask], second[mask]
    return (row[first], row[second]), (shift[first], shift[second])


def _list_uses_by_start(window: Window, uses: ResourceUses) -> _ArrayPair:
    """Return the row and the shift of each repeat of `uses` in `window`, by resource and time."""
    start_time, end_time = (endpoints.time for endpoints in uses.endpoints)
    row, period = window.list_repeats(start_time, end_time - start_time)
    shift = period * window.layout.period
    order = np.lexsort((row, end_time[row] + shift, start_time[row] + shift, uses.resource[row]))
    return row[order], shift[order]


def _mark_conflicts(uses: ResourceUses, rows: _ArrayPair, shifts: _ArrayPair) -> BoolArray:
    """Mark the pairs of uses of one resource that need an order."""
    mask = np.ones(len(rows[0]), np.bool_)
    if uses.kind == OPPOSING:
        mask &= uses.direction[rows[0]] != uses.direction[rows[1]]
    elif uses.kind == PLATFORM:
        # The portions of one train have a common arrival or departure, and share their platform.
        for side in uses.endpoints:
            is_same_time = side.time[rows[0]] + shifts[0] == side.time[rows[1]] + shifts[1]
            mask &= ~is_same_time | (side.point[rows[0]] != side.point[rows[1]])
    return mask


def _find_nearby_uses(
    window: Window, uses: ResourceUses, max_delay: int
) -> tuple[_ArrayPair, _ArrayPair]:
    """Return the rows and shifts of the pairs that are less than `max_delay` + a headway apart.

    The pairs of the same two trains are consecutive, and in running order.
    """
    row, shift = _list_uses_by_start(window, uses)
    start, end = (side.time[row] + shift for side in uses.endpoints)
    max_gap = max_delay + max(int(side.headway.max(initial=0)) for side in uses.endpoints)
    start_keys, limit_keys = (
        make_sort_keys(uses.resource[row], time - start.min(initial=0))
        for time in (start, end + max_gap)
    )
    # Pair each use with the later ones of its resource that start before its limit.
    indices = np.arange(len(row))
    counts = (np.searchsorted(start_keys, limit_keys) - indices - 1).clip(0)
    check_search_memory(counts)
    first, second = np.repeat(indices, counts), concatenate_ranges(indices + 1, counts)
    if uses.kind == FOLLOWING:
        start_gap, end_gap = start[second] - start[first], end[second] - end[first]
        mask = np.minimum(start_gap, end_gap) < max_gap
    else:
        mask = _mark_conflicts(uses, (row[first], row[second]), (shift[first], shift[second]))
    first, second = first[mask], second[mask]
    order = np.lexsort((row[first], row[first] - row[second], shift[first], shift[second]))
    first, second = first[order], second[order]
    return (row[first], row[second]), (shift[first], shift[second])


def _assign_choices(
    window: Window, uses: ResourceUses, rows: _ArrayPair, shifts: _ArrayPair
) -> IntArray:
    """Return `ConflictPairs.choice` for following trains: a new one wherever they can overtake."""
    start, end = uses.endpoints
    # A pair continues the previous one if it has the same two trains, in their next section.
    continues = ~(mark_group_starts(shifts[0]) | mark_group_starts(shifts[1]))
    either_calls = np.zeros(len(continues), np.bool_)
    for row in rows:
        continues &= (np.diff(row, prepend=0) == 1) & ~mark_group_starts(uses.trip[row])
        either_calls |= start.point[row] != end.point[row - 1]
    has_loop = window.layout.allows_overtaking[rows[0]]
    return np.cumsum(~continues | (either_calls & has_loop)) - 1


def _find_implying_choices(
    following: ConflictPairs, uses: ResourceUses, rows: _ArrayPair, shifts: _ArrayPair
) -> IntArray:
    """Return for each pair the choice of `following` that implies its order, or −1.

    Two trains use a single platform in the order in which they share a track to it or from it.
    """
    choice, known_count = np.full(len(rows[0]), -1), len(following.choice)
    for passage in uses.adjacent_passages:
        columns = passage[rows[0]], passage[rows[1]], *shifts
        known_columns = *following.rows, *following.shifts
        # The known pairs are distinct and come first, so their codes are their indices.
        codes = factorize(*map(np.append, known_columns, columns, strict=True))[known_count:]
        is_implied = (codes < known_count) & (uses.capacity[rows[1]] == 1)
        choice[is_implied] = following.choice[codes[is_implied]]
    return choice
