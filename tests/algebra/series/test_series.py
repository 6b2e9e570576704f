import copy
import itertools
import pickle
import random
from fractions import Fraction
from math import inf

import numpy as np
import pytest

import maxplus as mp
from benches.baselines import series as reference
from benches.generators.series import generate_series
from maxplus import Series

parse = Series.parse
MACHINE = Series(p=[(0, 1)], q=[(2, 3)], r=(3, 4))


def test_series_is_stored_in_minimal_form():
    series = Series(p=[(2, 3), (0, 1), (1, 0)], q=[(8, 11), (5, 7)], r=(6, 8))
    assert (series.p, series.q, series.r) == (((0, 1),), ((2, 3),), (3, 4))
    polynomial = Series(q=[(1, 2)], r=(5, 0))
    assert (polynomial.p, polynomial.q, polynomial.r) == (((1, 2),), (), (0, 0))
    assert (Series().p, Series.E.p, Series.TOP.p) == ((), ((0, 0),), ((-inf, inf),))


def test_repetitions_before_infinite_date_are_retained():
    assert Series([(3, inf)], [(0, 0)], (1, 1)).p == ((0, 0), (1, 1), (2, 2), (3, inf))


def test_series_is_immutable_hashable_and_picklable():
    equal_series = Series([[0, 1]], np.array([[2.0, 3.0]]), (np.int32(3), Fraction(4)))
    assert {
        MACHINE,
        equal_series,
        copy.deepcopy(MACHINE),
        pickle.loads(pickle.dumps(equal_series)),
    } == {MACHINE}
    assert MACHINE not in (Series.E, str(MACHINE), None)
    assert MACHINE
    assert not Series.EPSILON
    for name in ("p", "r", "other"):
        with pytest.raises(AttributeError):
            setattr(MACHINE, name, ())


def test_series_order_is_partial():
    assert Series.EPSILON < Series.GAMMA < Series.E <= Series.E < Series.DELTA < Series.TOP
    assert Series.TOP > MACHINE >= MACHINE
    assert not (parse("g d") <= Series.E or parse("g d") >= Series.E or MACHINE < MACHINE)


@pytest.mark.parametrize("name", ["add", "mul", "inf", "star", "ldiv"])
def test_operations_match_reference_daters(name):
    rng, window = random.Random(1), range(0 if name == "star" else -40, 250)
    operation = {"add": mp.oplus, "mul": mp.otimes, "inf": Series.__and__}.get(name) or getattr(
        mp, name
    )
    for _ in range(40):
        operands = sorted(
            (generate_series(rng, 4, 20) for _ in range(2)), key=lambda s: -s.throughput
        )
        operands = operands[:1] if name == "star" else operands
        expected = reference.OPERATIONS[name](*((s.p, s.q, s.r) for s in operands), window)
        assert operation(*operands).dater(window).tolist() == expected


def test_power_plus_star_and_solve_match_known_results():
    assert (
        parse("e + g d^2") ** 2
        == mp.power(parse("e + g d^2"), 2)
        == Series([(0, 0), (1, 2), (2, 4)])
    )
    assert MACHINE**0 == Series.E
    assert parse("g^2 d^3") ** -2 == Series.monomial(-4, -6)
    assert mp.plus(parse("g^2 d^3")) == Series(q=[(2, 3)], r=(2, 3))
    assert mp.solve(parse("g d^2"), parse("d^5")) == Series(q=[(0, 5)], r=(1, 2))
    assert mp.star(Series.DELTA) == Series.monomial(0, inf)
    assert mp.is_solvable(MACHINE, MACHINE * MACHINE)
    assert not mp.is_solvable(MACHINE, Series.E)
    for series in (MACHINE, Series.EPSILON, Series.TOP):
        with pytest.raises(mp.InputError, match="only a finite monomial"):
            series**-1


def test_projections_match_houssin_examples():
    assert parse("g^3 d^1 + g^5 d^2").valuation == 3
    assert parse("g^1 d^2 + g^3 d^3 + g^4 d^5").project(3) == parse("g^3 d^3 + g^4 d^5")
    assert Series.valuation_residual(3) == parse("g^3 d*")
    assert Series.valuation_residual(Series.EPSILON.valuation) == Series.EPSILON
    assert parse("g^3 d^7").project_residual(5).p == ((-inf, 4), (3, 7))
    assert mp.causal(parse("g^-2 d^3 + g^-5 d^-1")) == parse("d^3")


def test_hadamard_product_adds_counters():
    a, b = parse("(g d^2)*"), parse("d (g d^3)*")
    product, dates = a.hadamard(b), range(-3, 40)
    assert (product.counter(dates) == a.counter(dates) + b.counter(dates)).all()
    assert a.hadamard_residual(product) == a.hadamard_dual_residual(product) == b
    with pytest.raises(mp.InputError, match="no least x"):
        parse("g d^2").hadamard_dual_residual(parse("g d^5"))


def test_dater_and_counter_match_known_values():
    assert MACHINE.dater(range(-1, 6)).tolist() == [-inf, 1, 1, 3, 3, 3, 7]
    assert MACHINE.dater(np.array([[0, 2], [5, 8]]).T).tolist() == [[1, 7], [3, 11]]
    assert MACHINE.counter([1, 2, 3, 4]).tolist() == [0, 2, 2, 5]
    assert MACHINE.dater(3 * 10**17 + 2) == 4 * 10**17 + 3
    assert (Series.E.counter(1), Series.TOP.counter(0), Series.TOP.dater(0)) == (inf, -inf, inf)
    with pytest.raises(mp.IntegerOverflowError, match="single values"):
        MACHINE.dater([3 * 10**17])
    assert [s.throughput for s in (MACHINE, parse("g^2 d^inf"), Series.E)] == [
        Fraction(3, 4),
        0,
        inf,
    ]


