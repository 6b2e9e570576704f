from fractions import Fraction
from typing import Self, final

import numpy as np
from numpy.typing import NDArray

__all__ = ["Solver", "analyze_stability", "compute_cycle_ratio", "match_turnarounds"]

type _Circuit = tuple[Fraction, NDArray[np.uintp]]

def compute_cycle_ratio(
    node_count: int,
    source: NDArray[np.uint32],
    target: NDArray[np.uint32],
    weight: NDArray[np.int64] | NDArray[np.float64],
    tokens: NDArray[np.uint32],
) -> tuple[_Circuit, NDArray[np.float64], NDArray[np.int64] | list[int] | None] | None: ...

@final
class Solver:
    def __new__(
        cls,
        node_count: int,
        source: NDArray[np.uint32],
        target: NDArray[np.uint32],
        weight: NDArray[np.int64],
        tokens: NDArray[np.uint32],
    ) -> Self: ...
    @property
    def critical(self) -> _Circuit | None: ...
    def solve(
        self,
        minimum: NDArray[np.int64] | None = None,
        tokens: NDArray[np.uint32] | None = None,
        absent: NDArray[np.bool_] | None = None,
    ) -> _Circuit | None: ...

def analyze_stability(
    node_count: int,
    source: NDArray[np.uint32],
    target: NDArray[np.uint32],
    weight: NDArray[np.int64],
    tokens: NDArray[np.uint32],
    period: int | None,
    selected: NDArray[np.bool_],
    max_bottlenecks: int,
    solver: Solver | None = None,
) -> tuple[list[_Circuit], NDArray[np.uint32], list[tuple[int, Fraction]], _Circuit | None]: ...
def match_turnarounds(
    arrivals: tuple[NDArray[np.int64], NDArray[np.int64]],
    departures: tuple[NDArray[np.int64], NDArray[np.int64]],
    period: int | None,
) -> NDArray[np.uintp]: ...
