"""The values that a timetable does not contain, but that building its network requires."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_decimal, format_suggestion
from maxplus._utils.ticks import MAX_DURATION_MINUTES, TICKS_PER_MINUTE
from maxplus._utils.validation import validate_choice, validate_integer, validate_real

type Auto = Literal["auto"]
type Overrides = Mapping[str, Mapping[str, float | None]]

TRANSFER_POLICIES = ("none", "planned", "short", "all")
MINIMA_RULES = ("auto", "hold")
# For these keys, `None` omits the activities.
_NULLABLE_KEYS = ("turnaround", "headway")
# The keys that can be overridden for one line or one stop.
OVERRIDABLE_KEYS = (*_NULLABLE_KEYS, "running", "dwell", "transfer_time")


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The minimum times and the rules by which trips become a network. Times are in minutes.

    "auto" takes the source's value, and where the source has none, the default stated here.

    Attributes:
        turnaround: The minimum time between two trips of a vehicle. The default is 2 to 20,
            depending on the mode and the trip's duration, or 5 for LinTim. `None` links no trips.
        headway: The minimum time between two trains on one track. The default is 2 for rail, 1.5
            for metro and 1 for tram. `None` omits the headways, so trains may change order freely.
        running: The minimum running time in per cent of the scheduled one. The default is 95.
        dwell: The minimum time at a stop. The default is the scheduled time.
        transfers: The transfers that trains wait for: "none"; "planned", those that the source or
            `connections` marks as guaranteed; "short", also any other that has a short wait and is
            no U-turn; or "all", also any other that the source lists.
        transfer_time: The minimum time to change trains. The default is 2.
        short_wait: The maximum wait of a short transfer, in addition to `transfer_time`.
        single_track: Sections on which opposing trains cannot pass, each as the stops at its two
            ends. More stops make a chain of such sections, with a passing loop at each inner stop.
        meet: The minimum time from one train leaving a single track to an opposing one entering it.
        connections: Guaranteed connections, each as (stop, from, to) with names of lines or trips.
        lines: Overrides of turnaround, headway, running, dwell and transfer_time by line, as
            `{"S1": {"turnaround": 6}}`.
        stops: The same overrides by stop, where the key `platforms` also sets the stop's number of
            platforms. A stop's value takes precedence over a line's, and both over the source's.
        minima: What happens where the timetable is tighter than a minimum. "auto" reduces norms to
            the scheduled time, and enforces the minima that the user gave or a calibration
            measured. "hold" enforces all minima.
        tracks: The number of tracks between two stops, as (stop, stop, tracks). It counts both
            directions: 1 is single track, 2 is one for each direction, and 4 is two for each.
        uncoupled: Pairs of lines or trips that do not run coupled, although they have equal times.

    Raises:
        InputError: A value has the wrong type or is out of range.

    Examples:
        >>> import maxplus as mp
        >>> mp.network.Assumptions(headway=3, lines={"S1": {"turnaround": 6}})
        Assumptions(headway=3.0, lines={'S1': {'turnaround': 6.0}})
    """

    turnaround: float | Auto | None = "auto"
    headway: float | Auto | None = "auto"
    running: float | Auto = "auto"
    dwell: float | Auto = "auto"
    transfers: str = "planned"
    transfer_time: float | Auto = "auto"
    short_wait: float = 5
    single_track: Sequence[Sequence[str]] = ()
    meet: float = 0.5
    connections: Sequence[Sequence[str]] = ()
    lines: Overrides = field(default_factory=dict)
    stops: Overrides = field(default_factory=dict)
    minima: str = "auto"
    tracks: Sequence[Sequence[str | int]] = ()
    uncoupled: Sequence[Sequence[str]] = ()

    def __post_init__(self) -> None:
        validate_choice(self.transfers, "transfers", TRANSFER_POLICIES)
        validate_choice(self.minima, "minima", MINIMA_RULES)
        validated: dict[str, Any] = {}
        for key in (*OVERRIDABLE_KEYS, "short_wait", "meet"):
            value = getattr(self, key)
            if not (key in OVERRIDABLE_KEYS and isinstance(value, str) and value == "auto"):
                validated[key] = _validate_setting(key, value, key)
        for key, description, length in (
            ("single_track", "two stops or more", None),
            ("connections", "stop, from and to", 3),
            ("uncoupled", "two lines or trips", 2),
            ("tracks", "two stops and a number", 3),
        ):
            validated[key] = _validate_name_lists(getattr(self, key), key, description, length)
        validated["tracks"] = tuple(
            (start, end, _validate_count(count, f'the tracks between "{start}" and "{end}"'))
            for start, end, count in validated["tracks"]
        )
        validated["lines"] = _validate_overrides(self.lines, "line")
        validated["stops"] = _validate_overrides(self.stops, "stop")
        for key, value in validated.items():
            object.__setattr__(self, key, value)

    def __repr__(self) -> str:
        arguments = (f"{key}={getattr(self, key)!r}" for key in get_overridden_fields(self))
        return f"Assumptions({', '.join(arguments)})"


