"""Li's examples, as arcs and as users with routes. The reference counts cycles from 1."""

from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np
import pytest
from pytest import approx

import maxplus as mp
from maxplus import plans
from maxplus.plans import Block

RAIL_ORDERS = {
    "1": {"M1-O": ["t2", "t1"], "O-M2": ["t3", "t1"]},
    "2": {"M1-O": ["t1", "t2"], "O-M2": ["t1", "t3"]},
    "3": {"M1-O": ["t2", "t1"], "O-M2": ["t1", "t3"]},
    "4": {"M1-O": ["t1", "t2"], "O-M2": [("t1", 1), "t3"]},
    "5": {"M1-O": [("t2", 1), "t1"], "O-M2": ["t3", "t1"]},
}
BATCHES = dict(zip("1234", "abcd", strict=True))
PLANT_EVENTS = {
    "a1.in": "a.in", "a1.out": "a.out", "a5.in": "b.in", "a2.in": "b.moved", "a2.out": "b.out",
    "a3.in": "c.in", "a3.out": "c.out", "a6.in": "d.in", "a4.in": "d.moved", "a4.out": "d.out",
}  # fmt: skip
MODELS = ["rail_turnaround_4_5", "rail_turnaround_3", "screening", "screening_full_margins"]


@dataclass
class Example:
    model: plans.Model
    plans: dict
    events: dict

    def get_plan_list(self, names):
        return tuple(self.plans[name] for name in names)

    def parse_times(self, rows):
        return {(self.events.get(r["event"], r["event"]), r["cycle"] - 1): r["time"] for r in rows}

    def make_restrictions(self, allowed):
        return {
            k: list(map(set, zip(*self.get_plan_list(names), strict=True)))
            for k, names in enumerate(allowed)
        }


def parse_arcs(rows):
    return [
        (r["from"], r["to"], 1 if r["weight"] is None else r["weight"], r["order"]) for r in rows
    ]


def build_arc_example(specification):
    choices = [[parse_arcs(rows) for rows in specification["plans"].values()]]
    model = plans.Model(
        specification["events"],
        parse_arcs(specification["arcs"]),
        choices,
        specification.get("outputs", []),
    )
    return Example(model, {name: (index,) for index, name in enumerate(specification["plans"])}, {})


def build_railway_example(railway, turnaround=4.5, overlap=1):
    users = [replace(user, turnaround=turnaround) for user in railway.users]
    system = plans.System(railway.resources, users, overlap=overlap)
    names = "12345" if overlap else "123"
    return Example(system, {name: system.plan(RAIL_ORDERS[name]) for name in names}, {})


def build_screening_example(plant, headways=(0, 0, 0)):
    resources = [replace(r, headway=h) for r, h in zip(plant.resources, headways, strict=True)]
    system = plans.System(resources, plant.users)
    orders = map("".join, permutations("1234"))
    named = {order: system.plan({"R1": [BATCHES[a] for a in order]}) for order in orders}
    return Example(system, named, PLANT_EVENTS)


@pytest.fixture(params=["arcs", "users"])
def make_example(request, reference, railway, plant):
    generated = {
        "rail_turnaround_4_5": lambda: build_railway_example(railway),
        "rail_turnaround_3": lambda: build_railway_example(railway, 3),
        "screening": lambda: build_screening_example(plant),
        "screening_full_margins": lambda: build_screening_example(plant, (0, 6, 8)),
    }

    def build_example(name):
        if request.param == "users" and name in generated:
            return generated[name]()
        return build_arc_example(reference["models"][name])

    return build_example


@pytest.mark.parametrize("name", MODELS)
def test_feasible_plans_and_cycle_times_match_reference(reference, make_example, name):
    example, expected = make_example(name), reference["models"][name]["expected"]
    feasible = list(plans.feasible_plans(example.model))
    assert len(feasible) == expected["feasible_plans"]
    assert feasible == sorted(example.plans.values())
    for plan, cycle_time in expected["cycle_time"].items():
        assert plans.cyclic(example.model, example.plans[plan]).cycle_time == cycle_time
    best = plans.best_cyclic(example.model)
    assert best.optimal and best.cycle_time == best.bound == min(expected["cycle_time"].values())


