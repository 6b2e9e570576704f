"""Timetables as timed event graphs, and their analysis."""

from maxplus._utils.fork import protect_exports as _protect_exports
from maxplus.network.assumptions import Assumptions
from maxplus.network.building import build
from maxplus.network.calibration.calibrate import calibrate
from maxplus.network.calibration.calibration import Calibration
from maxplus.network.circuit import Circuit
from maxplus.network.comparison import Comparison, compare
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.delays.propagation import Propagation, propagate
from maxplus.network.delays.random import RandomDelay
from maxplus.network.delays.ranking import Ranking, rank_delays
from maxplus.network.delays.recovery import circuit_recovery_times, recovery_matrix, recovery_times
from maxplus.network.delays.simulation import Simulation, simulate
from maxplus.network.delays.waiting import Waiting
from maxplus.network.dispatching.dispatch import dispatch
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.forecasting.forecast import forecast
from maxplus.network.forecasting.result import Forecast
from maxplus.network.forecasting.snapshot import Snapshot
from maxplus.network.infrastructure import Infrastructure
from maxplus.network.network import Network
from maxplus.network.reordering.closure import Closure
from maxplus.network.reordering.reorder import reorder
from maxplus.network.reordering.result import Reordering
from maxplus.network.retiming.improve import improve
from maxplus.network.retiming.result import Improvement
from maxplus.network.schedules.realistic import (
    Bounds,
    MarginBounds,
    RealisticTimetable,
    difference_bounds,
    margin_bounds,
    realistic_timetable,
)
from maxplus.network.schedules.schedule import Schedule, SchedulePart, schedule
from maxplus.network.schedules.systems import from_connections, from_system, route_system, to_system
from maxplus.network.stability.analysis import Analysis, analyze
from maxplus.network.stability.occupation import Occupation, occupation
from maxplus.network.stability.relief import Action, Relief
from maxplus.network.transfer_matrix import transfer

__all__ = [
    "Action",
    "Analysis",
    "Assumptions",
    "Bounds",
    "Calibration",
    "Circuit",
    "Closure",
    "Comparison",
    "Dispatch",
    "Forecast",
    "Improvement",
    "Infrastructure",
    "MarginBounds",
    "Network",
    "Occupation",
    "PrimaryDelay",
    "Propagation",
    "RandomDelay",
    "Ranking",
    "RealisticTimetable",
    "Relief",
    "Reordering",
    "Schedule",
    "SchedulePart",
    "Simulation",
    "Snapshot",
    "Waiting",
    "analyze",
    "build",
    "calibrate",
    "circuit_recovery_times",
    "compare",
    "difference_bounds",
    "dispatch",
    "forecast",
    "from_connections",
    "from_system",
    "improve",
    "margin_bounds",
    "occupation",
    "propagate",
    "rank_delays",
    "realistic_timetable",
    "recovery_matrix",
    "recovery_times",
    "reorder",
    "route_system",
    "schedule",
    "simulate",
    "to_system",
    "transfer",
]
_protect_exports(globals())


def __dir__() -> list[str]:
    return __all__
