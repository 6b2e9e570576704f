"""The comparison of two variants of a timetable, A and B."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.formatting import format_count, format_decimal, format_duration
from maxplus._utils.results import Result, serialize_fraction
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.circuit import Circuit
from maxplus.network.delays.formatting import format_percent
from maxplus.network.delays.simulation import Simulation, format_punctuality_column, simulate
from maxplus.network.network import Network, validate_network
from maxplus.network.stability.analysis import Analysis, analyze
from maxplus.network.stability.norms import AssumedValue
from maxplus.network.stability.verdict import format_condition
from maxplus.network.variants import align_variant

type FigureValue = Fraction | float | None

# Identifies an activity in both variants. `occurrence` numbers those that agree in the rest.
_ACTIVITY_KEY = ["from_event", "to_event", "kind", "occurrence"]
_TABLE_NAMES = ("figures", "bottlenecks", "lines", "stops", "activities", "assumptions")
# Clauses of the verdict, by the values of `stable` or of `realistic` in A and in B.
_STABILITY_CLAUSES: dict[tuple[bool | None, bool | None], str] = {
    (True, True): "; both are stable",
    (False, False): "; neither is stable",
    (True, False): "; A is stable and B is not",
    (False, True): "; B is stable and A is not",
}
_REALISM_CLAUSES: dict[tuple[bool | None, bool | None], str] = {
    (False, False): "; neither is realistic",
    (True, False): "; B is not realistic",
    (False, True): "; A is not realistic",
}


class VariantAssumption(Diagnostic, code="variant_assumption", severity="assumption"):
    """An `assumption` that applies only to the `variant` "A" or "B"."""

    variant: str
    assumption: Diagnostic

    def __str__(self) -> str:
        return f"{self.variant}: {self.assumption}"


class VariantsSimulated(Diagnostic, code="variants_simulated", severity="assumption"):
    """Both variants were simulated with the same settings."""

    runs: int
    seed: int

    def __str__(self) -> str:
        return f"Both are simulated {self.runs:,} times, with seed {self.seed}."


class VariantsNotSimulated(Diagnostic, code="variants_not_simulated", severity="assumption"):
    """At least one variant has no times, so neither was simulated."""

    def __str__(self) -> str:
        return "Punctuality is left out: it needs times in both variants."


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The result of `compare`. In every table, a change is the value in B minus that in A.

    `tables` has figures, bottlenecks, lines, stops, activities and assumptions. `to_dict` has those
    keys, verdict, warnings, and a and b. These two have name, verdict, stable, realistic, vehicles,
    peak_vehicles, and cycle_time and stability_margin, each also as text with the suffix `_exact`.

    Attributes:
        analyses: The analysis of A and that of B.
        simulations: Their simulations with the same seed; `None` unless both have times.

    Internal attributes:
        alignment: The diagnostic on whether B was built on the railway of A.
    """

    analyses: tuple[Analysis, Analysis]
    simulations: tuple[Simulation, Simulation] | None
    alignment: Diagnostic | None = None

    _json_fields = ("verdict", "warnings", *_TABLE_NAMES)
    _table_fields = _TABLE_NAMES

    @property
    def figures(self) -> pl.DataFrame:
        """A row for each key figure: figure, a, b, change.

        The figures are period, cycle_time, stability_margin, vehicles, conflicts, violations and
        peak_vehicles; and if simulated, the punctuality at each threshold, mean_delay and
        missed_share.
        """
        a, b = map(_collect_figures, self.analyses, self.simulations or (None, None), strict=True)
        changes = (
            None if before is None or after is None else after - before
            for before, after in zip(a.values(), b.values(), strict=True)
        )
        columns = (
            pl.Series(name, [None if v is None else float(v) for v in values], pl.Float64)
            for name, values in (("a", a.values()), ("b", b.values()), ("change", changes))
        )
        return pl.DataFrame([pl.Series("figure", list(a)), *columns])

    @property
    def bottlenecks(self) -> pl.DataFrame:
        """The bottlenecks of either variant: circuit, rank_a, rank_b, cycle_time_a, cycle_time_b.

        Rank 1 is the critical circuit, and a rank is null where the circuit is not among that
        variant's bottlenecks. Its cycle time there is null only if one of its activities is absent.
        """
        return _make_bottleneck_table(self)

    @property
    def lines(self) -> pl.DataFrame:
        """Each line's punctuality and mean delay, the largest change first.

        The columns are line, and punctual and mean_delay with the suffixes _a, _b and _change.
        """
        return _make_punctuality_table(self, "line")

    @property
    def stops(self) -> pl.DataFrame:
        """Each stop's punctuality and mean delay, with the column stop and those of `lines`."""
        return _make_punctuality_table(self, "stop")

    @property
    def activities(self) -> pl.DataFrame:
        """The activities that are "added", "removed", or "changed" in minimum or duration.

        Activities of A and B match if they have the same kind and events of the same names. The
        columns are change, kind, from_event, to_event, and minimum, duration and tokens with the
        suffixes _a and _b.
        """
        return _make_difference_table(self)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Whether B has A's railway; then the assumptions of both, of one, and of simulating."""
        a, b = (
            [item for item in side.diagnostics if item.severity == "assumption"]
            for side in self.simulations or self.analyses
        )
        common = [] if self.alignment is None else [self.alignment]
        common += [item for item in a if item in b]
        specific = [
            VariantAssumption(variant=variant, assumption=item)
            for variant, own, other in (("A", a, b), ("B", b, a))
            for item in own
            if item not in other
        ]
        if self.simulations is None:
            return *common, *specific, VariantsNotSimulated()
        simulation = self.simulations[0]
        return *common, *specific, VariantsSimulated(runs=simulation.runs, seed=simulation.seed)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The sentences of `diagnostics`. Those of only one variant start with "A:" or "B:"."""
        return format_diagnostics(self.diagnostics, "assumption")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of the `diagnostics` that are warnings: why B lacks the railway of A."""
        return format_diagnostics(self.diagnostics, "warning")

    @property
    def verdict(self) -> str:
        """Sentences on the change in cycle time, stability, vehicles and punctuality."""
        a, b = self.analyses
        cycle_times = (side.deciding_analysis.cycle_time for side in self.analyses)
        text = _format_cycle_time_change(*cycle_times)
        has_circuit = a.cycle_time is not None or b.cycle_time is not None
        if has_circuit and (clause := _STABILITY_CLAUSES.get((a.stable, b.stable))):
            # The norms of a stable variant with violations are those that it violates.
            sides = (side for side in (a, b) if side.realistic is not False or not side.stable)
            text += clause + format_condition(_merge_norms(sides))
        if clause := _REALISM_CLAUSES.get((a.realistic, b.realistic)):
            sides = (side for side in (a, b) if not side.realistic and side.stable is not False)
            text += clause + format_condition(_merge_norms(sides))
        sentences = [f"{text}.", _format_vehicle_change(a, b)]
        if self.simulations is not None:
            sentences.append(_format_delay_change(*self.simulations))
        return " ".join(filter(None, sentences))

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as a dict of built-in values, as `--json` prints it."""
        return super().to_dict() | {
            side: {
                "name": analysis.network.name,
                "verdict": analysis.verdict,
                "stable": analysis.stable,
                "realistic": analysis.realistic,
                "vehicles": analysis.vehicles,
                "peak_vehicles": analysis.peak_vehicles,
                **serialize_fraction("cycle_time", analysis.cycle_time),
                **serialize_fraction("stability_margin", analysis.stability_margin),
            }
            for side, analysis in zip("ab", self.analyses, strict=True)
        }

    def __repr__(self) -> str:
        return f"<Comparison: {self.verdict}>"


def compare(
    a: Network, b: Network, *, runs: int = 1000, periods: int = 10, seed: int = 1, **options: Any
) -> Comparison:
    """Analyse and simulate two variants of a timetable, and report what changes from `a` to `b`.

    The trips of `b` are built again on the railway, the vehicle links and the repeating pattern of
    `a`, so whatever does not fit them is a violation. To compare two railways, read `b` with other
    assumptions, such as `maxplus.read(path, assumptions="doubled.toml")`. If `b` is another
    timetable and has no assumptions or no calibration, it gets those of `a`.

    Activities between events of the same names draw the same primary delays in both, so a
    difference in punctuality does not come from different random draws.

    Args:
        a: The current timetable.
        b: Its variant.
        runs: The number of simulation runs of each.
        periods: The number of periods in each run.
        seed: The seed of the random delays.
        options: Any further keyword arguments of `simulate`.

    Returns:
        The comparison. It has no simulations unless both networks have times.

    Raises:
        InputError: `a` or `b` is not a network, or an option is invalid.
        DeadlockError: A circuit of positive minimum time has no tokens.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [25, 30], [0, 1], period=60)
        >>> mp.network.compare(net, net.with_minimum(1, 39)).figures.row(1)
        ('cycle_time', 55.0, 64.0, 9.0)
    """
    run_simulation = partial(simulate, runs=runs, periods=periods, seed=seed, **options)
    return compare_with_simulator(a, b, run_simulation, inherit_assumptions=True)


def compare_with_simulator(
    a: Network,
    b: Network,
    run_simulation: Callable[[Network], Simulation],
    *,
    inherit_assumptions: bool,
) -> Comparison:
    """Compare two networks as `compare` does, but simulate each by calling `run_simulation`.

    `inherit_assumptions` is passed to `align_variant`.
    """
    variant, alignment = align_variant(
        validate_network(a), validate_network(b), inherit_assumptions=inherit_assumptions
    )
    b = variant or b
    analyses = analyze(a), analyze(b)
    has_times = a.graph.time is not None and b.graph.time is not None
    simulations = (run_simulation(a), run_simulation(b)) if has_times else None
    return Comparison(analyses, simulations, alignment)


def _collect_figures(analysis: Analysis, simulation: Simulation | None) -> dict[str, FigureValue]:
    """Return one variant's column of `Comparison.figures`, by the name of the figure."""
    figures: dict[str, FigureValue] = {
        "period": analysis.network.period,
        "cycle_time": analysis.cycle_time,
        "stability_margin": analysis.stability_margin,
        "vehicles": analysis.vehicles,
        "conflicts": analysis.network.conflicts.height,
        "violations": analysis.violations.height,
        "peak_vehicles": analysis.peak_vehicles,
    }
    if simulation is not None:
        for threshold, share in simulation.punctuality.items():
            figures[format_punctuality_column(threshold)] = share
        figures |= {"mean_delay": simulation.mean_delay, "missed_share": simulation.missed_share}
    return figures


