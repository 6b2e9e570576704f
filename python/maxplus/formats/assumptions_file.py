"""Reading `Assumptions` from a TOML file, and writing the railway of a network as one."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import tomli_w

from maxplus._io.atomic_write import AnyPath, replace_atomically
from maxplus._io.document import Section, read_document, to_duration, to_number, to_text
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.network.assumptions import OVERRIDABLE_KEYS, Assumptions, list_overrides
from maxplus.network.builder.stored_railway import StoredRailway
from maxplus.network.infrastructure import Infrastructure
from maxplus.timetable.trip_data import TripData

# Version 2 adds `sections` and `stops`.
_VERSION = 2
_SETTING_KEYS = (*OVERRIDABLE_KEYS, "short_wait", "meet")
# The keys whose value is a list of lists, each with an example for the error message.
_LIST_EXAMPLES = {"single_track": '"A", "B"', "tracks": '"A", "B", 2', "uncoupled": '"S1", "S2"'}

_HEADER = """\
# The railway that maxplus inferred. Correct it, and pass it back with --assumptions.
# Times are in minutes. "auto" takes the source's value, or else the default."""
_EXPLANATIONS = {
    "running": "the minimum running time, in per cent of the scheduled one",
    "dwell": "the minimum time at a stop",
    "turnaround": "the minimum time between two trips of a vehicle",
    "headway": "the minimum time between two trains on one track",
    "meet": "the time to clear a single track or a platform",
    "minima": '"auto" fits norms to the timetable, and "hold" does not',
    "transfers": 'those that trains wait for: "none", "planned", "short" or "all"',
    "transfer_time": "the minimum time to change trains",
    "short_wait": "the longest wait of a short transfer",
}
_SECTIONS_COMMENT = """\
# The tracks in both directions together. Sections not listed in this file are double track.
# A number applies once it differs from `inferred`, or if `inferred` is left out."""
_STOPS_COMMENT = """\
# The platforms in all directions together, with the tracks on which trains pass.
# Stops that are not listed have one in each direction, or on single track one, or two at a loop."""
_COUPLINGS_COMMENT = """\
# Trains of these lines have equal times, so they are assumed to run coupled there.
# Remove the # before a pair that does not."""


class MinimaRuleReplaced(Diagnostic, code="minima_rule_replaced", severity="warning"):
    """The assumptions `file` has the rule "fit", which only stored files can contain."""

    file: str

    def __str__(self) -> str:
        return (
            f'{self.file}: minima = "fit" is no longer supported, and is read as "auto". Given and '
            "measured minima are now enforced, so where the timetable is tighter than one of them "
            "it has a violation instead of a conflict. Remove the line to silence this warning."
        )


def read_assumptions(path: str | os.PathLike[str]) -> tuple[Assumptions, tuple[Diagnostic, ...]]:
    """Return the assumptions of the file at `path`, and the warnings from reading it."""
    document = read_document(path)
    document.reject_unknown_keys(
        "version",
        *_SETTING_KEYS,
        *_LIST_EXAMPLES,
        "transfers",
        "minima",
        "connection",
        "sections",
        "stops",
        "line",
        "stop",
    )
    document.get_version(_VERSION)
    diagnostics = document.diagnostics
    fields: dict[str, Any] = {
        key: document.get(key, parse_setting) for key in _SETTING_KEYS if key in document
    }
    fields["transfers"] = document.get_text("transfers", "planned")
    fields["minima"] = document.get_text("minima", "auto")
    if fields["minima"] == "fit":
        fields["minima"] = "auto"
        diagnostics += (MinimaRuleReplaced(file=document.file_name),)
    for key, example in _LIST_EXAMPLES.items():
        fields[key] = document.get_list(
            key, partial(_parse_name_list, f"{key} = [[{example}]]"), []
        )
    connections = document.get_sections("connection", optional=True)
    fields["connections"] = [_parse_connection(section) for section in connections]
    for scope in ("line", "stop"):
        sections = document.get_section(scope, optional=True)
        fields[f"{scope}s"] = {
            name.strip(): _parse_overrides(sections.get_section(name)) for name in sections
        }
    fields["tracks"][:0] = _iter_corrections(document, "sections", "tracks", "from", "to")
    for stop, count in _iter_corrections(document, "stops", "platforms", "stop"):
        fields["stops"].setdefault(stop, {}).setdefault("platforms", count)
    return document.call_with_location(Assumptions, **fields), diagnostics


def parse_setting(value: object, name: str) -> float | str | None:
    """Parse the assumption `name` from a file or a flag: a duration, "auto", or "none" for `None`.

    The assumption "running" is a percentage instead of a duration.
    """
    if isinstance(value, str) and (keyword := value.strip().lower()) in ("none", "auto"):
        return None if keyword == "none" else keyword
    if name == "running":
        return to_number(value.rstrip("% ") if isinstance(value, str) else value, name)
    return to_duration(value, name)


