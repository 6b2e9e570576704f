import json
import pickle

import numpy as np
import pytest

import maxplus as mp
from maxplus import plans
from maxplus.plans import Leg, Model, Resource, System, User


def make_two_job_model():
    arcs = [("a.in", "a.out", 2, 0), ("b.in", "b.out", 3, 0)]
    choices = [[[("a.out", "b.in", 1, 0)], [("b.out", "a.in", 1, 0)]]]
    return Model(["a.in", "a.out", "b.in", "b.out"], arcs, choices, ["a.out", "b.out"])


def test_optimize_breaks_ties_by_output_sum():
    best = plans.optimize(make_two_job_model(), cycles=1, time_limit=10)
    assert (best.makespan, best.output_sum, best.plan_list, best.optimal) == (6, 8, ((0,),), True)
    assert plans.optimize(make_two_job_model(), fixed={0: [1]}).output_sum == 9
    assert plans.optimize(make_two_job_model(), releases={("a.in", 0): 3}).plan_list == ((1,),)


def test_model_accepts_numpy_numbers_and_exact_tenths():
    arcs = [("a", "b", np.float32(0.5), np.int64(0)), ["b", "c", 0.1, 0], ("c", "d", 0.2, 0)]
    model = Model(np.array(["a", "b", "c", "d"]), iter([*arcs, ("d", "b", -0.3, 0)]))
    assert plans.optimize(model).makespan == 0.8


def test_deadlock_error_names_events_and_cycles(railway):
    system = System(railway.resources, railway.users, overlap=1)
    overlapping_plan = system.plan({"M1-O": [("t2", 1), "t1"], "O-M2": ["t3", "t1"]})
    assert system.describe(overlapping_plan) == [
        "M1-O: t2 of 1 cycle later before t1",
        "O-M2: t3 before t1",
    ]
    with pytest.raises(mp.DeadlockError, match=r"t1\.M1 in cycle 0.*wait for each other") as error:
        plans.evaluate(
            system, [overlapping_plan, system.plan({"M1-O": ["t1", "t2"], "O-M2": ["t1", "t3"]})]
        )
    assert "t2.O" in error.value.events
    with pytest.raises(mp.DeadlockError, match="a in cycle 0 waits for itself"):
        plans.optimize(Model(["a"], [("a", "a", 1, 0)]))
    with pytest.raises(mp.InfeasibleError):
        plans.optimize(Model(["a"], [], [[[("a", "a", 1, 0)], [("a", "a", 2, 0)]]]))


def test_trains_cannot_swap_resources_instantaneously():
    up = User("up", "A", [Leg("B", 5, "AB"), Leg("C", 5, "BC")])
    down = User("down", "C", [Leg("B", 5, "BC"), Leg("A", 5, "AB")])
    assert plans.optimize(System([Resource("AB"), Resource("BC")], [up, down])).makespan == 20


def test_user_may_visit_resource_twice():
    round_trip = User("a", "A", [Leg("B", 2, "r"), Leg(time=4), Leg("A", 2, "r")])
    system = System([Resource("r", headway=1)], [round_trip, User("b", "A", [Leg("B", 2, "r")])])
    assert system.events[:4] == ("a.A", "a.B", "a.B#2", "a.A#2")
    best = plans.optimize(system)
    assert (best.makespan, best.plan_list) == (8, (system.plan({"r": ["a", "b", "a"]}),))


def test_simulate_accepts_system_without_resources():
    result = plans.simulate(System([], [User("a", "A", [Leg("B", 2)], becomes="a")]), 3)
    assert result.replanned.makespan == 6 and result.replanned.occupations.is_empty()
    assert result.energy_saved == 0


def test_feasible_plans_is_lazy():
    users = [User(f"u{i}", "A", [Leg("B", 1, "r")]) for i in range(20)]
    assert next(plans.feasible_plans(System([Resource("r")], users))) == (0,) * 190


