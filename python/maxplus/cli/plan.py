"""`maxplus plan`."""

import re
import time
from pathlib import Path

import click

from maxplus._io.document import read_document
from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_time_limit
from maxplus.cli.messages import print_warnings, show_status
from maxplus.cli.next_step import RecordingCommand, suggest_output
from maxplus.cli.output import Output, OutputFile, add_output_options, validate_output_path
from maxplus.cli.parameters import FILE_PATH, PATH, is_specified
from maxplus.formats.displib import is_displib, parse_traffic, write_displib
from maxplus.formats.system_file import parse_system, parse_time_or_duration
from maxplus.plans.routing import Solution, solve
from maxplus.plans.simulation import OBJECTIVES, simulate
from maxplus.plans.supervisor import Block
from maxplus.plans.system import MAX_OVERLAP
from maxplus.plans.traffic import Traffic
from maxplus.report.views.plans import build_replanning_view, build_solution_view

_TIME = r"\d+:\d\d(?::\d\d)?(?:\s*[AaPp][Mm])?|[^:=]+?"
_BLOCK = re.compile(
    rf"(?P<name>.+?)(?:@(?P<cycle>\d{{1,9}}))?[:=]\s*(?P<start>{_TIME})\s*[-–]\s*(?P<end>{_TIME})"
)
_ENDS_IN_CLOCK_TIME = re.compile(r"[-–]\s*\d+:\d\d[^-–]*$")
# The parameters that apply to only one kind of FILE.
_SYSTEM_PARAMETERS = ("cycles", "block_texts", "unknown", "objective", "overlap", "step")
_DISPLIB_PARAMETERS = ("solution", "work_limit")


@click.command("plan", cls=RecordingCommand)
@click.argument("file", type=PATH)
@click.option(
    "--cycles",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="The number of cycles to plan. Each user makes one journey per cycle.",
)
@click.option(
    "--block",
    "block_texts",
    metavar="NAME:FROM-TO",
    multiple=True,
    help="Stop a user, or close a resource, between two times, given in minutes or as clock times. "
    "USER@CYCLE as NAME selects one journey. May be repeated.",
)
@click.option(
    "--unknown", is_flag=True, help="Replan without knowing in advance when a block ends."
)
@click.option(
    "--objective",
    type=click.Choice(OBJECTIVES),
    default="makespan",
    show_default=True,
    help="The goal of replanning: the earliest end (makespan), or the earliest return to the "
    "original timetable.",
)
@click.option(
    "--overlap",
    type=click.IntRange(0, MAX_OVERLAP),
    help="The number of cycles by which a user may get ahead of another.  [default: as in FILE]",
)
@click.option(
    "--step",
    type=float,
    metavar="MINUTES",
    help="The time between two observations of the system while replanning.  "
    "[default: chosen from the length of the plan]",
)
@click.option(
    "--time-limit",
    type=float,
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="The time limit of the search. With --block, the replanning of each run gets this time "
    "again.",
)
@click.option(
    "--work-limit",
    type=click.IntRange(min=0),
    metavar="MILLIONS",
    help="For DISPLIB: limit the search to this many million steps instead of by time, so that its "
    "result is repeatable.",
)
@click.option(
    "--solution",
    type=FILE_PATH,
    metavar="FILE",
    help="For DISPLIB: write the solution as FILE.json or FILE.json.gz.",
)
@click.option(
    "--seed",
    type=int,
    default=1,
    show_default=True,
    help="The seed of the search's random numbers.",
)
@add_output_options
def command(
    file: Path,
    cycles: int,
    block_texts: tuple[str, ...],
    unknown: bool,
    objective: str,
    overlap: int | None,
    step: float | None,
    time_limit: float,
    work_limit: int | None,
    solution: Path | None,
    seed: int,
    output: Output,
) -> None:
    """Find the best order of trains on shared track, and replan when something is blocked.

    FILE is a TOML file of resources (such as single-track sections) and their users (such as
    trains). The result is the order on each resource, the times with and without replanning, and
    the energy that optimal speeds save.

    FILE may also be a DISPLIB problem, optionally gzipped. Then the trains' routes are chosen too.

    \b
    Example:
      maxplus example three-trains
      maxplus plan three-trains.toml --cycles 5 --block t3:6-46
      maxplus example junction
      maxplus plan junction.json --time-limit 10 --solution solved.json
    """
    start_time, document = time.perf_counter(), read_document(file)
    print_warnings(document.diagnostics)
    if is_displib(document):
        _reject_parameters(_SYSTEM_PARAMETERS, f"{file} is a DISPLIB problem")
        if solution is not None:
            validate_output_path(solution, "solution")
        traffic, seconds = parse_traffic(document), validate_time_limit(time_limit)
        if work_limit is not None and not is_specified("time_limit"):
            seconds = None
        if seconds is not None:
            # The limit includes reading, and checking and writing, which take up to half as long.
            seconds = max(seconds / 2, seconds - 1.5 * (time.perf_counter() - start_time))
        result = _solve_with_status(traffic, seconds, work_limit, seed)
        output.emit_result(
            result,
            lambda: build_solution_view(result),
            next_step=lambda: (
                _suggest_report(output)
                if solution
                else suggest_output("To save the solution", "--solution", "solution.json")
            ),
            files=[OutputFile(solution, lambda path: write_displib(result, path))],
        )
        return
    _reject_parameters(_DISPLIB_PARAMETERS, f"{file} lists resources and users")
    blocks = [_parse_block(text, is_end_known=not unknown) for text in block_texts]
    simulation = simulate(
        parse_system(document, overlap),
        cycles,
        blocks=blocks,
        objective=objective,
        step=step,
        time_limit=time_limit,
        seed=seed,
    )
    has_clock_release = any(
        ":" in str(user.get("release")) for user in document.data["user"].values()
    )
    use_clock_times = has_clock_release or any(map(_ENDS_IN_CLOCK_TIME.search, block_texts))
    output.emit_result(
        simulation,
        lambda: build_replanning_view(simulation, use_clock_times=use_clock_times),
        next_step=lambda: _suggest_report(output),
    )


