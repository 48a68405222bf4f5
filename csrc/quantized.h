// Reading quantized weights where they lie: bitsandbytes' two formats, and GGUF's blocks.
//
// Each format is a function from a run of one row's weights to fp32. See kernels/gguf_blocks.py
// for where the bits of a GGUF block are.
#pragma once
#include "simd.h"

constexpr int64_t kRun = 256;  // weights: GGUF's largest block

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

// ---- GGUF: each type turns one block into its weights

// Q4_0, Q4_1, Q5_0 and Q5_1.
template <bool kHasMinimum, bool kFiveBits>
struct Nibbles {
  static constexpr int64_t kWeights = 32, kBytes = 18 + 2 * kHasMinimum + 4 * kFiveBits;
  static AZ_INLINE void read(const uint8_t* block, float* out) {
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
  static AZ_INLINE void read(const uint8_t* block, float* out) {
    const float scale = half_at(block);
    const auto* codes = reinterpret_cast<const int8_t*>(block + 2);
    AZ_UNROLL for (int i = 0; i < 32; i += kVec) store(out + i, to_float(load_bytes(codes + i)) * scale);
  }
};

// Q4_K and Q5_K: eight parts of 32 weights, each with a scale and a minimum in 6 bits.
template <bool kFiveBits>
struct EightParts {
  static constexpr int64_t kWeights = 256, kBytes = 144 + 32 * kFiveBits;
  static AZ_INLINE void read(const uint8_t* block, float* out) {
    const auto word = [&](int i) { return unaligned<uint32_t>(block + 4 + 4 * i); };
    const uint32_t six = 0x3f3f3f3f, four = 0x0f0f0f0f, top = 0x30303030;
    const uint32_t small[4] = {word(0) & six, (word(2) & four) | (word(0) >> 2 & top),
                               word(1) & six, (word(2) >> 4 & four) | (word(1) >> 2 & top)};
    const float unit = half_at(block), least = -half_at(block + 2);
    float factors[16];  // the scales, then the minimums
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
      const vf values = to_float(load_bytes(reinterpret_cast<const uint8_t*>(small) + i));
      store(factors + i, values * select(iota() + i < 8, splat(unit), splat(least)));
    }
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
  static AZ_INLINE void read(const uint8_t* block, float* out) {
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

// ---- bitsandbytes: one flat run of codes, whose blocks may cross the rows

// The values of kVec 4-bit codes, the first in the high half of *p.
AZ_INLINE vf look_up(const float* table, const uint8_t* p) {
#if defined(__AVX2__)
  const __m128i pairs = _mm_cvtsi64_si128(kVec == 16 ? unaligned<int64_t>(p) : unaligned<int32_t>(p));
  const __m128i codes = _mm_unpacklo_epi8(_mm_srli_epi16(pairs, 4), pairs);
  // The permutations read only an index's lowest bits.
#if defined(__AVX512F__)
  return _mm512_permutexvar_ps(_mm512_cvtepu8_epi32(codes), load(table));
#else
  const __m256i index = _mm256_cvtepu8_epi32(codes);
  return _mm256_blendv_ps(_mm256_permutevar8x32_ps(load(table), index),
                          _mm256_permutevar8x32_ps(load(table + 8), index),
                          (__m256)_mm256_slli_epi32(index, 28));
#endif
#else
  return vf{table[p[0] >> 4], table[p[0] & 15], table[p[1] >> 4], table[p[1] & 15]};
#endif
}

template <bool kFourBits>
AZ_INLINE void read_codes(const AzWeights& w, int64_t at, int64_t end, float* out) {
  const auto* bytes = reinterpret_cast<const int8_t*>(w.data);
  for (int64_t block = at / w.block; at < end; ++block) {
    const int64_t stop = std::min((block + 1) * w.block, end);
    const float scale = w.scales[block];
    if (!kFourBits || at % 2 == 0) {
      for (; at + kVec <= stop; at += kVec, out += kVec) {
        if (kFourBits) store(out, look_up(w.table, w.data + at / 2) * scale);
        else store(out, to_float(load_bytes(bytes + at)) * (1.0f / 127) * scale);
      }
    }
    for (; at < stop; ++at) {
      if (kFourBits) *out++ = w.table[w.data[at / 2] >> (at % 2 ? 0 : 4) & 15] * scale;
      else *out++ = bytes[at] * (1.0f / 127) * scale;
    }
  }
}

// ---- Any format

// Calls body with a value of a GGUF format's type.
template <class Body>
AZ_INLINE void with_blocks(int64_t format, Body body) {
  switch (format) {
    case AZ_Q4_0: return body(Nibbles<false, false>{});
    case AZ_Q4_1: return body(Nibbles<true, false>{});
    case AZ_Q5_0: return body(Nibbles<false, true>{});
    case AZ_Q5_1: return body(Nibbles<true, true>{});
    case AZ_Q8_0: return body(Q8_0{});
    case AZ_Q4_K: return body(EightParts<false>{});
    case AZ_Q5_K: return body(EightParts<true>{});
    case AZ_Q6_K: return body(Q6_K{});
  }
}

AZ_INLINE int64_t stored_row(const AzWeights& w, int64_t row) { return w.order ? w.order[row] : row; }

// `count` weights of a row, from the `first` on, which is a multiple of kRun.
inline void read_run(const AzWeights& w, int64_t row, int64_t first, int64_t count, float* out) {
  const int64_t at = stored_row(w, row) * w.inputs + first;
  if (w.format == AZ_INT8) return read_codes<false>(w, at, at + count, out);
  if (w.format == AZ_TABLE4) return read_codes<true>(w, at, at + count, out);
  with_blocks(w.format, [&](auto type) __attribute__((always_inline)) {
    using Type = decltype(type);
    const uint8_t* block = w.data + uint64_t(at) / Type::kWeights * Type::kBytes;
    for (int64_t done = 0; done < count; done += Type::kWeights, block += Type::kBytes)
      Type::read(block, out + done);
  });
}

// Runs that will be read next. Fetched all at once, they would stall whoever asks; so a few are
// fetched between two spells of arithmetic.
class Upcoming {
 public:
  void add(const AzWeights& w, int64_t row, int64_t first) {
    runs_[count_++] = {w.data + (stored_row(w, row) * w.inputs + first) * w.run_bytes / kRun, w.run_bytes};
  }
  AZ_INLINE void fetch(int64_t runs) {
    for (; runs > 0 && done_ < count_; --runs, ++done_)
      for (int64_t at = 0; at < runs_[done_].bytes + 63; at += 64)
        __builtin_prefetch(runs_[done_].start + at, 0, 2);
  }
  void clear() { done_ = count_ = 0; }

 private:
  struct { const uint8_t* start; int64_t bytes; } runs_[kRun];
  int64_t done_ = 0, count_ = 0;
};
