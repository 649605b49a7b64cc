"""Compress tall sums of squares.

If [A b] = QR, then |Ax + b| = |R [x; 1]|, and R has a row for each column.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import qr

from cvxevent.arrays import Array
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.maps import is_linear, jacobians
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import flat, holds_complex, rewrite, variables_of

# Residuals are tall if there are so many, and so many for each variable.
_FEWEST_ROWS = 30
_ROWS_PER_VARIABLE = 2
# The most entries that are made dense.
_MOST_ENTRIES = 50_000_000


def compressed(item: Any) -> Any:
    """An expression or a constraint with the same values, at the Parameters' present ones."""
    return rewrite(item, _shorter)


def _shorter(node: Any) -> cp.Expression | None:
    if not isinstance(node, cp.Expression) or node.size > 1 or not node.args or node.is_constant():
        return None
    kind = kind_of(node)
    if kind == "quad_over_lin" or (kind == "Pnorm" and node.p == 2):
        residuals = _triangular(node.args[0], np.ones(1)) if not node.shape else None
        if residuals is None:
            return None
        return cp.norm2(residuals) if kind == "Pnorm" else cp.quad_over_lin(residuals, node.args[1])
    # A sum or a mean of entrywise squares
    varying = [not arg.is_constant() for arg in node.args]
    squares = node.args[varying.index(True)]
    is_square = (
        kind_of(squares) == "Power" and squares.p.value == 2 and squares.size >= _FEWEST_ROWS
    )
    if not (
        is_square
        and kind in ("Sum", "MulExpression")
        and not node.shape
        and is_linear(node, varying)
    ):
        return None
    weights: Any = jacobians(node, varying)[varying.index(True)]
    weights = weights.toarray()[0]
    residuals = _triangular(squares.args[0], weights) if (weights >= 0).all() else None
    return None if residuals is None else cp.sum_squares(residuals)


def _triangular(residuals: cp.Expression, weights: Array) -> cp.Expression | None:
    """Fewer residuals, whose squares sum to the weighted sum of these.

    None unless those have fewer entries.
    """
    width = sum(variable.size for variable in variables_of(residuals))
    is_tall = residuals.size >= max(_FEWEST_ROWS, _ROWS_PER_VARIABLE * width)
    if (
        not is_tall
        or residuals.size * width > _MOST_ENTRIES
        or not residuals.is_affine()
        or holds_complex(residuals)
    ):
        return None
    rows = Rows(residuals)
    if not rows.is_linear:
        return None
    layout = Layout(list(rows.terms.values()))
    matrix, offset = layout.stack([rows.picked(np.arange(residuals.size))])
    if matrix.nnz < width * (width + 1) / 2 or not (
        np.isfinite(matrix.data).all() and np.isfinite(offset).all()
    ):
        return None
    table = np.column_stack([matrix.toarray(), offset]) * np.sqrt(weights)[:, None]
    triangle = qr(table, mode="r", overwrite_a=True)[0][: width + 1]
    # Where columns are orthogonal or dependent, rounding leaves entries that no solver resolves.
    triangle[np.abs(triangle) < 1e-14 * np.linalg.norm(triangle, axis=0)] = 0.0
    return sum(
        (triangle[:, layout.span(term)] @ flat(term) for term in layout.terms), triangle[:, -1]
    )
