"""`maxplus improve`."""

from pathlib import Path
from typing import Any

import click

from maxplus import formats
from maxplus._io.parse import parse_number
from maxplus._utils.errors import InputError
from maxplus.cli.delay_options import WaitingFactory, add_waiting_options
from maxplus.cli.input_options import add_network_input
from maxplus.cli.messages import show_progress
from maxplus.cli.next_step import RecordingCommand, suggest_command, suggest_options, suggest_output
from maxplus.cli.output import Output, OutputFile, add_output_options, validate_output_path
from maxplus.cli.parameters import FILE_PATH, Decorator, parse_minutes
from maxplus.cli.simulation_options import DelayFactory, add_random_delay_options
from maxplus.formats.writing import is_timetable_file
from maxplus.network.network import Network
from maxplus.network.retiming.improve import improve
from maxplus.network.retiming.result import Improvement
from maxplus.report.views.retiming import build_improvement_view

_SUGGESTED_CHANGE_COUNT = 10
_SUGGESTED_STEP = 0.1


def _validate_timetable_path(
    ctx: click.Context, param: click.Parameter, path: Path | None
) -> Path | None:
    """Return the value of --out, and reject an extension that is no timetable format."""
    if path is not None and not is_timetable_file(path, across=False):
        raise click.BadParameter("the file name must end in .json, .zip, .csv or .xlsx")
    return path


def _make_minutes_option(flag: str, name: str, text: str, default: str | None = None) -> Decorator:
    """Return the option `flag`, whose duration the command receives in minutes as `name`.

    `text` is the option's help, and `default` is a duration as a user would type it.
    """

    def parse_value(ctx: click.Context, param: click.Parameter, value: str | None) -> float | None:
        return None if value is None else parse_minutes(value, flag)

    return click.option(
        flag,
        name,
        metavar="MINUTES",
        default=default,
        show_default=True,
        callback=parse_value,
        help=text,
    )


def _parse_weights(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> dict[str, float] | str | None:
    """Return the values of --weight as a weight by stop, as "passengers", or as `None`.

    Each of `texts` is `STOP=WEIGHT`, or the only one is "passengers". No texts give `None`.
    """
    if [text.strip().lower() for text in texts] == ["passengers"]:
        return "passengers"
    weights = {}
    for text in texts:
        stop, _, weight = text.rpartition("=")
        if not stop.strip():
            raise InputError(f'--weight "{text}" must be like "Bern=3", or only "passengers"')
        try:
            weights[stop.strip()] = parse_number(weight)
        except ValueError as error:
            raise InputError(f'--weight "{text}": "{weight.strip()}" {error}') from None
    return weights or None


@click.command("improve", cls=RecordingCommand)
@click.option(
    "--out",
    type=FILE_PATH,
    metavar="FILE",
    callback=_validate_timetable_path,
    help="Write the new timetable: .json for a Netzgrafik, .zip for GTFS, .csv or .xlsx for a "
    "sheet.",
)
@_make_minutes_option("--max-shift", "shift", "The largest shift of any arrival or departure.", "2")
@_make_minutes_option(
    "--step", "step", "Shift by multiples of this time.  [default: the precision of the timetable]"
)
@click.option(
    "--regular/--irregular",
    default=True,
    help="Whether all repeats of a line get the same shifts, so that it keeps its regular "
    "interval.",
)
@click.option(
    "--fix",
    "fixed",
    multiple=True,
    metavar="NAME",
    help="A line, train or stop whose times must not change. May be repeated.",
)
@_make_minutes_option(
    "--budget",
    "budget",
    "The journey time that may be added to all trips of a period together.",
    "0",
)
@_make_minutes_option("--max-wait", "max_wait", "Do not lengthen any connection beyond this time.")
@click.option(
    "--symmetric", is_flag=True, help="Keep the symmetry between the two directions of each line."
)
@click.option(
    "--changes",
    type=click.IntRange(min=0),
    metavar="N",
    help="Retime only the N trains with the largest gain, each with its repeats.",
)
@click.option(
    "--repair/--no-repair",
    default=True,
    help="Whether activities that are below their minimum time must be repaired first.",
)
@click.option(
    "--keep-transfers/--no-keep-transfers",
    default=True,
    help="Whether transfers of up to 10 minutes must stay possible, unless the same line leaves "
    "that way again within 15 minutes.",
)
@click.option(
    "--weight",
    "weights",
    multiple=True,
    metavar="STOP=NUMBER|passengers",
    callback=_parse_weights,
    help="The weight of the arrival delays at a stop, or passengers to weight each arrival by its "
    "passengers. May be repeated.  [default: 1]",
)
@click.option(
    "--runs",
    type=int,
    metavar="N",
    help="The number of simulation runs that measure the gain.  [default: up to 1000]",
)
@click.option(
    "--seed", default=1, show_default=True, metavar="N", help="The seed of the random numbers."
)
@click.option(
    "--time-limit",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Stop after this time, with the best timetable so far.",
)
@add_random_delay_options
@add_waiting_options()
@add_network_input
@add_output_options
def command(
    net: Network,
    out: Path | None,
    make_delays: DelayFactory,
    make_waiting: WaitingFactory,
    output: Output,
    **search_options: Any,
) -> None:
    """Shift trains by a few minutes, so that they arrive with less delay.

    The new timetable keeps every minimum time, the order of trains, the number of vehicles and
    the transfers, on every day that it changes. INPUT is a timetable, as for
    `maxplus analyze`.

    \b
    Example:
      maxplus example timetable
      maxplus improve timetable.csv --changes 3 --out better.csv
    """
    if out is not None:
        if net.timetable is None:
            raise InputError(
                "--out writes trips, but this input has only events and activities. "
                "--save FILE.csv writes their new times"
            )
        validate_output_path(out, "out")
    with show_progress("Searching") as report_progress:
        result = improve(
            net,
            delays=make_delays(net),
            waiting=make_waiting(net),
            progress=report_progress,
            **search_options,
        )
    output.emit_result(
        result,
        lambda: build_improvement_view(result),
        next_step=lambda: _suggest_next_step(result),
        files=[OutputFile(out, lambda path: formats.write(result.network, path))],
        extra_json=lambda notes: {"notes": notes},
    )


def _suggest_next_step(result: Improvement) -> str:
    """Return the last output line, which depends on the shifts and on the options in use."""
    params = click.get_current_context().params
    if not result.shifts.any():
        if result.step > _SUGGESTED_STEP:
            return suggest_options("To try finer steps", "--step", str(_SUGGESTED_STEP))
        return suggest_command("To see where trains are late", "simulate")
    if result.changes.height > _SUGGESTED_CHANGE_COUNT and params["changes"] is None:
        count = str(_SUGGESTED_CHANGE_COUNT)
        return suggest_options(f"To make only the {count} best changes", "--changes", count)
    if params["out"] is not None:
        if params["report"] is None:
            return suggest_output("To see the old and the new times", "--report", "better.html")
        return suggest_options("To list every change in full", "--verbose")
    if result.timetable is None:
        return suggest_output("To save the new times", "--save", "better.csv")
    suffix = params["path"].suffix.lower()
    file_name = f"better{suffix if suffix in ('.csv', '.xlsx', '.json') else '.zip'}"
    return suggest_output("To write the new timetable", "--out", file_name)
