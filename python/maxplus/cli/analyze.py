"""`maxplus analyze`."""

import click

from maxplus.cli.input_options import add_network_input
from maxplus.cli.next_step import RecordingCommand, suggest_command, suggest_options
from maxplus.cli.output import Output, add_output_options
from maxplus.network.network import Network
from maxplus.network.stability.analysis import Analysis, analyze
from maxplus.report.views.analysis import build_analysis_view


@click.command("analyze", cls=RecordingCommand)
@add_network_input
@click.option(
    "--margin-kinds",
    metavar="KIND,…",
    help="Compute the stability margin (the extra time that every activity could take) for these "
    "kinds of activity only, such as transfer.",
)
@click.option(
    "--bottlenecks",
    type=click.IntRange(min=1),
    default=5,
    show_default=True,
    help="How many of the slowest circuits to find, including the critical one.",
)
@add_output_options
def command(net: Network, margin_kinds: str | None, bottlenecks: int, output: Output) -> None:
    """Check whether a timetable is realistic and stable, and find its bottleneck.

    A timetable is realistic if every run, stop, turnaround, headway and transfer has at least its
    minimum time, and stable if delays die out. Its bottleneck is the circuit of such activities
    that needs the longest period.

    INPUT is a GTFS feed, a Netzgrafik, a timetable sheet, a railML or CIF file, a LinTim or
    TimPassLib directory, or a directory that `maxplus convert` wrote.

    \b
    Example:
      maxplus example regional
      maxplus analyze regional --margin-kinds transfer
    """
    kinds = None if margin_kinds is None else [kind.strip() for kind in margin_kinds.split(",")]
    analysis = analyze(net, margin_kinds=kinds, bottlenecks=bottlenecks)
    output.emit_result(
        analysis,
        lambda: build_analysis_view(analysis),
        next_step=lambda: "" if output.verbose else _suggest_next_step(analysis),
    )


def _suggest_next_step(analysis: Analysis) -> str:
    """Return the last output line: `improve`, or --verbose where retiming cannot help."""
    if analysis.violations.height:
        return suggest_command("To repair the violations", "improve")
    if analysis.network.graph.time is None or analysis.stable is False:
        return suggest_options("For all details", "--verbose")
    return suggest_command("To reduce delays by retiming", "improve")
