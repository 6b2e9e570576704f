"""Speeds compared with a general solver, and the safety of the closed loop."""

import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, minimize

import maxplus as mp
from benches.generators.single_track import generate_single_track
from maxplus import plans
from maxplus.plans import Block, Leg, Resource, System, User


def make_random_corridor(rng, points, *, limited):
    length = rng.uniform(0.5, 3, points - 1) * (rng.random(points - 1) > 0.15)
    minimum = np.maximum(length, 0.5) * rng.choice([0.5, 1, 2], points - 1) * limited
    feasible_times = np.append(0, np.cumsum(minimum + rng.exponential(1, points - 1) + 0.2))
    earliest, latest = (
        feasible_times + s * rng.choice([0, 0.3, 2, np.inf], points) for s in (-1, 1)
    )
    earliest[0], latest[-1] = max(earliest[0], -3), min(latest[-1], feasible_times[-1] + 3)
    return length, minimum, earliest, latest, feasible_times


@pytest.mark.parametrize("limited", [False, True])
def test_least_energy_matches_convex_solver(limited):
    rng = np.random.default_rng(1)
    for _ in range(60):
        points = rng.integers(2, 12)
        length, minimum, earliest, latest, feasible_times = make_random_corridor(
            rng, points, limited=limited
        )
        distance, difference = np.append(0, np.cumsum(length)), np.diff(np.eye(points), axis=0)
        result = plans.least_energy(
            distance, earliest, latest, minimum=minimum if limited else None
        )
        assert (earliest <= result.times).all() and (result.times <= latest).all()
        assert (np.diff(result.times) >= minimum - 1e-9).all()
        assert result.speeds * np.diff(result.times) == approx(length)

        def compute_energy(times, length=length, difference=difference):
            durations = np.maximum(difference @ times, 1e-9)
            return (length**2 / durations).sum(), -((length / durations) ** 2) @ difference

        min_durations = LinearConstraint(difference, np.maximum(minimum, 1e-3 * (length > 0)))
        options = {"bounds": Bounds(earliest, latest), "constraints": min_durations, "tol": 1e-13}
        reference = minimize(
            compute_energy,
            feasible_times,
            jac=True,
            method="SLSQP",
            options={"maxiter": 500},
            **options,
        )
        assert result.energy == approx(reference.fun, rel=1e-6, abs=1e-9)


