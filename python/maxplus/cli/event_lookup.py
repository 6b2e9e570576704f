"""The lookup of an event from text such as "RE1 Varden 7:02": a line or trip, a stop and a time."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io import parse
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list, format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.network import Network

_EVENT_TYPES = {
    **dict.fromkeys(("arr", "arrival", "arrives", "arriving"), "arrival"),
    **dict.fromkeys(("dep", "departure", "departs", "departing"), "departure"),
    "pass": "pass",
}
_FILLER_WORDS = ("line", "trip", "train", "stop", "at", "from")
_TIME = re.compile(r"\d{0,3}:\d\d(:\d\d)?")
_MAX_WORDS = 40
_MAX_SUGGESTIONS = 4
_USAGE_HINT = (
    'Name an event by line or trip, stop and time, such as "RE1 Varden 7:02", or by its row, such '
    'as "#12"'
)

type _Events = NDArray[np.intp]


@dataclass(frozen=True)
class EventMatch:
    """The index of an event, and its period if the text had a time of day that determines it."""

    event: int
    period: int | None = None


def _normalize_words(text: str) -> list[str]:
    """Split `text` into words, without case, accents and commas."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return unaccented.replace(",", " ").split()


@dataclass(frozen=True)
class _LabelIndex:
    """The labels of the lines and trips (`services`) and of the stops, by normalised spelling."""

    services: dict[str, list[str]]
    stops: dict[str, list[str]]


def _build_label_index(net: Network) -> _LabelIndex:
    """Index the line, trip and stop labels of `net` by their normalised spelling."""

    def group_by_spelling(*columns: str) -> dict[str, list[str]]:
        labels = pl.concat([net.events[column] for column in columns]).drop_nulls().unique().sort()
        spellings: dict[str, list[str]] = {}
        for label in labels:
            spellings.setdefault(" ".join(_normalize_words(label)), []).append(label)
        return spellings

    services = group_by_spelling("line", "trip")
    by_train_number: dict[str, list[str]] = {}
    # A train number also selects its trip without the line in front of it.
    for spelling, labels in services.items():
        if (number := spelling.rpartition(" ")[2]).isdecimal() and number != spelling:
            by_train_number.setdefault(number, []).extend(labels)
    return _LabelIndex(by_train_number | services, group_by_spelling("stop"))


def find_event(net: Network, text: str, preferred_type: str = "departure") -> EventMatch:
    """Return the one event that `text` names, or raise an `InputError` that suggests some.

    `preferred_type` chooses between a train's arrival and its departure at the same stop.
    """
    text = text.strip()
    if len(exact := np.flatnonzero((net.events["name"] == text).to_numpy())):
        return EventMatch(int(exact[0]))
    if row := re.fullmatch(r"#([0-9]{1,12})", text):
        return EventMatch(net.event(int(row[1])))
    index, words = net.get_cached(_build_label_index), _normalize_words(text)
    if not (index.services or index.stops):
        return EventMatch(net.event(text))
    if not 0 < len(words) <= _MAX_WORDS:
        raise InputError(f'no event "{text}". {_USAGE_HINT}')
    # A trip's name may itself contain a time, so the words are first matched unchanged.
    time, event_type = None, None
    events = _match_events(net, _iter_interpretations(words))
    if len(events) == 0 and (type_words := [word for word in words if word in _EVENT_TYPES]):
        event_type = _EVENT_TYPES[type_words[-1]]
        words = _remove_last(words, type_words[-1])
        events = _match_events(net, _iter_interpretations(words))
    if len(events) == 0 and (times := [word for word in words if _TIME.fullmatch(word)]):
        time = times[-1]
        words = _remove_last(words, time)
        events = _match_events(net, _iter_interpretations(words))
    if len(events) == 0:
        similar_events = _match_events(net, _correct_spelling(index, words))
        similar_events = _filter_by_type(net, similar_events, event_type)
        if len(similar_events) == 0:
            return EventMatch(_find_by_name(net, text))
        raise InputError(
            f'no event "{text}". Did you mean {_format_candidates(net, similar_events, time)}?'
        )
    candidates = _filter_by_type(net, events, event_type)
    if time is not None:
        candidates = candidates[_compute_distances(net, candidates, time) < _get_precision(time)]
    if len(candidates) == 0:
        raise InputError(
            f'no event "{text}". Did you mean {_format_candidates(net, events, time)}?'
        )
    candidates = _disambiguate_call(net, candidates, preferred_type)
    if len(candidates) > 1:
        raise InputError(
            f'"{text}" could be any of {format_count(len(candidates), "event")}, such as '
            f"{_format_candidates(net, candidates, time)}. Give its full name, or add a time or a "
            "trip"
        )
    return EventMatch(int(candidates[0]), _compute_period(net, int(candidates[0]), time))


