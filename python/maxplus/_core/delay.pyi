from collections.abc import Callable, Sequence
from typing import Self, TypedDict, final, type_check_only

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "MAX_DELAY",
    "MAX_MEAN",
    "MAX_PERIODS",
    "MAX_SHIFT",
    "MAX_STEP",
    "MAX_THRESHOLDS",
    "TABLE_SIZE",
    "UNLIMITED",
    "PrimaryDelays",
    "Retimer",
    "Simulator",
    "Tally",
    "Timetable",
    "WaitingRule",
    "compute_circuit_recovery_times",
    "compute_knock_on_delays",
    "compute_recovery_matrix",
    "compute_recovery_times",
    "fit_tables",
    "hash_names",
    "propagate_delays",
    "repair_shifts",
]

MAX_DELAY: int
MAX_MEAN: int
MAX_PERIODS: int
MAX_SHIFT: int
MAX_STEP: int
MAX_THRESHOLDS: int
TABLE_SIZE: int
UNLIMITED: int

@final
class Timetable:
    def __new__(
        cls,
        event_count: int,
        source: NDArray[np.uint32],
        target: NDArray[np.uint32],
        slack: NDArray[np.int64],
        tokens: NDArray[np.uint32],
        periodic: bool,
    ) -> Self: ...
    @property
    def violation_count(self) -> int: ...

@final
class PrimaryDelays:
    def __new__(
        cls, events: Sequence[tuple[int, int, int]], activities: Sequence[tuple[int, int, int]]
    ) -> Self: ...

@final
class WaitingRule:
    def __new__(cls, limits: NDArray[np.int64], foresight: bool) -> Self: ...

@type_check_only
class PropagationColumns(TypedDict):
    event: NDArray[np.int64]
    period: NDArray[np.int64]
    delay: NDArray[np.int64]
    primary: NDArray[np.int64]
    cause: NDArray[np.int64]
    parent: NDArray[np.int64]
    missed: NDArray[np.int64]
    missed_period: NDArray[np.int64]
    short_by: NDArray[np.int64]
    knock_on: int
    total: int
    settles: bool | None
    periods: int

@type_check_only
class DelayImpacts(TypedDict):
    knock_on: NDArray[np.float64]
    delayed_event_count: NDArray[np.int64]
    periods: NDArray[np.int64]
    settled: NDArray[np.bool_]

def propagate_delays(
    timetable: Timetable,
    primary: PrimaryDelays,
    waiting: WaitingRule,
    dropped: Sequence[tuple[int, int]],
    periods: int | None,
) -> PropagationColumns: ...
def compute_knock_on_delays(
    timetable: Timetable,
    events: NDArray[np.uint32],
    ticks: int,
    waiting: WaitingRule,
    periods: int | None,
) -> DelayImpacts: ...
def compute_recovery_times(
    timetable: Timetable, event: int, backwards: bool
) -> NDArray[np.float64]: ...
def compute_recovery_matrix(
    timetable: Timetable, events: NDArray[np.uint32]
) -> NDArray[np.float64]: ...
def compute_circuit_recovery_times(
    timetable: Timetable, events: NDArray[np.uint32]
) -> NDArray[np.float64]: ...

@type_check_only
class Summary(TypedDict):
    event_counts: NDArray[np.uint32]
    means: NDArray[np.float64]
    errors: NDArray[np.float64]
    own: NDArray[np.float64]
    quantiles: NDArray[np.float64]
    by_period: NDArray[np.float64]
    missed: NDArray[np.uint32]
    missed_error: float

@final
class Tally:
    def merge_encoded(self, encoded: bytes) -> None: ...
    def encode(self) -> bytes: ...

@final
class Simulator:
    def __new__(cls, timetable: Timetable, waiting: WaitingRule, job: object) -> Self: ...
    @property
    def undelayed_count(self) -> int: ...
    def check_runs(self, runs: int) -> None: ...
    def create_tally(self) -> Tally: ...
    def run_simulations(self, start: int, stop: int, threaded: bool, tally: Tally) -> None: ...
    def summarize_tally(self, tally: Tally, probabilities: Sequence[float]) -> Summary: ...
    def forecast_quantiles(
        self, runs: int, probabilities: Sequence[float]
    ) -> tuple[NDArray[np.int32], NDArray[np.uint32]]: ...

def fit_tables(
    cells: tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.uint32]],
    segments: Sequence[tuple[int, int, bool, float]],
) -> NDArray[np.int16]: ...

@type_check_only
class Retiming(TypedDict):
    shifts: NDArray[np.int32]
    relaxed: NDArray[np.int32]
    gap: float
    timed_out: bool

@final
class Retimer:
    def __new__(cls, simulator: Simulator, weights: NDArray[np.float32]) -> Self: ...
    def search_shifts(
        self,
        constraints: object,
        base: NDArray[np.int32],
        effort: float,
        seconds: float | None,
        progress: Callable[[float], None],
    ) -> Retiming: ...
    def simulate_delays(self, ticks: NDArray[np.int32], runs: int) -> NDArray[np.float64]: ...
    def estimate_savings(
        self, ticks: NDArray[np.int32], activity_count: int, runs: int
    ) -> NDArray[np.float64]: ...

def repair_shifts(constraints: object) -> tuple[NDArray[np.int32] | None, list[int]]: ...
def hash_names(names: Sequence[str]) -> NDArray[np.uint64]: ...
