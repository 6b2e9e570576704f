"""Trains that run coupled, inferred from equal times between stops at which both call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize, find_first_occurrences
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.events import NO_SETTING, Activities, Events, Mask
from maxplus.network.builder.passages import ENTRY, PassagePairs, Passages
from maxplus.network.graph import COUPLING
from maxplus.timetable.edits import match_trips
from maxplus.timetable.trip_data import MODES

# The published times of two portions of one train may differ by this much through rounding.
_ROUNDING_TOLERANCE = 2 * TICKS_PER_MINUTE


@dataclass(frozen=True)
class Couplings:
    """The runs that two trips make as one train, in running order.

    Attributes:
        events: The events of the trips.
        leader: The call at which each run starts, in the trip that represents the train.
        follower: The same call in the other trip.
        is_first: Whether the trips are joined at that call, and so were separate before.
    """

    events: Events
    leader: IntArray
    follower: IntArray
    is_first: Mask

    def build_activities(self) -> Activities:
        """Return activities in both directions that fix the offset between the trips' events."""
        arrival, departure = self.events.arrival_event, self.events.departure_event
        # Where one trip passes and the other has a dwell of no time, only the arrivals are linked.
        leader_passes, follower_passes = (
            arrival[calls] == departure[calls] for calls in (self.leader, self.follower)
        )
        links_departure = self.is_first | (leader_passes == follower_passes)
        leader, follower = (
            np.append(departure[calls[links_departure]], arrival[calls + 1])
            for calls in (self.leader, self.follower)
        )
        leader, follower = np.unique([leader, follower], axis=1)
        source, target = np.append(leader, follower), np.append(follower, leader)
        offsets = _compute_time_offsets(self.events, leader, follower)
        offsets = np.append(offsets, -offsets)
        return self.events.make_activities(COUPLING, source, target, offsets, offsets, NO_SETTING)

    def to_table(self) -> pl.DataFrame:
        """Return a row for each sequence of coupled runs: trip, with_trip, from_stop, to_stop."""
        trip_data = self.events.trip_data
        trip, stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
        first, last = np.flatnonzero(self.is_first), np.flatnonzero(np.roll(self.is_first, -1))
        trip_names, stop_names = trip_data.trips["name"], trip_data.stops["name"]
        return pl.DataFrame(
            {
                "trip": trip_names.gather(trip[self.leader[first]]),
                "with_trip": trip_names.gather(trip[self.follower[first]]),
                "from_stop": stop_names.gather(stop[self.leader[first]]),
                "to_stop": stop_names.gather(stop[self.leader[last] + 1]),
            }
        )