@pytest.mark.parametrize("name", MODELS[:2])
def test_feasible_successor_plans_match_reference(reference, make_example, railway, name):
    example, expected = make_example(name), reference["models"][name]["expected"]
    for plan, successors in expected["may_follow"].items():
        actual = plans.feasible_plans(example.model, after=example.get_plan_list(plan))
        assert set(actual) == set(example.get_plan_list(successors))
    lists = [()]
    for _ in range(5):
        lists = [(*s, p) for s in lists for p in plans.feasible_plans(example.model, after=s)]
    assert len(lists) == expected["feasible_lists_of_5"]
    assert (
        np.prod([len(c) for c in build_railway_example(railway).model.choices])
        == expected["combinations"]
    )
    assert len(list(plans.feasible_plans(railway))) == expected["feasible_without_negative_order"]


@pytest.mark.parametrize("index", range(14))
def test_evaluate_and_optimize_match_reference_case(reference, make_example, index):
    assert len(reference["cases"]) == 14
    case = reference["cases"][index]
    example = make_example(case["model"])
    releases = example.parse_times(case["releases"])
    for expected in case["lists"]:
        timing = plans.evaluate(
            example.model, example.get_plan_list(expected["list"]), releases=releases
        )
        assert timing.makespan == approx(expected["makespan"], abs=1e-6)
        assert timing.output_sum == approx(expected["output_sum"], abs=1e-6)
        outputs = [
            [timing.time(e, k) for e in example.model.outputs] for k in range(case["cycles"])
        ]
        assert np.array(outputs) == approx(np.array(expected["outputs"]), abs=1e-6)
    if "optimum" in case:
        fixed = example.make_restrictions(case["allowed_plans"])
        best = plans.optimize(example.model, case["cycles"], releases=releases, fixed=fixed)
        assert best.optimal and best.ties_settled and best.gap == 0
        assert best.makespan == approx(case["optimum"]["makespan"], abs=1e-6)
        lists = [example.get_plan_list(names) for names in case["optimum"]["least_output_sum"]]
        if set(best.plan_list) <= set(example.plans.values()):
            assert best.plan_list in lists
        else:
            # The reference lists only repeatable plans. For a single cycle, another may be better.
            assert (
                best.output_sum
                < plans.evaluate(example.model, lists[0], releases=releases).output_sum
            )


@pytest.mark.parametrize("index", range(14))
def test_tied_list_count_matches_reference(reference, index):
    case = reference["cases"][index]
    example = build_arc_example(reference["models"][case["model"]])
    releases = example.parse_times(case["releases"])

    def count_tied_lists(allowed, cycle):
        """Count the optimal lists, by fixing one cycle at a time while the optimum is attained."""
        try:
            best = plans.optimize(
                example.model,
                len(allowed),
                releases=releases,
                fixed=example.make_restrictions(allowed),
            )
        except mp.InfeasibleError:
            return 0
        if best.makespan > case["optimum"]["makespan"] + 1e-6:
            return 0
        if cycle == len(allowed):
            return 1
        narrowed = ([*allowed[:cycle], [p], *allowed[cycle + 1 :]] for p in allowed[cycle])
        return sum(count_tied_lists(restriction, cycle + 1) for restriction in narrowed)

    if "optimum" in case:
        assert count_tied_lists(case["allowed_plans"], 0) == case["optimum"]["tied_lists"]
    else:
        assert len(case["lists"]) == 1


def test_recovery_cycle_matches_reference(reference, make_example):
    example, expected = make_example("screening"), reference["recovery"]
    cases = {case["name"]: case for case in reference["cases"]}
    start = example.parse_times(cases["screening, cyclic"]["releases"])
    timetable = plans.evaluate(example.model, example.get_plan_list(["2143"] * 7), releases=start)
    for key in ("frozen", "open"):
        case = cases[f"screening, delay, cycle 2 {key}"]
        delayed = example.parse_times(case["releases"])
        fixed = example.make_restrictions(case["allowed_plans"])
        best = plans.optimize(example.model, 7, releases=delayed, fixed=fixed, timetable=timetable)
        cycle = expected[f"cycle_2_{key}"]["cycle"] - 1
        assert best.optimal and best.recovery_cycle == best.recovery_bound == cycle
        assert best.plan_list[cycle:] == timetable.plan_list[cycle:]
        assert (best.times[cycle:] <= timetable.times[cycle:]).all()
        recovery = plans.evaluate(
            example.model,
            example.get_plan_list(expected[f"cycle_2_{key}"]["example"]),
            releases=delayed,
        )
        assert (recovery.times[cycle] <= timetable.times[cycle]).all()
    thesis = plans.evaluate(
        example.model, example.get_plan_list(expected["thesis"]["list"]), releases=delayed
    )
    assert (thesis.times[6] - timetable.times[6]).max() == expected["thesis"][
        "lateness_in_cycle_7_here"
    ]


