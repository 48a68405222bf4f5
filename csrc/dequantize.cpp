// From int8 or 4-bit weights to fp32 or 16 bits: one read of the codes, and one write.
#include "parallel.h"

namespace {

typedef int8_t vb __attribute__((vector_size(kVec)));

// The values of kVec codes, from weight `at` on. In 4 bits, `at` is even.
AZ_INLINE vf values(const AzDequantize& a, int64_t at) {
  if (!a.table) {
    vb bytes;
    std::memcpy(&bytes, a.data + at, sizeof bytes);
#if defined(__AVX512F__)
    return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32((__m128i)bytes)) * (1.0f / 127);
#else
    return __builtin_convertvector(bytes, vf) * (1.0f / 127);
#endif
  }
#if defined(__AVX512F__)
  const __m128i pairs = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(a.data + at / 2));
  const __m128i codes = _mm_unpacklo_epi8(_mm_srli_epi16(pairs, 4), pairs);
  // The permutation reads only an index's four lowest bits.
  return _mm512_permutexvar_ps(_mm512_cvtepu8_epi32(codes), load(a.table));
#else
  vf found;
  AZ_UNROLL for (int i = 0; i < kVec; ++i)
    found[i] = a.table[a.data[at / 2 + i / 2] >> (i % 2 ? 0 : 4) & 15];
  return found;
#endif
}

AZ_INLINE float value(const AzDequantize& a, int64_t at) {
  if (!a.table) return int8_t(a.data[at]) * (1.0f / 127);
  return a.table[a.data[at / 2] >> (at % 2 ? 0 : 4) & 15];
}

// Weights [at, end), which `out` takes from its start.
template <class T>
void run(const AzDequantize& a, int64_t at, int64_t end, T* out) {
  for (int64_t block = at / a.block; at < end; ++block) {
    const int64_t stop = std::min((block + 1) * a.block, end);
    const float scale = a.scales[block];
    while (at < stop) {
      const bool whole = at + kVec <= stop && !(a.table && at % 2);
      if (whole) store(out, values(a, at) * scale);
      else store(out, splat(value(a, at) * scale), 1);
      at += whole ? kVec : 1, out += whole ? kVec : 1;
    }
  }
}

}  // namespace

AZ_EXPORT void az_dequantize(const AzDequantize* args) {
  const AzDequantize a = *args;
  with_type(a.dtype, [&](auto type) {
    auto* out = static_cast<decltype(type)*>(a.out);
    parallel_runs(a.count, 4 * kGrain, a.threads, [&](int64_t begin, int64_t end) {
      run(a, a.first + begin, a.first + end, out + begin);
    });
  });
}
