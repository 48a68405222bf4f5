// GGUF's types. Each turns one block into its weights, in fp32; some need their codebook for that.
// adazeta/ops/gguf_types.py says where the bits of a block are.
#pragma once
#include "simd.h"

// kVec bytes, one in each lane.
template <class Byte>
AZ_INLINE vi load_bytes(const Byte* p) {
  constexpr bool kSigned = Byte(-1) < 0;
#if defined(__AVX512F__)
  const __m128i raw = _mm_loadu_si128(reinterpret_cast<const __m128i*>(p));
  return (vi)(kSigned ? _mm512_cvtepi8_epi32(raw) : _mm512_cvtepu8_epi32(raw));
#elif defined(__AVX2__)
  const __m128i raw = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(p));
  return (vi)(kSigned ? _mm256_cvtepi8_epi32(raw) : _mm256_cvtepu8_epi32(raw));
#else
  return vi{p[0], p[1], p[2], p[3]};
#endif
}

AZ_INLINE vf to_float(vi v) { return __builtin_convertvector(v, vf); }

template <class T>
AZ_INLINE T unaligned(const uint8_t* p) {
  T value;
  std::memcpy(&value, p, sizeof value);
  return value;
}

AZ_INLINE float half_at(const uint8_t* p) {
#if defined(__AVX2__)
  return _cvtsh_ss(unaligned<uint16_t>(p));
#else
  return decode(vh{unaligned<uint16_t>(p)}, f16{})[0];
#endif
}

// The entries of a table of 16, by the lowest four bits of each index.
AZ_INLINE vf look_up(const float* table, vi index) {
#if defined(__AVX512F__)
  return _mm512_permutexvar_ps((__m512i)index, load(table));
#elif defined(__AVX2__)
  return _mm256_blendv_ps(_mm256_permutevar8x32_ps(load(table), (__m256i)index),
                          _mm256_permutevar8x32_ps(load(table + 8), (__m256i)index), (__m256)(index << 28));
#else
  return vf{table[index[0] & 15], table[index[1] & 15], table[index[2] & 15], table[index[3] & 15]};
#endif
}

// ---- Evenly spaced values

// Q4_0, Q4_1, Q5_0 and Q5_1.
template <bool kHasMinimum, bool kFiveBits>
struct Nibbles {
  static constexpr int64_t kWeights = 32, kBytes = 18 + 2 * kHasMinimum + 4 * kFiveBits;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const float scale = half_at(block);
    const float base = kHasMinimum ? half_at(block + 2) : scale * (kFiveBits ? -16 : -8);
    const vu fifth = vu{} + (kFiveBits ? unaligned<uint32_t>(block + kBytes - 20) : 0);
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
      const vi both = load_bytes(block + kBytes - 16 + i);
      const vi own = (vi)(fifth >> (iota() + i));
      store(out + i, to_float((both & 15) | (own << 4 & 16)) * scale + base);
      store(out + i + 16, to_float(both >> 4 | (own >> 12 & 16)) * scale + base);
    }
  }
};

struct Q8_0 {
  static constexpr int64_t kWeights = 32, kBytes = 34;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const float scale = half_at(block);
    const auto* codes = reinterpret_cast<const int8_t*>(block + 2);
    AZ_UNROLL for (int i = 0; i < 32; i += kVec) store(out + i, to_float(load_bytes(codes + i)) * scale);
  }
};

