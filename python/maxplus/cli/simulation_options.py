"""The options for random delays and for running a simulation."""

import functools
from collections.abc import Callable, Generator
from contextlib import contextmanager
from copy import replace
from pathlib import Path
from typing import Any

import click

from maxplus._io.parse import parse_number
from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_real
from maxplus.cli.delay_options import WaitingFactory, add_waiting_options
from maxplus.cli.messages import print_warning, print_warnings, show_progress
from maxplus.cli.parameters import PATH, Callback, Decorator, apply_options, parse_minutes
from maxplus.formats.analysis_tables import load_random_delays
from maxplus.network.delays.defaults import DEFAULT_RUN_DELAY, select_default_delays
from maxplus.network.delays.random import (
    MAX_MEAN,
    MAX_SHARE,
    RandomDelay,
    filter_applicable_delays,
)
from maxplus.network.delays.simulation import Simulation, simulate
from maxplus.network.graph import EVENT_TYPES
from maxplus.network.network import Network

type Simulator = Callable[[Network], Simulation]
# `None` selects the network's calibration, or else the default delays.
type DelayFactory = Callable[[Network], tuple[RandomDelay, ...] | None]

_CONNECT_TIMEOUT_SECONDS = 10
# Dwells have no delay by default. This supplies the value that a dwell option leaves open.
_DWELL_DELAY = RandomDelay.exponential(0.5, probability=0.1, kind="dwell")

_DELAY_OPTIONS = (
    click.option(
        "--run-delay",
        metavar="MINUTES|PERCENT%",
        help="The mean size of a random delay on a run between two stops. A percentage is of the "
        "run's minimum time. Each run and dwell option changes one value of the default delays, "
        "which then replace those of --calibration.  "
        f"[default: by mode, {DEFAULT_RUN_DELAY.mean:g} for rail]",
    ),
    click.option(
        "--run-probability",
        metavar="P",
        help="The probability that a run is delayed, such as 0.2 or 20%.  "
        f"[default: by mode, {DEFAULT_RUN_DELAY.per_hour:g} delays per hour of running for rail]",
    ),
    click.option(
        "--dwell-delay",
        metavar="MINUTES|PERCENT%",
        help="The mean size of a random delay at a stop. A percentage is of the minimum dwell "
        f"time.  [default: no such delays, or {_DWELL_DELAY.mean:g} with --dwell-probability]",
    ),
    click.option(
        "--dwell-probability",
        metavar="P",
        help="The probability that a train is delayed at a stop.  "
        f"[default: 0, or {_DWELL_DELAY.probability:g} with --dwell-delay]",
    ),
    click.option(
        "--observed",
        type=PATH,
        metavar="FILE",
        help="A table of observed delays by kind, line and stop, which replace the default delays. "
        "`maxplus example observed` writes one.",
    ),
)


def _make_count_option(flag: str, default: int | None, text: str, minimum: int = 1) -> Decorator:
    """Return the integer option `flag` with the help `text`, which rejects under `minimum`."""
    value_type = click.IntRange(min=minimum)
    return click.option(
        flag, type=value_type, default=default, show_default=True, metavar="N", help=text
    )


