// The kernels on one instance. `arithmetic.cc` is compiled once for each width of vector.
#pragma once

#include <cstddef>

namespace jaxlm {

// Column numbers are packed into this many low bits of a pivot's magnitude.
constexpr int kIndexBits = 11;
constexpr int kAlignment = 64;

// An upper bound on the working memory for a matrix of this order, in entries.
constexpr std::size_t ScratchEntries(std::size_t order) { return 2 * (order + 32) * (order + 32); }

// A larger matrix does not stay in the cache, and is left to the blocks of LAPACK's getrf.
constexpr int kLargestOwnOrder = 256;
using Getrf = void (*)(int* rows, int* columns, void* matrix, int* stride, int* swaps, int* info);
extern Getrf sgetrf, dgetrf;

// Of a product, after either factor has been transposed.
struct ProductShape {
  int rows, depth, columns;
  bool transpose_left, transpose_right;
  bool symmetric = false;  // Whether the result is known to be, so that half of it will do.
};

// Of a block. A multiple of the identity has one entry.
struct Shape {
  int rows, columns;
  bool is_multiple_of_identity;
};

// In place of a power of the magnitudes, this asks for the plain product.
constexpr int kSigned = -1;

// Exact and large factors are LU. Other low-precision ones are exchanges, in float32 if single.
// Those of a small matrix are the inverse of its transpose, which `invert_in_lanes` completes.
enum class Accuracy { kExact, kLow, kSingle, kInverse };
constexpr int kLargestInLanes = 16;

// The Jacobian diag(shift) + diag(left) G' diag(right), with G' given by its columns.
template <typename T>
struct ScaledColumns {
  const T *columns, *shift, *left, *right;
};

template <typename T>
struct Factors {
  int order;
  Accuracy accuracy;
  T* packed;
  int* places;
};

// The Jacobian diag(shift) + diag(left) [0 I 0; P Q R] diag(right) of a wLCP.
template <typename T>
struct SlackStep {
  const T *P, *Q, *R, *shift, *left, *right;
};

template <typename T>
struct SlackFactors {
  int pairs;
  Factors<T> reduced;
  T *across, *slopes;
};

// What a step on a QP keeps: its A, the scales of its columns, and the factors without dv.
template <typename T>
struct RangeFactors {
  int n, m;
  const T *A, *right;
  Factors<T> reduced;
  T* table;
};

// Matrices are row-major, and `scratch` is aligned.
template <typename T>
struct Kernels {
  void (*invert)(int order, const T* matrix, T* inverse, T* scratch);
  void (*invert_in_lanes)(int order, int count, bool transpose, T* matrices);
  void (*diagonalise)(int order, int count, T* tables);
  void (*multiply)(ProductShape shape, const T* left, const T* right, T* result, T* scratch);
  void (*add_sums)(Shape shape, const T* entries, int power, T sign, bool along_rows,
                   const T* outer, const T* inner, T* sums);
  // For `group` instances, whose entries are interleaved. `inner` is already raised to the power.
  void (*add_shared_sums)(Shape shape, const T* entries, int power, T sign, bool along_rows,
                          const T* inner, T* sums);
  int group;
  void (*factor)(const T* matrix, Factors<T> to, T* scratch);
  void (*factor_transpose)(ScaledColumns<T> of, Factors<T> to, T* scratch);
  void (*solve)(Factors<T> by, bool transpose, const T* rhs, T* x, T* scratch);
  void (*factor_damped)(int rows, int columns, bool low_precision, const T* matrix,
                        const T* damping, T* top, T* square, T* scratch);
  void (*solve_damped)(int rows, int columns, bool low_precision, const T* top, const T* square,
                       const T* rhs, T* x, T* scratch);
  void (*factor_slack)(SlackStep<T> step, SlackFactors<T> to, T* scratch);
  void (*solve_slack)(SlackFactors<T> by, bool transpose, const T* rhs, T* x, T* scratch);
  void (*factor_ranges)(const T* P, const T* shift, const T* left, RangeFactors<T> to, T* scratch);
  void (*solve_ranges)(RangeFactors<T> by, bool transpose, const T* rhs, T* x, T* scratch);
  void (*active_set)(int order, const T* matrix, const T* offset, const T* lower, const T* upper,
                     T* multipliers, T* values, T* scratch);
  void (*cholesky)(int order, const T* matrix, T* upper);
  void (*substitute)(int order, const T* matrix, bool lower, bool transpose, bool unit, T* x);
  void (*orthogonalise)(int rows, int columns, const T* matrix, const T* diagonal, T* top,
                        T* bottom, T* upper, T* scratch);
};

struct KernelSet {
  Kernels<float> in_float;
  Kernels<double> in_double;
};

extern const KernelSet kKernels16, kKernels32, kKernels64;

}  // namespace jaxlm
