"""Just-in-time control under constraints, and its application to bus timetables.

`control` finds the latest inputs of any linear system. `solve` finds the latest timetable of bus
lines. Both follow Houssin, Lahaye and Boimond (2006).
"""

from maxplus._utils.fork import protect_exports as _protect_exports
from maxplus.jit.constraints import (
    Connection,
    Deadline,
    MaxHeadway,
    MaxTravel,
    MaxWait,
    MinHeadway,
    Peak,
)
from maxplus.jit.controller import Control, control
from maxplus.jit.errors import UnboundedError
from maxplus.jit.lines import Line, Stop
from maxplus.jit.problem import Problem
from maxplus.jit.solver import solve
from maxplus.jit.timetable import Step, Timetable

__all__ = [
    "Connection",
    "Control",
    "Deadline",
    "Line",
    "MaxHeadway",
    "MaxTravel",
    "MaxWait",
    "MinHeadway",
    "Peak",
    "Problem",
    "Step",
    "Stop",
    "Timetable",
    "UnboundedError",
    "control",
    "solve",
]
_protect_exports(globals())


def __dir__() -> list[str]:
    return __all__
