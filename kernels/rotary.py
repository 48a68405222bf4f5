"""The rotary kernels: a program takes a few heads of one row, or backward the whole row."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import narrow, power_of_two, read_rows
from adazeta.kernels.layout import Heads, Rows


@triton.jit(do_not_specialize=["tokens", "half"])
def rotary_kernel(
    x: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    cos: tl.tensor,
    sin: tl.tensor,
    q_norm: tl.tensor,
    k_norm: tl.tensor,
    out: tl.tensor,
    strides: tl.tuple,
    tokens: tl.tensor,
    half: tl.tensor,
    eps: tl.tensor,
    ALL_HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    PAIRED: tl.constexpr,
    HEADS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    HALF: tl.constexpr = DIM // 2
    row = tl.program_id(0).to(tl.int64)
    lane, token = row // tokens, row % tokens
    head = (tl.program_id(1) * HEADS + tl.arange(0, HEADS))[:, None]
    d = tl.arange(0, BLOCK)[None, :]
    mask, c = (head < ALL_HEADS) & (d < HALF), head * DIM + d
    low = read_rows(x, scale, bias, row, c, mask, half, ALL_HEADS * DIM, PAIRED)
    high = read_rows(x, scale, bias, row, c + HALF, mask, half, ALL_HEADS * DIM, PAIRED)
    a, b = low, high
    if q_norm is not None:
        factor = 1.0 / tl.sqrt_rn(tl.sum(a * a + b * b, 1) / DIM + eps)[:, None]
        query = head < ALL_HEADS - 2 * KV_HEADS
        a *= factor * tl.where(query, tl.load(q_norm + d, d < HALF), tl.load(k_norm + d, d < HALF))
        b *= factor * tl.where(
            query, tl.load(q_norm + HALF + d, d < HALF), tl.load(k_norm + HALF + d, d < HALF)
        )
    cos, sin = cos + token * DIM + d, sin + token * DIM + d
    turned = head < ALL_HEADS - KV_HEADS
    low = tl.where(turned, a * tl.load(cos, d < HALF) - b * tl.load(sin, d < HALF), low)
    high = tl.where(
        turned, b * tl.load(cos + HALF, d < HALF) + a * tl.load(sin + HALF, d < HALF), high
    )
    out += lane * strides[0] + head.to(tl.int64) * strides[1] + token * strides[2] + d
    tl.store(out, low, mask)
    tl.store(out + HALF, high, mask)


def rotary(
    x: Rows,
    cos: Tensor,
    sin: Tensor,
    kv_heads: int,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    out: Tensor,
) -> None:
    lanes, all_heads, tokens, dim = out.shape
    heads = 8
    with torch.cuda.device_of(out):
        rotary_kernel[lanes * tokens, triton.cdiv(all_heads, heads)](
            *(x.data, x.scale, x.bias, cos, sin, *(norms or (None, None)), out),
            *(out.stride()[:3], tokens, lanes * tokens // 2, float(eps)),
            ALL_HEADS=all_heads,
            KV_HEADS=kv_heads,
            DIM=dim,
            PAIRED=x.paired,
            HEADS=heads,
            BLOCK=triton.next_power_of_2(dim // 2),
            num_warps=4,
            enable_fp_fusion=True,
        )


@triton.jit
def _turned_back(
    grad: tl.tensor,
    rotation: tl.tuple,
    x: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    norm: tl.tensor,
    eps: tl.tensor,
    row: tl.tensor,
    c: tl.tensor,
    d: tl.tensor,
    mask: tl.tensor,
    WIDTH: tl.constexpr,
    DIM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The gradients in the two halves of some heads, which lie at columns `c` of x."""
    HALF: tl.constexpr = DIM // 2
    a, b = tl.load(grad, mask, other=0.0), tl.load(grad + HALF, mask, other=0.0)
    low, high = a * rotation[0] + b * rotation[3], b * rotation[1] - a * rotation[2]
    if norm is not None:
        a = read_rows(x, scale, bias, row, c, mask, 0, WIDTH, False)
        b = read_rows(x, scale, bias, row, c + HALF, mask, 0, WIDTH, False)
        low *= tl.load(norm + d, d < HALF, other=0.0)
        high *= tl.load(norm + HALF + d, d < HALF, other=0.0)
        factor = 1.0 / tl.sqrt_rn(tl.sum(a * a + b * b, 1) / DIM + eps)[:, None]
        along = tl.sum(a * low + b * high, 1)[:, None] / DIM * factor * factor
        low, high = factor * (low - a * along), factor * (high - b * along)
    return low, high


