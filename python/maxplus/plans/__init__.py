"""Plan lists: the order of users on shared resources, and energy-optimal speeds (Li, 2008)."""

from maxplus._utils.fork import protect_exports as _protect_exports
from maxplus.plans.components import Leg, Resource, User
from maxplus.plans.cyclic_plans import BestCyclic, Cyclic, best_cyclic, cyclic, feasible_plans
from maxplus.plans.model import Model
from maxplus.plans.optimization import Optimum, optimize
from maxplus.plans.plan_matrices import Matrices, block_matrix, key_events, matrices, to_system
from maxplus.plans.routing import Solution, solve
from maxplus.plans.simulation import Drive, Simulation, simulate
from maxplus.plans.speeds import Speeds, least_energy
from maxplus.plans.supervisor import Block, Supervisor
from maxplus.plans.system import System
from maxplus.plans.timing import Timing, evaluate
from maxplus.plans.traffic import DelayCost, Operation, Traffic

__all__ = [
    "BestCyclic",
    "Block",
    "Cyclic",
    "DelayCost",
    "Drive",
    "Leg",
    "Matrices",
    "Model",
    "Operation",
    "Optimum",
    "Resource",
    "Simulation",
    "Solution",
    "Speeds",
    "Supervisor",
    "System",
    "Timing",
    "Traffic",
    "User",
    "best_cyclic",
    "block_matrix",
    "cyclic",
    "evaluate",
    "feasible_plans",
    "key_events",
    "least_energy",
    "matrices",
    "optimize",
    "simulate",
    "solve",
    "to_system",
]
_protect_exports(globals())


def __dir__() -> list[str]:
    return __all__
