"""Fractions and decimals as integers over a common denominator."""

import math
import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from maxplus._utils.errors import InputError, LimitError

MAX_DIGITS = 10_000
_MAX_DENOMINATOR = 10**MAX_DIGITS


class Rationals(NamedTuple):
    """Exact numbers with a common denominator, in the layout that the core takes."""

    numerators: list[int]
    denominator: int

    @classmethod
    def from_values(cls, values: Iterable[Any], name: str) -> Rationals:
        """Convert finite numbers of any type. A float is read as its exact binary fraction."""
        ratios = [_to_integer_ratio(value, name) for value in values]
        lcm = 1
        for denominator in {denominator for _, denominator in ratios}:
            if (lcm := math.lcm(lcm, denominator)) > _MAX_DENOMINATOR:
                raise _make_digit_limit_error(name)
        return cls([numerator * (lcm // denominator) for numerator, denominator in ratios], lcm)


def _to_integer_ratio(value: Any, name: str) -> tuple[int, int]:
    """Return a finite number exactly as (numerator, denominator). Errors call its array `name`."""
    if isinstance(value, Decimal) and value and abs(value.adjusted()) > MAX_DIGITS:
        raise _make_digit_limit_error(name)
    if isinstance(value, numbers.Rational):
        return int(value.numerator), int(value.denominator)
    if not isinstance(value, Decimal | float | np.floating):
        raise InputError(f"{name} must be an array of numbers, but it contains {value!r:.60}")
    # NumPy floats have this method too, although their stubs omit it.
    exact: Any = value
    numerator, denominator = exact.as_integer_ratio()
    return numerator, denominator


def _make_digit_limit_error(name: str) -> LimitError:
    """Return the error that the numbers of the argument `name` exceed `MAX_DIGITS` digits."""
    return LimitError(
        f"the numbers of {name} need a common denominator of over {MAX_DIGITS:,} digits, which is "
        "the limit. Pass floats if rounding is acceptable"
    )


def is_finite(value: Any) -> bool:
    """Return whether `value` is neither ±∞ nor NaN, without converting it to a float."""
    if isinstance(value, Decimal):
        return value.is_finite()
    return not isinstance(value, float | np.floating) or math.isfinite(value)


def is_rounded(value: Any) -> bool:
    """Return whether `value` is a finite float that is not an integer of at most 2⁵³."""
    finite = isinstance(value, float | np.floating) and math.isfinite(value)
    return finite and bool(value % 1 or abs(value) > 2**53)


def as_float(value: Any) -> float:
    """Return the nearest float, or ±∞ if `value` is outside the range of floats."""
    try:
        return math.nan if isinstance(value, Decimal) and value.is_nan() else float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def contains_rationals(value: Any) -> bool:
    """Return whether a matrix or a nested collection contains a `Fraction` or a `Decimal`."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and contains_rationals(value.tolist())
    if isinstance(value, Mapping):
        value = list(value.values())
    if not isinstance(value, list | tuple):
        return isinstance(value, Fraction | Decimal)
    return not set(map(type, value)) <= {int, float} and any(map(contains_rationals, value))


def extract_entries(value: Any, entries: list[Any]) -> Any:
    """Append the finite numbers in the nested collection `value` to `entries`.

    Return a copy of `value` in which each is replaced by its position in `entries`, counted from 1.
    """
    if isinstance(value, Mapping):
        return {key: extract_entries(item, entries) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [extract_entries(item, entries) for item in value]
    if isinstance(value, numbers.Real | Decimal):
        if not is_finite(value):
            return as_float(value)
        entries.append(value)
        return float(len(entries))
    if hasattr(value, "tocoo"):
        raise InputError("a SciPy matrix cannot be combined with fractions: pass it as an array")
    if hasattr(value, "__array__"):
        return extract_entries(np.asarray(value).tolist(), entries)
    return value
