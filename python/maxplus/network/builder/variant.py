"""Building one timetable on the baseline of another."""

from dataclasses import replace

from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.baseline import Baseline, add_connection_rules, get_baseline
from maxplus.network.builder.build import (
    build_from_timetable,
    build_on_baseline,
    select_on_baseline,
)
from maxplus.network.network import BuildInfo, Network
from maxplus.timetable.edited_selection import match_periodic_selections
from maxplus.timetable.matching import align_stops
from maxplus.timetable.periods import select_trips
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData


def build_variant(
    info: BuildInfo, timetable: Timetable, assumptions: Assumptions
) -> Network | None:
    """Build `timetable` as an edit of the baseline of `info`, with its period and time window.

    Trips are matched by id and then by name. If only one of the two timetables repeats at stated
    intervals, they are matched by their times in the period. The result is uncalibrated, and is
    `None` if most trips have no match.
    """
    base = info.timetable.baseline or info.timetable.trip_data
    if not align_stops(timetable.trip_data, base.stops).rules.equals(base.rules):
        timetable = replace(timetable, trip_data=replace(timetable.trip_data, has_own_rules=True))
    if timetable.trip_data.has_intervals != base.has_intervals:
        return _build_periodic_variant(info, timetable, assumptions)
    timetable = timetable.with_baseline(base)
    if not _has_matched_majority(timetable.trip_data.get_trip_column("baseline_row", -1), base):
        return None
    return build_from_timetable(timetable, assumptions, info.period, info.between, timetable.name)


def _build_periodic_variant(
    info: BuildInfo, timetable: Timetable, assumptions: Assumptions
) -> Network | None:
    """Return `build_variant` for a day and a timetable with intervals, in either order."""
    base = info.timetable.baseline or info.timetable.trip_data
    assert isinstance(info.baseline, Baseline)
    baseline = get_baseline(base, assumptions, *info.baseline.options[1:])
    if baseline.selection.period is None:
        return None
    period = to_exact_minutes(baseline.selection.period)
    timetable = replace(
        timetable,
        trip_data=align_stops(timetable.trip_data, base.stops),
        baseline=timetable.baseline and align_stops(timetable.baseline, base.stops),
    )
    try:
        unedited = add_connection_rules(timetable.baseline or timetable.trip_data, assumptions)
        own_base = select_trips(unedited, period)
        own = (
            own_base
            if timetable.baseline is None
            else select_on_baseline(timetable, own_base, assumptions)
        )
    except InputError:
        # Its trips do not repeat with this period.
        return None
    if own is None:
        return None
    selection = match_periodic_selections(own, own_base, baseline.selection)
    assert selection.baseline_trips is not None
    if not _has_matched_majority(selection.baseline_trips, baseline.selection.trip_data):
        return None
    return build_on_baseline(timetable, baseline, selection, period, None, timetable.name)


def _has_matched_majority(baseline_rows: IntArray, baseline: TripData) -> bool:
    """Return whether half of the trips of the smaller timetable have a row in `baseline_rows`."""
    return 2 * int((baseline_rows >= 0).sum()) >= min(len(baseline_rows), baseline.trips.height)
