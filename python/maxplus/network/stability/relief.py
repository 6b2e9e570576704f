"""Changes that lower the cycle time: shorter minima, more vehicles or fewer connections.

Each change applies to one group of activities: the repeats, within the period, of one activity of
a line at one location.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.diagnostics import Edit
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_duration
from maxplus._utils.results import Result, to_builtin
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes
from maxplus.network.circuit import Circuit, format_entity_name, get_solver
from maxplus.network.diagnostics import ActivityLabel
from maxplus.network.graph import (
    DWELL,
    HEADWAY,
    KINDS,
    NORM,
    OTHER,
    RUN,
    TRANSFER,
    TURNAROUND,
    EventGraph,
)
from maxplus.network.network import Network, validate_network

type Measure = Literal["time", "vehicle", "connection"]

_MEASURES: tuple[Measure, ...] = ("time", "vehicle", "connection")
# By kind, the largest fraction of a minimum that one action may save.
_MAX_SAVING = {RUN: 0.1, DWELL: 0.5, TURNAROUND: 0.5, HEADWAY: 0.25, TRANSFER: 0.25, OTHER: 0.1}
# A saving is a multiple of the first of these that is at most half the largest saving allowed.
_SAVING_UNIT_TICKS = tuple(seconds * TICKS_PER_MINUTE // 60 for seconds in (60, 30, 15, 5, 1))
# Each candidate costs one cycle ratio, so candidates × activities is limited too.
_MAX_CANDIDATES, _MAX_CANDIDATE_WORK = 6, 400_000
_ACTION_SCHEMA = {
    "measure": pl.String,
    "description": pl.String,
    "place": pl.String,
    "minutes": pl.Float64,
    "cycle_time": pl.Float64,
}


class ActionEdit(Edit, code="relief_action", severity="assumption"):
    """The edit that an `Action` makes to a group of activities.

    Attributes:
        measure: As in `Action`.
        minutes: The time that each activity saves, or 0.
        new_minimum: The minimum in minutes of the activities afterwards; `None` if they differ.
        activity: The first activity of the group.
        lines: The lines of its source and its target; `None` if they or the stops are unknown.
        stops: Their stops, likewise.
        next_stop: For a dwell, the stop to which the train continues, if it is known.
    """

    measure: str
    minutes: Fraction
    new_minimum: Fraction | None
    activity: ActivityLabel
    lines: tuple[str, str] | None = None
    stops: tuple[str, str] | None = None
    next_stop: str | None = None

    def format_location(self) -> str:
        """Return the activity's stop, its two stops, or else the names of its two events."""
        if self.stops is None:
            return f"{self.activity.source} → {self.activity.target}"
        return " – ".join(dict.fromkeys(format_entity_name("stop", stop) for stop in self.stops))

    def describe_change(self) -> str:
        subject = str(self.activity)
        vehicle_target = subject
        if self.lines is not None and self.stops is not None:
            from_line, to_line = (format_entity_name("line", line) for line in self.lines)
            from_stop, to_stop = (format_entity_name("stop", stop) for stop in self.stops)
            location, direction = self.format_location(), ""
            if self.next_stop is not None:
                direction = f" towards {format_entity_name('stop', self.next_stop)}"
            subject = {
                "run": f"the run of {from_line} from {from_stop} to {to_stop}",
                "dwell": f"the stop of {from_line} at {from_stop}{direction}",
                "turnaround": f"the turnaround of {from_line} at {location}",
                "headway": f"the headway of {to_line} after {from_line} at {location}",
                "transfer": f"the connection from {from_line} to {to_line} at {location}",
            }[self.activity.kind]
            vehicle_target = f"{to_line}: at {to_stop}, each vehicle takes a later departure"
        if self.measure == "vehicle":
            return f"add a vehicle to {vehicle_target}"
        if self.measure == "connection":
            return f"give up {subject}"
        change = f"cut {subject} by {format_duration(self.minutes)}"
        if self.new_minimum is None:
            return change
        return f"{change}, to a minimum of {format_duration(self.new_minimum)}"


