"""Reading the actual times of one day from a table like the records, for a forecast."""

import datetime

import numpy as np
import polars as pl

from maxplus._utils.arrays import factorize, find_group_argmin
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.timetable.records.dates import EPOCH
from maxplus.timetable.records.days import to_service_day_times
from maxplus.timetable.records.files import read_raw_records
from maxplus.timetable.records.layouts import RecordOptions
from maxplus.timetable.records.plausibility import make_merged_days_error
from maxplus.timetable.records.records import ACTUAL_COLUMNS, PLANNED_COLUMNS, UNDATED, to_date
from maxplus.timetable.records.sources import RecordSource
from maxplus.timetable.records.trains import assign_trains, mark_identified_rows, name_trains


class LastDaySelected(Diagnostic, code="last_day_selected", severity="warning"):
    date: datetime.date

    def __str__(self) -> str:
        return f"Of the actual times, only those of {self.date} are read."


def load_actual_times(
    source: RecordSource, date: datetime.date | None, options: RecordOptions
) -> tuple[pl.DataFrame, tuple[Diagnostic, ...]]:
    """Read the actual times of `date`, by default the last day.

    Returns:
        A table of `train`, `stop`, `actual_arrival` and `actual_departure` (in minutes),
        `arrival_cancelled` and `departure_cancelled`, and the warnings.
    """
    raw = read_raw_records(source, options)
    if not len(rows := np.flatnonzero(mark_identified_rows(raw))):
        raise InputError(f"{raw.name}: no row has a train and a stop")
    planned, actual = (
        np.fmin(*(raw.times[name].seconds[rows] for name in names))
        for names in (PLANNED_COLUMNS, ACTUAL_COLUMNS)
    )
    train, day = assign_trains(raw, rows, times := np.where(np.isnan(planned), actual, planned))
    if day[0] == UNDATED or raw.has_inferred_dates:
        calls = factorize(train, raw.texts["stop"].codes[rows])
        # A call may have a row for each event, and a train may call twice at a stop.
        events = factorize(calls, np.isnan(raw.times["actual_arrival"].seconds[rows]))
        if np.median(np.bincount(events)) > 2:
            raise make_merged_days_error(raw, len(rows) - int(calls.max()) - 1)
    first = find_group_argmin(train, np.nan_to_num(times, nan=np.inf))
    names = name_trains(raw, rows[first], day[first]).gather(train)
    # A single date that was only inferred may be that of the export.
    is_undated = day[0] == UNDATED or (raw.has_inferred_dates and not np.ptp(day))
    selected_day = day.max() if date is None or is_undated else (date - EPOCH).days
    if selected_day not in day:
        raise InputError(
            f"{raw.name}: no row is of {date}, the timetable's day. Its last day is "
            f"{to_date(day.max())}"
        )
    if date is None and day.min() < selected_day:
        raw.diagnostics.append(LastDaySelected(date=to_date(selected_day)))
    is_selected = day == selected_day
    rows, day = rows[is_selected], day[is_selected]
    columns = {
        "train": names.filter(is_selected),
        "stop": raw.texts["stop"].to_series().gather(rows),
        **{
            name: to_service_day_times(raw.take_seconds(name, rows), day) / 60
            for name in ACTUAL_COLUMNS
        },
        **{name: raw.arrays[name][rows] for name in ("arrival_cancelled", "departure_cancelled")},
    }
    return pl.DataFrame(columns, nan_to_null=True), tuple(dict.fromkeys(raw.diagnostics))
