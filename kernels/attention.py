"""The attention kernel: a program takes a block of one segment's queries, for one head and lane."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision
from adazeta.kernels.layout import Segments


@triton.jit
def _operand(x: tl.tensor, ROUGH: tl.constexpr) -> tl.tensor:
    """fp16 takes one pass through any GPU's tensor cores, and fp32 accuracy three slower ones."""
    if ROUGH:
        x = tl.clamp(x, -65504.0, 65504.0, tl.PropagateNan.ALL).to(tl.float16)
    return x


@triton.jit(do_not_specialize=["tokens", "blocks", "opening", "window"])
def attention_kernel(
    q: tl.tensor,
    k: tl.tensor,
    v: tl.tensor,
    out: tl.tensor,
    segments: tl.tensor,
    q_strides: tl.tuple,
    k_strides: tl.tuple,
    v_strides: tl.tuple,
    tokens: tl.tensor,
    blocks: tl.tensor,
    opening: tl.tensor,
    window: tl.tensor,
    scale: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    DIM: tl.constexpr,
    CAUSAL: tl.constexpr,
    CAP: tl.constexpr,
    PRECISION: tl.constexpr,
    ROUGH: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    """`scale` and CAP are in base 2."""
    segment, first = segments + tl.program_id(0) // blocks * 4, tl.program_id(0) % blocks * QUERIES
    start, length = tl.load(segment), tl.load(segment + 1)
    prefix, before = tl.load(segment + 2), tl.load(segment + 3)
    if first >= length:
        return
    PARTS: tl.constexpr = (DIM + DIMS - 1) // DIMS
    head, lane = (tl.program_id(1) // PARTS).to(tl.int64), tl.program_id(2).to(tl.int64)
    q += lane * q_strides[0] + head * q_strides[1]
    k += lane * k_strides[0] + head // GROUP * k_strides[1]
    v += lane * v_strides[0] + head // GROUP * v_strides[1]
    local, d = first + tl.arange(0, QUERIES), tl.arange(0, DIMS)[None, :]
    e = tl.program_id(1) % PARTS * DIMS + d  # the output's dims
    own, mask = (start + local).to(tl.int64)[:, None], local[:, None] < length

    top, total = tl.full((QUERIES,), -1e30, tl.float32), tl.zeros((QUERIES,), tl.float32)
    result = tl.zeros((QUERIES, DIMS), tl.float32)
    # Keys are counted through the opening and the prefix, and on into the segment.
    opening = tl.where(start < opening, 0, opening)
    before += opening
    end = before + (tl.minimum(first + QUERIES, length) if CAUSAL else length)
    for at in range(tl.maximum(before + first - window + 1, 0), end, KEYS):
        position = at + tl.arange(0, KEYS)
        row = position + tl.where(position < before, prefix - opening, start - before)
        row = tl.where(position < opening, position, row)
        row, present = row.to(tl.int64)[:, None], position[:, None] < end
        scores = tl.zeros((QUERIES, KEYS), tl.float32)
        for part in range(0, DIM, DIMS):
            c = part + d
            queries = tl.load(q + own * q_strides[2] + c, mask & (c < DIM), other=0.0) * scale
            keys = tl.load(k + row * k_strides[2] + c, present & (c < DIM), other=0.0)
            queries, keys = _operand(queries, ROUGH), _operand(keys, ROUGH)
            scores = tl.dot(queries, tl.trans(keys), scores, input_precision=PRECISION)
        if CAP != 0:
            scores = CAP - 2 * CAP / (tl.exp(scores * (2 / CAP)) + 1)
        distance = before + local[:, None] - position[None, :]
        seen = (position[None, :] < end) & (distance < window)
        if CAUSAL:
            seen &= distance >= 0
        scores = tl.where(seen, scores, -2e30)
        new_top = tl.maximum(top, tl.max(scores, 1))
        weights, correction = tl.exp2(scores - new_top[:, None]), tl.exp2(top - new_top)
        values = tl.load(v + row * v_strides[2] + e, present & (e < DIM), other=0.0)
        operands = _operand(weights, ROUGH), _operand(values, ROUGH)
        result = tl.dot(*operands, result * correction[:, None], input_precision=PRECISION)
        top, total = new_top, total * correction + tl.sum(weights, 1)
    result /= tl.where(local < length, total, 1.0)[:, None]
    tl.store(out + ((lane * tokens + own) * HEADS + head) * DIM + e, result, mask & (e < DIM))


def attention(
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
    lanes, heads, tokens, dim = q.shape
    # A wider head would spill, so it is split.
    dims = min(max(16, triton.next_power_of_2(dim)), 128)
    queries, keys = (64, 32) if rough else (32 if dims <= 64 else 16, 16)
    blocks = triton.cdiv(max(length for _, length, _, _ in segments.rows), queries)
    with torch.cuda.device_of(out):
        attention_kernel[len(segments.rows) * blocks, heads * triton.cdiv(dim, dims), lanes](
            *(q, k, v, out, segments.table, q.stride()[:3], k.stride()[:3], v.stride()[:3]),
            *(tokens, blocks, segments.opening, window or k.shape[2], scale / math.log(2)),
            HEADS=heads,
            GROUP=heads // k.shape[1],
            DIM=dim,
            CAUSAL=causal,
            CAP=softcap / math.log(2),
            PRECISION="ieee" if rough else dot_precision(),
            ROUGH=rough,
            QUERIES=queries,
            KEYS=keys,
            DIMS=dims,
            num_warps=max(4, dims // 16),
            enable_fp_fusion=True,
            num_stages=1,
        )
