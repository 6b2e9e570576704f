"""Dense matrices.

Entries are uniform random numbers, float64 unless stated. Every call is made from Python and
allocates its result, and the rounds of the two sides alternate. The "hardware limit" is derived
from NumPy's ordinary product, which is OpenBLAS on the kernel that it selects. On AMD the limit is
that time. On Intel it is twice that time, because an addition and a maximum occupy the ports of two
fused multiply-adds. `tropical-gemm` is its Rust crate, timed in a process of its own; the faster of
its two calls counts. Memory is the increase in a new process's peak.
"""

import platform
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import floyd_warshall
from threadpoolctl import threadpool_limits

import maxplus as mp
from benches.baselines import dense
from benches.harness import format_bytes, measure_in_subprocess, measure_interleaved, measure_time
from benches.peers import tropical_gemm

N = 1024
CPU_INFO = Path("/proc/cpuinfo")
IS_INTEL = "GenuineIntel" in (CPU_INFO.read_text() if CPU_INFO.exists() else platform.processor())
SQUARE_SHAPES = [(n, n, n) for n in (32, 50, 64, 128, 256, 512, 1024, 2048, 4096)]
THIN_SHAPES = [(8, 2048, 2048), (2048, 8, 2048), (2048, 2048, 8), (16, 65536, 16), (2048, 2048, 1)]


def generate_matrix(shape, dtype=np.float64, seed=1):
    shape = (shape, shape) if isinstance(shape, int) else shape
    return -np.random.default_rng(seed).uniform(1, 100, shape).astype(dtype)


