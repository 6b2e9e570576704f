import pytest

import maxplus as mp
from maxplus.network import analyze
from tests.network.building.trips import (
    build_network,
    get_activity_values,
    get_diagnostic_values,
    make_trip,
)


def test_turnaround_includes_empty_run_time():
    out = make_trip("out", ("A", 0), ("B", 20), every=60, next_trip="out")
    net = build_network(out, turnaround=5, running=100)
    assert analyze(net).cycle_time == 20 + 20 + 5
    assert get_diagnostic_values(net, "empty_runs") == {"count": 1}


def test_empty_run_of_unknown_length_gets_warning():
    first = make_trip("one", ("A", 0), ("B", 20), next_trip="other")
    net = build_network(first, make_trip("other", ("C", 40), ("D", 50)), period=None)
    assert get_diagnostic_values(net, "unknown_empty_runs") == {"trips": ("one",)}


@pytest.mark.parametrize(("mode", "following"), [("tram", "back 0"), ("rail", "back 15")])
def test_tram_with_immediate_departure_needs_no_layover(mode, following):
    trips = [
        make_trip(f"out {n}", ("A", 0), ("B", 10), shift=n, line="1", mode=mode) for n in (0, 15)
    ]
    trips += [
        make_trip(f"back {n}", ("B", 10), ("A", 20), shift=n, line="1", mode=mode) for n in (0, 15)
    ]
    assert ("out 0 B arr", f"{following} B dep") in get_activity_values(
        build_network(*trips, period=None), "turnaround"
    )


@pytest.mark.parametrize(("mode", "following"), [("metro", "2"), ("rail", "1")])
def test_metro_lines_share_vehicles_to_shorten_layovers(mode, following):
    trips = []
    for line, shift in (("1", 0), ("2", 10)):
        columns = {"line": line, "mode": mode, "every": 20, "shift": shift}
        trips.append(make_trip(f"in {line}", (line, 0), ("X", 5), ("Hub", 10), **columns))
        trips.append(make_trip(f"out {line}", ("Hub", 25), ("X", 30), (line, 35), **columns))
    assert ("in 1 Hub arr", f"out {following} Hub dep") in get_activity_values(
        build_network(*trips), "turnaround"
    )


def test_shift_past_next_trip_is_violation_without_extra_vehicle():
    out = make_trip("out", ("A", 35), ("B", 55), every=60, next_trip="back")
    timetable = build_network(
        out, make_trip("back", ("B", 59), ("A", 79), every=60, next_trip="out")
    ).timetable
    result = analyze(mp.network.build(timetable.shifted("out", 7)))
    assert (result.vehicles, result.violations["lacks"].to_list()) == (1, [6])
