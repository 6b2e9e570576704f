"""`maxplus calibrate`."""

from copy import replace
from pathlib import Path

import click

from maxplus._io.atomic_write import check_output
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus.cli.messages import print_warnings, show_progress
from maxplus.cli.next_step import (
    RecordingCommand,
    format_next_step,
    format_path_argument,
    suggest_output,
)
from maxplus.cli.output import Output, OutputFile, add_output_options
from maxplus.cli.parameters import PATH
from maxplus.cli.record_options import add_record_options
from maxplus.formats.actual_times import load_record_table
from maxplus.formats.realtime.messages import is_realtime
from maxplus.network.calibration.calibrate import calibrate
from maxplus.report.views.calibration import build_calibration_view
from maxplus.timetable.records.files import is_records_file
from maxplus.timetable.records.layouts import RecordOptions


@click.command("calibrate", cls=RecordingCommand)
@click.argument("records", nargs=-1, required=True, type=PATH)
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="Write the calibration, which other commands read with --calibration.",
)
@click.option(
    "--feed",
    type=PATH,
    metavar="GTFS",
    help="Read RECORDS as GTFS-Realtime snapshots of this feed.",
)
@click.option(
    "--stops",
    type=PATH,
    metavar="FILE",
    help="A table that maps each stop's name in the records to its name in the timetable, with the "
    "columns records and timetable.",
)
@add_record_options
@add_output_options
def command(
    records: tuple[Path, ...],
    out: Path | None,
    feed: Path | None,
    stops: Path | None,
    columns: dict[str, str],
    timezone: str | None,
    output: Output,
) -> None:
    """Measure minimum times and delays from the planned and actual times of real trains.

    The model is validated by fitting it to part of the records and predicting the rest.

    RECORDS are CSV, xlsx, parquet or JSON files, or directories of them, with a row for each train
    and stop: date, train, stop, planned_arrival, planned_departure, actual_arrival and
    actual_departure. Several railways' published layouts are read as they are.

    \b
    Example:
      maxplus example records
      maxplus calibrate records.csv --out line.calibration
      maxplus example varden
      maxplus simulate varden.csv --calibration line.calibration
    """
    if out is not None:
        check_output(out)
    with show_progress("Calibrating") as report_progress:
        if feed is not None:
            table, warnings = load_record_table(records, feed, RecordOptions())
            result = calibrate(table, stops=stops, progress=report_progress)
            name = format_list((path.resolve().name for path in records), 3)
            result = replace(result, name=name, diagnostics=warnings + result.diagnostics)
        elif any(is_realtime(path) or any(path.glob("*.pb")) for path in records):
            raise InputError("GTFS-Realtime snapshots need their timetable: give it with --feed")
        else:
            result = calibrate(
                records, columns=columns, timezone=timezone, stops=stops, progress=report_progress
            )
    print_warnings(result.warnings)
    output.emit_result(
        result,
        lambda: build_calibration_view(result),
        next_step=lambda: _suggest_next_step(
            out, feed, None if columns or timezone else records[0]
        ),
        files=[OutputFile(out, result.save)],
    )


def _suggest_next_step(out: Path | None, feed: Path | None, records: Path | None) -> str:
    """Return the last output line: to save the calibration, or to simulate with its file `out`."""
    if out is None:
        return suggest_output("To save the calibration", "--out", "line.calibration")
    source = feed or (records if records and is_records_file(records) else None)
    if source is None:
        return format_next_step("To use it with --calibration", "simulate", "--help")
    arguments = format_path_argument(source), "--calibration", str(out)
    return format_next_step("To use the calibration, on any timetable", "simulate", *arguments)
