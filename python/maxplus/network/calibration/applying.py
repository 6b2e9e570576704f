"""The minima and the delay model that a calibration gives a network."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.algebra.arrays import FloatArray
from maxplus.network.calibration.matching import SegmentMatch
from maxplus.network.calibration.model import RUN_SEGMENT, CalibrationModel, Interactions
from maxplus.network.delays.defaults import build_default_random_model
from maxplus.network.delays.model import (
    NO_INDEX,
    DelayModel,
    Distribution,
    compute_train_pair_keys,
)
from maxplus.network.forecasting.default_model import build_default_model
from maxplus.network.graph import GIVEN, HEADWAY, TURNAROUND
from maxplus.network.network import Network

# For a run that the records lack, the minimum is assumed to be this share of the typical time.
_MINIMUM_RUN_SHARE = 0.95


def compute_measured_minima(net: Network, model: CalibrationModel, match: SegmentMatch) -> IntArray:
    """Return each activity's measured minimum in ticks, or −1 if it has none.

    A segment's minimum is split among its activities in proportion to their scheduled times. A
    dwell of zero scheduled time has none, since the timetable includes it in the running times.
    """
    durations, representative = net.graph.compute_durations(), match.representative
    segment = np.where(representative < 0, -1, match.segment[representative])
    segment_minimum = np.concatenate([model.segments.minimum, [-1]])[segment]
    share = durations / match.scheduled[representative].clip(1)
    minimum = np.rint(segment_minimum * share).astype(np.int64) * TICKS_PER_SECOND
    # A deficit of up to a quarter of the records' resolution cannot be distinguished from none.
    is_within_tolerance = minimum <= durations + model.time_resolution * TICKS_PER_SECOND // 4
    capped_minimum: IntArray = np.minimum(minimum, durations)
    adjusted: IntArray = np.where(is_within_tolerance, capped_minimum, minimum)
    measured: IntArray = np.where((segment_minimum >= 0) & (durations > 0), adjusted, -1)
    return measured


def build_calibrated_model(
    net: Network,
    model: CalibrationModel,
    match: SegmentMatch,
    interactions: Interactions,
    *,
    is_forecast: bool = False,
) -> DelayModel:
    """Return the delay model of `net`, with a change table for each recorded item of `match`.

    Other items have the table of similar segments, or else the default delays. `interactions` is
    used in place of `model.interactions`.
    `is_forecast` selects the defaults of a forecast, and adds the group offsets, since a forecast
    is for the recorded trains.
    """
    build_defaults = build_default_model if is_forecast else build_default_random_model
    if not (match.segment >= 0).any():
        return net.get_cached(build_defaults)
    segment_of_item = np.maximum(match.segment, match.similar)
    items = np.flatnonzero(segment_of_item >= 0)
    graph, activity_count = net.graph, len(net.graph.source)
    assert graph.slack is not None and graph.time is not None
    segment, scheduled = segment_of_item[items], match.scheduled[items]
    is_recorded = match.segment[items] >= 0
    end_event = np.concatenate([graph.target, np.arange(graph.event_count)], dtype=np.int64)[items]
    # −1 selects the last item of the arrays of `interactions`, which is for all lines.
    line = np.full(graph.event_count, -1)
    line[end_event] = model.segments.line[segment]

    # Recorded losses include passed-on delay, so they are made rarer where the network adds that.
    odds = np.ones(graph.event_count)
    for activity_kind, odds_by_line in (
        (HEADWAY, interactions.run_odds),
        (TURNAROUND, interactions.start_odds),
    ):
        targets = graph.target[graph.kind == activity_kind]
        odds[targets] = odds_by_line[line[targets]]
    distribution_indices = np.full(len(match.kind), NO_INDEX, np.uint32)
    distributions, item_odds = list[Distribution](), odds[end_event]
    for has_records in (True, False):
        if (is_selected := is_recorded == has_records).any():
            fit = partial(
                model.fit_segment_tables, is_recorded=has_records, is_forecast=is_forecast
            )
            tables, indices = _fit_distinct_tables(
                fit, segment[is_selected], item_odds[is_selected]
            )
            distribution_indices[items[is_selected]] = len(distributions) + indices
            distributions += tables

    # The duration that each table refers to: the recorded median, or else an estimate.
    minimum = np.pad(graph.unfitted_minimum, (0, graph.event_count))[items]
    estimate = np.where(match.kind[items] == RUN_SEGMENT, minimum / _MINIMUM_RUN_SHARE, minimum)
    typical = np.where(is_recorded, model.segments.scheduled[segment] * TICKS_PER_SECOND, estimate)
    offset = np.zeros(len(match.kind), np.int64)
    offset[items] = np.rint(typical) - scheduled
    if is_forecast:
        end_time = graph.time[end_event] // TICKS_PER_SECOND if graph.period is None else None
        seconds = model.group_offsets.sum_offsets(segment, scheduled // TICKS_PER_SECOND, end_time)
        offset[items] += TICKS_PER_SECOND * seconds * is_recorded
    has_no_table = distribution_indices == NO_INDEX
    # The core subtracts the slack from the incoming delay, and this offset cancels that. So a run
    # or a dwell without a table takes its scheduled time, or the user's minimum if that is longer.
    is_in_train = match.representative >= 0
    enforces_minimum = is_in_train & (graph.origins == GIVEN)
    offset[:activity_count] += is_in_train * np.where(
        enforces_minimum & has_no_table[:activity_count], graph.slack.clip(0), graph.slack
    )
    offset[:activity_count] += TICKS_PER_SECOND * match.unreported_shift
    # The tables decide whether a train is early.
    floor = np.where(has_no_table[activity_count:], 0, -core.MAX_DELAY)
    floor[graph.target[is_in_train]] = -core.MAX_DELAY

    if len(unrecorded := np.flatnonzero((match.kind >= 0) & (segment_of_item < 0))):
        defaults = net.get_cached(build_defaults)
        default_indices = np.append(
            defaults.distribution_indices, defaults.start_distribution_indices
        )[unrecorded]
        distribution_indices[unrecorded] = np.where(
            default_indices == NO_INDEX, NO_INDEX, default_indices + len(distributions)
        )
        distributions += defaults.distributions
        rows = unrecorded[unrecorded < activity_count]
        offset[rows] = defaults.offset[rows] if len(defaults.offset) else 0
        events = np.append(graph.target[rows], unrecorded[len(rows) :] - activity_count)
        floor[events] = defaults.floor[events]

    # Headways and inferred turnarounds are enforced at random, with one draw per pair of trains.
    shared_keys = np.zeros(activity_count, np.uint64)
    for mask, probabilities in (
        (graph.kind == HEADWAY, interactions.order_probability),
        (graph.is_inferred, interactions.turnaround_probability),
    ):
        rows = np.flatnonzero(False if mask is None else mask)
        probability_index = line[graph.target[rows]] % len(probabilities)
        distribution_indices[rows] = len(distributions) + probability_index
        distributions += probabilities.tolist()
        shared_keys[rows] = compute_train_pair_keys(net, rows)
    return DelayModel(
        distributions,
        distribution_indices[:activity_count],
        floor=floor,
        start_distribution_indices=distribution_indices[activity_count:],
        start_offset=offset[activity_count:],
        offset=offset[:activity_count],
        enforces_minimum=enforces_minimum,
        shared=shared_keys,
        delay_resolution=model.delay_resolution * TICKS_PER_SECOND * (model.delay_resolution > 1),
        time_resolution=model.time_resolution * TICKS_PER_SECOND,
    )


def _fit_distinct_tables(
    fit_tables: Callable[[IntArray, FloatArray], NDArray[np.int16]],
    segment: IntArray,
    odds: FloatArray,
) -> tuple[list[Distribution], IntArray]:
    """Return the distinct change tables of some items, and each item's index among them.

    Each item has a `segment`, and a factor `odds` on its odds of a loss, as for `fit_tables`.
    """
    distinct_odds, odds_index = np.unique(odds, return_inverse=True)
    pairs, table_index = np.unique(segment * len(distinct_odds) + odds_index, return_inverse=True)
    pair_segments, pair_odds = np.divmod(pairs, len(distinct_odds))
    return list(fit_tables(pair_segments, distinct_odds[pair_odds])), table_index
