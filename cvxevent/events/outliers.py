"""Rows whose constant is huge or infinite at some points, as when "no limit" is written as 1e20.

A row that the box decides gets a modest constant that decides it the same way. One that asks for
something huge is relaxed to ask for something large. So every bound stays valid, and the points go
to the check as always.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.magnitudes import HUGE
from cvxevent.expressions.trees import evaluate, flat, holds_complex, reshaped, variables_of

# In a row's unit: a constant is an outlier from the first size, and a relaxed row asks for the
# second.
_OUTLYING = 1e6
_LARGE = 1e4


def has_huge_data(expr: cp.Expression) -> bool:
    return bool(
        (
            np.abs(evaluate(expr, {id(v): np.zeros(v.shape) for v in variables_of(expr)})) >= HUGE
        ).any()
    )


def clipped(row: cp.Expression, unit: Array, box: Callable[[], Box]) -> cp.Expression:
    """Rows that are <= 0 wherever `row` is."""
    if holds_complex(row) or not has_huge_data(row):
        return row
    lowering = Lowering()
    form = lowering.lower(row)
    data = form.offset.reshape(row.shape, order="F")
    is_outlier = np.abs(data) >= np.maximum(HUGE, _OUTLYING * unit)
    if not is_outlier.any():
        return row
    terms = (part @ flat(lowering.terms[key]) for key, part in form.parts.items())
    rest = reshaped(sum(terms, cp.Constant(np.zeros(row.size))), row.shape)
    least, most = interval(rest, box())
    # A curved row is known to be convex only as it was written.
    if row.is_convex() and not rest.is_convex():
        return row
    never = np.minimum(unit + 2 * np.maximum(-least, 0.0), _LARGE * unit)
    always = -(unit + 2 * np.maximum(most, 0.0))
    return rest + np.where(is_outlier, np.clip(data, always, never), data)
