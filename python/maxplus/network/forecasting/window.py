"""The time window of a forecast, and the state of each event in it. Times are in ticks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_tick_array, to_ticks
from maxplus._utils.validation import validate_integer
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.forecasting.snapshot import EventKey
from maxplus.network.graph import HEADWAY
from maxplus.network.network import Network, resolve_event_rows

STATE_NAMES = ("coming", "reported", "passed", "cancelled")
COMING, REPORTED, PASSED, CANCELLED = range(len(STATE_NAMES))

_MAX_WINDOW_EVENTS = 5_000_000
_MAX_REPORTED_DELAY = 24 * 60 * TICKS_PER_MINUTE
# In a periodic network, an actual time belongs to the next period if it is at most this early.
_MAX_EARLINESS = 5 * TICKS_PER_MINUTE
# A train has stopped reporting if it is overdue at this many events, and at one by this timeout.
_MIN_OVERDUE_EVENTS = 3
_REPORT_TIMEOUT = 30 * TICKS_PER_MINUTE
# A train that should have ended this long ago no longer delays others.
_TRAIN_EXPIRY = 60 * TICKS_PER_MINUTE


class Reports(NamedTuple):
    """Known delays: for each, the event's row in the network and its period."""

    event: IntArray
    period: IntArray
    delay: IntArray


@dataclass(frozen=True)
class Window:
    """Consecutive periods of a network, unrolled into events and activities without tokens.

    Attributes:
        event: For each event of the window, its row in the network.
        time: Its scheduled time.
        train: A number for its train, which differs between periods.
        running_order: The events of the window, grouped by train and in running order.
        activity: For each activity of the window, its row in the network.
        source: The event of the window at which it starts; `target` is the one at which it ends.
    """

    event: IntArray
    period: IntArray
    time: NDArray[np.int64]
    train: IntArray
    running_order: IntArray
    activity: IntArray
    source: IntArray
    target: IntArray


@dataclass(frozen=True)
class WindowState:
    """What is known of each event of a window.

    Attributes:
        code: An index into `STATE_NAMES`.
        delay: The delay of a past event, and otherwise its train's last known delay.
        min_delay: A lower bound on the delay of a coming event, since it has not happened yet.
        is_tracked: Whether the event's train has any known time.
        is_announced: Whether the event is coming, with `delay` as an announced lower bound.
        is_ignored: For each activity, whether it passes no delay on, as a headway does not if its
            trains were observed in the opposite order.
        missing_share: The share of past events without a report, at points that usually report.
    """

    code: NDArray[np.uint8]
    delay: IntArray
    min_delay: IntArray
    is_tracked: NDArray[np.bool_]
    is_announced: NDArray[np.bool_]
    is_ignored: NDArray[np.bool_]
    missing_share: float


def compute_time_shifts(net: Network, rescheduled: Mapping[str | int, float]) -> IntArray:
    """Return for each event its `rescheduled` time, given in minutes, minus its time in `net`."""
    assert net.graph.time is not None
    times = net.graph.time.copy()
    for event, time in rescheduled.items():
        times[net.event(event)] = to_ticks(time, f'the rescheduled time of "{event}"')
    return times - net.graph.time


