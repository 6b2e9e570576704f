"""Solving a bus problem with `control` (Houssin, Lahaye and Boimond 2006, sections 4.1 and 4.3)."""

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.errors import InfeasibleError, LimitError
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.jit.bounds import Constraint, ConstraintFunction
from maxplus.jit.constraints import Deadline, MaxHeadway, MaxWait, MinHeadway, Peak
from maxplus.jit.controller import control
from maxplus.jit.model import CoreTables, Link, Model
from maxplus.jit.plant import get_entries, make_column, make_tail_relaxation, relax_before

MAX_STOPS = 1000


def solve_by_control(model: Model, tables: CoreTables) -> NDArray[np.float64] | None:
    """Return the latest dates in ticks, ordered by stop, or `None` if `tables` are infeasible."""
    if (stop_count := len(tables.stops)) > MAX_STOPS:
        raise LimitError(f'the method "series" takes up to {MAX_STOPS:,} stops, not {stop_count:,}')
    timing_points = [row for row, stop in enumerate(model.stops.by_row) if stop.timing_point]
    departure_counts = model.stops.departure_counts
    arcs, other_links, constraints = [], [], _make_stop_constraints(tables)
    run_times: dict[tuple[int, int], list[int]] = {}
    for link in map(Link._make, tables.links.tolist()):
        rule_kind = model.rules[link.rule].kind
        # An entry of A applies to every departure, and buses may wait only at a timing point.
        covers_all = (
            link.source_first == link.target_first == 0
            and link.pair_count == departure_counts[link.source]
        )
        if rule_kind == "run" or (
            rule_kind == "connection" and covers_all and link.source in timing_points
        ):
            arcs.append((link.source, link.target, link.source_first, -link.weight))
            run_times.setdefault((link.source, link.target), []).append(-link.weight)
        elif rule_kind != "passing":
            other_links.append(link)
    function_links = []
    for link in other_links:
        run = run_times.get((link.target, link.source), [])
        if model.rules[link.rule].kind == "max_wait" and len(run) == 1:
            constraints.append(MaxWait(link.target, link.weight - run[0], after=link.source))
        else:
            function_links.append(link)
    rows, columns, tokens, times = np.array(arcs, np.int64).reshape(-1, 4).T
    a = SeriesMatrix.from_terms(rows, columns, tokens, times, (stop_count, stop_count))
    identity = SeriesMatrix.identity(stop_count)
    last = [count - 1 for count in departure_counts]
    try:
        result = control(
            (a, identity[:, timing_points], identity),
            None,
            [*constraints, _make_link_constraint(function_links)],
            last=last,
            last_states=last,
        )
    except InfeasibleError:
        return None
    dates = [
        x.dater(range(count))
        for x, count in zip(get_entries(result.states), departure_counts, strict=True)
    ]
    if any(dates[row][index] < date for _, row, index, date in tables.floors.tolist()):
        return None
    return np.concatenate(dates)


def _make_stop_constraints(tables: CoreTables) -> list[Constraint]:
    """Return the headways, deadlines and peaks of `tables` as constraints for `control`."""
    constraints: list[Constraint] = []
    for headway_index, (_, bands) in enumerate(tables.headways):
        for column_index, constraint_type in ((1, MinHeadway), (2, MaxHeadway)):
            if rows := np.flatnonzero(tables.stops[:, column_index] == headway_index).tolist():
                constraints.append(constraint_type(dict(bands), at=rows))
    constraints += [Deadline(row, {date: k + 1}) for _, row, k, date in tables.deadlines.tolist()]
    constraints += [
        Peak(row, start, end, count) for _, row, count, start, end in tables.peaks.tolist()
    ]
    return constraints


def _make_link_constraint(links: list[Link]) -> ConstraintFunction:
    """Return the g of x ≼ g(x) for `links` that cover only some departures or span a connection."""

    def compute_bound(x: SeriesMatrix) -> SeriesMatrix:
        states = get_entries(x)
        latest = [Series.TOP] * len(states)
        for link in links:
            shift = Series.monomial(link.target_first - link.source_first, link.weight)
            bound = relax_before(shift * states[link.source], link.target_first)
            last = link.target_first + link.pair_count - 1
            latest[link.target] &= bound + make_tail_relaxation(last)
        return make_column(latest)

    return compute_bound
