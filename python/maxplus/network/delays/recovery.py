"""The recovery time from event s to event t: the minimum total slack of a path from s to t.

It is also the largest delay of s that does not delay t.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.arrays import find_group_argmin
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus._utils.validation import validate_choice
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.delays.timetable import get_clamped_core_timetable
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.network import Network, resolve_event_rows


def recovery_times(
    net: Network, event: str | int, *, direction: str = "from"
) -> NDArray[np.float64]:
    """Compute the recovery times between one event and all events.

    The recovery time from s to t is the minimum total slack of a path from s to t, and so the
    largest delay of s that does not delay t. Every train waits for its feeders; pass
    `net.without("transfer")` for the case that none does.

    Args:
        net: A network with times. Negative slack is treated as zero slack.
        event: The event's name or row.
        direction: "from" gives the event's impact: how late it can be before each other event is.
            "to" gives its sensitivity: how late each other event can be before this one is.

    Returns:
        Minutes for each row of `net.events`: 0 for `event` itself, and `inf` if there is no path.

    Raises:
        InputError: `net` has no times, `event` does not exist, or `direction` is unknown.

    Notes:
        It takes one shortest-path search, O(m log n) for n events and m activities.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 2], [9, 5], None, time=[0, 10, 17])
        >>> mp.network.recovery_times(net, 0).tolist()
        [0.0, 1.0, 3.0]
        >>> mp.network.recovery_times(net, 1, direction="to").tolist()
        [1.0, 0.0, inf]
    """
    timetable = get_clamped_core_timetable(net)
    is_backward = validate_choice(direction, "direction", ("from", "to")) == "to"
    ticks = core.compute_recovery_times(timetable, net.event(event), is_backward)
    return _convert_to_minutes(ticks)


def circuit_recovery_times(
    net: Network, events: Iterable[str | int] | None = None
) -> NDArray[np.float64]:
    """Compute how late each event can be before it delays itself in a later period.

    Args:
        net: A network with times. Negative slack is treated as zero slack.
        events: Names or rows; by default all events.

    Returns:
        For each of `events`, the minimum total slack in minutes of a path back to that event in a
        later period, or `inf` if there is no such path.

    Raises:
        InputError: `net` has no times, or an event does not exist.

    Notes:
        It takes one shortest-path search for each of `events`.

    Examples:
        >>> import maxplus as mp
        >>> ring = mp.network.Network.from_arrays([0, 1], [1, 0], [8, 45], [0, 1], [0, 10], 60)
        >>> mp.network.circuit_recovery_times(ring).tolist()
        [7.0, 7.0]
    """
    timetable = get_clamped_core_timetable(net)
    rows = resolve_event_rows(net, events)
    return _convert_to_minutes(core.compute_circuit_recovery_times(timetable, rows))


def recovery_matrix(net: Network, events: Iterable[str | int]) -> NDArray[np.float64]:
    """Compute the recovery times between all pairs of some events.

    Args:
        net: A network with times. Negative slack is treated as zero slack.
        events: Names or rows. Paths between them may pass through any event of the network.

    Returns:
        A square array, in which entry (i, j) is the recovery time in minutes from `events[j]` to
        `events[i]`, as defined for `recovery_times`. The diagonal is 0.

    Raises:
        InputError: `net` has no times, or an event does not exist.

    Notes:
        It takes one shortest-path search for each of `events`.

    Examples:
        >>> import maxplus as mp
        >>> ring = mp.network.Network.from_arrays([0, 1], [1, 0], [8, 45], [0, 1], [0, 10], 60)
        >>> mp.network.recovery_matrix(ring, [0, 1]).tolist()
        [[0.0, 5.0], [2.0, 0.0]]
    """
    timetable = get_clamped_core_timetable(net)
    rows = resolve_event_rows(net, events)
    minutes = _convert_to_minutes(core.compute_recovery_matrix(timetable, rows))
    return minutes.reshape(len(rows), len(rows)).T


def _convert_to_minutes(ticks: NDArray[np.float64]) -> NDArray[np.float64]:
    """Convert `ticks` to minutes in place, and return the array."""
    ticks /= TICKS_PER_MINUTE
    return ticks


@dataclass(frozen=True, eq=False)
class Recovery(Result):
    """The recovery times between one event and each other train, for `maxplus delay --recovery`."""

    network: Network
    event: int

    _table_fields = ("impact", "sensitivity")
    _json_fields = ("network.name", "verdict", *_table_fields, "network.assumptions")

    @property
    def impact(self) -> pl.DataFrame:
        """The trains that the event can delay; see `_find_nearest_event_per_train`."""
        return self._find_nearest_event_per_train("from")

    @property
    def sensitivity(self) -> pl.DataFrame:
        """The trains that can delay the event; see `_find_nearest_event_per_train`."""
        return self._find_nearest_event_per_train("to")

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics of the network."""
        return self.network.diagnostics

    @property
    def verdict(self) -> str:
        """A summary of the result in one or two sentences."""
        name = self.network.get_event_names([self.event])[0]
        impact_times = self.impact["recovery_time"]
        (circuit_time,) = circuit_recovery_times(self.network, [self.event])
        on_circuit = math.isfinite(circuit_time)
        feedback = f"{format_rounded_duration(circuit_time)} late before the delay returns to it"
        if impact_times.is_empty():
            ending = f" It can be {feedback}." if on_circuit else ""
            return f'No delay of "{name}" reaches another train.{ending}'
        margin = format_rounded_duration(impact_times[0])
        ending = f", and {feedback}" if on_circuit else ""
        return f'"{name}" can be {margin} late before another train is{ending}.'

    def _find_nearest_event_per_train(self, direction: str) -> pl.DataFrame:
        """Return each other train's event with the smallest recovery time, sorted by that time.

        `direction` is "from" or "to", as for `recovery_times`. The columns are the event's name,
        line and time, and recovery_time in minutes.
        """
        times = recovery_times(self.network, self.event, direction=direction)
        train = self.network.get_cached(find_trip_starts).first
        rows = find_group_argmin(train, times)
        rows = rows[np.isfinite(times[rows]) & (train[rows] != train[self.event])]
        rows = rows[np.argsort(times[rows], kind="stable")]
        events = self.network.get_event_table(rows)
        return events.select("name", "line", "time", recovery_time=times[rows])