def _format_cycle_time_change(a: Fraction | None, b: Fraction | None) -> str:
    """Return a clause on the cycle times of A and B, without a final full stop."""
    if a is None or b is None:
        acyclic, cyclic, cycle_time = ("A", "B", b) if a is None else ("B", "A", a)
        if cycle_time is None:
            return "Neither variant has a cycle time"
        return f"{acyclic} has no cycle time, and {cyclic} has one of {format_duration(cycle_time)}"
    if a == b:
        return f"The cycle time stays at {format_duration(a)}"
    verb = "falls" if b < a else "rises"
    return f"The cycle time {verb} from {format_duration(a)} in A to {format_duration(b)} in B"


def _merge_norms(analyses: Iterable[Analysis]) -> list[AssumedValue]:
    """Return the norms that the verdict of any of `analyses` depends on, one range per kind."""
    merged: dict[str, AssumedValue] = {}
    for kind, low, high in (norm for side in analyses for norm in side.deciding_norms):
        known = merged.get(kind, AssumedValue(kind, low, high))
        merged[kind] = AssumedValue(kind, min(low, known.low), max(high, known.high))
    return list(merged.values())


def _format_vehicle_change(a: Analysis, b: Analysis) -> str:
    """Return sentences on both fleets, that of the whole day first, or "" if they are unknown."""
    counts, peaks = (a.vehicles, b.vehicles), (a.peak_vehicles, b.peak_vehicles)
    if None in peaks or peaks == counts:
        return _format_fleets(*counts)
    text = _format_fleets(*peaks, " at the peak of the day")
    if a.vehicles != b.vehicles:
        text += f" {_format_fleets(*counts, ' for the compared trips alone')}"
    return text


