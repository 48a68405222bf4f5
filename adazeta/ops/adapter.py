"""The TT adapter: x + up(relu(down(x)))."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adazeta.kernels.layout import KERNEL_DTYPES, AdapterWeights, Rows
from adazeta.ops.backend import kernel_for
from adazeta.ops.contraction import dense_weight, factors
from adazeta.ops.rowwise import check_rows, read_rows
from adazeta.runtime.memory import output_like


def check_input(x: Tensor, width: int, device: torch.device) -> None:
    if x.dim() == 0 or x.shape[-1] != width:
        raise ValueError(f"The layer takes rows of width {width}, not shape {tuple(x.shape)}.")
    if not x.is_floating_point():
        raise TypeError(f"The layer takes floating-point input, not {x.dtype}.")
    if x.device != device:
        raise ValueError(f"The input is on {x.device} and the layer on {device}: move one.")


def adapter(x: Tensor, weights: AdapterWeights, backend: str = "auto") -> Tensor:
    """x: [..., width]. The result has its shape and type, and no autograd graph."""
    check_input(x, weights.width, weights.device)
    x = x.contiguous()
    out = output_like(x)
    if x.numel():
        fusable = weights.fusable and x.dtype in KERNEL_DTYPES
        rows = Rows(x if x.dim() == 2 else x.view(-1, weights.width))
        kernel_for("adapter", backend, weights.device, fusable)(rows, weights, out, False)
    return out


def adapt_lanes(
    x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool, backend: str = "auto"
) -> None:
    """Each lane's adapter on its share of the rows, written or added to fp32 `out`."""
    check_rows(x, out.numel() // weights.width, weights.width)
    if (
        out.dtype != torch.float32
        or not out.is_contiguous()
        or x.data.shape[0] % (weights.lanes or 1)
    ):
        raise ValueError("`out` must be contiguous fp32, with as many rows for each lane.")
    kernel_for("adapter", backend, weights.device, weights.fusable)(x, weights, out, accumulate)


def tt_linear(x: Tensor, tensors: Sequence[Tensor], groups: int | None = None) -> Tensor:
    """One TT layer from six cores and a bias: through thin factors, or a matrix from `groups`."""
    *cores, bias = tensors
    if groups is not None:
        return x @ dense_weight(cores, x.shape[-1], bias.shape[-1], groups) + bias
    inputs, outputs = factors(cores, x.shape[-1], bias.shape[-1])
    return x @ inputs @ outputs + (bias if bias.dim() == 1 else bias[:, None])


def tt_adapter(x: Tensor, tensors: Sequence[Tensor], groups: int | None = None) -> Tensor:
    """The adapter in differentiable PyTorch, computed in the weights' type or wider."""
    dtype = torch.promote_types(torch.promote_types(x.dtype, tensors[0].dtype), torch.float32)
    wide, tensors = x.to(dtype), [tensor.to(dtype) for tensor in tensors]
    hidden = tt_linear(wide, tensors[:7], groups).relu()
    return (wide + tt_linear(hidden, tensors[7:], groups)).to(x.dtype)


@torch.no_grad()
def adapter_reference(x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool) -> None:
    values = x.data if x.is_plain and x.data.dtype == out.dtype else read_rows(x)
    values = values.view(weights.lanes or 1, -1, weights.width)
    result = tt_adapter(values, weights.tensors).view_as(out)
    if accumulate:
        out.add_(result)
    else:
        out.copy_(result)


@torch.library.custom_op("adazeta::tt_adapter", mutates_args=())
def traceable_adapter(x: Tensor, tensors: Sequence[Tensor], backend: str) -> Tensor:
    """The fused adapter as one node of a `torch.compile` graph."""
    return adapter(x, AdapterWeights(tensors), backend=backend)


@traceable_adapter.register_fake
def _(x: Tensor, tensors: Sequence[Tensor], backend: str) -> Tensor:
    return x.new_empty(x.shape)
