"""The check of a calibration's forecasts against persistence, on records that were held out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.ticks import TICKS_PER_MINUTE, TICKS_PER_SECOND
from maxplus.algebra.arrays import FloatArray
from maxplus.network.calibration.applying import build_calibrated_model
from maxplus.network.calibration.matching import match_segments
from maxplus.network.calibration.model import CalibrationModel
from maxplus.network.calibration.recorded_days import RecordedDays
from maxplus.network.delays.job import create_job
from maxplus.network.delays.waiting import Waiting
from maxplus.network.forecasting.median import WEIGHT_COUNT, compare_with_persistence
from maxplus.network.forecasting.sampling import find_rarely_reported_events, simulate_window
from maxplus.network.forecasting.window import COMING, Reports, build_window, infer_state

# Forecasts are made at so many times of each day that times × events is about this budget.
_EVENT_BUDGET = 600_000
_MIN_TIME_COUNT, _MAX_TIME_COUNT = 4, 16
_RUN_COUNT = 64
# A forecast is made up to this long after a scheduled event, so that it does not coincide with one.
_JITTER = 20 * TICKS_PER_MINUTE
# Trains that have not reported are simulated this far ahead, since they can delay the others.
_HORIZON = 60 * TICKS_PER_MINUTE
_CANDIDATE_WEIGHTS = np.linspace(0, 1, 21)
# A gain is significant if it exceeds this many standard errors, with trains counted as independent.
_MIN_STANDARD_ERRORS = 2
# Fewer trains than this cannot show that the simulated median is better than persistence.
_MIN_TRAIN_COUNT = 30


@dataclass(frozen=True, eq=False)
class ForecastCheck:
    """The weights of a forecast's simulated median, and mean absolute errors in minutes.

    Attributes:
        weights: As described in forecasting/median.py.
        arrival_count: The number of forecasts of held-out arrivals. If it is 0, so are all values.
        error: The error of the forecasts with these weights.
        persistence_error: The error if each train keeps its last reported delay.
    """

    weights: FloatArray = field(default_factory=lambda: np.zeros(WEIGHT_COUNT))
    arrival_count: int = 0
    error: float = 0.0
    persistence_error: float = 0.0


def check_forecasts(model: CalibrationModel, samples: Sequence[RecordedDays]) -> ForecastCheck:
    """Replay `samples` under `model`, and choose the weights with the least absolute error.

    A weight is 1 unless a lower one is significantly better. If the forecasts then do not beat
    persistence, a weight is 0 unless a higher one is significantly better.
    """
    if not samples:
        return ForecastCheck()
    time_count = _EVENT_BUDGET // sum(days.net.graph.event_count for days in samples)
    time_count = min(max(time_count, _MIN_TIME_COUNT), _MAX_TIME_COUNT)
    train_offsets = np.cumsum([0, *(days.train.max() + 1 for days in samples)]).tolist()
    weight_index, train, change, residual, difference = np.hstack(
        [
            columns
            for days, train_offset in zip(samples, train_offsets, strict=False)
            for columns in _replay_days(model, days, time_count, train_offset)
        ]
    )
    if not len(train):
        return ForecastCheck()

    def compute_error(ticks: NDArray[Any]) -> float:
        """Return the mean absolute value of `ticks`, in minutes."""
        return round(float(np.abs(ticks).mean()) / TICKS_PER_MINUTE, 3)

    persistence_error = compute_error(change)
    for base_weight in (1.0, 0.0) if len(np.unique(train)) >= _MIN_TRAIN_COUNT else (0.0,):
        weights = np.full(WEIGHT_COUNT, base_weight)
        for index in np.unique(weight_index):
            rows = weight_index == index
            weights[index] = _fit_weight(residual[rows], difference[rows], train[rows], base_weight)
        error = compute_error(residual - weights[weight_index] * difference)
        if error < compute_error(residual):
            break
    return ForecastCheck(weights, len(train), error, persistence_error)


def _fit_weight(
    residual: IntArray, difference: IntArray, train: IntArray, base_weight: float
) -> float:
    """Return the w from 0 to 1 that minimises Σ |`residual` − w · `difference`|.

    Return `base_weight` if the gain over it is not significant. `train` has the train of each item.
    """
    errors = np.abs(residual - _CANDIDATE_WEIGHTS[:, None] * difference)
    best = errors.sum(axis=1).argmin()
    gains = np.abs(residual - base_weight * difference) - errors[best]
    gain_by_train = np.bincount(factorize(train), gains)
    is_significant = gain_by_train.sum() > _MIN_STANDARD_ERRORS * np.linalg.norm(gain_by_train)
    return round(float(_CANDIDATE_WEIGHTS[best]), 2) if is_significant else base_weight


def _replay_days(
    model: CalibrationModel, days: RecordedDays, time_count: int, train_offset: int
) -> Iterator[IntArray]:
    """Forecast all `days` at once, at `time_count` times of each, from the reports until then.

    Each result has a column for each later reported arrival of a running train. Its rows are the
    weight's index, the train + `train_offset`, the actual delay minus the last reported one, the
    actual delay minus `MedianParts.persistence`, and `MedianParts.difference`.
    """
    net, match = days.net, match_segments(days.net, model)
    delays = build_calibrated_model(net, model, match, model.interactions, is_forecast=True)
    job = create_job(net, replace(delays, coverage=match.coverage), Waiting.never())
    is_rarely_reported = find_rarely_reported_events(net.graph, job.model)
    window = build_window(net, np.zeros(0, np.int64), 0, 0)
    delay = np.rint(np.nan_to_num(days.delay) * TICKS_PER_SECOND).astype(np.int64)
    has_report, sorted_times = ~np.isnan(days.delay), np.sort(window.time)
    _, day, event_counts = np.unique(days.day, return_inverse=True, return_counts=True)
    first_positions = np.cumsum(event_counts) - event_counts
    # The times are quantiles of a day's events, offset by the golden-ratio sequence.
    offsets = (1 + np.arange(len(event_counts))) * 0.618_033_988_75 % 1
    for index in range(time_count):
        positions = first_positions + ((index + offsets) / time_count * event_counts).astype(int)
        now = (sorted_times[positions] + np.rint(offsets * _JITTER).astype(np.int64))[day]
        events = np.flatnonzero(has_report & (window.time + delay <= now))
        state = infer_state(
            net,
            window,
            now,
            implied=Reports(*np.zeros((3, 0), np.int64)),
            reported=Reports(events, np.zeros_like(events), delay[events]),
            cancelled=(),
            is_rarely_reported=is_rarely_reported,
        )
        is_listed = state.is_tracked | (window.time <= now + _HORIZON)
        sample = simulate_window(job, window, state, is_listed, (0.5,), _RUN_COUNT)
        parts = compare_with_persistence(net, job, window, state, is_listed, sample.quantiles[:, 0])
        columns = (
            parts.weight_index,
            days.train + train_offset,
            delay - state.delay,
            delay - parts.persistence,
            parts.difference,
        )
        is_query = days.is_reported_arrival & state.is_tracked & (state.code == COMING)
        yield np.array([column[is_query] for column in columns])
