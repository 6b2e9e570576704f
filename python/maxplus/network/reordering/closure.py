"""Temporary closures of a part of a line, and the runs that they affect."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from maxplus._io.document import to_time
from maxplus._utils.arrays import IntArray, mark_group_starts
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_time
from maxplus._utils.ticks import MAX_DURATION_MINUTES, to_ticks
from maxplus._utils.validation import validate_real
from maxplus.network.conflicts.resources import Layout
from maxplus.timetable.edits import find_stop


@dataclass(frozen=True)
class Closure:
    """A time during which no train may be between two stops, in either direction.

    Trains wait at their last stop before the closed part. None is cancelled, turned or diverted.

    Attributes:
        from_stop: The stop at one end of the closed part.
        to_stop: The stop at its other end.
        start: The start of the closure: minutes after midnight or after the start of period 0, or a
            clock time such as `"7:30"`.
        end: The end of the closure, in the same form.

    Raises:
        InputError: A time is invalid, or `end` is not after `start`.
    """

    from_stop: str
    to_stop: str
    start: float | str
    end: float | str

    def __post_init__(self) -> None:
        for name in ("from_stop", "to_stop"):
            if not isinstance(getattr(self, name), str):
                raise InputError(f"{name} of a closure must be the name of a stop")
        for name in ("start", "end"):
            time, label = getattr(self, name), f"the {name} of a closure"
            time = to_time(time, label) if isinstance(time, str) else time
            object.__setattr__(self, name, validate_real(time, label, 0, MAX_DURATION_MINUTES))
        if float(self.end) <= float(self.start):
            raise InputError(f"a closure must end after it starts, but {self}")

    def __str__(self) -> str:
        times = f"from {format_time(float(self.start))} to {format_time(float(self.end))}"
        return f"{self.from_stop} – {self.to_stop} is closed {times}"


@dataclass(frozen=True)
class ClosedRuns:
    """A row for each closure and each run of one period that crosses its sections, in ticks.

    Attributes:
        first_passage: The run's first passage in the closed sections; `last_passage` is its last.
        approach_time: The minimum time from the run's departure to the closed sections.
        closure_start: The time at which the sections close; they reopen at `closure_end`.
    """

    first_passage: IntArray
    last_passage: IntArray
    approach_time: IntArray
    closure_start: IntArray
    closure_end: IntArray

    @property
    def earliest_departure(self) -> IntArray:
        """The earliest departure with which the run enters the sections after they reopen."""
        return self.closure_end - self.approach_time


def validate_closures(closed: Closure | Iterable[Closure]) -> tuple[Closure, ...]:
    """Return one closure or several as a tuple."""
    closures = tuple(closed) if isinstance(closed, Iterable) else (closed,)
    if not all(isinstance(closure, Closure) for closure in closures):
        raise InputError('closed must be like Closure("Aby", "Dale", "7:00", "7:30"), or a list')
    return closures


def find_closed_runs(layout: Layout, closures: Iterable[Closure]) -> ClosedRuns:
    """Return the runs that cross the sections of `closures`, whatever their times."""
    passages, blocks = layout.track.passages, [np.zeros((5, 0), np.int64)]
    stop_names = passages.events.trip_data.stops["name"]
    cumulative_time = np.cumulative_sum(layout.min_run_time, include_initial=True)
    for closure in closures:
        stops = (find_stop(stop_names, stop) for stop in (closure.from_stop, closure.to_stop))
        # The lowest bit of a section is its direction.
        closed_sections = passages.find_route_sections(*stops) >> 1
        rows = np.flatnonzero(np.isin(passages.section >> 1, closed_sections))
        is_first = mark_group_starts(passages.call[rows])
        first, last = rows[is_first], rows[np.roll(is_first, -1)]
        run_start = np.searchsorted(passages.call, passages.call[first])
        approach_time = cumulative_time[first] - cumulative_time[run_start]
        times = (
            np.full(len(first), to_ticks(float(minutes), "a closure"))
            for minutes in (closure.start, closure.end)
        )
        blocks.append(np.array([first, last, approach_time, *times]))
    return ClosedRuns(*np.concatenate(blocks, axis=1))
