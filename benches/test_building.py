"""Building a network, and building it again after one edit.

The timetable is in memory. A build infers the railway, and a rebuild finds it in the cache. The
first rebuild of a period that reorders trains also infers the track of the whole day, and is not
the one timed. A rebuild that adds a trip makes the labels of its events on first use, which is not
timed either.
"""

import pytest

import maxplus as mp
from benches.generators.feed import write_feed
from benches.harness import measure_interleaved


@pytest.fixture(scope="module", params=["New York subway", "1 million stop times"])
def feed(request, tmp_path_factory):
    if request.param == "New York subway":
        path = request.getfixturevalue("shared") / "data" / "gtfs" / "nyc-subway.zip"
    else:
        path = write_feed(tmp_path_factory.mktemp("feed") / "feed.zip", 10**6)
    return request.param, mp.read_timetable(path)


@pytest.mark.parametrize(("period", "scope"), [("auto", "period"), (None, "whole day")])
def test_rebuild_against_build(bench, feed, period, scope):
    name, timetable = feed
    trip, line = timetable.trips["trip", "line"].row(timetable.trips.height // 2)
    edits = {
        "a line shifted": timetable.shifted(line, 2),
        "a trip shifted": timetable.shifted(trip, 7),
        "a trip added": timetable.repeated(trip, 4),
    }
    net = mp.network.build(timetable, period=period)
    for edit, edited in edits.items():
        assert mp.network.build(edited, period=period).period == net.period
        builds = [
            lambda trips=trips: mp.network.build(trips, period=period)
            for trips in (edited, timetable)
        ]
        rebuild_seconds, build_seconds = measure_interleaved(builds, rounds=3)
        bench.add_ratio(f"{name}, {scope}: {edit}", rebuild_seconds, "a build", build_seconds)
