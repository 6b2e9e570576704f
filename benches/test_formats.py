"""Reading GTFS.

Each reader runs in a new process, after its imports and with polars limited to one thread; the
fastest of several processes counts. `gtfs-kit` only loads the tables of the New York subway's feed.
maxplus also selects the day, infers which trains share track and builds the network of all trips.
In the generated feeds every trip is a train that runs on the day, so 10 million stop times give 19
million events and 38 million activities. They are read with a progress callback. Memory is the
process's peak.
"""

import pytest

import maxplus as mp
from benches.generators.feed import CALLS_PER_TRIP, TRIPS_PER_DIRECTION, write_feed
from benches.harness import format_bytes, format_seconds, measure_in_subprocess

# polars would import numpy.ma on first use, as pandas does when it is imported.
IMPORTS = "import maxplus.formats, numpy.ma"


@pytest.fixture(autouse=True)
def _limit_polars_threads(monkeypatch):
    monkeypatch.setenv("POLARS_MAX_THREADS", "1")


@pytest.fixture(scope="module")
def feeds(tmp_path_factory):
    directory = tmp_path_factory.mktemp("feeds")
    return {size: write_feed(directory / f"{size}.zip", size) for size in (10**6, 10**7)}


@pytest.mark.parametrize("call", ["first", "second"])
def test_read_against_gtfs_kit(bench, shared, call):
    import gtfs_kit

    def measure_reader(imports, work):
        # Otherwise a garbage collection that the imports made due could fall into either timing.
        setup = [imports, *([work] if call == "second" else []), "import gc; gc.collect()"]
        return measure_in_subprocess("\n".join(setup), work).seconds

    path = str(shared / "data" / "gtfs" / "nyc-subway.zip")
    readers = (
        (IMPORTS, f"mp.read({path!r}, period=None)"),
        ("import gtfs_kit", f"gtfs_kit.read_feed({path!r}, dist_units='km')"),
    )
    rounds = [[measure_reader(*reader) for reader in readers] for _ in range(4)]
    our_seconds, peer_seconds = map(min, zip(*rounds, strict=True))
    case = f"New York subway, to a whole-day network: a process's {call} call"
    bench.add_ratio(case, our_seconds, "gtfs-kit, loading alone", peer_seconds)

    net, feed = mp.read(path, period=None), gtfs_kit.read_feed(path, dist_units="km")
    trips = feed.get_trips(net.details["date"].replace("-", ""))["trip_id"]
    calls = feed.stop_times["trip_id"].isin(trips).sum()
    passes = (net.events["type"] == "pass").sum()
    assert net.events.height == 2 * (calls - len(trips)) - passes


@pytest.mark.parametrize(("period", "task"), [(None, "whole day"), ("auto", "period found")])
def test_read_national_feed(bench, feeds, period, task):
    def measure_feed(size, rounds):
        events = (
            2 * (size - size // CALLS_PER_TRIP) // (1 if period is None else TRIPS_PER_DIRECTION)
        )
        work = f"""
            steps = []
            path = {str(feeds[size])!r}
            net = mp.read(path, period={period!r}, progress=lambda *step: steps.append(step))
            assert net.graph.event_count == {events} and steps[-1][0] == steps[-1][1]
        """
        return min(
            (measure_in_subprocess(IMPORTS, work) for _ in range(rounds)),
            key=lambda run: run.seconds,
        )

    small, large = measure_feed(10**6, 2), measure_feed(10**7, 2)
    growth = f"{large.seconds / small.seconds:.1f} times as long as 1 million"
    case = f"10 million stop times, {task}"
    bench.add_row(
        case, f"{format_seconds(large.seconds)}, {growth}, {format_bytes(large.peak_bytes)}"
    )
