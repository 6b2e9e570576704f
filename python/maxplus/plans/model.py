"""The general model of a cyclic system: events, common arcs and choices."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import plans as core
from maxplus._utils.errors import DeadlockError, InputError
from maxplus._utils.formatting import format_count, format_list
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.plans.validation import MAX_TIME, get_index, index_names, validate_list

type Arc = tuple[str, str, float, int]
type Plan = tuple[int, ...]

MAX_ORDER = 10**6


class Model:
    """A cyclic discrete-event system with open decisions.

    A *plan* holds the index of one alternative for every choice, and a *plan list* holds one plan
    for each cycle. An arc belongs to the plan of the earlier of its two cycles.

    Args:
        events: The names of the events of one cycle.
        arcs: The common arcs, which hold in every plan. With `(source, target, weight, order)`, the
            target in cycle k + order happens at least `weight` after the source in cycle k. The
            weight and the order may be negative.
        choices: For each choice a list of alternatives, each of which is a list of arcs.
        outputs: The events that count as arrivals.

    Internal attributes:
        compiled: The model in the core. Its arcs are the common ones, then each alternative's.
        event_indices: The index of each event by name.
        output_indices: The index of each output among the events.
        arc_offsets: The index of each alternative's first arc, followed by the number of arcs.
        alternative_offsets: The index of each choice's first alternative, followed by their number.
        alternative_counts: The number of alternatives of each choice.
    """

    def __init__(
        self,
        events: Iterable[str],
        arcs: Iterable[Arc],
        choices: Iterable[Iterable[Iterable[Arc]]] = (),
        outputs: Iterable[str] = (),
    ) -> None:
        self._set_events(events, outputs)
        rows = self._convert_arcs(arcs, "arcs")
        arc_offsets, alternative_offsets = [len(rows)], [0]
        for choice_index, choice in enumerate(validate_list(choices, "choices")):
            for alternative_index, alternative in enumerate(
                validate_list(choice, f"choices[{choice_index}]")
            ):
                rows += self._convert_arcs(
                    alternative, f"choices[{choice_index}][{alternative_index}]"
                )
                arc_offsets.append(len(rows))
            if len(arc_offsets) - 1 == alternative_offsets[-1]:
                raise InputError(f"choices[{choice_index}] has no alternative")
            alternative_offsets.append(len(arc_offsets) - 1)
        outputs = set(self.outputs)
        is_output = [event in outputs for event in self.events]
        self._set_compiled(core.Model.from_arcs(rows, arc_offsets, alternative_offsets, is_output))

    def _set_events(self, events: Iterable[str], outputs: Iterable[str]) -> None:
        """Validate and store the names of `events` and `outputs`, and their indices."""
        self.event_indices = index_names(validate_list(events, "events"), "event")
        if not self.event_indices:
            raise InputError("a model needs at least one event")
        self._events = tuple(self.event_indices)
        self._outputs = tuple(index_names(validate_list(outputs, "outputs"), "output"))
        self.output_indices = [
            get_index(e, self.event_indices, "event", "outputs") for e in self._outputs
        ]

    def _set_compiled(self, compiled: core.Model) -> None:
        """Store the core's model, and the offsets and counts of its alternatives."""
        self.compiled = compiled
        self.arc_offsets, self.alternative_offsets = compiled.get_offsets()
        self.alternative_counts: NDArray[np.uint32] = np.diff(self.alternative_offsets)

    def _convert_arcs(self, arcs: Iterable[Arc], name: str) -> list[tuple[int, int, float, int]]:
        """Return `arcs` with event indices instead of names. Errors call the list `name`."""
        rows, indices = [], self.event_indices
        for arc_index, arc in enumerate(arcs if type(arcs) is list else validate_list(arcs, name)):
            # The fast path for built-in numbers. `_validate_arc` handles everything else.
            try:
                source, target, weight, order = arc
                row = indices[source], indices[target], weight, order
                is_valid = type(weight) in (float, int) and type(order) is int
                is_valid = is_valid and abs(weight) <= MAX_TIME and abs(order) <= MAX_ORDER
            except KeyError, TypeError, ValueError:
                is_valid = False
            rows.append(row if is_valid else self._validate_arc(arc, f"{name}[{arc_index}]"))
        return rows

    def _validate_arc(self, arc: Any, context: str) -> tuple[int, int, float, int]:
        """Return `arc` as (source index, target index, weight, order). Errors call it `context`."""
        if isinstance(arc, str) or not isinstance(arc, Sequence | np.ndarray) or len(arc) != 4:
            raise InputError(f"{context} must be (source, target, weight, order), not {arc!r:.80}")
        return (
            get_index(arc[0], self.event_indices, "event", context),
            get_index(arc[1], self.event_indices, "event", context),
            validate_real(arc[2], f"the weight of {context}", -MAX_TIME, MAX_TIME),
            validate_integer(arc[3], f"the order of {context}", -MAX_ORDER, MAX_ORDER),
        )

    @property
    def events(self) -> tuple[str, ...]:
        """The names of the events of one cycle."""
        return self._events

    @property
    def outputs(self) -> tuple[str, ...]:
        """The events that count as arrivals."""
        return self._outputs

    @cached_property
    def arcs(self) -> tuple[Arc, ...]:
        """The common arcs, which hold in every plan."""
        return self.get_named_arcs(range(self.arc_offsets[0]))

    @cached_property
    def choices(self) -> tuple[tuple[tuple[Arc, ...], ...], ...]:
        """For each choice, the arcs of each alternative."""
        arcs = self.get_named_arcs(range(self.arc_offsets[-1]))
        alternatives = tuple(arcs[a:b] for a, b in pairwise(self.arc_offsets.tolist()))
        return tuple(alternatives[a:b] for a, b in pairwise(self.alternative_offsets.tolist()))

    def get_named_arcs(self, rows: Sequence[int]) -> tuple[Arc, ...]:
        """Internal: Return the arcs at the core's arc indices `rows`, with their events' names."""
        names = self._events
        return tuple(
            (names[s], names[t], w, order) for s, t, w, order in self.compiled.get_arcs(rows)
        )

    def validate_plans(self, plans: object, name: str, dimensions: int) -> NDArray[np.uint32]:
        """Internal: Return a plan (`dimensions` 1) or a plan list (2) as a validated array."""
        counts = self.alternative_counts
        plan = f"one alternative's number for each of {format_count(len(counts), 'choice')}"
        requirement = f"a plan: {plan}" if dimensions == 1 else f"one or more plans, each {plan}"
        try:
            alternatives = np.asarray(plans)
        except ValueError:
            raise InputError(f"{name} must be {requirement}") from None
        has_shape = alternatives.ndim == dimensions and alternatives.shape[-1] == len(counts)
        is_integral = not alternatives.size or alternatives.dtype.kind in "iu"
        if not has_shape or 0 in alternatives.shape[:-1] or not is_integral:
            raise InputError(f"{name} must be {requirement}, not {plans!r:.60}")
        if len(invalid := np.argwhere((alternatives < 0) | (alternatives >= counts))):
            position = tuple(invalid[0])
            raise InputError(
                f"{name}{''.join(f'[{i}]' for i in position)} is {alternatives[position]}, but the "
                f"alternatives of that choice count from 0 to {counts[position[-1]] - 1}"
            )
        return np.ascontiguousarray(alternatives, np.uint32)

    def make_deadlock_error(self, error: DeadlockError, *, unrolled: bool) -> DeadlockError:
        """Internal: Return the core's deadlock `error` with the names of its events.

        If `unrolled`, its circuit has the indices `cycle · arcs + arc`, and cycles are named too.
        """
        positions = [divmod(arc, int(self.arc_offsets[-1])) for arc in error.circuit]
        rows = [row for _, row in positions]
        arcs = self.get_named_arcs(rows)
        if unrolled:
            cycles = (
                cycle - min(arc[3], 0) for (cycle, _), arc in zip(positions, arcs, strict=True)
            )
            occurrences = [f"{arc[0]} in cycle {k}" for arc, k in zip(arcs, cycles, strict=True)]
            cause = ""
        else:
            occurrences = [arc[0] for arc in arcs]
            cause = f", in a circuit of order {sum(arc[3] for arc in arcs)}"
        predicate = "wait for each other" if len(occurrences) > 1 else "waits for itself"
        message = f"deadlock: {format_list(occurrences, 12)} {predicate}{cause}"
        return DeadlockError(message, rows, (arc[0] for arc in arcs))

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.events, self.arcs, self.choices, self.outputs)

    def __repr__(self) -> str:
        sizes = (len(self._events), "event"), (int(self.arc_offsets[0]), "common arc")
        parts = [format_count(*size) for size in (*sizes, (len(self.alternative_counts), "choice"))]
        return f"<Model: {', '.join(parts)}>"


def validate_model(model: object) -> Model:
    """Return `model`, or raise `InputError` if it is not a `Model`."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a plans.Model or System, not {type(model).__name__}")
    return model
