// Threads for a build with no OpenMP, as on macOS, where a second OpenMP aborts the process.
#pragma once
#include <unistd.h>

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <thread>

class ThreadPool {
 public:
  // Calls work(0) to work(count - 1) at the same time, the first on this thread.
  static void run(int64_t count, const std::function<void(int64_t)>& work) {
    // Each calling thread has a pool. None is ever freed, and a forked process starts a new one.
    static thread_local ThreadPool* pool = nullptr;
    if (!pool || pool->process_ != getpid()) pool = new ThreadPool;
    std::unique_lock<std::mutex> lock(pool->mutex_);
    for (; pool->size_ < count; ++pool->size_)
      std::thread(&ThreadPool::serve, pool, pool->size_, pool->round_).detach();
    pool->work_ = &work, pool->count_ = count, pool->busy_ = count - 1, ++pool->round_;
    lock.unlock();
    pool->started_.notify_all();
    work(0);
    lock.lock();
    pool->finished_.wait(lock, [] { return pool->busy_ == 0; });
  }

 private:
  void serve(int64_t number, int64_t round) {
    std::unique_lock<std::mutex> lock(mutex_);
    for (;; round = round_) {
      started_.wait(lock, [&] { return round_ != round; });
      if (number >= count_) continue;
      lock.unlock();
      (*work_)(number);
      lock.lock();
      if (--busy_ == 0) finished_.notify_one();
    }
  }

  const pid_t process_ = getpid();
  std::mutex mutex_;
  std::condition_variable started_, finished_;
  const std::function<void(int64_t)>* work_ = nullptr;
  int64_t size_ = 1, round_ = 0, count_ = 0, busy_ = 0;
};
