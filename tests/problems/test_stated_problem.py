"""jaxlm solves the problem that was stated, or refuses it with the cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from samples import FAST, slow_except

import jaxlm

INF, EYE = np.inf, np.eye(2)
ECONOMY = {"price": 1.0, "output": 1.0}


def solve(problem, x0=None):
    return jaxlm.solve(problem, x0, method=FAST).raise_for_status()


def solve_batch(problem, x0=None):
    return jaxlm.solve_batch(problem, x0, method=FAST)


def market(x):
    return x["output"] - 2 + x["price"], 3 + x["output"] - x["price"]


class Rows(NamedTuple):
    price: float
    output: float


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: dict(zip(["price", "output"], market(x), strict=True)),
        lambda x: Rows(*market(x)),
        pytest.param(lambda x: jnp.array(market(x)[::-1]), marks=pytest.mark.slow),
    ],
)
def test_rows_are_paired_by_name(rows):
    sol = solve(jaxlm.MCP(rows, 0, INF), ECONOMY)
    assert sol.x == pytest.approx({"price": 2, "output": 0})
    assert sol.s == pytest.approx({"price": 0, "output": 1})


BLOCKS = {"a": np.zeros(2), "b": 0.0}


def to_five(x):
    return jax.tree.map(lambda block: block - 5, x)


@pytest.mark.parametrize(
    ("x0", "upper", "expected"),
    [
        (BLOCKS, {"b": 1}, [5, 5, 1]),
        (BLOCKS, {"a": [1, None], "b": None}, [1, 5, 5]),
        (BLOCKS, {"a": (1, 2)}, [1, 2, 5]),
        ((np.zeros(2), 0.0), (1, 2), [1, 1, 2]),
        ((np.zeros(2), 0.0), (None, 2), [5, 5, 2]),
        (Rows(0.0, 0.0), (1, 2), [1, 2]),
    ],
)
def test_bounds_for_some_blocks(x0, upper, expected):
    sol = solve(jaxlm.MCP(to_five, None, upper), x0)
    assert type(sol.x) is type(x0)
    assert_allclose(np.hstack(jax.tree.leaves(sol.x)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("kind", [jaxlm.MCP, jaxlm.LeastSquares])
def test_a_batched_bound_for_one_block(kind, count):
    caps = np.arange(1.0, 2 * count + 1).reshape(count, 2) / 2
    x0 = {"a": np.zeros(2), "b": np.zeros(2)}
    sol = solve_batch(kind(to_five, lower=0, upper={"a": caps}), x0)
    assert_allclose(np.hstack([sol.x["a"], sol.x["b"]]), np.hstack([caps, 5 + 0 * caps]))
    sol = solve_batch(kind(to_five, lower=0, upper={"b": caps[:, 0]}), BLOCKS)
    assert_allclose(sol.x["b"], caps[:, 0])


COLUMN, ZEROS = [[1.0], [4.0]], np.zeros((2, 2))
ONE_EACH = {
    "LCP": (jaxlm.LCP(EYE, ZEROS, w=COLUMN), None),
    "w alone": (jaxlm.LCP(EYE, [0, 0], w=COLUMN), None),
    "WLCP": (jaxlm.CenteringQP(EYE, [0, 0], None, None, COLUMN).to_wlcp(), None),
    "QP": (jaxlm.QP(EYE, [0, 0], EYE, lower=[[1], [2]]), None),
    "barrier": (jaxlm.QP(EYE, [0, 0], EYE, w=COLUMN, x_lower=0), None),
    "NCP": (jaxlm.NCP(lambda x, q: x + q, (ZEROS,), w=COLUMN), np.ones(2)),
    "MCP": (jaxlm.MCP(lambda x, q: x + q, [[1], [2]], INF, (ZEROS,)), np.ones(2)),
    "WCP": (jaxlm.WCP(lambda x, s, y, q: x + q - s, COLUMN, 0, (ZEROS,)), np.ones(2)),
}


@pytest.mark.parametrize("name", slow_except(ONE_EACH, "LCP", "w alone"))
def test_one_number_for_each_instance_of_a_batch_as_long_as_x(name):
    assert_allclose(solve_batch(*ONE_EACH[name]).x, [[1, 1], [2, 2]], atol=1e-7)


def test_a_column_is_a_vector_if_it_cannot_be_the_batch():
    assert_allclose(jaxlm.LCP(EYE, np.zeros((3, 2)), w=COLUMN).w, [1, 4])
    assert_allclose(solve(ONE_EACH["w alone"][0]).x, [1, 2])


@pytest.mark.slow
def test_one_weight_for_each_instance_with_cones():
    for kind in jaxlm.LCP(EYE, [0, 0], COLUMN, (2,)), jaxlm.NCP(lambda x: x, (), COLUMN, (2,)):
        assert_allclose(solve_batch(kind).x, [[1, 0], [2, 0]], atol=1e-7)


def test_a_weight_with_one_entry_is_a_scalar_unless_there_is_one_row():
    def on_x(A, w):
        return np.asarray(jaxlm.QP(EYE, [1, 1], A, upper=9, w=w, x_lower=0)._x_weight).tolist()

    assert on_x(EYE, [0.5]) == on_x(EYE, 0.5) == on_x([[1, 1]], 0.5) == [0.5, 0.5]
    assert on_x(EYE, [[0.5]] * 3) == [[0.5, 0.5]] * 3
    assert on_x([[1, 1]], [0.5]) == on_x(EYE, [0.5, 0.5]) == [0, 0]


BASIS = np.vander(np.linspace(-1, 1, 7), 3)
TRUTH = np.arange(9.0).reshape(3, 3)
CURVES = jaxlm.LeastSquares(lambda p, y: (BASIS * p).sum(1) - y, (TRUTH @ BASIS.T,))
SQUARES = np.array([1.0, 4, 9])


@pytest.fixture(autouse=True)
def _broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("x0", [jaxlm.Shared(np.ones(3)), np.ones((3, 3))])
def test_a_start_that_says_what_it_is(x0):
    assert CURVES.prepare(x0, True).problem.fn.layout.shapes == ((3,),)


@pytest.mark.parametrize(
    ("problem", "x0", "shape"),
    [
        (jaxlm.Equations(lambda x, a: x * x - a, SQUARES), np.ones(3), ()),
        (jaxlm.Equations(lambda x, i: x - jnp.asarray(SQUARES)[i], np.arange(3)), np.ones(3), ()),
        (jaxlm.LeastSquares(lambda x, a: jnp.array([x - a, x]), SQUARES), np.ones(3), ()),
        (jaxlm.LeastSquares(lambda p, y: p * SQUARES - y, TRUTH), np.ones((3, 1)), (1,)),
        (jaxlm.Equations(lambda x, a: x * x - a, TRUTH), np.ones(3), (3,)),
        (jaxlm.Equations(lambda x, a: TRUTH @ x + x.sum() - a, TRUTH), np.ones((3, 3)), (3,)),
        (jaxlm.Equations(lambda x, a: (x * x).sum() - a, SQUARES), np.ones((3, 2)), (2,)),
    ],
)
def test_a_start_as_long_as_the_batch(problem, x0, shape):
    assert problem.prepare(x0, True).problem.fn.layout.shapes == (shape,)


LABELLED = pd.DataFrame(np.diag([1.0, 10]), index=["a", "b"], columns=["a", "b"])
SWAPPED, MASKED = pd.Series({"b": -10, "a": -1}), np.ma.array([1.0, 99], mask=[False, True])
TRIANGLE = np.array([[4.0, 1], [0, 2]])


def misnamed(x):
    return dict(zip(["market", "profit"], market(x), strict=True))


def capped(x, a, limits):
    return x - a - limits["cap"]


REFUSED = {
    "'output', 'price'.*'market', 'profit'": lambda: solve(jaxlm.MCP(misnamed, 0, INF), ECONOMY),
    "is a tuple": lambda: solve(jaxlm.NCP(market), ECONOMY),
    r"shaped like x, \(2, 3\)": lambda: solve(jaxlm.NCP(lambda x: x.T), np.ones((2, 3))),
    r"fn\(x\)\['a'\] must return": lambda: solve(
        jaxlm.NCP(lambda x: {"a": x["b"], "b": x["a"]}), BLOCKS
    ),
    r"blocks \['c'\]": lambda: solve(jaxlm.MCP(to_five, {"c": 0}, INF), BLOCKS),
    "lower is flat": lambda: solve(jaxlm.MCP(to_five, (0, 1), INF), ECONOMY),
    "A has one row": lambda: jaxlm.QP([[1]], [1], [[1]], upper=9, w=[[0.1]] * 2, x_lower=0),
    r"Shared\(x0\)": lambda: solve_batch(CURVES, np.ones(3)),
    "x0 is as long as the batch": lambda: solve_batch(
        jaxlm.Equations(lambda x, a: x + jnp.roll(x, 1) ** 3 - x.mean() - a, SQUARES), np.ones(3)
    ),
    "labels of M and q": lambda: jaxlm.LCP(LABELLED, SWAPPED),
    "'c' where|has 'c'": lambda: jaxlm.LCP(LABELLED, pd.Series({"a": 1, "c": 1})),
    r"labels of args\[0\] and lower": lambda: jaxlm.MCP(abs, SWAPPED, INF, LABELLED),
    "labels of lower and x0": lambda: solve(jaxlm.MCP(abs, SWAPPED, INF), LABELLED["a"]),
    r"args\[1\]\['cap'\] has a leading axis of 2": lambda: solve_batch(
        jaxlm.Equations(capped, (SQUARES, {"cap": np.ones(2)})), 1.0
    ),
    r"args\[0\] has a leading axis of 3, lower": lambda: solve_batch(
        jaxlm.MCP(lambda x, a: x - a, np.zeros((4, 2)), INF, SQUARES), np.ones(2)
    ),
    "P is triangular": lambda: jaxlm.QP(TRIANGLE, [-1, -1]),
    "M is triangular": lambda: jaxlm.CenteringQP(
        scipy.sparse.csc_array(TRIANGLE.T), [1, 1], None, None
    ),
    "x_lower and x_upper": lambda: jaxlm.QP(EYE, [1, 1], lower=0, upper=0.5),
    "q has masked": lambda: jaxlm.LCP(EYE, MASKED),
    r"args\[0\] has masked": lambda: jaxlm.LeastSquares(lambda c, y: c - y, MASKED),
    "is boolean": lambda: solve(jaxlm.Equations(lambda x: x * x == 4), 1.0),
    "14.9 GiB": lambda: jaxlm.solve_batch(jaxlm.LCP([[1]], np.ones((200_000, 1))), history=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


def test_labels_that_agree_or_name_other_things():
    rows = pd.DataFrame(EYE, index=["first", "second"], columns=["a", "b"])
    assert_allclose(jaxlm.QP(LABELLED, SWAPPED[["a", "b"]], rows).q, [-1, -10])


@pytest.mark.slow
def test_a_traced_triangle_is_invalid():
    def solution(P):
        return jaxlm.solve(jaxlm.QP(P, [-1, -1]), method=FAST)

    rounded = [[4, 1e-17], [0, 2]]
    sol = jax.vmap(solution)(np.array([TRIANGLE, TRIANGLE.T, [[4, 1], [1, 2]], rounded]))
    assert sol.status.tolist() == [jaxlm.Status.INVALID_DATA] * 2 + [jaxlm.Status.SOLVED] * 2
    assert_allclose(sol.x[2:], [[1 / 7, 3 / 7], [1 / 4, 1 / 2]])


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.slow
def test_only_the_stand_ins_are_infinite(dtype):
    upper = np.array([2e22, 1e22, 1e20, 1e30, np.finfo(dtype).max, 1e25, 1e35], dtype)
    target = np.array([5e22] * 5 + [3, 3], dtype)
    problem = jaxlm.MCP(lambda x, target: x - target, -upper, upper, target)
    sol = solve_batch(problem, target / 5)
    assert sol.success.all()
    assert_allclose(sol.x, [2e22, 1e22, 5e22, 5e22, 5e22, 3, 3], rtol=1e-4)


@pytest.mark.slow
def test_masked_rows_of_a_fit():
    problem = jaxlm.LeastSquares(lambda c, y: c - y, MASKED, where=~MASKED.mask)
    assert solve(problem, 0.0).x == pytest.approx(1)


SECONDS = np.arange(0.0, 200, 10)


def line(p, t, y):
    return p[0] + p[1] * (t - t[0]) - y


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (1.7e9 + SECONDS, "too close together"),
        (np.c_[1.7e9 + SECONDS, SECONDS], "too close together"),
        (1.55e-6 + 1e-15 * SECONDS, "too close together"),
        (1e40 * SECONDS, "out of range"),
        (1e-50 * SECONDS, "out of range"),
        (np.array([3_000_000_000]), "integers that do not fit"),
        (3_000_000_000, "integers that do not fit"),
    ],
)
def test_data_that_float32_would_destroy(data, message):
    with jax.enable_x64(False), pytest.raises(ValueError, match=rf"args\[0\].*{message}"):
        solve(jaxlm.Equations(lambda x, data: x - jnp.sum(data), (data,)), 1.0)


def test_data_that_float32_only_rounds():
    tails, flat = np.exp(-(SECONDS**2)), np.where(SECONDS > 50, 0.1 + 0.2, 0.3)
    t, y = np.stack([SECONDS + 0.1, 1.7e9 + SECONDS]), 2 + 0.5 * SECONDS
    args = t, *map(jaxlm.Shared, (y, tails, flat))
    with jax.enable_x64(False):
        problem = jaxlm.LeastSquares(lambda p, t, y, a, b: line(p, t, y) + 0 * a * b, args)
        sol = solve_batch(problem, jaxlm.Shared(np.ones(2)))
    assert sol.status.tolist() == [jaxlm.Status.SOLVED, jaxlm.Status.INVALID_DATA]
    assert_allclose(sol.x[0], [2, 0.5], rtol=1e-4)


@pytest.mark.slow
def test_a_closure_keeps_its_precision_beside_a_float32_start():
    t, origin, y = jnp.asarray(1.7e9 + 5 + SECONDS), 1.7e9 + 5, np.float32(2 + 0.5 * SECONDS)
    problem = jaxlm.LeastSquares(lambda p: p[0] + p[1] * (t - origin).astype("f4") - y)
    x = solve(problem, np.ones(2, "f4")).x
    assert x.dtype == np.float32
    assert_allclose(x, [2, 0.5], rtol=1e-4)


def test_a_problem_does_not_keep_the_callers_buffers(monkeypatch):
    for limit in 2**27, 0:
        monkeypatch.setattr(jaxlm.problems.inputs, "HOST_BYTES", limit)
        buffer, mask = np.ones(2), np.ones(2, bool)
        options = {"upper": buffer, "f_scale": buffer, "where": jaxlm.Shared(mask), "loss": "huber"}
        problems = [
            jaxlm.LeastSquares(abs, ({"a": jaxlm.Shared(buffer)},), **options),
            jaxlm.MCP(abs, {"a": buffer}, buffer, w=buffer),
            jaxlm.WCP(abs, buffer),
            jaxlm.LCP(np.ones((2, 2)), buffer, buffer),
        ]
        buffer[:], mask[:] = 7, False
        assert all(np.all(leaf == 1) for leaf in jax.tree.leaves(problems))


def scatter_and_error(problem, x0, **options):
    fits = solve_batch(problem, x0)
    variances = np.asarray(jaxlm.covariance(problem, fits, **options))[:, 0, 0]
    return np.std(np.asarray(fits.x)[:, 0]), np.sqrt(np.mean(variances))


@pytest.mark.slow
def test_known_sigma_does_not_hide_the_outliers_of_a_robust_fit():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 60)
    y = rng.normal(size=(2000, 60)) * np.where(rng.random((2000, 60)) < 0.2, 10, 1)
    problem = jaxlm.LeastSquares(lambda p, y: p[0] + p[1] * t - y, y, loss="huber")
    scatter, error = scatter_and_error(problem, np.zeros(2), absolute_sigma=True)
    assert error == pytest.approx(scatter, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_errors_of_a_fit_to_few_counts(absolute_sigma):
    counts = np.random.default_rng(0).poisson(0.1, (2000, 200)).astype(float)
    problem = jaxlm.LeastSquares(lambda p, n: jaxlm.poisson_residuals(p[0], n), counts, lower=0)
    scatter, error = scatter_and_error(problem, np.ones(1), absolute_sigma=absolute_sigma)
    assert (scatter, error) == pytest.approx([(0.1 / 200) ** 0.5] * 2, rel=0.04)
