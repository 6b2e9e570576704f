"""Validation of arguments. Each function returns the converted value or raises `InputError`."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_suggestion


def validate_integer(value: object, name: str, minimum: int = 0, maximum: int = 2**63 - 1) -> int:
    """Return `value` as an int from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}")
    if int(value) > maximum:
        raise InputError(f"{name} must be at most {maximum}, not {value}")
    return int(value)


def validate_real(
    value: object, name: str, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """Return `value` as a finite float from `minimum` to `maximum`."""
    # The built-in types come first, since a test against numbers.Real is slow.
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {value}")
    if number > maximum:
        raise InputError(f"{name} must be at most {maximum:g}, not {value}")
    return number


def validate_time_limit(time_limit: float | None) -> float | None:
    """Return `time_limit` in seconds, or `None` if it is `None` or infinite."""
    is_unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    return None if is_unlimited else validate_real(time_limit, "time_limit", 0)


def validate_choice[T](value: T, name: str, options: Collection[str]) -> T:
    """Return `value` if it is among `options`."""
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(f'"{option}"' for option in options)
        hint = format_suggestion(str(value), options)
        raise InputError(f"{name} must be one of {choices}, not {value!r}.{hint}")
    return value


def validate_number_array(values: ArrayLike, name: str) -> NDArray[Any]:
    """Return `values` as a one-dimensional array of integers or floats."""
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "iufb":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}")
    if array.ndim != 1:
        raise InputError(f"{name} must have one dimension, but its shape is {array.shape}")
    return array


def reject_where(is_invalid: NDArray[np.bool_], array: NDArray[Any], name: str, cause: str) -> None:
    """Raise `InputError` for the first item of `array`, if any, where `is_invalid` is true.

    The message is "<name>[<index>] is <value>, but <cause>", so `cause` states the requirement.
    """
    if is_invalid.any():
        index = int(is_invalid.argmax())
        raise InputError(f"{name}[{index}] is {array[index]}, but {cause}")


def validate_index_array(values: ArrayLike, name: str, stop: int = 2**31 - 1) -> NDArray[np.uint32]:
    """Return `values` as a contiguous array of integers from 0 to `stop` − 1."""
    array = validate_number_array(values, name)
    if array.dtype.kind == "f":
        reject_where(array != np.floor(array), array, name, "it must be an integer")
    if array.size and (array.min() < 0 or array.max() >= stop):
        is_invalid = (array < 0) | (array >= np.int64(stop))
        reject_where(is_invalid, array, name, f"it must be at least 0 and less than {stop}")
    return np.require(array, np.uint32, ["C", "A"])
