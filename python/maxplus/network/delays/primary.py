"""Primary delays that the user specifies."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from maxplus._core import delay as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_duration
from maxplus._utils.ticks import MAX_MINUTES, to_ticks
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.network.delays.timetable import MAX_PERIOD, validate_period
from maxplus.network.graph import EventGraph
from maxplus.network.network import Network


@dataclass(frozen=True)
class PrimaryDelay:
    """A delay with an external cause, of either one event or one activity.

    Attributes:
        minutes: The event's minimum delay, or the time that the activity needs above its minimum.
        event: The event's name or row.
        activity: The activity's row; see `Network.activity`.
        period: The period of the event, or of the event at which the activity starts.

    Raises:
        InputError: Not exactly one of `event` and `activity` is set, or `minutes` is negative.
    """

    minutes: float
    _: KW_ONLY
    event: str | int | None = None
    activity: int | None = None
    period: int = 0

    def __post_init__(self) -> None:
        if (self.event is None) == (self.activity is None):
            raise InputError("a primary delay needs either an event or an activity")
        subject = f"activity {self.activity}" if self.event is None else f'event "{self.event}"'
        minutes = validate_real(self.minutes, f"the delay of {subject}", -math.inf, MAX_MINUTES)
        if minutes < 0:
            raise InputError(
                f"the delay of {subject} is {self.minutes}, but a delay cannot be negative: "
                "no event happens before its scheduled time"
            )
        object.__setattr__(self, "minutes", minutes)
        period = validate_integer(self.period, f"the period of {subject}", 0, MAX_PERIOD)
        object.__setattr__(self, "period", period)


type PrimaryDelays = Mapping[Any, float] | PrimaryDelay | Iterable[PrimaryDelay]


def resolve_primary_delays(net: Network, delays: PrimaryDelays) -> tuple[PrimaryDelay, ...]:
    """Validate `delays` against `net`, and return them without duplicates, with rows for names."""
    if isinstance(delays, Mapping):
        items = [_make_event_delay(key, minutes) for key, minutes in delays.items()]
    else:
        items = list(delays) if isinstance(delays, Iterable) else [delays]
    resolved: dict[tuple[object, ...], PrimaryDelay] = {}
    for delay in items:
        if not isinstance(delay, PrimaryDelay):
            raise InputError(
                f"delays must be like {{event: minutes}} or a list of PrimaryDelay, not {delay!r}"
            )
        validate_period(net, delay.period, "the period of a delay")
        if delay.event is not None:
            delay = replace(delay, event=net.event(delay.event))
        else:
            row = validate_integer(delay.activity, "the activity", 0, len(net.graph.source) - 1)
            delay = replace(delay, activity=row)
        if resolved.setdefault((delay.event, delay.activity, delay.period), delay) != delay:
            raise InputError(f"two different delays are given for {_format_subject(net, delay)}")
    return tuple(resolved.values())


def _make_event_delay(key: Any, minutes: float) -> PrimaryDelay:
    """Return the delay for one item of a mapping, whose `key` is `event` or `(event, period)`."""
    event, period = key if isinstance(key, tuple) and len(key) == 2 else (key, 0)
    return PrimaryDelay(minutes, event=event, period=period)


def check_delays_within_horizon(delays: Iterable[PrimaryDelay], horizon: int | None) -> None:
    """Raise `InputError` if a delay is in period `horizon` or later."""
    last_period = max((delay.period for delay in delays), default=0)
    if horizon is not None and last_period >= horizon:
        raise InputError(
            f"a delay is in period {last_period}, but periods={horizon} covers only 0 to "
            f"{horizon - 1}"
        )


def compute_start_time(graph: EventGraph, delay: PrimaryDelay) -> int:
    """Return the tick from which the resolved `delay` acts. Earlier events are not affected."""
    assert graph.time is not None
    event = graph.source[delay.activity or 0] if delay.event is None else int(delay.event)
    # A delayed activity leaves its source event unchanged, so it starts one tick after it.
    return int(graph.time[event]) + delay.period * (graph.period or 0) + (delay.event is None)


def to_core_primary(delays: Iterable[PrimaryDelay]) -> core.PrimaryDelays:
    """Convert delays from `resolve_primary_delays` to the core's (row, period, ticks) lists."""
    events: list[tuple[int, int, int]] = []
    activities: list[tuple[int, int, int]] = []
    for delay in delays:
        output, row = (activities, delay.activity) if delay.event is None else (events, delay.event)
        output.append((int(row or 0), delay.period, to_ticks(delay.minutes, "a delay")))
    return core.PrimaryDelays(events, activities)


def _format_subject(net: Network, delay: PrimaryDelay) -> str:
    """Name the event or activity of a resolved delay, with its period unless that is 0."""
    period = f" in period {delay.period}" if delay.period else ""
    if delay.event is None:
        return net.format_activity_label(delay.activity or 0) + period
    return f'"{net.get_event_names([int(delay.event)])[0]}"{period}'


def describe_primary_delay(net: Network, delay: PrimaryDelay) -> str:
    """Describe a resolved delay in a clause such as `"S1 Aby dep" is 5 min late`."""
    amount = format_duration(delay.minutes)
    effect = f"needs {amount} more than its minimum" if delay.event is None else f"is {amount} late"
    return f"{_format_subject(net, delay)} {effect}"
