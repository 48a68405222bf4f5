// What stands between two matmuls, in one pass: unpair, RMS norm, GELU, a gate or a sum, pair.
#include "parallel.h"
#include "rows.h"

namespace {

// Both gates are x * sigmoid(linear * x + cubic * x^3). GELU's is its tanh form.
struct Gate {
  float linear, cubic;

  explicit Gate(int64_t op)
      : linear(op == AZ_GEGLU ? 1.5957691216f : 1.0f), cubic((op == AZ_GEGLU) * linear * 0.044715f) {}
  AZ_INLINE vf inverse_sigmoid(vf x) const {
    return 1.0f + power_of_two(x * (-kLog2E * linear - kLog2E * cubic * x * x));
  }
};

// x times the normal distribution's share below x. Abramowitz and Stegun's 7.1.26 gives that to 1e-7.
AZ_INLINE vf gelu(vf x) {
  const vf t = 1.0f / (1.0f + 0.3275911f * 0.70710678f * magnitude(x));
  vf series = splat(1.061405429f);
  for (float c : {-1.453152027f, 1.421413741f, -0.284496736f, 0.254829592f}) series = series * t + c;
  const vf tail = 0.5f * series * t * power_of_two(x * x * (-0.5f * kLog2E));
  return x * select(x < 0.0f, tail, 1.0f - tail);
}

// Applies the op to one row. Returns where the result is: `result`, or for a copy maybe elsewhere.
const float* apply(const AzRowwise& a, int64_t row, float* buffer, float* result) {
  if (a.op == AZ_COPY) return read_row(a.x, row, result);
  const int64_t width = a.out.width;
  const float* x = read_row(a.x, row, buffer);
  if (a.op == AZ_ADD) {  // `result` is the output's own row
    const float* base = a.weight ? a.weight + row * width : result;
    for_vectors(width, AZ_BODY(c, n) { store(result + c, load(base + c, n) + load(x + c, n), n); });
  } else if (a.op == AZ_GELU) {
    for_vectors(width, AZ_BODY(c, n) { store(result + c, gelu(load(x + c, n)), n); });
  } else if (a.op == AZ_RMS_NORM) {
    const float factor = inverse_rms(x, width, a.eps);
    const float* weight = a.weight;
    for_vectors(width, AZ_BODY(c, n) {
      store(result + c, load(x + c, n) * factor * load(weight + c, n), n);
    });
  } else {
    const Gate form(a.op);
    for_vectors(width, AZ_BODY(c, n) {
      __builtin_prefetch(x + 2 * width + c);
      __builtin_prefetch(x + 3 * width + c);
      const vf gate = load(x + c, n), up = load(x + width + c, n);
      store(result + c, gate * up / form.inverse_sigmoid(gate), n);
    });
  }
  return result;
}

// y = gate * s * up, where s is the sigmoid, whose own slope is s (1 - s).
void gate_backward(Gate form, const float* x, const float* grad, int64_t width, float* result) {
  for_vectors(width, AZ_BODY(c, n) {
    const vf gate = load(x + c, n), up = load(x + width + c, n);
    const vf s = 1.0f / form.inverse_sigmoid(gate), scaled = load(grad + c, n) * s;
    const vf inner = form.linear + 3 * form.cubic * gate * gate;
    store(result + c, scaled * up * (1.0f + gate * (1.0f - s) * inner), n);
    store(result + width + c, scaled * gate, n);
  });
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

AZ_EXPORT void az_rowwise_backward(const AzRowwiseBackward* args) {
  const AzRowwiseBackward& a = *args;
  const int64_t width = a.x.width, padded = round_up(width, 16);
  parallel_runs(a.x.count, kGrain / width, a.threads, [&](int64_t begin, int64_t end) {
    float *result = scratch(3 * padded), *first = result + padded, *second = first + padded;
    for (int64_t row = begin; row < end; ++row) {
      const float *x = read_row(a.x, row, first), *grad = read_row(a.grad, row, second);
      if (a.op == AZ_RMS_NORM) {
        rms_norm_backward(x, grad, a.weight, width, inverse_rms(x, width, a.eps), result);
      } else {
        gate_backward(Gate(a.op), x, grad, a.grad.width, result);
      }
      if (a.accumulate) {
        const float* held = static_cast<float*>(a.out.data) + row * width;
        write_row(a.out, row, AZ_BODY(c, n) { return load(held + c, n) + load(result + c, n); });
      } else {
        write_row(a.out, row, AZ_BODY(c, n) { return load(result + c, n); });
      }
    }
  });
}
