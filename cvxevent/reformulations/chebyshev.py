"""The Chebyshev bound (Nemirovski and Shapiro 2006): E[(violation + t)₊²] <= t² (1 - α) for some t > 0."""

import cvxpy as cp
import numpy as np

from cvxevent.events.requirement import Requirement
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import never_violated, risk, violation_below


def _root_risk(requirement: Requirement) -> float:
    return (requirement.domain.size * risk(requirement)) ** 0.5


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    if requirement.is_always_hard:
        return Form(never_violated(requirement))
    t, shifted = cp.Variable(nonneg=True), cp.Variable(requirement.domain.size, nonneg=True)
    spread = cp.norm(cp.multiply(np.sqrt(requirement.domain.size * requirement.weights), shifted), 2)
    limit = context.from_level(_root_risk, requirement) * t
    return Form([*violation_below(requirement.circuit, shifted - t), spread <= limit])
