// Factoring and solving the equations of a step: square, damped, or in the blocks of a wLCP.
#pragma once

#include "arithmetic.h"
#include "exchange.h"
#include "triangles.h"
#include "vectors.h"

namespace jaxlm {
namespace {

template <typename T>
struct Newton {
  // Four ulps. The normal equations feel no less, as a fraction of their diagonal.
  static constexpr T kLeastDamping = sizeof(T) == 8 ? 0x1p-50 : 0x1p-21;

  // Calls `run(zero)`, whose type is that of the entries of the factors.
  template <typename Run>
  static void InPrecision(Accuracy accuracy, const Run& run) {
    accuracy == Accuracy::kSingle ? run(0.0f) : run(T{});
  }

  template <typename Entry, typename Form>
  static void FactorRows(const Form& form, Factors<T> to, T* scratch) {
    if (to.accuracy == Accuracy::kInverse) {
      for (int i = 0; i < to.order; ++i) form(i, As<Entry>(to.packed) + i * to.order);
      return;
    }
    if (to.order > kLargestOwnOrder) {
      return Triangles<Entry>::FactorLarge(to.order, form, As<Entry>(to.packed), to.places,
                                           As<Entry>(scratch));
    }
    if (to.accuracy == Accuracy::kExact) {
      return Triangles<T>::FactorRows(to.order, form, to.packed, to.places, scratch);
    }
    Exchange<Entry>::FactorRows(to.order, form, As<Entry>(to.packed), to.places,
                                As<Entry>(scratch));
  }

  // Calls `take(i, entry)` on matrix * vector, or its transpose, in the matrix's precision.
  template <typename Entry, typename Take>
  [[gnu::always_inline]] static void Multiply(int rows, int columns, const Entry* matrix,
                                              bool transpose, const T* vector, Entry* scratch,
                                              const Take& take) {
    const int length = transpose ? rows : columns;
    const Entry* factors = As<const Entry>(vector);
    if constexpr (sizeof(Entry) != sizeof(T)) Copy(vector, scratch, length), factors = scratch;
    if (!transpose) {
      return SumRows(
          matrix, rows, columns, factors, [](int, auto a, auto b) { return a * b; }, take);
    }
    Entry* negated = scratch + length;
    for (int j = 0; j < columns; ++j) negated[j] = 0;
    SubtractRows(factors, matrix, rows, negated, columns, columns);
    for (int j = 0; j < columns; ++j) take(j, -negated[j]);
  }

  static void Factor(const T* matrix, Factors<T> to, T* scratch) {
    const auto copy = [=](std::size_t i, auto* row) { Copy(matrix + i * to.order, row, to.order); };
    InPrecision(to.accuracy, [&](auto zero) { FactorRows<decltype(zero)>(copy, to, scratch); });
  }

  // The factors of the Jacobian's transpose, whose rows are at hand.
  static void FactorTranspose(ScaledColumns<T> of, Factors<T> to, T* scratch) {
    const auto form = [=](std::size_t j, auto* __restrict row) {
      const T *column = of.columns + j * to.order, scale = of.right[j];
      if constexpr (sizeof(*row) == sizeof(T)) {
        Along<T>(to.order,
                 [=](auto load, auto store) { store(row, load(of.left) * load(column) * scale); });
      } else {
        for (int i = 0; i < to.order; ++i) row[i] = of.left[i] * column[i] * scale;
      }
      row[j] = of.left[j] * column[j] * scale + of.shift[j];
    };
    InPrecision(to.accuracy, [&](auto zero) { FactorRows<decltype(zero)>(form, to, scratch); });
  }

  static void Solve(Factors<T> by, bool transpose, const T* rhs, T* x, T* scratch) {
    if (by.accuracy == Accuracy::kInverse) return ByInverse(by.order, by.packed, transpose, rhs, x);
    const bool is_lu = by.accuracy == Accuracy::kExact || by.order > kLargestOwnOrder;
    InPrecision(by.accuracy, [&](auto zero) {
      using Entry = decltype(zero);
      const auto solve =
          is_lu ? Triangles<Entry>::template SolveFactored<T> : Exchange<Entry>::template Sweep<T>;
      solve(by.order, As<Entry>(by.packed), by.places, transpose, rhs, x, As<Entry>(scratch));
    });
  }

  // A sum of the inverse's columns needs no sum across the lanes.
  static void ByInverse(int order, const T* columns, bool transpose, const T* rhs, T* x) {
    if (transpose) {
      return Multiply(order, order, columns, false, rhs, x, [=](int i, T sum) { x[i] = sum; });
    }
    Along<T>(order, [=](auto load, auto store) {
      typename Simd<T>::Vector sum = {};
      for (int k = 0; k < order; ++k) sum += rhs[k] * load(columns + k * order);
      store(x, sum);
    });
  }

