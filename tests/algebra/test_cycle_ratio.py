from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxplus as mp
from benches.baselines.cycle_ratio import iter_circuits, solve_howard
from benches.generators.railway import generate_railway


def compute_ratio(arcs, **options):
    return mp.cycle_ratio(*(zip(*arcs, strict=True) if arcs else [[]] * 4), **options)


def assert_proven(result, source, target, weight, tokens):
    source, target, weight, tokens = map(np.asarray, (source, target, weight, tokens))
    circuit, p = result.circuit, result.exact_potential.astype(object)
    assert (target[circuit] == np.roll(source[circuit], -1)).all()
    assert Fraction(weight[circuit].sum(dtype=object), int(tokens[circuit].sum())) == result.exact
    numerator, denominator = result.exact.as_integer_ratio()
    scaled_weight = denominator * weight.astype(object) - numerator * tokens.astype(object)
    assert (p[target] >= p[source] + scaled_weight).all()
    assert result.potential == pytest.approx((p / denominator).astype(float))


@pytest.mark.parametrize("name", ["grid", "rd_big", "bigkey", "mm30a", "s1423", "s27", "s38417"])
def test_cycle_ratio_matches_dimacs_answers(name, shared, answers):
    lines = (shared / "data" / "dimacs" / f"{name}.d").read_text().splitlines()
    source, target, weight, tokens = np.array([a.split()[1:] for a in lines if a[:1] == "a"], int).T
    expected = answers[f"dimacs/{name}.d"]["exact"]
    for sign, key in ((1, "max_ratio"), (-1, "min_ratio")):
        result = mp.cycle_ratio(source, target, sign * weight, tokens)
        assert sign * result.exact == Fraction(expected[key])
        assert_proven(result, source, target, sign * weight, tokens)
        min_plus_result = mp.cycle_ratio(
            source, target, -sign * weight, tokens, semiring="min-plus"
        )
        assert min_plus_result.exact == -result.exact
        in_days = mp.cycle_ratio(source, target, sign * weight / 86400, tokens)
        assert in_days.value == pytest.approx(result.value / 86400, rel=1e-14)


def test_cycle_ratio_matches_goverde_example():
    result = compute_ratio([(0, 0, 2, 1), (1, 0, 5, 1), (0, 1, 3, 1), (1, 1, 3, 1)])
    assert (result.value, result.exact, set(result.circuit)) == (4, 4, {1, 2})


def test_cycle_ratio_matches_de_vries_example():
    source, target = [2, 4, 3, 1, 3, 1, 4, 3], [1, 2, 3, 4, 2, 3, 3, 4]
    assert mp.cycle_ratio(source, target, [17, 9, 11, 14, 11, 14, 9, 11], [1] * 8).exact == 14


NODES = st.integers(0, 4)


@settings(max_examples=300)
@given(st.lists(st.tuples(NODES, NODES, st.integers(-6, 6), st.integers(0, 2)), max_size=10))
def test_cycle_ratio_matches_circuit_enumeration(arcs):
    totals = [[sum(arcs[a][i] for a in circuit) for i in (2, 3)] for circuit in iter_circuits(arcs)]
    if any(weight > 0 and tokens == 0 for weight, tokens in totals):
        with pytest.raises(mp.DeadlockError) as error:
            compute_ratio(arcs)
        circuit_arcs = [arcs[a] for a in error.value.circuit]
        assert [a[1] for a in circuit_arcs] == [a[0] for a in circuit_arcs[1:] + circuit_arcs[:1]]
        assert sum(a[2] for a in circuit_arcs) > 0 == sum(a[3] for a in circuit_arcs)
        return
    result = compute_ratio(arcs)
    assert result.exact == max((Fraction(w, m) for w, m in totals if m), default=None)
    if result.exact is not None:
        assert_proven(result, *zip(*arcs, strict=True))


SIXTHS = st.integers(-12, 18).map(lambda n: Fraction(n, 6))


@settings(max_examples=150)
@given(
    st.lists(st.tuples(NODES, NODES, SIXTHS, SIXTHS | st.integers(-1, 4)), max_size=7),
    st.sampled_from([(1, "max-plus"), (-1, "min-plus")]),
)
def test_rational_weights_and_tokens_match_circuit_enumeration(arcs, signed_semiring):
    (sign, semiring), arcs = signed_semiring, [*arcs, (5, 6, 1, -1)]
    totals = [[sum(arcs[a][i] for a in circuit) for i in (2, 3)] for circuit in iter_circuits(arcs)]
    floats = [(s, t, float(w), float(m)) for s, t, w, m in arcs]
    if any(tokens <= 0 for _, tokens in totals):
        for arc_list in arcs, floats:
            with pytest.raises(mp.DeadlockError, match="not positive") as error:
                compute_ratio(arc_list, semiring=semiring)
            circuit_arcs = [arcs[a] for a in error.value.circuit]
            assert [a[1] for a in circuit_arcs] == [
                a[0] for a in circuit_arcs[1:] + circuit_arcs[:1]
            ]
            assert sum(a[3] for a in circuit_arcs) <= 0
        return
    result = compute_ratio(arcs, semiring=semiring)
    expected = max((sign * w / m for w, m in totals), default=None)
    assert result.exact == (None if expected is None else sign * expected)
    if expected is not None:
        assert sum(arcs[a][2] - result.exact * arcs[a][3] for a in result.circuit) == 0
        p = result.exact_potential / Fraction(expected.denominator)
        assert all(sign * (p[t] - p[s] - w + result.exact * m) >= 0 for s, t, w, m in arcs)
        assert result.potential == pytest.approx(p.astype(float))
        assert compute_ratio(floats, semiring=semiring).value == pytest.approx(result.value)


