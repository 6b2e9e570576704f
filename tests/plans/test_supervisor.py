import pytest
from pytest import approx

import maxplus as mp
from maxplus import plans
from maxplus.plans import Block, Supervisor

STARTED = {("t1.A", 0): 0, ("t2.B", 0): 0, ("t3.C", 0): 0}


@pytest.fixture
def first_plan(railway):
    return railway.plan({"M1-O": ["t2", "t1"], "O-M2": ["t3", "t1"]})


@pytest.fixture
def second_plan(railway):
    return railway.plan({"M1-O": ["t1", "t2"], "O-M2": ["t1", "t3"]})


def test_block_with_known_end_changes_plan(railway, first_plan, second_plan):
    supervisor = Supervisor(railway, [first_plan])
    positions = {("t1", 0): 2 * 9.75 / 20.25, ("t2", 0): 2, ("t3", 0): 2 * 15 / 15.5}
    best = supervisor.update(2, happened=STARTED, positions=positions, blocks=[Block("t2", 2, 12)])
    assert supervisor.plan_list == best.plan_list == (second_plan,)
    assert best.makespan == approx(41.537037, abs=1e-6)
    assert best.time("t2.O") == 25


def test_block_with_unknown_end_changes_plan_later(railway, first_plan, second_plan):
    supervisor = Supervisor(railway, [first_plan])
    for now, plan in [(2, first_plan), (3, first_plan), (5, second_plan)]:
        positions = {("t1", 0): now * 9.75 / 20.25, ("t2", 0): 2}
        best = supervisor.update(
            now, happened=STARTED, positions=positions, blocks=[Block("t2", 2)]
        )
        assert best.plan_list == (plan,)
        assert best.time("t2.O") >= now + 13


def test_update_retains_plan_list_on_ties(railway, first_plan, second_plan):
    for plan in (first_plan, second_plan):
        assert Supervisor(railway, [plan]).update(0).plan_list == (plan,)


def test_past_events_restrict_allowed_alternatives(railway, first_plan):
    supervisor = Supervisor(railway, [first_plan, first_plan])
    entered = {**STARTED, ("t1.N1", 0): 5.25, ("t1.M1", 0): 9.75}
    best = supervisor.update(10, happened=entered, blocks=[Block("t1", 10, 500)])
    assert supervisor.allowed == {0: ((0,), (0, 1)), 1: ((0, 1), (0, 1))}
    assert best.orders["M1-O"][:2] == [("t1", 0), ("t2", 0)]
    assert best.time("t1.O") == 505


def test_update_applies_resource_block_and_remaining_time(plant):
    supervisor = Supervisor(plant, plans.optimize(plant, 2).plan_list)
    best = supervisor.update(
        5, happened={("b.in", 0): 0}, remaining={("b", 0): 30}, blocks=[Block("R3", 4, 50)]
    )
    assert best.time("b.moved") >= 35 and best.time("d.in") == 50
    assert best.times.min() == 0 and best.time("a.in") >= 5


def test_supervisor_returns_to_timetable(railway):
    timetable = plans.best_cyclic(railway, margin=3).timing(6)
    supervisor = Supervisor(railway, timetable.plan_list, timetable=timetable)
    assert supervisor.update(0).recovery_cycle == 0
    best = supervisor.update(0, blocks=[Block("t1", 0, 30)])
    ends = [railway.events.index(event) for event in railway.outputs]
    cycle = best.recovery_cycle
    assert best.optimal and 0 < cycle < 6
    assert (best.times[cycle:, ends] <= timetable.times[cycle:, ends]).all()


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ({"happened": {("t1.N1", 0): 6}}, "t1.N1 in cycle 0 cannot have happened before t1.A"),
        ({"happened": {("t1.A", 0): 11}}, "happened at 11, not from 0 to now"),
        ({"happened": {("t1.A", 1): 0}}, "at most 0"),
        ({"happened": STARTED, "positions": {("t1", 0): 7}}, "must be from 0 to 5.25"),
        ({"positions": {("t1", 0): 1}}, "has not started"),
        ({"blocks": [Block("t4")]}, 'no user or resource "t4"'),
        ({"blocks": [Block("t1", 20, 30)]}, "has not begun"),
        ({"blocks": [Block("B-O", cycle=0)]}, "has no cycle"),
    ],
)
def test_invalid_update_leaves_supervisor_unchanged(railway, first_plan, observation, message):
    supervisor = Supervisor(railway, [first_plan])
    with pytest.raises(mp.InputError, match=message):
        supervisor.update(10, **observation)
    assert supervisor.update(0).makespan == 40.5


def test_update_rejects_observed_deadlock(railway, first_plan):
    opposing = {**STARTED, ("t1.N1", 0): 6, ("t1.M1", 0): 14, ("t2.O", 0): 15}
    with pytest.raises(mp.InfeasibleError, match="still possible"):
        Supervisor(railway, [first_plan]).update(16, happened=opposing)