  // What `SolveDamped` needs: the transpose and the inverse of the normal equations if
  // `low_precision`, and otherwise the QR factors of the matrix with the roots of the damping below
  // it. The matrix is given by its columns.
  static void FactorDamped(int rows, int columns, bool low_precision, const T* matrix,
                           const T* damping, T* top, T* square, T* scratch) {
    T *scales = scratch, *normal = scales + columns;
    T* spare = scratch + RoundUp(columns * (columns + 1), kAlignment);
    if (!low_precision) {
      for (int k = 0; k < columns; ++k) scales[k] = Sqrt(damping[k]);
      return Triangles<T>::Orthogonalise(rows, columns, matrix, scales, top, normal, square, spare);
    }
    Copy(matrix, top, rows * columns);
    for (int k = 0; k < columns; ++k) {
      Multiply(columns, rows, top, false, top + k * rows, spare,
               [=](int j, T entry) { normal[k * columns + j] = entry; });
      T& corner = normal[k * columns + k];
      scales[k] = 1 / Sqrt(corner + damping[k]);  // Pivoting needs equilibrated columns.
      corner += Max(damping[k], kLeastDamping * corner);
    }
    InvertEquilibrated(columns, normal, scales, square, spare);
  }

  // The inverse of a matrix, by way of that of diag(scales) matrix diag(scales).
  static void InvertEquilibrated(int order, const T* matrix, const T* scales, T* inverse,
                                 T* scratch) {
    const auto rescale = [=](const T* from, int i, T* to) {
      Along<T>(order, [=](auto load, auto store) {
        store(to, scales[i] * load(from + i * order) * load(scales));
      });
    };
    Exchange<T>::InvertRows(
        order, [=](int i, T* row) { rescale(matrix, i, row); }, inverse, scratch);
    for (int i = 0; i < order; ++i) rescale(inverse, i, inverse + i * order);
  }

  static void SolveDamped(int rows, int columns, bool low_precision, const T* top, const T* square,
                          const T* rhs, T* x, T* scratch) {
    T* half = low_precision ? scratch : x;
    Multiply(columns, rows, top, false, rhs, scratch, [=](int j, T entry) { half[j] = entry; });
    if (!low_precision) return Triangles<T>::Substitute(columns, square, false, false, false, x);
    Multiply(columns, columns, square, false, half, scratch, [=](int j, T entry) { x[j] = entry; });
  }

  // Factors [P d2 - Q d1, R] and keeps P d1 + Q d2 as `across`, all scaled. `slopes` gets d1 and
  // d2, divided by their length, and then the reciprocal of that length.
  static void FactorSlack(SlackStep<T> step, SlackFactors<T> to, T* scratch) {
    const int n = to.pairs, m = to.reduced.order - n;
    T *d1 = to.slopes, *d2 = d1 + n, *scale = d2 + n;
#pragma omp simd
    for (int j = 0; j < n; ++j) {
      const T of_x = step.shift[j], of_s = step.left[j] * step.right[n + j];
      scale[j] = 1 / Sqrt(of_x * of_x + of_s * of_s);
      d1[j] = of_x * scale[j];
      d2[j] = of_s * scale[j];
    }
    InPrecision(to.reduced.accuracy, [&](auto zero) {
      auto* across = As<decltype(zero)>(to.across);
      const auto form = [=](std::size_t i, auto* reduced) {
        const T row = step.left[n + i];
#pragma omp simd
        for (int j = 0; j < n; ++j) {
          const T p = step.P[i * n + j] * step.right[j] * row;
          const T q = step.Q[i * n + j] * step.right[n + j] * row;
          reduced[j] = p * d2[j] - q * d1[j];
          across[i * n + j] = p * d1[j] + q * d2[j];
        }
#pragma omp simd
        for (int j = 0; j < m; ++j)
          reduced[n + j] = step.R[i * m + j] * step.right[2 * n + j] * row;
      };
      FactorRows<decltype(zero)>(form, to.reduced, scratch);
    });
  }

  // With g = F1 / length, (t, dy) solve the reduced equations for F2 - across g. Then
  // dx = d1 g + d2 t and ds = d2 g - d1 t, which is a map that is its own transpose.
  static void SolveSlack(SlackFactors<T> by, bool transpose, const T* rhs, T* x, T* scratch) {
    const int n = by.pairs, order = by.reduced.order;
    const T *d1 = by.slopes, *d2 = d1 + n, *scale = d2 + n;
    T *rest = scratch, *spare = rest + order;
    const auto reflect = [=](const T* a, const T* b, T* first, T* second) {
      Along<T>(n, [=](auto load, auto store) {
        const auto u = load(a), v = load(b);
        store(first, load(d1) * u + load(d2) * v);
        store(second, load(d2) * u - load(d1) * v);
      });
    };
    const auto times_across = [&](const T* vector, const auto& take) {
      InPrecision(by.reduced.accuracy, [&](auto zero) {
        using Entry = decltype(zero);
        Multiply(order, n, As<Entry>(by.across), transpose, vector, As<Entry>(spare), take);
      });
    };
    if (transpose) {
      Copy(rhs + n, rest, order);
      reflect(rhs, rest, x, rest);
      Solve(by.reduced, true, rest, x + n, spare);
      times_across(x + n, [=](int j, T entry) { x[j] = (x[j] - entry) * scale[j]; });
    } else {
      Along<T>(n, [=](auto load, auto store) { store(x, load(rhs) * load(scale)); });
      times_across(x, [=](int i, T entry) { rest[i] = rhs[n + i] - entry; });
      Solve(by.reduced, false, rest, x + n, spare);
      reflect(x, x + n, x, x + n);
    }
  }
};

}  // namespace
}  // namespace jaxlm
