"""Max-plus linear systems."""

from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from itertools import compress
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import runtime
from maxplus._core import sparse as core
from maxplus._utils.errors import InputError, PositiveCircuitError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import (
    reject_where,
    validate_choice,
    validate_integer,
    validate_number_array,
)
from maxplus.algebra.csr import CsrMatrix, make_identity_csr, multiply_csr, solve_csr
from maxplus.algebra.entries import (
    MAX_ORDER,
    Entries,
    contains_only_integers,
    export_matrix,
    parse_polynomial,
    reject_inexact_sums,
)
from maxplus.algebra.places import Place, make_transition_selection, parse_places
from maxplus.algebra.simulation import (
    Simulator,
    Trajectory,
    make_deadlock_error,
    validate_io_matrix,
)
from maxplus.algebra.sparse import is_sparse


class LinearSystem:
    """x(k) = A₀ ⊗ x(k) ⊕ A₁ ⊗ x(k − 1) ⊕ … ⊕ A_l ⊗ x(k − l) ⊕ B ⊗ u(k), and y(k) = C ⊗ x(k).

    A system is immutable. It stores the non-ε entries in float64. The matrices that it returns are
    sparse if any argument was sparse.

    Args:
        a: One matrix, which is A₁; or the sequence A₀, A₁, …, with None for a matrix of ε; or a
            mapping from the order s to Aₛ. A negative s refers to the later period k − s.
        b: B, with a row for each state. By default there are no inputs.
        c: C, with a column for each state. By default the outputs are the states.

    Raises:
        InputError: The shapes are incompatible, an entry is NaN, or a matrix is min-plus.

    Internal attributes:
        a_entries: The entries of all Aₛ.
        b_csr: B in CSR format.
        c_csr: C in CSR format.
        is_sparse: Whether matrices are returned as `SparseMatrix`.
        is_integral: Whether the entries derive from integers, whose sums must remain exact.

    Examples:
        >>> import maxplus as mp
        >>> mp.LinearSystem([[2, 5], [3, 3]]).simulate(3, initial=[0, 0]).x
        array([[0., 0.],
               [5., 3.],
               [8., 8.]])
    """

    a_entries: Entries
    b_csr: CsrMatrix
    c_csr: CsrMatrix
    is_sparse: bool
    is_integral: bool
    _order: int
    _origin: NDArray[np.int64] | None = None
    _labels: tuple[Hashable, ...] | None = None

    def __init__(self, a: Any, b: Any = None, c: Any = None) -> None:
        polynomial = parse_polynomial(a)
        if polynomial.is_min_plus:
            raise InputError("a LinearSystem is max-plus, but a is min-plus")
        n = polynomial.size
        self.a_entries, self._order = polynomial.entries, polynomial.order
        self.b_csr = validate_io_matrix(np.empty((n, 0)) if b is None else b, "b", (n, None))
        self.c_csr = (
            make_identity_csr(n, np.float64) if c is None else validate_io_matrix(c, "c", (None, n))
        )
        self.is_sparse = polynomial.is_sparse or is_sparse(b) or is_sparse(c)
        self.is_integral = all(map(contains_only_integers, (a, b, c)))

    @classmethod
    def from_entries(
        cls,
        a: Entries,
        b: CsrMatrix,
        c: CsrMatrix,
        is_sparse: bool,
        min_order: int = 0,
        is_integral: bool = False,
        *,
        labels: tuple[Hashable, ...] | None = None,
        origin: NDArray[np.int64] | None = None,
    ) -> LinearSystem:
        """Internal: Create a system from matrices of compatible shapes.

        Its `order` is the largest delay in `a`, and at least `min_order`.
        `is_sparse` states that the user's matrices were sparse. With `is_integral`, a weight that
        reaches 2⁵³ raises `InputError`. `origin` holds each state's index before `reduced` or
        `merged`.
        """
        if is_integral:
            reject_inexact_sums("a weight of the system", a.value, b.value, c.value)
        order = int(a.delay.max(initial=min_order))
        system: LinearSystem = object.__new__(cls)
        system.a_entries, system.b_csr, system.c_csr = a, b, c
        system.is_sparse, system.is_integral = is_sparse, is_integral
        system._order = validate_integer(order, "the order", 0, MAX_ORDER)
        system._labels, system._origin = labels, origin
        return system

    @classmethod
    def from_places(
        cls,
        places: Iterable[Place] | Mapping[Any, Place],
        transitions: Iterable[Hashable] | None = None,
        *,
        inputs: Iterable[Hashable] = (),
        outputs: Iterable[Hashable] | None = None,
    ) -> LinearSystem:
        """Create the system of a timed event graph, whose states are the transitions' firing times.

        Args:
            places: For each place (from, to, time, tokens): its input and output transitions, its
                holding time and its initial marking. A mapping also names the places.
            transitions: The order of the transitions; by default that of their first mention.
            inputs: The transitions that each wait for an input.
            outputs: The transitions that are observed; by default all.

        Returns:
            A sparse system with the transitions as its `labels`.
        """
        indices, a, is_integral = parse_places(places, transitions)
        b = make_transition_selection(inputs, indices, "inputs").transpose()
        c = make_transition_selection(indices if outputs is None else outputs, indices, "outputs")
        return cls.from_entries(a, b, c, True, 0, is_integral, labels=tuple(indices))

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The name of each state, or None unless the system was created from named events."""
        return self._labels

    @property
    def states(self) -> int:
        """The length of x."""
        return self.c_csr.columns

    @property
    def inputs(self) -> int:
        """The length of u."""
        return self.b_csr.columns

    @property
    def outputs(self) -> int:
        """The length of y."""
        return self.c_csr.shape[0]

    @property
    def order(self) -> int:
        """l, the largest order s of the matrices Aₛ."""
        return self._order

    @cached_property
    def a(self) -> tuple[Any, ...]:
        """The matrices A₀, A₁, … A_l. Those of negative order are in `matrices`."""
        epsilon = self._export_entries(self.a_entries.select(slice(0)))
        return tuple(self.matrices.get(s, epsilon) for s in range(self.order + 1))

    @cached_property
    def matrices(self) -> Mapping[int, Any]:
        """Each Aₛ that is not all ε, by its order s."""
        n = self.states
        entries = self.a_entries.select(np.argsort(self.a_entries.delay, kind="stable"))
        delays, first = np.unique(entries.delay, return_index=True)
        size = (len(delays) + 1) * n * (4.0 if self.is_sparse else 8.0 * n)
        runtime.require_memory(size, f"{len(delays)} matrices of {n} × {n}")
        parts = zip(delays.tolist(), first, [*first[1:], None], strict=False)
        return MappingProxyType(
            {s: self._export_entries(entries.select(slice(i, j))) for s, i, j in parts}
        )

    def _export_entries(self, entries: Entries) -> Any:
        """Return `entries` as a square matrix in the format that the user sees."""
        return export_matrix(entries.to_csr(self.states, self.states), self.is_sparse, self._labels)

    @property
    def shifts(self) -> NDArray[np.int64]:
        """For each state, the least shift in periods that makes all orders non-negative.

        A circuit of negative order raises `DeadlockError`.
        """
        return self.a_entries.compute_shifts(self.states)

    @cached_property
    def b(self) -> Any:
        """B, of shape (states, inputs)."""
        return export_matrix(self.b_csr, self.is_sparse)

    @cached_property
    def c(self) -> Any:
        """C, of shape (outputs, states)."""
        return export_matrix(self.c_csr, self.is_sparse)

    @property
    def origin(self) -> NDArray[np.int64] | None:
        """The previous index of each state after `reduced` or `merged`, and otherwise None."""
        return None if self._origin is None else self._origin.copy()

    def simulate(
        self,
        periods: int,
        *,
        initial: ArrayLike | None = None,
        u: ArrayLike | None = None,
        timetable: ArrayLike | None = None,
        period: float | Fraction | None = None,
        a: Any = None,
        b: Any = None,
        c: Any = None,
    ) -> Trajectory:
        """Compute the earliest x(k) and y(k) for k from 0 to `periods` − 1. For k < 0, x(k) is ε.

        Without `initial`, `u` and `timetable`, all states may start at time 0. With negative
        orders, terms that refer to a period after the last are dropped.

        Args:
            periods: The number of periods.
            initial: x(0), or a row for each of x(0), x(1), …. These states are used unchanged.
            u: The inputs, with a row for each period. A single input may be a vector.
            timetable: Lower bounds d(k) for x(k), with a row for each period; or with `period`,
                the single row d(0).
            period: T, for d(k) = d(0) + k · T.
            a: Time-varying matrices that replace the system's. Period k uses `a[k % len(a)]`, which
                has any form that the constructor accepts.
            b: Likewise for B.
            c: Likewise for C.

        Returns:
            The states and the outputs of each period.

        Raises:
            DeadlockError: A₀ has a circuit of positive weight.
        """
        simulator = Simulator(self.states, self.a_entries, self.b_csr, self.c_csr, self.outputs)
        simulator = simulator.with_varying_matrices(a, b, c)
        trajectory = simulator.compute_trajectory(periods, initial, u, timetable, period)
        is_integral = self.is_integral and isinstance(period, int | np.integer | None)
        if is_integral and all(map(contains_only_integers, (initial, u, timetable, a, b, c))):
            reject_inexact_sums("a time of the trajectory", trajectory.x, trajectory.y)
        return trajectory

    def shifted(self, shifts: ArrayLike | None = None) -> LinearSystem:
        """Renumber the periods of each state.

        Args:
            shifts: An integer for each state; by default the attribute `shifts`, which removes
                negative orders. The states of one input or output must all have the same shift.

        Returns:
            The system whose state i in period k + shifts[i] is this system's state i in period k.

        Raises:
            InputError: `shifts` is not one integer per state, differs among the states of an input
                or output, or gives an order beyond the limit.
        """
        state_shifts = self.shifts if shifts is None else validate_number_array(shifts, "shifts")
        if len(state_shifts) != self.states:
            raise InputError(
                f"shifts has {len(state_shifts)} items, but there are {self.states} states"
            )
        is_invalid = (state_shifts != np.floor(state_shifts)) | ~(np.abs(state_shifts) <= 2**31)
        reject_where(
            is_invalid, state_shifts, "shifts", "a shift must be an integer number of periods"
        )
        state_shifts = state_shifts.astype(np.int64)
        for matrix, role in (self.b_csr.transpose(), "input"), (self.c_csr, "output"):
            first_state: NDArray[np.uint32] = matrix.column[matrix.start[matrix.row]]
            differs: NDArray[np.bool_] = state_shifts[matrix.column] != state_shifts[first_state]
            if differs.any():
                raise InputError(
                    f"{role} {matrix.row[differs.argmax()]} has states of different shifts, and B "
                    f"and C cannot represent delays. Give the {role} a separate state"
                )
        a = self.a_entries.apply_shifts(state_shifts)
        validate_integer(-a.lookahead, "the order", -MAX_ORDER)
        return self._replace_matrices(a, self.b_csr, 0)

    def _replace_matrices(self, a: Entries, b: CsrMatrix, min_order: int) -> LinearSystem:
        """Return a system with the same states and outputs, and these matrices A and B.

        Its `order` is the largest delay in `a`, and at least `min_order`.
        """
        return self.from_entries(
            a, b, self.c_csr, self.is_sparse, min_order, self.is_integral, labels=self._labels
        )

    def explicit(self) -> LinearSystem:
        """Eliminate A₀, by multiplying every other Aₛ and B by A₀*.

        Returns:
            An equivalent system without A₀.

        Raises:
            DeadlockError: A₀ has a circuit of positive weight.
        """
        self.a_entries.reject_negative_orders("an explicit form")
        n, is_instantaneous = self.states, self.a_entries.delay == 0
        if not is_instantaneous.any():
            return self
        a0 = self.a_entries.select(is_instantaneous).to_csr(n, n)
        delayed = self.a_entries.select(~is_instantaneous).to_block_row(n, n)
        try:
            # Start from every state, to detect deadlocks that no other matrix reaches.
            solve_csr(a0, np.zeros(n))
        except PositiveCircuitError as error:
            raise make_deadlock_error(error.circuit) from None
        a, b = (solve_csr(a0, matrix) for matrix in (delayed, self.b_csr))
        return self._replace_matrices(Entries.from_block_row(a, n), b, self.order)

    def first_order(self, form: Literal["standard", "subiono"] = "standard") -> LinearSystem:
        """Convert the system to an explicit one of order 1.

        Args:
            form: With "standard" the added states are x(k − 1), x(k − 2), …, and the Aₛ form the
                first block row. With "subiono" they are partial sums, and the Aₛ form the first
                block column, so that `reduced` can remove more states.

        Returns:
            A system with l times as many states, of which the original ones come first.

        Raises:
            InputError: `form` is neither "standard" nor "subiono".
        """
        validate_choice(form, "form", ("standard", "subiono"))
        system, n = self.explicit(), self.states
        size = n * max(self.order, 1)
        runtime.require_memory(96.0 * size, f"a system of {size} states")
        offset, added = (system.a_entries.delay - 1) * n, np.arange(n, size)
        if form == "standard":
            blocks = system.a_entries.translate(column_offset=offset)
            delay_chain = Entries.from_indices(added, added - n)
        else:
            blocks = system.a_entries.translate(row_offset=offset)
            delay_chain = Entries.from_indices(added - n, added)
        b = Entries.from_csr(system.b_csr).to_csr(size, self.inputs)
        c = self.c_csr._replace(columns=size)
        a = Entries.concatenate([blocks, delay_chain]).translate(delay=1)
        return self.from_entries(a, b, c, self.is_sparse, 1, self.is_integral)

    def reduced(self) -> LinearSystem:
        """Repeatedly remove the states whose rows are all ε.

        Such states depend on no circuit and no input, so they are ε once the initial state has no
        more effect. All eigenvalues other than ε are preserved.

        Returns:
            The reduced system. Its `origin` lists the remaining states.
        """
        source, target, _, _ = self.a_entries.translate(delay=0).to_arcs()
        is_retained = core.find_persistent_states(source, target, np.diff(self.b_csr.start) > 0)
        if not is_retained.any():
            raise InputError("no state depends on a circuit or an input, so none would be left")
        new_indices = np.where(is_retained, np.cumsum(is_retained) - 1, -1)
        return self._retain_states(is_retained, new_indices)

    def merged(self) -> LinearSystem:
        """Merge the states that have identical rows in every matrix.

        Such states are equal in every period after the initial ones.

        Returns:
            The merged system. Its `origin` lists the first state of each group.
        """
        n = self.states
        rows = Entries.concatenate([self.a_entries, Entries.from_csr(self.b_csr, self.order + 1)])
        rows = rows.translate(delay=rows.delay + rows.lookahead)
        first = core.find_first_equal_rows(rows.to_block_row(n, max(n, self.inputs)))
        is_retained = first == np.arange(n)
        return self._retain_states(is_retained, (np.cumsum(is_retained) - 1)[first])

    def series(self, other: Any) -> LinearSystem:
        """Connect this system's outputs to the inputs of `other`.

        Args:
            other: A `LinearSystem`, or a matrix M for the static system y = M ⊗ u.

        Returns:
            The series connection, in which this system's states come first.
        """
        other, n = _as_system(other), self.states
        link = _connect_systems(self, other, "this system", "the other").translate(row_offset=n)
        return self._combine_with(other, [link], [self.b_csr, None], [None, other.c_csr])

    def parallel(self, other: Any) -> LinearSystem:
        """Feed the same inputs to this system and to `other`, and combine their outputs by ⊕.

        Args:
            other: A `LinearSystem`, or a matrix M for the static system y = M ⊗ u.

        Returns:
            The parallel connection, in which this system's states come first.

        Raises:
            InputError: The systems differ in their numbers of inputs or outputs.
        """
        other = _as_system(other)
        if (self.inputs, self.outputs) != (other.inputs, other.outputs):
            raise InputError(
                f"parallel systems need the same inputs and outputs: {self!r} and {other!r} differ"
            )
        return self._combine_with(other, [], [self.b_csr, other.b_csr], [self.c_csr, other.c_csr])

    def feedback(self, other: Any, *, delay: int = 0) -> LinearSystem:
        """Close a loop: this system's input becomes u(k) ⊕ z(k − `delay`).

        Args:
            other: The system that computes z from this system's outputs y: a `LinearSystem`, or a
                matrix M for z = M ⊗ y.
            delay: The delay of the feedback in periods.

        Returns:
            The closed loop, in which this system's states come first.

        Raises:
            InputError: `delay` is not a non-negative integer within the limit on orders, or one
                system's number of outputs differs from the other's number of inputs.
        """
        other, n = _as_system(other), self.states
        delay = validate_integer(delay, "delay", 0, MAX_ORDER)
        forward = _connect_systems(self, other, "this system", "the other").translate(row_offset=n)
        backward = _connect_systems(other, self, "the other system", "this one")
        backward = backward.translate(column_offset=n, delay=delay)
        return self._combine_with(
            other, [forward, backward], [self.b_csr, None], [self.c_csr, None]
        )

    def __repr__(self) -> str:
        sizes = (self.states, "state"), (self.inputs, "input"), (self.outputs, "output")
        order = f"orders −{self.a_entries.lookahead} to" if self.a_entries.lookahead else "order"
        counts = ", ".join(format_count(*size) for size in sizes)
        return f"<LinearSystem of {order} {self.order}: {counts}>"

    def __getstate__(self) -> dict[str, Any]:
        cached = "a", "b", "c", "matrices"
        return {name: value for name, value in vars(self).items() if name not in cached}

    def _retain_states(
        self, is_retained: NDArray[np.bool_], new_indices: NDArray[np.int64]
    ) -> LinearSystem:
        """Retain the rows of the states in `is_retained`, and map columns to `new_indices`."""
        rows, n = np.where(is_retained, new_indices, -1), int(is_retained.sum())
        a, lookahead = self.a_entries.reindex(rows, new_indices), self.a_entries.lookahead
        a = Entries.from_block_row(a.translate(delay=a.delay + lookahead).to_block_row(n, n), n)
        a = a.translate(delay=a.delay - lookahead)
        b = Entries.from_csr(self.b_csr).reindex(rows=rows).to_csr(n, self.inputs)
        c = Entries.from_csr(self.c_csr).reindex(columns=new_indices).to_csr(self.outputs, n)
        return self.from_entries(
            a,
            b,
            c,
            self.is_sparse,
            self.order,
            self.is_integral,
            labels=self._labels and tuple(compress(self._labels, is_retained)),
            origin=np.flatnonzero(is_retained),
        )

    def _combine_with(
        self,
        other: LinearSystem,
        links: list[Entries],
        b: list[CsrMatrix | None],
        c: list[CsrMatrix | None],
    ) -> LinearSystem:
        """Return a system with the states of both, coupled by the entries `links`.

        `b` and `c` hold the block of this system and that of `other`, or None for a block of ε.
        """
        n, size = self.states, self.states + other.states
        inputs = [
            (m, Entries.from_csr(m).translate(row_offset=k * n))
            for k, m in enumerate(b)
            if m is not None
        ]
        outputs = [
            (m, Entries.from_csr(m).translate(column_offset=k * n))
            for k, m in enumerate(c)
            if m is not None
        ]
        return self.from_entries(
            Entries.concatenate([self.a_entries, other.a_entries.translate(n, n), *links]),
            Entries.concatenate(block for _, block in inputs).to_csr(size, inputs[0][0].columns),
            Entries.concatenate(block for _, block in outputs).to_csr(outputs[0][0].shape[0], size),
            self.is_sparse or other.is_sparse,
            max(self.order, other.order),
            self.is_integral and other.is_integral,
        )


def _connect_systems(
    upstream: LinearSystem, downstream: LinearSystem, upstream_name: str, downstream_name: str
) -> Entries:
    """Return the entries of B ⊗ C by which the states of `downstream` wait for `upstream`.

    If the numbers of outputs and inputs differ, raise an `InputError` that refers to the systems as
    `upstream_name` and `downstream_name`.
    """
    if upstream.outputs != downstream.inputs:
        raise InputError(
            f"{upstream_name} has {format_count(upstream.outputs, 'output')}, but "
            f"{downstream_name} has {format_count(downstream.inputs, 'input')}"
        )
    return Entries.from_csr(multiply_csr(downstream.b_csr, upstream.c_csr))


def _as_system(other: Any) -> LinearSystem:
    """Return a system unchanged, and a matrix M as the system x(k) = M ⊗ u(k), y(k) = x(k)."""
    if isinstance(other, LinearSystem):
        return other
    b = validate_io_matrix(other, "other", (None, None))
    a, c = Entries.from_csr(b).select(slice(0)), make_identity_csr(b.shape[0], np.float64)
    return LinearSystem.from_entries(a, b, c, is_sparse(other), 0, contains_only_integers(other))
