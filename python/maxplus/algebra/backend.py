"""Dispatch of `matmul`, `star` and the other operations on the types of their operands."""

import sys
from operator import attrgetter
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_choice, validate_real

type Semiring = Literal["max-plus", "min-plus"]
type ArraySemiring = Literal["max-plus", "min-plus", "max-times", "max-min"]
SEMIRINGS = ("max-plus", "min-plus")
# The semirings of `matmul`, `matmul_argmax`, `power` and `star` on arrays.
ARRAY_SEMIRINGS = (*SEMIRINGS, "max-times", "max-min")

_DENSE_RANK, _SPARSE_RANK = 0, 2
_BACKENDS_BY_RANK: dict[int, type[Backend]] = {}
# The backends of other libraries' arrays, by the names of the module and of the class.
_BACKENDS_BY_TYPE_NAME: dict[tuple[str, str], type[Backend]] = {}
_get_rank = attrgetter("rank")


class NoEntryError(InputError, IndexError):
    """An index is out of range for the matrix."""


class OperandError(InputError, TypeError):
    """An operator or a function of NumPy has no max-plus meaning for these operands."""


class CircuitRule(NamedTuple):
    """The `complete` and `tolerance` arguments of `star`, which govern positive circuits."""

    complete: bool = False
    tolerance: float | None = None

    @classmethod
    def validate(cls, complete: object, tolerance: object) -> CircuitRule:
        """Return the rule for these arguments, or raise `InputError`."""
        if not isinstance(complete, int | np.bool_):
            raise InputError(f"complete must be True or False, not {type(complete).__name__}")
        relative = None if tolerance is None else validate_real(tolerance, "tolerance", 0, 0.5)
        return cls(bool(complete), relative)


class Operand:
    """The base of the matrix and series types, each of which has a `Backend`."""

    __slots__ = ()
    backend: ClassVar[type[Backend]]


