"""Grouping the rows of running records into trains, in running order and across midnight."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.arrays import (
    IntArray,
    argsort_by_group,
    factorize,
    find_group_argmin,
    mark_group_starts,
)
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.cells import MIN_TIMESTAMP
from maxplus.timetable.records.days import to_service_day_times
from maxplus.timetable.records.files import RawRecords, read_raw_records
from maxplus.timetable.records.layouts import RecordOptions
from maxplus.timetable.records.plausibility import check_delays, check_repeated_calls
from maxplus.timetable.records.records import (
    ACTUAL_COLUMNS,
    PLANNED_COLUMNS,
    TIME_COLUMNS,
    UNDATED,
    Records,
)
from maxplus.timetable.records.sources import RecordSource
from maxplus.timetable.records.stops import unify_stops
from maxplus.timetable.records.trains import assign_trains, mark_identified_rows, name_trains

# A stop is a passing point if this fraction of its trains without a planned dwell also have no
# actual dwell.
_MIN_PASSING_SHARE = 0.95
# A smaller step back in a train's clock times is an error in them, and not midnight.
_MIN_WRAP_SECONDS = 6 * 3600
_MAX_REVERSAL_SHARE = 0.05


class IncompleteRecords(Diagnostic, code="incomplete_records", severity="warning"):
    row_count: int

    def __str__(self) -> str:
        rows = format_count(self.row_count, "row")
        return f"Omitted: {rows} without a train, a stop or a planned time."


def load_records(source: RecordSource, options: RecordOptions) -> Records:
    """Read running records, and sort them by train. Unusable rows are omitted with a warning.

    The actual times are checked for plausibility only if `options` requires them.
    """
    raw = read_raw_records(source, options)
    planned = np.fmin(*(raw.times[name].seconds for name in PLANNED_COLUMNS))
    rows = np.flatnonzero(~np.isnan(planned) & mark_identified_rows(raw))
    if not len(rows):
        raise InputError(
            f"{raw.name}: no row has a train, a stop and a planned time, "
            'under "planned_arrival" or "planned_departure"'
        )
    if len(rows) < len(planned):
        raw.diagnostics.append(IncompleteRecords(row_count=len(planned) - len(rows)))

    train, day = assign_trains(raw, rows, planned[rows])
    planned = np.fmin(*(raw.times[name].seconds for name in PLANNED_COLUMNS))[rows]
    sequence = _get_sequence(raw, rows, train, planned)
    is_dated = planned >= MIN_TIMESTAMP
    planned = to_service_day_times(planned, day)
    if sequence is not None and not is_dated.any():
        planned = _unwrap_in_sequence(train, planned, sequence)
    elif len(long := _find_rows_of_long_trains(train, planned)):
        ends = (np.isnan(raw.times[name].seconds[rows[long]]) for name in PLANNED_COLUMNS)
        planned[long] = _unwrap_planned_times(factorize(train[long]), planned[long], *ends)
    times = {}
    for name in TIME_COLUMNS:
        time = to_service_day_times(raw.take_seconds(name, rows), day)
        # Move each time by whole days to within 12 hours of the row's planned time.
        far = np.flatnonzero(np.abs(deviation := time - planned) > SECONDS_PER_DAY / 2)
        time[far] -= np.rint(deviation[far] / SECONDS_PER_DAY) * SECONDS_PER_DAY
        times[name] = time.astype(np.float32)

    actual = np.fmin(*(times[name] for name in ACTUAL_COLUMNS))
    if any("event" in layout.headers for layout in raw.layouts):
        order = _argsort_events(
            train, raw.texts["stop"].codes[rows], planned, actual, times, sequence
        )
    else:
        order = _argsort_running_order(train, planned, actual, sequence)
    del planned, actual
    times = {name: time[order] for name, time in times.items()}
    rows, train, day = rows[order], train[order], day[order]
    stops = unify_stops(raw, rows, train)
    is_distinct = mark_group_starts(train) | mark_group_starts(stops.codes)
    if "actual" in options.required:
        check_repeated_calls(raw, np.flatnonzero(~is_distinct), times, day[0] != UNDATED)
    _merge_repeated_calls(is_distinct, times)
    times = {name: time[is_distinct] for name, time in times.items()}
    rows, train, day = rows[is_distinct], train[is_distinct], day[is_distinct]
    if "actual" in options.required:
        check_delays(raw, train, day, times)

    is_first = mark_group_starts(train)
    stop, stop_count = stops.codes[is_distinct].astype(np.int32) - 1, len(stops.values) - 1
    is_intermediate = ~(is_first | np.roll(is_first, -1))
    is_passing_point, passing = _infer_passing(stop, stop_count, is_intermediate, times)
    return Records(
        name=raw.name,
        trains=_make_train_table(raw, rows, day, is_first),
        stops=stops.values[1:],
        is_passing_point=is_passing_point,
        train=train.astype(np.int32),
        stop=stop,
        passing=passing | (is_intermediate & raw.arrays["passing"][rows]),
        diagnostics=tuple(dict.fromkeys(raw.diagnostics)),
        **times,
    )


def _make_train_table(
    raw: RawRecords, rows: IntArray, day: IntArray, is_first: NDArray[np.bool_]
) -> pl.DataFrame:
    """Return `Records.trains`. `is_first` marks each train's first entry of `rows` and `day`."""
    lines, day = raw.texts["line"], day[is_first]
    train_names = name_trains(raw, rows[is_first], day)
    line_codes = np.maximum.reduceat(lines.codes[rows], np.flatnonzero(is_first))
    return pl.DataFrame(
        {"day": day.astype(np.int32), "train": train_names, "line": lines.values.gather(line_codes)}
    )


