"""The argument INPUT of the commands that work on a network, and the options for reading it."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import click

from maxplus import formats
from maxplus._io.document import to_duration
from maxplus._utils.errors import InputError
from maxplus.cli.messages import print_warnings, show_progress
from maxplus.cli.next_step import READING_OPTIONS_KEY
from maxplus.cli.output import corridor_option
from maxplus.cli.parameters import PATH, Callback, apply_options
from maxplus.formats.assumptions_file import parse_setting
from maxplus.network.assumptions import MINIMA_RULES, OVERRIDABLE_KEYS, TRANSFER_POLICIES
from maxplus.network.network import Network
from maxplus.timetable.trip_data import MODES


class NetworkReader(Protocol):
    """Reads a network with the command's reading options."""

    def __call__(self, path: Path, *, warn: bool = True, **overrides: Any) -> Network:
        """Read the timetable at `path`, and print its warnings if `warn`.

        `overrides` are keywords of `maxplus.read` that replace the command's options.
        """


# Options whose text is parsed like the same key in an assumptions file.
_PARSED_OPTIONS = (*OVERRIDABLE_KEYS, "meet", "short_wait", "period")
# Options that go to `maxplus.read` unchanged.
_FORWARDED_OPTIONS = (
    *("assumptions", "calibration", "transfers", "single_track", "connections"),
    *("minima", "tracks", "uncoupled"),
    *("between", "date", "agencies", "routes"),
)

_OPTIONS = (
    click.option(
        "--assumptions",
        metavar="FILE.toml",
        type=PATH,
        help="A file of assumptions, which may differ by line and stop. Options override it.",
    ),
    click.option(
        "--calibration",
        metavar="FILE",
        type=PATH,
        help="Use the minimum times and the delays that `maxplus calibrate` has measured.",
    ),
    click.option(
        "--turnaround",
        metavar="MINUTES|none",
        help="The minimum time between two trips of a vehicle.  [default: by mode and trip]",
    ),
    click.option(
        "--headway",
        metavar="MINUTES|none",
        help="The minimum time between two trains on one track.  [default: 2 for rail]",
    ),
    click.option(
        "--running",
        metavar="PERCENT",
        help="The minimum running time, as a percentage of the scheduled one.  [default: 95]",
    ),
    click.option(
        "--dwell", metavar="MINUTES", help="The minimum time at a stop.  [default: as scheduled]"
    ),
    click.option(
        "--minima",
        type=click.Choice(MINIMA_RULES),
        help="Where the timetable is tighter than a default minimum time, auto lowers that minimum "
        "and lists a conflict; hold keeps it and reports a violation.  [default: auto]",
    ),
    click.option(
        "--tracks",
        nargs=3,
        multiple=True,
        metavar="STOP STOP N",
        help="The number of tracks between two stops: 1 (single track), 2 (one in each direction) "
        "or 4 (two in each). May be repeated.",
    ),
    click.option(
        "--uncoupled",
        nargs=2,
        multiple=True,
        metavar="NAME NAME",
        help="These two lines or trips never run coupled as one train. May be repeated.",
    ),
    click.option(
        "--single-track",
        nargs=2,
        multiple=True,
        metavar="STOP STOP",
        help="Opposing trains cannot pass each other between these stops. May be repeated.",
    ),
    click.option(
        "--meet",
        metavar="MINUTES",
        help="The minimum time between opposing trains on single track.  [default: 0.5]",
    ),
    click.option(
        "--connection",
        "connections",
        nargs=3,
        multiple=True,
        metavar="STOP FROM TO",
        help="At STOP, the line or trip TO waits for passengers from FROM. May be repeated.",
    ),
    click.option(
        "--transfers",
        type=click.Choice(TRANSFER_POLICIES),
        help="Which transfers trains wait for: none; the planned ones; also the short ones "
        "(see --short-wait); or also all others that the source lists.  [default: planned]",
    ),
    click.option(
        "--transfer-time",
        metavar="MINUTES",
        help="The minimum time that passengers need to change trains.  [default: 2]",
    ),
    click.option(
        "--short-wait",
        metavar="MINUTES",
        help="For --transfers short: the longest wait at which a transfer counts.  [default: 5]",
    ),
    click.option(
        "--period",
        metavar="MINUTES",
        help="The time after which the timetable repeats.  [default: detected]",
    ),
    click.option(
        "--day", is_flag=True, help="Use the whole day as it is, instead of a repeating period."
    ),
    click.option(
        "--between", nargs=2, metavar="HH:MM HH:MM", help="Use only these hours, such as the peak."
    ),
    click.option(
        "--shift",
        "shifts",
        multiple=True,
        metavar="LINE=+MINUTES",
        help='Move a line or a trip in time, such as "S1=+2" or "S1 07:05=-1". May be repeated.',
    ),
    click.option(
        "--date",
        metavar="YYYY-MM-DD",
        help="For a source with several days: the day to read.  [default: the busiest midweek day]",
    ),
    click.option(
        "--mode",
        "modes",
        multiple=True,
        metavar="MODE,…",
        help=f"For GTFS, railML or CIF: read only these modes, among {', '.join(MODES)}.",
    ),
    click.option(
        "--agency",
        "agencies",
        multiple=True,
        metavar="NAME",
        help="For GTFS, railML or CIF: read only this operator. May be repeated.",
    ),
    click.option(
        "--route",
        "routes",
        multiple=True,
        metavar="NAME",
        help="For GTFS, railML or CIF: read only this route. May be repeated.",
    ),
)


