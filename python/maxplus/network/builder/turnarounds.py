"""Turnarounds: those that the source gives, and for other trips those matched at the termini."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._core import graph as core
from maxplus._utils.arrays import IntArray, cluster_points, factorize, find_first_occurrences
from maxplus._utils.ticks import TICKS_PER_MINUTE, round_to_ticks
from maxplus.network.assumptions import Assumptions, list_overrides
from maxplus.network.builder.events import Activities, Events, Mask, Setting
from maxplus.network.builder.portions import mark_portion_trips
from maxplus.network.graph import GIVEN, GLOBAL_SETTINGS, NORM, TURNAROUND, EventGraph
from maxplus.timetable.trip_data import MODES, SAME_STATION_METRES, TripData


class TurnaroundNorm(NamedTuple):
    """A default turnaround: the trip's duration ÷ `divisor`, in whole minutes within limits."""

    divisor: int
    min_minutes: int
    max_minutes: int


TURNAROUND_NORMS = dict.fromkeys(MODES, TurnaroundNorm(10, 3, 10)) | {
    "rail": TurnaroundNorm(15, 3, 20),
    "bus": TurnaroundNorm(10, 2, 10),
}
# In metres a minute: 20 km/h within a terminus, and at least 40 km/h for longer empty runs.
_SHUNTING_SPEED, _MIN_EMPTY_RUN_SPEED = 333, 667
# Each stop of a terminus is within `SAME_STATION_METRES` of its centre.
_MAX_TERMINUS_METRES = 2 * SAME_STATION_METRES
# The modes whose lines may share vehicles, and those that may turn in a loop without a layover.
_POOLED_MODES = [MODES.index(mode) for mode in ("metro", "tram")]
_LOOPING_MODES = [MODES.index(mode) for mode in ("tram", "bus")]


class TripLinks(NamedTuple):
    """Pairs of trips that one vehicle runs in succession: `previous[i]`, and then `next[i]`."""

    previous: IntArray
    next: IntArray


@dataclass(frozen=True)
class Turnarounds:
    """The turnarounds of a timetable, and the figures that their diagnostics report.

    Attributes:
        activities: The turnarounds; first those from the source, then the inferred ones.
        links: The two trips of each.
        source_count: The number that the source gives.
        through_count: The number of those in which the train continues without turning.
        unmatched_trips: The trips for which no next trip was found.
        empty_run_count: The number of turnarounds that include a running time to another stop.
        unknown_run_trips: The trips followed by an empty run whose time cannot be estimated.
        extra_vehicle_count: The vehicles that the user's minima need beyond the defaults.
    """

    activities: Activities
    links: TripLinks
    source_count: int
    through_count: int
    unmatched_trips: IntArray
    empty_run_count: int
    unknown_run_trips: IntArray
    extra_vehicle_count: int


