from math import inf

import numpy as np
import pytest

import maxplus as mp
from maxplus import LinearSystem, Series, SeriesMatrix


@pytest.mark.parametrize("seed", range(20))
def test_transfer_matches_simulated_outputs(seed):
    rng, periods = np.random.default_rng(seed), 60

    def make_matrix(*shape):
        return np.where(rng.random(shape) < 0.3, rng.integers(-2, 12, shape), -inf)

    a = make_matrix(3, 5, 5)
    a[0][np.triu_indices(5)] = -inf
    b, c, u = make_matrix(5, 2), make_matrix(3, 5), rng.integers(0, 9, (periods, 2)).cumsum(axis=0)
    system = LinearSystem(a, b, c)
    y = mp.transfer(system) @ SeriesMatrix([[Series.from_dates(dates)] for dates in u.T])
    # The dates of a series never decrease, but those of a recursion with negative weights may.
    simulated = np.maximum.accumulate(system.simulate(periods, u=u).y)
    assert [y[i, 0].dater(range(periods)).tolist() for i in range(3)] == simulated.T.tolist()


def test_transfer_handles_long_sparse_chain():
    n = 20_000
    nodes = np.arange(n)
    chain = mp.SparseMatrix.from_triplets(nodes[1:], nodes[:-1], np.ones(n - 1), (n, n))
    return_arc = mp.SparseMatrix.from_triplets([0], [n - 1], [1], (n, n))
    b = mp.SparseMatrix.from_triplets([0], [0], [0], (n, 1))
    c = mp.SparseMatrix.from_triplets([0], [n - 1], [0], (1, n))
    h = mp.transfer(LinearSystem({0: chain, 7: return_arc}, b, c))
    assert h[0, 0] == Series(q=[(0, n - 1)], r=(7, n))


def test_infinite_entry_stops_transfer_output():
    assert mp.transfer(LinearSystem([[inf]], [[2]]))[0, 0] == Series([(0, 2), (1, inf)])


def test_transfer_deadlock_lists_states():
    system = LinearSystem({0: [[-inf, -inf, -inf], [0, -inf, 1], [-inf, 0, -inf]]}, [[0]] * 3)
    with pytest.raises(mp.DeadlockError) as error:
        mp.transfer(system)
    assert set(error.value.circuit) == {1, 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([LinearSystem([[1.5]], [[0]])], r"a\[1\]\[0, 0\] is 1.5"),
        ([LinearSystem([[1]], [[0, 1e300]])], r"b\[0, 1\]"),
        ([LinearSystem([[1]])], "no inputs"),
        ([SeriesMatrix.identity(1)], "A, B and C"),
    ],
)
def test_transfer_rejects_invalid_system(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        mp.transfer(*arguments)
