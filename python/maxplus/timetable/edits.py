"""The edits of a timetable, each of which returns new `TripData`, and their diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    count_prior_occurrences,
    factorize,
    make_names_unique,
    make_sort_keys,
    mark_group_starts,
)
from maxplus._utils.diagnostics import Diagnostic, Edit
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_decimal, format_list, format_suggestion
from maxplus._utils.ticks import TICKS_PER_MINUTE, TICKS_PER_SECOND
from maxplus.timetable.periods import TripSelection
from maxplus.timetable.trip_data import TripData

# The columns that tie a trip to a vehicle or to a row of its source, which a copy does not inherit.
_UNCOPIED_COLUMNS = (
    *("next", "layover", "through", "rostered", "block_id"),
    *("link_location", "trip_id", "baseline_row", "source_row", "repeat_group"),
)


class TripsShifted(Edit, code="trips_shifted", severity="assumption"):
    trips: tuple[str, ...]
    minutes: float

    def describe_change(self) -> str:
        size, direction = abs(self.minutes), "earlier" if self.minutes < 0 else "later"
        return f"{format_trips(self.trips)} runs {format_decimal(size)} min {direction}"


class RunChanged(Edit, code="trip_run_changed", severity="assumption"):
    trips: tuple[str, ...]
    start: str
    end: str
    minutes: float

    def describe_change(self) -> str:
        minutes = format_decimal(self.minutes)
        return f"{format_trips(self.trips)} takes {minutes} min from {self.start} to {self.end}"


class DwellChanged(Edit, code="trip_dwell_changed", severity="assumption"):
    trips: tuple[str, ...]
    stop: str
    minutes: float

    def describe_change(self) -> str:
        minutes = format_decimal(self.minutes)
        return f"{format_trips(self.trips)} dwells {minutes} min at {self.stop}"


class TripsAdded(Edit, code="trips_added", severity="assumption"):
    trips: tuple[str, ...]

    def describe_change(self) -> str:
        return f"{format_trips(self.trips)} is added"


class TripsRepeated(Edit, code="trips_repeated", severity="assumption"):
    trips: tuple[str, ...]
    count: int
    every: float

    def describe_change(self) -> str:
        times, every = format_count(self.count, "more time"), format_decimal(self.every)
        return f"{format_trips(self.trips)} runs {times}, every {every} min"


class TripsRemoved(Edit, code="trips_removed", severity="assumption"):
    trips: tuple[str, ...]

    def describe_change(self) -> str:
        return f"{format_trips(self.trips)} does not run"


class TripsSelected(Edit, code="trips_selected", severity="assumption"):
    count: int
    total: int

    def describe_change(self) -> str:
        return f"only {self.count:,} of {format_count(self.total, 'trip')} run"


class NewStops(Diagnostic, code="new_stops", severity="warning"):
    """Added trips call at stops that the timetable did not have, which may be misspelt."""

    stops: tuple[str, ...]

    def __str__(self) -> str:
        return f"The added trips introduce new stops: {format_list(f'"{s}"' for s in self.stops)}."


def format_trips(names: Sequence[str]) -> str:
    """Return `names` as a singular subject: `S1`, or `each of S1 and S2`."""
    return format_list(names) if len(names) == 1 else f"each of {format_list(names)}"


def match_trips(
    trip_data: TripData, names: Sequence[str], *, strict: bool = True
) -> NDArray[np.bool_]:
    """Return a mask of the trips that `names` select, each as a line or else as a trip.

    If `strict`, a name that matches nothing raises `InputError`.
    """
    trips, is_selected = trip_data.trips, np.zeros(trip_data.trips.height, np.bool_)
    for name in names:
        matches = trips["line"] == name
        if not matches.any() and not (matches := trips["name"] == name).any() and strict:
            candidates = pl.concat([trips["line"].unique().sort(), trips["name"].head(20_000)])
            hint = format_suggestion(name, candidates, 3)
            raise InputError(f'there is no line or trip "{name}".{hint}')
        is_selected |= matches.to_numpy()
    return is_selected


def find_stop(stop_names: pl.Series, name: str) -> int:
    """Return the index of `name` in `stop_names`, or raise `InputError` with suggestions."""
    index = stop_names.index_of(name) if isinstance(name, str) else None
    if index is None:
        hint = format_suggestion(str(name), stop_names.head(50_000), 3)
        raise InputError(f'there is no stop "{name}".{hint}')
    return index


def filter_trips(trip_data: TripData, is_retained: NDArray[np.bool_]) -> TripData:
    """Return the retained trips. One whose linked trip is removed is no longer `rostered`.

    `is_retained` is indexed by trip.
    """
    if "rostered" in trip_data.trips.columns:
        next_trip = trip_data.get_trip_column("next", -1)
        linked = np.flatnonzero(next_trip >= 0)
        successors = next_trip[linked]
        is_broken = is_retained[linked] != is_retained[successors]
        is_released = np.zeros(len(is_retained), np.bool_)
        is_released[linked[is_broken]] = is_released[successors[is_broken]] = True
        is_rostered = trip_data.get_trip_column("rostered", False) & ~is_released
        trip_data = trip_data.with_trip_columns(rostered=is_rostered)
    return trip_data.take_trips(np.flatnonzero(is_retained))


def extend_durations(
    trip_data: TripData, calls: IntArray, increments: IntArray, *, is_dwell: bool
) -> TripData:
    """Add `increments`, in ticks, to the dwells at `calls` or to the runs that end there.

    `is_dwell` selects the dwells. The later calls of each trip move by the same amount.
    """
    steps = np.zeros(trip_data.calls.height, np.int64)
    steps[calls] = increments
    shifts = np.cumsum(steps)
    shifts -= (shifts - steps)[trip_data.first_calls][trip_data.get_call_column("trip")]
    return trip_data.shift_calls(shifts - steps * is_dwell, shifts)


def set_travel_time(
    trip_data: TripData, is_selected: NDArray[np.bool_], stops: IntArray, duration: int
) -> TripData | None:
    """Make the selected trips take `duration` ticks from `stops[0]` to `stops[1]`.

    The runs between the stops are scaled, and the dwells are unchanged. The result is `None` if no
    selected trip runs from the one stop to the other.
    `is_selected` is indexed by trip. Raise `InputError` if the dwells alone exceed `duration`.
    """
    trip, stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    calls = np.flatnonzero(is_selected[trip] & np.isin(stop, stops))
    start, end = calls[:-1], calls[1:]
    matches = (trip[start] == trip[end]) & (stop[start] == stops[0]) & (stop[end] == stops[1])
    start, run_counts = start[matches], (end - start)[matches]
    if not len(start):
        return None
    run_ends = concatenate_ranges(start + 1, run_counts)
    first_runs = np.cumsum(run_counts) - run_counts
    arrival, departure = map(trip_data.get_call_column, ("arrival", "departure"))
    old_runs = arrival[run_ends] - departure[run_ends - 1]
    old_total = arrival[start + run_counts] - departure[start]
    total_dwell = old_total - np.add.reduceat(old_runs, first_runs)
    if (total_dwell > duration).any():
        raise InputError(
            f"the intermediate stops take {total_dwell.max() / TICKS_PER_MINUTE:g} min, "
            "so the run cannot be shorter than that"
        )
    # Each run ends at the same fraction of the total running time as before, rounded to a second
    # except for the last. The extra tick gives a weight to runs of zero duration.
    weight = np.cumsum(old_runs + 1)
    weight -= np.repeat((weight - old_runs - 1)[first_runs], run_counts)
    fraction = weight / np.repeat(weight[first_runs + run_counts - 1], run_counts)
    total = np.repeat(duration - total_dwell, run_counts)
    rounded = np.minimum(np.rint(fraction * total / TICKS_PER_SECOND) * TICKS_PER_SECOND, total)
    elapsed = np.where(fraction < 1, rounded, total)
    new_runs = np.diff(elapsed, prepend=0)
    new_runs[first_runs] = elapsed[first_runs]
    increments = new_runs.astype(np.int64) - old_runs
    return extend_durations(trip_data, run_ends, increments, is_dwell=False)


def append_copies(trip_data: TripData, rows: IntArray, shifts: IntArray) -> TripData:
    """Append a copy of each trip at `rows`, later by its entry of `shifts`, in ticks."""
    trip_count = trip_data.trips.height
    combined = trip_data.take_trips(
        np.append(np.arange(trip_count), rows), np.append(np.zeros(trip_count, int), shifts)
    )
    suffixes = pl.Series([f"{shift / TICKS_PER_MINUTE:+g}" for shift in shifts.tolist()])
    copies = trip_data.trips[rows].drop(_UNCOPIED_COLUMNS, strict=False)
    keys = _allocate_trip_keys(trip_data, len(rows))
    copies = copies.with_columns(name=copies["name"] + suffixes, key=keys)
    trips = pl.concat([trip_data.trips, copies], how="diagonal_relaxed")
    return replace(combined, trips=trips.with_columns(name=make_names_unique(trips["name"])))


def _allocate_trip_keys(trip_data: TripData, count: int) -> IntArray:
    """Return `count` values for the column `key` that no trip or transfer rule uses."""
    rules = trip_data.rules
    used = pl.concat([trip_data.trips["key"].cast(pl.Int64), rules["from_key"], rules["to_key"]])
    return np.arange(count) + int(used.drop_nulls().to_numpy().max()) + 1


def merge_trips(base: TripData, added: TripData) -> TripData:
    """Return `base` with the trips of `added` appended. Stops and lines are matched by name."""
    names = added.trips["name"]
    if len(duplicates := names.filter(names.is_in(base.trips["name"].implode()))):
        raise InputError(f'there is a trip "{duplicates[0]}" already')
    if base.has_intervals != added.has_intervals:
        raise InputError('either all trips have an interval under "every", or none has')
    new_stops = added.stops.filter(~pl.col("name").is_in(base.stops["name"].implode()))
    stops = pl.concat([base.stops, new_stops], how="diagonal_relaxed")
    stop_rows = added.stops["name"].replace_strict(stops["name"], range(stops.height))
    trip_offset = base.trips.height
    trips = added.trips.with_columns(key=_allocate_trip_keys(base, added.trips.height))
    if "next" in trips.columns:
        next_trip = pl.col("next")
        trips = trips.with_columns(next=pl.when(next_trip >= 0).then(next_trip + trip_offset))
    # A trip of an existing line inherits these columns. Other trips get unused group numbers.
    lines = base.trips.unique("line", keep="first")
    for column in ("mode", "route", "fleet", "pool"):
        offset = 0 if column == "mode" else int(base.get_trip_column(column).max()) + 1
        inherited = trips["line"].replace_strict(lines["line"], lines[column], default=None)
        trips = trips.with_columns(inherited.fill_null(trips[column] + offset).alias(column))
    calls = added.calls.drop("platform", strict=False).with_columns(
        pl.col("trip") + trip_offset, stop=stop_rows.gather(added.calls["stop"])
    )
    if base.platform_names is not None and added.platform_names is not None:
        # A platform that no other trip uses has no index, and cannot conflict with any.
        known = base.calls.select("stop", "platform").drop_nulls().unique(maintain_order=True)
        known = known.with_columns(name=base.platform_names.gather(known["platform"]))
        calls = calls.with_columns(name=added.platform_names.gather(added.calls["platform"]))
        known = known.unique(["stop", "name"], keep="first").cast({"stop": calls["stop"].dtype})
        calls = calls.join(known, ["stop", "name"], "left", maintain_order="left").drop("name")
    return replace(
        base,
        calls=pl.concat([base.calls, calls], how="diagonal_relaxed").cast(base.calls.schema),
        trips=pl.concat([base.trips, trips], how="diagonal_relaxed"),
        stops=stops,
    )


def apply_selection_shifts(
    trip_data: TripData,
    selection: TripSelection,
    arrival_shifts: IntArray,
    departure_shifts: IntArray,
) -> TripData:
    """Apply the shifts of the calls of `selection` to all the trips that it was selected from.

    `arrival_shifts` and `departure_shifts` are in ticks, indexed by call of `selection.trip_data`.
    """
    selected = selection.trip_data
    if (repeat_of := selection.repeat_of) is not None:
        counts = trip_data.call_counts
        first_repeat = concatenate_ranges(
            selected.first_calls[mark_group_starts(repeat_of)], counts
        )
        source_calls = concatenate_ranges(trip_data.first_calls[repeat_of], counts[repeat_of])
        if all(
            np.array_equal(shifts[first_repeat][source_calls], shifts)
            for shifts in (arrival_shifts, departure_shifts)
        ):
            return trip_data.shift_calls(
                arrival_shifts[first_repeat], departure_shifts[first_repeat]
            )
        # Repeats with different shifts become separate trips, which repeat once per period.
        selected = selected.with_trip_columns(every=pl.lit(selection.period, pl.Int64))
        return selected.shift_calls(arrival_shifts, departure_shifts)
    if selection.representatives is None:
        return trip_data.shift_calls(arrival_shifts, departure_shifts)

    trip = trip_data.get_call_column("trip")
    selected_shifts = np.append(np.stack([arrival_shifts, departure_shifts], axis=1), 0)
    shifts = selected_shifts[match_selection_times(trip_data, selection)]
    # A trip may be slightly faster than its representative, but its times must not decrease.
    times = np.stack([trip_data.get_call_column(c) for c in ("arrival", "departure")], axis=1)
    time_keys = make_sort_keys(trip, np.zeros(len(trip), np.int64))[:, None] + times
    shifts = np.maximum.accumulate((time_keys + shifts).ravel()).reshape(-1, 2) - time_keys
    return trip_data.shift_calls(shifts[:, 0], shifts[:, 1])


def match_selection_times(trip_data: TripData, selection: TripSelection) -> IntArray:
    """Return for each call's arrival and departure (two columns) the selected time it moves with.

    That is 2c for the arrival and 2c + 1 for the departure of call c of `selection.trip_data`, or
    −1 if the trip has no representative. `selection.representatives` must be set.
    """
    assert selection.representatives is not None
    selected = selection.trip_data
    trip, stop_count = trip_data.get_call_column("trip"), trip_data.stops.height
    selected_keys = _make_call_keys(selected, selected.get_call_column("trip"), stop_count)
    keys = _make_call_keys(trip_data, selection.representatives[trip], stop_count)
    order = np.argsort(selected_keys)
    match = order[np.searchsorted(selected_keys[order], keys).clip(max=len(order) - 1)]
    is_unmatched = pl.Series(np.repeat(selected_keys[match] != keys, 2))
    # A call that the representative omits moves with the previous call, or else with the next.
    matched = pl.Series((2 * match[:, None] + np.arange(2)).ravel())
    times = pl.DataFrame({"trip": np.repeat(trip, 2), "index": matched.set(is_unmatched, None)})
    filled = times.select(pl.col("index").forward_fill().backward_fill().over("trip").fill_null(-1))
    indices = filled.to_series().to_numpy().reshape(-1, 2).copy()
    first, last = trip_data.first_calls, trip_data.last_calls
    indices[first, 0], indices[last, 1] = indices[first, 1], indices[last, 0]
    return indices


def _make_call_keys(trip_data: TripData, trip_labels: IntArray, stop_count: int) -> IntArray:
    """Return one integer per call from its trip label, its stop and its visit number there.

    `trip_labels` is indexed by call, and `stop_count` must exceed every stop index.
    """
    stop = trip_data.get_call_column("stop")
    visit = count_prior_occurrences(factorize(trip_data.get_call_column("trip"), stop))
    return make_sort_keys(trip_labels, visit * stop_count + stop)
