from math import inf

import pytest

import maxplus as mp
from benches.generators.series import generate_system
from maxplus import Series, SeriesMatrix

parse = Series.parse
MACHINE = parse("d^5 (g d^2)*")


def iter_greater_matrices(x, events):
    """Yield each matrix that is `x` with one date increased by 1. A date of −∞ becomes 0."""
    rows, columns = x.shape
    for i in range(rows):
        for j in range(columns):
            for k in events:
                if (date := x[i, j].dater(k)) < inf:
                    later = 0 if date == -inf else date + 1
                    yield x + SeriesMatrix.from_terms([i], [j], [k], [later], x.shape)


def test_optimal_input_of_single_machine():
    target = Series.from_dates([20, 21, 30], closed=True)
    assert mp.optimal_input(MACHINE, target) == Series.from_dates([14, 16, 25], closed=True)


def test_controllers_of_single_machine():
    assert mp.precompensator(MACHINE) == parse("(g d^2)*")
    assert mp.precompensator(MACHINE, parse("d^9 (g d^3)*")) == parse("d^4 (g d^3)*")
    # Three parts keep the machine busy: the fourth may enter 1 time unit after the first leaves.
    assert mp.feedback(MACHINE) == parse("g^3 d (g d^2)*")


@pytest.mark.parametrize("seed", range(4))
def test_controllers_are_greatest_within_bound(seed):
    h = mp.transfer(*generate_system(8, seed))
    reference = parse("(g d^90)*") * h
    dates = [[900, 905, 990, 1200], [950, 950, 1100]]
    target = SeriesMatrix([[Series.from_dates(row, closed=True)] for row in dates])
    for x, satisfies_bound in [
        (mp.optimal_input(h, target), lambda u: h @ u <= target),
        (mp.precompensator(h, reference), lambda p: h @ p <= reference),
        (mp.feedback(h, reference), lambda f: h @ mp.star(f @ h) <= reference),
        (mp.feedback(h), lambda f: h @ mp.star(f @ h) <= h),
    ]:
        assert satisfies_bound(x)
        assert x.shape == (2, 1) or mp.causal(x) == x
        assert not any(map(satisfies_bound, iter_greater_matrices(x, range(12))))


def test_feedback_for_delayed_reference_avoids_deadlock():
    """H \\ G / H is δ(γδ³)*, whose loop would deadlock. The loop must preserve the slope 3."""
    reference = parse("d^11 (g d^3)*")
    assert mp.feedback(MACHINE, reference) == parse("g^2 d (g d^3)*")


def test_feedback_rejects_reference_without_greatest_solution():
    with pytest.raises(mp.InputError, match="later than the reference"):
        mp.feedback(MACHINE, parse("d^4 (g d^9)*"))
    # Each of the two loops satisfies the reference, but their sum does not.
    first, second = parse("g^2 d^3"), parse("g^3 d^5")
    reference = mp.star(first) + mp.star(second)
    assert not mp.star(first + second) <= reference
    with pytest.raises(mp.InputError, match="no greatest feedback"):
        mp.feedback(Series.E, reference)


@pytest.mark.parametrize("controller", [mp.optimal_input, mp.precompensator, mp.feedback])
def test_controllers_reject_mismatched_shapes(controller):
    with pytest.raises(mp.InputError, match="do not fit"):
        controller(SeriesMatrix.identity(2), MACHINE)
