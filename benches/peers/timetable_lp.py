"""The latest timetable without peaks as a linear programme on HiGHS: the largest sum of dates."""

import time

import highspy
import numpy as np

from benches.baselines.timetable import Inequalities


def solve_latest_dates(system: Inequalities, **options: object) -> tuple[list[float] | None, float]:
    """Return the dates, or `None` if HiGHS finds no optimum, and the seconds of its run alone."""
    size, solver = len(system.latest), highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, value)
    arcs = np.array(system.arcs, np.float64).reshape(-1, 3)
    loops = arcs[:, 0] == arcs[:, 1]
    if (arcs[loops, 2] < 0).any():
        return None, 0
    arcs = arcs[~loops]
    count = len(arcs)
    solver.addVars(size, np.zeros(size), np.array(system.latest, np.float64))
    solver.changeColsCost(size, np.arange(size, dtype=np.int32), np.full(size, -1.0))
    starts, columns = np.arange(0, 2 * count, 2, dtype=np.int32), arcs[:, :2].astype(np.int32)
    values = np.tile([-1.0, 1.0], count)
    lower = np.full(count, -np.inf)
    solver.addRows(count, lower, arcs[:, 2].copy(), 2 * count, starts, columns.ravel(), values)
    start = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - start
    optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return list(solver.getSolution().col_value) if optimal else None, seconds
