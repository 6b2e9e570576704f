"""Simulation of the coming events, with the past ones fixed at their actual times."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import MAX_DURATION_MINUTES, TICKS_PER_MINUTE, to_ticks
from maxplus._utils.validation import validate_real
from maxplus.network.delays.diagnostics import ResultAssumption, TransferWaiting
from maxplus.network.delays.job import create_job, select_delay_model
from maxplus.network.delays.model import DelayModel
from maxplus.network.delays.random import RandomDelay
from maxplus.network.delays.simulation import validate_levels
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.delays.waiting import Waiting
from maxplus.network.forecasting.default_model import build_default_model
from maxplus.network.forecasting.median import compute_median
from maxplus.network.forecasting.result import Forecast
from maxplus.network.forecasting.sampling import (
    find_rarely_reported_events,
    replace_median,
    simulate_window,
)
from maxplus.network.forecasting.snapshot import EventKey, Snapshot
from maxplus.network.forecasting.window import (
    CANCELLED,
    COMING,
    PASSED,
    REPORTED,
    build_window,
    compute_longest_trip,
    compute_time_shifts,
    infer_state,
    resolve_reports,
)
from maxplus.network.graph import RUN, TRANSFER
from maxplus.network.network import Network, resolve_event_rows

_MIN_DEFAULT_HORIZON = 120 * TICKS_PER_MINUTE
_END_OF_TIME = 2**62


class InferredTurnaroundsIgnored(
    ResultAssumption, code="inferred_turnarounds_ignored", severity="assumption"
):
    """Without a calibration, a forecast uses only the turnarounds that the source specifies."""

    def __str__(self) -> str:
        return "Inferred turnarounds do not pass on delay."


def forecast(
    net: Network,
    actual: Mapping[EventKey, float] | Snapshot,
    now: float | None = None,
    *,
    horizon: float | None = None,
    waiting: Waiting | None = None,
    delays: RandomDelay | Iterable[RandomDelay] | None = None,
    quantiles: float | Iterable[float] = (),
    runs: int | None = None,
    seed: int = 1,
) -> Forecast:
    """Forecast the delay of each coming event, and whether each connection will hold.

    Actual times are used as they are, even if they imply a duration below a minimum. A train that
    has reported is assumed to keep reporting, so its events without a report have not happened yet.

    Unless `delays` is given, a running train's median is its current delay, and moves towards the
    simulated median only as far as a calibration has shown that to be more accurate. Without one,
    it changes as the reported delays of the line's earlier trains did.

    Args:
        net: A network with times. Its calibration is used, if it has one.
        actual: The actual time of each reported event, in minutes after midnight by name or row, or
            a `Snapshot`. In a periodic network, a time belongs to the last period in which the
            event is scheduled at most five minutes after it. The key `(event, period)` overrides
            that.
        now: The current time. By default that of the snapshot, or the latest actual time.
        horizon: The minutes after `now` to forecast. By default the rest of a single day; in a
            periodic network the duration of the longest trip, and at least two hours.
        waiting: How long trains wait for their feeders; by default not at all.
        delays: Distributions of primary delays, as for `simulate`. They replace the calibration, or
            the default model in which delays mostly persist.
        quantiles: Levels at which to report quantiles of the delay, besides 0.1, 0.5 and 0.9.
        runs: The number of simulation runs. By default from 1,024 for a small network down to 256
            for a national one.
        seed: The random seed.

    Returns:
        Quantiles of the delay of each event and train, and the probability of each connection.

    Raises:
        InputError: `net` has no times, an event does not exist, or an actual time is after `now` or
            more than a day from the scheduled time.
        LimitError: The periods from the first report to the horizon have over five million events.

    Notes:
        Time is proportional to `runs` and to the coming events and activities within the horizon.

    Examples:
        A train leaves 8 minutes late. Without further random delays, it recovers its slack.

        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays(
        ...     [0], [1], [9], None, time=[480, 490], kind="run", names=["dep", "arr"]
        ... )
        >>> result = mp.network.forecast(net, {"dep": 488}, delays=[])
        >>> result.events.select("name", "state", "q50").rows()
        [('dep', 'reported', 8.0), ('arr', 'coming', 7.0)]
    """
    get_core_timetable(net)
    snapshot, now = _resolve_snapshot(actual, now)
    now_ticks, graph = to_ticks(now, "now"), net.graph
    if not graph.event_count:
        raise InputError("the network has no events to forecast")
    levels = tuple(sorted({0.1, 0.5, 0.9, *validate_levels(quantiles, "quantiles", 0, 1)}))
    end = _compute_end_time(net, now_ticks, horizon)
    waiting = Waiting.never() if waiting is None else waiting
    model = net.get_cached(_build_model) if delays is None else select_delay_model(net, delays)
    job = create_job(net, model, waiting, seed=seed)

    time_shifts = compute_time_shifts(net, snapshot.rescheduled)
    implied = resolve_reports(net, snapshot.implied, now_ticks, time_shifts)
    reported = resolve_reports(net, snapshot.actual, now_ticks, time_shifts)
    announced = resolve_reports(net, snapshot.announced, _END_OF_TIME, time_shifts)
    report_periods = np.concatenate([implied.period, reported.period, announced.period])
    window = build_window(net, report_periods, now_ticks, end)
    window = replace(window, time=window.time + time_shifts[window.event])
    is_rarely_reported = find_rarely_reported_events(graph, model)
    is_rarely_reported[resolve_event_rows(net, snapshot.unmonitored, "unmonitored")] = True
    state = infer_state(
        net,
        window,
        now_ticks,
        implied=implied,
        reported=reported,
        cancelled=snapshot.cancelled,
        is_rarely_reported=is_rarely_reported,
        announced=announced,
    )
    is_listed = (window.time <= end) | (state.code != COMING)
    sample = simulate_window(job, window, state, is_listed, levels, runs)
    delay_quantiles, diagnostics = sample.quantiles, list[Diagnostic](model.diagnostics)
    if delays is None and (graph.kind == RUN).any():
        median_column = levels.index(0.5)
        median = compute_median(
            net, job, window, state, is_listed, delay_quantiles[:, median_column]
        )
        delay_quantiles = replace_median(delay_quantiles, median_column, median)
    # An event of an untracked train counts as past once its median time is.
    code, median_time = state.code.copy(), window.time + delay_quantiles[:, levels.index(0.5)]
    code[(code == COMING) & (median_time < now_ticks)] = PASSED
    is_upcoming = (code == COMING) | ((code == CANCELLED) & (window.time >= now_ticks))
    is_open_transfer = graph.kind[window.activity] == TRANSFER
    is_open_transfer &= (is_upcoming & (window.time <= end))[window.target]
    # A connection is past once its departure is due and its passengers have had time to change.
    ready_time = median_time[window.source] + graph.minimum[window.activity]
    is_open_transfer &= (window.time[window.target] >= now_ticks) | (ready_time > now_ticks)
    if graph.period is not None:
        is_listed &= is_upcoming | (code == REPORTED)
    if is_open_transfer.any():
        diagnostics.append(TransferWaiting(waiting=waiting))
    if not model.coverage and graph.is_inferred is not None and graph.is_inferred.any():
        diagnostics.append(InferredTurnaroundsIgnored())
    return Forecast(
        network=net,
        now=now,
        waiting=waiting,
        runs=sample.runs,
        seed=job.seed,
        quantiles=levels,
        is_listed=is_listed,
        _diagnostics=(*diagnostics, *snapshot.diagnostics),
        _coverage=model.coverage,
        _window=window,
        _state=replace(state, code=code),
        _delay_quantiles=delay_quantiles,
        _transfers=np.flatnonzero(is_open_transfer),
        _hold_probabilities=sample.hold_probabilities[is_open_transfer],
    )


def _resolve_snapshot(actual: object, now: float | None) -> tuple[Snapshot, float]:
    """Validate `actual` and `now` of `forecast`, and return the snapshot and the current time."""
    if isinstance(actual, Snapshot):
        return actual, validate_real(actual.now if now is None else now, "now")
    if not isinstance(actual, Mapping):
        raise InputError(
            'actual must be like {"S1 Aby dep": 487.5}, or a Snapshot, not '
            f"{type(actual).__name__}"
        )
    if now is None and not actual:
        raise InputError("without any actual time, give now")
    if now is None:
        now = max(validate_real(time, f'the time of "{event}"') for event, time in actual.items())
    now = validate_real(now, "now")
    return Snapshot(actual, now), now


def _compute_end_time(net: Network, now: int, horizon: float | None) -> int:
    """Return the tick up to which events are forecast, for a `horizon` in minutes.

    `now` is in ticks. Without a `horizon`, the default that `forecast` describes applies.
    """
    if horizon is not None:
        return now + to_ticks(validate_real(horizon, "horizon", 0, MAX_DURATION_MINUTES), "horizon")
    if net.graph.period is None:
        return _END_OF_TIME
    return now + max(compute_longest_trip(net), _MIN_DEFAULT_HORIZON)


def _build_model(net: Network) -> DelayModel:
    """Return the model of the network's calibration, or else the default model of a forecast."""
    if net.calibration is None:
        return build_default_model(net)
    model: DelayModel = net.calibration.make_delay_model(net, is_forecast=True)
    return model
