"""Estimate the typical magnitude of each column of a system, from the data of its rows.

1. Rows that hold one column become its bounds, and tell nothing more.
2. `magnitudes.column_sizes` passes magnitudes from the data to the columns, and through each
   nonlinear term between it and its argument.
3. Columns that must be alike, as one quantity at all points is, share the median of their sizes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, joined
from cvxevent.bounds.bound_rows import BoundRows
from cvxevent.bounds.terms import NonlinearTerm
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.magnitudes import HUGE, column_sizes, medians, positive
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.system import System

# Data this far below the rest of its constraint is a rounded zero, as sin(π) is.
_ROUNDED_ZERO = 1e-14
# A size is at least this share of its bounds' range, unless that is over its group's typical size.
_OF_RANGE = 1e-3


@dataclass(frozen=True)
class Groups:
    """For each column, the `first` of its group, and whether the group `is_pooled` to one size."""

    first: Array
    is_pooled: Array


def estimated(
    system: System, further: Sequence[Linear], groups: Groups, is_partial: bool
) -> tuple[Array, Array, Array]:
    """Each column's size, or NaN; and its lower and upper bounds.

    `further` has rows that are compared with 0 somewhere, but need not hold. The system
    `is_partial` if its model has more constraints. A bound may then be loose, and is no sign that a
    column is large.
    """
    width = system.layout.size
    lo, hi = system.layout.bounds()
    ends = np.cumsum([row.h.size for row in system.rows], dtype=int)
    data = joined(map(without_rounded_zeros, np.split(-system.offset, ends)))
    others = _take_bounds(system, lo, hi)
    data = np.bincount(others, data[others], len(data))

    growths = [g for atom in system.nonlinear if (g := NonlinearTerm(atom, system).growth())]
    first = len(data) + sum(len(form.offset) for form in further)
    starts = first + np.cumsum([0] + [len(growth.columns) for growth in growths])
    forms = [*further, *(growth.argument for growth in growths)]
    matrix = sp.vstack([system.matrix, system.layout.stack(forms)[0]], format="csr")
    data = joined([data, *(without_rounded_zeros(-form.offset) for form in forms)])

    def link(of_rows: Array, sizes: Array) -> None:
        for start, growth in zip(starts, growths, strict=False):
            of_argument = of_rows[start : start + len(growth.columns)]
            of_term = sizes[growth.columns]
            is_unknown = np.isnan(of_term)
            np.fmax.at(sizes, growth.columns[is_unknown], of_argument[is_unknown] ** growth.degree)
            np.copyto(of_argument, of_term ** (1 / growth.degree), where=np.isnan(of_argument))

    bounds = lo, np.maximum(lo, hi)
    integer = system.layout.integer()
    with np.errstate(over="ignore"):
        sizes = column_sizes(matrix, data, bounds, integer, groups=groups.first, link=link)
    if is_partial:
        has_data = np.zeros(width, dtype=bool)
        has_data[matrix.indices[data[entry_rows(matrix)] != 0]] = True
        sizes = np.where(has_data, sizes, np.minimum(sizes, 1.0))

    typical = medians(groups.first, np.where(lo < hi, sizes, np.nan), width)[groups.first]
    typical = np.where(np.isnan(typical), sizes, typical)
    sizes = np.where(groups.is_pooled | np.isnan(positive(sizes)), typical, sizes)
    # One entry may be compared with data that happens to be near 0. Bounds that suit the others
    # suit it too.
    least = _OF_RANGE * (hi - lo)
    return np.where(least <= typical, np.maximum(sizes, least), sizes), lo, hi


def without_rounded_zeros(data: Array) -> Array:
    data = np.where(np.isfinite(data), data, 0.0)
    sizes = np.abs(data)
    return np.where(sizes > _ROUNDED_ZERO * sizes.max(initial=0.0, where=sizes < HUGE), data, 0.0)


def _take_bounds(system: System, lo: Array, hi: Array) -> Array:
    """Narrow [lo, hi] by the rows that hold one column. Returns the other rows."""
    has_data = np.isfinite(system.offset)
    upper = np.where(has_data, -system.offset, np.inf)
    lower = np.where(has_data & system.is_equality, upper, -np.inf)
    rounded = np.zeros(len(lo), dtype=bool)
    return BoundRows(system.matrix, (lower, upper), len(upper), lo, hi, rounded).kept
