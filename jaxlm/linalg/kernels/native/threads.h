// Sharing a batch among the threads of XLA's pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <memory>
#include <new>
#include <thread>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace jaxlm {

// Waking a thread costs the caller about as much as this many multiplications in a small matrix.
// So the best number of threads is the square root of the work in these units.
constexpr double kWakingCost = 2.5e4;
// Threads take work in this many pieces each, so that one that wakes late still gets some.
constexpr int kPiecesEach = 8;

// How many batches have already put a thread of their own on every core.
inline std::atomic<int> threaded_batches{0};

// Calls `run(first, last)` on ranges that cover `count` instances of `cost` multiplications each.
//
// The caller works too, and waits only for pieces that another thread has begun. So a pool whose
// threads are all busy, or all in here, slows the call down and cannot block it. Each thread
// begins at the same instances in every call, whose data are then likely to be in its cache.
template <typename Run>
void ForEach(xla::ffi::ThreadPool& pool, std::int64_t count, double cost, const Run& run) {
  const double worthwhile = std::min<double>(count, std::sqrt(count * cost / kWakingCost));
  const std::int64_t threads =
      worthwhile < 2 || threaded_batches > 0 ? 1 : std::min<double>(pool.num_threads(), worthwhile);
  if (threads < 2) return run(0, count);
  struct Progress {
    explicit Progress(std::int64_t pieces) : begun(pieces) {}
    std::vector<std::atomic<bool>> begun;
    std::atomic<std::int64_t> finished{0};
    std::atomic<bool> out_of_memory{false};
  };
  const std::int64_t pieces = std::min(count, threads * kPiecesEach);
  const auto progress = std::make_shared<Progress>(pieces);
  // A thread that wakes after the call has returned finds no piece, and never touches `run`.
  const auto work = [=, task = &run](std::int64_t thread) {
    for (std::int64_t turn = 0; turn < pieces; ++turn) {
      const std::int64_t k = (thread * pieces / threads + turn) % pieces;
      if (progress->begun[k] || progress->begun[k].exchange(true)) continue;
      try {
        (*task)(k * count / pieces, (k + 1) * count / pieces);
      } catch (const std::bad_alloc&) {  // On a thread of the pool it would end the process.
        progress->out_of_memory = true;
      }
      ++progress->finished;
    }
  };
  for (std::int64_t helper = 1; helper < threads; ++helper) pool.Schedule([=] { work(helper); });
  work(0);
  while (progress->finished < pieces) std::this_thread::yield();
  if (progress->out_of_memory) throw std::bad_alloc();
}

}  // namespace jaxlm
