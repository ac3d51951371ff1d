"""Cones of several kinds side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxlm.support.parameters import Number
from jaxlm.support.pytree import static
from jaxlm.systems.cones.base import Cones
from jaxlm.systems.cones.second_order import SecondOrder
from jaxlm.systems.cones.semidefinite import PSD

# A problem's `cones`. An integer is the size of a second-order cone.
Stated = tuple[int | PSD, ...]


def product_of(stated: Stated) -> Cones:
    sizes = tuple(cone if isinstance(cone, int) else cone.size for cone in stated)
    keys = [None if isinstance(cone, int) else cone for cone in stated]
    parts = [
        SecondOrder(tuple(cone for cone in stated if isinstance(cone, int)))
        if key is None
        else key.repeated(keys.count(key))
        for key in dict.fromkeys(keys)
    ]
    owners = tuple(map(list(dict.fromkeys(keys)).index, keys))
    return parts[0] if len(parts) == 1 else _Mixed(sizes, parts, owners)


class _Mixed(Cones):
    """Cone i belongs to `parts[owners[i]]`, which treats all of its cones at once."""

    parts: list[Cones]
    owners: tuple[int, ...] = static()

    def _by_parts(self, apply: Callable[..., Any], *vectors: Any) -> Any:
        owner = np.repeat(self.owners, self.sizes)
        results = [
            apply(part, *(vector[..., np.flatnonzero(owner == i)] for vector in vectors))
            for i, part in enumerate(self.parts)
        ]
        places = np.argsort(np.argsort(owner, kind="stable"))
        return results[0].__array_namespace__().concat(results, axis=-1)[..., places]

    @property
    def identity(self) -> np.ndarray:
        return self._by_parts(lambda part: part.identity)

    def contains(self, vectors: Any, eps: float) -> Any:
        return self._by_parts(lambda part, own: part.contains(own, eps), vectors)

    def projected(self, vector: Array) -> Array:
        return self._by_parts(lambda part, own: part.projected(own), vector)

    def fischer_burmeister(self, a: Array, b: Array, w: Array, tau: Number) -> Array:
        return self._by_parts(lambda part, *own: part.fischer_burmeister(*own, tau), a, b, w)
