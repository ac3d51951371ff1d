"""A user's function, traced into a function of flat vectors and explicit arrays.

Whatever the function closes over becomes an argument too. That lets derivatives and `vmap` reach
it, lets a later call see a new value without compiling anew, and keeps it out of every cache.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

from jaxlm.problems.tracing import closures, plateaus, rules
from jaxlm.problems.tracing.fingerprint import (
    CUSTOM_RULES,
    closed_fingerprint,
    fingerprint,
    holds_arrays,
    primitives,
)
from jaxlm.problems.tracing.gaps import without_nan_slopes
from jaxlm.problems.tracing.powers import GUARDED, with_finite_slopes, with_true_slopes
from jaxlm.problems.tracing.reverse import with_forward_mode
from jaxlm.problems.tracing.rewriting import rewritten
from jaxlm.problems.tracing.signature import Signature, flat_jaxpr
from jaxlm.problems.tracing.turns import in_turns
from jaxlm.solution import RowNames
from jaxlm.support import meshes
from jaxlm.support.pytree import is_float, is_traced, replace

_CACHE_SIZE = 256
# The operations that XLA hands to LAPACK on the CPU.
_FACTORISATIONS = frozenset(
    "lu cholesky triangular_solve qr geqrf geqp3 householder_product ormqr svd eig eigh "
    "schur hessenberg tridiagonal tridiagonal_solve".split()
)
# The operations that make no kink. Roots are not among them, as √(x²) is |x|.
_SMOOTH = frozenset(
    "add add_any sub neg mul div integer_pow square exp exp2 expm1 log log1p logistic sin cos tan "
    "atan sinh cosh tanh erf erfc lgamma dot_general reduce_sum cumsum conv_general_dilated fft "
    "real imag complex broadcast_in_dim reshape squeeze transpose rev slice split concatenate "
    "stack unstack pad iota copy convert_element_type jit scan".split()
)


class Traced:
    """fn(*unknowns, *args) as vector ↦ vector. It is compared by identity, as `jit` compares fn.

    Attributes:
        captures: How many of its inputs stand for what fn closes over. The last of these is one
            vector of all the plain numbers, if there are any.
        inputs: The types of those inputs, and then of the arrays in `args`.
        rules: A fingerprint of its custom derivative rules, if it has any.
        rules_hold_arrays: Whether those rules close over arrays.
        calls_lapack: Whether it factors a matrix, or one of those rules does.
        has_powers: Whether it takes a power or a square root, which may have no slope at zero.
        is_smooth: Whether it is sure to have no kink.
    """

    def __init__(
        self,
        closed: ClosedJaxpr,
        signature: Signature,
        row_names: RowNames,
        captured: Sequence[Any] = (),
        numbers: int = 0,
    ) -> None:
        """`closed` takes the captured arrays, so many numbers, the unknowns, and then `args`."""
        arrays = len(captured)
        self.layout, self.dtype, self.row_names = signature.unknowns, signature.dtype, row_names
        (result,), operations = closed.out_avals, set(primitives(closed.jaxpr))
        self.rows, self.result_dtype = result.shape[0], result.dtype
        self._reverse_only = "custom_vjp_call" in operations
        self._closed, self._evaluated, self.numbers = closed, closed, numbers
        self._plain = False
        self._variants: dict[Any, Traced] = {}
        self.inputs: list[Any] = list(closed.in_avals[:arrays])
        self.names_mesh = any(aval.sharding.mesh.explicit_axes for aval in self.inputs)
        widest = np.result_type(self.dtype, *(_wide(a) for a in closed.in_avals[arrays:][:numbers]))
        self.inputs += [jax.ShapeDtypeStruct((numbers,), widest)] if numbers else []
        self.captures = len(self.inputs)
        self.inputs += closed.in_avals[arrays + numbers + 1 :]
        self._place = arrays + numbers  # Of the unknowns, among the inputs of `closed`.
        self.has_powers = not operations.isdisjoint(GUARDED)
        self.is_smooth = operations <= _SMOOTH
        self.rules: Hashable = None
        self.rules_hold_arrays = False
        if operations & CUSTOM_RULES:
            derivative = self._derivative(captured)
            self.rules = object() if derivative is None else closed_fingerprint(derivative)
            self.rules_hold_arrays = derivative is not None and holds_arrays(derivative)
            operations.update(primitives(derivative.jaxpr) if derivative else ())
        self.calls_lapack = bool(operations & _FACTORISATIONS)

    def changed(self, rewrite: Callable[[Any], Any]) -> "Traced":
        """Another function, with `rewrite` applied to each of this one's equations."""
        closed = meshes.without_mesh(lambda: rewritten(self._closed, rewrite))
        if closed is self._closed:  # This one's traces are cached.
            return self
        return replace(self, _closed=closed, _evaluated=closed, _variants={})

    def without_plateaus(self) -> "Traced":
        """Another function, which depends on the same unknowns and is nowhere flat in them."""
        closed = meshes.without_mesh(lambda: plateaus.without_plateaus(self._closed, self._place))
        return replace(self, _closed=closed, _evaluated=closed, _variants={})

    def for_analysis(self, rewrite: Callable[[Any], Any]) -> "Traced":
        """The changed function as plain operations, in which no two calls share a variable."""
        closed = rewritten(rewritten(self._closed, rewrite), _unchanged, rename=True)
        return replace(
            self, _evaluated=closed, _reverse_only=False, calls_lapack=False, _plain=True
        )

    def inputs_of_x(self) -> tuple[Jaxpr, set[Var]]:
        """The function as a jaxpr, and its input for the unknowns."""
        jaxpr = self._closed.jaxpr
        return jaxpr, {jaxpr.invars[self._place]}

    @property
    def guarded(self) -> "Traced":
        """The function with slopes that are finite wherever the chain rule meets ∞ × 0."""
        return self._with_slopes(with_finite_slopes)

    @property
    def unguarded(self) -> "Traced":
        """The function with an infinite slope wherever a tangent moves a power's zero."""
        return self._with_slopes(_unchanged if self._reverse_only else with_true_slopes)

    @property
    def tolerant(self) -> "Traced":
        """The function with zero slopes in the rows that are not finite."""
        return self._with_slopes(without_nan_slopes)

    def _with_slopes(self, rewrite: Callable[[Any], Any]) -> "Traced":
        if rewrite not in self._variants:
            closed = meshes.without_mesh(lambda: rewritten(self._closed, rewrite))
            self._variants[rewrite] = replace(self, _evaluated=closed)
        return self._variants[rewrite]

    def __call__(self, unknowns: Array, arrays: list[Array]) -> Array:
        # A solve calls fn in a dozen places. Under `jit` it is mapped and differentiated only once.
        evaluate = self._evaluate if self._plain else functools.partial(_jitted_call, self)
        evaluate = with_forward_mode(evaluate) if self._reverse_only else evaluate
        return (in_turns(evaluate) if self.calls_lapack else evaluate)(unknowns, *arrays)

    def _evaluate(self, unknowns: Array, *arrays: Array) -> Array:
        captured = list(arrays[: self.captures])
        if self.numbers:
            captured += list(captured.pop())
        pairs = zip(
            [*captured, unknowns, *arrays[self.captures :]], self._closed.in_avals, strict=True
        )
        (result,) = jaxpr_as_fun(self._evaluated)(*(meshes.as_type(*pair) for pair in pairs))
        return meshes.replicated(result.astype(self.dtype))

    def _derivative(self, captured: Sequence[Any]) -> ClosedJaxpr | None:
        """The trace of the derivative, which runs the custom rules.

        A captured constant never moves, and a rule that closes over it has no derivative in it.
        """
        moving = [True, *map(is_traced, captured), *[False] * bool(self.numbers)]
        moving += [True] * (len(self.inputs) - self.captures)
        types = [jax.ShapeDtypeStruct((self.layout.size,), self.dtype), *self.inputs]

        def derivative(*arrays: Array) -> Any:
            def of_floats(floats: dict[int, Array]) -> Array:
                return self._evaluate(*(floats.get(i, array) for i, array in enumerate(arrays)))

            floats = {i: array for i, array in enumerate(arrays) if moving[i] and is_float(array)}
            if not self._reverse_only:
                return jax.jvp(of_floats, (floats,), (floats,))
            value, pull_back = jax.vjp(of_floats, floats)
            return pull_back(value)

        try:
            with jax.default_matmul_precision("highest"):  # JAX keeps a rule's first trace.
                return jax.make_jaxpr(derivative)(*types)
        except Exception:  # Not differentiable in some input. JAX has no one class for that.
            return None