def build_turnarounds(events: Events, held: TripLinks | None = None) -> Turnarounds:
    """Link the end of each trip to the start of its vehicle's next trip.

    The ends and starts that the links of `held` use are left out.
    """
    trip_data = events.trip_data
    first_calls, last_calls = trip_data.first_calls, trip_data.last_calls
    next_trip, trip_count = trip_data.get_trip_column("next", -1), trip_data.trips.height
    # The extra item of each row is for the index −1.
    is_free = np.ones((2, trip_count + 1), np.bool_)
    if held is not None:
        is_free[0, held.previous] = is_free[1, held.next] = False
        next_trip = np.where(is_free[0, :-1] & is_free[1, next_trip], next_trip, -1)
    source_minutes = trip_data.get_trip_column("min_turnaround", np.nan)
    termini = _Termini(events)
    default_minutes = compute_default_minutes(trip_data) * ~termini.mark_looping_trips()
    setting = _resolve_minima(events, default_minutes)
    is_enabled = ~np.isnan(setting.value)
    minimum = round_to_ticks(np.nan_to_num(setting.value))
    linked_trips = np.flatnonzero((next_trip >= 0) & is_enabled)
    is_through = np.zeros(trip_count, np.bool_)
    is_through[linked_trips] = trip_data.get_trip_column("through", False)[linked_trips]
    minimum[is_through] = round_to_ticks(np.nan_to_num(source_minutes[is_through]))
    setting = setting.mark_overridden(is_through, is_given=trip_data.has_fixed_minima)

    is_unrostered = ~trip_data.get_trip_column("rostered", False)
    needs_next, needs_previous = is_unrostered & is_enabled & (next_trip < 0), is_unrostered.copy()
    has_next: Mask = next_trip >= 0
    needs_previous[next_trip[has_next]] = False
    # A trip that starts or ends with a pass continues beyond the area of the timetable.
    is_passing = trip_data.get_call_column("passing", False)
    needs_next &= ~(mark_portion_trips(trip_data, "from") | is_passing[last_calls])
    needs_previous &= ~(mark_portion_trips(trip_data, "to") | is_passing[first_calls])
    needs_next, needs_previous = needs_next & is_free[0, :-1], needs_previous & is_free[1, :-1]
    matched = termini.match_trips(needs_next, needs_previous, minimum)
    extra_vehicle_count = 0
    if held is None and setting.is_given.any():
        uses_default = np.isnan(source_minutes) | trip_data.has_fixed_minima
        norms = round_to_ticks(np.where(uses_default, default_minutes, source_minutes))
        default_links = termini.match_trips(needs_next, needs_previous, norms)
        extra_vehicle_count = termini.count_vehicles(matched, minimum)
        extra_vehicle_count -= termini.count_vehicles(default_links, norms)

    # From here on, arrays are over the turnarounds.
    previous = np.append(linked_trips, matched.previous)
    links = TripLinks(previous, np.append(next_trip[linked_trips], matched.next))
    empty_minutes = estimate_empty_run_minutes(trip_data, links) * ~is_through[previous]
    run_time = _to_min_run_time(events, empty_minutes)
    minimum, setting = minimum[previous], setting.select_rows(previous)
    layover = trip_data.get_trip_column("layover", 0)[linked_trips]
    min_duration = np.append(layover, (minimum + run_time)[len(linked_trips) :])
    # The empty run is an estimate, and must not turn the user's minimum into a violation.
    run_time *= min_duration >= minimum
    is_too_short = (run_time > 0) & (min_duration < minimum + run_time)
    setting = setting.mark_overridden(is_too_short, is_given=False)
    source = events.arrival_event[last_calls[previous]]
    target = events.departure_event[first_calls[links.next]]
    activities = events.make_activities(
        TURNAROUND, source, target, minimum + run_time, min_duration, setting, run_time
    )
    is_matched = np.bincount(matched.previous, minlength=trip_count) > 0
    return Turnarounds(
        activities=replace(activities, is_inferred=np.arange(len(previous)) >= len(linked_trips)),
        links=links,
        source_count=len(linked_trips),
        through_count=int(is_through.sum()),
        unmatched_trips=np.flatnonzero(needs_next & ~is_matched),
        empty_run_count=int((run_time > 0).sum()),
        unknown_run_trips=previous[np.isnan(empty_minutes) & ~is_through[previous]],
        extra_vehicle_count=extra_vehicle_count,
    )


def _resolve_minima(events: Events, default_minutes: NDArray[np.float64]) -> Setting:
    """Return the minimum turnaround after each trip, which is NaN if it has none."""
    trip_data = events.trip_data
    source_minutes = trip_data.get_trip_column("min_turnaround", np.nan)
    return events.resolve_setting(
        "turnaround", trip_data.last_calls, source_minutes, default_minutes
    )


def _to_min_run_time(events: Events, empty_minutes: NDArray[np.float64]) -> IntArray:
    """Return the minimum ticks of empty runs that are estimated to take `empty_minutes` or NaN."""
    return round_to_ticks(np.nan_to_num(empty_minutes) * events.running_fraction)


