"""Attention over packed segments, at the cost of each segment's own square."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.kernels.layout import Segments
from adazeta.ops.backend import kernel_for


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    segments: Segments,
    *,
    causal: bool,
    scale: float,
    window: int = 0,
    softcap: float = 0.0,
    out: Tensor | None = None,
    rough: bool = False,
    backend: str = "auto",
) -> Tensor:
    """q: [lanes, heads, tokens, dim]; k, v: [lanes, kv heads, tokens or more, dim]; all fp32.

    Returns [lanes, tokens, heads, dim]. A token sees fewer than `window` positions back, and
    scores are squashed into +-`softcap`; 0 turns either off. With `rough`, a kernel may round its
    matmuls' operands to fp16.
    """
    lanes, heads, tokens, dim = q.shape
    wanted = lanes, k.shape[1], max(k.shape[2], tokens), dim
    if k.shape != v.shape or k.shape != wanted or heads % k.shape[1]:
        raise ValueError(f"Queries {q.shape} do not match keys {k.shape} and values {v.shape}.")
    q, k, v = (t.float() if t.stride(-1) == 1 else t.float().contiguous() for t in (q, k, v))
    out = q.new_empty(lanes, tokens, heads, dim) if out is None else out
    kernel = kernel_for("attention", backend, q.device)
    kernel(q, k, v, segments, causal, window, scale, softcap, out, rough)
    return out


def attention_reference(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    segments: Segments,
    causal: bool,
    window: int,
    scale: float,
    softcap: float,
    out: Tensor,
    rough: bool = False,
) -> None:
    group = q.shape[1] // k.shape[1]
    for start, length, prefix, before in segments.rows:
        own, opening = slice(start, start + length), segments.opening * (start >= segments.opening)
        runs = slice(opening), slice(prefix, prefix + before), own
        keys, values = (torch.cat([t[:, :, run] for run in runs], dim=2) for t in (k, v))
        positions = torch.arange(opening + before + length, device=q.device)
        distance = positions[-length:, None] - positions
        seen = (distance >= (0 if causal else -length)) & (distance < (window or len(positions)))
        if softcap:
            scores = q[:, :, own] @ keys.repeat_interleave(group, dim=1).mT * scale
            scores = (softcap * torch.tanh(scores / softcap)).masked_fill(~seen, -torch.inf)
            result = scores.softmax(-1) @ values.repeat_interleave(group, dim=1)
        else:
            result = F.scaled_dot_product_attention(
                q[:, :, own], keys, values, seen, scale=scale, enable_gqa=True
            )
        out[:, own] = result.transpose(1, 2)
