"""The sequence of core searches that makes one retiming, and its evaluation on independent runs."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InfeasibleError
from maxplus._utils.formatting import format_count
from maxplus.network.delays.executors import ProgressCallback
from maxplus.network.delays.job import Job
from maxplus.network.delays.random import RandomDelay
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.delays.waiting import Waiting
from maxplus.network.network import Network
from maxplus.network.retiming.changes import Changes, group_shifts
from maxplus.network.retiming.constraints import (
    Constraints,
    RetimingRules,
    StepArray,
    build_constraints,
)
from maxplus.network.retiming.repair import compute_repair_shifts
from maxplus.network.retiming.safeguards import Safeguards

CONFIDENCE = 0.95
MIN_RUNS = 32
# A smaller gain would be shown as 0.0%, and is not worth any change.
_MIN_GAIN = 0.0005
# The number of runs that attribute the gain to changes, and that estimate its bound.
_ATTRIBUTION_RUNS = 256
# With a limit of n changes, the best are reduced in stages to these multiples of n.
_REDUCTION_FACTORS = (4, 2, 1.4, 1)
# The relative effort of an intermediate search, which only selects changes.
_INTERMEDIATE_EFFORT = 0.3
# The share of the time limit that is reserved for evaluations, and their maximum number.
_EVALUATION_TIME_SHARE = 0.2
_MAX_EVALUATIONS = 5
_PROGRESS_STEPS = 1000


@dataclass(frozen=True)
class RetimingProblem:
    """The validated arguments of `improve`. `weights` are each event's share in the mean delay."""

    net: Network
    job: Job
    delays: tuple[RandomDelay, ...] | None
    waiting: Waiting | None
    weights: NDArray[np.float32]
    rules: RetimingRules
    safeguards: Safeguards
    runs: int
    time_limit: float | None


@dataclass(frozen=True)
class SearchResult:
    """The outcome of `RetimingSearch.solve`. Times are in ticks.

    Attributes:
        shift_ticks: The shift of each event; `repair_ticks` is that under the repair alone.
        delays_before: The mean delay of each run without shifts; `delays_after` is that with them.
        hit_time_limit: Whether the time limit reduced the search or the number of runs.
        compute_lower_bound: Returns a bound on the mean delay under any shifts within the limits.
        group_shifts: Returns the shifts as changes. Both functions simulate further runs.
    """

    shift_ticks: IntArray
    repair_ticks: IntArray
    delays_before: NDArray[np.float64]
    delays_after: NDArray[np.float64]
    hit_time_limit: bool
    compute_lower_bound: Callable[[], float]
    group_shifts: Callable[[], Changes]


def estimate_gain(before: NDArray[np.float64], after: NDArray[np.float64]) -> tuple[float, float]:
    """Return the relative reduction of the mean delay, and half its confidence interval.

    `before` and `after` are the mean delays of paired runs.
    """
    if not before.any():
        return 0.0, 0.0
    ratio = float(after.mean() / before.mean())
    error = float(np.std(after - ratio * before, ddof=1) / math.sqrt(len(before)) / before.mean())
    return 1 - ratio, error * NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


def search_retimings(
    problem: RetimingProblem, progress: ProgressCallback | None, start_time: float
) -> tuple[SearchResult, SearchResult]:
    """Return the result for `problem`, and the one with `keep_transfers` off.

    They are the same object if the latter breaks no transfer. Both share the time limit, which
    counts from `start_time`, a value of `time.monotonic`.
    """
    rules, transfers = problem.rules, problem.safeguards.transfers
    search_count = 2 if rules.keep_transfers and len(transfers.slack) else 1

    def run_search(variant: RetimingProblem, previous: SearchResult | None) -> SearchResult:
        index = int(previous is not None)

        def report_progress(completed: int, total: int) -> None:
            if progress is not None:
                progress(index * total + completed, search_count * total)

        if (seconds := problem.time_limit) is not None:
            seconds = max(seconds - (time.monotonic() - start_time), 0) / (search_count - index)
        search = RetimingSearch(replace(variant, time_limit=seconds), 1, report_progress)
        return search.solve(None if previous is None else previous.delays_before)

    unrestricted = run_search(replace(problem, rules=replace(rules, keep_transfers=False)), None)
    if search_count == 2:
        if (transfers.compute_slack(unrestricted.shift_ticks) < 0).any():
            return run_search(problem, unrestricted), unrestricted
        if progress is not None:
            progress(2 * _PROGRESS_STEPS, 2 * _PROGRESS_STEPS)
    return unrestricted, unrestricted


