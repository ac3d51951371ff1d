"""The linear Fisher market."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Pattern, identity
from jaxlm.linalg.structured.market import MarketBlocks
from jaxlm.problems import inputs
from jaxlm.problems.base import Problem, Variables, concatenated
from jaxlm.problems.centering import CenteringQP
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.solution import MarketSolution, RowNames, Solution
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import positive_or, power_of_two
from jaxlm.support.pytree import assign, exportable
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import Box, ConvexProgram, System


@exportable
class FisherMarket(MatrixProblem):
    """Find prices at which every buyer spends a budget on best-value goods, and all goods sell.

    These are the conditions of the Eisenberg–Gale program, max Σ budgetᵢ log uᵢ with
    uᵢ = Σⱼ Uᵢⱼxᵢⱼ and Σᵢ xᵢⱼ = supplyⱼ. The solution has x = (uᵢ, xᵢⱼ) and y = (βᵢ, pⱼ), where βᵢ
    is what a unit of utility costs buyer i, and adds `prices` and `allocation`.

    Args:
        utilities: U ≥ 0, with shape (buyers, goods). Every buyer must value some good.
        budgets: Non-negative: a scalar or shape (buyers,).
        supply: Positive: a scalar or shape (goods,).

    Examples:
        >>> sol = jaxlm.solve(jaxlm.FisherMarket([[2, 1], [1, 2]], budgets=[3, 2]))
        >>> print(sol.prices.round(2))
        [3. 2.]
    """

    utilities: Array
    budgets: Array
    supply: Array

    def __init__(self, utilities: Any, budgets: Any, supply: Any = 1) -> None:
        if hasattr(utilities, "todense"):
            utilities = as_array("utilities", utilities)
        data = Data(utilities=utilities, budgets=budgets, supply=supply)
        buyers, goods = data.matrix("utilities")
        data.weights("budgets", buyers)
        amounts = data.vector("supply", goods, scalar=True)
        inputs.require(
            "supply", amounts, 1, lambda a: (a > 0) & (a < np.inf), "finite and positive"
        )
        assign(self, **data.fields())
        inputs.require_weights("utilities", self.utilities, 2)
        rule = "positive somewhere in each buyer's row"
        inputs.require("utilities", self.utilities.max(axis=-1), 1, lambda best: best > 0, rule)

    def is_valid(self) -> Array:
        wanting = jnp.all(jnp.any(self.utilities > 0, axis=1))
        return wanting & jnp.all(self.utilities >= 0) & jnp.all(self.supply > 0)

    def matrices(self) -> tuple[str, ...]:
        return ("utilities",)

    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]:
        return self, super().sparsity(pattern)[1]  # The utilities are no block of G′.

    def sizes(self) -> Variables:
        buyers, goods = self.utilities.shape[-2:]
        return Variables(buyers * (goods + 1), buyers * (goods + 1), buyers + goods)

    def _vectors(self) -> tuple[Array, Array]:
        """b and w of the program as a `CenteringQP` with M = 0 and f = 0."""
        buyers, goods = self.utilities.shape
        return jnp.pad(-self.supply, (buyers, 0)), jnp.pad(self.budgets, (0, buyers * goods))

    def _equal_shares(self) -> Array:
        """The unknowns if goods and money were split evenly: the start, and the scales."""
        buyers, goods = self.utilities.shape
        share, money = self.supply / buyers, positive_or(jnp.sum(self.budgets), 1.0)
        utility = self.utilities @ share
        parts = (
            utility,
            jnp.tile(share, buyers),
            money / buyers / utility,
            money / goods / self.supply,
        )
        return jnp.concatenate(parts)

    def as_in_papers(self) -> Problem:
        (b, w), A = self._vectors(), MarketBlocks.of(self.utilities).constraints()
        return CenteringQP(identity(w.size, w.dtype) * 0, 0 * w, A, b, w).to_wlcp()

    def system(self) -> System:
        b, w = self._vectors()
        matrix, offset = MarketBlocks.of(self.utilities), jnp.pad(-b, (w.size, 0))
        size = offset.size
        return ConvexProgram(lambda z: matrix.mv(z) + offset, Box(w), size, size, matrix)

    def scaling(self) -> Scaling:
        shares, matrix = power_of_two(self._equal_shares()), MarketBlocks.of(self.utilities)
        money = positive_or(jnp.mean(self.budgets), 1.0)
        return Scaling(shares, money / shares).with_unit_rows(matrix)

    def pack(self, variables: Variables, ones: Array) -> Array:
        n, default = self.sizes().x, self._equal_shares()
        return concatenated((variables.x, default[:n]), (variables.y, default[n:]))

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        n = self.sizes().x
        return Variables(unknowns[:n], value[:n], unknowns[n:])

    def row_names(self) -> RowNames:
        buyers, goods = shape = self.utilities.shape
        names = "budget", "allocation", "utility", "excess supply"
        return tuple(zip(names, [(buyers,), shape, (buyers,), (goods,)], strict=True))

    def solution(self, *fields: Any) -> Solution:
        return MarketSolution(*fields, self.utilities.shape[0])  # type: ignore[call-arg]
