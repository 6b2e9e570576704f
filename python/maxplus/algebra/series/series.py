"""One series of the dioid Minax[[γ, δ]]."""

import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, ClassVar, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import series as core
from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_choice, validate_integer
from maxplus.algebra.backend import Backend, CircuitRule, NoEntryError, OperandError
from maxplus.algebra.numpy_protocols import NumpyOperand

type Notation = Literal["unicode", "ascii", "latex"]
NOTATIONS = ("unicode", "ascii", "latex")
# `repr` summarises a series with more terms than this instead of writing it out.
MAX_REPR_TERMS = 200

_allocate = object.__new__


class Series(NumpyOperand):
    """An immutable, ultimately periodic series p ⊕ q(γ^ν δ^τ)*.

    The term γⁿδᵗ means that event number n happens at date t or later. `+` is ⊕, `*` is ⊗, `&` is
    ∧, `**` is a power and `<=` is the partial order of the dioid. `s[k]` is the date of event k,
    and `s[:10]` the array of the first ten dates.

    Args:
        p: The transient, as pairs (event, date) in any order. An exponent is an int or ±`math.inf`.
        q: The periodic pattern, as such pairs.
        r: The period (ν, τ).

    Attributes:
        EPSILON: ε, the series without terms.
        E: The unit γ⁰δ⁰.
        TOP: ⊤ = γ^−∞ δ^+∞.
        GAMMA: The shift by one event.
        DELTA: The shift by one unit of time.

    Internal attributes:
        backend: The implementation of the operations.
        core_value: The series in the core.

    Examples:
        >>> import maxplus as mp
        >>> series = mp.Series([(0, 1)], [(2, 3)], (3, 4))
        >>> print(series)
        γ⁰δ¹ ⊕ γ²δ³(γ³δ⁴)*
        >>> series[:6]
        array([1., 1., 3., 3., 3., 7.])
    """

    __slots__ = ("core_value",)
    core_value: core.Series
    # Without this, iteration would fall back to `__getitem__` and never end.
    __iter__ = None

    EPSILON: ClassVar[Series]
    E: ClassVar[Series]
    TOP: ClassVar[Series]
    GAMMA: ClassVar[Series]
    DELTA: ClassVar[Series]

    def __new__(
        cls,
        p: Iterable[Iterable[float]] = (),
        q: Iterable[Iterable[float]] = (),
        r: Iterable[float] = (0, 0),
    ) -> Series:
        if isinstance(p, str):
            raise InputError("p must be a list of pairs (event, date). Series.parse reads text")
        series = _allocate(cls)
        series.core_value = core.Series.from_parts(p, q, r)
        return series

    @staticmethod
    def monomial(event: float, date: float) -> Series:
        """Create a series with one term.

        Args:
            event: The exponent of γ: an int or ±`math.inf`.
            date: The exponent of δ: an int or ±`math.inf`.

        Returns:
            γ^event δ^date.
        """
        return wrap_series(core.Series.from_monomial(event, date))

    @staticmethod
    def parse(text: str, *, infinity: int | None = None) -> Series:
        """Parse a series in a notation of `Series.text`, MinMaxGD or ETVO.

        Args:
            text: An expression of sums, products, powers and stars of γ and δ.
            infinity: The magnitude from which exponents mean ±∞. MinMaxGD prints 2147483647.

        Returns:
            The value of the expression.

        Raises:
            InputError: `text` is not a valid expression. The message gives the column.
        """
        if not isinstance(text, str):
            raise InputError(f"text must be a str, not {type(text).__name__}")
        threshold = None if infinity is None else validate_integer(infinity, "infinity", 1)
        # A lone surrogate cannot be encoded as UTF-8. It becomes "?", which the parser rejects.
        return wrap_series(core.Series.parse(text.encode(errors="replace").decode(), threshold))

    @staticmethod
    def from_dates(dates: Iterable[float], *, first: int = 0, closed: bool = False) -> Series:
        """Create a series from the dates of consecutive events.

        Args:
            dates: Non-decreasing integers.
            first: The number of the first event.
            closed: Whether the events after the last never happen. The series then ends in δ^∞,
                and as a target leaves them unconstrained. Otherwise they have the last date.

        Returns:
            The series whose events `first`, `first` + 1, … have these dates.

        Raises:
            InputError: `dates` decrease, or a finite date or `first` is not an integer.
        """
        start = validate_integer(first, "first", 1 - 2**63, 2**63 - 2)
        return wrap_series(core.Series.from_dates(dates, start, bool(closed)))

    @property
    def p(self) -> tuple[tuple[float, float], ...]:
        """The shortest transient, as pairs (event, date) that increase in both."""
        return self.core_value.p()

    @property
    def q(self) -> tuple[tuple[int, int], ...]:
        """The periodic pattern, which is empty for a polynomial."""
        return self.core_value.q()

    @property
    def r(self) -> tuple[int, int]:
        """The shortest period (ν, τ), which is (0, 0) for a polynomial."""
        return self.core_value.r()

    @property
    def throughput(self) -> Fraction | float:
        """The asymptotic number of events per unit of time: the `Fraction` ν/τ.

        It is 0 if the series ends in δ^∞, and `math.inf` for any other polynomial.
        """
        events, time = self.core_value.r()
        if time:
            return Fraction(events, time)
        return Fraction(0) if self.core_value.has_infinite_date() else math.inf

    @property
    def valuation(self) -> float:
        """The least exponent of γ, which is the first event that has a date; +∞ for ε."""
        return self.core_value.valuation()

    @staticmethod
    def valuation_residual(event: float) -> Series:
        """Return the residual of the valuation.

        Args:
            event: The valuation: an int or ±`math.inf`.

        Returns:
            γ^event δ*, the greatest series whose valuation is `event`.
        """
        return Series.monomial(event, math.inf)

    @overload
    def dater(self, events: int) -> float: ...
    @overload
    def dater(self, events: Iterable[Any]) -> NDArray[np.float64]: ...
    def dater(self, events: ArrayLike | Iterable[Any]) -> float | NDArray[np.float64]:
        """Evaluate the dater function.

        Args:
            events: An event number, or several.

        Returns:
            The date of the event as an int or ±∞, or the dates of several as a float array.
        """
        return self._evaluate_function(events, counter=False)

    @overload
    def counter(self, dates: int) -> float: ...
    @overload
    def counter(self, dates: Iterable[Any]) -> NDArray[np.float64]: ...
    def counter(self, dates: ArrayLike | Iterable[Any]) -> float | NDArray[np.float64]:
        """Evaluate the counter function.

        Args:
            dates: A date, or several.

        Returns:
            The number of the first event at that date or later as an int or ±∞, or a float array
            for several dates. If events count from 0, it is the number of events before the date.
        """
        return self._evaluate_function(dates, counter=True)

    def _evaluate_function(self, points: Any, counter: bool) -> float | NDArray[np.float64]:
        """Evaluate the counter function if `counter` is true, and otherwise the dater function."""
        if isinstance(points, numbers.Number):
            return self.core_value.evaluate_at(points, counter)
        if isinstance(points, np.ndarray):
            return self.core_value.evaluate_array(points.ravel(), counter).reshape(points.shape)
        return self.core_value.evaluate_array(points, counter)

    def project(self, date: float) -> Series:
        """Apply the projection Pr_a for a = `date`.

        Args:
            date: The earliest date to retain.

        Returns:
            The series of the terms whose dates are at least `date`.
        """
        return wrap_series(self.core_value.project(date))

    def project_residual(self, date: int) -> Series:
        """Apply the residual of `project`.

        Args:
            date: The date of the projection.

        Returns:
            The greatest x with `x.project(date) <= self`, which is self ⊕ γ^−∞ δ^(date − 1).
        """
        return wrap_series(self.core_value.project_residual(date))

    def hadamard(self, other: Series) -> Series:
        """Return the Hadamard product ⊙. For two terms, γⁿδᵗ ⊙ γᵐδᵘ = γⁿ⁺ᵐ δ^min(t, u).

        Args:
            other: The other factor.

        Returns:
            The series whose counter is the sum of the two counters.
        """
        return wrap_series(self.core_value.apply_entrywise("hadamard", unwrap_series(other)))

    def hadamard_residual(self, bound: Series) -> Series:
        """Return the residual of the Hadamard product.

        Args:
            bound: The upper bound.

        Returns:
            The greatest x with `self.hadamard(x) <= bound`.
        """
        return wrap_series(
            self.core_value.apply_entrywise("hadamard_residual", unwrap_series(bound))
        )

    def hadamard_dual_residual(self, bound: Series) -> Series:
        """Return the dual residual of the Hadamard product.

        Args:
            bound: The lower bound.

        Returns:
            The least x with `self.hadamard(x) >= bound`.

        Raises:
            InputError: No such x exists, because the counter of `self` is infinite at a date where
                that of `bound` is not +∞.
        """
        return wrap_series(
            self.core_value.apply_entrywise("hadamard_dual_residual", unwrap_series(bound))
        )

    def text(self, notation: Notation = "unicode") -> str:
        """Format the series.

        Args:
            notation: "unicode", "ascii" or "latex".

        Returns:
            Text that `parse` accepts.

        Raises:
            InputError: `notation` is not one of these three.
        """
        return self.core_value.to_text(validate_choice(notation, "notation", NOTATIONS))

    @overload
    def __getitem__(self, events: int) -> float: ...
    @overload
    def __getitem__(self, events: slice | Iterable[int]) -> NDArray[np.float64]: ...
    def __getitem__(self, events: Any) -> float | NDArray[np.float64]:
        if isinstance(events, slice):
            try:
                events = range(events.start or 0, events.stop, events.step or 1)
            except TypeError:
                raise NoEntryError(
                    "a series has no last event, so a slice needs integers and an end, as in s[:10]"
                ) from None
        return self._evaluate_function(events, counter=False)

    def __add__(self, other: Series) -> Series:
        if not isinstance(other, Series):
            return NotImplemented
        return wrap_series(self.core_value.apply_entrywise("oplus", other.core_value))

    def __radd__(self, other: object) -> Series:
        reject_sum_from_zero(other, "Series.EPSILON")
        return NotImplemented

    def __mul__(self, other: Series) -> Series:
        if not isinstance(other, Series):
            return NotImplemented
        return wrap_series(self.core_value.otimes(other.core_value))

    __matmul__ = __mul__

    def __and__(self, other: Series) -> Series:
        if not isinstance(other, Series):
            return NotImplemented
        return wrap_series(self.core_value.apply_entrywise("meet", other.core_value))

    def __pow__(self, exponent: int) -> Series:
        if isinstance(exponent, numbers.Integral) and exponent < 0:
            # Only a finite monomial has an inverse, and that is its residual of e.
            inverse = self.core_value.residual(Series.E.core_value)
            if self.core_value.otimes(inverse) != Series.E.core_value:
                raise InputError("only a finite monomial has negative powers. See maxplus.ldiv")
            return wrap_series(inverse) ** -exponent
        return wrap_series(self.core_value.power(validate_integer(exponent, "the exponent")))

    def __eq__(self, other: object) -> bool:
        return self.core_value == other.core_value if isinstance(other, Series) else NotImplemented

    def __le__(self, other: Series) -> bool:
        if not isinstance(other, Series):
            return NotImplemented
        return self.core_value.is_below(other.core_value)

    def __lt__(self, other: Series) -> bool:
        return self != other and self <= other if isinstance(other, Series) else NotImplemented

    def __hash__(self) -> int:
        return self.core_value.compute_hash()

    def __bool__(self) -> bool:
        return self.core_value.term_count() > 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.p, self.q, self.r)

    def __str__(self) -> str:
        return self.core_value.to_text("unicode")

    def __repr__(self) -> str:
        if (terms := self.core_value.term_count()) > MAX_REPR_TERMS:
            return f"<Series of {terms:,} terms, r={self.r}>"
        return f"Series.parse({self.core_value.to_text('ascii')!r})"

    def _repr_latex_(self) -> str | None:
        is_displayable = self.core_value.term_count() <= MAX_REPR_TERMS
        return f"${self.text('latex')}$" if is_displayable else None


