"""Validation of the times, durations and headways that the classes of this package accept."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_integer, validate_real

type Time = float | str
# One headway, or the headway from each of several times on. `Any`, as `Mapping` keys are invariant.
type Headway = float | Mapping[Any, float]
type StopOrState = str | int

_TIME_OF_DAY = re.compile(r"\s*([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9]))?\s*")


def _validate_number(value: object, name: str, minimum: float = -math.inf) -> float:
    """Return a finite number. An integer stays an int, because series are exact beyond 2⁵³.

    Raise `InputError` for the argument `name` unless `value` is at least `minimum`.
    """
    real = validate_real(value, name, minimum)
    return int(value) if isinstance(value, numbers.Integral) else real


def validate_duration(value: object, name: str) -> float:
    """Return `value` as a finite, non-negative number."""
    return _validate_number(value, name, 0)


def validate_time(value: object, name: str) -> float:
    """Return a number unchanged, and a time of day such as "7:05" as minutes after midnight."""
    if not isinstance(value, str):
        return _validate_number(value, name)
    if not (match := _TIME_OF_DAY.fullmatch(value)):
        raise InputError(f'{name} must be a number or a time such as "7:05", not "{value}"')
    minutes = 60 * int(match[1]) + int(match[2])
    return minutes + int(match[3]) / 60 if match[3] else minutes


def validate_headway(value: object, name: str) -> Headway:
    """Return one headway, or a mapping from times in minutes to headways, sorted by time."""
    if not isinstance(value, Mapping):
        return validate_duration(value, name)
    gaps = {
        validate_time(time, f"a time of {name}"): validate_duration(gap, name)
        for time, gap in value.items()
    }
    if not gaps or len(gaps) < len(value):
        raise InputError(f"{name} needs at least one time, and each time once")
    return dict(sorted(gaps.items()))


def get_headway_bands(value: Headway) -> list[tuple[float, float]]:
    """Return a validated headway as pairs (start time, headway from that time on)."""
    return list(value.items()) if isinstance(value, Mapping) else [(0, value)]


def validate_stop_or_state(value: object, name: str) -> StopOrState:
    """Return `value` as the id of a stop (text) or the row of a state (an integer)."""
    if isinstance(value, str):
        return value
    return validate_integer(value, f"{name}, unless it is the id of a stop,")


def set_fields(instance: object, **values: object) -> None:
    """Assign `values` to the fields of `instance`, which is a frozen dataclass."""
    vars(instance).update(values)