def test_least_energy_changes_speed_only_at_corridor_boundary():
    result = plans.least_energy([0, 1, 2, 4], [0, 3, 0, 6], [0, 9, 9, 6])
    assert result.times == approx([0, 3, 4, 6])
    assert result.energy == approx(1 / 3 + 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0, 5], [0, 4]), "closed: point 1"),
        (([0, 2, 1], [0, 0, 0], [9, 9, 9]), r"distance\[1\]"),
        (([0, 1], [0, np.nan], [0, 4]), r"earliest\[1\] is nan"),
        (([0, 1], [0, np.inf], [0, 4]), r"earliest\[1\] is inf"),
        (([0, 1], [0, 1], [0, np.inf]), "must be finite"),
        (([0, 1], [0], [0, 4]), "earliest must have 2 values"),
        (([], [], []), "at least one point"),
    ],
)
def test_least_energy_rejects_invalid_corridor(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        plans.least_energy(*arguments)


def test_corridor_slows_train_before_meeting(railway):
    plan = railway.plan({"M1-O": ["t2", "t1"], "O-M2": ["t3", "t1"]})
    corridor = plans.evaluate(railway, [plan]).corridor("t1")
    # Train 2 reaches M1 at 20.25, and needs train 1 to have left A-N1 by 24.75.
    assert corridor["earliest"].to_list() == [0, 5.25, 20.25, 25.5, 30.75, 35.25, 40.5]
    assert corridor["latest"].to_list() == [10.5, 15.75, 20.25, 25.5, 30.75, 35.25, 40.5]
    assert corridor["speed"].to_list() == approx([0, 9.75 / 20.25, 9.75 / 20.25, 1, 1, 1, 1])


def assert_mutual_exclusion(system, timing):
    headway = {resource.name: resource.headway for resource in system.resources}
    for first, second in pairwise(timing.occupations.iter_rows(named=True)):
        if first["resource"] == second["resource"]:
            assert second["start"] >= first["end"] + headway[first["resource"]] - 1e-9


@pytest.mark.parametrize("overlap", [0, 1])
def test_times_within_corridors_are_jointly_feasible(railway, overlap):
    system, rng = System(railway.resources, railway.users, overlap=overlap), random.Random(1)
    for _ in range(20):
        plan_list = []
        for _ in range(4):
            plan_list.append(rng.choice(list(plans.feasible_plans(system, after=plan_list))))
        timing = plans.evaluate(system, plan_list, releases={("t2.O", 1): rng.uniform(0, 99)})
        is_late = {(user.name, k): rng.random() < 0.5 for user in system.users for k in range(4)}
        times = [
            [
                (timing.latest if is_late[e[:2], k] else timing.times)[k, i]
                for i, e in enumerate(system.events)
            ]
            for k in range(4)
        ]
        releases = {(e, k): times[k][i] for i, e in enumerate(system.events) for k in range(4)}
        reevaluated = plans.evaluate(system, plan_list, releases=releases)
        assert reevaluated.times == approx(np.array(times))
        assert reevaluated.output_sum == approx(timing.output_sum)


def make_random_blocks(rng, system, horizon):
    names = [part.name for part in (*system.users, *system.resources)]
    starts = [rng.uniform(0, horizon) for _ in range(rng.randint(1, 3))]
    return [
        Block(
            rng.choice(names), start, start + rng.uniform(0, horizon / 3), known=rng.random() < 0.5
        )
        for start in starts
    ]


def assert_valid_drive(system, drive, blocks):
    assert_mutual_exclusion(system, drive)
    movements = drive.movements
    assert (
        movements["speed"] * (movements["to_distance"] - movements["from_distance"])
    ).sum() == approx(drive.energy)
    for user in system.users:
        user_movements = movements.filter(user=user.name)
        length = sum(leg.length for leg in user.route)
        assert (user_movements["to_distance"] - user_movements["from_distance"]).sum() == approx(
            length * drive.cycles
        )
        fastest = max((leg.length / leg.time for leg in user.route if leg.length), default=0)
        assert (user_movements["speed"] <= fastest * (1 + 1e-4)).all()
        columns = [i for i, event in enumerate(system.events) if event.startswith(user.name + ".")]
        assert (
            np.diff(drive.times[:, columns]) >= np.array([g.time for g in user.route]) - 1e-6
        ).all()
    for block in blocks:
        entered = drive.occupations.filter(resource=block.subject)["start"]
        assert not entered.is_between(block.start + 1e-6, block.end - 1e-6).any()


@pytest.mark.parametrize("scenario", ["railway", "overlap", "plant", "loops", "no loops"])
def test_simulate_preserves_mutual_exclusion_and_speed_limits(railway, plant, scenario):
    rng = random.Random(scenario)
    for seed in range(8):
        system, cycles = {
            "railway": (railway, 3),
            "overlap": (System(railway.resources, railway.users, overlap=1 + seed % 2), 3),
            "plant": (plant, 3),
            "loops": (generate_single_track(4, 3, seed), 1),
            "no loops": (generate_single_track(4, 5, seed, loops=False), 1),
        }[scenario]
        blocks = make_random_blocks(rng, system, 100)
        objective = rng.choice(["makespan", "timetable"])
        result = plans.simulate(
            system, cycles, blocks=blocks, step=rng.uniform(1, 7), objective=objective
        )
        for drive in (result.replanned, result.kept, result.flat_out):
            assert_valid_drive(system, drive, blocks)
            assert drive.makespan >= result.planned.makespan - 1e-6


def test_undisturbed_simulation_matches_planned_arrivals(railway):
    result = plans.simulate(railway, 5)
    ends = [railway.events.index(event) for event in railway.outputs]
    assert result.replanned.times[:, ends] == approx(result.planned.times[:, ends])
    assert result.replanned.switches == ()
    # At speed 1, the energy is the distance: three routes of 30 in each cycle.
    assert result.flat_out.energy == approx(5 * 3 * 30)
    assert 0 < result.energy_saved < 1


def test_simulate_computes_energy_of_following_trains():
    route = [Leg("B", 2, length=4), Leg("C", 6, "track", length=6)]
    system = System([Resource("track")], [User("a", "A", route), User("b", "A", route)])
    result = plans.simulate(system, step=0.5)
    # The second train reaches B at 8 instead of 2, which takes 4² ÷ 8 instead of 4² ÷ 2.
    assert (result.flat_out.energy, result.replanned.energy) == approx((28, 22))


def test_blocked_user_is_stationary(railway):
    drive = plans.simulate(railway, 2, blocks=[Block("t3", 6, 46)]).replanned
    user_movements = drive.movements.filter(user="t3", cycle=0)
    assert ((user_movements["end"] <= 6) | (user_movements["start"] >= 46)).all()
    second_cycle_drive = plans.simulate(railway, 2, blocks=[Block("t3", 6, 66, cycle=1)]).replanned
    assert second_cycle_drive.time("t3.B", 0) < 46 and second_cycle_drive.time("t3.C", 1) == 66


def test_simulate_rejects_tiny_step_and_endless_block(railway):
    with pytest.raises(mp.LimitError, match="longer step"):
        plans.simulate(railway, step=1e-6)
    with pytest.raises(mp.InputError, match="needs its end"):
        plans.simulate(railway, blocks=[replace(Block("t1", 1, 2), end=None)])
