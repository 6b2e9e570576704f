"""Plans as max-plus matrices (Li, sections 2.2, 3.2, 4.4.4 and 4.5)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus.algebra.csr import make_identity_csr, make_selection_csr
from maxplus.algebra.entries import Entries
from maxplus.algebra.operations import solve
from maxplus.algebra.sparse import SparseMatrix
from maxplus.algebra.system import LinearSystem
from maxplus.plans.model import Model, validate_model
from maxplus.plans.system import System
from maxplus.plans.validation import TICKS_PER_UNIT


@dataclass(frozen=True, eq=False)
class Matrices:
    """The matrices of a plan, keyed by order. Rows and columns are the model's events.

    Each mapping has an array for 0, for 1, and for every order from the least to the greatest.

    Attributes:
        a: All arcs: Li's A₀, A₁, … and A₋₁, …, which are the ⊕ of `travelling` and `control`.
        travelling: Li's A₀₁ and A₁₁: the legs and turnarounds of a `System`, or the common arcs of
            any other `Model`.
        control: Li's A₀₂ and A₁₂: the remaining arcs.
        c: The output matrix C, with a row for each output.
    """

    a: Mapping[int, NDArray[np.float64]]
    travelling: Mapping[int, NDArray[np.float64]]
    control: Mapping[int, NDArray[np.float64]]
    c: NDArray[np.float64]


def matrices(model: Model, plan: Sequence[int] = ()) -> Matrices:
    """Return the dense max-plus matrices of a plan, which need not be feasible.

    Entry (i, j) of the matrix of order s is the weight from event j to event i, s cycles later.

    Args:
        model: A `Model` or a `System`.
        plan: The index of an alternative for each choice.

    Returns:
        The matrices by order, in total and split into travelling and control arcs.

    Raises:
        InputError: `plan` does not match the choices of `model`.
        OutOfMemoryError: The matrices would not fit in memory. `to_system` is sparse.

    Examples:
        >>> import maxplus as mp
        >>> model = mp.plans.Model(["a", "b"], [("a", "b", 3, 0), ("b", "a", 5, 1)])
        >>> mp.plans.matrices(model).a[1]
        array([[-inf,   5.],
               [-inf, -inf]])
    """
    arcs, n = _collect_arcs(model, plan, "plan"), len(model.events)
    orders = range(-arcs.lookahead, int(arcs.delay.max(initial=1)) + 1)
    runtime.require_memory(24.0 * len(orders) * n * n, f"{3 * len(orders)} matrices of {n} × {n}")
    is_travelling = _mark_travelling_arcs(model, arcs)

    def split_by_order(part: Entries) -> dict[int, Any]:
        return {s: part.select(part.delay == s).to_csr(n, n).to_dense() for s in orders}

    parts = arcs, arcs.select(is_travelling), arcs.select(~is_travelling)
    a, travelling_matrices, control = map(split_by_order, parts)
    return Matrices(a, travelling_matrices, control, to_system(model, plan).c.to_dense())


def to_system(model: Model, plan: Sequence[int] = ()) -> LinearSystem:
    """Return the linear system of a plan that is repeated in every cycle.

    B is the identity, so the inputs are the earliest times of the events: with u = 0, the system's
    `simulate` gives the times of `evaluate`. The users' releases are such inputs, and are not part
    of the system.

    Args:
        model: A `Model` or a `System`.
        plan: The index of an alternative for each choice.

    Returns:
        A sparse system whose states are the events, and whose outputs are those of `model`.

    Raises:
        InputError: `plan` does not match the choices of `model`.

    Examples:
        >>> import maxplus as mp
        >>> model = mp.plans.Model(["a", "b"], [("a", "b", 3, 0), ("b", "a", 5, 1)])
        >>> mp.eigen(mp.plans.to_system(model)).value
        8.0
    """
    arcs, n = _collect_arcs(model, plan, "plan"), len(model.events)
    b = make_identity_csr(n, np.float64)
    c = make_selection_csr(np.array(model.output_indices, np.int64), n)
    return LinearSystem.from_entries(arcs, b, c, is_sparse=True, labels=model.events)


def block_matrix(model: Model, plan_list: Sequence[Sequence[int]]) -> SparseMatrix:
    """Return the matrix of a plan list, in which block (i, j) leads from cycle j to cycle i.

    The list is feasible if the matrix has no circuit.

    Args:
        model: A `Model` or a `System`.
        plan_list: One plan for each cycle.

    Returns:
        A sparse matrix with a row and a column for each (event, cycle), which are its `labels`.

    Raises:
        InputError: A plan does not match the choices of `model`.

    Examples:
        >>> import maxplus as mp
        >>> model = mp.plans.Model(["a", "b"], [("a", "b", 3, 0), ("b", "a", 5, 1)])
        >>> mp.solve(mp.plans.block_matrix(model, [(), ()]), [0, 0, 0, 0])
        array([ 0.,  3.,  8., 11.])
    """
    alternatives = validate_model(model).validate_plans(plan_list, "plan_list", 2)
    n, blocks = len(model.events), []
    arcs_by_plan = {
        plan: _collect_arcs(model, plan, "plan_list")
        for plan in set(map(tuple, alternatives.tolist()))
    }
    for cycle, plan in enumerate(alternatives.tolist()):
        # An arc belongs to the plan of the earlier of its two cycles.
        arcs = arcs_by_plan[tuple(plan)]
        arcs = arcs.select(cycle + np.abs(arcs.delay) < len(alternatives))
        later, earlier = np.maximum(arcs.delay, 0), np.maximum(-arcs.delay, 0)
        blocks.append(arcs.translate((cycle + later) * n, (cycle + earlier) * n))
    labels = tuple((event, cycle) for cycle in range(len(alternatives)) for event in model.events)
    return SparseMatrix.from_csr(
        Entries.concatenate(blocks).to_csr(len(labels), len(labels)), labels=labels
    )


def key_events(model: Model, plan: Sequence[int], other: Sequence[int]) -> tuple[str, ...]:
    """Return the first events after any of which a cycle cannot switch from `plan` to `other`.

    These are Li's key in-nodes: the targets of the arcs that `other` has and `plan` does not imply.

    Args:
        model: A `Model` or a `System`.
        plan: The plan in force.
        other: The plan to switch to.

    Returns:
        The names of the events, omitting any that follows another of them in the same cycle.

    Raises:
        InputError: A plan does not match the choices of `model`.

    Examples:
        >>> import maxplus as mp
        >>> choice = [[("a", "b", 2, 0)], [("b", "a", 3, 0)]]
        >>> mp.plans.key_events(mp.plans.Model(["a", "b"], [], [choice]), [0], [1])
        ('a',)
    """
    current_arcs, n = _collect_arcs(model, plan, "plan"), len(model.events)
    other_arcs = _collect_arcs(model, other, "other")
    min_orders: dict[tuple[int, int], int] = {}
    for source, target, order in _list_arc_keys(current_arcs):
        min_orders[source, target] = min(order, min_orders.get((source, target), order))
    keys = np.full(n, -np.inf)
    # An arc implies those of a higher order between the same events.
    for source, target, order in _list_arc_keys(other_arcs):
        if min_orders.get((source, target), order + 1) > order:
            keys[target] = 0
    same_cycle = current_arcs.select(current_arcs.delay == 0)
    adjacency = SparseMatrix.from_csr(
        Entries.from_indices(same_cycle.row, same_cycle.column).to_csr(n, n)
    )
    is_first = (keys == 0) & (adjacency @ solve(adjacency, keys) < 0)
    return tuple(model.events[event] for event in np.flatnonzero(is_first))


def _list_arc_keys(arcs: Entries) -> list[list[int]]:
    """Return [source, target, order] for each of `arcs`."""
    return list(np.column_stack([arcs.column, arcs.row, arcs.delay]).tolist())


def _collect_arcs(model: Model, plan: Sequence[int], name: str) -> Entries:
    """Validate `plan`, which errors call `name`, and return the common arcs and then the plan's."""
    alternatives = validate_model(model).validate_plans(plan, name, 1)
    arc_offsets, selected = model.arc_offsets, model.alternative_offsets[:-1] + alternatives
    rows = [
        *range(arc_offsets[0]),
        *(row for k in selected for row in range(arc_offsets[k], arc_offsets[k + 1])),
    ]
    source, target, weight, order = np.array(model.compiled.get_arcs(rows), float).reshape(-1, 4).T
    return Entries.from_arcs(source, target, weight, order)


def _mark_travelling_arcs(model: Model, arcs: Entries) -> NDArray[np.bool_]:
    """Return a mask of the `arcs` that belong to `Matrices.travelling`."""
    is_common: NDArray[np.bool_] = np.arange(len(arcs.row)) < model.arc_offsets[0]
    if not isinstance(model, System):
        return is_common
    # A control arc may join the same two events as a travelling arc, so weights are compared too.
    event_offsets = model.event_offsets
    expected_weights: dict[tuple[int, int, int], float] = {}
    for index, user in enumerate(model.users):
        for event, leg in enumerate(user.route, event_offsets[index]):
            expected_weights[event, event + 1, 0] = leg.time
        if user.becomes is not None:
            next_start = event_offsets[model.user_indices[user.becomes]]
            expected_weights[event_offsets[index + 1] - 1, next_start, 1] = user.turnaround
    is_travelling = np.zeros(len(is_common), bool)
    for arc, (source, target, order) in enumerate(_list_arc_keys(arcs.select(is_common))):
        weight = expected_weights.get((source, target, order))
        if weight is not None and abs(weight - arcs.value[arc]) <= 1 / TICKS_PER_UNIT:
            is_travelling[arc] = True
            del expected_weights[source, target, order]
    return is_travelling
