"""`maxplus forecast`."""

import functools
from pathlib import Path
from typing import Any

import click

from maxplus._io.atomic_write import check_output
from maxplus._utils.errors import InputError
from maxplus.cli.delay_options import WaitingFactory, add_waiting_options
from maxplus.cli.input_options import NetworkReader, add_reading_options
from maxplus.cli.messages import print_warnings
from maxplus.cli.next_step import RecordingCommand, suggest_calibration, suggest_options
from maxplus.cli.output import Output, OutputFile, add_output_options
from maxplus.cli.parameters import PATH, Callback, is_specified, parse_minutes, parse_time_of_day
from maxplus.cli.record_options import add_record_options
from maxplus.formats.actual_times import read_snapshot
from maxplus.formats.reading import has_calendar
from maxplus.formats.realtime.messages import is_realtime
from maxplus.formats.realtime.reader import detect_service_day
from maxplus.formats.realtime.writer import write_realtime
from maxplus.network.forecasting.forecast import forecast
from maxplus.network.forecasting.result import Forecast
from maxplus.report.views.forecast import build_forecast_view


def _select_service_day(callback: Callback) -> Callback:
    """Validate --realtime and --actual, and make a dated INPUT default to the snapshot's day."""

    @functools.wraps(callback)
    def run_command(**params: Any) -> None:
        realtime, path = params["realtime"], params["path"]
        if (realtime is None) == (params["actual"] is None):
            raise InputError(
                "give the actual times, with either --realtime SNAPSHOT.pb or --actual TABLE"
            )
        if realtime is not None and not is_realtime(realtime):
            raise InputError(
                f"--realtime: the name of {realtime} must end in .pb. For a table, use --actual"
            )
        if realtime is not None and params["date"] is None and has_calendar(path):
            params["date"] = detect_service_day(realtime, path)
        params["day"] |= params["period"] is None and has_calendar(path)
        callback(**params)

    return run_command


@click.command("forecast", cls=RecordingCommand)
@click.argument("path", metavar="INPUT", type=PATH)
@click.option(
    "--realtime",
    type=PATH,
    metavar="FILE.pb",
    help="The actual times so far, as GTFS-Realtime trip updates for the feed INPUT.",
)
@click.option(
    "--actual",
    type=PATH,
    metavar="FILE",
    help="The actual times so far, as a table with the columns train, stop, actual_arrival and "
    "actual_departure.",
)
@add_record_options
@click.option(
    "--now",
    metavar="H:MM",
    help="The current time; later actual times are ignored.  "
    "[default: the time of the snapshot, or the last actual time]",
)
@click.option("--horizon", metavar="MINUTES", help="Forecast only this far ahead.")
@click.option(
    "--runs",
    type=click.IntRange(min=1),
    metavar="N",
    help="The number of independent simulation runs.  [default: 256 to 1024]",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=1,
    metavar="N",
    help="The seed of the random numbers.",
)
@click.option("--out", type=PATH, metavar="FILE.pb", help="Write the forecast as GTFS-Realtime.")
@_select_service_day
@add_reading_options
@add_waiting_options(default="never")
@add_output_options
def command(
    path: Path,
    read_network: NetworkReader,
    realtime: Path | None,
    actual: Path | None,
    now: str | None,
    horizon: str | None,
    runs: int | None,
    seed: int,
    out: Path | None,
    make_waiting: WaitingFactory,
    columns: dict[str, str],
    timezone: str | None,
    output: Output,
) -> None:
    """Predict each train's delay, and whether each connection holds, from the actual times so far.

    INPUT is a timetable, as for `maxplus analyze`. With --realtime, it is the GTFS feed that the
    updates refer to.

    \b
    Example:
      maxplus example records
      maxplus forecast records.csv --actual records.csv --now 8:15 --transfers short
    """
    current_time = None if now is None else parse_time_of_day(now, "--now")
    horizon_minutes = None if horizon is None else parse_minutes(horizon, "--horizon")
    if out is not None:
        check_output(out)
    net = read_network(path)
    snapshot = read_snapshot(
        realtime or actual or "", net, current_time, columns=columns, timezone=timezone
    )
    print_warnings(snapshot.warnings)
    result = forecast(
        net, snapshot, horizon=horizon_minutes, waiting=make_waiting(net), runs=runs, seed=seed
    )
    output.emit_result(
        result,
        lambda: build_forecast_view(result),
        next_step=lambda: _suggest_next_step(result),
        files=[OutputFile(out, functools.partial(write_realtime, result))],
    )


def _suggest_next_step(result: Forecast) -> str:
    """Return the last output line: calibrate, or else add transfers, or else let trains wait."""
    if result.network.calibration is None:
        return suggest_calibration()
    if result.connections.is_empty():
        if is_specified("transfers"):
            return ""
        return suggest_options("To forecast connections too", "--transfers", "short")
    if is_specified("wait"):
        return ""
    return suggest_options("To let trains wait for connections", "--wait", "3")
