"""The operations on NumPy arrays: shape, dtype and error handling around the core's kernels."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NoReturn

import numpy as np

from maxplus._core import dense, runtime
from maxplus._utils.errors import InputError, PositiveCircuitError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer
from maxplus.algebra.arrays import (
    FloatArray,
    format_entry,
    reject_invalid_entries,
    reject_nan,
    to_float_array,
)
from maxplus.algebra.backend import Backend, CircuitRule
from maxplus.algebra.shapes import (
    compute_product_shapes,
    make_dimension_error,
    make_shape_error,
    require_square,
    require_square_stack,
)

MIN_PLUS, MAX_TIMES, MAX_MIN = "min-plus", "max-times", "max-min"
EPSILONS = {"max-plus": -np.inf, MIN_PLUS: np.inf, MAX_TIMES: 0.0, MAX_MIN: -np.inf}
UNITS = {"max-plus": 0.0, MIN_PLUS: 0.0, MAX_TIMES: 1.0, MAX_MIN: np.inf}

# NumPy allocates a larger result, because it skips initialization and requests huge pages.
_MAX_SMALL_RESULT_SIZE = 1 << 14


class DenseBackend(Backend, rank=0, operand_type=np.ndarray):
    """The operations on arrays, and on anything that NumPy converts to an array."""

    @classmethod
    def oplus(cls, a: Any, b: Any, semiring: str) -> Any:
        x, y = _validate_operand(a, "a"), _validate_operand(b, "b")
        if x.shape != y.shape and x.ndim and y.ndim:
            raise InputError(f"a and b must have one shape, not {x.shape} and {y.shape}")
        x, y = _promote_scalar(x, y, a, b)
        return (np.minimum if semiring == MIN_PLUS else np.maximum)(x, y)

    @classmethod
    def meet(cls, a: Any, b: Any, semiring: str) -> Any:
        """Return the ⊕ of the opposite semiring: the elementwise minimum in max-plus."""
        return cls.oplus(a, b, "max-plus" if semiring == MIN_PLUS else MIN_PLUS)

    @classmethod
    def otimes(cls, a: Any, b: Any, semiring: str) -> Any:
        """Add the scalar operand to each entry of the other, with ε absorbing even ⊤."""
        x, y = _promote_scalar(_validate_operand(a, "a"), _validate_operand(b, "b"), a, b)
        if x.ndim and y.ndim:
            raise InputError("one of a and b must be a scalar; matmul multiplies two matrices")
        check_exact_operands(semiring, (a, x, 1), (b, y, 1))
        with np.errstate(invalid="ignore", over="ignore"):
            total = np.asarray(x + y)
        # ε + ⊤ is NaN, which `fmin` and `fmax` replace by ε.
        combine = np.fmin if semiring == MIN_PLUS else np.fmax
        return combine(total, EPSILONS[semiring], out=total)[()]

    @classmethod
    def matmul(cls, a: Any, b: Any, semiring: str) -> Any:
        """Multiply vectors, matrices or stacks of matrices, broadcast as by `numpy.matmul`."""
        x, y = _validate_pair(a, b, semiring, 1, allow_stacks=True)
        return _multiply_arrays(x, y, semiring, argmax=False)[0]

    @classmethod
    def matmul_argmax(cls, a: Any, b: Any, semiring: str) -> tuple[Any, Any]:
        x, y = _validate_pair(a, b, semiring, 1, allow_stacks=True)
        values, index = _multiply_arrays(x, y, semiring, argmax=True)
        return values, index

    @classmethod
    def ldiv(cls, a: Any, b: Any, semiring: str) -> Any:
        x, y = _validate_pair(a, b, semiring, 1)
        if len(x) != len(y):
            raise make_shape_error(x.shape, y.shape, "both must have the same number of rows")
        result = _call_core(
            dense.ldiv, x, y, semiring, _as_column_matrix(x), _as_column_matrix(y), semiring
        )
        return _drop_vector_axes(result, x.ndim, y.ndim)

    @classmethod
    def rdiv(cls, b: Any, a: Any, semiring: str) -> Any:
        x, y = _validate_pair(a, b, semiring, 1)
        if x.shape[-1] != y.shape[-1]:
            raise make_shape_error(x.shape, y.shape, "both must have the same number of columns")
        result = _call_core(
            dense.rdiv, x, y, semiring, np.atleast_2d(y), np.atleast_2d(x), semiring
        )
        return _drop_vector_axes(result, y.ndim, x.ndim)

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> Any:
        x = _validate_square(a, semiring, k, allow_stacks=True)
        if x.ndim == 2:
            return _call_core(dense.power, x, x, semiring, x, k, semiring)
        values = _allocate_like(x)
        _call_core(dense.power_stack, x, x, semiring, x, k, semiring, values)
        return values

    @classmethod
    def trace(cls, a: Any, semiring: str) -> Any:
        x = _validate_square(a, semiring, 1)
        reject_nan(x, "a")
        reduce = np.min if semiring == MIN_PLUS else np.max
        return reduce(x.diagonal(), initial=EPSILONS[semiring])

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        x = _validate_square(a, semiring, allow_stacks=True)
        if x.ndim == 2:
            return _call_core(dense.star, x, x, semiring, x, semiring, rule)
        values = _allocate_like(x)
        _call_core(dense.star_stack, x, x, semiring, x, semiring, rule, values)
        return values

    @classmethod
    def plus(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        x = _validate_square(a, semiring)
        return _call_core(dense.plus, x, x, semiring, x, semiring, rule)

    @classmethod
    def solve(cls, a: Any, b: Any, semiring: str, rule: CircuitRule) -> Any:
        x, y = _validate_pair(a, b, semiring, len(_validate_square(a, semiring)))
        if len(x) != len(y):
            raise make_shape_error(x.shape, y.shape, f"b must have {format_count(len(x), 'row')}")
        result = _call_core(dense.solve, x, y, semiring, x, _as_column_matrix(y), semiring, rule)
        return _drop_vector_axes(result, 2, y.ndim)

    @classmethod
    def is_solvable(cls, a: Any, b: Any, semiring: str, tolerance: float | None) -> bool:
        x, y = _validate_pair(a, b, semiring, 2)
        reject_nan(x, "a")
        reject_nan(y, "b")
        if len(x) != len(y):
            raise make_shape_error(x.shape, y.shape, "both must have the same number of rows")
        x, y = _as_column_matrix(x), _as_column_matrix(y)
        if semiring == MIN_PLUS:
            x, y = -x, -y
        divide, multiply = (partial(f, semiring="max-plus") for f in (dense.ldiv, dense.matmul))
        return is_bound_attained(x, y, divide, multiply, tolerance)

    @classmethod
    def longest_path(
        cls, a: Any, ends: tuple[int, int], semiring: str, tolerance: float | None
    ) -> list[int] | None:
        x = _validate_square(a, semiring)
        arguments = x, validate_endpoints(*ends, len(x)), semiring, tolerance
        path: list[int] | None = _call_core(dense.find_longest_path, x, x, semiring, *arguments)
        return path


def make_filled_array(shape: tuple[int, ...], value: float, dtype: Any) -> FloatArray:
    """Return a new array filled with `value`, or raise `OutOfMemoryError` if it would not fit."""
    try:
        is_supported = np.dtype(dtype) in (np.float64, np.float32)
    except TypeError, ValueError:
        is_supported = False
    if not is_supported:
        raise InputError(f"dtype must be float64 or float32, not {dtype!r}")
    _require_memory(shape, np.dtype(dtype).itemsize)
    return np.full(shape, value, dtype)


def validate_endpoints(source: int, target: int, node_count: int) -> tuple[int, int]:
    """Return `source` and `target` as node indices below `node_count`, or raise `InputError`."""
    if not node_count:
        raise InputError("a is empty, so it has no paths")
    last = node_count - 1
    return validate_integer(source, "source", 0, last), validate_integer(target, "target", 0, last)


def _require_memory(shape: tuple[int, ...], itemsize: int) -> None:
    """Raise `OutOfMemoryError` unless an array of `shape` with `itemsize` bytes per entry fits."""
    size = prod([float(max(length, 1)) for length in shape]) * itemsize
    runtime.require_memory(size, f"a {' × '.join(map(str, shape))} result")


def _validate_operand(values: Any, name: str) -> FloatArray:
    """Return the operand of an elementwise operation as a float array without NaN."""
    array = to_float_array(values, name)
    if array.nbytes > 1 << 24:
        _require_memory(array.shape, array.itemsize)
    reject_nan(array, name)
    return array


def _promote_scalar(x: FloatArray, y: FloatArray, a: Any, b: Any) -> tuple[Any, Any]:
    """Cast a Python scalar to the other operand's dtype, as NumPy does.

    `x` and `y` are the operands `a` and `b` as arrays.
    """
    with np.errstate(over="ignore"):
        if type(a) in (int, float) and y.ndim:
            return x.astype(y.dtype), y
        return x, y.astype(x.dtype) if type(b) in (int, float) and x.ndim else y


def _validate_pair(
    a: Any, b: Any, semiring: str, term_count: int, allow_stacks: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Return `a` and `b` as matrices or vectors of one dtype.

    Each entry of the result is the ⊗ of at most `term_count` entries of `a` and one of `b`.
    With `allow_stacks`, arrays of more than two dimensions are accepted too.
    """
    x, y = to_float_array(a, "a"), to_float_array(b, "b")
    for array, name in (x, "a"), (y, "b"):
        if not array.ndim or (array.ndim > 2 and not allow_stacks):
            raise make_dimension_error(array.shape, name)
    if x is not a or y is not b:
        check_exact_operands(semiring, (a, x, term_count), (b, y, 1))
    if x.dtype != y.dtype:
        return x.astype(np.float64, copy=False), y.astype(np.float64, copy=False)
    return x, y


