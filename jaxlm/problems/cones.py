"""Reading the `cones` of a problem, and the weights that go with them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm.problems import inputs
from jaxlm.support.arrays import as_array
from jaxlm.support.parameters import checked_count
from jaxlm.support.pytree import is_traced
from jaxlm.systems.cones import Cones
from jaxlm.systems.system import Box


def cone_sizes(cones: Any, size: int | None = None) -> tuple[int, ...] | None:
    """The checked sizes, or None if every cone is a single pair."""
    if cones is None:
        return None
    if is_traced(cones) or np.ndim(cones) != 1:
        raise TypeError(f"cones must be a sequence of sizes such as (3, 4), but is {cones!r}")
    sizes = tuple(checked_count("each size in cones", item) for item in np.asarray(cones).tolist())
    if size not in (None, sum(sizes)):
        raise ValueError(f"cones must add up to the {size} unknowns, but add up to {sum(sizes)}")
    return sizes if max(sizes, default=1) > 1 else None


def cone_weights(w: Any, sizes: tuple[int, ...], batch: inputs.Lengths = None) -> Any:
    """w as a vector in the cones. A scalar stands for that multiple of e = (1, 0, …) in each."""
    array, heads = as_array("w", w), Cones(sizes).heads
    vector = inputs.as_vector("w", array, heads.size, scalar=True, batch=batch)
    if vector.ndim < array.ndim and batch is None:  # A column may yet be a batch of scalars.
        return vector
    if array.shape[-1:] in ((), (1,)) and vector.ndim >= array.ndim:
        vector = (np if isinstance(vector, np.ndarray) else jnp).where(heads, vector, 0)
    starts, slack = np.flatnonzero(heads), 1 + 4 * np.finfo(inputs.precision(vector)).eps
    tails, cone_of = starts[:, None] + np.arange(1, max(sizes)), np.cumsum(heads) - 1
    used = tails < (starts + sizes)[:, None]

    def inside(w: Any) -> Any:
        radii = ((w[..., tails * used] * used) ** 2.0).sum(-1) ** 0.5
        return ((radii <= slack * w[..., starts]) & (w[..., starts] < np.inf))[..., cone_of]

    inputs.require("w", vector, 1, inside, "finite and inside the cones, with w₀ ≥ ‖(w₁, w₂, …)‖")
    return vector


def cone_box(w: Any, sizes: tuple[int, ...] | None) -> Box:
    return Box(w, cones=None if sizes is None else Cones(sizes))


def along_axes(ones: Any, sizes: tuple[int, ...] | None) -> Any:
    """The default start: all ones on the orthant, and e in a cone."""
    return ones if sizes is None else jnp.where(Cones(sizes).heads, ones, 0)
