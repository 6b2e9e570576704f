"""The limits of a retiming as difference constraints between the shifts of events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_duration, format_list, format_suggestion
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.delays.diagnostics import RetimingLimit
from maxplus.network.graph import NORM, TRANSFER
from maxplus.network.network import Network
from maxplus.network.retiming.pairing import FIXED_EVENT, Separations
from maxplus.network.retiming.safeguards import Safeguards
from maxplus.network.retiming.trains import find_train_relations
from maxplus.network.retiming.transfers import MAX_TRANSFER_MINUTES, REPEAT_MINUTES

# Shifts or slacks in multiples of `RetimingRules.step`.
type StepArray = NDArray[np.int32]

_UNBOUNDED_STEPS = 2**28


class ConstraintKind(IntEnum):
    """What a constraint enforces."""

    MINIMUM = 0
    REPEAT = 1
    ORDER = 2
    SYMMETRY = 3
    MAX_WAIT = 4
    TRIP_DURATION = 5
    PLATFORM = 6
    DAY = 7
    OTHER_DAYS = 8
    TRANSFER = 9
    # Only for bounds: `RetimingRules.max_shift`, midnight, or an event that the user has fixed.
    SHIFT = 10


class ShiftLimit(RetimingLimit, code="shift_limit", severity="assumption"):
    """The limits that every retiming has, in minutes. They are the arguments of `improve`."""

    shift: Fraction
    step: Fraction
    budget: Fraction
    regular: bool

    def __str__(self) -> str:
        trips = "No trip gets longer."
        if self.budget:
            trips = f"The trips get at most {format_duration(self.budget)} longer in total."
        return (
            f"An event moves at most {format_duration(self.shift)}, in steps of "
            f"{format_duration(self.step)}. {trips} The repeats of a line "
            f"{'move by the same amount' if self.regular else 'may move independently'}."
        )


class FixedEvents(RetimingLimit, code="fixed_events", severity="assumption"):
    """The lines, trains, stops and events that do not move."""

    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"Fixed: {format_list(self.names)}."


class SymmetryPreserved(RetimingLimit, code="symmetry_preserved", severity="assumption"):
    """Mirror images get opposite shifts."""

    def __str__(self) -> str:
        return "The two directions of a line get opposite shifts, which preserves their symmetry."


class ConnectionWaitLimit(RetimingLimit, code="connection_wait_limit", severity="assumption"):
    """The duration beyond which no transfer grows."""

    minutes: Fraction

    def __str__(self) -> str:
        return f"No wait at a connection grows beyond {format_duration(self.minutes)}."


class TransfersKept(RetimingLimit, code="transfers_kept", severity="assumption"):
    """Transfers of up to `minutes` stay possible, unless a train follows in `repeat_minutes`."""

    minutes: int
    repeat_minutes: int

    def __str__(self) -> str:
        return (
            f"A transfer of up to {self.minutes} min stays possible, unless the same line leaves "
            f"that way again within {self.repeat_minutes} min."
        )


class ChangeCountLimit(RetimingLimit, code="change_count_limit", severity="assumption"):
    """The maximum number of trains, each with its repeats, that are retimed."""

    count: int

    def __str__(self) -> str:
        return f"The retiming has at most {format_count(self.count, 'change')}."


@dataclass(frozen=True)
class RetimingRules:
    """The validated limits of `improve`, with times in ticks."""

    max_shift: int
    step: int
    regular: bool
    symmetric: bool
    fixed: tuple[str, ...]
    budget: int
    max_wait: int | None
    max_changes: int | None
    repair: bool
    keep_transfers: bool

    def describe_limits(self) -> Iterator[RetimingLimit]:
        """Yield a diagnostic for each limit that is set."""
        shift, step, budget = map(to_exact_minutes, (self.max_shift, self.step, self.budget))
        yield ShiftLimit(shift=shift, step=step, budget=budget, regular=self.regular)
        if self.keep_transfers:
            yield TransfersKept(minutes=MAX_TRANSFER_MINUTES, repeat_minutes=REPEAT_MINUTES)
        if self.fixed:
            yield FixedEvents(names=self.fixed)
        if self.symmetric:
            yield SymmetryPreserved()
        if self.max_wait is not None:
            yield ConnectionWaitLimit(minutes=to_exact_minutes(self.max_wait))
        if self.max_changes is not None:
            yield ChangeCountLimit(count=self.max_changes)


@dataclass(frozen=True)
class Constraints:
    """Constraints `target` ≥ `source` − `slack`, in steps. The core reads the attributes by name.

    `source` and `target` are literals: 2e is the shift of event e, and 2e + 1 is its negation.

    Attributes:
        step: The ticks per step.
        lower_bounds: The lower bound of each literal.
        bound_kind: The `ConstraintKind` of each of those bounds.
        slack: The slack of each constraint.
        kind: The `ConstraintKind` of each. The minima come first, in the order of the activities.
        soft_count: The number of trailing constraints that may be exceeded, by `budget` steps in
            total.
    """

    step: int
    lower_bounds: StepArray
    bound_kind: NDArray[np.uint8]
    source: NDArray[np.uint32]
    target: NDArray[np.uint32]
    slack: StepArray
    kind: NDArray[np.uint8]
    soft_count: int
    budget: int

    @property
    def hard_count(self) -> int:
        """The number of leading constraints that must hold exactly."""
        return len(self.slack) - self.soft_count

    def with_fixed_events(self, mask: NDArray[np.bool_]) -> Constraints:
        """Return the constraints with a shift of 0 for the events in `mask`."""
        is_fixed = np.repeat(mask, 2)
        return replace(
            self,
            lower_bounds=np.where(is_fixed, 0, self.lower_bounds).astype(np.int32),
            bound_kind=np.where(is_fixed, ConstraintKind.SHIFT, self.bound_kind).astype(np.uint8),
        )

    def evaluate_literals(self, shifts: StepArray) -> tuple[StepArray, StepArray]:
        """Return the values of `source` and of `target` under these `shifts` of the events."""
        literals = np.stack([shifts, -shifts], axis=1).ravel()
        return literals[self.source], literals[self.target]


def build_constraints(net: Network, rules: RetimingRules, safeguards: Safeguards) -> Constraints:
    """Return all constraints that a retiming of `net` under `rules` must satisfy."""
    graph, relations, step = net.graph, net.get_cached(find_train_relations), rules.step
    assert graph.time is not None and graph.slack is not None
    # Each block has a kind, source literals, target literals, and slack in steps.
    blocks: list[tuple[ConstraintKind, IntArray, IntArray, IntArray | int]] = []

    def add_constraints(
        kind: ConstraintKind, source: IntArray, target: IntArray, slack_ticks: IntArray | int
    ) -> None:
        blocks.append((kind, 2 * source, 2 * target, slack_ticks // step))

    source, target = graph.source.astype(np.int64), graph.target.astype(np.int64)
    slack = compute_repair_slack(net) if rules.repair else np.maximum(graph.slack, 0)
    add_constraints(ConstraintKind.MINIMUM, source, target, slack)
    successors, repeats, mirrors = relations.successors, relations.repeats, relations.mirrors
    rows = np.flatnonzero(successors.gap)
    gap = np.asarray(successors.gap)[rows]
    add_constraints(ConstraintKind.ORDER, successors.first[rows], successors.second[rows], gap - 1)
    if rules.regular:
        add_constraints(ConstraintKind.REPEAT, repeats.first, repeats.second, 0)
        add_constraints(ConstraintKind.REPEAT, repeats.second, repeats.first, 0)
    if rules.symmetric:
        if not len(mirrors.first):
            raise InputError(
                "there is no symmetry to preserve: that needs a periodic timetable, in which a "
                "line runs in both directions over the same stops"
            )
        shift, negated_mirror = 2 * mirrors.first, 2 * mirrors.second + 1
        blocks.append((ConstraintKind.SYMMETRY, shift, negated_mirror, 0))
        blocks.append((ConstraintKind.SYMMETRY, negated_mirror, shift, 0))
    if rules.max_wait is not None:
        rows = np.flatnonzero(graph.kind == TRANSFER)
        max_increase = np.maximum(rules.max_wait - graph.compute_durations()[rows], 0)
        add_constraints(ConstraintKind.MAX_WAIT, target[rows], source[rows], max_increase)
    lower_bounds = np.full(2 * graph.event_count, -(rules.max_shift // step))
    if graph.period is None:
        # No event of a single day moves to before midnight.
        midnight: IntArray = np.where(graph.time < 0, -_UNBOUNDED_STEPS, -(graph.time // step))
        earliest: IntArray = np.maximum(-(rules.max_shift // step), midnight)
        lower_bounds[::2] = earliest
    bound_kind = np.full(len(lower_bounds), ConstraintKind.SHIFT, np.uint8)
    for kind, limits in _iter_safeguards(rules, safeguards):
        is_pair = (limits.source != FIXED_EVENT) & (limits.target != FIXED_EVENT)
        add_constraints(kind, limits.source[is_pair], limits.target[is_pair], limits.slack[is_pair])
        # A limit between a fixed event and another is a bound on that other.
        literal = np.where(limits.source == FIXED_EVENT, 2 * limits.target, 2 * limits.source + 1)
        literal, bound = literal[~is_pair], -(limits.slack[~is_pair] // step)
        is_tighter = bound > lower_bounds[literal]
        literal = literal[is_tighter]
        lower_bounds[literal], bound_kind[literal] = bound[is_tighter], kind
    # This block is last, since a budget makes it soft.
    endpoints = relations.endpoints
    add_constraints(ConstraintKind.TRIP_DURATION, endpoints.second, endpoints.first, 0)
    kinds, sources, targets, slacks = zip(*blocks, strict=True)
    sizes = [len(block) for block in sources]
    slack_steps = np.concatenate(list(map(np.broadcast_to, slacks, sizes, strict=True)))
    constraints = Constraints(
        step=step,
        lower_bounds=lower_bounds.astype(np.int32),
        bound_kind=bound_kind,
        source=np.concatenate(sources).astype(np.uint32),
        target=np.concatenate(targets).astype(np.uint32),
        slack=slack_steps.clip(-_UNBOUNDED_STEPS, _UNBOUNDED_STEPS).astype(np.int32),
        kind=np.repeat(np.array(kinds, np.uint8), sizes),
        soft_count=sizes[-1] if rules.budget >= step else 0,
        budget=rules.budget // step,
    )
    if not rules.fixed:
        return constraints
    return constraints.with_fixed_events(_select_events(net, rules.fixed))


def _iter_safeguards(
    rules: RetimingRules, safeguards: Safeguards
) -> Iterator[tuple[ConstraintKind, Separations]]:
    """Yield those of the `safeguards` that apply under `rules`, each with its kind."""
    yield ConstraintKind.PLATFORM, safeguards.platforms
    yield ConstraintKind.DAY, safeguards.day
    yield ConstraintKind.OTHER_DAYS, safeguards.other_days
    if rules.keep_transfers:
        yield ConstraintKind.TRANSFER, safeguards.transfers
    if rules.budget < rules.step:
        yield ConstraintKind.TRIP_DURATION, safeguards.trip_durations


def compute_repair_slack(net: Network) -> IntArray:
    """Return each activity's slack in ticks. A violation uses its minimum before any fitting.

    The exception is a norm after an edit, where the baseline's own duration is enough.
    """
    graph, is_unfitted = net.graph, net.find_violations()
    if net.timetable is not None and net.timetable.baseline is not None:
        is_unfitted = is_unfitted & (graph.origins != NORM)
    minimum = np.where(is_unfitted, graph.unfitted_minimum, graph.minimum)
    return graph.compute_durations() - minimum


def _select_events(net: Network, names: Sequence[str]) -> NDArray[np.bool_]:
    """Return a mask of the events whose line, trip, stop or name is among `names`."""
    labels = net.events.select("line", "trip", "stop", "name")
    known = pl.concat(column.drop_nulls().unique(maintain_order=True) for column in labels)
    for name in names:
        if name not in known:
            hint = format_suggestion(name, known.head(20_000), 3)
            raise InputError(f'there is no line, train, stop or event "{name}" to fix.{hint}')
    mask = labels.select(pl.any_horizontal(pl.all().is_in(list(names))).fill_null(False))
    return mask.to_series().to_numpy()
