// Threads and their scratch memory. With OpenMP the threads are torch's own.
#pragma once
#include <vector>

#include "simd.h"

#if defined(_OPENMP)
#include <omp.h>
#endif

// Splits [0, items) into one run per thread, of at least `grain` items, for body(begin, end).
template <class Body>
void parallel_runs(int64_t items, int64_t grain, int64_t threads, Body body) {
  threads = std::min(threads, items / std::max<int64_t>(grain, 1));
#if defined(_OPENMP)
  if (threads > 1) {
#pragma omp parallel num_threads(threads)
    {
      int64_t t = omp_get_thread_num(), n = omp_get_num_threads();
      body(items * t / n, items * (t + 1) / n);
    }
    return;
  }
#endif
  if (items > 0) body(0, items);
}

// Hands out items of unequal cost one at a time, to body(item).
template <class Body>
void parallel_items(int64_t items, [[maybe_unused]] int64_t threads, Body body) {
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (threads > 1 && items > 1)
  for (int64_t item = 0; item < items; ++item) body(item);
}

// Waking a thread costs about as much as a pass over this many elements.
constexpr int64_t kGrain = 1 << 14;

// This thread's buffer, aligned to a cache line. It is valid until the thread's next call.
inline float* scratch(int64_t floats) {
  struct alignas(64) Line { float values[16]; };
  static thread_local std::vector<Line> lines;
  if (int64_t(lines.size()) * 16 < floats) lines.resize(ceil_div(floats, 16));
  return lines.data()->values;
}
