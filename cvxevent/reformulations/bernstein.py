"""The Bernstein bound (Nemirovski and Shapiro 2006): E[exp(violation / t)] <= 1 - α for some t >
0.
"""

import cvxpy as cp

from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import never_violated, risks, violation_below


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    if requirement.is_always_hard:
        return Form(never_violated(requirement))
    shape = size, roots = requirement.domain.size, requirement.circuit.n_roots
    violation = cp.Variable(shape)
    t = cp.Variable(roots, nonneg=True)
    moment = cp.Variable(shape)
    return Form(
        [
            *violation_below(requirement, violation),
            # t exp(violation / t) <= moment
            violation + cp.rel_entr(broadcast(t, shape), moment) <= 0,
            (size * requirement.weights) @ moment
            <= cp.multiply(context.from_level(risks, requirement), size * t),
        ]
    )
