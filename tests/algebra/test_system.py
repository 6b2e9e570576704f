import pickle

import numpy as np
import pytest

import maxplus as mp
from maxplus import LinearSystem

E = -np.inf
assert_equal = np.testing.assert_array_equal

GOVERDE = [[2, 5], [3, 3]]
DE_VRIES = [[E, 17, E, E], [E, E, 11, 9], [14, E, 11, 9], [14, E, 11, E]]
EPSILON_ROW = [E] * 4
SUBIONO = [
    [EPSILON_ROW, EPSILON_ROW, EPSILON_ROW, [E, 4, 5, E]],
    [[3, E, E, 6], EPSILON_ROW, [E, 4, 5, E], EPSILON_ROW],
    [EPSILON_ROW, [3, E, E, 6], EPSILON_ROW, EPSILON_ROW],
]


def make_random_system(rng, n=4, order=2, inputs=2, outputs=2):
    def make_matrix(*shape):
        return np.where(rng.random(shape) < 0.45, rng.integers(0, 9, shape), E)

    a = make_matrix(order + 1, n, n)
    a[0][np.triu_indices(n)] = E
    permutation = rng.permutation(n)
    return LinearSystem(
        a[:, permutation][:, :, permutation], make_matrix(n, inputs), make_matrix(outputs, n)
    )


def simulate_reference(systems, u):
    x, y = [], []
    for k, inputs in enumerate(u):
        system = systems[k % len(systems)]
        x.append((system.b + inputs).max(axis=1))
        for _ in range(system.states + 1):
            for s, a in enumerate(system.a[: k + 1]):
                x[k] = np.maximum(x[k], (a + x[k - s]).max(axis=1))
        y.append((system.c + x[k]).max(axis=1))
    return np.array(x), np.array(y)


def compute_outputs(system, u):
    return system.simulate(len(u), u=u).y


@pytest.fixture(params=range(12))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def u(rng):
    return rng.integers(0, 12, (9, 2)).cumsum(axis=0)


def test_simulate_matches_goverde_example():
    expected = [[0, 0], [5, 3], [8, 8], [13, 11], [16, 16]]
    assert_equal(LinearSystem(GOVERDE).simulate(5, initial=[0, 0]).x, expected)
    assert_equal(LinearSystem(GOVERDE).simulate(5).y, expected)


def test_simulate_matches_de_vries_delays():
    trajectory = LinearSystem(DE_VRIES).simulate(
        7, initial=[2, 0, 9, 4], timetable=[2, 0, 3, 4], period=15
    )
    expected_delays = [
        [0, 5, 2, 1],
        [5, 1, 0, 0],
        [1, 0, 3, 2],
        [0, 2, 0, 0],
        [2, 0, 0, 0],
        [0, 0, 0, 0],
    ]
    assert_equal(trajectory.delay[1:], expected_delays)


def test_first_order_and_reduced_match_subiono_example():
    system = LinearSystem(SUBIONO)
    _, a1, a2 = system.explicit().a
    assert_equal(a1, [[3, E, E, 6], EPSILON_ROW, [E, 4, 5, E], [E, 9, 10, E]])
    assert_equal(a2, [EPSILON_ROW, [3, E, E, 6], EPSILON_ROW, [7, E, E, 10]])
    identity, epsilon = mp.identity(4), mp.zero((4, 4))
    assert_equal(system.first_order().a[1], np.block([[a1, a2], [identity, epsilon]]))
    model = system.first_order("subiono")
    assert_equal(model.a[1], np.block([[a1, identity], [a2, epsilon]]))
    reduced = model.reduced()
    assert_equal(reduced.origin + 1, [1, 2, 3, 4, 6, 8])
    assert_equal(
        reduced.a[1],
        [
            [3, E, E, 6, E, E],
            [E, E, E, E, 0, E],
            [E, 4, 5, E, E, E],
            [E, 9, 10, E, E, 0],
            [3, E, E, 6, E, E],
            [7, E, E, 10, E, E],
        ],
    )


def test_merged_matches_subiono_four_train_example():
    merged = LinearSystem([[3, E, E, 5], [3, E, E, 5], [E, 4, 6, E], [E, 4, 6, E]]).merged()
    assert_equal(merged.a[1], [[3, 5], [4, 6]])
    assert_equal(merged.origin, [0, 2])
    assert_equal(merged.c, [[0, E], [0, E], [E, 0], [E, 0]])


def test_equivalent_forms_have_equal_outputs(rng, u):
    system = make_random_system(rng)
    x, y = simulate_reference([system], u)
    assert_equal(system.simulate(9, u=u).x, x)
    duplicated = system.parallel(system)
    forms = [system, system.explicit(), duplicated.merged(), pickle.loads(pickle.dumps(system))]
    for form in ("standard", "subiono"):
        first = duplicated.first_order(form)
        forms += [first, first.reduced(), first.merged()]
        assert first.order == 1
        assert (first.a[0] == E).all()
    for form in forms:
        assert_equal(compute_outputs(form, u), y)


