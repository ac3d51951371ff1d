"""What the problems that are given by a function share."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems import inputs, starts
from jaxlm.problems.base import Prepared, Problem, Variables
from jaxlm.problems.labels import checked_labels
from jaxlm.problems.narrowing import narrowed
from jaxlm.problems.tracing.blocks import named
from jaxlm.problems.tracing.branches import as_selection
from jaxlm.problems.tracing.detection import detect_pattern, pattern_if_sparse
from jaxlm.problems.tracing.signature import IMAGINARY, ArraySpec, Layout, Signature
from jaxlm.problems.tracing.traced import trace
from jaxlm.solution import RowNames, Solution
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import scattered
from jaxlm.support.pytree import Node, assign, cast, is_float, is_inexact, replace, static

_NUMERIC = (jax.Array, np.ndarray, complex, float, int)

SHARED_ADVICE = (
    " solve_batch maps over the first axis of every array in args, and of x0 if it has that length."
    " Wrap what all instances share in jaxlm.Shared(...)."
)


class Shared(Node):
    """Marks an entry of `args`, or a start, as the same for every instance of `solve_batch`.

    Examples:
        >>> fn = lambda x, matrix, rhs: matrix @ x - rhs
        >>> problem = jaxlm.Equations(fn, args=(jaxlm.Shared(2 * np.eye(2)), np.ones((5, 2))))
        >>> jaxlm.solve_batch(problem, np.zeros(2)).x.shape
        (5, 2)
    """

    value: Any


class FunctionProblem(Problem):
    """A problem fn(x, *args). Once prepared, `fn` is a `Traced` and `args` the arrays it takes."""

    fn: Any = static()
    args: Any

    # Whether each of fn's rows is paired with an unknown.
    square: ClassVar[bool] = False
    # Whether the rows are a fit's residuals, which need not be as many as the unknowns.
    is_fit: ClassVar[bool] = False
    # Whether bounds and weights in double precision make the whole problem so.
    fields_have_precision: ClassVar[bool] = True
    # Whether a complex row may stand for two real ones.
    takes_complex: ClassVar[bool] = False

    def __init__(self, fn: Any, args: Any = (), **others: Any) -> None:
        """`others` are the subclass's arguments, whose pandas labels must agree too."""
        if not callable(fn):
            raise TypeError(f"fn must be a function, but is a {type(fn).__name__}")
        args = args if isinstance(args, tuple) else (args,)
        assign(self, fn=fn, args=inputs.as_tree("args", args, real=False))
        if labels := checked_labels(args=args, **others):
            assign(self, _labels=labels)

    def default_start(self, batch: inputs.Lengths) -> Any:
        """x0 if the data fix its shape, else None."""
        return None

    def fitted(self, layout: Layout, batch: inputs.Lengths) -> dict[str, Array]:
        """The other fields, in order, as vectors that go with these unknowns."""
        return {}

    def argument_names(self) -> list[str]:
        return [name for name, _ in named(self.args, "args")]

    def batch_axes(self) -> dict[str, int]:
        """The length of each argument that has a batch axis whatever x is, by its name."""
        leaves, _, shared = _unmarked(self.args)
        mapped = zip(self.argument_names(), leaves, shared, strict=True)
        return {name: len(a) for name, a, is_shared in mapped if np.ndim(a) and not is_shared}

    def known_lengths(self, batch: bool) -> inputs.Lengths:
        if not batch:
            return None
        inputs.common_length(axes := self.batch_axes(), SHARED_ADVICE)
        return set(axes.values())

    def prepare(self, x0: Any, batch: bool) -> Prepared:
        lengths, warm = self.known_lengths(batch), isinstance(x0, Solution)
        if x0 is None and (x0 := Shared(self.default_start(lengths))).value is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs a start: pass x0, which fixes the unknowns' shape")
        leaves, structure, shared = _unmarked(inputs.as_tree("x0", x0.x if warm else x0))
        x, may_be_mapped = structure.unflatten(leaves), batch and not all(shared)
        if warm:  # A solution says itself whether it is a batch.
            return self._read(x, [batch and np.ndim(x0.success) > 0] * len(leaves), lengths, x0.s)

        found: list[Prepared] = []
        errors: list[Exception] = []
        for form in starts.forms(x, self.square, may_be_mapped):
            readings = []
            marks = shared if form is x else [not may_be_mapped]
            for mapped in starts.readings(form, marks, lengths, replace(self, args=())):
                try:
                    readings.append(self._read(form, mapped, lengths, None))
                except (TypeError, ValueError, IndexError) as error:
                    errors.append(error)
            if readings:
                found.append(starts.likelier(*readings, is_fit=self.is_fit))
                if (fn := starts.function_of(found[-1])).rows == fn.layout.size:
                    return found[-1]
        if found:
            return found[0]
        if batch:
            errors[0].add_note(SHARED_ADVICE.lstrip())
        raise errors[0]

    def _read(self, x: Any, mapped: list[bool], batch: inputs.Lengths, s: Any) -> Prepared:
        given, structure = jax.tree.flatten((x,))
        leaves = [as_array("x0", leaf) for leaf in given]
        layout = Layout(structure, tuple(a.shape[m:] for a, m in zip(leaves, mapped, strict=True)))
        if layout.size == 0:
            raise ValueError(f"x0 must hold at least one unknown, but is {x!r}")
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            inputs.require_finite("x0", leaf, len(shape))
        if batch is not None:
            batch = batch | {len(a) for a, has_axis in zip(leaves, mapped, strict=True) if has_axis}
        problem, ranks = self.traced(layout, given, batch is not None, self.fitted(layout, batch))
        start = Variables(leaves, jax.tree.leaves(s) if s is not None and self.square else None)
        ranks += [len(shape) for shape in layout.shapes] * (1 if start.s is None else 2)
        return Prepared(problem, start, ranks, problem.fn.dtype)

    def traced(
        self, layout: Layout, start: list[Any], batch: bool, fields: dict[str, Array]
    ) -> tuple["FunctionProblem", list[int]]:
        """The problem with fn traced on one instance, and the ranks of its leaves there."""
        leaves, structure, shared = _unmarked(self.args)
        mapped = [
            batch and not is_shared and np.ndim(a) > 0
            for a, is_shared in zip(leaves, shared, strict=True)
        ]
        numeric = [i for i, leaf in enumerate(leaves) if isinstance(leaf, _NUMERIC)]
        names = self.argument_names()
        arrays = [narrowed(names[i], leaves[i], mapped[i]) for i in numeric]
        others = jax.tree.leaves(
            [getattr(self, name) for name in fields if self.fields_have_precision]
        )
        for dtype in inputs.precision(*start, *arrays, *others), np.dtype(np.float64):
            specs = {i: _spec(leaves[i], dtype, mapped[i]) for i in numeric}
            arguments = tuple(specs.get(i, leaf) for i, leaf in enumerate(leaves))
            signature = Signature(layout, dtype, structure, arguments, self.square)
            fn, captured = trace(self.fn, signature)
            if fn.result_dtype.itemsize <= dtype.itemsize:  # Else fn closes over wider data.
                break
        if not self.takes_complex and any(name.startswith(IMAGINARY) for name, _ in fn.row_names):
            raise TypeError("fn must return real values, but returned complex ones")
        ranks = [array.ndim for array in captured] + [len(spec.shape) for spec in specs.values()]
        return replace(self, fn=fn, args=captured + arrays, **fields), ranks + [1] * len(fields)

    def in_precision(self, dtype: Any) -> Self:
        """What fn closes over keeps its own precision, as it does when the user calls fn."""
        problem, count = cast(self, dtype), self.fn.captures
        return replace(problem, args=[*self.args[:count], *problem.args[count:]])

    def has_nan_data(self) -> Array:
        # A NaN that is written into fn marks the edge of its domain, and is no fault of the data.
        written = self.fn.captures - 1 if self.fn.numbers else None
        data = [array for i, array in enumerate(self.args) if is_inexact(array) and i != written]
        found = [jnp.any(jnp.isnan(array)) for array in data]
        return jnp.any(jnp.array(found, bool))

    def with_finite_slopes(self) -> Self:
        # The search for a root does without them, as a huge slope would make its row look huge.
        return replace(self, fn=self.fn.changed(as_selection).guarded)

    def hides_a_slope(self, x: Array, moving: list[int]) -> Array | bool:
        moved = {i: self.args[i] for i in moving if i < len(self.args) and is_float(self.args[i])}
        if not (moved and self.fn.has_powers):
            return False

        def rows(moved: dict[int, Array]) -> Array:
            return self.fn.unguarded(x, [moved.get(i, a) for i, a in enumerate(self.args)])

        probe = {i: 2 + scattered(a.shape, a.dtype) for i, a in moved.items()}
        return jnp.any(jnp.isnan(jax.jvp(rows, (moved,), (probe,))[1]) & self.present())

    def present(self) -> Array:
        """Which rows exist."""
        return jnp.ones(self.fn.rows, bool)

    def row_names(self) -> RowNames:
        return self.fn.row_names

    def calls_lapack(self) -> bool:
        return self.fn.calls_lapack

    def is_tied_to_mesh(self) -> bool:
        return self.fn.names_mesh

    def evaluate(self, unknowns: Array) -> Array:
        return self.fn(unknowns, self.args)

    def pack(self, variables: Variables, ones: Array) -> Array:
        parts = [jnp.ravel(leaf) for leaf in jax.tree.leaves(variables.x)]
        return jnp.concatenate(parts, dtype=self.fn.dtype)

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        unravel = self.fn.layout.unravel
        return Variables(*unravel(unknowns), *(unravel(value) if self.square else ()))

    def unknown_count(self) -> int:
        return self.fn.layout.size

    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]:
        if pattern is not None:
            return self, pattern.checked((self.fn.rows, self.fn.layout.size))
        return self, detect_pattern(self.fn, self.args)

    def evident_sparsity(self) -> Pattern | None:
        bounds = getattr(self, "lower", None), getattr(self, "upper", None)
        pattern = pattern_if_sparse(self.fn, self.args, bounds)
        return pattern and self.sparsity(pattern)[1]


def _unmarked(tree: Any) -> tuple[list[Any], Any, list[bool]]:
    """The leaves and structure of a tree without `Shared` marks, and which leaves are shared."""
    nodes, outer = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Shared | BCOO))
    if not any(isinstance(node, Shared | BCOO) for node in nodes):
        return nodes, outer, [False] * len(nodes)
    marks = [isinstance(node, Shared) or getattr(node, "n_batch", None) == 0 for node in nodes]
    shared = [mark for node, mark in zip(nodes, marks, strict=True) for _ in jax.tree.leaves(node)]
    plain = jax.tree.unflatten(
        outer, [node.value if isinstance(node, Shared) else node for node in nodes]
    )
    return *jax.tree.flatten(plain), shared


def _spec(leaf: Any, dtype: np.dtype, mapped: bool) -> ArraySpec:
    own = dtype if is_float(leaf) else getattr(leaf, "dtype", type(leaf))
    if is_inexact(leaf) and not is_float(leaf):
        own = np.promote_types(dtype, np.complex64)
    own = jax.dtypes.canonicalize_dtype(own, True)
    return ArraySpec(getattr(leaf, "shape", ())[mapped:], own, weak_type=type(leaf) is int)