class Override(NamedTuple):
    """The `value` of one assumption for the line or the stop called `name`.

    `scope` is "line" or "stop". The value is in minutes, or in per cent for "running".
    """

    scope: str
    name: str
    value: float | None


def merge_assumptions(assumptions: Assumptions | None, changes: Mapping[str, Any]) -> Assumptions:
    """Return `assumptions`, or the defaults for `None`, with the fields in `changes` replaced."""
    if assumptions is not None and not isinstance(assumptions, Assumptions):
        raise InputError(f"assumptions must be an Assumptions, not {assumptions!r}")
    names = [entry.name for entry in fields(Assumptions)]
    for key in changes:
        if key not in names:
            raise InputError(f'there is no option "{key}".{format_suggestion(key, names)}')
    return replace(assumptions or Assumptions(), **changes)


def get_overridden_fields(assumptions: Assumptions) -> list[str]:
    """Return the names of the fields that differ from their defaults."""
    defaults = Assumptions()
    names = (entry.name for entry in fields(defaults))
    return [name for name in names if getattr(assumptions, name) != getattr(defaults, name)]


def get_global_value(assumptions: Assumptions, key: str, default: float) -> float | None:
    """Return the field `key`, ignoring overrides by line or stop, or `default` if it is "auto"."""
    value: float | Auto | None = getattr(assumptions, key)
    return default if isinstance(value, str) else value


def list_overrides(assumptions: Assumptions, key: str) -> tuple[Override, ...]:
    """Return the overrides of the field `key`: first those of lines, then those of stops."""
    return tuple(
        Override(scope, name, settings[key])
        for scope, overrides in (("line", assumptions.lines), ("stop", assumptions.stops))
        for name, settings in overrides.items()
        if key in settings
    )


def format_override_suffix(overrides: Iterable[Override]) -> str:
    """Return a suffix such as ` (line S1: 6, stop Bern: none)`, or "" without overrides."""
    text = ", ".join(
        f"{scope} {name}: {'none' if value is None else format_decimal(value)}"
        for scope, name, value in overrides
    )
    return text and f" ({text})"


def resolve_overrides(
    assumptions: Assumptions, key: str, fallback: float | None, lines: pl.Series, stops: pl.Series
) -> NDArray[np.float64]:
    """Return the override of `key` for each pair (`lines[i]`, `stops[i]`), or else `fallback`.

    `None` becomes NaN.
    """
    values = np.full(len(lines), fallback, np.float64)
    for scope, name, value in list_overrides(assumptions, key):
        names = lines if scope == "line" else stops
        values[(names == name).fill_null(False).to_numpy()] = value
    return values


