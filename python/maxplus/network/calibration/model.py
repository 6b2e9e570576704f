"""The fitted model of a calibration, as columns of numbers. Times are integer seconds.

A *segment* is a run from one stop to another, or a dwell or a start at one stop towards another.
A train's *lateness* on a segment is the delay that it would have at the segment's end if it took
the median scheduled time, and its *change* is its actual delay there minus that lateness. The core
fits a *change table*, the distribution of the change given the lateness, to a histogram of both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.arrays import IntArray
from maxplus.algebra.arrays import FloatArray

SEGMENT_KINDS = ("run", "dwell", "start")
RUN_SEGMENT, DWELL_SEGMENT, START_SEGMENT = range(len(SEGMENT_KINDS))

# A segment's table is shrunk towards that of similar segments, with this prior weight in trains.
# Similar segments with fewer trains than this in total have no tables.
PRIOR_TRAIN_COUNT = 5
# The "late share" of some trains is the share that exceeds a threshold, averaged over these.
LATE_THRESHOLD_MINUTES = (2, 3, 5)
# The range reserved for a number of seconds when several values are packed into one sort key.
SECONDS_RANGE = 2**18
# A class of similar segments is numbered as length class + 64 · kind + 256 · (line + 1 or 0).
_KIND_STRIDE, _LINE_STRIDE = 64, 256


def make_segment_keys(
    kind: Any, passing: Any, source: Any, target: Any, stop_count: int
) -> IntArray:
    """Pack the columns that identify a segment, as in `Segments`, into one sort key.

    `source` and `target` are stop indices below `stop_count`, and `passing` is from 0 to 3.
    """
    keys: IntArray = ((np.int64(4) * kind + passing) * stop_count + source) * stop_count + target
    return keys


def _find_sorted(sorted_keys: IntArray, keys: IntArray) -> IntArray:
    """Return the index of each of `keys` in `sorted_keys`, or −1 if it is absent."""
    indices = np.searchsorted(sorted_keys, keys)
    return np.where(np.concatenate([sorted_keys, [-1]])[indices] == keys, indices, -1)


@dataclass(frozen=True, eq=False)
class Segments:
    """The statistics of each segment, sorted by `make_segment_keys`.

    Attributes:
        kind: An index into `SEGMENT_KINDS`.
        passing: 1 if trains pass the source without stopping, plus 2 if they pass the target.
        source: An index into `CalibrationModel.stops`, as is `target`.
        line: The line with the most trains on it.
        is_direct: 1 if it skips no timing point. A segment from one call to the next may skip some.
        scheduled: The median scheduled time.
        minimum: The measured minimum time, or −1.
        mean_loss: The mean increase of the delay, with early trains counted as on time.
        unused_supplement: The mean time by which trains end it early, capped at its supplement.
        late_share_before: The late share at its start; `late_share_after` is that at its end.
        drift_correction: A constant that is added to its change table.
    """

    kind: IntArray
    passing: IntArray
    source: IntArray
    target: IntArray
    line: IntArray
    is_direct: IntArray
    train_count: IntArray
    scheduled: IntArray
    minimum: IntArray
    mean_loss: FloatArray
    unused_supplement: FloatArray
    late_share_before: FloatArray
    late_share_after: FloatArray
    drift_correction: IntArray


@dataclass(frozen=True, eq=False)
class ChangeHistogram:
    """The number of trains for each (segment, lateness, change), sorted by segment and change."""

    segment: IntArray
    lateness: IntArray
    change: IntArray
    count: IntArray

    @staticmethod
    def from_observations(
        segment: IntArray, lateness: IntArray, change: IntArray, count: IntArray | None = None
    ) -> ChangeHistogram:
        """Merge equal rows. Each row stands for `count` trains, by default for one.

        A row has a `segment` index, the `lateness` at the segment's start and its `change` over the
        segment, both in seconds.
        """
        bias = SECONDS_RANGE // 2
        keys = segment.astype(np.int64) * SECONDS_RANGE + change + bias
        keys = keys * SECONDS_RANGE + lateness + bias
        if count is None:
            keys, count = np.unique(keys, return_counts=True)
        else:
            keys, inverse = np.unique(keys, return_inverse=True)
            count = np.bincount(inverse, count).astype(np.int64)
        change, lateness = (part % SECONDS_RANGE - bias for part in (keys // SECONDS_RANGE, keys))
        return ChangeHistogram(keys // SECONDS_RANGE**2, lateness, change, count)

    def fit_tables(
        self, segments: IntArray, is_dwell: NDArray[np.bool_], odds: FloatArray
    ) -> NDArray[np.int16]:
        """Return a change table for each of `segments`, with the odds of a loss scaled by `odds`.

        `is_dwell` and `odds` have an item for each of `segments`. On a dwell, an early train waits
        for its scheduled departure. Fitted tables are cached.
        """
        start, end = (np.searchsorted(self.segment, segments, side) for side in ("left", "right"))
        keys = list(zip(*(column.tolist() for column in (start, end, is_dwell, odds)), strict=True))
        if missing := [key for key in dict.fromkeys(keys) if key not in self._cache]:
            lateness, change = self.lateness.astype(np.int32), self.change.astype(np.int32)
            tables = core.fit_tables((lateness, change, self.count.astype(np.uint32)), missing)
            self._cache.update(zip(missing, tables.reshape(-1, core.TABLE_SIZE), strict=True))
        return np.array([self._cache[key] for key in keys], np.int16)

    def pool_segments(self, groupings: Sequence[IntArray]) -> ChangeHistogram:
        """Return the histogram by class, where each of `groupings` maps segments to classes.

        A class's outlier is capped, so that it does not affect the class's other segments.

        The result is cached, so `groupings` must be the same on every call.
        """
        if "pooled" not in self._cache:
            columns = (np.tile(c, len(groupings)) for c in (self.lateness, self.change, self.count))
            classes = np.concatenate([grouping[self.segment] for grouping in groupings])
            merged = ChangeHistogram.from_observations(classes, *columns)
            self._cache["pooled"] = merged.cap_outliers()
        pooled: ChangeHistogram = self._cache["pooled"]
        return pooled

    def cap_outliers(self) -> ChangeHistogram:
        """Reduce each segment's largest change to the second largest, if it is an outlier.

        It is one if a single train has it, and it is over twice the second largest and 2 minutes.
        """
        is_same_segment = np.diff(self.segment, prepend=-1) == 0
        is_largest = np.diff(self.segment, append=-1) != 0
        second_largest = np.roll(self.change, 1)
        is_outlier = is_largest & is_same_segment & (self.count == 1)
        is_outlier &= self.change > 2 * second_largest.clip(60)
        return replace(self, change=np.where(is_outlier, second_largest, self.change))

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        """The results of `fit_tables` and `pool_segments`. Pickling omits them."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}


