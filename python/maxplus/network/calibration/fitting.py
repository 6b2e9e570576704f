"""The parameters of a calibration that are fitted by simulating recorded days."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.algebra.arrays import FloatArray
from maxplus.network.calibration.applying import build_calibrated_model
from maxplus.network.calibration.matching import match_segments
from maxplus.network.calibration.model import (
    LATE_THRESHOLD_MINUTES,
    PRIOR_TRAIN_COUNT,
    START_SEGMENT,
    CalibrationModel,
    Interactions,
)
from maxplus.network.calibration.recorded_days import RecordedDays
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import HEADWAY, TURNAROUND

_DRIFT_ITERATIONS = 3
# The share of the error at a segment's start that is attributed to earlier segments.
_INHERITED_ERROR_SHARE = 0.92
# A lower bound on the share of trains per second of delay near the thresholds.
_MIN_DELAY_DENSITY = 0.05 / 60
_MAX_DRIFT_STEP_SECONDS = 30

_ODDS_ITERATIONS = 4
_MIN_ODDS = 0.02
# An activity is evidence of whether it is enforced only if it would cause at least this delay.
_MIN_INFORMATIVE_SECONDS = 60
# A line's probability is shrunk towards that of all lines, with this prior weight in train pairs.
_PRIOR_PAIR_COUNT = 3
# The prior probabilities. That of an inferred turnaround is too low to move a forecast's median.
_PRIOR_ORDER_PROBABILITY = 0.5
_PRIOR_TURNAROUND_PROBABILITY = 0.25


def correct_drift(model: CalibrationModel, days: RecordedDays) -> CalibrationModel:
    """Return `model` with a `drift_correction` for each segment that occurs in `days`.

    Each change table reproduces its own segment's records. But trains differ in ways that the
    tables do not model, and the small errors accumulate over dozens of segments. So `days` are
    simulated, and each table is shifted by a few seconds, in Newton steps, until the simulated late
    share matches the recorded one.
    """
    graph, match, segments = days.net.graph, match_segments(days.net, model), model.segments
    items = np.flatnonzero(match.segment >= 0)
    segment, segment_count = match.segment[items], len(segments.kind)
    # A start has no source, so it gets an extra event that is never late.
    no_source = np.full(graph.event_count, graph.event_count)
    source = np.concatenate([match.start_event, no_source])[items]
    target = np.concatenate([graph.target, np.arange(graph.event_count)], dtype=np.int64)[items]
    sample_sizes = np.bincount(segment, minlength=segment_count)
    damping = segments.train_count / (segments.train_count + PRIOR_TRAIN_COUNT)
    damping = damping * sample_sizes / (sample_sizes + 1)

    def average_by_segment(values: FloatArray) -> FloatArray:
        means: FloatArray = np.bincount(segment, values, segment_count) / sample_sizes.clip(1)
        return means

    for _ in range(_DRIFT_ITERATIONS):
        independent = model.interactions.to_independent_trains()
        delays = build_calibrated_model(days.net, model, match, independent)
        shares = days.simulate_events(delays, LATE_THRESHOLD_MINUTES)[:, 1:]
        late_share = np.concatenate([shares.mean(axis=1), [0]])
        error = average_by_segment(late_share[target]) - segments.late_share_after
        error_before = average_by_segment(late_share[source]) - segments.late_share_before
        error -= _INHERITED_ERROR_SHARE * error_before
        threshold_range = 60 * np.ptp(LATE_THRESHOLD_MINUTES)
        density = average_by_segment(shares[target, 0] - shares[target, -1]) / threshold_range
        step = damping * error / density.clip(_MIN_DELAY_DENSITY)
        step = np.rint(step.clip(-_MAX_DRIFT_STEP_SECONDS, _MAX_DRIFT_STEP_SECONDS))
        correction = segments.drift_correction - step.astype(np.int64)
        segments = replace(segments, drift_correction=correction)
        model = replace(model, segments=segments)
    return model


def fit_interactions(model: CalibrationModel, days: RecordedDays) -> Interactions:
    """Separate, for each line, the delay that trains pass on to each other from their own.

    Recorded losses include both, and a simulated network passes delays on again. So `days` are
    simulated with headways and turnarounds, and losses are made rarer until the trains are as late
    as independent trains are with the losses as recorded.
    """
    graph = days.net.graph
    line = days.line.cast(pl.Enum(model.lines)).to_physical().to_numpy().astype(np.int64)
    is_inferred = graph.is_inferred
    if is_inferred is None:
        is_inferred = np.zeros(len(graph.kind), np.bool_)
    order = _estimate_enforcement(
        model, days, line, graph.kind == HEADWAY, _PRIOR_ORDER_PROBABILITY
    )
    turnaround = _estimate_enforcement(
        model, days, line, is_inferred, _PRIOR_TURNAROUND_PROBABILITY
    )
    interactions = replace(
        model.interactions, order_probability=order, turnaround_probability=turnaround
    )
    odds = _fit_odds(model, days, line, interactions)
    return Interactions(*np.round([order, turnaround, *odds], 4))


def _estimate_enforcement(
    model: CalibrationModel,
    days: RecordedDays,
    line: IntArray,
    activity_mask: NDArray[np.bool_],
    prior: float,
) -> FloatArray:
    """Estimate the probability that the masked activities are enforced, per line and overall.

    That is how often the target was as late as the activity requires, in excess of how often any
    event is that late. `line` has the line of each event, and `activity_mask` an item per activity.
    The overall estimate, which is the result's last item, is shrunk towards the probability `prior`
    with the weight of one pair of trains.
    """
    graph, train = days.net.graph, days.net.get_cached(find_trip_starts).first
    assert graph.slack is not None
    required = days.delay[graph.source] - graph.slack / TICKS_PER_SECOND - model.delay_resolution
    is_informative = (required >= _MIN_INFORMATIVE_SECONDS) & ~np.isnan(days.delay[graph.target])
    rows = np.flatnonzero(activity_mask & is_informative)
    source, target, required = graph.source[rows], graph.target[rows], required[rows]
    sorted_delays = np.sort(days.delay[~np.isnan(days.delay)])
    base_rate = 1 - np.searchsorted(sorted_delays, required) / len(sorted_delays)
    # Each pair of trains counts once, however many activities join them.
    pair = factorize(train[source], train[target])
    weight = 1 / np.bincount(pair)[pair]
    successes, trials = (
        np.bincount(line[target], weight * (outcome - base_rate), len(model.lines))
        for outcome in (days.delay[target] >= required, 1)
    )
    overall = (successes.sum() + prior) / (trials.sum() + 1)
    by_line = (successes + _PRIOR_PAIR_COUNT * overall) / (trials + _PRIOR_PAIR_COUNT)
    probabilities: FloatArray = np.concatenate([by_line, [overall]]).clip(0, 1)
    return probabilities


def _fit_odds(
    model: CalibrationModel, days: RecordedDays, line: IntArray, interactions: Interactions
) -> FloatArray:
    """Return `run_odds` and `start_odds` as two rows, by the secant method on their logarithms.

    All lines are solved at once. `line` has the line of each event.
    """
    net, graph, line_count = days.net, days.net.graph, len(model.lines)
    match = match_segments(net, model)
    # Events are grouped by line: first all but starts, then the starts that follow a turnaround.
    # The other starts form a last group, which is ignored.
    is_start = match.kind[len(graph.kind) :] == START_SEGMENT
    turnaround_targets = graph.target[graph.kind == TURNAROUND]
    follows_turnaround = np.bincount(turnaround_targets, minlength=graph.event_count) > 0
    group_count = 2 * line_count
    group = np.where(is_start, np.where(follows_turnaround, line_count + line, group_count), line)
    group_sizes = np.bincount(group, minlength=group_count + 1)[:-1].reshape(2, line_count)

    def convert_to_odds(log_odds: FloatArray) -> FloatArray:
        """Exponentiate, and use the weighted mean for all lines and for a line without events."""
        overall = (log_odds * group_sizes).sum(axis=1) / group_sizes.sum(axis=1).clip(1)
        by_line = np.where(group_sizes > 0, log_odds, overall[:, None])
        odds: FloatArray = np.exp(np.column_stack([by_line, overall]))
        return odds

    def simulate_totals(trial: Interactions) -> FloatArray:
        """Return each group's total mean delay, and its expected events over 3 minutes late."""
        means = days.simulate_events(build_calibrated_model(net, model, match, trial), [3])
        return np.array([np.bincount(group, column, group_count + 1)[:-1] for column in means.T])

    target_totals = simulate_totals(interactions.to_independent_trains())

    def compute_excess(log_odds: FloatArray) -> FloatArray:
        """Return for each group the summed log ratios of both totals to their targets."""
        run_odds, start_odds = convert_to_odds(log_odds)
        totals = simulate_totals(replace(interactions, run_odds=run_odds, start_odds=start_odds))
        log_ratios: FloatArray = np.log((totals + 0.01) / (target_totals + 0.01))
        return log_ratios.sum(axis=0).reshape(2, line_count)

    previous = log_odds = np.zeros((2, line_count))
    previous_excess = compute_excess(previous)
    # Initial slopes: each total is about proportional to the odds, and losses on runs accumulate.
    slope = np.repeat([[4.0], [2.0]], line_count, axis=1)
    for iteration in range(_ODDS_ITERATIONS):
        log_odds = (previous - previous_excess / slope).clip(np.log(_MIN_ODDS), 0)
        if iteration == _ODDS_ITERATIONS - 1 or np.abs(previous_excess).max() < 0.01:
            break
        excess, step = compute_excess(log_odds), log_odds - previous
        has_moved = np.abs(step) > 1e-3
        slope[has_moved] = ((excess - previous_excess)[has_moved] / step[has_moved]).clip(0.5, 30)
        previous, previous_excess = log_odds, excess
    return convert_to_odds(log_odds)
