"""Corrections of the railway that a network directory stores."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.arrays import factorize
from maxplus._utils.diagnostics import Edit
from maxplus._utils.formatting import format_count
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.build import check_assumption_names
from maxplus.network.builder.events import Mask
from maxplus.network.builder.stored_railway import Placement, StoredRailway, place_on_stored_railway
from maxplus.network.graph import ACTIVITY_DTYPES, COUPLING, HEADWAY, EventGraph
from maxplus.network.minima import enforce_minima, get_enforced_minima, remove_negative_tokens
from maxplus.network.network import Network

# The fields of `Assumptions` that describe the railway. So does the key "platforms" of a stop.
RAILWAY_FIELDS = ("single_track", "tracks", "uncoupled")


class RailwayCorrected(Edit, code="railway_corrected", severity="assumption"):
    """The numbers of headways and couplings that a correction of the railway added and removed."""

    added_count: int
    removed_count: int

    def describe_change(self) -> str:
        added = format_count(self.added_count, "activity", "activities")
        return f"the railway is corrected, which adds {added} and removes {self.removed_count:,}"


def correct_stored_railway(net: Network, assumptions: Assumptions) -> Network:
    """Apply the tracks, platforms and uncoupled trains of `assumptions` to `net.stored_railway`.

    The headways and couplings that this changes are replaced. All other activities stay as they are
    listed, with the user's edits.
    """
    railway = net.stored_railway
    assert isinstance(railway, StoredRailway)
    merged = _merge_corrections(railway.assumptions, assumptions)
    if merged == railway.assumptions:
        return net
    check_assumption_names(merged, railway.trip_data)
    corrected = replace(net, stored_railway=replace(railway, assumptions=merged))
    before, after = map(place_on_stored_railway, (net, corrected))
    if before is None or after is None:
        return corrected
    graph = net.graph
    old, new = (_list_track_activities(placement, graph) for placement in (before, after))
    is_added, is_removed = (~_mark_shared_rows(*pair) for pair in ((new, old), (old, new)))
    listed = {name: getattr(graph, name) for name in ("source", "target", "kind")}
    is_kept = ~_mark_shared_rows(listed, {name: old[name][is_removed] for name in listed})

    own: dict[str, Any] = {
        "minimum": get_enforced_minima(graph),
        "original_minimum": graph.unfitted_minimum,
        "origin": graph.origins,
    }
    columns: dict[str, Any] = {}
    for name, dtype in ACTIVITY_DTYPES.items():
        values = own.get(name, getattr(graph, name))
        values = np.zeros(len(is_kept), dtype) if values is None else values
        columns[name] = np.append(values[is_kept], new[name][is_added])
    unfitted = columns.pop("original_minimum")
    assert graph.time is not None
    time = remove_negative_tokens(columns, graph.time, graph.period)
    graph = EventGraph(graph.event_count, time=time, period=graph.period, **columns)
    graph = enforce_minima(graph, unfitted, np.arange(len(unfitted)))
    added_count, labels = int(is_added.sum()), net.activity_labels
    if labels is not None:
        labels = pl.concat([labels.filter(is_kept), labels.clear(added_count)])
    edit = RailwayCorrected(added_count=added_count, removed_count=int((~is_kept).sum()))
    return replace(corrected.with_graph(graph, edit), activity_labels=labels)


def _merge_corrections(stored: Assumptions, given: Assumptions) -> Assumptions:
    """Return `stored` with the `RAILWAY_FIELDS` and the platforms of `given`, which prevail."""
    changes: dict[str, Any] = {}
    for name in RAILWAY_FIELDS:
        old, new = getattr(stored, name), getattr(given, name)
        is_repeated = new == tuple(entry for entry in old if entry in new)
        changes[name] = (
            old if is_repeated else [*(entry for entry in old if entry not in new), *new]
        )
    changes["stops"] = dict(stored.stops)
    for stop, settings in given.stops.items():
        if "platforms" in settings:
            changes["stops"][stop] = {
                **stored.stops.get(stop, {}),
                "platforms": settings["platforms"],
            }
    return replace(stored, **changes)


def _list_track_activities(placement: Placement, listed: EventGraph) -> dict[str, Any]:
    """Return the columns of the headways and couplings of `placement`, for the events of `listed`.

    The minima are those that are enforced, and the tokens may be negative.
    """
    graph = placement.graph
    rows = np.flatnonzero(np.isin(graph.kind, (HEADWAY, COUPLING)))
    columns: dict[str, Any] = {
        name: np.zeros(len(rows), dtype)
        if (values := getattr(graph, name)) is None
        else values[rows]
        for name, dtype in ACTIVITY_DTYPES.items()
    }
    source, target = (placement.network_event[columns[name]] for name in ("source", "target"))
    assert listed.time is not None
    span = graph.compute_row_durations(rows) + listed.time[source] - listed.time[target]
    return columns | {
        "source": source,
        "target": target,
        "tokens": span // listed.period if listed.period else np.zeros_like(span),
        "minimum": get_enforced_minima(graph)[rows],
        "original_minimum": graph.unfitted_minimum[rows],
    }


def _mark_shared_rows(table: dict[str, Any], other: dict[str, Any]) -> Mask:
    """Return a mask of the rows of `table` that `other`, which has the same columns, has too."""
    keys = factorize(*(np.append(column, other[name]) for name, column in table.items()))
    own_keys, other_keys = np.split(keys, [len(table["kind"])])
    return np.isin(own_keys, other_keys)
