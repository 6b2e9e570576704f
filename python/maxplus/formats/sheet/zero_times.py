"""Distinguishing midnight from a `00:00:00` that a database or a spreadsheet writes for no time."""

import functools
import re
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.parse import MINUTES_PER_DAY
from maxplus._utils.arrays import IntArray, factorize, mark_group_starts
from maxplus.formats.sheet.calls import Call, SheetCalls
from maxplus.formats.sheet.keywords import TRAIN_COLUMNS
from maxplus.formats.sheet.times import TEXT_CACHE_SIZE, estimate_minutes
from maxplus.timetable.calls import TIME_COLUMNS

# A workbook's time 0 has the date of its epoch.
_ZERO_PATTERN = (
    r"^(?:(?:(?:1899-12-3[01]|1904-01-01)[ T])?0{1,4}(?:[:.,]00){0,2}|12:00(?::00)? ?[Aa][Mm])$"
)
_MAX_DWELL_MINUTES = 60
# If all times are below this, they may be minutes within a period.
_MAX_PERIOD_MINUTES = 240


@functools.lru_cache(TEXT_CACHE_SIZE)
def is_zero_time(text: str) -> bool:
    """Return whether `text` is the time 0 in any notation. `24:00` is not."""
    return bool(re.match(_ZERO_PATTERN, text))


def drop_zero_rows(calls: SheetCalls) -> SheetCalls:
    """Return `calls` without the zeros that stand for no time, and the rows with only those."""
    rows = calls.rows
    texts = pl.concat([rows[column].unique() for column in TIME_COLUMNS]).drop_nulls()
    if not texts.str.contains(_ZERO_PATTERN).any():
        return calls
    is_placeholder = _find_placeholders(rows)
    rows = rows.with_columns(
        pl.when(pl.Series(~mask)).then(column)
        for column, mask in zip(TIME_COLUMNS, is_placeholder.T, strict=True)
    )
    has_time = rows.select(pl.coalesce(TIME_COLUMNS).is_not_null()).to_series().to_numpy()
    retained = np.flatnonzero(has_time | ~is_placeholder.any(axis=1))
    if len(retained) < rows.height:
        # A dropped row may be the only one that has a field of its train.
        fields = (pl.col(column.name) for column in TRAIN_COLUMNS)
        rows = rows.with_columns(
            field.fill_null(field.drop_nulls().first().over("train")) for field in fields
        )[retained]
    return replace(
        calls,
        rows=rows,
        format_cell_location=lambda row, name: calls.format_cell_location(int(retained[row]), name),
    )


def drop_zero_cells(trains: list[list[Call]]) -> list[list[Call]]:
    """Return the calls of each of `trains`, without the zeros that stand for no time."""
    calls = [call for train in trains for call in train]
    texts = {
        name: [call[name].text if name in call else None for call in calls]
        for name in ("stop", *TIME_COLUMNS)
    }
    if not any(text and is_zero_time(text) for text in {*texts["arrival"], *texts["departure"]}):
        return trains
    train_indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    rows = pl.DataFrame(texts, dict.fromkeys(texts, pl.String)).with_columns(train=train_indices)
    for row, column in np.argwhere(_find_placeholders(rows)).tolist():
        del calls[row][TIME_COLUMNS[column]]
    return [[call for call in train if call.keys() & TIME_COLUMNS] for train in trains]


def _find_placeholders(rows: pl.DataFrame) -> NDArray[np.bool_]:
    """Return whether the arrival and the departure of each of `rows` is a zero for no time.

    `rows` has `train`, `stop` and the times as text, with each train's calls in running order.
    """

    def estimate_column(column: pl.Series) -> pl.Series:
        # 0 stands for the zeros alone, so another midnight, such as one with a date, is 24:00.
        minutes = {
            text: 0 if is_zero_time(text) else estimate_minutes(text) or MINUTES_PER_DAY
            for text in column.drop_nulls().unique()
            if re.search(r"\d", text)
        }
        return column.replace_strict(minutes, default=None, return_dtype=pl.Float64)

    minutes = np.stack([estimate_column(rows[name]) for name in TIME_COLUMNS], axis=1).ravel()
    train = np.repeat(factorize(rows["train"]), 2)
    order = np.argsort(train, kind="stable")
    cells = order[~np.isnan(minutes[order])]
    stop = np.repeat(factorize(rows["stop"]), 2)
    is_placeholder = np.zeros(len(minutes), np.bool_)
    is_placeholder[cells] = _classify_zeros(train[cells], stop[cells], minutes[cells])
    return is_placeholder.reshape(-1, 2)