@dataclass(frozen=True, eq=False, repr=False)
class Action(Result):
    """One change at one location, applied to all the repeats of a line there.

    `to_dict` has the keys measure, description, place, minutes, activities, cycle_time and
    cycle_time_exact.

    Attributes:
        measure: "time" lowers a minimum, "vehicle" adds a vehicle, and "connection" removes a
            transfer.
        minutes: The time that each of the activities saves; 0 unless `measure` is "time".
        activities: The rows that it changes, in the network that was analysed.
        network: The network after this action and the earlier ones of its measure.
        cycle_time: The cycle time of that network; `None` if it has no circuit.

    Internal attributes:
        edit: The diagnostic that records the action in an edited network.
        activity_keys: A key for each of `activities` that is the same in any edit of the network.
    """

    measure: str
    minutes: Fraction
    activities: NDArray[np.intp]
    network: Network
    cycle_time: Fraction | None
    edit: ActionEdit
    activity_keys: IntArray

    _json_fields = ("measure", "description", "place", "minutes", "activities")
    _fraction_fields = ("cycle_time",)

    @property
    def description(self) -> str:
        """The change as an instruction, such as "Cut the turnaround of S1 at Bern by 1 min"."""
        clause = self.edit.describe_change()
        return clause[0].upper() + clause[1:]

    @property
    def place(self) -> str:
        """The stop, or the two stops between which a train runs."""
        return self.edit.format_location()

    def apply(self, net: Network) -> Network:
        """Apply this action alone, without the earlier ones of its measure.

        Args:
            net: The network that was analysed, or any edit of it.

        Returns:
            A new network, whose `diagnostics` record the edit.

        Raises:
            InputError: `net` does not have the activities that the action changes.
        """
        graph = validate_network(net).graph
        if graph.event_count == self.network.graph.event_count:
            is_changed = np.isin(_make_activity_keys(graph, slice(None)), self.activity_keys)
            if is_changed.any():
                return _apply_edit(net, np.flatnonzero(is_changed), self.edit)
        raise InputError(f'this network does not have the activities for "{self.description}"')

    def __repr__(self) -> str:
        outcome = "no circuit" if self.cycle_time is None else format_duration(self.cycle_time)
        return f"<Action: {self.description} → {outcome}>"


@dataclass(frozen=True, eq=False)
class Relief(Result):
    """The result of `Analysis.relief`: actions that lower the cycle time.

    The measures are alternatives, and the actions of one measure are cumulative. `to_dict` has the
    keys target and actions. `tables` has actions, which is `table()` with a column for `place`.

    Attributes:
        target: The cycle time in minutes that the actions aim at; `None` if the network has no
            positive cycle time.
        actions: The actions, measure by measure. A measure ends at the target, at the limit on
            steps, or when it no longer lowers the cycle time.
    """

    target: Fraction | None
    actions: tuple[Action, ...]

    _json_fields = ("target", "actions")
    _table_fields = ("actions=_action_table",)

    def table(self) -> pl.DataFrame:
        """Return a row for each action: measure, description, minutes, cycle_time."""
        return pl.DataFrame([column for column in self._action_table if column.name != "place"])

    @property
    def _action_table(self) -> pl.DataFrame:
        """A row for each action: measure, description, place, minutes and cycle_time."""
        return pl.DataFrame(
            [
                pl.Series(name, [to_builtin(getattr(a, name)) for a in self.actions], dtype)
                for name, dtype in _ACTION_SCHEMA.items()
            ]
        )


def find_relief(critical: Circuit | None, target: Fraction | None, max_steps: int) -> Relief:
    """Find up to `max_steps` actions for each measure, in the network of the `critical` circuit.

    `target` is in minutes; `None` takes the default that `Analysis.relief` describes.
    """
    if critical is None or (cycle_time := critical.minimum / critical.tokens) <= 0:
        return Relief(None, ())
    net = critical.network
    if target is None:
        target = _compute_default_target(min(cycle_time, net.period or cycle_time))
    actions: list[Action] = []
    for measure in _MEASURES:
        steps = list(islice(_iter_actions(net, measure, target * TICKS_PER_MINUTE), max_steps))
        # Trailing steps that do not lower the cycle time are dropped.
        cycle_times = [_get_cycle_ticks(net), *(_get_cycle_ticks(step.network) for step in steps)]
        actions += steps[: cycle_times.index(min(cycle_times))]
    return Relief(target, tuple(actions))


def _compute_default_target(minutes: Fraction) -> Fraction:
    """Return 95 % of `minutes`, rounded down to a multiple of a power of ten.

    That unit is at most `minutes` ÷ 20, but between one tick and one minute.
    """
    unit = Fraction(10) ** math.floor(math.log10(minutes / 2) - 1)
    unit = max(min(unit, Fraction(1)), to_exact_minutes(1))
    return math.floor(minutes * Fraction(19, 20) / unit) * unit


def group_repeated_activities(net: Network) -> IntArray:
    """Return a group number for each activity, equal for the repeats of a line at one location."""
    graph, lines, stops = net.graph, net.get_label_column("line"), net.get_label_column("stop")
    if lines is None or stops is None:
        return np.arange(len(graph.source))
    line, stop = factorize(lines.to_physical()), factorize(stops.to_physical())
    is_unlabeled = (lines.is_null() | stops.is_null()).to_numpy()
    # The previous and the next stop distinguish the directions of a line.
    run_source, run_target = graph.source[graph.kind == RUN], graph.target[graph.kind == RUN]
    previous_stop, next_stop = np.full((2, graph.event_count), -1)
    previous_stop[run_target], next_stop[run_source] = stop[run_source], stop[run_target]
    unlabeled_id = np.where(is_unlabeled, np.arange(graph.event_count), -1)
    event_group = factorize(line, stop, previous_stop, next_stop, unlabeled_id)
    return factorize(graph.kind, event_group[graph.source], event_group[graph.target])


