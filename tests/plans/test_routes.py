"""Trains with a choice of routes, compared with exhaustive search and on DISPLIB."""

import json
import math
import pickle
import random

import pytest

import maxplus as mp
from benches.baselines.routes import find_min_cost
from maxplus import plans
from maxplus.formats import read_displib
from maxplus.plans import DelayCost, Operation, Traffic
from maxplus.plans.checker import compute_train_costs


def make_random_problem(rng):
    trains, objective, count = [], [], rng.choice([2, 2, 3])
    for train in range(count):
        size, operations = rng.randint(1, 8 - count), []
        for index in range(size):
            later = range(index + 2, size)
            skips = rng.sample(later, rng.randint(0, min(len(later), 2)))
            names = rng.choices("abc", k=rng.choice([0, 1, 1, 2]))
            operations.append(
                {
                    "min_duration": rng.choice([0, 0, 1, 3, 6]),
                    "start_lb": rng.choice([0, 0, 0, 2, 7]),
                    "resources": [
                        {"resource": name, "release_time": rng.choice([0, 0, 1, 8])}
                        for name in (names if index < size - 1 or rng.random() < 0.1 else [])
                    ],
                    "successors": [index + 1, *skips] if index < size - 1 else [],
                }
            )
            if rng.random() < (0.3 if index == 0 else 0.05):
                operations[-1]["start_ub"] = operations[-1]["start_lb"] + rng.choice([0, 0, 9])
            if index == size - 1 or rng.random() < 0.2:
                term = {"type": "op_delay", "train": train, "operation": index}
                term |= {"threshold": rng.randint(0, 8), "coeff": rng.randint(0, 3)}
                objective.append(term | {"increment": rng.choice([0, 0, 5])})
        trains.append(operations)
    return {"trains": trains, "objective": objective}


@pytest.mark.parametrize("seed", range(4))
def test_solve_matches_exhaustive_search(seed, tmp_path):
    rng, file, outcomes = random.Random(seed), tmp_path / "problem.json", set()
    for _ in range(80):
        problem = make_random_problem(rng)
        file.write_text(json.dumps(problem))
        expected_cost = find_min_cost(problem)
        outcomes.add(expected_cost == math.inf)
        if expected_cost == math.inf:
            with pytest.raises(mp.InfeasibleError):
                plans.solve(read_displib(file))
        else:
            solution = plans.solve(read_displib(file))
            assert (solution.cost, solution.bound, solution.optimal) == (
                expected_cost,
                expected_cost,
                True,
            ), problem
    assert outcomes == {False, True}


def make_opposing_traffic(*tracks):
    """Return two trains that must exchange positions, with parallel `tracks` between them."""

    def make_train(origin, destination):
        routes = range(1, len(tracks) + 1)
        middle = [Operation(1, [track], [len(tracks) + 1]) for track in tracks]
        start = Operation(4, [origin], routes or None, latest=0)
        return [start, *middle, Operation(4, [destination]), Operation()]

    trains = [make_train("west", "east"), make_train("east", "west")]
    return Traffic(
        trains, [DelayCost(k, len(operations) - 1, 9) for k, operations in enumerate(trains)]
    )


def test_opposing_trains_need_passing_loop():
    for line in (make_opposing_traffic(), make_opposing_traffic("main")):
        with pytest.raises(mp.InfeasibleError, match="block each other"):
            plans.solve(line)
    solution = plans.solve(make_opposing_traffic("main", "loop"))
    assert solution.cost == solution.gap == 0
    assert set(solution.occupations["resource"]) == {"west", "east", "main", "loop"}
    assert pickle.loads(pickle.dumps(solution)).to_dict() == solution.to_dict()


def test_infeasible_error_names_late_train():
    with pytest.raises(mp.InfeasibleError, match="train 1 misses a latest start"):
        plans.solve(Traffic([[Operation()], [Operation(5), Operation(latest=4)]]))


