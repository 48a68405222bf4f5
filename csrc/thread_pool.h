// Threads that share the machine. Whichever is free takes the next item, and a job waits only for
// items that are under way. So a thread that is slow, or has no core, costs no more than its share.
#pragma once
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <thread>

#if defined(_WIN32)
inline int process_id() { return 0; }  // nothing forks there
#else
#include <unistd.h>
inline int process_id() { return getpid(); }
#endif

class ThreadPool {
 public:
  using Work = std::function<void(int64_t)>;

  // Calls work(0) to work(items - 1), on this thread and up to `threads - 1` others.
  static void run(int64_t items, int64_t threads, const Work& work) {
    // Each calling thread has a pool. None is ever freed, and a forked process starts a new one.
    static thread_local ThreadPool* pool = nullptr;
    if (!pool || pool->process_ != process_id()) pool = new ThreadPool;
    for (; pool->size_ < threads; ++pool->size_) std::thread(&ThreadPool::serve, pool, pool->size_).detach();
    pool->work_ = &work, pool->items_ = items, pool->threads_ = threads;
    pool->unfinished_ = items, pool->untaken_ = items;
    pool->started_.wake();
    pool->take_items();
    pool->finished_.wait([] { return pool->unfinished_ == 0; });
  }

 private:
  // A waiting thread watches for about as long as Python takes between two kernels, and then sleeps.
  struct Signal {
    template <class Condition>
    void wait(Condition is_met) {
      const auto end = std::chrono::steady_clock::now() + std::chrono::microseconds(100);
      while (std::chrono::steady_clock::now() < end)
        if (is_met()) return;
      std::unique_lock<std::mutex> lock(mutex);
      ++sleepers;
      changed.wait(lock, is_met);
      --sleepers;
    }
    void wake() {
      if (sleepers == 0) return;
      mutex.lock(), mutex.unlock();  // a sleeper has either seen the change, or is waiting by now
      changed.notify_all();
    }
    std::atomic<int64_t> sleepers{0};
    std::mutex mutex;
    std::condition_variable changed;
  };

  // Whoever has taken an item knows that its job is not over, so the job's fields can be read.
  void take_items() {
    for (int64_t left = untaken_; left > 0;) {
      if (!untaken_.compare_exchange_weak(left, left - 1)) continue;
      (*work_)(items_ - left);
      if (--unfinished_ == 0) finished_.wake();
      left = untaken_;
    }
  }

  void serve(int64_t number) {
    for (;; take_items()) started_.wait([&] { return untaken_ > 0 && number < threads_; });
  }

  const int process_ = process_id();
  const Work* work_ = nullptr;
  int64_t size_ = 1, items_ = 0;
  std::atomic<int64_t> threads_{0}, untaken_{0}, unfinished_{0};
  Signal started_, finished_;
};
