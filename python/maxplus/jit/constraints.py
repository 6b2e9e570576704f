"""The built-in constraints.

In a `Problem` they refer to stops by id, and times are minutes after midnight or text such as
"7:05". For `control` they refer to rows of the system, and times are integers in its unit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_choice, validate_integer
from maxplus.jit.values import (
    Headway,
    StopOrState,
    Time,
    set_fields,
    validate_duration,
    validate_headway,
    validate_stop_or_state,
    validate_time,
)


@dataclass(frozen=True)
class Deadline:
    """Requires a minimum number of departures by each of several times.

    Attributes:
        at: The id of a stop; for `control`, the row of an output.
        by: For each time, the cumulative number of departures up to and including that time.
    """

    at: StopOrState
    by: Mapping[Any, int]

    def __post_init__(self) -> None:
        if not isinstance(self.by, Mapping):
            raise InputError('by must map each time to a count, as in {"7:00": 2}')
        counts: dict[float, int] = {}
        for key, count in self.by.items():
            time = validate_time(key, "a time of by")
            counts[time] = max(counts.get(time, 0), validate_integer(count, f"the count by {key}"))
        set_fields(self, at=validate_stop_or_state(self.at, "at"), by=dict(sorted(counts.items())))


@dataclass(frozen=True)
class Peak:
    """Requires a minimum number of departures within a time window.

    Attributes:
        at: The id of a stop; for `control`, the row of a state.
        start: The start of the window, inclusive.
        end: The end of the window, inclusive.
        departures: The minimum number of departures in the window.
    """

    at: StopOrState
    start: Time
    end: Time
    departures: int = 1

    def __post_init__(self) -> None:
        start, end = validate_time(self.start, "start"), validate_time(self.end, "end")
        if end < start:
            raise InputError("the window ends before it starts. Past midnight, write 24:10")
        count = validate_integer(self.departures, "departures", 0, 2**31)
        set_fields(
            self, at=validate_stop_or_state(self.at, "at"), start=start, end=end, departures=count
        )


@dataclass(frozen=True)
class MaxWait:
    """Limits the time from an arrival to the following departure.

    Attributes:
        at: The id of a stop; for `control`, the row of a state.
        time: The maximum waiting time.
        after: For `control` only, the row of the state from which the arrival comes. By default
            the limit applies to every other state with an arc to `at`.
    """

    at: StopOrState
    time: float
    _: KW_ONLY
    after: int | None = None

    def __post_init__(self) -> None:
        after = None if self.after is None else validate_integer(self.after, "after")
        set_fields(
            self,
            at=validate_stop_or_state(self.at, "at"),
            time=validate_duration(self.time, "time"),
            after=after,
        )


@dataclass(frozen=True)
class MaxTravel:
    """Limits the time from a departure at `source` to the corresponding departure at `target`.

    A journey between two bus lines uses their connection. From a stop to itself it is a round trip.

    Attributes:
        source: The id of the first stop; for `control`, the row of a state.
        target: The id of the last stop; for `control`, the row of a state.
        time: The maximum travel time.
    """

    source: StopOrState
    target: StopOrState
    time: float

    def __post_init__(self) -> None:
        ends = {
            "source": validate_stop_or_state(self.source, "source"),
            "target": validate_stop_or_state(self.target, "target"),
        }
        set_fields(self, **ends, time=validate_duration(self.time, "time"))


@dataclass(frozen=True)
class Connection:
    """Requires the k-th bus at `target` to leave at least `walk` after the k-th bus at `source`.

    It applies to a `Problem` only.

    Attributes:
        source: The id of the stop that passengers change from.
        target: The id of the stop that they change to.
        walk: The walking time in minutes.
        departures: The departures that connect, counted from 0; by default all. A pair connects a
            departure at `source` to one with a different number at `target`.
        max_wait: The maximum time in minutes that passengers wait after the walk.
        main: With "from" or "to", the line at that end is scheduled first, and `departures` refers
            to it. Each of them connects to any bus of the other line within `max_wait`.
    """

    source: str
    target: str
    walk: float = 0
    _: KW_ONLY
    departures: Sequence[int | Sequence[int]] | None = None
    max_wait: float | None = None
    main: Literal["from", "to"] | None = None

    def __post_init__(self) -> None:
        set_fields(self, walk=validate_duration(self.walk, "walk"))
        if self.max_wait is not None:
            set_fields(self, max_wait=validate_duration(self.max_wait, "max_wait"))
        if self.departures is not None:
            if isinstance(self.departures, str) or not np.iterable(self.departures):
                raise InputError("departures must be a list, as [0, 2, [3, 5]]")
            set_fields(self, departures=tuple(map(_validate_departure, self.departures)))
        if self.main is not None:
            validate_choice(self.main, "main", ("from", "to"))
            if self.max_wait is None:
                raise InputError("a connection with a main line needs max_wait")
            if any(isinstance(item, tuple) for item in self.departures or ()):
                raise InputError("with a main line, departures must be single numbers, not pairs")


BusConstraint = Connection | Deadline | Peak | MaxWait | MaxTravel


def _validate_departure(item: object) -> int | tuple[int, ...]:
    """Return an item of `Connection.departures` as a departure number or a pair of them."""
    if isinstance(item, str) or not np.iterable(item):
        return validate_integer(item, "a departure")
    pair = tuple(validate_integer(departure, "a departure") for departure in item)
    if len(pair) != 2:
        raise InputError(f"a pair of departures has two numbers, not {len(pair)}")
    return pair


@dataclass(frozen=True)
class _HeadwayLimit:
    time: Headway
    _: KW_ONLY
    at: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        set_fields(self, time=validate_headway(self.time, "time"))
        if self.at is not None:
            rows = self.at if np.iterable(self.at) else [self.at]
            set_fields(self, at=tuple(validate_integer(row, "at") for row in rows))


class MinHeadway(_HeadwayLimit):
    """Requires consecutive occurrences of a state to be at least `time` apart.

    It applies to `control` only. For a bus line, use `Line.min_headway`.

    Attributes:
        time: The headway, or a mapping from dates to the headway that applies from each.
        at: The row of a state, or several; by default all.
    """


class MaxHeadway(_HeadwayLimit):
    """Requires consecutive occurrences of a state to be at most `time` apart.

    It applies to `control` only. For a bus line, use `Line.max_headway`.

    Attributes:
        time: The headway, or a mapping from dates to the headway that applies from each.
        at: The row of a state, or several; by default all.
    """
