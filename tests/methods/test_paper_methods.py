"""The published methods are the papers' algorithms, and give the papers' figures."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import transcriptions as paper
from samples import PAPER_METHODS, wlcp_batch

import jaxlm
from jaxlm import testproblems

M = np.array([[1.0, 2.0, -1.0], [-2.0, 0.5, 1.0], [1.5, -1.0, 0.2]])


def wavy(x, xp=np):
    return M @ x + 1.5 * xp.sin(2 * x) - 1


def wavy_jacobian(x):
    return M + np.diag(3 * np.cos(2 * x))


def _fb(tau):
    return paper.fischer_burmeister(wavy, wavy_jacobian, tau, 3)


def _modulus(r):
    return lambda x: paper.shamanskii(*paper.modulus(wavy, wavy_jacobian), x / 2, r)


TRANSCRIPTIONS = [
    (jaxlm.TrustRegionLM(), lambda x: paper.trust_region(*_fb(2), x), {"accepted", "rejected"}),
    (
        jaxlm.TrustRegionLM(gradient_weight=0.5, exponent=0.6, damping=1e-2, averaging=1),
        lambda x: paper.trust_region(*_fb(2), x, 0.5, 0.6, 1e-2, 1),
        {"accepted", "rejected"},
    ),
    (jaxlm.TwoStepLM(), lambda x: paper.two_step(*_fb(2), x), {"both", "first", "backtracked"}),
    (
        jaxlm.LineSearchLM(),
        lambda x: paper.line_search(*_fb(1), x),
        {"contracted", "whole", "backtracked"},
    ),
    (jaxlm.ShamanskiiLM(), _modulus(4), {"contracted", "sum backtracked", "first backtracked"}),
    (jaxlm.ShamanskiiLM(inner_steps=1), _modulus(1), {"contracted", "sum backtracked"}),
    (
        jaxlm.SmoothingLM(),
        lambda x: paper.smoothing(wavy, wavy_jacobian, x),
        {"reset", "kept", "kept backtracked"},
    ),
    (
        jaxlm.SmoothingLM(inner_steps=1),
        lambda x: paper.smoothing(wavy, wavy_jacobian, x, steps=1),
        {"reset", "kept"},
    ),
]
WAVY = jaxlm.NCP(lambda x: wavy(x, jnp))


@pytest.mark.parametrize(("method", "transcription", "branches"), TRANSCRIPTIONS)
def test_follows_the_paper_iterate_by_iterate(method, transcription, branches):
    starts = np.random.default_rng(1).uniform(0, 4, (20, 3))
    solutions = jaxlm.solve_batch(WAVY, starts, method=method, tol=1e-6, max_steps=6, history=True)
    taken = set()
    for start, steps, norms, x in zip(
        starts, solutions.steps, solutions.history.norm, solutions.x, strict=True
    ):
        iterates, expected, labels = zip(
            *itertools.islice(transcription(start), steps), strict=True
        )
        np.testing.assert_allclose(norms[1 : steps + 1], expected, rtol=1e-5, atol=1e-10)
        assert min(np.abs(x - iterate).max() for iterate in (start, *iterates)) < 1e-6
        taken.update(labels)
    assert taken >= branches


def test_a_rejected_step_needs_no_new_jacobian():
    start = np.random.default_rng(1).uniform(0, 4, (20, 3))
    sol = jaxlm.solve_batch(
        WAVY, start, method=jaxlm.TrustRegionLM(), tol=1e-6, max_steps=6, history=True
    )
    rejections = np.sum(np.diff(sol.history.norm) == 0, axis=1)
    assert rejections.any()
    assert np.array_equal(sol.stats.jacobians, np.asarray(sol.steps) - rejections)


@pytest.mark.parametrize(
    ("method", "stop", "published", "order"),
    [
        (jaxlm.TwoStepLM(), 1e-8, 5.1, 2.3),
        (jaxlm.TrustRegionLM(), 1e-6, 6.8, 1.7),
        (jaxlm.LineSearchLM(), 1e-10, 7.8, 1.7),
    ],
)
@pytest.mark.slow
def test_iteration_counts_and_order_of_convergence(method, stop, published, order):
    problems, known = wlcp_batch(10, 100)
    sol = jaxlm.solve_batch(problems, method=method, tol=1e-13, max_steps=30, history=True)
    assert np.mean(np.abs(sol.x - known.x).max(axis=1) < 1e-7) >= 0.8
    norms = np.asarray(sol.history.norm)
    assert abs(np.median(np.argmax(norms < stop, axis=1)) - published) <= 1

    # The order from the last three norms above rounding level.
    converged = norms[np.nanmin(norms, axis=1) < stop]
    a, b, c = np.log([row[row > 1e-13][-3:] for row in converged]).T
    assert order <= np.median((c - b) / (b - a)) <= order + 0.8


@pytest.mark.slow
def test_shamanskii_reproduces_the_rosenbrock_entry():
    problem, start = testproblems.luksan_ncp("rosenbrock", 600)
    sol = jaxlm.solve(problem, start, method=jaxlm.ShamanskiiLM(), tol=1e-5, history=True)
    assert sol.steps == 2
    assert sol.history.norm[2] == pytest.approx(6.06e-6, rel=2e-3)


@pytest.mark.slow
def test_a_parameter_sweep_is_one_vmap():
    problem, known = testproblems.random_wlcp(jax.random.key(0), 8)

    def run(theta, delta):
        method = jaxlm.TrustRegionLM(gradient_weight=theta, exponent=delta)
        return jaxlm.solve(problem, method=method, history=True)

    theta, delta = np.meshgrid([0, 0.5, 1], [0.1, 1, 2.2, 2.9, 3.5], indexing="ij")
    sol = jax.vmap(run)(theta.ravel(), delta.ravel())
    in_range = delta.ravel() < 3
    assert np.array_equal(
        sol.status, np.where(in_range, jaxlm.Status.SOLVED, jaxlm.Status.INVALID_DATA)
    )
    assert np.abs(sol.x - known.x[None])[in_range].max() < 1e-6
    assert len(np.unique(sol.history.norm[in_range, 1])) == in_range.sum()


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_every_parameter_is_validated(method):
    for name in vars(method()):
        with pytest.raises((ValueError, TypeError), match=name):
            method(**{name: -1})


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: jaxlm.FischerBurmeister(tau=4), "tau"),
        (lambda: jaxlm.FischerBurmeister(power=2), "power"),
        (lambda: jaxlm.TrustRegionLM(exponent=3), "exponent"),
        (lambda: jaxlm.TrustRegionLM(poor_ratio=0.9), "good_ratio"),
        (lambda: jaxlm.SmoothingLM(inner_steps=3), "inner_steps"),
        (lambda: jaxlm.TwoStepLM(damping=np.nan), "damping"),
    ],
)
def test_parameters_out_of_range(make, name):
    with pytest.raises(ValueError, match=name):
        make()