// Q4_K and Q5_K: eight parts of 32 weights, each with a scale and a minimum in 6 bits.
template <bool kFiveBits>
struct EightParts {
  static constexpr int64_t kWeights = 256, kBytes = 144 + 32 * kFiveBits;
  // The scales and then the minimums, from number `first` on.
  static AZ_INLINE vf factors(const uint8_t* block, int first) {
    const auto word = [&](int i) { return unaligned<uint32_t>(block + 4 + 4 * i); };
    const uint32_t six = 0x3f3f3f3f, four = 0x0f0f0f0f, top = 0x30303030;
    const uint32_t small[4] = {word(0) & six, (word(2) & four) | (word(0) >> 2 & top),
                               word(1) & six, (word(2) >> 4 & four) | (word(1) >> 2 & top)};
    const float unit = half_at(block), least = -half_at(block + 2);
    const vf values = to_float(load_bytes(reinterpret_cast<const uint8_t*>(small) + first));
    return values * select(iota() + first < 8, splat(unit), splat(least));
  }
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    float factors[16];
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) store(factors + i, EightParts::factors(block, i));
    asm("" : "+m"(factors));  // a broadcast from memory is free, and one from a register is not
    AZ_UNROLL for (int i = 0; i < 32; i += kVec) {
      const vi fifth = kFiveBits ? load_bytes(block + 16 + i) << 4 : vi{};
      AZ_UNROLL for (int part = 0; part < 8; ++part) {
        const vi both = load_bytes(block + kBytes - 128 + part / 2 * 32 + i);
        const vi code = (part % 2 ? both >> 4 : both & 15) | (fifth >> part & 16);
        store(out + 32 * part + i, to_float(code) * factors[part] + factors[8 + part]);
      }
    }
  }
};

struct Q6_K {
  static constexpr int64_t kWeights = 256, kBytes = 210;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const float unit = half_at(block + 208);
    float scales[16];
    AZ_UNROLL for (int i = 0; i < 16; i += kVec)
      store(scales + i, to_float(load_bytes(reinterpret_cast<const int8_t*>(block + 192) + i)) * unit);
    asm("" : "+m"(scales));
    AZ_UNROLL for (int half = 0; half < 2; ++half) {
      AZ_UNROLL for (int i = 0; i < 32; i += kVec) {
        const vi high = load_bytes(block + 128 + 32 * half + i) << 4;
        AZ_UNROLL for (int part = 0; part < 4; ++part) {
          const vi both = load_bytes(block + 64 * half + part % 2 * 32 + i);
          const vi code = (part / 2 ? both >> 4 : both & 15) | (high >> 2 * part & 48);
          const int at = 128 * half + 32 * part + i;
          store(out + at, to_float(code - 32) * scales[at / 16]);
        }
      }
    }
  }
};

// The 256 codes of two bits that lie in 64 bytes. Calls body(first weight, codes).
template <class Body>
AZ_INLINE void for_two_bits(const uint8_t* bytes, Body body) {
  AZ_UNROLL for (int half = 0; half < 2; ++half) {
    AZ_UNROLL for (int i = 0; i < 32; i += kVec) {
      const vi four = load_bytes(bytes + 32 * half + i);
      AZ_UNROLL for (int part = 0; part < 4; ++part) body(128 * half + 32 * part + i, four >> 2 * part & 3);
    }
  }
}
#define AZ_CODES(at, code) [&](int at, vi code) __attribute__((always_inline))

struct Q2_K {
  static constexpr int64_t kWeights = 256, kBytes = 84;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    float scales[16], minimums[16];
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
      store(scales + i, to_float(load_bytes(block + i) & 15) * half_at(block + 80));
      store(minimums + i, to_float(load_bytes(block + i) >> 4) * -half_at(block + 82));
    }
    asm("" : "+m"(scales), "+m"(minimums));
    for_two_bits(block + 16, AZ_CODES(at, code) {
      store(out + at, to_float(code) * scales[at / 16] + minimums[at / 16]);
    });
  }
};

struct Q3_K {
  static constexpr int64_t kWeights = 256, kBytes = 110;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    uint32_t small[4];
    AZ_UNROLL for (int i = 0; i < 4; ++i)
      small[i] = (unaligned<uint32_t>(block + 96 + i % 2 * 4) >> i / 2 * 4 & 0x0f0f0f0f) |
                 (unaligned<uint32_t>(block + 104) >> 2 * i & 0x03030303) << 4;
    float scales[16];
    AZ_UNROLL for (int i = 0; i < 16; i += kVec)
      store(scales + i, to_float(load_bytes(reinterpret_cast<const uint8_t*>(small) + i) - 32) * half_at(block + 108));
    asm("" : "+m"(scales));
    for_two_bits(block + 32, AZ_CODES(at, code) {
      const vi third = load_bytes(block + at % 32) << 2 >> at / 32 & 4;
      store(out + at, to_float((code | third) - 4) * scales[at / 16]);
    });
  }
};

struct TQ2_0 {
  static constexpr int64_t kWeights = 256, kBytes = 66;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const float scale = half_at(block + 64);
    for_two_bits(block, AZ_CODES(at, code) { store(out + at, to_float(code - 1) * scale); });
  }
};

