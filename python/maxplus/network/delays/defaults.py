"""The random delays that apply without a calibration.

benches/fit_default_delays.py fits them, and docs/delays.md says to which records.
"""

from collections.abc import Iterable

import numpy as np

from maxplus._utils.errors import InputError
from maxplus.network.delays.model import DelayModel
from maxplus.network.delays.random import (
    START,
    RandomDelay,
    build_random_model,
    filter_applicable_delays,
    match_delays,
)
from maxplus.network.network import Network

# An inferred turnaround is the shortest layover that the timetable allows, and real vehicles mostly
# have a longer one. In records, it passes delay on in 0 to 25% of cases, depending on the line.
INFERRED_TURNAROUND_PROBABILITY = 0.25

DEFAULT_RUN_DELAY = RandomDelay.exponential(0.87, per_hour=3.7, kind="run")
# A later item overrides an earlier one, so modes without records of their own use those of rail.
DEFAULT_DELAYS = (
    DEFAULT_RUN_DELAY,
    RandomDelay(kind=START, mean=3.5, probability=0.095),
    RandomDelay(kind="run", mode="metro", mean=0.225, per_hour=13),
    RandomDelay(kind=START, mode="metro", mean=1.6, probability=0.88),
    RandomDelay(kind="run", mode="tram", mean=0.175, per_hour=17),
    RandomDelay(kind=START, mode="tram", mean=1.6, probability=0.68),
    RandomDelay(kind="turnaround", link_probability=INFERRED_TURNAROUND_PROBABILITY),
)


def select_default_delays(net: Network) -> tuple[RandomDelay, ...]:
    """Return the `DEFAULT_DELAYS` that some activity or first departure of `net` uses."""
    delays = filter_applicable_delays(net, DEFAULT_DELAYS)
    use_counts = np.bincount(match_delays(net, delays).rule + 1)[1:]
    return tuple(delays[index] for index in np.flatnonzero(use_counts))


def build_default_random_model(net: Network) -> DelayModel:
    """Return the model of the default delays of `net`, even if it has a calibration."""
    return build_random_model(net, net.get_cached(select_default_delays))


def resolve_random_delays(
    net: Network, delays: RandomDelay | Iterable[RandomDelay] | None
) -> tuple[RandomDelay, ...]:
    """Validate the argument `delays` of `simulate`. `None` gives the applicable defaults."""
    if delays is None:
        return net.get_cached(select_default_delays)
    items = tuple(delays) if isinstance(delays, Iterable) else (delays,)
    if not all(isinstance(delay, RandomDelay) for delay in items):
        raise InputError(
            "delays must be a RandomDelay, such as RandomDelay.exponential(1), or a list of them"
        )
    return items
