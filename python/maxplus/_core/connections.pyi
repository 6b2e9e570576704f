from collections.abc import Sequence
from typing import Protocol, TypedDict, type_check_only

import numpy as np
from numpy.typing import NDArray

from maxplus._core.delay import PrimaryDelays, Timetable, WaitingRule

__all__ = ["dispatch_connections", "evaluate_strategy"]

@type_check_only
class Incident(Protocol):
    timetable: Timetable
    primary: PrimaryDelays
    never_wait: WaitingRule
    is_ratio: bool
    alpha: float
    weights: NDArray[np.float64]
    passengers: NDArray[np.float64] | None
    counted_events: int
    unit: float
    periods: int | None

@type_check_only
class DispatchFields(TypedDict):
    cost: float
    knock_on: float
    bound: float
    optimal: bool
    dropped: list[tuple[int, int]]
    short_by: list[int]
    held: list[tuple[int, int]]
    hold_ticks: list[int]
    greedy_drops: list[tuple[int, int]]
    candidate_count: int
    rule_scores: list[tuple[float, float, int] | None]
    periods: int | None

def dispatch_connections(
    incident: Incident, greedy: bool, rules: Sequence[WaitingRule], time_limit: float | None
) -> DispatchFields: ...
def evaluate_strategy(
    incident: Incident, waiting: WaitingRule, dropped: Sequence[tuple[int, int]]
) -> tuple[float, float, int]: ...
