"""Trips with the service days on which each runs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from maxplus.timetable.trip_data import TripData

# A row of bits for each item, packed into words. A bit is a service day, and days with the same
# trips share one. The lowest bit of the first word is the day that was read.
type DaySets = NDArray[np.uint64]


@dataclass(frozen=True)
class ServiceTrips:
    """The trips of a timetable, followed by those of its source that share a day with any of them.

    Attributes:
        trip_data: The trips. If there are several days, `next` has only the links that the source
            states between two trips, and the vehicles are otherwise given by `block_id`.
        days: The days of each trip.
    """

    trip_data: TripData
    days: DaySets

    @classmethod
    def from_single_day(cls, trip_data: TripData) -> Self:
        """Return the trips of `trip_data`, which all run on one day."""
        return cls(trip_data, np.ones((trip_data.trips.height, 1), np.uint64))


def pack_days(is_running: NDArray[np.bool_]) -> DaySets:
    """Convert a mask with a row for each item and a column for each day to `DaySets`."""
    padded = np.pad(is_running, ((0, 0), (0, -is_running.shape[1] % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view("<u8")
