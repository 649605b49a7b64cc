"""Split a form into a dense core, and columns that belong to a few rows each, as a CVaR's excesses
do.
"""

from dataclasses import dataclass

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import StandardForm

# The most columns and coupling rows in the core, and the most entries in its dense rows.
_LARGEST_CORE = 5000
_MOST_ENTRIES = 100_000_000
# A column is its rows' own if it is in at most this share of them.
_FEW_ROWS = 0.05
# A sparse factorisation does as well up to so many products,
_FEW_PRODUCTS = 5e6
# and beyond that unless the dense one needs at most so many times as many.
_ADVANTAGE = 15


@dataclass(frozen=True)
class Structure:
    """A row `is_coupling` if it is an equation, or holds several columns that are marked
    `is_own`.
    """

    is_own: Array
    is_coupling: Array

    @staticmethod
    def of(form: StandardForm) -> "Structure":
        is_equation = form.lo == form.hi
        is_own = np.bincount(form.matrix.indices, minlength=form.n) <= _FEW_ROWS * len(form.hi)
        is_own &= (
            ~form.curved_columns()
            & (form.lb < form.ub)
            & (np.isfinite(form.lb) | np.isfinite(form.ub))
        )
        counts = np.diff(np.append(0, np.cumsum(is_own[form.matrix.indices]))[form.matrix.indptr])
        split = Structure(is_own, is_equation | (counts > 1))
        whole = Structure(np.zeros(form.n, bool), is_equation)
        return split if split.core < whole.core else whole

    @property
    def width(self) -> int:
        return int(np.count_nonzero(~self.is_own))

    @property
    def core(self) -> int:
        return self.width + int(np.count_nonzero(self.is_coupling))


def suits(form: StandardForm) -> bool:
    """Whether the method takes the form, and is likely to be quicker than HiGHS and Clarabel."""
    squares = 0 if form.hessian is None else form.hessian.nnz
    if (
        form.cones is not None
        or form.is_mixed_integer
        or (form.matrix.nnz + squares) * form.n < _FEW_PRODUCTS
    ):
        return False
    structure = Structure.of(form)
    height = len(form.hi)
    if (
        not structure.width
        or structure.core > _LARGEST_CORE
        or height * structure.width > _MOST_ENTRIES
    ):
        return False
    # The simplex method does as well, and ends at a vertex.
    if form.is_linear and not structure.is_own.any():
        return False
    lengths = np.diff(form.matrix.indptr)[~structure.is_coupling].astype(float)
    sparse = lengths @ lengths + squares**1.5 / 3
    return bool(
        sparse > _FEW_PRODUCTS
        and (height + structure.core) * structure.core**2 < _ADVANTAGE * sparse
    )