class LinkRules:
    """What `build_turnarounds` may require of the trips of `events`, in any selection of them.

    Attributes:
        is_enabled: Whether each trip has a turnaround after it.
        max_minimum: The ticks of that turnaround, without an empty run.
        min_layover: The shortest layover with which the trip can be linked, which is 0 in a loop.
        max_layover: The longest layover that a turnaround within one terminus can need.
    """

    def __init__(self, events: Events) -> None:
        self._events, self._termini, trip_data = events, _Termini(events), events.trip_data
        minutes = _resolve_minima(events, compute_default_minutes(trip_data)).value
        self.is_enabled: Mask = ~np.isnan(minutes)
        self.max_minimum: IntArray = round_to_ticks(np.nan_to_num(minutes))
        can_loop = np.isin(trip_data.get_trip_column("mode"), _LOOPING_MODES)
        self.min_layover: IntArray = self.max_minimum * ~can_loop
        shunting_minutes = math.ceil(_MAX_TERMINUS_METRES / _SHUNTING_SPEED)
        self.max_layover: IntArray = self.max_minimum + shunting_minutes * TICKS_PER_MINUTE

    def find_links(self, pair_trips: Callable[[IntArray, IntArray], TripLinks]) -> TripLinks:
        """Return those of some pairs of trips that could be matched at a terminus.

        `pair_trips` takes a group for each trip's end and for each start, and returns the pairs of
        interest within a group.
        """
        termini, trip_data = self._termini, self._events.trip_data
        # Which nearby stops form one terminus depends on the selection, so all of them count.
        previous, following = pair_trips(*termini.fleet.reshape(2, -1))
        end_stop, start_stop = termini.stop.reshape(2, -1)
        from_stop, to_stop = end_stop[previous], start_stop[following]
        east, north = (trip_data.get_stop_column(axis, np.nan) for axis in ("east", "north"))
        metres = np.hypot(east[from_stop] - east[to_stop], north[from_stop] - north[to_stop])
        is_near = (from_stop == to_stop) | (metres <= _MAX_TERMINUS_METRES)
        parts = [TripLinks(previous[is_near], following[is_near])]
        parts.append(pair_trips(*termini.return_route.reshape(2, -1)))
        if termini.is_pooled_mode.any():
            previous, following = pair_trips(*termini.approach.reshape(2, -1))
            is_pooled = termini.is_pooled_mode[previous]
            parts.append(TripLinks(previous[is_pooled], following[is_pooled]))
        return TripLinks(*np.hstack(parts))

    def compute_minima(self, links: TripLinks) -> IntArray:
        """Return the largest minimum that each of `links` can have, with its empty run."""
        empty_minutes = estimate_empty_run_minutes(self._events.trip_data, links)
        return self.max_minimum[links.previous] + _to_min_run_time(self._events, empty_minutes)


def match_turnarounds(
    rounds: Sequence[tuple[IntArray, IntArray]],
    ready_time: IntArray,
    departure_time: IntArray,
    period: int | None,
) -> TripLinks:
    """Match as many arrivals as possible to departures: fewest vehicles, and first in, first out.

    Args:
        rounds: For each round of matching, a group number for every arrival and every departure.
            Only equal numbers match, and negative ones skip the round. A round considers only what
            earlier rounds left unmatched.
        ready_time: When each arriving vehicle can depart again, in ticks.
        departure_time: The time of each departure, in ticks.
        period: In ticks; `None` for a single day.

    Returns:
        The indices of the matched arrivals, in ascending order, and of their departures.
    """
    partner = np.full(len(ready_time), -1, np.intp)
    is_taken = np.zeros(len(departure_time), np.bool_)
    for arrival_group, departure_group in rounds:
        arrivals = np.flatnonzero((partner < 0) & (arrival_group >= 0))
        departures = np.flatnonzero(~is_taken & (departure_group >= 0))
        pairs = core.match_turnarounds(
            (arrival_group[arrivals].astype(np.int64), ready_time[arrivals].astype(np.int64)),
            (
                departure_group[departures].astype(np.int64),
                departure_time[departures].astype(np.int64),
            ),
            period,
        )
        partner[arrivals[pairs[::2]]] = departures[pairs[1::2]]
        is_taken[departures[pairs[1::2]]] = True
    matched = np.flatnonzero(partner >= 0)
    return TripLinks(matched, partner[matched])


def mark_inferred_turnarounds(
    graph: EventGraph, count: int, assumptions: Assumptions
) -> EventGraph:
    """Return `graph` with its last `count` activities marked as inferred turnarounds.

    Their origin is `NORM` unless the user set the turnaround. That of all others is `GIVEN`.
    """
    if not count:
        return graph
    is_inferred = np.arange(len(graph.source)) >= len(graph.source) - count
    is_norm = is_inferred & (assumptions.turnaround == "auto")
    code = 0 if list_overrides(assumptions, "turnaround") else GLOBAL_SETTINGS.index("turnaround")
    return replace(
        graph,
        origin=np.where(is_norm, NORM, GIVEN).astype(np.uint8),
        is_inferred=is_inferred,
        global_setting=(is_inferred * code).astype(np.uint8),
    )


def compute_default_minutes(trip_data: TripData) -> NDArray[np.float64]:
    """Return the default turnaround after each trip in minutes, from `TURNAROUND_NORMS`."""
    norms = np.array([TURNAROUND_NORMS[mode] for mode in MODES])
    divisor, min_minutes, max_minutes = norms[trip_data.get_trip_column("mode")].T
    minutes = (trip_data.end_times - trip_data.start_times) // (divisor * TICKS_PER_MINUTE)
    return np.asarray(minutes.clip(min_minutes, max_minutes), np.float64)


