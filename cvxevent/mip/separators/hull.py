"""The convex hull of a disjunction of which one side pins down all its few variables (Balas 1985; Vielma 2015).

Such are a choice among sizes, the pieces of a piecewise-linear function, and a unit that is on or off. Each side gets
a copy of the variables, which is 0 unless that side is on, and needs no M. Elsewhere the copies cost more than they
tighten.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.linear import entry_rows
from cvxevent.expressions.trees import selection
from cvxevent.mip.master import Solution
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY, ALWAYS = 90, True


def applies(state: State) -> bool:
    r = state.relaxation
    return __name__ not in r.cuts and any(event.circuit.gates and event.requirement.is_hard for event in r.events)


def separate(state: State, solution: Solution) -> bool:
    r = state.relaxation
    # Each binary stands for its disjunction's number, if exactly one side of that is on.
    disjunction, count = np.full(r.width, -1), 0
    for event in r.events:
        for gates, is_or in zip(event.circuit.gates, event.exclusive_ors, strict=True):
            points, which = np.nonzero((r.ub[event.binaries[:, gates.owners]] == 0) & is_or & event.is_carried[:, None])
            sides = event.binaries[points[:, None], gates.children[which]]
            disjunction[sides] = count + np.arange(len(points))[:, None]
            count += len(points)
    rows = np.flatnonzero((disjunction[r.rows.binary] >= 0) & np.isfinite(r.rows.hi))
    matrix, sides = r.rows.matrix[rows], np.flatnonzero(disjunction >= 0)
    of_sides = selection(r.rows.binary[rows], r.width).T
    uses = sp.csr_array(of_sides @ abs(matrix) > 0)[sides]
    holds = sp.csr_array(selection(disjunction[sides], count).T @ uses > 0)

    pinned = np.minimum(of_sides.sum(axis=1)[sides], np.diff(uses.indptr))  # Each takes a row.
    pins_all = pinned == np.diff(holds.indptr)[disjunction[sides]]
    is_boxed = holds @ (np.maximum(-r.lb, r.ub) > r.largest_m(r.sizes)) == 0
    is_chosen = np.isin(np.arange(count), disjunction[sides[pins_all]]) & is_boxed
    sides, rows = sides[is_chosen[disjunction[sides]]], rows[is_chosen[disjunction[r.rows.binary[rows]]]]
    r.add_cuts(*_disaggregated(r, rows, sides, disjunction[sides], holds), key=__name__)
    r.rows.active[rows] = False
    return bool(rows.size)


def _disaggregated(
    r: Relaxation, rows: Array, sides: Array, disjunctions: Array, holds: sp.csr_array
) -> tuple[sp.csr_array, Array, Array]:
    """The matrix and the upper and lower limits of the hull's rows. Side j is on by y = 1 - z."""
    per_side, width = holds[disjunctions], r.width
    per_side.sort_indices()
    binary, column = sides[entry_rows(per_side)], per_side.indices
    lb, ub = r.lb[column], r.ub[column]
    copies = r.add_columns(np.minimum(lb, 0.0), np.maximum(ub, 0.0))

    part = r.rows.matrix[rows]  # a @ copy <= hi y
    place = np.searchsorted(binary * width + column, r.rows.binary[rows][entry_rows(part)] * width + part.indices)
    moved = sp.csr_array((part.data, copies[place], part.indptr), shape=(len(rows), r.width))
    own = moved + selection(r.rows.binary[rows], r.width, r.rows.hi[rows])
    upper = selection(copies, r.width) + selection(binary, r.width, ub)  # lb y <= copy <= ub y
    lower = -selection(copies, r.width) - selection(binary, r.width, lb)
    originals, sums = np.unique(disjunctions[entry_rows(per_side)] * width + column, return_inverse=True)
    total = selection(sums, len(originals)).T @ selection(copies, r.width) - selection(originals % width, r.width)

    hi = np.concatenate([r.rows.hi[rows], ub, -lb, np.zeros(len(originals))])
    lo = np.where(np.arange(len(hi)) < len(hi) - len(originals), -np.inf, 0.0)
    return sp.vstack([own, upper, lower, total], format="csr"), hi, lo