def _get_sequence(
    raw: RawRecords, rows: IntArray, train: IntArray, planned: FloatArray
) -> IntArray | None:
    """Return the column `sequence` of `rows`, if it numbers all of them in running order."""
    if not all("sequence" in layout.headers for layout in raw.layouts):
        return None
    if np.isnan(numbers := raw.arrays["sequence"][rows]).any():
        return None
    sequence: IntArray = numbers.clip(0, 2**20).astype(np.int64)
    order = argsort_by_group(train, sequence)
    steps = np.diff(planned[order], prepend=0)[~mark_group_starts(train[order])]
    # The column may instead number the stops along the line, whatever a train's direction.
    reversal_count = ((steps < 0) & (steps > -_MIN_WRAP_SECONDS)).sum()
    return None if reversal_count > _MAX_REVERSAL_SHARE * len(steps) else sequence


def _unwrap_in_sequence(train: IntArray, planned: FloatArray, sequence: IntArray) -> FloatArray:
    """Add a day to the clock times of a train after each large decrease in order of `sequence`."""
    order = argsort_by_group(train, sequence)
    wrap_counts = np.cumsum(np.diff(planned[order], prepend=0) < -_MIN_WRAP_SECONDS)
    wrap_counts -= np.maximum.accumulate(wrap_counts * mark_group_starts(train[order]))
    planned[order] += SECONDS_PER_DAY * wrap_counts
    return planned


def _find_rows_of_long_trains(train: IntArray, planned: FloatArray) -> IntArray:
    """Return the rows of the trains whose times are far enough apart to wrap around at 24:00."""
    latest = np.full(train.max() + 1, -np.inf)
    np.maximum.at(latest, train, planned)
    is_long = np.zeros(len(latest), np.bool_)
    is_long[train[latest[train] - planned > _MIN_WRAP_SECONDS]] = True
    return np.flatnonzero(is_long[train])


def _unwrap_planned_times(
    train: IntArray,
    planned: FloatArray,
    lacks_arrival: NDArray[np.bool_],
    lacks_departure: NDArray[np.bool_],
) -> FloatArray:
    """Add a day to the times after midnight of each train whose times wrap around at 24:00.

    On a 24-hour clock, a train starts at its only row without an arrival, if that follows its only
    row without a departure. Otherwise it starts after the longest gap between its times.
    """
    order = argsort_by_group(train, (planned - planned.min()).astype(np.int64))
    times, is_first = planned[order], mark_group_starts(train[order])
    earliest, latest = times[is_first], times[np.roll(is_first, -1)]
    gaps = np.where(is_first, 0, np.diff(times, prepend=0))
    midnight_gap = np.where(latest < SECONDS_PER_DAY, SECONDS_PER_DAY - (latest - earliest), np.inf)
    starts = np.flatnonzero(gaps > midnight_gap[train[order]])
    starts = starts[find_group_argmin(train[order[starts]], -gaps[starts])]
    start_time = np.full(len(earliest), -np.inf)
    start_time[train[order[starts]]] = times[starts]
    has_both_ends = (np.bincount(train, lacks_arrival) == 1) & (
        np.bincount(train, lacks_departure) == 1
    )
    is_start = (
        lacks_arrival[order] & np.roll(lacks_departure[order], 1) & (gaps > _MIN_WRAP_SECONDS)
    )
    starts = np.flatnonzero(is_start & (has_both_ends & (latest < SECONDS_PER_DAY))[train[order]])
    start_time[train[order[starts]]] = times[starts]
    unwrapped: FloatArray = planned + SECONDS_PER_DAY * (planned < start_time[train])
    return unwrapped


