"""LoRA, the baseline that tensor trains are compared with."""

from __future__ import annotations

import math

from torch import Tensor, nn

from adazeta.nn.tt import Float32Module, frozen_parameter


class LoRA(Float32Module):
    """Adds (alpha / rank) x down^T up^T to a linear layer's output y. It starts as PEFT's does."""

    def __init__(self, in_features: int, out_features: int, rank: int, alpha: int) -> None:
        super().__init__()
        self.scale, self.enabled = alpha / rank, True
        self.down = frozen_parameter(rank, in_features)
        self.up = frozen_parameter(out_features, rank)
        nn.init.kaiming_uniform_(self.down, a=math.sqrt(5))
        nn.init.zeros_(self.up)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if not self.enabled:
            return y
        return (y + x.to(self.down.dtype) @ self.down.T @ self.up.T * self.scale).to(y.dtype)