def _validate_square(
    a: Any, semiring: str, term_count: int | None = None, allow_stacks: bool = False
) -> FloatArray:
    """Return `a` as a square float matrix, or with `allow_stacks` also as a stack of them.

    Each entry of the result is the ⊗ of at most `term_count` entries, by default one per row.
    """
    x = to_float_array(a, "a")
    (require_square_stack if allow_stacks else require_square)(x.shape)
    if x is not a:
        check_exact_operands(semiring, (a, x, x.shape[-1] if term_count is None else term_count))
    return x


def is_integral_operand(operand: Any) -> bool:
    """Return whether `operand` holds integers, or is a matrix that was computed from integers."""
    is_integral: bool | None = getattr(operand, "is_integral", None)
    if is_integral is not None:
        return is_integral
    array = np.asarray(operand)
    if array.dtype.kind != "f" or not isinstance(operand, list | tuple):
        return array.dtype.kind in "iuO"
    # A single ε makes NumPy convert a list of integers to floats.
    finite = np.isfinite(array)
    if finite.all():
        return False
    item_types = set(map(type, np.asarray(operand, object)[finite]))
    return all(issubclass(item_type, int | np.integer) for item_type in item_types)


def check_exact_operands(semiring: str, *operands: tuple[Any, FloatArray, int]) -> None:
    """Apply `check_exact_magnitudes` if all operands are integral.

    Each operand is a tuple of the original argument, its values as floats, and the number of its
    entries in one term of the result.
    """
    if all(is_integral_operand(original) for original, _, _ in operands):
        bounds = [(int(np.abs(x).max(initial=0, where=np.isfinite(x))), n) for _, x, n in operands]
        check_exact_magnitudes(semiring, bounds)


