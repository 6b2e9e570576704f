"""The assembly of all kinds of activity into a network, for the trips of a period or of a day."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.ticks import TICKS_PER_MINUTE, round_to_ticks
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder import diagnostics
from maxplus.network.builder.double_track import iter_double_track_assumption
from maxplus.network.builder.event_labels import make_event_labels
from maxplus.network.builder.events import Activities, Events
from maxplus.network.builder.passages import PassagePairs
from maxplus.network.builder.platform_capacity import Assignment, make_assignment
from maxplus.network.builder.platforms import build_platform_headways, find_platform_stays
from maxplus.network.builder.portions import build_portion_turnarounds
from maxplus.network.builder.track import infer_track_assignment
from maxplus.network.builder.transfers import build_transfers
from maxplus.network.builder.turnarounds import build_turnarounds
from maxplus.network.graph import DWELL, GIVEN, NORM, RUN, EventGraph
from maxplus.network.minima import fit_minima, remove_negative_tokens
from maxplus.network.network import Network
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.periods import TripSelection
from maxplus.timetable.trip_data import TripData

# Called with the fraction of the work that is done.
type ProgressCallback = Callable[[float], None]


class Assembly(NamedTuple):
    """A network without name and `build_info`, and what was inferred for it.

    Attributes:
        network: Its runs, dwells and turnarounds come first, in that order. Then come the headways
            on tracks, the meets, the headways at platforms, and the other kinds.
        assignment: The tracks and the vehicles of its trips.
        parallel_tracks: The table of `Network.parallel_tracks`.
        violated_rows: The rows of the activities that are shorter than a minimum that is enforced.
        first_headway: The row of the first headway.
        headway_sections: The `sections` of the headways on tracks and of the meets.
        meet_count: The number of meets.
        passing_pairs: The consecutive passages that lack a headway, because neither has an event.
    """

    network: Network
    assignment: Assignment
    parallel_tracks: pl.DataFrame
    violated_rows: IntArray
    first_headway: int
    headway_sections: IntArray
    meet_count: int
    passing_pairs: PassagePairs


def assemble_network(
    selection: TripSelection,
    assumptions: Assumptions,
    day_trips: TripData | None,
    report_progress: ProgressCallback,
) -> Assembly:
    """Build the events, activities and diagnostics of the selected trips.

    `day_trips` are the trips of the whole day, if the selected ones are a part of them.
    """
    trip_data = selection.trip_data
    events = Events(trip_data, assumptions, selection.period)
    turnarounds, portions = build_turnarounds(events), build_portion_turnarounds(events)
    report_progress(0.1)
    track, pairs = infer_track_assignment(events, day_trips)
    report_progress(0.3)
    headways, meets = track.build_headways(pairs), track.build_meets()
    pairs = track.passages.select_passing_pairs(pairs)
    sections = np.concatenate(
        [part.sections for part in (*headways, meets) if part.sections is not None]
    )
    platform_headways = [
        build_platform_headways(events, stays)
        for stays in find_platform_stays(events, track.couplings, turnarounds.links)
    ]
    couplings = track.couplings.build_activities()
    track_table, coupling_table = track.make_parallel_track_table(), track.couplings.to_table()
    track_diagnostics: tuple[Diagnostic, ...] = (
        diagnostics.summarize_headways(track, has_headways=any(map(len, headways))),
        *iter_double_track_assumption(track, day_trips),
        *diagnostics.iter_track_assumptions(track, track_table, coupling_table, len(meets)),
    )
    if any(map(len, platform_headways)):
        track_diagnostics += (diagnostics.PlatformClearance(minutes=assumptions.meet),)
    report_progress(0.5)
    transfers, unused_connections = build_transfers(events)
    all_diagnostics = (
        *selection.diagnostics,
        *diagnostics.iter_trip_assumptions(events),
        *diagnostics.iter_vehicle_assumptions(events, turnarounds, len(portions)),
        *track_diagnostics,
        diagnostics.summarize_transfers(events, len(transfers)),
        *diagnostics.iter_warnings(events, turnarounds),
        *unused_connections,
    )
    dwell_calls = np.flatnonzero(events.arrival_event != events.departure_event)
    parts = [build_runs(events, trip_data.run_starts), build_dwells(events, dwell_calls)]
    parts += [turnarounds.activities, portions]
    first_headway = sum(map(len, parts))
    parts += [*headways, meets, *platform_headways, transfers, couplings]
    del headways, dwell_calls
    graph = make_graph(concatenate_activities(parts, events), events)
    graph, violated_rows = fit_minima(graph, assumptions.minima)
    report_progress(0.7)
    labels = make_event_labels(events)
    report_progress(1)
    net = Network(
        graph,
        labels,
        stop_coordinates=get_stop_coordinates(trip_data),
        diagnostics=all_diagnostics,
        metadata=_make_metadata(selection, assumptions, turnarounds.extra_vehicle_count),
    )
    assignment = make_assignment(track, turnarounds)
    return Assembly(
        net, assignment, track_table, violated_rows, first_headway, sections, len(meets), pairs
    )


def build_runs(events: Events, calls: IntArray) -> Activities:
    """Return a run from each of `calls` to the next call of its trip."""
    trip_data = events.trip_data
    get_column = trip_data.get_call_column
    scheduled = (get_column("arrival")[1:] - get_column("departure")[:-1]).take(calls)
    setting, baseline = events.resolve_setting("running", calls), scheduled
    if "baseline_run" in trip_data.calls.columns:
        # After an edit, default minima are still derived from the original times.
        original = get_column("baseline_run", -1)[calls + 1]
        baseline = np.where(original < 0, scheduled, original)
    minimum = np.rint(baseline * setting.value / 100).astype(np.int64)
    if "min_run" in trip_data.calls.columns:
        source_minutes = get_column("min_run")[calls + 1]
        uses_source = ~np.isnan(source_minutes) & setting.is_global
        minimum[uses_source] = round_to_ticks(source_minutes[uses_source])
        setting = setting.mark_overridden(uses_source, is_given=trip_data.has_fixed_minima)
    source, target = events.departure_event.take(calls), events.arrival_event[1:].take(calls)
    return events.make_activities(RUN, source, target, minimum, scheduled, setting)


def build_dwells(events: Events, calls: IntArray) -> Activities:
    """Return a dwell for each of `calls`, which must have two events."""
    get_column = events.trip_data.get_call_column
    scheduled = (get_column("departure") - get_column("arrival")).take(calls)
    setting, baseline = events.resolve_call_setting("dwell", "min_dwell", calls), scheduled
    if "baseline_dwell" in events.trip_data.calls.columns:
        original = get_column("baseline_dwell", -1)[calls]
        baseline = np.where(original < 0, scheduled, original)
    minutes = np.where(np.isnan(setting.value), baseline / TICKS_PER_MINUTE, setting.value)
    minutes[get_column("passing", False)[calls]] = 0
    minimum = round_to_ticks(minutes)
    source, target = events.arrival_event[calls], events.departure_event[calls]
    return events.make_activities(DWELL, source, target, minimum, scheduled, setting)


def concatenate_activities(parts: list[Activities], events: Events) -> dict[str, Any]:
    """Return the columns of `parts` for `make_graph`. `parts` is emptied to free memory."""
    kind = np.repeat(np.array([part.kind for part in parts], np.uint8), list(map(len, parts)))
    dtypes = {
        "source": np.uint32,
        "target": np.uint32,
        "minimum": np.int64,
        "tokens": np.int32,
        "is_given": np.uint8,
        "global_setting": np.uint8,
    }
    columns: dict[str, Any] = {name: np.zeros(len(kind), dtype) for name, dtype in dtypes.items()}
    for name, dtype in (("is_inferred", np.bool_), ("embedded_run_time", np.int64)):
        if any((values := getattr(part, name)) is not None and values.any() for part in parts):
            columns[name] = np.zeros(len(kind), dtype)
    start = 0
    while parts:
        part = parts.pop(0)
        for name, column in columns.items():
            # Zeroed pages that are never written use no memory, so skip a single day's tokens.
            if (values := getattr(part, name)) is not None and (name != "tokens" or events.period):
                column[start : start + len(part)] = values
        start += len(part)
    origin = np.array([NORM, GIVEN], np.uint8).take(columns.pop("is_given"))
    return columns | {"kind": kind, "origin": origin}


def make_graph(columns: dict[str, Any], events: Events) -> EventGraph:
    """Return a graph with these `columns` over its activities, whose tokens may be negative."""
    time = remove_negative_tokens(columns, events.time, events.period)
    return EventGraph(len(time), time=time, period=events.period, **columns)


def get_stop_coordinates(trip_data: TripData) -> pl.DataFrame | None:
    """Return stop, x and y of the stops that have calls, or `None` without coordinates."""
    if "x" not in trip_data.stops.columns:
        return None
    return trip_data.stops[trip_data.used_stops].select(stop="name", x="x", y="y").drop_nulls()


def _make_metadata(
    selection: TripSelection, assumptions: Assumptions, extra_vehicle_count: int
) -> Metadata:
    """Return the facts that building adds to `Network.details`.

    `extra_vehicle_count` is the number of vehicles that the user's minima need beyond the defaults.
    """
    extra: dict[str, str | float | None] = {
        "trips": selection.trip_data.trips.height,
        "period": None if selection.period is None else selection.period / TICKS_PER_MINUTE,
        "minima": None if assumptions.minima == "auto" else assumptions.minima,
    }
    return Metadata(
        running=None if isinstance(assumptions.running, str) else assumptions.running,
        more_vehicles=extra_vehicle_count if extra_vehicle_count > 0 else None,
        coverage=selection.coverage,
        extra={key: value for key, value in extra.items() if value is not None},
    )
