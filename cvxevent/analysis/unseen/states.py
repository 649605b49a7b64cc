"""Per-sample variables that equalities determine, as dynamics determine the states."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import sides

# A smaller pivot, among rows whose largest entry is 1, is a rounded zero.
_SINGULAR = 1e-10


def equalities(constraints: Sequence[cp.Constraint]) -> list[cp.Expression]:
    return [c.expr for c in constraints if (parts := sides(c)) and parts[2]]


def is_square(variables: Sequence[cp.Variable], rows: Sequence[cp.Expression]) -> bool:
    """Whether there are as many equalities as free entries."""
    return (
        sum(int(np.less(*declared_bounds(v)).sum()) for v in variables)
        == sum(row.size for row in rows)
        > 0
    )


def solve_linear(variables: Sequence[cp.Variable], rows: Sequence[cp.Expression]) -> Point | None:
    """The one solution of affine rows == 0; None if there is not exactly one."""
    layout = Layout(variables)
    lowering = Lowering()
    matrix, offset = layout.stack([lowering.lower(row) for row in rows])
    x, upper = layout.bounds()
    free = x < upper
    x[free] = 0.0
    largest = abs(matrix[:, free]).max(axis=1).toarray().ravel()
    if not largest.all():
        return None
    try:
        factors = splu(sp.csc_array(sp.diags_array(1 / largest) @ matrix[:, free]))
    except RuntimeError:
        return None
    if np.abs(factors.U.diagonal()).min() < _SINGULAR:
        return None
    x[free] = factors.solve(-(offset + matrix @ x) / largest)
    return layout.point(x)
