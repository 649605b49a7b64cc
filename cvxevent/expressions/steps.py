"""Rows on integers alone take their values in steps."""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, joined
from cvxevent.expressions.leaves import integer_mask
from cvxevent.expressions.magnitudes import by_row
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.rows import Rows

# Coefficients count as multiples of one step if it is 1, or if the least of them is at most this
# many steps.
_MOST_STEPS = 20


def whole_steps(table: cp.Expression) -> tuple[Array, Array]:
    """(step, b), which broadcast to the table, such that each entry is step * n + b with n whole;
    else step is NaN.
    """
    rows = Rows(table)
    matrix = rows.matrix(
        np.arange(0, table.size, table.shape[0] if rows.fixed_columns().all() else 1)
    )
    is_whole = joined(map(integer_mask, rows.terms.values()))
    step = np.full(matrix.shape[0], np.nan)
    left = np.flatnonzero(by_row(np.minimum, matrix, is_whole[matrix.indices]) == 1)
    least = by_row(np.minimum, matrix, np.abs(matrix.data))
    for trial in (*(least / count for count in range(1, _MOST_STEPS + 1)), np.ones(len(step))):
        if not left.size:
            break
        part = matrix[left]
        multiples = np.abs(part.data) / trial[left][entry_rows(part)]
        fits = (
            by_row(
                np.minimum, part, 1.0 * (np.abs(multiples - multiples.round()) <= 1e-12 * multiples)
            )
            == 1
        )
        step[left[fits]] = trial[left[fits]]
        left = left[~fits]
    return step.reshape(-1, table.shape[1], order="F"), rows.constants()
