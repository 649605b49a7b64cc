"""Lower each M by comparing the rows of a group in pairs (Song, Luedtke and Küçükyavuz 2014).

Among points too heavy to all be given up, one holds, and that bounds every other row.
"""

import math

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.knapsack import largest_given
from cvxevent.mip.relaxation import Group, Relaxation, widened
from cvxevent.mip.state import State

PRIORITY = 80

# The most pairs of rows times columns; and how many count as one iteration.
_PAIRS = 3_000_000
_PAIRS_PER_WORK = 200
# Rows are compared with the hardest points that weigh so many budgets.
_WITNESSES = 2.5


def _groups(r: Relaxation) -> list[Group]:
    is_open = r.needs_m & (r.rows.active | r.of_groups(lambda group: not group.is_cut))
    shared = (group for group in r.groups if group.along is None and group.columns.size)
    return [
        group
        for group in shared
        if is_open[group.span].any() and np.isfinite((r.ub - r.lb)[group.columns]).all()
    ]


def applies(state: State) -> bool:
    return bool(_groups(state.relaxation))


def run(state: State) -> None:
    r = state.relaxation
    centre = (
        state.incumbent
        if state.incumbent is not None
        else (np.nan_to_num(r.lb) + np.nan_to_num(r.ub)) / 2
    )
    for group in _groups(r):
        if not state.run.clock.expired:
            work = _compare(r, group, r.filled(centre), _side_rows(state, group.columns))
            state.settings.meter.add(work // _PAIRS_PER_WORK)


def _side_rows(state: State, columns: Array) -> list[tuple[Array, float]]:
    """One ordinary row on these columns alone, such as a budget; or else the cutoff."""
    base = state.relaxation.base
    matrix = sp.vstack([base.matrix, sp.csr_array(base.cost[None])], format="csr")
    lo = np.append(base.lo, -np.inf)
    hi = np.append(base.hi, state.cutoff / base.unit - base.constant)
    inside = np.diff(matrix[:, columns].indptr)
    for row in np.flatnonzero((inside == np.diff(matrix.indptr)) & (inside > len(columns) / 2))[:1]:
        a = matrix[[row]][:, columns].toarray()[0]
        return [
            (sign * a, limit)
            for sign, limit in ((1.0, hi[row]), (-1.0, -lo[row]))
            if limit < math.inf
        ]
    return []


def _compare(r: Relaxation, group: Group, centre: Array, sides: list[tuple[Array, float]]) -> int:
    """Returns the pairs times columns that it took."""
    event = group.event
    span = group.span
    used = group.columns
    a = r.rows.matrix[span][:, used].toarray()
    b = -r.rows.hi[span]
    weights = event.requirement.weights
    values = np.where(r.lb[event.roots] > 0, -np.inf, a @ centre[used] + b)
    order = np.argsort(-values, kind="stable")
    witnesses = order[
        : np.searchsorted(np.cumsum(weights[order]), _WITNESSES * event.requirement.budget) + 2
    ]
    witnesses = witnesses[np.isfinite(values[witnesses])]
    if not witnesses.size:
        return 0
    is_wanted = r.needs_m[span] & (r.rows.active[span] | (not group.is_cut))
    rows = order[is_wanted[order]][: 1 + _PAIRS // (len(witnesses) * len(used))]
    pairs = np.full((len(rows), len(b)), np.inf)
    box = r.lb[used], r.ub[used]
    pairs[:, witnesses] = largest_given(
        (a[rows], b[rows]), (a[witnesses], b[witnesses]), box, sides
    )
    r.rows.m[span.start + rows] = np.minimum(
        r.rows.m[span.start + rows], widened(-r.quantile(event, -pairs))
    )
    return len(rows) * len(witnesses) * len(used) * (1 + len(sides))
