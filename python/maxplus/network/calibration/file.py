"""The calibration file: gzipped JSON, with an object for a dataclass and a list for a column."""

import gzip
import json
import os
import zlib
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._io.atomic_write import replace_atomically
from maxplus._io.input_files import open_input
from maxplus._utils.errors import InputError, LimitError
from maxplus.network.calibration.forecast_check import ForecastCheck
from maxplus.network.calibration.holdout import CHECK_THRESHOLDS, HoldoutCheck
from maxplus.network.calibration.model import (
    SECONDS_RANGE,
    CalibrationModel,
    ChangeHistogram,
    GroupOffsets,
    Interactions,
    Segments,
    make_segment_keys,
)
from maxplus.network.forecasting.median import WEIGHT_COUNT

_FORMAT_NAME = "maxplus calibration"
_VERSION = 1
_MAX_DECOMPRESSED_BYTES = 2**29

# The key in the file of each field that is not stored under its own name. Files of every release
# use these keys, so they must not change.
_STORED_KEYS = {
    # CalibrationModel
    "is_passing_point": "passes",
    "is_unreported": "silent",
    "unreported_offset": "deviation",
    "time_resolution": "resolution",
    "delay_resolution": "grain",
    "segments": "places",
    "histogram": "cells",
    "group_offsets": "habits",
    "interactions": "passing_on",
    # Segments
    "is_direct": "direct",
    "train_count": "trains",
    "mean_loss": "lost",
    "unused_supplement": "unused",
    "late_share_before": "late_before",
    "late_share_after": "late_after",
    "drift_correction": "correction",
    # ChangeHistogram
    "segment": "place",
    # Interactions
    "order_probability": "order",
    "turnaround_probability": "vehicle",
    # HoldoutCheck
    "sampling_error": "chance",
    "arrival_counts": "arrivals",
    "actual": "real",
}

# The minimum and the maximum value of a column. Float bounds make it a column of floats.
type _Bounds = tuple[float, float]

