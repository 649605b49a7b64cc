"""SCIP's indicator constraints: rows have a slack, which a clause's binary forces to zero.

There is no M.
"""

import cvxpy as cp

from cvxevent.errors import NotConvex
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import columns
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.switches import logic


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    reason = requirement.nonconvexity()
    if reason:
        raise NotConvex(
            f'Indicator constraints need convex rows, but {reason}. Use method="search".'
        )
    circuit = requirement.circuit
    on = cp.Variable((circuit.size, circuit.n_clauses), boolean=True)
    slack = cp.Variable(on.shape, nonneg=True)
    rows = [block.expr <= columns(slack, circuit.owner[block.span]) for block in circuit.blocks]
    return Form(rows + logic(requirement, context, 1 - on), exact=True, indicators=[(on, slack)])
