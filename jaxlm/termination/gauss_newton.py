"""The Gauss–Newton model F + Jd of a fit, which its termination tests read."""

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.support.control import repeat
from jaxlm.support.numerics import inset, magnitudes, norm, norm_1, norm_inf, positive_or
from jaxlm.systems.scaling import column_sums
from jaxlm.termination.base import TerminationTest
from jaxlm.termination.tolerances import tolerances


class Model:
    """The model at x. J's columns are scaled to length 1, so a step d has the units of F.

    Attributes:
        norm, rounding: ‖F‖, and its rounding error ρ = ε (Σ ‖Jⱼ‖ |xⱼ| + ‖F‖).
        noise: A step that removes less of F changes ‖F‖² by less than its rounding error.
        slopes: JⱼᵀF / ‖Jⱼ‖, or 0 where a bound is `active`. The largest is the `residual`.
        columns, sums, sizes: ‖Jⱼ‖, Σᵢ |Jᵢⱼ|, and |xⱼ| + |startⱼ|.
        scale: ‖F‖₁, by which F is divided so that its squares stay in range.
        drifted: The unknowns that have grown by orders of magnitude, or shrunk and still matter.
    """

    def __init__(self, test: TerminationTest, x: Array, value: Array, operator: Operator) -> None:
        self.test, self.x, self.value, self.operator = test, x, value, operator
        self.tol = tol = tolerances(x)
        self.sizes, self.sums = jnp.abs(x) + test.start_sizes, column_sums(operator)
        self.scale, safe = positive_or(norm_1(value), 1.0), positive_or(self.sums, 1.0)
        self.columns = columns = safe * jnp.sqrt(operator.sums(1.0, 1 / safe, 2, axis=0))
        self.norm = magnitudes(self.scale * norm(value / self.scale))
        self.rounding = rounding = positive_or(tol.eps * (norm_1(columns * x) + self.norm), 0.0)
        self.noise = jnp.sqrt(tol.ulps * rounding) * jnp.sqrt(self.norm + rounding)

        gradient, self.active = operator.rmv(value / self.scale), jnp.zeros(x.shape, bool)
        finite = (self.norm < jnp.inf) & jnp.isfinite(self.sums)
        if (domain := test.system.domain) is not None:
            self.active = domain.active_bounds(x, gradient)
            finite &= ~(self.active & self._has_pole())
        self.inverses = jnp.where(self.active, 0, positive_or(1 / columns, 0.0))
        slopes = jnp.where(self.active, 0, gradient) / positive_or(columns, 1.0) * self.scale
        self.slopes = jnp.where(finite, slopes, jnp.inf)
        self.residual = norm_inf(self.slopes)
        self.jacobian = Jacobian(operator, None, jnp.ones_like(value), self.inverses).assembled()

        matters = columns * jnp.abs(x) > jnp.maximum(self.norm / tol.far**0.5, rounding * tol.far)
        shrunk = (jnp.abs(x) * tol.far < jnp.abs(test.start)) & matters
        self.drifted = (shrunk | (jnp.abs(x) > tol.far * test.start_sizes)) & ~self.active

    def _has_pole(self) -> Array:
        """F is evaluated just inside a bound. At a pole, that tiny move decides its value."""
        tol = self.tol
        margin = jnp.maximum(tol.pole_fraction * self.norm, inset(self.x) ** tol.tiny_power)
        return self.columns * inset(self.x) > margin + tol.ulps * self.rounding

    def moving(self, step: Array, fraction: float) -> Array:
        """The free unknowns with |dⱼ| + ρ > fraction · sizeⱼ‖Jⱼ‖, or with Jⱼ = 0."""
        most = fraction * self.sizes * self.columns
        return ~((jnp.abs(step) + self.rounding <= most) & (most > 0)) & ~self.active

    def pseudo_inverse(self, jacobian: Jacobian) -> Solve:
        """F ↦ J⁺F by QR, damped at the level of J's rounding errors."""
        damping = self.tol.eps**2 * (self.tol.ulps / 2 + self.value.size**0.5)
        return jacobian.factor(jnp.full_like(self.x, damping), low_precision=False)

    def step(self, solve: Solve) -> tuple[Array, Array]:
        """d = J⁺F and ‖Jd‖. J⁺J is applied until the numerically null directions are gone."""

        def filtered(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = solve(self.jacobian.mv(state[0]))
            return new, 2 * norm(new) < norm(state[0])

        start = solve(self.value / self.scale), jnp.array(True)
        step = repeat(lambda state: state[1], filtered, start, self.tol.qr_passes)[0]
        # Rounding in a huge null component can wipe out the rest of d, but not the slopes.
        removable = jnp.maximum(norm(self.jacobian.mv(step)) * self.scale, self.residual)
        return step * self.scale, removable
