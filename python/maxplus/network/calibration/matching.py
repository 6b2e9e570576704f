"""Matching of a network's runs, dwells and starts to the segments of a calibration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, mark_group_starts
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.network.calibration.model import (
    DWELL_SEGMENT,
    RUN_SEGMENT,
    START_SEGMENT,
    CalibrationModel,
)
from maxplus.network.calibration.stop_names import match_stops
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import DWELL, RUN
from maxplus.network.network import Network


@dataclass(frozen=True)
class RunSequence:
    """A network's runs, grouped by train and in running order.

    Attributes:
        run: The row of each run among the activities.
        dwell: The row of the dwell before it, or −1.
        is_first: Whether it is its train's first run.
    """

    run: IntArray
    dwell: IntArray
    is_first: NDArray[np.bool_]


def sort_runs(net: Network) -> RunSequence:
    """Sort the runs of `net` by train, and within a train in running order."""
    graph, trip_starts = net.graph, net.get_cached(find_trip_starts)
    runs, dwells = (np.flatnonzero(graph.kind == kind) for kind in (RUN, DWELL))
    departures = graph.source[runs]
    order = np.lexsort((trip_starts.steps[departures], trip_starts.first[departures]))
    runs, departures = runs[order], departures[order]
    dwell_before = np.full(graph.event_count, -1)
    dwell_before[graph.target[dwells]] = dwells
    is_first = mark_group_starts(trip_starts.first[departures])
    return RunSequence(runs, dwell_before[departures], is_first)


@dataclass(frozen=True)
class SegmentMatch:
    """The segments of a network's *items*: all activities, then each event as a possible start.

    A segment may span several runs, over points that are absent from the records. Its last run then
    represents it, and its other runs and the dwells between them only pass the delay along.

    Attributes:
        kind: For each item, the kind of the segment that it represents, or −1.
        segment: For each item, the index of that segment, or −1 if the records lack it.
        similar: For each item that the records lack, although they have its stops, a segment whose
            prior it can use; otherwise −1.
        scheduled: For each item, the scheduled ticks of its entire segment.
        representative: For each run and dwell, the activity that represents its segment; −1 for
            other activities.
        start_event: For each activity, the event at which its segment starts.
        unreported_shift: For each activity, the `unreported_offset` of its target stop minus that
            of its source stop, in seconds.
        unknown_stops: The stops of the network that are absent from the records.
        unused_stops: The stops of the records that are absent from the network.
    """

    kind: IntArray
    segment: IntArray
    similar: IntArray
    scheduled: IntArray
    representative: IntArray
    start_event: IntArray
    unreported_shift: IntArray
    unknown_stops: list[str]
    unused_stops: list[str]

    @property
    def coverage(self) -> float:
        """The share of runs and dwells that belong to a recorded segment or need none."""
        rows = self.representative[self.representative >= 0]
        is_covered = (self.segment[rows] >= 0) | (self.kind[rows] < 0)
        return float(is_covered.mean()) if len(rows) else 0.0


def match_segments(net: Network, model: CalibrationModel) -> SegmentMatch:
    """Find the segment of `model` for each run, dwell and start of `net`, which must have times."""
    graph, runs = net.graph, net.get_cached(sort_runs)
    durations, activity_count = graph.compute_durations(), len(graph.source)
    stop_of_event, unknown_stops = match_stops(net, model.stops)
    # These arrays have an item for each of `runs`, and describe it or the stop at its start.
    source, target = stop_of_event[graph.source[runs.run]], stop_of_event[graph.target[runs.run]]
    has_dwell = runs.dwell >= 0
    dwell_time = np.where(has_dwell, durations[runs.dwell], 0)
    is_passing_point, is_unreported, unreported_offset = (
        np.concatenate([column, [0]])[source]
        for column in (model.is_passing_point, model.is_unreported, model.unreported_offset)
    )
    is_pass = ~runs.is_first & (~has_dwell | ((is_passing_point > 0) & (dwell_time == 0)))

    def split_into_spans(is_start: NDArray[np.bool_]) -> tuple[IntArray, IntArray, IntArray]:
        """Cut the runs before each `is_start`. Return each run's first, last and segment.

        The first two are indices into `runs` of the ends of its span. The third is the span's row
        of `model.segments`, or −1.
        """
        starts, span = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        first, last = starts[span], np.concatenate([starts[1:], [len(is_start)]])[span] - 1
        passing = is_pass[first] + 2 * np.concatenate([is_pass, [False]])[last + 1]
        return first, last, model.find_segments(RUN_SEGMENT, passing, source[first], target[last])

    # Prefer segments from one reported point to the next, then from call to call, then single runs.
    is_start = runs.is_first | ~((is_unreported > 0) | ((source < 0) & (dwell_time == 0)))
    is_missing = split_into_spans(is_start)[2] < 0
    first_after_call, _, call_segment = split_into_spans(is_start & ~is_pass)
    missing_counts = np.bincount(first_after_call, is_missing, len(first_after_call))
    use_call_segment = (missing_counts[first_after_call] > 0) & (call_segment >= 0)
    is_start = np.where(use_call_segment, is_start & ~is_pass, is_start | is_missing)
    first, last, run_segment = split_into_spans(is_start)

    # Runs.
    kind, segment = np.full((2, activity_count + graph.event_count), -1)
    scheduled, representative = np.zeros(len(kind), np.int64), np.full(activity_count, -1)
    last_runs = runs.run[last]
    kind[last_runs], segment[last_runs] = RUN_SEGMENT, run_segment
    scheduled[last_runs] = np.bincount(last, durations[runs.run] + dwell_time * ~is_start)[last]
    representative[runs.run] = last_runs
    start_event = graph.source.astype(np.int64)
    start_event[last_runs] = graph.source[runs.run[first]]
    unreported_shift = np.zeros(activity_count, np.int64)
    unreported_shift[runs.run] = np.diff(unreported_offset * ~is_start, append=0)

    # Dwells. One that is not recorded in this direction uses the busiest dwell at its stop.
    representative[runs.dwell[has_dwell]] = np.where(is_start, runs.dwell, last_runs)[has_dwell]
    indices = np.flatnonzero(has_dwell & is_start & ~is_pass)
    exact = model.find_segments(DWELL_SEGMENT, 0, source[indices], target[last[indices]])
    rows = runs.dwell[indices]
    kind[rows], scheduled[rows] = DWELL_SEGMENT, dwell_time[indices]
    segment[rows] = np.where(exact < 0, model.find_busiest_dwells(source[indices]), exact)

    # Starts. A train that forms a cycle has none.
    has_predecessor = np.zeros(graph.event_count, np.bool_)
    has_predecessor[graph.target[representative >= 0]] = True
    indices = np.flatnonzero(~has_predecessor[graph.source[runs.run]])
    rows = activity_count + graph.source[runs.run[indices]].astype(np.int64)
    kind[rows] = START_SEGMENT
    segment[rows] = model.find_segments(START_SEGMENT, 0, source[indices], target[last[indices]])

    # A dwell and a start take the line from the run that follows them.
    similar, next_run = np.full(len(kind), -1), np.zeros(len(kind), np.int64)
    next_run[runs.run], next_run[rows] = np.arange(len(runs.run)), indices
    next_run[runs.dwell[has_dwell]] = np.flatnonzero(has_dwell)
    rows = np.flatnonzero((kind >= 0) & (segment < 0))
    stops = source[next_run[rows]], target[next_run[rows]]
    seconds = scheduled[rows] // TICKS_PER_SECOND
    similar[rows] = model.find_similar_segments(kind[rows], *stops, seconds)

    unused_stops = np.setdiff1d(np.arange(len(model.stops)), stop_of_event)
    return SegmentMatch(
        kind=kind,
        segment=segment,
        similar=similar,
        scheduled=scheduled,
        representative=representative,
        start_event=start_event,
        unreported_shift=unreported_shift,
        unknown_stops=unknown_stops,
        unused_stops=[model.stops[index] for index in unused_stops],
    )
