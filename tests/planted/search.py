"""Draw, solve and judge. An instance depends only on its family, precision, seed and index."""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from planted import cones, judges, linear, nonlinear, programs, semidefinite, sparse
from planted.variations import Draw

FAMILIES = {
    name: family
    for module in (linear, nonlinear, programs, cones, semidefinite, sparse)
    for name, family in module.FAMILIES.items()
}
MAX_STEPS = 400  # enough to reach the fallbacks, and a twelfth of the default's cost


class Outcomes(NamedTuple):
    """One entry for each instance."""

    success: np.ndarray
    fault: np.ndarray  # why a success is false, or the empty string
    checked: np.ndarray  # whether its gradient was judged
    wrong: np.ndarray
    nan: np.ndarray

    @property
    def false(self):
        return self.fault != ""

    @property
    def right(self):
        return self.success & ~self.false


def draw_block(name, precision, seed, number):
    """A batch, and the linear function of its scaled unknowns whose gradient is judged."""
    family = FAMILIES[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed, number])
    batch = family.draw(Draw(rng, family.block, precision))
    probe = rng.normal(size=batch.z.shape)
    probe[:, probe.shape[1] - family.multipliers :] = 0
    return batch, probe


def _rounded(data, precision):
    return {name: array.astype(precision) for name, array in data.items()}


def instance(name, precision, seed, index):
    """One instance's problem and start, and its `Batch` entry with the planted solution."""
    family = FAMILIES[name]
    number, place = divmod(index, family.block)
    planted = draw_block(name, precision, seed, number)[0].take(place)
    data = _rounded(planted.data, precision)
    return family.problem(data), data.get("x0"), planted


def _solve(family, data, cotangent, max_steps):
    """Success, z, and the gradient of cotangent·z over the solved instances, if it is given."""
    solve = jaxlm.solve if family.sparse else jaxlm.solve_batch

    def unknowns(constants):
        problem = family.problem(data | {family.constants: constants})
        sol = solve(problem, data.get("x0"), max_steps=max_steps)
        parts = [getattr(sol, name).reshape(*sol.success.shape, -1) for name in family.unknowns]
        z = jnp.concatenate(parts, axis=-1)
        return jnp.where(sol.success[..., None], z, 0), sol.success

    constants = data[family.constants]
    if cotangent is None:
        z, success = unknowns(constants)
        return success, z, np.zeros_like(constants)
    z, pullback, success = jax.vjp(unknowns, constants, has_aux=True)
    return success, z, pullback(cotangent.astype(z.dtype))[0]


def solve_block(family, batch, probe, precision, max_steps=MAX_STEPS):
    """Success, z, and the gradient in the planted scaling. Without a probe that is zero."""

    def part(index):
        cotangent = None if probe is None else (probe / batch.scaling["z"])[index]
        return _solve(family, _rounded(batch.take(index).data, precision), cotangent, max_steps)

    with jax.enable_x64(precision == "float64"):
        if family.sparse:
            results = zip(*map(part, range(len(batch.z))), strict=True)
        else:
            results = part(slice(None))
        success, z, gradient = map(np.asarray, results)
    return success, z.astype(float), gradient * batch.scaling["c"]


def judge_block(name, precision, seed, number, gradients=True, max_steps=MAX_STEPS):
    family, (batch, probe) = FAMILIES[name], draw_block(name, precision, seed, number)
    wanted = probe if gradients else None
    success, z, gradient = solve_block(family, batch, wanted, precision, max_steps)
    fault = np.where(success, judges.faults(family, batch, z, precision), "")
    checked = wrong = np.zeros_like(success)
    if gradients:
        exact, defined = judges.exact_gradient(family, batch, z, probe)
        checked = success & (fault == "") & defined
        wrong = checked & judges.gradient_is_wrong(gradient, exact, probe)
    return Outcomes(success, fault, checked, wrong, checked & ~np.isfinite(gradient).all(axis=1))


def search(name, precision, count, seed=0, gradients=True, max_steps=MAX_STEPS):
    """The outcomes of a family's first instances. `count` is rounded up to whole blocks."""
    numbers = range(-(-count // FAMILIES[name].block))
    blocks = [judge_block(name, precision, seed, n, gradients, max_steps) for n in numbers]
    return Outcomes(*map(np.concatenate, zip(*blocks, strict=True)))


def describe(name, precision, seed, index):
    """The index of an instance and its variations."""
    labels = instance(name, precision, seed, index)[2].labels
    named = [f"{variation}={label}" for variation, label in labels.items() if label != "none"]
    return f"{name} {index}: {' '.join(named)}"
