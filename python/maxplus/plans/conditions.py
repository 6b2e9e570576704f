"""The conditions under which a plan list is evaluated, in the indices that the core takes."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.plans.model import Model
from maxplus.plans.validation import MAX_TIME, get_index, validate_list, validate_mapping

# A number for each (name of an event or a user, cycle).
type ValuesByCycle = Mapping[tuple[str, int], float]
# By cycle, a plan whose entries are an alternative, the allowed alternatives, or None for any.
type FixedPlans = Mapping[int, Sequence[int | Collection[int] | None]]
# What a block applies to: whether it is a user (or else a resource), its index, and a user's cycle.
type BlockSubject = tuple[bool, int, int | None]


class Observation(NamedTuple):
    """The observed state of a running system.

    Attributes:
        now: The current time.
        happened: The node and the time of each past event.
        remaining: For journeys `cycle · users + user`, the minimum time to finish the current leg.
        blocks: The subject and the expected end of each active block.
    """

    now: float
    happened: Sequence[tuple[int, float]]
    remaining: Sequence[tuple[int, float]]
    blocks: Sequence[tuple[BlockSubject, float]]


class Conditions(NamedTuple):
    """The horizon of an evaluation or a search, and its additional constraints.

    Attributes:
        cycles: The number of cycles.
        releases: Pairs of a node, which is `cycle · events + event`, and its earliest time.
        restrictions: Pairs of a decision, `cycle · choices + choice`, and its allowed alternatives.
        observed: The observed state, when replanning.
    """

    cycles: int
    releases: Sequence[tuple[int, float]] = ()
    restrictions: Sequence[tuple[int, Sequence[int]]] = ()
    observed: Observation | None = None


def build_conditions(
    model: Model, cycles: int, releases: ValuesByCycle | None, fixed: FixedPlans | None = None
) -> Conditions:
    """Validate `cycles`, `releases` and `fixed` as `optimize` takes them, and convert them."""
    cycles = validate_integer(cycles, "cycles", 1, 2**31)
    release_nodes = index_by_cycle(releases, "releases", model.event_indices, "event", cycles)
    return Conditions(cycles, release_nodes, list(_iter_restrictions(model, cycles, fixed)))


def index_by_cycle(
    values: ValuesByCycle | None, name: str, indices: Mapping[str, int], noun: str, cycles: int
) -> list[tuple[int, float]]:
    """Convert a mapping keyed by (name, cycle) to pairs (cycle · len(indices) + index, value).

    Errors refer to the mapping as `name`, and to the items of `indices` as `noun`.
    Each cycle must be from 0 to `cycles` − 1.
    """
    pairs = []
    for key, value in validate_mapping(values, name):
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"a key of {name} must be ({noun}, cycle), not {key!r:.60}")
        context = f"{name}[{key!r}]"
        index = get_index(key[0], indices, noun, name)
        cycle = validate_integer(key[1], f"the cycle of {context}", 0, cycles - 1)
        pairs.append(
            (cycle * len(indices) + index, validate_real(value, context, -math.inf, MAX_TIME))
        )
    return pairs


def _iter_restrictions(
    model: Model, cycles: int, fixed: FixedPlans | None
) -> Iterable[tuple[int, list[int]]]:
    """Yield each decision that `fixed` restricts, with its allowed alternatives.

    A decision's index is cycle · number of choices + choice, for a cycle from 0 to `cycles` − 1.
    """
    for key, entries in validate_mapping(fixed, "fixed"):
        cycle = validate_integer(key, "a cycle of fixed", 0, cycles - 1)
        counts = model.alternative_counts.tolist()
        plan = validate_list(entries, f"fixed[{cycle}]")
        if len(plan) != len(counts):
            raise InputError(
                f"fixed[{cycle}] has {format_count(len(plan), 'entry', 'entries')}, but the model "
                f"has {format_count(len(counts), 'choice')}"
            )
        for choice, (entry, size) in enumerate(zip(plan, counts, strict=True)):
            if entry is not None:
                context = f"fixed[{cycle}][{choice}]"
                alternatives = entry if isinstance(entry, Collection) else [entry]
                if not len(alternatives):
                    raise InputError(f"{context} leaves no alternative")
                allowed = [validate_integer(item, context, 0, size - 1) for item in alternatives]
                yield cycle * len(counts) + choice, allowed
