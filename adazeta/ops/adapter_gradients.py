"""The TT adapter under autograd. All that is kept for the backward pass is its input.

With each layer as two thin factors, y = x + relu(x A1 B1 + b1) A2 B2 + b2. Only A1, B2 and b2 are
as wide as x. Their products are a LoRA's with one factor the identity, so they run on its kernels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function, forward_ad
from torch.nn import functional as F

from adazeta.kernels.layout import KERNEL_DTYPES, AdapterWeights, LowRank, Rows
from adazeta.ops.adapter import adapter, tt_adapter
from adazeta.ops.contraction import factors
from adazeta.ops.lora import lora, lora_backward


def _through(
    x: Tensor, down: Tensor, up: Tensor, grad: Tensor, x_grad: Tensor, backend: str
) -> list[Tensor]:
    """Backpropagate y = x down^T up^T: add to the gradient in x, and return the factors'
    gradients.
    """
    sums = torch.zeros_like(down), torch.zeros_like(up)
    lora_backward(Rows(x), [LowRank(down, up, 1.0, 0)], Rows(grad), [sums], Rows(x_grad), backend)
    return list(sums)


def _gradients(x: Tensor, tensors: Sequence[Tensor], grad: Tensor, backend: str) -> list[Tensor]:
    """In x, and then in each tensor. x and grad: [rows, width], contiguous."""
    width, bottleneck = x.shape[1], len(tensors[6])
    leaves = [tensor.detach().requires_grad_() for tensor in tensors]
    with torch.enable_grad():
        a1, b1 = factors(leaves[:6], width, bottleneck)
        a2, b2 = factors(leaves[7:13], bottleneck, width)
        # The last bias is one more row of B2, for a code that is always 1.
        first, last = a1.T.contiguous(), torch.cat([b2, leaves[13][None]]).T.contiguous()
    rank = len(first)
    same, same_and_one = (torch.eye(size, device=x.device) for size in (rank, rank + 1))
    inner = first.new_zeros(len(x), rank)
    lora(Rows(x), [LowRank(first.detach(), same, 1.0, 0)], Rows(inner), backend)
    with torch.enable_grad():
        outer = F.pad((inner.requires_grad_() @ b1 + leaves[6]).relu() @ a2, (0, 1), value=1.0)

    outer_grad, x_grad = torch.zeros_like(outer), grad.clone()
    last_grad = _through(outer.detach(), same_and_one, last.detach(), grad, outer_grad, backend)[1]
    (inner_grad,) = torch.autograd.grad(outer, inner, outer_grad, retain_graph=True)
    first_grad = _through(x, first.detach(), same, inner_grad, x_grad, backend)[0]
    own = torch.autograd.grad((first, outer, last), leaves, (first_grad, outer_grad, last_grad))
    return [x_grad, *own]


class _Adapter(Function):
    @staticmethod
    def forward(ctx: Any, backend: str, x: Tensor, *tensors: Tensor) -> Tensor:
        ctx.backend = backend
        ctx.save_for_backward(x, *tensors)
        return adapter(x, AdapterWeights(tensors), backend)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, *tensors = given = ctx.saved_tensors
        if torch.is_grad_enabled():  # a gradient of this gradient is wanted
            wanted = [each for each in given if each.requires_grad]
            found = iter(
                torch.autograd.grad(tt_adapter(x, tensors), wanted, grads, create_graph=True)
            )
            return None, *(next(found) if each.requires_grad else None for each in given)
        rows, grad = (each.reshape(-1, x.shape[-1]).contiguous() for each in (x, grads[0]))
        with torch.autocast(x.device.type, enabled=False):
            x_grad, *own = _gradients(rows, tensors, grad, ctx.backend)
        return None, x_grad.view(x.shape), *own


def differentiable_adapter(x: Tensor, tensors: Sequence[Tensor], backend: str) -> Tensor:
    """The reference serves what has to see every operation: a compiler, or a function transform."""
    is_traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    if is_traced or forward_ad._current_level >= 0:
        return tt_adapter(x, tensors)
    is_usual = x.dtype in KERNEL_DTYPES and all(t.dtype == torch.float32 for t in tensors)
    if not (is_usual and x.numel()):
        return tt_adapter(x, tensors)
    y: Tensor = _Adapter.apply(backend, x, *tensors)  # type: ignore[no-untyped-call]
    return y
