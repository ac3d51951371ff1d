"""Contact with Coulomb friction."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.problems import inputs
from jaxlm.problems.base import Variables, concatenated
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.solution import RowNames
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import positive_or, power_of_two
from jaxlm.support.pytree import assign, exportable
from jaxlm.systems.cones.coulomb import Coulomb
from jaxlm.systems.scaling import Scaling, typical
from jaxlm.systems.system import Box, Roots, System


@exportable
class FrictionContact(MatrixProblem):
    """Find reactions r and velocities u = Wr + q that obey Coulomb's law at every contact.

    With the cone K = {‖r_T‖ ≤ μ r_N} and û = u + (μ‖u_T‖, 0, 0), the law is r = proj_K(r − û). So a
    contact is open (r = 0), sticks (u = 0), or slides (u_N = 0, r_T = −μ r_N u_T / ‖u_T‖). This is
    the exact law, and not its convex relaxation. The solution has r in `x` and u in `s`.

    Args:
        W: The Delassus matrix, dense or sparse, with shape (n, n). It may be singular, and then r
            need not be unique.
        q: The velocities without contact, with shape (n,). Each contact has its normal component
            first, and then one or two tangential ones.
        mu: The coefficients μ ≥ 0, with shape (contacts,), where n is 2 or 3 times the number of
            contacts. A scalar will do unless n is a multiple of both.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.FrictionContact(np.eye(3), [-1, 3, 4], mu=0.5))
        >>> print(sol.x.round(3))
        [ 1.  -0.3 -0.4]
    """

    W: AnyMatrix
    q: Array
    mu: Array

    def __init__(self, W: Any, q: Any, mu: Any) -> None:
        data = Data(W=W, q=q, mu=mu)
        n = data.square_matrix("W")
        data.finite_vector("q", n)
        contacts = _contact_count(n, as_array("mu", mu).shape)
        inputs.require_weights("mu", data.vector("mu", contacts, scalar=n % 6 != 0))
        assign(self, **data.fields())

    @property
    def has_cones(self) -> bool:
        return True

    def is_valid(self) -> Array:
        return jnp.all((self.mu >= 0) & (self.mu < jnp.inf))

    def matrices(self) -> tuple[str, ...]:
        return ("W",)

    def sizes(self) -> Variables:
        return Variables(self.q.shape[-1], self.q.shape[-1])

    def _cones(self) -> Coulomb:
        return Coulomb((self.q.size // self.mu.size,) * self.mu.size, self.mu)

    def system(self) -> System:
        n, box = self.q.size, Box(jnp.zeros_like(self.q), cones=self._cones())
        return Roots(lambda r: self.W @ r + self.q, box, n, n, Blocks({(0, 0): self.W}, (n,), (n,)))

    def scaling(self) -> Scaling:
        """Each contact's block of W gets a unit diagonal, and closing contacts set the level."""
        cones = self._cones()
        diagonal = cones.pooled(jnp.abs(self.W.diagonal()))
        diagonal = positive_or(diagonal, positive_or(typical(diagonal)[0], 1.0))
        speeds = cones.pooled(jnp.abs(self.q)) / jnp.sqrt(diagonal)
        closing = jnp.where(cones.identity & (self.q < 0), speeds, 0)
        level, usual = typical(closing, speeds)
        reactions = power_of_two(positive_or(level, positive_or(usual, 1.0)) / jnp.sqrt(diagonal))
        return Scaling(reactions, reactions * diagonal)

    def pack(self, variables: Variables, ones: Array) -> Array:
        return concatenated((variables.x, 0 * ones))

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        return Variables(unknowns, value)

    def row_names(self) -> RowNames:
        return (("contact", (self.mu.size, self.q.size // self.mu.size)),)


def _contact_count(n: int, shape: tuple[int, ...]) -> int:
    counts = [n // dimension for dimension in (2, 3) if n % dimension == 0]
    if not counts:
        raise ValueError(f"q must have 2 or 3 entries for each contact, but has {n}")
    for count in counts:
        if shape[-1:] == (count,) or shape == (count, 1):
            return count
    if shape[-1:] in ((), (1,)) and len(counts) == 1:
        return counts[0]
    options = " or ".join(f"({count},) in {n // count} dimensions" for count in counts)
    raise ValueError(
        f"mu must have one entry for each contact. With {n} entries in q, that is shape {options}, "
        f"but it has shape {shape}."
    )
