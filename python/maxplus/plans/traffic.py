"""The dispatching problem: trains that choose among routes and compete for resources."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from maxplus._core import plans as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer
from maxplus.plans.validation import validate_list

_MAX_INTEGER = 2**62


@dataclass(frozen=True, slots=True)
class Operation:
    """A step of a train, which lasts until the next one starts. Times are integers in any unit.

    Attributes:
        duration: Its minimum duration.
        resources: The resources that it uses exclusively: names, or `{name: release time}` for
            resources that stay blocked for that long afterwards.
        successors: The indices in the train of the alternative next operations, all greater than
            this operation's; by default the next index.
        earliest: Its earliest start.
        latest: Its latest start, or `None` for no limit.
    """

    duration: int = 0
    resources: Mapping[str, int] | Sequence[str] = ()
    successors: Sequence[int] | None = None
    earliest: int = 0
    latest: int | None = None


@dataclass(frozen=True, slots=True)
class DelayCost:
    """The cost of an operation that starts at or after `threshold`. An unused one costs nothing.

    Attributes:
        train: The index of the train in the problem.
        operation: The index of the operation in the train.
        threshold: The start time from which the cost applies.
        rate: The cost per unit of time after the threshold.
        step: The fixed cost of reaching the threshold.
    """

    train: int
    operation: int
    threshold: int = 0
    rate: int = 1
    step: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Traffic:
    """A dispatching problem: choose a route and times for each train to minimise the `costs`.

    A train goes from its first operation to its last, which never ends. A waiting train holds its
    resources, and two trains cannot exchange resources, even instantaneously.

    Attributes:
        trains: The operations of each train. They are normalised to have a dict of resources and a
            tuple of successors.
        costs: The terms of the objective.
        name: The title of the problem.

    Internal attributes:
        compiled: The problem in the core.
    """

    trains: Sequence[Sequence[Operation]]
    costs: Sequence[DelayCost] = ()
    name: str = ""
    compiled: core.Traffic = field(init=False)

    def __post_init__(self) -> None:
        numbered_trains = enumerate(validate_list(self.trains, "trains"))
        trains = tuple(_validate_train(index, operations) for index, operations in numbered_trains)
        costs = validate_list(self.costs, "costs", DelayCost)
        resource_indices: dict[str, int] = {}
        rows = [
            [
                (
                    operation.duration,
                    operation.earliest,
                    operation.latest,
                    [
                        (resource_indices.setdefault(r, len(resource_indices)), t)
                        for r, t in get_release_times(operation).items()
                    ],
                    operation.successors or (),
                )
                for operation in operations
            ]
            for operations in trains
        ]
        terms = [_convert_cost(index, cost, trains) for index, cost in enumerate(costs)]
        object.__setattr__(self, "trains", trains)
        object.__setattr__(self, "costs", costs)
        object.__setattr__(self, "compiled", core.Traffic(rows, terms))

    def __reduce__(self) -> tuple[Any, ...]:
        return Traffic, (self.trains, self.costs, self.name)

    @property
    def summary(self) -> str:
        """The numbers of trains, operations and resources, as text."""
        all_operations = [operation for operations in self.trains for operation in operations]
        resources = {name for operation in all_operations for name in operation.resources}
        sizes = (self.trains, "train"), (all_operations, "operation"), (resources, "resource")
        return ", ".join(format_count(len(items), noun) for items, noun in sizes)

    def __repr__(self) -> str:
        return f"<Traffic of {self.summary}>"


def get_release_times(operation: Operation) -> Mapping[str, int]:
    """Return the release time of each resource of a normalised `operation`."""
    assert isinstance(operation.resources, dict)
    return operation.resources


def _validate_count(value: Any, name: str, maximum: int = _MAX_INTEGER) -> int:
    """Return `value` as an int from 0 to `maximum`, with a fast path for built-in ints."""
    is_valid = type(value) is int and 0 <= value <= maximum
    return value if is_valid else validate_integer(value, name, 0, maximum)


def _validate_train(train_index: int, items: Iterable[Operation]) -> tuple[Operation, ...]:
    """Return the normalised operations of one train.

    `train_index` identifies the train in error messages.
    """
    operations, validated = validate_list(items, f"trains[{train_index}]", Operation), []
    for index, operation in enumerate(operations):
        try:
            validated.append(_validate_operation(operation, range(index + 1, len(operations))[:1]))
        except InputError as error:
            raise InputError(f"train {train_index}, operation {index}: {error}") from None
    return tuple(validated)


def _validate_operation(operation: Operation, default_successors: Sequence[int]) -> Operation:
    """Return `operation` with a dict of resources and a tuple of successors.

    `default_successors` holds the operation indices to use if `operation.successors` is None.
    """
    release_times = operation.resources
    if not isinstance(release_times, dict | Mapping):
        release_times = dict.fromkeys(validate_list(release_times, "resources", str), 0)
    resources = {}
    for name, release in release_times.items():
        if not isinstance(name, str):
            raise InputError(f"the name of a resource must be text, not {name!r:.60}")
        resources[name] = _validate_count(release, "a release time")
    successors = default_successors if operation.successors is None else operation.successors
    if not isinstance(successors, list | tuple):
        successors = validate_list(successors, "successors")
    return Operation(
        _validate_count(operation.duration, "the duration"),
        resources,
        tuple([_validate_count(index, "a successor", 2**31) for index in successors]),
        _validate_count(operation.earliest, "the earliest start"),
        None if operation.latest is None else _validate_count(operation.latest, "the latest start"),
    )


def _convert_cost(
    term_index: int, cost: DelayCost, trains: Sequence[Sequence[Operation]]
) -> tuple[int, int, int, int, int]:
    """Validate `cost` against `trains`, and return its fields as the core takes them.

    They are (train, operation, threshold, rate, step). `term_index` is the index of `cost` in the
    objective, for error messages.
    """
    try:
        train = _validate_count(cost.train, "the train")
        index = _validate_count(cost.operation, "the operation")
        if train >= len(trains):
            raise InputError(f"there is no train {train}")
        if index >= len(trains[train]):
            raise InputError(f"train {train} has no operation {index}")
        threshold = _validate_count(cost.threshold, "the threshold")
        rate = _validate_count(cost.rate, "the rate")
        return train, index, threshold, rate, _validate_count(cost.step, "the step")
    except InputError as error:
        raise InputError(f"term {term_index} of the objective: {error}") from None
