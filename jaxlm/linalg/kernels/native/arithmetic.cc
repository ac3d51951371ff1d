// The kernels in vectors of VECTOR_BYTES.
//
// Everything here has internal linkage and uses no library template. Otherwise the linker could
// pick a copy with instructions that the running machine lacks.
#include "arithmetic.h"

#include "active_set.h"
#include "blocks.h"
#include "exchange.h"
#include "jacobi.h"
#include "lanes.h"
#include "newton.h"
#include "product.h"
#include "ranges.h"
#include "triangles.h"

namespace jaxlm {
namespace {

template <typename T>
constexpr Kernels<T> kKernels = {
    Exchange<T>::Invert,      Lanes<T>::Invert,           Jacobi<T>::Diagonalise,
    Product<T>::Multiply,     Blocks<T>::AddSums,         Blocks<T>::AddSharedSums,
    Blocks<T>::kGroup,        Newton<T>::Factor,          Newton<T>::FactorTranspose,
    Newton<T>::Solve,         Newton<T>::FactorDamped,    Newton<T>::SolveDamped,
    Newton<T>::FactorSlack,   Newton<T>::SolveSlack,      Ranges<T>::Factor,
    Ranges<T>::Solve,         ActiveSet<T>::Solve,        Triangles<T>::Cholesky,
    Triangles<T>::Substitute, Triangles<T>::Orthogonalise};

}  // namespace

const KernelSet KERNEL_SET = {kKernels<float>, kKernels<double>};

}  // namespace jaxlm
