"""Vehicles.

`block_id` is removed from a feed that has it, and the whole day is read. The figure is the share of
the actual links from one trip to the next that the matching at termini recovers.
"""

import zipfile

import polars as pl
import pytest

import maxplus as mp


@pytest.mark.parametrize("name", ["la-metro-rail", "trimet-2routes"])
def test_match_vehicle_links(bench, shared, tmp_path, name):
    path = shared / "data" / "gtfs" / f"{name}.zip"
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path / "feed")
    trips = next(tmp_path.rglob("trips.txt"))
    pl.read_csv(trips, infer_schema=False).drop("block_id").write_csv(trips)
    actual = set(mp.read_timetable(path).links.select("from_trip", "to_trip").iter_rows())
    net = mp.read(tmp_path / "feed", period=None)
    turnarounds, trip_names = net.activities.filter(kind="turnaround"), net.events["trip"]
    ends = (trip_names.gather(turnarounds[end]) for end in ("source", "target"))
    inferred = set(zip(*ends, strict=True))
    bench.add_row(f"Vehicle links recovered, {name}", f"{len(actual & inferred) / len(actual):.0%}")
