"""`reorder`, against brute force on small lines, and on real timetables."""

import math
import pickle
import random
from itertools import combinations, pairwise, permutations, product

import polars as pl
import pytest
from pytest import approx

import maxplus as mp
from maxplus.network import Closure, dispatch, reorder

HEADWAY, MEET = 2, 0.5


def build_network(trips, *, every=None, **assumptions):
    """Build trips of (stop, arrival, departure), where a call without a dwell is a pass."""
    rows = [
        {"trip": name, "line": name, "stop": stop, "arrival": arrival, "departure": departure}
        | {"passing": arrival == departure and 0 < index < len(calls) - 1}
        | ({"every": every} if every else {})
        for name, calls in trips.items()
        for index, (stop, arrival, departure) in enumerate(calls)
    ]
    options = {"period": every, "running": 100, "headway": HEADWAY, "turnaround": None}
    return mp.network.build(pl.DataFrame(rows), **options | assumptions)


def give_platforms(stops, count):
    return {stop: {"platforms": count} for stop in stops}


def make_trip(stops, start, run, dwells):
    calls = [(stops[0], start, start)]
    for stop, dwell in zip(stops[1:], [*dwells, 0], strict=True):
        calls.append((stop, calls[-1][2] + run, calls[-1][2] + run + dwell))
    return calls


def list_order_constraints(trips, is_single_track, first, second, section):
    """Yield (event, event, minutes) for two trains on a section; an event is (trip, call, side)."""
    stops = {name: [call[0] for call in trips[name]] for name in (first, second)}
    (a, b), (c, d) = ([stops[name].index(stop) for stop in section] for name in (first, second))
    if (a < b) == (c < d):
        yield (first, min(a, b), 2), (second, min(c, d), 2), HEADWAY
        yield (first, max(a, b), 1), (second, max(c, d), 1), HEADWAY
    elif is_single_track:
        yield (first, max(a, b), 1), (second, min(c, d), 2), MEET


def list_platform_orders(names, platform_count):
    """Return the sets of (first, second) at B of which one must hold, for three trains."""
    if platform_count == 1:
        return [list(combinations(order, 2)) for order in permutations(names)]
    if platform_count == 2:
        return [[pair] for pair in permutations(names, 2) if names[-1] in pair]
    return [[]]


def list_platform_constraints(scheduled, now, first, second):
    """Yield that `second` reaches B after `first` has left, and waits for that at A if it can."""
    departure, arrival = (second, 0, 2), (second, 1, 1)
    yield (first, 1, 2), arrival, MEET
    if scheduled[departure] >= now:
        yield (first, 1, 2), departure, MEET - (scheduled[arrival] - scheduled[departure])


def find_min_knock_on(trips, is_single_track, late_event, minutes, platform_count=3):
    """Try every order on every section and at B. Nothing before the delay may change."""
    scheduled, train_arcs = {}, []
    for name, calls in trips.items():
        chain = [(name, k, side) for k in range(len(calls)) for side in (1, 2)][1:-1]
        scheduled |= {event: calls[event[1]][event[2]] for event in chain}
        train_arcs += [(a, b, scheduled[b] - scheduled[a]) for a, b in pairwise(chain)]
    passes = {b for a, b, minimum in train_arcs if minimum == 0}
    train_arcs += [((name, k, 2), (name, k, 1), 0) for name, k, _ in passes]
    sections, best = list(pairwise(sorted(call[0] for call in calls))), math.inf
    platform_orders = list_platform_orders(list(trips), platform_count)
    for platform_order, *orders in product(
        platform_orders, *(permutations(trips) for _ in sections)
    ):
        arcs = list(train_arcs)
        for pair in platform_order:
            arcs += list_platform_constraints(scheduled, scheduled[late_event], *pair)
        for section, order in zip(sections, orders, strict=True):
            arcs += [
                n
                for a, b in combinations(order, 2)
                for n in list_order_constraints(trips, is_single_track, a, b, section)
            ]
        times = scheduled | {late_event: scheduled[late_event] + minutes}
        for _ in range(len(scheduled)):
            violations = [
                (b, times[a] + minimum) for a, b, minimum in arcs if times[a] + minimum > times[b]
            ]
            times |= dict(sorted(violations, key=lambda item: item[1]))
            if not violations:
                break
        if not violations and all(
            times[e] == scheduled[e] for e in scheduled if scheduled[e] < scheduled[late_event]
        ):
            best = min(
                best, sum(times[e] - scheduled[e] for e in scheduled if e not in passes) - minutes
            )
    return best


