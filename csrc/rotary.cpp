// From the QKV matmul's output to attention's input: unpair, per-head RMS norm, rotary
// embedding, and the move to [lanes, heads, tokens, dim]. And the way back.
#include "parallel.h"
#include "rows.h"

AZ_EXPORT void az_rotary(const AzRotary* args) {
  const AzRotary& a = *args;
  const int64_t dim = a.dim, half = dim / 2, all_heads = a.heads + 2 * a.kv_heads;
  parallel_runs(a.x.count, kGrain / a.x.width, a.threads, [&](int64_t begin, int64_t end) {
    float* buffer = scratch(a.x.width);
    for (int64_t row = begin; row < end; ++row) {
      const int64_t lane = row / a.tokens, token = row % a.tokens;
      const float *cos = a.cos + token * dim, *sin = a.sin + token * dim;
      const float* x = read_row(a.x, row, buffer);
      for (int64_t head = 0; head < all_heads; ++head, x += dim) {
        float* out = a.out.at(lane, head, token);
        if (head >= a.heads + a.kv_heads) {
          for_vectors(dim, AZ_BODY(c, n) { store(out + c, load(x + c, n), n); });
          continue;
        }
        const float* norm = head < a.heads ? a.q_norm : a.k_norm;
        const float factor = norm ? inverse_rms(x, dim, a.eps) : 1.0f;
        for_vectors(half, AZ_BODY(c, n) {
          vf low = load(x + c, n), high = load(x + half + c, n);
          if (norm) {
            low *= factor * load(norm + c, n);
            high *= factor * load(norm + half + c, n);
          }
          store(out + c, low * load(cos + c, n) - high * load(sin + c, n), n);
          store(out + half + c, high * load(cos + half + c, n) + low * load(sin + half + c, n), n);
        });
      }
    }
  });
}

// A rotation's transpose is the rotation back.
AZ_EXPORT void az_rotary_backward(const AzRotaryBackward* args) {
  const AzRotaryBackward& a = *args;
  const int64_t dim = a.dim, half = dim / 2, width = a.out.width, turned = a.heads + a.kv_heads;
  parallel_runs(a.out.count, kGrain / width, a.threads, [&](int64_t begin, int64_t end) {
    float *row = scratch(2 * width), *buffer = row + width;
    for (int64_t token = begin; token < end; ++token) {
      const float *cos = a.cos + token * dim, *sin = a.sin + token * dim;
      const float* x = a.q_norm ? read_row(a.x, token, buffer) : nullptr;
      for (int64_t head = 0; head < turned; ++head) {
        const bool query = head < a.heads;
        const float* grad = query ? a.q.at(0, head, token) : a.k.at(0, head - a.heads, token);
        float* out = row + head * dim;
        for_vectors(half, AZ_BODY(c, n) {
          const vf low = load(grad + c, n), high = load(grad + half + c, n);
          store(out + c, low * load(cos + c, n) + high * load(sin + half + c, n), n);
          store(out + half + c, high * load(cos + half + c, n) - low * load(sin + c, n), n);
        });
        if (x) {
          const float *own = x + head * dim, *gain = query ? a.q_norm : a.k_norm;
          rms_norm_backward(own, out, gain, dim, inverse_rms(own, dim, a.eps), out);
        }
      }
      for (int64_t head = 0; head < a.kv_heads; ++head)
        std::copy_n(a.v.at(0, head, token), dim, row + (turned + head) * dim);
      write_row(a.out, token, AZ_BODY(c, n) { return load(row + c, n); });
    }
  });
}
