"""The timetable and the network that result from shifting a network's events."""

from dataclasses import replace

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Edit
from maxplus.network.builder.events import Events
from maxplus.network.builder.platform_capacity import Assignment
from maxplus.network.builder.rebuild import shift_assignment
from maxplus.network.network import BuildInfo, Network
from maxplus.timetable.timetable import Timetable


def retime_timetable(net: Network, shifts: IntArray, edit: Edit) -> Timetable | None:
    """Return a copy of the timetable of `net` in which event i is `shifts[i]` ticks later.

    The event's repeats in other periods move with it, and `edit` is recorded in the diagnostics.
    The result is `None` if `net` has no timetable.
    """
    if (info := net.build_info) is None:
        return None
    return info.timetable.retime_calls(info.selection, *_to_call_shifts(info, shifts), edit)


def retime_network(net: Network, shifts: IntArray, edit: Edit) -> Network:
    """Return `net` with each event later by `shifts` ticks, and the same minima and tokens.

    Its timetable, if it has one, is retimed too. `edit` is recorded in the diagnostics of both.
    """
    assert net.graph.time is not None
    shifted = net.with_graph(replace(net.graph, time=net.graph.time + shifts), edit)
    if (info := net.build_info) is None:
        return shifted
    call_shifts = _to_call_shifts(info, shifts)
    timetable = info.timetable.retime_calls(info.selection, *call_shifts, edit)
    trip_data = info.selection.trip_data.shift_calls(*call_shifts)
    selection = replace(info.selection, trip_data=trip_data)
    if timetable.trip_data.trips.height != info.timetable.trip_data.trips.height:
        # Repeats with different shifts have become separate trips.
        selection = replace(selection, repeat_of=np.arange(trip_data.trips.height))
    if selection.baseline_trips is None:
        selection = replace(selection, baseline_trips=np.arange(trip_data.trips.height))
    assert isinstance(info.assignment, Assignment)
    assignment = shift_assignment(info.assignment, selection)
    info = replace(info, timetable=timetable, selection=selection, assignment=assignment)
    return replace(shifted, build_info=info)


def _to_call_shifts(info: BuildInfo, event_shifts: IntArray) -> tuple[IntArray, IntArray]:
    """Convert a shift for each event to those of each selected call's arrival and departure."""
    events = Events(info.selection.trip_data, info.assumptions, info.selection.period)
    return event_shifts[events.arrival_event], event_shifts[events.departure_event]