_FLAG, _SHARE, _ODDS = (0, 1), (0.0, 1.0), (1e-3, 1.0)
_COUNT = (1, 2**32 - 1)
_SIGNED_SECONDS = (1 - SECONDS_RANGE // 2, SECONDS_RANGE // 2 - 1)
_MEAN_SECONDS = (-float(SECONDS_RANGE), float(SECONDS_RANGE))


@dataclass(frozen=True)
class CalibrationFile:
    """The content of a file. The fields are as in `Calibration`, but `warnings` are sentences."""

    name: str
    trains: int
    days: int
    first_date: str
    last_date: str
    warnings: tuple[str, ...]
    model: CalibrationModel
    check: HoldoutCheck | None
    forecast: ForecastCheck | None


def write_calibration_file(content: CalibrationFile, path: str | os.PathLike[str]) -> None:
    """Write `content` to `path` atomically. Equal content gives identical bytes."""
    document = {"format": _FORMAT_NAME, "version": _VERSION, **_convert_to_json(content)}
    text = json.dumps(document, default=_convert_to_json, separators=(",", ":"))
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(gzip.compress(text.encode(), 6, mtime=0))


def _convert_to_json(value: Any) -> Any:
    """Convert a dataclass to a dict under its stored keys, or an array to a list."""
    if is_dataclass(value):
        return {_get_stored_key(field.name): getattr(value, field.name) for field in fields(value)}
    return value.tolist()


def _get_stored_key(field_name: str) -> str:
    """Return the JSON key under which a calibration file stores a dataclass field."""
    return _STORED_KEYS.get(field_name, field_name)


def read_calibration_file(path: str | os.PathLike[str]) -> CalibrationFile:
    """Read a calibration file, and validate all lengths, ranges and orders that code relies on."""
    format_error = InputError(
        f"{path}: this is not a calibration file, or it is damaged. Create one with "
        "`maxplus calibrate RECORDS --out FILE`"
    )
    with open_input(path) as stream:
        try:
            text = gzip.GzipFile(fileobj=stream).read(_MAX_DECOMPRESSED_BYTES + 1)
            if len(text) > _MAX_DECOMPRESSED_BYTES:
                limit = f"{_MAX_DECOMPRESSED_BYTES >> 20} MiB"
                raise LimitError(f"{path}: it decompresses to more than {limit}")
            document = json.loads(text)
            format_name, version = document["format"], int(document["version"])
        except InputError:
            raise
        except (
            gzip.BadGzipFile,
            EOFError,
            zlib.error,
            ValueError,
            LookupError,
            TypeError,
            OverflowError,
            RecursionError,
        ):
            raise format_error from None
    if format_name != _FORMAT_NAME:
        raise format_error
    if version > _VERSION:
        raise InputError(
            f"{path}: this calibration has version {version}, which needs a newer maxplus"
        )
    try:
        model = _parse_model(document["model"])
        return CalibrationFile(
            name=str(document["name"]),
            trains=int(document["trains"]),
            days=int(document["days"]),
            first_date=str(document["first_date"]),
            last_date=str(document["last_date"]),
            warnings=tuple(map(str, document["warnings"])),
            model=model,
            check=_parse_check(document["check"], len(model.stops)) if document["check"] else None,
            forecast=_parse_forecast_check(document.get("forecast")),
        )
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: the calibration is damaged: {error}") from None


def _parse_columns(
    stored: Any, row_count: int | None = None, **bounds_by_field: _Bounds
) -> dict[str, NDArray[Any]]:
    """Return the named columns of the JSON object `stored` as arrays, by field name.

    Raises:
        ValueError: A column is outside its bounds, or its length is not `row_count`, which is by
            default the length of the first column.
    """
    columns = {}
    for field_name, (min_value, max_value) in bounds_by_field.items():
        key = _get_stored_key(field_name)
        values = np.array(stored[key], np.float64 if isinstance(max_value, float) else np.int64)
        if values.ndim != 1 or row_count not in (None, len(values)):
            raise ValueError(f'"{key}" has the wrong length')
        if not ((values >= min_value) & (values <= max_value)).all():
            raise ValueError(f'"{key}" has a value that is out of range')
        columns[field_name], row_count = values, len(values)
    return columns


def _parse_model(stored: Any) -> CalibrationModel:
    """Convert the JSON object `stored` to a model. Raise `ValueError` if it is inconsistent."""

    def get_field(field_name: str) -> Any:
        return stored[_get_stored_key(field_name)]

    stops, lines = ([str(name) for name in stored[key]] for key in ("stops", "lines"))
    segment_columns = _parse_columns(
        get_field("segments"),
        kind=(0, 2),
        passing=(0, 3),
        source=(0, len(stops) - 1),
        target=(0, len(stops) - 1),
        line=(0, len(lines) - 1),
        is_direct=_FLAG,
        train_count=_COUNT,
        scheduled=(-SECONDS_RANGE, SECONDS_RANGE),
        minimum=(-1, SECONDS_RANGE),
        mean_loss=_MEAN_SECONDS,
        unused_supplement=_MEAN_SECONDS,
        late_share_before=_SHARE,
        late_share_after=_SHARE,
        drift_correction=(-3600, 3600),
    )
    segments = Segments(**segment_columns)
    segment_count = len(segments.kind)
    histogram_columns = _parse_columns(
        get_field("histogram"),
        segment=(0, segment_count - 1),
        lateness=_SIGNED_SECONDS,
        change=_SIGNED_SECONDS,
        count=_COUNT,
    )
    histogram = ChangeHistogram(**histogram_columns)
    offsets = GroupOffsets(
        **_parse_columns(get_field("group_offsets"), key=(-(2**62), 2**62), offset=_SIGNED_SECONDS)
    )
    sort_keys = (
        make_segment_keys(
            segments.kind, segments.passing, segments.source, segments.target, len(stops)
        ),
        histogram.segment * SECONDS_RANGE + histogram.change,
        offsets.key,
    )
    is_sorted = all((np.diff(keys) >= 0).all() for keys in sort_keys)
    if not (segment_count and is_sorted and len(np.unique(histogram.segment)) == segment_count):
        raise ValueError("its segments are incomplete or out of order")
    interaction_columns = _parse_columns(
        get_field("interactions"),
        len(lines) + 1,
        order_probability=_SHARE,
        turnaround_probability=_SHARE,
        run_odds=_ODDS,
        start_odds=_ODDS,
    )
    stop_columns = _parse_columns(
        stored,
        len(stops),
        is_passing_point=_FLAG,
        is_unreported=_FLAG,
        unreported_offset=_SIGNED_SECONDS,
    )
    return CalibrationModel(
        stops=stops,
        lines=lines,
        time_resolution=min(max(int(get_field("time_resolution")), 1), 60),
        delay_resolution=min(max(int(get_field("delay_resolution")), 1), 60),
        segments=segments,
        histogram=histogram,
        group_offsets=offsets,
        interactions=Interactions(**interaction_columns),
        **stop_columns,
    )


def _parse_check(stored: Any, stop_count: int) -> HoldoutCheck:
    """Convert the JSON object `stored` to a check. Raise `ValueError` if it is inconsistent.

    `stop_count`, the calibration's number of stops, determines the length of each column.
    """
    total_count = stop_count * (1 + len(CHECK_THRESHOLDS))
    columns = _parse_columns(stored, total_count, actual=(0.0, 1e15), predicted=(0.0, 1e15))
    columns |= _parse_columns(stored, stop_count, arrival_counts=(0, 2**40))
    if not columns["arrival_counts"].any():
        raise ValueError("its check has no arrivals")
    sampling_error = float(stored[_get_stored_key("sampling_error")])
    return HoldoutCheck(str(stored["held_back"]), sampling_error, **columns)


def _parse_forecast_check(stored: Any) -> ForecastCheck | None:
    """Convert the optional JSON object `stored`. Raise `ValueError` if it is inconsistent."""
    if stored is None:
        return None
    errors = [float(stored[key]) for key in ("error", "persistence_error")]
    if not all(0 <= error <= SECONDS_RANGE for error in errors):
        raise ValueError("an error of its forecasts is out of range")
    weights = _parse_columns(stored, WEIGHT_COUNT, weights=_SHARE)["weights"]
    return ForecastCheck(weights, int(stored["arrival_count"]), *errors)
