"""What a function closes over is data: read on each call, differentiated, and never kept."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from samples import FAST, no_compilation, slow_except

import jaxlm

TARGET = 4.0


class Model:
    target = 4

    def residual(self, x):
        return x**2 - self.target


def root(fn, *args):
    return jaxlm.solve(jaxlm.Equations(fn, args), 1.0, method=FAST).x


def test_an_attribute_is_read_afresh_without_compiling():
    model = Model()
    assert root(model.residual) == pytest.approx(2)
    model.target = 9
    with no_compilation():
        assert float(root(model.residual)) == pytest.approx(3)

    def with_target(target):
        model.target = target
        return root(model.residual)

    assert jax.grad(with_target)(4.0) == pytest.approx(0.25)


def test_globals_arrays_and_objects_in_args_are_read_afresh(monkeypatch):
    def of_global(x):
        return x**2 - TARGET

    table, model = np.array([4.0]), Model()
    cases = (of_global,), (lambda x: x**2 - table,), (lambda x, model: model.residual(x), model)
    assert [root(*case) for case in cases] == pytest.approx([2, 2, 2])
    monkeypatch.setitem(globals(), "TARGET", 9.0)
    table[0] = model.target = 9.0
    assert [root(*case) for case in cases] == pytest.approx([3, 3, 3])


@pytest.mark.parametrize(
    "kind", slow_except([jaxlm.Equations, jaxlm.LeastSquares], jaxlm.Equations)
)
def test_captured_arrays_unknowns_and_args_are_not_mixed_up(kind):
    def root(a, b):
        times_b = jax.jit(lambda x: b * x)
        problem = kind(lambda x, c: times_b(x) ** 2 - a * c + 0.5, (jnp.array([2.0]),))
        return jaxlm.solve(problem, np.ones(1), method=FAST).x[0]

    a, b = jnp.array([18.25]), jnp.array([3.0])
    assert root(a, b) == pytest.approx(2)
    np.testing.assert_allclose(jax.grad(root, (0, 1))(a, b), [[1 / 18], [-2 / 3]], rtol=1e-6)


def test_a_new_closure_or_step_limit_does_not_compile():
    def slope(t, max_steps):
        def cube_root(t):
            return jaxlm.solve(jaxlm.Equations(lambda x: x**3 - t), 1.0, max_steps=max_steps).x

        return float(jax.grad(cube_root)(t))

    slope(1.5, None)
    with no_compilation():
        assert slope(8.0, 50) == pytest.approx(1 / 12)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("xp", [np, jnp])
def test_captured_arrays_are_freed(wrap, xp):
    def solve_and_forget():
        data = xp.linspace(1.0, 3.0, 50)
        assert root(wrap(lambda x: jnp.mean(x - data))) == pytest.approx(2)
        return weakref.ref(data)

    reference = solve_and_forget()
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_a_changed_custom_rule_is_noticed():
    def slope(gain):
        scaled = jax.custom_jvp(lambda t: t)
        scaled.defjvps(lambda dot, _, t: gain * dot)
        return jax.grad(lambda t: root(lambda x: x - scaled(t)))(1.0)

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))
KINDS = [(jaxlm.Equations, 2, None), (jaxlm.LeastSquares, 2, None)]
KINDS += [(jaxlm.NCP, 3000, jaxlm.MatrixFree())]


@pytest.mark.parametrize(("kind", "size", "solver"), slow_except(KINDS, KINDS[0]))
def test_a_function_with_only_a_backward_rule(kind, size, solver):
    def total(t):
        problem = kind(lambda x: cube(x) - t)
        return jaxlm.solve(problem, np.ones(size), method=FAST, linear_solver=solver).x.mean()

    assert jax.value_and_grad(total)(8.0) == pytest.approx((2, 1 / 12))
    assert jax.jacfwd(total)(8.0) == pytest.approx(1 / 12)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_long_reduction_is_compiled_correctly():
    rng = np.random.default_rng(0)
    A, rows = rng.normal(size=(3, 3)), rng.normal(size=(20_000, 3))

    def misfit(p):
        energies = jax.vmap(lambda row: jnp.sum(((p * A) @ row) ** 2))(rows)
        return energies - np.sum((rows @ A.T) ** 2, axis=1)

    assert jaxlm.solve(jaxlm.LeastSquares(misfit), 1.3).x == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ask", ["fit", "gradient"])
def test_a_residual_that_integrates_an_ode(ask):
    t = np.linspace(0, 3, 8)

    def rate(true_rate):
        def misfit(k):
            return odeint(lambda y, _: -k * y, 1.0, t) - jnp.exp(-true_rate * t)

        return jaxlm.solve(jaxlm.LeastSquares(misfit), 1.0, method=FAST).x

    with jax.numpy_dtype_promotion("standard"):  # odeint itself breaks the strict rules.
        found, expected = (rate(0.7), 0.7) if ask == "fit" else (jax.grad(rate)(0.7), 1)
    assert found == pytest.approx(expected, abs=1e-5)


def in_a_scan(c):
    return lambda x: lax.scan(lambda total, _: (total + c / 2 * x, total), 0.0, length=2)[0] - 6


def in_a_while_loop(c):
    loop = lax.while_loop  # noqa: TID251

    def turns(x, limit):
        return loop(lambda a: a[0] < limit * c, lambda a: (a[0] + c, a[1] + c * x), (0.0, 0.0))[1]

    return lambda x: jax.vmap(turns, (None, 0))(x, np.array([1.0, 2.0])).sum() - 18


def under_a_custom_jvp(c):
    data = np.array([c])
    scale = jax.custom_jvp(lambda x: jnp.sum(x * data))
    scale.defjvp(lambda primals, tangents: (scale(*primals), jnp.sum(tangents[0] * data)))
    return lambda x: scale(x) - 6


def under_a_custom_vjp(c):
    data = np.array([c])
    scale = jax.custom_vjp(lambda x: jnp.sum(x * data))
    scale.defvjp(lambda x: (scale(x), None), lambda _, cotangent: (jnp.sum(cotangent * data),))
    return lambda x: scale(x) - 6


PLACES = {
    "exponent": lambda c: lambda x: x**c - (6 / c) ** c,
    "scan": in_a_scan,
    "while": in_a_while_loop,
    "cond": lambda c: lambda x: lax.cond(x > 0, jax.checkpoint(lambda: c * x), lambda: c) - 6,
    "custom_jvp": under_a_custom_jvp,
}


def test_a_new_float_does_not_compile_wherever_it_stands():
    def everywhere(c):
        parts = [place(c) for place in PLACES.values()]
        problem = jaxlm.Equations(lambda x: [fn(x[i]) for i, fn in enumerate(parts)])
        return np.asarray(jaxlm.solve(problem, np.ones(len(parts)), method=FAST).x)

    assert everywhere(2.0) == pytest.approx(3)
    with no_compilation():
        assert everywhere(1.5) == pytest.approx(4)


def test_a_file_is_read_afresh(tmp_path):
    def from_file(x, path):
        return x**2 - np.load(path)

    for target in 2.0, 3.0:
        np.save(path := str(tmp_path / "target.npy"), target**2)
        assert root(from_file, path) == pytest.approx(target)


@pytest.mark.parametrize("custom", slow_except([jax.custom_jvp, jax.custom_vjp], jax.custom_jvp))
def test_an_array_in_a_custom_rule_is_neither_kept_nor_stale(custom):
    def root_of(data, a):
        cube = custom(lambda x: jnp.sum(data) * x**3)
        if custom is jax.custom_jvp:
            cube.defjvp(lambda x, dot: (cube(*x), 3 * jnp.sum(data) * x[0] ** 2 * dot[0]))
        else:
            cube.defvjp(lambda x: (cube(x), x), lambda x, bar: (3 * jnp.sum(data) * x**2 * bar,))
        return root(lambda x, a: cube(x) - a, a)

    data = np.ones(2)
    assert root_of(data, 16.0) == pytest.approx(2)
    data[:], reference = 100, weakref.ref(data)
    del data
    gc.collect()
    assert reference() is None
    assert jax.grad(root_of, 1)(np.ones(2), 16.0) == pytest.approx(1 / 24)


@pytest.mark.skipif(not hasattr(jax.config, "jax_custom_vjp3"), reason="an older JAX")
def test_the_coming_custom_vjp():
    jax.config.update("jax_custom_vjp3", True)
    try:
        fn = under_a_custom_vjp(2.0)
        found = jax.value_and_grad(lambda a: root(lambda x: fn(x) - a))(2.0)
    finally:
        jax.config.update("jax_custom_vjp3", False)
    assert found == pytest.approx((4, 0.5))
