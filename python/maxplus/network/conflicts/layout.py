"""The construction of a network's `Layout` from its track and platforms."""

from dataclasses import replace

import numpy as np

from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize
from maxplus._utils.errors import InputError
from maxplus.network.builder.couplings import Couplings
from maxplus.network.builder.passages import ENTRY, EXIT
from maxplus.network.builder.platform_capacity import Occupancy, PlatformCapacity, Stays
from maxplus.network.builder.track import Track
from maxplus.network.builder.track_inference import (
    infer_platform_capacity,
    infer_platform_stays,
    infer_stays,
    infer_track,
)
from maxplus.network.conflicts.resources import (
    FOLLOWING,
    OPPOSING,
    PLATFORM,
    SINGLE_DAY_PERIOD,
    Endpoints,
    Layout,
    ResourceUses,
)
from maxplus.network.graph import RUN
from maxplus.network.network import Network


def build_layout(net: Network) -> Layout:
    """Return the layout of `net`, which must have times. Call it through `net.get_cached`."""
    graph, track = net.graph, net.get_cached(infer_track)
    period = graph.period or SINGLE_DAY_PERIOD
    assert graph.time is not None
    if ((graph.time - track.events.time) % period).any():
        raise InputError("this network's times differ from those of its trips. Build it again")
    passages, events = track.passages, track.events
    all_rows = np.arange(len(passages))
    # A passage that does not start at a call gets a new point.
    extra = np.flatnonzero(~passages.is_at_call[ENTRY])
    entry_point = events.departure_event[passages.call].astype(np.int64)
    passing_times: IntArray = graph.time[entry_point[extra]] + passages.offsets[ENTRY][extra]
    time = np.concatenate([graph.time, passing_times])
    entry_point[extra] = graph.event_count + np.arange(len(extra))
    exit_point = np.where(
        passages.is_at_call[EXIT], events.arrival_event[passages.call + 1], np.roll(entry_point, -1)
    )

    def make_endpoints(side: int, rows: IntArray, headway: IntArray) -> Endpoints:
        """Return one `side`, `ENTRY` or `EXIT`, of the passages `rows`."""
        previous_event, time_since, uncertainty = passages.find_anchors(side, rows, later=False)
        next_event, time_until, _ = passages.find_anchors(side, rows, later=True)
        return Endpoints(
            point=(entry_point, exit_point)[side][rows],
            time=passages.times[side][rows],
            stop=passages.get_stops(side, rows),
            previous_event=previous_event.astype(np.int64),
            time_since=time_since,
            next_event=next_event.astype(np.int64),
            time_until=time_until,
            uncertainty=uncertainty,
            headway=headway,
        )

    entries, exits = (
        make_endpoints(side, all_rows, track.get_headway_ticks(side, all_rows))
        for side in (ENTRY, EXIT)
    )
    track_of_passage = factorize(passages.section, track.track_index)
    following = ResourceUses(
        FOLLOWING,
        track_of_passage,
        np.zeros_like(all_rows),
        all_rows,
        passages.trip,
        (entries, exits),
        np.ones_like(all_rows),
    )
    first, last, directed_block = track.declared.find_block_uses()
    meet_time = events.resolve_setting("meet", passages.call[first]).ticks
    block_ends = make_endpoints(ENTRY, first, meet_time), make_endpoints(EXIT, last, meet_time)
    opposing = ResourceUses(
        OPPOSING,
        directed_block >> 1,
        directed_block & 1,
        first,
        passages.trip[first],
        block_ends,
        np.ones_like(first),
    )
    ends_inside_block = np.zeros(len(passages), np.bool_)
    ends_inside_block[concatenate_ranges(first, last - first)] = True
    capacity = net.get_cached(infer_platform_capacity)
    platforms = [_find_direction_uses(net, entries, exits)]
    if net.build_info is not None or net.stored_railway is not None:
        platforms += _find_platform_uses(net, period)
    return Layout(
        track=track,
        period=period,
        time=time,
        passage_endpoints=(entries, exits),
        min_run_time=_split_run_minima(net, track),
        ends_inside_block=ends_inside_block,
        can_overtake=capacity.can_overtake[capacity.direction[ENTRY]][passages.section],
        uses=(following, opposing, *platforms),
    )


def _split_run_minima(net: Network, track: Track) -> IntArray:
    """Split each run's minimum among its passages, in proportion to their scheduled times."""
    graph, passages = net.graph, track.passages
    runs, share_by_departure = np.flatnonzero(graph.kind == RUN), np.ones(graph.event_count)
    durations: IntArray = graph.compute_durations()[runs]
    share_by_departure[graph.source[runs]] = graph.minimum[runs] / durations.clip(1)
    share = share_by_departure[track.events.departure_event[passages.call]].clip(max=1)
    minima: IntArray = ((passages.times[EXIT] - passages.times[ENTRY]) * share).astype(np.int64)
    return minima


