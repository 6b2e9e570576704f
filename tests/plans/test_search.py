"""The search, compared with full enumeration."""

import random
from itertools import product

import pytest
from pytest import approx

import maxplus as mp
from benches.baselines.plan_lists import (
    collect_plan_arcs,
    compute_earliest_times,
    compute_score,
    iter_plan_lists,
)
from benches.generators.single_track import generate_single_track
from maxplus import plans


def make_random_model(rng, *, negative):
    events = [f"e{i}" for i in range(rng.randint(2, 5))]

    def make_arc(orders):
        weight = rng.choice([0, 0.5, 1, 2, 3, 7, *([-1, -4] if negative else [])])
        return rng.choice(events), rng.choice(events), weight, rng.choice(orders)

    common = [make_arc([0, 1, 1, 1, 1, 2, 2, 1, 1, -1]) for _ in range(rng.randint(0, 4))]
    sizes = rng.choice([[2], [3], [4], [2, 2], [1, 3]])
    orders = [0, 0, 0, 1, 1, 2, -1, -2]
    choices = [
        [[make_arc(orders) for _ in range(rng.randint(0, 3))] for _ in range(n)] for n in sizes
    ]
    return events, common, choices, rng.sample(events, rng.randint(0, 2))


def list_all_plans(choices):
    return list(product(*(range(len(choice)) for choice in choices)))


def make_random_conditions(rng, events, choices):
    cycles = rng.randint(1, 4)
    releases = {(rng.choice(events), rng.randrange(cycles)): rng.randint(0, 9) for _ in range(3)}
    restrictions = [set(rng.sample(range(len(c)), rng.randint(1, len(c)))) for c in choices]
    fixed = {rng.randrange(cycles): restrictions} if rng.random() < 0.4 else {}
    allowed = [
        list(product(*fixed[k])) if k in fixed else list_all_plans(choices) for k in range(cycles)
    ]
    return cycles, releases, fixed, allowed


@pytest.mark.parametrize("seed", range(8))
def test_optimize_matches_enumeration(seed):
    rng, feasible_count = random.Random(seed), 0
    for _ in range(60):
        events, common, choices, outputs = parts = make_random_model(rng, negative=seed % 2)
        cycles, releases, fixed, allowed = make_random_conditions(rng, events, choices)
        lists = dict(iter_plan_lists(events, common, choices, allowed, releases))
        model = plans.Model(*parts)
        if not lists:
            with pytest.raises((mp.InfeasibleError, mp.DeadlockError)):
                plans.optimize(model, cycles, releases=releases, fixed=fixed)
            continue
        feasible_count += 1
        best = plans.optimize(model, cycles, releases=releases, fixed=fixed)
        expected = min(compute_score(times, outputs) for times in lists.values())
        assert (best.makespan, best.output_sum) == expected
        assert best.optimal and best.ties_settled and best.bound == best.makespan
        assert {key: best.time(*key) for key in lists[best.plan_list]} == lists[best.plan_list]

        current = rng.choice(list(lists))
        with_current = plans.optimize(
            model, cycles, releases=releases, fixed=fixed, current=current
        )
        assert with_current.optimal and with_current.makespan == expected[0]
        assert (with_current.plan_list == current) == (
            compute_score(lists[current], outputs)[0] == expected[0]
        )
    assert feasible_count > 20


@pytest.mark.parametrize("seed", range(4))
def test_recovery_cycle_matches_enumeration(seed):
    rng, recovered = random.Random(seed), 0
    for _ in range(60):
        events, common, choices, outputs = parts = make_random_model(rng, negative=seed % 2)
        cycles, releases, fixed, allowed = make_random_conditions(rng, events, choices)
        lists = dict(iter_plan_lists(events, common, choices, allowed, releases))
        if not lists:
            continue
        model = plans.Model(*parts)
        slow_releases = {(event, k): 3 * k + 1 for event in events for k in range(cycles)}
        timetable = plans.evaluate(model, rng.choice(list(lists)), releases=slow_releases)
        ranks = []
        for plan_list, times in lists.items():
            late = [k for (event, k), time in times.items() if time > timetable.time(event, k)]
            late += [k for k in range(cycles) if plan_list[k] != timetable.plan_list[k]]
            ranks.append((max(late, default=-1) + 1, *compute_score(times, outputs)))
        best = plans.optimize(model, cycles, releases=releases, fixed=fixed, timetable=timetable)
        cycle = cycles if best.recovery_cycle is None else best.recovery_cycle
        assert best.optimal and (cycle, best.makespan, best.output_sum) == min(ranks)
        recovered += 0 < cycle < cycles
    assert recovered > 3