def write_assumptions(stored: StoredRailway, railway: Infrastructure, path: AnyPath) -> None:
    """Write `stored.assumptions`, and its `railway` where that is more than plain double track.

    An inferred count is written twice. The reader applies it only once the two differ. A given
    count is written once, and before those, so that a later correction takes precedence.
    """
    assumptions = stored.assumptions
    lines = [_HEADER, f"version = {_VERSION}", ""]
    for key, explanation in _EXPLANATIONS.items():
        value = getattr(assumptions, key)
        lines.append(f"{key} = {_format_toml(value)}".ljust(24) + f"# {explanation}")
    if assumptions.single_track:
        lines.append(f"single_track = {_format_toml(assumptions.single_track)}")

    lines += ["", _SECTIONS_COMMENT, "sections = ["]
    for start, end, tracks in assumptions.tracks:
        lines.append(f"  {_format_toml({'from': start, 'to': end, 'tracks': tracks})},")
    for start, end, tracks, origin, share in railway.list_notable_stretches().iter_rows():
        if origin != "given":
            entry = _format_toml({"from": start, "to": end, "tracks": tracks, "inferred": tracks})
            note = "" if share is None else f"  # may be single: {share:.0%} occupied if so"
            lines.append(f"  {entry},{note}")
    lines += ["]", "", _STOPS_COMMENT, "stops = ["]
    for _, stop, platforms in list_overrides(assumptions, "platforms"):
        lines.append(f"  {_format_toml({'stop': stop, 'platforms': platforms})},")
    for stop, platforms, origin, can_overtake in railway.list_notable_stops().iter_rows():
        if origin != "given":
            entry = _format_toml({"stop": stop, "platforms": platforms, "inferred": platforms})
            lines.append(f"  {entry},{'  # trains can pass' * can_overtake}")
    lines += ["]", "", _COUPLINGS_COMMENT, "uncoupled = ["]
    lines += (f"  {_format_toml(pair)}," for pair in assumptions.uncoupled)
    lines += (
        f"  # {_format_toml(pair)}," for pair in _list_coupled_names(stored.trip_data, railway)
    )
    lines.append("]")

    tables: dict[str, Any] = {}
    for key in OVERRIDABLE_KEYS:
        for scope, name, value in list_overrides(assumptions, key):
            settings = tables.setdefault(scope, {}).setdefault(name, {})
            settings[key] = "none" if value is None else value
    keys = "stop", "from", "to"
    connections = [dict(zip(keys, entry, strict=True)) for entry in assumptions.connections]
    if connections:
        lines += ["", f"connection = {_format_toml(connections)}"]
    lines += ["", tomli_w.dumps(tables)]
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(("\n".join(lines).rstrip() + "\n").encode())


def _list_coupled_names(trip_data: TripData, railway: Infrastructure) -> list[tuple[str, ...]]:
    """Return the distinct pairs of lines that run coupled."""
    line_by_trip = dict(trip_data.trips["name", "line"].iter_rows())
    pairs = (
        tuple(sorted(line_by_trip.get(trip, trip) for trip in pair))
        for pair in railway.couplings["trip", "with_trip"].iter_rows()
    )
    return list(dict.fromkeys(pairs))


def _format_toml(value: object) -> str:
    """Return `value` as TOML on one line. `None` becomes "none"."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_format_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_format_toml, value))}]"
    return tomli_w.dumps({"key": "none" if value is None else value}).removeprefix("key = ")[:-1]


def _iter_corrections(
    document: Section, key: str, count_key: str, *name_keys: str
) -> Iterator[list[Any]]:
    """Yield the names and the count of each entry of the list `key` that is not as `inferred`."""
    for entry in document.get_sections(key, optional=True):
        entry.reject_unknown_keys(*name_keys, count_key, "inferred")
        names, count = (
            list(map(entry.get_text, name_keys)),
            entry.get_integer(count_key, min_value=1),
        )
        if count != entry.get_integer("inferred", None):
            yield [*names, count]


def _parse_name_list(example: str, value: object, name: str) -> list[str]:
    """Return the list `value` of the key `name` as text. An error shows the TOML `example`."""
    if not isinstance(value, list):
        raise InputError(f"{name} must be a list of stops or names. Write {example}")
    return [to_text(item, name) for item in value]


def _parse_connection(section: Section) -> list[str]:
    """Return the stop, the feeder line and the waiting line of a [[connection]]."""
    section.reject_unknown_keys("stop", "from", "to")
    return [section.get_text(key) for key in ("stop", "from", "to")]


def _parse_overrides(section: Section) -> dict[str, Any]:
    """Return the assumptions that a section [line.NAME] or [stop.NAME] overrides."""
    section.reject_unknown_keys(*OVERRIDABLE_KEYS, "platforms")
    return {
        key: section.get_integer(key) if key == "platforms" else section.get(key, parse_setting)
        for key in section
    }