def _parse_block(text: str, *, is_end_known: bool) -> Block:
    """Parse a value of --block: `NAME[@CYCLE]:FROM-TO`.

    `is_end_known` becomes `Block.known`.
    """
    if not (match := _BLOCK.fullmatch(text.strip())):
        raise InputError(f'--block "{text}" must be NAME:FROM-TO, such as t3:6-46 or t3:7:05-7:45')
    try:
        start = parse_time_or_duration(match["start"], "FROM")
        end = parse_time_or_duration(match["end"], "TO")
        cycle = None if match["cycle"] is None else int(match["cycle"])
        return Block(match["name"].strip(), start, end, known=is_end_known, cycle=cycle)
    except InputError as error:
        raise InputError(f'--block "{text}": {error}') from None


def _reject_parameters(names: tuple[str, ...], reason: str) -> None:
    """Raise an error with this `reason` if the user gave any of the parameters in `names`."""
    for option in click.get_current_context().command.params:
        if option.name in names and is_specified(option.name):
            raise InputError(f"{option.opts[0]} does not apply: {reason}")


def _solve_with_status(
    traffic: Traffic, time_limit: float | None, million_steps: int | None, seed: int
) -> Solution:
    """Solve a DISPLIB problem, with the best cost so far on a status line.

    `time_limit` is in seconds, and `million_steps` limits the work. `None` disables either limit.
    """
    work_limit = None if million_steps is None else million_steps * 10**6
    start_time = time.perf_counter()
    with show_status("Searching for a first schedule") as set_status:

        def report_progress(cost: int | None, bound: int) -> None:
            if cost is not None:
                elapsed = f"{time.perf_counter() - start_time:.0f}"
                elapsed += "" if time_limit is None else f" of {time_limit:.0f}"
                set_status(f"{elapsed} s: cost {cost:,}, lower bound {bound:,}")

        return solve(
            traffic,
            time_limit=time_limit,
            work_limit=work_limit,
            seed=seed,
            progress=report_progress,
        )


def _suggest_report(output: Output) -> str:
    """Return a last output line that suggests --report, or "" if that option is in use."""
    if output.report_path is not None:
        return ""
    return suggest_output("To chart the use of each resource", "--report", "plan.html")
