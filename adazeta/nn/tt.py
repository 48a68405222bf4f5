"""Tensor-train layers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from adazeta.errors import require_count
from adazeta.kernels.layout import AdapterWeights
from adazeta.ops.adapter import adapter, check_input, traceable_adapter, tt_linear
from adazeta.ops.adapter_gradients import differentiable_adapter
from adazeta.ops.backend import check_backend
from adazeta.ops.contraction import core_shapes


class Float32Module(nn.Module):
    """Keeps its weights in fp32 when a model is cast to 16 bits, where updates would round away."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return tensor.to(moved.device) if moved.itemsize < tensor.itemsize == 4 else moved

        super()._apply(keep_precision, recurse)  # type: ignore[no-untyped-call]
        return self


def frozen_parameter(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape, dtype=torch.float32), requires_grad=False)


class TTLinear(Float32Module):
    """A linear layer whose weight is a train of six cores. Core i is [r(i-1), k(i), r(i)]."""

    def __init__(self, in_features: int, out_features: int, rank: int = 5) -> None:
        super().__init__()
        require_count("in_features", in_features)
        require_count("out_features", out_features)
        require_count("rank", rank)
        self.in_features, self.out_features, self.rank = in_features, out_features, rank
        shapes = core_shapes(in_features, out_features, rank)
        self.cores = nn.ParameterList(frozen_parameter(*shape) for shape in shapes)
        self.bias = frozen_parameter(out_features)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """The weight that the cores stand for gets entries of variance 1 / (in + out)."""
        spread = (self.in_features + self.out_features) ** (-0.5 / len(self.cores))
        for core in self.cores:
            nn.init.normal_(core, std=spread / math.sqrt(core.shape[-1]))
        bound = 1 / math.sqrt(self.out_features)
        nn.init.uniform_(self.bias, -bound, bound)

    def tensors(self) -> list[Tensor]:
        return [*self.cores, self.bias]

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.in_features, self.bias.device)
        return tt_linear(x.to(self.bias.dtype), self.tensors()).to(x.dtype)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rank={self.rank}"


class FusedTTAdapter(Float32Module):
    """x + up(relu(down(x))) for x of shape [..., hidden_size], in one kernel launch.

    The parameters are fp32 and need no gradient, so a call builds no graph. If autograd is
    recording and the input or a parameter does need one, the backward pass is fused too.
    """

    def __init__(
        self, hidden_size: int, bottleneck: int = 64, rank: int = 5, *, backend: str = "auto"
    ) -> None:
        super().__init__()
        require_count("hidden_size", hidden_size)
        require_count("bottleneck", bottleneck)
        self.hidden_size, self.bottleneck, self.rank = hidden_size, bottleneck, rank
        self.backend = check_backend(backend)
        self.enabled = True
        self.down = TTLinear(hidden_size, bottleneck, rank)
        self.up = TTLinear(bottleneck, hidden_size, rank)
        self._checked: AdapterWeights | None = None

    def tensors(self) -> list[Tensor]:
        # nn.Module's attribute lookups would take longer than the kernel does on a few rows.
        modules: Any = self._modules
        tensors: list[Tensor] = []
        for layer in (modules["down"], modules["up"]):
            tensors += layer._modules["cores"]._parameters.values()
            tensors += layer._parameters.values()
        return tensors if len(tensors) == 14 else self.down.tensors() + self.up.tensors()

    def weights(self) -> AdapterWeights:
        """The parameters, checked again only when one has moved."""
        tensors, checked = self.tensors(), self._checked
        if checked is None or checked.addresses != [tensor.data_ptr() for tensor in tensors]:
            checked = self._checked = AdapterWeights(tensors)
        return checked

    def forward(self, x: Tensor) -> Tensor:
        if not self.enabled:
            return x
        if torch.is_grad_enabled() and any([t.requires_grad for t in (x, *self.tensors())]):  # noqa: C419
            check_input(x, self.hidden_size, self.up.bias.device)
            return differentiable_adapter(x, self.tensors(), self.backend)
        if torch.compiler.is_compiling():
            traced: Tensor = traceable_adapter(x, self.tensors(), self.backend)
            return traced
        return adapter(x, self.weights(), self.backend)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {**state, "_checked": None}  # it holds this copy's addresses
