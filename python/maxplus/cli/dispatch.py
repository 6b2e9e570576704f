"""`maxplus dispatch`."""

import functools
import math
import re
from pathlib import Path
from typing import Any

import click
import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError
from maxplus.cli.delay_options import (
    WaitingFactory,
    add_waiting_options,
    delay_option,
    parse_delays,
)
from maxplus.cli.input_options import add_network_input
from maxplus.cli.messages import print_warnings
from maxplus.cli.next_step import RecordingCommand, suggest_options, suggest_output
from maxplus.cli.output import Output, OutputFile, add_output_options, validate_output_path
from maxplus.cli.parameters import FILE_PATH, PATH, is_specified
from maxplus.formats.analysis_tables import load_transfer_weights
from maxplus.formats.writing import is_timetable_file, write
from maxplus.network.delays.primary import PrimaryDelay, resolve_primary_delays
from maxplus.network.delays.waiting import Waiting
from maxplus.network.dispatching.dispatch import (
    DEFAULT_RULES,
    DEFAULT_TIME_LIMIT,
    METHODS,
    dispatch,
)
from maxplus.network.dispatching.objective import OBJECTIVES, resolve_objective
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.network import Network
from maxplus.network.reordering.closure import Closure
from maxplus.network.reordering.reorder import reorder
from maxplus.network.reordering.service_day import PatternMap, select_dispatch_network
from maxplus.report.views.dispatching import (
    build_dispatch_view,
    build_reordering_view,
    compute_screen_decisions,
)

_ROW_OR_PERIOD = re.compile(r"^\s*#\d|@\s*\d+\s*=")
_TIME_RANGE = re.compile(r"\s*(.+?)\s*[-–]\s*(.+?)\s*")


@click.command("dispatch", cls=RecordingCommand)
@add_network_input
@delay_option
@click.option(
    "--reorder",
    "allow_reordering",
    is_flag=True,
    help="Also let trains overtake and move their meets where the railway allows it.",
)
@click.option(
    "--closed",
    nargs=3,
    multiple=True,
    metavar="STOP STOP FROM-TO",
    help="Close the track between two stops for a time, such as Aby Dale 7:00-7:30. May be "
    "repeated, and implies --reorder.",
)
@click.option(
    "--overtake-at",
    multiple=True,
    metavar="STOP",
    help="Allow unplanned overtaking only at this stop, which has a loop. May be repeated, and "
    "implies --reorder.  [default: where the timetable shows a loop]",
)
@click.option(
    "--out",
    type=FILE_PATH,
    metavar="FILE",
    help="With --reorder: write the new timetable as FILE.csv, .xlsx, .zip (GTFS) or .json.",
)
@click.option(
    "--objective",
    type=click.Choice(OBJECTIVES),
    default="linear",
    show_default=True,
    help="The cost to minimise. linear: alpha × knock-on minutes + the weight of the dropped "
    "connections. ratio: (knock-on minutes)^alpha ÷ (1 + the weight of the kept connections). "
    "passengers: the minutes that passengers lose.",
)
@click.option(
    "--alpha",
    type=float,
    default=1,
    show_default=True,
    help="The importance of delay relative to connections; see --objective.",
)
@click.option(
    "--weight",
    metavar="NUMBER|passengers",
    help="The cost of dropping a connection, or its number of passengers. With alpha 1, the unit "
    "is a minute of knock-on delay.  [default: 1]",
)
@click.option(
    "--weights",
    "weights_path",
    type=PATH,
    metavar="FILE",
    help="A table of weights for individual connections, with the columns stop, from_line, to_line "
    "and weight.",
)
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="exact",
    show_default=True,
    help="exact searches for a proven optimum; greedy is faster, and may miss it.",
)
@click.option(
    "--time-limit",
    type=click.FloatRange(min=0),
    default=DEFAULT_TIME_LIMIT,
    show_default=True,
    metavar="SECONDS",
    help="Stop after this time, with the best strategy so far and a lower bound on the cost. "
    "Without this option, --reorder stops after a fixed amount of work.",
)
@click.option(
    "--periods",
    type=click.IntRange(min=1),
    metavar="N",
    help="Count the cost in the first N periods only.  [default: all]",
)
@add_waiting_options()
@add_output_options
def command(
    net: Network,
    delay_texts: tuple[str, ...],
    allow_reordering: bool,
    closed: tuple[tuple[str, str, str], ...],
    overtake_at: tuple[str, ...],
    out: Path | None,
    weight: str | None,
    weights_path: Path | None,
    method: str,
    make_waiting: WaitingFactory,
    output: Output,
    **search_options: Any,
) -> None:
    """Decide which trains wait for a late connection, and in which order trains run.

    INPUT is a timetable with transfers, as for `maxplus analyze`. The best strategy is compared
    with fixed rules: always wait, never wait, and wait for 3 minutes or as the --wait options say.

    \b
    Example:
      maxplus example regional
      maxplus dispatch regional --delay "RE1 Elmstead 0:46=8" --weight 15
      maxplus dispatch regional --delay "RE1 Elmstead 0:46=8" --objective passengers
      maxplus example timetable
      maxplus dispatch timetable.csv --delay "R1 Aldwick 7:02=9" --reorder --out new.csv
    """
    if not delay_texts and not closed:
        raise InputError('give a delay, such as --delay "RE1 Varden 7:02=6"')
    waiting = make_waiting(net)
    if allow_reordering or closed or overtake_at:
        if waiting != Waiting.always() or method != "exact":
            raise InputError(
                "--reorder decides every connection itself, so it takes no --wait or --method"
            )
        if out is not None:
            if not is_timetable_file(out, across=False):
                raise InputError("the file name after --out must end in .csv, .xlsx, .zip or .json")
            validate_output_path(out, "out")
        if is_specified("time_limit"):
            search_options["work_limit"] = None
        day = select_dispatch_network(net, search_options["periods"])
        reordering = reorder(
            day,
            [_parse_day_delay(net, day, text) for text in delay_texts],
            closed=[_parse_closure(*values) for values in closed],
            overtaking=overtake_at or None,
            weights=_resolve_weights(day, weight, weights_path),
            **search_options,
        )
        next_step = (
            "" if out else suggest_output("To write the new timetable", "--out", "dispatched.csv")
        )
        output.emit_result(
            reordering,
            lambda: build_reordering_view(reordering),
            next_step=lambda: next_step,
            files=[OutputFile(out, lambda path: write(reordering.timetable, path))],
        )
        return
    if out is not None:
        raise InputError("--out writes a new order of trains. Add --reorder")
    result = dispatch(
        net,
        parse_delays(net, delay_texts),
        weights=_resolve_weights(net, weight, weights_path),
        method=method,
        rules=DEFAULT_RULES if waiting == Waiting.always() else [waiting],
        **search_options,
    )
    get_decisions = functools.cache(
        lambda: result.worths if output.verbose else compute_screen_decisions(result)
    )
    output.emit_result(
        result,
        lambda: build_dispatch_view(result, get_decisions()),
        next_step=lambda: _suggest_next_step(result, get_decisions()),
    )