// A byte is a fraction with five digits in base 3.
struct TQ1_0 {
  static constexpr int64_t kWeights = 256, kBytes = 54;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const float scale = half_at(block + 52);
    const auto first_digit = [&](vi bytes) { return to_float(((bytes & 255) * 3 >> 8) - 1) * scale; };
    AZ_UNROLL for (int i = 0; i < 48; i += kVec) {
      vi bytes = load_bytes(block + i);
      AZ_UNROLL for (int digit = 0; digit < 5; ++digit, bytes *= 3)
        store(out + (i < 32 ? i + 32 * digit : 128 + i + 16 * digit), first_digit(bytes));
    }
    static constexpr uint8_t kPowers[] = {1, 1, 1, 1, 3, 3, 3, 3, 9, 9, 9, 9, 27, 27, 27, 27};
    const vi last = (vi)((vu{} + unaligned<uint32_t>(block + 48)) >> (iota() & 3) * 8 & 255);
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) store(out + 240 + i, first_digit(last * load_bytes(kPowers + i)));
  }
};

// Q1_0 and Q2_0: a scale, and 128 bits of codes in their order.
template <int kBits>
struct Plain {
  static constexpr int64_t kWeights = 128 / kBits, kBytes = 18;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const float scale = half_at(block);
    AZ_UNROLL for (int i = 0; i < kWeights; i += kVec) {
      const vu word = vu{} + unaligned<uint32_t>(block + 2 + i * kBits / 32 * 4);
      const vi code = (vi)(word >> (iota() * kBits + i * kBits % 32) & ((1 << kBits) - 1));
      store(out + i, to_float(code * (3 - kBits) - 1) * scale);
    }
  }
};

// ---- Four bits, which index a table

constexpr float kNonLinear[] = {-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113};
constexpr float kTwiceFp4[] = {0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12};

// 32 weights from 16 bytes.
AZ_INLINE void read_by_table(const uint8_t* bytes, const float* table, float scale, float* out) {
  AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
    const vi both = load_bytes(bytes + i);
    store(out + i, look_up(table, both) * scale);
    store(out + i + 16, look_up(table, both >> 4) * scale);
  }
}

struct IQ4_NL {
  static constexpr int64_t kWeights = 32, kBytes = 18;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    read_by_table(block + 2, kNonLinear, half_at(block), out);
  }
};

struct IQ4_XS {
  static constexpr int64_t kWeights = 256, kBytes = 136;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const uint32_t high = unaligned<uint16_t>(block + 2), low = unaligned<uint32_t>(block + 4);
    const float unit = half_at(block);
    AZ_UNROLL for (int part = 0; part < 8; ++part) {
      const int scale = int((low >> 4 * part & 15) | (high >> 2 * part & 3) << 4) - 32;
      read_by_table(block + 8 + 16 * part, kNonLinear, unit * scale, out + 32 * part);
    }
  }
};

struct MXFP4 {
  static constexpr int64_t kWeights = 32, kBytes = 17;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    const uint32_t exponent = block[0];  // the scale is 2^(exponent - 128)
    const uint32_t bits = exponent < 2 ? 0x200000u << exponent : (exponent - 1) << 23;
    read_by_table(block + 1, kTwiceFp4, unaligned<float>(reinterpret_cast<const uint8_t*>(&bits)), out);
  }
};

struct NVFP4 {
  static constexpr int64_t kWeights = 64, kBytes = 36;
  static AZ_INLINE void read(const uint8_t* block, const int8_t*, float* out) {
    AZ_UNROLL for (int part = 0; part < 4; ++part) {
      const int exponent = block[part] >> 3 & 15, mantissa = block[part] & 7;
      const int units = block[part] == 127 ? 0 : exponent ? (8 + mantissa) << exponent : 2 * mantissa;
      const uint64_t both = unaligned<uint64_t>(block + 4 + 8 * part), codes[] = {both, both >> 4};
      AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
        const vi code = load_bytes(reinterpret_cast<const uint8_t*>(codes) + i);
        store(out + 16 * part + i, look_up(kTwiceFp4, code) * (units * 0x1p-11f));
      }
    }
  }
};