def resolve_minimum_ticks(
    assumptions: Assumptions, key: str, default: float, lines: pl.Series, stops: pl.Series
) -> NDArray[np.int64]:
    """Return the minimum time `key` in ticks for each pair (`lines[i]`, `stops[i]`).

    `default` is the minutes for "auto". The result is −1 where the activity is to be omitted.
    """
    global_value = get_global_value(assumptions, key, default)
    minutes = resolve_overrides(assumptions, key, global_value, lines, stops)
    return np.where(np.isnan(minutes), -1, np.rint(minutes * TICKS_PER_MINUTE)).astype(np.int64)


def check_override_names(assumptions: Assumptions, lines: pl.Series, stops: pl.Series) -> None:
    """Raise `InputError` for an override of a line not in `lines` or of a stop not in `stops`."""
    reject_unknown_names(assumptions.lines, lines, "line")
    reject_unknown_names(assumptions.stops, stops, "stop")


def reject_unknown_names(names: Iterable[str], known_names: pl.Series, noun: str) -> None:
    """Raise `InputError` for the first of `names`, from the assumptions, not in `known_names`.

    `noun` is the kind of entity that the names refer to, such as "stop", for the error message.
    """
    for name in names:
        if not (known_names == name).any():
            candidates = known_names.drop_nulls().unique().sort().head(50_000)
            raise InputError(
                f'the assumptions name the {noun} "{name}", but there is none.'
                + format_suggestion(name, candidates, 3)
            )


def _validate_setting(key: str, value: object, label: str) -> float | None:
    """Return `value` as a valid number for the setting `key`. Errors call it `label`."""
    if value is None and key in _NULLABLE_KEYS:
        return None
    if key == "platforms":
        return _validate_count(value, label)
    if key != "running":
        return validate_real(value, label, 0, MAX_DURATION_MINUTES)
    percent = validate_real(value, label, 0, 100)
    if percent <= 1:
        raise InputError(f"{label} is in per cent of the scheduled time: write 95, not 0.95")
    return percent


def _validate_count(value: object, label: str) -> int:
    """Return a number of tracks or platforms from 1 to 100, given as an integer or as digits.

    Any other `value` raises `InputError`, whose message calls the setting `label`.
    """
    count = int(value) if isinstance(value, str) and re.fullmatch(r"[0-9]{1,9}", value) else value
    return validate_integer(count, label, 1, 100)


def _validate_overrides(overrides: object, scope: str) -> Overrides:
    """Return a validated copy of `Assumptions.lines` or `.stops`; `scope` is "line" or "stop"."""
    if not isinstance(overrides, Mapping) or not all(
        isinstance(settings, Mapping) for settings in overrides.values()
    ):
        raise InputError(
            f'{scope}s must be like {{"name": {{"turnaround": 6}}}}, not {overrides!r}'
        )
    keys = (*OVERRIDABLE_KEYS, "platforms") if scope == "stop" else OVERRIDABLE_KEYS
    return {
        str(name): {
            validate_choice(key, f'a setting of {scope} "{name}"', keys): _validate_setting(
                key, value, f'{key} of {scope} "{name}"'
            )
            for key, value in settings.items()
        }
        for name, settings in overrides.items()
    }


def _validate_name_lists(
    name_lists: object, label: str, item_description: str, length: int | None
) -> tuple[tuple[str, ...], ...]:
    """Return lists of names as tuples of text. Each has `length` items, or 2 or more if `None`.

    Otherwise `InputError` says that each item of the setting `label` must be a list of
    `item_description`.
    """
    if isinstance(name_lists, str) or not isinstance(name_lists, Iterable):
        raise InputError(f"{label} must be a list of lists of names, not {name_lists!r}")
    items = list(name_lists)
    for item in items:
        if not isinstance(item, list | tuple) or len(item) < 2 or length not in (None, len(item)):
            raise InputError(
                f"each item of {label} must be a list of {item_description}, not {item!r}"
            )
    return tuple(tuple(map(str, item)) for item in items)