def _find_platform_uses(net: Network, period: int) -> list[ResourceUses]:
    """Return the uses of named platforms, and of stops whose number of platforms is given.

    `period` is the network's period in ticks, by which event times are unfolded to trip times.
    """
    events, uses = net.get_cached(infer_track).events, []
    get_call_column = events.trip_data.get_call_column
    for stays in infer_platform_stays(net):
        calls, zeros = stays.calls, np.zeros(len(stays.calls), np.int64)
        arrival, stop = get_call_column("arrival")[calls], get_call_column("stop")[calls]
        entry_time = arrival + (events.time[stays.arrival_event] - arrival) % period
        exit_time = entry_time + (events.time[stays.departure_event] - entry_time) % period
        meet_time = events.resolve_setting("meet", calls).ticks
        start, end = (
            Endpoints(
                event.astype(np.int64), time, stop, event, zeros, event, zeros, zeros, meet_time
            )
            for event, time in (
                (stays.arrival_event, entry_time),
                (stays.departure_event, exit_time),
            )
        )
        trip = get_call_column("trip")[calls]
        run_time = entry_time - get_call_column("departure")[calls - 1]
        run_time[np.isin(calls, events.trip_data.first_calls)] = 0
        approach = events.departure_event[calls - 1].astype(np.int64), run_time
        capacity = zeros + stays.capacity
        uses.append(
            ResourceUses(
                PLATFORM, stays.group, zeros, calls, trip, (start, end), capacity, approach
            )
        )
    return uses


def _find_direction_uses(net: Network, entries: Endpoints, exits: Endpoints) -> ResourceUses:
    """Return the uses of the platforms of each direction of a stop, including those by passes.

    `entries` and `exits` are the endpoints of all passages.
    """
    capacity = net.get_cached(infer_platform_capacity)
    stays = _add_turning_departures(infer_stays(net), capacity)
    stays = _add_portion_stays(stays, net.get_cached(infer_track).couplings, capacity)
    passages, arriving, leaving = stays.passages, stays.arriving, stays.leaving
    arrives, leaves, end_time = arriving >= 0, leaving >= 0, stays.start + stays.duration
    passage = np.where(arrives, arriving, leaving)
    call = passages.call[passage] + arrives
    meet_time = passages.events.resolve_setting("meet", call).ticks
    arrival, departure = exits.take_rows(arriving), entries.take_rows(leaving)
    start = replace(arrival.select_where(arrives, departure), headway=meet_time)
    end = replace(departure.select_where(leaves, arrival), time=end_time, headway=meet_time)
    return ResourceUses(
        PLATFORM,
        stays.direction,
        np.zeros_like(call),
        call,
        passages.trip[passage],
        (start, end),
        capacity.platforms[stays.direction],
        approach=(entries.point[passage], stays.start - entries.time[passage]),
        # After a layover, the leaving trip may belong to another period.
        adjacent_passages=(arriving, np.where(departure.time == end_time, leaving, -1)),
    )


def _add_turning_departures(stays: Stays, capacity: PlatformCapacity) -> Stays:
    """Return `stays`, and an instant for each layover that ends in another direction of its stop.

    If a delay makes the layover long enough for a siding, the train starts from a platform of that
    direction. An instant for which the timetable itself has no room is omitted.
    """
    passages = stays.passages
    direction = capacity.direction[ENTRY][passages.section][stays.leaving]
    is_layover = passages.trip[stays.arriving] != passages.trip[stays.leaving]
    is_layover &= (stays.arriving >= 0) & (stays.leaving >= 0)
    rows = np.flatnonzero(is_layover & (direction != stays.direction))

    def append_instants(rows: IntArray) -> Stays:
        leaving, zeros = stays.leaving[rows], np.zeros_like(rows)
        start = passages.times[ENTRY][leaving]
        return _append_stays(stays, direction[rows], zeros - 1, leaving, start, zeros)

    if not len(rows):
        return stays
    leader, follower, _ = Occupancy(append_instants(rows)).find_overflows(capacity.platforms)
    indices = len(stays.start) + np.arange(len(rows))
    return append_instants(rows[~np.isin(indices, np.append(leader, follower))])


def _add_portion_stays(stays: Stays, couplings: Couplings, capacity: PlatformCapacity) -> Stays:
    """Return `stays`, and those of the trips that join or leave another at a single platform.

    Such a portion may arrive long before the rest of its train, or leave long after it.
    """
    passages, is_first = stays.passages, couplings.is_first
    is_last = np.roll(is_first, -1)
    if not len(is_first):
        return stays
    # The calls at which the runs to and from each stay start.
    before = np.append(couplings.follower[is_first] - 1, couplings.leader[is_last])
    after = np.append(couplings.leader[is_first], couplings.follower[is_last] + 1)
    arriving = np.searchsorted(passages.call, before, side="right") - 1
    leaving = np.searchsorted(passages.call, after).clip(max=len(passages) - 1)
    direction = capacity.direction[EXIT][passages.section][arriving]
    mask = (passages.call[arriving] == before) & (passages.call[leaving] == after)
    mask &= capacity.platforms[direction] == 1
    start = passages.times[EXIT][arriving]
    duration = passages.events.fold_times(passages.times[ENTRY][leaving] - start)
    return _append_stays(stays, *(a[mask] for a in (direction, arriving, leaving, start, duration)))


def _append_stays(stays: Stays, *columns: IntArray) -> Stays:
    """Return `stays` followed by more, whose `columns` are the arrays of `Stays` in order."""
    existing = stays.direction, stays.arriving, stays.leaving, stays.start, stays.duration
    return Stays(stays.passages, *map(np.append, existing, columns, strict=True))
