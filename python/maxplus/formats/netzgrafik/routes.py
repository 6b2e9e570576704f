"""Chaining the sections of an export into the routes of trips, and computing their times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, count_prior_occurrences, factorize, mark_group_starts
from maxplus._utils.ticks import TICKS_PER_HOUR
from maxplus.formats.netzgrafik.export import (
    ARRIVAL_KEYS,
    DEPARTURE_KEYS,
    TRAVEL_TIME_KEYS,
    Export,
    FloatArray,
    SectionPairs,
)


@dataclass(frozen=True)
class Routes:
    """The legs of all trips, grouped by trip and in running order.

    A return trip directly follows its outbound trip.

    Attributes:
        legs: The legs, numbered as in `Export`.
        trip: For each of `legs`, its trip.
        passes_end: For each of `legs`, whether the train passes its end node without stopping.
        is_return: For each trip, whether it is a return trip.
        is_mirrored: For each trip, whether the editor derives its hour from the opposite direction.
        is_ring: For each trip, whether a transition leads from its last leg to its first.
    """

    legs: IntArray
    trip: IntArray
    passes_end: NDArray[np.bool_]
    is_return: NDArray[np.bool_]
    is_mirrored: NDArray[np.bool_]
    is_ring: NDArray[np.bool_]

    @property
    def first_positions(self) -> IntArray:
        """The index in `legs` of each trip's first leg."""
        return np.flatnonzero(mark_group_starts(self.trip))

    @property
    def last_positions(self) -> IntArray:
        """The index in `legs` of each trip's last leg."""
        return np.append(self.first_positions[1:] - 1, len(self.legs) - 1)


@dataclass(frozen=True)
class LegTimes:
    """For each of `Routes.legs`, in ticks: its times, and the travel time in the file or NaN."""

    departure: IntArray
    arrival: IntArray
    stated_travel_time: FloatArray


