"""The tables of `Infrastructure`, from the inferred track, platforms and vehicle links."""

import numpy as np
import polars as pl

from maxplus._utils.arrays import find_group_argmin, mark_group_starts
from maxplus.network.builder.double_track import find_possible_single_track
from maxplus.network.builder.passages import ENTRY, EXIT
from maxplus.network.builder.platform_capacity import (
    UNLIMITED_PLATFORMS,
    Assignment,
    PlatformCapacity,
)
from maxplus.network.builder.platforms import get_given_platforms
from maxplus.network.builder.track import Track
from maxplus.network.infrastructure import Infrastructure
from maxplus.timetable.trip_data import MODES


def make_infrastructure(assignment: Assignment, capacity: PlatformCapacity) -> Infrastructure:
    """Return the public form of a baseline's `assignment` and platform `capacity`."""
    track, links = assignment.track, assignment.links
    names = track.events.trip_data.trips["name"]
    is_source = track.events.trip_data.get_trip_column("next", -1)[links.previous] == links.next
    vehicle_links = pl.DataFrame(
        {
            "from_trip": names.gather(links.previous),
            "to_trip": names.gather(links.next),
            "origin": pl.Series(np.where(is_source, "source", "inferred"), dtype=pl.String),
        }
    )
    directions = _make_direction_table(track, capacity)
    # A named platform that serves both directions counts once.
    total = pl.max_horizontal(pl.col("platforms").sum() - pl.col("shared").first(), pl.len())
    stops = directions.group_by("stop", maintain_order=True).agg(
        platforms=pl.coalesce(pl.col("given").first(), total),
        origin=pl.when(pl.col("origin").n_unique() == 1)
        .then(pl.col("origin").first())
        .otherwise(pl.lit("inferred")),
        can_overtake=pl.col("can_overtake").any(),
    )
    sections = _make_section_table(track)
    directions = directions.drop("given", "shared")
    return Infrastructure(sections, stops, directions, track.couplings.to_table(), vehicle_links)


def _make_section_table(track: Track) -> pl.DataFrame:
    """Return `Infrastructure.sections`, in the running order of the longest trip on each."""
    passages, declared = track.passages, track.declared
    names, trip = track.events.trip_data.stops["name"], passages.trip
    rows = np.sort(find_group_argmin(passages.section >> 1, -np.bincount(trip)[trip]))
    section = passages.section[rows]
    is_declared = declared.track_count[section] > 0
    inferred = track.directed_track_count[section] + track.directed_track_count[section ^ 1]
    origin = np.where(
        declared.is_given[section], "given", np.where(is_declared, "source", "inferred")
    )
    share = pl.Series(find_possible_single_track(track)[0][section >> 1], nan_to_null=True)
    table = pl.DataFrame(
        {
            "from_stop": names.gather(passages.section_start[section]),
            "to_stop": names.gather(passages.section_start[section ^ 1]),
            "mode": pl.Series(MODES).gather(passages.section_mode[section]),
            "tracks": np.where(is_declared, declared.track_count[section], inferred),
            "origin": pl.Series(origin, dtype=pl.String),
            "may_be_single": share.is_not_null(),
            "single_track_share": share,
        }
    )
    journey = np.cumsum((np.diff(rows, prepend=0) != 1) | mark_group_starts(trip[rows]))
    stretch = pl.struct("tracks", "origin", "single_track_share", journey=journey).rle_id()
    # A ring has no two ends to name it by, so its last section is a stretch of its own.
    closes_ring = pl.col("to_stop") == pl.col("from_stop").first().over("stretch")
    table = table.with_columns(stretch=stretch)
    return table.with_columns(stretch=pl.struct("stretch", closes_ring).rle_id().cast(pl.Int64))


def _make_direction_table(track: Track, capacity: PlatformCapacity) -> pl.DataFrame:
    """Return `Infrastructure.directions`, with two more columns about each direction's stop.

    `given` is the user's number of platforms, and `shared` is how many more named platforms its
    directions have in total than the stop has.
    """
    passages, trip_data = track.passages, track.events.trip_data
    names, section = trip_data.stops["name"], np.unique(passages.section)
    neighbors = [
        pl.DataFrame(
            {
                "direction": capacity.direction[side][section],
                column: names.gather(passages.section_start[section ^ side ^ 1]),
            }
        )
        .group_by("direction")
        .agg(pl.col(column).sort())
        for side, column in ((EXIT, "from_stops"), (ENTRY, "to_stops"))
    ]
    given = np.zeros(len(names), np.int64)
    for stop, count in get_given_platforms(track.events).items():
        given[stop] = count
    shared = np.bincount(capacity.stop, capacity.named_count, len(names)).astype(np.int64)
    if trip_data.platform_names is not None:
        has_name = np.append(trip_data.platform_names.is_not_null().to_numpy(), False)
        calls = trip_data.calls.filter(has_name[trip_data.get_call_column("platform", -1)])
        shared -= np.bincount(calls.unique("platform")["stop"].to_numpy(), minlength=len(names))
    given, is_source = given[capacity.stop], capacity.named_count == capacity.platforms
    origin = np.where(given > 0, "given", np.where(is_source, "source", "inferred"))
    table = pl.DataFrame(
        {
            "direction": np.arange(len(given)),
            "stop": names.gather(capacity.stop),
            "platforms": capacity.platforms,
            "can_overtake": capacity.can_overtake,
            "origin": pl.Series(origin, dtype=pl.String),
            "given": pl.Series(given).replace(0, None),
            "shared": shared.clip(0)[capacity.stop],
        }
    )[np.argsort(capacity.stop, kind="stable")]
    lists = pl.col("from_stops", "to_stops").fill_null([])
    used = (
        neighbors[0].join(neighbors[1], "direction", how="full", coalesce=True).with_columns(lists)
    )
    table = table.join(used, "direction", maintain_order="left")
    return table.filter(pl.col("platforms") < UNLIMITED_PLATFORMS).select(
        "stop", "from_stops", "to_stops", pl.exclude("stop", "from_stops", "to_stops", "direction")
    )
