"""Identifying the stops of running records, which may share a name or have several spellings."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.columns import normalize_header
from maxplus._io.grid import EncodedColumn
from maxplus._utils.arrays import IntArray, factorize, find_first_occurrences, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_list
from maxplus.timetable.records.files import RawRecords

_MAX_CODE_LENGTH = 3


class SpellingsMerged(Diagnostic, code="stop_spellings_merged", severity="warning"):
    """Each of `pairs` is a spelling of a stop's name, and the commoner one that replaces it."""

    pairs: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        pairs = format_list(f'"{rare}" as "{common}"' for rare, common in self.pairs)
        return f"Stops with two spellings are merged: {pairs}."


class StopsSeparated(Diagnostic, code="stops_separated", severity="warning"):
    names: tuple[str, ...]

    def __str__(self) -> str:
        names = format_list(f'"{name}"' for name in self.names)
        return f"Several stations share a name, so each has its id appended: {names}."


class StopsMayDiffer(Diagnostic, code="stops_may_differ", severity="warning"):
    names: tuple[str, ...]

    def __str__(self) -> str:
        names = format_list(f'"{name}"' for name in self.names)
        return (
            "These names each have several values of stop_id on unrelated routes, and are read as "
            f"one stop: {names}. For different stations, give --columns station_id=stop_id."
        )


def normalize_stop_name(name: str) -> str:
    """Return a key that the spellings of `name` share. A short name may be a code, and is kept."""
    if len(name) <= _MAX_CODE_LENGTH:
        return name
    letters = re.sub("(?<=[aou])e", "", normalize_header(name))
    return " ".join([letters or name, *re.findall(r"\d+", name)])


def name_stations(raw: RawRecords) -> None:
    """Give each station id one name, and each name one station id, in `raw.texts["stop"]`."""
    if (ids := raw.texts.get("station_id")) is None:
        return
    stops = raw.texts["stop"]
    pair = factorize(ids.codes, stops.codes)
    first = find_first_occurrences(pair)
    pairs = pl.DataFrame(
        {
            "id": ids.values.gather(ids.codes[first]),
            "spelling": stops.values.gather(stops.codes[first]),
            "count": np.bincount(pair, minlength=len(first)),
        }
    )
    station_id, spelling = pl.col("id"), pl.col("spelling")
    commonest = spelling.sort_by("count", "spelling", descending=True).drop_nulls().first()
    name = pl.when(station_id.is_null()).then(spelling).otherwise(commonest.over("id"))
    pairs = pairs.with_columns(name=name.fill_null(station_id))
    is_shared = station_id.is_not_null() & (station_id.drop_nulls().n_unique().over("name") > 1)
    if respelt := pairs.filter(spelling != pl.col("name")).select("spelling", "name").rows():
        raw.diagnostics.append(SpellingsMerged(pairs=tuple(respelt)))
    if len(shared := pairs.filter(is_shared)["name"].unique(maintain_order=True)):
        raw.diagnostics.append(StopsSeparated(names=tuple(shared)))
    names = pl.when(is_shared).then(pl.format("{} ({})", "name", "id")).otherwise("name")
    encoded = EncodedColumn.from_text(pairs.select(names).to_series())
    raw.texts["stop"] = replace(encoded, codes=encoded.codes[pair])


def unify_stops(raw: RawRecords, rows: IntArray, train: IntArray) -> EncodedColumn:
    """Return the stop of each of `rows`, which are grouped by `train` and in running order.

    Names that differ only in case, accents and punctuation are one stop if they share a neighbour
    and no train calls at both.
    """
    names, stop = raw.texts["stop"].values, raw.texts["stop"].codes[rows]
    key = factorize(
        pl.Series([name and normalize_stop_name(name) for name in names], dtype=pl.String)
    )
    counts, pairs = np.bincount(stop, minlength=len(names)), []
    is_similar = (np.bincount(key, counts > 0)[key] > 1) & (counts > 0)
    if is_similar.any():
        neighbours = _collect_neighbours(stop, key[stop], train, is_similar[stop])
        target, commonest = np.arange(len(names), dtype=np.uint32), dict[int, int]()
        visits = np.flatnonzero(is_similar[stop])
        trains = _group_values(stop[visits], train[visits])
        for code in sorted(trains, key=lambda code: (-counts[code], names[code])):
            other = commonest.setdefault(key[code], code)
            if neighbours[code] & neighbours[other] and not trains[code] & trains[other]:
                target[code] = other
                pairs.append((names[code], names[other]))
        stop = target[stop]
    if pairs:
        raw.diagnostics.append(SpellingsMerged(pairs=tuple(pairs)))
    if (ids := raw.texts.get("stop_id")) is not None:
        _warn_about_unrelated_ids(raw, stop, ids.codes[rows], train)
    is_used = np.bincount(stop, minlength=len(names)) > 0
    is_used[0] = True
    return EncodedColumn(names.filter(is_used), (np.cumsum(is_used, dtype=np.uint32) - 1)[stop])


def _group_values(keys: NDArray[Any], values: IntArray) -> defaultdict[int, set[int]]:
    """Return the set of `values` for each of `keys`."""
    first = find_first_occurrences(factorize(keys, values))
    groups: defaultdict[int, set[int]] = defaultdict(set)
    for key, value in zip(keys[first].tolist(), values[first].tolist(), strict=True):
        groups[key].add(value)
    return groups


def _collect_neighbours(
    keys: NDArray[Any], stop: NDArray[Any], train: IntArray, is_selected: NDArray[np.bool_]
) -> defaultdict[int, set[int]]:
    """Return for each of the selected rows' `keys` the values of `stop` in the adjacent rows."""
    continues = ~mark_group_starts(train)
    later = np.flatnonzero(continues & is_selected)
    earlier = np.flatnonzero(np.roll(continues, -1) & is_selected)
    adjacent = np.concatenate([stop[later - 1], stop[earlier + 1]])
    return _group_values(np.concatenate([keys[later], keys[earlier]]), adjacent)


def _warn_about_unrelated_ids(
    raw: RawRecords, stop: NDArray[Any], ids: NDArray[Any], train: IntArray
) -> None:
    """Warn about each name with an id that shares no neighbour with the name's other ids.

    Such ids may be platforms of an interchange or different stations.
    """
    ids_by_stop = _group_values(stop[ids > 0], ids[ids > 0])
    shared = [code for code, values in ids_by_stop.items() if len(values) > 1]
    neighbours = _collect_neighbours(ids, stop, train, np.isin(stop, shared))
    names = tuple(
        raw.texts["stop"].values[code]
        for code in shared
        if any(
            not any(neighbours[one] & neighbours[other] for other in ids_by_stop[code] - {one})
            for one in ids_by_stop[code]
        )
    )
    if names:
        raw.diagnostics.append(StopsMayDiffer(names=names))
