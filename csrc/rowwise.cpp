// What stands between two matmuls, in one pass: unpair, RMS norm, a gate or a sum, pair.
#include "parallel.h"
#include "rows.h"

namespace {

// Applies the op to one row. Returns where the result is: `result`, or for a copy maybe elsewhere.
const float* apply(const AzRowwise& a, int64_t row, float* buffer, float* result) {
  if (a.op == AZ_COPY) return read_row(a.x, row, result);
  const int64_t width = a.out.width;
  const float* x = read_row(a.x, row, buffer);
  if (a.op == AZ_ADD) {  // `result` is the output's own row
    for_vectors(width, AZ_BODY(c, n) { store(result + c, load(result + c, n) + load(x + c, n), n); });
  } else if (a.op == AZ_RMS_NORM) {
    const float factor = inverse_rms(x, width, a.eps);
    const float* weight = a.weight;
    for_vectors(width, AZ_BODY(c, n) {
      store(result + c, load(x + c, n) * factor * load(weight + c, n), n);
    });
  } else {
    // Both gates are x * sigmoid(linear * x + cubic * x^3). GELU's is its tanh form.
    const bool gelu = a.op == AZ_GEGLU;
    const float linear = -kLog2E * (gelu ? 1.5957691216f : 1.0f), cubic = gelu * linear * 0.044715f;
    for_vectors(width, AZ_BODY(c, n) {
      __builtin_prefetch(x + 2 * width + c);
      __builtin_prefetch(x + 3 * width + c);
      const vf gate = load(x + c, n), up = load(x + width + c, n);
      const vf exponent = gate * (linear + cubic * gate * gate);
      store(result + c, gate * up / (1.0f + power_of_two(exponent)), n);
    });
  }
  return result;
}

}  // namespace

AZ_EXPORT void az_rowwise(const AzRowwise* args) {
  const AzRowwise& a = *args;
  const int64_t width = a.out.width, padded = round_up(a.x.width, 16);
  const int64_t items = a.out.paired ? a.out.count / 2 : a.out.count;
  const bool direct = a.out.dtype == AZ_F32 && is_plain(a.out);
  parallel_runs(items, kGrain / width, a.threads, [&](int64_t begin, int64_t end) {
    float *buffer = scratch(3 * padded), *first = buffer + padded, *second = first + padded;
    for (int64_t row = begin; row < end; ++row) {
      float* target = direct ? static_cast<float*>(a.out.data) + row * width : first;
      const float* plus = apply(a, row, buffer, target);
      if (a.out.paired) {
        const float* minus = apply(a, row + items, buffer, second);
        write_row(a.out, row, AZ_BODY(c, n) {
          return (load(plus + c, n) + load(minus + c, n)) * 0.5f;
        });
        write_row(a.out, row + items, AZ_BODY(c, n) {
          return (load(plus + c, n) - load(minus + c, n)) * 0.5f;
        });
      } else if (!direct || plus != target) {
        write_row(a.out, row, AZ_BODY(c, n) { return load(plus + c, n); });
      }
    }
  });
}
