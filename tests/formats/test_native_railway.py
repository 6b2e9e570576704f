"""A network directory keeps the railway of its baseline, whatever is edited in it."""

import pickle

import polars as pl
import pytest

import maxplus as mp
from maxplus.network.builder.track_inference import infer_platform_capacity, infer_track
from tests.network.building.trips import build_network, get_diagnostic_values, list_codes, make_trip

VARDEN = mp.examples.path("varden")
BASELINE_FILE = "maxplus_baseline.txt"


@pytest.fixture
def source():
    """An hourly line, and one train outside its pattern that overtakes it at B."""
    stopping_trains = [
        make_trip(f"{line} {hour}", ("A", 0), ("B", 10, 18), ("C", 28), shift=shift, line=line)
        for hour in range(6, 12)
        for line, shift in (("S1", 60 * hour), ("S2", 60 * hour + 30))
    ]
    return build_network(
        *stopping_trains, make_trip("X", ("A", 4), ("B", 13, 14), ("C", 23), shift=420), period=60
    )


@pytest.fixture
def directory(source, tmp_path):
    mp.write(source, tmp_path / "net")
    return tmp_path / "net"


def assert_equal_railways(actual, expected):
    for name, table in vars(expected.infrastructure).items():
        assert getattr(actual.infrastructure, name).equals(table), name


def edit_table(file, change):
    change(pl.read_csv(file, infer_schema=False)).write_csv(file)


def get_platforms(net):
    """Return the platforms that a dispatch has in the direction of travel, by stop."""
    capacity, passages = infer_platform_capacity(net), infer_track(net).passages
    directions = capacity.direction[1][passages.section]
    names = passages.events.trip_data.stops["name"].gather(capacity.stop[directions])
    return dict(zip(names, capacity.platforms[directions].tolist(), strict=True))


def list_activities(net):
    return sorted(net.activities.drop("tokens").rows())


def test_railway_of_the_whole_day_survives_two_writes(source, directory, tmp_path):
    mp.write(pickle.loads(pickle.dumps(mp.read(directory))), tmp_path / "copy")
    for path in (directory, tmp_path / "copy"):
        net = mp.read(path)
        assert_equal_railways(net, source)
        assert get_platforms(net)["B"] == 2
        assert net.warnings == source.warnings


def test_deleting_the_file_infers_platforms_from_the_times(directory):
    (directory / BASELINE_FILE).unlink()
    assert mp.read(directory).infrastructure is None
    assert get_platforms(mp.read(directory))["B"] == 1


def test_written_edit_gains_no_platform(tmp_path):
    trips = (
        make_trip(name, ("A", 0), ("B", 10, 18), ("C", 28), shift=shift)
        for name, shift in (("a", 0), ("b", 30))
    )
    source = build_network(*trips, period=60)
    mp.write(mp.network.build(source.timetable.shifted("b", -26), period=60), tmp_path / "net")
    assert_equal_railways(net := mp.read(tmp_path / "net"), source)
    assert get_platforms(net)["B"] == 1


def test_edited_times_are_judged_against_the_stored_railway(source, directory):
    time = pl.col("time").cast(pl.Int64) - 26 * (pl.col("line") == "S2")
    edit_table(directory / "events.csv", lambda rows: rows.with_columns(time).reverse())
    net = mp.read(directory)
    assert_equal_railways(net, source)
    assert get_diagnostic_values(net, "baseline_outdated")["moved_count"] == 1
    assert set(infer_track(net).track_index) == {0}


def test_removed_and_added_trips_are_reported(source, directory):
    edit_table(directory / "events.csv", lambda rows: rows.filter(pl.col("line") != "S2"))
    is_removed = pl.any_horizontal(pl.col("source", "target").str.starts_with("S2"))
    edit_table(directory / "activities.csv", lambda rows: rows.filter(~is_removed))
    events = pl.DataFrame({"name": ["x", "y"], "time": ["40", "55"], "stop": ["A", "C"]})
    run = pl.DataFrame({"source": "x", "target": "y", "kind": "run", "minimum": "15"})
    for name, table in (("events.csv", events), ("activities.csv", run)):
        edit_table(
            directory / name, lambda rows, table=table: pl.concat([rows, table], how="diagonal")
        )
    net = mp.read(directory)
    values = get_diagnostic_values(net, "baseline_outdated")
    assert (values["moved_count"], values["added_count"], values["removed_count"]) == (0, 1, 1)
    assert_equal_railways(net, source)
    # The added run takes the two sections of the railway, and not a new one.
    assert len(infer_track(net).passages) == 4


