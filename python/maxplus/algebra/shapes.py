"""The shapes of operands and results, and the errors for shapes that do not fit."""

from math import prod
from typing import NamedTuple

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count

type Shape = tuple[int, ...]

# The maximum number of axes of an array that is passed to the core.
MAX_AXES = 32


class ProductShapes(NamedTuple):
    """The shapes in a product of stacks of `rows` × `inner` and `inner` × `columns` matrices.

    Attributes:
        stack_shape: The broadcast shape of all axes but the last two.
        result_shape: The shape of the product, which has no axis for a one-dimensional operand.
        rows: 1 if `a` is a vector.
        inner: The number of terms in each entry.
        columns: 1 if `b` is a vector.
    """

    stack_shape: Shape
    result_shape: Shape
    rows: int
    inner: int
    columns: int


def compute_product_shapes(a_shape: Shape, b_shape: Shape, argmax: bool = False) -> ProductShapes:
    """Return the shapes in a ⊗ b by the rules of `numpy.matmul`, or raise `InputError`.

    With `argmax`, each entry of the product must have at least one term.
    """
    if not a_shape or not b_shape:
        raise make_dimension_error((), "b" if a_shape else "a")
    row_axis, inner = a_shape[-2:-1], a_shape[-1]
    column_axis, b_rows = (b_shape[-1:], b_shape[-2]) if len(b_shape) > 1 else ((), b_shape[0])
    if inner != b_rows:
        raise make_shape_error(a_shape, b_shape, f"b must have {format_count(inner, 'row')}")
    if (axis_count := max(len(a_shape), len(b_shape))) > MAX_AXES:
        raise InputError(f"a and b may have {MAX_AXES} axes at most, not {axis_count}")
    stack_shape, b_stack_shape = a_shape[:-2], b_shape[:-2]
    if b_stack_shape and b_stack_shape != stack_shape:
        try:
            stack_shape = np.broadcast_shapes(stack_shape, b_stack_shape)
        except ValueError:
            requirement = "the axes before the last two must broadcast"
            raise make_shape_error(a_shape, b_shape, requirement) from None
    result_shape = stack_shape + row_axis + column_axis
    if argmax and not inner and all(result_shape):
        raise InputError(f"a has no columns, so no k attains an entry: its shape is {a_shape}")
    return ProductShapes(stack_shape, result_shape, prod(row_axis), inner, prod(column_axis))


def require_square(shape: Shape) -> None:
    """Raise `InputError` unless `shape`, that of the operand `a`, is that of a square matrix."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"a must be a square matrix, but its shape is {shape}")


def require_square_stack(shape: Shape) -> None:
    """Raise `InputError` unless `shape`, that of the operand `a`, is (..., n, n)."""
    if len(shape) < 2 or shape[-2] != shape[-1]:
        raise InputError(f"a must be a square matrix or a stack of them, but its shape is {shape}")
    if len(shape) > MAX_AXES:
        raise InputError(f"a may have {MAX_AXES} axes at most, not {len(shape)}")


def make_dimension_error(shape: Shape, name: str) -> InputError:
    """Return the error for the operand `name`, whose `shape` is that of no matrix or vector."""
    hint = "" if shape else "; otimes multiplies by a scalar"
    return InputError(f"{name} must be a matrix or a vector, not of shape {shape}{hint}")


def make_shape_error(a_shape: Shape, b_shape: Shape, requirement: str) -> InputError:
    """Return the error for operands whose shapes are incompatible.

    `requirement` ends the message, as in "b must have 3 rows".
    """
    return InputError(f"the shapes of a, {a_shape}, and b, {b_shape}, do not fit: {requirement}")
