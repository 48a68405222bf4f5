// Threads and their scratch memory. With OpenMP the threads are torch's own.
#pragma once
#include <atomic>
#include <vector>

#include "simd.h"

#if defined(_OPENMP)
#include <omp.h>
#else
#include "thread_pool.h"
#endif

// Calls body(thread, threads) on each of at most so many threads.
template <class Body>
void on_threads(int64_t threads, Body body) {
  if (threads <= 1) return body(0, 1);
#if defined(_OPENMP)
#pragma omp parallel num_threads(threads)
  body(omp_get_thread_num(), omp_get_num_threads());
#else
  ThreadPool::run(threads, [&](int64_t thread) { body(thread, threads); });
#endif
}

// Splits [0, items) into one run per thread, of at least `grain` items, for body(begin, end).
template <class Body>
void parallel_runs(int64_t items, int64_t grain, int64_t threads, Body body) {
  if (items <= 0) return;
  on_threads(std::min(threads, items / std::max<int64_t>(grain, 1)),
             [&](int64_t t, int64_t n) { body(items * t / n, items * (t + 1) / n); });
}

// Hands out items of unequal cost one at a time, to body(item).
template <class Body>
void parallel_items(int64_t items, int64_t threads, Body body) {
  std::atomic<int64_t> next{0};
  on_threads(items > 1 ? threads : 1, [&](int64_t, int64_t) {
    for (int64_t item; (item = next++) < items;) body(item);
  });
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
