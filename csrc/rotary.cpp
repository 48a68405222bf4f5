// From the QKV matmul's output to attention's input: unpair, per-head RMS norm, rotary
// embedding, and the move to [lanes, heads, tokens, dim].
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
        float* out = a.out + ((lane * all_heads + head) * a.tokens + token) * dim;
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