// ---- Codebooks: a code stands for four weights, or for eight

// `entry(group)` indexes the codebook. `signs(i)` has a bit for each of the 32 weights from the
// i-th on, and `scale(i)` serves 16. With kDelta, the signs are not the values' but those of an
// eighth that is added to them.
template <int kGroup, bool kDelta = false, class Entry, class Signs, class Scale>
AZ_INLINE void read_by_codebook(const int8_t* codebook, Entry entry, Signs signs, Scale scale, float* out) {
  alignas(64) int8_t values[256];
  AZ_UNROLL for (int group = 0; group < 256 / kGroup; ++group)
    std::memcpy(values + kGroup * group, codebook + kGroup * entry(group), kGroup);
  asm("" : "+m"(values));  // or the compiler gathers each vector by many insertions
  AZ_UNROLL for (int first = 0; first < 256; first += 32) {
    const vu bits = vu{} + signs(first);
    AZ_UNROLL for (int i = 0; i < 32; i += kVec) {
      const vu sign = bits << (31 - i - iota()) & 0x80000000u;
      const vf value = to_float(load_bytes(values + first + i));
      const vf signed_value = kDelta ? value + as_float(as_bits(splat(0.125f)) | sign) : as_float(as_bits(value) ^ sign);
      store(out + first + i, signed_value * scale(first + i / 16 * 16));
    }
  }
}
#define AZ_OF(i, value) [&](int i) __attribute__((always_inline)) { return value; }

// Each byte holds seven signs. Its eighth makes the number of minus signs even.
AZ_INLINE uint32_t with_parity(uint32_t bytes) {
  uint32_t parity = bytes ^ bytes << 4;
  parity ^= parity << 2, parity ^= parity << 1;
  return bytes | (parity & 0x80808080u);
}

// From four fields of seven bits, end to end.
AZ_INLINE uint32_t signs_of_28_bits(uint32_t word) {
  return with_parity((word & 0x7f) | (word << 1 & 0x7f00) | (word << 2 & 0x7f0000) | (word << 3 & 0x7f000000));
}

AZ_INLINE int nibble(const uint8_t* bytes, int i) { return bytes[i / 2] >> i % 2 * 4 & 15; }

struct IQ2_XXS {
  static constexpr int64_t kWeights = 256, kBytes = 66;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const float unit = half_at(block) / 8;
    const auto word = AZ_OF(i, unaligned<uint32_t>(block + 6 + i / 32 * 8));
    read_by_codebook<8>(codebook, AZ_OF(group, block[2 + group / 4 * 8 + group % 4]),
                        AZ_OF(i, signs_of_28_bits(word(i))), AZ_OF(i, unit * int(1 + 2 * (word(i) >> 28))), out);
  }
};

struct IQ2_XS {
  static constexpr int64_t kWeights = 256, kBytes = 74;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const float unit = half_at(block) / 8;
    const auto signs = [&](int i) __attribute__((always_inline)) {
      uint64_t fields = unaligned<uint64_t>(block + 2 + i / 4) >> 9 & 0x007f007f007f007f;
      fields = (fields | fields >> 8) & 0x0000ffff0000ffff;
      return with_parity(uint32_t(fields | fields >> 16));
    };
    read_by_codebook<8>(codebook, AZ_OF(group, unaligned<uint16_t>(block + 2 + 2 * group) & 511), signs,
                        AZ_OF(i, unit * (1 + 2 * nibble(block + 66, i / 16))), out);
  }
};

struct IQ2_S {
  static constexpr int64_t kWeights = 256, kBytes = 82;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const float unit = half_at(block) / 8;
    read_by_codebook<8>(codebook, AZ_OF(group, block[2 + group] | (block[66 + group / 4] >> group % 4 * 2 & 3) << 8),
                        AZ_OF(i, unaligned<uint32_t>(block + 34 + i / 8)),
                        AZ_OF(i, unit * (1 + 2 * nibble(block + 74, i / 16))), out);
  }
};

struct IQ3_XXS {
  static constexpr int64_t kWeights = 256, kBytes = 98;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const float unit = half_at(block) / 4;
    const auto word = AZ_OF(i, unaligned<uint32_t>(block + 66 + i / 32 * 4));
    read_by_codebook<4>(codebook, AZ_OF(group, block[2 + group]), AZ_OF(i, signs_of_28_bits(word(i))),
                        AZ_OF(i, unit * int(1 + 2 * (word(i) >> 28))), out);
  }
};

