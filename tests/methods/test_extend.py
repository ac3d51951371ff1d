"""A method that is written with `jaxlm.extend` alone gets all that the published ones have."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import SAMPLES, slow_except

import jaxlm
from jaxlm.extend import Method, Step, backtrack, count, parameter, repeated_steps, select


class PlainLM(Method):
    def step(self, equations, point, operator, memory, k):
        solve = equations.jacobian(point, operator).factor(point.norm**2)
        return Step(equations.evaluate(point.z - solve(point.residual)), memory, 1)


class NonmonotoneChord(Method):
    """Several Newton steps on one LU, which must beat the worse of the last two points."""

    shrink: float = parameter(0.5, "(0, 1)")
    repeats: int = count(3)

    def init(self, equations, point, operator):
        return point.norm

    def step(self, equations, point, operator, memory, k):
        solve = equations.jacobian(point, operator).factor_square()
        steps = repeated_steps(equations, point, solve, self.repeats)
        worst = jnp.maximum(memory, point.norm)
        search = backtrack(
            equations, point, steps.first, steps.after_first, self.shrink, lambda t: worst**2
        )
        new = select(steps.after_all.norm < search.point.norm, steps.after_all, search.point)
        return Step(new, point.norm, self.repeats + search.evaluations)


def test_the_reformulation_is_the_last_parameter_and_has_a_default():
    assert list(inspect.signature(NonmonotoneChord).parameters) == [
        "shrink",
        "repeats",
        "reformulation",
    ]
    assert isinstance(PlainLM().reformulation, jaxlm.FischerBurmeister)
    assert isinstance(PlainLM(jaxlm.Modulus()).reformulation, jaxlm.Modulus)
    assert type("Child", (jaxlm.TwoStepLM,), {})().reformulation.power == 3
    with pytest.raises(TypeError, match="reformulation must be"):
        PlainLM(reformulation="min")
    with pytest.raises(ValueError, match=r"shrink must be in \(0, 1\)"):
        NonmonotoneChord(2.0)


@pytest.mark.parametrize("dtype", slow_except([np.float32, np.float64], np.float32))
def test_a_step_alone_gives_batches_and_gradients(dtype):
    def total(q):
        problem = jaxlm.LCP(dtype([[2.0]]), q, w=dtype(1))
        return jaxlm.solve_batch(problem, method=PlainLM()).x.sum()

    q = dtype([[-1], [0], [1]])
    root = np.sqrt(q**2 + 8)  # x(2x + q) = 1
    value, gradient = jax.value_and_grad(total)(q)
    assert value == pytest.approx(np.sum(root - q) / 4, rel=1e-4)
    np.testing.assert_allclose(gradient, (q / root - 1) / 4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dtype", "reformulation"),
    [
        ("WLCP", np.float32, jaxlm.FischerBurmeister()),
        ("NCP", np.float64, jaxlm.Modulus()),
        ("MCP", np.float32, jaxlm.SmoothedMin()),
        ("Equations", np.float64, jaxlm.FischerBurmeister()),
    ],
)
def test_a_method_with_a_memory_and_a_swept_parameter(kind, dtype, reformulation):
    sample = SAMPLES[kind]
    problem = sample.build(*map(dtype, sample.data))
    x0 = None if sample.x0 is None else dtype(sample.x0)

    def solve(shrink):
        return jaxlm.solve(problem, x0, method=NonmonotoneChord(shrink, 3, reformulation))

    for sol in jax.vmap(solve)(dtype([0.3, 0.7])).raise_for_status():
        assert sample.violation(problem, sol) < np.finfo(dtype).eps ** 0.5


@pytest.mark.parametrize(
    ("first", "returned", "message"),
    [
        (1.0, lambda point: Step(point, None, 1), r"memory like that of init, which is array\[\]"),
        (None, lambda point: Step(point, point.norm, 1), "define init"),
        (0, lambda point: Step(point, point.z, 1), r"array\[\], but returned array\[1\]"),
        (None, lambda point: point, "must return Step"),
    ],
)
def test_a_method_that_forgets_its_memory_is_told_so(first, returned, message):
    members = {"init": lambda *_: first, "step": lambda self, _, point, *rest: returned(point)}
    with pytest.raises(TypeError, match=f"Forgetful.step.*{message}"):
        jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]), method=type("Forgetful", (Method,), members)())
