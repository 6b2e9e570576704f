"""Running records grouped by train, and their conversion to timetables."""

import datetime
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.arrays import IntArray, make_names_unique, make_sort_keys, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.records.dates import EPOCH
from maxplus.timetable.timetable import Timetable

PLANNED_COLUMNS = ("planned_arrival", "planned_departure")
ACTUAL_COLUMNS = ("actual_arrival", "actual_departure")
TIME_COLUMNS = (*PLANNED_COLUMNS, *ACTUAL_COLUMNS)
# The day number of records that have no date.
UNDATED = 0


class TimetableFromRecords(Diagnostic, code="timetable_from_records", severity="assumption"):
    """The timetable is one day of the records. `is_busiest_day` if `date` was chosen as that."""

    train_count: int
    date: datetime.date | None
    is_busiest_day: bool

    def __str__(self) -> str:
        trains = format_count(self.train_count, "train")
        date = f" of {self.date:%A} {self.date}" if self.date else ""
        reason = ", a day with the most trains" if self.is_busiest_day else ""
        return f"The timetable has the planned times of {trains} in the records{date}{reason}."


class SingleCallTrains(Diagnostic, code="single_call_trains", severity="warning"):
    train_count: int

    def __str__(self) -> str:
        return f"Omitted: {format_count(self.train_count, 'train')} with one timing point."


@dataclass(frozen=True, eq=False)
class Records:
    """One row per train and timing point, grouped by train and in running order.

    The four time columns are whole seconds after the service day's midnight, or NaN. Each row has
    at least one planned time.

    Attributes:
        name: The names of the sources.
        trains: One row per train: `day` (since 1970), `train` and `line`, which may be null.
        stops: The name of each stop.
        is_passing_point: For each stop, whether a train without a planned dwell passes it.
        train: For each row, its index in `trains`.
        stop: For each row, its index in `stops`.
        passing: For each row, whether the train passes without stopping.
        diagnostics: The warnings from reading the records.
    """

    name: str
    trains: pl.DataFrame
    stops: pl.Series
    is_passing_point: NDArray[np.bool_]
    train: IntArray
    stop: IntArray
    passing: NDArray[np.bool_]
    planned_arrival: NDArray[np.float32]
    planned_departure: NDArray[np.float32]
    actual_arrival: NDArray[np.float32]
    actual_departure: NDArray[np.float32]
    diagnostics: tuple[Diagnostic, ...] = ()

    @cached_property
    def day(self) -> IntArray:
        """The service day of each train, in days since 1970."""
        return self.trains["day"].to_numpy()

    @cached_property
    def row_counts(self) -> IntArray:
        """The number of rows of each train."""
        return np.bincount(self.train, minlength=self.trains.height)

    @cached_property
    def has_actual_time(self) -> NDArray[np.bool_]:
        """Whether each row has an actual arrival or departure."""
        is_missing: NDArray[np.bool_] = np.isnan(self.actual_arrival)
        return ~(is_missing & np.isnan(self.actual_departure))

    def mark_first_rows(self) -> NDArray[np.bool_]:
        """Return a mask of the first row of each train."""
        return mark_group_starts(self.train)

    def get_planned_times(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Return the planned arrivals and departures. A missing one is replaced by the other."""
        times = self.planned_arrival, self.planned_departure
        return np.fmin(*times), np.fmax(*times)

    def compute_delays(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Return the arrival and departure delays in seconds, or NaN.

        At a pass, or a call with one planned time, a missing delay is replaced by the other.
        """
        arrival = self.actual_arrival - self.planned_arrival
        departure = self.actual_departure - self.planned_departure
        has_one_time = self.passing | np.isnan(self.planned_arrival + self.planned_departure)
        np.copyto(arrival, departure, where=has_one_time & np.isnan(arrival))
        np.copyto(departure, arrival, where=has_one_time & np.isnan(departure))
        return arrival, departure

    def filter_trains(self, train_mask: NDArray[np.bool_]) -> Records:
        """Return the records of the trains for which `train_mask` is true."""
        row_mask = train_mask[self.train]
        train = (np.cumsum(train_mask, dtype=np.int32) - 1)[self.train[row_mask]]
        names = ("stop", "passing", *TIME_COLUMNS)
        columns = {name: getattr(self, name)[row_mask] for name in names}
        return replace(self, trains=self.trains.filter(train_mask), train=train, **columns)

    def to_frame(self) -> pl.DataFrame:
        """Return the table of `read_records`, with names, dates and times in minutes."""
        date = pl.when(pl.col("day") != UNDATED).then(pl.col("day").cast(pl.Date))
        times = (
            pl.Series(name, getattr(self, name) / np.float64(60), nan_to_null=True)
            for name in TIME_COLUMNS
        )
        rows = self.trains.select(date.alias("date"), "train", "line")[self.train]
        stops = self.stops.gather(self.stop).alias("stop")
        return rows.with_columns(stops, *times, passing=self.passing)

    def to_timetable(self) -> Timetable:
        """Return the planned times as one timetable, with successive service days 48 hours apart.

        Each train must have at least two rows.
        """
        days, day_rank = np.unique(self.day, return_inverse=True)
        # A planned time that decreases within a train is raised to the preceding one.
        planned = np.column_stack(self.get_planned_times()).astype(np.int64).ravel()
        train_offsets = make_sort_keys(np.repeat(self.train, 2), np.zeros_like(planned))
        times = (np.maximum.accumulate(train_offsets + planned) - train_offsets).reshape(-1, 2)
        times += (SECONDS_PER_DAY * (2 * day_rank[self.train] + (times.min() < 0)))[:, None]
        trips = self.trains.select(trip=make_names_unique(self.trains["train"]), line="line")
        calls = trips[self.train].with_columns(
            stop=self.stops.gather(self.stop),
            arrival=times[:, 0] / 60,
            departure=times[:, 1] / 60,
            passing=self.passing & (times[:, 0] == times[:, 1]),
        )
        name = self.name if len(days) > 1 else self.name.rsplit(".", 1)[0]
        return Timetable.from_calls(calls, name)

    def to_day_timetable(self, date: datetime.date | None) -> Timetable:
        """Return the planned timetable of `date`, by default the last day with the most trains."""
        days, counts = np.unique(self.day, return_counts=True)
        day = int(days[np.lexsort((days, counts))[-1]]) if date is None else (date - EPOCH).days
        is_dated = days[0] != UNDATED
        if is_dated and day not in days:
            nearest = to_date(days[np.abs(days - day).argmin()])
            raise InputError(
                f"{self.name}: there are no records of {date}. The nearest day is {nearest}"
            )
        runs_on_day = (self.day == day) | (self.day == UNDATED)
        is_usable = runs_on_day & (self.row_counts > 1)
        if not is_usable.any():
            raise InputError(f"{self.name}: no train of the day has two timing points")
        assumption = TimetableFromRecords(
            train_count=int(is_usable.sum()),
            date=to_date(day) if is_dated else None,
            is_busiest_day=date is None and len(days) > 1,
        )
        diagnostics = (assumption, *self.diagnostics)
        if omitted_count := int((runs_on_day & ~is_usable).sum()):
            diagnostics += (SingleCallTrains(train_count=omitted_count),)
        timetable = self.filter_trains(is_usable).to_timetable()
        return replace(
            timetable,
            diagnostics=diagnostics + timetable.diagnostics,
            metadata=Metadata(date=assumption.date),
        )


def to_date(epoch_day: int | np.integer) -> datetime.date:
    """Convert days since 1970 to a date."""
    return EPOCH + datetime.timedelta(int(epoch_day))
