"""The result of `calibrate`: its tables, its file, and its effect on a network."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._io.table import reject_duplicate_keys
from maxplus._io.worksheets import read_table
from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic, StoredWarning, format_diagnostics
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_suggestion
from maxplus._utils.results import Result
from maxplus.network.calibration.applying import build_calibrated_model, compute_measured_minima
from maxplus.network.calibration.file import (
    CalibrationFile,
    read_calibration_file,
    write_calibration_file,
)
from maxplus.network.calibration.forecast_check import ForecastCheck
from maxplus.network.calibration.holdout import CHECK_THRESHOLDS, HoldoutCheck
from maxplus.network.calibration.matching import match_segments
from maxplus.network.calibration.model import SEGMENT_KINDS, START_SEGMENT, CalibrationModel
from maxplus.network.calibration.stop_names import describe_unknown_stops
from maxplus.network.delays.diagnostics import DelayAssumption
from maxplus.network.delays.formatting import format_percent, format_rounded_duration
from maxplus.network.delays.model import DelayModel
from maxplus.network.delays.simulation import format_punctuality_column
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.graph import GIVEN, MEASURED
from maxplus.network.minima import enforce_minima, get_enforced_minima
from maxplus.network.network import Network
from maxplus.timetable.metadata import Metadata

# The check passes if the punctual share is within this many percentage points, and the mean delay
# within this relative error plus one second.
_PUNCTUALITY_TOLERANCE_POINTS = 2
_MEAN_DELAY_TOLERANCE = 0.15
_STOP_MAPPING_COLUMNS = (
    Column("records", aliases=("from", "code", "recorded", "old")),
    Column("timetable", aliases=("to", "name", "stop", "new")),
)


class CalibrationApplied(Diagnostic, code="calibrated", severity="assumption"):
    """A network is calibrated. `coverage` is the share of its runs and dwells with records."""

    trains: int
    days: int
    first_date: str
    last_date: str
    coverage: float
    measured_count: int

    def __str__(self) -> str:
        records = _describe_records(self.trains, self.days, self.first_date, self.last_date)
        fallback = ""
        if self.coverage < 1:
            fallback = ", and the rest have the delays of similar segments or the defaults"
        minima = format_count(self.measured_count, "minimum is", "minima are")
        return (
            f"Calibrated on {records}. The records cover {format_percent(self.coverage)} of the "
            f"runs and dwells{fallback}. {minima} measured instead of assumed."
        )


class CheckResult(Diagnostic, code="calibration_check", severity="warning"):
    """The result of a calibration's check. A network has it as a warning if the check fails.

    The shares are those of punctual arrivals, and the delays are means in minutes.
    """

    held_back: str
    actual_share: float
    predicted_share: float
    actual_delay: float
    predicted_delay: float
    sampling_error: float

    @property
    def passed(self) -> bool:
        """Whether both predictions are within their tolerances."""
        delay_error = abs(self.predicted_delay - self.actual_delay)
        return (
            self._error_points <= _PUNCTUALITY_TOLERANCE_POINTS
            and delay_error <= _MEAN_DELAY_TOLERANCE * self.actual_delay + 1 / 60
        )

    @property
    def _error_points(self) -> float:
        """The absolute error of the predicted punctual share, in percentage points."""
        return 100 * abs(self.predicted_share - self.actual_share)

    def __str__(self) -> str:
        noise_points, caveat = 100 * self.sampling_error, ""
        may_be_noise = noise_points > max(self._error_points, _PUNCTUALITY_TOLERANCE_POINTS)
        if not self.passed and may_be_noise:
            caveat = f" With so few trains, sampling error alone can be {noise_points:.0f} points."
        return (
            f"The calibration {'passes' if self.passed else 'fails'} its check. With "
            f"{self.held_back} held back, it predicts {format_percent(self.predicted_share)} of "
            f"those arrivals within {CHECK_THRESHOLDS[0]} min (actual: "
            f"{format_percent(self.actual_share)}), and a mean delay of "
            f"{format_rounded_duration(self.predicted_delay)} (actual: "
            f"{format_rounded_duration(self.actual_delay)}).{caveat}"
        )


class CalibratedDelays(DelayAssumption, code="calibrated_delays", severity="assumption"):
    """The random delays come from a calibration, with these probabilities over all lines."""

    order_probability: float
    turnaround_probability: float

    def __str__(self) -> str:
        return (
            "Start delays, and the time that trains lose or recover given their lateness, are "
            "distributed as in the records. A train keeps its order behind a late one in "
            f"{self.order_probability:.0%} of cases, and an inferred turnaround passes delay on in "
            f"{self.turnaround_probability:.0%}."
        )


class ForecastShrinkage(DelayAssumption, code="forecast_shrinkage", severity="assumption"):
    """The range of the weights that a calibrated forecast gives its simulated median."""

    min_weight: float
    max_weight: float

    def __str__(self) -> str:
        if not self.max_weight:
            return (
                "A running train is forecast to keep its delay, since the calibration's check "
                "found no more accurate forecast."
            )
        weights = dict.fromkeys(f"{weight:.0%}" for weight in (self.min_weight, self.max_weight))
        return (
            f"A running train's median is its current delay plus {' to '.join(weights)} of the "
            "simulated change, which was most accurate on the held-back records."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """The model that `calibrate` fitted to running records, and the result of its check.

    Times are in minutes, and shares are from 0 to 1. An early train counts as on time.

    `tables()` has check, stops and places. `to_dict()` has these and name, verdict, passed, trains,
    days, first_date, last_date, held_back (such as "every other week"), warnings, forecast_error
    and persistence_error.

    Attributes:
        name: The names of the records' files.
        trains: The number of trains that the model was fitted to.
        days: The number of days on which they ran.
        first_date: The first of these days, as "2021-09-07"; empty for records without dates.
        last_date: The last of these days.
        diagnostics: The warnings about the records.
    """

    name: str
    trains: int
    days: int
    first_date: str
    last_date: str
    diagnostics: tuple[Diagnostic, ...]
    _model: CalibrationModel
    _holdout: HoldoutCheck | None
    # `None` if the file has none. Forecasts then use the simulated median as it is.
    _forecast_check: ForecastCheck | None

    _table_fields = ("check", "stops", "places")
    _json_fields = (
        *("name", "verdict", "passed", "trains", "days", "first_date", "last_date"),
        *("held_back=_holdout_description", *_table_fields, "warnings"),
        *("forecast_error", "persistence_error"),
    )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "warning")

    @property
    def check(self) -> pl.DataFrame:
        """The statistics of the held-out arrivals: figure, real and predicted.

        The figures are the punctual shares, such as punctual_3, and mean_delay.
        """
        holdout = self._holdout
        order = [*(1 + np.argsort(CHECK_THRESHOLDS)).tolist(), 0] if holdout else []
        names = ["mean_delay", *map(format_punctuality_column, CHECK_THRESHOLDS)]
        actual, predicted = holdout.compute_statistics()[:, order] if holdout else np.zeros((2, 0))
        figures = pl.Series("figure", names).gather(order)
        return pl.DataFrame([figures, pl.Series("real", actual), pl.Series("predicted", predicted)])

    @property
    def stops(self) -> pl.DataFrame:
        """The check by stop: stop, arrivals, and real_ and predicted_ punctual_3 and mean_delay."""
        rows: IntArray = np.zeros(0, np.int64)
        arrival_counts: IntArray = np.zeros(0, np.int64)
        statistics: Any = np.zeros((2, 0, 2))
        if self._holdout is not None:
            rows = np.flatnonzero(self._holdout.arrival_counts)
            arrival_counts = self._holdout.arrival_counts[rows]
            statistics = self._holdout.compute_statistics(by_stop=True)[:, rows]
        figures = {format_punctuality_column(CHECK_THRESHOLDS[0]): 1, "mean_delay": 0}
        columns = {
            f"{prefix}_{name}": values[:, index]
            for name, index in figures.items()
            for prefix, values in zip(("real", "predicted"), statistics, strict=True)
        }
        stops = self._get_stop_names(rows)
        return pl.DataFrame({"stop": stops, "arrivals": arrival_counts, **columns})

    @property
    def places(self) -> pl.DataFrame:
        """A row for each recorded run, dwell and start, the largest total loss of time first.

        It is identified by kind, from_stop, to_stop, from_passing and to_passing. `trains` is the
        number of observations, `scheduled` the median scheduled time, `minimum` the measured one,
        and `supplement` their difference. `unused` is the mean part of the supplement by which
        trains are early, and `lost` the mean increase of a train's delay.
        """
        segments = self._model.segments
        rows = np.flatnonzero(segments.is_direct)
        rows = rows[np.argsort(-(segments.mean_loss * segments.train_count)[rows], kind="stable")]
        is_start = segments.kind == START_SEGMENT
        has_no_minimum = (segments.minimum < 0) | is_start
        minimum = np.where(has_no_minimum, np.nan, segments.minimum)
        seconds = {
            "scheduled": np.where(is_start, np.nan, segments.scheduled),
            "minimum": minimum,
            "supplement": segments.scheduled - minimum,
            "unused": np.where(has_no_minimum, np.nan, segments.unused_supplement),
            "lost": segments.mean_loss,
        }
        return pl.DataFrame(
            [
                pl.Series("kind", SEGMENT_KINDS).gather(segments.kind[rows]),
                self._get_stop_names(segments.source[rows]).alias("from_stop"),
                self._get_stop_names(segments.target[rows]).alias("to_stop"),
                pl.Series("from_passing", segments.passing[rows] % 2 == 1),
                pl.Series("to_passing", segments.passing[rows] > 1),
                pl.Series("trains", segments.train_count[rows]),
                *(
                    pl.Series(name, values[rows] / 60, nan_to_null=True)
                    for name, values in seconds.items()
                ),
            ]
        )

    @property
    def passed(self) -> bool | None:
        """Whether the check passed; `None` if the records were too few for one.

        It passes if the share of arrivals at most 3 minutes late is predicted within 2 percentage
        points, and the mean delay within 15%.
        """
        result = self._evaluate_check()
        return None if result is None else result.passed

    @property
    def forecast_error(self) -> float | None:
        """The mean absolute error of forecasts of the held-out arrivals; `None` if unchecked."""
        check = self._forecast_check
        return check.error if check and check.arrival_count else None

    @property
    def persistence_error(self) -> float | None:
        """The same error if each train is forecast to keep its last reported delay."""
        check = self._forecast_check
        return check.persistence_error if check and check.arrival_count else None

    @property
    def verdict(self) -> str:
        """The result of the check in a few sentences."""
        result = self._evaluate_check()
        if result is None:
            return "The records are too few to hold any back, so this calibration is unchecked."
        return str(result)

    @property
    def records_description(self) -> str:
        """Internal: the extent of the records, as "90 trains of 2 days (… to …)"."""
        return _describe_records(self.trains, self.days, self.first_date, self.last_date)

    def renamed(self, stops: Mapping[str, str] | str | os.PathLike[str]) -> Calibration:
        """Rename stops of the records, so that they match those of a timetable.

        Args:
            stops: The new name by the old one, as `{"NRW": "Norwich"}`. Or a CSV or xlsx file with
                the columns `records` and `timetable`, which may also list other stops.

        Returns:
            A new calibration.

        Raises:
            InputError: A stop is not in the records, or two stops would have the same name.
        """
        old_names = self._model.stops
        if isinstance(stops, str | os.PathLike):
            mapping = _read_stop_mapping(stops)
            stops = {old: new for old, new in mapping.items() if old in old_names} or mapping
        if not isinstance(stops, Mapping) or not all(
            isinstance(name, str) for pair in stops.items() for name in pair
        ):
            raise InputError(f'stops must be like {{"NRW": "Norwich"}}, or a file, not {stops!r}')
        for name in stops:
            if name not in old_names:
                hint = format_suggestion(name, old_names)
                raise InputError(f'the records have no stop "{name}".{hint}')
        new_names = [stops.get(name, name) for name in old_names]
        for name, count in Counter(new_names).items():
            if count > 1:
                raise InputError(
                    f'two stops of the records would be called "{name}". Merge them in the records'
                )
        return replace(self, _model=replace(self._model, stops=new_names))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration to a file, for `calibration=` of `read` and for `--calibration`.

        Args:
            path: The file to create or replace.
        """
        summary = self.name, self.trains, self.days, self.first_date, self.last_date
        content = CalibrationFile(
            *summary, self.warnings, self._model, self._holdout, self._forecast_check
        )
        write_calibration_file(content, path)

    def apply_to_network(self, net: Network) -> Network:
        """Internal: return `net` with this calibration, and with its measured minima.

        Minima that the user specified stay.
        """
        get_core_timetable(net)
        match = match_segments(net, self._model)
        if not (match.representative >= 0).any():
            raise InputError("a calibration is for runs and dwells, and this network has none")
        graph, minima = net.graph, compute_measured_minima(net, self._model, match)
        is_measured = (minima >= 0) & (graph.origins != GIVEN)
        if is_measured.any():
            origin = np.where(is_measured, np.uint8(MEASURED), graph.origins)
            enforced = np.where(is_measured, minima, get_enforced_minima(graph))
            unfitted = np.where(is_measured, minima, graph.unfitted_minimum)
            graph = replace(graph, minimum=enforced, origin=origin)
            graph = enforce_minima(
                graph, unfitted, np.flatnonzero(graph.compute_durations() < enforced)
            )
            if graph.global_setting is not None:
                graph = replace(graph, global_setting=graph.global_setting * ~is_measured)
        diagnostics: list[Diagnostic] = [
            CalibrationApplied(
                trains=self.trains,
                days=self.days,
                first_date=self.first_date,
                last_date=self.last_date,
                coverage=match.coverage,
                measured_count=int(is_measured.sum()),
            )
        ]
        if match.unknown_stops and match.coverage < 1:
            diagnostics.append(describe_unknown_stops(match.unknown_stops, match.unused_stops))
        if (check := self._evaluate_check()) is not None and not check.passed:
            diagnostics.append(check)
        return replace(
            net,
            graph=graph,
            diagnostics=(*net.diagnostics, *diagnostics),
            metadata=net.metadata.merge_with(Metadata(extra={"calibrated_share": match.coverage})),
            calibration=self,
        )

    def make_delay_model(self, net: Network, *, is_forecast: bool) -> DelayModel:
        """Internal: return the random delays of `net` under this calibration.

        With `is_forecast`, each train also loses what is typical of its time of day.
        """
        match, interactions = match_segments(net, self._model), self._model.interactions
        model = build_calibrated_model(
            net, self._model, match, interactions, is_forecast=is_forecast
        )
        if not (match.segment >= 0).any():
            return replace(model, coverage=0.0)
        description = CalibratedDelays(
            order_probability=float(interactions.order_probability[-1]),
            turnaround_probability=float(interactions.turnaround_probability[-1]),
        )
        model = replace(model, diagnostics=(description,), coverage=match.coverage)
        if not is_forecast or (check := self._forecast_check) is None:
            return model
        shrinkage = ForecastShrinkage(
            min_weight=float(check.weights.min()), max_weight=float(check.weights.max())
        )
        return replace(model, median_weights=check.weights, diagnostics=(description, shrinkage))

    def __repr__(self) -> str:
        return f"<Calibration on {self.records_description}>"

    @property
    def _holdout_description(self) -> str | None:
        """Which records were held out, such as "every other week"; `None` without a check."""
        return None if self._holdout is None else self._holdout.held_back

    def _get_stop_names(self, indices: IntArray) -> pl.Series:
        """Return the name of each of these `indices` into the model's stops."""
        return pl.Series(self._model.stops, dtype=pl.String).gather(indices)

    def _evaluate_check(self) -> CheckResult | None:
        """Return the overall result of the check, or `None` if there was no check."""
        if self._holdout is None:
            return None
        actual, predicted = self._holdout.compute_statistics().tolist()
        return CheckResult(
            held_back=self._holdout.held_back,
            actual_share=actual[1],
            predicted_share=predicted[1],
            actual_delay=actual[0],
            predicted_delay=predicted[0],
            sampling_error=self._holdout.sampling_error,
        )


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration file.

    Args:
        path: A file written by `Calibration.save` or `maxplus calibrate --out`.

    Returns:
        The calibration, with the result of its check.

    Raises:
        InputError: The file is missing, is not a calibration, is damaged, or needs a newer maxplus.
        LimitError: It decompresses to more than 512 MiB.

    Examples:
        >>> import maxplus as mp
        >>> calibration = mp.network.calibrate(mp.examples.path("records"))
        >>> calibration.save("line.calibration")
        >>> mp.formats.read_calibration("line.calibration").verdict == calibration.verdict
        True
    """
    content = read_calibration_file(path)
    return Calibration(
        name=content.name,
        trains=content.trains,
        days=content.days,
        first_date=content.first_date,
        last_date=content.last_date,
        diagnostics=tuple(StoredWarning(text=text) for text in content.warnings),
        _model=content.model,
        _holdout=content.check,
        _forecast_check=content.forecast,
    )


def _describe_records(trains: int, days: int, first_date: str, last_date: str) -> str:
    """Return a phrase such as `90 trains of 2 days (2021-09-07 to 2021-09-08)`.

    A `first_date` or `last_date` that is empty is omitted, and equal dates appear once.
    """
    dates = dict.fromkeys(filter(None, (first_date, last_date)))
    date_range = f" ({' to '.join(dates)})" if dates else ""
    return f"{format_count(trains, 'train')} of {format_count(days, 'day')}{date_range}"


def _read_stop_mapping(path: str | os.PathLike[str]) -> dict[str, str]:
    """Read a table that maps the records' stop names to the timetable's."""
    table = read_table(path, _STOP_MAPPING_COLUMNS)
    reject_duplicate_keys(table, "records", "stop")
    return dict(table.rows.select("records", "timetable").rows())


def load_calibration(source: Calibration | str | os.PathLike[str] | None) -> Calibration | None:
    """Return the calibration in the file `source`, or `source` itself if it is not a path."""
    return read_calibration(source) if isinstance(source, str | os.PathLike) else source
