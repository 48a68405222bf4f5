"""Where a weight's bits lie in a GGUF block. Each function gives weight `i` of each `block`.

Numbers are little-endian, and a block's own scales are fp16. A 4-bit code shares its byte with
that of another weight, the later of the two in the high half. The reference for all types is
adazeta/ops/gguf_types.py.
"""

import triton
import triton.language as tl

from adazeta.kernels.layout import FP4_VALUES, NON_LINEAR_VALUES


def _as_words(values: tuple[int, ...]) -> tl.constexpr:
    """Pack a table of 16 signed bytes into four constants, which take no load to look up."""
    data = bytes(value % 256 for value in values)
    words = (int.from_bytes(data[at : at + 4], "little", signed=True) for at in range(0, 16, 4))
    return tl.constexpr(tuple(words))


_NON_LINEAR, _FP4 = _as_words(NON_LINEAR_VALUES), _as_words(FP4_VALUES)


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
def _nibbles(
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
def _bytes_of_32(block: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Q8_0: scale, 32 signed bytes."""
    return _signed_byte(block + 2 + i) * _half(block)


@triton.jit
def _eight_parts(block: tl.tensor, i: tl.tensor, FIVE_BITS: tl.constexpr) -> tl.tensor:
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
def _sixteen_parts(block: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Q6_K, of 16 x 16 weights: 128 bytes of low bits, 64 of high bits, 16 scales, their unit."""
    half, quarter = i // 128, i // 32 % 4
    low = (_byte(block + 64 * half + i % 64) >> (quarter // 2 * 4)) & 15
    high = (_byte(block + 128 + 32 * half + i % 32) >> (quarter * 2)) & 3
    step = _half(block + 208) * _signed_byte(block + 192 + i // 16)
    return ((low | (high << 4)) - 32).to(tl.float32) * step


@triton.jit
def _bits(block: tl.tensor, at: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """Read a number that starts at a bit. Only widths of 3 and 7 can cross into the next byte."""
    bits = _byte(block + at // 8)
    if (WIDTH == 3) | (WIDTH == 7):
        bits |= _byte(block + (at + WIDTH - 1) // 8) << 8
    return (bits >> (at % 8)) & ((1 << WIDTH) - 1)


@triton.jit
def _two_bits(start: tl.tensor, i: tl.tensor) -> tl.tensor:
    return (_byte(start + i // 128 * 32 + i % 32) >> (i // 32 % 4 * 2)) & 3


@triton.jit
def _few_bits(block: tl.tensor, i: tl.tensor, FORMAT: tl.constexpr) -> tl.tensor:
    part = i // 16
    if FORMAT == "Q2_K":
        both, code = _byte(block + part), _two_bits(block + 16, i)
        value = _half(block + 80) * (both & 15) * code - _half(block + 82) * (both >> 4)
    elif FORMAT == "Q3_K":
        scale = _bits(block + 96, part % 8 * 8 + part // 8 * 4, 4)
        scale |= _bits(block + 104, part % 4 * 8 + part // 4 * 2, 2) << 4
        code = _two_bits(block + 32, i) | (_bits(block, i % 32 * 8 + i // 32, 1) << 2)
        value = _half(block + 108) * (scale - 32) * (code - 4)
    elif FORMAT == "TQ2_0":
        value = _half(block + 64) * (_two_bits(block, i) - 1)
    elif FORMAT == "TQ1_0":
        byte = _byte(block + tl.where(i < 160, i % 32, tl.where(i < 240, 32 + i % 16, 48 + i % 4)))
        digit = tl.where(i < 160, i // 32, tl.where(i < 240, part - 10, i // 4 - 60))
        power = tl.where(digit == 4, 81, (0x1B090301 >> (digit % 4 * 8)) & 255)
        value = _half(block + 52) * ((((byte * power) & 255) * 3 >> 8) - 1)
    elif FORMAT == "Q2_0":
        value = _half(block) * (_bits(block + 2, 2 * i, 2) - 1)
    else:
        value = _half(block) * (2 * _bits(block + 2, i, 1) - 1)
    return value


@triton.jit
def _look_up(code: tl.tensor, WORDS: tl.constexpr) -> tl.tensor:
    low, high = tl.where(code < 4, WORDS[0], WORDS[1]), tl.where(code < 12, WORDS[2], WORDS[3])
    return ((tl.where(code < 8, low, high) << (24 - code % 4 * 8)) >> 24).to(tl.float32)


@triton.jit
def _by_table(block: tl.tensor, i: tl.tensor, FORMAT: tl.constexpr) -> tl.tensor:
    nibble = i // 32 * 128 + i % 16 * 8 + i // 16 % 2 * 4
    if FORMAT == "IQ4_NL":
        value = _half(block) * _look_up(_bits(block + 2, nibble, 4), _NON_LINEAR)
    elif FORMAT == "IQ4_XS":
        scale = _bits(block + 4, i // 32 * 4, 4) | (_bits(block + 2, i // 32 * 2, 2) << 4)
        value = _half(block) * (scale - 32) * _look_up(_bits(block + 8, nibble, 4), _NON_LINEAR)
    elif FORMAT == "MXFP4":
        exponent = _byte(block)
        bits = tl.where(exponent < 2, 0x200000 << (exponent & 1), (exponent - 1) << 23)
        value = bits.to(tl.float32, bitcast=True) * _look_up(_bits(block + 1, nibble, 4), _FP4)
    else:
        scale = _byte(block + i // 16)
        exponent, mantissa = (scale >> 3) & 15, scale & 7
        units = tl.where(exponent > 0, (8 + mantissa) << exponent, 2 * mantissa)
        code = _bits(block + 4, i // 16 * 64 + i % 8 * 8 + i // 8 % 2 * 4, 4)
        value = tl.where(scale == 127, 0, units) * (1 / 2048) * _look_up(code, _FP4)
    return value


@triton.jit
def _sign_among_seven(block: tl.tensor, at: tl.tensor, i: tl.tensor) -> tl.tensor:
    """The eighth sign makes the number of minus signs even."""
    seven = _bits(block, at, 7)
    parity = (0x6996 >> ((seven ^ (seven >> 4)) & 15)) & 1
    return ((seven | (parity << 7)) >> (i % 8)) & 1


@triton.jit
def _by_codebook(
    block: tl.tensor, i: tl.tensor, codebook: tl.tensor, FORMAT: tl.constexpr
) -> tl.tensor:
    GROUP: tl.constexpr = 4 if (FORMAT == "IQ3_XXS") | (FORMAT == "IQ3_S") else 8
    group, part, eighth = i // GROUP, i // 32, i // 8 % 4
    if FORMAT == "IQ2_XXS":
        code, scale = _byte(block + 2 + 8 * part + eighth), _byte(block + 9 + 8 * part) >> 4
        sign, unit = _sign_among_seven(block + 6 + 8 * part, 7 * eighth, i), _half(block) / 8
    elif FORMAT == "IQ3_XXS":
        code, scale = _byte(block + 2 + group), _byte(block + 69 + 4 * part) >> 4
        sign, unit = _sign_among_seven(block + 66 + 4 * part, 7 * eighth, i), _half(block) / 4
    elif FORMAT == "IQ2_XS":
        code = _byte(block + 2 + 2 * group) | ((_byte(block + 3 + 2 * group) & 1) << 8)
        scale, unit = _bits(block + 66, i // 16 * 4, 4), _half(block) / 8
        sign = _sign_among_seven(block, 25 + 16 * group, i)
    elif FORMAT == "IQ2_S":
        code = _byte(block + 2 + group) | (_bits(block + 66, 2 * group, 2) << 8)
        scale, unit = _bits(block + 74, i // 16 * 4, 4), _half(block) / 8
        sign = _bits(block + 34, i, 1)
    elif FORMAT == "IQ3_S":
        code = _byte(block + 2 + group) | (_bits(block + 66, group, 1) << 8)
        scale, sign, unit = _bits(block + 106, 4 * part, 4), _bits(block + 74, i, 1), _half(block)
    elif FORMAT == "IQ1_S":
        code = _byte(block + 2 + group) | (_bits(block + 34, 16 * part + 3 * eighth, 3) << 8)
        top = _byte(block + 35 + 2 * part) >> 4
        scale, sign, unit = top & 7, top >> 3, _half(block)
    else:  # IQ1_M, whose block's scale is spread over the tops of four 16-bit words
        high = _bits(block + 32, 4 * group, 4)
        code, sign = _byte(block + group) | ((high & 7) << 8), high >> 3
        scale = _bits(block + 48, i // 64 * 16 + i // 16 % 4 * 3, 3)
        bits = (_byte(block + 49) >> 4) | (_byte(block + 51) & 240)
        bits |= ((_byte(block + 53) >> 4) | (_byte(block + 55) & 240)) << 8
        unit = bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32)
    value = tl.load(codebook + code * GROUP + i % GROUP).to(tl.float32)
    if (FORMAT == "IQ1_S") | (FORMAT == "IQ1_M"):
        value += (1 - 2 * sign) * 0.125
    else:
        value *= 1 - 2 * sign
    return unit * (2 * scale + 1) * value


@triton.jit
def weight_in_block(
    block: tl.tensor, i: tl.tensor, codebook: tl.tensor, FORMAT: tl.constexpr
) -> tl.tensor:
    if codebook is not None:
        value = _by_codebook(block, i, codebook, FORMAT)
    elif (FORMAT == "IQ4_NL") | (FORMAT == "IQ4_XS") | (FORMAT == "MXFP4") | (FORMAT == "NVFP4"):
        value = _by_table(block, i, FORMAT)
    elif (FORMAT == "Q4_0") | (FORMAT == "Q4_1"):
        value = _nibbles(block, i, FORMAT == "Q4_1", False)
    elif (FORMAT == "Q5_0") | (FORMAT == "Q5_1"):
        value = _nibbles(block, i, FORMAT == "Q5_1", True)
    elif (FORMAT == "Q4_K") | (FORMAT == "Q5_K"):
        value = _eight_parts(block, i, FORMAT == "Q5_K")
    elif FORMAT == "Q6_K":
        value = _sixteen_parts(block, i)
    elif FORMAT == "Q8_0":
        value = _bytes_of_32(block, i)
    else:
        value = _few_bits(block, i, FORMAT)
    return value
