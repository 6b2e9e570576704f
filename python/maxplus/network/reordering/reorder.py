"""The search for the best order of trains."""

import time
from collections.abc import Iterable

import numpy as np

from maxplus._utils.validation import validate_choice, validate_integer, validate_time_limit
from maxplus.network.conflicts.layout import build_layout
from maxplus.network.delays.primary import PrimaryDelay, PrimaryDelays, resolve_primary_delays
from maxplus.network.delays.timetable import get_core_timetable, validate_horizon
from maxplus.network.dispatching.dispatch import DEFAULT_TIME_LIMIT, decide_connections
from maxplus.network.dispatching.objective import TransferWeights, resolve_objective
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.network import Network
from maxplus.network.reordering.closure import Closure, find_closed_runs, validate_closures
from maxplus.network.reordering.planned_order import WindowedProblem
from maxplus.network.reordering.result import Reordering
from maxplus.network.reordering.search import Search
from maxplus.network.reordering.service_day import PatternMap, select_dispatch_network

# About two seconds of search.
_DEFAULT_WORK_LIMIT = 200_000_000
_MAX_WINDOW_ATTEMPTS = 4


def reorder(
    net: Network,
    delays: PrimaryDelays = (),
    *,
    closed: Closure | Iterable[Closure] = (),
    overtaking: Iterable[str] | None = None,
    objective: str = "linear",
    alpha: float = 1,
    weights: TransferWeights | None = None,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    work_limit: int | None = _DEFAULT_WORK_LIMIT,
    periods: int | None = None,
) -> Reordering:
    """Decide the order of trains, and which connections to hold, after delays or closures.

    Trains queue for platforms as in `dispatch`. They may also overtake at stops that allow it, and
    meet at other loops of single track.

    Args:
        net: A network with times and stops. If it has no trips, the track is inferred from its
            headways. If it is the repeating pattern of a day, the trips of that whole day are
            dispatched, and `Reordering.network` is theirs.
        delays: The primary delays, as for `propagate`.
        closed: Parts of a line that are temporarily closed.
        overtaking: The only stops at which a train may be overtaken, apart from planned overtakes.
            Each has at least two platforms in each direction, unless its number is given. By
            default the stops that `net.infrastructure` marks with `can_overtake`.
        objective: "linear" or "passengers", as for `dispatch`.
        alpha: The factor on the delay in the objective.
        weights: The cost of dropping each transfer, as for `dispatch`.
        time_limit: The seconds after which the best order so far is returned; `None` for no limit.
        work_limit: A limit in search steps, which unlike `time_limit` gives reproducible results;
            `None` for no limit. The default takes about two seconds.
        periods: The number of periods over which the cost is summed, as for `dispatch`. With it,
            a repeating pattern is dispatched as such.

    Returns:
        The instructions, the new times, their cost and a lower bound. The cost never exceeds that
        of the best dispatch in the planned order.

    Raises:
        InputError: `net` has no times, its times differ from those of its trips, or a delay, a
            weight or a stop is invalid.
        LimitError: The trains that the disruption affects do not fit in memory.

    Notes:
        The search is branch and bound over the pairs of trains that could conflict, and takes
        exponential time in the worst case. `Reordering.optimal` tells whether it finished.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.read(mp.examples.path("timetable"))
        >>> result = mp.network.reorder(net, {"R1 out Aldwick dep": 9})
        >>> round(result.cost), round(result.kept_cost), result.optimal
        (45, 68, True)
        >>> result.decisions["action"].to_list()
        ['go first']
    """
    get_core_timetable(net)
    delays, closures = resolve_primary_delays(net, delays), validate_closures(closed)
    validate_choice(objective, "the objective of a reordering", ("linear", "passengers"))
    work_limit = None if work_limit is None else validate_integer(work_limit, "work_limit")
    time_limit, start_time = validate_time_limit(time_limit), time.perf_counter()
    periods = validate_horizon(periods)
    if (day := select_dispatch_network(net, periods)) is not net:
        pattern_map = PatternMap(net, day)
        delays = resolve_primary_delays(day, map(pattern_map.convert_delay, delays))
        net, weights = day, pattern_map.convert_weights(weights)
    cost_function = resolve_objective(net, objective, alpha, weights)
    layout = net.get_cached(build_layout)
    if overtaking is not None:
        layout = layout.with_overtaking_stops(
            [overtaking] if isinstance(overtaking, str) else overtaking
        )

    def get_remaining_seconds(share: float = 1) -> float | None:
        elapsed = time.perf_counter() - start_time
        return None if time_limit is None else max(0, time_limit - elapsed) * share

    def run_dispatch(primary_delays: list[PrimaryDelay], horizon: int | None) -> Dispatch:
        # The model adds the queues, for any order of the trains.
        return decide_connections(
            net,
            net,
            tuple(primary_delays),
            cost_function,
            horizon=horizon,
            time_limit=get_remaining_seconds(0.5),
        )

    problem = WindowedProblem(
        layout, delays, find_closed_runs(layout, closures), run_dispatch, periods
    )
    for attempt in range(1, _MAX_WINDOW_ATTEMPTS + 1):
        planned = problem.solve_planned_order()
        search, latest_times = Search(planned.model), problem.compute_latest_times(planned.model)
        if search.has_choices_in_planned_order(planned):
            limits = get_remaining_seconds(0.25), work_limit and max(1, work_limit // 4)
            planned = search.minimize_cost(
                planned, limits, latest_times, allows_swaps=False
            ).solution
        best, bound, is_optimal = search.minimize_cost(
            planned, (get_remaining_seconds(0.7), work_limit)
        )
        if problem.is_within_window(best):
            break
        if not is_optimal or attempt == _MAX_WINDOW_ATTEMPTS:
            # A larger window would give no proof either, so search for a solution within this one.
            limits, is_optimal = (get_remaining_seconds(), work_limit), False
            best = search.minimize_cost(planned, limits, latest_times).solution
            break
        problem.extend_window(best)
    # Without a swap, the best solution is a better dispatch in the planned order.
    if not any(map(np.any, best.swap_masks)):
        planned = best
    return Reordering(
        network=net,
        delays=delays,
        closed=closures,
        cost=best.cost,
        knock_on=best.knock_on,
        kept_cost=planned.cost,
        optimal=is_optimal,
        bound=best.cost if is_optimal else min(max(bound, 0), best.cost),
        periods=best.model.window.horizon,
        _solution=best,
        _planned_solution=planned,
        _has_listed_stops=overtaking is not None,
    )
