"""Closed-loop simulation of the supervisor, the speeds and disturbances (Li, figure 2.1)."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import plans as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_decimal
from maxplus._utils.results import Result
from maxplus._utils.validation import validate_choice, validate_real
from maxplus.plans.conditions import ValuesByCycle, build_conditions
from maxplus.plans.model import Plan
from maxplus.plans.optimization import SearchOptions, search_plan_list, validate_search_options
from maxplus.plans.supervisor import Block, with_recovery_target
from maxplus.plans.system import System, validate_system
from maxplus.plans.timing import TIMING_JSON_FIELDS, Timing, evaluate, make_table, split_plan_list
from maxplus.plans.validation import MAX_TIME, validate_list

if TYPE_CHECKING:
    import polars as pl

OBJECTIVES = ("makespan", "timetable")


@dataclass(frozen=True, eq=False, repr=False)
class Drive(Timing):
    """One closed-loop run: a `Timing` with the actual event times and the final plan list.

    `to_dict` has the keys of `Timing` and one for each attribute below. `tables` adds "movements".

    Attributes:
        switches: Each time at which the supervisor changed the plan list, with the new list.
        energy: ∫v² dt, summed over all users.
        optimal: Whether every replanning was proven optimal.
    """

    switches: tuple[tuple[float, tuple[Plan, ...]], ...]
    energy: float
    optimal: bool
    _segments: NDArray[np.float64]

    _json_fields = ("optimal", "energy", *TIMING_JSON_FIELDS)

    @property
    def movements(self) -> pl.DataFrame:
        """A table of user, cycle, start, end, from_distance, to_distance and speed.

        Each row is an interval of constant speed. Between its rows a user is stationary.
        """
        names = list(validate_system(self.model, "movements").user_indices)
        rows = self._segments[np.argsort(self._segments[:, 0], kind="stable")]
        journey, start, end, from_distance, to_distance = rows.T
        cycle, user = np.divmod(journey.astype(np.int64), len(names))
        return make_table(
            user=(names, user),
            cycle=cycle,
            start=start,
            end=end,
            from_distance=from_distance,
            to_distance=to_distance,
            speed=(to_distance - from_distance) / (end - start),
        )

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the tables "events", "occupations" and "movements"."""
        return super().tables() | {"movements": self.movements}

    def to_dict(self) -> dict[str, Any]:
        """Return the run as a dict of built-in values."""
        switches = [
            {"time": time, "plan_list": list(map(list, plan_list))}
            for time, plan_list in self.switches
        ]
        return super().to_dict() | {"switches": switches}


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """The result of `simulate`: the undisturbed plan, and three runs with the disturbances.

    `to_dict` has the keys `name`, `cycles`, `overlap`, `step`, `blocks`, `energy_flat_out`,
    `energy_saved`, `planned`, `kept` and `replanned`, and the last one's `makespan` and `energy`.
    `tables` has "times", with each event's time in those three, and the replanned run's
    "occupations" and "movements".

    Attributes:
        system: The resources and the users.
        blocks: The disturbances.
        step: The time between two observations.
        planned: The initial plan list without disturbances: an `Optimum`, unless it was passed in.
        replanned: The run with the supervisor and with least-energy speeds.
        kept: The run that retains the initial list, with least-energy speeds.
        flat_out: The run with the supervisor in which users move at full speed and then wait.
    """

    system: System
    blocks: tuple[Block, ...]
    step: float
    planned: Timing
    replanned: Drive
    kept: Drive
    flat_out: Drive

    _json_fields = (
        "system.name",
        "planned.cycles",
        "system.overlap",
        "replanned.makespan",
        "step",
        "replanned.energy",
        "energy_flat_out=flat_out.energy",
        "energy_saved",
        "planned",
        "kept",
        "replanned",
    )
    _table_fields = ("replanned.occupations", "replanned.movements")

    @property
    def energy_saved(self) -> float:
        """The fraction of the energy of `flat_out` that `replanned` saves."""
        return 1 - self.replanned.energy / self.flat_out.energy if self.flat_out.energy else 0.0

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the tables "times", "occupations" and "movements"."""
        cycle, event = np.divmod(np.arange(len(self.planned.ticks)), len(self.system.events))
        times = make_table(
            cycle=cycle,
            event=(self.system.events, event),
            planned=self.planned.times.ravel(),
            kept=self.kept.times.ravel(),
            replanned=self.replanned.times.ravel(),
        )
        return {"times": times} | super().tables()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        return super().to_dict() | {"blocks": [dict(vars(block)) for block in self.blocks]}

    def __repr__(self) -> str:
        replanned, kept = map(format_decimal, (self.replanned.makespan, self.kept.makespan))
        return (
            f"<Simulation: {format_count(len(self.blocks), 'block')}, makespan {replanned}, or "
            f"{kept} without replanning, {self.energy_saved:.1%} of the energy saved>"
        )


def _choose_step(planned: Timing, blocks: Sequence[Block]) -> float:
    """Return a round time step that gives about 2,000 observations, or fewer for a large system."""
    size = planned.cycles * (int(planned.model.arc_offsets[-1]) + len(planned.model.events))
    horizon = planned.makespan
    for block in sorted(blocks, key=lambda block: block.start):
        horizon += (block.end or 0) - block.start if block.start <= horizon else 0
    ideal_step = max(horizon / min(max(2e6 / size, 20), 2000), 1e-6)
    round_steps = (
        float(f"{digit}e{math.floor(math.log10(ideal_step))}") for digit in (1, 2, 5, 10)
    )
    return min(round_steps, key=lambda step: abs(math.log(step / ideal_step)))


def simulate(
    system: System,
    cycles: int | None = None,
    *,
    blocks: Iterable[Block] = (),
    plan_list: Sequence[Sequence[int]] | None = None,
    releases: ValuesByCycle | None = None,
    objective: str = "makespan",
    step: float | None = None,
    time_limit: float | None = 10,
    seed: int = 1,
) -> Simulation:
    """Simulate a system under disturbances: with replanning, without it, and at full speed.

    At every step the supervisor observes the users' positions and may change the plan list. Each
    user then takes the least-energy speeds through its corridor. Blocks are not foreseen.

    Args:
        system: The resources and the users.
        cycles: The number of cycles; by default 1, or the length of `plan_list`.
        blocks: The disturbances. Each needs an `end`.
        plan_list: The initial plan list; by default the result of `optimize`.
        releases: The earliest times of events, by (event, cycle).
        objective: The objective of replanning: the least "makespan", or the earliest return to the
            "timetable", which consists of the plans and arrivals of the initial list.
        step: The time between two observations. By default it is chosen from the makespan.
        time_limit: Seconds for finding the initial list, and again for all replanning in each run.
        seed: The random seed of the searches.

    Returns:
        The undisturbed plan and the three runs.

    Raises:
        InputError: A block has no end or an unknown subject, or `plan_list` contradicts `cycles`.
        DeadlockError: `plan_list` has a deadlock.
        LimitError: A run would take too many steps.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> result = mp.plans.simulate(system, blocks=[mp.plans.Block("t2", 2, 12)], step=1)
        >>> result.planned.makespan, round(result.replanned.makespan, 1)
        (40.5, 40.6)
    """
    validate_system(system, "a simulation")
    validate_choice(objective, "objective", OBJECTIVES)
    options = validate_search_options(time_limit, seed)
    blocks = validate_list(blocks, "blocks", Block)
    step = None if step is None else validate_real(step, "step", 1e-6, MAX_TIME)
    initial_timing = None if plan_list is None else evaluate(system, plan_list, releases=releases)
    if initial_timing is not None and cycles not in (None, initial_timing.cycles):
        raise InputError(
            f"plan_list has {format_count(initial_timing.cycles, 'plan')}, but cycles is {cycles}"
        )
    conditions = (
        initial_timing.conditions
        if initial_timing
        else build_conditions(system, 1 if cycles is None else cycles, releases)
    )
    block_rows = []
    for block in blocks:
        if block.end is None:
            raise InputError(f"{block}. A simulation needs its end: pass it with known=False")
        subject = block.resolve_subject(system, conditions.cycles)
        block_rows.append((subject, block.start, block.end, bool(block.known)))
    planned = initial_timing or search_plan_list(system, conditions, options)
    if objective == "timetable":
        options = with_recovery_target(planned, options)
    interval = step or _choose_step(planned, blocks)

    def run_closed_loop(replanning: SearchOptions | None, *, flat_out: bool = False) -> Drive:
        ticks, plan_lists, segments, energy, optimal = core.simulate_closed_loop(
            system.compiled,
            conditions,
            planned.alternatives,
            block_rows,
            (interval, flat_out),
            replanning,
        )
        switches = tuple(
            (time, split_plan_list(flat, conditions.cycles)) for time, flat in plan_lists[1:]
        )
        fields = switches, float(energy.sum()), optimal, segments.reshape(-1, 5)
        return Drive(system, conditions, plan_lists[-1][1], ticks, *fields)

    replanned = run_closed_loop(options)
    kept = run_closed_loop(None) if replanned.switches else replanned
    return Simulation(
        system, blocks, interval, planned, replanned, kept, run_closed_loop(options, flat_out=True)
    )
