"""DISPLIB: train dispatching problems and their solutions (Kloster and others, 2025)."""

import gzip
import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from maxplus import plans
from maxplus._io.atomic_write import replace_atomically
from maxplus._io.document import Section, read_document, to_text
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list, format_suggestion
from maxplus._utils.validation import validate_choice, validate_integer
from maxplus.formats.utils import emit_warnings

_OPERATION_KEYS = frozenset(("min_duration", "start_lb", "start_ub", "resources", "successors"))
_RESOURCE_KEYS = frozenset(("resource", "release_time"))
_COST_KEYS = frozenset(("type", "train", "operation", "threshold", "coeff", "increment"))


def read_displib(path: str | os.PathLike[str]) -> plans.Traffic:
    """Read a DISPLIB problem.

    Args:
        path: A JSON file, which may be gzipped.

    Returns:
        The problem, for `maxplus.plans.solve`.

    Raises:
        InputError: The file cannot be read, is a solution, or does not follow the DISPLIB format.
            The message names the train and the operation.

    Examples:
        >>> import maxplus as mp
        >>> traffic = mp.formats.read_displib(mp.examples.path("junction"))
        >>> traffic.name, len(traffic.trains)
        ('junction', 4)
    """
    document = read_document(path)
    emit_warnings(document.diagnostics)
    return parse_traffic(document)


def write_displib(solution: plans.Solution, path: str | os.PathLike[str]) -> None:
    """Write a solution in the DISPLIB format.

    Args:
        solution: A result of `maxplus.plans.solve`.
        path: The JSON file to write. It is gzipped if the name ends in .gz.

    Raises:
        InputError: `solution` has another type, or the file cannot be written.

    Examples:
        >>> import maxplus as mp
        >>> import json, pathlib
        >>> solution = mp.plans.solve(mp.formats.read_displib(mp.examples.path("junction")))
        >>> mp.formats.write_displib(solution, "solution.json")
        >>> list(json.loads(pathlib.Path("solution.json").read_text()))
        ['objective_value', 'events']
    """
    if not isinstance(solution, plans.Solution):
        raise InputError(f"solution must be a result of plans.solve, not {type(solution).__name__}")
    content = {"objective_value": solution.cost, "events": solution.events.to_dicts()}
    data = f"{json.dumps(content)}\n".encode()
    with replace_atomically(path) as temporary_path:
        is_gzip = temporary_path.suffix.lower() == ".gz"
        temporary_path.write_bytes(gzip.compress(data, mtime=0) if is_gzip else data)


def is_displib(document: Section) -> bool:
    """Return whether `document` is a DISPLIB problem or solution, and not a system file."""
    return any(key in document.data for key in ("trains", "objective", "objective_value"))


def parse_traffic(document: Section) -> plans.Traffic:
    """Return the DISPLIB problem that `document` describes."""
    if "objective_value" in document and "trains" not in document:
        raise document.make_error("this is a DISPLIB solution. Pass the problem that it solves")
    document.reject_unknown_keys("trains", "objective")
    trains, costs = [], []
    for train_index, train in enumerate(document.get("trains", _validate_list)):
        operations: list[plans.Operation] = []
        try:
            for operation in _validate_list(train, "a train"):
                operations.append(_parse_operation(operation))
        except InputError as error:
            location = f", operation {len(operations)}" if isinstance(train, list) else ""
            raise document.make_error(f"train {train_index}{location}: {error}") from None
        trains.append(operations)
    for term_index, term in enumerate(document.get("objective", _validate_list)):
        try:
            costs.append(_parse_cost(term))
        except InputError as error:
            raise document.make_error(f"term {term_index} of the objective: {error}") from None
    name = Path(document.file_name).name.removesuffix(".gz").removesuffix(".json")
    return document.call_with_location(plans.Traffic, trains, costs, name)


def _validate_list(value: object, name: str) -> list[Any]:
    """Return `value` if it is a list, or else raise `InputError` that calls it `name`."""
    if not isinstance(value, list):
        raise InputError(f"{name} must be a list, not {value!r:.60}")
    return value


def _validate_object(
    value: object, name: str, allowed_keys: frozenset[str], required_keys: Collection[str]
) -> dict[str, Any]:
    """Return `value` if it is a JSON object with all `required_keys` and only `allowed_keys`."""
    if not isinstance(value, dict):
        raise InputError(f"{name} must be an object, in {{ and }}, not {value!r:.60}")
    if not allowed_keys.issuperset(value):
        key = next(key for key in value if key not in allowed_keys)
        hint = (
            format_suggestion(key, allowed_keys)
            or f" The keys are {format_list(sorted(allowed_keys))}."
        )
        raise InputError(f'unknown key "{key:.60}".{hint}')
    for key in required_keys:
        if value.get(key) is None:
            raise InputError(f'"{key}" is missing')
    return value


def _parse_natural(value: object, name: str) -> int:
    """Return `value` as a non-negative integer, or 0 for `None`."""
    if type(value) is int and value >= 0:
        return value
    # Some exporters write every number with a decimal point.
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return 0 if value is None else validate_integer(value, name)


def _parse_operation(value: object) -> plans.Operation:
    """Convert the JSON object of an operation. A repeated resource gets its longest release."""
    fields = _validate_object(
        value, "an operation", _OPERATION_KEYS, ("min_duration", "successors")
    )
    resources, latest_start = fields.get("resources"), fields.get("start_ub")
    release_times: dict[str, int] = {}
    for entry in () if resources is None else _validate_list(resources, "resources"):
        name = _validate_object(entry, "a resource", _RESOURCE_KEYS, ("resource",))["resource"]
        name = name if type(name) is str else to_text(name, "resource")
        release_time = _parse_natural(entry.get("release_time"), "release_time")
        release_times[name] = max(release_time, release_times.get(name, 0))
    successors = _validate_list(fields["successors"], "successors")
    return plans.Operation(
        _parse_natural(fields["min_duration"], "min_duration"),
        release_times,
        [_parse_natural(successor, "a successor") for successor in successors],
        _parse_natural(fields.get("start_lb"), "start_lb"),
        None if latest_start is None else _parse_natural(latest_start, "start_ub"),
    )


def _parse_cost(value: object) -> plans.DelayCost:
    """Convert the JSON object of an "op_delay" term of the objective. Absent numbers are 0."""
    fields = _validate_object(value, "a term", _COST_KEYS, ("type", "train", "operation"))
    validate_choice(fields["type"], "type", ("op_delay",))
    keys = "train", "operation", "threshold", "coeff", "increment"
    return plans.DelayCost(*(_parse_natural(fields.get(key), key) for key in keys))
