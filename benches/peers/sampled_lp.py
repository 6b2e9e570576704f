"""Retiming as the sampled linear programme of Kroon and others (2008), on HiGHS.

There is a variable for the shift of each event, and one for its delay in each of many successive
periods with drawn disturbances. To the programme's advantage, the limits are rounded to whole
steps beforehand, and activities whose slack no delay is likely to use up are left out.
"""

import time

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import maxplus as mp
from maxplus.network.retiming.constraints import Constraints

# An activity is omitted if its slack exceeds what the shifts can use by this many minutes.
_IGNORED_SLACK = 5


def sample_disturbances(activities, periods: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw exponential delays: on 20% of runs (mean 10% of the minimum) and 10% of dwells."""
    kind, size = activities["kind"].to_numpy(), (periods, activities.height)
    probability = np.select([kind == "run", kind == "dwell"], [0.2, 0.1])
    mean = np.where(kind == "run", 0.1 * activities["minimum"].to_numpy(), 0.5)
    return (rng.random(size) < probability) * rng.exponential(size=size) * mean


def solve_retiming(
    net: mp.network.Network, limits: Constraints, periods: int, **options: object
) -> tuple[list[NDArray[np.float64]], float]:
    """Return ten feasible roundings of the optimal shifts, and the seconds that HiGHS took.

    `limits` are those of maxplus's own search, without symmetry or a budget. There are no roundings
    if HiGHS finds no optimum.
    """
    step = limits.step / 60_000
    earliest, latest = limits.lower_bounds[::2] * step, -limits.lower_bounds[1::2] * step
    shift = max(latest.max(), -earliest.min())
    events, activities = net.events, net.activities
    event_count = events.height
    source, target, tokens, slack = (
        activities[name].to_numpy().astype(kind)
        for name, kind in (("source", int), ("target", int), ("tokens", int), ("slack", float))
    )

    def build_differences(later, earlier, width):
        rows = np.tile(np.arange(len(later)), 2)
        signs = np.repeat([1.0, -1.0], len(later))
        return sparse.csr_array((signs, (rows, np.append(later, earlier))), (len(later), width))

    width = event_count * (periods + 1)
    tight = np.flatnonzero(limits.slack * step < 2 * shift)
    # The periods wrap around, so that no warm-up is needed.
    period, used = np.divmod(np.arange(periods * len(slack)), len(slack))
    period, used = (values[slack[used] < 2 * shift + _IGNORED_SLACK] for values in (period, used))
    extra = sample_disturbances(activities, periods, np.random.default_rng(1))[period, used]
    ends = (1 + (period + tokens[used]) % periods) * event_count + target[used]
    delays = build_differences(ends, (1 + period) * event_count + source[used], width)
    matrix = sparse.vstack(
        [
            build_differences(limits.target[tight] // 2, limits.source[tight] // 2, width),
            delays + build_differences(target[used], source[used], width),
        ],
        format="csr",
    )
    lower = np.concatenate([-limits.slack[tight] * step, extra - slack[used]])

    solver = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        solver.setOptionValue(name, value)
    rest = np.zeros(width - event_count)
    solver.addVars(width, np.append(earliest, rest), np.append(latest, rest + np.inf))
    is_arrival = (events["type"] == "arrival").to_numpy()
    cost = np.append(np.zeros(event_count), np.tile(is_arrival, periods))
    solver.changeColsCost(width, np.arange(width, dtype=np.int32), cost)
    entries = matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    solver.addRows(len(lower), lower, np.full(len(lower), np.inf), *entries, matrix.data)
    start = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - start
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return [], seconds
    steps = np.round(np.array(solver.getSolution().col_value[:event_count]) / step, 4)
    return [np.floor(steps + offset) * step for offset in np.arange(0.05, 1, 0.1) + 1e-5], seconds
