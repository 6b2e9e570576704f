"""Distributions of random primary delays, and their assignment to activities."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from maxplus._core import delay as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import (
    format_count,
    format_decimal,
    format_duration,
    format_suggestion,
)
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_tick_array
from maxplus._utils.validation import (
    reject_where,
    validate_choice,
    validate_number_array,
    validate_real,
)
from maxplus.network.delays.diagnostics import DelayAssumption
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.delays.matching import RuleMatches, match_rules
from maxplus.network.delays.model import NO_INDEX, DelayModel, Distribution
from maxplus.network.delays.trains import find_event_modes, find_first_departures
from maxplus.network.graph import DWELL, KINDS, RUN
from maxplus.network.network import Network
from maxplus.timetable.trip_data import MODES

# Limits of the attributes of `RandomDelay`. Times are in minutes.
MAX_MEAN = core.MAX_MEAN / TICKS_PER_MINUTE
MAX_OBSERVED = 24 * 60
MAX_SHARE = 100
MAX_PER_HOUR = 60

START = "start"
DELAY_KINDS = (*KINDS, START)
# Matching distinguishes the inferred turnarounds, as one more kind, from those of the source.
_INFERRED = "inferred turnaround"
_ITEM_KINDS = (*DELAY_KINDS, _INFERRED)
# The assumptions describe this many distributions, and only count the others.
_MAX_DESCRIBED_DELAYS = 7
_POISSON_TABLE_SIZE = 512


@dataclass(frozen=True, repr=False, kw_only=True)
class RandomDelay:
    """The distribution of the time that activities need above their minimum.

    Each activity draws independently in each period. Create an instance with `exponential`,
    `proportional` or `observed`.

    Attributes:
        mean: The mean of an exponential delay, in minutes.
        share: The mean of an exponential delay, as a share of the activity's minimum.
        probability: The probability that an exponential delay occurs.
        table: Pairs of an observed delay in minutes and its weight.
        kind: The kind of the activities that are delayed, or "start" to delay each train's first
            departure. `None` selects runs and dwells, or "other" in a network without those.
        line: Selects only activities that start at an event of this line.
        stop: Selects only activities that start at an event at this stop.
        per_hour: The expected number of exponential delays per hour of an activity's minimum. A
            train may then be early at points where it has no scheduled dwell, so that the number
            of timing points hardly affects its delay.
        mode: Selects only activities that start at an event of this mode, such as "metro".
        link_probability: Given in place of a distribution, with the kind "turnaround": the
            probability that an inferred turnaround passes delay on. It selects no turnaround that
            the source states, and none that is scheduled below its minimum.
    """

    mean: float | None = None
    share: float | None = None
    probability: float = 1.0
    table: tuple[tuple[float, float], ...] = ()
    kind: str | None = None
    line: str | None = None
    stop: str | None = None
    per_hour: float | None = None
    mode: str | None = None
    link_probability: float | None = None

    def __post_init__(self) -> None:
        try:
            minutes, weights = np.array(self.table, np.float64).reshape(len(self.table), 2).T
        except TypeError, ValueError:
            raise InputError(
                "the table of a random delay must be pairs (minutes, weight)"
            ) from None
        table = _make_frequency_table(minutes, weights) if len(minutes) else ()
        object.__setattr__(self, "table", table)
        sizes = self.mean, self.share, self.link_probability, self.table or None
        if sum(size is not None for size in sizes) != 1:
            raise InputError("create a RandomDelay with exponential, proportional or observed")
        limits = {"mean": MAX_MEAN, "share": MAX_SHARE, "probability": 1, "per_hour": MAX_PER_HOUR}
        for name, max_value in (limits | {"link_probability": 1}).items():
            if (value := getattr(self, name)) is not None or name == "probability":
                number = validate_real(value, f"the {name} of a random delay", 0, max_value)
                object.__setattr__(self, name, number)
        if self.kind is not None:
            validate_choice(self.kind, "kind", DELAY_KINDS)
        if self.mode is not None:
            validate_choice(self.mode, "mode", MODES)
        if self.link_probability is not None and (self.kind, self.per_hour) != ("turnaround", None):
            raise InputError('link_probability needs the kind "turnaround", and no per_hour')
        if self.kind == START and self.share is not None:
            raise InputError("a start has no minimum to take a share of. Give its delay in minutes")
        if self.per_hour is not None and (self.table or self.kind == START):
            raise InputError('per_hour needs an exponential delay, and a kind other than "start"')
        for name in ("line", "stop"):
            if not isinstance(label := getattr(self, name), str | None):
                raise InputError(f"the {name} of a random delay must be text, not {label!r}")

    @classmethod
    def exponential(
        cls,
        mean: float,
        *,
        probability: float = 1.0,
        kind: str | None = None,
        line: str | None = None,
        stop: str | None = None,
        per_hour: float | None = None,
    ) -> RandomDelay:
        """Create an exponential delay with a mean in minutes.

        Args:
            mean: The mean of the delay, if it occurs, in minutes, from 0 to 360.
            probability: The probability that it occurs, from 0 to 1.
            kind: The kind of activity to delay: "run", "dwell", "turnaround", "headway",
                "transfer", "other" or "coupling"; or "start" for each train's first departure. By
                default runs and dwells.
            line: Delay only activities that start on this line.
            stop: Delay only activities that start at this stop.
            per_hour: The expected number of delays per hour of an activity's minimum, from 0 to 60.
                By default an activity has at most one delay, whatever its length.

        Returns:
            The distribution, for the argument `delays` of `simulate`.

        Raises:
            InputError: A number is out of range, `kind` is unknown, `line` or `stop` is not text,
                or `per_hour` is combined with the kind "start".
        """
        return cls(
            mean=mean, probability=probability, kind=kind, line=line, stop=stop, per_hour=per_hour
        )

    @classmethod
    def proportional(
        cls,
        share: float,
        *,
        probability: float = 1.0,
        kind: str | None = None,
        line: str | None = None,
        stop: str | None = None,
    ) -> RandomDelay:
        """Create an exponential delay whose mean is proportional to each activity's minimum.

        Args:
            share: The mean of the delay, if it occurs, as a share of the minimum, from 0 to 100:
                0.2 for 20%.
            probability: The probability that it occurs, from 0 to 1.
            kind: The kind of activity to delay: "run", "dwell", "turnaround", "headway",
                "transfer", "other" or "coupling". By default runs and dwells.
            line: Delay only activities that start on this line.
            stop: Delay only activities that start at this stop.

        Returns:
            The distribution, for the argument `delays` of `simulate`.

        Raises:
            InputError: A number is out of range, `line` or `stop` is not text, or `kind` is unknown
                or "start", which has no minimum.
        """
        return cls(share=share, probability=probability, kind=kind, line=line, stop=stop)

    @classmethod
    def observed(
        cls,
        minutes: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        kind: str | None = None,
        line: str | None = None,
        stop: str | None = None,
    ) -> RandomDelay:
        """Create an empirical distribution.

        Args:
            minutes: The observed delays, including those of 0, each from 0 to 1,440.
            weights: The frequency of each delay, from 0 to 1e100; by default 1.
            kind: The kind of activity to delay, or "start", as for `exponential`; by default runs
                and dwells.
            line: Delay only activities that start on this line.
            stop: Delay only activities that start at this stop.

        Returns:
            The distribution, for the argument `delays` of `simulate`.

        Raises:
            InputError: A delay or a weight is out of range, their numbers differ, no delay has a
                weight above 0, `kind` is unknown, or `line` or `stop` is not text.
        """
        return cls(table=_make_frequency_table(minutes, weights), kind=kind, line=line, stop=stop)

    def __str__(self) -> str:
        return f"{_format_selection(self)}: {_format_distribution(self)}"

    def __repr__(self) -> str:
        return f"<RandomDelay for {self}>"


def _format_selection(delay: RandomDelay) -> str:
    """Describe the activities that `delay` selects, such as `runs of line "S1"`."""
    plurals = {None: "runs and dwells", "other": "other activities"}
    line = "" if delay.line is None else f' of line "{delay.line}"'
    stop = "" if delay.stop is None else f' at "{delay.stop}"'
    mode = "" if delay.mode is None else f"{delay.mode} "
    kind = delay.kind if delay.link_probability is None else _INFERRED
    return mode + plurals.get(kind, f"{kind}s") + line + stop


def _format_distribution(delay: RandomDelay) -> str:
    """Describe the distribution of `delay`, such as `exponential with a mean of 2 min`."""
    if delay.link_probability is not None:
        return f"pass delay on in {delay.link_probability:.0%} of cases"
    if delay.table:
        total_weight = math.fsum(weight for _, weight in delay.table)
        mean = math.fsum(minutes * weight for minutes, weight in delay.table) / total_weight
        values = format_count(len(delay.table), "value")
        return f"one of {values}, {format_rounded_duration(mean)} on average"
    if not (delay.probability and (delay.mean or delay.share)):
        return "none"
    size = format_duration(delay.mean or 0)
    if delay.share is not None:
        size = f"{format_decimal(100 * delay.share)}% of the minimum"
    frequency = "" if delay.probability == 1 else f"with probability {delay.probability:g}, "
    if delay.per_hour is not None:
        frequency = f"{delay.per_hour * delay.probability:g} per hour, "
    return f"{frequency}exponential with a mean of {size}"


def _make_frequency_table(
    minutes: ArrayLike, weights: ArrayLike | None
) -> tuple[tuple[float, float], ...]:
    """Validate observed delays, and return the distinct ones in order with their total weights."""
    values = validate_number_array(minutes, "minutes").astype(np.float64)
    is_valid = (values >= 0) & (values <= MAX_OBSERVED)
    reject_where(~is_valid, values, "minutes", f"a delay is from 0 to {MAX_OBSERVED:,} minutes")
    counts = np.ones(len(values))
    if weights is not None:
        counts = validate_number_array(weights, "weights").astype(np.float64)
    if len(counts) != len(values):
        raise InputError(f"minutes has {len(values)} items, but weights has {len(counts)}")
    is_valid = (counts >= 0) & (counts <= 1e100)
    reject_where(~is_valid, counts, "weights", "a weight is a number from 0 to 1e100")
    if not counts.any():
        raise InputError("observed delays need at least one delay with a weight above 0")
    distinct, inverse = np.unique(values, return_inverse=True)
    return tuple(zip(distinct.tolist(), np.bincount(inverse, counts).tolist(), strict=True))


class DelayDistribution(DelayAssumption, code="delay_distribution", severity="assumption"):
    """One distribution of random primary delays."""

    delay: RandomDelay

    def __str__(self) -> str:
        if self.delay.link_probability is not None:
            selection = _format_selection(self.delay)
            return f"The {selection} {_format_distribution(self.delay)}."
        return f"Primary delays of {self.delay}."


class FurtherDistributions(DelayAssumption, code="further_distributions", severity="assumption"):
    """The number of distributions that are not described individually."""

    count: int

    def __str__(self) -> str:
        return f"Primary delays follow {format_count(self.count, 'more distribution')}."


class NoRandomDelays(DelayAssumption, code="no_random_delays", severity="assumption"):
    """The model has no distribution."""

    def __str__(self) -> str:
        return "No activity gets a random delay."


def _to_core_distribution(delay: RandomDelay) -> Distribution:
    """Convert `delay` to the core's form, in ticks. `per_hour` is ignored."""
    if delay.link_probability is not None:
        return delay.link_probability
    if delay.table:
        minutes, weights = np.array(delay.table, np.float64).T
        return to_tick_array(minutes, "minutes"), weights
    if delay.share is not None:
        return delay.probability, delay.share, True
    return delay.probability, (delay.mean or 0.0) * TICKS_PER_MINUTE, False


