"""Finding where the Jacobian of a user's function can be nonzero."""

import importlib.util
import warnings
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxlm.linalg.coordinates import Pattern
from jaxlm.linalg.solvers.colouring import misses_entries
from jaxlm.problems.tracing import rules
from jaxlm.problems.tracing.fingerprint import CUSTOM_RULES, custom_call, digest, operation
from jaxlm.problems.tracing.rewriting import as_call, rewritten
from jaxlm.problems.tracing.traced import Traced
from jaxlm.support.compiling import jitted
from jaxlm.support.extras import import_extra
from jaxlm.support.pytree import is_float, is_inexact, is_traced


class _Settings(NamedTuple):
    large: int = 500  # Sparse steps repay the detection from so many unknowns on,
    density: float = 0.05  # up to this fraction of nonzeros.
    sampled_columns: int = 5  # Their median is not misled by one or two dense ones.


settings = _Settings()


_promising: weakref.WeakKeyDictionary[Traced, bool] = weakref.WeakKeyDictionary()
_last_found: weakref.WeakKeyDictionary[Traced, tuple[Any, Pattern]] = weakref.WeakKeyDictionary()


class UndetectedPatternError(ValueError):
    """asdex cannot follow some operation of the function."""


def detect_pattern(fn: Traced, arrays: list[Any]) -> Pattern:
    """A pattern that holds for all real `args`. Index arrays and closures count as they are."""
    known: list[Any] = []
    for index, (array, spec) in enumerate(zip(arrays, fn.inputs, strict=True)):
        fixed = index < fn.captures or not is_float(array)
        usable = fixed and not is_traced(array) and np.shape(array) == spec.shape
        known.append(array if usable else None)
    key = tuple(None if array is None else digest(array) for array in known)
    if fn not in _last_found or _last_found[fn][0] != key:
        _last_found[fn] = key, _detect(fn, known)
    return _last_found[fn][1]


def pattern_if_sparse(fn: Traced, arrays: list[Any], bounds: tuple[Any, Any]) -> Pattern | None:
    """The pattern, if fn is large enough for it to matter, is sparse, and can be analysed."""
    if fn.layout.size < settings.large or not importlib.util.find_spec("asdex"):
        return None
    most = settings.density * fn.rows * fn.layout.size
    try:
        if fn not in _promising:
            point = _sample(fn, arrays, bounds)
            _promising[fn] = (
                point is not None
                and _density(fn, *point) <= settings.density
                and len((found := detect_pattern(fn, arrays)).rows) <= most
                and _is_complete(fn, found, *point)
            )
        pattern = detect_pattern(fn, arrays) if _promising[fn] else None
    except ImportError as error:
        warnings.warn(f"This sparse problem is solved as a dense one. {error}", stacklevel=2)
        pattern = None
    except (UndetectedPatternError, jax.errors.JaxRuntimeError):  # A callback may refuse a sample.
        pattern = None
    _promising[fn] = pattern is not None and len(pattern.rows) <= most
    return pattern if _promising[fn] else None


def _sample(fn: Traced, arrays: list[Any], bounds: Any) -> tuple[Any, list[Any]] | None:
    """Unknowns and data at which fn may be evaluated, if any are known."""
    rng, size = np.random.default_rng(0), fn.layout.size

    def sample(array: Any, spec: Any) -> Any:
        if not is_traced(array) and np.shape(array) == spec.shape:
            return np.asarray(array, spec.dtype) if is_float(array) else array
        return rng.uniform(0.5, 1.5, spec.shape).astype(spec.dtype)

    if is_traced(bounds):
        return None
    x = rng.uniform(0.5, 1.5, size)
    if bounds[0] is not None:
        x = np.clip(x, *(np.reshape(bound, (-1, size))[0] for bound in bounds))
    return x.astype(fn.dtype), list(map(sample, arrays, fn.inputs))


