// Sharing a batch among the threads of XLA's pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace jaxlm {

// Waking a thread costs about as much as this many multiplications in a small matrix.
constexpr double kLeastShare = 2e5;
// Threads take work in this many pieces each, so that one that wakes late still gets some.
constexpr int kPiecesEach = 8;

// How many batches have already put a thread of their own on every core.
inline std::atomic<int> threaded_batches{0};

// Calls `run(first, last)` on ranges that cover `count` instances of `cost` multiplications each.
//
// The caller works too, and waits only for pieces that another thread has begun. So a pool whose
// threads are all busy, or all in here, slows the call down and cannot block it.
template <typename Run>
void ForEach(xla::ffi::ThreadPool& pool, std::int64_t count, double cost, const Run& run) {
  const double worthwhile = std::min<double>(count, count * cost / kLeastShare);
  const std::int64_t threads =
      worthwhile < 2 || threaded_batches > 0 ? 1 : std::min<double>(pool.num_threads(), worthwhile);
  if (threads < 2) return run(0, count);
  struct Progress {
    std::atomic<std::int64_t> begun{0}, finished{0};
  };
  const auto progress = std::make_shared<Progress>();
  const std::int64_t piece = std::max<std::int64_t>(count / (threads * kPiecesEach), 1);
  // A thread that wakes after the call has returned finds no piece, and never touches `run`.
  const auto work = [progress, piece, count, task = &run] {
    for (std::int64_t first; (first = progress->begun.fetch_add(piece)) < count;) {
      const std::int64_t last = std::min(first + piece, count);
      (*task)(first, last);
      progress->finished += last - first;
    }
  };
  for (std::int64_t helper = 1; helper < threads; ++helper) pool.Schedule([work] { work(); });
  work();
  while (progress->finished < count) std::this_thread::yield();
}

}  // namespace jaxlm
