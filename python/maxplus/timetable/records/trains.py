"""Identifying the train of each row of running records."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    IntArray,
    count_prior_occurrences,
    factorize,
    format_repeat_suffixes,
)
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.blocks import make_cell_error
from maxplus.timetable.records.days import assign_service_days
from maxplus.timetable.records.files import RawRecords
from maxplus.timetable.records.stops import name_stations
from maxplus.timetable.records.zones import align_offsets


def mark_identified_rows(raw: RawRecords) -> NDArray[np.bool_]:
    """Name the stations of `raw`, and return a mask of the rows that have a train and a stop."""
    names = raw.texts["train"]
    for code in names.values.str.contains(r"^\d[.,]\d+[eE]\+\d+$").arg_true().head(1):
        predicate = "was rounded by a spreadsheet, so it identifies no train. Save it as text"
        raise make_cell_error(raw.format_location, "train", names, code, predicate)
    name_stations(raw)
    return (names.codes > 0) & (raw.texts["stop"].codes > 0)


def assign_trains(raw: RawRecords, rows: IntArray, times: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the train and the service day of `rows`, and put each train's times on one clock."""
    run: IntArray = raw.texts["train"].codes[rows].astype(np.int64)
    if (ids := raw.texts.get("run_id")) is not None:
        codes = ids.codes[rows].astype(np.int64)
        is_unique = all(layout.has_unique_run_ids for layout in raw.layouts)
        run = factorize(codes, np.where((codes > 0) & is_unique, 0, run))
    day = assign_service_days(raw, rows, run, times)
    train = factorize(day, run)
    align_offsets(raw, rows, train, day)
    return train, day


def name_trains(raw: RawRecords, first_rows: IntArray, day: IntArray) -> pl.Series:
    """Return the name in each train's entry of `first_rows`, made unique within its `day`."""
    codes = raw.texts["train"].codes[first_rows]
    names = raw.texts["train"].values.gather(codes)
    if "run_id" not in raw.texts:
        return names
    return names + format_repeat_suffixes(count_prior_occurrences(factorize(day, codes)))