def _approximate_poisson_sum(delay: RandomDelay, seconds: float) -> Distribution:
    """Return the distribution of the sum of the `per_hour` delays that occur within `seconds`.

    `seconds` is the activity's minimum. If at most one delay is expected, the result is a single
    exponential draw with the exact mean and variance. Otherwise it is a table.
    """
    expected_count = (delay.per_hour or 0) * delay.probability * seconds / 3600
    single_mean = (delay.mean or 0) if delay.share is None else delay.share * seconds / 60
    if expected_count <= 1:
        scale = 1 + expected_count / 2
        return expected_count / scale, min(scale * single_mean, MAX_MEAN) * TICKS_PER_MINUTE, False
    # In units of one delay's mean, the grid has the step h and reaches far into the tail. One delay
    # is split between its two nearest grid points, which preserves its mean. If its transform is φ,
    # that of a Poisson sum with λ expected delays is exp(λ(φ − 1)).
    h = (expected_count + 8 * math.sqrt(expected_count) + 12) / _POISSON_TABLE_SIZE
    grid = h * np.arange(_POISSON_TABLE_SIZE)
    single = np.exp(-grid) * (2 * math.sinh(h / 2)) ** 2 / h
    single[0] = 1 - single[1:].sum()
    weights = np.fft.irfft(np.exp(expected_count * (np.fft.rfft(single) - 1))).clip(0)
    return to_tick_array(np.minimum(grid * single_mean, MAX_OBSERVED), "minutes"), weights


