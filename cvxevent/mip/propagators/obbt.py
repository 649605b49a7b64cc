"""Optimisation-based bound tightening (Gleixner, Berthold, Müller and Weltge 2017) of the columns
that set many M.

A smaller M gives a tighter linear relaxation, whose extreme values give a smaller M again.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.expressions.matrices import selection
from cvxevent.mip.extremes import largest
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 70

# With more columns, only the unbounded ones are tightened.
_MANY_COLUMNS = 60


def _columns(r: Relaxation) -> Array:
    """The terms of open mixing sets, and the columns that many points share."""
    live = r.rows.matrix[np.flatnonzero(r.needs_m & r.rows.active)]
    counts = np.bincount(np.append(live.indices, r.base.matrix.indices), minlength=r.width)
    most = max((len(event.roots) for event in r.events), default=0)
    is_binary = r.integer & (r.ub - r.lb <= 1)
    is_wanted = (counts > max(min(most, live.shape[0]) / 4, 4)) & (live.shape[0] > 0) & ~is_binary
    if is_wanted.sum() > _MANY_COLUMNS:  # Each then sets too little of an M.
        is_wanted &= np.isinf(r.ub - r.lb)
    is_wanted[np.intersect1d(live.indices, r.terms)] = True
    is_wanted[[mixing.term for mixing in r.mixings if r.open_points(mixing).size]] = True
    return np.flatnonzero(is_wanted & (r.lb < r.ub))


def applies(state: State) -> bool:
    may_gain = state.incumbent is not None or not np.isfinite(state.relaxation.rows.m).all()
    return may_gain and bool(_columns(state.relaxation).size)


def run(state: State) -> None:
    """Maximise each column and then its negative."""
    r = state.relaxation
    columns = _columns(r)
    picks = selection(columns, r.width)
    known = np.append(r.ub[columns], -r.lb[columns])
    enough = known - np.tile(np.nan_to_num(tuning.REACHED * (r.ub - r.lb)[columns], posinf=0.0), 2)
    most, _ = largest(
        state, sp.vstack([picks, -picks], "csr"), known, enough, state.settings.meter.remaining
    )
    r.narrow(columns, -most[len(columns) :], most[: len(columns)])
