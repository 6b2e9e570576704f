"""A solution as a timetable of trips."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, make_names_unique
from maxplus._utils.diagnostics import SingleDateEdit
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_duration
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.retimed import retime_timetable
from maxplus.network.reordering.names import NameFormatter, Train
from maxplus.network.reordering.solution import Solution
from maxplus.timetable.periods import TripSelection
from maxplus.timetable.timetable import Timetable

# The columns that describe a trip as part of a periodic pattern, and do not apply to one train.
_PATTERN_COLUMNS = ("every", "next", "layover", "through", "rostered", "trip_id", "baseline_row")


class TrainsDispatched(SingleDateEdit, code="trains_dispatched", severity="assumption"):
    """The trips have their dispatched times, plus `offset` minutes to avoid negative times."""

    offset: float = 0

    def describe_change(self) -> str:
        """Return the clause that follows "What if:"."""
        offset = f", all {format_duration(self.offset)} later so that none starts before 0:00"
        return "trains run as dispatched" + (offset if self.offset else "")


def make_dispatched_timetable(solution: Solution) -> Timetable:
    """Return the trips at the times of `solution`.

    These are all trips of a single day, or else the repeats that run while any train is late. Those
    span at least a period, so that their scheduled times show all of the railway.
    """
    window, net = solution.model.window, solution.model.network
    late, original = np.flatnonzero(solution.delay), net.timetable
    if original is None:
        raise InputError(
            "this network has only events and activities, so there are no trips to write. Save "
            "the table of events, which has their delays"
        )
    if not len(late):
        return original
    if net.graph.period is None:
        shifts = np.zeros(net.graph.event_count, np.int64)
        shifts[window.point[late]] = solution.delay[late]
        return retime_timetable(net, shifts, TrainsDispatched()) or original
    events, period = window.layout.track.events, window.layout.period
    pattern = events.trip_data
    start, end = int(window.scheduled[late].min()), int(solution.times[late].max()) + 1
    disruption = replace(window, start=start, end=max(end, start + period))
    trip, trip_period = disruption.list_repeats(
        pattern.start_times, pattern.end_times - pattern.start_times
    )
    order = np.argsort(pattern.start_times[trip] + trip_period * period, kind="stable")
    trip, shift = trip[order], trip_period[order] * period
    trips = pattern.take_trips(trip, shift)
    call_offsets = (pattern.first_calls[trip] - trips.first_calls)[trips.get_call_column("trip")]
    pattern_call = np.arange(trips.calls.height) + call_offsets
    # An event outside the window has the node −1, and so the appended delay of 0.
    delays: IntArray = np.concatenate([solution.delay, [0]])

    def get_call_delays(event_of_call: NDArray[np.uint32], column: str) -> IntArray:
        times = trips.get_call_column(column)
        return delays[window.find_nodes_by_time(event_of_call[pattern_call], times)]

    arrival_delay = get_call_delays(events.arrival_event, "arrival")
    departure_delay = get_call_delays(events.departure_event, "departure")
    arrival_delay[trips.first_calls] = departure_delay[trips.first_calls]
    departure_delay[trips.last_calls] = arrival_delay[trips.last_calls]
    offset = max(0, -(int(trips.start_times.min()) // period)) * period
    trains = map(Train, trip.tolist(), (shift + offset).tolist(), strict=True)
    formatter = NameFormatter(solution.model)
    names = make_names_unique(pl.Series([formatter.format_train(train) for train in trains]))
    trip_table = trips.trips.drop(_PATTERN_COLUMNS, strict=False).with_columns(name=names)
    offsets = np.full(len(pattern_call), offset)
    trips = replace(trips, trips=trip_table).shift_calls(offsets, offsets)
    diagnostics = tuple(item for item in original.diagnostics if item.severity == "assumption")
    scheduled = Timetable(trips, original.name, diagnostics, original.metadata)
    edit = TrainsDispatched(offset=offset / TICKS_PER_MINUTE)
    return scheduled.retime_calls(TripSelection(trips, None), arrival_delay, departure_delay, edit)
