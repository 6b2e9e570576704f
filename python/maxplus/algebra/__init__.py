"""Matrices, series and linear systems. `maxplus` itself exports the same names."""

from maxplus.algebra.matrix import Matrix
from maxplus.algebra.operations import (
    identity,
    is_solvable,
    ldiv,
    longest_path,
    matmul,
    matmul_argmax,
    meet,
    oplus,
    otimes,
    plus,
    power,
    rdiv,
    solve,
    star,
    trace,
    zero,
)
from maxplus.algebra.periodicity import PowerAlgorithm, power_algorithm, transient
from maxplus.algebra.ratio import CycleRatio, cycle_ratio
from maxplus.algebra.series.control import (
    causal,
    feedback,
    greatest_fixed_point,
    optimal_input,
    precompensator,
    transfer,
)
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.algebra.simulation import Trajectory
from maxplus.algebra.sparse import SparseMatrix
from maxplus.algebra.spectral import (
    CriticalGraph,
    Eigen,
    Eigenspace,
    critical_graph,
    eigen,
    eigenspaces,
    eigenvalues,
)
from maxplus.algebra.structure import Permanent, inverse, is_irreducible, permanent
from maxplus.algebra.system import LinearSystem

__all__ = [
    "CriticalGraph",
    "CycleRatio",
    "Eigen",
    "Eigenspace",
    "LinearSystem",
    "Matrix",
    "Permanent",
    "PowerAlgorithm",
    "Series",
    "SeriesMatrix",
    "SparseMatrix",
    "Trajectory",
    "causal",
    "critical_graph",
    "cycle_ratio",
    "eigen",
    "eigenspaces",
    "eigenvalues",
    "feedback",
    "greatest_fixed_point",
    "identity",
    "inverse",
    "is_irreducible",
    "is_solvable",
    "ldiv",
    "longest_path",
    "matmul",
    "matmul_argmax",
    "meet",
    "oplus",
    "optimal_input",
    "otimes",
    "permanent",
    "plus",
    "power",
    "power_algorithm",
    "precompensator",
    "rdiv",
    "solve",
    "star",
    "trace",
    "transfer",
    "transient",
    "zero",
]


def __dir__() -> list[str]:
    return __all__