def _find_passing_events(net: Network, arrivals: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Return the `arrivals` that have no scheduled dwell time, and the departures that follow."""
    graph = net.graph
    is_arrival = np.zeros(graph.event_count, np.bool_)
    is_arrival[arrivals] = True
    is_zero_dwell = (graph.kind == DWELL) & is_arrival[graph.source]
    is_zero_dwell &= graph.slack == -graph.minimum
    passes = graph.source[(graph.kind == RUN) & is_arrival[graph.source]]
    return np.concatenate([graph.source[is_zero_dwell], graph.target[is_zero_dwell], passes])


def _get_default_kinds(net: Network) -> tuple[str, ...]:
    """Return the kinds of activity that a `RandomDelay` with `kind=None` selects."""
    return ("run", "dwell") if net.graph.has_kind(("run", "dwell")).any() else ("other",)


def filter_applicable_delays(
    net: Network, delays: Iterable[RandomDelay]
) -> tuple[RandomDelay, ...]:
    """Return the `delays` that select any activity of `net`.

    In a network without runs and dwells, a delay of runs is applied to the kind "other".
    """
    delays = [replace(d, kind=_get_default_kinds(net)[0]) if d.kind == "run" else d for d in delays]
    return tuple(compress(delays, match_delays(net, delays).matched))


def _get_selected_kinds(delay: RandomDelay, default_kinds: Sequence[str]) -> Sequence[str]:
    """Return the `_ITEM_KINDS` that `delay` selects; `default_kinds` if it has no kind."""
    if delay.link_probability is not None:
        return (_INFERRED,)
    if delay.kind == "turnaround":
        return delay.kind, _INFERRED
    return default_kinds if delay.kind is None else (delay.kind,)


def mark_uncertain_turnarounds(net: Network) -> NDArray[np.bool_]:
    """Mark the activities that `link_probability` selects: inferred turnarounds with slack ≥ 0."""
    graph = net.graph
    if graph.is_inferred is None or graph.slack is None:
        return np.zeros(len(graph.kind), np.bool_)
    return graph.is_inferred & (graph.slack >= 0)


def match_delays(net: Network, delays: Sequence[RandomDelay]) -> RuleMatches:
    """Find the last of `delays` that selects each item: all activities, then first departures."""
    graph, default_kinds = net.graph, _get_default_kinds(net)
    starts = net.get_cached(find_first_departures)
    kinds = np.concatenate([graph.kind, np.full(len(starts), _ITEM_KINDS.index(START), np.uint8)])
    kinds[np.flatnonzero(mark_uncertain_turnarounds(net))] = _ITEM_KINDS.index(_INFERRED)
    events = np.concatenate([graph.source, starts])
    modes = net.get_cached(find_event_modes)[events]
    if any(delay.line is not None or delay.stop is not None for delay in delays):
        return _match_delays_by_label(net, delays, default_kinds, events, kinds, modes)
    # Without labels, a table by kind and mode suffices.
    has_items = np.zeros((len(_ITEM_KINDS), len(MODES)), np.bool_)
    has_items[kinds, modes] = True
    last_delay, matched = np.full(has_items.shape, -1), np.zeros(len(delays), np.bool_)
    for index, delay in enumerate(delays):
        rows = [_ITEM_KINDS.index(kind) for kind in _get_selected_kinds(delay, default_kinds)]
        columns = slice(None) if delay.mode is None else MODES.index(delay.mode)
        last_delay[rows, columns], matched[index] = index, has_items[rows, columns].any()
    return RuleMatches(last_delay[kinds, modes], matched)


def _match_delays_by_label(
    net: Network,
    delays: Sequence[RandomDelay],
    default_kinds: Sequence[str],
    events: NDArray[np.intp],
    kinds: NDArray[np.uint8],
    modes: NDArray[np.uint8],
) -> RuleMatches:
    """Match `delays` by line, stop, kind and mode.

    Each item has a source in `events`, which are rows of `net.events`, an index into `_ITEM_KINDS`
    in `kinds`, and one into `MODES` in `modes`. A delay without a kind selects the `default_kinds`.
    """
    items = net.events.select("line", "stop")[events].with_columns(
        kind=pl.Series(_ITEM_KINDS).gather(kinds), mode=pl.Series(MODES).gather(modes)
    )
    # A delay has one rule for each kind that it selects.
    selected_kinds = [_get_selected_kinds(delay, default_kinds) for delay in delays]
    rules = [
        (delay.line, delay.stop, kind, delay.mode)
        for delay, delay_kinds in zip(delays, selected_kinds, strict=True)
        for kind in delay_kinds
    ]
    delay_of_rule = np.repeat(np.arange(len(delays)), list(map(len, selected_kinds)))
    matches = match_rules(items, pl.DataFrame(rules, items.schema, orient="row"))
    matched = np.bincount(delay_of_rule, matches.matched) > 0
    return RuleMatches(np.append(delay_of_rule, -1)[matches.rule], matched)


def describe_unmatched_delay(net: Network, delay: RandomDelay) -> str:
    """Return a clause on why `delay` selects no activity, with a suggestion for a misspelt name."""
    for name in ("line", "stop"):
        known = dict.fromkeys(net.events[name].to_list())
        if (label := getattr(delay, name)) is not None and label not in known:
            candidates = [other for other in known if other is not None][:20_000]
            return f'the network has no {name} "{label}".{format_suggestion(label, candidates)}'
    return f"the network has no {_format_selection(delay)}"


def build_random_model(net: Network, delays: Sequence[RandomDelay]) -> DelayModel:
    """Assign to each activity and each first departure the last of `delays` that selects it."""
    graph, matches = net.graph, match_delays(net, delays)
    if not matches.matched.all():
        cause = describe_unmatched_delay(net, delays[int(matches.matched.argmin())])
        raise InputError(f"a random delay selects no activity: {cause}")
    activity_rules, start_rules = np.split(matches.rule, [len(graph.source)])
    # The cast turns −1 into NO_INDEX.
    distribution_indices = activity_rules.astype(np.uint32)
    start_distribution_indices = np.full(graph.event_count, NO_INDEX, np.uint32)
    first_departures = net.get_cached(find_first_departures)
    start_distribution_indices[first_departures] = start_rules.astype(np.uint32)
    distributions = [_to_core_distribution(delay) for delay in delays]
    floor = np.zeros(graph.event_count, np.int64)
    for index, delay in enumerate(delays):
        if delay.per_hour is not None:
            # Each distinct minimum, in whole seconds, gets its own distribution.
            rows = np.flatnonzero(activity_rules == index)
            seconds = np.rint(graph.minimum[rows].clip(0) * (60 / TICKS_PER_MINUTE))
            distinct, inverse = np.unique(seconds, return_inverse=True)
            distribution_indices[rows] = len(distributions) + inverse
            distributions += [_approximate_poisson_sum(delay, s) for s in distinct.tolist()]
            floor[_find_passing_events(net, graph.target[rows])] = -core.MAX_DELAY
    diagnostics: list[DelayAssumption] = [
        DelayDistribution(delay=delay) for delay in delays[:_MAX_DESCRIBED_DELAYS]
    ]
    if omitted_count := len(delays) - len(diagnostics):
        diagnostics.append(FurtherDistributions(count=omitted_count))
    return DelayModel(
        distributions,
        distribution_indices,
        floor=floor,
        start_distribution_indices=start_distribution_indices,
        diagnostics=tuple(diagnostics) or (NoRandomDelays(),),
    )
