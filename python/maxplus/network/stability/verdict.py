"""The sentences of `Analysis.verdict`, formatted from an analysis's values."""

from collections.abc import Iterable, Mapping

import numpy as np

from maxplus._utils.formatting import format_count, format_decimal, format_duration, format_list
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.circuit import Circuit, get_solver
from maxplus.network.graph import HEADWAY, NORM, TURNAROUND
from maxplus.network.network import Network
from maxplus.network.stability.day import Violations
from maxplus.network.stability.fleet import Fleet, count_vehicles
from maxplus.network.stability.norms import (
    AssumedValue,
    compute_cycle_time,
    find_deadlocking_conflicts,
    get_running_percent,
    get_unfitted_network,
    is_unstable,
)
from maxplus.network.stability.sensitivity import StabilityLimit, is_dominated_by_default_run_times

_NORM_NOUNS = {"run": "running times", "meet": "clearance times", "other": "minima"}


def format_failed_criteria(net: Network, violations: Violations) -> str:
    """Return "not stable", "not realistic", both joined by "and", or "" if neither applies."""
    failures = {"not stable": is_unstable(net), "not realistic": len(violations.rows) > 0}
    return " and ".join(text for text, has_failed in failures.items() if has_failed)


def format_condition(norms: Iterable[AssumedValue]) -> str:
    """Return a clause such as ` if the assumed headways of 2 min hold`, or "" without `norms`."""
    phrases = dict.fromkeys(
        f"{_NORM_NOUNS.get(norm.kind, f'{norm.kind}s')} of {_format_range(norm.low, norm.high)}"
        + ("%" if norm.kind == "run" else " min")
        for norm in norms
    )
    return f" if the assumed {format_list(phrases, len(phrases))} hold" if phrases else ""


def format_stability(
    net: Network, violations: Violations, norms: Iterable[AssumedValue], subject: str = "timetable"
) -> str:
    """Return sentences on whether `net` is stable and realistic, with its worst violation.

    The first names the `norms` that it depends on. `subject` is the noun for the network.
    """
    period, has_violations = net.period, len(violations.rows) > 0
    cycle_time = compute_cycle_time(get_unfitted_network(net) if is_unstable(net) else net)
    condition, requirement = format_condition(norms), ""
    if cycle_time is not None:
        requirement = f"it needs a period of at least {format_duration(cycle_time)}"
        if period is not None:
            requirement += f" and has {format_duration(period)}"
    if period is not None and is_unstable(net):
        reason = f"{requirement}, so delays grow"
        if cycle_time == period:
            reason = (
                f"it needs the full period of {format_decimal(period)} min, so a delay on the "
                "critical circuit never dies out"
            )
        text = f"The {subject} is {format_failed_criteria(net, violations)}{condition}: {reason}."
        return f"{text} {_format_violations(violations)}" if has_violations else text
    if period is None and net.graph.time is not None:
        text = "This is a single day, so it has buffers but no cycle time."
        if (conflict_count := net.conflicts.height) or not has_violations:
            text += f" It has {format_count(conflict_count, 'conflict')}."
    elif cycle_time is None:
        text = (
            "There is no circuit, so no cycle time: no delay can return to where it started, "
            f"and nothing limits the period. {_explain_missing_circuit(net)}"
        ).rstrip()
    elif period is None:
        text = f"No period is given; {requirement}."
    elif has_violations:
        text = f"With its trains in this order {requirement}."
    else:
        text = f"The {subject} is stable{condition}: {requirement}, so delays die out."
        if not net.get_cached(count_vehicles).has_closed_rotation and not _has_critical_turnaround(
            net
        ):
            text += f" {_explain_missing_circuit(net)}".rstrip()
    if has_violations:
        opening = f"The {subject} is not realistic{condition}, so trains run late."
        return f"{opening} {_format_violations(violations)} {text}"
    return text


def _has_critical_turnaround(net: Network) -> bool:
    """Return whether the critical circuit of `net` has a turnaround."""
    critical = get_solver(net).critical
    return critical is not None and bool((net.graph.kind[critical[1]] == TURNAROUND).any())


def _format_violations(violations: Violations) -> str:
    """Return a sentence with the number of violations, at least 1, and the largest deficit."""
    (net, rows), deficits = violations, violations.compute_deficits()
    graph = net.graph
    assert graph.slack is not None
    row = int(rows[deficits.argmax()])
    deficit = format_duration(to_exact_minutes(int(deficits.max())))
    clause = f"{net.format_activity_label(row)} is {deficit} below its minimum"
    if graph.kind[row] == HEADWAY and graph.slack[row] + graph.minimum[row] <= 0:
        clause = f"two trains occupy one track at the same time: {clause}"
    if len(rows) == 1:
        return f"{clause[0].upper()}{clause[1:]}."
    return f"{len(rows):,} activities are too short; at worst, {clause}."