class _Termini:
    """The termini of the trips. Arrays have an entry for each trip's end, then for each start.

    Attributes:
        stop: The stop.
        terminus: A number for the fleet and the stop. Nearby stops of one fleet may share it.
        shunting_time: The ticks between the stop and the centre of its terminus.
    """

    def __init__(self, events: Events) -> None:
        trip_data = events.trip_data
        self.events, self.trip_data, self.trip_count = events, trip_data, trip_data.trips.height
        call_stop = trip_data.get_call_column("stop")
        self.stop = np.append(call_stop[trip_data.last_calls], call_stop[trip_data.first_calls])
        self.fleet, self.pool, self.mode = (
            np.tile(trip_data.get_trip_column(column), 2) for column in ("fleet", "pool", "mode")
        )
        self.terminus = factorize(self.fleet, self.stop)
        self.shunting_time = np.zeros(2 * self.trip_count, np.int64)
        if "east" in trip_data.stops.columns:
            self._merge_nearby_termini()

    @cached_property
    def return_route(self) -> IntArray:
        """A number for the pool, the stop, and the stop at the trip's other end."""
        return factorize(self.pool, self.stop, np.roll(self.stop, self.trip_count))

    @cached_property
    def approach(self) -> IntArray:
        """A number for the pool, the stop, and the trip's adjacent stop."""
        trip_data = self.trip_data
        adjacent_calls = np.append(trip_data.last_calls - 1, trip_data.first_calls + 1)
        return factorize(self.pool, self.stop, trip_data.get_call_column("stop")[adjacent_calls])

    @cached_property
    def is_pooled_mode(self) -> Mask:
        """Whether lines of the trip's mode may share vehicles."""
        return np.isin(self.mode, _POOLED_MODES)

    def _merge_nearby_termini(self) -> None:
        """Merge a fleet's termini within `SAME_STATION_METRES`, and set `shunting_time`."""
        first = find_first_occurrences(self.terminus)
        numbers = np.arange(len(first))
        east, north = (
            self.trip_data.get_stop_column(axis, np.nan)[self.stop[first]]
            for axis in ("east", "north")
        )
        group = np.where(np.isfinite(east + north), self.fleet[first], -1 - numbers)
        centre = cluster_points(group, east, north, SAME_STATION_METRES)
        # Only a stop where clearly more trips end than start, or the reverse, is merged.
        surplus = np.bincount(self.terminus, np.repeat([1, -1], self.trip_count))
        centre = np.where(np.abs(surplus) * 3 > np.bincount(self.terminus), centre, numbers)
        metres = np.nan_to_num(np.hypot(east - east[centre], north - north[centre]))
        minutes = _floor_to_seconds(metres / _SHUNTING_SPEED)
        self.shunting_time = round_to_ticks(minutes)[self.terminus]
        self.terminus = centre[self.terminus]

    def mark_looping_trips(self) -> Mask:
        """Return a mask of the tram and bus trips that continue at their terminus without layover.

        At such a terminus, over 75 % of the arrivals have a departure at the same time.
        """
        trip_data, count = self.trip_data, self.trip_count
        if not (can_loop := np.isin(trip_data.get_trip_column("mode"), _LOOPING_MODES)).any():
            return can_loop
        time = self.events.fold_times(np.append(trip_data.end_times, trip_data.start_times))
        slot, end_terminus = factorize(self.terminus, time), self.terminus[:count]
        has_departure = np.bincount(slot[count:], minlength=len(slot))[slot[:count]] > 0
        is_loop = np.bincount(end_terminus, has_departure) > 0.75 * np.bincount(end_terminus)
        return np.asarray(is_loop[end_terminus] & can_loop)

    def match_trips(self, needs_next: Mask, needs_previous: Mask, minimum: IntArray) -> TripLinks:
        """Link trips with `needs_next` to trips with `needs_previous`, at least `minimum` later.

        Trips are matched within their fleet first, and then with any return trip of their pool.

        The arguments have an item for each trip, and `minimum` is the ticks of the turnaround after
        it.
        """
        trip_data, count = self.trip_data, self.trip_count
        is_unlinked = np.append(needs_next, needs_previous)
        ready_time = trip_data.end_times + minimum + self.shunting_time[:count]
        departure_time = trip_data.start_times - self.shunting_time[count:]

        def match_in_rounds(*groups: IntArray) -> TripLinks:
            masked = (np.where(is_unlinked, group, -1) for group in groups)
            rounds = [(group[:count], group[count:]) for group in masked]
            return match_turnarounds(rounds, ready_time, departure_time, self.events.period)

        links = match_in_rounds(self.terminus, self.return_route)
        if not self.is_pooled_mode.any():
            return links
        # Metro or tram lines that reach a terminus from the same stop share vehicles there, if
        # that shortens the mean layover by over 2 minutes.
        approach = self.approach
        line_count = np.bincount(approach[find_first_occurrences(factorize(approach, self.fleet))])
        if not (is_shared := (line_count[approach] > 1) & self.is_pooled_mode).any():
            return links

        def compute_mean_layovers(links: TripLinks) -> NDArray[np.float64]:
            layovers = np.minimum(self._compute_layovers(links, minimum), 60 * TICKS_PER_MINUTE)
            total = np.bincount(approach[links.previous], layovers, len(line_count))
            link_count = np.bincount(approach[links.previous], minlength=len(line_count))
            return np.where(link_count > 0, total / link_count.clip(1), np.inf)

        pooled_mean = compute_mean_layovers(match_in_rounds(np.where(is_shared, approach, -1)))
        should_pool = pooled_mean + 2 * TICKS_PER_MINUTE < compute_mean_layovers(links)
        if not should_pool.any():
            return links
        pooled_group = np.where(should_pool[approach], approach, -1)
        return match_in_rounds(pooled_group, self.terminus, self.return_route)

    def count_vehicles(self, links: TripLinks, minimum: IntArray) -> int:
        """Return the number of vehicles that `links` need, up to a constant. Use only differences.

        `minimum` is the ticks of the turnaround after each trip.
        """
        if self.events.period is None:
            return -len(links.previous)
        return round(int(self._compute_layovers(links, minimum).sum()) / self.events.period)

    def _compute_layovers(self, links: TripLinks, minimum: IntArray) -> IntArray:
        """Return the ticks between the trips of each link; in a period, at least `minimum`."""
        layovers = self.trip_data.start_times[links.next] - self.trip_data.end_times[links.previous]
        return self.events.fold_times(layovers - minimum[links.previous]) + minimum[links.previous]


