// The call for a pass over a matrix of blocks: its product with a vector, or its sums of sizes.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "arithmetic.h"
#include "instances.h"

namespace jaxlm {
namespace {

// Where a block lies. It stands for `sign` times its entries, or times their transpose.
struct Place {
  std::int32_t top, left, height, sign, transposed;
};

// A block as one pass reads it, with the places where its results and its factors begin.
struct Part {
  Shape shape;
  int sign, out, in;
  bool along_rows;
};

struct Pass {
  int length, width, power;
  Input outer, inner;
  std::vector<Input> blocks;
  std::vector<Part> parts;
  double entries;

  // Either vector may be one number for all of its entries.
  static bool IsScalar(const Input& vector) { return vector.dimensions().size() == 1; }

  ffi::Error OneByOne(ffi::ThreadPool& pool, const Input& sums) const {
    const auto run = [&](auto& kernels, auto* scratch, auto* scales, auto* vector, auto* to,
                         auto block) {
      if (IsScalar(outer)) std::fill_n(scratch, length, *scales), scales = scratch;
      if (IsScalar(inner)) std::fill_n(scratch + length, width, *vector), vector = scratch + length;
      power == kSigned ? std::copy_n(scales, length, to) : std::fill_n(to, length, 0);
      for (std::size_t k = 0; k < parts.size(); ++k) {
        const Part& part = parts[k];
        kernels.add_sums(part.shape, block(k), power, part.sign, part.along_rows, scales + part.out,
                         vector + part.in, to + part.out);
      }
    };
    return OnEach(pool, sums, kReadingCost * entries, length + width, run, outer, inner, sums,
                  blocks);
  }

  // With blocks that all instances share, the pass is a product of matrices.
  ffi::Error InGroups(ffi::ThreadPool& pool, const Input& sums) const {
    return InPrecisionOf(sums, [&](const auto& kernels, auto zero) {
      using T = decltype(zero);
      const std::int64_t count = sums.dimensions()[0], group = kernels.group;
      const Instances<T> scales(outer, count), vectors(inner, count), results(sums, count);
      const int outer_step = !IsScalar(outer), inner_step = !IsScalar(inner);
      const auto raised = [power = power](T entry) {
        return power == kSigned ? entry : power == 1 ? std::abs(entry) : entry * entry;
      };
      const auto run = [&](std::int64_t first, std::int64_t last) {
        T *in = Scratch<T>((std::size_t(length) + width) * group), *out = in + width * group;
        for (std::int64_t begin = first * group; begin < last * group; begin += group) {
          for (int lane = 0; lane < group; ++lane) {
            const T* from = vectors[std::min(begin + lane, count - 1)];
            for (int j = 0; j < width; ++j) in[j * group + lane] = raised(from[j * inner_step]);
          }
          std::fill_n(out, length * group, zero);
          for (std::size_t k = 0; k < parts.size(); ++k) {
            const Part& part = parts[k];
            kernels.add_shared_sums(part.shape, Instances<T>(blocks[k], count)[0], power, part.sign,
                                    part.along_rows, in + part.in * group, out + part.out * group);
          }
          for (int lane = 0; lane < std::min(group, count - begin); ++lane) {
            T *to = results[begin + lane], *scale = scales[begin + lane];
            for (int i = 0; i < length; ++i) {
              const T sum = out[i * group + lane], own = raised(scale[i * outer_step]);
              to[i] = power == kSigned ? own + sum : own * sum;
            }
          }
        }
      };
      ForEach(pool, (count + group - 1) / group, group * entries, run);
    });
  }
};

// A group's lanes are worth filling for this many instances, if so many entries share each factor.
constexpr int kLeastGroup = 6, kLeastEntriesEach = 8;

// `moderate` says that the squares of the entries and of the vectors are in range on their own.
ffi::Error SumBlocks(ffi::ThreadPool pool, Input outer, Input inner, ffi::RemainingArgs blocks,
                     Output sums, ffi::Span<const std::int32_t> layout, std::int64_t power,
                     std::int64_t axis, bool moderate) {
  Pass pass{layout[0], layout[1], int(power), outer, inner, {}, {}, 0};
  bool shared = true;
  for (std::size_t k = 0; k < blocks.size(); ++k) {
    const Place& place = reinterpret_cast<const Place*>(layout.begin() + 2)[k];
    const auto sizes = pass.blocks.emplace_back(*blocks.get<Input>(k)).dimensions();
    const Shape shape = sizes.size() == 3 ? Shape{int(sizes[1]), int(sizes[2]), false}
                                          : Shape{place.height, 1, true};
    pass.parts.push_back({shape, power == kSigned ? place.sign : 1, axis ? place.top : place.left,
                          axis ? place.left : place.top, axis != place.transposed});
    pass.entries += shape.rows * (shape.columns + 8.0);
    shared &= sizes[0] == 1;
  }
  const bool separable = power == kSigned || power == 1 || (power == 2 && moderate);
  const bool pays = sums->dimensions()[0] >= kLeastGroup &&
                    pass.entries >= kLeastEntriesEach * (pass.length + pass.width);
  return shared && separable && pays ? pass.InGroups(pool, *sums) : pass.OneByOne(pool, *sums);
}

}  // namespace
}  // namespace jaxlm