def _density(fn: Traced, x: Any, data: list[Any]) -> float:
    """The fraction of nonzeros in a typical column. Detection is slow on a dense Jacobian."""

    @jitted()
    def nonzeros(x: Array, seeds: Array, data: list[Any]) -> Array:
        columns = jax.vmap(lambda seed: jax.jvp(lambda x: fn(x, data), (x,), (seed,))[1])(seeds)
        return jnp.sum(columns != 0, axis=1)

    picks = np.random.default_rng(0).integers(x.size, size=(settings.sampled_columns, 1))
    with jax.core.eval_context():
        counts = nonzeros(x, (np.arange(x.size) == picks).astype(fn.dtype), data)
        return float(np.median(counts)) / fn.rows


def _is_complete(fn: Traced, pattern: Pattern, x: Any, data: list[Any]) -> bool:
    with jax.core.eval_context():
        return not jitted()(lambda x, data: misses_entries(lambda x: fn(x, data), x, pattern))(
            x, data
        )


def _detect(fn: Traced, known: list[Any]) -> Pattern:
    asdex = import_extra("asdex", "sparse", "Detecting a sparsity pattern")

    readable = fn.for_analysis(_readable)

    def flat(unknowns: Array, *unknown: Array) -> Array:
        rest = iter(unknown)
        arrays: list[Any] = [next(rest) if data is None else data for data in known]
        return readable(unknowns, arrays)

    specs = [spec for data, spec in zip(known, fn.inputs, strict=True) if data is None]
    samples = [np.ones(spec.shape, spec.dtype) for spec in specs]
    try:
        found = asdex.jacobian_sparsity(flat, np.ones(fn.layout.size, fn.dtype), *samples)
    except (RuntimeError, ValueError, AssertionError, LookupError) as error:  # asdex gives up so.
        raise UndetectedPatternError(
            "The sparsity pattern of fn could not be detected. Give it as jaxlm.Sparse(pattern), "
            "or use jaxlm.MatrixFree()."
        ) from error
    return Pattern(found.rows, found.cols, found.shape)


def _readable(equation: Any) -> Any:
    """The equation, or one with at least its dependencies where asdex would miss some."""
    match operation(equation):
        case "bcoo_dot_general":
            return _without_bcoo(equation)
        case "while":
            return _without_condition(equation)
        case "custom_jvp_call" | "custom_vjp_call":
            return _with_its_rule(equation)
    return equation


def _without_condition(equation: Any) -> Any:
    """asdex mistakes the constants of a loop's condition for those of its body."""
    never = jax.make_jaxpr(lambda *_: False)(*(variable.aval for variable in equation.outvars))
    params = equation.params | {"cond_jaxpr": never, "cond_nconsts": 0}
    return equation.replace(
        invars=equation.invars[equation.params["cond_nconsts"] :], params=params
    )


def _with_its_rule(equation: Any) -> Any:
    """A custom rule can have entries where its function has none, as with a rounding."""
    function = jaxpr_as_fun(rewritten(custom_call(equation).program, _readable))
    if not custom_call(equation).is_forward:
        return as_call(function, equation)
    rule, free = rules.traced_rule(equation)
    derivative = jaxpr_as_fun(rewritten(rule, _without_rule))

    def both(*inputs: Array) -> list[Array]:
        dots = iter(derivative(*inputs, *(inputs[i] for i in free)))
        return [value + next(dots) if is_inexact(value) else value for value in function(*inputs)]

    return as_call(both, equation)


def _without_rule(equation: Any) -> Any:
    if operation(equation) not in CUSTOM_RULES:
        return equation
    return as_call(jaxpr_as_fun(rewritten(custom_call(equation).program, _without_rule)), equation)


def _without_bcoo(equation: Any) -> Any:
    """Write a BCOO matrix times a vector as a gather and a scatter, which asdex can follow."""
    operands = [variable.aval for variable in equation.invars]
    if [operand.ndim for operand in operands] != [1, 2, 1] or operands[1].shape[1] != 2:
        return equation
    (((summed,), _), _), result = equation.params["dimension_numbers"], equation.outvars[0].aval

    def product(data: Array, indices: Array, vector: Array) -> Array:
        terms = data * vector[indices[:, summed]]
        return jnp.zeros(result.shape, result.dtype).at[indices[:, 1 - summed]].add(terms)

    return as_call(product, equation)