def _format_fleets(a: int | None, b: int | None, qualifier: str = "") -> str:
    """Return a sentence on the vehicle counts `a` and `b` that ends in `qualifier`, or ""."""
    if a is None or b is None:
        return ""
    vehicles = format_count(b, "vehicle")
    return (
        f"Both take {vehicles}" if a == b else f"B takes {vehicles} and A {a:,}"
    ) + f"{qualifier}."


def _format_delay_change(a: Simulation, b: Simulation) -> str:
    """Return sentences on the punctuality and the mean delay of both simulations."""
    threshold = a.thresholds[0]
    in_a, in_b = (format_percent(side.punctuality[threshold]) for side in (a, b))
    text = f"Punctuality at {format_decimal(threshold)} min is {in_b} in B and {in_a} in A."
    # The gain that `improve` reports is that of the arrivals.
    noun, before, after = (
        "arrival delay",
        a.compute_mean_arrival_delay(),
        b.compute_mean_arrival_delay(),
    )
    if before is None or after is None or a.event_type not in (None, "arrival"):
        noun, before, after = "delay", a.mean_delay, b.mean_delay
    if before > 0 and abs(change := after / before - 1) >= 0.0005:
        text += f" The mean {noun} {'falls' if change < 0 else 'rises'} by {abs(change):.1%}."
    return text


