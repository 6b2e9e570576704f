"""Fitting and checking a calibration from running records."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count
from maxplus.network.calibration.calibration import Calibration
from maxplus.network.calibration.fitting import correct_drift, fit_interactions
from maxplus.network.calibration.forecast_check import ForecastCheck, check_forecasts
from maxplus.network.calibration.holdout import evaluate_holdout, sample_holdout, select_holdout
from maxplus.network.calibration.learning import InsufficientRecordsError, estimate_model
from maxplus.network.calibration.model import CalibrationModel, Interactions
from maxplus.network.calibration.recorded_days import sample_days
from maxplus.network.delays.executors import validate_progress
from maxplus.timetable.records.layouts import RecordOptions
from maxplus.timetable.records.ordering import load_records
from maxplus.timetable.records.records import UNDATED, Records, to_date
from maxplus.timetable.records.sources import RecordSource

_PROGRESS_STEPS = 5
# The approximate number of rows of the records that are simulated to refine a model.
_REFINEMENT_ROW_BUDGET = 20_000


class UnreportedTrains(Diagnostic, code="unreported_trains", severity="warning"):
    """The number of trains that were ignored because they have no actual time."""

    count: int

    def __str__(self) -> str:
        trains = format_count(self.count, "train")
        return f"Left out: {trains} without any actual time, as if cancelled."


def calibrate(
    records: RecordSource,
    *,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    stops: Mapping[str, str] | str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Estimate minimum times and delay distributions from planned and actual times.

    A first model is fitted to every other week and checked against the remaining weeks. These also
    decide how far a forecast may differ from the rule that a train keeps its delay. The model that
    is returned is fitted to all records.

    Args:
        records: A polars table, a CSV, xlsx, parquet or JSON file, or a directory or list of files.
            A row has `date`, `train`, `stop`, `planned_arrival`, `planned_departure`,
            `actual_arrival` and `actual_departure`, under these or other common names. It may also
            have `line`, `passing` and `cancelled`.
        columns: The header of each column that has no known one, such as `{"stop": "PLACE"}`.
        timezone: The IANA time zone of the railway. Times with a UTC offset are converted to it.
        stops: The timetable's names for stops of the records, as for `Calibration.renamed`.
        progress: Called with the number of finished steps and their total.

    Returns:
        The calibration and the result of its check. Pass it to `maxplus.read` or `build` as
        `calibration`.

    Raises:
        InputError: The records cannot be read or cannot be true, no run has actual times at both
            ends, or `stops` names a stop that is not in the records.

    Notes:
        Time is O(n log n) for n rows. The simulations use a sample of bounded size.

    Examples:
        >>> import maxplus as mp
        >>> calibration = mp.network.calibrate(mp.examples.path("records"))
        >>> calibration.trains, calibration.days, calibration.passed
        (600, 20, True)
        >>> net = mp.read(mp.examples.path("varden"), calibration=calibration)
        >>> "measured" in net.activities["origin"]
        True
    """
    validate_progress(progress)
    report_progress = progress or (lambda done, total: None)
    data = load_records(records, RecordOptions(columns, timezone))
    report_progress(1, _PROGRESS_STEPS)
    is_held_out, holdout_description = select_holdout(data)
    model = estimate_model(data)
    report_progress(2, _PROGRESS_STEPS)
    training_data, check, interactions = data.filter_trains(~is_held_out), None, None
    forecast_check = ForecastCheck()
    # Half of the records may be insufficient, and the calibration then remains unchecked.
    with suppress(InsufficientRecordsError):
        training_model = _refine_model(estimate_model(training_data), training_data, None)
        report_progress(3, _PROGRESS_STEPS)
        if is_held_out.any():
            samples = sample_holdout(data.filter_trains(is_held_out))
            check = evaluate_holdout(training_model, samples, holdout_description)
            forecast_check = check_forecasts(training_model, samples)
        # Interactions are fitted to a sample of complete days, so the training half's are reused.
        if training_model.lines == model.lines and np.ptp(data.day):
            interactions = training_model.interactions
    report_progress(4, _PROGRESS_STEPS)
    model = _refine_model(model, data, interactions)
    report_progress(5, _PROGRESS_STEPS)
    is_reported = np.bincount(data.train, data.has_actual_time) > 0
    days, diagnostics = np.unique(data.day[is_reported]), data.diagnostics
    if unreported_count := int((~is_reported).sum()):
        diagnostics += (UnreportedTrains(count=unreported_count),)
    is_dated = days[0] != UNDATED
    calibration = Calibration(
        name=data.name,
        trains=int(is_reported.sum()),
        days=len(days),
        first_date=str(to_date(days[0])) if is_dated else "",
        last_date=str(to_date(days[-1])) if is_dated else "",
        diagnostics=diagnostics,
        _model=model,
        _holdout=check,
        _forecast_check=forecast_check,
    )
    return calibration if stops is None else calibration.renamed(stops)


def _refine_model(
    model: CalibrationModel, records: Records, interactions: Interactions | None
) -> CalibrationModel:
    """Correct the drift of `model` on a sample of `records`, and fit `interactions` if `None`."""
    days = next(sample_days(records, _REFINEMENT_ROW_BUDGET), None)
    if days is None:
        return model
    model = correct_drift(model, days)
    return replace(model, interactions=interactions or fit_interactions(model, days))
