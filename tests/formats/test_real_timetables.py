import pytest

import maxplus as mp

FEEDS = (
    *("bart-2018", "caltrain", "caltrain-nested", "cdmx", "db-2019", "de-long-distance"),
    *("la-metro-rail", "nyc-subway", "porto-alegre", "swiss-zug", "wkd"),
)


@pytest.mark.parametrize("name", FEEDS)
def test_real_feed_matches_reference_values(shared, answers, name):
    net = mp.read(shared / "data" / "gtfs" / f"{name}.zip")
    exact = answers[f"gtfs/{name}.zip"]["exact"]
    assert {key: net.details[key] for key in exact} == exact
    result = mp.network.analyze(net)
    assert result.realistic
    assert net.period is None or net.period / 2 < result.cycle_time <= net.period


@pytest.mark.parametrize("name", ["swiss-long-distance", "swiss-long-distance-old-schema"])
def test_real_netzgrafik_matches_reference_values(shared, answers, name):
    expected = answers[f"netzgrafik/{name}.json"]
    net = mp.read(shared / "data" / "netzgrafik" / f"{name}.json", running=100)
    assert all(net.details[key] == expected[key] for key in ("period", "trainruns", "sections"))
    indicative = expected["indicative"]
    assert str(mp.network.analyze(net).cycle_time) == indicative["cycle_time"]
    assert net.conflicts.filter(kind="dwell").height == indicative["dwell_below_minimum"]
    # In the reference values, a pass counts as an arrival and a departure.
    assert net.events.height + net.events.filter(type="pass").height == indicative["events"]