def estimate_empty_run_minutes(trip_data: TripData, links: TripLinks) -> NDArray[np.float64]:
    """Estimate each link's running time from the end of one trip to the start of the next.

    It is 0 at the same stop. Otherwise it is the running time of the fastest trip between the two
    stops, or else derived from their distance, or else NaN.
    """
    call_stop, trip_count = trip_data.get_call_column("stop"), trip_data.trips.height
    start_stop, end_stop = call_stop[trip_data.first_calls], call_stop[trip_data.last_calls]
    minutes = np.zeros(len(links.previous))
    rows = np.flatnonzero(end_stop[links.previous] != start_stop[links.next])
    if not len(rows):
        return minutes
    previous_trip, next_trip = links.previous[rows], links.next[rows]
    dwell = trip_data.get_call_column("departure") - trip_data.get_call_column("arrival")
    dwell[trip_data.first_calls] = dwell[trip_data.last_calls] = 0
    trip_dwell = np.add.reduceat(dwell, trip_data.first_calls)
    trip_minutes = (trip_data.end_times - trip_data.start_times - trip_dwell) / TICKS_PER_MINUTE
    # The two stops of each trip, followed by those of each empty run.
    from_stop = np.append(start_stop, end_stop[previous_trip])
    stops = np.sort([from_stop, np.append(end_stop, start_stop[next_trip])], axis=0)
    stop_pair, fastest = factorize(*stops), np.full(len(from_stop), np.nan)
    np.fmin.at(fastest, stop_pair[:trip_count], trip_minutes)
    east, north = (trip_data.get_stop_column(axis, np.nan)[stops] for axis in ("east", "north"))
    trip_metres, metres = np.split(np.hypot(east[1] - east[0], north[1] - north[0]), [trip_count])
    is_shunting = metres <= SAME_STATION_METRES
    trip_speed = np.fmax(trip_metres / trip_minutes.clip(1), _MIN_EMPTY_RUN_SPEED)
    speed = np.where(is_shunting, _SHUNTING_SPEED, trip_speed[previous_trip])
    empty_run_pair: IntArray = stop_pair[trip_count:]
    scheduled = np.where(is_shunting, np.nan, fastest[empty_run_pair])
    minutes[rows] = np.where(np.isnan(scheduled), _floor_to_seconds(metres / speed), scheduled)
    return minutes


def _floor_to_seconds(minutes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Round `minutes` down to a whole number of seconds. The result is still in minutes."""
    return np.floor(minutes * 60) / 60
