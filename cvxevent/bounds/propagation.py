"""Bounds that a system's rows imply, by feasibility-based bound tightening (Belotti, Lee, Liberti,
Margot and Wächter 2009).

A round passes bounds from each row to its columns, from each nonlinear term down to its argument,
and from the variables up to the terms again.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box
from cvxevent.bounds.terms import NonlinearTerm
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.system import System

_ROUNDS = 4
# Rounds go on while they turn infinite bounds finite, as along a time grid, up to this many entries
# in all.
_WORK = 100_000_000


def implied_box(system: System) -> Box:
    """A box that holds every point that satisfies the system."""
    if not system.rows:
        return {}
    layout = system.layout
    equalities = np.flatnonzero(system.is_equality)
    matrix = system.matrix
    if equalities.size:
        matrix = sp.vstack([matrix, -matrix[equalities]], format="csr")
    limit = np.append(-system.offset, system.offset[equalities])
    terms = [NonlinearTerm(atom, system) for atom in system.nonlinear]
    lo, hi = layout.bounds()
    # It is a view of `lo` and `hi`, which shrink in place.
    box = {id(v): (layout.value_of(v, lo), layout.value_of(v, hi)) for v in system.variables}

    def enclose_terms() -> None:
        for term in terms:
            least, most = term.range(box)
            lo[term.span] = np.maximum(lo[term.span], least)
            hi[term.span] = np.minimum(hi[term.span], most)

    enclose_terms()
    initial = lo.copy(), hi.copy()
    finite = -1
    for count in range(max(_ROUNDS, _WORK // (matrix.nnz + 20_000))):
        tighten(matrix, limit, lo, hi)
        for term in terms:
            for rows in term.implied_rows((lo[term.span], hi[term.span]), box):
                tighten(*rows, lo, hi)
        if (lo > hi).any():  # The constraints conflict. Proving that is left to the solver.
            lo[:], hi[:] = initial
            break
        enclose_terms()
        before = finite
        finite = int(np.isfinite(lo).sum() + np.isfinite(hi).sum())
        if count + 1 >= _ROUNDS and finite == before:
            break
    return box


def tighten(matrix: sp.csr_array, limit: Array, lo: Array, hi: Array) -> None:
    """Shrink [lo, hi] in place, given matrix @ x <= limit."""
    rows = entry_rows(matrix)
    cols = matrix.indices
    a = matrix.data
    least = a * np.where(a > 0, lo[cols], hi[cols])
    unknown = ~np.isfinite(least)
    least[unknown] = 0.0

    def others(values: Array) -> Array:
        return np.bincount(rows, values, minlength=len(limit))[rows] - values

    # The allowance covers the rounding in sums whose terms differ hugely in size.
    rounding = 1e-14 * (others(np.abs(least)) + np.abs(least) * (np.diff(matrix.indptr) > 1)[rows])
    bound = (limit[rows] - others(least) + rounding) / a
    usable = (others(unknown.astype(float)) == 0) & np.isfinite(bound)
    np.minimum.at(hi, cols[usable & (a > 0)], bound[usable & (a > 0)])
    np.maximum.at(lo, cols[usable & (a < 0)], bound[usable & (a < 0)])