def infer_couplings(passages: Passages, pairs: PassagePairs) -> Couplings:
    """Find the rail trips that run coupled, among `pairs` that enter a section together."""
    events = passages.events
    trip_data, is_tie = events.trip_data, pairs.gaps[ENTRY] == 0
    is_simultaneous = np.zeros(len(passages), np.bool_)
    is_simultaneous[pairs.leader[is_tie]] = is_simultaneous[pairs.follower[is_tie]] = True
    rows = np.flatnonzero(is_simultaneous)
    is_rail = trip_data.get_trip_column("mode")[passages.trip[rows]] == MODES.index("rail")
    rows = rows[passages.is_at_call[ENTRY][rows] & is_rail]
    follower, trip = passages.call[rows], trip_data.get_call_column("trip")
    departure = trip_data.get_call_column("departure")[follower]
    duration = trip_data.get_call_column("arrival")[follower + 1] - departure
    group = factorize(passages.link[rows], events.fold_times(departure), duration)
    leader = follower[find_first_occurrences(group)][group]
    is_coupled = trip[leader] != trip[follower]
    for names in events.assumptions.uncoupled if is_coupled.any() else ():
        is_first, is_second = (match_trips(trip_data, [name], strict=False) for name in names)
        is_coupled &= ~(is_first[trip[leader]] & is_second[trip[follower]])
        is_coupled &= ~(is_second[trip[leader]] & is_first[trip[follower]])
    if trip_data.platform_names is not None and is_coupled.any():
        platform_names = trip_data.platform_names.extend_constant(None, 1)
        platform = trip_data.get_call_column("platform", -1)
        # The portions of one train may stop at different sectors of a platform, such as 7A and 7B.
        tracks = platform_names.str.extract(r"^(\d+)").fill_null(platform_names)
        differs_at_start, differs_at_end = (
            tracks.gather(platform[leader + side]) != tracks.gather(platform[follower + side])
            for side in (0, 1)
        )
        is_coupled &= ~(differs_at_start | differs_at_end).fill_null(False).to_numpy()
    leader, follower = _fill_rounding_gaps(events, leader[is_coupled], follower[is_coupled])

    # Trains join and split only where both stop, so trim each sequence of runs to such calls.
    is_passing = trip_data.get_call_column("passing", False)
    sequence = np.cumsum(_mark_sequence_starts(leader, follower))
    can_join, can_split = (
        ~is_passing[leader + side] & ~is_passing[follower + side] for side in (0, 1)
    )
    last_join = np.maximum.accumulate(sequence * can_join)
    next_split = np.minimum.accumulate(np.where(can_split, sequence, len(follower) + 1)[::-1])[::-1]
    is_coupled = (last_join == sequence) & (next_split == sequence)
    return make_couplings(events, leader[is_coupled], follower[is_coupled])


def make_couplings(events: Events, leader: IntArray, follower: IntArray) -> Couplings:
    """Return the couplings of the runs from the calls `leader` and `follower`, which is sorted."""
    return Couplings(events, leader, follower, _mark_sequence_starts(leader, follower))


def _mark_sequence_starts(leader: IntArray, follower: IntArray) -> Mask:
    """Return a mask of the pairs of calls that do not directly follow the previous pair.

    `leader` and `follower` have, for each pair, the call's row in each of the two coupled trips.
    """
    return np.asarray((np.diff(follower, prepend=-2) != 1) | (np.diff(leader, prepend=-2) != 1))


def _compute_time_offsets(events: Events, leader: NDArray[Any], follower: NDArray[Any]) -> IntArray:
    """Return the ticks from each `leader` event to its `follower`, within ± half a period."""
    offsets: IntArray = events.time[follower] - events.time[leader]
    period = events.period
    return offsets if period is None else (offsets + period // 2) % period - period // 2


def _fill_rounding_gaps(
    events: Events, leader: IntArray, follower: IntArray
) -> tuple[IntArray, IntArray]:
    """Add the runs between two coupled runs, if the trips' times there differ only by rounding.

    Both the arguments and the results are the calls at which the coupled runs start.
    """
    trip, stop = (events.trip_data.get_call_column(column) for column in ("trip", "stop"))
    gap_sizes = np.diff(follower) - 1
    is_same_trips = (np.diff(trip[leader]) == 0) & (np.diff(trip[follower]) == 0)
    gap_sizes *= (np.diff(leader) == gap_sizes + 1) & is_same_trips
    gap_leader, gap_follower = (
        concatenate_ranges(calls[:-1] + 1, gap_sizes) for calls in (leader, follower)
    )
    is_mismatch = stop[gap_leader + 1] != stop[gap_follower + 1]
    for event in (events.departure_event, events.arrival_event[1:]):
        offsets = _compute_time_offsets(events, event[gap_leader], event[gap_follower])
        is_mismatch |= np.abs(offsets) > _ROUNDING_TOLERANCE
    gap = np.repeat(np.arange(len(gap_sizes)), gap_sizes)
    is_filled = ~np.isin(gap, gap[is_mismatch])
    leader = np.append(leader, gap_leader[is_filled])
    follower = np.append(follower, gap_follower[is_filled])
    order = np.argsort(follower, kind="stable")
    return leader[order], follower[order]
