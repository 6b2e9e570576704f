"""NumPy's dispatch protocols, which keep its functions from applying ordinary arithmetic.

A NumPy function is overridden with its max-plus meaning, or is listed as doing no arithmetic, or
raises an error. Functions that a later NumPy adds therefore raise an error too.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_integer
from maxplus.algebra.backend import Operand, OperandError, apply_operation

_STACKING_NAMES = """append block column_stack concatenate delete flip fliplr flipud hstack insert
    linalg.matrix_transpose matrix_transpose repeat roll rot90 swapaxes tile transpose vstack"""
_IN_PLACE_NAMES = "copyto fill_diagonal place put put_along_axis putmask"
_OTHER_NAMES = """all allclose amax amin any apply_along_axis apply_over_axes argmax argmin
    argpartition argsort argwhere around array array2string array_equal array_equiv array_repr
    array_split array_str asanyarray asarray ascontiguousarray asfortranarray astype atleast_1d
    atleast_2d atleast_3d broadcast_arrays broadcast_to can_cast choose clip common_type compress
    copy count_nonzero diag diag_indices_from diagflat diagonal digitize dsplit dstack einsum_path
    empty_like expand_dims extract fft.fftshift fft.ifftshift fix flatnonzero full_like histogram
    histogram2d histogram_bin_edges histogramdd hsplit imag in1d intersect1d isclose iscomplex
    iscomplexobj isin isneginf isposinf isreal isrealobj ix_ lexsort
    lib.stride_tricks.sliding_window_view linalg.diagonal max may_share_memory meshgrid min
    min_scalar_type moveaxis nan_to_num nanargmax nanargmin nanmax nanmin ndim nonzero ones_like pad
    partition piecewise ravel real real_if_close require reshape resize result_type rollaxis round
    save savetxt savez savez_compressed searchsorted select setdiff1d setxor1d shape shares_memory
    size sort sort_complex split squeeze stack take take_along_axis tril tril_indices_from
    trim_zeros triu triu_indices_from union1d unique unique_all unique_counts unique_inverse
    unique_values unstack vsplit where zeros_like"""
STACKING_FUNCTIONS = frozenset(_STACKING_NAMES.split())
# Functions that only convert, compare, rearrange or store entries.
_NON_ARITHMETIC_FUNCTIONS = STACKING_FUNCTIONS | {*_IN_PLACE_NAMES.split(), *_OTHER_NAMES.split()}

# What an error message recommends, and the NumPy functions for which it does.
_ALTERNATIVES = {
    "a + b or maxplus.oplus(a, b)": "add add.outer",
    "a @ b or maxplus.matmul(a, b)": """dot einsum inner linalg.matmul linalg.multi_dot
        linalg.tensordot linalg.vecdot matmul matvec tensordot vdot vecdot vecmat""",
    "maxplus.matmul of a column and a row": "linalg.outer multiply.outer outer",
    "3 * a or maxplus.otimes(3, a), which adds 3 to each entry": "multiply",
    "(-3) * a, which subtracts 3 from each entry, or maxplus.ldiv(a, b)": "divide subtract",
    "a ** k or maxplus.power(a, k)": "float_power linalg.matrix_power power square",
    "numpy.max(a, axis) for the ⊕ of entries, or maxplus.oplus(a, b)": "add.reduce nansum sum",
    "maxplus.trace(a)": "linalg.trace trace",
    "maxplus.permanent(a)": "linalg.det linalg.slogdet",
    "maxplus.inverse(a)": "linalg.inv linalg.tensorinv reciprocal",
    "maxplus.eigen(a)": "linalg.eig linalg.eigh",
    "maxplus.eigenvalues(a)": "linalg.eigvals linalg.eigvalsh",
    "maxplus.ldiv(a, b) for a ⊗ x ≤ b, or maxplus.solve(a, b) for x = a ⊗ x ⊕ b": """linalg.lstsq
        linalg.pinv linalg.solve linalg.tensorsolve""",
    "a * b of two Series": "convolve correlate polymul",
}
# NumPy dispatches `array < operand` as a ufunc. Each maps to a method and its reflected form.
_COMPARISONS = {
    "equal": ("__eq__", "__eq__"),
    "not_equal": ("__ne__", "__ne__"),
    "less": ("__lt__", "__gt__"),
    "less_equal": ("__le__", "__ge__"),
    "greater": ("__gt__", "__lt__"),
    "greater_equal": ("__ge__", "__le__"),
}
_OPERATORS = {"add": "oplus", "multiply": "otimes", "matmul": "matmul", "bitwise_and": "meet"}
_IS_MAXIMUM = {"maximum": True, "fmax": True, "minimum": False, "fmin": False}


class _ClassOnlyMethod:
    """A descriptor that gives a method on the class, and None on instances.

    Ufuncs look `__array_ufunc__` up on the class. A masked array looks it up on the instance, and
    applies ordinary arithmetic in its operators unless it finds None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Callable[..., Any] | None:
        return self._method if instance is None else None


