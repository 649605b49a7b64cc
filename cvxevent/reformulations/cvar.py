"""CVaR (Rockafellar and Uryasev 2000): violation <= λ + φ, φ >= 0, E[φ] <= -λ (1 - α)."""

import cvxpy as cp

from cvxevent.events.requirement import Requirement
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import risk, violation_below


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    size = requirement.domain.size
    threshold, excess = cp.Variable(), cp.Variable(size, nonneg=True)
    # In units of one point's weight, so that the solver's tolerance does not grow with N.
    tail = (size * requirement.weights) @ excess + context.from_level(risk, requirement) * (size * threshold)
    return Form([*violation_below(requirement.circuit, threshold + excess), tail <= 0])