def test_solve_accepts_empty_traffic():
    assert plans.solve(Traffic([])).to_dict()["events"] == []


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([(0, 0, 0), (0, 1, 0)], 'train 0 has not released "a"'),
        ([(0, 0, 0), (2, 0, 1), (2, 0, 2), (6, 1, 0)], 'train 0 has not released "a"'),
        ([(0, 0, 0), (1, 0, 1)], "has not lasted 2"),
        ([(0, 0, 0), (2, 0, 2)], "not a successor"),
        ([(0, 0, 1)], "does not begin"),
        ([(21, 1, 0)], "outside its earliest and latest"),
        ([(0, 0, 0), (9, 0, 1), (9, 0, 2), (8, 1, 0)], "listed after"),
        ([(0, 0, 0), (2, 0, 1), (2, 0, 2), (7, 1, 0)], "train 1 does not reach"),
    ],
)
def test_checker_rejects_invalid_schedule(events, message):
    first = [Operation(2, {"a": 5}), Operation(0, ["a"]), Operation()]
    traffic = Traffic([first, [Operation(1, ["a"], latest=20), Operation()]])
    with pytest.raises(mp.InfeasibleError, match=message):
        compute_train_costs(traffic, events)


@pytest.mark.parametrize(
    ("trains", "costs", "message"),
    [
        ([[]], [], "train 0 has no operations"),
        ([[Operation(-1)]], [], "train 0, operation 0: the duration must be at least 0"),
        ([[Operation(1.5)]], [], "must be an integer"),
        ([[Operation(0, "track")]], [], "resources must be a list"),
        ([[Operation(), Operation(successors=[0])]], [], "operation 1: successor 0 does not come"),
        ([[Operation(successors=[7])]], [], "no operation 7"),
        ([[Operation(successors=[]), Operation()]], [], "operation 0: it has no successors"),
        ([[Operation(successors=[2]), Operation(), Operation()]], [], "operation 1: no operation"),
        ([[Operation()]], [DelayCost(0, 1)], "term 0 of the objective: train 0 has no operation 1"),
        ([[Operation(2**40)]], [], "more than 2³⁸"),
        ([[Operation(2**30), Operation()]], [DelayCost(0, 1, rate=2**40)], "more than 2⁶¹"),
    ],
)
def test_traffic_rejects_invalid_problem(trains, costs, message):
    with pytest.raises((mp.InputError, mp.IntegerOverflowError), match=message):
        Traffic(trains, costs)


@pytest.fixture(scope="module")
def displib(shared):
    directory = shared / "data" / "displib"
    best = json.loads((directory / "best-known.json").read_text())
    return lambda name: (read_displib(directory / f"{name}.json.gz"), best[name]["best"])


@pytest.mark.parametrize("name", ["nor1_critical_4", "smi_close_4"])
def test_checker_accepts_published_solutions(shared, displib, name):
    solution = json.loads((shared / "data" / "displib" / f"{name}.solution.json").read_text())
    events = [(event["time"], event["train"], event["operation"]) for event in solution["events"]]
    assert sum(compute_train_costs(displib(name)[0], events)) == solution["objective_value"]


@pytest.mark.parametrize(
    "name",
    ["nor1_critical_1", "nor1_critical_4", "nor3_4", "smi_headway_4", "smi_headway_7", "swi_3"],
)
def test_best_known_cost_lies_between_bound_and_cost(displib, name):
    traffic, best = displib(name)
    solution = plans.solve(traffic, time_limit=None, work_limit=20_000_000)
    assert solution.bound <= best <= solution.cost <= 1.05 * best


def test_work_limit_is_reproducible_for_any_thread_count(displib):
    traffic, results = displib("wab_small_16")[0], []
    for threads in (1, 3):
        mp.set_threads(threads)
        results.append(plans.solve(traffic, time_limit=None, work_limit=10_000_000))
    assert results[0].to_dict() == results[1].to_dict()
    assert results[0].cost < results[0].history["cost"][0] and not results[0].optimal


def test_zero_time_limit_still_gives_schedule(displib):
    assert plans.solve(displib("smi_close_2")[0], time_limit=0).cost >= 1331


def test_progress_exception_ends_search(displib):
    def abort_search(cost, bound):
        raise KeyError(cost >= bound)

    with pytest.raises(KeyError, match="True"):
        plans.solve(displib("nor2_4")[0], progress=abort_search)
