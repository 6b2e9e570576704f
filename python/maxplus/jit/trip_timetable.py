"""Conversion of a bus timetable to a `maxplus.Timetable`, which can be edited and written."""

import numpy as np
import polars as pl

from maxplus._utils.arrays import factorize
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.jit.problem import SolvedProblem
from maxplus.jit.trips import (
    Int64Array,
    Trips,
    expand_connections,
    expand_links,
    make_trip_labels,
    split_into_trips,
)
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import METRES_PER_DEGREE, MODES, TripData, normalize_rules


def build_trip_timetable(
    timetable: SolvedProblem, diagnostics: tuple[Diagnostic, ...]
) -> Timetable:
    """Return the trips of `timetable`. Each stop name becomes a stop, and each id a platform."""
    trips, problem = split_into_trips(timetable), timetable.problem
    platforms = pl.DataFrame(
        [(s.id, s.name, s.lat, s.lon, bool(s.timing_point)) for s in problem.model.stops.by_row],
        {"id": str, "name": str, "lat": float, "lon": float, "timepoint": bool},
        orient="row",
    )
    platforms = platforms.with_columns(stop=factorize(platforms["name"]))
    north = pl.col("lat") * METRES_PER_DEGREE
    east = pl.col("lon") * METRES_PER_DEGREE * pl.col("lat").median().radians().cos()
    stops = platforms.unique("stop", keep="first", maintain_order=True)
    # For each hop, the previous hop of the same bus, or −1 for the bus's first hop of the day.
    before, after, _ = expand_links(timetable, "run")
    previous_hop = np.full(len(trips.trip), -1)
    previous_hop[trips.hop_of_date[after]] = trips.hop_of_date[before]
    data = TripData(
        _build_calls(trips, platforms),
        _build_trips(timetable, trips, previous_hop),
        stops.select("name", x="lon", y="lat", east=east, north=north),
        _build_transfer_rules(timetable, trips, previous_hop, platforms["stop"].to_numpy()),
        platforms=platforms["id"],
    )
    return Timetable(data, problem.name or "Buses", diagnostics)


def _build_calls(trips: Trips, platforms: pl.DataFrame) -> pl.DataFrame:
    """Return the table of calls: one at the start of each hop, and one at the end of each trip.

    The columns are trip, stop and platform (indices), arrival and departure (ticks), and the lat,
    lon and timepoint of `platforms`.
    """
    trip_ends = trips.first_hop + trips.table["hops"]
    arrival = np.roll(trips.arrival, 1)
    arrival[trips.first_hop] = trips.departure[trips.first_hop]
    platform = np.insert(trips.start, trip_ends, trips.end[trip_ends - 1])
    return platforms.drop("id", "name")[platform].with_columns(
        trip=np.insert(trips.trip, trip_ends, trips.trip[trip_ends - 1]),
        arrival=np.insert(arrival, trip_ends, trips.arrival[trip_ends - 1]),
        departure=np.insert(trips.departure, trip_ends, trips.arrival[trip_ends - 1]),
        platform=platform,
    )


def _build_trips(timetable: SolvedProblem, trips: Trips, previous_hop: Int64Array) -> pl.DataFrame:
    """Return the table of trips, each linked to the next trip of its bus.

    `previous_hop` is for each hop the previous hop of its bus, or −1. The table has the layout of
    `TripData.trips`.
    """
    lines, names = make_trip_labels(timetable, trips)
    starts, feeder_hop = trips.departure[trips.first_hop], previous_hop[trips.first_hop]
    next_trip, layover = np.full(len(starts), -1), np.zeros(len(starts), np.int64)
    continuing_trips = np.flatnonzero(feeder_hop >= 0)
    last_hops = feeder_hop[continuing_trips]
    next_trip[trips.trip[last_hops]] = continuing_trips
    layover[trips.trip[last_hops]] = starts[continuing_trips] - trips.arrival[last_hops]
    return pl.DataFrame(trips.table).select(
        name=names,
        line=lines,
        mode=MODES.index("bus"),
        key=pl.int_range(pl.len()),
        route="line",
        fleet="line",
        pool=0,
        next=next_trip,
        layover=layover,
        rostered=True,
        trip_id=pl.format("{}_{}_{}", "line", "leg", "departure"),
        direction_id=pl.when(pl.col("leg").max().over("line") == 1).then("leg"),
        block_id=pl.format("{}_{}", "line", "bus"),
    )


def _build_transfer_rules(
    timetable: SolvedProblem, trips: Trips, previous_hop: Int64Array, stop_of_platform: Int64Array
) -> pl.DataFrame:
    """Return a transfer rule for each connection.

    Passengers change from the arriving trip, which at a terminus is the previous trip of the bus.
    """
    feeder, waiting, walk = expand_connections(timetable)
    feeder_hop, waiting = previous_hop[trips.hop_of_date[feeder]], trips.hop_of_date[waiting]
    table = pl.DataFrame(
        {
            "from_platform": trips.end[feeder_hop],
            "to_platform": trips.start[waiting],
            "from_stop": stop_of_platform[trips.end[feeder_hop]],
            "to_stop": stop_of_platform[trips.start[waiting]],
            "from_key": trips.trip[feeder_hop],
            "to_key": trips.trip[waiting],
            "time": walk / TICKS_PER_MINUTE,
        }
    )
    return normalize_rules(
        table.filter(feeder_hop >= 0).with_columns(kept=True, timed=True, rank=0)
    )