def check_exact_magnitudes(semiring: str, bounds: Sequence[tuple[int, int]]) -> None:
    """Raise `InputError` if the ⊗ of integers in `semiring` may exceed 2⁵³.

    `bounds` has, for each operand, the greatest magnitude of its finite entries and the number of
    its entries in one term of the result.
    """
    if semiring == MAX_TIMES:
        # 54 factors of at least 2 exceed the limit, so more need not be multiplied.
        if prod(magnitude ** min(count, 54) for magnitude, count in bounds) > 2**53:
            raise InputError(
                "products of these integers can exceed 2⁵³, and float64 is exact only up to that. "
                "Pass floats if rounding is acceptable"
            )
    elif semiring != MAX_MIN and (max_sum := sum(m * count for m, count in bounds)) > 2**53:
        raise InputError(
            f"sums of these integers can reach {max_sum:,}, and float64 is exact only up to 2⁵³. "
            "Write ε as -inf, and pass floats if rounding is acceptable"
        )


def _as_column_matrix(array: FloatArray) -> FloatArray:
    """Return a matrix unchanged, and a vector as a view with one column."""
    return array if array.ndim == 2 else array[:, None]


def _drop_vector_axes(result: FloatArray, left_ndim: int, right_ndim: int) -> Any:
    """Remove from `result` the axis that was added to each one-dimensional operand.

    `left_ndim` and `right_ndim` are the operands' original numbers of dimensions, 1 or 2.
    """
    if left_ndim == right_ndim == 2:
        return result
    return result[slice(None) if left_ndim == 2 else 0, slice(None) if right_ndim == 2 else 0]


