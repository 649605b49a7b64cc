"""The quantile presolve (Luedtke, Ahmed and Nemhauser 2010).

Let a root need the row a @ x + b[k] <= 0 at each point k where it holds, with the same a at all
points. Not all of the largest b fit into the budget, so a @ x + q <= 0 holds, where q is the
largest that is left. Then b[k] - q is an M for point k, and rows with b[k] < q are redundant.
"""

import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement


def quantiles_of(requirement: Requirement, constants: Array, roots: Array) -> Array:
    """q for each row of `constants`, which is b for a row that the root in its place needs.

    It is -inf if all points can be given up.
    """
    found = np.empty(len(roots))
    budgets = requirement.budgets[roots]
    for first in np.unique(budgets, return_index=True)[1]:
        alike = budgets == budgets[first]
        found[alike] = requirement.at_level_of(roots[first]).quantile(constants[alike])
    return found
