// Factoring and solving a step on the conditions of a QP, as `structured/ranges.py` derives it.
#pragma once

#include "arithmetic.h"
#include "newton.h"
#include "product.h"
#include "vectors.h"

namespace jaxlm {
namespace {

template <typename T>
struct Ranges {
  // The same as in `ranges.py`, which gives the reasons.
  static constexpr T kLeastPivot = 0.01, kLeastGive = 1e-7;
  static constexpr T kEpsilonSquared = sizeof(T) == 8 ? 0x1p-104 : 0x1p-46;

  // Low-precision factors in float64 are the inverse of order n. These three vectors follow it.
  struct Condensed {
    T *x_scales, *y_scales, *stiffness;
    explicit Condensed(RangeFactors<T> of)
        : x_scales(of.reduced.packed + of.n * of.n),
          y_scales(x_scales + of.n),
          stiffness(y_scales + of.m) {}
    static bool Suits(RangeFactors<T> of) {
      return sizeof(T) == 8 && of.m > 0 && of.reduced.accuracy != Accuracy::kExact;
    }
  };

  static void Factor(const T* P, const T* shift, const T* left, RangeFactors<T> to, T* scratch) {
    const int n = to.n, m = to.m;
    const T *A = to.A, *columns = to.right + m;
    T *x_rows = scratch, *coupling = x_rows + n, *gamma = coupling + m;
    T* spare = scratch + RoundUp(n + 2 * m, kAlignment);
    T most = 0;
    for (int j = 0; j < n; ++j) most = Max(most, left[m + j]);
    for (int j = 0; j < n; ++j) x_rows[j] = Max(left[m + j], kEpsilonSquared * (most ? most : 1));
    for (int i = 0; i < m; ++i) {
      const T alpha = shift[i] / to.right[i], beta = left[i];
      const T c = left[m + n + i], delta = shift[m + n + i] / columns[n + i];
      const bool by_last = c > kLeastPivot * alpha;
      const T scale = 1 / (by_last ? c : alpha);
      const T column[] = {c,           -alpha,    by_last ? c : 0, by_last ? -delta : beta,
                          T(!by_last), T(by_last)};
      for (int k = 0; k < 6; ++k) to.table[k * m + i] = scale * column[k];
      coupling[i] = scale * alpha * c;
      gamma[i] = scale * (beta * c + delta * alpha);
    }
    if (Condensed::Suits(to)) return Condense(P, shift + m, x_rows, coupling, gamma, to, spare);
    const auto form = [=](int i, T* row) {
      const T* first = i < n ? P + i * n : A + (i - n) * n;
      const T factor = i < n ? x_rows[i] : coupling[i - n];
      for (int j = 0; j < n; ++j) row[j] = factor * first[j] * columns[j];
      for (int k = 0; k < m; ++k) row[n + k] = i < n ? factor * A[k * n + i] * columns[n + k] : 0;
      row[i] += i < n ? shift[m + i] : -gamma[i - n] * columns[i];
    };
    Newton<T>::template FactorRows<T>(form, to.reduced, spare);
  }

  static void Condense(const T* P, const T* shift, const T* x_rows, const T* coupling,
                       const T* gamma, RangeFactors<T> to, T* scratch) {
    const int n = to.n, m = to.m;
    const Condensed kept(to);
    T *scales = scratch, *stiff = scratch + RoundUp(n, kAlignment), *normal = to.reduced.packed;
    for (int j = 0; j < n; ++j) kept.x_scales[j] = 1 / x_rows[j];
    for (int j = 0; j < n; ++j) scales[j] = x_rows[j] * to.right[m + j];
    const auto keep = [=](int i, T size) {
      const T give = Max(gamma[i], kLeastGive * coupling[i] * size);
      kept.y_scales[i] = give > 0 ? 1 / give : 1;
      kept.stiffness[i] = coupling[i] * kept.y_scales[i];
      for (int j = 0; j < n; ++j) stiff[i * n + j] = kept.stiffness[i] * to.A[i * n + j];
    };
    SumRows(to.A, m, n, scales, [](int, auto a, auto b) { return a * a * b; }, keep);
    Product<T>::Multiply({n, m, n, true, false, true}, stiff, to.A, normal, nullptr);
    AddMultiple(T{1}, P, normal, n * n);
    for (int j = 0; j < n; ++j) {
      normal[j * n + j] += shift[j] / to.right[m + j] * kept.x_scales[j];
      scales[j] = 1 / Sqrt(normal[j * n + j]);
    }
    Newton<T>::InvertEquilibrated(n, normal, scales, normal, stiff);
  }

