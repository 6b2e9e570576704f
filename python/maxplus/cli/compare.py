"""`maxplus compare`."""

from collections.abc import Callable
from contextlib import suppress
from copy import replace
from functools import partial
from pathlib import Path

import click

from maxplus._utils.errors import InputError
from maxplus.cli.input_options import NetworkReader, add_reading_options
from maxplus.cli.messages import print_warnings
from maxplus.cli.next_step import RecordingCommand, suggest_output
from maxplus.cli.output import Output, add_output_options
from maxplus.cli.parameters import PATH, is_specified
from maxplus.cli.simulation_options import Simulator, add_simulation_options
from maxplus.network.comparison import compare_with_simulator
from maxplus.network.network import Network
from maxplus.report.views.comparison import build_comparison_view


@click.command("compare", cls=RecordingCommand)
@click.argument("a", type=PATH)
@click.argument("b", type=PATH, required=False)
@click.option(
    "--assumptions-b",
    metavar="FILE.toml",
    type=PATH,
    help="The assumptions of B, in place of --assumptions: another railway, such as one with a "
    "further platform or a doubled section.",
)
@add_reading_options
@add_simulation_options
@add_output_options
def command(
    a: Path,
    b: Path | None,
    assumptions_b: Path | None,
    read_network: NetworkReader,
    run_simulation: Simulator,
    output: Output,
) -> None:
    """Compare timetable A with its variant B: cycle time, bottlenecks and punctuality.

    A and B are timetables, as for `maxplus analyze`. B runs on the railway of A, with its vehicle
    links and its repeating pattern. Both are read with the same options and simulated with the
    same random delays. --shift and --assumptions-b apply only to B. Without B, they apply to a copy
    of A.

    \b
    Example:
      maxplus example timetable
      maxplus compare timetable.csv --shift "X2=+2"
    """
    has_shifts = is_specified("shifts")
    if b is None and not has_shifts and assumptions_b is None:
        raise click.UsageError(
            "Give a second timetable B, or --shift or --assumptions-b to derive one from A."
        )
    b = b or a
    first = read_network(a, shifts=None)
    overrides = {} if assumptions_b is None else {"assumptions": assumptions_b}
    second = _read_same_date(partial(read_network, b, warn=False, **overrides), first)
    if a == b and (has_shifts or assumptions_b):
        changes = ["shifted"] * has_shifts + [f"with {path.name}" for path in overrides.values()]
        second = replace(second, name=", ".join([second.name, *changes]))
    elif first.name == second.name:
        first_name, second_name = (a.name, b.name) if a.name != b.name else (str(a), str(b))
        first, second = replace(first, name=first_name), replace(second, name=second_name)
    result = compare_with_simulator(first, second, run_simulation, inherit_assumptions=False)
    diagnostics = (*result.analyses[1].diagnostics, *result.diagnostics)
    print_warnings(d for d in diagnostics if d.severity == "warning" and d not in first.diagnostics)
    output.emit_result(
        result,
        lambda: build_comparison_view(result),
        next_step=lambda: suggest_output(
            "For a full report with figures", "--report", "change.html"
        ),
    )


def _read_same_date(read: Callable[..., Network], first: Network) -> Network:
    """Return `read()`, for the date of `first` if the source has trips on that date."""
    if first.metadata.date is not None:
        with suppress(InputError):
            return read(date=first.metadata.date)
    return read()
