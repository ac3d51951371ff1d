// The calls that XLA makes.
#include <algorithm>
#include <cstdint>

#include "arithmetic.h"
#include "instances.h"
#include "sums.h"

namespace jaxlm {

Getrf sgetrf = nullptr, dgetrf = nullptr;

namespace {

std::size_t QrEntries(std::size_t rows, std::size_t columns) {
  return (rows + columns + 16) * (2 * columns + 1);
}

Accuracy AccuracyOf(int order, bool low_precision, bool single) {
  if (!low_precision) return Accuracy::kExact;
  return order <= kLargestInLanes ? Accuracy::kInverse
         : single                 ? Accuracy::kSingle
                                  : Accuracy::kLow;
}

double SolvingCost(int order, Accuracy accuracy) {
  return accuracy == Accuracy::kInverse ? order * order : kReadingCost * order * (order + 8);
}

ffi::Error Invert(ffi::ThreadPool pool, Input matrix, Output inverse) {
  const int order = matrix.dimensions().back();
  if (order <= kLargestInLanes) {
    const auto copy = [=](auto&, auto*, auto* from, auto* to) {
      std::copy_n(from, order * order, to);
    };
    return OnEachInverted(pool, *inverse, order, false, copy, matrix, *inverse);
  }
  const auto run = [=](auto& kernels, auto* scratch, auto* from, auto* to) {
    kernels.invert(order, from, to, scratch);
  };
  return OnEachSquare(pool, *inverse, order, 1, run, matrix, *inverse);
}

ffi::Error Diagonalise(ffi::ThreadPool pool, Input matrix, Output table) {
  const int order = matrix.dimensions().back();
  if (order > kLargestInLanes) return ffi::Error::InvalidArgument("The matrix is too large");
  const auto copy = [=](auto&, auto*, auto* from, auto* to) {
    std::copy_n(from, order * order, to + order);
  };
  const auto finish = [=](auto& kernels, auto* tables, std::int64_t count) {
    kernels.diagonalise(order, count, tables);
  };
  return OnEachThen(finish, pool, *table, 1.0 * order * order * order, 0, copy, matrix, *table);
}

ffi::Error Multiply(ffi::ThreadPool pool, Input left, Input right, Output result,
                    bool transpose_left, bool transpose_right, bool symmetric) {
  const int rows = result->dimensions()[1], columns = result->dimensions()[2];
  const int depth = left.dimensions()[transpose_left ? 1 : 2];
  const ProductShape shape{rows, depth, columns, transpose_left, transpose_right, symmetric};
  const auto run = [=](auto& kernels, auto* scratch, auto* a, auto* b, auto* to) {
    kernels.multiply(shape, a, b, to, scratch);
  };
  const double cost = 0.5 * rows * depth * columns;
  return OnEach(pool, *result, cost, depth * columns, run, left, right, *result);
}

ffi::Error Factor(ffi::ThreadPool pool, Input matrix, Output packed, Output places,
                  bool low_precision, bool single) {
  const int order = matrix.dimensions().back();
  const Accuracy accuracy = AccuracyOf(order, low_precision, single);
  const auto run = [=](auto& kernels, auto* scratch, auto* from, auto* to, int* at) {
    kernels.factor(from, {order, accuracy, to, at}, scratch);
  };
  return OnEachFactored(pool, *packed, order, accuracy, false, run, matrix, *packed,
                        Of<int>{*places});
}

ffi::Error Solve(ffi::ThreadPool pool, Input packed, Input places, Input rhs, Output solution,
                 bool low_precision, bool single, bool transpose) {
  const int order = packed.dimensions().back();
  const Accuracy accuracy = AccuracyOf(order, low_precision, single);
  const auto run = [=](auto& kernels, auto* scratch, auto* by, int* at, auto* b, auto* x) {
    kernels.solve({order, accuracy, by, at}, transpose, b, x, scratch);
  };
  return OnEach(pool, *solution, SolvingCost(order, accuracy), 2 * order, run, packed,
                Of<int>{places}, rhs, *solution);
}

ffi::Error FactorColumns(ffi::ThreadPool pool, Input columns, Input shift, Input left, Input right,
                         Output packed, Output places, bool low_precision, bool single) {
  const int order = columns.dimensions().back();
  const Accuracy accuracy = AccuracyOf(order, low_precision, single);
  const auto run = [=](auto& kernels, auto* scratch, auto* to, int* at, auto*... parts) {
    kernels.factor_transpose({parts...}, {order, accuracy, to, at}, scratch);
  };
  return OnEachFactored(pool, *packed, order, accuracy, true, run, *packed, Of<int>{*places},
                        columns, shift, left, right);
}

// An inverse is stored alike for both kinds of matrix. Other factors are those of the transpose.
ffi::Error SolveColumns(ffi::ThreadPool pool, Input packed, Input places, Input rhs,
                        Output solution, bool low_precision, bool single, bool transpose) {
  const int order = packed.dimensions().back();
  transpose ^= AccuracyOf(order, low_precision, single) != Accuracy::kInverse;
  return Solve(pool, packed, places, rhs, solution, low_precision, single, transpose);
}

ffi::Error FactorDamped(ffi::ThreadPool pool, Input matrix, Input damping, Output top,
                        Output square, bool low_precision) {
  const int columns = matrix.dimensions()[1], rows = matrix.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, auto*... arrays) {
    kernels.factor_damped(rows, columns, low_precision, arrays..., scratch);
  };
  const std::size_t entries = QrEntries(rows, columns) + 2 * ScratchEntries(columns);
  return OnEach(pool, *square, 1.0 * (rows + 16) * (columns + 4) * (columns + 4), entries, run,
                matrix, damping, *top, *square);
}

ffi::Error SolveDamped(ffi::ThreadPool pool, Input top, Input square, Input rhs, Output solution,
                       bool low_precision) {
  const int columns = top.dimensions()[1], rows = top.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, auto*... arrays) {
    kernels.solve_damped(rows, columns, low_precision, arrays..., scratch);
  };
  return OnEach(pool, *solution, kReadingCost * rows * columns, columns, run, top, square, rhs,
                *solution);
}