class SeriesBackend(Backend, rank=3, operand_type=Series):
    """The operations on single series, which also accept text for the other operand."""

    min_exponent = -(2**63)
    is_array_element = True

    @classmethod
    def oplus(cls, a: Any, b: Any, semiring: str) -> Series:
        return wrap_series(unwrap_series(a, semiring).apply_entrywise("oplus", unwrap_series(b)))

    @classmethod
    def meet(cls, a: Any, b: Any, semiring: str) -> Series:
        return wrap_series(unwrap_series(a, semiring).apply_entrywise("meet", unwrap_series(b)))

    @classmethod
    def otimes(cls, a: Any, b: Any, semiring: str) -> Series:
        return wrap_series(unwrap_series(a, semiring).otimes(unwrap_series(b)))

    matmul = otimes

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> Series:
        return wrap_series(unwrap_series(a, semiring)) ** k

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> Series:
        return wrap_series(unwrap_series(a, semiring).star())

    @classmethod
    def plus(cls, a: Any, semiring: str, rule: CircuitRule) -> Series:
        return wrap_series(unwrap_series(a, semiring).plus())

    @classmethod
    def ldiv(cls, a: Any, b: Any, semiring: str) -> Series:
        return wrap_series(unwrap_series(a, semiring).residual(unwrap_series(b)))

    @classmethod
    def rdiv(cls, b: Any, a: Any, semiring: str) -> Series:
        """Return b / a, which equals the left residual because series commute."""
        return cls.ldiv(a, b, semiring)

    @classmethod
    def is_solvable(cls, a: Any, b: Any, semiring: str, tolerance: float | None) -> bool:
        return cls.matmul(a, cls.ldiv(a, b, semiring), semiring).core_value == unwrap_series(b)


