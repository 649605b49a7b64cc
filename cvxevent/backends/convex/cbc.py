"""A mixed-integer linear form on CBC. CVXPY's own interface drops CBC's bound."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxevent.backends.base import Settings, Status
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.errors import BadValue

# CBC's own infinity, and the objective of a point that does not exist.
_INFINITY = 1e30
_CORNER = 1e-40
_STATUSES: dict[str, Status] = {
    "solution": "solved",
    "stopped on gap": "solved",
    "relaxation infeasible": "infeasible",
    "problem proven infeasible": "infeasible",
    "linear relaxation unbounded": "unbounded",
}


def solve(form: StandardForm, settings: Settings, options: dict[str, Any]) -> Answer:
    from cylp.cy import CyClpSimplex, CyCoinPackedMatrix

    relaxation = CyClpSimplex()
    entries = sp.coo_array(form.matrix)
    # A negligible entry in the last corner tells it the shape.
    where = np.column_stack([np.array(entries.coords), np.array(entries.shape) - 1]).astype(
        np.int32
    )
    matrix = CyCoinPackedMatrix(True, *where, np.append(entries.data, _CORNER))
    lb, ub, lo, hi = (
        np.clip(end, -_INFINITY, _INFINITY) for end in (form.lb, form.ub, form.lo, form.hi)
    )
    relaxation.loadProblem(matrix, lb, ub, form.cost.copy(), lo, hi)
    relaxation.copyInIntegerInformation(form.integer.astype(np.uint8))
    relaxation.logLevel = int(settings.verbose)
    model = relaxation.getCbcModel()
    model.logLevel = int(settings.verbose)
    for name, value in options.items():
        try:
            setattr(model if hasattr(model, name) else relaxation, name, value)
        except (AttributeError, TypeError):
            raise BadValue(
                f"CBC does not accept the option {name}={value!r}. Check its name and type."
            ) from None
    model.solve()
    has_point = model.objectiveValue < _INFINITY
    detail = model.status
    status = _STATUSES.get(detail, "stopped" if has_point else "failed")
    if status in ("infeasible", "unbounded"):
        return Answer(status, detail)
    x = np.array(model.primalVariableSolution if has_point else [])
    bound = model.bestPossibleObjValue if abs(model.bestPossibleObjValue) < _INFINITY else None
    return Answer(
        status if has_point else "failed", detail, x, bound=bound, hit_limit=status != "solved"
    )
