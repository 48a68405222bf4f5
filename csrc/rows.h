// Reading and writing AzRows: the paired, scaled, 16-bit form of a matmul's input and output.
#pragma once
#include "simd.h"

inline bool is_plain(const AzRows& x) { return !x.paired && !x.scale && !x.bias; }

// The fp32 values of one row: the row itself if that is what it holds, or else `buffer`, filled.
inline const float* read_row(const AzRows& x, int64_t row, float* buffer) {
  const int64_t width = x.width;
  if (x.dtype == AZ_F32 && is_plain(x)) return static_cast<const float*>(x.data) + row * width;
  const int64_t half = x.count / 2;
  const bool paired = x.paired;
  const float* bias = x.bias;
  const int64_t first = paired ? row % half : row, second = paired ? first + half : row;
  const float a = x.scale ? x.scale[first] : 1.0f;
  const float b = (x.scale ? x.scale[second] : 1.0f) * (row < half ? 1.0f : -1.0f);
  with_type(x.dtype, [&](auto type) {
    const auto* mean = static_cast<const decltype(type)*>(x.data) + first * width;
    const auto* difference = mean + (second - first) * width;
    for_vectors(width, AZ_BODY(c, n) {
      vf v = load(mean + c, n) * a;
      if (bias) v += load(bias + c, n);
      if (paired) v += load(difference + c, n) * b;
      store(buffer + c, v, n);
    });
  });
  return buffer;
}

// Stores values(column, n) as one row of data, over a power of two if the rows are scaled.
template <class Values>
AZ_INLINE void write_row(const AzRows& out, int64_t row, Values values) {
  const int64_t width = out.width;
  float inverse = 1.0f;
  if (out.scale) {
    vf top = splat(0x1p-100f);
    for_vectors(width, AZ_BODY(c, n) {
      top = vmax(top, as_float(as_bits(values(c, n)) & 0x7f800000u));
    });
    out.scale[row] = largest(top);
    inverse = 1.0f / out.scale[row];
  }
  with_type(out.dtype, [&](auto type) {
    auto* data = static_cast<decltype(type)*>(out.data) + row * width;
    for_vectors(width, AZ_BODY(c, n) { store(data + c, values(c, n) * inverse, n); });
  });
}

// Fills `result` with the gradient in x of y = gain * u, u = x / rms(x). Scaling x leaves u as it is,
// so the part of the gradient along u drops out. `result` may be `grad`.
AZ_INLINE void rms_norm_backward(const float* x, const float* grad, const float* gain, int64_t width,
                                 float factor, float* result) {
  vf dot{};
  for_vectors(width, AZ_BODY(c, n) { dot += load(grad + c, n) * load(gain + c, n) * load(x + c, n); });
  const float along = sum(dot) * factor * factor / width;
  for_vectors(width, AZ_BODY(c, n) {
    store(result + c, (load(grad + c, n) * load(gain + c, n) - load(x + c, n) * along) * factor, n);
  });
}

// What an RMS norm multiplies a row by.
AZ_INLINE float inverse_rms(const float* x, int64_t width, float eps) {
  vf squares{};
  for_vectors(width, AZ_BODY(c, n) {
    const vf v = load(x + c, n);
    squares += v * v;
  });
  return 1.0f / __builtin_sqrtf(sum(squares) / width + eps);
}
