import pickle
import signal
from math import inf

import numpy as np
import pytest

import maxplus as mp
from benches.baselines.series import simulate_response
from benches.generators.series import generate_places, generate_system
from maxplus import Series, SeriesMatrix

parse = Series.parse
A = SeriesMatrix([["g d^2", "eps"], ["d^3", "g^2 d^5"]])


def test_series_matrix_constructors_agree():
    assert (
        SeriesMatrix.from_terms([0, 1, 1, 1], [0, 0, 1, 1], [1, 0, 2, 3], [2, 3, 5, 5], (2, 2)) == A
    )
    assert SeriesMatrix(A) == SeriesMatrix(np.array(A.tolist())) == A
    assert SeriesMatrix.from_array([[2, -inf, inf]], tokens=1) == SeriesMatrix(
        [["g d^2", "eps", "g d^inf"]]
    )
    assert SeriesMatrix.diagonal(["e", Series.E]) == SeriesMatrix.identity(2) == A**0
    assert SeriesMatrix.epsilon(2, 2) < A <= A < SeriesMatrix.top(2, 2)


def test_series_matrix_indexing_selects_entries():
    assert (A.shape, A[1, 0], A[-1, np.int64(-1)]) == ((2, 2), parse("d^3"), parse("g^2 d^5"))
    assert A[:, 0] == A.T[0, :].T == SeriesMatrix([["g d^2"], ["d^3"]])
    assert A[[1, 0], ::-1] == SeriesMatrix([["g^2 d^5", "d^3"], ["eps", "g d^2"]])
    for index in [(2, 0), (0, -3), 0, (0, 0, 0), (0.5, 0), ("a", 0)]:
        with pytest.raises(IndexError):
            A[index]


@pytest.mark.parametrize("matrix", [A, SeriesMatrix.epsilon(0, 3), SeriesMatrix([[], []])])
def test_series_matrix_is_hashable_and_picklable(matrix):
    assert {matrix, pickle.loads(pickle.dumps(matrix)), matrix.T.T} == {matrix}
    assert (matrix @ matrix.T).shape == (matrix.shape[0],) * 2
    assert mp.ldiv(matrix, matrix) >= SeriesMatrix.identity(matrix.shape[1])


def test_series_matrix_formats_as_text_and_latex():
    assert str(A) == "[[γ¹δ², ε],\n [γ⁰δ³, γ²δ⁵]]"
    assert eval(repr(A)) == A
    assert r"\gamma^{1}\delta^{2} & \varepsilon \\" in A._repr_latex_()
    assert repr(SeriesMatrix.identity(50)) == "<SeriesMatrix 50 × 50 of 50 terms>"


def test_series_matrix_operations_match_known_results():
    star = SeriesMatrix([["(g d^2)*", "eps"], ["d^3 (e + g d^2)(g^2 d^5)*", "(g^2 d^5)*"]])
    assert mp.star(A) == star == mp.plus(A) + SeriesMatrix.identity(2)
    assert (
        A**2
        == mp.power(A, 2)
        == SeriesMatrix([["g^2 d^4", "eps"], ["g d^5 + g^2 d^8", "g^4 d^10"]])
    )
    assert mp.solve(A, [["e"], ["eps"]]) == star[:, 0]
    assert mp.transfer(A, [["d"], ["eps"]], [["eps", "g"]])[0, 0] == parse("g d") * star[1, 0]
    assert SeriesMatrix([["g d^2", "eps"], ["eps", "g^2 d^5"]]) == A & A.T
    assert mp.is_solvable(A, A @ star)


