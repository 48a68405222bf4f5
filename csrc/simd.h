// One vector type for every build. The kernels are written once against it and compiled per
// instruction set; intrinsics appear only where the compiler's own lowering is poor.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>

#include "api.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define AZ_INLINE inline __attribute__((always_inline))
#define AZ_UNROLL _Pragma("GCC unroll 32")

#if defined(__AVX512F__)
constexpr int64_t kVec = 16;
#elif defined(__AVX2__)
constexpr int64_t kVec = 8;
#else
constexpr int64_t kVec = 4;
#endif
constexpr bool kManyRegisters = kVec == 16;  // 32 of them, against 16

typedef float vf __attribute__((vector_size(4 * kVec)));
typedef int32_t vi __attribute__((vector_size(4 * kVec)));
typedef uint32_t vu __attribute__((vector_size(4 * kVec)));
typedef uint16_t vh __attribute__((vector_size(2 * kVec)));

struct bf16 { uint16_t bits; };
struct f16 { uint16_t bits; };

// Calls body with a value of the element type that `dtype` names.
template <class Body>
AZ_INLINE void with_type(int64_t dtype, Body body) {
  if (dtype == AZ_F32) body(float{});
  else if (dtype == AZ_BF16) body(bf16{});
  else body(f16{});
}

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

AZ_INLINE vf splat(float x) { return x - vf{}; }
AZ_INLINE vf as_float(vu x) { return (vf)x; }
AZ_INLINE vu as_bits(vf x) { return (vu)x; }
AZ_INLINE vf signed_to_float(vu x) { return __builtin_convertvector((vi)x, vf); }
AZ_INLINE vf select(vi mask, vf a, vf b) { return mask ? a : b; }
AZ_INLINE vf vmax(vf a, vf b) { return select(a > b, a, b); }  // b if either is NaN
AZ_INLINE vf vmin(vf a, vf b) { return select(a < b, a, b); }  // b if either is NaN
AZ_INLINE vf magnitude(vf v) { return as_float(as_bits(v) & 0x7fffffff); }

// ---- Shuffles and reductions

template <class Pick, size_t... I>
AZ_INLINE vf shuffle(vf a, vf b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pick::at(I)...);
#else
  return __builtin_shuffle(a, b, vi{Pick::at(I)...});
#endif
}
template <class Pick>
AZ_INLINE vf shuffle(vf a, vf b) { return shuffle<Pick>(a, b, std::make_index_sequence<kVec>{}); }

template <int Half>
struct Zip { static constexpr int at(int i) { return Half * kVec / 2 + i / 2 + i % 2 * kVec; } };
template <int Distance>
struct Swap { static constexpr int at(int i) { return i ^ Distance; } };

// Transposes the N x kVec matrix in v, and lays the result out row by row.
template <int N>
AZ_INLINE void interleave(vf (&v)[N]) {
  AZ_UNROLL for (int round = 0; round < __builtin_ctz(N); ++round) {
    vf next[N];
    AZ_UNROLL for (int i = 0; i < N / 2; ++i) {
      next[2 * i] = shuffle<Zip<0>>(v[i], v[i + N / 2]);
      next[2 * i + 1] = shuffle<Zip<1>>(v[i], v[i + N / 2]);
    }
    AZ_UNROLL for (int i = 0; i < N; ++i) v[i] = next[i];
  }
}

template <int Distance = kVec / 2, class Op>
AZ_INLINE float reduce(vf v, Op op) {
  if constexpr (Distance == 0) return v[0];
  else return reduce<Distance / 2>(op(v, shuffle<Swap<Distance>>(v, v)), op);
}
AZ_INLINE float sum(vf v) { return reduce(v, [](vf a, vf b) { return a + b; }); }
AZ_INLINE float largest(vf v) { return reduce(v, [](vf a, vf b) { return vmax(a, b); }); }

AZ_INLINE vu iota() {
  vu v;
  AZ_UNROLL for (int i = 0; i < kVec; ++i) v[i] = i;
  return v;
}

// ---- Loads and stores: memory holds any element type, registers hold fp32

AZ_INLINE vu widen(vh h) {
#if defined(__AVX512F__)
  return (vu)_mm512_cvtepu16_epi32((__m256i)h);
#elif defined(__AVX2__)
  return (vu)_mm256_cvtepu16_epi32((__m128i)h);
#else
  return __builtin_convertvector(h, vu);
#endif
}

AZ_INLINE vf decode(vf v, float) { return v; }
AZ_INLINE vf decode(vh h, bf16) { return as_float(widen(h) << 16); }
AZ_INLINE vf decode(vh h, f16) {
#if defined(__AVX512F__)
  return _mm512_cvtph_ps((__m256i)h);
#elif defined(__AVX2__)
  return _mm256_cvtph_ps((__m128i)h);
#else
  vu bits = widen(h), magnitude = (bits & 0x7fff) << 13;
  vf value = select(magnitude >= 0x0f800000u, as_float(magnitude | 0x7f800000u),
                    as_float(magnitude) * 0x1p112f);
  return as_float(as_bits(value) | (bits & 0x8000) << 16);
#endif
}

