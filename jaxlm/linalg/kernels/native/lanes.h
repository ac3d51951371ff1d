// Inverses of small matrices, with one matrix in each lane of a vector.
//
// On its own, a small matrix waits at each pivot for a search across the lanes and for a division.
// Side by side, matrices of order 10 take half the time.
#pragma once

#include "arithmetic.h"
#include "exchange.h"

namespace jaxlm {
namespace {

template <typename T>
struct Lanes {
  using Vector = typename Exchange<T>::Vector;
  using Integers = typename Exchange<T>::Integers;
  static constexpr int kLanes = Exchange<T>::kLanes, kMost = kLargestInLanes;
  static constexpr int kStride = kMost + 1;  // With 16, rows would share their sets of the cache.

  // Each of `count` adjacent matrices becomes its inverse, or that of its transpose.
  static void Invert(int order, int count, bool transpose, T* matrices) {
    const int down = transpose ? 1 : order, along = transpose ? order : 1;
    for (int first = 0; first < count; first += kLanes, matrices += kLanes * order * order) {
      const int used = count - first < kLanes ? count - first : kLanes;
      Vector w[kMost][kStride];
      Integers pivots[kMost], turns[kMost];
      for (int i = 0; i < order; ++i) {
        for (int j = 0; j < order; ++j) {
          const T* entry = matrices + i * down + j * along;
          for (int lane = 0; lane < kLanes; ++lane) {
            As<T>(&w[i][j])[lane] = entry[(lane < used ? lane : 0) * order * order];
          }
        }
      }
      Eliminate(order, w, pivots, turns);
      for (int lane = 0; lane < used; ++lane) {
        int offsets[kMost];
        for (int j = 0; j < order; ++j) offsets[j] = turns[j][lane] * kLanes + lane;
        for (int k = 0; k < order; ++k) {
          const T* from = As<T>(w[pivots[k][lane]]);
          for (int j = 0; j < order; ++j)
            matrices[(lane * order + k) * order + j] = from[offsets[j]];
        }
      }
    }
  }

  // Gauss-Jordan elimination in place. Row `pivots[k]` is the pivot of turn k, and row i that of
  // turn `turns[i]`. No row moves, so entry (k, j) of the inverse is w[pivots[k]][turns[j]].
  static void Eliminate(int order, Vector w[][kStride], Integers* pivots, Integers* turns) {
    for (int i = 0; i < order; ++i) turns[i] = Integers{} - 1;
    for (int k = 0; k < order; ++k) {
      // Magnitudes order like their bits. With the row in the last four, one maximum finds both.
      Integers best = Integers{} - 1, chosen[kMost];
      for (int i = 0; i < order; ++i) {
        const Integers key = ((Integers)Magnitudes(w[i][k]) & -kMost) | i;
        best = (turns[i] < 0) & (key > best) ? key : best;
      }
      pivots[k] = best & (kMost - 1);
      for (int i = 0; i < order; ++i) chosen[i] = pivots[k] == i;
      const auto of_pivot_row = [&](int j) {
        Integers bits = {};
        for (int i = 0; i < order; ++i) bits |= (Integers)w[i][j] & chosen[i];
        return (Vector)bits;
      };
      const Vector reciprocal = 1 / of_pivot_row(k);
      Vector row[kMost];
      for (int j = 0; j < order; ++j) row[j] = of_pivot_row(j) * reciprocal;
      row[k] = reciprocal;
      for (int i = 0; i < order; ++i) {
        const Integers is_pivot = pivots[k] == i;
        const Vector factor = w[i][k];
        w[i][k] = Vector{};
        turns[i] = is_pivot ? Integers{} + k : turns[i];
        for (int j = 0; j < order; ++j) w[i][j] = is_pivot ? row[j] : w[i][j] - factor * row[j];
      }
    }
  }
};

}  // namespace
}  // namespace jaxlm
