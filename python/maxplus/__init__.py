"""Max-plus algebra on a Rust core, with tools for railway and bus timetables."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from maxplus import algebra
from maxplus._core import __version__ as __version__
from maxplus._utils import fork as _fork  # noqa: F401  (registers its handler before any fork)
from maxplus._utils import threads as _threads
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import (
    DeadlockError,
    InfeasibleError,
    InputError,
    IntegerOverflowError,
    LimitError,
    MaxPlusError,
    OutOfMemoryError,
    PositiveCircuitError,
)
from maxplus._utils.threads import get_threads, set_threads
from maxplus.algebra import (
    CriticalGraph,
    CycleRatio,
    Eigen,
    Eigenspace,
    LinearSystem,
    Matrix,
    Permanent,
    PowerAlgorithm,
    Series,
    SeriesMatrix,
    SparseMatrix,
    Trajectory,
    causal,
    critical_graph,
    cycle_ratio,
    eigen,
    eigenspaces,
    eigenvalues,
    feedback,
    greatest_fixed_point,
    identity,
    inverse,
    is_irreducible,
    is_solvable,
    ldiv,
    longest_path,
    matmul,
    matmul_argmax,
    meet,
    oplus,
    optimal_input,
    otimes,
    permanent,
    plus,
    power,
    power_algorithm,
    precompensator,
    rdiv,
    solve,
    star,
    trace,
    transfer,
    transient,
    zero,
)

__all__ = [
    "CriticalGraph",
    "CycleRatio",
    "DeadlockError",
    "Diagnostic",
    "Eigen",
    "Eigenspace",
    "InfeasibleError",
    "InputError",
    "IntegerOverflowError",
    "LimitError",
    "LinearSystem",
    "Matrix",
    "MaxPlusError",
    "OutOfMemoryError",
    "Permanent",
    "PositiveCircuitError",
    "PowerAlgorithm",
    "Series",
    "SeriesMatrix",
    "SparseMatrix",
    "Timetable",
    "Trajectory",
    "algebra",
    "causal",
    "critical_graph",
    "cycle_ratio",
    "eigen",
    "eigenspaces",
    "eigenvalues",
    "examples",
    "feedback",
    "formats",
    "get_threads",
    "greatest_fixed_point",
    "identity",
    "inverse",
    "is_irreducible",
    "is_solvable",
    "jit",
    "ldiv",
    "longest_path",
    "matmul",
    "matmul_argmax",
    "meet",
    "network",
    "oplus",
    "optimal_input",
    "otimes",
    "permanent",
    "plans",
    "plus",
    "power",
    "power_algorithm",
    "precompensator",
    "rdiv",
    "read",
    "read_timetable",
    "report",
    "set_threads",
    "solve",
    "star",
    "trace",
    "transfer",
    "transient",
    "write",
    "zero",
]

_threads.apply_environment_settings()

if _TYPE_CHECKING:
    from maxplus import examples, formats, jit, network, plans, report
    from maxplus.formats import read, read_timetable, write
    from maxplus.timetable.timetable import Timetable
else:

    def __getattr__(name: str) -> object:
        if name in ("read", "read_timetable", "write"):
            return getattr(_import_module("maxplus.formats"), name)
        if name == "Timetable":
            return _import_module("maxplus.timetable.timetable").Timetable
        if name in __all__:
            return _import_module(f"maxplus.{name}")
        raise AttributeError(f"module 'maxplus' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
