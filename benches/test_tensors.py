"""Gradients in PyTorch.

One product of float32 tensors on the CPU, and the gradients of its sum with respect to both
operands, on one thread. `tropical-gemm` is its Rust crate's product with the argmax and its two
backward functions, without PyTorch. The broadcast forms all n³ terms, and takes their maximum.
"""

from functools import partial

import pytest
import torch

import maxplus as mp
from benches.harness import measure_interleaved
from benches.peers import tropical_gemm


@pytest.mark.parametrize("n", [64, 256, 1024])
def test_forward_and_backward(bench, n):
    torch.set_num_threads(1)
    torch.manual_seed(1)
    a, b = (torch.rand(n, n, requires_grad=True) for _ in range(2))

    def differentiate(multiply):
        return torch.autograd.grad(multiply(a, b).sum(), (a, b))

    functions = mp.matmul, lambda a, b: (a[:, :, None] + b).max(1).values
    calls, rounds = [partial(differentiate, multiply) for multiply in functions], 2048 // n
    torch.testing.assert_close(calls[0](), calls[1]())
    seconds, broadcast_seconds = measure_interleaved(calls, rounds)
    peer = tropical_gemm.measure_product(a.detach().numpy(), b.detach().numpy(), rounds)
    case = f"`matmul` and its gradients, n = {n}"
    bench.add_ratio(case, seconds, "`tropical-gemm`", peer.argmax_seconds + peer.backward_seconds)
    bench.add_ratio(case, seconds, "PyTorch broadcast", broadcast_seconds)