def _find_by_name(net: Network, text: str) -> int:
    """Return the event with exactly this name, or raise an error that includes the usage hint."""
    try:
        return net.event(text)
    except InputError as error:
        raise InputError(f"{error} {_USAGE_HINT}") from None


def _remove_last(words: list[str], word: str) -> list[str]:
    """Return `words` without the last occurrence of `word`."""
    last = len(words) - 1 - words[::-1].index(word)
    return words[:last] + words[last + 1 :]


def _iter_interpretations(words: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each split of `words` into (line or trip, stop), of which either may be empty."""
    content_words = [word for word in words if word not in _FILLER_WORDS]
    if "line" in words or "stop" in words:
        # "line 3 stop 12" must not be read as line 12 at stop 3.
        is_stop_first = next(word for word in words if word in ("line", "stop")) == "stop"
        orders = [is_stop_first and (words[0] == "stop" or "line" in words)]
    else:
        orders = [False, True]
    for is_stop_first in orders:
        for parts in (words, content_words):
            for split in range(len(parts) + 1):
                head, tail = " ".join(parts[:split]), " ".join(parts[split:])
                yield (tail, head) if is_stop_first else (head, tail)


def _match_events(net: Network, interpretations: Iterable[tuple[str, str]]) -> _Events:
    """Return the events of the first (line or trip, stop) in `interpretations` that has any.

    Both texts are normalised spellings, and an empty one matches anything. The result has rows of
    `net.events`, and is empty without a match.
    """
    index = net.get_cached(_build_label_index)
    for service, stop in interpretations:
        names, stops = index.services.get(service), index.stops.get(stop)
        if (service and not names) or (stop and not stops) or not (service or stop):
            continue
        conditions = [pl.col("line").is_in(names) | pl.col("trip").is_in(names)] if names else []
        conditions += [pl.col("stop").is_in(stops)] if stops else []
        events = net.events.select(pl.arg_where(pl.all_horizontal(conditions))).to_series()
        if len(events):
            return events.to_numpy().astype(np.intp)
    return np.empty(0, np.intp)


def _correct_spelling(index: _LabelIndex, words: list[str]) -> list[tuple[str, str]]:
    """Return the interpretations of `words` with known labels substituted, the closest first."""

    def find_similar(text: str, labels: dict[str, list[str]]) -> list[tuple[float, str]]:
        """Return (score, label) for the few `labels` that resemble or contain `text`."""
        if not text or text in labels:
            return [(len(text), text)]
        # Comparing `text` with every trip of a national timetable would take minutes.
        candidates = [name for name in labels if len(labels) < 3000 or name[:2] == text[:2]][:3000]
        similar = difflib.get_close_matches(text, candidates, n=3)
        containing = [name for name in labels if len(text) > 2 and text in name][:3]
        ratios = [(difflib.SequenceMatcher(None, text, name).ratio(), name) for name in similar]
        return [
            (len(text) * ratio, name)
            for ratio, name in ratios + [(0.9, name) for name in containing]
        ]

    scored = [
        (service_score + stop_score - (not service or not stop), similar_service, similar_stop)
        for service, stop in list(dict.fromkeys(_iter_interpretations(words)))[:24]
        for service_score, similar_service in find_similar(service, index.services)
        for stop_score, similar_stop in find_similar(stop, index.stops)
    ]
    return [(service, stop) for _, service, stop in sorted(scored, reverse=True)]


def _filter_by_type(net: Network, events: _Events, event_type: str | None) -> _Events:
    """Return those `events` that have `event_type`, or all of them if it is `None`."""
    if event_type is None:
        return events
    has_type: NDArray[np.bool_] = net.get_event_table(events)["type"].to_numpy() == event_type
    return events[has_type]


def _disambiguate_call(net: Network, events: _Events, preferred_type: str) -> _Events:
    """Reduce `events` to that of `preferred_type` if they are one call's arrival and departure."""
    table = net.get_event_table(events)
    is_one_call = table["trip"].null_count() == 0 and table.n_unique(["trip", "stop"]) == 1
    if is_one_call and table["type"].sort().to_list() == ["arrival", "departure"]:
        return _filter_by_type(net, events, preferred_type)
    return events


def _parse_ticks(time: str) -> int:
    """Parse `H:MM`, `H:MM:SS` or `:MM` into ticks."""
    try:
        return round(parse.parse_time(f"0{time}" if time[0] == ":" else time) * TICKS_PER_MINUTE)
    except ValueError as error:
        raise InputError(f'"{time}" {error}') from None


def _get_precision(time: str) -> int:
    """Return the length in ticks of the interval that `time` denotes: a minute, or a second."""
    return TICKS_PER_MINUTE if time.count(":") == 1 else 1000


def _compute_offsets(net: Network, events: _Events, time: str) -> NDArray[np.int64]:
    """Return the ticks by which each event, in its nearest period, comes after `time`."""
    graph = net.graph
    assert graph.time is not None
    offset: NDArray[np.int64] = graph.time[events] - _parse_ticks(time)
    period = graph.period or (60 * TICKS_PER_MINUTE if time[0] == ":" else 0)
    return (offset + period // 2) % period - period // 2 if period else offset


def _compute_distances(net: Network, events: _Events, time: str) -> NDArray[np.int64]:
    """Return each event's distance from `time`, which is below the precision only on a match.

    `time` is text such as `7:02`, and distances are in ticks. The precision is that of
    `_get_precision`.
    """
    offset = _compute_offsets(net, events, time)
    return np.where(offset < 0, _get_precision(time) - offset, offset)


def _compute_period(net: Network, event: int, time: str | None) -> int | None:
    """Return the period in which `event` is at `time`, if `time` determines one.

    `time` is text such as `7:02`. The result is `None` without it, for `:MM`, and for a network
    without a period.
    """
    graph = net.graph
    if time is None or time[0] == ":" or graph.period is None or graph.time is None:
        return None
    actual = _parse_ticks(time) + int(_compute_offsets(net, np.array([event]), time)[0])
    if (period := (actual - int(graph.time[event])) // graph.period) < 0:
        raise InputError(f'"{net.get_event_names([event])[0]}" at {time} is before period 0')
    return period


def _format_candidates(net: Network, events: _Events, time: str | None) -> str:
    """List the first few `events` with their times, the nearest to `time` first."""
    times = net.get_event_table(events)["time"].to_numpy()
    order = np.argsort(times, kind="stable")
    if time is not None:
        times = (_parse_ticks(time) + _compute_offsets(net, events, time)) / TICKS_PER_MINUTE
        order = np.argsort(_compute_distances(net, events, time), kind="stable")
    nearest = order[:_MAX_SUGGESTIONS]
    pairs = zip(net.get_event_names(events[nearest]), times[nearest], strict=True)
    return format_list(
        (f'"{name}" ({format_time(minutes)})' for name, minutes in pairs), conjunction="or"
    )