def count_repeated_circuits(circuits: tuple[Circuit, ...]) -> list[tuple[Circuit, int]]:
    """Return the first of each set of equivalent circuits, with the size of the set.

    Circuits are equivalent if they have the same cycle time and the same groups of activities.
    """
    circuits_by_key: dict[object, list[Circuit]] = {}
    for circuit in circuits:
        groups = circuit.network.get_cached(group_repeated_activities)[circuit.activities]
        key = circuit.cycle_time, frozenset(groups.tolist())
        circuits_by_key.setdefault(key, []).append(circuit)
    return [(repeats[0], len(repeats)) for repeats in circuits_by_key.values()]


class _Candidate(NamedTuple):
    """The rows of a group of activities to change, and the minutes that each saves, or 0."""

    rows: NDArray[np.intp]
    minutes: Fraction = Fraction(0)


def _iter_actions(net: Network, measure: Measure, target_ticks: Fraction) -> Iterator[Action]:
    """Yield cumulative actions of `measure`, each the best on the circuit that is then critical.

    The actions end when the cycle time is at most `target_ticks`,
    or no group is left to change.
    """
    original_rows = np.arange(len(net.graph.source))
    group = net.get_cached(group_repeated_activities)
    # A group is cut at most once. A norm is never cut, because the real minimum is unknown.
    excluded_groups: list[int] = np.unique(group[net.graph.origins == NORM]).tolist()
    while (critical := get_solver(net).critical) is not None and critical[0] > target_ticks:
        circuit = np.asarray(critical[1], np.intp)
        if measure == "time":
            eligible_rows = circuit[~np.isin(group[circuit], excluded_groups)]
            best = _find_best_saving(net, eligible_rows, group, target_ticks)
        else:
            best = _find_best_group(net, circuit, group, measure)
        if best is None:
            return
        rows, minutes = best
        edit, keys = _make_edit(net, measure, best), _make_activity_keys(net.graph, rows)
        net = _apply_edit(net, rows, edit)
        new_critical = get_solver(net).critical
        cycle_time = None if new_critical is None else to_exact_minutes(new_critical[0])
        yield Action(measure, minutes, original_rows[rows], net, cycle_time, edit, keys)
        excluded_groups.append(group[rows[0]])
        if measure == "connection":
            # Removing activities renumbers the later rows.
            original_rows, group = np.delete(original_rows, rows), np.delete(group, rows)


def _get_cycle_ticks(net: Network) -> Fraction | float:
    """Return the cycle time in ticks, or -inf if there is no circuit."""
    return -math.inf if (critical := get_solver(net).critical) is None else critical[0]