def test_earliest_and_latest_times_match_figure_2_2(reference):
    specification = reference["models"]["fig_2_2"]
    timing = plans.evaluate(build_arc_example(specification).model, [[0]])
    assert timing.times[0].tolist() == specification["expected"]["earliest"]
    assert timing.latest[0].tolist() == specification["expected"]["latest"]


def test_deadlock_matches_figure_2_3(reference):
    specification = reference["models"]["fig_2_3"]
    example = build_arc_example(specification)
    feasible = set(plans.feasible_plans(example.model))
    assert {name: plan in feasible for name, plan in example.plans.items()} == specification[
        "expected"
    ]["feasible"]
    with pytest.raises(mp.DeadlockError, match="in a circuit of order 0") as error:
        plans.cyclic(example.model, example.plans["a1b2"])
    assert sorted(error.value.events) == sorted(specification["events"])


def test_shifts_match_figure_4_8(reference):
    specification = reference["models"]["fig_4_8"]
    expected, events = specification["expected"], specification["events"]
    plan = plans.cyclic(plans.Model(events, parse_arcs(specification["arcs"])))

    def get_shifted_orders(shifts):
        try:
            return [arc[3] for arc in plan.shifted(dict(zip(events, shifts, strict=True))).arcs]
        except mp.InputError:
            return None

    valid = [
        [*shifts, 0]
        for shifts in product(range(-3, 4), repeat=3)
        if get_shifted_orders([*shifts, 0])
    ]
    assert valid == expected["shifts_with_f4_zero"]
    assert get_shifted_orders([1, 1, 0, 0]) == expected["orders_after_shift_1_1_0_0"]
    assert list(plan.shifts.values()) == [1, 1, 0, 0]
    assert sum(arc[3] for arc in plan.critical_circuit) == expected["circuit_order"]


@pytest.mark.parametrize("index", range(3))
def test_closed_loop_matches_reference(reference, railway, index):
    expected = reference["closed_loop"]["runs"][index]
    example = build_railway_example(railway, overlap=0)
    result = plans.simulate(
        example.model,
        plan_list=example.get_plan_list(expected["start"]),
        blocks=[Block(*expected["block"], known=False)],
        step=0.25 if len(expected["start"]) == 7 else 0.1,
    )
    assert result.replanned.plan_list == example.get_plan_list(expected["list"])
    assert result.replanned.makespan == approx(expected["makespan"], abs=1)
    assert result.replanned.switches[0][0] == approx(expected["switch_time"], abs=1)
    if "thesis" in expected:
        assert result.kept.makespan == approx(expected["without_switch"], abs=1)
        assert result.replanned.makespan == approx(expected["thesis"][0], abs=1)


def test_closed_loop_supports_negative_orders(railway):
    example = build_railway_example(railway, 3)
    result = plans.simulate(
        example.model, plan_list=example.get_plan_list("11111"), blocks=[Block("t1", 12, 50)]
    )
    assert result.kept.makespan == approx(227, abs=1)
    assert result.replanned.makespan == approx(217, abs=1)
    assert result.replanned.plan_list[0] == example.plans["5"]


def test_bundled_examples_have_known_optima(railway, plant):
    example = build_railway_example(railway, overlap=0)
    best = plans.optimize(railway, cycles=5)
    assert (best.makespan, best.plan_list) == (189.5, example.get_plan_list("12212"))
    assert plans.optimize(plant, cycles=5).makespan == 198
    assert plans.best_cyclic(plant).cycle_time == 43
