// Sharing out work, and each thread's scratch memory. No result depends on who takes which part.
#pragma once
#include <vector>

#include "simd.h"
#include "thread_pool.h"

// Calls body(item) for each item.
template <class Body>
void parallel_items(int64_t items, int64_t threads, Body body) {
  if (items > 1 && threads > 1) return ThreadPool::run(items, threads, std::ref(body));
  for (int64_t item = 0; item < items; ++item) body(item);
}

// Cuts [0, items) into several runs for each thread, of at least `grain` items, for body(begin, end).
template <class Body>
void parallel_runs(int64_t items, int64_t grain, int64_t threads, Body body) {
  if (items <= 0) return;
  const int64_t runs = std::clamp<int64_t>(items / std::max<int64_t>(grain, 1), 1, threads > 1 ? 8 * threads : 1);
  parallel_items(runs, threads, [&](int64_t run) { body(items * run / runs, items * (run + 1) / runs); });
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
