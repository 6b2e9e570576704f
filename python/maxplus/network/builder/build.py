"""The entry points that build a network from a timetable."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.assumptions import (
    Assumptions,
    check_override_names,
    reject_unknown_names,
)
from maxplus.network.builder.assembly import ProgressCallback
from maxplus.network.builder.baseline import (
    Baseline,
    add_connection_rules,
    get_baseline,
    infer_baseline,
)
from maxplus.network.builder.event_matching import match_events
from maxplus.network.builder.rebuild import rebuild_network
from maxplus.network.network import BuildInfo, Network
from maxplus.timetable.edited_selection import select_edited_trips
from maxplus.timetable.periods import (
    Period,
    TripSelection,
    select_trips,
    validate_period,
    validate_window,
)
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData


def build_from_timetable(
    timetable: Timetable,
    assumptions: Assumptions,
    period: Period,
    between: object,
    name: str,
    report_progress: ProgressCallback = lambda fraction: None,
) -> Network:
    """Build an uncalibrated network as `build` does, reporting the completed fraction of work."""
    # Records describe one particular day, so they get a period only on request.
    if period == "auto" and timetable.source is not None and timetable.source.format == "records":
        period = None
    window = None if between is None else validate_window(between)
    validate_period(period)
    check_assumption_names(assumptions, timetable.trip_data)
    if timetable.baseline is None:
        baseline = infer_baseline(timetable.trip_data, assumptions, period, window, report_progress)
        return build_on_baseline(timetable, baseline, baseline.selection, period, between, name)

    def get_baseline_for(period: Period) -> Baseline:
        assert timetable.baseline is not None
        return get_baseline(timetable.baseline, assumptions, period, window, report_progress)

    baseline = get_baseline_for(period)
    if period == "auto" and baseline.selection.repeat_of is not None:
        # An added trip may have an interval that needs a longer period.
        intervals = timetable.trip_data.trips["every"].unique()
        common_period = math.lcm(baseline.selection.period or 1, *intervals)
        if common_period != baseline.selection.period:
            select_trips(timetable.trip_data, period)  # Raises the error for too long a period.
            baseline = get_baseline_for(to_exact_minutes(common_period))
    selection = select_on_baseline(timetable, baseline.selection, assumptions)
    if selection is None and period == "auto" and window is None:
        baseline = get_baseline_for(None)
        selection = select_on_baseline(timetable, baseline.selection, assumptions)
    if selection is None:
        raise InputError(
            "none of the trips of this period or time window is left after the edit. Use the whole "
            "day (--day)"
        )
    net = build_on_baseline(timetable, baseline, selection, period, between, name)
    report_progress(1)
    return net


def build_day(net: Network) -> Network | None:
    """Return the uncalibrated network of the whole day of `net.timetable`, on the same railway.

    That is `net` itself if it is a whole day, and `None` if there is no day. Call it through
    `net.get_cached`.
    """
    if (info := net.build_info) is None:
        return None
    timetable, assumptions = info.timetable, info.assumptions
    if not info.selection.is_part_of_day(timetable.baseline or timetable.trip_data):
        return net if info.selection.period is None else None
    assert isinstance(info.baseline, Baseline)
    if (day := info.baseline.day) is None:
        # A variant of a timetable with intervals has no day but its own.
        return build_from_timetable(timetable, assumptions, None, None, net.name)
    selection = (
        day.selection
        if timetable.baseline is None
        else select_on_baseline(timetable, day.selection, assumptions)
    )
    assert selection is not None
    return build_on_baseline(timetable, day, selection, None, None, net.name)


def find_day_violations(net: Network) -> IntArray:
    """Return the rows, in `build_day(net)`, of the activities that the edits of `net` violate.

    There is none if `net` is itself the whole day.
    """
    info = net.build_info
    if info is None or info.timetable.baseline is None or info.selection.has_all_trips:
        return np.zeros(0, np.int64)
    if (day := net.get_cached(build_day)) is None or day.build_info is None:
        return np.zeros(0, np.int64)
    baseline, graph = day.build_info.baseline, day.graph
    assert isinstance(baseline, Baseline)
    rows = np.flatnonzero(day.find_violations())
    if len(rows) and len(baseline.assembly.violated_rows):
        match = match_events(day.build_info.selection, baseline.track.events)
        rows = rows[match.mark_changed_pairs(graph.source[rows], graph.target[rows])]
    return rows


def select_on_baseline(
    timetable: Timetable, base: TripSelection, assumptions: Assumptions
) -> TripSelection | None:
    """Select the trips of the edited `timetable` that correspond to `base`, of its baseline."""
    trip_data = add_connection_rules(timetable.trip_data, assumptions)
    return select_edited_trips(replace(timetable, trip_data=trip_data), base)


def build_on_baseline(
    timetable: Timetable,
    baseline: Baseline,
    selection: TripSelection,
    period: Period,
    between: object,
    name: str,
) -> Network:
    """Return the network of `selection`, which is that of `baseline` or an edit of it."""
    assembly = baseline.assembly
    net, assignment = assembly.network, assembly.assignment
    if selection is not baseline.selection:
        net, assignment = rebuild_network(baseline, selection)
    info = BuildInfo(
        timetable=timetable,
        selection=selection,
        assumptions=baseline.options[0],
        period=period,
        between=between,
        parallel_tracks=assembly.parallel_tracks,
        couplings=assignment.track.couplings,
        baseline=baseline,
        assignment=assignment,
    )
    return replace(
        net,
        name=name,
        diagnostics=timetable.diagnostics + net.diagnostics,
        metadata=timetable.metadata.merge_with(net.metadata),
        build_info=info,
    )


def check_assumption_names(assumptions: Assumptions, trip_data: TripData) -> None:
    """Raise `InputError` if `assumptions` name a line, trip or stop not in `trip_data`."""
    lines, stops = trip_data.known_lines, trip_data.stops["name"]
    check_override_names(assumptions, lines, stops)
    if assumptions.uncoupled:
        trains = pl.concat([lines.unique(), trip_data.trips["name"]])
        names = (name for pair in assumptions.uncoupled for name in pair)
        reject_unknown_names(names, trains, "line or trip")
    stop_names = [
        *(stop for chain in assumptions.single_track for stop in chain),
        *(str(stop) for *stop_pair, _ in assumptions.tracks for stop in stop_pair),
        *(stop for stop, _, _ in assumptions.connections),
    ]
    reject_unknown_names(stop_names, stops, "stop")