@dataclass(frozen=True, eq=False)
class GroupOffsets:
    """The seconds that a group of trains loses on a segment beyond what its table predicts.

    `key` is sorted, and identifies a segment and a group as in `make_group_keys`.
    """

    key: IntArray
    offset: IntArray

    def sum_offsets(
        self, segment: IntArray, scheduled: IntArray, end_time: IntArray | None
    ) -> IntArray:
        """Return each train's total offset over its groups, in seconds; see `make_group_keys`.

        Each train has a `segment` index, and a `scheduled` duration and an `end_time` in seconds.
        """
        offsets = np.concatenate([self.offset, [0]])
        keys = make_group_keys(segment, scheduled, end_time)
        total: IntArray = np.sum([offsets[_find_sorted(self.key, key)] for key in keys], 0)
        return total


def make_group_keys(
    segment: IntArray, scheduled: IntArray, end_time: IntArray | None
) -> list[IntArray]:
    """Return one array of keys for each grouping of the trains on a segment.

    Trains are grouped by `scheduled` duration and, unless `end_time` is `None`, by the hour and by
    the exact time of day at which they are scheduled to end the segment.
    """
    values = [scheduled]
    if end_time is not None:
        values += [end_time % SECONDS_PER_DAY // 3600, end_time % SECONDS_PER_DAY]
    base = segment.astype(np.int64) * 3
    return [
        (base + grouping) * SECONDS_RANGE + value.clip(0, SECONDS_RANGE - 1)
        for grouping, value in enumerate(values)
    ]


@dataclass(frozen=True, eq=False)
class Interactions:
    """How delays pass between trains. Each array has an item per line, and a last one for all.

    Attributes:
        order_probability: The probability that a train stays behind a late one.
        turnaround_probability: The probability that an inferred turnaround exists.
        run_odds: The factor on the odds of a loss, where headways pass on delay in addition.
        start_odds: The same factor for a start that follows a turnaround.
    """

    order_probability: FloatArray
    turnaround_probability: FloatArray
    run_odds: FloatArray
    start_odds: FloatArray

    def to_independent_trains(self) -> Interactions:
        """Return the parameters for independent trains, with their losses as recorded."""
        zeros, ones = np.zeros_like(self.run_odds), np.ones_like(self.run_odds)
        return Interactions(zeros, zeros, ones, ones)


@dataclass(frozen=True, eq=False)
class CalibrationModel:
    """All fitted parameters of a calibration.

    Attributes:
        is_passing_point: For each stop, 1 if a train without a scheduled dwell passes it.
        is_unreported: For each stop, 1 if most trains have no actual time there.
        unreported_offset: For such a stop, the typical increase of the delay since the previous
            point, among the trains that were reported.
        time_resolution: The step of the recorded actual times.
        delay_resolution: The step of the recorded delays.
    """

    stops: list[str]
    is_passing_point: IntArray
    is_unreported: IntArray
    unreported_offset: IntArray
    lines: list[str]
    time_resolution: int
    delay_resolution: int
    segments: Segments
    histogram: ChangeHistogram
    group_offsets: GroupOffsets
    interactions: Interactions

    def find_segments(
        self, kind: int, passing: Any, source: IntArray, target: IntArray
    ) -> IntArray:
        """Return the index of each described segment, or −1. An unknown stop is passed as −1.

        `kind`, `passing`, `source` and `target` are as in `Segments`. The results are rows of
        `self.segments`. A segment counts as absent if its class has too few trains for a table.
        """
        segments, stop_count = self.segments, len(self.stops)
        sorted_keys = make_segment_keys(
            segments.kind, segments.passing, segments.source, segments.target, stop_count
        )
        keys = make_segment_keys(kind, passing, source, target, stop_count)
        indices = _find_sorted(sorted_keys, keys)
        indices[(source < 0) | (target < 0) | (self._prior_classes[indices] < 0)] = -1
        return indices

    def find_busiest_dwells(self, stops: IntArray) -> IntArray:
        """Return for each of `stops` its dwell segment with the most trains, or −1.

        `stops` are indices into `self.stops`, or −1. The results are rows of `segments`.
        """
        dwells = np.flatnonzero((self.segments.kind == DWELL_SEGMENT) & (self._prior_classes >= 0))
        dwells = dwells[np.argsort(self.segments.train_count[dwells], kind="stable")]
        busiest = np.full(len(self.stops) + 1, -1)
        busiest[self.segments.source[dwells]] = dwells
        segments: IntArray = busiest[stops]
        return segments

    def find_similar_segments(
        self, kind: IntArray, source: IntArray, target: IntArray, scheduled: IntArray
    ) -> IntArray:
        """Return for each unrecorded segment a recorded one whose prior suits it, or −1.

        Its `source` and `target` must be recorded stops. The result has its `kind`, about its
        `scheduled` seconds and, if possible, the line of the stop that fewer trains serve.
        """
        segments, stop_count = self.segments, len(self.stops)
        stops, lines = np.append(segments.source, segments.target), np.tile(segments.line, 2)
        train_counts = np.tile(segments.train_count, 2)
        # The extra item is for the stop −1.
        line_of_stop, order = np.full(stop_count + 1, -1), np.argsort(train_counts, kind="stable")
        line_of_stop[stops[order]] = lines[order]
        traffic = np.bincount(stops, train_counts, stop_count + 1)
        line = line_of_stop[np.where(traffic[source] < traffic[target], source, target)]
        classes, rows = np.unique(self._prior_classes, return_index=True)
        rows, length_class = np.append(rows, -1), _classify_by_length(kind, scheduled)
        similar = rows[_find_sorted(classes, length_class + _LINE_STRIDE * (line + 1))]
        similar = np.where(similar < 0, rows[_find_sorted(classes, length_class)], similar)
        return np.where(line < 0, -1, similar)

    def fit_segment_tables(
        self, segments: IntArray, odds: FloatArray, *, is_recorded: bool, is_forecast: bool
    ) -> NDArray[np.int16]:
        """Return the change tables of `segments`, shrunk towards those of similar segments.

        `segments` are rows of `self.segments`, and `odds` has for each a factor on its odds of a
        loss. The result has a row for each. Unless `is_recorded`, it is that prior alone.
        """
        is_dwell = self.segments.kind[segments] == DWELL_SEGMENT
        if is_forecast:
            # A train that is seen to be early waits only at a scheduled dwell. In a simulation it
            # waits at every call, which predicts the punctuality of held-out trains better.
            is_dwell &= self.segments.scheduled[segments] > 0
        pooled = self.histogram.pool_segments(self._segment_classes)
        prior_tables = pooled.fit_tables(self._prior_classes[segments], is_dwell, odds)
        if not is_recorded:
            return prior_tables
        tables = prior_tables.astype(np.float32)
        train_count = self.segments.train_count[segments, None]
        # The table of a single train would add its change, perhaps an outlier, to every train.
        weight = (train_count > 1) * train_count / (train_count + PRIOR_TRAIN_COUNT)
        own_tables = self.histogram.fit_tables(segments, is_dwell, odds)
        tables += weight.astype(np.float32) * (own_tables - tables)
        tables += self.segments.drift_correction[segments, None]
        return np.rint(tables).clip(-(2**15), 2**15 - 1).astype(np.int16)

    @cached_property
    def _segment_classes(self) -> tuple[IntArray, IntArray]:
        """Each segment's class of similar segments: within its line, and over all lines."""
        classes = _classify_by_length(self.segments.kind, self.segments.scheduled)
        return classes + _LINE_STRIDE * (self.segments.line + 1), classes

    @cached_property
    def _prior_classes(self) -> IntArray:
        """For each segment, the first of its classes that has enough trains, or −1."""
        prior: IntArray = np.full(len(self.segments.kind), -1)
        for classes in reversed(self._segment_classes):
            train_counts = np.bincount(classes, self.segments.train_count)[classes]
            prior = np.where(train_counts >= PRIOR_TRAIN_COUNT, classes, prior)
        return prior


def _classify_by_length(kind: IntArray, scheduled: IntArray) -> IntArray:
    """Return a class number from a segment's `kind` and the rounded log₂ of its minutes + 1.

    `scheduled` is each segment's scheduled duration in seconds.
    """
    length_class = np.rint(np.log2(scheduled.clip(0) / 60 + 1)).astype(np.int64)
    classes: IntArray = _KIND_STRIDE * kind + length_class
    return classes
