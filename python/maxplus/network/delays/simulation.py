"""Monte Carlo simulation of random primary delays."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.arrays import factorize, find_first_occurrences
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_duration
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus._utils.validation import validate_choice, validate_integer, validate_real
from maxplus.network import tables
from maxplus.network.delays.defaults import resolve_random_delays
from maxplus.network.delays.diagnostics import ResultAssumption
from maxplus.network.delays.executors import run_job, validate_executor, validate_progress
from maxplus.network.delays.formatting import (
    describe_delay_source,
    format_percent,
    format_rounded_duration,
)
from maxplus.network.delays.job import create_job, group_events
from maxplus.network.delays.random import RandomDelay
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.delays.waiting import Waiting, validate_waiting
from maxplus.network.graph import EVENT_TYPES, TRANSFER
from maxplus.network.network import Network

# Columns of statistics, by name.
type _Statistics = dict[str, NDArray[np.float64]]


class UndelayedActivities(ResultAssumption, code="undelayed_activities", severity="assumption"):
    """The number of activities that get no random delay, because it would cause a deadlock."""

    count: int

    def __str__(self) -> str:
        return (
            f"{format_count(self.count, 'activity gets', 'activities get')} no primary delay, "
            "since a delay on a circuit without tokens would cause a deadlock."
        )


class DelayGrowth(Diagnostic, code="delay_growth", severity="warning"):
    """The mean delay, in minutes, grows from the first counted period to the last."""

    first_delay: float
    last_delay: float

    def __str__(self) -> str:
        return (
            f"Delays accumulate: from {format_rounded_duration(self.first_delay)} in the first "
            f"counted period to {format_rounded_duration(self.last_delay)} in the last."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """The result of `simulate`. Times are in minutes, and shares are from 0 to 1.

    The tables `events`, `lines` and `stops` have the same statistics: mean_delay and its two parts
    own and passed_on, the punctual share at each threshold (punctual_3), and the quantiles of the
    delay (q90). A column that ends in _low or _high is a bound of that statistic's confidence
    interval. An early event counts as on time.

    `tables()` has overall, lines, stops, events, transfers, by_period and assumptions. `to_dict()`
    has these and name, verdict, runs, periods, warmup, seed, confidence, event_type, calibrated,
    waiting, punctuality, mean_delay, own, passed_on and missed_share.

    Attributes:
        network: The network.
        delays: The distributions of the primary delays; empty if a calibration was used.
        waiting: The waiting rule.
        runs: The number of runs.
        periods: The number of periods that each run counts.
        warmup: The number of periods that are simulated before them, and not counted.
        seed: The random seed.
        thresholds: An event is punctual at a threshold if its delay does not exceed it.
        quantiles: The levels of the reported quantiles.
        confidence: The level of the confidence intervals.
        event_type: The type of the events that `overall`, `lines` and `stops` count, or `None`.
        diagnostics: The diagnostics of the network, followed by those of this result.
    """

    network: Network
    delays: tuple[RandomDelay, ...]
    waiting: Waiting
    runs: int
    periods: int
    warmup: int
    seed: int
    thresholds: tuple[float, ...]
    quantiles: tuple[float, ...]
    confidence: float
    event_type: str | None
    diagnostics: tuple[Diagnostic, ...]
    _line_names: pl.Series
    _stop_names: pl.Series
    # Its arrays have a row for each event, followed by one for each group of `EventGroups`.
    _summary: core.Summary
    _coverage: float | None

    _table_fields = ("overall", "lines", "stops", "events", "transfers", "by_period", "assumptions")
    _json_fields = (
        *("network.name", "verdict", "runs", "periods", "warmup", "seed", "confidence"),
        *("event_type", "calibrated=_is_calibrated", "waiting", "punctuality", "mean_delay"),
        *("own", "passed_on", "missed_share", *_table_fields),
    )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    @property
    def punctuality(self) -> dict[float, float]:
        """For each threshold, the share of events whose delay does not exceed it."""
        overall = self._overall_statistics
        return {minutes: overall[format_punctuality_column(minutes)] for minutes in self.thresholds}

    @property
    def mean_delay(self) -> float:
        """The mean delay of an event."""
        return self._overall_statistics["mean_delay"]

    def compute_mean_arrival_delay(self) -> float | None:
        """Internal: return the mean delay of an arrival, or `None` if there is no arrival."""
        labels = self.network.event_labels
        if labels is None or "type" not in labels.columns:
            return None
        # Comparing the column itself would use the threads of polars, which do not survive `fork`.
        codes = factorize(tables.encode_label_column(labels, "type", labels.height))
        rows = find_first_occurrences(codes)
        is_arrival = np.array([labels["type"][int(row)] == "arrival" for row in rows])[codes]
        means = self._get_summary_matrix("means")[: labels.height, 0]
        return float(means[is_arrival].mean()) if is_arrival.any() else None

    @property
    def own(self) -> float:
        """The part of `mean_delay` that a train would have if it were alone on the line."""
        return self._overall_statistics["own"]

    @property
    def passed_on(self) -> float:
        """The part of `mean_delay` that other trains, and the vehicle's earlier trips, add."""
        return self._overall_statistics["passed_on"]

    @property
    def missed_share(self) -> float | None:
        """The share of transfers that are missed; `None` if there are no transfers."""
        return self._overall_statistics.get("missed_share")

    @property
    def overall(self) -> pl.DataFrame:
        """The statistics of the whole network: figure, value, and its interval from low to high."""
        overall = self._overall_statistics
        names = [name for name in overall if not name.endswith(("_low", "_high"))]
        columns = (
            pl.Series(column, [overall.get(name + suffix) for name in names], pl.Float64)
            for column, suffix in (("value", ""), ("low", "_low"), ("high", "_high"))
        )
        return pl.DataFrame([pl.Series("figure", names), *columns])

    @property
    def events(self) -> pl.DataFrame:
        """A row for each event of the network: name, type, stop, line, trip, time, statistics."""
        rows = np.arange(self.network.graph.event_count)
        labels = self.network.get_event_table(rows)
        return self._make_table([labels[name] for name in (*tables.EVENT_LABELS, "time")], rows)

    @property
    def lines(self) -> pl.DataFrame:
        """A row for each line, the largest mean delay first: line, events, statistics."""
        return self._make_group_table(self._line_names, 1)

    @property
    def stops(self) -> pl.DataFrame:
        """A row for each stop, the largest mean delay first: stop, events, statistics."""
        return self._make_group_table(self._stop_names, 1 + len(self._line_names))

    @property
    def transfers(self) -> pl.DataFrame:
        """A row for each transfer with its `missed_share`, the largest first.

        The other columns are `activity` (a row of `network.activities`), slack, and the event's
        name, stop, line and time at both ends (from_event, to_event and so on).
        """
        rows, occurrences = self._count_transfer_occurrences()
        shares = self._summary["missed"][rows] / (occurrences * self.runs)
        order = np.argsort(-shares, kind="stable")
        columns = self.network.describe_activities(rows[order]).get_columns()
        labels = (c for c in columns if c.name.startswith(("activity", "from", "to_", "slack")))
        return pl.DataFrame([*labels, pl.Series("missed_share", shares[order])])

    @property
    def by_period(self) -> pl.DataFrame:
        """The mean delay of all events in each counted period. It rises if delays accumulate."""
        periods = pl.Series("period", self.warmup + np.arange(self.periods))
        delays = pl.Series("mean_delay", self._summary["by_period"] / TICKS_PER_MINUTE)
        return pl.DataFrame([periods, delays])

    @property
    def delay_growth(self) -> DelayGrowth | None:
        """Internal: a warning if the mean delay rises in every period, and by over 50% in total.

        With fewer than 30 runs or 4 periods such a rise could be noise, and is not reported.
        """
        delays = self._summary["by_period"] / TICKS_PER_MINUTE
        is_rising = delays[-1] > 1.5 * delays[0] and (np.diff(delays) > 0).all()
        if not (is_rising and self.runs >= 30 and self.periods >= 4):
            return None
        return DelayGrowth(first_delay=float(delays[0]), last_delay=float(delays[-1]))

    @property
    def verdict(self) -> str:
        """A summary of the result in a few sentences."""
        noun = {None: "events", "pass": "passes"}.get(self.event_type, f"{self.event_type}s")
        threshold, share = next(iter(self.punctuality.items()))
        missed = ""
        if self.missed_share:
            missed = f", and {format_percent(self.missed_share)} of transfers are missed"
        mean, own, passed_on = map(
            format_rounded_duration, (self.mean_delay, self.own, self.passed_on)
        )
        growth = f" {self.delay_growth}" if self.delay_growth else ""
        return (
            f"{format_percent(share)} of {noun} are at most {format_duration(threshold)} "
            f"late{missed}. The mean delay is {mean}: {own} of a train's own, and {passed_on} "
            f"passed on.{growth} {describe_delay_source(self._coverage)}"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        punctuality = {f"{minutes:.12g}": share for minutes, share in self.punctuality.items()}
        return super().to_dict() | {"waiting": str(self.waiting), "punctuality": punctuality}

    def __repr__(self) -> str:
        return f"<Simulation of {format_count(self.runs, 'run')}: {self.verdict}>"

    @property
    def _is_calibrated(self) -> bool:
        """Whether the delays came from the network's calibration."""
        return self._coverage is not None

    def _make_group_table(self, names: pl.Series, first_group: int) -> pl.DataFrame:
        """Return the statistics of the consecutive groups `names`, the largest mean delay first.

        `first_group` is the index of the group of `names[0]` among all event groups.
        """
        rows = self.network.graph.event_count + first_group + np.arange(len(names))
        order = np.argsort(-self._get_summary_matrix("means")[rows, 0], kind="stable")
        event_counts = pl.Series("events", self._summary["event_counts"][rows[order]], pl.Int64)
        return self._make_table([names.gather(order), event_counts], rows[order])

    def _make_table(self, labels: list[pl.Series], rows: NDArray[np.intp]) -> pl.DataFrame:
        """Return the columns `labels`, followed by the statistics of these rows of the summary."""
        statistics = self._compute_statistics(rows)
        return pl.DataFrame([*labels, *(pl.Series(*item) for item in statistics.items())])

    def _get_summary_matrix(
        self, name: Literal["means", "errors", "quantiles"]
    ) -> NDArray[np.float64]:
        """Return a flat array of the summary with a row for each event and group.

        The columns of "means" and "errors" are the delay and the late share at each threshold.
        """
        column_count = len(self.quantiles) if name == "quantiles" else 1 + len(self.thresholds)
        return self._summary[name].reshape(len(self._summary["event_counts"]), column_count)

    def _compute_statistics(self, rows: NDArray[np.intp]) -> _Statistics:
        """Return the columns of statistics for these rows of the summary."""
        means = self._get_summary_matrix("means")[rows].T
        errors = self._get_summary_matrix("errors")[rows].T
        delay, delay_error = means[0] / TICKS_PER_MINUTE, errors[0] / TICKS_PER_MINUTE
        statistics = self._add_interval("mean_delay", delay, delay_error, math.inf)
        for minutes, late_share, error in zip(self.thresholds, means[1:], errors[1:], strict=True):
            name = format_punctuality_column(minutes)
            statistics |= self._add_interval(name, 1 - late_share, error, 1)
        quantiles = self._get_summary_matrix("quantiles")[rows].T
        for level, ticks in zip(self.quantiles, quantiles, strict=True):
            statistics[format_quantile_column(level)] = ticks / TICKS_PER_MINUTE
        own_delay = self._summary["own"][rows] / TICKS_PER_MINUTE
        return statistics | {"own": own_delay, "passed_on": delay - own_delay}

    def _add_interval(
        self,
        name: str,
        value: NDArray[np.float64],
        standard_error: NDArray[np.float64],
        max_value: float,
    ) -> _Statistics:
        """Return the column `name` and its confidence bounds, clipped to [0, `max_value`]."""
        margin = standard_error * compute_student_quantile(self.confidence, max(self.runs - 1, 1))
        low, high = np.maximum(value - margin, 0), np.minimum(value + margin, max_value)
        return {name: value, f"{name}_low": low, f"{name}_high": high}

    def _count_transfer_occurrences(self) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
        """Return the transfers that occur in the counted periods of a run, and how often.

        A transfer with m tokens first occurs in period m, since no feeder runs before period 0.
        """
        graph = self.network.graph
        rows = np.flatnonzero(graph.kind == TRANSFER)
        first_period = np.maximum(graph.tokens[rows].astype(np.int64), self.warmup)
        occurrences = self.warmup + self.periods - first_period
        return rows[occurrences > 0], occurrences[occurrences > 0]

    @cached_property
    def _overall_statistics(self) -> dict[str, float]:
        """The statistics of the whole network, by column name."""
        statistics = self._compute_statistics(np.array([self.network.graph.event_count]))
        rows, occurrences = self._count_transfer_occurrences()
        if transfers_per_run := int(occurrences.sum()):
            missed_count = int(self._summary["missed"][rows].sum())
            share = np.array([missed_count / (transfers_per_run * self.runs)])
            error = np.array([self._summary["missed_error"] / transfers_per_run])
            statistics |= self._add_interval("missed_share", share, error, 1)
        return {name: float(values[0]) for name, values in statistics.items()}


def simulate(
    net: Network,
    *,
    runs: int = 1000,
    periods: int = 10,
    seed: int = 1,
    executor: Any = None,
    delays: RandomDelay | Iterable[RandomDelay] | None = None,
    waiting: Waiting | None = None,
    warmup: int | None = None,
    thresholds: float | Iterable[float] = (3, 5),
    quantiles: float | Iterable[float] = (0.5, 0.9, 0.95),
    confidence: float = 0.95,
    event_type: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Estimate punctuality under random primary delays by Monte Carlo simulation.

    Args:
        net: A network with times.
        runs: The number of independent runs. Each starts with all trains on time.
        periods: The number of periods that each run counts. A single day always has one.
        seed: The random seed. With the same seed, an activity between events of the same names
            draws the same random numbers, also in a variant of the network.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. By default the threads of
            this process do the work.
        delays: The distributions of the primary delays. If several select one activity, the last
            applies. By default those of the network's calibration; without one, assumed delays of
            starts and runs.
        waiting: How long trains wait for their feeders; by default without limit.
        warmup: The number of periods that are simulated first and not counted. By default enough
            for three hours, and at most 20.
        thresholds: Minutes. An event is punctual at a threshold if its delay does not exceed it.
        quantiles: The levels, from 0 to 1, at which to report quantiles of the delay.
        confidence: The level of the confidence intervals.
        event_type: Count only "arrival", "departure" or "pass" events in the statistics of the
            whole network, the lines and the stops.
        progress: Called periodically with the number of finished runs and their total.

    Returns:
        The punctuality, mean delay and quantiles of the network and of each line, stop and event.
        They depend on neither the number of threads nor the executor.

    Raises:
        InputError: `net` has no times, an argument is out of range, or one of `delays` selects no
            activity.
        LimitError: A delay grows to six days, or runs × periods reaches 2³².
        MaxPlusError: The executor rejects or loses a task.

    Notes:
        Time is O(runs × (warmup + periods) × (events + activities)). Memory does not grow with
        `runs`.

    Examples:
        A run has one minute of slack, and needs five minutes more in half of all cases.

        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0], [1], [10], None, time=[0, 11], kind="run")
        >>> result = mp.network.simulate(net, delays=mp.network.RandomDelay.observed([0, 5]))
        >>> arrival = result.events.row(1, named=True)
        >>> round(arrival["punctual_3"], 1), arrival["q90"]
        (0.5, 4.0)
    """
    timetable, waiting = get_core_timetable(net), validate_waiting(waiting)
    runs = validate_integer(runs, "runs", 1)
    thresholds = validate_levels(thresholds, "thresholds", 1, core.MAX_DELAY / TICKS_PER_MINUTE)
    quantiles = validate_levels(quantiles, "quantiles", 0, 1)
    confidence = validate_real(confidence, "confidence", 0.5, 0.9999)
    validate_progress(progress)
    validate_executor(executor)
    if event_type is not None:
        validate_choice(event_type, "event_type", EVENT_TYPES)
    groups = group_events(net, event_type)
    delays = None if delays is None and net.calibration else resolve_random_delays(net, delays)
    if not (groups.membership[::3] == 0).any():
        noun = f"{event_type} events" if event_type else "events"
        raise InputError(f"the network has no {noun} to count")
    job = create_job(
        net,
        delays,
        waiting,
        seed=seed,
        periods=periods,
        warmup=warmup,
        groups=groups,
        thresholds=thresholds,
    )
    simulator = job.create_simulator(timetable)
    simulator.check_runs(runs)
    tally = run_job(job, simulator, runs, executor, progress)
    undelayed_count = simulator.undelayed_count
    undelayed = [UndelayedActivities(count=undelayed_count)] if undelayed_count else []
    return Simulation(
        network=net,
        delays=delays or (),
        waiting=waiting,
        runs=runs,
        periods=job.periods,
        warmup=job.warmup,
        seed=job.seed,
        thresholds=thresholds,
        quantiles=quantiles,
        confidence=confidence,
        event_type=event_type,
        diagnostics=(*net.diagnostics, *job.diagnostics, *undelayed),
        _line_names=groups.lines,
        _stop_names=groups.stops,
        _summary=simulator.summarize_tally(tally, quantiles),
        _coverage=job.model.coverage,
    )


def validate_levels(
    levels: float | Iterable[float], name: str, min_count: int, max_value: float
) -> tuple[float, ...]:
    """Return one or several thresholds or quantile levels as a tuple without duplicates.

    Each must be from 0 to `max_value`, and there must be from `min_count` to `core.MAX_THRESHOLDS`
    distinct ones. Otherwise `InputError` is raised, with `name` as the parameter's name.
    """
    values = levels if isinstance(levels, Iterable) and not isinstance(levels, str) else [levels]
    # Rounding merges values that would give the same column name, and + 0.0 turns −0.0 into 0.0.
    distinct = dict.fromkeys(
        round(validate_real(value, f"each of the {name}", 0, max_value), 8) + 0.0
        for value in values
    )
    if not min_count <= len(distinct) <= core.MAX_THRESHOLDS:
        raise InputError(f"give {min_count} to {core.MAX_THRESHOLDS} {name}, not {len(distinct)}")
    return tuple(distinct)


def format_punctuality_column(threshold: float) -> str:
    """Return the column name for a threshold in minutes: `punctual_3` for 3."""
    return f"punctual_{threshold:.12g}"


def format_quantile_column(level: float) -> str:
    """Return the column name for a quantile: `q90` for 0.9."""
    return f"q{100 * level:.12g}"


@lru_cache(16)
def compute_student_quantile(confidence: float, degrees_of_freedom: int) -> float:
    """Return the t for which Student's distribution has probability `confidence` in [−t, t]."""
    n = degrees_of_freedom
    if n > 200:
        # Fisher's expansion in 1/n around the normal quantile z.
        z = NormalDist().inv_cdf((1 + confidence) / 2)
        return z + (z**3 + z) / (4 * n) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * n**2)
    # With t = √n · tan θ, the density of θ is proportional to (cos θ)^(n − 1).
    angles = np.linspace(0, math.pi / 2, 4001)
    density = np.cos((angles[1:] + angles[:-1]) / 2) ** (n - 1)
    cumulative = np.concatenate([[0], density.cumsum() / density.sum()])
    return math.sqrt(n) * math.tan(float(np.interp(confidence, cumulative, angles)))
