"""The event at every point that has weight. Logic other than AND still takes binaries."""

from cvxevent.events.requirement import Requirement
from cvxevent.methods import Method
from cvxevent.reformulations import big_m
from cvxevent.reformulations.base import Context, Form


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    if requirement.circuit.is_conjunction:
        constraints = big_m.everywhere(requirement, context)
    else:
        constraints = big_m.build(requirement.at(1.0), method, context).constraints
    if requirement.has_variable_level:
        constraints.append(requirement.alpha <= 1)
    return Form(constraints, exact=context.once and requirement.is_hard)
