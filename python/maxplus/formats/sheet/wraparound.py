"""Unwrapping times that are written modulo the hour or the period."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_decimal, format_list
from maxplus._utils.ticks import (
    MAX_DURATION_MINUTES,
    TICKS_PER_HOUR,
    TICKS_PER_MINUTE,
    round_to_ticks,
)
from maxplus.formats.sheet.calls import SheetCalls
from maxplus.timetable.calls import TIME_COLUMNS

_REMEDY = "Correct it, or write the times with their full hours"


class LongWraparound(Diagnostic, code="long_wraparound", severity="warning"):
    """The time `text` is read as `minutes` after the previous one, nearly a full `modulus`."""

    location: str
    column: str
    text: str
    train: str
    stop: str
    minutes: float
    modulus: float

    def __str__(self) -> str:
        return (
            f'{self.location}: {self.column} "{self.text}" of "{self.train}" at "{self.stop}" is '
            f"read as {format_decimal(self.minutes)} min after the previous time, and not as "
            f"{format_decimal(self.modulus - self.minutes)} min before it."
        )


class FirstHourAssumed(Diagnostic, code="first_hour_assumed", severity="warning"):
    """The `trains` run less often than hourly, but their times have no hour."""

    trains: tuple[str, ...]

    def __str__(self) -> str:
        trains = format_list(f'"{name}"' for name in self.trains)
        return f"The times of {trains} have no hour, so the first hour of the period is assumed."


class TimeUnwrapper:
    """The times of a sheet as one sequence, grouped by train and in running order.

    Each array attribute has one entry per non-empty arrival or departure. Times are in ticks.

    Args:
        calls: The calls with their times as text, for messages.
        rows: The same rows with their times in minutes.
        omits_hour: For each row's arrival and then its departure, whether it has no hour.

    Attributes:
        cell: The index of the time: twice its row, plus 1 for a departure.
        time: The time as it is written.
        is_first: It is the first time of its train.
        is_dwell: It is at the same stop as the previous time.
        step: The difference from the previous time, which `unwrap_times` corrects.
        interval: The train's `every`, or 0.
        modulus: The length modulo which the time is written, or 0. `unwrap_times` sets it.
    """

    def __init__(
        self, calls: SheetCalls, rows: pl.DataFrame, omits_hour: NDArray[np.bool_]
    ) -> None:
        self.calls, self.rows = calls, rows
        minutes = self._get_flat_minutes()
        train = np.repeat(factorize(rows["train"]), 2)
        order = np.argsort(train, kind="stable")
        self.cell = order[np.abs(minutes[order]) < 10**6]
        self.time, self.omits_hour = round_to_ticks(minutes[self.cell]), omits_hour[self.cell]
        self.is_first = mark_group_starts(train[self.cell])
        self.is_dwell = ~mark_group_starts(factorize(rows["stop"])[self.cell // 2]) & ~self.is_first
        self.step = np.diff(self.time, prepend=0) * ~self.is_first
        every = rows.select(pl.col("every").max().over("train").fill_null(0)).to_series()
        self.interval = round_to_ticks(every.to_numpy()[self.cell // 2])
        self.modulus = np.zeros(len(self.cell), np.int64)

    def unwrap_times(self, period: float | None) -> pl.DataFrame:
        """Return `rows` with hours or periods added to the times wherever they wrap around.

        `period` is the user's period in minutes, if any.
        """
        # A decrease of more than 12 hours is midnight, which `convert_calls` handles.
        decreases = (self.step < 0) & (self.step >= -12 * TICKS_PER_HOUR) & ~self.omits_hour
        if not (self.omits_hour.any() or decreases.any()):
            return self.rows
        starts = np.flatnonzero(self.is_first)
        needs_hour = np.logical_or.reduceat(~self.omits_hour, starts) | (self.interval[starts] == 0)
        is_missing_hour = np.zeros(len(self.cell), np.bool_)
        is_missing_hour[starts] = (
            self.omits_hour[starts] & needs_hour & (self.time.max() >= TICKS_PER_HOUR)
        )
        self._reject_times(
            is_missing_hour, lambda _: "has no hour, though other times have. Write it in full"
        )
        self.modulus[self.omits_hour] = TICKS_PER_HOUR
        for interval in np.unique(self.interval[decreases]).tolist():
            mask = (self.interval == interval) & ~self.omits_hour
            self.modulus[mask] = self._infer_modulus(mask, decreases & mask, interval, period)
        is_relative = (self.modulus > 0) & ~self.is_first
        self.step = np.where(is_relative, self.step % self.modulus.clip(1), self.step)
        self._reject_long_steps(decreases | (self.omits_hour & self.is_dwell))
        # Each relative time is the last absolute time, its anchor, plus the steps since then.
        anchor = np.maximum.accumulate(np.arange(len(self.cell)) * ~is_relative)
        elapsed = np.cumsum(self.step * is_relative)
        minutes = self._get_flat_minutes().copy()
        minutes[self.cell] = (self.time[anchor] + elapsed - elapsed[anchor]) / TICKS_PER_MINUTE
        return self.rows.with_columns(
            pl.Series(name, times, nan_to_null=True)
            for name, times in zip(TIME_COLUMNS, minutes.reshape(-1, 2).T, strict=True)
        )

    def iter_warnings(self) -> Iterator[Diagnostic]:
        """After `unwrap_times`, warn of steps of nearly a full modulus, and of assumed hours."""
        modulus = self.modulus.clip(1)
        wraps = self.time % modulus < np.roll(self.time, 1) % modulus
        for index in np.flatnonzero(wraps & (self.step > 0.75 * self.modulus))[:3].tolist():
            yield LongWraparound(
                **self._get_cell_values(index),
                minutes=float(self.step[index] / TICKS_PER_MINUTE),
                modulus=float(self.modulus[index] / TICKS_PER_MINUTE),
            )
        if len(
            rows := self.cell[self.omits_hour & self.is_first & (self.interval > TICKS_PER_HOUR)]
            // 2
        ):
            yield FirstHourAssumed(trains=tuple(self.rows["train"].gather(rows)))

    def _get_flat_minutes(self) -> NDArray[np.float64]:
        """Return the arrival and the departure of each of `rows` in turn, or NaN."""
        return self.rows.select(pl.col(TIME_COLUMNS).cast(pl.Float64)).to_numpy(order="c").ravel()

    def _infer_modulus(
        self,
        mask: NDArray[np.bool_],
        decreases: NDArray[np.bool_],
        interval: int,
        period: float | None,
    ) -> int:
        """Return the modulus of the times in `mask`, whose trains have this `interval`, or 0.

        It is the shortest of the interval, the user's `period`, the common period and the hour
        that contains all those times. An error is located at the first time that `decreases`.
        """
        period_ticks = round((period or 0) * TICKS_PER_MINUTE)
        earliest, latest = int(self.time[mask].min()), int(self.time[mask].max())
        if not (interval or period_ticks):
            if latest < 2 * TICKS_PER_HOUR:
                self._reject_times(
                    decreases,
                    lambda _: (
                        "goes backwards: it is a mistake, or a time of the next period. "
                        'If the times wrap around, give the period (--period), or a column "every"'
                    ),
                )
            return 0
        common_period = min(
            math.lcm(*np.unique(self.interval).tolist()), MAX_DURATION_MINUTES * TICKS_PER_MINUTE
        )
        candidates = (
            length
            for length in (interval, period_ticks, common_period, TICKS_PER_HOUR)
            if length >= (interval or period_ticks)
            and (
                latest < length
                or (length >= TICKS_PER_HOUR and earliest // length == latest // length)
            )
        )
        modulus = min(candidates, default=0)
        if modulus > TICKS_PER_HOUR and earliest // TICKS_PER_HOUR == latest // TICKS_PER_HOUR:
            self._reject_times(
                decreases,
                lambda index: (
                    f"could be {_format_minutes(self.step[index] % TICKS_PER_HOUR)} or "
                    f"{_format_minutes(self.step[index] % modulus)} min after the previous time. "
                    f"{_REMEDY}"
                ),
            )
        return modulus

    def _reject_long_steps(self, may_wrap: NDArray[np.bool_]) -> None:
        """Raise `InputError` where unwrapping gives an implausibly long run or dwell.

        `may_wrap` has a flag per time, and only the steps to flagged times are checked.
        """
        max_share = np.where(self.time >= self.modulus, 0.5, np.where(self.is_dwell, 0.75, 1))
        self._reject_times(
            may_wrap & (self.modulus > 0) & (self.step > max_share * self.modulus),
            lambda index: (
                f"goes backwards by {_format_minutes(self.modulus[index] - self.step[index])} min, "
                f"or is {_format_minutes(self.step[index])} min after the previous time. {_REMEDY}"
            ),
        )

    def _reject_times(
        self, is_invalid: NDArray[np.bool_], format_predicate: Callable[[int], str]
    ) -> None:
        """Raise `InputError` for the first invalid time. `format_predicate` takes its index."""
        if is_invalid.any():
            index = int(is_invalid.argmax())
            template = '{location}: {column} "{text}" of "{train}" at "{stop}"'
            subject = template.format_map(self._get_cell_values(index))
            raise InputError(f"{subject} {format_predicate(index)}")

    def _get_cell_values(self, index: int) -> dict[str, str]:
        """Return the location, column, text, train and stop of the time at `index`."""
        row, column = int(self.cell[index]) // 2, TIME_COLUMNS[self.cell[index] % 2]
        text, train, stop = self.calls.rows.select(column, "train", "stop").row(row)
        location = self.calls.format_cell_location(row, column)
        return {"location": location, "column": column, "text": text, "train": train, "stop": stop}


def _format_minutes(ticks: int | IntArray) -> str:
    """Format a duration in `ticks` as decimal minutes, without a unit."""
    return format_decimal(float(ticks) / TICKS_PER_MINUTE)
