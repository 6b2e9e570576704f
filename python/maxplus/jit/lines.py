"""Bus lines and their stops."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.jit.values import (
    Headway,
    Time,
    set_fields,
    validate_duration,
    validate_headway,
    validate_time,
)


@dataclass(frozen=True)
class Stop:
    """A stop of one line in one direction.

    Attributes:
        id: The unique identifier by which constraints refer to it.
        run: The running time in minutes to the next stop, or from the last stop to the first.
        name: The name shown to passengers; by default the id.
        buses: The number of buses that start the day here. They serve its first departures.
        timing_point: Whether buses wait here until their scheduled time. Otherwise they depart on
            arrival.
        lat: The latitude in degrees, for GTFS and maps.
        lon: The longitude in degrees.
    """

    id: str
    run: float
    _: KW_ONLY
    name: str = ""
    buses: int = 0
    timing_point: bool = True
    lat: float | None = None
    lon: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not self.id or not isinstance(self.name, str):
            raise InputError("a stop's id and name must be text, and its id not empty")
        run = validate_duration(self.run, "run")
        buses = validate_integer(self.buses, "buses", 0, 2**31)
        set_fields(self, run=run, buses=buses, name=self.name or self.id)
        if buses and not self.timing_point:
            raise InputError(f'buses start at "{self.id}", so it must be a timing point')
        if self.lat is not None or self.lon is not None:
            if self.lat is None or self.lon is None:
                raise InputError("give both lat and lon, or neither")
            lat = validate_real(self.lat, "lat", -90, 90)
            lon = validate_real(self.lon, "lon", -180, 180)
            set_fields(self, lat=lat, lon=lon)

    def __str__(self) -> str:
        return self.id if self.name == self.id else f"{self.name} ({self.id})"


@dataclass(frozen=True, repr=False)
class Line:
    """A bus line: a closed loop of stops that covers both directions.

    Attributes:
        name: The name shown to passengers.
        departures: The number of departures from each stop.
        stops: The stops in the order in which they are served.
        min_headway: The minimum time in minutes between two buses at any stop: a number, or a
            mapping from times of day to the value from then on, as in `{"6:00": 10, "7:00": 4}`.
        max_headway: The maximum, in the same form; `None` for no limit.
        earliest: The earliest time of any departure; by default midnight.
    """

    name: str
    departures: int
    stops: Sequence[Stop]
    _: KW_ONLY
    min_headway: Headway = 0
    max_headway: Headway | None = None
    earliest: Time | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError("a line's name must be text, and not empty")
        stops = tuple(self.stops) if np.iterable(self.stops) else ()
        if not stops or not all(isinstance(stop, Stop) for stop in stops):
            raise InputError("stops must be a list of at least one stop")
        if not any(stop.buses for stop in stops):
            raise InputError(f'line "{self.name}" has no bus. Give "buses" where they start')
        set_fields(self, stops=stops, departures=validate_integer(self.departures, "departures", 1))
        set_fields(self, min_headway=validate_headway(self.min_headway, "min_headway"))
        if self.max_headway is not None:
            set_fields(self, max_headway=validate_headway(self.max_headway, "max_headway"))
        if self.earliest is not None:
            set_fields(self, earliest=validate_time(self.earliest, "earliest"))

    @cached_property
    def legs(self) -> tuple[tuple[Stop, ...], ...]:
        """The loop, split where buses start. Each leg ends with the first stop of the next."""
        starts = [index for index, stop in enumerate(self.stops) if stop.buses]
        ends, two_loops = [*starts[1:], starts[0] + len(self.stops)], (*self.stops, *self.stops)
        return tuple(two_loops[start : end + 1] for start, end in zip(starts, ends, strict=True))

    def __repr__(self) -> str:
        stops = format_count(len(self.stops), "stop")
        return f"<Line {self.name!r}: {stops}, {format_count(self.departures, 'departure')}>"
