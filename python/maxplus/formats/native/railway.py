"""The baseline that a network directory stores, from which its railway is inferred."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from maxplus._io.encoding import convert_to_utf8
from maxplus._io.input_files import read_bytes
from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.formats.baseline.creation import list_removed_trips, select_stored_data
from maxplus.formats.baseline.diagnostics import BaselineIgnored, BaselineOutdated, IgnoreReason
from maxplus.formats.baseline.matching import Match, list_calls, match_timetables
from maxplus.formats.baseline.record import (
    decode_documents,
    decode_trip_data,
    encode_documents,
    encode_trip_data,
)
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.reconstruction import reconstruct_events
from maxplus.network.builder.stored_railway import StoredRailway, get_railway
from maxplus.network.network import Network
from maxplus.timetable.trip_data import TripData


class _DirectoryRecord(NamedTuple):
    """A `railway`, and the trips and the period in ticks that its directory had when written."""

    railway: StoredRailway
    snapshot: TripData
    period: int | None


def encode_railway(net: Network, notes: list[Diagnostic]) -> str | None:
    """Return the text of `BASELINE_FILE`, or `None` if `net` has no railway or no runs."""
    if (railway := get_railway(net)) is None or (snapshot := _reconstruct_trips(net)) is None:
        return None
    if (timetable := net.timetable) is not None and timetable.baseline is not None:
        notes += list_removed_trips(timetable.trip_data, timetable.baseline)
    baseline, period = railway.trip_data, railway.period
    stored = select_stored_data(baseline, np.arange(baseline.stops.height))
    document = {
        "baseline": encode_trip_data(stored),
        "lines": baseline.known_lines.unique(maintain_order=True).to_list(),
        "assumptions": asdict(railway.assumptions),
        "period": period if period in (None, "auto") else str(Fraction(period)),
        "window": railway.window,
        "baseline_names": railway.baseline_names,
        "snapshot": encode_trip_data(snapshot),
        "snapshot_period": net.graph.period,
    }
    return "\n".join([*encode_documents([document]), ""])


def restore_railway(net: Network, file: Path) -> Network:
    """Return `net` with the railway of `file`, and a warning if its trips have been edited."""

    def ignore_file(reason: IgnoreReason) -> Network:
        warning = BaselineIgnored(reason=reason, location=file.name)
        return replace(net, diagnostics=(*net.diagnostics, warning))

    text = convert_to_utf8(read_bytes(file), str(file))[0].decode()
    if not (records := decode_documents([text], str(file), _decode_record)):
        return ignore_file("damaged")
    railway, snapshot, period = records[0]
    if period != net.graph.period:
        return ignore_file("other_period")
    if (current := _reconstruct_trips(net)) is None:
        return ignore_file("unmatched")
    match = match_timetables(snapshot, current)
    if not len(old_rows := np.flatnonzero(match.trips >= 0)):
        return ignore_file("unmatched")
    old_calls, new_calls = (
        list_calls(snapshot, old_rows),
        list_calls(current, match.trips[old_rows]),
    )
    is_moved = np.zeros(len(old_calls), np.bool_)
    for name in ("arrival", "departure"):
        shifts = (
            current.get_call_column(name)[new_calls] - snapshot.get_call_column(name)[old_calls]
        )
        is_moved |= (shifts if period is None else shifts % period) != 0
    edits = BaselineOutdated(
        moved_count=snapshot.calls["trip"].gather(old_calls[is_moved]).n_unique(),
        added_count=current.trips.height - len(old_rows),
        removed_count=snapshot.trips.height - len(old_rows),
        fields=(),
    )
    return replace(
        net,
        stored_railway=_apply_renames(railway, snapshot, current, match),
        diagnostics=net.diagnostics + (edits,) * any(edits.values.values()),
    )


def _reconstruct_trips(net: Network) -> TripData | None:
    """Return the trips of the runs and dwells of `net`, or `None` if it has none with times."""
    try:
        return replace(reconstruct_events(net).trip_data, tracks=None)
    except InputError:
        return None


def _decode_record(document: dict[str, Any]) -> _DirectoryRecord:
    """Undo the conversion to a document in `encode_railway`."""
    period, window = document["period"], document["window"]
    railway = StoredRailway(
        replace(
            decode_trip_data(document["baseline"]),
            lines=pl.Series(document["lines"], dtype=pl.String),
        ),
        Assumptions(**document["assumptions"]),
        period if period in (None, "auto") else Fraction(period),
        window and tuple(window),
        document["baseline_names"],
    )
    snapshot = decode_trip_data(document["snapshot"])
    return _DirectoryRecord(railway, snapshot, document["snapshot_period"])


def _apply_renames(
    railway: StoredRailway, snapshot: TripData, current: TripData, match: Match
) -> StoredRailway:
    """Return `railway` with the names that `current` has for the trips and stops of `snapshot`."""

    def map_names(old: pl.Series, new: pl.Series, rows: IntArray) -> dict[str, str]:
        return dict(zip(old.filter(rows >= 0), new.gather(rows[rows >= 0]), strict=True))

    trips = map_names(snapshot.trips["name"], current.trips["name"], match.trips)
    pairs = ((new, railway.baseline_names.get(old, old)) for old, new in trips.items())
    railway = replace(railway, baseline_names={new: old for new, old in pairs if new != old})
    names = map_names(snapshot.stops["name"], current.stops["name"], match.stops)
    stops, stored = railway.trip_data.stops, railway.assumptions
    # A stop that only trips outside the network call at may have the new name already.
    names = {old: new for old, new in names.items() if old != new and new not in stops["name"]}
    if not names:
        return railway

    def rename_stops(entries: Sequence[Sequence[Any]], count: int | None) -> list[list[Any]]:
        """Rename the first `count` items of each entry, or all if it is `None`."""
        return [
            [*(names.get(stop, stop) for stop in entry[:count]), *entry[count or len(entry) :]]
            for entry in entries
        ]

    assumptions = replace(
        stored,
        single_track=rename_stops(stored.single_track, None),
        tracks=rename_stops(stored.tracks, 2),
        connections=rename_stops(stored.connections, 1),
        stops={names.get(stop, stop): settings for stop, settings in stored.stops.items()},
    )
    trip_data = replace(railway.trip_data, stops=stops.with_columns(pl.col("name").replace(names)))
    return replace(railway, trip_data=trip_data, assumptions=assumptions)