class RetimingSearch:
    """One retiming. Its core searches share the time limit in proportion to their efforts.

    `effort_scale` multiplies the effort of every search.
    """

    def __init__(
        self, problem: RetimingProblem, effort_scale: float, progress: ProgressCallback | None
    ) -> None:
        self._start_time = time.monotonic()
        self._problem, self._effort_scale, self._progress = problem, effort_scale, progress
        net, rules = problem.net, problem.rules
        simulator = problem.job.create_simulator(get_core_timetable(net))
        self._retimer = core.Retimer(simulator, problem.weights)
        self._constraints = build_constraints(net, rules, problem.safeguards)
        self._repair_shifts = compute_repair_shifts(net, rules, self._constraints)
        self._run_count, self._hit_time_limit = problem.runs, False
        self._spent_effort, self._total_effort = 0.0, 1.0
        if rules.max_changes is not None:
            self._total_effort = 2 + _INTERMEDIATE_EFFORT * (len(_REDUCTION_FACTORS) - 1)

    def solve(self, before: NDArray[np.float64] | None = None) -> SearchResult:
        """Search, and accept the shifts only if they beat the repair alone significantly.

        `before` is the `delays_before` of another search on the same network and delays, if any.
        """
        rules, repair_shifts = self._problem.rules, self._repair_shifts
        self._fit_runs_to_time_limit()
        if before is None or len(before) < self._run_count:
            before = self._simulate_shifts(np.zeros_like(repair_shifts))
        before = before[: self._run_count]
        solution = self._run_search(self._constraints, 1)
        shifts = solution["shifts"]
        if rules.max_changes is not None:
            shifts = self._limit_change_count(shifts, rules.max_changes)
        baseline = self._simulate_shifts(repair_shifts) if repair_shifts.any() else before
        searched = baseline
        if (shifts != repair_shifts).any():
            searched = self._simulate_shifts(shifts)

        def compute_lower_bound() -> float:
            # With common random numbers, few runs suffice for the difference to the relaxation.
            run_count = min(self._run_count, _ATTRIBUTION_RUNS)
            relaxed_delays = self._retimer.simulate_delays(solution["relaxed"], run_count)
            difference = relaxed_delays - searched[:run_count]
            relaxed_bound = searched.mean() + difference.mean() - solution["gap"]
            return float(max(min(relaxed_bound, searched.mean(), baseline.mean()), 0.0))

        gain, margin = estimate_gain(baseline, searched)
        is_accepted = gain > max(margin, _MIN_GAIN)
        shifts = shifts if is_accepted else repair_shifts
        if self._progress is not None:
            self._progress(_PROGRESS_STEPS, _PROGRESS_STEPS)
        return SearchResult(
            shift_ticks=shifts.astype(np.int64) * rules.step,
            repair_ticks=repair_shifts.astype(np.int64) * rules.step,
            delays_before=before,
            delays_after=searched if is_accepted else baseline,
            hit_time_limit=self._hit_time_limit,
            compute_lower_bound=compute_lower_bound,
            group_shifts=lambda: self._group_shifts(shifts),
        )

    def _simulate_shifts(self, shifts: StepArray) -> NDArray[np.float64]:
        """Return the mean delay in ticks of each evaluation run under `shifts`."""
        ticks = shifts * np.int32(self._problem.rules.step)
        return self._retimer.simulate_delays(ticks, self._run_count)

    def _fit_runs_to_time_limit(self) -> None:
        """Time a few runs, and reduce the runs per evaluation to what the time limit allows."""
        if (time_limit := self._problem.time_limit) is None:
            return
        start_time = time.monotonic()
        self._retimer.simulate_delays(np.zeros_like(self._repair_shifts), MIN_RUNS)
        seconds_per_batch = _MAX_EVALUATIONS * (time.monotonic() - start_time) + 1e-9
        affordable_batches = _EVALUATION_TIME_SHARE * time_limit / seconds_per_batch
        batch_count = max(int(min(affordable_batches, self._run_count)), 1)
        self._run_count = min(self._run_count, MIN_RUNS * batch_count)
        self._hit_time_limit = self._run_count < self._problem.runs

    def _run_search(self, constraints: Constraints, effort: float) -> core.Retiming:
        """Run one core search, with the share of the remaining time that its `effort` has."""
        seconds, spent_effort = self._problem.time_limit, self._spent_effort
        if seconds is not None:
            elapsed = time.monotonic() - self._start_time
            remaining = max((1 - _EVALUATION_TIME_SHARE) * seconds - elapsed, 1e-6)
            seconds = remaining * effort / (self._total_effort - spent_effort)

        def report_progress(search_share: float) -> None:
            if self._progress is not None:
                # The last 5% are for the evaluation.
                completed = 0.95 * _PROGRESS_STEPS * (spent_effort + search_share * effort)
                self._progress(int(completed / self._total_effort), _PROGRESS_STEPS)

        solution = self._retimer.search_shifts(
            constraints, self._repair_shifts, effort * self._effort_scale, seconds, report_progress
        )
        self._spent_effort += effort
        self._hit_time_limit |= solution["timed_out"]
        return solution

    def _group_shifts(self, shifts: StepArray) -> Changes:
        """Group `shifts` into changes, and estimate the gain of each by simulation."""
        net, rules = self._problem.net, self._problem.rules
        run_count = min(self._run_count, _ATTRIBUTION_RUNS)
        ticks = shifts * np.int32(rules.step)
        savings = self._retimer.estimate_savings(ticks, len(net.graph.source), run_count)
        return group_shifts(
            net,
            self._constraints,
            shifts,
            self._repair_shifts,
            savings,
            merge_repeats=rules.regular,
        )

    def _limit_change_count(self, shifts: StepArray, max_changes: int) -> StepArray:
        """Return shifts with at most `max_changes` changes.

        In each stage, the trains with the smallest gains are fixed and the search is repeated.
        """
        for factor in _REDUCTION_FACTORS:
            changes = self._group_shifts(shifts)
            repair_count = int(changes.contains_events(changes.is_repaired).sum())
            if repair_count > max_changes:
                raise InfeasibleError(
                    "the smallest shifts that remove the violations are "
                    f"{format_count(repair_count, 'change')}, and the limit is {max_changes:,}. "
                    "Allow that many (--changes), or leave the violations as they are (--no-repair)"
                )
            change_count, is_last_stage = math.ceil(factor * max_changes), factor == 1
            if is_last_stage or changes.contains_events(shifts != 0).sum() > change_count:
                constraints = self._constraints.with_fixed_events(
                    ~changes.select_best(change_count)
                )
                effort = 1 if is_last_stage else _INTERMEDIATE_EFFORT
                shifts = self._run_search(constraints, effort)["shifts"]
        return shifts