_SIMULATION_OPTIONS = (
    _make_count_option("--runs", 1000, "The number of independent simulation runs."),
    _make_count_option("--periods", 10, "The number of periods that each run measures."),
    _make_count_option(
        "--warmup", None, "The number of periods simulated before those; by default three hours.", 0
    ),
    _make_count_option("--seed", 1, "The seed of the random numbers.", 0),
    click.option(
        "--threshold",
        "thresholds",
        multiple=True,
        metavar="MINUTES",
        help="An arrival or departure counts as punctual up to this delay. May be repeated.  "
        "[default: 3 and 5]",
    ),
    click.option(
        "--event-type", type=click.Choice(EVENT_TYPES), help="Measure only the events of this type."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)


def _parse_share(text: str, flag: str, max_share: float) -> float:
    """Parse a share such as `0.2` or `20%`. An error names `flag`.

    The result is a fraction, 0.2 for both of these, from 0 to `max_share`.
    """
    text = text.strip()
    try:
        share = parse_number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError as error:
        raise InputError(f'{flag}: "{text}" {error}') from None
    return validate_real(share, flag, 0, max_share)


def _override_delay(
    default: RandomDelay, size: str | None, probability: str | None
) -> RandomDelay | None:
    """Return `default` with its mean and probability replaced by the texts of two options.

    `size` is --run-delay or --dwell-delay, and `probability` the matching --…-probability. The
    result is `None` if the user gave neither.
    """
    if size is None and probability is None:
        return None
    delay, option = default, "--dwell" if default.kind == "dwell" else "--run"
    size_flag = f"{option}-delay"
    if probability is not None:
        chance = _parse_share(probability, f"{option}-probability", 1)
        delay = replace(delay, probability=chance, per_hour=None)
    if size is None:
        return delay
    if not size.strip().endswith("%"):
        return replace(
            delay, mean=validate_real(parse_minutes(size, size_flag), size_flag, 0, MAX_MEAN)
        )
    return replace(delay, mean=None, share=_parse_share(size, size_flag, MAX_SHARE))


def add_random_delay_options(callback: Callback) -> Callback:
    """Add the options for random delays to a command, which receives `make_delays`."""

    @functools.wraps(callback)
    def run_command(*, observed: Path | None, **params: Any) -> None:
        run_delay, run_probability = params.pop("run_delay"), params.pop("run_probability")
        dwell_delay, dwell_probability = params.pop("dwell_delay"), params.pop("dwell_probability")
        run = _override_delay(DEFAULT_RUN_DELAY, run_delay, run_probability)
        dwell = _override_delay(_DWELL_DELAY, dwell_delay, dwell_probability)

        def make_delays(net: Network) -> tuple[RandomDelay, ...] | None:
            if observed is not None:
                overrides = filter_applicable_delays(net, filter(None, (run, dwell)))
                observed_delays, warnings = load_random_delays(observed, net)
                print_warnings(warnings)
                return (*overrides, *observed_delays)
            if run is None and dwell is None:
                return None
            delays = [
                _override_delay(delay, run_delay, run_probability) or delay
                if delay.per_hour
                else delay
                for delay in select_default_delays(net)
            ]
            return filter_applicable_delays(net, filter(None, (*delays, dwell)))

        callback(make_delays=make_delays, **params)

    return apply_options(_DELAY_OPTIONS, run_command)


@contextmanager
def _connect_to_scheduler(address: str | None) -> Generator[Any]:
    """Yield a Dask client for the scheduler at `address`, or `None` without an address."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "maxplus[dask]"') from None
    try:
        client = Client(address.strip(), timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f'--scheduler: no Dask scheduler answers at "{address}": {error}'
        ) from None
    with client:
        if not client.nthreads():
            print_warning("the cluster has no workers yet, so the simulation waits for one.")
        yield client


def add_simulation_options(callback: Callback) -> Callback:
    """Add all options of a simulation to a command, which receives `run_simulation`."""

    @add_random_delay_options
    @add_waiting_options()
    @functools.wraps(callback)
    def run_command(
        *, make_waiting: WaitingFactory, make_delays: DelayFactory, **params: Any
    ) -> None:
        options = {
            key: params.pop(key) for key in ("runs", "periods", "warmup", "seed", "event_type")
        }
        address = params.pop("scheduler")
        if thresholds := params.pop("thresholds"):
            options["thresholds"] = [parse_minutes(text, "--threshold") for text in thresholds]

        def run_simulation(net: Network) -> Simulation:
            delays, waiting = make_delays(net), make_waiting(net)
            with (
                _connect_to_scheduler(address) as client,
                show_progress("Simulating") as report_progress,
            ):
                return simulate(
                    net,
                    delays=delays,
                    waiting=waiting,
                    executor=client,
                    progress=report_progress,
                    **options,
                )

        callback(run_simulation=run_simulation, **params)

    return apply_options(_SIMULATION_OPTIONS, run_command)
