from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Protocol, final

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "FINE_TICKS_PER_MINUTE",
    "Model",
    "Traffic",
    "analyze_cyclic_plan",
    "compute_earliest_times",
    "compute_latest_times",
    "compute_taut_string",
    "find_next_feasible_plan",
    "get_allowed",
    "minimize_delay",
    "optimize_cyclic_plan",
    "optimize_list",
    "simulate_closed_loop",
]

FINE_TICKS_PER_MINUTE: int

type _Arc = tuple[int, int, float, int]
type _Leg = tuple[float, float, int, tuple[int, int], float, float, float, int]
type _PlanList = NDArray[np.uint32]
type _Ticks = NDArray[np.int64]
type _Floats = NDArray[np.float64]
type _Times = Sequence[tuple[int, float]]
type _Subject = tuple[bool, int, int | None]
type _Observation = tuple[float, _Times, _Times, Sequence[tuple[_Subject, float]]]
type _Conditions = tuple[int, _Times, Sequence[tuple[int, Sequence[int]]], _Observation | None]
type _SearchOptions = tuple[float | None, int, _PlanList | None, _PlanList | None, _Ticks | None]

@final
class Model:
    @staticmethod
    def from_arcs(
        arcs: Sequence[_Arc],
        first_arc: Sequence[int],
        first_alternative: Sequence[int],
        output: Sequence[bool],
    ) -> Model: ...
    @staticmethod
    def from_users(
        users: Sequence[tuple[Sequence[_Leg], int, float, float]], overlap: int
    ) -> Model: ...
    def get_arcs(self, rows: Sequence[int]) -> list[_Arc]: ...
    def get_offsets(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]: ...
    def get_competing_events(self) -> list[tuple[int, int]]: ...

type _Operation = tuple[int, int, int | None, Sequence[tuple[int, int]], Sequence[int]]

@final
class Traffic:
    def __new__(
        cls, trains: Sequence[Sequence[_Operation]], terms: Sequence[tuple[int, int, int, int, int]]
    ) -> Traffic: ...
    def route_trains(
        self,
        limits: tuple[float | None, int | None],
        seed: int,
        progress: Callable[[int | None, int], None],
    ) -> tuple[tuple[_Ticks, int, int, int] | None, int | None]: ...

def get_allowed(model: Model, conditions: _Conditions) -> NDArray[np.bool_]: ...
def optimize_cyclic_plan(
    model: Model, time_limit: float | None
) -> tuple[list[int], int, bool] | None: ...
def analyze_cyclic_plan(
    model: Model, plan: Sequence[int], margin: float
) -> tuple[_Ticks, tuple[Fraction, list[int]] | None, _Ticks]: ...
def compute_earliest_times(model: Model, conditions: _Conditions, list: _PlanList) -> _Ticks: ...
def compute_latest_times(
    model: Model, conditions: _Conditions, list: _PlanList, earliest: _Ticks, by_user: bool
) -> _Ticks: ...

class _DelayModel(Protocol):
    @property
    def nodes(self) -> _Ticks: ...
    @property
    def arcs(self) -> _Ticks: ...
    @property
    def user_arc_count(self) -> int: ...
    @property
    def first_arc(self) -> Sequence[int]: ...
    @property
    def first_alternative(self) -> Sequence[int]: ...
    @property
    def start(self) -> Sequence[int]: ...

def minimize_delay(
    model: _DelayModel, limits: tuple[float | None, int | None]
) -> tuple[_PlanList, _Ticks, int, bool] | None: ...
def find_next_feasible_plan(
    model: Model, before: Sequence[Sequence[int]], last: Sequence[int] | None
) -> list[int] | None: ...
def optimize_list(
    model: Model, conditions: _Conditions, search: _SearchOptions
) -> tuple[_PlanList, _Ticks, int, tuple[int, int] | None, bool, bool] | None: ...
def simulate_closed_loop(
    model: Model,
    conditions: _Conditions,
    list: _PlanList,
    blocks: Sequence[tuple[_Subject, float, float, bool]],
    control: tuple[float, bool],
    search: _SearchOptions | None,
) -> tuple[_Ticks, list[tuple[float, _PlanList]], _Floats, _Floats, bool]: ...
def compute_taut_string(
    length: _Floats, min_times: _Floats | None, earliest: _Floats, latest: _Floats
) -> _Floats: ...
