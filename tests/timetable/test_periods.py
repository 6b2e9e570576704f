import random

import pytest

import maxplus as mp
from tests.network.building.trips import build_network, get_activity_values, make_trip
from tests.timetable.helpers import get_diagnostic


def make_service(line, every, start_time=360, end_time=1200, stops="ABCD", jitter_rng=None):
    """Return trips in both directions, with ten minutes between stops.

    With `jitter_rng`, some trips run a minute early or late.
    """
    trips = []
    for start in range(start_time, end_time, every):
        for route, offset in ((stops, 0), (stops[::-1], 7)):
            shift = start + offset + (jitter_rng.choice([-1, 0, 0, 0, 1]) if jitter_rng else 0)
            calls = ((stop, 10 * index) for index, stop in enumerate(route))
            trips.append(make_trip(f"{line} {route} {start}", *calls, shift=shift, line=line))
    return trips


@pytest.mark.parametrize(
    ("intervals", "period"),
    [
        *(([every], every) for every in (15, 20, 30, 45, 60, 90, 120)),
        ([10], 20),
        ([5], 15),
        ([15, 30], 30),
        ([20, 30], 60),
        ([30, 30, 60], 60),
        ([60, 120], 120),
    ],
)
def test_period_is_detected_from_intervals(intervals, period):
    lines = (make_service(str(n), every, 360 + n) for n, every in enumerate(intervals))
    net = build_network(*(calls for line in lines for calls in line))
    assert net.period == period
    assert net.details["trips"] == sum(2 * period // every for every in intervals)
    assert net.details["coverage"] == 1
    assert not net.warnings


@pytest.mark.parametrize(("every", "repeats"), [(60, 2), (60, 3), (30, 2), (30, 4), (120, 3)])
def test_period_is_detected_from_few_repeats(every, repeats):
    net = build_network(*make_service("L", every, end_time=360 + every * repeats))
    assert (net.period, net.details["trips"], net.details["coverage"]) == (every, 2, 1)


@pytest.mark.parametrize("seed", range(3))
def test_period_detection_tolerates_one_minute_of_jitter(seed):
    net = build_network(*make_service("L", 30, jitter_rng=random.Random(seed)))
    assert (net.period, net.details["trips"], net.details["coverage"]) == (30, 2, 1)
    assert sorted(net.events.filter(type="departure")["time"]) == [0, 7, 10, 17, 20, 27]


def test_pattern_covers_trips_that_differ_only_at_their_ends():
    trips = make_service("L", 60)
    trips[0], trips[7], trips[12] = trips[0][1:], trips[7][:-1], trips[12][:-1]
    net = build_network(*trips)
    assert (net.period, net.details["coverage"], net.events.height) == (60, 1, 12)


def test_pattern_omits_and_counts_irregular_trips():
    extra = [make_trip(f"x{t}", ("A", t), ("D", t + 20), line="X") for t in (433, 1021)]
    net = build_network(*make_service("L", 60), *extra)
    assert net.details["coverage"] == 28 / 30
    pattern = get_diagnostic(net, "pattern_selected")
    assert (pattern.covered_count, pattern.total_count, pattern.omitted_lines) == (28, 30, ("X",))
    assert "cover 28 of the day's 30 (93%)" in str(pattern)


def make_irregular_trips(count):
    starts = random.Random(1).sample(range(300, 1300), count)
    return [make_trip(f"x{t}", (f"P{t}", t), ("Q", t + 20), line="X") for t in starts]


def test_low_coverage_gives_warning():
    net = build_network(*make_service("L", 60), *make_irregular_trips(28))
    assert net.period == 60
    assert get_diagnostic(net, "low_coverage").values == {"coverage": 0.5, "period": 60}


def test_whole_day_is_used_if_nothing_repeats():
    net = build_network(*make_irregular_trips(30))
    assert (net.period, net.events.height) == (None, 60)
    assert get_diagnostic(net, "period_not_found").severity == "warning"


@pytest.mark.parametrize("count", [20, 40, 80, 200])
def test_period_detection_rejects_random_times(count):
    starts = random.Random(count).sample(range(360, 1200), count)
    trips = (make_trip(str(t), ("A", t), ("B", t + 10), line="L") for t in starts)
    assert build_network(*trips).period is None


def test_peak_trips_do_not_halve_period():
    peaks = make_service("L", 60, 390, 540) + make_service("L", 60, 990, 1140)
    assert build_network(*make_service("L", 60), *peaks).period == 60


def test_reduced_evening_service_does_not_double_period():
    assert build_network(*make_service("L", 30), *make_service("L", 60, 1200, 1440)).period == 30


def test_explicit_period_overrides_detection():
    assert build_network(*make_service("L", 30), period=60).details["trips"] == 4
    assert build_network(*make_service("L", 30), period=None).details["trips"] == 56


def test_explicit_period_folds_trips_from_any_hour():
    out, repeat = (make_trip(f"out{t}", ("A", t), ("B", t + 70), line="L") for t in (425, 485))
    net = build_network(
        out,
        repeat,
        make_trip("back", ("B", 920), ("A", 990), line="L"),
        *make_irregular_trips(2),
        period=60,
    )
    assert get_activity_values(net, "run")["out425 A dep", "out425 B arr"] == (66.5, 70, 1)
    assert get_diagnostic(net, "all_trips_periodic").duplicate_count == 1


def test_period_is_least_common_multiple_of_intervals():
    out = make_trip("out", ("A", 5), ("B", 17), every=20, next_trip="back")
    back = make_trip("back", ("B", 41), ("A", 53), every=20)
    net = build_network(out, back, make_trip("x", ("C", 0), ("D", 9), every=30))
    assert (net.period, net.details["trips"]) == (60, 8)
    assert get_activity_values(net, "turnaround")["out+40 B arr", "back+40 B dep"] == (3, 24, 1)
    with pytest.raises(mp.InputError, match="a multiple of 60"):
        build_network(out, back, make_trip("x", ("C", 0), ("D", 9), every=30), period=40)
    with pytest.raises(mp.InputError, match="no common period"):
        build_network(*(make_trip(str(n), ("A", 0), ("B", 9), every=n) for n in (97, 101, 103)))