def _parse_day_delay(net: Network, day: Network, text: str) -> PrimaryDelay:
    """Parse one value of --delay for `day`. It may also name an event of its pattern `net`."""
    # Rows and periods are those that the other commands show, so they refer to the pattern.
    is_pattern_reference = day is not net and _ROW_OR_PERIOD.search(text) is not None
    try:
        if not is_pattern_reference:
            return parse_delays(day, [text])[0]
    except InputError as error:
        try:
            parse_delays(net, [text])
        except InputError:
            raise error from None
    (delay,) = resolve_primary_delays(net, parse_delays(net, [text]))
    return PatternMap(net, day).convert_delay(delay)


def _parse_closure(from_stop: str, to_stop: str, time_range: str) -> Closure:
    """Parse one value of --closed, whose `time_range` is text such as `7:00-7:30`."""
    if not (match := _TIME_RANGE.fullmatch(time_range)):
        raise InputError(
            f'--closed needs two stops and two times, such as 7:00-7:30, not "{time_range}"'
        )
    return Closure(from_stop, to_stop, match[1], match[2])


def _resolve_weights(
    net: Network, text: str | None, path: Path | None
) -> float | str | NDArray[np.float64] | None:
    """Return the `weights` of a search from --weight (`text`) and --weights (`path`)."""
    default_weight: float | str | None = text
    if text is not None and text != "passengers":
        try:
            default_weight = float(text)
        except ValueError:
            raise InputError(f'--weight "{text}" must be a number or "passengers"') from None
    if path is None:
        return default_weight
    weights = resolve_objective(net, "linear", 1, default_weight).weights
    overrides, warnings = load_transfer_weights(path, net)
    print_warnings(warnings)
    weights[list(overrides)] = list(overrides.values())
    return weights


def _suggest_next_step(result: Dispatch, decisions: pl.DataFrame) -> str:
    """Suggest the smallest weight that holds another train, from the `worth` in `decisions`."""
    min_worth = decisions.filter(pl.col("worth").is_finite(), action="go")["worth"].min()
    if isinstance(min_worth, float) and result.objective == "linear":
        return suggest_options(
            "To give connections more weight", "--weight", str(math.floor(min_worth) + 1)
        )
    if result.network.timetable is not None and result.objective != "ratio":
        return suggest_options("To let trains change their order too", "--reorder")
    return ""
