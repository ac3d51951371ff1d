"""The backward and the forward error of a point with exact pairs."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.support.control import rarely
from jaxlm.support.numerics import all_of, any_of, largest, pad_to, positive_or, scattered
from jaxlm.systems.system import QuadraticProgram
from jaxlm.systems.units import reach, row_terms
from jaxlm.verdict import functions
from jaxlm.verdict.conditions import rows_met, with_exact_pairs
from jaxlm.verdict.linearisation import Linearisation
from jaxlm.verdict.tolerances import tolerances

# So many random right-hand sides estimate each row's part in the left null vectors.
_PROBES = 4


class Estimate(NamedTuple):
    """What Newton's matrix K tells of a point, along all but its null vectors.

    Attributes:
        step: Newton's step K⁻¹r, to be subtracted.
        noise: How far rounding errors in the rows move each unknown.
        short: Whether the step is short beside each unknown.
        accurate: Whether step and noise are small beside x, and rounding hides no contradiction.
    """

    step: Array
    noise: Array
    regular: Array
    short: Array
    accurate: Array


@dataclass(frozen=True)
class Candidate:
    """A point with exact pairs, G there, and G′ nearby.

    Attributes:
        active: The pairs whose smaller side is x.
        terms: t = |G′||x| + |G|.
        sizes: |x|, or more if an unknown can move further before it changes some row by its terms.
    """

    equations: Reformulated
    operator: Operator
    x: Array
    value: Array
    active: Array
    terms: Array
    sizes: Array

    @classmethod
    def near(
        cls,
        equations: Reformulated,
        operator: Operator,
        base: tuple[Array, Array],
        x: Array,
        guess: Array,
    ) -> Self:
        """The candidate for x, where G is about `guess`. `base` is (x, G) where G′ was taken."""
        system, tol, (origin, known) = equations.system, tolerances(x), base
        assert equations.units is not None
        x, active = with_exact_pairs(system, x, guess, equations.units)
        value, terms = system.fn(x), row_terms(operator, x)
        if system.matrix is None:  # A slope from beside a pole would excuse anything out here.
            moves = tol.bend * jnp.abs(x - origin) + tol.backward * jnp.abs(origin)
            missed = jnp.abs(value - known - operator.mv(x - origin))
            linear = missed <= row_terms(operator, moves) + tol.backward * jnp.abs(known)
            terms = jnp.where(linear, terms, 0)
        terms += jnp.abs(value)
        sizes = jnp.maximum(jnp.abs(x), positive_or(reach(operator, terms), 0.0))
        return cls(equations, operator, x, value, active, terms, sizes)

    def rows_within(self, error: Array | float, floor: Array | None = None) -> Array:
        """The rows with |r| ≤ error·min(t, 1) or within rounding, and those below the floor."""
        system, rounding = self.equations.system, tolerances(self.x).rounding
        # `report` is linear, so it also carries the size of G's terms over to x.
        own, _ = system.report(jnp.abs(self.x), -self.terms)
        both = own, self.terms
        x_tol, tol = (jnp.maximum(error * jnp.minimum(a, 1), rounding * a) for a in both)
        if system.box.cones is not None:  # φ mixes both sides, and cannot resolve the smaller.
            x_tol += rounding * self.sizes
            tol += rounding * row_terms(self.operator, self.sizes)
        if floor is not None:  # The second class of rows, after Arioli, Demmel and Duff.
            # Near a pole, any floor would have huge terms.
            least = jnp.minimum(row_terms(self.operator, floor), largest(floor) ** 0.75)
            floor, _ = system.report(floor, -least)
            x_tol = jnp.where(own <= floor, floor, x_tol)
            tol = jnp.where(self.terms <= least, self.terms, tol)
        return rows_met(system, self.x, self.value, x_tol, tol)

    def estimate(self, quick: bool, far: Array | None = None) -> Estimate:
        """A singular K is examined only if it is given which unknowns are `far` out."""
        equations, system, tol = self.equations, self.equations.system, tolerances(self.x)
        assert equations.units is not None
        point, units = equations.point(equations.variable(self.x), self.value), equations.units
        linear = Linearisation.of(equations.jacobian(point, self.operator), system, quick)
        # Random errors can cancel by chance, so one sample of them counts only with a margin.
        samples, margin = (1, tol.one_sample) if far is None else (2, 1)
        signs = scattered((samples, self.terms.size), self.x.dtype)
        sides = jnp.concatenate([point.residual[None], equations.scaled(self.terms)[None] * signs])
        moves, errors = jax.vmap(lambda rhs: linear.solve(rhs, tol.regular, self.x))(sides)
        regular = consistent = all_of(errors <= tol.regular)

        def if_singular(_: tuple[Array, Array]) -> tuple[Array, Array]:
            assert far is not None
            filtered = jax.vmap(linear.filtered)(moves)
            # Without an interior point, x runs off until w / x is lost in the rounding of its row.
            null = jnp.abs(moves[1] - filtered[1])
            escapes = any_of(far & system.weighted & ~(null < tol.null_entry * largest(null)))
            return filtered, self._is_consistent(linear, point.residual) & ~escapes

        if far is not None:
            moves, consistent = rarely(~regular, if_singular, (moves, regular))
        usable = largest(moves) < jnp.inf  # If not, only a residual at rounding level can pass.
        step = jnp.where(usable, moves[0], 0)
        noise = margin * tol.eps / 2 * jnp.abs(moves[1:]).max(0)
        is_program = isinstance(system, QuadraticProgram)
        own = system.quadratic.x if isinstance(system, QuadraticProgram) else slice(None)
        size = jnp.maximum(largest(point.z[own]), tol.backward**0.5)
        limit = (tol.forward_in_program if is_program else tol.forward) * size
        accurate = consistent & (~usable | (largest((jnp.abs(step) + noise)[own]) <= limit))
        step, noise = step * units.unknowns, jnp.where(usable, noise, jnp.inf) * units.unknowns
        most = jnp.where(self.sizes > 0, tol.step * self.sizes, tol.eps * units.unknowns)
        # At a corner the step is a compromise between two active sets, and vouches for neither.
        short = usable & all_of(jnp.abs(step) <= most) & ~self.has_corner()
        return Estimate(step, noise, regular, short, accurate)

    def has_corner(self) -> Array:
        """Whether both sides of some pair are zero."""
        box = self.equations.system.box
        if box.size == 0 or box.cones is not None:
            return jnp.array(False)
        x, free = self.x[: box.size], box.lower < box.upper
        return any_of(((x == box.lower) | (x == box.upper)) & (self.value[: box.size] == 0) & free)

    def _constants(self) -> Array:
        """The scaled terms that do not grow with x: constants, and each pair's smaller side."""
        system, box, x = self.equations.system, self.equations.system.box, self.x
        if system.matrix is not None:
            offsets = jnp.abs(system.fn(jnp.zeros_like(x)))
        else:  # A constant that rounding has swallowed is at most an ulp.
            offsets = jnp.abs(self.value - self.operator.mv(x)) + tolerances(x).eps * self.terms
            offsets = jnp.where(functions.is_homogeneous(system, x), 0, offsets)
        # The s that a weight asks for, even where rounding has made G zero.
        paired, pooled = x[: box.size], box.cones and box.cones.pooled
        asked = box.weight / pooled(jnp.abs(paired)) if pooled else box.barrier(paired)
        slacks = jnp.where(self.active, 0, positive_or(jnp.abs(asked), 0.0))
        pinned = system.with_slacks(pad_to(jnp.where(self.active, paired, 0), x.size), slacks)
        constants = offsets + row_terms(self.operator, pinned) + pad_to(slacks, offsets.size)
        constants = self.equations.scaled(constants)
        if box.has_friction:  # In a stack at rest, only the lowest contacts have any.
            return jnp.full_like(constants, largest(constants))
        return constants if box.cones is None else box.cones.pooled(constants)

    def _unseen(self) -> tuple[Array, Array]:
        """For each row with a constant, its rounding, and the most by which it may be off."""
        tol, constants = tolerances(self.x), self._constants()
        rounding = tol.eps * self.equations.scaled(self.terms)
        has_one = constants > tol.floor * largest(constants)
        return jnp.where(has_one, rounding, 0), tol.contradiction * constants

    def shows_constants(self) -> Array:
        """Whether x is so moderate that rounding hides no contradiction between any rows."""
        return all_of(jnp.less_equal(*self._unseen()))

    def _is_consistent(self, linear: Linearisation, residual: Array) -> Array:
        """Whether |yᵀr| + ε|y|ᵀt is a small part of |y|ᵀconstants, for each left null vector y.

        If not, the rows may contradict each other and still look solved, as x₀ − x₁ = 1 and
        x₀ − x₁ = 2 do at 1e17. Rows without constants contradict nothing.
        """
        (rounding, most), tol = self._unseen(), tolerances(residual)
        signs = scattered((_PROBES, residual.size), residual.dtype)
        sides = jnp.concatenate([residual[None], rounding[None] * signs, most[None] * signs])
        parts = jnp.abs(jax.vmap(linear.leftover)(sides))
        unseen, allowed = parts[1:].reshape(2, _PROBES, -1).sum(1)
        # A row that has no part in y is left with errors of the solve, which are not compared.
        errors = tol.null_entry * tol.eps * self.equations.scaled(self.terms)
        allowed += errors + tol.null_entry * largest(unseen + allowed)
        along_null = (parts[0] + unseen <= allowed) | (unseen <= errors)
        return all_of(along_null) | all_of((rounding == 0) | (rounding + jnp.abs(residual) <= most))