def _argsort_events(
    train: IntArray,
    stop: NDArray[Any],
    planned: FloatArray,
    actual: FloatArray,
    times: dict[str, Any],
    sequence: IntArray | None,
) -> IntArray:
    """Return the running order of rows of one event each, with a call's two events adjacent."""
    is_departure = np.isnan(times["planned_arrival"])
    ticks = 2 * (planned - planned.min()).astype(np.int64) + is_departure
    call = factorize(train, stop)
    by_call = argsort_by_group(call, ticks)
    # A row continues the preceding one unless it is a later arrival, or follows a departure.
    is_repeat = ~mark_group_starts(ticks[by_call])
    ends_dwell = is_departure[by_call] & ~np.roll(is_departure[by_call], 1)
    is_first = mark_group_starts(call[by_call]) | ~(is_repeat | ends_dwell)
    leader = np.empty_like(by_call)
    leader[by_call] = by_call[is_first][np.cumsum(is_first) - 1]
    leaders = np.flatnonzero(leader == np.arange(len(leader)))
    rank = np.empty_like(leader)
    # At one time, a train's origin precedes its next stop, which precedes its terminus.
    has_departure = (
        np.bincount(leader, ~np.isnan(times["planned_departure"]), len(leader))[leaders] > 0
    )
    position = 2.0 - has_departure - is_departure[leaders]
    order = _argsort_running_order(
        train[leaders],
        planned[leaders],
        actual[leaders],
        None if sequence is None else sequence[leaders],
    )
    keys = 3 * (ticks[leaders] // 2) + position.astype(np.int64)
    order = order[argsort_by_group(train[leaders[order]], keys[order])]
    rank[leaders[order]] = np.arange(len(order))
    return argsort_by_group(rank[leader], is_departure.astype(np.int64))


def _argsort_running_order(
    train: IntArray, planned: FloatArray, actual: FloatArray, sequence: IntArray | None
) -> IntArray:
    """Return the order of the rows by train and planned time.

    `sequence` breaks ties. Without it they keep their original order, unless a train's rows are
    unsorted: then `actual` breaks them.
    """
    if sequence is not None:
        order = argsort_by_group(train, sequence)
        return order[
            argsort_by_group(train[order], (planned - planned.min()).astype(np.int64)[order])
        ]
    order = np.argsort(train, kind="stable")
    decreases = (np.diff(planned[order], prepend=0) < 0) & ~mark_group_starts(train[order])
    is_unsorted = np.zeros(train.max() + 1, np.bool_)
    is_unsorted[train[order][decreases]] = True
    positions = np.flatnonzero(is_unsorted[train[order]])
    rows = order[positions]
    tiebreak = np.where(np.isnan(actual[rows]), planned[rows], actual[rows])
    tiebreak_keys = (tiebreak - tiebreak.min(initial=0)).astype(np.int64)
    rows = rows[argsort_by_group(train[rows], tiebreak_keys)]
    planned_keys = (planned[rows] - planned.min()).astype(np.int64)
    order[positions] = rows[argsort_by_group(train[rows], planned_keys)]
    return order


def _merge_repeated_calls(is_distinct: NDArray[np.bool_], times: dict[str, Any]) -> None:
    """Merge each row into the last one that `is_distinct`, which is of the same train and stop.

    That row gets the earliest arrival and the latest departure in `times`, in place.
    """
    repeats = np.flatnonzero(~is_distinct)
    targets = np.flatnonzero(is_distinct)[np.cumsum(is_distinct)[repeats] - 1]
    for name, time in times.items():
        (np.fmin if name.endswith("arrival") else np.fmax).at(time, targets, time[repeats])


def _infer_passing(
    stop: IntArray, stop_count: int, is_intermediate: NDArray[np.bool_], times: dict[str, Any]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return a mask of the stops that are passing points, and one of the rows that pass there.

    `stop` (an index below `stop_count`), `is_intermediate` and the arrays in `times`, which is
    keyed by `TIME_COLUMNS`, are indexed by row.
    """
    arrival, departure, actual_arrival, actual_departure = (times[name] for name in TIME_COLUMNS)
    has_no_dwell = is_intermediate & ~(arrival < departure)
    is_sample = has_no_dwell & (arrival == departure) & ~np.isnan(actual_arrival + actual_departure)
    sample_counts = np.bincount(stop[is_sample], minlength=stop_count)
    passed = is_sample & (actual_arrival == actual_departure)
    pass_counts = np.bincount(stop[passed], minlength=stop_count)
    is_passing_point = (pass_counts >= _MIN_PASSING_SHARE * sample_counts) & (pass_counts > 0)
    return is_passing_point, has_no_dwell & is_passing_point[stop]
