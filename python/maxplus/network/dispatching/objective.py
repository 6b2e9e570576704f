"""The objective of a dispatch, in the form that the core takes."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import delay as core
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus._utils.validation import (
    reject_where,
    validate_choice,
    validate_number_array,
    validate_real,
)
from maxplus.network.delays.primary import PrimaryDelay, to_core_primary
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.delays.waiting import Waiting, get_core_waiting, validate_transfer_row
from maxplus.network.dispatching.passengers import compute_passenger_flows, get_passenger_counts
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network

OBJECTIVES = ("linear", "ratio", "passengers")
MAX_WEIGHT = 1e12
# With a larger exponent, the largest possible delay would overflow a float.
_MAX_EXPONENT = 16
_NEVER_WAIT = Waiting.never()

type TransferWeights = float | str | Mapping[int, float] | ArrayLike


@dataclass
class Incident:
    """Everything that determines the cost of a strategy. The core reads the attributes by name.

    Attributes:
        never_wait: The rule that waits for no transfer, which tells the core what can be dropped.
        is_ratio: Whether the objective is the ratio.
        weights: As `Objective.weights`.
        passengers: As `Objective.event_weights`.
        counted_events: The number of leading events whose delay counts.
        periods: The number of periods that count, or `None` for all.
        unit: The ticks per unit of delay in the objective.
    """

    timetable: core.Timetable
    primary: core.PrimaryDelays
    never_wait: core.WaitingRule
    is_ratio: bool
    alpha: float
    weights: NDArray[np.float64]
    passengers: NDArray[np.float64] | None
    counted_events: int
    periods: int | None
    unit: float = TICKS_PER_MINUTE


@dataclass(frozen=True, eq=False)
class Objective:
    """A validated objective.

    Attributes:
        name: One of `OBJECTIVES`.
        weights: For each activity, the cost of dropping it.
        event_count: The number of events of the network.
        event_weights: For each event, the passengers whom its delay affects. If it is `None`, the
            objective counts knock-on delay.
    """

    name: str
    alpha: float
    weights: NDArray[np.float64]
    event_count: int
    event_weights: NDArray[np.float64] | None = None

    def make_incident(
        self, net: Network, delays: tuple[PrimaryDelay, ...], periods: int | None
    ) -> Incident:
        """Combine the objective with a network, its resolved `delays` and a horizon.

        `net` may have further events and activities, which cost nothing. `periods` is the number
        of periods over which costs count, or `None` for all.
        """
        return Incident(
            timetable=get_core_timetable(net),
            primary=to_core_primary(delays),
            never_wait=get_core_waiting(net, _NEVER_WAIT),
            is_ratio=self.name == "ratio",
            alpha=self.alpha,
            weights=np.pad(self.weights, (0, len(net.graph.kind) - len(self.weights))),
            passengers=self.event_weights,
            counted_events=self.event_count,
            periods=periods,
        )


def resolve_objective(
    net: Network, name: str, alpha: float, weights: TransferWeights | None
) -> Objective:
    """Validate the arguments `objective`, `alpha` and `weights` of `dispatch`, and combine them."""
    is_ratio = validate_choice(name, "objective", OBJECTIVES) == "ratio"
    alpha = validate_real(alpha, "alpha", 0, _MAX_EXPONENT if is_ratio else MAX_WEIGHT)
    if is_ratio and alpha == 0:
        raise InputError("alpha is the exponent of the ratio, and must be more than 0")
    event_count = net.graph.event_count
    if name != "passengers":
        drop_costs = _resolve_weights(net, 1 if weights is None else weights)
        return Objective(name, alpha, drop_costs, event_count)
    if weights is not None:
        raise InputError('the objective "passengers" weights each transfer, so give no weights')
    flows = net.get_cached(compute_passenger_flows)
    return Objective(name, alpha, flows.missed_transfer_minutes, event_count, flows.alighting)


def _resolve_weights(net: Network, weights: TransferWeights) -> NDArray[np.float64]:
    """Convert any form of the argument `weights` to an array with an item for each activity."""
    kinds = net.graph.kind
    if isinstance(weights, str):
        validate_choice(weights, "weights, as text,", ("passengers",))
        return get_passenger_counts(net)
    if isinstance(weights, numbers.Number):
        return np.full(len(kinds), validate_real(weights, "the weight", 0, MAX_WEIGHT))
    if isinstance(weights, Mapping):
        array = np.ones(len(kinds))
        for row, weight in weights.items():
            validate_transfer_row(net, row)
            array[row] = validate_real(weight, f"weights[{row}]", 0, MAX_WEIGHT)
        return array
    array = validate_number_array(weights, "weights").astype(np.float64)
    if len(array) != len(kinds):
        raise InputError(f"there are {len(kinds):,} activities, but {len(array):,} weights")
    array[kinds != TRANSFER] = 0
    check_weight_range(array)
    return array


def check_weight_range(weights: NDArray[np.float64]) -> None:
    """Raise `InputError` if any of `weights` is NaN or outside 0 to `MAX_WEIGHT`."""
    is_valid = (weights >= 0) & (weights <= MAX_WEIGHT)
    reject_where(~is_valid, weights, "weights", f"a weight is a number from 0 to {MAX_WEIGHT:g}")
