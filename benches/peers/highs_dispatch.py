"""Dispatch under the linear objective as a mixed-integer programme on HiGHS.

There is a delay z for each event in each period, and a binary y for each transfer in each period:
z(target) − z(source) + M · y ≥ −slack. The full programme has all of them, with the largest primary
delay as M. The reduced one has only the events that the delay reaches, bounded by their delays
under never and always waiting, and the smallest M that these bounds allow.
"""

import time
from dataclasses import dataclass

import highspy
import numpy as np

import maxplus as mp


@dataclass(frozen=True)
class Solution:
    """The cost and bound that HiGHS reached, and the seconds of its `run` alone."""

    cost: float
    bound: float
    optimal: bool
    seconds: float


def solve_dispatch(net, delays, *, periods, weight=1.0, reduced=False, time_limit=10.0) -> Solution:
    """Solve for `delays`, a mapping from event index to minutes, on one thread."""
    table, event_count = net.activities, net.events.height
    period = np.repeat(np.arange(periods), table.height)
    source, target, tokens, slack = (
        np.tile(table[name].to_numpy(), periods) for name in ("source", "target", "tokens", "slack")
    )
    is_transfer = np.tile((table["kind"] == "transfer").to_numpy(), periods)
    keep = period + tokens < periods
    source, target = source + period * event_count, target + (period + tokens) * event_count
    source, target, slack, is_transfer = (
        array[keep] for array in (source, target, slack, is_transfer)
    )
    low, high = (
        np.zeros(periods * event_count),
        np.full(periods * event_count, float(max(delays.values()))),
    )
    low[list(delays)] = list(delays.values())
    big_m = high[source]
    if reduced:
        low, high = (_propagate_delays(net, delays, periods, rule) for rule in ("never", "always"))
        big_m = high[source] - slack - low[target]
        source, target, slack, is_transfer, big_m = (
            a[big_m > 1e-9] for a in (source, target, slack, is_transfer, big_m)
        )
        used = high > 0
        column_index = used.cumsum() - 1
        source, target, low, high = (
            column_index[source],
            column_index[target],
            low[used],
            high[used],
        )

    transfer_count, delay_count = int(is_transfer.sum()), len(low)
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = delay_count + transfer_count, len(slack)
    lp.offset_ = -float(sum(delays.values()))
    lp.col_cost_ = np.r_[np.ones(delay_count), np.full(transfer_count, weight)]
    lp.col_lower_, lp.col_upper_ = (
        np.r_[low, np.zeros(transfer_count)],
        np.r_[high, np.ones(transfer_count)],
    )
    lp.row_lower_, lp.row_upper_ = -slack, np.full(len(slack), highspy.kHighsInf)
    kinds = highspy.HighsVarType
    lp.integrality_ = [kinds.kContinuous] * delay_count + [kinds.kInteger] * transfer_count
    is_nonzero = np.column_stack([source != target, source != target, is_transfer])
    ones = np.ones(len(slack))
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.r_[0, is_nonzero.sum(axis=1).cumsum()]
    lp.a_matrix_.index_ = np.column_stack([target, source, delay_count + is_transfer.cumsum() - 1])[
        is_nonzero
    ]
    lp.a_matrix_.value_ = np.column_stack([ones, -ones, big_m])[is_nonzero]

    # HiGHS fixes its thread count on first use, and fails if a later run asks for another.
    highspy.Highs.resetGlobalScheduler(True)
    solver = highspy.Highs()
    options = {"output_flag": False, "threads": 1, "mip_rel_gap": 1e-9, "time_limit": time_limit}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    start = time.perf_counter()
    solver.run()
    seconds, info = time.perf_counter() - start, solver.getInfo()
    optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    cost = info.objective_function_value
    return Solution(cost, cost if optimal else info.mip_dual_bound, optimal, seconds)


def _propagate_delays(net, delays, periods, rule):
    waiting = getattr(mp.network.Waiting, rule)()
    delay_array = mp.network.propagate(net, delays, waiting=waiting, periods=periods).to_array()
    return np.pad(delay_array, ((0, periods - len(delay_array)), (0, 0))).ravel()
