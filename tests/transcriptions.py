"""The five papers' algorithms, step by step in NumPy, with hand-written Jacobians.

Each yields (iterate, norm, branch) once for each iteration, for F and J given as functions.
"""

import itertools

import numpy as np
from numpy.linalg import norm


def lm_solver(J, damping):
    return lambda F: -np.linalg.solve(J.T @ J + damping * np.eye(J.shape[1]), J.T @ F)


def trust_region(F, J, z, theta=0.0, delta=1.0, mu=1e-4, tau=0.5):
    W = norm(F(z)) ** 2
    while True:
        damping = mu * ((1 - theta) * norm(F(z)) ** delta + theta * norm(J(z).T @ F(z)) ** delta)
        d = lm_solver(J(z), damping)(F(z))
        r = (W - norm(F(z + d)) ** 2) / (norm(F(z)) ** 2 - norm(F(z) + J(z) @ d) ** 2)
        z = z + d if r >= 1e-4 else z
        W = (1 - tau) * W + tau * norm(F(z)) ** 2
        mu = 4 * mu if r < 0.25 else mu if r <= 0.75 else max(mu / 4, 1e-8)
        yield z, norm(F(z)), "accepted" if r >= 1e-4 else "rejected"


def two_step(F, J, z):
    while True:
        solve = lm_solver(J(z), 1e-5 * norm(F(z)))
        d = solve(F(z))
        both = z + d + solve(F(z + d))
        if norm(F(both)) <= 0.5 * norm(F(z)):
            z, branch = both, "both"
        else:
            t = 1
            while norm(F(z + t * d)) ** 2 > norm(F(z)) ** 2 + 1e-6 * t * F(z) @ J(z) @ d:
                t *= 0.8
            z, branch = z + t * d, "first" if t == 1 else "backtracked"
        yield z, norm(F(z)), branch


def line_search(F, J, z):
    C, Q = norm(F(z)) ** 2 / 2, 1
    while True:
        d, t = lm_solver(J(z), 1e-4 * norm(F(z)) ** 2)(F(z)), 1
        contracts = norm(F(z + d)) <= 0.5 * norm(F(z))
        while not contracts and norm(F(z + t * d)) ** 2 / 2 > C - 0.01 * norm(t * d) ** 2:
            t *= 0.8
        z = z + t * d
        C, Q = (0.85 * Q * C + norm(F(z)) ** 2 / 2) / (0.85 * Q + 1), 0.85 * Q + 1
        yield z, norm(F(z)), "contracted" if contracts else "whole" if t == 1 else "backtracked"


def shamanskii(H, V, u, r=4):
    for k in itertools.count():
        solve, steps = lm_solver(V(u), 1e-5 * norm(H(u)) ** 1.8), []
        for _ in range(r):
            steps.append(solve(H(u + sum(steps))))
        s, t, branch = sum(steps), 1, "contracted"
        if not norm(H(u + s)) <= 0.9 * norm(H(u)):
            descends = H(u) @ V(u) @ s <= -1e-5
            s, branch = (s, "sum") if descends else (steps[0], "first")
            ceiling = (1 + 0.01**k / 10) * norm(H(u)) ** 2
            while norm(H(u + t * s)) ** 2 > ceiling - 0.05 * t**2 * (s @ s + norm(H(u)) ** 2):
                t *= 0.5
        u = u + t * s
        yield u + abs(u), norm(H(u)), branch + (" backtracked" if t < 1 else "")


def smoothing(f, df, x, steps=2):
    def H(x, eps=0.0):
        return (x + f(x) - np.sqrt(eps**2 + (x - f(x)) ** 2)) / 2

    n, eye = len(x), np.eye(len(x))
    beta = norm(H(x))
    eps = (0.7 * beta / (2 * np.sqrt(2 * n))) ** 2
    for k in itertools.count(1):
        size = norm(H(x))
        damping = size ** (1 / size if size**2 / 2 >= 1 else 1 + 1 / k)
        slope = ((x - f(x)) / np.sqrt(eps**2 + (x - f(x)) ** 2))[:, None]
        solve = lm_solver(((1 - slope) * eye + (1 + slope) * df(x)) / 2, damping)
        d, t = solve(H(x, eps)), 1
        d = d + solve(H(x + d, eps)) if steps == 2 else d
        wanted = min(0.015, damping / 4) * d @ d
        while (norm(H(x + t * d, eps)) ** 2 - norm(H(x, eps)) ** 2) / 2 > -t * wanted:
            t *= 0.5
        x = x + t * d
        reset = norm(H(x)) <= max(0.8 * beta, norm(H(x) - H(x, eps)) / 0.7)
        eps *= 0.75
        if reset:
            beta, gap = norm(H(x)), x - f(x)
            rho, delta = np.min(gap[gap != 0] ** 2), 10 * beta
            tau = np.max(norm(gap[:, None] * (eye - df(x)), axis=1)) / 2
            excess = n * tau**2 - delta**2 * rho
            bound = rho * delta / np.sqrt(excess) if excess > 0 else 1
            eps = min((0.7 * beta / (2 * np.sqrt(2 * n))) ** 2, eps, bound)
        yield x, norm(H(x)), ("reset" if reset else "kept") + (" backtracked" if t < 1 else "")


def fischer_burmeister(f, df, tau, power):
    """F and J for φ(x, f(x))."""

    def parts(x):
        s = f(x)
        return s, x + s, np.sqrt(x**2 + s**2 + (tau - 2) * x * s)

    def F(x):
        _, total, h = parts(x)
        return total**power - h**power

    def J(x):
        s, total, h = parts(x)
        da = power * (total ** (power - 1) - h ** (power - 2) * (x + (tau / 2 - 1) * s))
        db = power * (total ** (power - 1) - h ** (power - 2) * (s + (tau / 2 - 1) * x))
        return np.diag(da) + db[:, None] * df(x)

    return F, J


def modulus(f, df):
    """H and V for f(u + |u|) + u − |u|."""
    return (
        lambda u: f(u + abs(u)) + u - abs(u),
        lambda u: df(u + abs(u)) * (1 + np.sign(u)) + np.diag(1 - np.sign(u)),
    )