def test_scalar_series_applies_elementwise():
    shift = parse("g d^4")
    shifted = SeriesMatrix([[entry * shift for entry in row] for row in A.tolist()])
    assert (
        shift * A == A * shift == A @ shift == mp.matmul(shift, A) == mp.otimes(A, shift) == shifted
    )
    assert mp.ldiv(shift, shifted) == mp.rdiv(shifted, shift) == A
    assert mp.solve(shift, A) == mp.star(shift) * A
    for name, argument in [("project", 3), ("project_residual", 3)]:
        assert getattr(A, name)(argument)[0, 0] == getattr(A[0, 0], name)(argument)
    for name in ("hadamard", "hadamard_residual", "hadamard_dual_residual"):
        assert getattr(shifted, name)(A)[1, 1] == getattr(shifted[1, 1], name)(A[1, 1])


def test_transfer_finds_faster_circuit_after_long_transient():
    """For 100,000 events the output follows the slower circuit, and then the other overtakes."""
    irreducible = SeriesMatrix([["g d^10", "d^-100000"], ["g d^-7", "g d^11"]])
    reducible = SeriesMatrix([["g d^10", "d^-100000"], ["eps", "g d^11"]])
    events = np.arange(0, 300_000, 1000)
    for a in (irreducible, reducible):
        output = mp.transfer(a, [["e"], ["e"]], [["e", "eps"]])[0, 0]
        assert output.r == (1, 11)
        assert (output.dater(events) == np.maximum(10 * events, 11 * events - 100_000)).all()


def test_large_transfer_matches_recursion():
    h = mp.transfer(*generate_system(1000, 0))[0, 0]
    events = h.q[0][0] + 3 * h.r[0]
    states = simulate_response(generate_places(1000, 0), 1000, 0, events)
    assert h.dater(range(events)).tolist() == [state[999] for state in states]


def test_series_results_are_independent_of_thread_count():
    a, results = generate_system(30, 1)[0], set()
    for threads in (1, 3):
        mp.set_threads(threads)
        results.add((star := mp.star(a), mp.ldiv(star[:, :4], star)))
    assert len(results) == 1


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_star_can_be_interrupted():
    a = generate_system(1500, 0)[0]
    original_handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            mp.star(a)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, original_handler)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SeriesMatrix([["e"], ["e", "e"]]), "row 1 has 2 entries"),
        (lambda: SeriesMatrix([Series.E]), "row 0 must be a list"),
        (lambda: SeriesMatrix([["e", 0]]), r"entry \(0, 1\) must be a Series"),
        (lambda: SeriesMatrix([["e", "g^"]]), r"entry \(0, 1\), column 3"),
        (lambda: SeriesMatrix(3), "rows must be a list"),
        (lambda: SeriesMatrix.from_array([[1, 0.5]]), r"array\[0, 1\] is 0.5"),
        (lambda: SeriesMatrix.from_terms([2], [0], [0], [0], (2, 2)), r"no entry \(2, 0\)"),
        (lambda: SeriesMatrix.from_terms([0], [0], [0], [], (2, 2)), "equally long"),
        (lambda: A + A[:, 0], "2 × 2 and 2 × 1"),
        (lambda: A @ A[0, :], "2 × 2 and 1 × 2"),
        (lambda: mp.star(A[0, :]), "square"),
        (lambda: mp.solve(A, A[0, :]), "B needs a row"),
        (lambda: mp.transfer(A, A, A[:, 0]), "C needs a column"),
        (lambda: mp.otimes(A, A), "matmul"),
        (lambda: mp.matmul(np.zeros((2, 2)), A), "from_array"),
        (lambda: mp.star(SeriesMatrix([["eps", "g^-2"], ["g", "eps"]])), "no periodic form"),
    ],
)
def test_series_matrix_rejects_invalid_arguments(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


def test_series_matrix_enforces_size_and_overflow_limits():
    with pytest.raises(mp.LimitError, match="50,000,000 entries"):
        SeriesMatrix.epsilon(10**6, 10**6)
    with pytest.raises(mp.IntegerOverflowError):
        mp.star(SeriesMatrix([["eps", f"g d^{2**62}"], [f"g d^{2**62}", "eps"]]))