class NumpyOperand(Operand):
    """An operand that implements `__array_ufunc__` and `__array_function__`."""

    __slots__ = ()

    @_ClassOnlyMethod
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if options:
            raise self._make_unsupported_error(name, f"with {', '.join(options)} ")
        if name in _OPERATORS:
            return _run_operation(apply_operation, _OPERATORS[name], *inputs)
        if name in _IS_MAXIMUM:
            is_min_plus = any(
                getattr(operand, "semiring", None) == "min-plus" for operand in inputs
            )
            return _run_operation(
                apply_operation, "oplus" if _IS_MAXIMUM[name] != is_min_plus else "meet", *inputs
            )
        if name in _COMPARISONS:
            is_reflected = inputs[0] is not self
            result = getattr(self, _COMPARISONS[name][is_reflected])(inputs[not is_reflected])
            if result is NotImplemented and name in ("equal", "not_equal"):
                return name == "not_equal"
            return result
        if name in ("isfinite", "isinf", "isnan") and hasattr(self, "__array__"):
            return ufunc(np.asarray(self))
        raise self._make_unsupported_error(name)

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        name = f"{function.__module__}.{function.__name__}".removeprefix("numpy.")
        if name in _OVERRIDES:
            try:
                operation = _OVERRIDES[name](*args, **kwargs)
            except TypeError:
                raise self._make_unsupported_error(name, "with these arguments ") from None
            return _run_operation(*operation)
        if name not in _NON_ARITHMETIC_FUNCTIONS:
            if all(map(_is_array_or_element, types)):
                with suppress(TypeError, ValueError, AttributeError):
                    return _call_without_dispatch(function, args, kwargs)
            raise self._make_unsupported_error(name)
        if not all(issubclass(operand_type, Operand | np.ndarray) for operand_type in types):
            return NotImplemented
        # An argument that is modified in place is not converted, because that could make a copy.
        output_count = int(name in _IN_PLACE_NAMES.split())
        args = *args[:output_count], *_convert_argument(args[output_count:], name)
        kwargs = {
            key: x if key == "out" else _convert_argument(x, name) for key, x in kwargs.items()
        }
        return self.backend.from_numpy_result(_call_without_dispatch(function, args, kwargs), name)

    def _make_unsupported_error(self, name: str, qualifier: str = "") -> OperandError:
        """Return the error for the NumPy function `name`, with the max-plus call to use instead.

        `qualifier`, such as "with out ", follows the function's name in the message.
        """
        alternatives = (calls for calls, names in _ALTERNATIVES.items() if name in names.split())
        alternative = next(alternatives, "maxplus.oplus, maxplus.otimes or maxplus.matmul")
        hint = ". For ordinary arithmetic, pass numpy.asarray(a)" * hasattr(self, "__array__")
        return OperandError(
            f"numpy.{name} {qualifier}has no max-plus meaning for a {type(self).__name__}: "
            f"use {alternative}{hint}"
        )


def _is_array_or_element(argument_type: type) -> bool:
    """Return whether `argument_type` is `ndarray`, or an operand that NumPy treats as a scalar."""
    if issubclass(argument_type, Operand):
        return argument_type.backend.is_array_element
    return argument_type is np.ndarray


def _call_without_dispatch(function: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> Any:
    """Call NumPy's own implementation of `function`, ignoring the overrides of its arguments."""
    return np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)


def _convert_argument(argument: Any, function_name: str) -> Any:
    """Apply `Backend.to_numpy_argument` to an operand, or to those in nested lists and tuples."""
    if isinstance(argument, NumpyOperand):
        return argument.backend.to_numpy_argument(argument, function_name)
    if type(argument) in (list, tuple):
        return type(argument)(_convert_argument(item, function_name) for item in argument)
    return argument


def _run_operation(operation: Callable[..., Any], *arguments: Any) -> Any:
    """Call `operation`, and raise its `InputError` as an `OperandError`, which is a `TypeError`."""
    try:
        return operation(*arguments)
    except InputError as error:
        raise OperandError(str(error)) from None


def _compute_dot(a: Any, b: Any) -> Any:
    """Return `numpy.dot` in max-plus: `otimes` if an operand is a scalar, and else `matmul`."""
    dimensions = [len(x.shape) if hasattr(x, "shape") else np.ndim(x) for x in (a, b)]
    if max(dimensions) > 2:
        raise InputError(
            "numpy.dot does not support stacks here: use a @ b or maxplus.matmul(a, b)"
        )
    return apply_operation("matmul" if min(dimensions) else "otimes", a, b)


def _multiply_chain(arrays: Any) -> Any:
    """Return `numpy.linalg.multi_dot` in max-plus: the product of `arrays` from left to right."""
    return reduce(lambda a, b: apply_operation("matmul", a, b), arrays)


def _compute_power(a: Any, n: Any) -> Any:
    """Return `numpy.linalg.matrix_power` in max-plus: aⁿ, after validating the exponent `n`."""
    exponent = validate_integer(n, "the exponent", a.backend.min_exponent)
    return a.backend.power(a, exponent, "max-plus")


# Each accepts only the NumPy arguments that have a max-plus meaning, and returns the operation
# followed by its arguments.
_OVERRIDES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "dot": lambda a, b: (_compute_dot, a, b),
    "linalg.matmul": lambda a, b: (apply_operation, "matmul", a, b),
    "linalg.multi_dot": lambda arrays: (_multiply_chain, arrays),
    "linalg.matrix_power": lambda a, n: (_compute_power, a, n),
    "trace": lambda a: (a.backend.trace, a, "max-plus"),
    "linalg.trace": lambda a: (a.backend.trace, a, "max-plus"),
}