def test_results_support_pickle_repr_and_json(railway):
    simulation = plans.simulate(railway, 2, blocks=[plans.Block("t2", 2, 12)])
    for result in (plans.optimize(make_two_job_model()), plans.optimize(railway, 2), simulation):
        copy = pickle.loads(pickle.dumps(result))
        assert json.dumps(copy.to_dict()) == json.dumps(result.to_dict())
        assert all(table.equals(result.tables()[name]) for name, table in copy.tables().items())
        assert len(repr(copy)) < 120
    assert pickle.loads(pickle.dumps(plans.best_cyclic(railway))).timing(2).cycles == 2


LEG = Leg("B", 1, "r")


def make_system(*users, **resource):
    return System(
        [Resource("r", **resource)], users or [User("a", "A", [LEG]), User("b", "A", [LEG])]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model([], []), "at least one event"),
        (lambda: Model("ab", []), "events must be a list"),
        (lambda: Model(["a", "a"], []), 'two events are called "a"'),
        (lambda: Model(["start"], [("start", "stat", 1, 0)]), r'arcs\[0\]: no event "stat". Did'),
        (lambda: Model(["a"], [("a", "a", 1)]), r"must be \(source, target, weight, order\)"),
        (lambda: Model(["a"], [("a", "a", np.nan, 1)]), "weight of arcs.0. must be finite"),
        (lambda: Model(["a"], [("a", "a", 1e300, 1)]), "at most"),
        (lambda: Model(["a"], [], [[[("a", "a", 1, 0.5)]]]), r"choices\[0\]\[0\]\[0\]"),
        (lambda: Model(["a"], [], [[]]), "has no alternative"),
        (lambda: Model(["a"], [], [], ["b"]), 'outputs: no event "b"'),
        (lambda: plans.optimize("model"), "must be a plans.Model"),
        (lambda: plans.optimize(make_two_job_model(), 0), "cycles must be at least 1"),
        (
            lambda: plans.optimize(make_two_job_model(), releases={"a.in": 1}),
            r"must be \(event, cycle\)",
        ),
        (lambda: plans.optimize(make_two_job_model(), releases={("a.in", 1): 1}), "at most 0"),
        (lambda: plans.optimize(make_two_job_model(), fixed={0: [2]}), "at most 1"),
        (lambda: plans.optimize(make_two_job_model(), fixed={0: [0, 0]}), "has 2 entries"),
        (lambda: plans.optimize(make_two_job_model(), time_limit=-1), "time_limit"),
        (
            lambda: plans.optimize(make_two_job_model(), timetable=plans.optimize(make_system())),
            "another model",
        ),
        (lambda: plans.evaluate(make_two_job_model(), [0]), "one or more plans"),
        (lambda: plans.evaluate(make_two_job_model(), [[0], [-1]]), r"plan_list\[1\]\[0\] is -1"),
        (lambda: plans.optimize(make_two_job_model()).orders, "needs a plans.System"),
        (lambda: Leg("B", 0, length=1), "needs a time"),
        (lambda: Leg("B", -1), "time must be at least 0"),
        (lambda: make_system(User("a", "A", [Leg("B", 1, "s")])), 'leg 0 of "a": no resource "s"'),
        (lambda: make_system(User("a", "A", [LEG], becomes="c")), 'no user "c"'),
        (lambda: make_system(User("r", "A", [LEG])), "both a user and a resource"),
        (lambda: make_system(order=["a"]), "is missing b"),
        (lambda: make_system(order=["a", "b", "a"]), "more often than it visits"),
        (lambda: make_system(meet={"C": 1}), 'no end "C"'),
        (lambda: make_system().plan({"r": [("a", 1), "b"]}), "overlap allows"),
    ],
)
def test_plans_functions_reject_invalid_arguments(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


def test_oversized_model_raises_limit_error():
    with pytest.raises(mp.LimitError):
        plans.optimize(make_two_job_model(), 2 * 10**9)
    with pytest.raises(mp.LimitError, match="larger unit"):
        plans.optimize(Model(["a"], [("a", "a", 1e8, 1)]), 100)
    with pytest.raises(mp.LimitError, match="control arcs"):
        System([Resource("r")], [User(f"u{i}", "A", [LEG]) for i in range(600)], overlap=20)
