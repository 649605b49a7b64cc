"""The Bernstein bound (Nemirovski and Shapiro 2006): E[exp(violation / t)] <= 1 - α for some t > 0."""

import cvxpy as cp

from cvxevent.events.requirement import Requirement
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import never_violated, risk, violation_below


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    if requirement.is_always_hard:
        return Form(never_violated(requirement))
    size = requirement.domain.size
    violation, t, moment = cp.Variable(size), cp.Variable(nonneg=True), cp.Variable(size)
    return Form(
        [
            *violation_below(requirement.circuit, violation),
            violation + cp.rel_entr(cp.promote(t, (size,)), moment) <= 0,  # t exp(violation / t) <= moment
            (size * requirement.weights) @ moment <= context.from_level(risk, requirement) * (size * t),
        ]
    )
