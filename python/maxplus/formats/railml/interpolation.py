"""Filling in the times that a file omits.

An array of *times* interleaves the arrivals and departures of all calls, in ticks, with NaN for a
missing one. An arrival ends a run, and a departure ends a dwell. An *anchor* is a time that the
file gives.
"""

from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count
from maxplus._utils.ticks import TICKS_PER_MINUTE, TICKS_PER_SECOND

type _FloatArray = NDArray[np.float64]
type _Treatment = Literal["minimum_dwell", "interpolated", "extrapolated", "skipped"]


class MissingTimesHandled(Diagnostic, code="railml_missing_times", severity="assumption"):
    """How `count` timing points with a missing time were treated."""

    treatment: _Treatment
    count: int

    def __str__(self) -> str:
        predicate = {
            "minimum_dwell": "with only one time {} assigned the minimum dwell",
            "interpolated": "without a time {} interpolated",
            "extrapolated": "without a time at the end of a trip {} timed as other trains run",
            "skipped": "without a time {} skipped, since none can be inferred",
        }[self.treatment]
        verb = "is" if self.count == 1 else "are"
        return f"{format_count(self.count, 'point')} {predicate.format(verb)}."


class _AnchorDistances(NamedTuple):
    """For each time, a sum over the steps since the previous anchor and until the next."""

    since: _FloatArray
    until: _FloatArray

    @property
    def total(self) -> _FloatArray:
        """The sum over all steps from the previous anchor to the next."""
        return self.since + self.until


def fill_missing_times(calls: pl.DataFrame, diagnostics: list[Diagnostic]) -> pl.DataFrame:
    """Return `calls` with integer times. Those that cannot be inferred, at a trip's ends, are null.

    A stop with a missing time lasts its minimum dwell. The remaining time between two anchors is
    divided among the runs in proportion to their minima, or else their distances, or else the
    median running times of other trains.
    """
    trip, stop = calls["trip"].to_numpy(), calls["stop"].to_numpy()
    is_first, is_last = calls["trip"].is_first_distinct(), calls["trip"].is_last_distinct()
    has_no_dwell = is_first | is_last | calls["passing"] | calls["min_dwell"].is_null()
    arrival, departure = (
        calls[column].fill_null(calls[fallback].set(~has_no_dwell, None)).to_numpy()
        for column, fallback in (("arrival", "departure"), ("departure", "arrival"))
    )
    times = np.stack([arrival, departure], axis=1).ravel()
    if (is_missing := np.isnan(times)).any():
        dwell = (
            calls["min_dwell"].set(has_no_dwell, None).fill_null(0).to_numpy() * TICKS_PER_MINUTE
        )
        min_run = calls["min_run"].to_numpy() * TICKS_PER_MINUTE
        distance = calls["distance"].to_numpy()
        interpolator = _Interpolator(times, trip.repeat(2), dwell, min_run)
        estimate = interpolator.interpolate(min_run, distance)
        run_time = np.where(is_first, np.nan, estimate[::2] - np.roll(estimate[1::2], 1))
        # A section's median comes from runs between two anchors, if it has any.
        is_exact = ~is_missing[::2] & ~np.roll(is_missing[1::2], 1) & ~np.isnan(run_time)
        section = factorize(*np.sort([stop, np.roll(stop, 1)], axis=0))
        runs = pl.DataFrame(
            {"section": section, "time": run_time, "is_exact": is_exact}, nan_to_null=True
        )
        samples = pl.col("time").filter(pl.col("is_exact") | ~pl.col("is_exact").any())
        median_run = runs.select(samples.median().over("section")).to_series().to_numpy()
        times = interpolator.interpolate(min_run, distance, median_run)
        times = interpolator.extrapolate(times, np.fmax(min_run, median_run))

        missing_count = is_missing.reshape(-1, 2).sum(axis=1)
        is_untimed, is_inferred = missing_count == 2, ~np.isnan(times[::2])
        is_inner = interpolator.is_between_anchors[::2]
        masks: dict[_Treatment, NDArray[np.bool_]] = {
            "minimum_dwell": missing_count == 1,
            "interpolated": is_untimed & is_inner,
            "extrapolated": is_untimed & ~is_inner & is_inferred,
            "skipped": is_untimed & ~is_inferred,
        }
        for treatment, mask in masks.items():
            if count := int(mask.sum()):
                diagnostics.append(MissingTimesHandled(treatment=treatment, count=count))
    columns = zip(("arrival", "departure"), times.reshape(-1, 2).T.copy(), strict=True)
    return calls.with_columns(
        pl.Series(name, values, nan_to_null=True).cast(pl.Int64) for name, values in columns
    )