def compare_with_limit(bench, case, a, b):
    sum_count = a.size * b.shape[-1]
    rounds, calls = int(np.clip(2e10 // sum_count, 2, 30)), max(1, 10**7 // sum_count)
    with threadpool_limits(1):
        our_seconds, peer_seconds = measure_interleaved(
            [lambda: mp.matmul(a, b), lambda: a @ b], rounds, calls
        )
    bench.add_ratio(case, our_seconds, "hardware limit", peer_seconds * (2 if IS_INTEL else 1))


@pytest.mark.parametrize(("m", "k", "n"), SQUARE_SHAPES + THIN_SHAPES)
def test_matmul_shapes(bench, m, k, n):
    size = f"n = {n}" if m == k == n else f"{m} × {k} by {k} × {n}"
    a, b = generate_matrix((m, k)), generate_matrix((k, n), seed=2)
    compare_with_limit(bench, f"`matmul`, {size}", a, b)


@pytest.mark.parametrize("n", [32, N])
def test_matmul_float32(bench, n):
    a, b = generate_matrix(n, np.float32), generate_matrix(n, np.float32, seed=2)
    compare_with_limit(bench, f"`matmul`, n = {n}, float32", a, b)


def test_matmul_batch(bench):
    a, b = generate_matrix((10_000, 8, 8)), generate_matrix((10_000, 8, 8), seed=2)
    assert np.array_equal(mp.matmul(a, b), (a[..., None] + b[:, None]).max(2))
    compare_with_limit(bench, "`matmul`, 10,000 products of 8 × 8", a, b)


@pytest.mark.parametrize("max_entry", [3600, 86_400_000])
def test_matmul_integers(bench, max_entry):
    a, b = np.random.default_rng(1).integers(0, max_entry + 1, (2, N, N)).astype(float)
    assert np.array_equal(mp.matmul(a, b) + 0.5, mp.matmul(a + 0.5, b))
    x, y = generate_matrix(N), generate_matrix(N, seed=2)
    our_seconds, real_seconds = measure_interleaved(
        [lambda: mp.matmul(a, b), lambda: mp.matmul(x, y)], 20
    )
    bench.add_ratio(
        f"`matmul`, n = {N}, integers up to {max_entry:,}", our_seconds, "reals", real_seconds
    )


def test_star_and_power_integers(bench):
    reals = 36 * generate_matrix(N)
    integers = reals.round()
    for name, call in ("`star`", mp.star), ("`power`, k = 4", lambda a: mp.power(a, 4)):
        our_seconds, peer_seconds = measure_interleaved(
            [partial(call, integers), partial(call, reals)], 8
        )
        bench.add_ratio(
            f"{name}, n = {N}, integers down to −3,600", our_seconds, "reals", peer_seconds
        )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_matmul_against_tropical_gemm(bench, dtype):
    a, b = generate_matrix(N, dtype), generate_matrix(N, dtype, seed=2)
    peer = tropical_gemm.measure_product(a, b, rounds=3)
    assert np.array_equal(peer.product, mp.matmul(a, b))
    calls = [lambda: mp.matmul(a, b), lambda: mp.matmul_argmax(a, b)]
    product_seconds, argmax_seconds = measure_interleaved(calls, 20)
    peer_seconds = min(peer.product_seconds, peer.argmax_seconds)
    bench.add_ratio(f"`matmul`, n = {N}, {dtype}", product_seconds, "`tropical-gemm`", peer_seconds)
    case = f"`matmul_argmax`, n = {N}, {dtype}"
    bench.add_ratio(case, argmax_seconds, "`tropical-gemm`", peer.argmax_seconds)
    bench.add_ratio(case, argmax_seconds, "`matmul`", product_seconds)


def test_matmul_two_threads(bench):
    a, b = generate_matrix(N), generate_matrix(N, seed=2)

    def multiply_on_threads(threads):
        mp.set_threads(threads)
        mp.matmul(a, b)

    both, one = measure_interleaved(
        [partial(multiply_on_threads, 2), partial(multiply_on_threads, 1)], 30
    )
    bench.add_ratio(f"`matmul`, n = {N}, two threads", both, "one thread", one)


def test_matmul_small(bench):
    a = generate_matrix(4)
    our_seconds = bench.measure_time(lambda: mp.matmul(a, a), calls=10_000)
    peer_seconds = measure_time(lambda: (a[:, :, None] + a).max(1), 5, 10_000)
    bench.add_ratio("`matmul`, n = 4", our_seconds, "NumPy one-liner", peer_seconds)


def test_star_against_scipy(bench):
    a = generate_matrix(N)
    lengths = -a
    assert np.allclose(mp.star(a), -floyd_warshall(lengths))
    our_seconds = bench.measure_time(lambda: mp.star(a), rounds=10)
    peer_seconds = measure_time(lambda: floyd_warshall(lengths), 2)
    bench.add_ratio(f"`star`, n = {N}", our_seconds, "SciPy `floyd_warshall`", peer_seconds)


def test_dense_against_python(bench):
    a = generate_matrix(128)
    rows = a.tolist()
    our_seconds = bench.measure_time(lambda: mp.matmul(a, a), calls=20)
    bench.add_ratio(
        "`matmul`, n = 128",
        our_seconds,
        "pure Python",
        measure_time(lambda: dense.multiply_matrices(rows, rows)),
    )
    our_seconds = bench.measure_time(lambda: mp.star(a), calls=20)
    bench.add_ratio(
        "`star`, n = 128",
        our_seconds,
        "pure Python",
        measure_time(lambda: dense.compute_star(rows)),
    )


@pytest.mark.parametrize("semiring", ["max-times", "max-min"])
def test_semiring_against_max_plus(bench, semiring):
    weights = generate_matrix(N)
    probabilities = weights / -100
    calls = {
        "`matmul`": lambda a, **options: mp.matmul(a, a, **options),
        "`matmul_argmax`": lambda a, **options: mp.matmul_argmax(a, a, **options),
        "`power`, k = 4": partial(mp.power, k=4),
        "`star`": mp.star,
    }
    for name, call in calls.items():
        our_seconds, peer_seconds = measure_interleaved(
            [partial(call, probabilities, semiring=semiring), partial(call, weights)], 8
        )
        bench.add_ratio(f"{name}, n = {N}, {semiring}", our_seconds, "max-plus", peer_seconds)


@pytest.mark.parametrize("semiring", ["max-times", "max-min"])
def test_semiring_against_python(bench, semiring):
    a = generate_matrix(128) / -100
    rows = a.tolist()
    for name, call, baseline in [
        ("`matmul`", partial(mp.matmul, a, a), partial(dense.multiply_in_semiring, rows, rows)),
        ("`star`", partial(mp.star, a), partial(dense.compute_star_in_semiring, rows)),
    ]:
        assert np.allclose(call(semiring=semiring), baseline(semiring))
        our_seconds = bench.measure_time(partial(call, semiring=semiring), calls=20)
        peer_seconds = measure_time(partial(baseline, semiring))
        bench.add_ratio(f"{name}, n = 128, {semiring}", our_seconds, "pure Python", peer_seconds)


def test_star_and_power_batch(bench):
    stack = generate_matrix((10_000, 8, 8))

    def apply_to_each(call):
        return [call(matrix) for matrix in stack]

    for name, call in ("`star`", mp.star), ("`power`, k = 4", partial(mp.power, k=4)):
        assert np.array_equal(call(stack), apply_to_each(call))
        our_seconds, loop_seconds = measure_interleaved(
            [partial(call, stack), partial(apply_to_each, call)], 5
        )
        case = f"{name}, 10,000 matrices of 8 × 8"
        bench.add_ratio(case, our_seconds, "one call per matrix", loop_seconds)


@pytest.mark.parametrize(("name", "call"), [("matmul", "mp.matmul(a, a)"), ("star", "mp.star(a)")])
def test_dense_memory(bench, name, call):
    setup = "import numpy as np; a = np.random.default_rng(1).uniform(-100, -1, (2048, 2048))"
    run = measure_in_subprocess(setup, call)
    increase = format_bytes(run.peak_bytes - run.initial_bytes)
    bench.add_row(f"`{name}`, n = 2048, memory", increase, "the result: 32 MiB")
