"""The public `Timetable`, which refers to trips and stops by name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic, Edit, SingleDateEdit, format_diagnostics
from maxplus._utils.errors import InputError
from maxplus._utils.fork import protect_export
from maxplus._utils.formatting import format_count
from maxplus._utils.ticks import MAX_DURATION_MINUTES, to_ticks
from maxplus._utils.validation import validate_choice, validate_integer, validate_real
from maxplus.timetable import edits, views
from maxplus.timetable.calls import convert_user_calls
from maxplus.timetable.matching import attach_baseline_rows
from maxplus.timetable.metadata import Details, Metadata
from maxplus.timetable.periods import TripSelection, find_trips_in_window, validate_window
from maxplus.timetable.service_days import ServiceTrips
from maxplus.timetable.trip_data import MODES, TripData, check_timetable_size

type Names = str | Iterable[str]


@dataclass(frozen=True)
class Source:
    """The file that a timetable was read from.

    Attributes:
        format: "gtfs", "netzgrafik", "sheet", "railml", "cif" or "records".
        path: Its path.
        fingerprint: The size and modification time of its files when they were read, by which a
            writer that copies the source detects a change. `None` if it cannot be copied.
        read_other_trips: For a source whose copy has trips that were not read, such as those of
            other days: a function that reads them, and appends them to the timetable's trips.
            Call it only if there is a `fingerprint`.
        trip_data: The trips as they were read, if the file stores its own baseline. They then have
            the column `source_row`, by which a writer that copies the source finds later edits.
    """

    format: str
    path: Path
    fingerprint: tuple[tuple[int, int], ...] | None = None
    read_other_trips: Callable[[TripData], ServiceTrips | None] | None = field(
        default=None, compare=False, repr=False
    )
    trip_data: TripData | None = field(default=None, compare=False, repr=False)


@protect_export
@dataclass(frozen=True, eq=False, repr=False)
class Timetable:
    """Trips with their calls, vehicle links and connections. Each edit returns a new timetable.

    Create one with `maxplus.read_timetable` or `Timetable.from_calls`, and build its network with
    `maxplus.network.build`. Times are in minutes after midnight. A trip keeps its name when an
    edit changes its times.

    Attributes:
        name: The name that the source gives it.
        diagnostics: The assumptions made to read it, its edits, and warnings about the source.

    Internal attributes:
        trip_data: The trips in their internal form.
        metadata: The typed form of `details`.
        source: The file that it was read from, if any.
        baseline: The trips before any edit, or `None` if there was no edit.

    Examples:
        >>> import maxplus as mp
        >>> timetable = mp.read_timetable(mp.examples.path("timetable"))
        >>> timetable.trips["departure"].to_list()
        [422.0, 470.0, 429.0, 501.0]
        >>> edited = timetable.shifted("X2", 2)
        >>> edited.trips["departure"].to_list()
        [422.0, 470.0, 431.0, 503.0]
        >>> edited.assumptions[-1]
        'What if: X2 runs 2 min later.'
    """

    trip_data: TripData
    name: str = ""
    diagnostics: tuple[Diagnostic, ...] = ()
    metadata: Metadata = field(default_factory=Metadata)
    source: Source | None = None
    baseline: TripData | None = None

    @staticmethod
    def from_calls(calls: pl.DataFrame | Mapping[str, Any], name: str = "") -> Timetable:
        """Create a timetable from a table with one row per call.

        Args:
            calls: A table, or its columns by name, with each trip's calls in running order.
                Required columns are `trip`, `stop`, `arrival` and `departure`; one of the two
                times may be null. Optional per call are `min_run` (from the previous call),
                `min_dwell`, `passing` and `platform`. Optional per trip are `line`, `mode`,
                `every` (the interval at which it repeats), `next_trip` and `min_turnaround`.
            name: The name of the timetable.

        Returns:
            The timetable.

        Raises:
            InputError: A column is missing or a value is invalid. The message names the row.

        Examples:
            >>> import maxplus as mp
            >>> times = {"arrival": [None, 430], "departure": [420, None]}
            >>> mp.Timetable.from_calls({"trip": "S1", "stop": ["A", "B"], **times})
            <Timetable: 1 trip, 2 calls>
        """
        trip_data, diagnostics = convert_user_calls(calls)
        return Timetable(trip_data, name, diagnostics)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The sentences of the `diagnostics` that are assumptions or edits."""
        return format_diagnostics(self.diagnostics, "assumption")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of the `diagnostics` that are warnings about the source."""
        return format_diagnostics(self.diagnostics, "warning")

    @property
    def details(self) -> Details:
        """Facts about the source by name, such as the `date` that was read."""
        return self.metadata.to_details()

    @property
    def is_single_date_edit(self) -> bool:
        """Internal: whether the edits apply to `metadata.date` alone, as those of a dispatch do."""
        return any(isinstance(item, SingleDateEdit) for item in self.diagnostics)

    @property
    def trips(self) -> pl.DataFrame:
        """One row per trip: trip, line, mode, from_stop, to_stop, departure, arrival."""
        return views.make_trip_table(self.trip_data)

    @property
    def calls(self) -> pl.DataFrame:
        """One row per call: trip, stop, arrival, departure, and more as for `from_calls`."""
        return views.make_call_table(self.trip_data)

    @property
    def stops(self) -> pl.DataFrame:
        """One row per stop: stop, and its coordinates x (east) and y (north) where known."""
        return views.make_stop_table(self.trip_data)

    @property
    def links(self) -> pl.DataFrame:
        """One row per vehicle link in the source: from_trip, to_trip, stop and kind.

        The kind is "turn", "through" (passengers stay aboard) or "portion" (a split or a join).
        """
        return views.make_link_table(self.trip_data)

    @property
    def connections(self) -> pl.DataFrame:
        """One row per transfer that the source lists. A null line or trip matches any."""
        return views.make_connection_table(self.trip_data)

    def shifted(self, trips: Names, minutes: float) -> Timetable:
        """Move trips in time.

        Args:
            trips: The name of a line or a trip, or a list of such names.
            minutes: How much later they run. A negative value makes them earlier.

        Returns:
            The edited timetable.

        Raises:
            InputError: A name is unknown, or `minutes` is more than a week.
        """
        trip_data, names = self._prepare_edit(), _validate_names(trips)
        shift = _to_duration_ticks(minutes, "the shift", -MAX_DURATION_MINUTES)
        shifts = edits.match_trips(trip_data, names)[trip_data.get_call_column("trip")] * shift
        edit = edits.TripsShifted(trips=names, minutes=minutes)
        return self._record_edit(trip_data.shift_calls(shifts, shifts), edit)

    def with_run(self, trips: Names, start: str, end: str, minutes: float) -> Timetable:
        """Set the time that trips take from one stop to a later one.

        The change is distributed over the runs between the two stops in proportion to their
        durations, and the rest of each trip moves by the same amount.

        Args:
            trips: The name of a line or a trip, or a list of such names.
            start: The name of the first stop.
            end: The name of the later stop.
            minutes: The new time from the departure at `start` to the arrival at `end`.

        Returns:
            The edited timetable.

        Raises:
            InputError: A name is unknown, none of the trips runs from `start` to `end`, or the
                dwells between them exceed `minutes`.
        """
        trip_data, names = self._prepare_edit(), _validate_names(trips)
        stops = np.array([edits.find_stop(trip_data.stops["name"], stop) for stop in (start, end)])
        is_selected = edits.match_trips(trip_data, names)
        duration = _to_duration_ticks(minutes, "the run")
        edited = edits.set_travel_time(trip_data, is_selected, stops, duration)
        if edited is None:
            raise InputError(f'{edits.format_trips(names)} does not run from "{start}" to "{end}"')
        edit = edits.RunChanged(trips=names, start=start, end=end, minutes=minutes)
        return self._record_edit(edited, edit)

    def with_dwell(self, trips: Names, stop: str, minutes: float) -> Timetable:
        """Set the dwell time of trips at a stop. The rest of each trip moves by the change.

        Args:
            trips: The name of a line or a trip, or a list of such names.
            stop: The name of an intermediate stop of those trips.
            minutes: The new dwell time.

        Returns:
            The edited timetable.

        Raises:
            InputError: A name is unknown, or `stop` is an intermediate stop of none of the trips.
        """
        trip_data, names = self._prepare_edit(), _validate_names(trips)
        get_column = trip_data.get_call_column
        is_at_stop = get_column("stop") == edits.find_stop(trip_data.stops["name"], stop)
        is_at_stop[trip_data.first_calls] = is_at_stop[trip_data.last_calls] = False
        calls = np.flatnonzero(is_at_stop & edits.match_trips(trip_data, names)[get_column("trip")])
        if not len(calls):
            raise InputError(f'{edits.format_trips(names)} does not call at "{stop}" on its way')
        old_dwells = (get_column("departure") - get_column("arrival"))[calls]
        increments = _to_duration_ticks(minutes, "the dwell") - old_dwells
        edited = edits.extend_durations(trip_data, calls, increments, is_dwell=True)
        return self._record_edit(
            edited, edits.DwellChanged(trips=names, stop=stop, minutes=minutes)
        )

    def added(self, calls: pl.DataFrame | Mapping[str, Any]) -> Timetable:
        """Add trips. Their stops and lines are matched to the existing ones by name.

        Args:
            calls: The calls of the new trips, as for `from_calls`.

        Returns:
            The edited timetable. It has a warning if the trips introduce new stops.

        Raises:
            InputError: `calls` is invalid, the name of a trip is in use, or only one of the two
                timetables has the column `every`.
        """
        new_trips, warnings = convert_user_calls(calls)
        known_stops = self.trip_data.stops["name"]
        if new_stops := tuple(name for name in new_trips.stops["name"] if name not in known_stops):
            warnings += (edits.NewStops(stops=new_stops),)
        edit = edits.TripsAdded(trips=tuple(new_trips.trips["name"]))
        edited = self._record_edit(edits.merge_trips(self._prepare_edit(), new_trips), edit)
        return replace(edited, diagnostics=edited.diagnostics + warnings)

    def repeated(self, trips: Names, every: float, count: int = 1) -> Timetable:
        """Add copies of trips at a fixed interval. A copy is named after its shift, as `S1+30`.

        Args:
            trips: The name of a line or a trip, or a list of such names.
            every: The minutes from one copy to the next. A negative value adds earlier copies.
            count: The number of copies of each trip.

        Returns:
            The edited timetable.

        Raises:
            InputError: A name is unknown, `every` is 0, or the copies span more than a week.
            LimitError: The timetable would be too large.
        """
        trip_data, names = self._prepare_edit(), _validate_names(trips)
        rows = np.flatnonzero(edits.match_trips(trip_data, names))
        interval = _to_duration_ticks(every, "every", -MAX_DURATION_MINUTES)
        count = validate_integer(count, "count", 1)
        _to_duration_ticks(every * count, "every × count", -MAX_DURATION_MINUTES)
        if not interval:
            raise InputError("every must not be 0, since the copies would equal the trips")
        check_timetable_size(float(trip_data.call_counts[rows].sum()) * count, len(rows) * count)
        shifts = np.tile(np.arange(1, count + 1) * interval, len(rows))
        edited = edits.append_copies(trip_data, np.repeat(rows, count), shifts)
        return self._record_edit(edited, edits.TripsRepeated(trips=names, count=count, every=every))

    def without(self, trips: Names) -> Timetable:
        """Remove trips.

        Args:
            trips: The name of a line or a trip, or a list of such names.

        Returns:
            The edited timetable.

        Raises:
            InputError: A name is unknown, or no trip would remain.
        """
        names = _validate_names(trips)
        is_retained = ~edits.match_trips(self.trip_data, names)
        return self._filter_trips(is_retained, edits.TripsRemoved(trips=names))

    def selected(
        self,
        trips: Names | None = None,
        *,
        modes: Names | None = None,
        between: tuple[float | str, float | str] | None = None,
    ) -> Timetable:
        """Retain only the trips that meet all the given conditions.

        Args:
            trips: The name of a line or a trip, or a list of such names.
            modes: A mode such as "rail" or "bus", or a list of modes.
            between: Two times, as minutes or as "06:00". A trip must be running at some time
                between them. It is ignored if the trips repeat indefinitely.

        Returns:
            The edited timetable.

        Raises:
            InputError: A name or a mode is unknown, or no trip would remain.
        """
        trip_data, trip_count = self.trip_data, self.trip_data.trips.height
        is_retained = np.ones(trip_count, np.bool_)
        if trips is not None:
            is_retained &= edits.match_trips(trip_data, _validate_names(trips))
        if modes is not None:
            codes = [
                MODES.index(validate_choice(mode, "a mode", MODES))
                for mode in _validate_names(modes)
            ]
            is_retained &= np.isin(trip_data.get_trip_column("mode"), codes)
        if between is not None and not trip_data.has_intervals:
            rows = find_trips_in_window(trip_data, validate_window(between))
            is_retained &= np.isin(np.arange(trip_count), rows)
        edit = edits.TripsSelected(count=int(is_retained.sum()), total=trip_count)
        return self._filter_trips(is_retained, edit)

    def with_baseline(self, baseline: TripData, baseline_rows: IntArray | None = None) -> Timetable:
        """Internal: return these trips as an edit of `baseline`, whose railway they then run on.

        `baseline_rows` has each trip's row in `baseline`, or −1 for an added trip. By default,
        trips are matched by their id, and then by their name.
        """
        trip_data = attach_baseline_rows(self.trip_data, baseline, baseline_rows)
        return replace(self, trip_data=trip_data, baseline=baseline)

    def retime_calls(
        self,
        selection: TripSelection,
        arrival_shifts: IntArray,
        departure_shifts: IntArray,
        edit: Edit,
    ) -> Timetable:
        """Internal: shift each call of `selection`, and the calls that it represents, by ticks.

        `arrival_shifts` and `departure_shifts` are indexed by call of `selection.trip_data`. `edit`
        is recorded in the returned timetable.
        """
        trip_data = self._prepare_edit()
        if selection.repeat_of is not None:
            original_rows = trip_data.trips["baseline_row"].gather(selection.repeat_of)
            repeats = selection.trip_data.with_trip_columns(baseline_row=original_rows)
            selection = replace(selection, trip_data=repeats)
        edited = edits.apply_selection_shifts(
            trip_data, selection, arrival_shifts, departure_shifts
        )
        return self._record_edit(edited, edit)

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        trips = format_count(self.trip_data.trips.height, "trip")
        return f"<Timetable{name}: {trips}, {format_count(self.trip_data.calls.height, 'call')}>"

    def _prepare_edit(self) -> TripData:
        """Return `trip_data` with its original rows and lines recorded, which writers need."""
        trip_data = self.trip_data
        if self.baseline is not None:
            return trip_data
        trip_data = replace(trip_data, lines=trip_data.known_lines.unique(maintain_order=True))
        return trip_data.with_trip_columns(baseline_row=np.arange(trip_data.trips.height))

    def _record_edit(self, edited: TripData, edit: Edit) -> Timetable:
        """Return a copy with the `edited` trips, and with `edit` among its diagnostics."""
        diagnostics, baseline = (*self.diagnostics, edit), self.baseline or self.trip_data
        return replace(self, trip_data=edited, diagnostics=diagnostics, baseline=baseline)

    def _filter_trips(self, is_retained: NDArray[np.bool_], edit: Edit) -> Timetable:
        """Return a copy with the trips that `is_retained` marks, and `edit`. One must remain."""
        if not is_retained.any():
            raise InputError(f"no trip is left if {edit.describe_change()}")
        return self._record_edit(edits.filter_trips(self._prepare_edit(), is_retained), edit)


def _to_duration_ticks(minutes: object, name: str, min_minutes: float = 0) -> int:
    """Validate the argument `name` as a duration of at most a week, and return it in ticks.

    `minutes` must be at least `min_minutes`.
    """
    return to_ticks(validate_real(minutes, name, min_minutes, MAX_DURATION_MINUTES), name)


def _validate_names(value: Names) -> tuple[str, ...]:
    """Return one name, or an iterable of names, as a tuple."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"a name must be text, not {value!r}")
    return names
