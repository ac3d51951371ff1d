// The product of two small matrices, a tile of registers at a time.
#pragma once

#include <cstring>

#include "arithmetic.h"

namespace jaxlm {
namespace {

template <typename T>
struct Product {
  // The rows of the result that share each load from the right factor.
  static constexpr int kTileRows = 4;

  ProductShape shape;
  const T *left, *right;
  T* result;

  template <int kBytes, int kRows, int kVectors>
  [[gnu::always_inline]] void Tile(int top, int first) const {
    typedef T Vector __attribute__((vector_size(kBytes)));
    constexpr int kLanes = kBytes / sizeof(T);
    const int down = shape.transpose_left ? 1 : shape.depth;
    const int along = shape.transpose_left ? shape.rows : 1;
    Vector sums[kRows][kVectors] = {};
    for (int k = 0; k < shape.depth; ++k) {
      for (int v = 0; v < kVectors; ++v) {
        Vector entries;
        std::memcpy(&entries, right + k * shape.columns + first + v * kLanes, kBytes);
        for (int r = 0; r < kRows; ++r) sums[r][v] += left[(top + r) * down + k * along] * entries;
      }
    }
    for (int r = 0; r < kRows; ++r) {
      for (int v = 0; v < kVectors; ++v) {
        const Vector sum = sums[r][v];
        std::memcpy(result + (top + r) * shape.columns + first + v * kLanes, &sum, kBytes);
      }
    }
  }

  // The columns from `first` on, in the widest strips that they fill.
  template <int kBytes, int kVectors>
  void Strips(int first) const {
    constexpr int kWidth = kVectors * kBytes / sizeof(T);
    for (; first + kWidth <= shape.columns; first += kWidth) {
      int top = shape.symmetric ? first : 0;
      for (; top + kTileRows <= shape.rows; top += kTileRows) {
        Tile<kBytes, kTileRows, kVectors>(top, first);
      }
      for (; top < shape.rows; ++top) Tile<kBytes, 1, kVectors>(top, first);
    }
    if constexpr (kWidth > 1) Strips<(kVectors > 1 ? kBytes : kBytes / 2), 1>(first);
  }

  static void Multiply(ProductShape shape, const T* left, const T* right, T* result, T* scratch) {
    if (shape.transpose_right) {
      for (int k = 0; k < shape.depth; ++k) {
        for (int j = 0; j < shape.columns; ++j) {
          scratch[k * shape.columns + j] = right[j * shape.depth + k];
        }
      }
      right = scratch;
    }
    Product{shape, left, right, result}.template Strips<VECTOR_BYTES, 2>(0);
    for (int i = 0; shape.symmetric && i < shape.rows; ++i) {
      for (int j = 0; j < i; ++j) result[j * shape.rows + i] = result[i * shape.rows + j];
    }
  }
};

}  // namespace
}  // namespace jaxlm