def test_renamed_stop_keeps_its_platforms(tmp_path):
    mp.write(source := mp.read(VARDEN, stops={"Varden": {"platforms": 7}}), tmp_path / "net")
    rename = pl.col("stop").replace("Varden", "Varden Central")
    edit_table(tmp_path / "net" / "events.csv", lambda rows: rows.with_columns(rename))
    net = mp.read(tmp_path / "net")
    assert net.infrastructure.stops.equals(source.infrastructure.stops.with_columns(rename))
    assert "baseline_outdated" not in list_codes(net)


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        (BASELINE_FILE, ".1.1.", ".1.1.A", "damaged"),
        ("network.toml", "period = 60", "period = 61", "other_period"),
    ],
)
def test_unusable_baseline_is_dropped_with_a_warning(directory, name, old, new, reason):
    (directory / name).write_text((directory / name).read_text("utf-8").replace(old, new), "utf-8")
    net = mp.read(directory)
    assert net.infrastructure is None
    assert get_diagnostic_values(net, "baseline_ignored")["reason"] == reason


def test_corrections_apply_as_to_the_source(tmp_path):
    mp.write(mp.read(VARDEN), tmp_path / "net")
    corrections = {"tracks": [("Varden", "Larkfield", 1)], "stops": {"Varden": {"platforms": 2}}}
    expected, actual = (mp.read(path, **corrections) for path in (VARDEN, tmp_path / "net"))
    assert list_activities(actual) == list_activities(expected) != list_activities(mp.read(VARDEN))
    assert_equal_railways(actual, expected)
    assert "assumptions_unused" not in list_codes(actual)
    mp.write(actual, tmp_path / "corrected")
    assert_equal_railways(mp.read(tmp_path / "corrected"), expected)
    doubled = mp.read(tmp_path / "corrected", tracks=[("Varden", "Larkfield", 2)])
    assert list_activities(doubled) == list_activities(mp.read(VARDEN, stops=corrections["stops"]))


def test_correction_keeps_edited_minima_and_extra_columns(tmp_path):
    mp.write(mp.read(VARDEN).with_minimum(0, 1.25), tmp_path / "net")
    edit_table(tmp_path / "net" / "activities.csv", lambda rows: rows.with_columns(note="kind"))
    net = mp.read(tmp_path / "net", tracks=[("Varden", "Larkfield", 1)])
    assert net.activities["minimum", "note"].row(0) == (1.25, "run")
    assert (
        net.activities["note"].null_count()
        == get_diagnostic_values(net, "railway_corrected")["added_count"]
    )


def test_corrections_are_unused_without_a_stored_railway(directory):
    (directory / BASELINE_FILE).unlink()
    net = mp.read(directory, tracks=[("A", "B", 1)], stops={"B": {"platforms": 2}})
    assert get_diagnostic_values(net, "assumptions_unused") == {"names": ("tracks", "platforms")}


def test_network_without_a_railway_removes_the_stored_one(directory):
    mp.write(mp.network.Network.from_arrays([0], [0], [5], [1], period=60), directory)
    assert not (directory / BASELINE_FILE).exists()


def test_stored_time_window_has_no_peak_fleet(source, tmp_path):
    mp.write(
        mp.network.build(source.timetable, period=None, between=("6:00", "7:00")), tmp_path / "net"
    )
    assert mp.network.analyze(mp.read(tmp_path / "net")).peak_vehicles is None


@pytest.mark.parametrize("options", [{}, {"stops": {"Varden": {"platforms": 6}}}])
def test_dispatch_is_that_of_the_source(tmp_path, options):
    mp.write(source := mp.read(VARDEN, **options), tmp_path / "net")
    delays = {source.events["name"][0]: 14}
    for run in (mp.network.dispatch, mp.network.reorder):
        expected, actual = (run(net, delays) for net in (source, mp.read(tmp_path / "net")))
        assert actual.trains.equals(expected.trains)