def test_simulate_uses_time_varying_matrices(rng, u):
    systems = [make_random_system(rng) for _ in range(4)]
    a, b, c = ([getattr(system, name) for system in systems] for name in "abc")
    for convert in (list, np.array):
        trajectory = systems[0].simulate(9, u=u, a=convert(a), b=convert(b), c=convert(c))
        assert_equal(
            np.hstack([trajectory.x, trajectory.y]), np.hstack(simulate_reference(systems, u))
        )
    stack = np.array([GOVERDE, np.ones((2, 2))])
    assert_equal(LinearSystem(GOVERDE).simulate(3, a=stack).x, [[0, 0], [1, 1], [6, 4]])


def test_compositions_match_composed_outputs(rng, u):
    first_system, second_system = make_random_system(rng), make_random_system(rng, n=3, order=1)
    assert_equal(
        compute_outputs(first_system.series(second_system), u),
        compute_outputs(second_system, compute_outputs(first_system, u)),
    )
    assert_equal(
        compute_outputs(first_system.parallel(second_system), u),
        np.maximum(compute_outputs(first_system, u), compute_outputs(second_system, u)),
    )
    assert_equal(
        compute_outputs(first_system.series([[1, E], [E, 2]]), u),
        compute_outputs(first_system, u) + np.array([1, 2]),
    )
    closed_loop_input = u.astype(float)
    for _ in u:
        closed_loop_input[2:] = np.maximum(
            u[2:],
            compute_outputs(second_system, compute_outputs(first_system, closed_loop_input))[:-2],
        )
    assert_equal(
        compute_outputs(first_system.feedback(second_system, delay=2), u),
        compute_outputs(first_system, closed_loop_input),
    )


def test_high_order_sparse_system_stays_sparse():
    loop = mp.SparseMatrix.from_dense([[7.0]])
    system = LinearSystem({1000: loop}, b=[0])
    assert repr(system) == "<LinearSystem of order 1000: 1 state, 1 input, 1 output>"
    assert (system.a[1000], system.a[3].nnz) == (loop, 0)
    assert_equal(system.simulate(2001, u=np.zeros(2001)).x[999::500, 0], [0, 7, 7])
    assert system.first_order().a[1].nnz == 1000


def test_deadlock_is_raised_only_for_positive_circuit():
    deadlocked = LinearSystem([[[E, 1], [0, E]]])
    for call in (deadlocked.explicit, deadlocked.first_order, lambda: deadlocked.simulate(2)):
        with pytest.raises(mp.DeadlockError, match="states 0 and 1 wait") as error:
            call()
        assert error.value.circuit == (0, 1)
    zero_circuit = LinearSystem([[[E, -1], [1, E]], [[5, E], [E, E]]])
    assert_equal(zero_circuit.simulate(2).x, [[0, 1], [5, 6]])


def test_system_round_trips_through_network():
    net = mp.network.from_system(LinearSystem(SUBIONO))
    assert mp.network.analyze(net).cycle_time == 5
    system = mp.network.to_system(net, inputs=["x1"], outputs=[3])
    assert_equal([a.to_dense() for a in system.a], SUBIONO)
    assert_equal(system.b.to_dense(), [[E], [0], [E], [E]])
    names = mp.network.from_system(system).events["name"]
    assert names.to_list() == ["x0", "x1", "x2", "x3", "u0", "y0"]


def test_network_system_simulates_without_delay():
    net = mp.read(mp.examples.path("regional"))
    times = net.events["time"].to_numpy()
    trajectory = mp.network.to_system(net).simulate(5, timetable=times, period=net.period)
    np.testing.assert_allclose(trajectory.delay, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: LinearSystem([[1, 2]]), "square"),
        (lambda s: LinearSystem([GOVERDE, [[1]]]), r"a\[1\] must be 2 × 2"),
        (lambda s: LinearSystem([None, [[np.nan]]]), r"a\[1\]\[0, 0\] is NaN"),
        (lambda s: LinearSystem({0.5: GOVERDE}), "an integer"),
        (lambda s: LinearSystem(GOVERDE, b=[1, 2, 3]), "b must have 2 rows"),
        (lambda s: s.simulate(-1), "at least 0"),
        (lambda s: s.simulate(3, u=[1, 2, 3]), "no inputs"),
        (lambda s: s.simulate(3, timetable=[0, 0]), "Pass period"),
        (lambda s: s.simulate(3, initial=[0, 0, 0]), "rows of 2"),
        (lambda s: s.simulate(3, a=[]), "sequence"),
        (lambda s: s.series(s), "2 outputs, but the other has 0 inputs"),
        (lambda s: s.first_order("other"), "form must be"),
    ],
)
def test_linear_system_rejects_invalid_arguments(call, message):
    with pytest.raises(mp.InputError, match=message):
        call(LinearSystem(GOVERDE))


def test_oversized_simulation_raises_memory_error():
    with pytest.raises(mp.OutOfMemoryError):
        LinearSystem(GOVERDE).simulate(10**15)