@pytest.mark.parametrize("is_single_track", [False, True])
def test_reorder_matches_brute_force(is_single_track):
    rng, gain_count = random.Random(is_single_track), 0
    for _ in range(12):
        trips, start = {}, 480
        for name in ("t1", "t2", "t3"):
            stops = "ABC" if not is_single_track or rng.random() < 0.5 else "CBA"
            run = rng.choice([4, 7])
            trips[name] = make_trip(stops, start, run, [rng.choice([0, 1, 3])])
            start = trips[name][-1][1] + rng.randint(2, 5)
        track = {"single_track": [list("ABC")]} if is_single_track else {}
        net = build_network(trips, stops=give_platforms("ABC", 6), **track)
        name, minutes = rng.choice(["t1", "t2"]), rng.randint(8, 25)
        delay = {f"{name} {trips[name][0][0]} dep": minutes}
        result = reorder(net, delay)
        assert result.optimal and result.cost == approx(
            find_min_knock_on(trips, is_single_track, (name, 0, 2), minutes)
        )
        assert result.kept_cost == approx(dispatch(net, delay).cost)
        assert bool(result.instructions) == (result.gain > 0)
        gain_count += result.gain > 0
    assert gain_count >= 4


@pytest.mark.parametrize("platform_count", [1, 2])
def test_reorder_matches_brute_force_with_limited_platforms(platform_count):
    rng, limited_count = random.Random(platform_count), 0
    for _ in range(10):
        trips, start = {}, 480
        for name in ("t1", "t2", "t3"):
            trips[name] = make_trip("ABC", start, rng.choice([4, 6]), [rng.choice([1, 2, 3])])
            start += rng.randint(9, 10)
        net = build_network(trips, stops=give_platforms("AC", 6))
        call, minutes = rng.randrange(2), rng.randint(15, 40)
        overtaking = ["B"] if platform_count == 2 else None
        result = reorder(net, {f"t1 {'AB'[call]} dep": minutes}, overtaking=overtaking)
        arguments = trips, False, ("t1", call, 2), minutes
        assert result.optimal
        assert result.cost == approx(find_min_knock_on(*arguments, platform_count))
        limited_count += result.cost > find_min_knock_on(*arguments)
    assert limited_count >= (3 if platform_count == 1 else 0)


LINE = {"S 11": make_trip("ABCD", 480, 8, [1, 1]), "IC 22": make_trip("ABCD", 496, 4, [0, 0])}


def test_express_overtakes_where_local_train_calls():
    result = reorder(build_network(LINE), {"S 11 B dep": 10}, overtaking=["B"])
    # The express passes B at 8:20, and the other follows 2 minutes later: 13 late at 3 more events.
    assert result.instructions == (
        "Let IC 22 to D overtake S 11 to D at B. S 11 waits 3 min, until 8:22.",
    )
    assert (result.knock_on, result.gain) == (3 + 3 * 13, result.kept_cost - 42)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert result.timetable.calls.filter(trip="S 11")["departure"].to_list()[:3] == [480, 502, 511]


def test_overtaking_is_limited_to_listed_stops():
    net, delay = build_network(LINE), {"S 11 B dep": 12}
    assert reorder(net, delay, overtaking=["B"]).decisions["stop"].to_list() == ["B"]
    assert reorder(net, delay, overtaking=["C"]).gain == 0
    assert (
        reorder(build_network(LINE, single_track=[["A", "D"]]), delay, overtaking=["B"]).gain == 0
    )


