"""All that a new method needs."""

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.methods.base import Method
from jaxlm.methods.steps import backtrack, power_damping, repeated_steps
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.parameters import Number, count, parameter
from jaxlm.support.pytree import select

__all__ = [
    "Jacobian",
    "Method",
    "Number",
    "Operator",
    "Point",
    "Reformulated",
    "Reformulation",
    "Step",
    "backtrack",
    "count",
    "parameter",
    "power_damping",
    "repeated_steps",
    "select",
]
