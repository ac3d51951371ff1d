"""Cones of positive semidefinite matrices, with the Jordan product X∘S = (XS + SX)/2."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlm.linalg.kernels import lapack
from jaxlm.support.arrays import as_array
from jaxlm.support.compiling import jitted
from jaxlm.support.control import rarely
from jaxlm.support.numerics import epsilon, safe_sqrt
from jaxlm.support.parameters import Number, checked_count
from jaxlm.support.pytree import exportable
from jaxlm.systems.cones.base import Cones

# An eigenvalue of a root that is below so many ulps of the largest is zero but for rounding.
_KINK_ULPS = 32


@exportable
@dataclass(frozen=True)
class PSD:
    """An entry of `cones`: k(k + 1)/2 unknowns `svec(X)`, where X is positive semidefinite.

    The condition is (XS + SX)/2 = W. A scalar w stands for wI, and a vector is `svec(W)`.

    Args:
        k: The order of the matrices.

    Examples:
        >>> q = -jaxlm.svec([[1, 3], [3, 1]])  # With M = I, X is the nearest such matrix.
        >>> print(jaxlm.smat(jaxlm.solve(jaxlm.LCP(np.eye(3), q, cones=[jaxlm.PSD(2)])).x).round(3))
        [[2. 2.]
         [2. 2.]]
    """

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checked_count("k", self.k))

    @property
    def size(self) -> int:
        return self.k * (self.k + 1) // 2

    def repeated(self, count: int) -> Cones:
        return Semidefinite((self.size,) * count)


def svec(X: Any) -> Array:
    """The lower triangle of a symmetric matrix by rows, with √2 on the entries off the diagonal.

    So svec(X) · svec(S) = trace(XS). Any other matrix stands for its symmetric part.

    Args:
        X: Shape (..., k, k).

    Returns:
        Shape (..., k(k + 1)/2), in the order of `np.tril_indices`.

    Examples:
        >>> print(jaxlm.svec([[1, 2], [2, 3]]).round(3))
        [1.    2.828 3.   ]
    """
    X = as_array("X", X)
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"X must have shape (..., k, k), but has shape {X.shape}")
    return _svec(X)


def smat(v: Any) -> Array:
    """The symmetric matrix X with svec(X) = v.

    Args:
        v: Shape (..., k(k + 1)/2).

    Returns:
        Shape (..., k, k).

    Examples:
        >>> print(jaxlm.smat([1, 2 * 2**0.5, 3]).round(3))
        [[1. 2.]
         [2. 3.]]
    """
    v = as_array("v", v)
    if v.ndim == 0 or math.isqrt(8 * v.shape[-1] + 1) ** 2 != 8 * v.shape[-1] + 1:
        raise ValueError(f"v must have shape (..., k(k + 1)/2), but has shape {v.shape}")
    return _smat(v)


def _order(size: int) -> int:
    return math.isqrt(2 * size)


@jitted()
def _svec(X: Array) -> Array:
    X, (rows, columns) = X.astype(jnp.result_type(X, 1.0)), np.tril_indices(X.shape[-1])
    mean = (X / 2 + X.mT / 2)[..., rows, columns]
    return jnp.where(rows == columns, mean, mean * 2**0.5)


def _matrices(v: Any) -> Any:
    """`smat`, for NumPy's arrays too."""
    rows, columns = np.indices((_order(v.shape[-1]),) * 2)
    later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
    entries = v[..., later * (later + 1) // 2 + earlier]
    return v.__array_namespace__().where(rows == columns, entries * 1.0, entries * 0.5**0.5)


_smat = jitted()(_matrices)


class Semidefinite(Cones):
    """Cones of one order."""

    @property
    def identity(self) -> np.ndarray:
        return np.tile(np.equal(*np.tril_indices(_order(self.sizes[0]))), len(self.sizes))

    def contains(self, vectors: Any, eps: float) -> Any:
        X = _matrices(vectors.reshape(*vectors.shape[:-1], len(self.sizes), self.sizes[0]))
        if isinstance(X, np.ndarray):
            values = np.linalg.eigvalsh(np.nan_to_num(X, nan=-1, posinf=-1, neginf=-1))
        else:
            values = jnp.vectorize(lapack.eigh, signature="(k,k)->(k),(k,k)")(X)[0]
        inside = values.min(-1) >= -4 * X.shape[-1] * eps * values.max(-1)
        return inside.repeat(self.sizes[0], -1) & (abs(vectors) < np.inf)

    def projected(self, vector: Array) -> Array:
        rows = self._rows(vector)
        values, Q = jax.vmap(lapack.eigh)(_smat(rows))
        nearest = _svec(Q * jnp.maximum(values, 0)[:, None] @ Q.mT)
        return jnp.where(values.min(1, keepdims=True) >= 0, rows, nearest).ravel()

    def fischer_burmeister(self, a: Array, b: Array, w: Array, tau: Number) -> Array:
        # Under the root is U² + V² + (4 − τ)W. The default method has τ = 0, and so no V.
        parts = [a + (tau / 2 - 1) * b]
        if not (isinstance(tau, float) and tau == 0):
            parts += [(tau * (1 - tau / 4)) ** 0.5 * b]
        matrices = (_smat(self._rows(v)) for v in ((4 - tau) * w, *parts))
        return a + b - _svec(jax.vmap(_root)(*matrices)).ravel()


class _Spectrum(NamedTuple):
    """R = Q diag(values) Qᵀ. `images` are the UᵢQ, whose columns are accurate however short."""

    values: Array
    Q: Array
    images: list[Array]


def _spectrum(W: Array, *squared: Array) -> _Spectrum:
    """That of R = √(W + Σ Uᵢ²). Forming R² would cost the small eigenvalues their digits."""

    def by_svd(_: Any) -> _Spectrum:
        weights, P = lapack.eigh(W)
        left, values, Q = lapack.svd(jnp.vstack([*squared, (P * safe_sqrt(weights)).T]))
        return _Spectrum(values, Q, jnp.split(left * values, len(squared) + 1)[:-1])

    if len(squared) > 1:
        return by_svd(None)
    values, Q = lapack.eigh(squared[0])
    commuting = _Spectrum(jnp.hypot(values, safe_sqrt(W[0, 0])), Q, [Q * values])
    return rarely(jnp.any(W[0, 0] * jnp.eye(len(W), dtype=W.dtype) != W), by_svd, commuting)


@jax.custom_jvp
def _root(W: Array, *squared: Array) -> Array:
    values, Q, _ = _spectrum(W, *squared)
    return Q * values @ Q.T


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_slope(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """R dR + dR R = d(R²), so QᵀdR Q = Qᵀd(R²) Q / (σᵢ + σⱼ), after Daleckii and Krein.

    Unlike the derivative of `eigh`, it divides by no difference of eigenvalues. As a linear solve
    in a fixed basis Q, it has derivatives of its own.
    """
    R, (values, Q, images) = _root(*primals), _spectrum(*lax.stop_gradient(primals))
    sums, turned = values[:, None] + values, Q.T @ R @ Q
    kink = sums <= _KINK_ULPS * epsilon(R) * jnp.max(values)  # There the mean slope is zero.
    gains = jnp.where(kink, 0, 1 / jnp.where(kink, 1, sums))
    # The rounding of a plain UQ would make a singular Newton matrix look regular.
    moving = (
        UQ + (U - lax.stop_gradient(U)) @ Q for U, UQ in zip(primals[1:], images, strict=True)
    )
    pairs = zip(tangents, [Q / 2, *moving], strict=True)
    half = Q.T @ sum(dot @ right for dot, right in pairs if not isinstance(dot, SymbolicZero))
    change = lax.custom_linear_solve(
        lambda X: turned @ X + X @ turned, half + half.T, lambda _, rhs: gains * rhs, symmetric=True
    )
    return R, Q @ change @ Q.T