def _explain_missing_circuit(net: Network) -> str:
    """Return a sentence on the missing turnarounds that leave `net` without a circuit, or ""."""
    graph = net.graph
    has_turnarounds = (graph.kind == TURNAROUND).any()
    is_vehicle_activity = graph.kind <= TURNAROUND
    last_events = np.setdiff1d(graph.target[is_vehicle_activity], graph.source[is_vehicle_activity])
    stops = net.get_event_table(last_events[:1000])["stop"]
    if not len(last_events) or stops.has_nulls():
        return "" if has_turnarounds else "It has no turnarounds, which usually close the circuits."
    cause = "No vehicle returns" if has_turnarounds else "It has no turnarounds"
    trips_end = format_count(len(last_events), "trip ends", "trips end")
    stop_names = format_list(dict.fromkeys(stops.to_list()), 4)
    return f"{cause}: {trips_end} at {stop_names} without a next trip."


def format_vehicle_count(
    net: Network, fleet: Fleet, peak: Fleet, extra_count: int | None = None
) -> str:
    """Return a sentence with the `peak` fleet of the day and the `fleet` of `net`, if known.

    `peak` is `fleet` if the network has all trips. `extra_count` is the number of vehicles that the
    user's minimum turnarounds add to `fleet`.
    """
    if fleet.vehicle_count is None:
        return ""
    suffix = f", {extra_count} more than with the default turnarounds" if extra_count else ""
    if peak is fleet:
        return f"It takes {format_fleet(fleet)}{suffix}."
    trips = "selected trips" if net.period is None else "repeating trips"
    if peak.vehicle_count is None:
        return f"The {trips} alone take {format_fleet(fleet)}{suffix}."
    text = f"It takes {format_fleet(peak)} at the peak of the day"
    if peak.vehicle_count != fleet.vehicle_count or suffix:
        text += f"; the {trips} alone take "
        text += f"{'' if fleet.is_exact else 'about '}{fleet.vehicle_count:,}{suffix}"
    return f"{text}."


def format_fleet(fleet: Fleet) -> str:
    """Return the size of `fleet`, such as `about 9 vehicles`."""
    return ("" if fleet.is_exact else "about ") + format_count(fleet.vehicle_count or 0, "vehicle")


def format_caveats(critical: Circuit | None, limits: Mapping[str, StabilityLimit]) -> str:
    """Return sentences on how far the verdict depends on assumed minima, or "" if it does not.

    `critical` is the critical circuit, and `limits` the result of `compute_stability_limits`.
    """
    if critical is None or critical.network.period is None:
        return ""
    net, sentences = critical.network, []
    unfitted = get_unfitted_network(net)
    cycle_time, unfitted_cycle_time = compute_cycle_time(net), compute_cycle_time(unfitted)
    assert cycle_time is not None and unfitted_cycle_time is not None
    if is_dominated_by_default_run_times(critical):
        percent = format_decimal(get_running_percent(net))
        sentences.append(
            f"The utilisation is mostly determined by the assumed running times of {percent}%."
        )
    if unfitted_cycle_time != cycle_time:
        conflicts = format_count(net.conflicts.height, "conflict")
        fitted, whole = map(format_duration, (cycle_time, unfitted_cycle_time))
        sentences.append(
            f"With the assumed minima reduced to fit its {conflicts}, it would need {fitted}."
            if is_unstable(net)
            else f"With the assumed minima in full at its {conflicts}, it needs {whole}."
        )
    rows = net.get_cached(find_deadlocking_conflicts)
    if len(rows := rows[net.graph.origins[rows] == NORM]):
        labels = [net.format_activity_label(int(row)) for row in rows[:2]]
        remainder = [f"{len(rows) - 2:,} more"] if len(rows) > 2 else []
        sentences.append(
            f"The full minimum would deadlock {format_list([*labels, *remainder])}, so the "
            "scheduled time counts there."
        )
    if limits:
        values = format_list((_format_limit(*item) for item in limits.items()), conjunction="or")
        relation = "is stable below" if is_unstable(net) else "becomes unstable at"
        sentences.append(f"With the same vehicles it {relation} {values}.")
    return " ".join(sentences)


def _format_range(low: float, high: float) -> str:
    """Return `3 to 10`, or one number if `low` and `high` are equal."""
    return " to ".join(dict.fromkeys(map(format_decimal, (low, high))))


def _format_limit(setting: str, limit: StabilityLimit) -> str:
    """Return a phrase such as `headways of 3 min 30 s (now 2 min)`.

    `setting` names the assumption: "running" is in percent, and others like "headway" in minutes.
    """
    current = _format_range(limit.current_min, limit.current_max)
    if setting == "running":
        return f"running times of {format_decimal(limit.value, 1)}% (now {current}%)"
    prefix = "" if limit.current_min == limit.current_max else "uniform "
    return f"{prefix}{setting}s of {format_duration(limit.value)} (now {current} min)"
