"""Platform capacity: one train at a named platform, and at a stop no more than it has platforms."""

from dataclasses import dataclass

import numpy as np

from maxplus._utils.arrays import IntArray, argsort_by_group, factorize, mark_group_starts
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.couplings import Couplings
from maxplus.network.builder.events import Activities, Events, Mask
from maxplus.network.builder.turnarounds import TripLinks
from maxplus.network.graph import HEADWAY
from maxplus.timetable.edits import find_stop
from maxplus.timetable.trip_data import MODES, TripData

# A vehicle that waits longer between two trips is assumed to move to a siding.
MAX_PLATFORM_LAYOVER = 30 * TICKS_PER_MINUTE


@dataclass(frozen=True)
class PlatformStays:
    """The stays of vehicles at platforms or stops that have the same capacity.

    Attributes:
        capacity: The number of vehicles that each platform or stop holds.
        calls: The call with which each stay begins.
        group: Its platform or stop, numbered from 0.
        arrival_event: Its first event.
        departure_event: Its last event, which may belong to the vehicle's next trip.
    """

    capacity: int
    calls: IntArray
    group: IntArray
    arrival_event: IntArray
    departure_event: IntArray


def get_given_platforms(events: Events) -> dict[int, int]:
    """Return the number of platforms of each stop, by its row, for which the user gives one."""
    return {
        find_stop(events.trip_data.stops["name"], name): int(settings["platforms"] or 1)
        for name, settings in events.assumptions.stops.items()
        if "platforms" in settings
    }


def get_named_platforms(trip_data: TripData) -> IntArray:
    """Return the platform of each call, or −1 if it has none with a name."""
    if trip_data.platform_names is None:
        return np.full(trip_data.calls.height, -1)
    platform = trip_data.get_call_column("platform", -1)
    has_name = np.append(trip_data.platform_names.is_not_null().to_numpy(), False)
    return np.where(has_name[platform], platform, -1)


def find_platform_stays(
    events: Events, couplings: Couplings, trip_links: TripLinks
) -> list[PlatformStays]:
    """Return the stays at named platforms, then those at each stop with a number of platforms.

    A coupled follower has no stay, and `trip_links` joins the stays of consecutive trips of one
    vehicle.
    """
    trip_data, stays = events.trip_data, []
    capacity_by_stop = get_given_platforms(events)
    if trip_data.platform_names is None and not capacity_by_stop:
        return []
    stop, trip = trip_data.get_call_column("stop"), trip_data.get_call_column("trip")
    first_calls, last_calls = trip_data.first_calls, trip_data.last_calls
    # Only rail and metro count: two trams can share a platform.
    occupies = trip_data.get_trip_column("mode")[trip] <= MODES.index("metro")
    occupies[couplings.follower] = occupies[couplings.follower + 1] = False
    ending: IntArray = last_calls[trip_links.previous]
    starting: IntArray = first_calls[trip_links.next]
    layovers = np.array([ending, starting])
    if trip_data.platform_names is not None:
        platform = get_named_platforms(trip_data)
        is_included = occupies & (platform >= 0)
        if not trip_data.has_fixed_minima:
            # A feed does not say whether a train that starts or ends here is a portion of another.
            is_included[first_calls] = is_included[last_calls] = False
        for side, end_calls in (("from", last_calls), ("to", first_calls)):
            portion_keys = trip_data.rules.filter("vehicle")[f"{side}_key"].to_numpy()
            is_included[end_calls[np.isin(trip_data.get_trip_column("key"), portion_keys)]] = False
        is_local: Mask = (platform[ending] == platform[starting]) & trip_data.has_fixed_minima
        stays.append(_make_stays(events, is_included, platform, 1, layovers[:, is_local]))
    occupies &= ~trip_data.get_call_column("passing", False)
    is_same_stop: Mask = stop[ending] == stop[starting]
    layovers = layovers[:, is_same_stop]
    for row, capacity in capacity_by_stop.items():
        is_included = occupies & (stop == row)
        stays.append(_make_stays(events, is_included, stop, capacity, layovers))
    return stays


def _make_stays(
    events: Events, is_included: Mask, location: IntArray, capacity: int, layovers: IntArray
) -> PlatformStays:
    """Return the stays of the calls where `is_included`, grouped by each call's `location`.

    Each column of `layovers` is a trip's last call and the first call of the vehicle's next trip.
    The two become one stay, unless they are more than `MAX_PLATFORM_LAYOVER` apart.
    `capacity` is the number of vehicles that each location holds.
    """
    arrival, departure = events.arrival_event, events.departure_event
    ending, starting = layovers
    wait = events.fold_times(events.time[departure[starting]] - events.time[arrival[ending]])
    is_merged = is_included[ending] & is_included[starting]
    is_merged &= (wait >= 0) & (wait <= MAX_PLATFORM_LAYOVER)
    final_call = np.arange(len(is_included))
    final_call[ending[is_merged]] = starting[is_merged]
    begins_stay = is_included.copy()
    begins_stay[starting[is_merged]] = False
    calls = np.flatnonzero(begins_stay)
    return PlatformStays(
        capacity,
        calls,
        factorize(location[calls]),
        arrival[calls].astype(np.int64),
        departure[final_call[calls]].astype(np.int64),
    )


def build_platform_headways(events: Events, stays: PlatformStays) -> Activities:
    """Return a headway to each arrival from the departure that frees a platform for it."""
    period, capacity, group = events.period, stays.capacity, stays.group
    start = events.time[stays.arrival_event]
    end = start + events.fold_times(events.time[stays.departure_event] - start)
    arrival_order = argsort_by_group(group, start)
    # One platform is vacated in the order of arrival, and several in the order of departure.
    departure_order = arrival_order
    end_period: IntArray = np.zeros(len(group), np.int64)
    if capacity != 1:
        end_period = end_period if period is None else end // period
        departure_order = argsort_by_group(group, end - end_period * (period or 0))
    sorted_group = group[arrival_order]
    group_start = np.flatnonzero(mark_group_starts(sorted_group))[sorted_group]
    # Arrival k of a group waits for departure k − capacity, plus the stays from earlier periods.
    carried_over = np.bincount(group, end_period).astype(np.int64)[sorted_group]
    departure_number = np.arange(len(group)) - group_start + carried_over - capacity
    period_offset, position = np.divmod(departure_number, np.bincount(group)[sorted_group])
    leader = departure_order[group_start + position]
    is_needed = period_offset == 0
    if period is not None:
        # A stay waits for its own repeat too, unless it is a single event, which has a headway.
        is_needed |= stays.departure_event[leader] != stays.arrival_event[arrival_order]
    leader, follower = leader[is_needed], arrival_order[is_needed]
    gap = start[follower] - end[leader]
    gap += (end_period[leader] - period_offset[is_needed]) * (period or 0)
    setting = events.resolve_setting("meet", stays.calls[follower])
    # Stays that overlap are a violation, so their minimum must not be fitted.
    setting = setting.mark_overridden(gap < 0, is_given=True)
    source, target = stays.departure_event[leader], stays.arrival_event[follower]
    return events.make_activities(HEADWAY, source, target, setting.ticks, gap, setting)
