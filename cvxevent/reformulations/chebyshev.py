"""The Chebyshev bound (Nemirovski and Shapiro 2006): E[(violation + t)₊²] <= t² (1 - α) for some t
> 0.
"""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import never_violated, risks, violation_below


def _root_risks(requirement: Requirement) -> Array:
    return np.sqrt(requirement.domain.size * risks(requirement))


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    if requirement.is_always_hard:
        return Form(never_violated(requirement))
    shape = size, roots = requirement.domain.size, requirement.circuit.n_roots
    t = cp.Variable(roots, nonneg=True)
    shifted = cp.Variable(shape, nonneg=True)
    weights = np.broadcast_to(np.sqrt(size * requirement.weights)[:, None], shape)
    spread = cp.norm(cp.multiply(weights, shifted), 2, axis=0)
    limit = cp.multiply(context.from_level(_root_risks, requirement), t)
    return Form([*violation_below(requirement, shifted - broadcast(t, shape)), spread <= limit])
