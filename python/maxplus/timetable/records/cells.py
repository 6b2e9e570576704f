"""Parsing the times, delays and codes of running records, from a column's distinct values."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.columns import normalize_header
from maxplus._io.grid import EncodedColumn
from maxplus._io.parse import (
    SECONDS_PER_DAY,
    parse_boolean,
    parse_duration,
    parse_time_with_date,
)
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.dates import (
    EPOCH,
    DateOrder,
    ErrorFactory,
    normalize_cells,
    parse_dates,
)
from maxplus.timetable.records.units import (
    TimeUnit,
    cast_numbers,
    convert_to_seconds,
    convert_unix_times,
)

# A parsed time of at least this many seconds counts from 1970, and a smaller one from midnight.
MIN_TIMESTAMP = 10**8
# No time or delay is larger, in any unit.
_MAX_NUMBER = 1e13
_TIME_PATTERN = (
    r"^(?:(?<date>(?:19[7-9]\d|2\d{3})[-/]\d\d?[-/]\d\d?"
    r"|\d\d?(?:[./-]\d\d?[./-]|[ .-]*[a-z]{3,9}[ .-]*)(?:19[7-9]\d|2\d{3}|[1-4]\d))[ t:,]+)?"
    r"(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9](?:\.[0-9]+)?))?"
    r" ?(?<meridiem>[ap]m)?"
    r" ?(?:(?<utc>z|utc|gmt)|[cew]es?t|bst|mes?z"
    r"|(?<zone_hour>[+-](?:0\d|1[0-4])):?(?<zone_minute>[0-5]\d)?)?$"
)
_ISO_TIME_PATTERN = (
    r"^2\d{3}-\d\d-\d\d[ t]\d\d:\d\d:[0-5]\d(\.[0-9]+)?(z|[+-](0\d|1[0-4]):[0-5]\d)?$"
)
_EVENT_PATTERNS = (
    r"a|an|arr.*|ank.*|aank.*|dest.*|term.*|p|pass.*|durch.*",
    r"d|ab|dep.*|abf.*|avg.*|v|vertr.*|orig.*|p|pass.*|durch.*",
)
_UNIT_ERRORS: dict[TimeUnit | None, str] = {
    "minutes": "is not a time in minutes after midnight",
    "seconds": "is not a time in seconds after midnight",
    "ambiguous": "could be the digits of a clock time, or count from midnight. Write it as 7:05:30",
}


class Times(NamedTuple):
    """Whole `seconds` of local time or NaN, and their UTC `offsets` if any has one.

    See `MIN_TIMESTAMP` for the origin. The offset of a time without one is NaN.
    """

    seconds: FloatArray
    offsets: NDArray[np.float32] | None

    def take(self, indices: NDArray[np.integer]) -> Times:
        """Return the times at `indices`."""
        return Times(self.seconds[indices], None if self.offsets is None else self.offsets[indices])

    def fill_from(self, other: Times, mask: NDArray[np.bool_] | bool = True) -> Times:
        """Return these times, with each missing one taken from `other` where `mask` is true."""
        is_filled = np.isnan(self.seconds) & mask
        seconds = np.where(is_filled, other.seconds, self.seconds)
        if self.offsets is None and other.offsets is None:
            return Times(seconds, None)
        return Times(seconds, np.where(is_filled, other.get_offsets(), self.get_offsets()))

    def get_offsets(self) -> NDArray[np.float32]:
        """Return `offsets`, or NaN for every time."""
        absent = np.broadcast_to(np.float32(np.nan), self.seconds.shape)
        return absent if self.offsets is None else self.offsets


def parse_times(
    cells: pl.Series,
    make_error: ErrorFactory,
    unit: TimeUnit | None,
    order: DateOrder,
    timezone: str | None,
) -> Times:
    """Parse times. Bare numbers are Unix times, or else in `unit`.

    With `timezone`, a date and time that has a UTC offset is converted to that zone.
    """
    offsets = np.full(len(cells), np.nan)
    if isinstance(cells.dtype, pl.Datetime):
        seconds = _to_epoch_seconds(cells.dt.replace_time_zone(None))
        if cells.dtype.time_zone is not None:
            offsets = seconds - _to_epoch_seconds(cells)
    elif cells.dtype == pl.Time:
        seconds = cast_numbers(cells.to_physical()) / 1e9
    elif cells.dtype == pl.Duration:
        seconds = cast_numbers(cells.dt.total_milliseconds()) / 1000
    else:
        seconds, offsets = _parse_time_texts(normalize_cells(cells), make_error, unit, order)
    if timezone and len(zoned := np.flatnonzero((seconds >= MIN_TIMESTAMP) & ~np.isnan(offsets))):
        instants = (seconds[zoned] - offsets[zoned]).round()
        offsets[zoned] = compute_zone_offsets(instants, timezone)
        seconds[zoned] = instants + offsets[zoned]
    return Times(seconds.round(), None if np.isnan(offsets).all() else offsets.astype(np.float32))


def compute_zone_offsets(instants: FloatArray, timezone: str) -> FloatArray:
    """Return the UTC offset of `timezone` at each of the Unix times `instants`, in seconds."""
    moments = pl.Series(instants * 1000).cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
    local = moments.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    return _to_epoch_seconds(local) - instants


def _to_epoch_seconds(moments: pl.Series) -> FloatArray:
    return cast_numbers(moments.dt.epoch("ms")) / 1000


def _parse_time_texts(
    texts: pl.Series, make_error: ErrorFactory, unit: TimeUnit | None, order: DateOrder
) -> tuple[FloatArray, FloatArray]:
    """Return the seconds and the UTC offsets. Common forms are vectorised, others parsed singly."""
    if texts.str.contains(r"^[0-9]{1,2}:[0-5][0-9]:[0-5][0-9]$").all():
        digits = cast_numbers(texts.str.replace_all(":", "", literal=True).cast(pl.Float64))
        return convert_to_seconds(digits, "hhmmss"), np.full(len(texts), np.nan)
    if texts.str.contains(_ISO_TIME_PATTERN).all():
        # Capturing groups is slow, so it is applied only to the few distinct fractions and zones.
        stamps = texts.str.head(19).str.replace("t", " ", literal=True)
        moments = stamps.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False, cache=False)
        if moments.null_count() == texts.null_count():
            suffixes = EncodedColumn.from_text("0:00:00" + texts.str.slice(19))
            fractions, offsets = _parse_time_texts(suffixes.values, make_error, unit, order)
            return _to_epoch_seconds(moments) + fractions[suffixes.codes], offsets[suffixes.codes]
    # A spreadsheet omits the time from a date and time at midnight.
    if texts.str.contains(":", literal=True).any():
        texts = texts.str.replace(r"^(\d+[./-]\d+[./-]\d+)$", "$1 0:00")
    parts = texts.str.extract_groups(_TIME_PATTERN).struct.unnest()
    hour, minute, second, zone_hour, zone_minute = (
        pl.col(name).cast(pl.Float64)
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    meridiem = pl.col("meridiem")
    hour = pl.when(meridiem.is_null()).then(hour).otherwise(hour % 12 + 12 * (meridiem == "pm"))
    offset = (3600 * zone_hour.abs() + 60 * zone_minute.fill_null(0)) * zone_hour.sign()
    seconds, offsets = (
        column.to_numpy().copy()
        for column in parts.select(
            time=3600 * hour + 60 * minute + second.fill_null(0),
            offset=pl.when(pl.col("utc").is_null()).then(offset).otherwise(0.0),
        )
    )
    if len(distinct := (dates := parts["date"]).drop_nulls().unique(maintain_order=True)):
        days = parse_dates(
            distinct,
            lambda i, predicate: make_error(dates.index_of(distinct[i]) or 0, predicate),
            order,
        )
        cell_days = dates.replace_strict(distinct, days, default=0).fill_null(0)
        seconds += SECONDS_PER_DAY * cell_days.to_numpy()
    if len(rest := np.flatnonzero(np.isnan(seconds) & texts.is_not_null().to_numpy())):
        numbers = cast_numbers(texts.gather(rest))
        numbers[np.abs(numbers) > _MAX_NUMBER] = np.nan
        instants = convert_unix_times(numbers)
        seconds[rest] = np.where(np.isnan(instants), convert_to_seconds(numbers, unit), instants)
        offsets[rest[~np.isnan(instants)]] = 0
        for index in rest[np.isnan(seconds[rest])].tolist():
            try:
                ordinal, minutes = parse_time_with_date(texts[index])
            except ValueError as error:
                raise make_error(index, _UNIT_ERRORS.get(unit, str(error))) from None
            day = 0 if ordinal is None else ordinal - EPOCH.toordinal()
            seconds[index] = 60 * minutes + day * SECONDS_PER_DAY
    return seconds, offsets


def parse_delays(cells: pl.Series, make_error: ErrorFactory) -> tuple[FloatArray, FloatArray]:
    """Return the delays that are bare numbers, and the seconds of those that state their unit."""
    if cells.dtype == pl.Duration:
        return cast_numbers(cells), cast_numbers(cells.dt.total_milliseconds()) / 1000
    texts = normalize_cells(cells).str.replace("−", "-", literal=True)
    numbers, seconds = cast_numbers(texts), np.full(len(cells), np.nan)
    for index in np.flatnonzero(~np.isfinite(numbers) & texts.is_not_null().to_numpy()).tolist():
        sign = -1 if texts[index].startswith("-") else 1
        try:
            seconds[index] = sign * 60 * parse_duration(texts[index].lstrip("+-"))
        except ValueError as error:
            raise make_error(index, str(error)) from None
    for index in np.flatnonzero(np.abs(np.fmax(numbers, seconds)) > _MAX_NUMBER)[:1].tolist():
        raise make_error(index, "is too large for a delay")
    return numbers, seconds


def parse_booleans(
    cells: pl.Series, make_error: ErrorFactory, true_values: Sequence[str] | None = None
) -> NDArray[np.bool_]:
    """Parse yes and no, or else test for the codes `true_values`. An empty cell is false."""
    values = np.zeros(len(cells), np.bool_)
    for index, text in enumerate(normalize_cells(cells)):
        try:
            if text is not None:
                values[index] = text in true_values if true_values else parse_boolean(text)
        except ValueError as error:
            raise make_error(index, str(error)) from None
    return values


def parse_events(cells: pl.Series, make_error: ErrorFactory) -> NDArray[np.bool_]:
    """Return for each cell whether it is an arrival, and whether a departure. A pass is both."""
    flags = np.zeros((len(cells), 2), np.bool_)
    for index, text in enumerate(normalize_cells(cells)):
        if text is not None:
            flags[index] = classify_event(text)
            if not flags[index].any():
                raise make_error(index, "is neither an arrival, a departure nor a pass")
    return flags


def classify_event(text: str) -> list[bool]:
    """Return whether `text` names an arrival, and whether it names a departure."""
    return [bool(re.fullmatch(pattern, normalize_header(text))) for pattern in _EVENT_PATTERNS]


def find_time_text(text: str) -> re.Match[str] | None:
    """Match `text` as a time. The group `date` is its date, if it has one."""
    return re.match(_TIME_PATTERN.replace("(?<", "(?P<"), text.strip().lower())
