"""Detecting the period of a day's trips, and the trips that repeat with it.

Each trip is timed at one reference run: of its runs, the one that most trips of its line share.
Trips that differ only at their ends are therefore timed at the same stop. A candidate period is
scored by folding the day, modulo that period, onto the trips of one window of that length. The
best candidate is then verified run by run.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    GROUP_KEY_STRIDE,
    IntArray,
    concatenate_ranges,
    factorize,
    find_group_argmin,
    find_nearest_periodic,
    make_sort_keys,
)
from maxplus._utils.ticks import TICKS_PER_HOUR, TICKS_PER_MINUTE
from maxplus.timetable.trip_data import TripData

MIN_PERIOD_MINUTES, MAX_PERIOD_MINUTES = 15, 120
_ALL_PERIODS = np.arange(MIN_PERIOD_MINUTES, MAX_PERIOD_MINUTES + 1) * TICKS_PER_MINUTE
_COMMON_PERIOD_MINUTES = (15, 20, 30, 40, 60, 120)
_NOON = 12 * TICKS_PER_HOUR

# The largest deviation of a trip from the time of the pattern.
_TOLERANCE = TICKS_PER_MINUTE
# Of the windows that reach this fraction of the best score, the one nearest to noon is used.
_WINDOW_SCORE_THRESHOLD = 0.98
# The factor on the score of a period that does not divide two hours.
_UNCOMMON_PERIOD_WEIGHT = 0.9
# The approximate number of trips on which periods are compared.
_SAMPLE_SIZE = 20_000
# Many trips at random times can reach a lower coverage by chance, so it needs a significance test.
_CERTAIN_COVERAGE = 0.9
# The fraction of a trip's repeats that must have a transfer rule: half, less a rounding margin.
_MIN_RULE_SHARE = 0.499


@dataclass(frozen=True)
class Pattern:
    """The trips of one period, and the trips of the day that repeat them.

    Attributes:
        period: The period, in ticks.
        trips: The sorted rows of the representative trips.
        representatives: For each trip of the day, the row of its representative, or −1.
        window_start: The start of the window in which the pattern was found, in ticks.
        window_coverage: The number of representatives, divided by that of all trips in the window.
    """

    period: int
    trips: IntArray
    representatives: IntArray
    window_start: int
    window_coverage: float

    @property
    def coverage(self) -> float:
        """The fraction of the day's trips that have a representative."""
        return float((self.representatives >= 0).mean())


@dataclass(frozen=True)
class _TimedTrips:
    """Trips sorted by family, and then by time.

    Attributes:
        row: The trip's row in `TripData.trips`.
        family: A number shared by the trips that have the same reference run.
        time: The departure time of the reference run.
        run_count: The number of runs of the trip.
        match_radius: The largest deviation at which another trip counts as a repeat of this one.
            It is less than half the gap to the neighbours in its family.
        tie_rank: The number of preceding trips with the same family and time.
        service_span: The 5th and 95th percentile of all times, which excludes the sparse ends.
    """

    row: IntArray
    family: IntArray
    time: IntArray
    run_count: IntArray
    match_radius: IntArray
    tie_rank: IntArray
    service_span: tuple[int, int]

    def filter_trips(self, mask: NDArray[np.bool_]) -> Self:
        """Return a copy with only the trips for which `mask` is true. `service_span` is kept."""
        names = ("row", "family", "time", "run_count", "match_radius", "tie_rank")
        return replace(self, **{name: getattr(self, name)[mask] for name in names})


@dataclass(frozen=True)
class _Fold:
    """The trips that repeat those of a window.

    Attributes:
        members: Their indices in `_TimedTrips`.
        group: For each, a number shared by the repeats of one trip of the window.
        offset: For each, its deviation from the central time of its group.
        score: Roughly the number of trips explained, less a penalty for missing repeats.
    """

    members: IntArray
    group: IntArray
    offset: IntArray
    score: float


