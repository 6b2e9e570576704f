"""The transfer of a disturbance from a repeating pattern to the trips of the day that it covers.

A dispatcher orders the trains that really run, including those that the pattern omits.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Edit
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.build import build_day
from maxplus.network.builder.track_inference import infer_track
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.dispatching.objective import TransferWeights, resolve_objective
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network, apply_calibration
from maxplus.timetable.periods import AllTripsPeriodic, WindowSelected


def select_dispatch_network(net: Network, periods: int | None) -> Network:
    """Return the network of the whole day if `net` represents a part of one, and otherwise `net`.

    `net` is also returned if `periods` limits the cost to some of its periods, or if its activities
    were edited, since a rebuild would lose those edits.
    """
    info = net.build_info
    if info is None or info.selection.representatives is None or periods is not None:
        return net
    kinds = set(map(type, info.selection.diagnostics))
    is_one_period = AllTripsPeriodic in kinds and WindowSelected not in kinds
    edits = (item for item in net.diagnostics if isinstance(item, Edit))
    if is_one_period or any(edit not in info.timetable.diagnostics for edit in edits):
        return net
    return net.get_cached(_build_calibrated_day)


def _build_calibrated_day(net: Network) -> Network:
    """Return the whole day of `net` with its calibration, or `net` if there is no such day."""
    if (day := net.get_cached(build_day)) is None:
        return net
    return apply_calibration(day, net.calibration)


class PatternMap:
    """Converts the events and activities of the network `pattern` to those of its whole `day`."""

    def __init__(self, pattern: Network, day: Network) -> None:
        self._pattern, self._day = pattern, day
        self._pattern_event = _match_events(pattern, day)

    def convert_delay(self, delay: PrimaryDelay) -> PrimaryDelay:
        """Return the resolved `delay` of the pattern as a delay of one train of the day."""
        if delay.event is not None:
            return PrimaryDelay(
                delay.minutes, event=self._find_event(int(delay.event), delay.period)
            )
        graph, day_graph, row = self._pattern.graph, self._day.graph, delay.activity or 0
        is_match = day_graph.source == self._find_event(int(graph.source[row]), delay.period)
        is_match &= day_graph.kind == graph.kind[row]
        is_match &= self._pattern_event[day_graph.target] == graph.target[row]
        if not is_match.any():
            raise InputError(
                f"{self._pattern.format_activity_label(row)} has no counterpart in period "
                f"{delay.period} of the day. Read the whole day (--day), and delay one of its "
                "activities"
            )
        return replace(delay, activity=int(is_match.argmax()), period=0)

    def convert_weights(self, weights: TransferWeights | None) -> TransferWeights | None:
        """Return `weights` for the day: each transfer has that of the one that it repeats.

        Other transfers have the default weight if `weights` is a mapping, and else the median.
        """
        if weights is None or np.isscalar(weights):
            return weights
        graph, day_graph = self._pattern.graph, self._day.graph
        rows, day_rows = (np.flatnonzero(g.kind == TRANSFER) for g in (graph, day_graph))
        values = resolve_objective(self._pattern, "linear", 1, weights).weights[rows]
        default = 1.0 if isinstance(weights, Mapping) or not len(rows) else float(np.median(values))
        keys = zip(graph.source[rows].tolist(), graph.target[rows].tolist(), strict=True)
        by_events = dict(zip(keys, values.tolist(), strict=True))
        ends = day_graph.source[day_rows], day_graph.target[day_rows]
        day_keys = zip(*(self._pattern_event[end].tolist() for end in ends), strict=True)
        day_weights = np.zeros(len(day_graph.kind))
        day_weights[day_rows] = [by_events.get(key, default) for key in day_keys]
        return day_weights

    def _find_event(self, event: int, period: int) -> int:
        """Return the event of the day that repeats the pattern's `event` in `period`.

        Periods count from midnight. If no repeat runs at that time, as is usual for period 0, they
        count from the trip after which the event is named.
        """
        graph, day_time = self._pattern.graph, self._day.graph.time
        assert graph.time is not None and day_time is not None
        repeats, shift = np.flatnonzero(self._pattern_event == event), period * (graph.period or 0)
        label = self._pattern.get_event_table([event])
        is_named = (self._day.get_event_table(repeats)["trip"] == label["trip"][0]).to_numpy()
        named = repeats[is_named] if is_named.any() else repeats
        if not period and len(named):
            return int(named[0])
        for time in (graph.time[event] + shift, *(day_time[named[:1]] + shift)):
            is_near = 2 * np.abs(day_time[repeats] - time) < (graph.period or 0)
            if is_near.any():
                return int(repeats[is_near.argmax()])
        time_text = format_time(int(graph.time[event] + shift) / TICKS_PER_MINUTE)
        raise InputError(
            f'no repeat of "{label["name"][0]}" runs in period {period}, at {time_text}. Read the '
            "whole day (--day), and delay one of its events"
        )


def _match_events(pattern: Network, day: Network) -> IntArray:
    """Return for each event of `day` the event of `pattern` that represents it, or −1."""
    assert pattern.build_info is not None
    representatives = pattern.build_info.selection.representatives
    assert representatives is not None
    pattern_trips = np.arange(pattern.build_info.selection.trip_data.trips.height)
    day_calls, calls = _list_calls(day, representatives), _list_calls(pattern, pattern_trips)
    matches = day_calls.join(calls, on=["representative", "stop", "visit"], suffix="_of_pattern")
    pattern_event = np.full(day.graph.event_count, -1)
    for side in ("arrival", "departure"):
        pattern_event[matches[side].to_numpy()] = matches[f"{side}_of_pattern"].to_numpy()
    return pattern_event


def _list_calls(net: Network, representatives: IntArray) -> pl.DataFrame:
    """Return each call's representative trip, stop, visit number there, and two events."""
    events = net.get_cached(infer_track).events
    calls = events.trip_data.calls
    return calls.select(
        representative=pl.Series(representatives[calls["trip"].to_numpy()], dtype=pl.Int64),
        stop="stop",
        visit=pl.int_range(pl.len()).over("trip", "stop"),
        arrival=events.arrival_event,
        departure=events.departure_event,
    )
