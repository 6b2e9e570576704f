"""Rules for waiting at transfers (De Vries, De Schutter and De Moor, 1998, section 4)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_decimal
from maxplus._utils.ticks import MAX_MINUTES, to_tick_array
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.network.delays.timetable import validate_period
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network

_MAX_CACHED_RULES = 8
_LIMITS_TYPE_ERROR = "limits must be like {row of a transfer: minutes}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Waiting:
    """A rule for how long trains wait for late feeders. It applies only to `transfer` activities.

    Create a rule with `always`, `never`, `up_to` or `within`.

    Attributes:
        limit: The maximum minutes that a train waits past its scheduled time, or `math.inf`.
        limits: Pairs of a transfer's row and a limit that overrides `limit` for it.
        foresight: Whether a train does not wait at all for a feeder that will exceed the limit.
    """

    limit: float = math.inf
    limits: tuple[tuple[int, float], ...] = ()
    foresight: bool = False

    def __post_init__(self) -> None:
        try:
            overrides = dict(self.limits)
        except TypeError, ValueError:
            raise InputError(_LIMITS_TYPE_ERROR) from None
        limits = sorted(
            (
                validate_integer(row, "a transfer's row", 0, 2**31),
                _validate_limit(minutes, f"limits[{row}]"),
            )
            for row, minutes in overrides.items()
        )
        object.__setattr__(self, "limit", _validate_limit(self.limit, "the time to wait"))
        object.__setattr__(self, "limits", tuple(limits))
        object.__setattr__(self, "foresight", bool(self.foresight))

    @classmethod
    def always(cls) -> Waiting:
        """Wait for every feeder, whatever its delay.

        Returns:
            The rule, under which no transfer is missed.
        """
        return cls()

    @classmethod
    def never(cls) -> Waiting:
        """Wait for no feeder.

        Returns:
            The rule, which gives the smallest delays of all rules.
        """
        return cls(limit=0)

    @classmethod
    def up_to(cls, minutes: float, *, limits: Mapping[int, float] | None = None) -> Waiting:
        """Wait until the feeder arrives or the limit is reached, even if the transfer then fails.

        Args:
            minutes: The maximum time to wait past the scheduled departure, or `math.inf`.
            limits: Minutes by the row of a transfer, which override `minutes` for it.

        Returns:
            The rule.

        Raises:
            InputError: A time is negative, too large or not a number, or `limits` is not a mapping
                with non-negative integer keys.
        """
        return cls(limit=minutes, limits=_to_limit_pairs(limits))

    @classmethod
    def within(cls, minutes: float, *, limits: Mapping[int, float] | None = None) -> Waiting:
        """Wait only for a feeder whose passengers will arrive within the limit.

        Args:
            minutes: The maximum time to wait past the scheduled departure, or `math.inf`.
            limits: Minutes by the row of a transfer, which override `minutes` for it.

        Returns:
            The rule.

        Raises:
            InputError: A time is negative, too large or not a number, or `limits` is not a mapping
                with non-negative integer keys.
        """
        return cls(limit=minutes, limits=_to_limit_pairs(limits), foresight=True)

    def __str__(self) -> str:
        if self.limit in (0, math.inf):
            rule = "always wait" if self.limit else "never wait"
        elif self.foresight:
            rule = f"wait only for a feeder that comes within {format_decimal(self.limit)} min"
        else:
            rule = f"wait up to {format_decimal(self.limit)} min"
        overrides = format_count(len(self.limits), "connection with its", "connections with their")
        return f"{rule}, except for {overrides} own limit" if self.limits else rule

    def __repr__(self) -> str:
        return f"<Waiting: {self}>"


def _validate_limit(minutes: object, name: str) -> float:
    """Return `minutes` as a non-negative float, which may be `inf`."""
    if isinstance(minutes, float) and minutes == math.inf:
        return math.inf
    return validate_real(minutes, name, 0, MAX_MINUTES)


def _to_limit_pairs(limits: Mapping[int, float] | None) -> tuple[tuple[int, float], ...]:
    """Convert minutes by the row of a transfer to the pairs of `Waiting.limits`."""
    if limits is not None and not isinstance(limits, Mapping):
        raise InputError(_LIMITS_TYPE_ERROR)
    return () if limits is None else tuple(limits.items())


_ALWAYS_WAIT = Waiting.always()


def validate_waiting(waiting: Waiting | None) -> Waiting:
    """Return `waiting` if it is a rule, and `Waiting.always()` for `None`."""
    if waiting is not None and not isinstance(waiting, Waiting):
        raise InputError(f"waiting must be a rule such as Waiting.up_to(3), not {waiting!r}")
    return waiting or _ALWAYS_WAIT


def validate_transfer_row(net: Network, row: int) -> None:
    """Raise `InputError` unless activity `row` of `net` is a transfer."""
    kinds = net.graph.kind
    if kinds[validate_integer(row, "a transfer's row", 0, len(kinds) - 1)] != TRANSFER:
        label = net.format_activity_label(row)
        raise InputError(f"activity {row} is {label}, but only a transfer can be dropped")


def validate_limit_rows(net: Network, waiting: Waiting) -> None:
    """Raise `InputError` unless each row in `waiting.limits` is a transfer of `net`."""
    for row, _ in waiting.limits:
        validate_transfer_row(net, row)


def validate_dropped_transfers(
    net: Network, dropped: Iterable[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Return `dropped` as a list, if each item is a transfer's row and its feeder's period."""
    try:
        pairs = [(row, period) for row, period in dropped]
    except TypeError, ValueError:
        raise InputError("dropped must be a list of (row of a transfer, period)") from None
    for row, period in pairs:
        validate_transfer_row(net, row)
        validate_period(net, period, "the period of a dropped transfer")
    return pairs


def compute_waiting_limits(net: Network, waiting: Waiting) -> NDArray[np.int64]:
    """Return each activity's waiting limit in ticks or `core.UNLIMITED`; empty for no limits."""
    if waiting.limit == math.inf and not waiting.limits:
        return np.empty(0, np.int64)
    limits = np.where(net.graph.kind == TRANSFER, waiting.limit, math.inf)
    validate_limit_rows(net, waiting)
    for row, minutes in waiting.limits:
        limits[row] = minutes
    is_unlimited = np.isinf(limits)
    ticks = to_tick_array(np.where(is_unlimited, 0, limits), "limits")
    return np.where(is_unlimited, core.UNLIMITED, ticks)


def get_core_waiting(net: Network, waiting: Waiting | None) -> core.WaitingRule:
    """Return the core's form of `waiting`, which is cached since it has a limit per activity."""
    waiting, cache = validate_waiting(waiting), net.get_cached(_create_rule_cache)
    core_waiting = cache.get(waiting)
    if core_waiting is None:
        if len(cache) >= _MAX_CACHED_RULES:
            cache.clear()
        limits = compute_waiting_limits(net, waiting)
        core_waiting = cache[waiting] = core.WaitingRule(limits, waiting.foresight)
    return core_waiting


def _create_rule_cache(net: Network) -> dict[Waiting, core.WaitingRule]:
    """Return an empty cache, which `Network.get_cached` attaches to `net`."""
    return {}
