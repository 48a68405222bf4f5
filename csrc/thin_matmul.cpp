// out = x W^T for a few rows of x, as in decoding, where reading the weights is the cost.
//
// These are plain dot products, on the weights where they lie. While a strip of outputs goes over
// the rows, the weights of later strips are fetched from memory.
#include "parallel.h"

namespace {

constexpr int64_t kStrip = 4;             // outputs at once
constexpr int64_t kRows = kVec / kStrip;  // rows at once, so that their sums fill one vector
constexpr int64_t kAhead = 2;             // strips

// Element i of the result is the sum of v[i].
AZ_INLINE vf sums_of(vf (&v)[kVec]) {
  AZ_UNROLL for (int half = kVec / 2; half > 0; half /= 2) {
    AZ_UNROLL for (int i = 0; i < half; ++i)
      v[i] = shuffle<Zip<0>>(v[i], v[i + half]) + shuffle<Zip<1>>(v[i], v[i + half]);
  }
  return v[0];
}

// Rows and outputs past the end repeat the last.
template <class T>
void multiply_strip(const AzMatmul& a, int64_t first) {
  const T *weight = static_cast<const T*>(a.weight), *w[kStrip];
  for (int i = 0; i < kStrip; ++i) w[i] = weight + std::min(first + i, a.outputs - 1) * a.inputs;
  const char* ahead = reinterpret_cast<const char*>(weight + (first + kAhead * kStrip) * a.inputs);
  const int64_t pace = ceil_div(kStrip * kVec * sizeof(T), ceil_div(a.rows, kRows));

  for (int64_t row = 0; row < a.rows; row += kRows) {
    const float* x[kRows];
    for (int r = 0; r < kRows; ++r) x[r] = a.x + std::min(row + r, a.rows - 1) * a.inputs;
    vf acc[kVec] = {};
    for_vectors(a.inputs, AZ_BODY(c, n) {
      for (int64_t at = 0; at < pace; at += 64) __builtin_prefetch(ahead + at, 0, 2);
      ahead += pace;
      vf weights[kStrip];
      AZ_UNROLL for (int i = 0; i < kStrip; ++i) weights[i] = load(w[i] + c, n);
      AZ_UNROLL for (int r = 0; r < kRows; ++r) {
        const vf inputs = load(x[r] + c, n);
        AZ_UNROLL for (int i = 0; i < kStrip; ++i) acc[r * kStrip + i] += inputs * weights[i];
      }
    });
    float sums[kVec];
    store(sums, sums_of(acc));
    for (int64_t r = 0; r < std::min(kRows, a.rows - row); ++r) {
      float* out = a.out + (row + r) * a.out_stride + first;
      if (first + kStrip <= a.outputs) std::memcpy(out, sums + r * kStrip, sizeof(float[kStrip]));
      else std::copy_n(sums + r * kStrip, a.outputs - first, out);
    }
  }
}

}  // namespace

// For weights that are not transposed.
AZ_EXPORT void az_thin_matmul(const AzMatmul* args) {
  const AzMatmul& a = *args;
  const int64_t strips = ceil_div(a.outputs, kStrip), grain = kGrain / (kStrip * a.inputs);
  with_type(a.dtype, [&](auto type) {
    parallel_runs(strips, grain, a.threads, [&](int64_t begin, int64_t end) {
      for (int64_t strip = begin; strip < end; ++strip)
        multiply_strip<decltype(type)>(a, strip * kStrip);
    });
  });
}