def test_min_plus_returns_minimum_ratio():
    arcs = [(0, 0, 2, 1), (1, 0, 5, 1), (0, 1, 3, 1), (1, 1, np.inf, 1)]
    result = compute_ratio(arcs, semiring="min-plus")
    assert (result.exact, result.circuit.tolist()) == (2, [0])
    assert all(result.potential[t] <= result.potential[s] + w - 2 * m for s, t, w, m in arcs)
    assert compute_ratio([(0, 0, -(2**63), 1)], semiring="min-plus").exact == -(2**63)
    assert compute_ratio([(0, 0, 1, 0), (0, 0, 7, 2)], semiring="min-plus").value == 3.5
    with pytest.raises(mp.DeadlockError, match="negative weight and no tokens"):
        compute_ratio([(0, 0, -1, 0)], semiring="min-plus")
    with pytest.raises(mp.InputError, match="inf for an absent arc"):
        compute_ratio([(0, 0, -np.inf, 1)], semiring="min-plus")


def test_rational_deadlock_indices_include_absent_arcs():
    with pytest.raises(mp.DeadlockError, match="arcs 1 ") as error:
        compute_ratio([(0, 0, -np.inf, 0), (0, 0, Fraction(1, 3), 0)])
    assert error.value.circuit == (1,)


def test_decimal_beyond_digit_limit_is_rejected():
    with pytest.raises(mp.LimitError, match="10,000 digits"):
        compute_ratio([(0, 0, Decimal("1e-999999999"), 1)])


def test_railway_ratio_matches_reference_howard():
    network = generate_railway(2000)
    arrays = network.source, network.target, network.minimum, network.tokens
    result = mp.cycle_ratio(*arrays)
    assert result.exact == solve_howard(list(zip(*(a.tolist() for a in arrays), strict=True)))
    assert_proven(result, *arrays)


@pytest.mark.parametrize(
    ("arcs", "expected"),
    [
        ([(0, 1, -7, 2), (1, 0, -4, 0)], Fraction(-11, 2)),
        ([(0, 0, 0, 1)], 0),
        ([(0, 0, 2**64 + 1, 1)], 2**64 + 1),
        ([(0, 0, 3, 2**40)], Fraction(3, 2**40)),
        ([(0, 1, Decimal("0.1"), 1), (1, 0, Decimal("0.2"), 1)], Fraction(3, 20)),
        (
            [(0, 0, Fraction(1, 3), 1), (0, 0, Fraction(10**40 + 1, 3 * 10**40), 1)],
            Fraction(10**40 + 1, 3 * 10**40),
        ),
        ([(0, 1, 7, Decimal("2.5")), (1, 0, 2, -1), (0, 0, -np.inf, -1)], 6),
        ([(0, 1, Fraction(1, 3), 1), (1, 0, 0.1, 1)], None),
        ([(0, 1, 3, 1), (0, 1, 8, 3), (1, 0, 0, 0)], 3),
        ([(0, 1, 2**63 - 1, 1), (1, 0, 2**63 - 2, 1)], Fraction(2**64 - 3, 2)),
        ([(0, 0, 2**62 + 1, 3), (0, 0, 2**62 + 2, 3)], Fraction(2**62 + 2, 3)),
        ([(0, 0, 2.0, 1), (0, 0, -np.inf, 1)], 2),
        ([(s, t, 5, 1) for s in range(40) for t in range(40)], 5),
    ],
)
def test_cycle_ratio_returns_exact_value(arcs, expected):
    assert compute_ratio(arcs).exact == expected


@pytest.mark.parametrize("size", [1e-300, 1e-9, 0.1, 1e200])
def test_float_weights_have_no_absolute_tolerance(size):
    larger = np.nextafter(size, np.inf)
    result = compute_ratio(
        [(0, 0, size, 1), (0, 0, larger, 1), (0, 1, 1e300, 1), (1, 0, -2e300, 1)]
    )
    assert (result.value, result.exact, list(result.circuit)) == (larger, None, [1])


@pytest.mark.parametrize("step", [1, -1])
def test_long_ring_needs_no_recursion(step):
    nodes = np.arange(300_000)
    weight = np.where(nodes == 7, 10**6, -1)
    result = mp.cycle_ratio(nodes, np.roll(nodes, step), weight, np.ones_like(nodes))
    assert result.exact == Fraction(10**6 - 299_999, 300_000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [0], [np.nan], [1]), r"weight\[0\] is NaN"),
        (([0], [0], [np.inf], [1]), r"weight\[0\] is inf"),
        (([0], [0], [Decimal("NaN")], [1]), r"weight\[0\] is NaN"),
        (([0, 0], [0, 0], [Fraction(1, 3), np.inf], [1, 1]), r"weight\[1\] is inf"),
        (([0, 0], [0, 0], [Fraction(1, 3), None], [1, 1]), "contains None"),
        (([0], [0], [1], [np.nan]), r"tokens\[0\] is nan"),
        (([0], [0], [1], [np.inf]), r"tokens\[0\] is inf"),
        (([0, -1], [0, 0], [1, 1], [1, 1]), r"source\[1\] is -1"),
        (([0], [0.5], [1], [1]), r"target\[0\] is 0.5"),
        (([0], [0], [1], [-1]), "circuit of arcs 0 has tokens whose sum is not positive"),
        (([0], [0], [1, 2], [1]), "weight has 2"),
        (([[0]], [0], [1], [1]), "one dimension"),
        ((["a"], [0], [1], [1]), "array of numbers"),
    ],
)
def test_cycle_ratio_rejects_invalid_arrays(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        mp.cycle_ratio(*arguments)
