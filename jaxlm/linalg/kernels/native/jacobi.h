// Eigenvalues of small symmetric matrices by Jacobi's rotations, with one matrix in each lane.
#pragma once

#include "arithmetic.h"
#include "vectors.h"

namespace jaxlm {
namespace {

template <typename T>
struct Jacobi {
  using Vector = typename Simd<T>::Vector;
  static constexpr int kLanes = Simd<T>::kLanes, kMost = kLargestInLanes, kStride = kMost + 1;
  static constexpr int kMostSweeps = 30;  // Convergence is quadratic, and takes about seven.
  static constexpr T kNegligible = sizeof(T) == 8 ? 0x1p-54 : 0x1p-25;  // Of the largest entry.

  // Each of `count` adjacent matrices becomes its eigenvalues, in a row, and below them the
  // eigenvectors as columns. It has that one row more to begin with, which is not read.
  static void Diagonalise(int order, int count, T* tables) {
    const int size = (order + 1) * order;
    for (int first = 0; first < count; first += kLanes, tables += kLanes * size) {
      const int used = count - first < kLanes ? count - first : kLanes;
      Vector a[kMost][kStride], vectors[kMost][kStride], largest = {};
      for (int i = 0; i < order; ++i) {
        for (int j = 0; j < order; ++j) {
          for (int lane = 0; lane < kLanes; ++lane) {
            As<T>(&a[i][j])[lane] = lane < used ? tables[lane * size + (i + 1) * order + j] : 0;
          }
          vectors[i][j] = Vector{} + T(i == j);
          largest = Max(Magnitudes(a[i][j]), largest);
        }
      }
      bool turned = true;
      for (int sweep = 0; turned && sweep < kMostSweeps; ++sweep) {
        turned = false;
        // Successive rotations at one distance share few rows, and so overlap in the processor.
        for (int gap = 1; gap < order; ++gap) {
          for (int p = 0; p + gap < order; ++p) {
            turned |= Rotate(order, p, p + gap, kNegligible * largest, a, vectors);
          }
        }
      }
      for (int lane = 0; lane < used; ++lane) {
        for (int j = 0; j < order; ++j) {
          T* column = tables + lane * size + j;
          *column = a[j][j][lane];
          for (int i = 0; i < order; ++i) column[(i + 1) * order] = vectors[j][i][lane];
        }
      }
    }
  }

  // Zeroes a[p][q]. A lane in which that is negligible stays exactly as it is, whatever others do.
  static bool Rotate(int order, int p, int q, Vector negligible, Vector a[][kStride],
                     Vector vectors[][kStride]) {
    const Vector off = a[p][q];
    const auto wanted = Magnitudes(off) > negligible;
    bool any = false;
    for (int lane = 0; lane < kLanes; ++lane) any |= wanted[lane] != 0;
    if (!any) return false;
    const Vector theta = (a[q][q] - a[p][p]) / (2 * off), root = Roots(theta * theta + 1);
    const Vector t = wanted ? 1 / (theta < 0 ? theta - root : theta + root) : Vector{};
    const Vector c = 1 / Roots(t * t + 1), s = t * c;
    const Vector first = a[p][p] - t * off, second = a[q][q] + t * off;
    for (int k = 0; k < order; ++k) {
      const Vector x = a[p][k], y = a[q][k], u = vectors[p][k], v = vectors[q][k];
      a[p][k] = c * x - s * y, a[q][k] = s * x + c * y;
      vectors[p][k] = c * u - s * v, vectors[q][k] = s * u + c * v;
    }
    for (int k = 0; k < order; ++k) a[k][p] = a[p][k], a[k][q] = a[q][k];
    a[p][p] = first, a[q][q] = second;
    a[p][q] = a[q][p] = wanted ? Vector{} : off;
    return true;
  }

  [[gnu::always_inline]] static Vector Roots(Vector lanes) {
    Vector roots;
#pragma omp simd
    for (int lane = 0; lane < kLanes; ++lane) As<T>(&roots)[lane] = Sqrt(As<T>(&lanes)[lane]);
    return roots;
  }
};

}  // namespace
}  // namespace jaxlm