def find_pattern(trip_data: TripData, period: int | None = None) -> Pattern | None:
    """Return the pattern that repeats with `period`, in ticks, or else with the best period."""
    if (stated := _get_stated_pattern(trip_data)) and period in (None, stated.period):
        return stated
    trips, run_segments = _compute_reference_times(trip_data)
    stride = -(-len(trips.row) // _SAMPLE_SIZE)
    sample = trips.filter_trips(trips.family % stride == 0)
    repeat_counts = _count_repeats(sample)
    scores: dict[int, float] = {}
    window_starts: dict[int, int] = {}
    for candidate in _list_candidate_periods(repeat_counts) if period is None else [period]:
        starts = _list_window_starts(trips, candidate)
        window_scores = {start: _fold_trips(sample, candidate, start).score for start in starts}
        top_score = max(window_scores.values())
        window_starts[candidate] = next(
            start for start in starts if window_scores[start] >= top_score * _WINDOW_SCORE_THRESHOLD
        )
        weight = 1 if 2 * TICKS_PER_HOUR % candidate == 0 else _UNCOMMON_PERIOD_WEIGHT
        scores[candidate] = top_score / len(sample.row) * weight
    best_score = max(scores.values())
    best_period = min(key for key, score in scores.items() if _is_near_best(score, best_score))
    fold = _fold_trips(trips, best_period, start := window_starts[best_period])
    if not len(fold.members):
        return None
    pattern = _verify_fold(trip_data, trips, run_segments, fold, best_period, start)
    if period is None and pattern is not None and pattern.coverage < _CERTAIN_COVERAGE:
        repeat_count = repeat_counts[best_period == _ALL_PERIODS].item()
        return pattern if _is_significant(repeat_count, repeat_counts) else None
    return pattern


def _get_stated_pattern(trip_data: TripData) -> Pattern | None:
    """Return the pattern that the trip columns `repeat_group` and `repeat_period` state, if any.

    The trips have them if they are a periodic timetable that was written as a whole day.
    """
    group = trip_data.get_trip_column("repeat_group", -1)
    if (group < 0).any():
        return None
    period, group = int(trip_data.trips["repeat_period"][0]), factorize(group)
    middle = int(np.median(trip_data.start_times))
    trips = find_group_argmin(group, np.abs(trip_data.start_times - middle))
    return Pattern(period, np.sort(trips), trips[group], middle - period // 2, 1)


def _is_near_best(score: float, best_score: float) -> bool:
    """Return whether `best_score` explains only a small part of what `score` leaves unexplained."""
    return score >= 0.85 * best_score and best_score - score <= max(0.02, 0.15 * (1 - score))


def extract_period(trip_data: TripData, pattern: Pattern) -> tuple[TripData, int]:
    """Return the representative trips of `pattern`, and the number of transfer rules omitted.

    The trips get the vehicle links and transfer rules that most of their repeats have.
    """
    selected = trip_data.take_trips(pattern.trips)
    if "next" in trip_data.trips.columns:
        links = _find_majority_links(trip_data, pattern)
        selected = selected.with_trip_columns(**links, rostered=False)
    rules, key = selected.rules, trip_data.get_trip_column("key")
    if (rules["from_key"].is_null() & rules["to_key"].is_null()).all():
        return selected, 0
    # Map the key of each covered trip to that of its representative, with its share of the repeats.
    covered = np.flatnonzero(pattern.representatives >= 0)
    old_keys, representative_keys = key[covered], key[pattern.representatives[covered]]
    is_representative: NDArray[np.bool_] = np.isin(old_keys, key[pattern.trips])
    new_keys = np.where(is_representative, old_keys, representative_keys)
    keys = pl.DataFrame({"old": old_keys, "new": new_keys}).cast(pl.Int64)
    keys = keys.with_columns(share=pl.len().over("old") / pl.len().over("new"))
    keys = keys.unique("old", keep="first", maintain_order=True)
    sides = pl.col("from_key"), pl.col("to_key")
    shares = (side.replace_strict(keys["old"], keys["share"], default=None) for side in sides)
    rules = rules.with_columns(
        *(side.replace(keys["old"], keys["new"]) for side in sides), share=pl.max_horizontal(shares)
    )
    rules = rules.group_by(selected.rules.columns, maintain_order=True).agg(
        is_common=pl.col("share").fill_null(1).sum() >= _MIN_RULE_SHARE
    )
    common_rules = rules.filter("is_common").drop("is_common")
    return replace(selected, rules=common_rules), rules.height - common_rules.height


def _find_majority_links(trip_data: TripData, pattern: Pattern) -> dict[str, NDArray[Any]]:
    """Return the columns `next`, `layover` and `through` for the trips of `pattern`.

    Each trip gets the link that is most frequent among its repeats.
    """
    trip_count, period = len(pattern.trips), pattern.period
    # The last entry of these arrays maps −1 to −1.
    pattern_index = np.full(trip_data.trips.height + 1, -1)
    pattern_index[pattern.trips] = np.arange(trip_count)
    pattern_index = pattern_index[np.append(pattern.representatives, -1)]
    source, target = pattern_index[:-1], pattern_index[trip_data.get_trip_column("next", -1)]
    terminus = trip_data.get_call_column("stop")[trip_data.last_calls]
    has_same_terminus = terminus == terminus[pattern.representatives]
    rows = np.flatnonzero((source >= 0) & (target >= 0) & has_same_terminus)
    source, target = source[rows], target[rows]
    start_times = trip_data.start_times[pattern.trips]
    end_times = trip_data.end_times[pattern.trips]
    layover = (start_times[target] - end_times[source]) % period
    actual_layover = trip_data.get_trip_column("layover", 0)[rows]
    layover += ((actual_layover - layover + period // 2) // period).clip(0) * period
    link = factorize(source, target, layover)
    votes = np.bincount(link)[link]
    # A layover of hours, as between two peaks, counts only if most repeats have it.
    repeat_count = np.bincount(pattern_index[pattern_index >= 0], minlength=trip_count)[source]
    winners = np.flatnonzero((layover <= max(period, TICKS_PER_HOUR)) | (2 * votes > repeat_count))
    for endpoint in (source, target):
        winners = winners[find_group_argmin(endpoint[winners], -votes[winners], layover[winners])]
    columns = {
        "next": np.full(trip_count, -1),
        "layover": np.zeros(trip_count, np.int64),
        "through": np.zeros(trip_count, np.bool_),
    }
    linked = source[winners]
    columns["next"][linked], columns["layover"][linked] = target[winners], layover[winners]
    is_through: NDArray[np.bool_] = trip_data.get_trip_column("through", False)[rows]
    columns["through"][linked] = is_through[winners]
    return columns


def _compute_reference_times(trip_data: TripData) -> tuple[_TimedTrips, IntArray]:
    """Return the trips with the times of their reference runs, and the segment of every run.

    A segment is a number shared by the runs of one line between the same two stops.
    """
    run_starts = trip_data.run_starts
    trip, stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    fleet = trip_data.get_trip_column("fleet")
    # A fleet of one or two trips is probably a train number, so such trips are grouped by pool.
    line = np.where(np.bincount(fleet)[fleet] > 2, fleet, -1 - trip_data.get_trip_column("pool"))
    stop_pairs = stop[run_starts].astype(np.int64) * trip_data.stops.height + stop[run_starts + 1]
    run_trips = trip[run_starts]
    segments = factorize(line[run_trips], stop_pairs)
    usage = np.bincount(segments)
    first_runs = trip_data.first_calls - np.arange(len(fleet))
    run_counts = trip_data.call_counts - 1
    priority = make_sort_keys(usage[segments], len(usage) - segments)
    is_top = priority == np.repeat(np.maximum.reduceat(priority, first_runs), run_counts)
    reference_runs = np.flatnonzero(is_top)
    reference_runs = reference_runs[np.searchsorted(reference_runs, first_runs)]
    family = factorize(segments[reference_runs])
    time = trip_data.get_call_column("departure")[run_starts[reference_runs]]
    order = np.argsort(make_sort_keys(family, time), kind="stable")
    family, time = family[order], time[order]
    keys, first_with_key, key_index = np.unique(
        make_sort_keys(family, time), return_index=True, return_inverse=True
    )
    gaps = np.diff(keys, prepend=-GROUP_KEY_STRIDE, append=np.iinfo(np.int64).max)
    radius = ((np.minimum(gaps[:-1], gaps[1:]) - 1) // 2).clip(0, 2 * _TOLERANCE)[key_index]
    tie_rank = np.arange(len(order)) - first_with_key[key_index]
    early, late = np.quantile(time, [0.05, 0.95], method="nearest")
    span = int(early), int(late)
    return _TimedTrips(order, family, time, run_counts[order], radius, tie_rank, span), segments


def _count_repeats(trips: _TimedTrips) -> IntArray:
    """For each of `_ALL_PERIODS`, count the trips that repeat that much later, exact ones twice."""
    keys = make_sort_keys(trips.family, trips.time)
    padded_keys, counts = np.append(keys, 0), []
    for period in _ALL_PERIODS:
        nearest = padded_keys[np.searchsorted(keys, keys + period - _TOLERANCE)]
        deviation = np.abs(nearest - keys - period)
        counts.append((deviation <= _TOLERANCE).sum() + (deviation == 0).sum())
    return np.array(counts)


def _list_candidate_periods(repeat_counts: IntArray) -> list[int]:
    """Return the common periods and the three with the highest `repeat_counts`, in ticks."""
    top_periods = _ALL_PERIODS[np.argsort(-repeat_counts, kind="stable")[:3]]
    common = (minutes * TICKS_PER_MINUTE for minutes in _COMMON_PERIOD_MINUTES)
    return sorted({*common, *top_periods.tolist()})


def _is_significant(repeat_count: int, repeat_counts: IntArray) -> bool:
    """Return whether `repeat_count` is four standard deviations above the mean of all periods.

    For random times a count is X + Y + 2Z, for Poisson variables of equal rate (a minute early, a
    minute late, exact), so its variance is 1.5 times its mean. Adding 1 allows for very few trips.
    `repeat_counts` holds the count for each candidate period.
    """
    mean = repeat_counts.mean()
    return bool(repeat_count > mean + 4 * np.sqrt(1.5 * mean + 1))


def _list_window_starts(trips: _TimedTrips, period: int) -> list[int]:
    """Return the start of each candidate window of length `period`, nearest to noon first.

    Times are in ticks.
    """
    early, late = trips.service_span
    step = max(TICKS_PER_HOUR, (late - early) // 24)
    starts = [*range(early + step - early % step, late - period, step), early]
    return sorted(starts, key=lambda start: abs(start + period // 2 - _NOON))


def _fold_trips(trips: _TimedTrips, period: int, start: int) -> _Fold:
    """Match all trips, modulo `period`, to those in the window at `start`, and score the result.

    Only the groups that repeat regularly are retained.
    """
    family, time = trips.family, trips.time
    # The anchors are the trips of the window. It is widened by the tolerance, so that no trip is
    # lost at its edges, and an anchor that repeats an earlier one is then removed.
    anchors = np.flatnonzero((time >= start - _TOLERANCE) & (time < start + period + _TOLERANCE))
    keys, radius = make_sort_keys(family[anchors], time[anchors]), trips.match_radius[anchors]
    earlier_keys = keys[np.searchsorted(keys, keys - period - radius)]
    anchors = anchors[np.abs(earlier_keys - keys + period) > radius]
    if not (group_count := len(anchors)):
        return _Fold(anchors, anchors, anchors, 0)
    group, offset = find_nearest_periodic(
        make_sort_keys(family[anchors], time[anchors] % period), family, time, period
    )
    group = _separate_ties(trips, anchors, group)
    members = np.flatnonzero((group >= 0) & (np.abs(offset) <= trips.match_radius[anchors][group]))
    group, offset = group[members], offset[members]
    period_index = (time[members] - offset - time[anchors][group]) // period
    offset = offset - _compute_central_offsets(group, offset, group_count)[group]
    # Each group retains at most one trip per period: the nearest within the tolerance.
    slot = make_sort_keys(group, period_index + GROUP_KEY_STRIDE // 2)
    nearest = np.flatnonzero(np.abs(offset) <= _TOLERANCE)
    nearest = nearest[find_group_argmin(slot[nearest], np.abs(offset[nearest]))]
    members, group, offset, slot = members[nearest], group[nearest], offset[nearest], slot[nearest]

    sizes = np.bincount(group, minlength=group_count)
    consecutive = np.bincount(group[1:][np.diff(slot) == 1], minlength=group_count)
    period_count = max((trips.service_span[1] - trips.service_span[0]) / period, 1)
    is_regular = (sizes >= (3 if period_count >= 5 else 2)) & (2 * consecutive >= sizes - 1)
    member_runs: IntArray = trips.run_count[members]
    anchor_runs: IntArray = trips.run_count[anchors][group]
    similarity = np.minimum(member_runs, anchor_runs) / np.maximum(member_runs, anchor_runs)
    # Each period of the day in which a group has no trip costs a quarter of a trip.
    scores = np.bincount(group, similarity, group_count) - np.maximum(period_count - sizes, 0) / 4
    # Many gaps suggest a longer period, with additional trips in the peaks.
    scores[3 * consecutive < 2 * (sizes - 1)] *= 0.8
    mask = is_regular[group]
    return _Fold(members[mask], group[mask], offset[mask], float(scores[is_regular].clip(0).sum()))


def _separate_ties(trips: _TimedTrips, anchors: IntArray, group: IntArray) -> IntArray:
    """Assign trips with equal family and time, such as portions of a train, to distinct anchors.

    `group` indexes `anchors`, as does the result. It is −1 where there are too few tied anchors.
    """
    keys = make_sort_keys(trips.family[anchors], trips.time[anchors])
    first_tied = np.searchsorted(keys, keys)[group]
    assigned = first_tied + trips.tie_rank
    is_tied = np.append(keys, -1)[assigned.clip(max=len(keys))] == keys[first_tied]
    anchor_indices: IntArray = np.where(is_tied, assigned, -1)
    return anchor_indices


def _compute_central_offsets(group: IntArray, offset: IntArray, group_count: int) -> IntArray:
    """Return each group's median offset, moved if possible to within the tolerance of them all.

    `group` and `offset` are indexed by member, and the result by group, up to `group_count`.
    """
    ordered = offset[np.argsort(make_sort_keys(group, offset + 2 * _TOLERANCE))]
    sizes = np.bincount(group, minlength=group_count)
    last = np.cumsum(sizes) - 1
    lowest, median, highest = (
        ordered.take(last - distance, mode="clip") for distance in (sizes - 1, sizes // 2, 0)
    )
    clipped = median.clip(highest - _TOLERANCE, lowest + _TOLERANCE)
    central: IntArray = np.where(highest - lowest <= 2 * _TOLERANCE, clipped, median)
    return central


def _verify_fold(
    trip_data: TripData,
    trips: _TimedTrips,
    run_segments: IntArray,
    fold: _Fold,
    period: int,
    start: int,
) -> Pattern | None:
    """Choose a representative for each group of `fold`, and check the other members against it.

    A member is retained if half its runs match in segment and time. The result is `None` if no
    group retains two members.
    `run_segments` holds the segment of each run. `period` and `start`, the start of the window from
    which representatives are preferred, are in ticks.
    """
    rows, group = trips.row[fold.members], factorize(fold.group)
    trip_count = trip_data.trips.height
    all_first_runs = trip_data.first_calls - np.arange(trip_count)
    first_runs, run_counts = all_first_runs[rows], trip_data.call_counts[rows] - 1
    # Prefer the most frequent route, then the longest, then the central time, then the window.
    route_hashes = np.add.reduceat(pl.Series(run_segments).hash(0).to_numpy(), all_first_runs)
    route = factorize(group, route_hashes[rows])
    distance = np.abs(trips.time[fold.members] - start - period // 2) // (period // 2 + 1)
    costs = -np.bincount(route)[route], -run_counts, np.abs(fold.offset) >= _TOLERANCE, distance
    best = find_group_argmin(group, *costs)

    departures = trip_data.get_call_column("departure")[trip_data.run_starts]
    best_runs = concatenate_ranges(first_runs[best], run_counts[best])
    expected_times = departures[best_runs] - np.repeat(fold.offset[best], run_counts[best])
    expected_keys, first_with_key = np.unique(
        make_sort_keys(np.repeat(group[best], run_counts[best]), run_segments[best_runs]),
        return_index=True,
    )
    runs = concatenate_ranges(first_runs, run_counts)
    keys = make_sort_keys(np.repeat(group, run_counts), run_segments[runs])
    match = np.searchsorted(expected_keys, keys).clip(max=len(expected_keys) - 1)
    deviation = (departures[runs] - expected_times[first_with_key][match] + _TOLERANCE) % period
    agrees = (expected_keys[match] == keys) & (deviation <= 2 * _TOLERANCE)
    agreeing_counts = np.add.reduceat(agrees, np.cumsum(run_counts) - run_counts, dtype=np.int64)
    is_repeat = 2 * agreeing_counts >= np.minimum(run_counts, run_counts[best][group])
    is_repeat[best] = True
    has_repeats = np.bincount(group, is_repeat) >= 2
    if not has_repeats.any():
        return None
    representatives = np.full(trip_count, -1)
    is_covered = is_repeat & has_repeats[group]
    best_rows, covered_groups = rows[best], group[is_covered]
    representatives[rows[is_covered]] = best_rows[covered_groups]
    window_size = max(int(((trips.time >= start) & (trips.time < start + period)).sum()), 1)
    window_coverage = has_repeats.sum() / window_size
    return Pattern(period, np.sort(best_rows[has_repeats]), representatives, start, window_coverage)