def trace_routes(
    export: Export, is_one_way: NDArray[np.bool_], x: FloatArray, y: FloatArray
) -> Routes:
    """Make a trip of each direction of each part of a trainrun.

    The outbound trip starts on the left, or else at the top. `is_one_way` has one entry per
    trainrun, and the coordinates `x` and `y` (upwards) one per node.
    """
    predecessor, passes_end = _link_legs(export)
    leg_count = len(predecessor)
    # A ring is cut before its first section, in both directions.
    head, lowest_leg, _ = _find_chain_heads(predecessor)
    ring_starts = np.unique(lowest_leg[predecessor[head] >= 0] & ~1)
    ring_heads = np.append(ring_starts, predecessor[ring_starts] ^ 1)
    predecessor[ring_heads] = -1
    head, _, position = _find_chain_heads(predecessor)

    heads = np.flatnonzero((predecessor < 0) & ~export.is_loop)
    lowest_leg = np.full(leg_count, leg_count)
    np.minimum.at(lowest_leg, head, np.arange(leg_count))
    reverse_heads = head[heads ^ 1]
    origin, destination = export.start_node[heads], export.start_node[reverse_heads]
    dx, dy = x[destination] - x[origin], y[origin] - y[destination]
    is_closed, one_way = (dx == 0) & (dy == 0), is_one_way[export.trainrun[heads]]
    follows_first_section = lowest_leg[heads] % 2 == 0
    starts_left_or_top = np.where(dx != 0, dx > 0, dy > 0)
    is_outbound: NDArray[np.bool_] = np.where(
        one_way | is_closed, follows_first_section, starts_left_or_top
    )
    is_mirrored: NDArray[np.bool_] = np.where(
        is_closed, ~is_outbound, ~is_forward_direction(dx, dy)
    )
    is_run = is_outbound | ~one_way
    heads, is_outbound, is_mirrored = heads[is_run], is_outbound[is_run], is_mirrored[is_run]
    order = np.lexsort((~is_outbound, lowest_leg[heads] // 2))
    trip_of_head = np.full(leg_count, -1)
    trip_of_head[heads[order]] = np.arange(len(heads))
    trip = trip_of_head[head]
    legs = np.flatnonzero(trip >= 0)
    legs = legs[np.lexsort((position[legs], trip[legs]))]
    # Without ports, a file does not state that a train continues at the node where it started.
    is_portless = export.mark_portless_nodes()[export.start_node]
    is_ring = np.isin(heads, ring_heads) & ~is_portless[heads]
    is_return, is_mirrored, is_ring = ~is_outbound[order], is_mirrored[order], is_ring[order]
    return Routes(legs, trip[legs], passes_end[legs], is_return, is_mirrored, is_ring)


def is_forward_direction(dx: FloatArray | float, dy: FloatArray | float) -> NDArray[np.bool_]:
    """Return whether the editor counts hours from the start of a trip, and not from its end.

    The end lies `dx` to the right of the start, and `dy` below it.
    """
    return np.where(np.abs(dx) < np.abs(dy), np.greater(dy, 0), np.greater_equal(dx, 0))


def _link_legs(export: Export) -> tuple[IntArray, NDArray[np.bool_]]:
    """Return each leg's predecessor or −1, and whether its end is passed without stopping."""
    transitions, is_non_stop = _read_transitions(export)
    first = export.get_outgoing_legs(transitions.node, transitions.first_section)
    second = export.get_outgoing_legs(transitions.node, transitions.second_section)
    is_reused = count_prior_occurrences(np.stack([first, second], axis=1).ravel()) > 0
    for is_invalid, message in (
        (is_reused.reshape(-1, 2).any(1), "one of its sections already has a transition here"),
        (
            export.trainrun[first] != export.trainrun[second],
            "it joins sections of different trainruns",
        ),
    ):
        if is_invalid.any():
            raise transitions.items[is_invalid.argmax()].make_error(message)
    leg_count = len(export.start_node)
    predecessor, passes_end = np.full(leg_count, -1), np.zeros(leg_count, np.bool_)
    predecessor[first], predecessor[second] = second ^ 1, first ^ 1
    passes_end[first ^ 1] = passes_end[second ^ 1] = is_non_stop

    # At a node without ports, a trainrun's sections are joined in pairs in the order of the file,
    # and a train without a dwell passes.
    is_portless = export.mark_portless_nodes()[export.start_node]
    if len(legs := np.flatnonzero(is_portless & ~export.is_loop)):
        group = factorize(export.start_node[legs], export.trainrun[legs])
        order = np.argsort(group, kind="stable")
        odd_positions = np.flatnonzero(count_prior_occurrences(group)[order] % 2)
        first, second = legs[order[odd_positions - 1]], legs[order[odd_positions]]
        predecessor[first], predecessor[second] = second ^ 1, first ^ 1
        departure, arrival = map(export.read_leg_times, (DEPARTURE_KEYS, ARRIVAL_KEYS))
        outgoing = np.append(first, second)
        passes_end[predecessor[outgoing]] = departure[outgoing] == arrival[predecessor[outgoing]]
    return predecessor, passes_end


def _read_transitions(export: Export) -> tuple[SectionPairs, NDArray[np.bool_]]:
    """Return the transitions and their non-stop flags. Those into and out of a loop become one."""
    pairs = export.read_section_pairs("transitions")
    flags = [item.get_boolean("isNonStopTransit", False) for item in pairs.items]
    is_non_stop = np.array(flags, np.bool_)
    sections = np.stack([pairs.first_section, pairs.second_section], axis=1)
    is_loop = export.is_loop[2 * sections]
    is_retained = ~is_loop.any(1)
    at_loops = np.flatnonzero(~is_retained)
    group = factorize(pairs.node[at_loops], export.trainrun[2 * pairs.first_section[at_loops]])
    for rows in (at_loops[group == number] for number in np.unique(group)):
        if len(outer_sections := sections[rows][~is_loop[rows]]) == 2:
            sections[rows[0]], is_non_stop[rows[0]] = outer_sections, is_non_stop[rows].all()
            is_retained[rows[0]] = True
    items = [pairs.items[row] for row in np.flatnonzero(is_retained)]
    first, second = sections[is_retained].T
    return SectionPairs(pairs.node[is_retained], first, second, items), is_non_stop[is_retained]


def _find_chain_heads(predecessor: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Follow `predecessor` from each leg by pointer jumping, in O(n log n).

    Return the first leg of its chain (on a ring, any of its legs), the lowest leg on the way, and
    the number of steps.
    """
    lowest = np.arange(len(predecessor))
    head = np.where(predecessor < 0, lowest, predecessor)
    steps = (predecessor >= 0).astype(np.int64)
    for _ in range(len(predecessor).bit_length()):
        head, lowest, steps = head[head], np.minimum(lowest, lowest[head]), steps + steps[head]
    return head, lowest, steps


def compute_leg_times(
    export: Export, routes: Routes, every: IntArray, offset: IntArray
) -> LegTimes:
    """Add the hours to the minutes of each leg. `every` and `offset` are per trip, in ticks."""
    legs, first, last = routes.legs, routes.first_positions, routes.last_positions
    departure_minute = _read_minute_of_hour(export, legs, DEPARTURE_KEYS)
    arrival_minute = _read_minute_of_hour(export, legs, ARRIVAL_KEYS)
    stated = export.read_leg_times(TRAVEL_TIME_KEYS)
    stated = np.where(np.isnan(stated), np.repeat(stated[::2], 2), stated)[legs]
    # The minutes of a run come from its departure and arrival, and its hours from the travel time.
    run = (arrival_minute - departure_minute) % TICKS_PER_HOUR
    hours = np.rint(np.nan_to_num(stated - run) / TICKS_PER_HOUR).clip(0).astype(np.int64)
    run += TICKS_PER_HOUR * hours
    dwell = (departure_minute - np.roll(arrival_minute, 1)) % TICKS_PER_HOUR
    dwell[first] = 0
    elapsed = np.cumsum(dwell + run)
    elapsed -= (elapsed - run)[first][routes.trip]

    # A trip starts at its `consecutiveTime` if that is consistent with its minutes. Otherwise the
    # forward direction starts in the hour of the offset, and the other in the hour that mirrors
    # the arrival of the forward direction.
    all_departures = export.read_leg_times(DEPARTURE_KEYS, "consecutiveTime")
    departure = all_departures[legs]
    arrival = export.read_leg_times(ARRIVAL_KEYS, "consecutiveTime")[legs]
    is_consistent = (
        ((departure - departure_minute) % TICKS_PER_HOUR == 0)
        & ((arrival - arrival_minute) % TICKS_PER_HOUR == 0)
        & (departure <= arrival)
        & (mark_group_starts(routes.trip) | (departure >= np.roll(arrival, 1)))
    )
    forward_leg = np.where(routes.is_mirrored, legs[last] ^ 1, legs[first])
    forward_start = all_departures[forward_leg]
    is_trusted = np.logical_and.reduceat(is_consistent, first) & (forward_start >= offset)
    trips = np.arange(len(first))
    opposite = trips - routes.is_return + np.roll(routes.is_return, -1)
    is_trusted &= ~routes.is_mirrored | is_trusted[opposite]
    stored_start = np.nan_to_num(departure[first]).astype(np.int64)
    start = np.where(is_trusted, stored_start, departure_minute[first] + offset)
    mirrored_hour = -(start + elapsed[last])[opposite] % every // TICKS_PER_HOUR * TICKS_PER_HOUR
    needs_mirror = routes.is_mirrored & ~is_trusted & (opposite != trips)
    start = np.where(needs_mirror, mirrored_hour + departure_minute[first], start)
    end_times = elapsed + (start % every)[routes.trip]
    return LegTimes(end_times - run, end_times, stated)


def _read_minute_of_hour(export: Export, legs: IntArray, keys: tuple[str, str]) -> IntArray:
    """Return the required time under `keys` of each of `legs`, in ticks modulo an hour."""
    ticks = export.read_leg_times(keys)[legs]
    if len(missing := legs[np.isnan(ticks)]):
        section, direction = divmod(missing[0], 2)
        raise export.sections.items[section].make_error(f"{keys[direction]} has no time")
    return ticks.astype(np.int64) % TICKS_PER_HOUR
