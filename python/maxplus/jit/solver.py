"""The solver for bus problems."""

from dataclasses import replace
from typing import Literal

import numpy as np

from maxplus._core import jit as core
from maxplus._utils.errors import InputError, LimitError, MaxPlusError
from maxplus._utils.formatting import format_list
from maxplus._utils.validation import validate_choice
from maxplus.algebra.arrays import Float64Array
from maxplus.jit.errors import UnboundedError, format_bullets, make_conflict_error
from maxplus.jit.model import CoreTables, Model, Window
from maxplus.jit.problem import Problem
from maxplus.jit.series_solver import solve_by_control
from maxplus.jit.timetable import Timetable


def solve(problem: Problem, *, method: Literal["dates", "series"] = "dates") -> Timetable:
    """Return the timetable in which every departure is as late as the constraints allow.

    Args:
        problem: The lines and the constraints.
        method: "dates" iterates on arrays of dates. "series" passes the problem to `control`, which
            finds the same timetable much more slowly.

    Returns:
        The departure times at every stop.

    Raises:
        InfeasibleError: No timetable exists. The error's `constraints` contradict each other.
        UnboundedError: Some departures have no upper bound.
        LimitError: With "series", there are more than 1,000 stops or too many iterations.

    Examples:
        >>> import maxplus as mp
        >>> stops = [mp.jit.Stop("town", run=10, buses=2), mp.jit.Stop("mill", run=10)]
        >>> line = mp.jit.Line("1", departures=3, stops=stops, min_headway=5)
        >>> problem = mp.jit.Problem([line], [mp.jit.Deadline("mill", {"8:00": 3})])
        >>> mp.jit.solve(problem).departures["town"]
        array([450., 465., 470.])
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}. "
            "maxplus.formats.read_lines reads one from a file"
        )
    validate_choice(method, "method", ("dates", "series"))
    solve_tables = _solve_with_core if method == "dates" else _solve_with_series
    model = problem.model
    tables = model.tables
    dates = solve_tables(model, tables)
    for stage in model.stages:
        tables = _add_window_constraints(model, tables, stage, dates)
        dates = solve_tables(model, tables)
    # The dates of a stop never decrease, so only its last date needs to be checked.
    if np.isinf(dates[np.cumsum(tables.stops[:, 0]) - 1]).any():
        raise _make_unbounded_error(model, dates)
    dates.flags.writeable = False
    return Timetable(problem, tables, dates)


def _solve_with_core(model: Model, tables: CoreTables) -> Float64Array:
    """Return the latest dates in ticks, ordered by stop, or raise `InfeasibleError`."""
    dates, rules = core.solve_latest(tables)
    if rules:
        raise make_conflict_error(str(model.rules[rule]) for rule in rules)
    return dates


def _solve_with_series(model: Model, tables: CoreTables) -> Float64Array:
    """Return the result of `_solve_with_core`, but compute it with `control`."""
    # Only the core can name conflicting constraints, or detect a conflict among unbounded dates.
    try:
        dates = solve_by_control(model, tables)
    except LimitError:
        _solve_with_core(model, tables)
        raise
    if dates is not None and np.isfinite(dates).all():
        return dates
    _solve_with_core(model, tables)
    if dates is None:
        raise MaxPlusError("internal error in maxplus: only one of its solvers finds a timetable")
    return dates


def _add_window_constraints(
    model: Model, tables: CoreTables, stage: list[Window], dates: Float64Array
) -> CoreTables:
    """Return `tables` with the windows of `stage` added.

    Each main departure is fixed at its value in `dates`, and a peak requires a bus of the other
    line within its window.
    """
    dates_by_stop, peaks, floors = model.split_dates(dates), [tables.peaks], [tables.floors]
    for window in stage:
        departures = np.array(window.departures, np.int64)
        if np.isinf(dates_by_stop[window.main][departures]).any():
            raise _make_unbounded_error(model, dates, model.stops.line_index[window.main])
        times = dates_by_stop[window.main][departures].astype(np.int64)
        ones = np.ones_like(departures)
        rule = ones * window.rule
        starts = times + window.min_offset
        ends = times + window.max_offset
        peaks.append(np.c_[rule, ones * window.other, ones, starts, ends])
        floors.append(np.c_[rule, ones * window.main, departures, times])
    return replace(tables, peaks=np.concatenate(peaks), floors=np.concatenate(floors))


def _make_unbounded_error(
    model: Model, dates: Float64Array, only_line: int | None = None
) -> UnboundedError:
    """Return the error that lists the infinite `dates`, of all lines or of the line `only_line`."""
    stops, dates_by_stop = model.stops, model.split_dates(dates)
    first_unbounded, descriptions = {}, []
    for line_index, line in enumerate(stops.lines):
        groups: dict[int, list[str]] = {}
        for row in range(stops.line_offsets[line_index], stops.line_offsets[line_index + 1]):
            if only_line in (None, line_index) and np.isinf(dates_by_stop[row][-1]):
                first = int(np.isinf(dates_by_stop[row]).argmax())
                first_unbounded[stops.by_row[row].id] = first
                groups.setdefault(first, []).append(str(stops.by_row[row]))
        for first, names in sorted(groups.items()):
            last = line.departures - 1
            subject = f"departures {first} to {last}" if first < last else f"departure {last}"
            stop_names = "every stop" if len(names) == len(line.stops) else format_list(names)
            descriptions.append(f'line "{line.name}": {subject} at {stop_names}')
    return UnboundedError(
        f"these departures, counted from 0, have no upper bound:{format_bullets(descriptions)}\n"
        "Bound them by a deadline, or tie them to bounded ones by max_headway or max_travel",
        first_unbounded,
    )
