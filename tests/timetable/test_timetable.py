import numpy as np
import polars as pl
import pytest

import maxplus as mp
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.retimed import retime_timetable
from maxplus.timetable.edits import TripsShifted

# `retime_timetable` only records its edit, so any will do.
EDIT = TripsShifted(trips=("out",), minutes=1)


@pytest.fixture
def timetable():
    return mp.read_timetable(mp.examples.path("timetable"))


def get_call_times(timetable, trip):
    """Return the arrival and the departure of each call, in minutes after 7:00."""
    calls = timetable.calls.filter(trip=trip)
    return (calls.select("arrival", "departure").to_numpy() - 420).ravel().tolist()


def make_hourly_timetable(hour_count=8):
    """Return a line A-B-C that runs every hour from 6:00. The trip at 9:00 ends at B."""
    rows = []
    for hour in range(6, 6 + hour_count):
        stops = "ABC" if hour != 9 else "AB"
        rows += [(f"out {hour}", "L", s, 60 * hour + 10 * i) for i, s in enumerate(stops)]
        rows += [(f"back {hour}", "L", s, 60 * hour + 30 + 10 * i) for i, s in enumerate("CBA")]
    calls = pl.DataFrame(rows, ["trip", "line", "stop", "arrival"], orient="row")
    return mp.Timetable.from_calls(calls.with_columns(departure=pl.col("arrival") + 1))


def test_timetable_tables_have_names_and_minutes(timetable):
    assert timetable.trips.row(2) == (
        "X2 out",
        "X2",
        "rail",
        "Aldwick",
        "Fenwater",
        429,
        459,
        60,
        6,
    )
    assert get_call_times(timetable, "X2 out") == [9, 9, 15, 15, 21, 23, 39, 39]
    assert timetable.stops["stop"].to_list()[:2] == ["Aldwick", "Brackley Cross"]
    assert timetable.links.row(0) == ("R1 out", "R1 back", "Eastholm", "turn")
    assert timetable.connections.is_empty()


def test_read_equals_read_timetable_then_build(timetable):
    from_file, from_timetable = mp.read(mp.examples.path("timetable")), mp.network.build(timetable)
    assert from_timetable.timetable is timetable and from_file.timetable.calls.equals(
        timetable.calls
    )
    for net in (from_timetable, mp.network.build(timetable.calls)):
        assert net.events.equals(from_file.events) and net.activities.equals(from_file.activities)
    assert mp.read(mp.examples.path("regional")).timetable is None


@pytest.mark.parametrize(
    ("edit", "arguments", "expected"),
    [
        ("shifted", ("X2", 2), [11, 11, 17, 17, 23, 25, 41, 41]),
        ("shifted", (["X2 out"], -0.5), [8.5, 8.5, 14.5, 14.5, 20.5, 22.5, 38.5, 38.5]),
        ("with_run", ("X2", "Aldwick", "Carden", 16), [9, 9, 17, 17, 25, 27, 43, 43]),
        ("with_dwell", ("X2 out", "Carden", 5), [9, 9, 15, 15, 21, 26, 42, 42]),
    ],
)
def test_edit_changes_only_selected_trips(timetable, edit, arguments, expected):
    before, edited = timetable.calls, getattr(timetable, edit)(*arguments)
    assert get_call_times(edited, "X2 out") == expected
    assert get_call_times(edited, "R1 out") == get_call_times(timetable, "R1 out")
    assert timetable.calls.equals(before)
    assert edited.diagnostics[-1].trips[0].startswith("X2")
    assert edited.assumptions[-1].startswith("What if: X2")


def test_edits_add_repeat_remove_and_select_trips(timetable):
    assert get_call_times(timetable.repeated("X2 out", 20, 2), "X2 out+40")[:3] == [49, 49, 55]
    assert timetable.without("R1").trips["trip"].to_list() == ["X2 out", "X2 back"]
    assert timetable.selected("R1 back").trips["trip"].to_list() == ["R1 back"]
    assert make_hourly_timetable().selected(between=("07:15", "8:00")).trips["trip"].to_list() == [
        "out 7",
        "back 7",
    ]
    calls = {"stop": ["Carden", "Mill"], "arrival": [None, 450], "departure": [440, None]}
    added = timetable.added({"trip": "F", "every": 60, **calls})
    assert get_call_times(added, "F") == [20, 20, 30, 30]
    assert (added.diagnostics[-1].code, added.diagnostics[-1].stops) == ("new_stops", ("Mill",))
    assert mp.network.build(added).events.height == 44


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        ("shifted", ("X22", 1), 'no line or trip "X22". Did you mean "X2"'),
        ("with_dwell", ("X2", "Cardn", 1), 'no stop "Cardn". Did you mean "Carden"'),
        ("with_dwell", ("X2", "Dunmere", 1), 'X2 does not call at "Dunmere"'),
        ("with_run", ("X2 out", "Carden", "Aldwick", 9), "does not run from"),
        ("with_run", ("X2", "Aldwick", "Fenwater", 1), "the intermediate stops take 2 min"),
        ("without", (["R1", "X2"],), "no trip is left"),
        ("shifted", ("X2", float("nan")), "the shift"),
    ],
)
def test_edit_rejects_invalid_arguments(timetable, edit, arguments, message):
    with pytest.raises(mp.InputError, match=message):
        getattr(timetable, edit)(*arguments)


def test_retime_timetable_shifts_event_in_all_repeats():
    net = mp.network.build(make_hourly_timetable())
    is_shifted = net.events.select((pl.col("stop") == "B") & pl.col("trip").str.starts_with("out"))
    retimed = retime_timetable(net, is_shifted.to_series().to_numpy() * TICKS_PER_MINUTE, EDIT)
    change = retimed.calls.with_columns(pl.col("arrival") - net.timetable.calls["arrival"])
    out = pl.col("trip").str.starts_with("out") & (pl.col("stop") == "B")
    assert change.filter(out)["arrival"].to_list() == [1] * 8
    assert (change.filter(~out)["arrival"] == 0).all()


@pytest.mark.parametrize(("trips", "count"), [(["R1 out", "R1 out+30"], 4), (["R1 out+30"], 6)])
def test_retime_timetable_splits_repeats_with_different_shifts(timetable, trips, count):
    net = mp.network.build(timetable)
    shifts = net.events["trip"].is_in(trips).to_numpy() * 1
    retimed = retime_timetable(net, shifts * TICKS_PER_MINUTE, EDIT)
    assert retimed.trips.height == count
    rebuilt_events = mp.network.build(retimed).events
    assert rebuilt_events["name"].equals(net.events["name"])
    assert np.array_equal(rebuilt_events["time"] % 60, (net.events["time"] + shifts) % 60)


def test_build_selects_trips_in_time_window():
    assert mp.network.build(make_hourly_timetable(), between=("10:00", "13:30")).period == 60
    one_hour = mp.network.build(make_hourly_timetable(), between=("9:00", "10:00"))
    assert one_hour.period == 60 and set(one_hour.events["trip"]) == {"out 9", "back 9"}
    with pytest.raises(mp.InputError, match="no trip runs between 2:00 and 3:00"):
        mp.network.build(make_hourly_timetable(), between=(120, 180))
