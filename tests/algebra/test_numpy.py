"""NumPy's functions return the max-plus result, do no arithmetic, or raise an error."""

import io
import warnings
from math import inf

import numpy as np
import pytest
from numpy.testing.overrides import get_overridable_numpy_ufuncs

import maxplus as mp
from maxplus import Series, SeriesMatrix

ARRAY = np.array([[2.0, 5.0], [3.0, 3.0]])
SQUARE = [[8, 8], [6, 8]]
MATRIX_TYPES = pytest.mark.parametrize("convert", [mp.Matrix, mp.SparseMatrix.from_dense])
S, T = Series.parse("g d^2"), Series.parse("d")


@MATRIX_TYPES
@pytest.mark.parametrize(("sign", "semiring"), [(1, "max-plus"), (-1, "min-plus")])
def test_overridden_functions_use_operand_semiring(convert, sign, semiring):
    a = convert(sign * ARRAY, semiring=semiring)
    products = np.dot(a, a), np.matmul(a, a), np.linalg.matmul(a, a), np.linalg.matrix_power(a, 2)
    for product in products:
        assert type(product) is type(a) and product == sign * np.array(SQUARE)
    assert np.array_equal(np.linalg.multi_dot([a, a, np.zeros(2)]), [8 * sign] * 2)
    assert np.array_equal((sign * ARRAY) @ a, sign * np.array(SQUARE))
    assert np.trace(a) == np.linalg.trace(a) == 3 * sign
    assert np.dot(2, a) == np.multiply(a, 2) == np.float64(2) * a == sign * ARRAY + 2
    assert np.add(a, a.T) == sign * np.array([[2, 5], [5, 3]])
    assert np.maximum(a, a.T) == np.maximum(sign * ARRAY, sign * ARRAY.T)
    assert np.minimum(a, a.T) == np.minimum(sign * ARRAY, sign * ARRAY.T)


def test_masked_array_defers_operators_to_matrix():
    assert np.ma.array(ARRAY) + mp.Matrix(ARRAY) == ARRAY


def test_stack_times_matrix_works_with_matmul_only():
    assert np.array_equal(np.stack([ARRAY, ARRAY]) @ mp.Matrix(ARRAY), [SQUARE, SQUARE])
    with pytest.raises(TypeError, match=r"maxplus\.matmul"):
        np.dot(mp.Matrix(ARRAY), np.stack([ARRAY, ARRAY]))


@MATRIX_TYPES
@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (np.sum, "numpy.max"),
        (np.cumsum, "maxplus.oplus"),
        (np.mean, "numpy.asarray"),
        (np.linalg.det, "maxplus.permanent"),
        (np.linalg.inv, "maxplus.inverse"),
        (np.linalg.eig, "maxplus.eigen"),
        (lambda a: np.linalg.solve(a, [1, 2]), "maxplus.ldiv"),
        (lambda a: np.einsum("ij,jk", a, a), "maxplus.matmul"),
        (lambda a: np.tensordot(ARRAY, a, 1), "maxplus.matmul"),
        (lambda a: np.kron(a, a), "maxplus.otimes"),
        (lambda a: np.trace(a, offset=1), "maxplus.trace"),
        (lambda a: np.power(a, 2), "maxplus.power"),
        (lambda a: np.multiply(a, a), "matmul"),
        (lambda a: np.add(a, a, out=np.empty((2, 2))), "maxplus.oplus"),
        (lambda a: a - 4, r"\(-λ\) \* a"),
    ],
)
def test_unsupported_function_error_names_alternative(convert, call, advice):
    with pytest.raises(TypeError, match=advice):
        call(convert(ARRAY))


@pytest.mark.parametrize("a", [mp.Matrix(ARRAY), SeriesMatrix([[S]]), S], ids=type)
def test_other_ufuncs_raise_type_error(a):
    supported = """add multiply matmul bitwise_and maximum fmax minimum fmin equal not_equal less
        less_equal greater greater_equal isfinite isinf isnan"""
    for ufunc in get_overridable_numpy_ufuncs():
        if ufunc.__name__ not in supported.split():
            with pytest.raises(TypeError, match="no max-plus meaning"):
                ufunc(*[a] * ufunc.nin)


@MATRIX_TYPES
@pytest.mark.parametrize(
    "call",
    [
        *(np.transpose, np.flip, np.ravel, np.diag, np.triu, np.sort, np.copy, np.argmax, np.max),
        *(np.shape, np.ndim, np.size, np.isneginf, np.isfinite, np.unique, np.zeros_like),
        lambda a: np.vstack([a, ARRAY]),
        lambda a: np.block([[a, a]]),
        lambda a: np.where(np.eye(2), a, 7),
        lambda a: np.allclose(a, ARRAY),
        lambda a: np.array_equal(ARRAY, a),
        lambda a: np.take(a=a, indices=[1]),
    ],
)
def test_non_arithmetic_functions_match_array_result(convert, call):
    result, expected = call(convert(ARRAY)), call(ARRAY)
    assert type(result) is type(expected) and np.array_equal(result, expected)


@MATRIX_TYPES
def test_numpy_saves_copies_and_compares_matrix(convert):
    a, file, copy = convert(ARRAY), io.BytesIO(), np.zeros((2, 2))
    np.save(file, a)
    np.copyto(copy, a)
    np.testing.assert_allclose(a, np.load(io.BytesIO(file.getvalue())))
    assert (copy == a) is True and (copy != a) is False and (copy < a) is False
    assert (copy - 1 <= a) is True and (copy - 1 < a) is True and (copy + 1 > a) is True
    with pytest.raises(TypeError):
        np.copyto(a, 0)


@MATRIX_TYPES
def test_builtin_sum_warns_about_zero_start(convert):
    a = convert(-ARRAY)
    with pytest.warns(UserWarning, match=r"reduce\(maxplus.oplus") as caught:
        assert np.array_equal(sum([a, a]), np.zeros((2, 2)))
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(a + 0, 0.0 + a) and np.array_equal(1 + a, np.ones((2, 2)))
        assert np.array_equal(sum([a, a], -inf), -ARRAY)


def test_numpy_functions_dispatch_on_series():
    m = SeriesMatrix([[S, T], ["eps", "e"]])
    assert np.dot(m, m) == np.linalg.matrix_power(m, 2) == np.matmul(m, m) == m @ m
    assert np.trace(m) == S + Series.E
    assert (np.add(S, T), np.multiply(S, T), np.minimum(S, T)) == (S + T, S * T, S & T)
    assert np.dot(S, m) == S * m
    assert np.vstack([m, m]) == SeriesMatrix(m.tolist() * 2) == np.hstack([m.T, m.T]).T
    assert np.transpose(m) == m.T and np.shape(m) == (2, 2)
    objects = np.array([S, T])
    assert objects.shape == (2,) and objects.sum() == S + T and np.array_equal(S, S)
    assert (np.zeros(2) == S) is False
    for items, start in ([S, T], "Series.EPSILON"), ([m, m], r"SeriesMatrix.epsilon\(2, 2\)"):
        with pytest.raises(TypeError, match=start):
            sum(items)
    for call in np.linalg.inv, np.sum, lambda m: np.ones((2, 2)) @ m:
        with pytest.raises(TypeError):
            call(m)
