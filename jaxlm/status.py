"""How a solve can end, and what to tell the user about it."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these codes, and compares equal to them.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.Equations(lambda x: x**2 - 2), 100.0, max_steps=1)
        >>> print(sol.status == jaxlm.Status.STEP_LIMIT)
        True
    """

    SOLVED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_DATA = 4

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


class Stage(enum.IntEnum):
    """Which part of a solve found its point. `Solution.stage` holds these codes.

    Attributes:
        FIRST: The first attempt of `Auto`, or a published method.
        LOCAL: A fallback that went on from the start or from the best point.
        GLOBAL: A homotopy or a restart, whose answer may be far from `x0`.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.Equations(lambda x: x**2 - 2), 1.0)
        >>> print(sol.stage == jaxlm.Stage.FIRST)
        True
    """

    FIRST = 0
    LOCAL = 1
    GLOBAL = 2


_MESSAGES = {
    Status.SOLVED: "The point meets the problem's conditions.",
    Status.STEP_LIMIT: (
        "The step limit came before a solution. Raise max_steps, or continue by passing this "
        "solution as x0."
    ),
    Status.STALLED: (
        "The solver stalled at a point that is no solution. The problem may have none: check the "
        "model, or try another start x0. If the residual is already tiny, raise tol."
    ),
    Status.NON_FINITE: (
        "The function is not finite (NaN or infinity) at the start. Choose an x0 inside its "
        "domain, or state the domain as the problem's bounds. Counts must not be negative."
    ),
    Status.INVALID_DATA: (
        "The data are invalid. Check this instance for NaN or infinite entries, negative weights "
        "or penalties, lower > upper, a triangular matrix in a program, a mask without rows, a "
        "sparsity pattern that misses entries, values that float32 cannot tell apart, and "
        "parameters out of range."
    ),
}

RUNNING_AWAY = (
    "The iterates are running away: an unknown keeps growing as its effect vanishes, as along an "
    "asymptote. Bound or fix that unknown, or simplify the model."
)

FLOAT32_ADVICE = (
    "float32 keeps only 7 digits, and this problem may need float64: pass float64 data after "
    "jax.config.update('jax_enable_x64', True)."
)

NOT_CONVEX = (
    "The program is not convex: x meets the first-order conditions, but the objective curves down "
    "along the active constraints, so x is no minimiser. Make the matrix positive semidefinite."
)

NO_SLOPE = (
    "The complementarity function phi has no finite slope (derivative) at a pair that the method "
    "reached, as a square root has none at zero. Guard that case with jnp.where, or use w > 0."
)

INFEASIBLE = (
    "The problem is infeasible: no point meets its constraints. certificate.y proves it, and is "
    "nonzero on rows that contradict each other."
)

UNBOUNDED = (
    "The problem is unbounded: its objective falls without end along certificate.x. Look for a "
    "missing bound or a wrong sign."
)