// Both narrowings round to nearest even, as torch does.
AZ_INLINE vf encode(vf v, float) { return v; }
AZ_INLINE vh encode(vf v, bf16) {
  vu bits = as_bits(v);
  vu rounded = v == v ? bits + 0x7fff + (bits >> 16 & 1) : vu{} + 0x7fc00000u;
  return __builtin_convertvector(rounded >> 16, vh);
}
AZ_INLINE vh encode(vf v, f16) {
#if defined(__AVX512F__)
  return (vh)_mm512_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT);
#elif defined(__AVX2__)
  return (vh)_mm256_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT);
#else
  vu bits = as_bits(v) & 0x7fffffffu;
  vu normal = (bits - 0x38000000u + 0xfff + (bits >> 13 & 1)) >> 13;
  vu subnormal = as_bits(as_float(bits) + 0.5f) - 0x3f000000u;
  vu half = bits < 0x38800000u ? subnormal : normal;
  half = bits >= 0x47800000u ? vu{} + 0x7c00 : half;
  half = bits > 0x7f800000u ? vu{} + 0x7e00 : half;
  return __builtin_convertvector(half | (as_bits(v) >> 16 & 0x8000), vh);
#endif
}

template <class T>
using Raw = decltype(encode(vf{}, T{}));

template <class T>
AZ_INLINE vf load(const T* p) {
  Raw<T> raw;
  std::memcpy(&raw, p, sizeof raw);
  return decode(raw, T{});
}

template <class T>
AZ_INLINE void store(T* p, vf v) {
  Raw<T> raw = encode(v, T{});
  std::memcpy(static_cast<void*>(p), &raw, sizeof raw);
}

// The first n elements, where n > 0 may exceed kVec; a short load fills with zeros.
template <class T>
AZ_INLINE vf load(const T* p, int64_t n) {
  if (n >= kVec) return load(p);
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps((1u << n) - 1, p);
  else return decode((vh)_mm256_maskz_loadu_epi16((1u << n) - 1, p), T{});
#else
#if defined(__AVX2__)
  if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(p, (__m256i)(iota() < uint32_t(n)));
#endif
  T part[kVec] = {};
  std::copy_n(p, n, part);
  return load(part);
#endif
}

template <class T>
AZ_INLINE void store(T* p, vf v, int64_t n) {
  if (n >= kVec) return store(p, v);
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(p, (1u << n) - 1, v);
  else _mm256_mask_storeu_epi16(p, (1u << n) - 1, (__m256i)encode(v, T{}));
#else
  T part[kVec];
  store(part, v);
  std::copy_n(part, n, p);
#endif
}

// Calls body(column, n) over a row. In all calls but the last, n is the constant kVec.
template <class Body>
AZ_INLINE void for_vectors(int64_t width, Body body) {
  int64_t c = 0;
  for (; c + kVec <= width; c += kVec) body(c, std::integral_constant<int64_t, kVec>{});
  if (c < width) body(c, width - c);
}
#define AZ_BODY(c, n) [&](int64_t c, auto n) __attribute__((always_inline))

// ---- Arithmetic

AZ_INLINE vf square_root(vf v) {
#if defined(__AVX512F__)
  return _mm512_sqrt_ps(v);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(v);
#else
  AZ_UNROLL for (int i = 0; i < kVec; ++i) v[i] = __builtin_sqrtf(v[i]);
  return v;
#endif
}

AZ_INLINE void multiply_wide(vu a, uint32_t b, vu& high, vu& low) {
#if defined(__AVX512F__)
  __m512i m = _mm512_set1_epi32(b), even = _mm512_mul_epu32((__m512i)a, m);
  __m512i odd = _mm512_mul_epu32(_mm512_srli_epi64((__m512i)a, 32), m);
  high = (vu)_mm512_mask_shuffle_epi32(odd, 0x5555, even, _MM_PERM_CDAB);
  low = (vu)_mm512_mask_shuffle_epi32(even, 0xaaaa, odd, _MM_PERM_CDAB);
#elif defined(__AVX2__)
  __m256i m = _mm256_set1_epi32(b), even = _mm256_mul_epu32((__m256i)a, m);
  __m256i odd = _mm256_mul_epu32(_mm256_srli_epi64((__m256i)a, 32), m);
  high = (vu)_mm256_blend_epi32(_mm256_srli_epi64(even, 32), odd, 0xaa);
  low = (vu)_mm256_blend_epi32(even, _mm256_slli_epi64(odd, 32), 0xaa);
#else
  AZ_UNROLL for (int i = 0; i < kVec; ++i) high[i] = uint64_t(a[i]) * b >> 32;
  low = a * b;
#endif
}

// 2^x to within an ulp or two. It is 0 from -100 down, which keeps its products clear of slow
// subnormals, and it saturates at 2^126.
AZ_INLINE vf power_of_two(vf x) {
  vf clamped = vmin(splat(126), vmax(splat(-100), x));
  vf shifted = clamped + 0x1.8p23f;  // leaves the nearest integer in the low bits
  vf f = clamped - (shifted - 0x1.8p23f), p = splat(0.00015461445f);
  for (float c : {0.0013400428f, 0.009618057f, 0.05550327f, 0.2402265f, 0.6931472f, 1.0f})
    p = p * f + c;
  return select(x <= -100.0f, vf{}, p * as_float((as_bits(shifted) + 127) << 23));
}
constexpr float kLog2E = 1.44269504f;
