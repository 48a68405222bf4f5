"""Low-rank adapters, as the default recipe and the LoRA methods train them."""

from __future__ import annotations

import math

from torch import Tensor, nn

from adazeta.nn.tt import Float32Module, frozen_parameter


class LoRA(Float32Module):
    """Adds (alpha / rank) x down^T up^T to a linear layer's output y. It starts as PEFT's does."""

    bias: Tensor | None

    def __init__(
        self, in_features: int, out_features: int, rank: int, alpha: int, bias: bool = False
    ) -> None:
        super().__init__()
        self.scale, self.enabled = alpha / rank, True
        self.down = frozen_parameter(rank, in_features)
        self.up = frozen_parameter(out_features, rank)
        nn.init.kaiming_uniform_(self.down, a=math.sqrt(5))
        nn.init.zeros_(self.up)
        self.register_buffer("bias", self.up.new_zeros(out_features) if bias else None)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if not self.enabled:
            return y
        added = x.to(self.down.dtype) @ self.down.T @ self.up.T * self.scale
        return (y + (added if self.bias is None else added + self.bias)).to(y.dtype)
