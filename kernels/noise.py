"""The noise kernel: a program takes one chunk of one lane. The stream is in docs/noise.md."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import core  # Triton 3.5, which torch 2.9 takes, has mul only there

from adazeta.kernels import layout
from adazeta.kernels.common import narrow
from adazeta.kernels.layout import Draw, TensorTable

_MULTIPLIERS = tl.constexpr(layout.PHILOX_MULTIPLIERS)
_KEY_STEPS = tl.constexpr(layout.PHILOX_KEY_STEPS)
_LOG = tl.constexpr(layout.LOG_POLYNOMIAL)
_SIN = tl.constexpr(layout.SIN_POLYNOMIAL)
_COS = tl.constexpr(layout.COS_POLYNOMIAL)
_HASH = tl.constexpr(layout.ROUNDING_HASH)
_DTYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}


@triton.jit
def _horner(x: tl.tensor, COEFFICIENTS: tl.constexpr, N: tl.constexpr) -> tl.tensor:
    value = x * COEFFICIENTS[0] + COEFFICIENTS[1]
    for i in tl.static_range(2, N):
        value = value * x + COEFFICIENTS[i]
    return value


@triton.jit
def _box_muller(a: tl.tensor, b: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    bits = ((a >> 8) + 1).to(tl.float32).to(tl.int32, bitcast=True) + 0x004AFB0D
    exponent = ((bits >> 23) - 151).to(tl.float32)
    f = ((bits & 0x007FFFFF) + 0x3F3504F3).to(tl.float32, bitcast=True) - 1.0
    radius = tl.sqrt_rn(_horner(f, _LOG, 9) * f + exponent * -1.3862944)
    t = (((b >> 7) | 1).to(tl.int32) - 0x01000000).to(tl.float32) * 5.9604645e-08
    cos = radius * _horner(t * t, _COS, 5)
    return tl.where((b & 1) == 1, -cos, cos), radius * (_horner(t * t, _SIN, 5) * t)


@triton.jit
def _normals(
    k0: tl.tensor,
    k1: tl.tensor,
    step: tl.tensor,
    query: tl.tensor,
    tensor: tl.tensor,
    c0: tl.tensor,
) -> tl.tensor:
    """[n] quads, to the [4 n] normals of their elements."""
    zero = tl.zeros_like(c0)
    c1, c2, c3 = zero + tensor, zero + query, zero + step
    m0, m1 = tl.full((), _MULTIPLIERS[0], tl.uint32), tl.full((), _MULTIPLIERS[1], tl.uint32)
    for _ in tl.static_range(10):
        low0 = core.mul(c0, m0, sanitize_overflow=False)
        low1 = core.mul(c2, m1, sanitize_overflow=False)
        c0, c2 = tl.umulhi(c2, m1) ^ c1 ^ k0, tl.umulhi(c0, m0) ^ c3 ^ k1
        c1, c3 = low1, low0
        k0 = tl.add(k0, _KEY_STEPS[0], sanitize_overflow=False)
        k1 = tl.add(k1, _KEY_STEPS[1], sanitize_overflow=False)
    z0, z1 = _box_muller(c0, c1)
    z2, z3 = _box_muller(c2, c3)
    return tl.reshape(tl.join(tl.join(z0, z2), tl.join(z1, z3)), (4 * c0.shape[0],))


@triton.jit(do_not_specialize=["stride", "terms", "period", "key0", "key1", "step", "query"])
def noise_kernel(
    chunks: tl.tensor,
    coefficients: tl.tensor,
    source: tl.tensor,
    out: tl.tensor,
    stride: tl.tensor,
    terms: tl.tensor,
    period: tl.tensor,
    key0: tl.tensor,
    key1: tl.tensor,
    step: tl.tensor,
    query: tl.tensor,
    shrink: tl.tensor,
    DTYPE: tl.constexpr,
    DROPPED: tl.constexpr,
    MASKED: tl.constexpr,
    QUADS: tl.constexpr,
) -> None:
    chunk, lane = chunks + tl.program_id(0).to(tl.int64) * 6, tl.program_id(1)
    own = tl.load(chunk).to(tl.pointer_type(DTYPE))
    count, tensor = tl.load(chunk + 1).to(tl.int32), tl.load(chunk + 2).to(tl.uint32)
    first, flat = tl.load(chunk + 3), tl.load(chunk + 4)
    read = own if source is None else source + flat
    write = own if out is None else out + lane.to(tl.int64) * stride + flat
    coefficients += lane * terms
    total = 0.0
    for term in range(terms):
        total += tl.load(coefficients + term) * 0.0
    used = tl.where(total == 0.0, terms, 0)  # none, if any is not finite
    k0, k1, step = key0.to(tl.uint32), key1.to(tl.uint32), step.to(tl.uint32)
    query = query.to(tl.int64) + lane % period
    for at in range(0, count, 4 * QUADS):
        quads = ((first + at) // 4 + tl.arange(0, QUADS)).to(tl.uint32)
        delta = tl.zeros((4 * QUADS,), tl.float32)
        for term in range(used):
            z = _normals(k0, k1, step, (query + term).to(tl.uint32), tensor, quads)
            delta += tl.load(coefficients + term) * z
        offsets = at + tl.arange(0, 4 * QUADS)
        old = tl.load(read + offsets, offsets < count)
        w = old.to(tl.float32)
        change = tl.where(shrink != 0, delta + shrink * w, delta)
        new = w + change
        if DROPPED:
            hashed = core.mul(change.to(tl.uint32, bitcast=True), _HASH, sanitize_overflow=False)
            bits = new.to(tl.uint32, bitcast=True) + (hashed >> (32 - DROPPED))
            new = (bits >> DROPPED << DROPPED).to(tl.float32, bitcast=True)
        result = tl.where(used > 0, narrow(new, DTYPE), old)
        if MASKED:
            mask = tl.load(chunk + 5).to(tl.pointer_type(tl.int32))
            words = tl.load(mask + offsets // 32, offsets < count)
            result = tl.where(((words >> (offsets % 32)) & 1) == 1, result, old)
        tl.store(write + offsets, result, offsets < count)


def _signed(word: int) -> int:
    """A word as int32, since Triton compiles again for an integer of another type."""
    return (word + 2**31) % 2**32 - 2**31


def noise(
    table: TensorTable,
    coefficients: Tensor,
    draw: Draw,
    source: Tensor | None,
    out: Tensor | None,
) -> None:
    lanes, terms = coefficients.shape
    stride = 0 if out is None else out.stride(0)
    with torch.cuda.device_of(table.chunks):
        noise_kernel[len(table.chunks), lanes](
            *(table.chunks, coefficients, source, out, stride, terms, (lanes + 1) // 2),
            *map(_signed, (draw.seed, draw.seed >> 32, draw.step, draw.query)),
            -float(draw.decay),
            DTYPE=_DTYPES[table.dtype],
            DROPPED=layout.DROPPED_BITS.get(table.dtype, 0) if draw.stochastic else 0,
            MASKED=bool(table.masks),
            QUADS=256,
            enable_fp_fusion=False,  # the stream is defined without fused multiply-adds
        )