class Backend:
    """The implementation of the functions in `operations` for one operand type.

    A subclass registers itself with the class keywords `rank` and `operand_type`, and is never
    instantiated. An operation is dispatched to the backend of highest `rank` among its operands.
    That backend receives them unconverted, with a validated `semiring`. The type of an optional
    library is given by its name, such as "torch.Tensor", so that the library is not imported.

    Each operation has the arguments and the result of the function of that name in `operations`.
    One that a subclass does not override raises `InputError`, except `plus` and `solve`.
    """

    rank: ClassVar[int]
    operand_type: ClassVar[Any]
    # The smallest exponent that `power` accepts.
    min_exponent: ClassVar[int] = 0
    # Whether NumPy treats an operand as one array element, and so applies its Python operators.
    is_array_element: ClassVar[bool] = False

    def __init_subclass__(cls, *, rank: int, operand_type: type | str) -> None:
        cls.rank, cls.operand_type = rank, operand_type
        _BACKENDS_BY_RANK[rank] = cls
        if isinstance(operand_type, str):
            module_name, _, class_name = operand_type.partition(".")
            _BACKENDS_BY_TYPE_NAME[module_name, class_name] = cls
        elif issubclass(operand_type, Operand):
            operand_type.backend = cls

    @classmethod
    def _reject_operation(cls, operation: str) -> NoReturn:
        """Raise the `InputError` that this operand type does not support `operation`."""
        raise InputError(f"{operation} is not defined for a {cls.operand_type.__name__}")

    @classmethod
    def to_numpy_argument(cls, operand: Any, function_name: str) -> Any:
        """Return the value to pass for `operand` to a NumPy function that does no arithmetic.

        `function_name` is the name of that function.
        """
        return operand

    @classmethod
    def from_numpy_result(cls, result: Any, function_name: str) -> Any:
        """Convert for the caller the `result` of the NumPy function named `function_name`."""
        return result

    @classmethod
    def oplus(cls, a: Any, b: Any, semiring: str) -> Any:
        cls._reject_operation("oplus")

    @classmethod
    def meet(cls, a: Any, b: Any, semiring: str) -> Any:
        cls._reject_operation("meet")

    @classmethod
    def otimes(cls, a: Any, b: Any, semiring: str) -> Any:
        """Multiply each entry of one operand by the other, which is a scalar."""
        cls._reject_operation("otimes")

    @classmethod
    def matmul(cls, a: Any, b: Any, semiring: str) -> Any:
        cls._reject_operation("matmul")

    @classmethod
    def matmul_argmax(cls, a: Any, b: Any, semiring: str) -> tuple[Any, Any]:
        cls._reject_operation("matmul_argmax")

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> Any:
        """Return aᵏ, where `k` is an int of at least `min_exponent`."""
        cls._reject_operation("power")

    @classmethod
    def trace(cls, a: Any, semiring: str) -> Any:
        cls._reject_operation("trace")

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        cls._reject_operation("star")

    @classmethod
    def plus(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        """Return a⁺, by default as a ⊗ a*.

        `semiring` is "max-plus" or "min-plus". `rule` holds the `complete` and `tolerance`
        arguments of `star`: whether a positive circuit gives ⊤ or raises `PositiveCircuitError`,
        and the relative error allowed in each non-integer weight.
        """
        return cls.matmul(a, cls.star(a, semiring, rule), semiring)

    @classmethod
    def solve(cls, a: Any, b: Any, semiring: str, rule: CircuitRule) -> Any:
        """Return a* ⊗ b, by default by forming a*.

        `semiring` and `rule` are as for `plus`.
        """
        return cls.matmul(cls.star(a, semiring, rule), b, semiring)

    @classmethod
    def ldiv(cls, a: Any, b: Any, semiring: str) -> Any:
        cls._reject_operation("ldiv")

    @classmethod
    def rdiv(cls, b: Any, a: Any, semiring: str) -> Any:
        cls._reject_operation("rdiv")

    @classmethod
    def is_solvable(cls, a: Any, b: Any, semiring: str, tolerance: float | None) -> bool:
        cls._reject_operation("is_solvable")

    @classmethod
    def longest_path(
        cls, a: Any, ends: tuple[int, int], semiring: str, tolerance: float | None
    ) -> list[int] | None:
        """Return the nodes of a longest path from node `ends[0]` to node `ends[1]`, or None.

        None means that there is no path. `tolerance` is as in `CircuitRule`.
        """
        cls._reject_operation("longest_path")


def validate_semiring[T](semiring: T, supported: tuple[str, ...] = SEMIRINGS) -> T:
    """Return `semiring` if it is among `supported`, or raise `InputError`."""
    if isinstance(semiring, str) and semiring not in supported and semiring in ARRAY_SEMIRINGS:
        raise InputError(
            f'semiring="{semiring}" is supported only by matmul, matmul_argmax, power and star on '
            "arrays, and by zero and identity. Other functions, and Matrix, sparse matrices and "
            "series, do not support it"
        )
    return validate_choice(semiring, "semiring", supported)


def select_backend(
    semiring: str, a: Any, b: Any = None, array_semirings: tuple[str, ...] = SEMIRINGS
) -> tuple[type[Backend], Any, Any]:
    """Validate `semiring`, and return the backend for `a` and `b` followed by both operands.

    `array_semirings` are those that the operation supports if both operands are arrays. A SciPy
    sparse operand is returned as a `SparseMatrix`.
    """
    if type(semiring) is not str or semiring != "max-plus":
        has_operand = isinstance(a, Operand) or isinstance(b, Operand)
        validate_semiring(semiring, SEMIRINGS if has_operand else array_semirings)
    if type(a) is np.ndarray and (b is None or type(b) is np.ndarray):
        return _BACKENDS_BY_RANK[_DENSE_RANK], a, b
    a, b = convert_scipy(a, semiring), convert_scipy(b, semiring)
    backends = [operand.backend for operand in (a, b) if isinstance(operand, Operand)]
    if backends:
        return max(backends, key=_get_rank), a, b
    for (module_name, class_name), backend in _BACKENDS_BY_TYPE_NAME.items():
        array_type = getattr(sys.modules.get(module_name), class_name, ())
        if isinstance(a, array_type) or isinstance(b, array_type):
            return backend, a, b
    return _BACKENDS_BY_RANK[_DENSE_RANK], a, b


def convert_scipy(operand: Any, semiring: str) -> Any:
    """Return a SciPy sparse matrix as a `SparseMatrix`, and any other `operand` unchanged."""
    scipy = sys.modules.get("scipy.sparse")
    if scipy is None or not scipy.issparse(operand):
        return operand
    return _BACKENDS_BY_RANK[_SPARSE_RANK].operand_type.from_scipy(operand, semiring=semiring)


def apply_operation(operation: str, a: Any, b: Any) -> Any:
    """Apply "oplus", "meet", "otimes" or "matmul" to `a` and `b`, in the operands' semiring.

    `operation` is that name. Both operands are passed to the backend that `select_backend` selects.
    """
    backend, a, b = select_backend("max-plus", a, b)
    return getattr(backend, operation)(a, b, "max-plus")
