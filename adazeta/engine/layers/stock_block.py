"""What a model's own block calls during a pass: our linear layers, and packed attention.

Autograd can go through both, and their backward passes are the fused block's.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from adazeta.engine.layers.linear import FrozenLinear, Input
from adazeta.engine.model.stand_ins import StandIn
from adazeta.engine.model.state import PassState
from adazeta.errors import Unsupported
from adazeta.kernels.layout import Attending, Rows
from adazeta.ops.attention import attention, attention_backward
from adazeta.ops.rowwise import rowwise


def _as_rows(x: Tensor) -> Rows:
    return Rows(x.float().contiguous().view(-1, x.shape[-1]))


def _linear(x: Tensor, frozen: FrozenLinear) -> Tensor:
    out = x.new_empty(*x.shape[:-1], frozen.matmul.outputs, dtype=torch.float32)
    frozen.finish(frozen(Input(_as_rows(x))), out, accumulate=False)
    return out


class _Linear(Function):
    """Its LoRA's gradients go straight to where they are summed, and not through autograd."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, frozen: FrozenLinear, anchor: Tensor | None) -> Tensor:
        ctx.frozen, ctx.shape = frozen, x.shape
        ctx.save_for_backward(None if anchor is None else x)
        return _linear(x, frozen)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, None, None]:
        frozen, (x,), above = ctx.frozen, ctx.saved_tensors, _as_rows(grads[0])
        backend = frozen.state.backend
        grad = rowwise("copy", above, frozen.blank_gradient(len(above.data)), backend=backend)
        inputs = grad if x is None else _as_rows(x)  # only a LoRA reads them
        back = frozen.backward(Input(inputs), grad, goes_on=ctx.needs_input_grad[0])
        if back is None:
            return None, None, None
        out = above.data.new_empty(ctx.shape)
        rowwise("copy", back, _as_rows(out), backend=backend)
        return out, None, None


class LaneLinear(StandIn):
    """Stands in for one linear layer and its adapter. The leading axis runs over lanes first."""

    def __init__(self, frozen: FrozenLinear) -> None:
        super().__init__(frozen.layers[0])
        self.frozen = frozen

    @property
    def weight(self) -> Tensor:
        """T5 casts a layer's input to its weight's type, and that input is to stay fp32."""
        weight: Tensor = self.original.weight
        return weight if weight.dtype == torch.float32 else weight.new_empty(0, dtype=torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return _linear(x, self.frozen)
        anchor = self.frozen.state.anchor if self.frozen.has_loras else None
        out: Tensor = _Linear.apply(x, self.frozen, anchor)  # type: ignore[no-untyped-call]
        return out


class _Attention(Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, rule: Attending, backend: str) -> Tensor:
        log_sums = q.new_empty(q.shape[:3])
        mixed = attention((q, k, v), rule, None, log_sums, backend)
        ctx.rule, ctx.backend = rule, backend
        ctx.save_for_backward(q, k, v, mixed, log_sums)
        return mixed

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        q, k, v, mixed, log_sums = ctx.saved_tensors
        out = q.new_empty(q.shape), k.new_empty(k.shape), v.new_empty(v.shape)
        grad = grads[0].contiguous()
        attention_backward((q, k, v), ctx.rule, mixed, log_sums, grad, out, ctx.backend)
        return *out, None, None


def _window(module: Any, options: dict[str, Any]) -> int:
    """Some families leave their window to the mask, which packed rows do not have."""
    if "sliding_window" in options:
        return options["sliding_window"] or 0
    config = getattr(module, "config", None)
    kinds = getattr(config, "layer_types", None)
    if kinds and kinds[module.layer_idx] == "full_attention":
        return 0
    if getattr(config, "attention_chunk_size", None):
        raise Unsupported("its attention is in chunks")
    return getattr(config, "sliding_window", None) or 0


def packed_attention(
    module: Any, q: Tensor, k: Tensor, v: Tensor, mask: Any, *, adazeta: PassState, **options: Any
) -> tuple[Tensor, None]:
    """For transformers' attention interface. It keeps to the segments of the pass's batch."""
    scale, window = options.get("scaling"), _window(module, options)
    causal = getattr(module, "is_causal", True)
    more = [n for n, value in options.items() if isinstance(value, Tensor) and n != "position_ids"]
    if mask is not None or more or (window and not causal):
        raise Unsupported("its attention has a mask, a bias or sinks of its own")
    rule = Attending(
        adazeta.batch.segments,
        causal,
        q.shape[-1] ** -0.5 if scale is None else scale,
        window,
        options.get("softcap") or 0.0,
        adazeta.rough,
    )
    heads = q, *adazeta.attended(k, v)
    if not torch.is_grad_enabled():
        mixed = adazeta.attention(lambda: attention(heads, rule, backend=adazeta.backend))
        return mixed.to(q.dtype), None
    wide = (each.float() for each in heads)
    mixed = _Attention.apply(*wide, rule, adazeta.backend)  # type: ignore[no-untyped-call]
    return mixed.to(q.dtype), None
