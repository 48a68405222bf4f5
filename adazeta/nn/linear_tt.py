"""A tensor train with no ReLU and no bias, beside a linear layer. It equals a LoRA of its rank."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor, nn

from adazeta.nn.tt import Float32Module, frozen_parameter
from adazeta.ops.contraction import core_shapes, factors

STARTS_AT_ZERO = 3  # the core next to the middle, which has the most entries of the output's three
# The core at zero then moves the output this to the fifth times as much as at a size of 1. So the
# probes that suit it are small beside the other cores, and leave what those pick out as it is.
CORE_SIZE = 1.5


class LinearTT(Float32Module):
    """Adds x W to a linear layer's output y, where W is a train of six cores. It starts at zero.

    The other cores start with entries of one size, and W's scale stands apart from them. So one
    rate, and one size of probe, suit every layer.
    """

    def __init__(self, in_features: int, out_features: int, rank: int) -> None:
        super().__init__()
        self.in_features, self.out_features, self.rank = in_features, out_features, rank
        self.enabled = True
        shapes = core_shapes(in_features, out_features, rank)
        self.cores = nn.ParameterList(frozen_parameter(*shape) for shape in shapes)
        for core in self.cores:
            nn.init.normal_(core, std=CORE_SIZE)
        nn.init.zeros_(self.cores[STARTS_AT_ZERO])

    def factors(self, cores: Sequence[Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """The LoRA's, [..., rank, in] and [..., out, rank]: of its own cores, or of these."""
        inputs, outputs = factors(cores or list(self.cores), self.in_features, self.out_features)
        # An entry of three merged cores is a sum of rank^2 products.
        down, up = inputs.mT / (self.rank * math.sqrt(self.in_features)), outputs.mT / self.rank
        return down.contiguous(), up.contiguous()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if not self.enabled:
            return y
        down, up = self.factors()
        return (y + x.to(down.dtype) @ down.T @ up.T).to(y.dtype)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rank={self.rank}"
