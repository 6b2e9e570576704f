"""A solution of a reordering model, and its cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.conflicts.resources import BoolArray
from maxplus.network.conflicts.window import Arcs, concatenate_arcs
from maxplus.network.delays.propagation import Propagation
from maxplus.network.reordering.model import STRIDE, SWAPPED, ReorderingModel


@dataclass(frozen=True, eq=False)
class Solution:
    """A time in ticks for each node of `model`, and the alternative of each choice."""

    model: ReorderingModel
    times: IntArray
    alternatives: IntArray

    @cached_property
    def delay(self) -> IntArray:
        """The delay of each node in ticks, or 0 if it is not an event."""
        delay: IntArray = (self.times - self.model.window.scheduled) * self.model.is_event
        return delay

    @cached_property
    def dropped(self) -> Arcs:
        """The transfers that are missed."""
        transfers = self.model.transfers
        return transfers.take_rows(transfers.compute_deficits(self.times) > 0)

    @property
    def knock_on(self) -> float:
        """The total delay minus the primary delays, in minutes."""
        return (int(self.delay.sum()) - self.model.baseline.primary_delay) / TICKS_PER_MINUTE

    @property
    def primary_cost(self) -> float:
        """The cost of the primary delays, which the core counts but the objective may exclude."""
        objective = self.model.objective
        if objective.event_weights is not None:
            return 0.0
        return objective.alpha * self.model.baseline.primary_delay / TICKS_PER_MINUTE

    @cached_property
    def cost(self) -> float:
        """The value of the objective."""
        objective = self.model.objective
        delay_cost = objective.alpha * self.knock_on
        if objective.event_weights is not None:
            delay_cost = float(self.model.compute_cost_rates() @ self.delay) / TICKS_PER_MINUTE
        return delay_cost + float(objective.weights[self.dropped.row].sum())

    @cached_property
    def swap_masks(self) -> list[BoolArray]:
        """For each item of `model.pairs`, a mask of the pairs that are not in the planned order."""
        # A swap counts only if the times actually violate the planned order.
        is_swapped = np.zeros(self.model.order_count, np.bool_)
        for pairs in self.model.pairs:
            arcs = pairs.planned_arcs
            violated_pairs = arcs.row[arcs.compute_deficits(self.times) > 0]
            is_swapped[pairs.choice[violated_pairs]] = True
        is_swapped &= self.alternatives[: len(is_swapped)] == SWAPPED
        return [is_swapped[pairs.choice] for pairs in self.model.pairs]

    def select_arcs(self, arcs: Arcs) -> Arcs:
        """Return those of the model's `order_arcs` or `queue_arcs` that this solution selects."""
        return arcs.take_rows(self.alternatives[arcs.row // STRIDE] == arcs.row % STRIDE)

    def compute_ready_times(self, *extra_arcs: Arcs) -> IntArray:
        """Return each node's earliest time under only its release time and some incoming arcs.

        These are the model's `train_arcs` and `other_arcs`, and `extra_arcs`.
        """
        model = self.model
        arcs = concatenate_arcs(model.train_arcs, model.other_arcs, *extra_arcs)
        ready_times = model.release.copy()
        np.maximum.at(ready_times, arcs.target, self.times[arcs.source] + arcs.weight)
        return ready_times

    def to_propagation(self) -> Propagation:
        """Return the late events for figures, without causes and with the baseline's totals."""
        window, late = self.model.window, np.flatnonzero(self.delay)
        baseline, no_cause = self.model.baseline.dispatch.propagation, np.full(len(late), -1)
        result: Any = baseline.core_result.copy()
        result["event"], result["period"] = window.point[late], window.period[late]
        result["delay"], result["cause"], result["parent"] = self.delay[late], no_cause, no_cause
        result["primary"] = (self.model.release - window.scheduled)[late]
        return replace(baseline, core_result=result)
