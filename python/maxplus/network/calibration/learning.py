"""Estimation of each segment's statistics directly from running records, without simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize, find_group_argmin, mark_group_starts
from maxplus._utils.errors import InputError
from maxplus.algebra.arrays import FloatArray
from maxplus.network.calibration.model import (
    DWELL_SEGMENT,
    LATE_THRESHOLD_MINUTES,
    RUN_SEGMENT,
    SECONDS_RANGE,
    START_SEGMENT,
    CalibrationModel,
    ChangeHistogram,
    GroupOffsets,
    Interactions,
    Segments,
    make_group_keys,
    make_segment_keys,
)
from maxplus.timetable.records.records import Records

# A segment's minimum is this quantile of its actual durations, if it has enough trains.
_MINIMUM_QUANTILE = 0.05
_MIN_TRAINS_FOR_MINIMUM = 20
# The same quantile of the error that rounding and dithering add to a duration, in rounding steps.
_ROUNDING_ERROR = 1.645 / 2
# A group offset is a mean of residuals that are clipped to this many seconds, and is shrunk towards
# 0 with this prior weight in trains.
_MAX_RESIDUAL_SECONDS = 120
_OFFSET_PRIOR_TRAIN_COUNT = 10
_MIN_TRAINS_FOR_OFFSET = 3
_CANDIDATE_RESOLUTIONS = (60, 30, 15, 10, 6, 5)


class InsufficientRecordsError(InputError):
    """No run in the records has actual times at both ends."""


@dataclass(frozen=True)
class _Observations:
    """A row for each train and segment with actual times at both ends. Times are in seconds.

    Attributes:
        key: The segment, as in `make_segment_keys`.
        scheduled: The train's scheduled duration.
        end_time: The scheduled time at which it ends the segment.
        is_direct: Whether the segment joins consecutive timing points of this train.
    """

    key: IntArray
    delay_before: FloatArray
    delay_after: FloatArray
    scheduled: IntArray
    end_time: IntArray
    line: IntArray
    is_direct: NDArray[np.bool_]


def estimate_model(records: Records) -> CalibrationModel:
    """Estimate the segments from `records`. Their losses still include delay from other trains.

    Raises:
        InsufficientRecordsError: No run has actual times at both ends.
    """
    train_is_reported = (np.bincount(records.train, records.has_actual_time) > 0)[records.train]
    stop_count = len(records.stops)
    report_counts, visit_counts = (
        np.bincount(records.stop[mask], minlength=stop_count)
        for mask in (records.has_actual_time, train_is_reported)
    )
    is_unreported = 2 * report_counts < visit_counts
    line_names = records.trains["line"].fill_null("")
    lines = line_names.unique(maintain_order=True).to_list()
    line_of_train = factorize(line_names).astype(np.int32)
    resolution = _detect_resolution(records.actual_arrival, records.actual_departure)
    usable_rows = np.flatnonzero(train_is_reported & ~is_unreported[records.stop]).astype(np.int32)
    estimates, segment_count = [], 0
    for kind in (RUN_SEGMENT, DWELL_SEGMENT, START_SEGMENT):
        observations = _collect_observations(records, kind, usable_rows, line_of_train)
        if len(observations.key):
            estimates.append(
                _estimate_segments(observations, stop_count, resolution, segment_count)
            )
            segment_count += len(estimates[-1][0].kind)
    if not estimates or estimates[0][0].kind[0] != RUN_SEGMENT:
        raise InsufficientRecordsError(
            f"{records.name}: no train has actual times at two consecutive timing points, in "
            '"actual_departure" and "actual_arrival", so there is nothing to learn from'
        )
    segments, histogram, offsets = map(_concatenate_columns, zip(*estimates, strict=True))
    return CalibrationModel(
        stops=records.stops.to_list(),
        is_passing_point=records.is_passing_point.astype(np.int64),
        is_unreported=is_unreported.astype(np.int64),
        unreported_offset=_estimate_unreported_offsets(records, is_unreported, usable_rows),
        lines=lines,
        time_resolution=resolution,
        delay_resolution=_detect_resolution(*records.compute_delays()),
        segments=segments,
        histogram=histogram,
        group_offsets=offsets,
        interactions=Interactions(*np.ones((4, len(lines) + 1))),
    )


def _detect_resolution(*columns: FloatArray) -> int:
    """Return the largest usual step in seconds that divides 99% of a sample of `columns`, or 1."""
    sample = np.concatenate([column[:: len(column) // 100_000 + 1] for column in columns])
    sample = sample[~np.isnan(sample)]
    steps = (s for s in _CANDIDATE_RESOLUTIONS if (sample % s == 0).sum() > 0.99 * len(sample))
    return next(steps, 1)


def _estimate_unreported_offsets(
    records: Records, is_unreported: NDArray[np.bool_], usable_rows: IntArray
) -> IntArray:
    """Return `CalibrationModel.unreported_offset`: a median increase of delay, shrunk towards 0.

    The result has seconds for each stop. `is_unreported` is indexed by stop, and `usable_rows` are
    the rows of `records` at the other stops, of trains with any actual time.
    """
    rows = np.flatnonzero(is_unreported[records.stop] & records.has_actual_time)
    previous = usable_rows[np.searchsorted(usable_rows, rows) - 1]
    arrival_delay, departure_delay = records.compute_delays()
    increase = np.fmin(arrival_delay, departure_delay)[rows] - departure_delay[previous]
    is_valid = (previous < rows) & (records.train[previous] == records.train[rows])
    is_valid &= ~np.isnan(increase)
    stop, offsets = records.stop[rows[is_valid]], np.zeros(len(is_unreported), np.int64)
    stops, train_counts = np.unique(stop, return_counts=True)
    (medians,) = _compute_group_quantiles(stop, increase[is_valid], 0.5)
    offsets[stops] = medians * train_counts // (train_counts + _OFFSET_PRIOR_TRAIN_COUNT)
    return offsets


def _collect_observations(
    records: Records, kind: int, usable_rows: IntArray, line_of_train: IntArray
) -> _Observations:
    """Return the observations of the segments of one `kind`, among `usable_rows` of `records`.

    Each timing point is paired with the next, and each call also with the next call if passes lie
    between them. `line_of_train` has the line index of each train of `records`.
    """
    train, passing = records.train, records.passing
    calls = np.flatnonzero(~passing[usable_rows])
    before_passes = np.flatnonzero(np.diff(calls) > 1)
    source = np.concatenate([usable_rows[:-1], usable_rows[calls[before_passes]]])
    target = np.concatenate([usable_rows[1:], usable_rows[calls[before_passes + 1]]])
    arrival, departure = records.get_planned_times()
    arrival_delay, departure_delay = records.compute_delays()
    passing_flags: Any = 0
    applies: bool | NDArray[np.bool_]
    if kind == RUN_SEGMENT:
        delay_before, delay_after = departure_delay[source], arrival_delay[target]
        start_time, end_time = departure[source], arrival[target]
        passing_flags, applies = passing[source] + 2 * passing[target].view(np.int8), True
    elif kind == DWELL_SEGMENT:
        delay_before, delay_after = arrival_delay[source], departure_delay[source]
        start_time, end_time = arrival[source], departure[source]
        applies = ~(passing | records.mark_first_rows())[source]
    else:
        delay_after, end_time = departure_delay[source], departure[source]
        delay_before, start_time = np.zeros_like(delay_after), end_time
        applies = records.mark_first_rows()[source]
    has_delays = ~np.isnan(delay_before + delay_after)
    pairs = np.flatnonzero(applies & (train[source] == train[target]) & has_delays)
    keys = make_segment_keys(
        kind, passing_flags, records.stop[source], records.stop[target], len(records.stops)
    )
    return _Observations(
        key=keys[pairs],
        delay_before=delay_before[pairs],
        delay_after=delay_after[pairs],
        scheduled=(end_time - start_time)[pairs].astype(np.int32),
        end_time=end_time[pairs].astype(np.int32),
        line=line_of_train[train[source[pairs]]],
        is_direct=pairs < len(usable_rows) - 1,
    )


def _estimate_segments(
    observations: _Observations, stop_count: int, resolution: int, first_index: int
) -> tuple[Segments, ChangeHistogram, GroupOffsets]:
    """Summarise `observations` of one kind by segment. Segments are numbered from `first_index`.

    `resolution` is the step of the recorded times, in seconds. `stop_count` is the value with which
    `make_segment_keys` packed the observations' keys.
    """
    delay_before, delay_after = observations.delay_before, observations.delay_after
    keys, train_counts = np.unique(observations.key, return_counts=True)
    segment = np.searchsorted(keys, observations.key).astype(np.int32)
    (scheduled,) = _compute_group_quantiles(segment, observations.scheduled, 0.5)
    lateness = delay_before + (scheduled[segment] - observations.scheduled).astype(np.float32)
    change = delay_after - lateness
    durations: NDArray[Any] = observations.scheduled + delay_after - delay_before
    minimum = _estimate_minima(segment, durations, len(keys), resolution)
    kind = keys // stop_count**2 // 4
    if kind[0] == DWELL_SEGMENT:
        # A train that waits for its scheduled departure gives only an upper bound on the minimum.
        # One that arrives after that time leaves as soon as it can.
        late = np.flatnonzero(delay_before >= observations.scheduled)
        late_minimum = _estimate_minima(segment[late], durations[late], len(keys), resolution)
        upper_bound: IntArray = np.where(late_minimum < 0, scheduled, late_minimum)
        minimum = np.minimum(minimum, upper_bound)
    supplement = np.where(minimum < 0, 0, scheduled - minimum).clip(0)

    def average_by_segment(values: NDArray[Any]) -> FloatArray:
        return np.round(np.bincount(segment, values) / train_counts, 4)

    def compute_late_share(delays: FloatArray) -> FloatArray:
        exceeded_counts = np.searchsorted(60 * np.array(LATE_THRESHOLD_MINUTES), delays)
        return average_by_segment(exceeded_counts / len(LATE_THRESHOLD_MINUTES))

    line_count = int(observations.line.max()) + 1
    segment_lines, line_train_counts = np.unique(
        segment.astype(np.int64) * line_count + observations.line, return_counts=True
    )
    busiest = find_group_argmin(segment_lines // line_count, -line_train_counts)
    segments = Segments(
        kind=kind,
        passing=keys // stop_count**2 % 4,
        source=keys // stop_count % stop_count,
        target=keys % stop_count,
        line=segment_lines[busiest] % line_count,
        is_direct=(average_by_segment(observations.is_direct) >= 0.5).astype(np.int64),
        train_count=train_counts,
        scheduled=scheduled,
        minimum=minimum,
        mean_loss=average_by_segment(delay_after.clip(0) - delay_before.clip(0)),
        unused_supplement=average_by_segment((-delay_after).clip(0, supplement[segment])),
        late_share_before=compute_late_share(delay_before),
        late_share_after=compute_late_share(delay_after),
        drift_correction=np.zeros(len(keys), np.int64),
    )
    segment += first_index
    histogram = ChangeHistogram.from_observations(
        segment, _quantize_seconds(lateness, 2), _quantize_seconds(change, 4)
    )
    offsets = _fit_group_offsets(observations, segment, _quantize_seconds(lateness, 1), change)
    return segments, histogram, offsets


def _quantize_seconds(seconds: FloatArray, bit_count: int) -> IntArray:
    """Round `seconds` on a logarithmic scale: |minutes| + 1 keeps `bit_count` mantissa bits.

    Small integer numbers of minutes stay exact.
    """
    magnitude = (np.minimum(np.abs(seconds), 30_000) / 60 + 1).astype(np.float32)
    dropped_bit_count = 23 - bit_count
    bits: Any = magnitude.view(np.uint32) + (1 << (dropped_bit_count - 1))
    bits = bits >> dropped_bit_count << dropped_bit_count
    rounded: FloatArray = np.rint(np.copysign(60 * (bits.view(np.float32) - 1), seconds))
    return rounded.astype(np.int32)


def _estimate_minima(
    segment: IntArray, durations: FloatArray, segment_count: int, resolution: int
) -> IntArray:
    """Return each segment's minimum time in seconds, or −1 if it has too few trains.

    That is a low quantile of its `durations`, corrected for the variance that rounding the times to
    multiples of `resolution` adds. `segment`, from 0 to `segment_count` − 1, and `durations` have
    an item per observation.
    """
    # Dithering over one step, by the golden-ratio sequence, gives quantiles between the steps.
    dither = (np.arange(len(segment)) * 0.618_033_988_75 % 1 - 0.5) * resolution
    dithered = np.rint(durations + dither)
    low, median = _compute_group_quantiles(segment, dithered, _MINIMUM_QUANTILE, 0.5)
    (raw_median,) = _compute_group_quantiles(segment, durations, 0.5)
    spread = np.sqrt(((median - low) ** 2 - (_ROUNDING_ERROR * resolution) ** 2).clip(0))
    # If nearly all trains took the same time, that time is the minimum.
    estimates = np.rint(np.where(median - low <= resolution / 2, raw_median, median - spread))
    train_counts = np.bincount(segment, minlength=segment_count)
    minima = np.full(segment_count, -1)
    minima[train_counts > 0] = estimates.astype(np.int64).clip(0)
    return np.where(train_counts < _MIN_TRAINS_FOR_MINIMUM, -1, minima)


def _fit_group_offsets(
    observations: _Observations, segment: IntArray, lateness: IntArray, change: FloatArray
) -> GroupOffsets:
    """Fit an offset per group of trains to the `change` that segment and `lateness` do not explain.

    The groupings of `make_group_keys` are fitted in turn, each to the residual of the previous.

    `segment`, `lateness` and `change` have an item per observation, the last two in seconds.
    """
    cell = factorize(segment, lateness)
    residual = change - _compute_group_quantiles(cell, change, 0.5)[0][cell]
    residual = residual.clip(-_MAX_RESIDUAL_SECONDS, _MAX_RESIDUAL_SECONDS)
    residual -= (np.bincount(cell, residual) / np.bincount(cell))[cell]
    del cell
    parts = []
    for keys in make_group_keys(segment, observations.scheduled, observations.end_time):
        group = factorize(keys)
        train_counts = np.bincount(group)
        means = np.bincount(group, residual) / (train_counts + _OFFSET_PRIOR_TRAIN_COUNT)
        offset = np.rint(means).astype(np.int64)
        offset[train_counts < _MIN_TRAINS_FOR_OFFSET] = 0
        residual -= offset[group]
        group_keys = np.empty(len(train_counts), np.int64)
        group_keys[group] = keys
        parts.append(GroupOffsets(group_keys[offset != 0], offset[offset != 0]))
    offsets = _concatenate_columns(parts)
    order = np.argsort(offsets.key)
    return GroupOffsets(offsets.key[order], offsets.offset[order])


def _compute_group_quantiles(
    group: IntArray, seconds: NDArray[Any], *levels: float
) -> list[IntArray]:
    """Return for each of `levels` the quantile of `seconds`, truncated to integers, in each group.

    Each array has an item for each distinct value of `group`, in ascending order.
    """
    stride = 2 * SECONDS_RANGE
    values = seconds.clip(-SECONDS_RANGE, SECONDS_RANGE - 1).astype(np.int64)
    keys = group.astype(np.int64) * stride + values + SECONDS_RANGE
    keys.sort()
    starts = np.flatnonzero(mark_group_starts(keys // stride))
    sizes = np.diff(starts, append=len(keys))
    ranks = (starts + (level * sizes).astype(np.int64) for level in levels)
    return [keys[rank] % stride - SECONDS_RANGE for rank in ranks]


def _concatenate_columns[T: (Segments, ChangeHistogram, GroupOffsets)](parts: Sequence[T]) -> T:
    """Concatenate dataclasses of equal type, field by field."""
    names = (field.name for field in fields(parts[0]))
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **columns)
