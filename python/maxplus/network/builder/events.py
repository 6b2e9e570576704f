"""The events of a timetable's calls, and the creation of activities between them."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import round_to_ticks
from maxplus.network.assumptions import (
    Assumptions,
    get_global_value,
    list_overrides,
    resolve_overrides,
)
from maxplus.network.graph import GLOBAL_SETTINGS
from maxplus.timetable.trip_data import TripData

type Mask = NDArray[np.bool_]
# The side of a transfer rule: the arriving trip, or the departing one.
type RuleSide = Literal["from", "to"]

# "running" is in per cent, and the others in minutes. A dwell of NaN is the scheduled dwell.
DEFAULT_SETTINGS = {"running": 95.0, "dwell": np.nan, "transfer_time": 2.0, "meet": 0.5}
# In minutes, in the order of `RAIL_MODES`. Trams run on sight.
DEFAULT_HEADWAYS = {"rail": 2.0, "metro": 1.5, "tram": 1.0}


@dataclass(frozen=True)
class Setting:
    """The resolved values of one assumption for a list of calls or activities.

    Attributes:
        key: The field of `Assumptions`.
        value: In minutes, or in per cent for "running". NaN means that there is no value.
        is_given: Whether the user gave each value, so that it is enforced and never fitted.
        is_global: Whether each value follows the global assumption, and not an override.
    """

    key: str
    value: NDArray[np.float64]
    is_given: Mask
    is_global: Mask

    @property
    def ticks(self) -> NDArray[np.int64]:
        """The values in ticks. It requires that no value is NaN."""
        return round_to_ticks(self.value)

    def select_rows(self, rows: NDArray[Any]) -> Setting:
        """Return the entries that `rows`, an array of indices or a mask, selects."""
        return Setting(self.key, self.value[rows], self.is_given[rows], self.is_global[rows])

    def mark_overridden(self, mask: Mask, *, is_given: bool) -> Setting:
        """Return a copy whose entries in `mask` are not global, and have this `is_given`."""
        return replace(
            self, is_given=np.where(mask, is_given, self.is_given), is_global=self.is_global & ~mask
        )


# For activities whose minima depend on no assumption.
NO_SETTING = Setting("", np.array(0.0), np.array(False), np.array(False))


@dataclass(frozen=True)
class Activities:
    """Activities of one kind, with the fields of `EventGraph` and the `is_given` of `Setting`.

    The minima are not fitted yet. Tokens are negative where the timetable schedules an activity's
    target a period before its source. A headway on a track has a row of `sections`: its section,
    and then the section whose exit it also stands for, or the same one again.
    """

    kind: int
    source: NDArray[np.uint32]
    target: NDArray[np.uint32]
    minimum: NDArray[np.int64]
    tokens: NDArray[np.int32]
    is_given: Mask
    global_setting: NDArray[np.uint8]
    embedded_run_time: IntArray | None = None
    is_inferred: Mask | None = None
    sections: IntArray | None = None

    def select_rows(self, mask: Mask) -> Activities:
        """Return the activities where `mask` is true."""
        arrays: dict[str, Any] = {
            name: value[mask] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)

    def __len__(self) -> int:
        return len(self.source)


class Events:
    """The numbering and the times of the events of `trip_data`, for a `period` in ticks or a day.

    A call has an arrival and a departure. A pass, and a trip's first and last call, have one event.

    Attributes:
        arrival_event: The first event of each call.
        departure_event: The last event of each call, which may be the same.
        trip_time: The time of each event as in its trip.
        time: The same, modulo the period.
    """

    def __init__(self, trip_data: TripData, assumptions: Assumptions, period: int | None) -> None:
        self.trip_data, self.assumptions, self.period = trip_data, assumptions, period
        arrival = trip_data.get_call_column("arrival")
        departure = trip_data.get_call_column("departure")
        has_dwell = ~(trip_data.get_call_column("passing", False) & (arrival == departure))
        has_dwell[trip_data.first_calls] = has_dwell[trip_data.last_calls] = False
        event_counts = has_dwell.view(np.uint8) + 1
        self.departure_event = np.cumsum(event_counts, dtype=np.uint32) - np.uint32(1)
        self.arrival_event = self.departure_event - has_dwell
        self.time: IntArray = np.empty(int(self.departure_event[-1]) + 1, np.int64)
        self.time[self.arrival_event], self.time[self.departure_event] = arrival, departure
        self.time[self.departure_event[trip_data.last_calls]] = trip_data.end_times
        self.trip_time, self.time = self.time, self.fold_times(self.time)

    @property
    def running_fraction(self) -> float:
        """The global minimum running time, as a fraction of the scheduled one."""
        return (
            get_global_value(self.assumptions, "running", DEFAULT_SETTINGS["running"]) or 0
        ) / 100

    def fold_times(self, time: IntArray) -> IntArray:
        """Return `time`, in ticks, modulo the period, or unchanged for a single day."""
        return time if self.period is None else time % self.period

    def get_calls(self, events: NDArray[Any]) -> IntArray:
        """Return the call of each of `events`."""
        return np.searchsorted(self.departure_event, events.astype(np.uint32))

    def get_stops(self, events: NDArray[Any]) -> IntArray:
        """Return the stop of each of `events`."""
        return np.asarray(self.trip_data.get_call_column("stop")[self.get_calls(events)])

    def compute_durations(self, activities: Activities) -> IntArray:
        """Return the scheduled duration of each of `activities`, in ticks."""
        durations: IntArray = self.time[activities.target] - self.time[activities.source]
        return durations + activities.tokens.astype(np.int64) * (self.period or 0)

    def resolve_setting(
        self, key: str, calls: IntArray, source_values: Any = None, default: Any = None
    ) -> Setting:
        """Return the value of the assumption `key` at each of `calls`.

        The precedence is: an override by stop or line; the source's value, if its minima are
        fixed; the user's global value; the source's value; the default.

        Args:
            key: The field of `Assumptions`.
            calls: Rows of the timetable's calls.
            source_values: The source's value for each of `calls`, or NaN where it has none.
            default: One value or one for each call, in place of the built-in default.
        """
        trip_data, assumptions = self.trip_data, self.assumptions
        global_value = getattr(assumptions, key)
        is_given: Any = global_value != ("auto" if key != "meet" else DEFAULT_SETTINGS[key])
        if not is_given:
            global_value = self._get_default(key, calls) if default is None else default
        value, is_global = np.asarray(global_value, np.float64), np.array(True)
        is_fixed = trip_data.has_fixed_minima
        if source_values is not None and (not is_given or (is_fixed and global_value is not None)):
            is_missing = np.isnan(source_values)
            value = np.where(is_missing, value, source_values)
            if is_fixed:
                is_given, is_global = is_given | ~is_missing, is_missing
        if list_overrides(assumptions, key):
            lines = trip_data.trips["line"].gather(trip_data.get_call_column("trip")[calls])
            stops = trip_data.stops["name"].gather(trip_data.get_call_column("stop")[calls])
            overrides = resolve_overrides(assumptions, key, -1, lines, stops)
            has_override = overrides != -1
            value = np.where(has_override, overrides, value)
            is_given, is_global = is_given | has_override, is_global & ~has_override
        arrays = (np.broadcast_to(array, len(calls)) for array in (value, is_given, is_global))
        return Setting(key, *arrays)

    def resolve_call_setting(self, key: str, column: str, calls: IntArray) -> Setting:
        """Return `resolve_setting(key, calls)` with source values from the calls' `column`.

        If the timetable lacks that column, the source has no values.
        """
        if column not in self.trip_data.calls.columns:
            return self.resolve_setting(key, calls)
        return self.resolve_setting(key, calls, self.trip_data.get_call_column(column)[calls])

    def _get_default(self, key: str, calls: IntArray) -> Any:
        """Return the built-in default of `key`: one value, or one for each of `calls`."""
        if key != "headway":
            return DEFAULT_SETTINGS[key]
        trip_mode = self.trip_data.get_trip_column("mode")
        headways = np.array(list(DEFAULT_HEADWAYS.values()))
        if len(used_modes := np.flatnonzero(np.bincount(trip_mode)[: len(headways)])) < 2:
            return headways[used_modes.max(initial=0)]
        trip: IntArray = self.trip_data.get_call_column("trip")[calls]
        mode: IntArray = trip_mode[trip]
        return headways[mode]

    def make_activities(
        self,
        kind: int,
        source: NDArray[Any],
        target: NDArray[Any],
        minimum: IntArray,
        min_duration: IntArray | int,
        setting: Setting,
        embedded_run_time: IntArray | None = None,
    ) -> Activities:
        """Return activities of `kind` from the events `source` to the events `target`.

        Each gets the fewest tokens with which its scheduled duration is at least `min_duration`.
        `setting` is the assumption from which `minimum` was derived, and `embedded_run_time` the
        part of each minimum that is running time, such as an empty run. All times are in ticks.
        """
        count = len(source)
        tokens = np.broadcast_to(np.int32(0), count)
        if self.period is not None:
            surplus = self.time[target] - self.time[source] - min_duration
            surplus //= self.period
            tokens = -surplus.astype(np.int32)
        code = np.uint8(GLOBAL_SETTINGS.index(setting.key) if setting.key in GLOBAL_SETTINGS else 0)
        return Activities(
            kind,
            source,
            target,
            np.asarray(minimum, np.int64),
            tokens,
            np.broadcast_to(setting.is_given, count),
            np.broadcast_to((setting.is_global * code).astype(np.uint8), count),
            embedded_run_time,
        )
