"""Retiming of a network to reduce its mean delay."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from maxplus._core import delay as core
from maxplus._utils.diagnostics import Edit
from maxplus._utils.errors import InfeasibleError, InputError
from maxplus._utils.formatting import format_count, format_suggestion
from maxplus._utils.ticks import MAX_DURATION_MINUTES, TICKS_PER_MINUTE, TICKS_PER_SECOND, to_ticks
from maxplus._utils.validation import (
    validate_choice,
    validate_integer,
    validate_number_array,
    validate_real,
    validate_time_limit,
)
from maxplus.network.builder.retimed import retime_network
from maxplus.network.delays.executors import validate_progress
from maxplus.network.delays.job import create_job
from maxplus.network.delays.random import RandomDelay
from maxplus.network.delays.waiting import Waiting
from maxplus.network.dispatching.objective import MAX_WEIGHT, check_weight_range
from maxplus.network.dispatching.passengers import compute_passenger_flows
from maxplus.network.network import Network
from maxplus.network.retiming.constraints import RetimingRules
from maxplus.network.retiming.result import Improvement
from maxplus.network.retiming.safeguards import collect_safeguards
from maxplus.network.retiming.search import (
    MIN_RUNS,
    RetimingProblem,
    RetimingSearch,
    estimate_gain,
    search_retimings,
)

_MAX_RUNS = 10**7
# The default work of one evaluation, in the unit of `Job.steps_per_run`.
_EVALUATION_STEP_BUDGET = 2 * 10**8
# The gain curve has points at these multiples of the maximum shift, from searches of this effort.
_CURVE_FACTORS = (0.5, 1.5, 2)
_CURVE_EFFORT = 0.6

type EventWeights = str | Mapping[str, float] | ArrayLike | None


class EventsRetimed(Edit, code="events_retimed", severity="assumption"):
    """The number of events that `improve` has shifted."""

    count: int

    def describe_change(self) -> str:
        """Return the clause that follows "What if:"."""
        return f"{format_count(self.count, 'event is', 'events are')} retimed"


def improve(
    net: Network,
    *,
    shift: float = 2,
    step: float | None = None,
    regular: bool = True,
    delays: RandomDelay | Iterable[RandomDelay] | None = None,
    waiting: Waiting | None = None,
    weights: EventWeights = None,
    fixed: str | Iterable[str] = (),
    budget: float = 0,
    max_wait: float | None = None,
    symmetric: bool = False,
    changes: int | None = None,
    repair: bool = True,
    keep_transfers: bool = True,
    runs: int | None = None,
    seed: int = 1,
    time_limit: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Improvement:
    """Shift events by a few minutes to minimise the mean arrival delay under random delays.

    All minima, the order of trains, the fleet and the platform counts are preserved, also for the
    trips outside the pattern and on the other service days of a feed. The shifts are evaluated on
    runs that the search did not use, and are discarded unless the gain is significant.

    Args:
        net: A network with times, periodic or of a single day.
        shift: The maximum shift of an event in minutes, up to 60.
        step: Every shift is a multiple of this many minutes. By default it is the resolution of the
            network's times, between a second and a minute.
        regular: Give the repeats of a line equal shifts. In a single day, these are the line's
            trips with the same stops and running times.
        delays: The random primary delays, as for `simulate`; by default the network's calibration,
            if it has one.
        waiting: How long trains wait for their feeders; by default without limit.
        weights: The weight of each event's delay. "passengers" weights each arrival by the
            passengers whose journey ends there. A mapping has weights by stop, with 1 for the other
            stops. An array has one for each event. By default all arrivals have equal weight, or
            all events if none is an arrival.
        fixed: The names of lines, trains, stops or events that must not move.
        budget: The minutes by which trips may get longer, summed over one period or the day.
        max_wait: The minutes from arrival to departure beyond which no connection may grow.
        symmetric: If a train moves later, move its mirror image in the opposite direction earlier.
        changes: The maximum number of trains to retime, each counted together with its repeats.
        repair: Remove all violations first. Otherwise they are only kept from getting worse.
        keep_transfers: Keep every transfer of up to 10 minutes possible, even if no train waits
            for it, unless the same line leaves that way again within 15 minutes. A second search
            then finds what this costs.
        runs: The number of evaluation runs. By default 1,000, and down to 64 for a large network,
            whose mean delay varies less between runs.
        seed: The random seed.
        time_limit: The seconds after which the best solution so far is returned.
        progress: Called periodically with the finished work and its total.

    Returns:
        The retimed network, the changes, and the gain with its confidence interval and bound. They
        do not depend on the number of threads.

    Raises:
        InputError: `net` has no times, an argument is out of range, a name is unknown, or
            `symmetric` is set for a network without mirror images.
        InfeasibleError: No shifts within the limits remove the violations. Its `constraints` lists
            the limits that conflict.

    Notes:
        The search is a stochastic gradient descent. Each iteration simulates a few runs forwards
        and backwards, in time linear in the events and activities.

    Examples:
        A train loses time on its first run, but has its supplement on the second.

        >>> import maxplus as mp
        >>> calls = {
        ...     "trip": ["R1"] * 3,
        ...     "stop": ["Aby", "Berg", "Carn"],
        ...     "arrival": [None, 430, 440],
        ...     "departure": [420, 430, None],
        ...     "min_run": [None, 10, 8],
        ... }
        >>> net = mp.network.build(calls, period=None)
        >>> delays = mp.network.RandomDelay.observed([0, 2], kind="run", stop="Aby")
        >>> result = mp.network.improve(net, delays=delays, fixed=["Aby", "Carn"])
        >>> result.changes["change"].to_list(), result.gain
        (['calls at Berg 2 min later'], 1.0)
    """
    if delays is not None:
        delays = tuple(delays) if isinstance(delays, Iterable) else (delays,)
    job = create_job(net, delays, waiting, seed=seed)
    names = [fixed] if isinstance(fixed, str) or not isinstance(fixed, Iterable) else list(fixed)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"fixed must be names of lines, trains, stops or events, not {fixed!r}")
    validate_progress(progress)
    rules = RetimingRules(
        max_shift=_validate_duration(shift, "shift", 0, core.MAX_SHIFT / TICKS_PER_MINUTE),
        step=_detect_step(net)
        if step is None
        else _validate_duration(step, "step", 0.01, core.MAX_STEP / TICKS_PER_MINUTE),
        regular=bool(regular),
        symmetric=bool(symmetric),
        fixed=tuple(names),
        budget=_validate_duration(budget, "budget"),
        max_wait=None if max_wait is None else _validate_duration(max_wait, "max_wait"),
        max_changes=None if changes is None else validate_integer(changes, "changes", 0, 2**31),
        repair=bool(repair),
        keep_transfers=bool(keep_transfers),
    )
    event_weights, objective_name = _resolve_event_weights(net, weights)
    if runs is None:
        runs = min(max(_EVALUATION_STEP_BUDGET // job.steps_per_run, 2 * MIN_RUNS), 1000)
    runs = validate_integer(runs, "runs", MIN_RUNS, _MAX_RUNS)
    time_limit = validate_time_limit(time_limit)
    start_time = time.monotonic()
    safeguards = collect_safeguards(net, rules.max_shift)
    problem = RetimingProblem(
        net, job, delays, waiting, event_weights, rules, safeguards, runs, time_limit
    )
    result, unrestricted = search_retimings(problem, progress, start_time)
    gain, margin = estimate_gain(result.delays_before, result.delays_after)
    delay_before, ticks = float(result.delays_before.mean()), result.shift_ticks
    edit = EventsRetimed(count=int(np.count_nonzero(ticks)))
    return Improvement(
        network=retime_network(net, ticks, edit) if ticks.any() else net,
        shifts=ticks / TICKS_PER_MINUTE,
        repair=result.repair_ticks / TICKS_PER_MINUTE,
        before=delay_before / TICKS_PER_MINUTE,
        after=float(result.delays_after.mean()) / TICKS_PER_MINUTE,
        gain=gain,
        interval=(gain - margin, gain + margin),
        bound=max(1 - result.compute_lower_bound() / delay_before, gain) if delay_before else 0.0,
        runs=len(result.delays_before),
        hurried=result.hit_time_limit or unrestricted.hit_time_limit,
        unrestricted_gain=estimate_gain(unrestricted.delays_before, unrestricted.delays_after)[0],
        problem=problem,
        _changes=result.group_shifts(),
        _unrestricted_ticks=unrestricted.shift_ticks,
        _objective_name=objective_name,
    )


def compute_gain_curve(result: Improvement) -> pl.DataFrame:
    """Repeat the search of `result` with other maximum shifts, and return a row for each.

    The columns are shift, gain, margin (half its confidence interval), and `is_result`, which
    marks the row of `result` itself. An infeasible shift has no row.
    """
    problem, rules = result.problem, result.problem.rules
    gains = {rules.max_shift: (result.gain, result.interval[1] - result.gain)}
    time_limit = problem.time_limit and problem.time_limit / len(_CURVE_FACTORS)
    step_count = max(rules.max_shift // rules.step, 1)
    shifts = {0, *(max(round(factor * step_count), 1) * rules.step for factor in _CURVE_FACTORS)}
    problem = replace(problem, safeguards=collect_safeguards(problem.net, max(shifts)))
    before = None
    for shift in sorted(shift for shift in shifts - gains.keys() if shift <= core.MAX_SHIFT):
        variant = replace(problem, rules=replace(rules, max_shift=shift), time_limit=time_limit)
        with suppress(InfeasibleError):
            outcome = RetimingSearch(variant, _CURVE_EFFORT, None).solve(before)
            before = outcome.delays_before
            gains[shift] = estimate_gain(outcome.delays_before, outcome.delays_after)
    rows = [(s / TICKS_PER_MINUTE, *gains[s], s == rules.max_shift) for s in sorted(gains)]
    return pl.DataFrame(rows, ["shift", "gain", "margin", "is_result"], orient="row")


def _validate_duration(
    minutes: object, name: str, min_value: float = 0, max_value: float = MAX_DURATION_MINUTES
) -> int:
    """Return `minutes` in ticks, if it is from `min_value` to `max_value` minutes.

    Otherwise `InputError` is raised, with `name` as the parameter's name.
    """
    return to_ticks(validate_real(minutes, name, min_value, max_value), name)


def _detect_step(net: Network) -> int:
    """Return the resolution of the times of `net` in ticks, from one second to one minute."""
    step = np.gcd.reduce(np.asarray(net.graph.time), initial=TICKS_PER_MINUTE)
    return TICKS_PER_SECOND if step % TICKS_PER_SECOND else int(step)


def _resolve_event_weights(net: Network, weights: EventWeights) -> tuple[NDArray[np.float32], str]:
    """Return each event's share in the mean delay under `weights`, and the name of that mean."""
    events = net.events
    is_arrival = events["type"].eq_missing("arrival").to_numpy()
    values = (is_arrival if is_arrival.any() else ~is_arrival).astype(np.float64)
    objective_name = "mean arrival delay" if is_arrival.any() else "mean delay"
    if isinstance(weights, str):
        validate_choice(weights, "weights, as text,", ("passengers",))
        values = net.get_cached(compute_passenger_flows).alighting
        objective_name = "passengers' mean delay"
    elif isinstance(weights, Mapping):
        stops = events["stop"].drop_nulls().unique(maintain_order=True)
        for stop in weights:
            if not isinstance(stop, str) or stop not in stops:
                hint = format_suggestion(str(stop), stops.head(20_000), 3)
                raise InputError(f'weights: there is no stop "{stop}".{hint}')
        weight_by_stop = {
            stop: validate_real(weight, f'the weight of "{stop}"', 0, MAX_WEIGHT)
            for stop, weight in weights.items()
        }
        factors = events["stop"].replace_strict(
            weight_by_stop, default=1.0, return_dtype=pl.Float64
        )
        values *= factors.to_numpy()
        objective_name = f"weighted {objective_name}"
    elif weights is not None:
        values = validate_number_array(weights, "weights").astype(np.float64)
        objective_name = "weighted mean delay"
        if len(values) != events.height:
            raise InputError(f"there are {events.height:,} events, but {len(values):,} weights")
        check_weight_range(values)
    if not values.any():
        raise InputError("no event has a weight above 0, so there is no delay to reduce")
    return (values / values.sum()).astype(np.float32), objective_name
