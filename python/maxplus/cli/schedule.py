"""`maxplus schedule`."""

from copy import replace
from pathlib import Path

import click

from maxplus.cli.messages import print_warnings
from maxplus.cli.next_step import RecordingCommand, suggest_output
from maxplus.cli.output import Output, add_output_options
from maxplus.cli.parameters import PATH, parse_time_of_day
from maxplus.formats.analysis_tables import load_routes
from maxplus.network.schedules.schedule import MAX_PERIODS, schedule
from maxplus.report.views.schedule import build_schedule_view


@click.command("schedule", cls=RecordingCommand)
@click.argument("path", metavar="ROUTES", type=PATH)
@click.option(
    "--start",
    metavar="H:MM",
    default="0:00",
    show_default=True,
    help="The time of the first departure.",
)
@click.option(
    "--periods",
    type=click.IntRange(1, MAX_PERIODS),
    default=5,
    show_default=True,
    help="The number of departures to list for each route.",
)
@add_output_options
def command(path: Path, start: str, periods: int, output: Output) -> None:
    """Find the most frequent regular schedule, and the route where one more vehicle helps most.

    ROUTES is a CSV or xlsx table with the columns from, to, time (in minutes) and vehicles. At each
    station, every departure waits for all routes that arrive there.

    \b
    Example:
      maxplus example routes
      maxplus schedule routes.csv --start 6:00
    """
    start_time = parse_time_of_day(start, "--start")
    routes, warnings = load_routes(path)
    result = schedule(routes, start=start_time, periods=periods)
    net = replace(result.network, name=path.stem, diagnostics=warnings + result.network.diagnostics)
    result = replace(result, network=net)
    print_warnings(net.warnings)
    output.emit_result(
        result,
        lambda: build_schedule_view(result),
        next_step=lambda: suggest_output("To save the departures", "--save", "departures.xlsx"),
    )
