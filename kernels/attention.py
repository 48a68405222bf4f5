"""The attention kernels. Forward, a program takes some queries of one segment, head and lane."""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, has_fp16_dot, no_spills
from adazeta.kernels.layout import FP16_MAX, AttentionRule, Heads

_LOG2_E, _FP16_MAX = tl.constexpr(1 / math.log(2)), tl.constexpr(FP16_MAX)


@triton.jit
def _operand(x: tl.tensor, ROUGH: tl.constexpr) -> tl.tensor:
    """fp16 takes one pass through any GPU's tensor cores, and fp32 accuracy three slower ones."""
    if not ROUGH:
        x = x.to(tl.float32)
    elif x.dtype != tl.float16:  # as a KV cache is
        x = tl.clamp(x, -_FP16_MAX, _FP16_MAX, tl.PropagateNan.ALL).to(tl.float16)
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
            queries = tl.load(q + own * q_strides[2] + c, mask & (c < DIM), other=0.0)
            keys = tl.load(k + row * k_strides[2] + c, present & (c < DIM), other=0.0)
            queries = _operand(queries, ROUGH) if ROUGH else queries * scale
            keys = _operand(keys, ROUGH)
            scores = tl.dot(queries, tl.trans(keys), scores, input_precision=PRECISION)
        if ROUGH:  # after the rounding, as in the backward pass
            scores *= scale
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
    rough, segments = rule.rough and has_fp16_dot(out.device), rule.segments
    q, k, v = heads if rough or log_sums is None else map(rule.rounded, heads)
    lanes, query_heads, tokens, dim = q.shape
    # A wider head would spill, so it is split.
    dims = min(max(16, triton.next_power_of_2(dim)), 128)
    queries, keys = (64, 32) if rough else (32 if dims <= 64 else 16, 16)
    blocks = triton.cdiv(segments.longest, queries)
    grid = len(segments.table) * blocks, query_heads * triton.cdiv(dim, dims), lanes
    with torch.cuda.device_of(out):
        attention_kernel[grid](
            *(q, k, v, out, log_sums, segments.table, *(t.stride()[:3] for t in (q, k, v))),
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
#
# Where the forward pass was in fp16, both read fp16 copies of the same operands. A gradient is too
# small for fp16, so its copy is multiplied by a power of two, the largest at which no ds overflows.


@triton.jit(do_not_specialize=["tokens"])
def attention_operands_kernel(
    heads: tl.tuple,
    strides: tl.tuple,
    grad: tl.tensor,
    copies: tl.tuple,
    norms: tl.tensor,
    tokens: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    DIM: tl.constexpr,
    TOKENS: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    """`norms` gets, for each key head, bounds on the lengths of its gradients and its values."""
    head, c = tl.program_id(1).to(tl.int64), tl.arange(0, DIMS)[None, :]
    own = (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    inside, kv_head = (own < tokens) & (c < DIM), head // GROUP
    q = tl.load(heads[0] + head * strides[0] + own * strides[1] + c, inside)
    tl.store(copies[0] + (head * tokens + own) * DIM + c, _operand(q, True), inside)
    above = tl.load(grad + (own * HEADS + head) * DIM + c, inside, other=0.0)
    tl.atomic_max(norms + 2 * kv_head, tl.max(tl.abs(above)) * DIM**0.5)  # a square could vanish
    if head % GROUP == 0:
        to = (kv_head * tokens + own) * DIM + c
        k = tl.load(heads[1] + kv_head * strides[2] + own * strides[3] + c, inside)
        tl.store(copies[1] + to, _operand(k, True), inside)
        v = tl.load(heads[2] + kv_head * strides[4] + own * strides[5] + c, inside, other=0.0)
        tl.store(copies[2] + to, _operand(v, True), inside)
        tl.atomic_max(norms + 2 * kv_head + 1, tl.sqrt(tl.max(tl.sum(v * v, 1))))


@triton.jit
def _gain(norms: tl.tensor, kv_head: tl.tensor) -> tl.tensor:
    """|ds| is at most 2 |grad| |v|, which this keeps under 2^15."""
    gain = 1.0
    if norms is not None:
        bound = tl.load(norms + 2 * kv_head) * tl.maximum(tl.load(norms + 2 * kv_head + 1), 1.0)
        gain = tl.exp2(tl.floor(14 - tl.log2(tl.maximum(bound, 1e-30))))
    return gain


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
    # In fp32, more dims at once would spill.
    RUN: tl.constexpr = DIMS if a.dtype.element_ty == tl.float16 else min(DIMS, 32)
    for part in range(0, DIM, RUN):
        c = part + tl.arange(0, RUN)[None, :]
        left = tl.load(a + c, a_mask & (c < DIM), other=0.0)
        right = tl.load(b + c, b_mask & (c < DIM), other=0.0)
        products = tl.dot(left, tl.trans(right), products, input_precision=PRECISION)
    return products


@triton.jit
def _weights(
    scores: tl.tensor, log_sums: tl.tensor, seen: tl.tensor, CAP: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Return p, and p times the soft cap's slope. The scores and CAP are in base 2."""
    if CAP != 0:
        scores = CAP - 2 * CAP / (tl.exp(scores * (2 / CAP)) + 1)
    weights = tl.exp2(tl.where(seen, scores - log_sums, -1e30))
    return weights, weights * (1 - scores * scores / (CAP * CAP)) if CAP != 0 else weights


@triton.jit(do_not_specialize=["tokens", "blocks", "shared", "window"])
def attention_queries_kernel(
    heads: tl.tuple,
    strides: tl.tuple,
    grad: tl.tensor,
    log_sums: tl.tensor,
    means: tl.tensor,
    norms: tl.tensor,
    segments: tl.tensor,
    tokens: tl.tensor,
    shared: tl.tensor,
    window: tl.tensor,
    scale: tl.tensor,
    given: tl.tensor,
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
    """dq for OWN queries of a segment. It also leaves each one's grad . mixed in `means`, and with
    `norms` it makes `grad`, the copy of the `given` gradient.
    """
    segment, first = segments + tl.program_id(0) // blocks * 4, tl.program_id(0) % blocks * OWN
    start, length = tl.load(segment), tl.load(segment + 1)
    prefix, before = tl.load(segment + 2), tl.load(segment + 3)
    if first >= length:
        return
    head, local = tl.program_id(1).to(tl.int64), first + tl.arange(0, OWN)[:, None]
    own, mask = (start + local).to(tl.int64), local < length
    q = heads[0] + head * strides[0] + own * strides[1]
    place, gain = (own * HEADS + head) * DIM, _gain(norms, head // GROUP)
    grad, mean = grad + place, tl.zeros((OWN, 1), tl.float32)
    RUN: tl.constexpr = min(DIMS, 32)
    for part in range(0, DIM, RUN):
        c = part + tl.arange(0, RUN)[None, :]
        inside = mask & (c < DIM)
        above = tl.load(given + place + c, inside, other=0.0)
        if norms is not None:
            above = (above * gain).to(tl.float16)
            tl.store(grad + c, above, inside)
        mean += tl.sum(above * tl.load(mixed + place + c, inside, other=0.0), 1)[:, None]
    tl.debug_barrier()
    tl.store(means + head * tokens + own, mean, mask)
    log_sum = tl.load(log_sums + head * tokens + own, mask, other=0.0)

    e = tl.program_id(2) * DIMS + tl.arange(0, DIMS)[None, :]
    result = tl.zeros((OWN, DIMS), tl.float32)
    shared = tl.where(start < shared, 0, shared)
    before += shared
    end = before + (tl.minimum(first + OWN, length) if CAUSAL else length)
    past = before + local - window  # the last key that is too far back
    ends = tl.where(mask, before + (local + 1 if CAUSAL else length), 0)
    for at in range(tl.maximum(before + first - window + 1, 0), end, OTHERS):
        position = at + tl.arange(0, OTHERS)
        row = position + tl.where(position < before, prefix - shared, start - before)
        row = tl.where(position < shared, position, row).to(tl.int64)[:, None]
        k = heads[1] + head // GROUP * strides[2] + row * strides[3]
        v = heads[2] + head // GROUP * strides[4] + row * strides[5]
        present = position[:, None] < end
        seen = (position[None, :] < ends) & (position[None, :] > past)
        scores = _products(q, mask, k, present, DIM, DIMS, PRECISION) * (scale * _LOG2_E)
        _, slopes = _weights(scores, log_sum, seen, CAP)
        slopes *= _products(grad, mask, v, present, DIM, DIMS, PRECISION) - mean
        keys = tl.load(k + e, present & (e < DIM), other=0.0)
        result = tl.dot(slopes.to(keys.dtype), keys, result, input_precision=PRECISION)
    to = out + head * out_strides[0] + own * out_strides[1] + e
    tl.store(to, result * (scale / gain), mask & (e < DIM))


@triton.jit
def _seen_by(
    segment: tl.tensor, row: tl.tensor, shared: tl.tensor, window: tl.tensor, CAUSAL: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return a segment's start, and for each key the span of its queries that see that key."""
    start, length = tl.load(segment), tl.load(segment + 1)
    prefix, before = tl.load(segment + 2), tl.load(segment + 3)
    # Each key's place, counted from the segment's first token.
    is_shared = (row < shared) & (start >= shared)
    in_prefix = (row >= prefix) & (row < prefix + before)
    place = tl.where(in_prefix, row - prefix - before, row - start)
    place = tl.where(is_shared, row - shared - before, place)
    visible = is_shared | in_prefix | ((row >= start) & (row < start + length))
    firsts = tl.where(visible, tl.maximum(place, 0) if CAUSAL else 0, length)
    return start, firsts, tl.where(visible, tl.minimum(place + window, length), 0)


@triton.jit(do_not_specialize=["tokens", "n_segments", "shared", "window"])
def attention_keys_kernel(
    heads: tl.tuple,
    strides: tl.tuple,
    grad: tl.tensor,
    log_sums: tl.tensor,
    means: tl.tensor,
    norms: tl.tensor,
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
    """dk or dv for OWN tokens, summed over every segment that sees them. Both would spill."""
    kv_head, row = tl.program_id(1).to(tl.int64), tl.program_id(0) * OWN + tl.arange(0, OWN)
    own, present = row.to(tl.int64)[:, None], row[:, None] < tokens
    k = heads[1] + kv_head * strides[2] + own * strides[3]
    v = heads[2] + kv_head * strides[4] + own * strides[5]
    e, step = tl.program_id(2) // 2 * DIMS + tl.arange(0, DIMS)[None, :], tl.arange(0, OTHERS)
    for OF_VALUES in tl.static_range(2):
        if tl.program_id(2) % 2 == OF_VALUES:
            result = tl.zeros((OWN, DIMS), tl.float32)
            for index in tl.range(n_segments, disable_licm=True):
                start, firsts, ends = _seen_by(segments + 4 * index, row, shared, window, CAUSAL)
                first, end = tl.min(firsts, 0), tl.max(ends, 0)
                for head in range(kv_head * GROUP, (kv_head + 1) * GROUP):
                    for at in range(first, end, OTHERS):
                        query, local = (start + at).to(tl.int64), at + step[None, :]
                        q = heads[0] + head * strides[0] + query * strides[1]
                        q, mask = q + step[:, None] * strides[1], step[:, None] < end - at
                        above = grad + (query * HEADS + head) * DIM + step[:, None] * (HEADS * DIM)
                        query += head * tokens
                        log_sum = tl.load(log_sums + query + step[None, :], local < end, other=0.0)
                        seen = (local >= firsts[:, None]) & (local < ends[:, None])
                        scores = _products(k, present, q, mask, DIM, DIMS, PRECISION)
                        weights, slopes = _weights(scores * (scale * _LOG2_E), log_sum, seen, CAP)
                        if not OF_VALUES:
                            mean = tl.load(means + query + step[None, :], local < end, other=0.0)
                            weights = (
                                _products(v, present, above, mask, DIM, DIMS, PRECISION) - mean
                            )
                            weights *= slopes
                        rows = tl.load((above if OF_VALUES else q) + e, mask & (e < DIM), other=0.0)
                        result = tl.dot(
                            weights.to(rows.dtype), rows, result, input_precision=PRECISION
                        )
            result *= (1.0 if OF_VALUES else scale) / _gain(norms, kv_head)
            to = kv_head * out_strides[2 * OF_VALUES] + own * out_strides[2 * OF_VALUES + 1] + e
            tl.store(out[OF_VALUES] + to, result, present & (e < DIM))


def _strides(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """Between heads and between tokens, for each in turn."""
    return tuple(stride for tensor in tensors for stride in tensor.stride()[1:3])


def _in_fp16(heads: Heads, grad: Tensor, **sizes: int) -> tuple[Heads, Tensor]:
    """Return copies of the heads, and the norms that `_gain` reads."""
    q, k, v = (t.new_empty(t.shape, dtype=torch.float16) for t in heads)
    norms, (_, query_heads, tokens, dim) = grad.new_zeros(k.shape[1], 2), q.shape
    dims = triton.next_power_of_2(dim)
    attention_operands_kernel[triton.cdiv(tokens, 4096 // dims), query_heads](
        *(heads, _strides(heads), grad, (q, k, v), norms, tokens),
        **sizes,
        TOKENS=4096 // dims,
        DIMS=dims,
    )
    return (q, k, v), norms


def attention_backward(
    heads: Heads, rule: AttentionRule, mixed: Tensor, log_sums: Tensor, grad: Tensor, out: Heads
) -> None:
    rough, segments = rule.rough and has_fp16_dot(grad.device), rule.segments
    (_, query_heads, tokens, dim), kv_heads = heads[0].shape, heads[1].shape[1]
    dims = min(max(16, triton.next_power_of_2(dim)), 128)
    parts = triton.cdiv(dim, dims)
    own, others, warps = (32 if dims <= 64 else 16), 16, max(4, dims // 16)
    if rough:  # an AMD warp has twice the threads
        own, warps = (64, 4) if torch.version.hip else (128, 8)
        others = 32 if parts == 1 else 16
    sizes = {"HEADS": query_heads, "GROUP": query_heads // kv_heads, "DIM": dim}
    options = {
        **sizes,
        "CAUSAL": rule.causal,
        "CAP": rule.softcap / math.log(2),
        "PRECISION": "ieee" if rough else dot_precision(),
        "OWN": own,
        "OTHERS": others,
        "DIMS": dims,
        "enable_fp_fusion": True,
        "num_stages": 2 if rough and parts == 1 else 1,
        **no_spills(warps),
    }
    blocks = triton.cdiv(segments.longest, own)
    with torch.cuda.device_of(grad):
        # The results may overwrite the inputs, which other programs have yet to read.
        if rough:
            (q, k, v), norms = _in_fp16(heads, grad, **sizes)
        else:
            q, k, v = map(rule.rounded, heads)
            k, v, norms = k.clone(), v.clone(), None
        mixed = mixed.clone() if parts > 1 else mixed
        operand = torch.empty_like(grad, dtype=torch.float16) if rough else grad
        shared = (
            *((q, k, v), _strides((q, k, v)), operand, log_sums, torch.empty_like(log_sums), norms),
            *(segments.table, tokens, segments.shared_prefix, rule.window or tokens),
            float(rule.scale),
        )
        attention_queries_kernel[len(segments.table) * blocks, query_heads, parts](
            *shared, grad, mixed, out[0], _strides(out[:1]), blocks, **options
        )
        attention_keys_kernel[triton.cdiv(tokens, own), kv_heads, 2 * parts](
            *shared, tuple(out[1:]), _strides(out[1:]), len(segments.table), **options
        )