_jitted_call = jax.jit(Traced._evaluate, static_argnums=0)
_cache: collections.OrderedDict[Hashable, Traced] = collections.OrderedDict()


def trace(fn: Callable[..., Any], signature: Signature) -> tuple[Traced, list[Any]]:
    """Return the traced function, and the present values of what it closes over."""
    context = jax.dtypes.canonicalize_dtype(float), jax.sharding.get_abstract_mesh()
    as_written, names = flat_jaxpr(fn, signature)
    for order in None, rules.HIGHEST_ORDER:
        with jax.default_matmul_precision("highest"):
            lift = functools.partial(closures.lifted, as_written, order=order)
            closed, arrays, numbers = meshes.without_mesh(lift)
        traced = Traced(closed, signature, names, arrays, len(numbers))
        if not traced.rules_hold_arrays:
            break
    counts = len(arrays), len(numbers)
    key = fingerprint(closed.jaxpr), counts, traced.rules, signature.unknowns, names, context
    traced = _cache[key] = _cache.pop(key, traced)
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    if numbers:
        with np.errstate(over="ignore"):
            arrays.append(np.array(numbers, traced.inputs[len(arrays)].dtype))
    return traced, arrays


def _unchanged(equation: Any) -> Any:
    return equation


def _wide(number: Any) -> Any:
    return np.float64 if number.dtype == np.float64 else np.float32
