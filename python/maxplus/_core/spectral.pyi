from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from maxplus._core.sparse import _Csr, _Indices

__all__ = [
    "compute_critical_graph",
    "compute_eigen",
    "compute_rational_ratio",
    "compute_schedules",
    "compute_small_eigen",
    "compute_spectrum",
    "normalize_weights",
    "recover_fractions",
]

type _Floats = NDArray[np.float64]
type _Rationals = tuple[list[int], int]
type _Graph = tuple[int, _Indices, _Indices, _Floats, _Indices, bool, _Rationals | None]
type _Schedule = tuple[Fraction, list[int], tuple[int, Fraction] | None]

def compute_eigen(
    graph: _Graph, method: str
) -> tuple[Fraction | None, NDArray[np.uintp], list[_Floats]]: ...
def compute_small_eigen(
    matrix: object,
) -> tuple[float, Fraction | None, _Floats, _Floats, NDArray[np.intp], _Floats] | None: ...
def compute_spectrum(
    graph: _Graph, with_basis: bool
) -> tuple[list[tuple[Fraction, int]], _Csr | None]: ...
def compute_critical_graph(
    graph: _Graph,
) -> tuple[Fraction | None, NDArray[np.bool_], _Indices, list[int]]: ...
def normalize_weights(graph: _Graph) -> tuple[_Floats, bool] | None: ...
def recover_fractions(
    values: _Floats, is_single_precision: bool
) -> tuple[NDArray[np.int64], int] | None: ...
def compute_rational_ratio(
    node_count: int,
    endpoints: tuple[_Indices, _Indices],
    weights: _Rationals,
    tokens: _Indices | _Rationals,
) -> tuple[Fraction, list[int], _Floats, list[int], Fraction] | None: ...
def compute_schedules(
    station_count: int,
    source: _Indices,
    target: _Indices,
    time: NDArray[np.int64],
    vehicles: _Indices,
) -> tuple[list[_Schedule], _Indices, _Floats]: ...
