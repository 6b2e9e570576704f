"""Recorded days as networks, so that simulated delays can be compared with actual ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus.algebra.arrays import FloatArray
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.build import build_from_timetable
from maxplus.network.calibration.matching import sort_runs
from maxplus.network.delays.job import create_job
from maxplus.network.delays.model import DelayModel
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.network import Network
from maxplus.timetable.records.records import Records

# One network has at least one day, and further days up to these limits.
_MAX_DAYS_PER_NETWORK = 30
_MAX_ROWS_PER_NETWORK = 50_000
_RUN_COUNT = 32


@dataclass(frozen=True)
class RecordedDays:
    """Some days as one network with default assumptions. The arrays have an item per event.

    Attributes:
        delay: The actual delay in seconds, or NaN.
        is_reported_arrival: Whether the event ends a run, and has a planned and an actual time.
        stop: An index into the stops of the records.
        train: A number for each train; `day` is its service day.
        line: The name of the train's line.
    """

    net: Network
    delay: FloatArray
    is_reported_arrival: NDArray[np.bool_]
    stop: IntArray
    train: IntArray
    day: IntArray
    line: pl.Series

    def simulate_events(self, model: DelayModel, thresholds: Sequence[float]) -> FloatArray:
        """Return a row per event: its mean delay in ticks, and its late share at each threshold.

        `thresholds` are in minutes.
        """
        job = create_job(self.net, model, thresholds=thresholds)
        simulator = job.create_simulator(get_core_timetable(self.net))
        tally = simulator.create_tally()
        simulator.run_simulations(0, _RUN_COUNT, True, tally)
        return simulator.summarize_tally(tally, [])["means"].reshape(-1, 1 + len(thresholds))


def sample_days(
    records: Records, row_budget: int, max_days: int = _MAX_DAYS_PER_NETWORK
) -> Iterator[RecordedDays]:
    """Yield networks of evenly spaced days, with about `row_budget` rows of `records` in total.

    If the sample has twice that many rows, it is reduced to a subset of the lines.

    The sample has at most `max_days` days.
    """
    is_usable = (records.row_counts > 1) & (np.bincount(records.train, records.has_actual_time) > 0)
    days, day_of_train = np.unique(records.day, return_inverse=True)
    row_counts = np.bincount(day_of_train, records.row_counts * is_usable)
    candidates = np.flatnonzero(row_counts)
    if not len(candidates):
        return
    rows_per_day = row_counts[candidates].mean()
    day_count = int(np.clip(row_budget / rows_per_day, 1, min(len(candidates), max_days)))
    selected = candidates[((np.arange(day_count) + 0.5) * len(candidates) / day_count).astype(int)]
    if (line_step := int(row_counts[selected].sum() // (2 * row_budget)) + 1) > 1:
        line_ranks = records.trains["line"].rank("dense").fill_null(0).to_numpy()
        is_in_subset = is_usable & (line_ranks % line_step == 1)
        if is_in_subset[np.isin(day_of_train, selected)].any():
            is_usable = is_in_subset
    batch_size = int(np.clip(_MAX_ROWS_PER_NETWORK / rows_per_day, 1, _MAX_DAYS_PER_NETWORK))
    for start in range(0, len(selected), batch_size):
        batch: IntArray = selected[start : start + batch_size]
        batch_days: IntArray = days[batch]
        mask = is_usable & np.isin(records.day, batch_days)
        if mask.any():
            yield _build_recorded_days(records.filter_trains(mask))


def _build_recorded_days(records: Records) -> RecordedDays:
    """Build one network of all trains in `records`, and attach each event's recorded values."""
    timetable = records.to_timetable()
    net = build_from_timetable(timetable, Assumptions(), None, None, timetable.name)
    graph, runs = net.graph, net.get_cached(sort_runs)
    assert net.event_labels is not None
    source, target = graph.source[runs.run], graph.target[runs.run]
    # Find the row of the records at which each run starts. It ends at the next row.
    trip_names = net.event_labels["trip"].gather(source[runs.is_first]).cast(pl.String)
    train = trip_names.cast(pl.Enum(timetable.trip_data.trips["name"])).to_physical().to_numpy()
    row_offsets = np.flatnonzero(records.mark_first_rows())[train] - np.flatnonzero(runs.is_first)
    run_rows = np.arange(len(source)) + row_offsets[np.cumsum(runs.is_first) - 1]
    arrival_delay, departure_delay = records.compute_delays()
    delay, event_rows = np.empty(graph.event_count), np.empty(graph.event_count, np.int64)
    delay[source], event_rows[source] = departure_delay[run_rows], run_rows
    delay[target], event_rows[target] = arrival_delay[run_rows + 1], run_rows + 1
    has_arrival = ~np.isnan(records.actual_arrival - records.planned_arrival)
    is_reported_arrival = np.zeros(graph.event_count, np.bool_)
    is_reported_arrival[target] = has_arrival[run_rows + 1]
    train_of_event = records.train[event_rows]
    return RecordedDays(
        net=net,
        delay=delay,
        is_reported_arrival=is_reported_arrival,
        stop=records.stop[event_rows],
        train=train_of_event,
        day=records.day[train_of_event],
        line=records.trains["line"].fill_null("").gather(train_of_event),
    )