struct IQ3_S {
  static constexpr int64_t kWeights = 256, kBytes = 110;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const float unit = half_at(block);
    read_by_codebook<4>(codebook, AZ_OF(group, block[2 + group] | (block[66 + group / 8] >> group % 8 & 1) << 8),
                        AZ_OF(i, unaligned<uint32_t>(block + 74 + i / 8)),
                        AZ_OF(i, unit * (1 + 2 * nibble(block + 106, i / 32))), out);
  }
};

struct IQ1_S {
  static constexpr int64_t kWeights = 256, kBytes = 50;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const float unit = half_at(block);
    const auto word = AZ_OF(i, int(unaligned<uint16_t>(block + 34 + i / 32 * 2)));
    read_by_codebook<8, true>(codebook, AZ_OF(group, block[2 + group] | (word(8 * group) >> group % 4 * 3 & 7) << 8),
                              AZ_OF(i, uint32_t(-(word(i) >> 15))), AZ_OF(i, unit * (1 + 2 * (word(i) >> 12 & 7))), out);
  }
};

struct IQ1_M {
  static constexpr int64_t kWeights = 256, kBytes = 56;
  static AZ_INLINE void read(const uint8_t* block, const int8_t* codebook, float* out) {
    const auto word = AZ_OF(i, int(unaligned<uint16_t>(block + 48 + 2 * i)));
    const uint16_t bits = word(0) >> 12 | word(1) >> 12 << 4 | word(2) >> 12 << 8 | word(3) >> 12 << 12;
    const float unit = half_at(reinterpret_cast<const uint8_t*>(&bits));
    const auto signs = [&](int i) __attribute__((always_inline)) {
      const uint32_t nibbles = unaligned<uint16_t>(block + 32 + i / 16);
      return ((nibbles >> 3 & 1) | (nibbles << 1 & 0x100) | (nibbles << 5 & 0x10000) | (nibbles << 9 & 0x1000000)) * 255;
    };
    read_by_codebook<8, true>(codebook, AZ_OF(group, block[group] | (nibble(block + 32, group) & 7) << 8), signs,
                              AZ_OF(i, unit * (1 + 2 * (word(i / 64) >> i / 16 % 4 * 3 & 7))), out);
  }
};

// Calls body with a value of a GGUF format's type.
template <class Body>
AZ_INLINE void with_blocks(int64_t format, Body body) {
  switch (format) {
    case AZ_Q4_0: return body(Nibbles<false, false>{});
    case AZ_Q4_1: return body(Nibbles<true, false>{});
    case AZ_Q5_0: return body(Nibbles<false, true>{});
    case AZ_Q5_1: return body(Nibbles<true, true>{});
    case AZ_Q4_K: return body(EightParts<false>{});
    case AZ_Q5_K: return body(EightParts<true>{});
    case AZ_Q1_0: return body(Plain<1>{});
    case AZ_Q2_0: return body(Plain<2>{});
    case AZ_Q8_0: return body(Q8_0{});
    case AZ_Q2_K: return body(Q2_K{});
    case AZ_Q3_K: return body(Q3_K{});
    case AZ_Q6_K: return body(Q6_K{});
    case AZ_TQ1_0: return body(TQ1_0{});
    case AZ_TQ2_0: return body(TQ2_0{});
    case AZ_IQ4_NL: return body(IQ4_NL{});
    case AZ_IQ4_XS: return body(IQ4_XS{});
    case AZ_MXFP4: return body(MXFP4{});
    case AZ_NVFP4: return body(NVFP4{});
    case AZ_IQ2_XXS: return body(IQ2_XXS{});
    case AZ_IQ2_XS: return body(IQ2_XS{});
    case AZ_IQ2_S: return body(IQ2_S{});
    case AZ_IQ3_XXS: return body(IQ3_XXS{});
    case AZ_IQ3_S: return body(IQ3_S{});
    case AZ_IQ1_S: return body(IQ1_S{});
    case AZ_IQ1_M: return body(IQ1_M{});
  }
}