def is_bound_attained(
    a: FloatArray,
    b: FloatArray,
    ldiv: Callable[[FloatArray, FloatArray], FloatArray],
    multiply: Callable[[FloatArray, FloatArray], FloatArray],
    tolerance: float | None,
) -> bool:
    """Return whether `multiply(a, ldiv(a, b))` equals `b`, that is, whether a ⊗ x = b is solvable.

    Where the product is less than `b`, each non-integer value may be perturbed by the relative
    `tolerance` in the favourable direction. The default is 4 machine epsilons.
    """
    is_attained = multiply(a, ldiv(a, b)) >= b
    if tolerance is None:
        tolerance = 4 * float(np.finfo(a.dtype).eps)
    if is_attained.all() or not tolerance:
        return bool(is_attained.all())

    def perturb_array(array: FloatArray, fraction: float) -> FloatArray:
        result: FloatArray = array + fraction * np.where(array == np.floor(array), 0, np.abs(array))
        return result

    residual = ldiv(perturb_array(a, -tolerance), perturb_array(b, tolerance))
    product = multiply(perturb_array(a, tolerance), perturb_array(residual, tolerance))
    return bool((is_attained | (product >= perturb_array(b, -tolerance))).all())


def _call_core(
    function: Callable[..., Any], a: FloatArray, b: FloatArray, semiring: str, *arguments: Any
) -> Any:
    """Call `function` with `arguments`, and report its errors in terms of `a` and `b`."""
    try:
        return function(*arguments)
    except InputError as error:
        raise_input_error(error, a, b, semiring)


def raise_input_error(error: InputError, a: FloatArray, b: FloatArray, semiring: str) -> NoReturn:
    """Raise the core's `error` in terms of the operands `a` and `b`.

    The core only detects an invalid entry, and its index is searched for here. It takes precedence
    over a divergent circuit of `a`, which the core may find first in a stack.
    """
    reject_invalid_entries(a, "a", semiring)
    reject_invalid_entries(b, "b", semiring)
    if isinstance(error, PositiveCircuitError):
        raise _convert_circuit_error(error, a, semiring) from None
    raise error


