"""Verification of a solution, event by event. It shares no code with the search."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from maxplus._utils.errors import InfeasibleError
from maxplus.plans.traffic import Traffic, get_release_times


def compute_train_costs(traffic: Traffic, events: Iterable[Sequence[int]]) -> list[int]:
    """Verify a schedule of `traffic`, and return the cost of each train.

    `events` holds (start time, train index, operation index) in chronological order.

    Raises:
        InfeasibleError: The events violate a constraint.
    """
    trains, previous_time = traffic.trains, 0
    current_operations: dict[int, int] = {}
    start_times: dict[tuple[int, int], int] = {}
    # For each resource: its last holder, whether that train still holds it, and when it is free.
    holders: dict[str, int] = {}
    is_occupied: dict[str, bool] = defaultdict(bool)
    free_times: dict[str, int] = defaultdict(int)

    def make_violation_error(cause: str) -> InfeasibleError:
        return InfeasibleError(f"train {train}, operation {index}, at {time}: {cause}")

    for time, train, index in events:
        if not (0 <= train < len(trains) and 0 <= index < len(trains[train])):
            raise make_violation_error("there is no such operation")
        operation = trains[train][index]
        if time < previous_time:
            raise make_violation_error(f"it is listed after an event at {previous_time}")
        latest = math.inf if operation.latest is None else operation.latest
        if not operation.earliest <= time <= latest:
            raise make_violation_error("it starts outside its earliest and latest times")
        if train in current_operations:
            previous_index = current_operations[train]
            previous = trains[train][previous_index]
            if index not in (previous.successors or ()):
                raise make_violation_error(f"it is not a successor of operation {previous_index}")
            if time - start_times[train, previous_index] < previous.duration:
                cause = f"operation {previous_index} has not lasted {previous.duration}"
                raise make_violation_error(cause)
            for name, release in get_release_times(previous).items():
                is_occupied[name], free_times[name] = False, max(free_times[name], time + release)
        elif index:
            raise make_violation_error("the train does not begin with its first operation")
        for name in operation.resources:
            if holders.get(name, train) != train and (is_occupied[name] or time < free_times[name]):
                raise make_violation_error(f'train {holders[name]} has not released "{name}"')
            holders[name], is_occupied[name] = train, True
        previous_time, current_operations[train], start_times[train, index] = time, index, time
    for train_index, operations in enumerate(trains):
        if current_operations.get(train_index) != len(operations) - 1:
            raise InfeasibleError(f"train {train_index} does not reach its last operation")
    costs = [0] * len(trains)
    for cost in traffic.costs:
        start = start_times.get((cost.train, cost.operation), -1)
        if start >= cost.threshold:
            costs[cost.train] += int(cost.step) + int(cost.rate) * (start - int(cost.threshold))
    return costs
