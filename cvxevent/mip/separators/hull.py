"""The convex hull of a disjunction over few variables (Balas 1985; Vielma 2015).

Each side gets a copy of the variables, which is 0 unless that side is on, and needs no M. That pays if one side pins
down all the variables, or if no other disjunction holds them: a choice among sizes, the pieces of a piecewise-linear
function, a unit that is on or off. Elsewhere the copies cost more than they tighten, and so they do if the sides
are just two boxes.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import linear_range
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
    is_pinned = np.isin(np.arange(count), disjunction[sides[pinned == np.diff(holds.indptr)[disjunction[sides]]]])
    is_alone = holds @ (holds.sum(axis=0) > 1) == 0
    is_slanted = np.isin(np.arange(count), disjunction[r.rows.binary[rows[np.diff(matrix.indptr) > 1]]])
    is_chosen = (is_pinned | is_alone) & (is_slanted | (np.bincount(disjunction[sides], minlength=count) > 2))
    sides, rows = sides[is_chosen[disjunction[sides]]], rows[is_chosen[disjunction[r.rows.binary[rows]]]]
    lb, ub = (np.where(abs(end) <= r.largest_m(r.sizes), end, sign * np.inf) for sign, end in ((-1, r.lb), (1, r.ub)))
    # An unbounded copy need not be 0 while its side is off. The rows that it could then undo keep their M too.
    is_implied = np.isfinite(linear_range(r.rows.matrix[rows], lb, ub)[1])
    r.add_cuts(*_disaggregated(r, rows, sides, disjunction[sides], holds, lb, ub), key=__name__)
    r.rows.active[rows[is_implied]] = False
    return bool(rows.size)


def _disaggregated(
    r: Relaxation, rows: Array, sides: Array, disjunctions: Array, holds: sp.csr_array, lb: Array, ub: Array
) -> tuple[sp.csr_array, Array, Array]:
    """The matrix and the upper and lower limits of the hull's rows. Side j is on by y = 1 - z."""
    per_side, width = holds[disjunctions], r.width
    per_side.sort_indices()
    binary, column = sides[entry_rows(per_side)], per_side.indices
    lb, ub = lb[column], ub[column]
    copies = r.add_columns(np.minimum(lb, 0.0), np.maximum(ub, 0.0))

    part = r.rows.matrix[rows]  # a @ copy <= hi y
    place = np.searchsorted(binary * width + column, r.rows.binary[rows][entry_rows(part)] * width + part.indices)
    moved = sp.csr_array((part.data, copies[place], part.indptr), shape=(len(rows), r.width))
    own = moved + selection(r.rows.binary[rows], r.width, r.rows.hi[rows])
    has_ub, has_lb = np.isfinite(ub), np.isfinite(lb)
    upper = selection(copies[has_ub], r.width) + selection(binary[has_ub], r.width, ub[has_ub])  # lb y <= copy <= ub y
    lower = -selection(copies[has_lb], r.width) - selection(binary[has_lb], r.width, lb[has_lb])
    originals, sums = np.unique(disjunctions[entry_rows(per_side)] * width + column, return_inverse=True)
    total = selection(sums, len(originals)).T @ selection(copies, r.width) - selection(originals % width, r.width)

    hi = np.concatenate([r.rows.hi[rows], ub[has_ub], -lb[has_lb], np.zeros(len(originals))])
    lo = np.where(np.arange(len(hi)) < len(hi) - len(originals), -np.inf, 0.0)
    return sp.vstack([own, upper, lower, total], format="csr"), hi, lo