def _classify_zeros(
    train: IntArray, stop: IntArray, minutes: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Return a mask of the zeros in `minutes` that do not fit the other times of their train.

    The arrays have one entry per time, grouped by train and in running order. `minutes` is −1 where
    a time has no hour.
    """
    index, is_zero = np.arange(len(train)), minutes == 0
    minutes = np.where(minutes < 0, np.nan, minutes)
    is_first = mark_group_starts(train)
    call = np.cumsum(is_first | mark_group_starts(stop))
    # The nearest times before and after each time that are not zero.
    before = np.maximum.accumulate(np.where(is_zero, 0, index))
    after = np.minimum.accumulate(np.where(is_zero, index[-1], index)[::-1])[::-1]
    has_before, has_after = ((train[other] == train) & ~is_zero[other] for other in (before, after))
    is_leading, is_trailing = is_zero & has_after & ~has_before, is_zero & has_before & ~has_after
    neighbor = np.where(has_before, before, after)
    call_distance = np.abs(call - call[neighbor])
    may_be_periodic = not (minutes >= _MAX_PERIOD_MINUTES).any()
    modulus = 60 if may_be_periodic else MINUTES_PER_DAY
    # The minutes between the neighbor and the zero, if that is midnight.
    gap = np.where(has_before, -minutes[before] % modulus, minutes[after] % MINUTES_PER_DAY)

    # A sheet that writes one arrival at an origin or departure from a terminus as zero writes all.
    is_dwell = (is_leading | is_trailing) & (call_distance == 0)
    has_both_ends = np.isin(train[is_dwell & is_leading], train[is_dwell & is_trailing]).any()
    is_placeholder = is_dwell & (has_both_ends or (gap[is_dwell] > _MAX_DWELL_MINUTES).any())
    if is_placeholder.any():
        is_last = np.roll(is_first, -1)
        has_twin = np.where(is_first, np.roll(call, -1), np.roll(call, 1)) == call
        is_placeholder |= is_zero & (is_first | is_last) & has_twin
    if may_be_periodic:
        return is_placeholder

    # Within a trip, midnight lies between a late time and an early one.
    is_same_day = minutes[before] % MINUTES_PER_DAY <= minutes[after] % MINUTES_PER_DAY
    is_skipped = is_zero & has_before & has_after & is_same_day
    # At its ends, the run to or from midnight must resemble those of the other trains.
    is_end_call = (is_leading | is_trailing) & (call_distance > 0)
    steps = np.diff(np.where(is_zero, np.nan, minutes), prepend=np.nan) % MINUTES_PER_DAY
    steps[is_first] = np.nan
    pair = _encode_pairs(stop, stop[neighbor])
    run = _find_maxima(_encode_pairs(stop, np.roll(stop, 1)), steps, pair)
    # Without such a run, they must at least resemble each other.
    shortest_gap = -_find_maxima(pair, np.where(is_end_call, -gap, np.nan), pair)
    default_limit = np.where(call_distance > 1, 60, np.minimum(shortest_gap + 30, 720))
    is_unserved = is_end_call & (gap > np.where(np.isnan(run), default_limit, 2 * run + 60))
    is_unserved |= is_end_call & np.isin(neighbor, neighbor[is_unserved])
    if (is_unserved | is_skipped).any():
        # The sheet writes zeros for unserved stops, so midnight must fit closely.
        limit = np.where(np.isnan(run), 2 * np.nan_to_num(steps).max() + 60, 1.5 * run + 2)
        is_unserved |= is_end_call & ((call_distance > 1) | (gap > limit))
        is_unserved |= is_zero & ~has_before & ~has_after
    result: NDArray[np.bool_] = is_placeholder | is_skipped | is_unserved
    return result


def _encode_pairs(stop: IntArray, other_stop: IntArray) -> IntArray:
    """Return a key for each pair of `stop` and `other_stop` that is the same in either order."""
    keys: IntArray = np.minimum(stop, other_stop) * (stop.max() + 1) + np.maximum(stop, other_stop)
    return keys


def _find_maxima(
    keys: IntArray, values: NDArray[np.float64], query_keys: IntArray
) -> NDArray[np.float64]:
    """Return the largest of the `values` that have each of `query_keys` in `keys`, or NaN."""
    maxima = pl.DataFrame({"key": keys, "value": values}).drop_nans().group_by("key").max()
    queries = pl.DataFrame({"key": query_keys})
    return queries.join(maxima, "key", "left", maintain_order="left")["value"].to_numpy()
