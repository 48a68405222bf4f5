"""From the QKV matmul's output to attention's input."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.kernels.layout import Heads, Rows
from adazeta.ops.backend import kernel_for
from adazeta.ops.rowwise import check_rows, read_rows, rms_norm_slopes, write_rows


def rotary(
    x: Rows,
    cos: Tensor,
    sin: Tensor,
    kv_heads: int,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    out: Tensor,
    backend: str = "auto",
) -> Heads:
    """Split rows into query, key and value heads; norm and rotate the first two.

    x: [lanes * tokens, all heads * dim]. cos, sin: [tokens, dim], fp32. norms: the RMS norm weights
    of queries and keys, [dim]. out: [lanes, all heads, tokens, dim], fp32, of any strides but the
    last. Returns views of it.
    """
    lanes, all_heads, tokens, dim = out.shape
    check_rows(x, lanes * tokens, all_heads * dim)
    _check_angles(cos, sin, tokens, dim)
    kernel = kernel_for("rotary", backend, out.device)
    kernel(x, cos.contiguous(), sin.contiguous(), kv_heads, norms, eps, out)
    return split_heads(out, kv_heads)


def rotary_backward(
    x: Rows | None,
    cos: Tensor,
    sin: Tensor,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    grads: Heads,
    out: Rows,
    backend: str = "auto",
) -> Rows:
    """From the gradients in one lane's heads, write the gradient in x, which only norms need."""
    _, _, tokens, dim = grads[0].shape
    for rows in (out, x) if x else (out,):
        check_rows(rows, tokens, dim * sum(grad.shape[1] for grad in grads))
    _check_angles(cos, sin, tokens, dim)
    if norms and x is None:
        raise ValueError("A norm's gradient depends on its input.")
    kernel = kernel_for("rotary_backward", backend, out.data.device)
    kernel(x if norms else None, cos.contiguous(), sin.contiguous(), norms, eps, grads, out)
    return out


def split_heads(heads: Tensor, kv_heads: int) -> Heads:
    q, k, v = heads.split_with_sizes([heads.shape[1] - 2 * kv_heads, kv_heads, kv_heads], dim=1)
    return q, k, v


def _check_angles(cos: Tensor, sin: Tensor, tokens: int, dim: int) -> None:
    if dim % 2 or any(t.shape != (tokens, dim) or t.dtype != torch.float32 for t in (cos, sin)):
        raise ValueError(f"cos and sin must be fp32 [{tokens}, {dim}], of even width.")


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


def rotary_backward_reference(
    x: Rows | None,
    cos: Tensor,
    sin: Tensor,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    grads: Heads,
    out: Rows,
) -> None:
    (tokens, dim), parts = cos.shape, list(grads)
    for i in range(2):
        low, high = (grads[i] * sin).chunk(2, dim=-1)
        parts[i] = grads[i] * cos + torch.cat([high, -low], dim=-1)
        if x and norms:
            heads = read_rows(x).view(1, tokens, -1, dim).transpose(1, 2)
            own = split_heads(heads, grads[1].shape[1])[i]
            parts[i] = rms_norm_slopes(own, parts[i], norms[i], eps)
    write_rows(torch.cat(parts, dim=1).transpose(1, 2).reshape(tokens, -1), out)