def reject_sum_from_zero(start: object, epsilon: str) -> None:
    """Raise `OperandError` if `start` is the 0 that Python's `sum` starts from by default.

    The message recommends the expression `epsilon` instead.
    """
    if type(start) is int and start == 0:
        raise OperandError(
            f"0 is not a series, and Python's sum starts with it. Use sum(items, {epsilon}), or "
            "functools.reduce(maxplus.oplus, items)"
        )


def require_max_plus(semiring: str) -> None:
    """Raise `InputError` unless `semiring` is the default, since series have their own dioid."""
    if semiring != "max-plus":
        raise InputError(f'series have a dioid of their own, so semiring cannot be "{semiring}"')


def wrap_series(value: core.Series) -> Series:
    """Return the `Series` for a series of the core."""
    series = _allocate(Series)
    series.core_value = value
    return series


def unwrap_series(
    value: object, semiring: str = "max-plus", name: str = "an operand"
) -> core.Series:
    """Return the core's series for a `Series` or its text. Errors refer to `value` as `name`."""
    if semiring != "max-plus":
        require_max_plus(semiring)
    if isinstance(value, Series):
        return value.core_value
    if not isinstance(value, str):
        raise InputError(
            f"{name} must be a Series or its text, not {type(value).__name__}. "
            "Series.monomial(0, t) is a delay of t"
        )
    try:
        return Series.parse(value).core_value
    except InputError as error:
        raise InputError(f"{name}, {error}") from None


Series.EPSILON = Series()
Series.E = Series.monomial(0, 0)
Series.TOP = Series.monomial(-math.inf, math.inf)
Series.GAMMA = Series.monomial(1, 0)
Series.DELTA = Series.monomial(0, 1)
