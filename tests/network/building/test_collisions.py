"""Random edits on a random line, checked by brute force that shares no code with the builder."""

import random
from collections import Counter
from itertools import combinations, pairwise, permutations, product

import polars as pl
import pytest

import maxplus as mp

STOPS = "ABCDEF"
# The only stop at which a train of the baseline may be overtaken.
LOOP = "C"


def make_train(rng, start, *, is_express, is_reversed):
    """Return {stop: (arrival, departure)} for every stop, and the stops at which it calls."""
    stops = STOPS[::-1] if is_reversed else STOPS
    times, time, run_time = {}, start, 4 if is_express else rng.choice([5, 5, 7])
    for stop in stops:
        is_inner = stop not in (stops[0], stops[-1])
        dwell = rng.choice([1, 9] if stop == LOOP else [0, 1, 1]) * (is_inner and not is_express)
        times[stop] = (time, time + dwell)
        time += dwell + run_time
    return times, [stop for stop in stops if not is_express or stop in (stops[0], stops[-1])]


def shift_train(train, minutes):
    times, calls = train
    return {stop: (a + minutes, d + minutes) for stop, (a, d) in times.items()}, calls


def list_repeats(train, period):
    return [shift_train(train, index * period) for index in range(-3, 4)] if period else [train]


def keeps_distance(first, second, margin):
    """Whether two trains of one direction keep their order and `margin` in each section, and
    share no stop except `LOOP`."""
    (times, _), (other, _) = first, second
    stops = list(times)
    for start, end in pairwise(stops):
        gaps = other[start][1] - times[start][1], other[end][0] - times[end][0]
        if not (min(gaps) >= margin or max(gaps) <= -margin):
            return False
    gaps = (max(other[s][0] - times[s][1], times[s][0] - other[s][1]) for s in stops if s != LOOP)
    return min(gaps) > 0


def count_trains_at(stop, trains):
    """Return the most trains that are at `stop` at once, passing or not."""
    stays = [times[stop] for times, _ in trains]
    return max((sum(a == t or a < t < d for a, d in stays) for t, _ in stays), default=0)


def find_collision(train, others, loop_capacity):
    """Return how `train` certainly collides with `others` of its direction, or `None`."""
    times, calls = train
    for other, other_calls in others:
        shared = [stop for stop in calls if stop in other_calls]
        for start, end in combinations(shared, 2):
            gaps = other[start][1] - times[start][1], other[end][0] - times[end][0]
            between = STOPS[
                min(map(STOPS.index, (start, end))) + 1 : max(map(STOPS.index, (start, end)))
            ]
            can_overtake = LOOP in between and loop_capacity > 1
            if 0 in gaps or (gaps[0] * gaps[1] < 0 and not can_overtake):
                return "overtaking"
    for stop in calls:
        capacity = loop_capacity if stop == LOOP else 1
        calling = [other for other in others if stop in other[1]]
        if (
            stop not in (calls[0], calls[-1])
            and count_trains_at(stop, [train, *calling]) > capacity
        ):
            return "platform"
    return None


def to_calls(trains):
    rows = [(name, stop, *times[stop]) for name, (times, calls) in trains.items() for stop in calls]
    return pl.DataFrame(rows, ["trip", "stop", "arrival", "departure"], orient="row")


def select_direction(trains, like, period):
    same_way = (train for train in trains if train[1][0] == like[1][0])
    return [repeat for train in same_way for repeat in list_repeats(train, period)]


def make_baseline(rng, period):
    trains = {}
    for index in range(24):
        kind = {"is_express": index > 1 and rng.random() < 0.3, "is_reversed": index % 2 == 1}
        train = make_train(rng, 300 + rng.randrange(period or 90), **kind)
        if all(
            keeps_distance(train, o, 3) for o in select_direction(trains.values(), train, period)
        ):
            trains[f"T{index}"] = train
    return trains