ffi::Error FactorSlack(ffi::ThreadPool pool, Input P, Input Q, Input R, Input shift, Input left,
                       Input right, Output packed, Output places, Output across, Output slopes,
                       bool low_precision, bool single) {
  const int order = P.dimensions()[1], pairs = P.dimensions()[2];
  const Accuracy accuracy = AccuracyOf(order, low_precision, single);
  const auto run = [=](auto& kernels, auto* scratch, auto* to, int* at, auto* other, auto* d,
                       auto*... step) {
    kernels.factor_slack({step...}, {pairs, {order, accuracy, to, at}, other, d}, scratch);
  };
  return OnEachFactored(pool, *packed, order, accuracy, false, run, *packed, Of<int>{*places},
                        *across, *slopes, P, Q, R, shift, left, right);
}

ffi::Error SolveSlack(ffi::ThreadPool pool, Input packed, Input places, Input across, Input slopes,
                      Input rhs, Output solution, bool low_precision, bool single, bool transpose) {
  const int order = across.dimensions()[1], pairs = across.dimensions()[2];
  const Accuracy accuracy = AccuracyOf(order, low_precision, single);
  const auto run = [=](auto& kernels, auto* scratch, auto* by, int* at, auto* other, auto* d,
                       auto* b, auto* x) {
    kernels.solve_slack({pairs, {order, accuracy, by, at}, other, d}, transpose, b, x, scratch);
  };
  const double cost = SolvingCost(order, accuracy) + kReadingCost * order * pairs;
  return OnEach(pool, *solution, cost, 3 * order, run, packed, Of<int>{places}, across, slopes, rhs,
                *solution);
}

ffi::Error FactorRanges(ffi::ThreadPool pool, Input P, Input shift, Input left, Input A,
                        Input right, Output packed, Output places, Output table,
                        bool low_precision) {
  const int m = A.dimensions()[1], n = A.dimensions()[2];
  const Accuracy accuracy = low_precision ? Accuracy::kLow : Accuracy::kExact;
  const auto run = [=](auto& kernels, auto* scratch, auto* to, int* at, auto* rest, auto* rows,
                       auto* units, auto*... step) {
    kernels.factor_ranges(step..., {n, m, rows, units, {n + m, accuracy, to, at}, rest}, scratch);
  };
  const double cost = 1.0 * n * (n + 16) * (n + m + 16);
  return OnEach(pool, *packed, cost, ScratchEntries(n + m + 16), run, *packed, Of<int>{*places},
                *table, A, right, P, shift, left);
}

ffi::Error SolveRanges(ffi::ThreadPool pool, Input packed, Input places, Input table, Input A,
                       Input right, Input rhs, Output solution, bool low_precision,
                       bool transpose) {
  const int m = A.dimensions()[1], n = A.dimensions()[2];
  const Accuracy accuracy = low_precision ? Accuracy::kLow : Accuracy::kExact;
  const auto run = [=](auto& kernels, auto* scratch, auto* by, int* at, auto* rest, auto* rows,
                       auto* units, auto* b, auto* x) {
    kernels.solve_ranges({n, m, rows, units, {n + m, accuracy, by, at}, rest}, transpose, b, x,
                         scratch);
  };
  return OnEach(pool, *solution, kReadingCost * (n + 8) * (n + 3 * m), 5 * (n + m), run, packed,
                Of<int>{places}, table, A, right, rhs, *solution);
}

ffi::Error Cholesky(ffi::ThreadPool pool, Input matrix, Output upper) {
  const int order = matrix.dimensions().back();
  const auto run = [=](auto& kernels, auto*, auto* from, auto* to) {
    kernels.cholesky(order, from, to);
  };
  return OnEachSquare(pool, *upper, order, 0.25, run, matrix, *upper);
}