@pytest.mark.parametrize("seed", range(3))
def test_cyclic_plans_match_reference(seed):
    rng = random.Random(seed)
    for _ in range(40):
        events, common, choices, outputs = make_random_model(rng, negative=False)
        # With positive weights, a circuit of negative order makes the start wait for the end.
        common = [(s, t, w + 1, order) for s, t, w, order in common]
        choices = [[[(s, t, w + 1, d) for s, t, w, d in arcs] for arcs in c] for c in choices]
        model, cycle_times = plans.Model(events, common, choices, outputs), {}
        for plan in list_all_plans(choices):
            arcs = collect_plan_arcs(common, choices, plan)
            reversed_orders = [(s, t, 0.01 - order, 0) for s, t, _, order in arcs]
            if compute_earliest_times(events, [reversed_orders], {}) is None:
                continue
            cycle_times[plan] = (cyclic := plans.cyclic(model, plan)).cycle_time or 0
            for period, is_feasible in (
                (cyclic.period + 1e-6, True),
                (cyclic.period - 1e-3, False),
            ):
                folded = [(s, t, w - period * order, 0) for s, t, w, order in arcs]
                assert (
                    compute_earliest_times(events, [folded], {}) is not None
                ) == is_feasible or not cycle_times[plan]
            with_margin = plans.cyclic(model, plan, margin=0.5)
            for source, target, weight, order in arcs:
                separation = (
                    with_margin.timetable[target]
                    + order * with_margin.period
                    - with_margin.timetable[source]
                )
                assert separation >= weight - 1e-8
            assert min(arc[3] for arc in cyclic.shifted().arcs or [(0,) * 4]) >= 0
        assert list(plans.feasible_plans(model)) == list(cycle_times)
        if cycle_times:
            best = plans.best_cyclic(model)
            assert best.optimal and (best.cycle_time or 0) == approx(min(cycle_times.values()))


@pytest.mark.parametrize(
    ("trains", "stretches", "loops"), [(3, 3, True), (4, 2, True), (3, 4, False)]
)
def test_optimize_matches_enumeration_on_small_line(trains, stretches, loops):
    system = generate_single_track(trains, stretches, loops=loops)
    releases = {(f"{user.name}.{user.start}", 0): user.release for user in system.users}
    # Non-transitive orders always deadlock, so they are filtered out before the enumeration.
    allowed = [list(plans.feasible_plans(system))]
    lists = iter_plan_lists(system.events, system.arcs, system.choices, allowed, releases)
    best = plans.optimize(system)
    assert (best.makespan, best.output_sum) == min(
        compute_score(t, system.outputs) for _, t in lists
    )


def test_time_limited_search_reports_gap():
    system = generate_single_track(30, 10, loops=False)
    best = plans.optimize(system, time_limit=0)
    assert not best.optimal and not best.ties_settled
    assert 0 < best.bound < best.makespan
    assert best.gap == approx(1 - best.bound / best.makespan)
    assert plans.evaluate(system, best.plan_list).makespan == best.makespan
    assert "not proven" in repr(best)


def test_optimize_proves_fifty_cycles(railway):
    best = plans.optimize(railway, cycles=50)
    assert best.optimal and best.ties_settled
    assert best.makespan < plans.evaluate(railway, [plans.best_cyclic(railway).plan] * 50).makespan


def test_delay_vanishes_after_recovery_cycles(railway):
    plan = plans.best_cyclic(railway, margin=2)
    timetable = plan.timing(8)
    assert timetable.times[7] - timetable.times[0] == approx(7 * 41.75)
    assert [plan.recovery_cycles(delay) for delay in (0, 2, 9)] == [0, 1, 5]
    assert plans.best_cyclic(railway).recovery_cycles(1) is None
    times = {(e, k): timetable.time(e, k) for e in railway.events for k in range(8)}
    for event in railway.events:
        late = times | {(event, 0): times[event, 0] + 9}
        delayed = plans.evaluate(railway, timetable.plan_list, releases=late)
        assert delayed.times[5:] == approx(timetable.times[5:])
