"""A timetable as a timed event graph, with names for its events."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from maxplus._utils.diagnostics import Diagnostic, Edit, format_diagnostics
from maxplus._utils.errors import DeadlockError, InputError
from maxplus._utils.formatting import format_count, format_decimal, format_list, format_suggestion
from maxplus._utils.ticks import has_rounding_error, to_exact_minutes, to_tick_array, to_ticks
from maxplus._utils.validation import validate_index_array, validate_integer
from maxplus.network.assumptions import Assumptions
from maxplus.network.diagnostics import (
    ActivityLabel,
    EventsShifted,
    KindsRemoved,
    MinimaChanged,
    MinimumChanged,
    TimesRounded,
    VehiclesAdded,
)
from maxplus.network.graph import (
    GIVEN,
    KINDS,
    NORM,
    OTHER,
    EventGraph,
    compute_min_tokens,
    to_kind_codes,
)
from maxplus.network.infrastructure import Infrastructure
from maxplus.network.tables import (
    COUPLING_SCHEMA,
    STOP_SCHEMA,
    TRACK_SCHEMA,
    RowIndices,
    gather_labels,
    make_activity_table,
    make_conflict_table,
    make_event_table,
    make_labeled_activity_table,
)
from maxplus.timetable.metadata import Details, Metadata
from maxplus.timetable.periods import Period, TripSelection
from maxplus.timetable.timetable import Timetable

# Comparing a misspelt name with every name of a national network would take minutes.
_MAX_SUGGESTION_CANDIDATES = 20_000


class CalibrationLike(Protocol):
    """The methods of `Calibration` that are called through a network, which cannot import it."""

    def apply_to_network(self, net: Network) -> Network:
        """Return a copy of `net` with the measured minima."""

    def make_delay_model(self, net: Network, *, is_forecast: bool) -> Any:
        """Return the model of the random delays of `net`, for simulations and forecasts.

        With `is_forecast`, each train also loses what is typical of its time of day.
        """


class LabelsLike(Protocol):
    """The member of the builder's `DeferredLabels` that is read through a network."""

    @property
    def table(self) -> pl.DataFrame:
        """The value of `Network.event_labels`."""


class CouplingsLike(Protocol):
    """The method of the builder's `Couplings` that is called through a network."""

    def to_table(self) -> pl.DataFrame:
        """Return the table of `Network.couplings`."""


class RailwayLike(Protocol):
    """The member of the builder's `StoredRailway` that is read through a network."""

    @property
    def infrastructure(self) -> Infrastructure:
        """The railway that was inferred."""


class BaselineLike(RailwayLike, Protocol):
    """The members of the builder's `Baseline` that are read through a network."""

    @property
    def selection(self) -> TripSelection:
        """The selected trips before any edit."""