def test_integer_times_are_exact_or_rejected():
    step = 2**52 + 1
    system = mp.LinearSystem([None, [[step, E], [E, 1]]], b=[0, E], c=[0, E])
    assert system.simulate(2).y[:, 0].tolist() == [0, step]
    large_gain = mp.LinearSystem([[1]], b=[step], c=[step])
    for call in (
        lambda: system.simulate(4),
        lambda: system.first_order().reduced().simulate(2, u=[step + 1, 0]),
        lambda: system.simulate(4, a=[{1: [[step, E], [E, 1]]}, [None, [[step, 0], [0, 0]]]]),
        lambda: large_gain.series(large_gain),
        lambda: mp.LinearSystem([[[E, E], [step, E]], [[step + 1, E], [E, E]]]).explicit(),
    ):
        with pytest.raises(mp.InputError, match="reaches 2⁵³"):
            call()
    assert system.simulate(1, u=[1e18]).y.tolist() == [[1e18]]
    assert mp.LinearSystem([[1e18]]).simulate(2).x.tolist() == [[0], [1e18]]


def test_from_places_builds_labelled_system():
    places = {"wait": ("in", "start", 1, 0), "work": ("start", "end", 5, 0)}
    places |= {"free": ("end", "start", 0, 2), "leave": ("end", "out", 1, 0)}
    system = mp.LinearSystem.from_places(places, inputs=["in"], outputs="out")
    assert system.labels == system.a[2].labels == ("in", "start", "end", "out")
    assert mp.eigen(system).exact == 2.5
    assert mp.transfer(system)[0, 0] == mp.Series.parse("d^7 (g^2 d^5)*")
    assert system.simulate(3, u=[0, 0, 0]).y[:, 0].tolist() == [7, 7, 12]
    assert mp.LinearSystem.from_places(places.values()).reduced().labels == ("start", "end", "out")
    for arguments, message in [
        (([("a", "b", 1)],), r"places\[0\] must be \(from, to, time, tokens\)"),
        (([("a", "b", 1, 0.5)],), r"tokens of places\[0\] must be an integer"),
        ((places, ["in", "starts"]), r"places\['wait'\]: .* 'start'. Did you mean"),
        (([],), "at least one transition"),
    ]:
        with pytest.raises(mp.InputError, match=message):
            mp.LinearSystem.from_places(*arguments)


@pytest.mark.parametrize("seed", range(12))
def test_negative_orders_match_definition(seed):
    rng = np.random.default_rng(seed)
    shifts = rng.integers(0, 4, 4)
    ends = [(0, 1), (1, 2), (2, 3), (3, 0), *rng.integers(0, 4, (3, 2))]
    arcs = [(s, t, int(rng.integers(1, 9)), int((t <= s) + shifts[s] - shifts[t])) for s, t in ends]
    system = mp.LinearSystem.from_places(arcs, range(4), inputs=[0])
    x = np.zeros((9, 4))
    for _ in range(x.size):
        for s, t, w, m in arcs:
            for k in range(max(m, 0), min(9 + m, 9)):
                x[k, t] = max(x[k, t], x[k - m, s] + w)
    for equivalent in system, mp.LinearSystem(dict(system.matrices)), system.merged():
        assert np.array_equal(equivalent.simulate(9, timetable=np.zeros((9, 4))).x, x)
    result, shifted = mp.eigen(system), system.shifted()
    assert min(shifted.matrices) >= 0
    assert result.exact == mp.cycle_ratio(*zip(*arcs, strict=True)).exact == mp.eigen(shifted).exact
    for v in (
        result.vector,
        result.generalized_vector,
        np.asarray(mp.eigenspaces(system)[0].basis)[:, 0],
    ):
        image = [
            max(v[s] + w - m * result.value for s, t, w, m in arcs if t == i) for i in range(4)
        ]
        assert image == pytest.approx(v) and v.min() == 0
    for i, shift in enumerate(system.shifts - system.shifts[0]):
        delay = mp.Series.monomial(int(shift), 0)
        assert mp.transfer(shifted)[i, 0] == delay * mp.transfer(system)[i, 0]


def test_unsupported_operations_reject_negative_orders():
    with_negative_order = mp.LinearSystem({-1: [[E, 1], [E, E]], 2: [[E, E], [3, E]]}, b=[0, 0])
    deadlocked = mp.LinearSystem({-2: [[E, 1], [E, E]], 1: [[E, E], [3, E]]})
    for call, message in [
        (with_negative_order.first_order, "LinearSystem.shifted removes them"),
        (lambda: mp.network.from_system(with_negative_order), "does not support negative orders"),
        (with_negative_order.shifted, "input 0 has states of different shifts"),
        (lambda: mp.eigen(deadlocked), "states 0 and 1 has a negative order"),
        (lambda: mp.LinearSystem({-1: [[1]], 1: [[1]]}).simulate(2), "0 in period 0"),
    ]:
        with pytest.raises(mp.InputError, match=message):
            call()