@triton.jit
def rotary_backward_kernel(
    x: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    cos: tl.tensor,
    sin: tl.tensor,
    q_norm: tl.tensor,
    k_norm: tl.tensor,
    grads: tl.tuple,
    strides: tl.tuple,
    out: tl.tensor,
    out_scale: tl.tensor,
    eps: tl.tensor,
    QUERY_HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    HEADS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    HALF: tl.constexpr = DIM // 2
    WIDTH: tl.constexpr = (QUERY_HEADS + 2 * KV_HEADS) * DIM
    row, d = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)[None, :]
    cos, sin = cos + row * DIM + d, sin + row * DIM + d
    rotation = (
        tl.load(cos, d < HALF, other=0.0),
        tl.load(cos + HALF, d < HALF, other=0.0),
        tl.load(sin, d < HALF, other=0.0),
        tl.load(sin + HALF, d < HALF, other=0.0),
    )
    # Scaled output takes two sweeps: the first finds the row's largest value.
    top, inverse = tl.zeros((HEADS,), tl.float32), 1.0
    for sweep in tl.static_range(1 if out_scale is None else 0, 2):
        for kind in tl.static_range(3):  # queries, keys, values
            count = QUERY_HEADS if kind == 0 else KV_HEADS
            first = 0 if kind == 0 else QUERY_HEADS + (kind - 1) * KV_HEADS
            for at in range(0, count, HEADS):
                head = (at + tl.arange(0, HEADS))[:, None].to(tl.int64)
                mask, c = (head < count) & (d < HALF), (first + head) * DIM + d
                grad = grads[kind] + head * strides[2 * kind] + row * strides[2 * kind + 1] + d
                if kind == 0:
                    low, high = _turned_back(
                        grad, rotation, x, scale, bias, q_norm, eps, row, c, d, mask, WIDTH, DIM
                    )
                elif kind == 1:
                    low, high = _turned_back(
                        grad, rotation, x, scale, bias, k_norm, eps, row, c, d, mask, WIDTH, DIM
                    )
                else:
                    low = tl.load(grad, mask, other=0.0)
                    high = tl.load(grad + HALF, mask, other=0.0)
                if sweep == 0:
                    largest = tl.where(mask, tl.maximum(tl.abs(low), tl.abs(high)), 0.0)
                    top = tl.maximum(top, tl.max(largest, 1))
                else:
                    to = out + row * WIDTH + c
                    tl.store(to, narrow(low * inverse, out.dtype.element_ty), mask)
                    tl.store(to + HALF, narrow(high * inverse, out.dtype.element_ty), mask)
        if sweep == 0:
            power = power_of_two(top)
            inverse = tl.div_rn(1.0, power)
            tl.store(out_scale + row, power)


def rotary_backward(
    x: Rows | None,
    cos: Tensor,
    sin: Tensor,
    norms: tuple[Tensor, Tensor] | None,
    eps: float,
    grads: Heads,
    out: Rows,
) -> None:
    tokens, dim = cos.shape
    strides = tuple(stride for grad in grads for stride in grad.stride()[1:3])
    with torch.cuda.device_of(out.data):
        rotary_backward_kernel[(tokens,)](
            *((x.data, x.scale, x.bias) if x else (None, None, None)),
            *(cos, sin, *(norms or (None, None)), tuple(grads), strides),
            *(out.data, out.scale, float(eps)),
            QUERY_HEADS=grads[0].shape[1],
            KV_HEADS=grads[1].shape[1],
            DIM=dim,
            HEADS=8,
            BLOCK=triton.next_power_of_2(dim // 2),
            num_warps=4,
            enable_fp_fusion=True,
        )
