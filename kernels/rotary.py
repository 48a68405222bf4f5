"""The rotary kernel: a program takes a few heads of one row."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import read_rows
from adazeta.kernels.layout import Rows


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
    out += ((lane * ALL_HEADS + head) * tokens + token) * DIM + d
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
            *(tokens, lanes * tokens // 2, float(eps)),
            ALL_HEADS=all_heads,
            KV_HEADS=kv_heads,
            DIM=dim,
            PAIRED=x.paired,
            HEADS=heads,
            BLOCK=triton.next_power_of_2(dim // 2),
            num_warps=4,
            enable_fp_fusion=True,
        )
