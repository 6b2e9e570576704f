"""The check of a calibration: its predictions against records that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.algebra.arrays import FloatArray
from maxplus.network.calibration.applying import build_calibrated_model
from maxplus.network.calibration.matching import match_segments
from maxplus.network.calibration.model import CalibrationModel
from maxplus.network.calibration.recorded_days import RecordedDays, sample_days
from maxplus.timetable.records.records import Records

# Punctuality thresholds in minutes. The first decides whether the check passes.
CHECK_THRESHOLDS = (3, 1, 5, 10, 15, 30)
_ROW_BUDGET = 110_000
_MAX_DAYS = 360
# The standard error treats days as independent if there are this many, and otherwise trains.
_MIN_INDEPENDENT_DAYS = 6


@dataclass(frozen=True, eq=False)
class HoldoutCheck:
    """Actual and predicted totals over the held-out arrivals, for each stop.

    Attributes:
        held_back: Which records were held out, such as "every other week".
        sampling_error: Two standard errors of the difference between the two punctual shares.
        actual: For each stop, the total delay in minutes and then the number of arrivals later than
            each of `CHECK_THRESHOLDS`, flattened.
        predicted: The expected values of the same totals.
    """

    held_back: str
    sampling_error: float
    arrival_counts: IntArray
    actual: FloatArray
    predicted: FloatArray

    def compute_statistics(self, *, by_stop: bool = False) -> FloatArray:
        """Return the mean delay and the punctual share at each threshold, along the last axis.

        The first axis is (actual, predicted). With `by_stop`, the second is the stop.
        """
        counts = self.arrival_counts
        totals = np.array([self.actual, self.predicted]).reshape(2, len(counts), -1)
        means: FloatArray = (
            totals / counts.clip(1)[:, None] if by_stop else totals.sum(axis=1) / counts.sum()
        )
        means[..., 1:] = 1 - means[..., 1:]
        return means


def select_holdout(records: Records) -> tuple[NDArray[np.bool_], str]:
    """Return a mask of the trains to hold out, and its description.

    It selects every other week. With fewer than three weeks it selects every other day, and with
    one day every other train.
    """
    # Day 0 is a Thursday, so weeks start on Monday.
    weeks, week_of_train = np.unique((records.day + 3) // 7, return_inverse=True)
    days, day_of_train = np.unique(records.day, return_inverse=True)
    if len(weeks) > 2:
        return week_of_train % 2 == 1, "every other week"
    if len(days) > 1:
        return day_of_train % 2 == 1, "every other day"
    first_rows = np.flatnonzero(records.mark_first_rows())
    order = np.lexsort((records.get_planned_times()[1][first_rows], records.stop[first_rows]))
    return np.argsort(order) % 2 == 1, "every other train"


def sample_holdout(records: Records) -> list[RecordedDays]:
    """Return networks of the days of the held-out `records` on which a calibration is checked."""
    return list(sample_days(records, _ROW_BUDGET, _MAX_DAYS))


def evaluate_holdout(
    model: CalibrationModel, samples: Sequence[RecordedDays], description: str
) -> HoldoutCheck | None:
    """Simulate `samples` under `model`, and compare at their reported arrivals.

    Return `None` if there are no such arrivals. `description` is that of `select_holdout`.
    """
    stop_count = len(model.stops)
    arrival_counts = np.zeros(stop_count, np.int64)
    totals = np.zeros((2, stop_count, 1 + len(CHECK_THRESHOLDS)))
    cluster_by_day = sum(len(np.unique(days.day)) for days in samples) >= _MIN_INDEPENDENT_DAYS
    clusters = []
    for days in samples:
        match, arrivals = match_segments(days.net, model), days.is_reported_arrival
        delays = build_calibrated_model(days.net, model, match, model.interactions)
        predicted = days.simulate_events(delays, CHECK_THRESHOLDS)[arrivals]
        predicted[:, 0] /= TICKS_PER_MINUTE
        minutes, stop = days.delay[arrivals, None] / 60, days.stop[arrivals]
        arrival_counts += np.bincount(stop, minlength=stop_count)
        np.add.at(totals[0], stop, np.hstack([minutes.clip(0), minutes > CHECK_THRESHOLDS]))
        np.add.at(totals[1], stop, predicted)
        cluster = factorize((days.day if cluster_by_day else days.train)[arrivals])
        is_late = minutes[:, 0] > CHECK_THRESHOLDS[0]
        clusters.append([np.bincount(cluster), np.bincount(cluster, is_late)])
    if not arrival_counts.any():
        return None
    sizes, late_counts = np.hstack(clusters)
    residuals = late_counts - sizes * late_counts.sum() / sizes.sum()
    standard_error = np.linalg.norm(residuals) / sizes.sum()
    # The factor √2 accounts for the equal error of the half that the model was fitted to.
    sampling_error = round(float(2 * np.sqrt(2) * standard_error), 4)
    return HoldoutCheck(
        description, sampling_error, arrival_counts, *totals.reshape(2, -1).round(3)
    )