class _Interpolator:
    """Infers missing times from the nearest anchors of the same trip.

    Attributes:
        is_between_anchors: For each time, whether its trip has an anchor on both sides of it.
    """

    def __init__(
        self, times: _FloatArray, trip: IntArray, dwell: _FloatArray, min_run: _FloatArray
    ) -> None:
        """`trip` has an item for each of `times`, and `dwell` and `min_run` one for each call."""
        is_anchor, index = ~np.isnan(times), np.arange(len(times))
        self._times, self._dwell, self._min_run = times, dwell, np.nan_to_num(min_run)
        self._previous = np.maximum.accumulate(np.where(is_anchor, index, 0))
        self._next = np.minimum.accumulate(np.where(is_anchor, index, index[-1])[::-1])[::-1]
        self._has_previous, self._has_next = (
            is_anchor[anchor] & (trip[anchor] == trip) for anchor in (self._previous, self._next)
        )
        self.is_between_anchors = self._has_previous & self._has_next

    def interpolate(self, *run_weights: _FloatArray) -> _FloatArray:
        """Return the times between anchors, and NaN elsewhere.

        Between two anchors, running time is proportional to the first of `run_weights` that all
        the runs there have, or else equal for each run. Dwells shrink if the minima do not fit.
        """
        weight = self._select_weights(run_weights)
        start, end = self._times[self._previous], self._times[self._next]
        dwell = self._sum_steps(0, self._dwell)
        slack = (end - start - self._sum_steps(self._min_run).total).clip(0)
        dwell_scale = np.minimum(slack / np.maximum(dwell.total, 1), 1)
        running_time = end - start - dwell_scale * dwell.total
        total_weight = np.maximum(weight.total, 1e-9)
        elapsed = dwell_scale * dwell.since + running_time * weight.since / total_weight
        time: _FloatArray = np.minimum(start + _round_to_seconds(elapsed), np.maximum(start, end))
        time[~self.is_between_anchors] = np.nan
        return time

    def extrapolate(self, times: _FloatArray, run_time: _FloatArray) -> _FloatArray:
        """Return `times` extended to the ends of trips, as far as `run_time` is not NaN."""
        duration = self._sum_steps(_round_to_seconds(np.nan_to_num(run_time)), self._dwell)
        missing_count = self._sum_steps(np.isnan(run_time) * 1.0)
        forward = self._times[self._previous] + duration.since
        forward[missing_count.since > 0] = np.nan
        backward = self._times[self._next] - duration.until
        backward[~self._has_next | (missing_count.until > 0) | (backward < 0)] = np.nan
        extrapolated = np.where(self._has_previous, forward, backward)
        return np.where(self.is_between_anchors, times, extrapolated).round()

    def _sum_steps(
        self, run_values: _FloatArray | float, dwell_values: _FloatArray | float = 0
    ) -> _AnchorDistances:
        """Sum a value for each run and dwell, from each time to its two anchors.

        `run_values` (the run to a call) and `dwell_values` are scalars, or indexed by call.
        """
        steps = np.zeros((len(self._dwell), 2))
        steps[:, 0], steps[:, 1] = run_values, dwell_values
        total = np.cumsum(steps)
        return _AnchorDistances(total - total[self._previous], total[self._next] - total)

    def _select_weights(self, candidates: tuple[_FloatArray, ...]) -> _AnchorDistances:
        """Return the sums of the first candidate that is complete between anchors, or of ones."""
        since, until = self._sum_steps(1)
        for weights in reversed(candidates):
            is_valid = np.isfinite(weights) & (weights >= 0) & (weights < 1e9)
            sums = self._sum_steps(np.where(is_valid, weights, 0))
            invalid_count = self._sum_steps(np.where(is_valid, 0.0, 1.0)).total
            is_usable = (invalid_count == 0) & (sums.total > 0)
            since = np.where(is_usable, sums.since, since)
            until = np.where(is_usable, sums.until, until)
        return _AnchorDistances(since, until)


def _round_to_seconds(ticks: _FloatArray) -> _FloatArray:
    """Round `ticks` to the nearest multiple of a second, in ticks."""
    rounded: _FloatArray = np.rint(ticks / TICKS_PER_SECOND) * TICKS_PER_SECOND
    return rounded
