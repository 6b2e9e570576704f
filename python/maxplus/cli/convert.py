"""`maxplus convert`."""

from pathlib import Path
from typing import Any

import click

from maxplus import formats
from maxplus._io.atomic_write import check_output
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list
from maxplus.cli.feed_options import add_feed_options
from maxplus.cli.input_options import NetworkReader, add_reading_options, extract_reading_options
from maxplus.cli.messages import print_warning, print_warnings, show_progress
from maxplus.cli.output import json_option, print_json
from maxplus.cli.parameters import PATH
from maxplus.formats.gtfs.feed_creation import Publisher
from maxplus.formats.reading import load_timetable
from maxplus.formats.writing import is_timetable_file, write_timetable
from maxplus.network.network import Network
from maxplus.report.terminal_renderer import print_view
from maxplus.report.views.utilities import build_written_file_view


@click.command("convert")
@click.argument("path", metavar="INPUT", type=PATH)
@add_reading_options
@click.argument("output", type=click.Path())
@click.option(
    "--across",
    is_flag=True,
    help="For a sheet: write a column for each train and a row for each stop.",
)
@add_feed_options
@json_option
def command(
    path: Path,
    read_network: NetworkReader,
    output: str,
    across: bool,
    feed: dict[str, Any],
    as_json: bool,
) -> None:
    """Write a timetable in the format that the extension of OUTPUT selects.

    The extensions are .zip for GTFS, .json for a Netzgrafik, and .csv or .xlsx for a sheet. A feed
    or a Netzgrafik that is written in its own format keeps all its content, apart from the times
    that --shift changes. Anything that the new format cannot store is listed.

    Any other OUTPUT becomes a directory with events.csv, activities.csv and network.toml. You can
    edit these files, and give the directory to any command as its INPUT.

    \b
    Example:
      maxplus example timetable
      maxplus convert timetable.csv plan.xlsx --across
      maxplus convert timetable.csv variant --turnaround 4
      maxplus analyze variant
    """
    is_file = is_timetable_file(output, across=across)
    if feed and not (is_file and output.lower().endswith(".zip")):
        raise InputError(f"--{next(iter(feed))} describes a GTFS feed, so OUTPUT must end in .zip")
    if is_file:
        _convert_timetable(path, output, Publisher(**feed), across=across, as_json=as_json)
    else:
        _write_network_directory(read_network(path), Path(output), as_json=as_json)


def _convert_timetable(
    path: Path, output: str, publisher: Publisher, *, across: bool, as_json: bool
) -> None:
    """Write the trips at `path` to the file `output` without building a network, and report it.

    `across` gives each train of a sheet a column. With `as_json`, the report is a JSON object.
    """
    check_output(output)
    options = extract_reading_options(dict(click.get_current_context().params))
    selection = {
        key: options.pop(key) for key in ("date", "modes", "agencies", "routes") if key in options
    }
    period_minutes = None if isinstance(period := options.get("period"), str) else period
    with show_progress(f"Reading {path.name}") as report_progress:
        timetable = load_timetable(
            path, progress=report_progress, period=period_minutes, **selection
        )
    for name, minutes in options.pop("shifts").items():
        timetable = timetable.shifted(name, minutes)
    time_range = {key: options.pop(key) for key in ("period", "between") if key in options}
    print_warnings(timetable.warnings)
    if options:
        names = format_list(key.replace("_", " ") for key in options)
        print_warning(f"Not used, because this format needs no network: {names}.")
    notes = write_timetable(timetable, output, publisher, across=across, **time_range)
    trip_count = timetable.trip_data.trips.height
    if as_json:
        print_json(
            {
                "file": output,
                "trips": trip_count,
                "assumptions": timetable.assumptions,
                "warnings": timetable.warnings,
                "notes": notes,
            }
        )
    else:
        headline = f"Read {format_count(trip_count, 'trip')} and wrote {output}"
        print_view(build_written_file_view(headline, notes, timetable.assumptions), verbose=True)


def _write_network_directory(net: Network, directory: Path, *, as_json: bool) -> None:
    """Write the events and activities of `net` to `directory`, and report it."""
    notes = formats.write(net, directory)
    event_count, activity_count = net.graph.event_count, len(net.graph.source)
    if as_json:
        print_json(
            {
                "folder": str(directory),
                "events": event_count,
                "activities": activity_count,
                "assumptions": net.assumptions,
                "notes": notes,
            }
        )
    else:
        activities = format_count(activity_count, "activity", "activities")
        headline = f"Wrote {format_count(event_count, 'event')} and {activities} to {directory}"
        print_view(build_written_file_view(headline, notes, net.assumptions), verbose=True)
