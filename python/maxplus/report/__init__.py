"""Figures, each one call on a result, and the HTML report."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from maxplus._utils.fork import import_export as _import_export

__all__ = [
    "bus_timetable",
    "corridor",
    "delay_by_period",
    "event_graph",
    "gantt",
    "graphviz",
    "html",
    "network_map",
    "punctuality",
    "slack",
    "staircase",
    "time_distance",
    "write",
]

if _TYPE_CHECKING:
    from maxplus.report.figures.buses import bus_timetable
    from maxplus.report.figures.delays import delay_by_period, punctuality
    from maxplus.report.figures.event_graph import event_graph, graphviz
    from maxplus.report.figures.map import network_map
    from maxplus.report.figures.plans import corridor, gantt
    from maxplus.report.figures.slack import slack
    from maxplus.report.figures.staircase import staircase
    from maxplus.report.figures.time_distance import time_distance
    from maxplus.report.writing import html, write
else:
    # Every command imports this package to print its view, and must not pay for plotly or jinja2.
    _MODULES = {
        "bus_timetable": "figures.buses",
        "corridor": "figures.plans",
        "delay_by_period": "figures.delays",
        "event_graph": "figures.event_graph",
        "gantt": "figures.plans",
        "graphviz": "figures.event_graph",
        "html": "writing",
        "network_map": "figures.map",
        "punctuality": "figures.delays",
        "slack": "figures.slack",
        "staircase": "figures.staircase",
        "time_distance": "figures.time_distance",
        "write": "writing",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _import_export(__name__, _MODULES[name], name)

    def __dir__() -> list[str]:
        return __all__
