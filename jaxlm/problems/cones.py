"""Reading the `cones` of a problem, and the weights that go with them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm.problems import inputs
from jaxlm.support.arrays import as_array
from jaxlm.support.parameters import checked_count
from jaxlm.support.pytree import is_traced
from jaxlm.systems.cones.product import Stated, product_of
from jaxlm.systems.cones.semidefinite import PSD
from jaxlm.systems.system import Box


def checked_cones(cones: Any, size: int | None = None) -> Stated | None:
    """The cones as a tuple, or None if every one is a single pair."""
    if cones is None:
        return None
    if is_traced(cones) or np.ndim(cones) != 1:
        raise TypeError(f"cones must be a sequence such as (3, jaxlm.PSD(4)), but is {cones!r}")
    stated = tuple(
        cone if isinstance(cone, PSD) else checked_count("each size in cones", cone)
        for cone in np.asarray(cones).tolist()
    )
    sizes = product_of(stated).sizes if stated else ()
    if size not in (None, sum(sizes)):
        raise ValueError(f"cones must add up to the {size} unknowns, but add up to {sum(sizes)}")
    return stated if max(sizes, default=1) > 1 else None


def cone_weights(w: Any, stated: Stated, batch: inputs.Lengths = None) -> Any:
    """w as a vector in the cones. A scalar stands for that multiple of the identity e."""
    array, cones = as_array("w", w), product_of(stated)
    vector = inputs.as_vector("w", array, sum(cones.sizes), scalar=True, batch=batch)
    if vector.ndim < array.ndim and batch is None:  # A column may yet be a batch of scalars.
        return vector
    if array.shape[-1:] in ((), (1,)) and vector.ndim >= array.ndim:
        vector = (np if isinstance(vector, np.ndarray) else jnp).where(cones.identity, vector, 0)
    inside = functools.partial(cones.contains, eps=float(np.finfo(inputs.precision(vector)).eps))
    rule = "finite and inside the cones, with w₀ ≥ ‖(w₁, w₂, …)‖ or a semidefinite smat(w)"
    inputs.require("w", vector, 1, inside, rule)
    return vector


def cone_box(w: Any, stated: Stated | None) -> Box:
    return Box(w, cones=None if stated is None else product_of(stated))


def along_axes(ones: Any, stated: Stated | None) -> Any:
    """The default start: all ones on the orthant, and e in a cone."""
    return ones if stated is None else jnp.where(product_of(stated).identity, ones, 0)
