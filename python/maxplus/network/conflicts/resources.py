"""The resources that trains use in turn: a track, a block of single track, a platform.

A *point* is an event, or a stop that a train passes without an event. The latter are numbered after
the events. A *passage* is one train's traversal of the section between two adjacent stops. Times
are in ticks.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, mark_group_starts
from maxplus.network.builder.passages import ENTRY
from maxplus.network.builder.track import Track
from maxplus.timetable.edits import find_stop

type BoolArray = NDArray[np.bool_]

# The kinds of conflict: trains in one direction, opposing trains on single track, platforms.
FOLLOWING, OPPOSING, PLATFORM = range(3)
# A single day is treated as a period that is too long to repeat.
SINGLE_DAY_PERIOD = 2**50


@dataclass(frozen=True)
class Endpoints:
    """The start, or the end, of each of some uses of resources.

    Attributes:
        time: The scheduled time as in the train's trip, not reduced modulo the period.
        previous_event: The train's last event at or before the point, and `time_since` its age.
        next_event: Its first event at or after the point, and `time_until` the time to it.
        uncertainty: The possible error of an estimated passing time.
        headway: For `FOLLOWING`, the minimum time to the next train. Otherwise the minimum time
            since the previous train released the resource. −1 if there is none.
    """

    point: IntArray
    time: IntArray
    stop: IntArray
    previous_event: IntArray
    time_since: IntArray
    next_event: IntArray
    time_until: IntArray
    uncertainty: IntArray
    headway: IntArray

    def take_rows(self, rows: IntArray) -> Self:
        """Return the endpoints with these indices."""
        return type(self)(*(column[rows] for column in vars(self).values()))

    def select_where(self, mask: BoolArray, other: Self) -> Self:
        """Return these endpoints where `mask` is true, and those of `other` elsewhere."""
        columns = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(np.where(mask, *pair) for pair in columns))


@dataclass(frozen=True)
class ResourceUses:
    """The uses of one `kind` of resource by the trains of one period.

    Attributes:
        resource: A number for the resource. Two uses of one resource must be ordered; on single
            track, only if their `direction` differs.
        row: The first passage of the use, or at a platform its call.
        endpoints: The start and the end of the use.
        capacity: The number of trains that each use's resource holds at once.
        approach: At platforms, the train's point at the previous stop, and the scheduled time since
            then, which is 0 at its origin.
        adjacent_passages: At platforms, the passages by which the trip arrives and leaves, or −1.
    """

    kind: int
    resource: IntArray
    direction: IntArray
    row: IntArray
    trip: IntArray
    endpoints: tuple[Endpoints, Endpoints]
    capacity: IntArray
    approach: tuple[IntArray, IntArray] | None = None
    adjacent_passages: tuple[IntArray, ...] = ()

    @property
    def release_time(self) -> IntArray:
        """The scheduled time from which each use no longer counts. It lasts at least a tick."""
        start, end = self.endpoints
        return np.maximum(end.time, start.time + 1)

    @property
    def arc_endpoints(self) -> tuple[tuple[Endpoints, Endpoints], ...]:
        """For each arc that orders two uses, the endpoints of the leader and of the follower."""
        start, end = self.endpoints
        return ((start, start), (end, end)) if self.kind == FOLLOWING else ((end, start),)


@dataclass(frozen=True)
class Layout:
    """A network's track, and the points and resource uses of its trains.

    Attributes:
        time: The scheduled time of each point in period 0.
        passage_endpoints: The start and the end of each passage.
        min_run_time: The minimum running time of each passage.
        ends_inside_block: For each passage, whether it ends within a block of single track, where
            trains cannot pass each other.
        can_overtake: For each passage, whether the stop at its entry has a track for overtaking.
        uses: Those of tracks, of blocks of single track, of the platforms of each direction of a
            stop, and then of named platforms and of stops with a given number.
    """

    track: Track
    period: int
    time: IntArray
    passage_endpoints: tuple[Endpoints, Endpoints]
    min_run_time: IntArray
    ends_inside_block: BoolArray
    can_overtake: BoolArray
    uses: tuple[ResourceUses, ...]

    @property
    def allows_overtaking(self) -> BoolArray:
        """For each passage, whether following trains may change their order at its entry."""
        return self.can_overtake & ~np.roll(self.ends_inside_block, 1)

    def list_overtaking_stops(self) -> tuple[str, ...]:
        """Return the names of the stops at which a train may be overtaken on its way."""
        is_allowed = self.allows_overtaking & ~mark_group_starts(self.track.passages.trip)
        stops = np.unique(self.passage_endpoints[ENTRY].stop[is_allowed])
        return tuple(self.track.events.trip_data.stops["name"].gather(stops))

    def with_overtaking_stops(self, names: Iterable[str]) -> Self:
        """Return the layout in which just the stops `names` have a track for overtaking.

        Raises:
            InputError: A name is unknown.
        """
        stop_names = self.track.events.trip_data.stops["name"]
        stops = [find_stop(stop_names, str(name)) for name in names]
        following, opposing, directions, *others = self.uses
        minimum = 1 + np.isin(directions.endpoints[0].stop, stops)
        directions = replace(directions, capacity=np.maximum(directions.capacity, minimum))
        return replace(
            self,
            can_overtake=np.isin(self.passage_endpoints[ENTRY].stop, stops),
            uses=(following, opposing, directions, *others),
        )