def resolve_reports(
    net: Network, times: Mapping[EventKey, float], now: int, time_shifts: IntArray
) -> Reports:
    """Convert actual `times` in minutes to delays in ticks, and infer their missing periods.

    `now` is in ticks. A time after it, or more than a day from the scheduled time, raises
    `InputError`. `time_shifts` is a result of `compute_time_shifts`.
    """
    graph, period_length = net.graph, net.graph.period or 0
    assert graph.time is not None
    keys = [key if isinstance(key, tuple) and len(key) == 2 else (key, None) for key in times]
    valid_rows = range(graph.event_count)
    rows = [key if type(key) is int and key in valid_rows else net.event(key) for key, _ in keys]
    event = np.array(rows, np.int64)
    time = to_tick_array(list(times.values()), "the actual times")
    delay = time - graph.time[event] - time_shifts[event]
    period = np.zeros_like(delay)
    if period_length:
        period = ((delay + min(_MAX_EARLINESS, period_length // 4)) // period_length).clip(0)
    max_period = 2**31 if period_length else 0
    for index, (key, key_period) in enumerate(keys):
        if key_period is not None:
            period[index] = validate_integer(key_period, f'the period of "{key}"', 0, max_period)
    delay -= period * period_length
    for is_invalid, cause in (
        (time > now, f"but now is {format_time(now / TICKS_PER_MINUTE)}"),
        (
            np.abs(delay) > _MAX_REPORTED_DELAY,
            "over a day from its scheduled time. Give minutes after midnight",
        ),
    ):
        if is_invalid.any():
            index = int(is_invalid.argmax())
            name = net.get_event_names([int(event[index])])[0]
            clock_time = format_time(time[index] / TICKS_PER_MINUTE)
            raise InputError(f'"{name}" has the actual time {clock_time}, {cause}')
    return Reports(event, period, delay)


def compute_longest_trip(net: Network) -> int:
    """Return the scheduled duration of the longest trip, in ticks."""
    graph, trip_starts = net.graph, net.get_cached(find_trip_starts)
    assert graph.time is not None
    time = graph.time + trip_starts.periods * (graph.period or 0)
    return int((time - graph.time[trip_starts.first]).max())


def build_window(net: Network, report_periods: IntArray, now: int, end: int) -> Window:
    """Unroll the periods that cover `report_periods`, and all trains from `now` to `end`.

    `now` and `end` are in ticks, and `report_periods` has the period of each report.
    """
    graph, trip_starts = net.graph, net.get_cached(find_trip_starts)
    assert graph.time is not None
    first_period, period_count = 0, 1
    if graph.period is not None:
        start = now - compute_longest_trip(net) - _TRAIN_EXPIRY - int(graph.time.max())
        first_period = max(int(report_periods.min(initial=start // graph.period)), 0)
        last_period = int(report_periods.max(initial=(end - int(graph.time.min())) // graph.period))
        period_count = max(last_period - first_period, 0) + 1
        if (event_count := period_count * graph.event_count) > _MAX_WINDOW_EVENTS:
            raise LimitError(
                f"from the first report to the horizon there are {event_count:,} events, and the "
                f"limit is {_MAX_WINDOW_EVENTS:,}. Give a shorter horizon, or omit old reports"
            )
    # These periods count from `first_period`.
    event_period, event = np.divmod(np.arange(period_count * graph.event_count), graph.event_count)
    activity_count = len(graph.kind)
    source_period, activity = np.divmod(
        np.arange(period_count * activity_count), max(activity_count, 1)
    )
    target_period = source_period + graph.tokens[activity]
    is_inside = target_period < period_count
    activity = activity[is_inside]
    train = factorize(trip_starts.first[event], event_period - trip_starts.periods[event])
    running_keys = train * (int(trip_starts.steps.max()) + 1) + trip_starts.steps[event]
    return Window(
        event=event,
        period=first_period + event_period,
        time=graph.time[event] + (first_period + event_period) * (graph.period or 0),
        train=train,
        running_order=np.argsort(running_keys, kind="stable"),
        activity=activity,
        source=source_period[is_inside] * graph.event_count + graph.source[activity],
        target=target_period[is_inside] * graph.event_count + graph.target[activity],
    )


def infer_state(
    net: Network,
    window: Window,
    now: int | IntArray,
    *,
    implied: Reports,
    reported: Reports,
    cancelled: Sequence[str | int],
    is_rarely_reported: NDArray[np.bool_],
    announced: Reports | None = None,
) -> WindowState:
    """Decide which events of `window` are past at `now`, and bound the delays of the others.

    `is_rarely_reported` marks the network's events that may have happened without a report.
    `cancelled` has the names or rows of cancelled events, and `now` is in ticks. For a window of
    several separate days, it may have an item for each event. `announced` has lower bounds on the
    delays of coming events.
    """
    size, order = len(window.event), window.running_order
    code, delay = np.full(size, COMING, np.uint8), np.zeros(size, np.int64)
    for report_code, reports in ((PASSED, implied), (REPORTED, reported)):
        rows = _find_window_rows(net, window, reports)
        code[rows], delay[rows] = report_code, reports.delay

    is_known, train = code[order] != COMING, window.train[order]
    previous, following, has_previous, has_following = _find_nearest_marked(is_known, train)
    delay[order] = np.where(
        has_following, delay[order[following]], delay[order[previous]] * has_previous
    )
    skipped = order[has_following & ~is_known]
    code[skipped] = PASSED
    is_tracked = np.zeros(size, np.bool_)
    is_tracked[order] = has_previous | has_following
    is_announced = np.zeros(size, np.bool_)
    if announced is not None and len(announced.event):
        rows = _find_window_rows(net, window, announced)
        is_announced[rows] = is_coming = code[rows] == COMING
        delay[rows[is_coming]] = announced.delay[is_coming]
        previous, following, has_previous, has_following = _find_nearest_marked(
            is_announced[order], train
        )
        # Before its first announced event, a train that has reported keeps its last known delay.
        is_affected = has_previous | (has_following & ~is_tracked[order])
        nearest = order[np.where(has_previous, previous, following)[is_affected]]
        rows = order[is_affected]
        delay[rows], is_tracked[rows] = delay[nearest], True
    train_end = np.empty(train.max() + 1, np.int64)
    train_end[train] = (window.time + delay)[order]

    # An event of a tracked train that has no report has not happened, if its point usually reports.
    point = net.get_cached(_factorize_timing_points)[window.event]
    skip_counts, report_counts = (
        np.bincount(point[rows], minlength=point.max() + 1) for rows in (skipped, code == REPORTED)
    )
    usually_reports = ~is_rarely_reported[window.event] & (skip_counts <= report_counts)[point]
    awaits_report = is_tracked & (code == COMING) & usually_reports
    overdue = np.where(awaits_report, now - window.time - delay, 0)
    has_timed_out = np.bincount(window.train, overdue > 0) >= _MIN_OVERDUE_EVENTS
    has_timed_out &= np.bincount(window.train, overdue > _REPORT_TIMEOUT) > 0
    awaits_report &= ~has_timed_out[window.train]
    awaited_counts = np.bincount(window.train, awaits_report)
    has_expired = train_end[window.train] < now - _TRAIN_EXPIRY
    code[(code == COMING) & has_expired & (awaited_counts[window.train] == 0)] = PASSED
    min_delay = np.where(awaits_report, now - window.time, np.iinfo(np.int64).min)
    is_cancelled = np.isin(window.event, resolve_event_rows(net, cancelled, "cancelled"))
    code[is_cancelled & (code != REPORTED)] = CANCELLED
    is_ignored = _find_reversed_headways(net, window, code, delay, is_tracked)
    missing_count = int(usually_reports[skipped].sum())
    missing_share = missing_count / max(missing_count + int(report_counts.sum()), 1)
    return WindowState(code, delay, min_delay, is_tracked, is_announced, is_ignored, missing_share)


def _find_window_rows(net: Network, window: Window, reports: Reports) -> IntArray:
    """Return the row of `window` for each of `reports`."""
    rows: IntArray = (reports.period - window.period[0]) * net.graph.event_count + reports.event
    return rows


def _find_nearest_marked(
    is_marked: NDArray[np.bool_], train: IntArray
) -> tuple[IntArray, IntArray, NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the index of the nearest marked event at or before each event, and at or after it.

    `is_marked` and `train` are in running order. The two masks that follow are true where such an
    event exists in the same train.
    """
    indices = np.arange(len(train))
    previous = np.maximum.accumulate(np.where(is_marked, indices, 0))
    following = np.minimum.accumulate(np.where(is_marked, indices, len(train) - 1)[::-1])[::-1]
    has_previous, has_following = (
        is_marked[nearest] & (train[nearest] == train) for nearest in (previous, following)
    )
    return previous, following, has_previous, has_following


def _factorize_timing_points(net: Network) -> IntArray:
    """Return a number for each event, which is equal for events of the same stop and type."""
    labels = net.event_labels
    if labels is None or not (names := [name for name in ("stop", "type") if name in labels]):
        return np.arange(net.graph.event_count)
    columns = (labels[name].to_physical() for name in names)
    return factorize(*(c.fill_null(0) if c.dtype.is_integer() else c for c in columns))


def _find_reversed_headways(
    net: Network,
    window: Window,
    code: NDArray[np.uint8],
    delay: IntArray,
    is_tracked: NDArray[np.bool_],
) -> NDArray[np.bool_]:
    """Mark all headways between two trains if the second was observed ahead of the first.

    `code`, `delay` and `is_tracked` are as in `WindowState`. The result has an item for each
    activity of `window`.
    """
    rows = np.flatnonzero(net.graph.kind[window.activity] == HEADWAY)
    source, target, time = window.source[rows], window.target[rows], window.time + delay
    is_ahead = is_tracked[target] & (code[target] != COMING)
    is_ahead &= (code[source] == COMING) | (time[source] > time[target])
    pair = factorize(window.train[source], window.train[target])
    is_reversed = np.zeros(len(window.activity), np.bool_)
    is_reversed[rows] = (np.bincount(pair, is_ahead) > 0)[pair]
    return is_reversed
