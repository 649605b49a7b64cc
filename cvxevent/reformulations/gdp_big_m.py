"""Two-sided big-M (Raman and Grossmann 1994): h <= M (1 - y) and margin - h <= M' y."""

from cvxevent.events.requirement import Requirement
from cvxevent.methods import BigM
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.big_m import unproved
from cvxevent.reformulations.m_values import covers
from cvxevent.reformulations.two_sided import disjunctions


def build(requirement: Requirement, method: BigM, context: Context) -> Form:
    requirement = requirement.fully_split()
    sides, constraints = disjunctions(requirement, context)
    for side in sides:
        constraints += [
            c for release in side.big_m(requirement, context, method.M) for c in release.constraints
        ]
    if method.M is None or all(
        covers(method.M, row, context) for side in sides for row in side.rows
    ):
        return Form(constraints, exact=True)
    return Form(constraints, note=unproved(method.M, requirement))
