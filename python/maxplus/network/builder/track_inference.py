"""The track and platforms of a finished network, whose trips are reconstructed if it has none."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.network.builder.baseline import Baseline
from maxplus.network.builder.platform_capacity import (
    UNLIMITED_PLATFORMS,
    Assignment,
    Occupancy,
    PlatformCapacity,
    Stays,
    find_stays,
    infer_capacity,
)
from maxplus.network.builder.platforms import PlatformStays, find_platform_stays
from maxplus.network.builder.reconstruction import reconstruct_events
from maxplus.network.builder.stored_railway import place_on_stored_railway
from maxplus.network.builder.track import Track, infer_track_assignment
from maxplus.network.builder.turnarounds import TripLinks
from maxplus.network.graph import HEADWAY
from maxplus.network.network import Network


class PlatformOrders(NamedTuple):
    """Departure events, and the next arrival at the platform of each, `slack` ticks apart."""

    source: NDArray[np.uint32]
    target: NDArray[np.uint32]
    slack: IntArray


def get_assignment(net: Network) -> Assignment:
    """Return the tracks and the vehicles of a network's trips. Call it through `net.get_cached`."""
    if (placement := net.get_cached(place_on_stored_railway)) is not None:
        return placement.assignment
    if (info := net.build_info) is None:
        track, _ = infer_track_assignment(reconstruct_events(net))
        empty = np.zeros(0, np.int64)
        return Assignment(track, TripLinks(empty, empty), empty)
    assert isinstance(info.assignment, Assignment)
    return info.assignment


def infer_track(net: Network) -> Track:
    """Return the assignment of a network's trains to tracks. Call it through `net.get_cached`."""
    return net.get_cached(get_assignment).track


def infer_platform_stays(net: Network) -> list[PlatformStays]:
    """Return the stays at named platforms, and at stops with a given number of platforms."""
    assignment = net.get_cached(get_assignment)
    track = assignment.track
    return find_platform_stays(track.events, track.couplings, assignment.links)


def infer_platform_capacity(net: Network) -> PlatformCapacity:
    """Return the platforms of each direction of each stop. Call it through `net.get_cached`."""
    assignment = net.get_cached(get_assignment)
    placed = net.build_info or net.get_cached(place_on_stored_railway)
    if placed is None:
        return infer_capacity(assignment)
    assert isinstance(placed.baseline, Baseline)
    return placed.baseline.platform_capacity.extend_to(assignment.track.passages)


def infer_stays(net: Network) -> Stays:
    """Return all stays, passes included, that `infer_platform_capacity` limits."""
    capacity = net.get_cached(infer_platform_capacity)
    is_limited = capacity.platforms < UNLIMITED_PLATFORMS
    return find_stays(net.get_cached(get_assignment), capacity, is_limited)


def find_platform_orders(net: Network) -> PlatformOrders:
    """Return the orders of trains that keep each stop within its inferred number of platforms.

    No stop overflows if each source is shifted by at most `slack` more than its target.
    """
    assignment, capacity = net.get_cached(get_assignment), net.get_cached(infer_platform_capacity)
    is_limited = capacity.platforms < UNLIMITED_PLATFORMS
    is_limited &= assignment.track.events.assumptions.headway is not None
    no_passes = np.zeros(capacity.direction.shape[1], np.bool_)
    stays = find_stays(assignment, capacity, is_limited, no_passes)
    leader, follower, gap = Occupancy(stays).pair_successors(capacity.platforms)
    source = stays.find_anchors(leader, is_departure=True).event
    target = stays.find_anchors(follower, is_departure=False).event
    # The gap is a tick short behind a stay without duration. Whole seconds keep it on the grid.
    slack = gap.clip(0) // TICKS_PER_SECOND * TICKS_PER_SECOND
    return PlatformOrders(source, target, slack)


def list_single_track_sections(net: Network) -> list[tuple[str, str]]:
    """Return the names of the two stops of each single-track section."""
    if (info := net.build_info) is not None:
        has_user_tracks = info.assumptions.single_track or info.assumptions.tracks
        if not has_user_tracks and info.selection.trip_data.tracks is None:
            return []
    elif not (net.graph.kind == HEADWAY).any() or net.events["stop"].has_nulls():
        return []
    track = net.get_cached(infer_track)
    stops = track.passages.section_start.reshape(-1, 2)[track.declared.track_count[::2] == 1]
    names = track.events.trip_data.stops["name"]
    return list(zip(names.gather(stops[:, 0]), names.gather(stops[:, 1]), strict=True))