def extract_reading_options(params: dict[str, Any]) -> dict[str, Any]:
    """Remove the reading options from `params`, and return them as keywords for `maxplus.read`."""
    options = {key: value for key in _FORWARDED_OPTIONS if (value := params.pop(key))}
    for key in _PARSED_OPTIONS:
        if (text := params.pop(key)) is not None:
            options[key] = parse_setting(text, key)
    options["modes"] = " ".join(params.pop("modes")).replace(",", " ").split()
    options["shifts"] = _parse_shifts(params.pop("shifts"))
    if params.pop("day"):
        if options.get("period") is not None:
            raise InputError("--day uses the whole day, which has no period. Omit --period")
        options["period"] = None
    return options


def _parse_shifts(texts: Iterable[str]) -> dict[str, float]:
    """Return the total shift in minutes of each line or trip in the values of --shift.

    Each of `texts` is a name and a signed duration, such as `S1=+2`.
    """
    shifts: dict[str, float] = {}
    for text in texts:
        name, _, amount = (part.strip() for part in text.replace("−", "-").rpartition("="))
        if not name:
            raise InputError(
                f'--shift "{text}" must be a line or a trip and minutes, such as "S1=+2"'
            )
        minutes = to_duration(amount[amount.startswith(("+", "-")) :], f'the shift of "{name}"')
        shifts[name] = shifts.get(name, 0) + (-minutes if amount.startswith("-") else minutes)
    return shifts


def add_reading_options(callback: Callback) -> Callback:
    """Add the reading options to a command, which receives a `NetworkReader` as `read_network`."""

    @functools.wraps(callback)
    def run_command(**params: Any) -> None:
        all_names = set(params)
        options = extract_reading_options(params)
        click.get_current_context().meta[READING_OPTIONS_KEY] = all_names - set(params)

        def read_network(path: Path, *, warn: bool = True, **overrides: Any) -> Network:
            with show_progress(f"Reading {path.name}") as report_progress:
                net = formats.read(path, progress=report_progress, **options | overrides)
            print_warnings(net.warnings if warn else ())
            return net

        callback(read_network=read_network, **params)

    return apply_options(_OPTIONS, run_command)


def add_network_input(callback: Callback) -> Callback:
    """Add INPUT, the reading options and --corridor to a command, which receives `net`."""

    @corridor_option
    @click.argument("path", metavar="INPUT", type=PATH)
    @add_reading_options
    @functools.wraps(callback)
    def run_command(*, path: Path, read_network: NetworkReader, **params: Any) -> None:
        callback(net=read_network(path), **params)

    return run_command
