"""Equations in one unknown that are flat, badly scaled or rootless, through one compiled solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm


def parabola(steepness, height):
    return lambda x: height * ((steepness * x) ** 2 + 1)


# A function, its start, and its roots.
ROOTS = {
    "zero Jacobian": (lambda x: x**2 - 2 * x, 1.0, [0, 2]),
    "step out of the domain": (jnp.log, 10.0, [1]),
    "double root at zero": (lambda x: 1e12 * x**2, 1.0, [0]),
    "tiny root": (lambda x: x**2 - 1e-40, 1.0, [1e-20]),
    "far from the start": (lambda x: x**3 - 8e33, 1.0, [2e11]),
    "cancelling terms": (lambda x: 1e10 * jnp.sin(x + np.pi), 1.0, [0]),
}
PARABOLAS = {
    "plain": (parabola(1.0, 1.0), 1.0),
    "steep, from close by": (parabola(1e15, 1.0), 3e-15),
    "steep": (parabola(1e15, 1.0), 1.0),
    "steep and low": (parabola(1e20, 1e-10), 1.0),
    "low": (parabola(1.0, 1e-30), 3.0),
    "shallow": (parabola(1e-12, 1.0), 0.0),
}
ASYMPTOTES = {
    "exp": (lambda x: jnp.exp(-x), 0.0),
    "tanh": (lambda x: jnp.tanh(x) - 1, 0.0),
    "tanh, slowly": (lambda x: jnp.tanh(x / 1e3) - 1, 1.0),
    "reciprocal": (lambda x: 1 / (1 + x**2), 1.0),
}
CASES = ROOTS | PARABOLAS | ASYMPTOTES


def solved(name):
    def chosen(x, index):
        return jax.lax.switch(index, [case[0] for case in CASES.values()], x)

    return jaxlm.solve(jaxlm.Equations(chosen, (list(CASES).index(name),)), CASES[name][1])


@pytest.mark.parametrize("name", ROOTS)
def test_a_root_is_found(name):
    x = float(solved(name).raise_for_status().x)
    assert x in [pytest.approx(root, rel=1e-6, abs=0 if root else 1e-12) for root in ROOTS[name][2]]


@pytest.mark.parametrize("name", PARABOLAS)
def test_a_parabola_above_the_axis_has_no_root(name):
    sol = solved(name)
    assert not sol.success and np.isfinite(sol.x)
    if name == "plain":
        assert sol.status == jaxlm.Status.STALLED
        with pytest.raises(jaxlm.SolveError, match="may have none"):
            sol.raise_for_status()


@pytest.mark.parametrize("name", ASYMPTOTES)
def test_an_asymptote_is_no_root(name):
    sol = solved(name)
    assert not sol.success and "running away" in sol.message