def _iter_candidate_groups(group: IntArray, rows: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    """Yield all rows of each of the first few groups that occur in `rows`.

    `group` is the group number of every activity. At most `_MAX_CANDIDATES` groups are yielded, and
    fewer in a large network.
    """
    limit = np.clip(_MAX_CANDIDATE_WORK // len(group), 1, _MAX_CANDIDATES)
    for number in list(dict.fromkeys(group[rows].tolist()))[:limit]:
        yield np.flatnonzero(group == number)


def _find_best_saving(
    net: Network, circuit: NDArray[np.intp], group: IntArray, target_ticks: Fraction
) -> _Candidate | None:
    """Find the group on `circuit` whose shorter minima lower the cycle time most.

    The saving is the smallest multiple of a unit that achieves this, or that reaches the target.

    `circuit` holds the rows of the activities to consider, and `group` the group number of every
    activity. The result is `None` if no minimum is long enough to be shortened.
    """
    graph = net.graph
    max_fraction = np.array([_MAX_SAVING.get(kind, 0) for kind in range(len(KINDS))])
    potential_saving = np.bincount(
        group[circuit], max_fraction[graph.kind[circuit]] * graph.minimum[circuit]
    )

    def solve_with_saving(rows: NDArray[np.intp], ticks: int) -> Fraction:
        """Return the cycle time, but at least the target, if each of `rows` saves `ticks`."""
        minimum = graph.minimum.copy()
        minimum[rows] -= ticks
        critical = get_solver(net).solve(minimum=minimum)
        assert critical is not None
        return max(critical[0], target_ticks)

    trials = []
    by_potential = circuit[np.argsort(-potential_saving[group[circuit]], kind="stable")]
    for rows in _iter_candidate_groups(group, by_potential):
        kind, shortest = int(graph.kind[rows[0]]), int(graph.minimum[rows].min())
        max_saving = _MAX_SAVING.get(kind, 0) * shortest
        if unit := next((unit for unit in _SAVING_UNIT_TICKS if 2 * unit <= max_saving), 0):
            max_units = int(max_saving // unit)
            trials.append((solve_with_saving(rows, max_units * unit), rows, unit, max_units))
    if not trials:
        return None
    best_ticks, rows, unit, high = min(trials, key=lambda trial: trial[0])
    # Bisection: `high` units give `best_ticks`, and `low` do not. If no saving helps, because
    # another circuit is critical too, the full saving stays, and the next action shows its gain.
    low = high - 1 if best_ticks == solve_with_saving(rows, 0) else 0
    while high - low > 1:
        middle = (high + low) // 2
        if solve_with_saving(rows, middle * unit) == best_ticks:
            high = middle
        else:
            low = middle
    return _Candidate(rows, to_exact_minutes(high * unit))


def _find_best_group(
    net: Network, circuit: NDArray[np.intp], group: IntArray, measure: Measure
) -> _Candidate | None:
    """Find the group on `circuit` where `measure`, "vehicle" or "connection", helps most.

    `circuit` holds rows of activities, and `group` the group number of every activity. The result
    is `None` if the circuit has no activity that `measure` applies to.
    """
    kinds = net.graph.kind
    kind = TRANSFER if measure == "connection" else OTHER if (kinds == OTHER).all() else TURNAROUND

    def compute_cycle_ticks(candidate: _Candidate) -> Fraction | float:
        edit = _make_edit(net, measure, candidate)
        return _get_cycle_ticks(_apply_edit(net, candidate.rows, edit))

    groups = _iter_candidate_groups(group, circuit[kinds[circuit] == kind])
    candidates = [_Candidate(rows) for rows in groups]
    if len(candidates) > 1:
        return min(candidates, key=compute_cycle_ticks)
    return candidates[0] if candidates else None


def _make_activity_keys(graph: EventGraph, rows: NDArray[np.intp] | slice) -> IntArray:
    """Encode the source, target and kind of each activity in `rows` as one integer.

    A turnaround's target is left out, because adding a vehicle changes it.
    """
    kind = graph.kind[rows]
    target = np.where(kind == TURNAROUND, 0, graph.target[rows])
    return (graph.source[rows].astype(np.int64) * graph.event_count + target) * len(KINDS) + kind


def _make_edit(net: Network, measure: Measure, candidate: _Candidate) -> ActionEdit:
    """Return the diagnostic that describes applying `measure` to `candidate`."""
    graph, (rows, minutes) = net.graph, candidate
    row, minima = int(rows[0]), graph.minimum[rows]
    source, target = net.get_event_table([graph.source[row], graph.target[row]]).to_dicts()
    lines, stops = (source["line"], target["line"]), (source["stop"], target["stop"])
    is_labeled = graph.kind[row] != OTHER and None not in (*lines, *stops)
    next_stop = None
    if graph.kind[row] == DWELL:
        arrivals = graph.target[(graph.source == graph.target[row]) & (graph.kind == RUN)]
        next_stop = next(iter(net.get_event_table(arrivals)["stop"].drop_nulls()), None)
    return ActionEdit(
        measure=measure,
        minutes=minutes,
        new_minimum=to_exact_minutes(int(minima[0])) - minutes if np.ptp(minima) == 0 else None,
        activity=net.get_activity_label(row),
        lines=lines if is_labeled else None,
        stops=stops if is_labeled else None,
        next_stop=next_stop,
    )


def _apply_edit(net: Network, rows: NDArray[np.intp], edit: ActionEdit) -> Network:
    """Return `net` with the measure of `edit` applied to the activities in `rows`."""
    graph = net.graph
    if edit.measure == "connection":
        return net.filter_activities(~np.isin(np.arange(len(graph.source)), rows), edit)
    if edit.measure == "time":
        minima = graph.minimum[rows] / TICKS_PER_MINUTE - float(edit.minutes)
        return net.with_graph(net.with_minimum(rows, minima.clip(0)).graph, edit)
    target, tokens = graph.target.copy(), graph.tokens.astype(np.int64)
    if graph.time is None or graph.period is None:
        tokens[rows] += 1
    else:
        # Each vehicle takes the departure after its current one, which needs one more vehicle.
        rows = rows[np.argsort(graph.time[target[rows]] % graph.period, kind="stable")]
        period_index = graph.time[target[rows]] // graph.period
        target[rows] = np.roll(target[rows], -1)
        tokens[rows] += period_index - np.roll(period_index, -1) + (rows == rows[-1])
    return net.with_graph(replace(graph, target=target, tokens=tokens.astype(np.uint32)), edit)
