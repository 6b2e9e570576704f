"""Cycle time, stability and bottlenecks (Goverde, Bovy and Olsder, 1999)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import graph as core
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.results import Result, serialize_fraction, to_builtin
from maxplus._utils.ticks import to_exact_minutes, to_ticks
from maxplus._utils.validation import validate_integer
from maxplus.network.circuit import Circuit, get_solver, make_rotated_circuit
from maxplus.network.graph import KINDS, TIMED_KINDS, to_kind_codes
from maxplus.network.network import Network, validate_network
from maxplus.network.stability.day import (
    Violations,
    build_day_rotations,
    has_all_trips,
    list_violations,
)
from maxplus.network.stability.fleet import Fleet, count_vehicles, make_unknown_fleet
from maxplus.network.stability.norms import (
    AssumedValue,
    compute_cycle_time,
    find_deadlocking_conflicts,
    find_deciding_norms,
    get_unfitted_network,
    is_unstable,
)
from maxplus.network.stability.occupation import make_corridor_table
from maxplus.network.stability.parts import make_part_table, mark_mode_activities, select_mode
from maxplus.network.stability.relief import Relief, find_relief
from maxplus.network.stability.sensitivity import (
    StabilityLimit,
    compute_stability_limits,
    describe_influential_norms,
    make_sensitivity_table,
)
from maxplus.network.stability.verdict import (
    format_caveats,
    format_condition,
    format_failed_criteria,
    format_fleet,
    format_stability,
    format_vehicle_count,
)
from maxplus.network.tables import make_minutes_column

# The JSON fields that the network and each of its modes both have.
_MODE_FIELDS = (
    "verdict",
    "stable",
    "realistic",
    "depends_on",
    "vehicles",
    "peak_vehicles",
    "vehicles_by_line",
    "sensitivity",
    "check_first=priority_checks",
)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """The result of `analyze`. Times are exact fractions of minutes.

    `to_dict` has these keys:

    - From this class: verdict, stable, realistic, depends_on, utilisation, margin_kinds,
      bottlenecks, critical_circuit (its legs), relief, parts, violations, tightest_buffers,
      vehicles, peak_vehicles, vehicles_by_line, limits, sensitivity, corridors (the first 20) and
      modes.
    - cycle_time, uncut_cycle_time and stability_margin, each also as text with the suffix `_exact`.
    - check_first: the assumed values whose likely errors affect the cycle time most.
    - From the network: name, period, events and activities (their numbers), parallel_tracks,
      couplings, conflicts, assumptions, warnings and details.

    `tables` has bottlenecks (leg by leg) and actions if there is a circuit; then buffers, parts,
    violations, conflicts and assumptions; then those of vehicles, sensitivity, corridors, tracks
    and couplings that are not empty.

    Attributes:
        network: The network that was analysed.
        bottlenecks: The critical circuit, followed by circuits of decreasing cycle time. Each is
            the slowest that shares no event with those before it.
        stability_margin: The largest time that can be added to every activity of `margin_kinds`
            before the cycle time exceeds the period; negative if time must be saved. `None` without
            a period, and where those activities do not decide it: none is on a circuit, or a
            circuit without them already exceeds the period.
        margin_kinds: The kinds of activity that the margin applies to.
        margin_circuit: The circuit that limits the margin. It need not be the critical one.
        part_of_event: For each event, the number of its part. No activity joins two parts.
        part_cycle_times: The cycle time of each part that has a circuit, by its number.

    Internal attributes:
        parent: For an analysis in `modes`, its mode and the network of all modes.
    """

    network: Network
    bottlenecks: tuple[Circuit, ...]
    stability_margin: Fraction | None
    margin_kinds: tuple[str, ...]
    margin_circuit: Circuit | None
    part_of_event: NDArray[np.uint32]
    part_cycle_times: Mapping[int, Fraction]
    parent: tuple[str, Network] | None = None

    _json_fields = (
        "network.name",
        "network.period",
        "events=network.graph.event_count",
        "activities=network.graph.source.size",
        "utilisation",
        "margin_kinds",
        "bottlenecks",
        "relief=default_relief",
        "parts",
        "violations",
        "network.parallel_tracks",
        "network.couplings",
        "network.assumptions",
        "network.conflicts",
        "network.warnings",
        "network.details",
    )
    _fraction_fields = ("stability_margin",)
    _table_fields = ("parts", "violations", "network.conflicts", "network.assumptions")

    @property
    def critical_circuit(self) -> Circuit | None:
        """A circuit whose cycle time is that of the network; `None` if there is no circuit."""
        return self.bottlenecks[0] if self.bottlenecks else None

    @property
    def cycle_time(self) -> Fraction | None:
        """The shortest period in which the network can run; `None` if there is no circuit."""
        return self.bottlenecks[0].cycle_time if self.bottlenecks else None

    @property
    def stable(self) -> bool | None:
        """Whether the cycle time is below the period, so delays die out; `None` without one.

        That must hold with every norm whole too, except where a whole norm would deadlock.
        """
        return None if self.network.period is None else not is_unstable(self.network)

    @property
    def depends_on(self) -> pl.DataFrame:
        """The assumed minima that the verdict depends on: kind, low, high. It may be empty.

        A kind is that of an activity, or "meet". Its assumed values range from `low` to `high`, in
        per cent of the scheduled time for "run", and otherwise in minutes.
        """
        schema = {"kind": pl.String, "low": pl.Float64, "high": pl.Float64}
        return pl.DataFrame(list(self.deciding_norms), schema, orient="row")

    @property
    def utilisation(self) -> Fraction | None:
        """The cycle time ÷ the period; `None` if either is missing."""
        period, cycle_time = self.network.period, self.cycle_time
        return None if period is None or cycle_time is None else cycle_time / period

    @property
    def realistic(self) -> bool | None:
        """Whether there are no `violations`; `None` if the events have no times.

        Two trains that occupy one track at the same time violate a headway.
        """
        return None if self.network.graph.time is None else not len(self._violations.rows)

    @property
    def violations(self) -> pl.DataFrame:
        """The activities that are scheduled below their minimum, the largest deficit first.

        The columns are those of `tightest_buffers`, and `lacks`, the deficit in minutes. If an
        edit causes violations only outside the repeating pattern, they are those of the whole day,
        and `activity` is null.
        """
        (net, rows), deficits = self._violations, self._violations.compute_deficits()
        order = np.argsort(-deficits, kind="stable")
        activities = net.describe_activities(rows[order])
        if net is not self.network:
            activities.replace_column(0, activities["activity"].clear(len(rows)))
        return activities.hstack([make_minutes_column("lacks", deficits, order)])

    @property
    def vehicles(self) -> int | None:
        """The number of vehicles of the network's trips. It is `None` without runs.

        For a single day, it is the peak in service.
        """
        return self._fleet.vehicle_count

    @property
    def peak_vehicles(self) -> int | None:
        """The most vehicles in service at one time of the day, with the trips outside the pattern.

        It equals `vehicles` if the network has all trips. It is `None` without runs, and for a
        stored network that has only some of its day's trips.
        """
        return self.peak_fleet.vehicle_count

    @property
    def vehicles_by_line(self) -> pl.DataFrame:
        """A table of line and vehicles, in descending order. Shared vehicles give fractions."""
        return self._fleet.by_line.clone()

    @cached_property
    def modes(self) -> Mapping[str, Analysis]:
        """A separate analysis of each mode of transport, rail first; empty if there is only one."""
        net, bottleneck_count = self.network, max(len(self.bottlenecks), 1)
        if self.parent is not None or len(masks := net.get_cached(mark_mode_activities)) < 2:
            return {}
        return {
            mode: replace(
                analyze(
                    select_mode(net, mode),
                    margin_kinds=self.margin_kinds,
                    bottlenecks=bottleneck_count,
                ),
                parent=(mode, net),
            )
            for mode in masks
        }

    @cached_property
    def uncut_cycle_time(self) -> Fraction | None:
        """The cycle time if no minimum were reduced to its scheduled time.

        It is `None` if those minima deadlock, or if there is no circuit.
        """
        if len(self.network.get_cached(find_deadlocking_conflicts)):
            return None
        return compute_cycle_time(get_unfitted_network(self.network))

    @property
    def limits(self) -> dict[str, Fraction]:
        """The values of "running", "turnaround" and "headway" at which stability is lost.

        Each holds with the same vehicles, the same order of trains and the other norms
        whole. A setting that does not decide stability is absent.
        """
        return {setting: limit.value for setting, limit in self._limits.items()}

    @property
    def sensitivity(self) -> pl.DataFrame:
        """The cycle time for a plausible range of "running", "turnaround" and "headway".

        The columns are setting, value, cycle_time, stable and bottleneck.
        """
        return get_unfitted_network(self.network).get_cached(make_sensitivity_table).clone()

    @property
    def corridors(self) -> pl.DataFrame:
        """The `occupation` between adjacent junctions or termini, the highest share first.

        The columns are from_stop, to_stop, mode, trains, minutes, share and single_track.
        """
        return self.network.get_cached(make_corridor_table).clone()

    @property
    def parts(self) -> pl.DataFrame:
        """The independent parts of the network, the slowest first.

        The columns are part, events, lines, cycle_time and cycle_time_exact.
        """
        lines = self.network.get_label_column("line")
        return make_part_table(lines, self.part_of_event, self.part_cycle_times)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The assumptions and warnings of the network."""
        return self.network.diagnostics

    @property
    def verdict(self) -> str:
        """Sentences on stability, the number of vehicles, and the dependence on assumed minima."""
        return " ".join(filter(None, (self.headline, self.primary_analysis.caveats)))

    def tightest_buffers(self, count: int = 20) -> pl.DataFrame:
        """List the turnarounds, headways and transfers with the least slack, except conflicts.

        Args:
            count: The maximum number of rows.

        Returns:
            A table with the columns activity, kind, the event, stop, line and time at both ends
            (from_event, to_event and so on), minimum, duration, slack, tokens and origin. It is
            empty if the events have no times.

        Raises:
            InputError: `count` is not a non-negative integer.
        """
        graph, count = self.network.graph, validate_integer(count, "count")
        if graph.slack is None:
            return self.network.describe_activities([])
        is_buffer = graph.has_kind(["turnaround", "headway", "transfer"])
        if graph.original_minimum is not None:
            is_buffer &= graph.original_minimum == graph.minimum
        rows = np.flatnonzero(is_buffer)
        order = np.argsort(graph.slack[rows], kind="stable")
        return self.network.describe_activities(rows[order[:count]])

    def relief(self, *, target: float | Fraction | None = None, steps: int = 5) -> Relief:
        """Find actions that lower the cycle time: shorter minima, more vehicles, fewer transfers.

        Only given and measured minima are shortened, and never a norm.

        Args:
            target: The cycle time to aim at, in minutes. By default it is 5 % below the smaller of
                the cycle time and the period, rounded down.
            steps: The maximum number of actions for each measure, from 1 to 1000.

        Returns:
            The actions, each with the cycle time after it.

        Raises:
            InputError: `target` is negative, or `steps` is out of range.
        """
        minutes = None if target is None else to_exact_minutes(to_ticks(target, "target", 0))
        max_steps = validate_integer(steps, "steps", 1, 1000)
        return find_relief(self.critical_circuit, minutes, max_steps)

    def to_dict(self) -> dict[str, Any]:
        """Return the analysis as a dict of built-in values, as `--json` prints it."""
        return {
            **self.serialize_mode_fields(),
            **super().to_dict(),
            "tightest_buffers": self.tightest_buffers().to_dicts(),
            "corridors": self.corridors.head(20).to_dicts(),
            "modes": [
                {"mode": mode, **analysis.serialize_mode_fields()}
                for mode, analysis in self.modes.items()
            ],
        }

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the analysis's tables by name, the main one first, as `--save` writes them."""
        tables: dict[str, pl.DataFrame] = {}
        if self.bottlenecks:
            tables["bottlenecks"] = pl.concat(
                circuit.legs.select(
                    pl.lit(rank).alias("bottleneck"),
                    pl.lit(float(circuit.minimum / circuit.tokens)).alias("cycle_time"),
                    pl.all(),
                )
                for rank, circuit in enumerate(self.bottlenecks, start=1)
            )
            tables |= self.default_relief.tables()
        tables |= {"buffers": self.tightest_buffers(1000), **super().tables()}
        optional_tables = {
            "vehicles": self.vehicles_by_line,
            "sensitivity": self.sensitivity.cast({pl.Boolean: pl.String}),
            "corridors": self.corridors.cast({pl.Boolean: pl.String}),
            "tracks": self.network.parallel_tracks,
            "couplings": self.network.couplings,
        }
        return tables | {name: table for name, table in optional_tables.items() if table.height}

    def __repr__(self) -> str:
        return f"<Analysis: {self._format_stability()}>"

    @cached_property
    def default_relief(self) -> Relief:
        """Internal: the cached result of `relief()` with its default arguments."""
        return self.relief()

    @property
    def primary_analysis(self) -> Analysis:
        """Internal: the analysis of the first of several modes, or else this analysis."""
        return next(iter(self.modes.values()), self)

    @cached_property
    def unfitted_analysis(self) -> Analysis:
        """Internal: the analysis with every norm whole. Its violations include the conflicts."""
        if (net := get_unfitted_network(self.network)) is self.network:
            return self
        bottleneck_count = max(len(self.bottlenecks), 1)
        return analyze(net, margin_kinds=self.margin_kinds, bottlenecks=bottleneck_count)

    @property
    def deciding_analysis(self) -> Analysis:
        """Internal: the analysis with whole norms if it is unstable, or else this analysis."""
        return self.unfitted_analysis if self.stable is False else self

    @cached_property
    def deciding_norms(self) -> tuple[AssumedValue, ...]:
        """Internal: the rows of `depends_on`."""
        return find_deciding_norms(self.network, self._violations)

    @cached_property
    def peak_fleet(self) -> Fleet:
        """Internal: the vehicle counts of the whole day."""
        mode, net = self.parent or (None, self.network)
        if has_all_trips(net):
            return self._fleet
        if (day := net.get_cached(build_day_rotations)) is None:
            return make_unknown_fleet()
        return count_vehicles(day if mode is None else select_mode(day, mode))

    @property
    def failed_criteria(self) -> str:
        """Internal: "not stable", "not realistic", both joined by "and", or else ""."""
        return format_failed_criteria(self.network, self._violations)

    @property
    def priority_checks(self) -> list[str]:
        """Internal: phrases for the norms whose likely errors affect the cycle time most.

        They are at most three, all on the critical circuit, and the list may be empty.
        """
        circuit = self.deciding_analysis.critical_circuit
        return [] if circuit is None else describe_influential_norms(circuit)

    @property
    def headline(self) -> str:
        """Internal: the first part of `verdict`, on stability and the number of vehicles."""
        net, primary = self.network, self.primary_analysis
        if not self.modes or net.period is None:
            extra_count = None if self.parent else net.metadata.more_vehicles
            vehicles = format_vehicle_count(net, self._fleet, self.peak_fleet, extra_count)
            return f"{self._format_stability()} {vehicles}".rstrip()
        sentences = [primary.headline]
        if (self.stable, self.realistic) != (primary.stable, primary.realistic):
            failures = self.failed_criteria + format_condition(self.deciding_norms)
            sentences.insert(0, f"With all its modes the timetable is {failures}.")
        if self.peak_vehicles is not None:
            suffix = "" if self.peak_fleet is self._fleet else " at the peak"
            sentences.append(f"All modes together take {format_fleet(self.peak_fleet)}{suffix}.")
        return " ".join(sentences)

    @property
    def caveats(self) -> str:
        """Internal: the second part of `verdict`, on its dependence on assumed minima."""
        return format_caveats(self.critical_circuit, self._limits)

    def serialize_mode_fields(self) -> dict[str, Any]:
        """Internal: return the items of `to_dict` that are also reported for each mode."""
        circuit = self.critical_circuit
        return {
            **to_builtin(self._get_fields(_MODE_FIELDS)),
            **serialize_fraction("cycle_time", self.cycle_time),
            **serialize_fraction("uncut_cycle_time", self.uncut_cycle_time),
            "critical_circuit": [] if circuit is None else circuit.legs.to_dicts(),
            "limits": [
                {"setting": setting, **serialize_fraction("value", value)}
                for setting, value in self.limits.items()
            ],
        }

    def _format_stability(self) -> str:
        """Return the sentences of `headline` on stability and violations."""
        subject = "timetable" if self.parent is None else f"{self.parent[0]} timetable"
        return format_stability(self.network, self._violations, self.deciding_norms, subject)

    @cached_property
    def _violations(self) -> Violations:
        """The rows of `violations`, and the network that they belong to."""
        if self.parent is None:
            return self.network.get_cached(list_violations)
        mode, all_modes = self.parent
        day, rows = all_modes.get_cached(list_violations)
        if day is not all_modes:
            return Violations(day, rows[day.get_cached(mark_mode_activities)[mode][rows]])
        return Violations(self.network, np.flatnonzero(self.network.find_violations()))

    @cached_property
    def _fleet(self) -> Fleet:
        """The network's vehicle counts. A pickle keeps their identity with `peak_fleet`."""
        return self.network.get_cached(count_vehicles)

    @cached_property
    def _limits(self) -> dict[str, StabilityLimit]:
        """The stability limit of each global setting that has one; empty without a circuit."""
        return (
            compute_stability_limits(get_unfitted_network(self.network)) if self.bottlenecks else {}
        )