def _convert_circuit_error(
    error: PositiveCircuitError, a: FloatArray, semiring: str
) -> PositiveCircuitError:
    """Return the user's error for the core's `error` on `a`, a matrix or a stack of matrices.

    For the matrix with flat index b and order n, the core lists each node as b · n + node.
    """
    order = a.shape[-1]
    nodes = tuple(node % order for node in error.circuit)
    index = tuple(map(int, np.unravel_index(error.circuit[0] // order, a.shape[:-2])))
    weights = a[index][np.roll(nodes, -1), nodes].tolist()
    # In descending order, no partial product underflows to 0.
    weight = prod(sorted(weights, reverse=True)) if semiring == MAX_TIMES else sum(weights)
    matrix_name = format_entry("a", index) if index else None
    return make_circuit_error(nodes, weight, semiring, matrix_name=matrix_name)


def make_circuit_error(
    nodes: tuple[int, ...],
    weight: float,
    semiring: str,
    labels: Sequence[Any] | None = None,
    matrix_name: str | None = None,
) -> PositiveCircuitError:
    """Return the error for the circuit through `nodes`, whose total `weight` makes a star diverge.

    The message shows `labels[node]` for each node, or without `labels` its index. `matrix_name`
    identifies the matrix in a stack.
    """
    names = [str(labels[node] if labels else node) for node in nodes[:12]]
    steps = [*names, *(["…"] if len(nodes) > 12 else []), names[0]]
    circuit = " → ".join(steps) + (f" of {matrix_name}" if matrix_name else "")
    if semiring == MAX_TIMES:
        cause, remedy = f"product {weight:.15g}, which exceeds 1", "star returns"
    else:
        sign = "negative" if semiring == MIN_PLUS else "positive"
        cause, remedy = f"{sign} weight {weight:.6g}", "star, plus and solve return"
    return PositiveCircuitError(
        f"the circuit {circuit} has the {cause}, so the paths through it are unbounded. With "
        f"complete=True, {remedy} ⊤ for them",
        nodes,
    )


def _multiply_arrays(x: FloatArray, y: FloatArray, semiring: str, argmax: bool) -> list[Any]:
    """Return `[x ⊗ y]` with the shapes of `numpy.matmul`. With `argmax`, append the indices k."""
    left, right = x[None] if x.ndim == 1 else x, y[:, None] if y.ndim == 1 else y
    if not argmax and left.ndim == right.ndim == 2:
        (rows, inner), (right_rows, columns) = left.shape, right.shape
        if inner == right_rows and rows * columns <= _MAX_SMALL_RESULT_SIZE:
            values = _call_core(dense.matmul, x, y, semiring, left, right, semiring)
            return [_drop_vector_axes(values, x.ndim, y.ndim)]
    stack_shape, shape, rows, inner, columns = compute_product_shapes(x.shape, y.shape, argmax)
    if stack_shape and right.ndim == 2 and left.flags.c_contiguous:
        # A single product of the stacked rows packs the shared right factor only once.
        left = left.reshape(prod(left.shape[:-1]), inner)
    elif left.shape[:-2] != right.shape[:-2]:
        left = np.broadcast_to(left, (*stack_shape, rows, inner))
        right = np.broadcast_to(right, (*stack_shape, inner, columns))
    size = prod(shape)
    if size > _MAX_SMALL_RESULT_SIZE:
        _require_memory(shape, x.itemsize + 8 * argmax)
    values = np.empty(shape, x.dtype)
    index = np.empty(shape, np.int64) if argmax else None
    if size:
        _call_core(dense.matmul_stacks, x, y, semiring, left, right, semiring, values, index)
    else:
        reject_invalid_entries(x, "a", semiring)
        reject_invalid_entries(y, "b", semiring)
    return [result if shape else result[()] for result in (values, index) if result is not None]


def _allocate_like(stack: FloatArray) -> FloatArray:
    """Return an uninitialized row-major array with the shape and dtype of `stack`."""
    if stack.size > _MAX_SMALL_RESULT_SIZE:
        _require_memory(stack.shape, stack.itemsize)
    return np.empty(stack.shape, stack.dtype)
