// A block of a matrix times a vector, and the sums of its scaled magnitudes.
#pragma once

#include <cstddef>

#include "arithmetic.h"
#include "vectors.h"

namespace jaxlm {
namespace {

template <typename T>
struct Blocks {
  template <int kPower, typename Value>
  [[gnu::always_inline]] static Value Raised(Value value) {
    if constexpr (kPower == kSigned) return value;
    if constexpr (kPower == 0) return value != 0 ? Value{} + 1 : Value{};
    if constexpr (kPower == 1) return Magnitudes(value);
    if constexpr (kPower == 2) return value * value;
  }

  // Entries are scaled before they are raised, which could otherwise overflow.
  template <int kPower>
  static void Add(Shape shape, const T* entries, T sign, bool along_rows, const T* outer,
                  const T* inner, T* sums) {
    const auto term = [](auto scale, auto entry, auto factor) {
      if constexpr (kPower == kSigned) return entry * factor;
      return Raised<kPower>(scale * entry * factor);
    };
    const int rows = shape.rows;
    const std::ptrdiff_t columns = shape.columns;  // A block may have over 2³¹ entries.
    if (shape.is_multiple_of_identity) {
      Along<T>(rows, [=](auto load, auto store) {
        store(sums, load(sums) + sign * term(load(outer), *entries, load(inner)));
      });
    } else if (along_rows) {
      SumRows(
          entries, rows, columns, inner,
          [=](int i, auto a, auto b) { return term(outer[i], a, b); },
          [=](int i, T sum) { sums[i] += sign * sum; });
    } else {
      // A walk down the columns would use only a part of each line of the cache.
      const auto add_rows = [=](int top, auto... r) {
        const T factors[] = {inner[top + r]...}, *first = entries + top * columns;
        Along<T>(columns, [&](auto load, auto store) {
          const auto total = (term(load(outer), load(first + r * columns), factors[r]) + ...);
          store(sums, load(sums) + sign * total);
        });
      };
      int i = 0;
      for (; i + 8 <= rows; i += 8) add_rows(i, 0, 1, 2, 3, 4, 5, 6, 7);
      for (; i + 2 <= rows; i += 2) add_rows(i, 0, 1);
      if (i < rows) add_rows(i, 0);
    }
  }

  static void AddSums(Shape shape, const T* entries, int power, T sign, bool along_rows,
                      const T* outer, const T* inner, T* sums) {
    const auto add = power == 0 ? Add<0> : power == 1 ? Add<1> : power == 2 ? Add<2> : Add<kSigned>;
    add(shape, entries, sign, along_rows, outer, inner, sums);
  }

  // Instances that share the block lie side by side in the lanes, so each entry is read once.
  using Vector = typename Simd<T>::Vector;
  static constexpr int kGroup = 2 * Simd<T>::kLanes;

  template <int kPower, int kRows>
  [[gnu::always_inline]] static void AddTile(const T* entries, std::ptrdiff_t down,
                                             std::ptrdiff_t along, int depth, T sign,
                                             const Vector* inner, Vector* sums) {
    Vector totals[kRows][2] = {};
    for (int k = 0; k < depth; ++k) {
      for (int r = 0; r < kRows; ++r) {
        const Vector entry = Raised<kPower>(entries[r * down + k * along] - Vector{});
        for (int v = 0; v < 2; ++v) totals[r][v] += entry * inner[2 * k + v];
      }
    }
    for (int r = 0; r < kRows; ++r) {
      for (int v = 0; v < 2; ++v) sums[2 * r + v] += sign * totals[r][v];
    }
  }

  template <int kPower>
  static void AddShared(Shape shape, const T* entries, T sign, bool along_rows, const T* inner,
                        T* sums) {
    constexpr int kRows = 5;  // With their entry and the two factors, these fit 16 registers.
    const Vector* in = As<const Vector>(inner);
    Vector* out = As<Vector>(sums);
    if (shape.is_multiple_of_identity) {
      for (int i = 0; i < shape.rows; ++i) {
        AddTile<kPower, 1>(entries, 0, 0, 1, sign, in + 2 * i, out + 2 * i);
      }
      return;
    }
    const int length = along_rows ? shape.rows : shape.columns;
    const int depth = along_rows ? shape.columns : shape.rows;
    const std::ptrdiff_t down = along_rows ? shape.columns : 1;
    const std::ptrdiff_t along = along_rows ? 1 : shape.columns;
    int i = 0;
    for (; i + kRows <= length; i += kRows) {
      AddTile<kPower, kRows>(entries + i * down, down, along, depth, sign, in, out + 2 * i);
    }
    for (; i < length; ++i) {
      AddTile<kPower, 1>(entries + i * down, down, along, depth, sign, in, out + 2 * i);
    }
  }

  static void AddSharedSums(Shape shape, const T* entries, int power, T sign, bool along_rows,
                            const T* inner, T* sums) {
    const auto add = power == kSigned ? AddShared<kSigned>
                     : power == 1     ? AddShared<1>
                                      : AddShared<2>;
    add(shape, entries, sign, along_rows, inner, sums);
  }
};

}  // namespace
}  // namespace jaxlm
