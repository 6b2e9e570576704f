"""The operations on PyTorch tensors. PyTorch is never imported: an operand proves that it has been.

A tensor is computed as the NumPy array that shares its memory. For gradients, the argmax
selects the two entries of each maximal term with PyTorch's own differentiable operations.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from maxplus._utils.errors import InputError
from maxplus.algebra.backend import Backend, CircuitRule
from maxplus.algebra.dense import EPSILONS, MAX_MIN, MAX_TIMES, DenseBackend
from maxplus.algebra.shapes import require_square_stack


def _is_tensor(operand: Any) -> bool:
    return isinstance(operand, sys.modules["torch"].Tensor)


def _to_numpy(operand: Any) -> Any:
    """Return a tensor as a NumPy array, and any other `operand` unchanged."""
    if not _is_tensor(operand):
        return operand
    if operand.layout != sys.modules["torch"].strided or operand.is_nested:
        raise InputError("a tensor must be dense. Use SparseMatrix for a sparse matrix")
    if not operand.is_cpu:
        raise InputError(f"a tensor must be on the CPU, not on {operand.device}: use .cpu()")
    # NumPy has no bfloat16 or float8.
    is_narrow = operand.is_floating_point() and operand.itemsize < 4
    return (operand.float() if is_narrow else operand).numpy(force=True)


def _needs_gradient(operand: Any) -> bool:
    """Return whether autograd tracks `operand`, in reverse or in forward mode."""
    torch = sys.modules["torch"]
    return _is_tensor(operand) and (
        (operand.requires_grad and torch.is_grad_enabled())
        or torch.autograd.forward_ad.unpack_dual(operand).tangent is not None
    )


def _reject_gradients(operation: str, *operands: Any) -> None:
    """Raise `InputError` if the result of `operation` would silently lose a gradient."""
    if any(map(_needs_gradient, operands)):
        raise InputError(
            f"{operation} is not differentiable: only matmul, matmul_argmax and power are. "
            "Pass tensor.detach(), or call it under torch.no_grad()"
        )


def _compute_as_arrays(operation: str, *arguments: Any) -> Any:
    """Call the dense `operation` on tensors, and return its arrays as tensors."""

    def to_tensor(result: Any) -> Any:
        is_array = isinstance(result, np.ndarray | np.generic)
        return sys.modules["torch"].from_numpy(np.asarray(result)) if is_array else result

    result = getattr(DenseBackend, operation)(*map(_to_numpy, arguments))
    return tuple(map(to_tensor, result)) if isinstance(result, tuple) else to_tensor(result)


def _define_operation(operation: str) -> Any:
    """Return the backend's method for an `operation` that has no gradient."""

    def compute(*arguments: Any) -> Any:
        if operation not in ("is_solvable", "longest_path"):
            _reject_gradients(operation, *arguments)
        return _compute_as_arrays(operation, *arguments)

    return staticmethod(compute)


def _call_untracked(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)` as a constant, computed on the plain tensors."""
    from maxplus.algebra.untracked_call import UntrackedCall

    return UntrackedCall.apply(function, *arguments)


def _attach_gradient(values: Any, factors: list[Any], semiring: str) -> Any:
    """Return `values` with the gradient of the elementwise ⊗ of `factors`, and none at ε and ⊤."""
    has_gradient = values.isfinite() & (values != EPSILONS[semiring])
    term, *others = (factor.to(values.dtype).where(has_gradient, 0) for factor in factors)
    for other in others:
        if semiring == MAX_MIN:
            term = term.minimum(other)
        else:
            term = term * other if semiring == MAX_TIMES else term + other
    return values + (term - term.detach())


def _select_factors(a: Any, b: Any, index: Any) -> list[Any]:
    """Return a[..., i, k] and b[..., k, j] for the k in `index`, each in the shape of `index`."""
    result_shape, from_numpy = index.shape, sys.modules["torch"].from_numpy
    a, b = (x if _is_tensor(x) else from_numpy(np.array(x, np.float64)) for x in (a, b))
    if b.ndim == 1:
        b, index = b[:, None], index[..., None]
    if a.ndim == 1:
        a, index = a[None], index[..., None, :]
    stack_shape = index.shape[:-2]
    return [
        factor.expand(*stack_shape, -1, -1).gather(axis, index).reshape(result_shape)
        for factor, axis in ((a, -1), (b, -2))
    ]


class TensorBackend(Backend, rank=-1, operand_type="torch.Tensor"):
    """The operations on tensors. The other operand may be an array or a list."""

    oplus = _define_operation("oplus")
    meet = _define_operation("meet")
    otimes = _define_operation("otimes")
    trace = _define_operation("trace")
    plus = _define_operation("plus")
    solve = _define_operation("solve")
    ldiv = _define_operation("ldiv")
    rdiv = _define_operation("rdiv")
    is_solvable = _define_operation("is_solvable")
    longest_path = _define_operation("longest_path")

    @classmethod
    def matmul(cls, a: Any, b: Any, semiring: str) -> Any:
        tracked = [operand for operand in (a, b) if _needs_gradient(operand)]
        if not tracked:
            return _compute_as_arrays("matmul", a, b, semiring)
        if all(tensor.numel() for tensor in tracked):
            return cls.matmul_argmax(a, b, semiring)[0]
        # Without terms there is no argmax. Adding the operands' sums keeps them in the graph.
        return _call_untracked(cls.matmul, a, b, semiring) + sum(x.sum() for x in tracked)

    @classmethod
    def matmul_argmax(cls, a: Any, b: Any, semiring: str) -> tuple[Any, Any]:
        if _needs_gradient(a) or _needs_gradient(b):
            values, index = _call_untracked(cls.matmul_argmax, a, b, semiring)
            return _attach_gradient(values, _select_factors(a, b, index), semiring), index
        values, index = _compute_as_arrays("matmul_argmax", a, b, semiring)
        return values, index

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> Any:
        if not _needs_gradient(a):
            return _compute_as_arrays("power", a, k, semiring)
        if k < 2:
            values = _call_untracked(cls.power, a, k, semiring)
            return _attach_gradient(values, [a], semiring) if k else values
        require_square_stack(tuple(a.shape))
        # These are the products of the core's schedule, so the rounding is identical.
        root = a if k < 4 else cls.power(a, k // 2, semiring)
        square = cls.matmul(root, root, semiring)
        return cls.matmul(square, a, semiring) if k % 2 else square

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        _reject_gradients("star", a)
        return _compute_as_arrays("star", a, semiring, rule)
