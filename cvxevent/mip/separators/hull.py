"""The convex hull of a disjunction over few variables (Balas 1985; Vielma 2015).

Each side gets a copy of the variables, which is 0 unless that side is on, and needs no M. That pays
if one side pins down all the variables, or if no other disjunction holds them: a choice among
sizes, the pieces of a piecewise-linear function, a unit that is on or off. Elsewhere the copies
cost more than they tighten, and so they do if the sides are just two boxes. The copies also meet
the ordinary constraints on those variables, so a curved row gets its perspective cuts (Frangioni
and Gentile 2006).
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import linear_range
from cvxevent.expressions.matrices import entry_rows, padded, selection
from cvxevent.mip.master import Solution
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 90
ALWAYS = True

# Polygons with so many corners stand for the cones up to this length.
_CORNERS = 32
_SHORT_CONE = 5


def applies(state: State) -> bool:
    r = state.relaxation
    return __name__ not in r.cuts and any(
        event.circuit.gates and event.requirement.is_hard for event in r.events
    )


def separate(state: State, solution: Solution) -> bool:
    r = state.relaxation
    # Each binary stands for its disjunction's number, if exactly one side of that is on.
    disjunction = np.full(r.width, -1)
    count = 0
    for event in r.events:
        for gates, is_or in zip(event.circuit.gates, event.exclusive_ors, strict=True):
            points, which = np.nonzero(
                (r.ub[event.binaries[:, gates.owners]] == 0) & is_or & event.is_active[:, None]
            )
            sides = event.binaries[points[:, None], gates.children[which]]
            disjunction[sides] = count + np.arange(len(points))[:, None]
            count += len(points)
    rows = np.flatnonzero((disjunction[r.rows.binary] >= 0) & np.isfinite(r.rows.hi))
    matrix = r.rows.matrix[rows]
    sides = np.flatnonzero(disjunction >= 0)
    of_sides = selection(r.rows.binary[rows], r.width).T
    uses = sp.csr_array(of_sides @ abs(matrix) > 0)[sides]
    holds = sp.csr_array(selection(disjunction[sides], count).T @ uses > 0)

    pinned = np.minimum(of_sides.sum(axis=1)[sides], np.diff(uses.indptr))  # Each takes a row.
    is_pinned = np.isin(
        np.arange(count), disjunction[sides[pinned == np.diff(holds.indptr)[disjunction[sides]]]]
    )
    is_alone = holds @ (holds.sum(axis=0) > 1) == 0
    is_slanted = np.isin(
        np.arange(count), disjunction[r.rows.binary[rows[np.diff(matrix.indptr) > 1]]]
    )
    is_chosen = (is_pinned | is_alone) & (
        is_slanted | (np.bincount(disjunction[sides], minlength=count) > 2)
    )
    sides = sides[is_chosen[disjunction[sides]]]
    rows = rows[is_chosen[disjunction[r.rows.binary[rows]]]]
    lb, ub = (
        np.where(abs(end) <= r.largest_m(r.sizes), end, sign * np.inf)
        for sign, end in ((-1, r.lb), (1, r.ub))
    )
    # An unbounded copy need not be 0 while its side is off. The rows that it could then undo keep
    # their M too.
    is_implied = np.isfinite(linear_range(r.rows.matrix[rows], lb, ub)[1])
    r.add_cuts(*_disaggregated(r, rows, sides, disjunction[sides], holds, lb, ub), key=__name__)
    r.rows.active[rows[is_implied]] = False
    return bool(rows.size)


def _disaggregated(
    r: Relaxation,
    rows: Array,
    sides: Array,
    disjunctions: Array,
    holds: sp.csr_array,
    lb: Array,
    ub: Array,
) -> tuple[sp.csr_array, Array, Array]:
    """The matrix and the upper and lower limits of the hull's rows. Side j is on by y = 1 - z."""
    per_side = holds[disjunctions]
    width = r.width
    per_side.sort_indices()
    binary = sides[entry_rows(per_side)]
    column = per_side.indices
    lb = lb[column]
    ub = ub[column]
    copies = r.add_columns(np.minimum(lb, 0.0), np.maximum(ub, 0.0))

    shared, limits, owners = _ordinary_rows(r, per_side)
    part = sp.vstack([r.rows.matrix[rows], shared], "csr")
    limits = np.append(r.rows.hi[rows], limits)
    owners = np.append(r.rows.binary[rows], sides[owners])
    place = np.searchsorted(
        binary * width + column, owners[entry_rows(part)] * width + part.indices
    )
    moved = sp.csr_array((part.data, copies[place], part.indptr), shape=(len(owners), r.width))
    own = moved + selection(owners, r.width, limits)  # a @ copy <= hi y
    has_ub = np.isfinite(ub)
    has_lb = np.isfinite(lb)
    # lb y <= copy <= ub y
    upper = selection(copies[has_ub], r.width) + selection(binary[has_ub], r.width, ub[has_ub])
    lower = -selection(copies[has_lb], r.width) - selection(binary[has_lb], r.width, lb[has_lb])
    originals, sums = np.unique(
        disjunctions[entry_rows(per_side)] * width + column, return_inverse=True
    )
    total = selection(sums, len(originals)).T @ selection(copies, r.width) - selection(
        originals % width, r.width
    )

    hi = np.concatenate([limits, ub[has_ub], -lb[has_lb], np.zeros(len(originals))])
    lo = np.where(np.arange(len(hi)) < len(hi) - len(originals), -np.inf, 0.0)
    return sp.vstack([own, upper, lower, total], format="csr"), hi, lo


def _ordinary_rows(r: Relaxation, per_side: sp.csr_array) -> tuple[sp.csr_array, Array, Array]:
    """The rows a @ x <= b on no other variables than a side's, each with that side.

    Cones count by their polygons.
    """
    base = (
        r.base
        if r.base.cones is None
        else r.base.with_rows(*r.base.cones.polygons(_CORNERS, _SHORT_CONE))
    )
    matrix = padded(sp.vstack([base.matrix, -base.matrix], "csr"), r.width)
    hi = np.append(base.hi, -base.lo)
    matrix.eliminate_zeros()
    within = sp.coo_array((matrix != 0).astype(int) @ padded(per_side, r.width).T.astype(int))
    is_kept = (within.data == np.diff(matrix.indptr)[within.row]) & np.isfinite(hi[within.row])
    return matrix[within.row[is_kept]], hi[within.row[is_kept]], within.col[is_kept]