def _make_keyed_activity_table(net: Network) -> pl.DataFrame:
    """Return each activity's row, minimum, duration and tokens, and its `_ACTIVITY_KEY`."""
    graph, names = net.graph, net.events["name"]
    table = net.activities.select("kind", "minimum", "duration", "tokens").with_columns(
        from_event=names.gather(graph.source), to_event=names.gather(graph.target)
    )
    occurrence = pl.int_range(pl.len()).over("from_event", "to_event", "kind")
    return table.with_row_index("row").with_columns(occurrence=occurrence)


def _join_activities(comparison: Comparison) -> pl.DataFrame:
    """Return the full join of both variants' activities, with the column suffixes _a and _b."""
    a, b = (
        analysis.network.get_cached(_make_keyed_activity_table).select(
            *_ACTIVITY_KEY, pl.exclude(_ACTIVITY_KEY).name.suffix(suffix)
        )
        for analysis, suffix in zip(comparison.analyses, ("_a", "_b"), strict=True)
    )
    return a.join(b, on=_ACTIVITY_KEY, how="full", coalesce=True, maintain_order="left_right")


def _make_difference_table(comparison: Comparison) -> pl.DataFrame:
    """Return the table of `Comparison.activities`."""

    def is_different(column: str) -> pl.Expr:
        return (pl.col(f"{column}_a") - pl.col(f"{column}_b")).abs() > 0.5 / TICKS_PER_MINUTE

    # Tokens depend on where the period starts, so they count only if there are no durations.
    is_changed = is_different("minimum") | is_different("duration").fill_null(
        is_different("tokens")
    )
    change = (
        pl.when(pl.col("row_a").is_null())
        .then(pl.lit("added"))
        .when(pl.col("row_b").is_null())
        .then(pl.lit("removed"))
        .when(is_changed)
        .then(pl.lit("changed"))
    )
    values = (f"{name}_{side}" for name in ("minimum", "duration", "tokens") for side in "ab")
    return (
        _join_activities(comparison)
        .select(change.alias("change"), "kind", "from_event", "to_event", *values)
        .drop_nulls("change")
    )


def _make_bottleneck_table(comparison: Comparison) -> pl.DataFrame:
    """Return the table of `Comparison.bottlenecks`."""
    joined = _join_activities(comparison).select("row_a", "row_b")
    analyses = dict(zip("ab", comparison.analyses, strict=True))
    # A circuit is identified by its rows in `joined`.
    records: dict[frozenset[int], dict[str, Any]] = {}
    for side, analysis in analyses.items():
        joined_row = joined[f"row_{side}"].arg_sort(nulls_last=True).to_numpy()
        for rank, circuit in enumerate(analysis.bottlenecks, start=1):
            joined_rows = joined_row[circuit.activities]
            record = records.setdefault(frozenset(joined_rows.tolist()), {"circuit": str(circuit)})
            record[f"rank_{side}"] = rank
            for variant, variant_analysis in analyses.items():
                rows = joined[f"row_{variant}"].gather(joined_rows)
                if not rows.has_nulls():
                    counterpart = Circuit(variant_analysis.network, rows.to_numpy().astype(np.intp))
                    time = counterpart.cycle_time
                    record[f"cycle_time_{variant}"] = None if time is None else float(time)
    ranks = dict.fromkeys(("rank_a", "rank_b"), pl.Int64)
    times = dict.fromkeys(("cycle_time_a", "cycle_time_b"), pl.Float64)
    table = pl.DataFrame(list(records.values()), schema={"circuit": pl.String, **ranks, **times})
    return table.sort(pl.max_horizontal(*times), descending=True, maintain_order=True)


def _make_punctuality_table(comparison: Comparison, key: str) -> pl.DataFrame:
    """Return the table of `Comparison.lines` if `key` is "line", or of `.stops` if "stop"."""
    measures = "punctual", "mean_delay"
    columns = [f"{name}_{suffix}" for name in measures for suffix in ("a", "b", "change")]
    if comparison.simulations is None:
        return pl.DataFrame(schema={key: pl.String, **dict.fromkeys(columns, pl.Float64)})
    share = pl.col(format_punctuality_column(comparison.simulations[0].thresholds[0]))
    a, b = (
        (simulation.lines if key == "line" else simulation.stops).select(
            key, share.alias(f"punctual_{side}"), pl.col("mean_delay").alias(f"mean_delay_{side}")
        )
        for side, simulation in zip("ab", comparison.simulations, strict=True)
    )
    joined = a.join(b, on=key, how="full", coalesce=True, maintain_order="left_right").with_columns(
        (pl.col(f"{name}_b") - pl.col(f"{name}_a")).alias(f"{name}_change") for name in measures
    )
    magnitudes = (pl.col(f"{name}_change").abs() for name in measures)
    return joined.sort(*magnitudes, descending=True, maintain_order=True).select(key, *columns)
