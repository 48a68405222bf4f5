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
    backend: str = "auto",
) -> Tensor:
    """q: [lanes, heads, tokens, dim]; k, v: [lanes, kv heads, tokens or more, dim]; all fp32.

    Returns [lanes, tokens, heads, dim]. A token sees fewer than `window` positions back, and
    scores are squashed into +-`softcap`; 0 turns either off.
    """
    lanes, heads, tokens, dim = q.shape
    wanted = lanes, k.shape[1], max(k.shape[2], tokens), dim
    if k.shape != v.shape or k.shape != wanted or heads % k.shape[1]:
        raise ValueError(f"Queries {q.shape} do not match keys {k.shape} and values {v.shape}.")
    q, k, v = (t.float() if t.stride(-1) == 1 else t.float().contiguous() for t in (q, k, v))
    out = q.new_empty(lanes, tokens, heads, dim) if out is None else out
    kernel = kernel_for("attention", backend, q.device)
    kernel(q, k, v, segments, causal, window, scale, softcap, out)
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
) -> None:
    group = q.shape[1] // k.shape[1]
    for start, length, prefix, before in segments.rows:
        own = slice(start, start + length)
        keys, values = (
            torch.cat([t[:, :, prefix : prefix + before], t[:, :, own]], dim=2) for t in (k, v)
        )
        index, period = torch.arange(-before, length, device=q.device), length // segments.copies
        positions, copy = torch.where(index < 0, index, index % period), index // period
        distance = positions[before:, None] - positions
        seen = (distance >= (0 if causal else -length)) & (distance < (window or len(positions)))
        seen &= (index < 0) | (copy[before:, None] == copy)
        if softcap:
            scores = q[:, :, own] @ keys.repeat_interleave(group, dim=1).mT * scale
            scores = (softcap * torch.tanh(scores / softcap)).masked_fill(~seen, -torch.inf)
            result = scores.softmax(-1) @ values.repeat_interleave(group, dim=1)
        else:
            result = F.scaled_dot_product_attention(
                q[:, :, own], keys, values, seen, scale=scale, enable_gqa=True
            )
        out[:, own] = result.transpose(1, 2)
