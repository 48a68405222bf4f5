"""Modules that take another's place during a pass."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.nn.quantized import ExpertMatrix, ExpertStack, MatmulFor


class StandIn(nn.Module):
    """Its parent can still read the original's attributes."""

    def __init__(self, original: nn.Module) -> None:
        super().__init__()
        vars(self)["original"] = original  # not as a child

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["original"], name)


class InOwnType(StandIn):
    """Runs a module whose 16-bit weights are too large to widen, and widens its output."""

    def __init__(self, original: nn.Module, dtype: torch.dtype) -> None:
        super().__init__(original)
        self.dtype = dtype

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        def cast(value: Any, dtype: torch.dtype) -> Any:
            if isinstance(value, tuple):
                return tuple(cast(each, dtype) for each in value)
            is_float = isinstance(value, Tensor) and value.is_floating_point()
            return value.to(dtype) if is_float else value

        named = {name: cast(value, self.dtype) for name, value in kwargs.items()}
        return cast(self.original(*cast(args, self.dtype), **named), torch.float32)


class _Widening:
    def __init__(self, stack: Tensor | ExpertStack, matmul: MatmulFor) -> None:
        self.stack, self.matmul = stack, matmul

    def __getitem__(self, expert: Any) -> Tensor | ExpertMatrix:
        if isinstance(self.stack, ExpertStack):
            return ExpertMatrix(self.stack.parts(int(expert)), torch.float32, self.matmul)
        return self.stack[expert].float()


def experts_in_fp32(experts: Any, matmul: MatmulFor) -> nn.Module:
    """The same experts, each widened as it is used. Most processors only emulate 16 bits."""
    wide: nn.Module = copy.copy(experts)
    own = {name: t for name, t in experts._parameters.items() if t is not None}
    own |= {name: m for name, m in experts._modules.items() if isinstance(m, ExpertStack)}
    config = copy.copy(experts.config)
    config._experts_implementation_internal = "eager"
    vars(wide).update(
        {name: _Widening(stack, matmul) for name, stack in own.items()}, config=config
    )
    return wide