def test_train_without_call_at_stop_can_overtake():
    net = build_network({**LINE, "IC 22": [("A", 496, 496), ("D", 508, 508)]})
    result = reorder(net, {"S 11 B dep": 12}, overtaking=["B"])
    assert result.decisions["action", "stop", "train"].rows() == [("overtake", "B", "IC 22")]


CROSSING = {"101": make_trip("ABCD", 480, 10, [2, 2]), "102": make_trip("DCBA", 469, 10, [1, 2])}


def test_meet_moves_to_other_loop():
    net = build_network(CROSSING, single_track=[list("ABCD")])
    result = reorder(net, {"102 D dep": 22})
    assert result.instructions == (
        "Send 101 to D from B without waiting for 102 to A: they meet at C. "
        "102 waits 30 s, until 8:22:30.",
    )
    reloaded = mp.network.build(
        result.timetable, period=None, single_track=[list("ABCD")], turnaround=None
    )
    assert mp.network.analyze(reloaded).violations.is_empty()


@pytest.mark.parametrize("every", [None, 60])
def test_no_train_runs_during_closure(every):
    net = build_network(LINE, every=every)
    result = reorder(net, closed=Closure("C", "B", "8:12", "8:40"), overtaking=["B"])
    calls = result.timetable.calls
    departures = calls.filter(pl.col("departure").is_between(480, 539), stop="B").sort("departure")
    assert departures["departure"].to_list() == [520, 522]
    assert result.decisions["action"].to_list().count("hold") == 2 and result.gain > 0


def test_late_train_waits_for_closure_it_was_scheduled_to_clear():
    result = reorder(build_network(LINE), {"IC 22 A dep": 9}, closed=Closure("C", "D", 510, 530))
    assert result.timetable.calls.filter(trip="IC 22")["arrival"][-1] == 534


def test_network_without_trips_gives_same_result(tmp_path):
    for trips, delay, options in (
        (LINE, {"S 11 B dep": 10}, {}),
        (CROSSING, {"102 D dep": 22}, {"single_track": [list("ABCD")]}),
    ):
        net, directory = build_network(trips, every=60, **options), tmp_path / next(iter(trips))
        mp.formats.write(net, directory)
        result, reloaded = (
            reorder(n, delay, overtaking=["B", "C"]) for n in (net, mp.read(directory))
        )
        assert reloaded.network.timetable is None and result.gain > 0
        assert reloaded.instructions == result.instructions and reloaded.cost == result.cost


def test_reorder_rejects_ratio_and_invalid_closures():
    with pytest.raises(mp.InputError, match="linear"):
        reorder(build_network(LINE), {0: 5}, objective="ratio")
    with pytest.raises(mp.InputError, match="must end after it starts"):
        Closure("A", "B", "8:00", "7:00")
    with pytest.raises(mp.InputError, match="Q"):
        reorder(build_network(LINE), closed=Closure("A", "Q", 1, 2))


@pytest.mark.parametrize("options", [{}, {"transfers": "short"}])
def test_reorder_is_never_worse_than_dispatch_on_swiss_network(shared, options):
    net = mp.read(shared / "data" / "netzgrafik" / "swiss-long-distance.json", **options)
    rng, gain_count = random.Random(1), 0
    for event in rng.sample(net.events["type"].eq("departure").arg_true().to_list(), 5):
        result = reorder(net, {event: 20}, weights=20, work_limit=5_000_000)
        assert result.bound <= result.cost <= result.kept_cost
        # Platforms only add constraints to the activities, which are all that a network without
        # stops has.
        relaxed_cost = dispatch(mp.network.Network(net.graph), {event: 20}, weights=20).cost
        queued_cost = dispatch(net, {event: 20}, weights=20).cost
        assert min(result.kept_cost, queued_cost) >= relaxed_cost - 1e-6
        assert result.events["delay"].sum() == approx(result.knock_on + 20)
        gain_count += result.gain > 0
    assert gain_count
