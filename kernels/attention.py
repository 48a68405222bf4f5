"""The attention kernels. Forward, a program takes some queries of one segment, head and lane."""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, has_fp16_dot, no_spills
from adazeta.kernels.layout import AttentionRule, Heads

_LOG2_E = tl.constexpr(1 / math.log(2))


@triton.jit
def _operand(x: tl.tensor, ROUGH: tl.constexpr) -> tl.tensor:
    """fp16 takes one pass through any GPU's tensor cores, and fp32 accuracy three slower ones."""
    if ROUGH:
        x = tl.clamp(x, -65504.0, 65504.0, tl.PropagateNan.ALL).to(tl.float16)
    return x


@triton.jit(do_not_specialize=["tokens", "blocks", "shared", "window"])
def attention_kernel(
    q: tl.tensor,
    k: tl.tensor,
    v: tl.tensor,
    out: tl.tensor,
    log_sums: tl.tensor,
    segments: tl.tensor,
    q_strides: tl.tuple,
    k_strides: tl.tuple,
    v_strides: tl.tuple,
    tokens: tl.tensor,
    blocks: tl.tensor,
    shared: tl.tensor,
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
    # Keys are counted through the shared prefix and the prefix, and on into the segment.
    shared = tl.where(start < shared, 0, shared)
    before += shared
    end = before + (tl.minimum(first + QUERIES, length) if CAUSAL else length)
    for at in range(tl.maximum(before + first - window + 1, 0), end, KEYS):
        position = at + tl.arange(0, KEYS)
        row = position + tl.where(position < before, prefix - shared, start - before)
        row = tl.where(position < shared, position, row)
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
    total = tl.where(local < length, total, 1.0)
    result /= total[:, None]
    tl.store(out + ((lane * tokens + own) * HEADS + head) * DIM + e, result, mask & (e < DIM))
    if log_sums is not None:
        to = log_sums + (lane * HEADS + head) * tokens + start + local
        tl.store(to, top + tl.log2(total), local < length)


def attention(heads: Heads, rule: AttentionRule, out: Tensor, log_sums: Tensor | None) -> None:
    (q, k, v), segments = heads, rule.segments
    rough = rule.rough and has_fp16_dot(q.device)
    lanes, query_heads, tokens, dim = q.shape
    # A wider head would spill, so it is split.
    dims = min(max(16, triton.next_power_of_2(dim)), 128)
    queries, keys = (64, 32) if rough else (32 if dims <= 64 else 16, 16)
    blocks = triton.cdiv(max(length for _, length, _, _ in segments.rows), queries)
    grid = len(segments.rows) * blocks, query_heads * triton.cdiv(dim, dims), lanes
    with torch.cuda.device_of(out):
        attention_kernel[grid](
            *(q, k, v, out, log_sums, segments.table, *(t.stride()[:3] for t in heads)),
            *(tokens, blocks, segments.shared_prefix, rule.window or k.shape[2]),
            rule.scale / math.log(2),
            HEADS=query_heads,
            GROUP=query_heads // k.shape[1],
            DIM=dim,
            CAUSAL=rule.causal,
            CAP=rule.softcap / math.log(2),
            PRECISION="ieee" if rough else dot_precision(),
            ROUGH=rough,
            QUERIES=queries,
            KEYS=keys,
            DIMS=dims,
            num_warps=max(4, dims // 16),
            enable_fp_fusion=True,
            num_stages=1,
        )


# Backward. With weights p = softmax(s) and mixed = p v:
#   dv = p^T grad      ds = p (grad v^T - grad . mixed)      dq = scale ds k      dk = scale ds^T q
# One kernel goes by queries and one by keys, so that no two programs add to the same number.


@triton.jit
def _products(
    a: tl.tensor,
    a_mask: tl.tensor,
    b: tl.tensor,
    b_mask: tl.tensor,
    DIM: tl.constexpr,
    DIMS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """a @ b.T, from columns of pointers to their rows."""
    products = tl.zeros((a.shape[0], b.shape[0]), tl.float32)
    RUN: tl.constexpr = min(DIMS, 32)  # more dims at once would spill
    for part in range(0, DIM, RUN):
        c = part + tl.arange(0, RUN)[None, :]
        left = tl.load(a + c, a_mask & (c < DIM), other=0.0)
        right = tl.load(b + c, b_mask & (c < DIM), other=0.0)
        products = tl.dot(left, tl.trans(right), products, input_precision=PRECISION)
    return products


@triton.jit
def _weights_and_slopes(
    scores: tl.tensor,
    weight_grads: tl.tensor,
    log_sums: tl.tensor,
    means: tl.tensor,
    seen: tl.tensor,
    CAP: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """p and ds. The scores and CAP are in base 2."""
    if CAP != 0:
        scores = CAP - 2 * CAP / (tl.exp(scores * (2 / CAP)) + 1)
    weights = tl.exp2(tl.where(seen, scores - log_sums, -1e30))
    slopes = weights * (weight_grads - means)
    if CAP != 0:
        slopes *= 1 - scores * scores / (CAP * CAP)
    return weights, slopes


@triton.jit(do_not_specialize=["tokens", "blocks", "shared", "window"])
def attention_queries_kernel(
    heads: tl.tuple,
    strides: tl.tuple,
    grad: tl.tensor,
    log_sums: tl.tensor,
    means: tl.tensor,
    segments: tl.tensor,
    tokens: tl.tensor,
    shared: tl.tensor,
    window: tl.tensor,
    scale: tl.tensor,
    mixed: tl.tensor,
    out: tl.tensor,
    out_strides: tl.tuple,
    blocks: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    DIM: tl.constexpr,
    CAUSAL: tl.constexpr,
    CAP: tl.constexpr,
    PRECISION: tl.constexpr,
    OWN: tl.constexpr,
    OTHERS: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    """dq for OWN queries of a segment. It also leaves each one's grad . mixed in `means`."""
    segment, first = segments + tl.program_id(0) // blocks * 4, tl.program_id(0) % blocks * OWN
    start, length = tl.load(segment), tl.load(segment + 1)
    prefix, before = tl.load(segment + 2), tl.load(segment + 3)
    if first >= length:
        return
    head, local = tl.program_id(1).to(tl.int64), first + tl.arange(0, OWN)[:, None]
    own, mask = (start + local).to(tl.int64), local < length
    q = heads[0] + head * strides[0] + own * strides[1]
    grad, mixed = grad + (own * HEADS + head) * DIM, mixed + (own * HEADS + head) * DIM
    mean = tl.zeros((OWN, 1), tl.float32)
    for part in range(0, DIM, DIMS):
        c = part + tl.arange(0, DIMS)[None, :]
        inside = mask & (c < DIM)
        both = tl.load(grad + c, inside, other=0.0) * tl.load(mixed + c, inside, other=0.0)
        mean += tl.sum(both, 1)[:, None]
    tl.store(means + head * tokens + own, mean, mask)
    log_sum = tl.load(log_sums + head * tokens + own, mask, other=0.0)

    e, result = (
        tl.program_id(2) * DIMS + tl.arange(0, DIMS)[None, :],
        tl.zeros((OWN, DIMS), tl.float32),
    )
    shared = tl.where(start < shared, 0, shared)
    before += shared
    end = before + (tl.minimum(first + OWN, length) if CAUSAL else length)
    for at in range(tl.maximum(before + first - window + 1, 0), end, OTHERS):
        position = at + tl.arange(0, OTHERS)
        row = position + tl.where(position < before, prefix - shared, start - before)
        row = tl.where(position < shared, position, row).to(tl.int64)[:, None]
        k = heads[1] + head // GROUP * strides[2] + row * strides[3]
        v = heads[2] + head // GROUP * strides[4] + row * strides[5]
        present, distance = position[:, None] < end, before + local - position[None, :]
        seen = mask & (position[None, :] < end) & (distance < window)
        if CAUSAL:
            seen &= distance >= 0
        scores = _products(q, mask, k, present, DIM, DIMS, PRECISION) * (scale * _LOG2_E)
        weight_grads = _products(grad, mask, v, present, DIM, DIMS, PRECISION)
        _, slopes = _weights_and_slopes(scores, weight_grads, log_sum, mean, seen, CAP)
        keys = tl.load(k + e, present & (e < DIM), other=0.0)
        result = tl.dot(slopes, keys, result, input_precision=PRECISION)
    to = out + head * out_strides[0] + own * out_strides[1] + e
    tl.store(to, result * scale, mask & (e < DIM))


@triton.jit(do_not_specialize=["tokens", "n_segments", "shared", "window"])
def attention_keys_kernel(
    heads: tl.tuple,
    strides: tl.tuple,
    grad: tl.tensor,
    log_sums: tl.tensor,
    means: tl.tensor,
    segments: tl.tensor,
    tokens: tl.tensor,
    shared: tl.tensor,
    window: tl.tensor,
    scale: tl.tensor,
    out: tl.tuple,
    out_strides: tl.tuple,
    n_segments: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    DIM: tl.constexpr,
    CAUSAL: tl.constexpr,
    CAP: tl.constexpr,
    PRECISION: tl.constexpr,
    OWN: tl.constexpr,
    OTHERS: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    """dk and dv for OWN tokens, summed over every segment that sees them."""
    kv_head, row = tl.program_id(1).to(tl.int64), tl.program_id(0) * OWN + tl.arange(0, OWN)
    own, present = row.to(tl.int64)[:, None], row[:, None] < tokens
    k = heads[1] + kv_head * strides[2] + own * strides[3]
    v = heads[2] + kv_head * strides[4] + own * strides[5]
    e = tl.program_id(2) * DIMS + tl.arange(0, DIMS)[None, :]
    k_grad, v_grad = tl.zeros((OWN, DIMS), tl.float32), tl.zeros((OWN, DIMS), tl.float32)
    for index in range(n_segments):
        segment = segments + 4 * index
        start, length = tl.load(segment), tl.load(segment + 1)
        prefix, before = tl.load(segment + 2), tl.load(segment + 3)
        # Each key's place, counted from the segment's first token.
        is_shared = (row < shared) & (start >= shared)
        in_prefix = (row >= prefix) & (row < prefix + before)
        place = tl.where(in_prefix, row - prefix - before, row - start)
        place = tl.where(is_shared, row - shared - before, place)
        visible = is_shared | in_prefix | ((row >= start) & (row < start + length))
        first = tl.maximum(tl.min(tl.where(visible, place, length), 0), 0) if CAUSAL else 0
        end = tl.minimum(tl.max(tl.where(visible, place + window, 0), 0), length)
        for head in range(kv_head * GROUP, (kv_head + 1) * GROUP):
            for at in range(first, end, OTHERS):
                local = at + tl.arange(0, OTHERS)
                query, mask = (start + local).to(tl.int64), local[:, None] < end
                q = heads[0] + head * strides[0] + query[:, None] * strides[1]
                above = grad + (query[:, None] * HEADS + head) * DIM
                distance = local[None, :] - place[:, None]
                seen = visible[:, None] & (local[None, :] < end) & (distance < window)
                if CAUSAL:
                    seen &= distance >= 0
                log_sum = tl.load(log_sums + head * tokens + query, local < end, other=0.0)[None, :]
                mean = tl.load(means + head * tokens + query, local < end, other=0.0)[None, :]
                scores = _products(k, present, q, mask, DIM, DIMS, PRECISION) * (scale * _LOG2_E)
                weight_grads = _products(v, present, above, mask, DIM, DIMS, PRECISION)
                weights, slopes = _weights_and_slopes(
                    scores, weight_grads, log_sum, mean, seen, CAP
                )
                queries = tl.load(q + e, mask & (e < DIM), other=0.0)
                k_grad = tl.dot(slopes, queries, k_grad, input_precision=PRECISION)
                grads = tl.load(above + e, mask & (e < DIM), other=0.0)
                v_grad = tl.dot(weights, grads, v_grad, input_precision=PRECISION)
    inside = present & (e < DIM)
    tl.store(out[0] + kv_head * out_strides[0] + own * out_strides[1] + e, k_grad * scale, inside)
    tl.store(out[1] + kv_head * out_strides[2] + own * out_strides[3] + e, v_grad, inside)


def _strides(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """Between heads and between tokens, for each in turn."""
    return tuple(stride for tensor in tensors for stride in tensor.stride()[1:3])


def attention_backward(
    heads: Heads, rule: AttentionRule, mixed: Tensor, log_sums: Tensor, grad: Tensor, out: Heads
) -> None:
    (q, k, v), segments = heads, rule.segments
    _, query_heads, tokens, dim = q.shape
    dims = min(max(16, triton.next_power_of_2(dim)), 128)
    parts, own = triton.cdiv(dim, dims), 32 if dims <= 64 else 16
    if parts > 1:  # one part would overwrite what another has yet to read
        k, v, mixed = k.clone(), v.clone(), mixed.clone()
    blocks = triton.cdiv(max(length for _, length, _, _ in segments.rows), own)
    shared = (
        *((q, k, v), _strides((q, k, v)), grad, log_sums, torch.empty_like(log_sums)),
        *(segments.table, tokens, segments.shared_prefix, rule.window or tokens, float(rule.scale)),
    )
    options = {
        "HEADS": query_heads,
        "GROUP": query_heads // k.shape[1],
        "DIM": dim,
        "CAUSAL": rule.causal,
        "CAP": rule.softcap / math.log(2),
        # Gradients are too small for fp16, and TF32 has its bits with fp32's range.
        "PRECISION": "tf32" if rule.rough and not torch.version.hip else dot_precision(),
        "OWN": own,
        "OTHERS": 16,
        "DIMS": dims,
        "enable_fp_fusion": True,
        "num_stages": 1,
        **no_spills(max(4, dims // 16)),
    }
    with torch.cuda.device_of(grad):
        attention_queries_kernel[len(segments.rows) * blocks, query_heads, parts](
            *shared, mixed, out[0], _strides(out[:1]), blocks, **options
        )
        attention_keys_kernel[triton.cdiv(tokens, own), k.shape[1], parts](
            *shared, tuple(out[1:]), _strides(out[1:]), len(segments.rows), **options
        )
