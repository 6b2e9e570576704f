"""Putting the times of each train of running records on one clock."""

import numpy as np

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus.timetable.records.cells import MIN_TIMESTAMP, compute_zone_offsets
from maxplus.timetable.records.files import RawRecords
from maxplus.timetable.records.records import PLANNED_COLUMNS, UNDATED


class TimesInUtc(Diagnostic, code="times_in_utc", severity="warning"):
    source: str

    def __str__(self) -> str:
        return (
            f"{self.source}: all times are in UTC, so times of day are too. For local time, give "
            "--timezone, such as Europe/Zurich."
        )


def align_offsets(raw: RawRecords, rows: IntArray, train: IntArray, day: IntArray) -> None:
    """Convert the times of `rows` that have a UTC offset to one offset per `train`, in place.

    That is the offset of its first planned time, or a local one if planned times are in UTC. A
    train whose planned times have no offset is left unchanged.
    """
    if (timezone := raw.layouts[0].timezone) and day[0] != UNDATED:
        _convert_clock_times(raw, rows, day, timezone)
    offsets = {name: x.offsets[rows] for name, x in raw.times.items() if x.offsets is not None}
    if not offsets:
        return
    is_local = {name: np.abs(values) > 0 for name, values in offsets.items()}
    source = raw.find_sources(rows)
    largest = np.full(len(raw.sources), np.nan)
    np.fmax.at(largest, source, np.fmax.reduce([np.abs(values) for values in offsets.values()]))
    for index in [i for i in np.flatnonzero(largest == 0) if not raw.layouts[i].timezone][:1]:
        raw.diagnostics.append(TimesInUtc(source=raw.sources[index][1].name))
    if not (planned_names := [name for name in PLANNED_COLUMNS if name in offsets]):
        return
    planned = np.fmin.reduce([offsets[name] for name in planned_names])
    instants = np.fmin(*(raw.times[name].seconds[rows] for name in PLANNED_COLUMNS)) - planned
    earliest = np.full(train.max() + 1, np.inf)
    np.fmin.at(earliest, train, instants)
    reference = np.full(len(earliest), np.nan, np.float32)
    is_first = instants == earliest[train]
    reference[train[is_first]] = planned[is_first]
    if not any(is_local[name].any() for name in planned_names):
        day_offsets = np.zeros(day.max() - day.min() + 1, np.float32)
        for name, mask in is_local.items():
            day_offsets[day[mask] - day.min()] = offsets[name][mask]
        reference[train[is_first]] = day_offsets[day[is_first] - day.min()]
    for name, values in offsets.items():
        raw.times[name].seconds[rows] += np.nan_to_num(reference[train] - values)


def _convert_clock_times(raw: RawRecords, rows: IntArray, day: IntArray, timezone: str) -> None:
    """Convert the times of `rows` that have a UTC offset but no date to `timezone`, in place."""
    for seconds, offsets in raw.times.values():
        if offsets is not None:
            is_selected = (seconds[rows] < MIN_TIMESTAMP) & ~np.isnan(offsets[rows])
            selected = rows[is_selected]
            instants = day[is_selected] * SECONDS_PER_DAY + seconds[selected] - offsets[selected]
            offsets[selected] = compute_zone_offsets(instants, timezone)
            seconds[selected] = (instants + offsets[selected]) % SECONDS_PER_DAY