@dataclass(frozen=True)
class BuildInfo:
    """The inputs from which a network was built, and the infrastructure that was inferred.

    Attributes:
        timetable: The complete source timetable.
        selection: The trips that were selected from it. The network's events are theirs, in order.
        assumptions: The assumptions, with the keyword arguments of `build` merged in.
        period: The argument `period` of `build`.
        between: The argument `between` of `build`.
        parallel_tracks: The table of `Network.parallel_tracks`.
        couplings: The trips that run as one train.
        baseline: The timetable before any edit, with what was inferred from it.
        assignment: The builder's `Assignment` of the selected trips to tracks and vehicles.
    """

    timetable: Timetable
    selection: TripSelection
    assumptions: Assumptions
    period: Period
    between: object
    parallel_tracks: pl.DataFrame
    couplings: CouplingsLike
    baseline: BaselineLike
    assignment: object


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Events, and activities that set the minimum time from one event to another. It is immutable.

    An activity from `s` to `t` with minimum `w` and `m` tokens says that `t` in period `k` happens
    at least `w` minutes after `s` in period `k − m`. Make a network with `maxplus.read`,
    `Network.from_arrays` or `maxplus.network.build`.

    Attributes:
        name: The name that the source gives it, or "".
        diagnostics: What was assumed to build it, the edits since, and warnings about the source.
            Each has a `code`, a `severity` and `values`, and `str()` gives its sentence.
        calibration: The calibration that it was built with, which simulations and forecasts use.

    Internal attributes:
        graph: The events and activities as arrays, in ticks.
        label_source: The table `event_labels`, or an object that makes it on first use.
        activity_labels: Further columns over the activities, such as `passengers`.
        listed_transfers: For a periodic source without trips, the transfers that it lists, even if
            trains do not wait for them. Three rows: arrival, departure, and the minimum in ticks.
        stop_coordinates: The table of `stops`, if the source has coordinates.
        metadata: The typed form of `details`.
        build_info: The inputs of `build`; `None` if the source has only events and activities.
        stored_railway: The railway that a network directory stores, in place of `build_info`.
    """

    graph: EventGraph
    label_source: pl.DataFrame | LabelsLike | None = None
    activity_labels: pl.DataFrame | None = None
    stop_coordinates: pl.DataFrame | None = None
    name: str = ""
    diagnostics: tuple[Diagnostic, ...] = ()
    metadata: Metadata = field(default_factory=Metadata)
    build_info: BuildInfo | None = None
    calibration: CalibrationLike | None = None
    listed_transfers: NDArray[np.int64] | None = None
    stored_railway: RailwayLike | None = None

    @classmethod
    def from_arrays(
        cls,
        source: ArrayLike,
        target: ArrayLike,
        minimum: ArrayLike,
        tokens: ArrayLike | None,
        time: ArrayLike | None = None,
        period: float | Fraction | None = None,
        kind: str | Sequence[str] | NDArray[Any] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> Network:
        """Build a network from arrays, with all times in minutes.

        Args:
            source: The event, counted from 0, at which each activity starts.
            target: The event at which each activity ends.
            minimum: The minimum duration of each activity.
            tokens: The number of periods that each activity spans. `None` takes the fewest with
                which it gets its minimum, given `time` and `period`.
            time: The time of each event in period 0.
            period: The period of the timetable; `None` for a single day.
            kind: The kind of all activities, or of each: "run", "dwell", "turnaround", "headway",
                "transfer", "coupling" or, by default, "other".
            names: A unique name for each event; by default its row number.

        Returns:
            The network, with copies of the arrays. Times are rounded to milliseconds.

        Raises:
            InputError: The arrays differ in length, or a value is invalid.

        Examples:
            >>> import maxplus as mp
            >>> mp.network.Network.from_arrays([0, 1], [1, 0], [25, 30], [0, 1], period=60)
            <Network: 2 events, 2 activities, period 60 min>
        """
        sources = validate_index_array(source, "source").copy()
        targets = validate_index_array(target, "target").copy()
        minimum_ticks = to_tick_array(minimum, "minimum")
        time_ticks = None if time is None else to_tick_array(time, "time")
        period_ticks = None if period is None else to_ticks(period, "the period")
        labels = None if names is None else _validate_event_names(names)
        if time_ticks is not None:
            event_count = len(time_ticks)
            if labels is not None and labels.height != event_count:
                raise InputError(f"time has {event_count} items, but names has {labels.height}")
        elif labels is not None:
            event_count = labels.height
        else:
            has_activities = len(sources) and len(targets)
            event_count = int(max(sources.max(), targets.max())) + 1 if has_activities else 0
        if tokens is None:
            token_counts = np.zeros_like(sources)
        else:
            token_counts = validate_index_array(tokens, "tokens").copy()
        kinds = _encode_kinds(kind, len(sources))
        graph = EventGraph(
            event_count,
            sources,
            targets,
            minimum_ticks,
            token_counts,
            kinds,
            time_ticks,
            period_ticks,
        )
        if tokens is None and period_ticks is not None:
            if time_ticks is None:
                raise InputError("tokens can be None only if time is given")
            token_counts = compute_min_tokens(
                time_ticks[sources], time_ticks[targets], minimum_ticks, period_ticks
            )
            graph = replace(graph, tokens=token_counts)
        conversions: list[tuple[Any, Any]] = [
            (minimum, minimum_ticks),
            (time, time_ticks),
            (period, period_ticks),
        ]
        is_rounded = any(
            minutes is not None and has_rounding_error(minutes, ticks)
            for minutes, ticks in conversions
        )
        return cls(graph, labels, diagnostics=(TimesRounded(),) if is_rounded else ())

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
    def period(self) -> Fraction | None:
        """The period in minutes, or `None` for a single day."""
        return None if self.graph.period is None else to_exact_minutes(self.graph.period)

    @property
    def timetable(self) -> Timetable | None:
        """The trips that it was built from; `None` if its source has only events and activities."""
        return None if self.build_info is None else self.build_info.timetable

    @property
    def infrastructure(self) -> Infrastructure | None:
        """The railway that its trips run on; `None` if it was not built from trips."""
        railway = self.stored_railway if self.build_info is None else self.build_info.baseline
        return None if railway is None else railway.infrastructure

    @property
    def events(self) -> pl.DataFrame:
        """A row for each event: name, time, type (arrival, departure or pass), stop, line, trip."""
        return self.get_cached(_make_full_event_table).clone()

    @property
    def activities(self) -> pl.DataFrame:
        """A row for each activity: source, target, kind, minimum, tokens, slack, duration, origin.

        The origin of a minimum is "given" by the user, "measured" by a calibration, or a "norm".
        """
        return self.get_cached(_make_full_activity_table).clone()

    @property
    def stops(self) -> pl.DataFrame:
        """The stops whose coordinates are known: stop, x (eastwards) and y (northwards)."""
        coordinates = self.stop_coordinates
        return STOP_SCHEMA.to_frame() if coordinates is None else coordinates.clone()

    @property
    def conflicts(self) -> pl.DataFrame:
        """The activities whose `assumed` minimum was reduced to the scheduled `duration`.

        The largest reduction comes first. The other columns are activity, kind, origin, and the
        event, stop, line and time at both ends (from_event, to_event and so on).
        """
        return make_conflict_table(self.graph, self.event_labels, self.find_violations())

    @property
    def parallel_tracks(self) -> pl.DataFrame:
        """The sections where several tracks in one direction were inferred.

        The columns are from_stop, to_stop, the number of `tracks` in that direction, and a `trip`
        that uses the last of them.
        """
        info = self.build_info
        return TRACK_SCHEMA.to_frame() if info is None else info.parallel_tracks.clone()

    @property
    def couplings(self) -> pl.DataFrame:
        """The trips that are inferred to run as one train: trip, with_trip, from_stop, to_stop."""
        info = self.build_info
        return COUPLING_SCHEMA.to_frame() if info is None else info.couplings.to_table()

    def event(self, event: str | int) -> int:
        """Look up an event.

        Args:
            event: Its name, or its row.

        Returns:
            Its row in `events`.

        Raises:
            InputError: There is no such event.
        """
        count = self.graph.event_count
        if not isinstance(event, str):
            if validate_integer(event, "an event that is not a name") >= count:
                reason = f"the rows are 0 to {count - 1}" if count else "the network is empty"
                raise InputError(f"there is no event {event}: {reason}")
            return int(event)
        if self.get_label_column("name") is None:
            if event.isascii() and event.isdecimal() and len(event) < 12:
                return self.event(int(event))
            raise InputError(
                f'no event "{event}": the events have no names. Give a row from 0 to {count - 1}'
            )
        row_by_name = self.get_cached(_index_event_names)
        if event not in row_by_name:
            candidates = list(row_by_name)
            if count > _MAX_SUGGESTION_CANDIDATES:
                candidates = [name for name in candidates if name[:4] == event[:4]]
            hint = format_suggestion(event, candidates[:_MAX_SUGGESTION_CANDIDATES])
            raise InputError(f'no event "{event}".{hint}')
        return row_by_name[event]

    def activity(self, source: str | int, target: str | int, kind: str | None = None) -> int:
        """Look up the activity between two events.

        Args:
            source: The event at which it starts, by name or row.
            target: The event at which it ends.
            kind: Its kind, to select among several activities between these events.

        Returns:
            Its row in `activities`.

        Raises:
            InputError: No activity matches, or more than one does.
        """
        graph = self.graph
        is_match = (graph.source == self.event(source)) & (graph.target == self.event(target))
        rows = np.flatnonzero(is_match if kind is None else is_match & graph.has_kind(kind))
        endpoints = f'from "{source}" to "{target}"'
        if len(rows) == 0:
            raise InputError(f"no {kind or 'activity'} leads {endpoints}")
        if len(rows) > 1:
            choices = format_list(f"{row} ({KINDS[graph.kind[row]]})" for row in rows)
            raise InputError(
                f"several activities lead {endpoints}. Choose among the rows {choices}"
            )
        return int(rows[0])

    def with_minimum(self, activity: int | ArrayLike, minimum: float | ArrayLike) -> Network:
        """Replace the minima of activities.

        Times and tokens do not change, so a minimum that is too long gives negative slack.

        Args:
            activity: One row of `activities`, several, or a Boolean mask over all.
            minimum: The new minimum in minutes: one value, or one for each activity.

        Returns:
            A new network, whose `diagnostics` record the edit.

        Raises:
            InputError: A row does not exist, or the number of minima does not match.
        """
        graph, rows = self.graph, self._resolve_activity_rows(activity)
        ticks = to_tick_array(_to_array(minimum, "minimum"), "minimum")
        if len(ticks) not in (1, len(rows)):
            raise InputError(f"there are {len(rows)} activities, but {len(ticks)} minima")
        new_values = {
            "minimum": ticks,
            "original_minimum": ticks,
            "origin": GIVEN,
            "global_setting": 0,
            "embedded_run_time": 0,
        }
        arrays: dict[str, Any] = {}
        for name, value in new_values.items():
            if (array := getattr(graph, name)) is not None:
                arrays[name] = array.copy()
                arrays[name][rows] = value
        edit: Edit = MinimaChanged(activity_count=len(rows))
        if len(rows) == 1:
            label = self.get_activity_label(int(rows[0]))
            edit = MinimumChanged(activity=label, minutes=to_exact_minutes(int(ticks[0])))
        return self.with_graph(replace(graph, **arrays), edit)

    def with_vehicle(self, activity: int, count: int = 1) -> Network:
        """Add vehicles, that is tokens, to an activity.

        On a turnaround, each is a vehicle that waits at the terminus for one more period.

        Args:
            activity: A row of `activities`.
            count: The number of vehicles to add. A negative number removes vehicles.

        Returns:
            A new network, whose `diagnostics` record the edit.

        Raises:
            InputError: The network is a single day, the row does not exist, or the activity would
                have fewer than 0 tokens.
        """
        graph = self.graph
        row = validate_integer(activity, "the activity", 0, len(graph.source) - 1)
        if graph.period is None and graph.time is not None:
            raise InputError("a single day's timetable has no tokens, so no vehicle can be added")
        old_count = int(graph.tokens[row])
        added_count = validate_integer(count, "count", -old_count, 2**31 - 2 - old_count)
        tokens = graph.tokens.copy()
        tokens[row] = old_count + added_count
        edit = VehiclesAdded(activity=self.get_activity_label(row), count=added_count)
        return self.with_graph(replace(graph, tokens=tokens), edit)

    def without(self, kinds: str | Iterable[str]) -> Network:
        """Remove all activities of some kinds.

        Args:
            kinds: One kind, such as "transfer", or several.

        Returns:
            A new network with the same events, whose `diagnostics` record the edit.

        Raises:
            InputError: A kind is unknown.
        """
        names = tuple(KINDS[code] for code in to_kind_codes(kinds))
        return self.filter_activities(~self.graph.has_kind(names), KindsRemoved(kinds=names))

    def __repr__(self) -> str:
        events = format_count(self.graph.event_count, "event")
        activities = format_count(len(self.graph.source), "activity", "activities")
        period = "no period" if self.period is None else f"period {format_decimal(self.period)} min"
        name = f" {self.name!r}" if self.name else ""
        return f"<Network{name}: {events}, {activities}, {period}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    @cached_property
    def _cache(self) -> dict[Callable[[Network], Any], Any]:
        """The results of `get_cached`, by the function that computed them."""
        return {}

    def get_cached[T](self, compute: Callable[[Network], T]) -> T:
        """Internal: return `compute(self)`, computed once. Pickles and edits start a new cache."""
        if compute not in self._cache:
            self._cache[compute] = compute(self)
        value: T = self._cache[compute]
        return value

    def find_violations(self) -> NDArray[np.bool_]:
        """Internal: return a mask of the activities scheduled below a minimum that is enforced."""
        graph = self.graph
        if graph.slack is None:
            return np.zeros(len(graph.source), np.bool_)
        is_violated = graph.slack < 0
        if graph.original_minimum is not None:
            # A minimum that is no norm is reduced only to avoid a deadlock, and is still violated.
            is_violated |= (graph.origins != NORM) & (graph.original_minimum > graph.minimum)
        return is_violated

    @property
    def event_labels(self) -> pl.DataFrame | None:
        """Internal: columns over the events, which are some of `EVENT_LABELS` and any others.

        Names are unique. Text may be encoded, so read it by `get_event_table` or `gather_labels`.
        """
        source = self.label_source
        return source if source is None or isinstance(source, pl.DataFrame) else source.table

    def get_label_column(self, name: str) -> pl.Series | None:
        """Internal: return the column `name` of `event_labels`, still encoded, or else `None`."""
        labels = self.event_labels
        return None if labels is None else labels.get_column(name, default=None)

    def get_event_table(self, rows: RowIndices) -> pl.DataFrame:
        """Internal: return `rows` of `events`, without building the complete table."""
        return make_event_table(self.graph, self.event_labels, rows)

    def describe_activities(self, rows: RowIndices) -> pl.DataFrame:
        """Internal: return a table of the activities in `rows`, with the labels of their events.

        The columns are activity (the row), kind, from_event and to_event (names), the stop, line
        and time at both ends likewise, minimum, duration, slack, tokens and origin. Times are in
        minutes.
        """
        return make_labeled_activity_table(self.graph, self.event_labels, rows)

    def get_event_names(self, rows: RowIndices) -> list[str]:
        """Internal: return the names of the events in `rows`, or their numbers if unnamed."""
        if (names := self.get_label_column("name")) is None:
            return [str(row) for row in rows]
        return gather_labels(names.to_frame(), np.asarray(rows, np.intp))[0].to_list()

    def get_activity_label(self, row: int) -> ActivityLabel:
        """Internal: return the kind and the event names of the activity in `row`."""
        graph = self.graph
        source, target = self.get_event_names([graph.source[row], graph.target[row]])
        return ActivityLabel(KINDS[graph.kind[row]], source, target)

    def format_activity_label(self, row: int) -> str:
        """Internal: return the activity in `row` as text, such as `the run from "a" to "b"`."""
        return str(self.get_activity_label(row))

    def make_deadlock_error(self, circuit: Sequence[int]) -> DeadlockError:
        """Internal: return an error that names the events of `circuit`, a list of activity rows."""
        names = self.get_event_names(self.graph.source[list(circuit)])
        events = format_list((f'"{name}"' for name in names), 8)
        return DeadlockError(
            f"deadlock: {events} {'wait for each other' if len(names) > 1 else 'waits for itself'} "
            "within one period. Give one of the activities a token, or remove it",
            circuit,
            names,
        )

    def shift_events(self, name: str, minutes: float) -> Network:
        """Internal: return the network with the events of the line or trip `name` `minutes` later.

        The activities, and with them the order of the trains, do not change.
        """
        graph, events = self.graph, self.events
        if graph.time is None:
            raise InputError("this network has no times, so nothing can be shifted")
        for column in ("line", "trip"):
            if (is_shifted := events[column].eq_missing(name).to_numpy()).any():
                time = graph.time + is_shifted * to_ticks(minutes, "the shift")
                edit = EventsShifted(name=name, minutes=minutes)
                return self.with_graph(replace(graph, time=time), edit)
        known_names = pl.concat([events["line"], events["trip"]]).drop_nulls().unique().sort()
        hint = format_suggestion(name, known_names[:_MAX_SUGGESTION_CANDIDATES], 3)
        raise InputError(f'there is no line or trip "{name}".{hint}')

    def filter_activities(self, mask: NDArray[np.bool_], edit: Edit) -> Network:
        """Internal: return the network with only the activities in `mask`, and record `edit`."""
        labels = self.activity_labels
        if labels is not None:
            labels = pl.DataFrame(gather_labels(labels, np.flatnonzero(mask)))
        filtered = self.with_graph(self.graph.filter_activities(mask), edit)
        return replace(filtered, activity_labels=labels)

    def with_graph(self, graph: EventGraph, edit: Edit) -> Network:
        """Internal: return the network with another `graph`, and `edit` added to `diagnostics`."""
        return replace(self, graph=graph, diagnostics=(*self.diagnostics, edit))

    def _resolve_activity_rows(self, activity: int | ArrayLike) -> NDArray[np.uint32]:
        """Return the validated rows for one row, several rows, or a mask over all activities."""
        count = len(self.graph.source)
        if isinstance(activity, numbers.Integral):
            return np.array([validate_integer(activity, "the activity", 0, count - 1)], np.uint32)
        rows = _to_array(activity, "activity")
        if rows.dtype == np.bool_ and rows.shape == (count,):
            rows = np.flatnonzero(rows)
        return validate_index_array(rows, "activity", count)


def validate_network(net: object) -> Network:
    """Return `net` if it is a `Network`, and raise `InputError` otherwise."""
    if not isinstance(net, Network):
        raise InputError(
            f"net must be a Network, not {type(net).__name__}. maxplus.read makes one from a file"
        )
    return net


def apply_calibration(net: Network, calibration: CalibrationLike | None) -> Network:
    """Return `net` with the measured minima of `calibration`, or unchanged if that is `None`."""
    if calibration is None:
        return net
    if not hasattr(calibration, "apply_to_network"):
        raise InputError(
            f"calibration must be a Calibration, not {type(calibration).__name__}. "
            "maxplus.network.calibrate makes one, and maxplus.formats.read_calibration reads one"
        )
    return calibration.apply_to_network(net)


def resolve_event_rows(
    net: Network, events: Iterable[str | int] | None, parameter_name: str = "events"
) -> NDArray[np.uint32]:
    """Return the rows of `events`, which are names or rows, or of all events if it is `None`.

    An invalid `events` raises `InputError`. `parameter_name` is its name in error messages.
    """
    if events is None:
        return np.arange(net.graph.event_count, dtype=np.uint32)
    if isinstance(events, np.ndarray) and events.dtype.kind in "iu":
        return validate_index_array(events, parameter_name, net.graph.event_count)
    if isinstance(events, str) or not np.iterable(events):
        raise InputError(f"{parameter_name} must be a list of names or rows, not {events!r}")
    return np.fromiter(map(net.event, events), np.uint32)


def _make_full_event_table(net: Network) -> pl.DataFrame:
    """Return the table of `Network.events`, uncached."""
    return net.get_event_table(np.arange(net.graph.event_count))


def _make_full_activity_table(net: Network) -> pl.DataFrame:
    """Return the table of `Network.activities`, uncached."""
    return make_activity_table(net.graph, net.activity_labels, np.arange(len(net.graph.source)))


def _index_event_names(net: Network) -> dict[str, int]:
    """Return the row of each event by its name."""
    return dict(zip(net.events["name"].to_list(), range(net.graph.event_count), strict=True))


def _validate_event_names(names: Sequence[str]) -> pl.DataFrame:
    """Return `names` as a table with the column "name", if all are text and unique."""
    try:
        column = pl.Series("name", names, pl.String)
    except TypeError, ValueError, pl.exceptions.PolarsError:
        raise InputError("names must be a sequence of text") from None
    if (is_invalid := column.is_null() | column.is_duplicated()).any():
        row = is_invalid.arg_true()[-1]
        raise InputError(f"names[{row}] is {column[row]!r}, but each event needs a unique name")
    return column.to_frame()


def _to_array(values: ArrayLike, parameter_name: str) -> NDArray[Any]:
    """Return a scalar or a list as an array. A ragged list raises `InputError`.

    `parameter_name` is the name of `values` in the error message.
    """
    try:
        return np.atleast_1d(values)
    except ValueError:
        raise InputError(f"{parameter_name} must be one value or a flat list of them") from None


def _encode_kinds(
    kind: str | Sequence[str] | NDArray[Any] | None, activity_count: int
) -> NDArray[np.uint8]:
    """Return each activity's index in `KINDS` for the argument `kind` of `Network.from_arrays`."""
    if kind is None or isinstance(kind, str):
        return np.full(activity_count, OTHER if kind is None else to_kind_codes(kind)[0], np.uint8)
    names = _to_array(kind, "kind")
    codes = np.full(names.shape, len(KINDS), np.uint8)
    for code, name in enumerate(KINDS):
        codes[names == name] = code
    if (is_unknown := codes == len(KINDS)).any():
        to_kind_codes(str(names[is_unknown][0]))  # Raises the error for this name.
    return codes.ravel()
