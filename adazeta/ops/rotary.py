"""From the QKV matmul's output to attention's input."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.kernels.layout import Rows
from adazeta.ops.backend import kernel_for
from adazeta.ops.rowwise import check_rows, read_rows


def rotary(
    x: Rows,
    cos: Tensor,
    sin: Tensor,
    kv_heads: int,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    out: Tensor,
    backend: str = "auto",
) -> tuple[Tensor, Tensor, Tensor]:
    """Split rows into query, key and value heads; norm and rotate the first two.

    x: [lanes * tokens, all heads * dim]. cos, sin: [tokens, dim], fp32. norms: the RMS norm weights
    of queries and keys, [dim]. out: [lanes, all heads, tokens, dim], fp32. Returns views of it.
    """
    lanes, all_heads, tokens, dim = out.shape
    check_rows(x, lanes * tokens, all_heads * dim)
    if dim % 2 or any(t.shape != (tokens, dim) or t.dtype != torch.float32 for t in (cos, sin)):
        raise ValueError(f"cos and sin must be fp32 [{tokens}, {dim}], of even width.")
    kernel = kernel_for("rotary", backend, out.device)
    kernel(x, cos.contiguous(), sin.contiguous(), kv_heads, norms, eps, out)
    q, k, v = out.split_with_sizes([all_heads - 2 * kv_heads, kv_heads, kv_heads], dim=1)
    return q, k, v


def rotary_reference(
    x: Rows,
    cos: Tensor,
    sin: Tensor,
    kv_heads: int,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    out: Tensor,
) -> None:
    lanes, all_heads, tokens, dim = out.shape
    out.copy_(read_rows(x).view(lanes, tokens, all_heads, dim).transpose(1, 2))
    for i, heads in enumerate((out[:, : -2 * kv_heads], out[:, -2 * kv_heads : -kv_heads])):
        normed = heads if norms is None else F.rms_norm(heads, (dim,), norms[i], eps)
        low, high = normed.chunk(2, dim=-1)
        heads.copy_(normed * cos + torch.cat([-high, low], dim=-1) * sin)
