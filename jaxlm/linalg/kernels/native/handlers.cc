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

Accuracy AccuracyOf(bool low_precision, bool single) {
  return !low_precision ? Accuracy::kExact : single ? Accuracy::kSingle : Accuracy::kLow;
}

ffi::Error Invert(ffi::ThreadPool pool, Input matrix, Output inverse) {
  const int order = matrix.dimensions().back();
  const auto run = [=](auto& kernels, auto* scratch, auto* from, auto* to) {
    kernels.invert(order, from, to, scratch);
  };
  return OnEachSquare(pool, *inverse, order, 1, run, matrix, *inverse);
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

ffi::Error Factor(ffi::ThreadPool pool, Input matrix, Input low_precision, Output packed,
                  Output places, bool single) {
  const int order = matrix.dimensions().back();
  const auto run = [=](auto& kernels, auto* scratch, auto* from, bool* low_precision, auto* to,
                       int* at) {
    kernels.factor(from, {order, AccuracyOf(*low_precision, single), to, at}, scratch);
  };
  return OnEachFactored(pool, *packed, order, run, matrix, Of<bool>{low_precision}, *packed,
                        Of<int>{*places});
}

ffi::Error Solve(ffi::ThreadPool pool, Input packed, Input places, Input low_precision, Input rhs,
                 Output solution, bool single, bool transpose) {
  const int order = packed.dimensions().back();
  const auto run = [=](auto& kernels, auto* scratch, auto* by, int* at, bool* low_precision,
                       auto* b, auto* x) {
    kernels.solve({order, AccuracyOf(*low_precision, single), by, at}, transpose, b, x, scratch);
  };
  return OnEach(pool, *solution, kReadingCost * order * (order + 8), 2 * order, run, packed,
                Of<int>{places}, Of<bool>{low_precision}, rhs, *solution);
}

ffi::Error FactorDamped(ffi::ThreadPool pool, Input matrix, Input damping, Input low_precision,
                        Output top, Output square) {
  const int columns = matrix.dimensions()[1], rows = matrix.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, bool* low_precision, auto*... arrays) {
    kernels.factor_damped(rows, columns, *low_precision, arrays..., scratch);
  };
  const std::size_t entries = QrEntries(rows, columns) + 2 * ScratchEntries(columns);
  return OnEach(pool, *square, 1.0 * (rows + 16) * (columns + 4) * (columns + 4), entries, run,
                Of<bool>{low_precision}, matrix, damping, *top, *square);
}

ffi::Error SolveDamped(ffi::ThreadPool pool, Input top, Input square, Input low_precision,
                       Input rhs, Output solution) {
  const int columns = top.dimensions()[1], rows = top.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, bool* low_precision, auto*... arrays) {
    kernels.solve_damped(rows, columns, *low_precision, arrays..., scratch);
  };
  return OnEach(pool, *solution, kReadingCost * rows * columns, columns, run,
                Of<bool>{low_precision}, top, square, rhs, *solution);
}

ffi::Error FactorSlack(ffi::ThreadPool pool, Input P, Input Q, Input R, Input shift, Input left,
                       Input right, Input low_precision, Output packed, Output places,
                       Output across, Output slopes, bool single) {
  const int order = P.dimensions()[1], pairs = P.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, bool* low_precision, auto* to, int* at,
                       auto* other, auto* d, auto*... step) {
    kernels.factor_slack(
        {step...}, {pairs, {order, AccuracyOf(*low_precision, single), to, at}, other, d}, scratch);
  };
  return OnEachFactored(pool, *packed, order, run, Of<bool>{low_precision}, *packed,
                        Of<int>{*places}, *across, *slopes, P, Q, R, shift, left, right);
}

ffi::Error SolveSlack(ffi::ThreadPool pool, Input packed, Input places, Input across, Input slopes,
                      Input low_precision, Input rhs, Output solution, bool single,
                      bool transpose) {
  const int order = across.dimensions()[1], pairs = across.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, auto* by, int* at, auto* other, auto* d,
                       bool* low_precision, auto* b, auto* x) {
    kernels.solve_slack({pairs, {order, AccuracyOf(*low_precision, single), by, at}, other, d},
                        transpose, b, x, scratch);
  };
  return OnEach(pool, *solution, kReadingCost * order * (order + pairs + 16), 3 * order, run,
                packed, Of<int>{places}, across, slopes, Of<bool>{low_precision}, rhs, *solution);
}

ffi::Error FactorRanges(ffi::ThreadPool pool, Input P, Input shift, Input left, Input A,
                        Input right, Input low_precision, Output packed, Output places,
                        Output table) {
  const int m = A.dimensions()[1], n = A.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, bool* low_precision, auto* to, int* at,
                       auto* rest, auto* rows, auto* units, auto*... step) {
    kernels.factor_ranges(
        step..., {n, m, rows, units, {n + m, AccuracyOf(*low_precision, false), to, at}, rest},
        scratch);
  };
  const double cost = 1.0 * n * (n + 16) * (n + m + 16);
  return OnEach(pool, *packed, cost, ScratchEntries(n + m + 16), run, Of<bool>{low_precision},
                *packed, Of<int>{*places}, *table, A, right, P, shift, left);
}

ffi::Error SolveRanges(ffi::ThreadPool pool, Input packed, Input places, Input table, Input A,
                       Input right, Input low_precision, Input rhs, Output solution,
                       bool transpose) {
  const int m = A.dimensions()[1], n = A.dimensions()[2];
  const auto run = [=](auto& kernels, auto* scratch, auto* by, int* at, auto* rest, auto* rows,
                       auto* units, bool* low_precision, auto* b, auto* x) {
    kernels.solve_ranges(
        {n, m, rows, units, {n + m, AccuracyOf(*low_precision, false), by, at}, rest}, transpose, b,
        x, scratch);
  };
  return OnEach(pool, *solution, kReadingCost * (n + 8) * (n + 3 * m), 5 * (n + m), run, packed,
                Of<int>{places}, table, A, right, Of<bool>{low_precision}, rhs, *solution);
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

}  // namespace

#pragma GCC visibility push(default)

#define HANDLER(name, fn, ...) XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxlm_##name, fn, (__VA_ARGS__))

HANDLER(invert, Invert, Bound<1, 1>());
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
HANDLER(factor_square, Factor, Bound<2, 2>().Attr<bool>("single"));
HANDLER(solve_square, Solve, Bound<4, 1>().Attr<bool>("single").Attr<bool>("transpose"));
HANDLER(factor_damped, FactorDamped, Bound<3, 2>());
HANDLER(solve_damped, SolveDamped, Bound<4, 1>());
HANDLER(factor_slack, FactorSlack, Bound<7, 4>().Attr<bool>("single"));
HANDLER(solve_slack, SolveSlack, Bound<6, 1>().Attr<bool>("single").Attr<bool>("transpose"));
HANDLER(factor_ranges, FactorRanges, Bound<6, 3>());
HANDLER(solve_ranges, SolveRanges, Bound<7, 1>().Attr<bool>("transpose"));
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
