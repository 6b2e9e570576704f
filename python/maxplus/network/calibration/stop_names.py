"""Matching of a network's stops to those of the records, by name."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_list
from maxplus.network.network import Network

_MAX_SUGGESTIONS = 5
# Limits on the names that are compared to find suggestions.
_MAX_COMPARED_UNKNOWN, _MAX_COMPARED_UNUSED = 50, 5000


class UnknownStops(Diagnostic, code="calibration_unknown_stops", severity="warning"):
    """The network's `stops` are absent from the records, and their `unused_stops` from it.

    `suggestions` pairs some of `stops` with a similar name among `unused_stops`.
    """

    stops: tuple[str, ...]
    unused_stops: tuple[str, ...]
    suggestions: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        names = format_list(f'"{name}"' for name in self.stops)
        message = f"The calibration does not know {format_count(len(self.stops), 'stop')}: {names}."
        if not self.unused_stops:
            return message
        hint = "; ".join(f'"{name}" may be "{other}"' for name, other in self.suggestions)
        hint = hint or "It has " + format_list(f'"{name}"' for name in self.unused_stops)
        return (
            f"{message} {hint}. Map names with `maxplus calibrate --stops FILE`, or "
            "`Calibration.renamed`."
        )


def _normalize_name(name: str) -> str:
    """Remove case, accents, spaces and punctuation from `name`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def match_stops(net: Network, recorded_stops: Sequence[str]) -> tuple[IntArray, list[str]]:
    """Return each event's index into `recorded_stops` or −1, and the names of the unmatched stops.

    A stop matches by its exact name, by its normalised name, or by its ID in a feed.
    """
    index_by_name = {_normalize_name(name) or name: i for i, name in enumerate(recorded_stops)}
    # Stations of one name have their ids appended.
    matches = enumerate(re.fullmatch(r".+ \((\d{4,})\)", name) for name in recorded_stops)
    index_by_name |= {match[1]: i for i, match in matches if match}
    index_by_name |= {name: i for i, name in enumerate(recorded_stops)}
    labels, stop_of_event = net.event_labels, np.full(net.graph.event_count, -1)
    if labels is None or "stop" not in labels.columns:
        return stop_of_event, []
    stops = None if net.timetable is None else net.timetable.trip_data.stops
    id_by_name: dict[str, str] = {}
    if stops is not None and "id" in stops.columns:
        id_by_name = dict(stops.select("name", "id").rows())

    def find_index(name: str) -> int:
        keys = (name, _normalize_name(name), id_by_name.get(name, name))
        return next((index_by_name[key] for key in keys if key in index_by_name), -1)

    for column in (labels[name] for name in ("stop_id", "stop") if name in labels.columns):
        if column.dtype != pl.Enum:
            column = column.cast(pl.Enum(column.drop_nulls().unique(maintain_order=True)))
        assert isinstance(column.dtype, pl.Enum)
        index_by_code = np.array([*map(find_index, column.dtype.categories.to_list()), -1])
        indices = index_by_code[column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()]
        stop_of_event = np.where(indices < 0, stop_of_event, indices)
    unknown = labels["stop"].filter(stop_of_event < 0).drop_nulls().unique(maintain_order=True)
    return stop_of_event, unknown.cast(pl.String).to_list()


def describe_unknown_stops(unknown: Sequence[str], unused: Sequence[str]) -> UnknownStops:
    """Return the warning for the `unknown` stops, with suggestions from the `unused` ones."""
    candidates = {_normalize_name(name): name for name in unused[:_MAX_COMPARED_UNUSED]}
    suggestions = [
        (name, candidates[similar])
        for name in unknown[:_MAX_COMPARED_UNKNOWN]
        if (similar := _find_similar_name(_normalize_name(name), list(candidates))) is not None
    ]
    return UnknownStops(
        stops=tuple(unknown),
        unused_stops=tuple(unused),
        suggestions=tuple(suggestions[:_MAX_SUGGESTIONS]),
    )


def _find_similar_name(name: str, candidates: Sequence[str]) -> str | None:
    """Return the candidate spelt most like `name`, or else the longest match by abbreviation.

    The result is `None` if none of `candidates` has a similarity of 0.75 or matches that way.
    """
    if close_matches := difflib.get_close_matches(name, candidates, n=1, cutoff=0.75):
        return close_matches[0]
    matches = (other for other in candidates if _is_abbreviation(*sorted((other, name), key=len)))
    return max(matches, key=len, default=None)


def _is_abbreviation(code: str, name: str) -> bool:
    """Tell whether `code` is a subsequence of `name` with its first letter, as nrw of norwich."""
    letters = iter(name)
    return len(code) > 1 and code[0] == name[0] and all(letter in letters for letter in code)
