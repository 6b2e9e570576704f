"""The numeric part of a network: read-only arrays in ticks, in the types that the core takes."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.ticks import MAX_MINUTES, TICKS_PER_MINUTE
from maxplus._utils.validation import reject_where, validate_choice

EVENT_TYPES = ("arrival", "departure", "pass")

# The order matters: `kind <= DWELL` selects the activities within a trip, and
# `kind <= TURNAROUND` those of a vehicle.
KINDS = ("run", "dwell", "turnaround", "headway", "transfer", "other", "coupling")
RUN, DWELL, TURNAROUND, HEADWAY, TRANSFER, OTHER, COUPLING = range(len(KINDS))
# A coupling fixes the offset between two events, so no time can be added to it.
TIMED_KINDS = KINDS[:COUPLING]

ORIGINS = ("given", "measured", "norm")
GIVEN, MEASURED, NORM = range(len(ORIGINS))

# The global assumptions that the sensitivity analysis varies. Index 0 means none of them.
GLOBAL_SETTINGS = ("", "running", "turnaround", "headway")

ACTIVITY_DTYPES = {
    "source": np.uint32,
    "target": np.uint32,
    "minimum": np.int64,
    "tokens": np.uint32,
    "kind": np.uint8,
    "original_minimum": np.int64,
    "origin": np.uint8,
    "is_inferred": np.bool_,
    "global_setting": np.uint8,
    "embedded_run_time": np.int64,
}
_CHUNK_SIZE = 2**16


def to_kind_codes(kinds: str | Iterable[str]) -> list[int]:
    """Return the indices in `KINDS` of one or several kinds of activity, or raise `InputError`."""
    names = list(kinds) if isinstance(kinds, Iterable) and not isinstance(kinds, str) else [kinds]
    return [KINDS.index(validate_choice(name, "a kind of activity", KINDS)) for name in names]


def compute_min_tokens(
    source_time: NDArray[np.int64],
    target_time: NDArray[np.int64],
    min_duration: NDArray[np.int64] | int,
    period: int,
) -> NDArray[np.uint32]:
    """Return the fewest tokens, at least 0, with which each activity lasts `min_duration` or more.

    That is ⌈(min_duration + source_time − target_time) ÷ period⌉. All arguments are in ticks, and
    the arrays have an item for each activity.
    """
    tokens: NDArray[np.int64] = np.maximum(
        -((target_time - source_time - min_duration) // period), 0
    )
    reject_where(tokens >= 2**31 - 1, tokens, "tokens", "that is too many periods for an activity")
    return tokens.astype(np.uint32)


@dataclass(frozen=True, eq=False)
class EventGraph:
    """A timed event graph. Times are in ticks, and every array but `time` is over the activities.

    Attributes:
        event_count: The number of events.
        source: The event at which each activity starts.
        target: The event at which it ends.
        minimum: Its minimum duration.
        tokens: The number of period boundaries that it spans.
        kind: Its index in `KINDS`.
        time: The scheduled time of each event, or `None` without a timetable.
        period: `None` for a single day, or if no period is known.
        original_minimum: Each minimum before it was fitted, that is reduced, to the scheduled
            duration. `None` if none was. Read it through `unfitted_minimum`.
        origin: The index in `ORIGINS` of each minimum. Read it through `origins`.
        is_inferred: Marks the turnarounds that were matched at termini, not read from the source.
        global_setting: The index in `GLOBAL_SETTINGS` of the assumption that sets each minimum.
        embedded_run_time: The part of each unfitted minimum that is a minimum running time, such
            as the empty run within a turnaround. It is 0 for runs.
    """

    event_count: int
    source: NDArray[np.uint32]
    target: NDArray[np.uint32]
    minimum: NDArray[np.int64]
    tokens: NDArray[np.uint32]
    kind: NDArray[np.uint8]
    time: NDArray[np.int64] | None = None
    period: int | None = None
    original_minimum: NDArray[np.int64] | None = None
    origin: NDArray[np.uint8] | None = None
    is_inferred: NDArray[np.bool_] | None = None
    global_setting: NDArray[np.uint8] | None = None
    embedded_run_time: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        for name, dtype in {**ACTIVITY_DTYPES, "time": np.int64}.items():
            if (values := getattr(self, name)) is None:
                continue
            array = np.require(values, dtype, ["C", "A"])
            array.flags.writeable = False
            object.__setattr__(self, name, array)
            if name != "time" and len(array) != len(self.source):
                raise InputError(
                    f"source has {len(self.source)} items, but {name} has {len(array)}"
                )
        for name, events in (("source", self.source), ("target", self.target)):
            if events.max(initial=0) >= self.event_count:
                cause = f"there are only {self.event_count} events"
                reject_where(events >= self.event_count, events, name, cause)
        if self.period is None:
            if self.time is not None and self.tokens.max(initial=0):
                cause = "a timetable without a period has no tokens. Give the period"
                reject_where(self.tokens != 0, self.tokens, "tokens", cause)
        elif self.period <= 0:
            raise InputError("the period must be more than 0")
        else:
            max_tokens = min(4 * MAX_MINUTES * TICKS_PER_MINUTE // self.period, 2**31)
            cause = f"with this period, an activity can have at most {max_tokens:,} tokens"
            reject_where(self.tokens > max_tokens, self.tokens, "tokens", cause)

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickling through the constructor makes the arrays read-only again.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def slack(self) -> NDArray[np.int64] | None:
        """The scheduled duration minus the minimum of each activity, or `None` without times."""
        if self.time is None:
            return None
        slack = self.compute_durations()
        slack -= self.minimum
        slack.flags.writeable = False
        return slack

    @property
    def unfitted_minimum(self) -> NDArray[np.int64]:
        """Each minimum before it was fitted to the scheduled duration."""
        return self.minimum if self.original_minimum is None else self.original_minimum

    @property
    def origins(self) -> NDArray[np.uint8]:
        """The origin of each minimum. Without `origin`: `NORM` if it was fitted, else `GIVEN`."""
        if self.origin is not None:
            return self.origin
        if self.original_minimum is None:
            return np.broadcast_to(np.uint8(GIVEN), len(self.source))
        return np.where(self.original_minimum > self.minimum, NORM, GIVEN).astype(np.uint8)

    def compute_durations(self) -> NDArray[np.int64]:
        """Return the scheduled duration of each activity as a new array. `time` must be set."""
        assert self.time is not None
        durations = self.time.take(self.target)
        # Chunks keep the temporary arrays small.
        for start in range(0, len(durations), _CHUNK_SIZE):
            rows = slice(start, start + _CHUNK_SIZE)
            durations[rows] -= self.time.take(self.source[rows])
            if self.period is not None:
                durations[rows] += np.multiply(self.tokens[rows], self.period, dtype=np.int64)
        return durations

    def compute_row_durations(self, rows: NDArray[Any]) -> NDArray[np.int64]:
        """Return `compute_durations()[rows]`, in time linear in the number of `rows`."""
        assert self.time is not None
        source, target = self.source[rows], self.target[rows]
        durations: NDArray[np.int64] = self.time[target] - self.time[source]
        durations += self.tokens[rows].astype(np.int64) * (self.period or 0)
        return durations

    def has_kind(self, kinds: str | Iterable[str]) -> NDArray[np.bool_]:
        """Return a mask of the activities whose kind is among the names in `kinds`."""
        is_selected = np.zeros(len(KINDS), np.bool_)
        is_selected[to_kind_codes(kinds)] = True
        return is_selected[self.kind]

    def filter_activities(self, mask: NDArray[np.bool_]) -> Self:
        """Return the graph with all events, and only the activities where `mask` is true."""
        arrays = {name: getattr(self, name) for name in ACTIVITY_DTYPES}
        return replace(
            self, **{name: array[mask] for name, array in arrays.items() if array is not None}
        )