  // The solution with the reduced matrix in (dx, dy), or with its transpose. It overwrites `rhs`.
  static void SolveReduced(RangeFactors<T> by, bool transpose, T* rhs, T* x, T* scratch) {
    if (!Condensed::Suits(by)) return Newton<T>::Solve(by.reduced, transpose, rhs, x, scratch);
    const int n = by.n, m = by.m;
    const Condensed kept(by);
    const T* columns = by.right + m;
    T *pull = rhs + n, *spare = scratch + m;
    for (int j = 0; j < n + m; ++j) rhs[j] *= transpose ? 1 / columns[j] : kept.x_scales[j];
    for (int i = 0; i < m; ++i) scratch[i] = transpose ? kept.stiffness[i] * pull[i] : pull[i];
    Newton<T>::Multiply(m, n, by.A, true, scratch, spare, [=](int j, T sum) { rhs[j] += sum; });
    Newton<T>::Multiply(n, n, by.reduced.packed, false, rhs, spare,
                        [=](int j, T sum) { x[j] = sum; });
    Newton<T>::Multiply(m, n, by.A, false, x, spare, [=](int i, T sum) {
      x[n + i] = (transpose ? sum : kept.stiffness[i] * sum) - pull[i];
    });
    for (int j = 0; j < n + m; ++j) x[j] *= transpose ? kept.x_scales[j] : 1 / columns[j];
  }

  static void Solve(RangeFactors<T> by, bool transpose, const T* rhs, T* x, T* scratch) {
    const int n = by.n, m = by.m;
    const T *columns = by.right + m, *f1 = rhs, *f3 = rhs + m + n;
    const auto factor = [=](int k, int i) { return by.table[k * m + i]; };
    T *reduced = scratch, *moves = reduced + n + m, *spare = moves + n + m;
    Copy(rhs + m, reduced, n + m);
    if (transpose) {
      for (int i = 0; i < m; ++i) {
        x[i] = rhs[i] / by.right[i];
        moves[i] = factor(2, i) * x[i];
        reduced[n + i] += columns[n + i] * factor(3, i) * x[i];
      }
      Newton<T>::Multiply(m, n, by.A, true, moves, spare,
                          [=](int j, T sum) { reduced[j] += columns[j] * sum; });
      SolveReduced(by, true, reduced, x + m, spare);
      for (int i = 0; i < m; ++i) {
        const T dv = x[i], dy = x[m + n + i];
        x[i] = factor(0, i) * dy + factor(4, i) * dv;
        x[m + n + i] = factor(1, i) * dy + factor(5, i) * dv;
      }
    } else {
      for (int i = 0; i < m; ++i) reduced[n + i] = factor(0, i) * f1[i] + factor(1, i) * f3[i];
      SolveReduced(by, false, reduced, x + m, spare);
      for (int j = 0; j < n + m; ++j) moves[j] = columns[j] * x[m + j];
      Newton<T>::Multiply(m, n, by.A, false, moves, spare, [=](int i, T sum) {
        const T given = factor(4, i) * f1[i] + factor(5, i) * f3[i];
        x[i] = (factor(2, i) * sum + factor(3, i) * moves[n + i] + given) / by.right[i];
      });
    }
  }
};

}  // namespace
}  // namespace jaxlm
