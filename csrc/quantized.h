// Reading weights where they lie: bitsandbytes' two formats, GGUF's blocks, and plain floats.
//
// Each format is a function from a run of one row's weights to fp32.
#pragma once
#include "gguf_blocks.h"

constexpr int64_t kRun = 256;  // weights: GGUF's largest block

// ---- bitsandbytes: one flat run of codes, whose blocks may cross the rows

// kVec codes of 4 bits, the first in the high half of *p. Their higher bits may be anything.
AZ_INLINE vi load_nibbles(const uint8_t* p) {
#if defined(__AVX2__)
  const __m128i pairs = _mm_cvtsi64_si128(kVec == 16 ? unaligned<int64_t>(p) : unaligned<int32_t>(p));
  const __m128i codes = _mm_unpacklo_epi8(_mm_srli_epi16(pairs, 4), pairs);
  return load_bytes(reinterpret_cast<const uint8_t*>(&codes));
#else
  return vi{p[0] >> 4, p[0], p[1] >> 4, p[1]};
#endif
}

template <bool kFourBits>
AZ_INLINE void read_codes(const AzWeights& w, int64_t at, int64_t end, float* out) {
  const auto* bytes = reinterpret_cast<const int8_t*>(w.data);
  const auto* table = static_cast<const float*>(w.table);
  for (int64_t block = at / w.block; at < end; ++block) {
    const int64_t stop = std::min((block + 1) * w.block, end);
    const float scale = w.scales[block];
    if (!kFourBits || at % 2 == 0) {
      for (; at + kVec <= stop; at += kVec, out += kVec) {
        if (kFourBits) store(out, look_up(table, load_nibbles(w.data + at / 2)) * scale);
        else store(out, to_float(load_bytes(bytes + at)) * (1.0f / 127) * scale);
      }
    }
    for (; at < stop; ++at) {
      if (kFourBits) *out++ = table[w.data[at / 2] >> (at % 2 ? 0 : 4) & 15] * scale;
      else *out++ = bytes[at] * (1.0f / 127) * scale;
    }
  }
}

// ---- Any format

AZ_INLINE int64_t stored_row(const AzWeights& w, int64_t row) {
  return w.first_row + (w.order ? w.order[row] : row);
}

// `count` weights of a row, from the `first` on, which is a multiple of kRun.
inline void read_run(const AzWeights& w, int64_t row, int64_t first, int64_t count, float* out) {
  const int64_t at = stored_row(w, row) * w.inputs + first;
  if (w.format == AZ_INT8) return read_codes<false>(w, at, at + count, out);
  if (w.format == AZ_TABLE4) return read_codes<true>(w, at, at + count, out);
  if (w.format >= AZ_FLOATS) {
    return with_type(w.format - AZ_FLOATS, [&](auto type) {
      const auto* values = reinterpret_cast<const decltype(type)*>(w.data) + at;
      for_vectors(count, AZ_BODY(c, n) { store(out + c, load(values + c, n), n); });
    });
  }
  with_blocks(w.format, [&](auto type) __attribute__((always_inline)) {
    using Type = decltype(type);
    const uint8_t* block = w.data + uint64_t(at) / Type::kWeights * Type::kBytes;
    for (int64_t done = 0; done < count; done += Type::kWeights, block += Type::kBytes)
      Type::read(block, static_cast<const int8_t*>(w.table), out + done);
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
