// From three TT cores to the thin factor that they stand for, as [rank, stride] with zero padding.
#pragma once
#include "simd.h"

// c[m, n] = a[m, k] b[k, n], all dense.
inline void small_matmul(const float* a, const float* b, float* c, int64_t m, int64_t k, int64_t n) {
  constexpr int kRows = 8;
  for_vectors(n, AZ_BODY(column, count) {
    for (int64_t row = 0; row < m; row += kRows) {
      vf acc[kRows] = {};
      const float* rows[kRows];
      AZ_UNROLL for (int i = 0; i < kRows; ++i) rows[i] = a + std::min(row + i, m - 1) * k;
      for (int64_t s = 0; s < k; ++s) {
        const vf v = load(b + s * n + column, count);
        AZ_UNROLL for (int i = 0; i < kRows; ++i) acc[i] += rows[i][s] * v;
      }
      AZ_UNROLL for (int i = 0; i < kRows; ++i)
        if (row + i < m) store(c + (row + i) * n + column, acc[i], count);
    }
  });
}

struct Side {
  const float* cores[3];
  const int64_t* modes;
  int64_t width, rank;

  int64_t stride() const { return round_up(modes[0] * modes[1] * modes[2], 16) + 16; }
  int64_t work_size() const { return (modes[0] * modes[1] + modes[2]) * rank; }

  // Cores [1, k, r], [r, k, r], [r, k, r]: the last rank is the factor's.
  void contract_inputs(float* factor, float* work) const {
    const int64_t pairs = modes[0] * modes[1], k = modes[2];
    float* slice = work + pairs * rank;
    small_matmul(cores[0], cores[1], work, modes[0], rank, modes[1] * rank);
    for (int64_t r = 0; r < rank; ++r) {
      for (int64_t i = 0; i < rank * k; ++i) slice[i] = cores[2][i * rank + r];
      finish(work, slice, factor + r * stride());
    }
  }

  // Cores [r, k, r], [r, k, r], [r, k, 1]: the first rank is the factor's.
  void contract_outputs(float* factor, float* work) const {
    for (int64_t r = 0; r < rank; ++r) {
      small_matmul(cores[0] + r * modes[0] * rank, cores[1], work, modes[0], rank, modes[1] * rank);
      finish(work, cores[2], factor + r * stride());
    }
  }

  void finish(const float* pairs, const float* last, float* row) const {
    small_matmul(pairs, last, row, modes[0] * modes[1], rank, modes[2]);
    std::fill(row + width, row + round_up(width, kVec), 0.0f);
  }
};