def list_violating_trips(net):
    violations = mp.network.analyze(net).violations
    return {name.split()[0] for name in (*violations["from_event"], *violations["to_event"])}


@pytest.mark.parametrize("period", [None, 60])
def test_every_added_or_shifted_train_that_collides_is_reported(period):
    outcomes = Counter()
    for seed in range(8):
        rng = random.Random(seed)
        trains = make_baseline(rng, period)
        timetable = mp.Timetable.from_calls(to_calls(trains))
        options = {"period": period, "turnaround": None}
        assert not list_violating_trips(mp.network.build(timetable, **options))
        for _ in range(15):
            if rng.random() < 0.5:
                name, minutes = rng.choice(list(trains)), rng.randrange(-50, 50) / 2
                train, edited = shift_train(trains[name], minutes), timetable.shifted(name, minutes)
            else:
                kind = {"is_express": rng.random() < 0.5, "is_reversed": rng.random() < 0.5}
                name, train = "New", make_train(rng, 270 + rng.randrange(300) / 2, **kind)
                edited = timetable.added(to_calls({name: train}))
            capacity = count_trains_at(LOOP, select_direction(trains.values(), train, period))
            others = select_direction((t for n, t in trains.items() if n != name), train, period)
            reported = list_violating_trips(mp.network.build(edited, **options))
            if collision := find_collision(train, others, capacity):
                outcomes[collision] += 1
                assert name in reported, (seed, edited.assumptions[-1], collision)
            elif count_trains_at(LOOP, [train, *others]) <= capacity and all(
                keeps_distance(train, other, 3) for other in others
            ):
                outcomes["free"] += 1
                assert not reported, (seed, edited.assumptions[-1])
    assert outcomes.keys() >= {"overtaking", "platform", "free"}


def test_dwell_that_overfills_a_stop_is_reported():
    """The order and the headways hold in all cases, so only the platforms can object."""
    outcomes = Counter()
    for dwells in product((1, 4, 7), repeat=2):
        rows = [
            (f"T{index}", stop, 3 * index + arrival, 3 * index + departure)
            for index in range(3)
            for stop, arrival, departure in (("A", 0, 0), ("B", 5, 5 + dwells[0]), ("C", 20, 20))
        ]
        calls = pl.DataFrame(rows, ["trip", "stop", "arrival", "departure"], orient="row")
        edited = mp.Timetable.from_calls(calls).with_dwell(["T0", "T1", "T2"], "B", dwells[1])
        net = mp.network.build(edited, period=None, dwell=1)
        # Trains arrive every 3 min, so a dwell of d min needs ⌈d ÷ 3⌉ platforms.
        is_overfull = -(-dwells[1] // 3) > -(-dwells[0] // 3)
        outcomes[is_overfull] += 1
        assert bool(list_violating_trips(net)) == is_overfull, dwells
    assert outcomes == {True: 3, False: 6}


def test_shifted_train_that_meets_another_on_single_track_is_reported():
    outcomes, rng = Counter(), random.Random(0)
    trains = {
        f"T{index}": make_train(rng, 40 * index, is_express=False, is_reversed=index % 2 == 1)
        for index in range(4)
    }
    timetable = mp.Timetable.from_calls(to_calls(trains))
    for name, minutes in product(("T1", "T2"), range(-38, 39, 4)):
        shifted = trains | {name: shift_train(trains[name], minutes)}
        uses = [sorted([*times["C"], *times["E"]])[1:3] for times, _ in shifted.values()]
        has_meet = any(a[0] <= b[0] < a[1] for a, b in permutations(uses, 2))
        edited = timetable.shifted(name, minutes)
        net = mp.network.build(edited, period=None, turnaround=None, tracks=[("C", "E", 1)])
        outcomes[has_meet] += 1
        assert name in list_violating_trips(net) or not has_meet, (name, minutes)
    assert outcomes[True] > 5
