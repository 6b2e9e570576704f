"""The search for the best waiting strategy (De Vries, De Schutter and De Moor, 1998, section 4)."""

import math
from collections.abc import Iterable, Sequence

from maxplus._core import connections as core
from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_choice, validate_time_limit
from maxplus.network.delays.primary import (
    PrimaryDelay,
    PrimaryDelays,
    check_delays_within_horizon,
    resolve_primary_delays,
)
from maxplus.network.delays.timetable import get_core_timetable, validate_horizon
from maxplus.network.delays.waiting import Waiting, get_core_waiting, validate_limit_rows
from maxplus.network.dispatching.objective import Objective, TransferWeights, resolve_objective
from maxplus.network.dispatching.queues import add_queue_activities
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.network import Network

METHODS = ("exact", "greedy")
DEFAULT_RULES = (Waiting.up_to(3), Waiting.within(3))
DEFAULT_TIME_LIMIT = 10


def dispatch(
    net: Network,
    delays: PrimaryDelays,
    *,
    objective: str = "linear",
    alpha: float = 1,
    weights: TransferWeights | None = None,
    method: str = "exact",
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    rules: Waiting | Iterable[Waiting] = DEFAULT_RULES,
    periods: int | None = None,
) -> Dispatch:
    """Decide which trains wait for a late feeder. Only `transfer` activities can be dropped.

    Trains keep their planned order, and queue for the platforms of a network with headways.

    Args:
        net: A network with times.
        delays: The primary delays, as for `propagate`.
        objective: The cost to minimise. "linear" is alpha · knock-on delay + the weight of the
            dropped transfers. "ratio" is (knock-on delay)^alpha ÷ (1 + the weight of the candidate
            transfers that hold). "passengers" is alpha · the minutes by which passengers arrive
            late + the minutes that they wait after a missed connection.
        alpha: The importance of delay relative to connections, as in these formulas.
        weights: The cost of dropping a transfer; by default 1. Give one number for all transfers,
            `{row: weight}` for some, an array with an item for each activity, or "passengers" for
            the number of passengers who change.
        method: "exact" is branch and bound, and is never worse than any of the `rules`. "greedy"
            starts from always waiting, and drops the transfer that lowers the cost most until none
            lowers it.
        time_limit: The seconds after which the best strategy so far is returned; `None` for no
            limit.
        rules: Waiting rules to compare with, in addition to always and never waiting.
        periods: The number of periods over which the cost is summed. By default all periods count,
            unless no strategy then has a finite cost.

    Returns:
        The transfers to hold and to drop, their cost, a lower bound, and the cost of each rule.

    Raises:
        InputError: `net` has no times, a delay or a weight is invalid, or passenger numbers are
            required and missing.
        LimitError: Too many events are late within the periods that count.

    Notes:
        The exact method takes exponential time in the worst case, in the number of transfers that
        the delay reaches. `Dispatch.optimal` tells whether it finished.

    Examples:
        Waiting 4 minutes for a feeder delays two events, which costs 8.

        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays(
        ...     [0, 1], [1, 2], [2, 10], None, time=[0, 3, 13], kind=["transfer", "run"]
        ... )
        >>> mp.network.dispatch(net, {0: 5}, weights=10).cost
        8.0
        >>> result = mp.network.dispatch(net, {0: 5}, weights=5)
        >>> result.dropped, result.cost
        (((0, 0),), 5.0)
    """
    get_core_timetable(net)
    delays = resolve_primary_delays(net, delays)
    return decide_connections(
        net,
        add_queue_activities(net, delays),
        delays,
        resolve_objective(net, objective, alpha, weights),
        horizon=validate_horizon(periods),
        time_limit=validate_time_limit(time_limit),
        method=validate_choice(method, "method", METHODS),
        extra_rules=_resolve_rules(net, rules),
    )


def decide_connections(
    net: Network,
    constraints: Network,
    delays: tuple[PrimaryDelay, ...],
    cost_function: Objective,
    *,
    horizon: int | None,
    time_limit: float | None,
    method: str = "exact",
    extra_rules: Sequence[Waiting] = (),
) -> Dispatch:
    """Run the search of `dispatch` on validated arguments, with `horizon` as its `periods`.

    `constraints` is `net`, or the result of `add_queue_activities` for it.
    """
    check_delays_within_horizon(delays, horizon)
    solution = core.dispatch_connections(
        cost_function.make_incident(constraints, delays, horizon),
        method == "greedy",
        [get_core_waiting(constraints, rule) for rule in extra_rules],
        time_limit,
    )
    return Dispatch(
        network=net,
        delays=delays,
        objective=cost_function.name,
        alpha=cost_function.alpha,
        method=method,
        cost=solution["cost"],
        knock_on=solution["knock_on"],
        dropped=tuple(solution["dropped"]),
        optimal=solution["optimal"],
        bound=solution["bound"],
        candidates=solution["candidate_count"],
        path=tuple(solution["greedy_drops"]),
        periods=solution["periods"],
        cost_function=cost_function,
        _constraints=constraints,
        # The core always evaluates these two rules first.
        _rules=(Waiting.always(), Waiting.never(), *extra_rules),
        _requested_periods=horizon,
        _solution=solution,
        _time_limit=time_limit,
    )


def _resolve_rules(net: Network, rules: Waiting | Iterable[Waiting]) -> list[Waiting]:
    """Validate `rules`, and return the distinct ones other than always and never waiting."""
    items = list(rules) if isinstance(rules, Iterable) and not isinstance(rules, str) else [rules]
    distinct = []
    for rule in items:
        if not isinstance(rule, Waiting):
            raise InputError(f"rules must be a list such as [Waiting.up_to(3)], not {rule!r}")
        validate_limit_rows(net, rule)
        if rule not in distinct and (rule.limits or rule.limit not in (0, math.inf)):
            distinct.append(rule)
    return distinct
