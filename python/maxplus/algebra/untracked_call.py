"""A call whose results autograd treats as constants. Importing this module imports PyTorch."""

from collections.abc import Callable
from typing import Any

import torch


class UntrackedCall(torch.autograd.Function):  # type: ignore[misc]
    """Calls a function on tensors that have memory, which those of `torch.func` do not."""

    @staticmethod
    def forward(function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        results = output if isinstance(output, tuple) else (output,)
        ctx.mark_non_differentiable(*results)
        ctx.result_count = len(results)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[None, ...]:
        return (None,) * int(ctx.result_count)