ffi::Error Orthogonalise(ffi::ThreadPool pool, Input matrix, Input diagonal, Output top,
                         Output bottom, Output upper) {
  const int columns = matrix.dimensions()[1], rows = matrix.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, auto*... arrays) {
    kernels.orthogonalise(rows, columns, arrays..., scratch);
  };
  const double cost = 2.0 * (rows + 16) * (columns + 4) * (columns + 4);
  return OnEach(pool, *upper, cost, QrEntries(rows, columns), run, matrix, diagonal, *top, *bottom,
                *upper);
}

ffi::Error ActiveSet(ffi::ThreadPool pool, Input matrix, Input offset, Input lower, Input upper,
                     Output multipliers, Output values) {
  const int order = matrix.dimensions().back();
  const auto run = [=](auto& kernels, auto* scratch, auto*... arrays) {
    kernels.active_set(order, arrays..., scratch);
  };
  return OnEachSquare(pool, *values, order, 1, run, matrix, offset, lower, upper, *multipliers,
                      *values);
}

ffi::Error Substitute(ffi::ThreadPool pool, Input matrix, Input rhs, Output solution, bool lower,
                      bool transpose, bool unit) {
  const int order = matrix.dimensions().back();
  const auto run = [=](auto& kernels, auto*, auto* triangle, auto* b, auto* x) {
    std::copy_n(b, order, x);
    kernels.substitute(order, triangle, lower, transpose, unit, x);
  };
  return OnEach(pool, *solution, 1.0 * order * order, 0, run, matrix, rhs, *solution);
}

// The binding of a handler with so many inputs and then so many outputs.
template <int kInputs, int kOutputs>
auto Bound() {
  if constexpr (kOutputs > 0) {
    return Bound<kInputs, kOutputs - 1>().template Ret<Input>();
  } else if constexpr (kInputs > 0) {
    return Bound<kInputs - 1, 0>().template Arg<Input>();
  } else {
    return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>();
  }
}

// The same for a factorisation or its solve.
template <int kInputs, int kOutputs>
auto Stepping() {
  return Bound<kInputs, kOutputs>().template Attr<bool>("low_precision");
}

}  // namespace

#pragma GCC visibility push(default)

#define HANDLER(name, fn, ...) XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxlm_##name, fn, (__VA_ARGS__))

HANDLER(invert, Invert, Bound<1, 1>());
HANDLER(diagonalise, Diagonalise, Bound<1, 1>());
HANDLER(multiply, Multiply,
        Bound<2, 1>()
            .Attr<bool>("transpose_left")
            .Attr<bool>("transpose_right")
            .Attr<bool>("symmetric"));
HANDLER(sum_blocks, SumBlocks,
        Bound<2, 0>()
            .RemainingArgs()
            .Ret<Input>()
            .Attr<ffi::Span<const std::int32_t>>("layout")
            .Attr<std::int64_t>("power")
            .Attr<std::int64_t>("axis")
            .Attr<bool>("moderate"));
HANDLER(factor_square, Factor, Stepping<1, 2>().Attr<bool>("single"));
HANDLER(solve_square, Solve, Stepping<3, 1>().Attr<bool>("single").Attr<bool>("transpose"));
HANDLER(factor_columns, FactorColumns, Stepping<4, 2>().Attr<bool>("single"));
HANDLER(solve_columns, SolveColumns, Stepping<3, 1>().Attr<bool>("single").Attr<bool>("transpose"));
HANDLER(factor_damped, FactorDamped, Stepping<2, 2>());
HANDLER(solve_damped, SolveDamped, Stepping<3, 1>());
HANDLER(factor_slack, FactorSlack, Stepping<6, 4>().Attr<bool>("single"));
HANDLER(solve_slack, SolveSlack, Stepping<5, 1>().Attr<bool>("single").Attr<bool>("transpose"));
HANDLER(factor_ranges, FactorRanges, Stepping<5, 3>());
HANDLER(solve_ranges, SolveRanges, Stepping<6, 1>().Attr<bool>("transpose"));
HANDLER(cholesky, Cholesky, Bound<1, 1>());
HANDLER(orthogonalise, Orthogonalise, Bound<2, 3>());
HANDLER(active_set, ActiveSet, Bound<4, 2>());
HANDLER(substitute, Substitute,
        Bound<2, 1>().Attr<bool>("lower").Attr<bool>("transpose").Attr<bool>("unit"));

extern "C" void jaxlm_use_lapack(Getrf in_float, Getrf in_double) {
  sgetrf = in_float, dgetrf = in_double;
}

extern "C" void jaxlm_count_threaded_batch(int change) { threaded_batches += change; }

// Lets the tests reach the narrower kernels. It returns the width now in use.
extern "C" int jaxlm_limit_vector_bytes(int most) {
  return vector_bytes = std::min(most, WidestVector());
}

#pragma GCC visibility pop

}  // namespace jaxlm
