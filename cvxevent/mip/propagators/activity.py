"""What follows without a solve: from quantiles, and by passing bounds through the rows (Savelsbergh
1994).
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.bounds.intervals import linear_range
from cvxevent.mip.relaxation import Group, Relaxation, widened
from cvxevent.mip.state import State
from cvxevent.tuning import VIOLATED

PRIORITY = 100
ALWAYS = True


def run(state: State) -> None:
    r = state.relaxation
    rows = state.relaxation.rows
    for mixing in r.mixings:
        if mixing.release is None:
            r.bound_term(mixing.term, -float(r.quantile(mixing.event, mixing.levels)))
    live = np.flatnonzero(rows.active & (r.lb[rows.binary] == 0) & (rows.m > 0))
    with np.errstate(invalid="ignore"):
        limits = rows.hi[live] + np.where(r.ub[rows.binary[live]] == 0, 0.0, rows.m[live])
    further = sp.vstack([rows.matrix[live], r.definitions, -r.definitions], format="csr")
    form = replace(r.base.widened(r.width), lb=r.lb, ub=r.ub).with_rows(
        further, np.pad(limits, (0, 2 * len(r.terms)))
    )
    lb, ub = form.implied_bounds(state.cutoff)
    changed = np.flatnonzero((lb > r.lb) | (ub < r.ub))
    r.narrow(changed, -widened(-lb[changed]), widened(ub[changed]))
    for event in r.events:
        event.tighten_budget(r.ub)
    for group in r.groups:
        _bound_by_quantiles(r, group)

    open_ = np.flatnonzero((rows.m > 0) & (r.lb[rows.binary] == 0))
    least, most = linear_range(rows.matrix[open_], r.lb, r.ub)
    with np.errstate(invalid="ignore"):
        rows.m[open_] = np.fmin(rows.m[open_], most - rows.hi[open_])
        r.switch_off(rows.binary[open_[least - rows.hi[open_] > VIOLATED]])
    for mixing in r.mixings:
        if mixing.release is None or np.count_nonzero(mixing.release) == 1:
            r.switch_off(
                mixing.event.binaries[mixing.levels + r.lb[mixing.term] > VIOLATED][
                    :, mixing.clauses
                ]
            )

    # A row that cannot bind leaves the master, once. If the master then violates it, it comes back
    # for good.
    retired = state.notes.setdefault(__name__, set())
    for row in np.flatnonzero(
        rows.active & (rows.group >= 0) & (rows.m <= tuning.LEAST_M)
    ).tolist():
        rows.active[row] = row in retired
        retired.add(row)


def _bound_by_quantiles(r: Relaxation, group: Group) -> None:
    """Bound a column that has no bound, such as a free level: each point that holds bounds it, and
    most do.
    """
    if not np.isposinf(r.rows.m[group.span]).any():
        return
    rows = r.rows.matrix[group.span]
    hi = r.rows.hi[group.span]
    for column in np.flatnonzero(np.bincount(rows.indices, minlength=r.width) > len(hi) / 2):
        for sign, ends in ((1.0, r.ub), (-1.0, r.lb)):
            if np.isinf(ends[column]):
                a = sign * rows[:, [column]].toarray()[:, 0]
                lb = r.lb.copy()
                ub = r.ub.copy()
                lb[column] = ub[column] = 0.0
                levels = np.where(
                    a > 0, (linear_range(rows, lb, ub)[0] - hi) / np.where(a > 0, a, 1), -np.inf
                )
                ends[column] = sign * widened(-r.quantile(group.event, levels))
