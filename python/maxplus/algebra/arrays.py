"""Conversion and validation of the arrays that hold the entries of a matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._utils.errors import InputError
from maxplus.algebra.backend import Operand

type FloatArray = NDArray[np.floating[Any]]
type Float64Array = NDArray[np.float64]

_FLOAT_DTYPES = (np.dtype(np.float64), np.dtype(np.float32))
_MAX_EXACT_INTEGER = 2**53


def to_float_array(values: object, name: str) -> FloatArray:
    """Return `values` as a float64 array, or as float32 if they have at most that precision.

    An aligned array of either type is returned without a copy. NaN is not checked: see
    `reject_nan`. A number that float64 cannot represent exactly raises an `InputError` that refers
    to the argument as `name`.
    """
    if type(values) is np.ndarray and values.dtype in _FLOAT_DTYPES and values.flags.aligned:
        return values
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries: fill them, with -inf for ε")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        # For a GPU array or a tensor with a gradient, the library's message has the remedy.
        if hasattr(values, "__dlpack__"):
            raise InputError(f"{name} cannot be read as a NumPy array: {error}") from None
        raise InputError(f"{name} must be an array of numbers, with rows of one length") from None
    if array.dtype.kind not in "iufO":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}")
    if array.size > 1 << 22 and not (array.dtype in _FLOAT_DTYPES and array.flags.aligned):
        runtime.require_memory(8.0 * array.size, f"{name} as floats")
    if array.dtype.kind == "f" and array.itemsize <= 4:
        return np.require(array, np.float32, "A")
    try:
        with np.errstate(over="ignore"):
            floats: FloatArray = np.require(array, np.float64, "A")
    except (TypeError, ValueError, OverflowError) as error:
        if array.size and isinstance(array.flat[0], Operand):
            type_name = type(array.flat[0]).__name__
            raise InputError(
                f"{name} must be an array of numbers, not of {type_name}. "
                "SeriesMatrix takes rows of series"
            ) from None
        raise InputError(
            f"{name} must be an array of numbers that float64 can represent: {error}"
        ) from None
    if array.dtype.kind == "O" or array.itemsize > 8:
        _reject_inexact(array, floats, np.ones(array.shape, bool), name)
    elif array.dtype.kind != "f" or not isinstance(values, np.ndarray):
        is_large = (floats >= _MAX_EXACT_INTEGER) | (floats <= -_MAX_EXACT_INTEGER)
        if (is_large := is_large & np.isfinite(floats)).any():
            # NumPy has already rounded a list that mixes integers with floats.
            original = array if array.dtype.kind != "f" else np.asarray(values, object)
            _reject_inexact(original, floats, is_large, name)
    return floats


def _reject_inexact(original: NDArray[Any], floats: FloatArray, mask: Any, name: str) -> None:
    """Raise `InputError` if an entry of `floats` under `mask` differs from that of `original`."""
    exact = np.frompyfunc(_to_python_scalar, 1, 1)(original[mask].astype(object))
    is_invalid = np.zeros(original.shape, bool)
    is_invalid[mask] = exact != floats[mask].astype(object)
    if is_invalid.any():
        index = _find_first_index(is_invalid)
        cause = (
            "ε is written -inf"
            if original[index] is None
            else "float64 cannot represent that exactly"
        )
        raise InputError(f"{format_entry(name, index)} is {original[index]!s}, but {cause}")


def _to_python_scalar(value: object) -> object:
    """Return a NumPy integer as an `int`, which compares exactly with floats; else `value`."""
    return int(value) if isinstance(value, np.integer) else value


def reject_nan(array: FloatArray, name: str) -> None:
    """Raise an error that names the first NaN of `array`, if it has one."""
    if array.size and np.isnan(array.min()):
        entry = format_entry(name, _find_first_index(np.isnan(array)))
        raise InputError(f"{entry} is NaN, which is not a valid weight: write ε as -inf") from None


def reject_invalid_entries(array: FloatArray, name: str, semiring: str) -> None:
    """Raise an error that names the first entry of `array` that is NaN or, in max-times, negative.

    The message refers to `array` as `name`.
    """
    if semiring != "max-times":
        reject_nan(array, name)
    elif not array.min(initial=0) >= 0:
        index = _find_first_index(~(array >= 0))
        value = "NaN" if np.isnan(array[index]) else str(array[index])
        raise InputError(
            f"{format_entry(name, index)} is {value}, but a max-times weight must be at least 0: "
            "write ε as 0"
        ) from None


def validate_matrix(values: object, name: str) -> FloatArray:
    """Return `values` as a two-dimensional float array without NaN."""
    array = to_float_array(values, name)
    if array.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {array.shape}")
    reject_nan(array, name)
    return array


def _find_first_index(mask: Any) -> tuple[int, ...]:
    """Return the index, one int per axis, of the first true entry of `mask` in row-major order."""
    return tuple(map(int, np.unravel_index(np.argmax(mask), np.shape(mask))))


def format_entry(name: str, index: tuple[int, ...]) -> str:
    """Return an entry's name for a message, such as "a[1, 2]", or `name` for an empty `index`."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name
