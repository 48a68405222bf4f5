"""A tensor train with no ReLU and no bias, beside a linear layer. It equals a LoRA of its rank."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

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

    awaits_inputs = False  # whether the next that it is given are for `fit_inputs`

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

    @torch.no_grad()
    def fit_inputs(self, x: Tensor) -> None:
        """Fit the input cores to the leading directions of these inputs, by their TT-SVD. The
        first then gives an RMS of 1, and the others as much less as they vary less.
        """
        self.awaits_inputs, cores = False, list(self.cores)[:STARTS_AT_ZERO]
        x = x.reshape(-1, self.in_features).float().cpu()
        # A few tokens, such as a text's first, can be far larger than all others.
        x = F.normalize(x, dim=1) * x.norm(dim=1).median()
        if not (x.isfinite().all() and x.any()):
            return
        rest = F.pad(x, (0, math.prod(core.shape[1] for core in cores) - self.in_features)).T
        for core in cores:
            rest = rest.reshape(core.shape[0] * core.shape[1], -1)
            vectors = torch.linalg.eigh((rest @ rest.T).double())[1].flip(1)[:, : self.rank].float()
            vectors = F.pad(vectors, (0, self.rank - vectors.shape[1]))
            core.copy_(vectors.view_as(core))
            rest = vectors.T @ rest
        scale = self.rank * math.sqrt(self.in_features) / float(rest[0].square().mean().sqrt())
        for core in cores:
            core *= scale ** (1 / len(cores))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if not self.enabled:
            return y
        if self.awaits_inputs:
            self.fit_inputs(x)
        down, up = self.factors()
        return (y + x.to(down.dtype) @ down.T @ up.T).to(y.dtype)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rank={self.rank}"


@contextlib.contextmanager
def fitting_inputs(model: nn.Module) -> Iterator[bool]:
    """Meanwhile each train that is still zero fits itself to its first inputs. Gives whether there
    are any.
    """
    trains = [module for module in model.modules() if isinstance(module, LinearTT)]
    new = [train for train in trains if not train.cores[STARTS_AT_ZERO].any()]
    try:
        for train in new:
            train.awaits_inputs = True
        yield bool(new)
    finally:
        for train in new:
            train.awaits_inputs = False
