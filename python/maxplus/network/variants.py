"""Building variant B of a comparison on the railway and the repeating pattern of variant A."""

from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from maxplus._utils.arrays import make_names_unique
from maxplus._utils.diagnostics import Diagnostic, Edit
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.event_labels import make_event_labels
from maxplus.network.builder.events import Events
from maxplus.network.builder.variant import build_variant
from maxplus.network.network import BuildInfo, Network, apply_calibration
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData

type Obstacle = Literal["selection", "network_edit", "intervals", "trips"]

_OBSTACLE_CLAUSES: dict[Obstacle, str] = {
    "selection": "they were built for different periods or time windows",
    "network_edit": "its activities were edited after it was built",
    "intervals": "only one of the two repeats at stated intervals, and their periods differ",
    "trips": "most of their trips have no counterpart with the same stops",
}


class RailwayShared(Diagnostic, code="railway_shared", severity="assumption"):
    """B was built on the railway of A, or with `has_own_assumptions` on a modification of it."""

    has_own_assumptions: bool

    def __str__(self) -> str:
        suffix = ", except as B's assumptions differ" if self.has_own_assumptions else ""
        return f"B has the railway, the vehicle links and the repeating pattern of A{suffix}."


class RailwayNotShared(Diagnostic, code="railway_not_shared", severity="warning"):
    """B keeps the railway and the pattern that were inferred from its own trips."""

    obstacle: Obstacle

    def __str__(self) -> str:
        return (
            f"The railway and the repeating pattern of B may differ from A's, because "
            f"{_OBSTACLE_CLAUSES[self.obstacle]}."
        )


def align_variant(
    a: Network, b: Network, *, inherit_assumptions: bool
) -> tuple[Network | None, Diagnostic | None]:
    """Build the trips of `b` on the railway and the pattern of `a`, with the assumptions of `b`.

    With `inherit_assumptions`, a `b` from another baseline that has no assumptions or no
    calibration gets those of `a`.

    Returns:
        The new network, or `None` if `b` stays as it is; and a diagnostic, unless a network has no
        timetable.
    """
    info_a, info_b = a.build_info, b.build_info
    if info_a is None or info_b is None:
        return None, None
    assumptions, calibration = info_b.assumptions, b.calibration
    has_other_period = info_b.selection.period != info_a.selection.period
    has_other_window = info_b.selection.window != info_a.selection.window
    if (has_other_period and info_b.period != "auto") or (has_other_window and info_b.between):
        return None, RailwayNotShared(obstacle="selection")
    if _has_equal_trips(_get_baseline(info_a.timetable), _get_baseline(info_b.timetable)):
        if has_other_window or (has_other_period and info_a.period != "auto"):
            return None, RailwayNotShared(obstacle="selection")
        shared = RailwayShared(has_own_assumptions=assumptions != info_a.assumptions)
        return _copy_trip_names(info_a, b), shared
    if any(isinstance(d, Edit) and d not in info_b.timetable.diagnostics for d in b.diagnostics):
        return None, RailwayNotShared(obstacle="network_edit")
    if inherit_assumptions:
        assumptions = info_a.assumptions if assumptions == Assumptions() else assumptions
        calibration = calibration or a.calibration
    if (variant := build_variant(info_a, info_b.timetable, assumptions)) is None:
        kinds = {info.timetable.trip_data.has_intervals for info in (info_a, info_b)}
        is_incompatible = len(kinds) > 1 and has_other_period
        return None, RailwayNotShared(obstacle="intervals" if is_incompatible else "trips")
    variant = apply_calibration(variant, calibration)
    shared = RailwayShared(has_own_assumptions=assumptions != info_a.assumptions)
    return replace(_copy_trip_names(info_a, variant) or variant, name=b.name), shared


def _copy_trip_names(info_a: BuildInfo, b: Network) -> Network | None:
    """Return `b` with each trip named as its counterpart in A, or `None` if no name changes.

    Both have the same baseline. Events of the same name draw the same random delays, but a name can
    contain a departure time, and an edit can change which repeat represents a trip.
    """
    assert b.build_info is not None
    selection_a, selection_b = info_a.selection, b.build_info.selection
    if selection_a.period != selection_b.period:
        return None
    rows_a, rows_b = (
        np.arange(side.trip_data.trips.height)
        if side.baseline_trips is None
        else side.baseline_trips
        for side in (selection_a, selection_b)
    )
    # The last item, at index −1, stands for the added trips.
    trip_in_a = np.full(max(rows_a.max(), rows_b.max()) + 2, -1)
    trip_in_a[rows_a] = np.arange(len(rows_a))
    trip_in_a[-1] = -1
    counterpart, names = trip_in_a[rows_b], selection_b.trip_data.trips["name"]
    names_a = selection_a.trip_data.trips["name"].gather(counterpart.clip(0))
    new_names = make_names_unique(names_a.zip_with(pl.Series(counterpart >= 0), names))
    if new_names.equals(names):
        return None
    trip_data = selection_b.trip_data.with_trip_columns(name=new_names)
    events = Events(trip_data, b.build_info.assumptions, selection_b.period)
    return replace(b, label_source=make_event_labels(events))


def _get_baseline(timetable: Timetable) -> TripData:
    """Return the trips of `timetable` before any edit."""
    return timetable.baseline or timetable.trip_data


def _has_equal_trips(a: TripData, b: TripData) -> bool:
    """Return whether `a` and `b` have equal tables of calls, trips and stops."""
    return a is b or (
        a.calls.equals(b.calls) and a.trips.equals(b.trips) and a.stops.equals(b.stops)
    )