def test_from_dates_builds_minimal_terms():
    assert Series.from_dates([-inf, 4, 4, 9], first=2).p == ((3, 4), (5, 9))
    assert Series.from_dates(np.arange(6)[::2], closed=True).p == ((0, 0), (1, 2), (2, 4), (3, inf))
    assert Series.from_dates([2**60 + 1, inf]).p == ((0, 2**60 + 1), (1, inf))
    assert Series.from_dates([]) == Series.EPSILON


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Series([(0, 1.5)]), r"date of p\[0\] is 1.5"),
        (lambda: Series(q=[(0, 1), (np.nan, 1)]), r"event of q\[1\] is NaN"),
        (lambda: Series([(0, 1e17)]), "Pass an int"),
        (lambda: Series([(True, 1)]), "an integer"),
        (lambda: Series([("1", 1)]), "an integer"),
        (lambda: Series((0, 1)), r"p\[0\] must be a pair"),
        (lambda: Series([(0, 1, 2)]), r"p\[0\] must be a pair"),
        (lambda: Series(None), "p must be a list"),
        (lambda: Series("g d"), "Series.parse"),
        (lambda: Series(r=3), "r must be a pair"),
        (lambda: Series.from_dates([3, 2]), r"dates\[1\] is earlier"),
        (lambda: MACHINE.dater(inf), "finite events"),
        (lambda: MACHINE.counter([0.5]), r"dates\[0\]"),
        (lambda: MACHINE**1.5, "an integer"),
        (lambda: MACHINE.text("html"), "notation"),
        (lambda: mp.star(MACHINE, semiring="min-plus"), "semiring"),
        (lambda: mp.ldiv(MACHINE, 3), "must be a Series"),
        (lambda: mp.star(parse("g^-1")), "no periodic form"),
        (lambda: mp.star(parse("g^-2 d^-3 + g d")), "no periodic form"),
        (lambda: Series(q=[(0, 0)], r=(-1, -1)), "no periodic form"),
        (lambda: mp.ldiv(parse("(g d)*"), MACHINE.project_residual(0)), "no periodic form"),
    ],
)
def test_series_rejects_invalid_arguments(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Series([(0, 2**63 - 1)]),
        lambda: Series([(-(2**63), 0)]),
        lambda: Series([(10**30, 0)]),
        lambda: Series.from_dates(np.array([2**63], np.uint64)),
        lambda: Series.monomial(0, 2**62) ** 2,
        lambda: Series.monomial(2**63 - 2, 0) * Series.GAMMA,
        lambda: mp.ldiv(Series.monomial(0, -(2**62)), Series.monomial(0, 2**62)),
        lambda: Series(q=[(0, 0)], r=(1, 2**40)).dater(2**40),
    ],
)
def test_exponent_overflow_raises_error(call):
    with pytest.raises(mp.IntegerOverflowError):
        call()


def test_extreme_exponents_survive_pickling():
    max_exponent = 2**63 - 2
    for series in (
        Series([(-max_exponent, -max_exponent), (max_exponent, max_exponent)]),
        Series([(-9, 0)], [(0, 9)], (1, max_exponent)),
    ):
        assert pickle.loads(pickle.dumps(series)) == parse(str(series)) == series


@pytest.mark.parametrize(
    "call",
    [
        lambda: parse("(g d)*") + Series.monomial(10**12, 2 * 10**12),
        lambda: mp.star(parse("g^100003 d^100004 + g^100019 d^100020")),
        lambda: parse("e + g d") ** 10**9,
        lambda: Series(itertools.repeat((0, 0))),
        lambda: Series.from_dates(range(10**12)),
    ],
)
def test_too_many_terms_raise_limit_error(call):
    with pytest.raises(mp.LimitError, match="limit"):
        call()


def test_large_exponents_with_few_terms_are_supported():
    large_monomial = Series.monomial(10**15, 10**15)
    assert parse("(g d^2)*") + large_monomial == parse("(g d^2)*")
    assert mp.star(large_monomial).r == (10**15, 10**15)


def test_power_function_accepts_negative_exponent_of_monomial():
    assert mp.power(parse("g^2 d^3"), -2) == Series.monomial(-4, -6)
    with pytest.raises(mp.InputError, match="only a finite monomial"):
        mp.power(MACHINE, -1)


def test_power_is_limited_by_term_count():
    steep = parse("d + g^2 d^9 (g d)*")
    # With i factors γ²δ⁹ and the others δ, event 2i has the date 20 + 8i.
    assert (steep**20).dater(range(0, 41, 2)).tolist() == [20 + 8 * i for i in range(21)]
    with pytest.raises(mp.LimitError, match="5,000,000 terms"):
        steep ** (10**9)
    assert (MACHINE ** (10**18)).dater(0) == 10**18


def test_large_polynomial_power_matches_convolution():
    terms, dates = [(0, 0), (1, 3), (3, 4), (7, 8)], np.zeros(1)
    for _ in range(300):
        longer = np.full(len(dates) + 7, -np.inf)
        for event, date in terms:
            np.maximum(dates + date, longer[event:][: len(dates)], out=longer[event:][: len(dates)])
        dates = longer
    assert np.array_equal((Series(terms) ** 300)[: len(dates)], np.maximum.accumulate(dates))


def test_power_predicts_term_and_step_limits():
    with pytest.raises(mp.LimitError, match="5,000,000 terms"):
        parse("e + g d + g^2 d^3") ** (4 * 10**6)
    with pytest.raises(mp.LimitError, match="4,000,000,000 steps"):
        Series([(k * k, k * k) for k in range(40_000)]) ** 2
