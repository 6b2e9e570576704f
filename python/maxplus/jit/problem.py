"""A bus timetabling problem, and the numeric form of its solution."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus.jit.constraints import BusConstraint
from maxplus.jit.lines import Line, Stop
from maxplus.jit.model import CoreTables, Model
from maxplus.jit.translation import build_model
from maxplus.jit.values import set_fields


@dataclass(frozen=True, repr=False)
class Problem:
    """Bus lines and the constraints on their timetable. `maxplus.formats.read_lines` reads one.

    Attributes:
        lines: The lines, each with its stops, buses and headways.
        constraints: Any number of `Connection`, `Deadline`, `Peak`, `MaxWait` and `MaxTravel`.
        name: The title of the timetable.
        diagnostics: Warnings about input that is probably wrong.

    Internal attributes:
        model: The problem in the form that the solvers take.

    Raises:
        InputError: A constraint refers to a stop or a departure that does not exist. The message
            gives its location as in a file, where `peak[2]` is the second peak.
    """

    lines: Sequence[Line]
    constraints: Sequence[BusConstraint] = ()
    _: KW_ONLY
    name: str = ""
    diagnostics: tuple[Diagnostic, ...] = field(default=(), init=False, compare=False)
    model: Model = field(init=False, compare=False)

    def __post_init__(self) -> None:
        lines = tuple(self.lines) if np.iterable(self.lines) else ()
        if not lines or not all(isinstance(line, Line) for line in lines):
            raise InputError("lines must be a list of at least one Line")
        if not np.iterable(self.constraints):
            raise InputError("constraints must be a list")
        constraints = tuple(self.constraints)
        model, diagnostics = build_model(lines, constraints)
        set_fields(self, lines=lines, constraints=constraints, diagnostics=diagnostics, model=model)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of `diagnostics`."""
        return format_diagnostics(self.diagnostics, "warning")

    def get_stop(self, stop_id: str) -> Stop:
        """Internal: Return the stop with this id, or raise `InputError`."""
        return self.model.stops.by_row[self.model.stops.get_row(stop_id)]

    def with_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> Problem:
        """Internal: Return a copy that has `diagnostics` before the existing ones."""
        problem = copy.copy(self)
        set_fields(problem, diagnostics=(*diagnostics, *self.diagnostics))
        return problem

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        lines = format_count(len(self.lines), "line")
        return f"<Problem{name}: {lines}, {format_count(len(self.constraints), 'constraint')}>"


@dataclass(frozen=True, eq=False, repr=False)
class SolvedProblem:
    """A problem with the time of each departure, from which its trips and its network are built.

    Attributes:
        problem: The lines and the constraints.
        core_tables: The constraints as solved, including the connections with a main line.
        dates: The departure times in ticks, ordered by stop and then by departure number.
    """

    problem: Problem
    core_tables: CoreTables
    dates: NDArray[np.float64]
