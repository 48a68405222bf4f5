"""Where a weight's bits lie in a GGUF block. Each function gives weight `i` of each `block`.

Numbers are little-endian, and a block's own scales are fp16. A 4-bit code shares its byte with
that of another weight, the later of the two in the high half.
"""

import triton
import triton.language as tl


@triton.jit
def _byte(at: tl.tensor) -> tl.tensor:
    return tl.load(at).to(tl.int32)


@triton.jit
def _signed_byte(at: tl.tensor) -> tl.tensor:
    return tl.load(at).to(tl.int8, bitcast=True).to(tl.float32)


@triton.jit
def _half(at: tl.tensor) -> tl.tensor:
    bits = _byte(at) | (_byte(at + 1) << 8)
    return bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32)


@triton.jit
def nibbles(
    block: tl.tensor, i: tl.tensor, HAS_MINIMUM: tl.constexpr, FIVE_BITS: tl.constexpr
) -> tl.tensor:
    """Q4_0, Q4_1, Q5_0 and Q5_1, of 32 weights: scale, [minimum], [32 fifth bits], 16 bytes."""
    scale, rest = _half(block), block + (4 if HAS_MINIMUM else 2)
    code = (_byte(rest + (4 if FIVE_BITS else 0) + i % 16) >> (i // 16 * 4)) & 15
    if FIVE_BITS:
        code |= ((_byte(rest + i // 8) >> (i % 8)) & 1) << 4
    base = _half(block + 2) if HAS_MINIMUM else scale * (-16 if FIVE_BITS else -8)
    return code.to(tl.float32) * scale + base


@triton.jit
def bytes_of_32(block: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Q8_0: scale, 32 signed bytes."""
    return _signed_byte(block + 2 + i) * _half(block)


@triton.jit
def eight_parts(block: tl.tensor, i: tl.tensor, FIVE_BITS: tl.constexpr) -> tl.tensor:
    """Q4_K and Q5_K, of 8 x 32 weights: the units of the parts' scales and of their minimums,
    12 bytes with those in 6 bits each, [32 bytes of fifth bits], 128 bytes.
    """
    part, own = i // 32, block + 4 + i // 32 % 4
    first, second, third = _byte(own), _byte(own + 4), _byte(own + 8)
    scale = tl.where(part < 4, first & 63, (third & 15) | ((first >> 6) << 4))
    minimum = tl.where(part < 4, second & 63, (third >> 4) | ((second >> 6) << 4))
    pair = _byte(block + (48 if FIVE_BITS else 16) + part // 2 * 32 + i % 32)
    code = (pair >> (part % 2 * 4)) & 15
    if FIVE_BITS:
        code |= ((_byte(block + 16 + i % 32) >> part) & 1) << 4
    step = _half(block) * scale.to(tl.float32)
    return code.to(tl.float32) * step - _half(block + 2) * minimum.to(tl.float32)


@triton.jit
def sixteen_parts(block: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Q6_K, of 16 x 16 weights: 128 bytes of low bits, 64 of high bits, 16 scales, their unit."""
    half, quarter = i // 128, i // 32 % 4
    low = (_byte(block + 64 * half + i % 64) >> (quarter // 2 * 4)) & 15
    high = (_byte(block + 128 + 32 * half + i % 32) >> (quarter * 2)) & 3
    step = _half(block + 208) * _signed_byte(block + 192 + i // 16)
    return ((low | (high << 4)) - 32).to(tl.float32) * step
