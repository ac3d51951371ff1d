// Running a kernel on each instance of a call, in its precision and at the machine's vector width.
//
// Each argument has one leading axis, whose length divides the batch's.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <new>
#include <vector>

#include "arithmetic.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace jaxlm {
namespace {

using Input = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

// A product with a vector waits for memory, so that each entry costs this many multiplications.
constexpr double kReadingCost = 4;

int WidestVector() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

std::atomic<int> vector_bytes{WidestVector()};

const KernelSet& ChosenKernels() {
#if defined(__x86_64__)
  if (vector_bytes >= 64) return kKernels64;
  if (vector_bytes >= 32) return kKernels32;
#endif
  return kKernels16;
}

// The instances of an array, in a batch of `count`. Neighbours share one if the array has fewer.
template <typename T>
class Instances {
 public:
  Instances(const Input& buffer, std::int64_t count)
      : data_(static_cast<T*>(buffer.untyped_data())) {
    const std::int64_t own = buffer.dimensions()[0];
    if (own > 1) stride_ = buffer.element_count() / own, sharing_ = count / own;
  }
  T* operator[](std::int64_t i) const {
    return data_ + (sharing_ > 1 ? i / sharing_ : i) * stride_;
  }

 private:
  T* data_;
  std::int64_t stride_ = 0, sharing_ = 1;
};

// The same for several arrays. An instance is a function from an array's number to its entries.
template <typename T>
struct InstancesOfEach {
  std::vector<Instances<T>> arrays;
  auto operator[](std::int64_t i) const {
    return [this, i](std::size_t k) { return arrays[k][i]; };
  }
};

// A buffer whose entries are not of the kernel's floating-point type.
template <typename Entry>
struct Of {
  Input buffer;
};

template <typename T>
Instances<T> InstancesOf(const Input& buffer, std::int64_t count) {
  return {buffer, count};
}

template <typename T, typename Entry>
Instances<Entry> InstancesOf(const Of<Entry>& typed, std::int64_t count) {
  return {typed.buffer, count};
}

template <typename T>
InstancesOfEach<T> InstancesOf(const std::vector<Input>& buffers, std::int64_t count) {
  InstancesOfEach<T> all;
  for (const Input& buffer : buffers) all.arrays.emplace_back(buffer, count);
  return all;
}

template <typename T>
T* Scratch(std::size_t entries) {
  thread_local std::vector<T> memory;
  entries += kAlignment;
  if (memory.size() < entries) memory = std::vector<T>(entries);
  void* start = memory.data();
  std::size_t space = memory.size() * sizeof(T);
  return static_cast<T*>(std::align(kAlignment, sizeof(T), start, space));
}

// Calls `run(kernels, zero)`, where both are in the precision of the result.
template <typename Run>
ffi::Error InPrecisionOf(const Input& result, const Run& run) {
  try {
    if (result.element_type() == ffi::F32) {
      run(ChosenKernels().in_float, 0.0f);
    } else if (result.element_type() == ffi::F64) {
      run(ChosenKernels().in_double, 0.0);
    } else {
      return ffi::Error::InvalidArgument("jaxlm's kernels take float32 or float64");
    }
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxlm's kernels ran out of memory");
  }
  return ffi::Error::Success();
}

// Calls `run(kernels, scratch, pointers...)` on each instance of the result, with a pointer to that
// instance in each buffer. An instance takes `cost` multiplications and `entries` of scratch.
// `finish(kernels, first, count)` then gets each run of the result's instances.
template <typename Finish, typename Run, typename... Buffers>
ffi::Error OnEachThen(const Finish& finish, ffi::ThreadPool& pool, const Input& result, double cost,
                      std::size_t entries, const Run& run, const Buffers&... buffers) {
  const std::int64_t count = result.dimensions()[0];
  return InPrecisionOf(result, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    ForEach(pool, count, cost, [&](std::int64_t first, std::int64_t last) {
      auto* scratch = Scratch<T>(entries);
      const auto run_all = [&](const auto&... instances) {
        for (std::int64_t i = first; i < last; ++i) run(kernels, scratch, instances[i]...);
      };
      run_all(InstancesOf<T>(buffers, count)...);
      finish(kernels, Instances<T>(result, count)[first], last - first);
    });
  });
}

template <typename... Rest>
ffi::Error OnEach(ffi::ThreadPool& pool, const Rest&... rest) {
  return OnEachThen([](auto&, auto*, std::int64_t) {}, pool, rest...);
}

// Like `OnEach`, for a kernel that writes a small matrix, which is then inverted in place.
template <typename... Rest>
ffi::Error OnEachInverted(ffi::ThreadPool& pool, const Input& result, int order, bool transpose,
                          const Rest&... rest) {
  const auto invert = [=](auto& kernels, auto* matrices, std::int64_t count) {
    kernels.invert_in_lanes(order, count, transpose, matrices);
  };
  return OnEachThen(invert, pool, result, 0.5 * order * order * order, 0, rest...);
}

// Like `OnEach`, for a kernel on a square matrix that takes this fraction of an inverse's work.
template <typename... Rest>
ffi::Error OnEachSquare(ffi::ThreadPool& pool, const Input& result, double order, double fraction,
                        const Rest&... rest) {
  if (order + kAlignment > (1 << kIndexBits)) {
    return ffi::Error::InvalidArgument("The matrix is too large for jaxlm's kernels");
  }
  // A small matrix takes longer than its multiplications suggest, as if it had 16 more rows.
  const double cost = fraction * order * (order + 16) * (order + 16);
  return OnEach(pool, result, cost, ScratchEntries(order), rest...);
}

// Like `OnEachSquare`, for the factors of a step. LAPACK has threads of its own.
template <typename... Rest>
ffi::Error OnEachFactored(ffi::ThreadPool& pool, const Input& result, int order, Accuracy accuracy,
                          bool by_columns, const Rest&... rest) {
  if (accuracy == Accuracy::kInverse)
    return OnEachInverted(pool, result, order, !by_columns, rest...);
  if (order <= kLargestOwnOrder) return OnEachSquare(pool, result, order, 1, rest...);
  if (!sgetrf || !dgetrf) return ffi::Error::Internal("jaxlm's kernels were not given LAPACK");
  return OnEach(pool, result, 0, 2 * order, rest...);
}

}  // namespace
}  // namespace jaxlm
