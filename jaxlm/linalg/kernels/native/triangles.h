// LU, Cholesky and QR factors, and solves with their triangles.
#pragma once

#include <cstring>

#include "arithmetic.h"
#include "vectors.h"

namespace jaxlm {
namespace {

template <typename T>
struct Triangles {
  // matrix[:, order] = LU with a unit diagonal in U. Column j of the matrix becomes `places[j]`.
  // `form(i, row)` writes row i of the matrix.
  template <typename Form>
  static void FactorRows(int order, const Form& form, T* packed, int* places, T* scratch) {
    int columns[1 << kIndexBits];
    for (int j = 0; j < order; ++j) columns[j] = j;
    for (int k = 0; k < order; ++k) {
      T* row = packed + k * order;
      form(k, scratch);
      for (int j = 0; j < order; ++j) row[j] = scratch[columns[j]];
      for (int first = 0, last; first < k; first = last) {
        last = first + 4 < k ? first + 4 : k;
        for (int i = first; i < last; ++i) {
          for (int j = i + 1; j < last; ++j) row[j] -= row[i] * packed[i * order + j];
        }
        const T* above = packed + first * order + last;
        SubtractRows(row + first, above, last - first, row + last, order - last, order);
      }
      int pivot = k;
      for (int j = k + 1; j < order; ++j) pivot = Abs(row[j]) > Abs(row[pivot]) ? j : pivot;
      Swap(columns[k], columns[pivot]);
      for (int i = 0; i <= k; ++i) Swap(packed[i * order + k], packed[i * order + pivot]);
      for (int j = k + 1; j < order; ++j) row[j] /= row[k];
    }
    for (int j = 0; j < order; ++j) places[columns[j]] = j;
  }

  // The same factors by LAPACK, which reads the rows as the columns of the transpose.
  template <typename Form>
  static void FactorLarge(int order, const Form& form, T* packed, int* places, T* scratch) {
    for (int i = 0; i < order; ++i) form(i, packed + std::size_t(i) * order);
    int *swaps = As<int>(scratch), *columns = swaps + order, info;
    (sizeof(T) == 4 ? sgetrf : dgetrf)(&order, &order, packed, &order, swaps, &info);
    for (int j = 0; j < order; ++j) columns[j] = j;
    for (int j = 0; j < order; ++j) Swap(columns[j], columns[swaps[j] - 1]);
    for (int j = 0; j < order; ++j) places[columns[j]] = j;
  }

  // The solution with the matrix that either of the two factored, or with its transpose.
  template <typename Wide>
  static void SolveFactored(int order, const T* packed, const int* places, bool transpose,
                            const Wide* rhs, Wide* x, T* scratch) {
    for (int j = 0; j < order; ++j) scratch[transpose ? places[j] : j] = rhs[j];
    Substitute(order, packed, !transpose, transpose, transpose, scratch);
    Substitute(order, packed, transpose, transpose, !transpose, scratch);
    for (int j = 0; j < order; ++j) x[j] = scratch[transpose ? j : places[j]];
  }

  // U'U = matrix, of which only the upper triangle is read. U is NaN if there is none.
  static void Cholesky(int order, const T* matrix, T* upper) {
    for (int k = 0; k < order; ++k) {
      T *row = upper + k * order, above[1 << kIndexBits];
      for (int i = 0; i < k; ++i) above[i] = upper[i * order + k];
      std::memcpy(row, matrix + k * order, order * sizeof(T));
      SubtractRows(above, upper + k, k, row + k, order - k, order);
      if (!(row[k] > 0)) {
        for (int j = 0; j < order * order; ++j) upper[j] = __builtin_nan("");
        return;
      }
      const T scale = 1 / __builtin_sqrt(row[k]);
      for (int j = 0; j < order; ++j) row[j] = j < k ? 0 : row[j] * scale;
    }
  }

  // Both directions read the triangle along its rows.
  static void Substitute(int order, const T* matrix, bool lower, bool transpose, bool unit, T* x) {
    constexpr int kRows = 4;  // Outside their own small triangle, so many rows share a pass.
    const bool down = lower != transpose;
    for (int done = 0; done < order; done += kRows) {
      const int count = done + kRows < order ? kRows : order - done;
      const int first = down ? done : order - done - count, last = first + count;
      const int start = lower ? 0 : last, length = lower ? first : order - last;
      const T* rows = matrix + std::size_t(first) * order;
      if (!transpose) {
        SumRows(
            rows + start, count, length, x + start, [](int, auto a, auto b) { return a * b; },
            [=](int r, T sum) { x[first + r] -= sum; }, order);
      }
      for (int step = 0; step < count; ++step) {
        const int i = down ? first + step : last - 1 - step;
        const int near = lower ? first : i + 1, far = lower ? i : last;
        const T* row = rows + (i - first) * order;
        if (!transpose) x[i] -= Dot(row + near, x + near, far - near);
        if (!unit) x[i] /= row[i];
        if (transpose) AddMultiple(-x[i], row + near, x + near, far - near);
      }
      if (transpose) SubtractRows(x + first, rows + start, count, x + start, length, order);
    }
  }

  // [matrix; diag(diagonal)] = [top'; bottom'] upper, by Householder's reflections. The matrix is
  // given by its columns. They are padded to whole vectors, and each becomes a reflection's normal.
  static void Orthogonalise(int rows, int columns, const T* matrix, const T* diagonal, T* top,
                            T* bottom, T* upper, T* scratch) {
    using Vector = typename Simd<T>::Vector;
    constexpr int kLanes = Simd<T>::kLanes;
    const int vectors = (rows + columns + kLanes - 1) / kLanes, height = vectors * kLanes;
    T *basis = scratch + columns * height, *weights = basis + columns * height;
    for (int v = 0; v < 2 * columns * vectors; ++v) As<Vector>(scratch)[v] = Vector{};
    for (int k = 0; k < columns; ++k) {
      Copy(matrix + k * rows, scratch + k * height, rows);
      scratch[k * height + rows + k] = diagonal[k];
      basis[k * height + k] = 1;
    }
    const auto reflect = [=](int k, T* column) {
      const T* normal = scratch + k * height;
      const T along = weights[k] * Dot(normal, column, height);
      for (int v = 0; v < vectors; ++v)
        As<Vector>(column)[v] -= along * As<const Vector>(normal)[v];
    };
    for (int k = 0; k < columns; ++k) {
      T* normal = scratch + k * height;
      for (int i = 0; i < columns; ++i) upper[i * columns + k] = i < k ? normal[i] : 0;
      for (int i = 0; i < k; ++i) normal[i] = 0;
      const T size = Length(normal, height), corner = normal[k] < 0 ? size : -size;
      const T scale = size == 0 ? 0 : 1 / (normal[k] - corner);
      weights[k] = size == 0 ? 0 : (corner - normal[k]) / corner;
      upper[k * columns + k] = corner;
      for (int v = 0; v < vectors; ++v) As<Vector>(normal)[v] *= scale;
      normal[k] = 1;
      for (int j = k + 1; j < columns; ++j) reflect(k, scratch + j * height);
    }
    for (int k = columns - 1; k >= 0; --k) {
      for (int j = k; j < columns; ++j) reflect(k, basis + j * height);
    }
    for (int j = 0; j < columns; ++j) {
      Copy(basis + j * height, top + j * rows, rows);
      Copy(basis + j * height + rows, bottom + j * columns, columns);
    }
  }
};

}  // namespace
}  // namespace jaxlm
