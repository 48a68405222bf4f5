// out = w + sum over terms of coefficient * z - decay * w, for a whole table of tensors.
#include "parallel.h"
#include "philox.h"

namespace {

template <class T>
void add_noise(const AzNoise& a, const AzChunk& chunk, int64_t lane) {
  T* own = static_cast<T*>(chunk.address);
  const T* source = a.source ? static_cast<const T*>(a.source) + chunk.flat : own;
  T* out = a.out ? static_cast<T*>(a.out) + lane * a.lane_stride + chunk.flat : own;
  const float* coefficients = a.coefficients + lane * a.terms;
  if (a.terms == 0 || !all_finite(coefficients, a.terms)) {
    if (out != source) std::copy_n(source, chunk.count, out);
    return;
  }
  const uint32_t query = lane_query(a.query, lane, a.lanes);
  const int dropped = dropped_bits(a);
  const float shrink = -float(a.decay);
  for (int64_t at = 0; at < chunk.count; at += 4 * kVec) {
    // The hardware prefetcher does not keep up across this much arithmetic.
    for (int line = 0; line < kVec / 4; ++line) __builtin_prefetch(source + at + 512 + 16 * line);
    const vu quad = iota() + uint32_t((chunk.first + at) / 4);
    vf delta[4] = {};
    for (int64_t term = 0; term < a.terms; ++term) {
      vf z[4];
      normals(a.seed, a.step, query + term, chunk.tensor, quad, z);
      AZ_UNROLL for (int i = 0; i < 4; ++i) delta[i] += coefficients[term] * z[i];
    }
    interleave(delta);
    AZ_UNROLL for (int i = 0; i < 4; ++i) {
      const int64_t c = at + i * kVec, n = chunk.count - c;
      if (n <= 0) break;
      const vf w = load(source + c, n);
      const vf step = shrink != 0 ? delta[i] + shrink * w : delta[i];
      vf next = dropped ? round_stochastically(w + step, step, dropped) : w + step;
      if (chunk.mask) next = select(((vu{} + (chunk.mask[c / 32] >> c % 32)) >> iota() & 1) != 0, next, w);
      store(out + c, next, n);
    }
  }
}

}  // namespace

AZ_EXPORT void az_noise(const AzNoise* args) {
  const AzNoise& a = *args;
  const int64_t items = a.n_chunks * a.lanes;
  const int64_t grain = items * kGrain / std::max<int64_t>(a.numel * a.lanes, 1);
  with_type(a.dtype, [&](auto type) {
    parallel_runs(items, grain, a.threads, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i)
        add_noise<decltype(type)>(a, a.chunks[i % a.n_chunks], i / a.n_chunks);
    });
  });
}
