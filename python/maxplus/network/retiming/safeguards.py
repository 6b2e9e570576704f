"""What a retiming must preserve beyond the activities of its network."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from maxplus._utils.arrays import IntArray, factorize
from maxplus.network.builder.build import build_day
from maxplus.network.builder.events import Events
from maxplus.network.builder.stored_railway import place_on_stored_railway
from maxplus.network.builder.track_inference import find_platform_orders
from maxplus.network.diagnostics import KindsRemoved
from maxplus.network.graph import GIVEN
from maxplus.network.network import BuildInfo, Network, apply_calibration
from maxplus.network.retiming.other_days import iter_track_separations, iter_vehicle_separations
from maxplus.network.retiming.pairing import FIXED_EVENT, Separations, merge_separations
from maxplus.network.retiming.transfers import Transfers, find_call_transfers, find_event_transfers
from maxplus.timetable.edits import match_selection_times
from maxplus.timetable.service_days import ServiceTrips

_LIMIT_NAMES = ("platforms", "day", "trip_durations", "other_days", "transfers")


@dataclass(frozen=True)
class Safeguards:
    """Limits on the shifts of a network's events, which are not activities of that network.

    Attributes:
        platforms: No stop gets more trains at once than it has platforms.
        day: The minima of the whole day, of which the network has only a part.
        trip_durations: No trip of the day gets longer, even if it runs only part of the route.
        other_days: The minima and platforms of the trips and service days that were not read.
        transfers: The transfers to keep, on all days.
        listed_transfers: Those of the day that was read, or if `lists_one_period` of one period.
    """

    platforms: Separations
    day: Separations
    trip_durations: Separations
    other_days: Separations
    transfers: Separations
    listed_transfers: Transfers
    lists_one_period: bool


def collect_safeguards(net: Network, max_shift: int) -> Safeguards:
    """Return the limits on the events of `net` that shifts of up to `max_shift` ticks can reach."""
    info, limits = net.build_info, defaultdict[str, list[Separations]](list)
    day = net.get_cached(build_day)
    if info is not None or net.get_cached(place_on_stored_railway) is not None:
        limits["platforms"].append(_get_platform_separations(net))
    if info is None:
        listed = find_event_transfers(net)
        limits["transfers"].append(listed.separations)
    else:
        trips = ServiceTrips.from_single_day(info.selection.trip_data)
        selected = Events(trips.trip_data, info.assumptions, info.selection.period)
        if selected.period is not None:
            listed = find_call_transfers(selected, trips.days)[0]
            limits["transfers"].append(listed.separations)
        if day is not None:
            listed = _add_day_limits(limits, net, day, selected, max_shift)
    pairs = listed.separations
    return Safeguards(
        listed_transfers=listed.select_rows(pairs.mark_reachable(max_shift)),
        lists_one_period=net.period is not None and day is None,
        **{name: merge_separations(limits[name], max_shift) for name in _LIMIT_NAMES},
    )


def _add_day_limits(
    limits: dict[str, list[Separations]],
    net: Network,
    day: Network,
    selected: Events,
    max_shift: int,
) -> Transfers:
    """Add the limits of all days to `limits`, and return the transfers of the day that was read.

    `day` is the network of that day, `selected` are the events of `net`,
    and `max_shift` is in ticks.
    """
    info = net.build_info
    assert info is not None
    trips, read_trips = _read_service_trips(info), info.timetable.trip_data
    # The events of `read_trips` come first, and so have the same numbers as in the day's network.
    events = Events(trips.trip_data, info.assumptions, None)
    network_event = _match_events(info, selected, events)
    transfers, is_on_read_day = find_call_transfers(events, trips.days)
    transfers = replace(transfers, separations=transfers.separations.map_events(network_event))
    limits["transfers"].append(transfers.separations)
    if day is not net:
        limits["platforms"].append(_get_platform_separations(day).map_events(network_event))
        day = apply_calibration(day, net.calibration)
        limits["day"].append(_get_day_separations(net, day, network_event))
        ends = network_event[events.arrival_event][read_trips.last_calls]
        starts = network_event[events.departure_event][read_trips.first_calls]
        limits["trip_durations"].append(Separations(ends, starts, np.zeros_like(ends)))
    if trips.trip_data is not read_trips:
        for iter_separations in (iter_track_separations, iter_vehicle_separations):
            parts = iter_separations(events, trips.days, read_trips.trips.height, max_shift)
            limits["other_days"] += (part.map_events(network_event) for part in parts)
    return transfers.select_rows(is_on_read_day)


def _read_service_trips(info: BuildInfo) -> ServiceTrips:
    """Return the trips of the timetable, and the others that a copy of its source would have."""
    source, trip_data = info.timetable.source, info.timetable.trip_data
    trips = None
    if source is not None and source.fingerprint is not None and source.read_other_trips:
        trips = source.read_other_trips(trip_data)
    return trips or ServiceTrips.from_single_day(trip_data)


def _match_events(info: BuildInfo, selected: Events, events: Events) -> IntArray:
    """Return for each of `events` the `selected` event that it moves with, or `FIXED_EVENT`."""
    trip_data, network_event = info.timetable.trip_data, np.full(len(events.time), FIXED_EVENT)
    selected_events = np.stack([selected.arrival_event, selected.departure_event], axis=1)
    matched = selected_events.astype(np.int64)
    if info.selection.representatives is not None:
        matched = np.append(matched, FIXED_EVENT)[match_selection_times(trip_data, info.selection)]
    network_event[events.departure_event[: len(matched)]] = matched[:, 1]
    network_event[events.arrival_event[: len(matched)]] = matched[:, 0]
    return network_event


def _get_platform_separations(net: Network) -> Separations:
    """Return the limits that keep each stop of `net` within its inferred number of platforms."""
    return Separations(*(values.astype(np.int64) for values in find_platform_orders(net)))


def _get_day_separations(net: Network, day: Network, network_event: IntArray) -> Separations:
    """Return the minima of the whole `day`, on the events of `net`.

    `network_event` is the result of `_match_events`.
    """
    assert day.graph.slack is not None
    graph, pattern = day.graph, net.graph
    source, target = network_event[graph.source], network_event[graph.target]
    # An edit of `net` that removes an activity or sets its minimum applies to its exact repeats.
    is_given = pattern.origins == GIVEN
    activity = factorize(
        np.append(source, pattern.source[is_given]),
        np.append(target, pattern.target[is_given]),
        np.append(graph.kind, pattern.kind[is_given]),
        np.append(graph.compute_durations(), pattern.compute_durations()[is_given]),
    )
    is_needed = ~np.isin(activity[: len(source)], activity[len(source) :])
    for edit in net.diagnostics:
        if isinstance(edit, KindsRemoved):
            is_needed &= ~graph.has_kind(edit.kinds)
    return Separations(source[is_needed], target[is_needed], day.graph.slack[is_needed])
