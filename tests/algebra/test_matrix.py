import pickle
from math import inf

import numpy as np
import pytest

import maxplus as mp

A = mp.Matrix([[2, 5], [3, 3]])


def test_matrix_operators_are_max_plus():
    assert A**2 == A @ A == [[8, 8], [6, 8]]
    assert 4 * mp.Matrix([1, 0]) == A @ [1, 0]
    assert A + 4 == np.full((2, 2), 4) + A == [[4, 5], [4, 4]]
    assert isinstance(np.zeros((1, 2)) @ A, mp.Matrix)
    assert (-4 * A).star() == mp.star(A * -4) == [[0, 1], [-1, 0]]
    assert (-5 * A).plus() == [[-2, 0], [-2, -2]]
    assert (A[0, 1], A[0], A.T[0], A.shape) == (5, [2, 5], [2, 3], (2, 2))
    assert A <= 5 and A >= 2 and not A <= 4


def test_matrix_preserves_semiring():
    min_plus = mp.Matrix([[2, 5], [3, inf]], semiring="min-plus")
    assert np.array_equal(mp.matmul(min_plus, min_plus), [[4, 7], [5, 8]])
    assert pickle.loads(pickle.dumps(min_plus)) == mp.Matrix(min_plus) == min_plus
    with pytest.raises(mp.InputError, match="cannot be mixed"):
        min_plus @ A


def test_asarray_shares_memory_with_matrix():
    array = np.zeros((2, 2), np.float32)
    assert np.shares_memory(np.asarray(mp.Matrix(array)), array)
    assert not np.shares_memory(np.array(mp.Matrix(array)), array)


def test_matrix_formats_as_text_and_latex():
    a = mp.Matrix([[-inf, 1.5], [inf, 1e-9]])
    assert repr(a) == "2 × 2 matrix\n[ ε    1.5 ]\n[ ⊤  1e-09 ]"
    assert str(mp.Matrix([inf], semiring="min-plus")) == "[ ε ]"
    body = r"\varepsilon & 1.5 \\ \top & 1 \cdot 10^{-9}"
    assert a._repr_latex_() == rf"$\begin{{pmatrix}} {body} \end{{pmatrix}}$"
    assert len(str(mp.Matrix(mp.identity(1000))).splitlines()) == 13


def test_matrix_rejects_nan_and_elementwise_product():
    with pytest.raises(mp.InputError, match=r"a\[0, 1\] is NaN"):
        mp.Matrix([[0, np.nan]])
    with pytest.raises(mp.InputError, match="scalar"):
        A * A
