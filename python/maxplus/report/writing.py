"""The HTML report on a result."""

import os
from collections.abc import Callable
from copy import replace
from typing import Any

from maxplus import jit, network, plans
from maxplus._io.atomic_write import replace_atomically
from maxplus.network.delays.recovery import Recovery
from maxplus.report.figures.highlights import Subject
from maxplus.report.figures.style import make_type_error
from maxplus.report.figures.time_distance import time_distance
from maxplus.report.html_renderer import render_html
from maxplus.report.view import Plot, Section, View
from maxplus.report.views.analysis import build_analysis_view
from maxplus.report.views.buses import build_bus_timetable_view
from maxplus.report.views.calibration import build_calibration_view
from maxplus.report.views.comparison import build_comparison_view
from maxplus.report.views.delays import (
    build_propagation_view,
    build_ranking_view,
    build_recovery_view,
)
from maxplus.report.views.dispatching import build_dispatch_view, build_reordering_view
from maxplus.report.views.forecast import build_forecast_view
from maxplus.report.views.plans import build_replanning_view, build_solution_view, build_timing_view
from maxplus.report.views.retiming import build_improvement_view
from maxplus.report.views.schedule import build_schedule_view
from maxplus.report.views.simulation import build_simulation_view

_VIEW_BUILDERS: dict[type, Callable[[Any], View]] = {
    network.Analysis: build_analysis_view,
    network.Propagation: build_propagation_view,
    network.Dispatch: build_dispatch_view,
    network.Reordering: build_reordering_view,
    network.Ranking: build_ranking_view,
    network.Simulation: build_simulation_view,
    Recovery: build_recovery_view,
    network.Calibration: build_calibration_view,
    network.Forecast: build_forecast_view,
    network.Comparison: build_comparison_view,
    network.Improvement: build_improvement_view,
    network.Schedule: build_schedule_view,
    jit.Timetable: build_bus_timetable_view,
    plans.Solution: build_solution_view,
    plans.Timing: build_timing_view,
    plans.Simulation: build_replanning_view,
}


def html(result: object, *, corridor: tuple[str, str] | None = None) -> str:
    """Return the report on a result, as one HTML page under 3 MB that works offline.

    Args:
        result: The result of a function that a command calls, such as `maxplus.network.analyze`,
            `maxplus.jit.solve` or `maxplus.plans.optimize`.
        corridor: Two stops. The report then opens with a time–distance diagram between them.

    Returns:
        The HTML source.

    Raises:
        InputError: `result` has no report, or no trip runs between the stops of `corridor`.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [28, 28], [0, 1], [0, 30], 60)
        >>> "The timetable is stable" in mp.report.html(mp.network.analyze(net))
        True
    """
    return render_html(prepend_corridor(build_view(result), result, corridor))


def write(
    result: object, path: str | os.PathLike[str], *, corridor: tuple[str, str] | None = None
) -> None:
    """Write the report on a result to an HTML file.

    Args:
        result: As for `html`.
        path: The file to write. An existing file is replaced only once the new one is complete.
        corridor: As for `html`.

    Raises:
        InputError: `html` rejects the arguments, or the file cannot be written.

    Examples:
        >>> import maxplus as mp
        >>> from pathlib import Path
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [28, 28], [0, 1], [0, 30], 60)
        >>> mp.report.write(mp.network.analyze(net), "report.html")
        >>> Path("report.html").read_text("utf-8").splitlines()[0]
        '<!doctype html>'
    """
    if not isinstance(path, str | os.PathLike):
        raise make_type_error("write", "a file path after the result", path)
    write_page(html(result, corridor=corridor), path)


def write_page(page: str, path: str | os.PathLike[str]) -> None:
    """Write the HTML source `page` to `path` atomically."""
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(page.encode(errors="replace"))


def build_view(result: object) -> View:
    """Return the default view of any result that has one."""
    for result_type, build in _VIEW_BUILDERS.items():
        if isinstance(result, result_type):
            return build(result)
    raise make_type_error("a report", "a result such as that of maxplus.network.analyze", result)


def prepend_corridor(view: View, result: object, corridor: tuple[str, str] | None) -> View:
    """Return the `view` of `result`, opening with a diagram of `corridor` unless that is `None`."""
    if corridor is None:
        return view
    has_diagram = isinstance(result, Subject | network.Improvement)
    subject: Any = result if has_diagram else getattr(result, "network", result)
    section = Section("The corridor", [Plot(time_distance(subject, between=corridor))])
    return replace(view, sections=[section, *view.sections])
