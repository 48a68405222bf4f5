// The commonest of GGUF's types as bytes, with no rounding: weight = code * scale + offset.
// That takes a quarter of the instructions that gguf_blocks.h needs for floats.
#pragma once
#include "gguf_blocks.h"

// A run of 256 weights. Each part of 16 has a scale and an offset. No code is negative, but Q8_0's.
struct alignas(64) Bytes {
  uint8_t codes[256];
  float factors[32];  // the scales, then the offsets
};

typedef uint8_t bytes16 __attribute__((vector_size(16)));
typedef uint8_t bytes32 __attribute__((vector_size(32)));

// From eight scales and eight offsets, each of which serves two parts.
template <class Eight>
AZ_INLINE void set_doubled(Bytes& out, Eight factors) {
  AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
    const vf some = factors(i);
    store(out.factors + 2 * i, shuffle<Zip<0>>(some, some));
    store(out.factors + 2 * i + kVec, shuffle<Zip<1>>(some, some));
  }
}

// For blocks of 32 that start with their scale. Their offset follows it, or is `zero` scales.
template <class Type, bool kHasOffset>
AZ_INLINE void set_block_factors(const uint8_t* blocks, int64_t count, float zero, Bytes& out) {
  f16 halves[16] = {};
  AZ_UNROLL for (int b = 0; b < 8; ++b) {
    if (b * 32 >= count) break;
    halves[b] = unaligned<f16>(blocks + b * Type::kBytes);
    halves[8 + b] = unaligned<f16>(blocks + b * Type::kBytes + 2 * kHasOffset);
  }
  set_doubled(out, [&](int i) { return load(halves + i) * select(iota() + i < 8, splat(1), splat(zero)); });
}

#if defined(__clang__)
#define AZ_PICK(v, ...) __builtin_shufflevector(v, v, __VA_ARGS__)
#else
#define AZ_PICK(v, ...) __builtin_shuffle(v, decltype(v){__VA_ARGS__})
#endif

// 16 in each byte whose bit is set.
AZ_INLINE bytes16 fifth_bits(const uint8_t* two) {
  typedef uint16_t pairs __attribute__((vector_size(16)));
  bytes16 spread = (bytes16)(pairs{} + unaligned<uint16_t>(two));
  spread = AZ_PICK(spread, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1);
  const bytes16 bits = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128};
  return (bytes16)((spread & bits) == bits) & 16;
}

// `count` weights from `blocks` on. `kZero` is added to signed codes. Past `count`, the scales are 0.
template <int kZero, bool kHasMinimum, bool kFiveBits>
AZ_INLINE void unpack(Nibbles<kHasMinimum, kFiveBits> type, const uint8_t* blocks, int64_t count, Bytes& out) {
  using Type = decltype(type);
  set_block_factors<Type, kHasMinimum>(blocks, count, kHasMinimum ? 1 : kFiveBits ? -16 : -8, out);
  for (int64_t at = 0; at < count; at += 32, blocks += Type::kBytes) {
    const bytes16 both = unaligned<bytes16>(blocks + Type::kBytes - 16);
    bytes16 codes[] = {both & 15, both >> 4};
    if (kFiveBits) codes[0] |= fifth_bits(blocks + Type::kBytes - 20), codes[1] |= fifth_bits(blocks + Type::kBytes - 18);
    std::memcpy(out.codes + at, codes, 16), std::memcpy(out.codes + at + 16, codes + 1, 16);
  }
}

template <int kZero>
AZ_INLINE void unpack(Q8_0, const uint8_t* blocks, int64_t count, Bytes& out) {
  set_block_factors<Q8_0, false>(blocks, count, -kZero, out);
  for (int64_t at = 0; at < count; at += 32, blocks += Q8_0::kBytes) {
    bytes32 codes;
    std::memcpy(&codes, blocks + 2, 32);
    codes += uint8_t(kZero);
    std::memcpy(out.codes + at, &codes, 32);
  }
}

template <int kZero, bool kFiveBits>
AZ_INLINE void unpack(EightParts<kFiveBits> type, const uint8_t* block, int64_t, Bytes& out) {
  set_doubled(out, [&](int i) { return type.factors(block, i); });
  bytes32 fifth, both;
  std::memcpy(&fifth, block + 16, 32);
  AZ_UNROLL for (int part = 0; part < 8; ++part) {
    std::memcpy(&both, block + type.kBytes - 128 + part / 2 * 32, 32);
    bytes32 codes = part % 2 ? both >> 4 : both & 15;
    if (kFiveBits) codes |= (bytes32)((fifth & uint8_t(1 << part)) != 0) & 16;
    std::memcpy(out.codes + 32 * part, &codes, 32);
  }
}

template <int kZero>
AZ_INLINE void unpack(Q6_K, const uint8_t* block, int64_t, Bytes& out) {
  typedef uint16_t pairs __attribute__((vector_size(32)));  // x86 shifts no single bytes
  AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
    const vf scales = to_float(load_bytes(reinterpret_cast<const int8_t*>(block + 192) + i)) * half_at(block + 208);
    store(out.factors + i, scales), store(out.factors + 16 + i, scales * -32.0f);
  }
  AZ_UNROLL for (int at = 0; at < 256; at += 32) {
    const int half = at / 128, part = at / 32 % 4;
    pairs low, high;
    std::memcpy(&low, block + 64 * half + part % 2 * 32, 32), std::memcpy(&high, block + 128 + 32 * half, 32);
    high = part < 2 ? high << (4 - 2 * part) : high >> (2 * part - 4);
    const pairs codes = (low >> part / 2 * 4 & 0x0f0f) | (high & 0x3030);
    std::memcpy(out.codes + at, &codes, 32);
  }
}

// Calls body with the format's type and returns true, if it is one of these.
template <class Body>
AZ_INLINE bool with_bytes(int64_t format, Body body) {
  switch (format) {
    case AZ_Q4_0: return body(Nibbles<false, false>{}), true;
    case AZ_Q4_1: return body(Nibbles<true, false>{}), true;
    case AZ_Q5_0: return body(Nibbles<false, true>{}), true;
    case AZ_Q5_1: return body(Nibbles<true, true>{}), true;
    case AZ_Q8_0: return body(Q8_0{}), true;
    case AZ_Q4_K: return body(EightParts<false>{}), true;
    case AZ_Q5_K: return body(EightParts<true>{}), true;
    case AZ_Q6_K: return body(Q6_K{}), true;
    default: return false;
  }
}
