"""Whether a scaled mixed-integer form is within what a solver's tolerances resolve."""

import numpy as np

from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.highs import FAINT_ENTRY, HUGE_ENTRY

# An entry is lost beside one that is so many times as large.
_WIDEST = 1e13
# Their tolerance on reduced costs is 1e-7.
_FAINT_COST = 1e-6
# A term below the feasibility tolerance changes nothing, dropped or not.
_NO_MATTER = 1e-7
# An entry this small is a rounded zero, as sin(π) is, unless its variable is known to go far.
_ROUNDED_ZERO = 1e-14
_FAR = 1e6


def doubt(form: StandardForm, cutoff: float, slack: float) -> str:
    """Why the solver's bound cannot be taken; "" if it can.

    An error of `slack` in the objective is no matter.
    """
    entries = np.abs(form.matrix.data)
    columns = form.matrix.indices
    costs = np.abs(form.cost)
    if entries.max(initial=0.0) > HUGE_ENTRY:
        return "a constraint's coefficients are too far apart for the solver"
    faint = entries < max(FAINT_ENTRY, entries.max(initial=0.0) / _WIDEST)
    cheap = (costs > 0) & (costs < _FAINT_COST)
    if not (faint.any() or cheap.any()):
        return ""
    lb, ub = form.implied_bounds(cutoff)
    extent = np.maximum(-lb, ub)[columns[faint]]
    extent[np.isinf(extent) & (entries[faint] < _ROUNDED_ZERO)] = _FAR
    if (entries[faint] * extent > _NO_MATTER).any():
        return (
            "a constraint has a coefficient that is too small for the solver, on a variable that "
            "can make up for it"
        )
    if form.unit * (costs[cheap] @ (ub - lb)[cheap]) > slack:
        return "the costs are too far apart for the solver"
    return ""
