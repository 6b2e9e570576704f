import itertools
import math
import pickle
import random

import numpy as np
import pytest

import maxplus as mp
from maxplus import jit

E = -np.inf
# Two machines in series, which take 2 and 3 time units per part.
TANDEM = mp.LinearSystem([[[E, E], [2, E]], [[2, E], [E, 3]]], [[0], [E]], [[E, 3]])


def list_dates(vector, count):
    return [row[0].dater(range(count)).tolist() for row in vector.tolist()]


def test_control_reproduces_published_angers_timetable(published_times):
    runs = [13, 9, 7, 4, 3, 7, 7, 3, 4, 7, 9, 13, 4, 4, 3, 7, 5, 10, 10, 5, 7, 3, 4, 4]
    successors = [12 * (i // 12) + (i + 1) % 12 for i in range(24)]
    tokens = [6 * (i % 6 == 0) for i in successors]
    a = mp.SeriesMatrix.from_terms(
        [*successors, 3, 9], [*range(24), 15, 21], [*tokens, 0, 0], [*runs, 0, 0], (24, 24)
    )
    b = mp.SeriesMatrix.identity(24)
    target = [
        mp.Series([(0, 410), (1, 430), (5, 450), (8, 470), (11, 490), (12, 510)]),
        mp.Series([(0, 410), (1, 430), (3, 450), (6, 470), (9, 490), (13, 510)]),
    ]
    windows = {4: [(440, 445), (450, 455), (460, 462)], 8: [(435, 440), (445, 450), (455, 460)]}
    constraints = [
        jit.MinHeadway(5, at=range(12)),
        jit.MinHeadway(4, at=range(12, 24)),
        jit.MaxHeadway(15),
        *(
            jit.Peak(state, *window)
            for state, state_windows in windows.items()
            for window in state_windows
        ),
        jit.MaxWait(3, 2, after=2),
        jit.MaxTravel(8, 9, 6),
        jit.MaxWait(15, 2),
        jit.MaxWait(21, 2),
    ]
    system, last = (a, b, b[[0, 12], :]), [13] * 12 + [16] * 12
    result = jit.control(system, target, constraints, last=[13, 16], last_states=last)
    assert result.first_states == (0,) * 24
    for row, times in enumerate(published_times.values()):
        assert result.inputs[row, 0] == mp.Series.from_dates(times, closed=True)


def test_control_without_constraints_returns_residual():
    result = jit.control(TANDEM, [10, 20, 21])
    assert list_dates(result.inputs, 4) == [[5, 13, 16, math.inf]]
    assert list_dates(result.outputs, 3) == [[10, 18, 21]]
    assert pickle.loads(pickle.dumps(result)) == result
    assert jit.control(TANDEM, None, [jit.Deadline(0, {10: 1, 20: 2, 21: 3})], last=2) == result
    assert jit.control(TANDEM, mp.Series.from_dates([10, 20, 21]), last=2) == result


def test_controlled_occurrences_follow_from_tokens():
    a = mp.SeriesMatrix.from_terms([1, 2], [0, 1], [2, 1], [1, 1], (4, 4))
    identity = mp.SeriesMatrix.identity(4)
    result = jit.control((a, identity[:, [0]], identity[[2], :]), "g0d30", last=5)
    assert result.first_states == (0, 2, 3, math.inf)
    assert result.last_states == (2, 4, 5, -1)
    assert list_dates(result.inputs, 4) == [[28, 28, 28, math.inf]]


def test_constraints_apply_from_first_states():
    result = jit.control(TANDEM, [10, 30, 50], [jit.MaxHeadway(5, at=0)], first_states=1)
    assert list_dates(result.inputs, 3) == [[5, 25, 30]]


def test_control_accepts_constraint_functions():
    def limit_work_in_progress(x):
        # Part k reaches the second machine before part k + 1 enters the first.
        return [mp.Series.TOP, mp.ldiv(mp.Series.GAMMA, x[0, 0])]

    assert list_dates(jit.control(TANDEM, [10, 20, 21], [limit_work_in_progress]).inputs, 3) == [
        [5, 13, 16]
    ]

    def round_down_to_five(x):
        rounded = mp.Series((k, t if t == math.inf else t // 5 * 5) for k, t in x[0, 0].p)
        return mp.SeriesMatrix([[rounded], [mp.Series.TOP]])

    assert list_dates(jit.control(TANDEM, [10, 20, 21], [round_down_to_five]).inputs, 3) == [
        [5, 10, 15]
    ]


def search_latest_input(a0, a1, b, c, target, is_feasible):
    """Simulate every non-decreasing input of three occurrences, and return the latest feasible."""
    inputs = np.array(list(itertools.combinations_with_replacement(range(15), 3)), float)
    x, rows = np.full((len(inputs), len(b)), E), []
    for k in range(3):
        x = np.maximum((a1 + x[:, None, :]).max(axis=2), b + inputs[:, k, None])
        for _ in b:
            x = np.maximum(x, (a0 + x[:, None, :]).max(axis=2))
        rows.append(x)
    x = np.stack(rows, axis=2)
    allowed = ((c[:, None] + x).max(axis=1) <= target).all(axis=1) & is_feasible(x)
    return inputs[allowed].max(axis=0).tolist() if allowed.any() else None


def test_control_matches_exhaustive_search_on_random_systems():
    solved_count = 0
    for seed in range(150):
        rng = random.Random(seed)

        def draw_entry(rng=rng):
            return rng.choice((E, E, 0, 1, 2, 3))

        a0 = np.array([[E, E, E], [rng.randint(0, 2), E, E], [draw_entry(), rng.randint(0, 2), E]])
        a1 = np.array([[draw_entry() if i == j else E for j in range(3)] for i in range(3)])
        b, c = np.array([rng.randint(0, 1), draw_entry(), E]), np.array([draw_entry(), E, 0])
        target = sorted(rng.randint(6, 14) for _ in range(3))
        min_headway, max_headway, travel = rng.randint(0, 2), rng.randint(2, 5), rng.randint(2, 6)
        at, start, length = rng.randrange(3), rng.randint(2, 8), rng.randint(0, 3)

        def is_feasible(
            x,
            min_headway=min_headway,
            max_headway=max_headway,
            travel=travel,
            at=at,
            window=(start, start + length),
        ):
            gaps = np.diff(x, axis=2)
            serves_peak = ((window[0] <= x[:, at]) & (x[:, at] <= window[1])).any(axis=1)
            meets_travel_limit = (x[:, 2] - x[:, 0] <= travel).all(axis=1)
            return (
                ((min_headway <= gaps) & (gaps <= max_headway)).all(axis=(1, 2))
                & meets_travel_limit
                & serves_peak
            )

        constraints = [
            jit.MinHeadway(min_headway),
            jit.MaxHeadway(max_headway),
            jit.MaxTravel(0, 2, travel),
            jit.Peak(at, start, start + length),
        ]
        system = mp.LinearSystem([a0, a1], b[:, None], c[None, :])
        try:
            result = list_dates(jit.control(system, target, constraints).inputs, 3)[0]
        except mp.InfeasibleError:
            result = None
        assert result == search_latest_input(a0, a1, b, c, target, is_feasible), seed
        solved_count += result is not None
    assert 40 < solved_count < 140


def test_control_reports_infeasible_constraints():
    with pytest.raises(mp.InfeasibleError, match="before date 0") as error:
        jit.control(TANDEM, [4, 20], [jit.MinHeadway(1)])
    assert error.value.constraints == ("the target",)
    with pytest.raises(mp.InfeasibleError, match=r"constraints\[0\]: Peak"):
        jit.control(TANDEM, [10, 20], [jit.Peak(0, 30, 40)])
    with pytest.raises(mp.LimitError, match="contradict"):
        jit.control(TANDEM, [10**9] * 2, [jit.MinHeadway(6), jit.MaxHeadway(5)], max_iterations=50)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("system", [1]), "LinearSystem"),
        ((mp.LinearSystem([[0.5]], [[0]], [[0]]), [1]), "need integers"),
        ((TANDEM, [[9], [9]]), "has 1 output"),
        ((TANDEM, mp.Series.E), "Pass last"),
        ((TANDEM, [9], [jit.Peak(2, 0, 1)]), r"constraints\[0\]: .*at most 1"),
        ((TANDEM, [9], [jit.MinHeadway(1.5)]), "an integer"),
        ((TANDEM, [9], [jit.MaxWait(0, 1)]), "no other state"),
        ((TANDEM, [9], [jit.MaxTravel(1, 0, 1)]), "no path"),
        ((TANDEM, [9], [jit.Connection("a", "b")]), "or a function"),
        ((TANDEM, [9], [lambda x: 3]), r"shape \(2, 1\)"),
    ],
)
def test_control_rejects_invalid_arguments(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        jit.control(*arguments)
