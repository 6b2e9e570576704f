from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxplus as mp
from maxplus.network import Network, analyze
from tests.network.building.trips import get_diagnostic_values

FILES = {
    "network.toml": "version = 1\nperiod = 60\n",
    "events.csv": "name,time,note\nBern.dep,0,first\nThun.arr,22,\n",
    "activities.csv": "source,target,minimum,kind\n"
    "Bern.dep,Thun.arr,20.25,Run\nThun.arr,Bern.dep,20 s,\n",
}


@pytest.fixture
def directory(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def assert_round_trip(net, path):
    mp.write(net, path)
    reloaded = mp.read(path)
    for table in ("events", "activities", "stops", "conflicts"):
        assert getattr(reloaded, table).to_dicts() == getattr(net, table).to_dicts()
    for attribute in ("period", "name", "assumptions", "warnings", "details"):
        assert getattr(reloaded, attribute) == getattr(net, attribute)


def test_handwritten_directory_is_read_and_round_trips(directory):
    net = mp.read(directory)
    assert analyze(net).cycle_time == Fraction(81, 4) + Fraction(1, 3)
    assert net.activities["kind", "tokens"].rows() == [("run", 0), ("other", 1)]
    assert net.events["note"].to_list() == ["first", None]
    assert get_diagnostic_values(net, "tokens_inferred") == {"count": 2, "long_lines": ()}
    assert_round_trip(net, directory)


def test_clock_times_and_reduced_minima_of_single_day_are_read(directory):
    (directory / "network.toml").write_text("")
    (directory / "events.csv").write_text("name;time\na;7:05\nb;7:06:30\n")
    (directory / "activities.csv").write_text("source;target;minimum;assumed\na;b;1,5;2\n")
    net = mp.read(directory)
    assert net.events["time"].to_list() == [425, 426.5]
    assert net.conflicts["duration", "assumed"].rows() == [(1.5, 2)]
    assert_round_trip(net, directory / "again")


@pytest.mark.parametrize(
    "name",
    ["lintim/athens", "timpasslib/Schweiz_Fernverkehr"],
)
def test_real_network_round_trips(name, shared, tmp_path):
    assert_round_trip(mp.read(shared / "data" / name, transfers="short"), tmp_path / "out")


NAMES = st.text("aé=+-@'\",;\n #1.\\", min_size=1, max_size=5).filter(lambda n: n == n.strip())
MINUTES = st.integers(-(10**9), 10**9).map(lambda ticks: ticks / 60_000)


@settings(max_examples=25)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True), MINUTES, MINUTES, st.booleans())
def test_arbitrary_names_and_times_round_trip(tmp_path_factory, names, minimum, time, has_times):
    times = [0, time, 1.234] if has_times else None
    net = Network.from_arrays([0, 1], [1, 2], [minimum, 1], [0, 7], times, 20 / 60, names=names)
    assert_round_trip(net, tmp_path_factory.mktemp("any"))


def test_isolated_event_gives_one_warning(directory):
    (directory / "events.csv").write_text(FILES["events.csv"] + "Total,22,\n")
    assert get_diagnostic_values(mp.read(directory), "isolated_events") == {"events": ("Total",)}
    assert_round_trip(mp.read(directory), directory)


def test_empty_network_round_trips(tmp_path):
    assert_round_trip(Network.from_arrays([], [], [], []), tmp_path)


def test_write_does_not_overwrite_unrelated_files(tmp_path):
    (tmp_path / "events.csv").write_text("mine")
    with pytest.raises(mp.InputError, match="already exists"):
        mp.write(mp.read(mp.examples.path("regional")), tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("events.csv", "mine")
    ]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("activities.csv", "arr,Bern.dep", "arr,Bern dep", r'line 3: no event "Bern dep". Did you'),
        ("activities.csv", "Run", "Rnu", 'activities.csv, line 2: kind "rnu"'),
        ("activities.csv", "20.25", "", "line 2: minimum is empty"),
        ("activities.csv", "minimum", "least", 'no column "minimum"'),
        ("events.csv", "Thun.arr", "Bern.dep", "events.csv, line 3: .* already on line 2"),
        ("events.csv", "22", "", "line 3: time is empty"),
        ("events.csv", "22", "soon", 'line 3: time "soon"'),
        ("network.toml", "period", "peroid", 'Did you mean "period"'),
        ("network.toml", "= 1", "= 3", "needs a newer maxplus"),
        ("network.toml", "60", "-1", "network.toml: period"),
    ],
)
def test_malformed_file_error_names_line_and_cause(directory, file, old, new, message):
    (directory / file).write_text(FILES[file].replace(old, new))
    with pytest.raises(mp.InputError, match=message):
        mp.read(directory)
