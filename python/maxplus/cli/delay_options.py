"""The options for primary delays and for the rule by which trains wait for connections."""

import functools
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from maxplus._utils.errors import InputError
from maxplus.cli.event_lookup import find_event
from maxplus.cli.messages import print_warnings
from maxplus.cli.parameters import PATH, Callback, Decorator, parse_minutes
from maxplus.formats.analysis_tables import load_waiting_limits
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.delays.waiting import Waiting
from maxplus.network.network import Network

# The limits of single connections are resolved against a network.
type WaitingFactory = Callable[[Network], Waiting]

delay_option = click.option(
    "--delay",
    "delay_texts",
    multiple=True,
    metavar="EVENT=MINUTES",
    help="A primary delay. EVENT is an arrival or a departure, given by its name or by line or "
    'trip, stop and time: "RE1 Varden 7:02=6". "EVENT@2=6" delays it in period 2, and '
    '"EVENT -> EVENT=6" lengthens the activity between two events. May be repeated.',
)


def parse_delays(net: Network, texts: Iterable[str]) -> list[PrimaryDelay]:
    """Return the primary delays on `net` that the values of --delay describe."""
    # Raises for a network without times, by which events could not be looked up.
    get_core_timetable(net)
    return [_parse_delay(net, text) for text in texts]


def _parse_delay(net: Network, text: str) -> PrimaryDelay:
    """Parse `EVENT[@PERIOD]=MINUTES` or `EVENT -> EVENT[@PERIOD]=MINUTES`."""
    subject, separator, amount = text.rpartition("=")
    if not separator or not subject.strip():
        raise InputError(
            f'--delay "{text}" must be an event and minutes, such as "RE1 Varden 7:02=6"'
        )
    minutes, subject, period = parse_minutes(amount, f'--delay "{text}"'), subject.strip(), None
    # An event's own name may contain "@" or "->".
    names = net.events["name"]
    if subject not in names and (match := re.fullmatch(r"(.*\S)\s*@\s*([0-9]{1,12})", subject)):
        subject, period = match[1], int(match[2])
    ends = [subject] if subject in names else re.split(r"\s*(?:->|→)\s*", subject, maxsplit=1)
    start = find_event(net, ends[0])
    if period is None:
        period = start.period or 0
    if len(ends) == 1:
        return PrimaryDelay(minutes, event=net.get_event_names([start.event])[0], period=period)
    end = find_event(net, ends[1], preferred_type="arrival")
    source, target = net.get_event_names([start.event, end.event])
    return PrimaryDelay(minutes, activity=_find_activity(net, source, target), period=period)


def _find_activity(net: Network, source: str, target: str) -> int:
    """Return the activity between two events; of several, a run, dwell or turnaround.

    `source` and `target` are event names, and the result is an activity index.
    """
    for kind in ("run", "dwell", "turnaround"):
        try:
            return net.activity(source, target, kind)
        except InputError:
            continue
    return net.activity(source, target)


def add_waiting_options(default: str = "always") -> Decorator:
    """Return a decorator that adds the --wait options, with this `default` for --wait.

    The command receives a `WaitingFactory` as `make_waiting`.
    """

    def add_options(callback: Callback) -> Callback:
        @click.option(
            "--wait",
            metavar="always|never|MINUTES",
            help="How long a train waits for a late train that it connects from.  "
            f"[default: {default}]",
        )
        @click.option(
            "--wait-within",
            metavar="MINUTES",
            help="Instead of --wait: a train waits only if that delays it by at most this time.",
        )
        @click.option(
            "--wait-limits",
            type=PATH,
            metavar="FILE",
            help="A table of waiting limits for individual connections, with the columns stop, "
            "from_line, to_line and max_wait.",
        )
        @functools.wraps(callback)
        def run_command(
            *, wait: str | None, wait_within: str | None, wait_limits: Path | None, **params: Any
        ) -> None:
            if wait is not None and wait_within is not None:
                raise InputError("give --wait or --wait-within, not both")
            if wait_within is not None:
                make_rule, limit = Waiting.within, _parse_wait_limit(wait_within, "--wait-within")
            else:
                make_rule = Waiting.up_to
                limit = _parse_wait_limit(default if wait is None else wait, "--wait")

            def make_waiting(net: Network) -> Waiting:
                if wait_limits is None:
                    return make_rule(limit)
                limits, warnings = load_waiting_limits(wait_limits, net)
                print_warnings(warnings)
                return make_rule(limit, limits=limits)

            callback(make_waiting=make_waiting, **params)

        return run_command

    return add_options


def _parse_wait_limit(text: str, flag: str) -> float:
    """Parse "always", "never" or a duration into minutes.

    "always" is infinity, and "never" is 0. `flag` names the option in error messages.
    """
    limit = {"always": math.inf, "never": 0.0}.get(text.strip().lower())
    return parse_minutes(text, flag) if limit is None else limit
