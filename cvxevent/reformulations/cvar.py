"""CVaR (Rockafellar and Uryasev 2000): violation <= λ + φ, φ >= 0, E[φ] <= -λ (1 - α)."""

import cvxpy as cp

from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import risks, violation_below


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    shape = size, roots = requirement.domain.size, requirement.circuit.n_roots
    threshold = cp.Variable(roots)
    excess = cp.Variable(shape, nonneg=True)
    # In units of one point's weight, so that the solver's tolerance does not grow with N.
    tail = (size * requirement.weights) @ excess + cp.multiply(
        context.from_level(risks, requirement), size * threshold
    )
    return Form([*violation_below(requirement, broadcast(threshold, shape) + excess), tail <= 0])
