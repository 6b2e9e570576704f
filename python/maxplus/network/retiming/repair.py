"""The smallest shifts that remove a network's violations, or an explanation of why none do."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.errors import InfeasibleError
from maxplus._utils.formatting import format_duration, format_list
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.network import Network
from maxplus.network.retiming.constraints import (
    ConstraintKind,
    Constraints,
    RetimingRules,
    StepArray,
    compute_repair_slack,
)

_REMEDY_BY_KIND: dict[int, str] = {
    ConstraintKind.REPEAT: "let repeats differ (--irregular)",
    ConstraintKind.SYMMETRY: "drop the symmetry",
    ConstraintKind.MAX_WAIT: "allow longer waits (--max-wait)",
    ConstraintKind.TRIP_DURATION: "allow longer trips (--budget)",
    ConstraintKind.DAY: "retime the whole day (--day)",
    ConstraintKind.TRANSFER: "let transfers break (--no-keep-transfers)",
}
_PURPOSE_BY_KIND: dict[int, str] = {
    ConstraintKind.PLATFORM: "for a platform to be free",
    ConstraintKind.DAY: "because of another trip of the day",
    ConstraintKind.OTHER_DAYS: "because of a trip that was not read, such as one of another day",
    ConstraintKind.TRANSFER: "for a transfer to stay possible",
}
_MAX_LISTED_CONSTRAINTS = 10


def compute_repair_shifts(
    net: Network, rules: RetimingRules, constraints: Constraints
) -> StepArray:
    """Return the smallest shifts, in steps, that satisfy all `constraints`.

    Raises:
        InfeasibleError: No shifts do. It lists the conflicting constraints, and remedies.
    """
    # An item of the circuit is the index of a constraint, or ~literal for that literal's bound.
    shifts, circuit = core.repair_shifts(constraints)
    if shifts is None:
        if not circuit:
            conflict = "opposite shifts would have to be half a step"
            raise _make_infeasible_error([conflict], ["use a smaller step"])
        conflicts = dict.fromkeys(_describe_circuit(net, rules, constraints, circuit))
        remedies = [_REMEDY_BY_KIND.get(int(constraints.kind[i])) for i in circuit if i >= 0]
        remedies += [_suggest_bound_remedy(constraints, ~item) for item in circuit if item < 0]
        raise _make_infeasible_error([*conflicts], [*dict.fromkeys(filter(None, remedies))])
    soft_rows = slice(constraints.hard_count, None)
    excess_steps = np.subtract(*constraints.evaluate_literals(shifts))[soft_rows].clip(0)
    extensions = excess_steps.astype(np.int64) * rules.step
    if (total := int(extensions.sum())) > rules.budget:
        trips = _describe_trips(net, constraints.source[soft_rows][extensions > 0] // 2)
        requirements = [
            f"{trip} must get {_format_ticks(ticks)} longer"
            for trip, ticks in zip(trips, extensions[extensions > 0].tolist(), strict=True)
        ]
        limit = f"the trips may get {_format_ticks(rules.budget)} longer in total"
        remedy = f"allow {_format_ticks(total)} (--budget)"
        raise _make_infeasible_error([*requirements, limit], [remedy])
    return shifts


def _make_infeasible_error(conflicts: list[str], remedies: list[str]) -> InfeasibleError:
    """Return the error that lists `conflicts`, abridged if they are many, and the `remedies`."""
    items = conflicts
    if len(conflicts) > _MAX_LISTED_CONSTRAINTS:
        head = conflicts[: _MAX_LISTED_CONSTRAINTS - 2]
        items = [*head, f"{len(conflicts) - len(head) - 1:,} more", conflicts[-1]]
    advice = format_list(
        [*remedies, "leave the violations as they are (--no-repair)"], conjunction="or"
    )
    return InfeasibleError(
        "no retiming removes the violations, since these constraints conflict:\n"
        + "".join(f"  - {item}\n" for item in items)
        + advice[0].upper()
        + advice[1:],
        conflicts,
    )


def _suggest_bound_remedy(constraints: Constraints, literal: int) -> str | None:
    """Return the advice that would relax the lower bound of `literal`, if there is any."""
    if (kind := int(constraints.bound_kind[literal])) != ConstraintKind.SHIFT:
        return _REMEDY_BY_KIND.get(kind)
    bounds = constraints.lower_bounds
    is_fixed = not bounds[literal] and not bounds[literal ^ 1] and bounds.any()
    return "fix fewer events (--fix)" if is_fixed else "allow larger shifts (--max-shift)"


def _describe_circuit(
    net: Network, rules: RetimingRules, constraints: Constraints, circuit: list[int]
) -> Iterator[str]:
    """Yield a clause for each item of an infeasible `circuit`, starting at its worst violation.

    Consecutive minima that are not violated share one clause.
    """
    slack = net.get_cached(compute_repair_slack)
    slack_by_minimum = {item: int(slack[item]) for item in circuit if 0 <= item < len(slack)}
    start = 0
    if slack_by_minimum:
        start = circuit.index(min(slack_by_minimum, key=slack_by_minimum.__getitem__))
    path: list[int] = []
    for item in (*circuit[start:], *circuit[:start]):
        if slack_by_minimum.get(item, -1) >= 0:
            path.append(item)
            continue
        if path:
            yield _describe_path_slack(net, constraints, path)
            path = []
        if item < 0:
            yield _describe_bound(net, constraints, ~item)
        else:
            yield _describe_constraint(net, rules, constraints, item)
    if path:
        yield _describe_path_slack(net, constraints, path)


def _describe_path_slack(net: Network, constraints: Constraints, rows: list[int]) -> str:
    """Describe the total slack of the activities `rows`, which form a path in either direction."""
    step, step_count = constraints.step, int(constraints.slack[rows].sum())
    slack = f"only {_format_ticks(step_count * step)} of slack"
    if not step_count:
        slack = f"no slack for a step of {_format_ticks(step)}"
    if len(rows) == 1:
        return f"{net.format_activity_label(rows[0])} has {slack}"
    if constraints.target[rows[0]] != constraints.source[rows[1]]:
        rows = rows[::-1]
    events = [constraints.source[rows[0]] // 2, constraints.target[rows[-1]] // 2]
    start, end = net.get_event_names(events)
    return f'the {len(rows)} activities from "{start}" to "{end}" have {slack}'


def _describe_bound(net: Network, constraints: Constraints, literal: int) -> str:
    """Describe the lower bound of `literal` as a limit on how far its event may move."""
    (name,) = net.get_event_names([literal // 2])
    ticks = -int(constraints.lower_bounds[literal]) * constraints.step
    amount = f"at most {_format_ticks(ticks)}" if ticks else "no"
    limit = f'"{name}" may be {amount} {"later" if literal % 2 else "earlier"}'
    purpose = _PURPOSE_BY_KIND.get(int(constraints.bound_kind[literal]))
    return f"{limit}, {purpose}" if purpose else limit


def _describe_constraint(
    net: Network, rules: RetimingRules, constraints: Constraints, index: int
) -> str:
    """Describe the constraint `index` in a clause. If it is a minimum, it must be violated."""
    events = np.array([constraints.source[index], constraints.target[index]]) // 2
    source, target = net.get_event_names(events)
    match ConstraintKind(constraints.kind[index]):
        case ConstraintKind.MINIMUM:
            deficit = _format_ticks(-int(net.get_cached(compute_repair_slack)[index]))
            return f"{net.format_activity_label(index)} is {deficit} below its minimum"
        case ConstraintKind.REPEAT:
            return f'"{source}" and "{target}" must move by the same amount'
        case ConstraintKind.ORDER:
            return f'"{source}" must stay before "{target}"'
        case ConstraintKind.SYMMETRY:
            return f'"{source}" and "{target}" must move in opposite directions'
        case ConstraintKind.MAX_WAIT:
            limit = _format_ticks(rules.max_wait or 0)
            return f'the wait from "{target}" to "{source}" may not grow beyond {limit}'
        case ConstraintKind.TRIP_DURATION:
            return f"{_describe_trips(net, events)[0]} may not get longer"
        case kind:
            ticks = int(constraints.slack[index]) * constraints.step
            amount = f"at most {_format_ticks(ticks)}" if ticks else "no"
            return f'"{source}" may get {amount} closer to "{target}", {_PURPOSE_BY_KIND[kind]}'


def _describe_trips(net: Network, last_events: NDArray[np.uint32]) -> list[str]:
    """Name the trip that ends at each of `last_events`, by that event if the trip has no name."""
    labels = net.get_event_table(last_events).select("trip", "name").rows()
    return [f'the trip "{trip}"' if trip else f'the trip to "{name}"' for trip, name in labels]


def _format_ticks(ticks: int) -> str:
    """Format a duration in ticks as text such as `1 min 30 s`."""
    return format_duration(to_exact_minutes(ticks))
