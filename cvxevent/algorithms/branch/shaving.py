"""Take slices off the range of a design variable that sets many M, by showing that they hold no point under the cutoff.

Within a slice each M is nearly exact, so that a few nodes do what the linear relaxation of the whole range cannot.
"""

from dataclasses import replace

import numpy as np

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import extremes
from cvxevent.algorithms.branch.relaxation import widened
from cvxevent.algorithms.branch.tightening import Tightening
from cvxevent.algorithms.proof import judge
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.highs import LEAN, Highs
from cvxevent.backends.convex.scaling import Scaled

# A design of more variables than this has too many ways round a slice.
_FEW_HUBS = 4
# A slice reaches this share of the way to the best point. It is searched for so many nodes.
_SLICE, _NODES = 0.6, 20
# It is tried if it would take this share off the sum of the M.
_PAYS = 0.04


def shave(run: Run, tightening: Tightening, settings: Settings) -> bool:
    """Returns whether any range has shrunk."""
    r, centre, has_shrunk = tightening.relaxation, tightening.centre, False
    if centre is None or len(hubs := r.hubs()) > _FEW_HUBS:
        return False
    if tightening.is_over or not tightening.is_worth_more(tightening.master(rough=True)):
        return False
    for hub in hubs:
        for side in (0, 1):
            while not tightening.is_over and _take_slice(run, tightening, settings, hub, side, centre[hub]):
                has_shrunk = True
    return has_shrunk


def _take_slice(run: Run, tightening: Tightening, settings: Settings, hub: int, side: int, best: float) -> bool:
    """At the lower end of the hub's range, or on side 1 at the upper."""
    r, column = tightening.relaxation, np.array([hub])
    rest = np.array([r.lb[column], r.ub[column]])
    if not (np.isfinite(rest).all() and rest[0] <= best <= rest[1]):
        return False
    master, piece = tightening.master(), rest.copy()
    rest[side] = piece[1 - side] = rest[side] + _SLICE * (best - rest[side])
    trial = tightening.under(tightening.ceiling)
    trial.relaxation.narrow(column, *rest)
    extremes.propagate(trial.relaxation, tightening.cutoff)
    if not trial.size() < (1 - _PAYS) * tightening.size():
        return False
    form = master.under_cutoff
    lb, ub = form.lb.copy(), form.ub.copy()
    lb[column], ub[column] = piece
    highs = Highs.of(form := replace(form, lb=lb, ub=ub), settings, mip_max_nodes=_NODES, **LEAN)
    highs.only_prove()
    found = Attempt(Scaled.not_at_all(form), highs.solve(confirm=False), "HIGHS")
    if not judge.finds_empty(run, found, tightening.cutoff):
        return False
    r.narrow(column, -widened(-rest[0]), widened(rest[1]))
    run.log("rule out a slice of the design")
    return True