def analyze(
    net: Network, *, margin_kinds: str | Iterable[str] | None = None, bottlenecks: int = 5
) -> Analysis:
    """Compute a network's cycle time, stability margin and bottlenecks, all exactly.

    Args:
        net: The network.
        margin_kinds: The kinds of activity that the stability margin adds time to; by default all
            but couplings.
        bottlenecks: The maximum number of circuits to find, including the critical one.

    Returns:
        The analysis. It computes its further figures, such as `vehicles`, on access.

    Raises:
        InputError: `net` is not a network, a kind is unknown, or `bottlenecks` is below 1.
        DeadlockError: A circuit of positive minimum time has no tokens.

    Notes:
        The margin and each bottleneck take one maximum cycle ratio, whose time is in practice about
        linear in the number of activities.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [25, 30], [0, 1], period=60)
        >>> analysis = mp.network.analyze(net)
        >>> analysis.cycle_time, analysis.stable, analysis.stability_margin
        (Fraction(55, 1), True, Fraction(5, 2))
    """
    graph = validate_network(net).graph
    kinds = TIMED_KINDS
    if margin_kinds is not None:
        kinds = tuple(KINDS[code] for code in to_kind_codes(margin_kinds))
    bottleneck_count = validate_integer(bottlenecks, "bottlenecks", 1)
    arcs = graph.event_count, graph.source, graph.target, graph.minimum, graph.tokens
    circuits, part_of_event, part_ratios, margin = core.analyze_stability(
        *arcs, graph.period, graph.has_kind(kinds), bottleneck_count, get_solver(net)
    )
    return Analysis(
        network=net,
        bottlenecks=tuple(make_rotated_circuit(net, activities) for _, activities in circuits),
        stability_margin=None if margin is None else to_exact_minutes(margin[0]),
        margin_kinds=kinds,
        margin_circuit=None if margin is None else make_rotated_circuit(net, margin[1]),
        part_of_event=part_of_event,
        part_cycle_times={part: to_exact_minutes(ratio) for part, ratio in part_ratios},
    )
