"""The backward and the forward error of a point with exact pairs."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.support.control import rarely
from jaxlm.support.numerics import all_of, any_of, norm_inf, pad_to, positive_or, scattered
from jaxlm.systems.scaling import reach, row_terms
from jaxlm.systems.system import QuadraticProgram
from jaxlm.termination import functions
from jaxlm.termination.conditions import rows_met, with_exact_pairs
from jaxlm.termination.linearisation import Linearisation
from jaxlm.termination.tolerances import tolerances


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
        linear: The rows whose slopes still hold here.
        terms: t = |G′||x| + |G|.
        sizes: |x|, or more if an unknown can move further before it changes some row by its terms.
    """

    equations: Reformulated
    operator: Operator
    x: Array
    value: Array
    active: Array
    linear: Array | bool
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
        assert equations.scaling is not None
        x, active = with_exact_pairs(system, x, guess, equations.scaling)
        value, terms = system.fn(x), row_terms(operator, x)
        linear: Array | bool = True
        if system.matrix is None:  # A slope from beside a pole would give huge terms out here.
            moves = tol.nonlinearity * jnp.abs(x - origin) + tol.backward * jnp.abs(origin)
            missed = jnp.abs(value - known - operator.mv(x - origin))
            linear = missed <= row_terms(operator, moves) + tol.backward * jnp.abs(known)
            terms = jnp.where(linear, terms, 0)
        terms += jnp.abs(value)
        sizes = jnp.maximum(jnp.abs(x), positive_or(reach(operator, terms), 0.0))
        return cls(equations, operator, x, value, active, linear, terms, sizes)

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
            most = norm_inf(floor) ** tolerances(floor).pole
            least = jnp.where(self.linear, jnp.minimum(row_terms(self.operator, floor), most), 0)
            floor, _ = system.report(floor, -least)
            x_tol = jnp.where(own <= floor, floor, x_tol)
            tol = jnp.where(self.terms <= least, self.terms, tol)
        return rows_met(system, self.x, self.value, x_tol, tol)

    def cheap_estimate(self) -> Estimate:
        """From low-precision factors and one sample of the rounding. A singular K fails it."""
        _, _, moves, regular = self._solved(low_precision=True, samples=1)
        return self._estimate(moves, regular, regular, margin=tolerances(self.x).one_sample)

    def estimate(self, low_precision: bool, far: Array) -> Estimate:
        """`far` marks the unknowns that have grown by orders of magnitude."""
        linear, residual, moves, regular = self._solved(low_precision, samples=2)

        def if_singular(_: tuple[Array, Array]) -> tuple[Array, Array]:
            filtered = jax.vmap(linear.filtered)(moves)
            # Without an interior point, x runs off until w / x is lost in the rounding of its row.
            null, far_pairs = jnp.abs(moves[1] - filtered[1]), far & self.equations.system.weighted
            escapes = any_of(far_pairs & ~(null < tolerances(null).null_entry * norm_inf(null)))
            return filtered, self._is_consistent(linear, residual) & ~escapes

        in_range, consistent = rarely(~regular, if_singular, (moves, regular))
        return self._estimate(in_range, regular, consistent, margin=1)

    def _solved(
        self, low_precision: bool, samples: int
    ) -> tuple[Linearisation, Array, Array, Array]:
        """K, r, the solutions K⁻¹r and K⁻¹(u∘t) for u uniform in [−1, 1), and if K is regular."""
        equations, tol = self.equations, tolerances(self.x)
        point = equations.point(equations.variable(self.x), self.value)
        jacobian = equations.jacobian(point, self.operator)
        linear = Linearisation.of(jacobian, equations.system, low_precision)
        random = scattered((samples, self.terms.size), self.x.dtype)
        sides = jnp.concatenate([point.residual[None], equations.scaled(self.terms)[None] * random])
        moves, errors = jax.vmap(lambda rhs: linear.solve(rhs, tol.regular, self.x))(sides)
        return linear, point.residual, moves, all_of(errors <= tol.regular)

    def _estimate(self, moves: Array, regular: Array, consistent: Array, margin: float) -> Estimate:
        """The forward error is about |K⁻¹r| + margin · (ε/2) |K⁻¹(u∘t)|."""
        system, scaling, tol = self.equations.system, self.equations.scaling, tolerances(self.x)
        assert scaling is not None
        usable = norm_inf(moves) < jnp.inf  # If not, only a residual at rounding level can pass.
        step = jnp.where(usable, moves[0], 0)
        noise = margin * tol.eps / 2 * jnp.abs(moves[1:]).max(0)
        own, forward = slice(None), tol.forward
        if isinstance(system, QuadraticProgram):  # Its multipliers need not be unique.
            own, forward = system.quadratic.x, tol.forward_in_program
        size = jnp.maximum(norm_inf(self.equations.variable(self.x)[own]), tol.least_size)
        accurate = ~usable | (norm_inf((jnp.abs(step) + noise)[own]) <= forward * size)
        step, noise = step * scaling.unknowns, jnp.where(usable, noise, jnp.inf) * scaling.unknowns
        most = jnp.where(self.sizes > 0, tol.step * self.sizes, tol.eps * scaling.unknowns)
        # At a degenerate pair the step is a compromise of two active sets, and vouches for neither.
        short = usable & all_of(jnp.abs(step) <= most) & ~self.is_degenerate()
        if system.box.cones is not None:  # Far out, curvature makes K regular for any rows.
            rounding, most = self._rounding_and_limit(tol.rounding_in_cones)
            consistent &= norm_inf(rounding) <= norm_inf(most)
        return Estimate(step, noise, regular, short, consistent & accurate)

    def is_degenerate(self) -> Array:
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
            return jnp.full_like(constants, norm_inf(constants))
        return constants if box.cones is None else box.cones.pooled(constants)

    def _rounding_and_limit(self, fraction: float) -> tuple[Array, Array]:
        """For each row with a constant, its rounding, and that fraction of the constant."""
        tol, constants = tolerances(self.x), self._constants()
        rounding = tol.eps * self.equations.scaled(self.terms)
        has_one = constants > tol.floor * norm_inf(constants)
        return jnp.where(has_one, rounding, 0), fraction * constants

    def rounding_is_below_constants(self) -> Array:
        """Whether x is so moderate that rounding hides no contradiction between any rows."""
        return all_of(jnp.less_equal(*self._rounding_and_limit(tolerances(self.x).contradiction)))

    def _is_consistent(self, linear: Linearisation, residual: Array) -> Array:
        """Whether |yᵀr| + ε|y|ᵀt is a small part of |y|ᵀconstants, for each left null vector y.

        If not, the rows may contradict each other and still look solved, as x₀ − x₁ = 1 and
        x₀ − x₁ = 2 do at 1e17. Rows without constants contradict nothing.
        """
        tol = tolerances(residual)
        rounding, most = self._rounding_and_limit(tol.contradiction)
        random = scattered((tol.null_samples, residual.size), residual.dtype)
        sides = jnp.concatenate([residual[None], rounding[None] * random, most[None] * random])
        parts = jnp.abs(jax.vmap(linear.leftover)(sides))
        unseen, allowed = parts[1:].reshape(2, tol.null_samples, -1).sum(1)
        # A row that has no part in y is left with errors of the solve, which are not compared.
        errors = tol.null_entry * tol.eps * self.equations.scaled(self.terms)
        allowed += errors + tol.null_entry * norm_inf(unseen + allowed)
        along_null = (parts[0] + unseen <= allowed) | (unseen <= errors)
        return all_of(along_null) | all_of((rounding == 0) | (rounding + jnp.abs(residual) <= most))
