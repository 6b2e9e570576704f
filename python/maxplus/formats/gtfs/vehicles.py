"""Deriving each vehicle's trips from blocks and linked trips, including splits and joins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    factorize,
    find_group_argmin,
    make_sort_keys,
    pair_successors,
)
from maxplus._utils.ticks import TICKS_PER_DAY
from maxplus.formats.export_common import get_unique_names
from maxplus.formats.gtfs.diagnostics import BlocksSplit, LinkedTripsOverlap, PortionsLinked
from maxplus.formats.gtfs.feed import Feed
from maxplus.formats.import_common import build_portion_rules
from maxplus.timetable.trip_data import MODES, RAIL_MODES, TripData


class _CallLinks(NamedTuple):
    """Links in which a vehicle arrives at `from_call` and departs from `to_call`."""

    from_call: IntArray
    to_call: IntArray
    in_seat: NDArray[np.bool_]


def link_vehicles(feed: Feed, trip_data: TripData, links: pl.DataFrame) -> TripData:
    """Return `trip_data` with each vehicle's next trip, and with rules for splits and joins.

    Args:
        feed: Receives the diagnostics.
        trip_data: The trips, with their `block_id`.
        links: The transfers of type 4 and 5: `from_key`, `to_key`, `from_stop` and `to_stop` (or
            −1), and `in_seat`.
    """
    trip_count, starts, ends = trip_data.trips.height, trip_data.start_times, trip_data.end_times
    block_trips = np.flatnonzero(trip_data.trips["block_id"].is_not_null().to_numpy())
    if not len(block_trips) and links.is_empty():
        return trip_data
    block = _assign_block_numbers(feed, trip_data, block_trips)
    is_rostered = np.zeros(trip_count, np.bool_)
    is_rostered[block_trips] = _is_in_daily_duty(trip_data, block_trips, block)

    from_call, to_call, in_seat = _expand_links(feed, trip_data, links)
    trip = trip_data.get_call_column("trip")
    from_trip, to_trip = trip[from_call], trip[to_call]
    is_from_end = from_call == trip_data.last_calls[from_trip]
    is_to_start = to_call == trip_data.first_calls[to_trip]
    is_end_to_start = is_from_end & is_to_start
    is_in_order = starts[to_trip] >= trip_data.get_call_column("arrival")[from_call]

    # The candidates for a next trip. Linked trips come first, and take precedence over blocks.
    block_pairs = pair_successors(block, starts[block_trips], False)
    predecessor, successor = block_trips[block_pairs[0]], block_trips[block_pairs[1]]
    is_unlinked = ~np.isin(predecessor, from_trip[is_from_end & is_in_order])
    is_unlinked &= ~np.isin(successor, to_trip[is_to_start & is_in_order])
    predecessor = np.concatenate([from_trip[is_end_to_start], predecessor[is_unlinked]])
    successor = np.concatenate([to_trip[is_end_to_start], successor[is_unlinked]])
    if (overlaps := starts[successor] < ends[predecessor]).any():
        trip_id = trip_data.trips["trip_id"][int(successor[overlaps][0])]
        feed.diagnostics.append(LinkedTripsOverlap(count=int(overlaps.sum()), trip_id=trip_id))
        is_rostered[predecessor[overlaps]] = is_rostered[successor[overlaps]] = False
    pairs = np.flatnonzero(~overlaps & (predecessor != successor))
    for paired_trip in (predecessor, successor):
        pairs = pairs[find_group_argmin(paired_trip[pairs], pairs)]
    next_trip, runs_through = np.full(trip_count, -1), np.zeros(trip_count, np.bool_)
    next_trip[predecessor[pairs]] = successor[pairs]
    link_pairs = pairs[pairs < is_end_to_start.sum()]
    runs_through[predecessor[link_pairs]] = in_seat[is_end_to_start][link_pairs]

    is_unused = is_in_order & (next_trip[from_trip] != to_trip) & (from_trip != to_trip)
    if (is_portion := ~is_end_to_start | is_unused).any():
        trip_data = _add_portion_rules(feed, trip_data, from_call[is_portion], to_call[is_portion])
    layover = (starts[next_trip] - ends) * (next_trip >= 0)
    return trip_data.with_trip_columns(
        next=next_trip, layover=layover, rostered=is_rostered, through=runs_through
    )


def _assign_block_numbers(feed: Feed, trip_data: TripData, trips: IntArray) -> IntArray:
    """Return a number for the block of each of `trips`, equal for the trips of one vehicle.

    Several pools (agencies or modes) may use one block_id for different vehicles. Such a block is
    split by pool, unless one vehicle can make every change of pool and some pool's trips do not
    form a chain by themselves.
    """
    block_ids = trip_data.trips["block_id"].gather(trips)
    pool, block = trip_data.get_trip_column("pool")[trips], factorize(block_ids)
    sub_block = factorize(block, pool)
    if sub_block.max(initial=0) == block.max(initial=0):
        return block
    stop = trip_data.get_call_column("stop")
    starts, ends = trip_data.start_times[trips], trip_data.end_times[trips]
    origin, terminus = stop[trip_data.first_calls[trips]], stop[trip_data.last_calls[trips]]
    # One vehicle can serve all the rail modes.
    mode: IntArray = trip_data.get_trip_column("mode")[trips]
    vehicle_type = np.maximum(mode, MODES.index(RAIL_MODES[-1]))

    earlier, later, _ = pair_successors(block, starts, False)
    changes_pool = pool[earlier] != pool[later]
    is_infeasible = (terminus[earlier] != origin[later]) | (starts[later] < ends[earlier])
    is_infeasible |= vehicle_type[earlier] != vehicle_type[later]
    pair_block: IntArray = block[earlier]
    has_pool_change = np.isin(block, pair_block[changes_pool])
    has_infeasible_change = np.isin(block, pair_block[changes_pool & is_infeasible])

    earlier, later, _ = pair_successors(sub_block, starts, False)
    breaks_chain = np.bincount(sub_block)[sub_block] == 1
    breaks_chain[earlier[terminus[earlier] != origin[later]]] = True
    is_split = has_pool_change & (has_infeasible_change | ~np.isin(block, block[breaks_chain]))
    if is_split.any():
        feed.diagnostics.append(BlocksSplit(block_ids=get_unique_names(block_ids.filter(is_split))))
    return factorize(block, np.where(is_split, pool, -1))


def _is_in_daily_duty(trip_data: TripData, trips: IntArray, block: IntArray) -> NDArray[np.bool_]:
    """Return which `trips` are in a `block` that is a vehicle's day, and not one through journey.

    Such a block returns to one of its termini, or has more than three trips.
    """
    stop = trip_data.get_call_column("stop")
    termini = pl.DataFrame(
        {
            "block": block,
            "start": stop[trip_data.first_calls[trips]],
            "end": stop[trip_data.last_calls[trips]],
        }
    )
    terminus_count = pl.col("start").append(pl.col("end")).n_unique().over("block")
    trip_count = pl.len().over("block")
    is_duty = (trip_count > 1) & ((terminus_count <= trip_count) | (trip_count > 3))
    return termini.select(is_duty).to_series().to_numpy()


def _expand_links(feed: Feed, trip_data: TripData, links: pl.DataFrame) -> _CallLinks:
    """Resolve `links` between trip keys to links between calls.

    Between trips with frequencies, each instance is linked to the next one that it can reach.
    """
    key = trip_data.get_trip_column("key")
    instance_counts, trips_by_key = np.bincount(key), np.argsort(key, kind="stable")
    key_offsets = np.cumsum(instance_counts) - instance_counts
    from_key, to_key = links["from_key"].to_numpy(), links["to_key"].to_numpy()
    from_template, to_template = (trips_by_key[key_offsets[keys]] for keys in (from_key, to_key))

    def expand_calls(keys: IntArray, call_offsets: IntArray) -> tuple[IntArray, IntArray]:
        """Return, for every instance of each link's trip, the link's index and its call."""
        link = np.repeat(np.arange(links.height), instance_counts[keys])
        trip = trips_by_key[concatenate_ranges(key_offsets[keys], instance_counts[keys])]
        return link, trip_data.first_calls[trip] + call_offsets[link]

    from_call, to_call = _find_link_calls(trip_data, links, from_template, to_template)
    from_link, from_call = expand_calls(from_key, from_call - trip_data.first_calls[from_template])
    to_link, to_call = expand_calls(to_key, to_call - trip_data.first_calls[to_template])
    arrival = make_sort_keys(from_link, trip_data.get_call_column("arrival")[from_call])
    departure = make_sort_keys(to_link, trip_data.get_call_column("departure")[to_call])
    departure_order = np.argsort(departure, kind="stable")
    position = np.searchsorted(departure[departure_order], arrival)
    match = np.concatenate([departure_order, [-1]])[position]
    is_single = ((instance_counts[from_key] == 1) & (instance_counts[to_key] == 1))[from_link]
    match[is_single] = np.searchsorted(to_link, from_link[is_single])
    # A trip that seems to depart over 12 hours too early belongs to the next service day.
    is_same_day = departure[match] > arrival - TICKS_PER_DAY // 2
    rows = np.flatnonzero((match >= 0) & (to_link[match] == from_link) & is_same_day)
    rows = np.sort(rows[find_group_argmin(match[rows], -arrival[rows])])
    unmatched_links = np.setdiff1d(np.arange(links.height), from_link[rows])
    unmatched_ids = trip_data.trips["trip_id"].gather(from_template[unmatched_links])
    feed.report_skipped_rows("transfers", "link_to_other_day", unmatched_ids)
    in_seat = links["in_seat"].gather(from_link[rows]).to_numpy()
    return _CallLinks(from_call[rows], to_call[match[rows]], in_seat)


def _find_link_calls(
    trip_data: TripData, links: pl.DataFrame, from_trip: IntArray, to_trip: IntArray
) -> tuple[IntArray, IntArray]:
    """Return the call at which each link leaves `from_trip`, and that at which it joins `to_trip`.

    They are at the link's stops if the trips call there, and else at the ends of the trips.
    """
    stop, hop_counts = trip_data.get_call_column("stop"), trip_data.call_counts - 1

    def find_calls(trips: IntArray, stops: IntArray, *, is_arrival: bool) -> IntArray:
        """Return each trip's last arrival or first departure: at its stop, or else anywhere."""
        calls = concatenate_ranges(trip_data.first_calls[trips] + is_arrival, hop_counts[trips])
        link = np.repeat(np.arange(len(trips)), hop_counts[trips])
        is_other_stop = stop[calls] != stops[link]
        return calls[find_group_argmin(link, is_other_stop, -calls if is_arrival else calls)]

    # Trips that overlap in time can be linked only where one starts or ends along the other.
    terminus, origin = stop[trip_data.last_calls[from_trip]], stop[trip_data.first_calls[to_trip]]
    overlaps = trip_data.start_times[to_trip] < trip_data.end_times[from_trip]
    overlaps &= terminus != origin
    from_stop, to_stop = links["from_stop"].to_numpy(), links["to_stop"].to_numpy()
    from_stop = np.where(from_stop < 0, to_stop, from_stop)
    to_stop = np.where(to_stop < 0, from_stop, to_stop)
    from_stop = np.where(overlaps & (from_stop < 0), origin, from_stop)
    from_call = find_calls(from_trip, from_stop, is_arrival=True)
    to_stop = np.where(overlaps & (to_stop < 0), stop[from_call], to_stop)
    return from_call, find_calls(to_trip, to_stop, is_arrival=False)


def _add_portion_rules(
    feed: Feed, trip_data: TripData, from_call: IntArray, to_call: IntArray
) -> TripData:
    """Set the rules by which each departure `to_call` waits for the arrival `from_call`."""
    portions = build_portion_rules(trip_data, from_call, to_call, rank=0)
    stop_names = get_unique_names(trip_data.stops["name"].gather(portions["to_stop"]))
    feed.diagnostics.append(PortionsLinked(stops=stop_names, link_count=len(from_call)))
    return replace(trip_data, rules=portions)
