"""PyTorch tensors as operands, and their gradients."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import maxplus as mp

E, TOP = -np.inf, np.inf
SEMIRINGS = ["max-plus", "min-plus", "max-times", "max-min"]
SHAPES = [
    ((3, 4), (4, 5)),
    ((4,), (4, 5)),
    ((3, 4), (4,)),
    ((4,), (4,)),
    ((2, 1, 3, 4), (3, 4, 2)),
    ((4,), (2, 4, 3)),
    ((2, 3, 4), (4,)),
]


def make_tensor(shape, seed=0, dtype=torch.float64):
    entries = np.random.default_rng(seed).uniform(0.1, 0.9, shape)
    return torch.tensor(entries, dtype=dtype, requires_grad=True)


def test_import_does_not_load_pytorch():
    script = (
        "import sys, maxplus as mp; mp.matmul([[1]], [[2]]); mp.star([[0]]);"
        "assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize(
    "function", [mp.oplus, mp.meet, mp.matmul, mp.solve, mp.ldiv, mp.rdiv], ids=lambda f: f.__name__
)
def test_binary_operation_returns_tensor_equal_to_array(function, dtype):
    a, b = np.random.default_rng(0).uniform(-9, -1, (2, 4, 4)).astype(dtype)
    expected = torch.from_numpy(function(a.T, b))
    for operands in (torch.tensor(a).T, torch.tensor(b)), (a.T, torch.tensor(b)):
        torch.testing.assert_close(function(*operands), expected, rtol=0, atol=0)


def test_unary_operations_return_tensors():
    a = torch.tensor([[-1.0, 2.0], [-3.0, -1.0]])
    assert torch.equal(mp.star(a), torch.tensor([[0.0, 2], [-3, 0]]))
    assert torch.equal(mp.plus(a), torch.tensor([[-1.0, 2], [-3, -1]]))
    assert torch.equal(mp.power(a, 2), torch.tensor([[-1.0, 1], [-4, -1]]))
    assert torch.equal(mp.otimes(1, a), a + 1)
    assert torch.equal(mp.trace(a), torch.tensor(-1.0))
    assert mp.longest_path(a, 1, 0) == [1, 0] and mp.is_solvable(a, a) is True


def test_cpu_tensor_is_not_copied():
    # As a copy, this operand would take 8 TB.
    a = torch.zeros(1, 1, dtype=torch.float64).expand(10**6, 10**6)
    with pytest.raises(mp.InputError, match="b must have 1,000,000 rows"):
        mp.matmul(a, torch.zeros(3, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_narrow_floats_are_computed_in_float32(dtype):
    a = torch.tensor([[256.0, E], [0.5, 1.0]], dtype=dtype, requires_grad=True)
    product = mp.matmul(a, a)
    assert product.dtype == torch.float32 and product.tolist() == [[512, E], [256.5, 2]]
    product.sum().backward()
    assert a.grad.dtype == dtype and a.grad.tolist() == [[3, 0], [1, 2]]


def test_pending_negation_is_applied():
    a = torch.tensor([[1j, 2j]]).conj().imag
    assert mp.matmul(a, a.T).tolist() == [[-2]]


@pytest.mark.parametrize("semiring", SEMIRINGS)
@pytest.mark.parametrize(("a_shape", "b_shape"), SHAPES)
def test_matmul_gradients_match_finite_differences(semiring, a_shape, b_shape):
    operands = make_tensor(a_shape), make_tensor(b_shape, seed=1)
    multiply = partial(mp.matmul, semiring=semiring)
    options = {"nondet_tol": 1e-12, "fast_mode": True}
    assert torch.autograd.gradcheck(multiply, operands, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(multiply, operands, **options)
    with torch.no_grad():
        expected = multiply(*operands)
    assert not expected.requires_grad and torch.equal(multiply(*operands), expected)


@pytest.mark.parametrize("semiring", SEMIRINGS)
@pytest.mark.parametrize("k", [1, 2, 3, 7, 12])
def test_power_gradients_match_finite_differences(semiring, k):
    a, power = make_tensor((2, 3, 3)), partial(mp.power, k=k, semiring=semiring)
    assert torch.autograd.gradcheck(power, a, nondet_tol=1e-12)
    assert torch.equal(power(a), power(a.detach()))


def test_gradient_matches_broadcast():
    a, b = make_tensor((300, 200)), make_tensor((200, 250), seed=1)
    upstream = make_tensor((300, 250), seed=2).detach()
    expected = torch.autograd.grad((a[:, :, None] + b).max(1).values, (a, b), upstream)
    torch.testing.assert_close(torch.autograd.grad(mp.matmul(a, b), (a, b), upstream), expected)


def test_gradient_goes_to_first_tied_term_and_not_to_infinite_entries():
    a = torch.tensor([[1, 1], [E, E], [TOP, 0]], requires_grad=True)
    b = torch.tensor([[2, E], [2, 5]], requires_grad=True)
    values, index = mp.matmul_argmax(a, b)
    assert values.tolist() == [[3, 6], [E, E], [TOP, 5]] and not index.requires_grad
    values.backward(torch.ones_like(values))
    assert a.grad.tolist() == [[1, 1], [0, 0], [0, 1]] and b.grad.tolist() == [[1, 0], [0, 2]]


def test_max_times_gradient_has_no_nan_at_zero_times_infinity():
    a = torch.tensor([[0.0], [2.0]], requires_grad=True)
    b = torch.tensor([[TOP, 3.0]], requires_grad=True)
    values = mp.matmul(a, b, semiring="max-times")
    values.backward(torch.ones_like(values))
    assert values.tolist() == [[0, 0], [TOP, 6]]
    assert a.grad.tolist() == [[0], [3]] and b.grad.tolist() == [[0, 2]]


def test_gradient_with_constant_list():
    a = torch.tensor([[1.0, 5.0]], requires_grad=True)
    mp.matmul(a, [0, -1]).sum().backward()
    assert a.grad.tolist() == [[0, 1]]


def test_functional_gradient():
    a, b = make_tensor((3, 4)), make_tensor((4, 5), seed=1).detach()
    [expected] = torch.autograd.grad(mp.matmul(a, b).sum(), a)
    assert torch.equal(torch.func.grad(lambda x: mp.matmul(x, b).sum())(a.detach()), expected)


@pytest.mark.parametrize(("m", "k", "n"), [(0, 3, 2), (2, 0, 3), (2, 3, 0)])
def test_empty_product_has_zero_gradient(m, k, n):
    a, b = make_tensor((m, k)), make_tensor((k, n))
    product = mp.matmul(a, b)
    assert torch.equal(product, torch.full((m, n), E, dtype=a.dtype))
    product.sum().backward()
    assert not a.grad.any() and not b.grad.any()


@pytest.mark.parametrize("function", [mp.star, mp.plus, mp.trace, lambda a: mp.oplus(a, a)])
def test_operation_without_gradient_rejects_tracked_tensor(function):
    a = -make_tensor((2, 2))
    with pytest.raises(mp.InputError, match="not differentiable"):
        function(a)
    with torch.no_grad():
        assert function(a).tolist() == function(a.detach().numpy()).tolist()


@pytest.mark.parametrize("function", [mp.eigen, mp.Matrix, partial(mp.matmul, mp.Matrix([[0]]))])
def test_function_of_arrays_rejects_tracked_tensor(function):
    with pytest.raises(mp.InputError, match="detach"):
        function(make_tensor((1, 1)))


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (torch.eye(2).to_sparse(), "must be dense"),
        (torch.eye(2, device="meta"), "not on meta"),
        (torch.eye(2, dtype=torch.bool), "not of bool"),
        (torch.eye(2, dtype=torch.complex64), "not of complex64"),
        (torch.tensor([[0, 0], [0, np.nan]]), r"a\[1, 1\] is NaN"),
    ],
)
def test_invalid_tensor_is_rejected(tensor, message):
    with pytest.raises(mp.InputError, match=message):
        mp.matmul(tensor, tensor)
