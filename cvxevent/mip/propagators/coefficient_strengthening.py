"""Find each row's M by a linear program of its own (Qiu, Ahmed, Dey and Wolsey 2014).

It sees the budget, the cutoff and all other rows at once, which bounds on single columns do not.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.mip.extremes import largest
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 75

# One call may take this much work, since a few rows gain too little to show.
_PASS_WORK = 100_000


def _rows(r: Relaxation) -> Array:
    """Those that share many columns. The M of the others follows from the bounds of a few."""
    is_shared = r.of_groups(lambda group: group.along is None and group.columns.size > 0)
    return np.flatnonzero(r.needs_m & r.rows.active & is_shared)


def applies(state: State) -> bool:
    return (
        state.incumbent is not None
        and not state.settings.limited
        and bool(_rows(state.relaxation).size)
    )


def run(state: State) -> None:
    """Go on with the pass over the rows, or begin the next."""
    rows = state.relaxation.rows
    index = _rows(state.relaxation)
    rest = np.intersect1d(index, state.notes.get(__name__, index))
    if rest.size:
        index = rest
    m = rows.m[index]
    hi = rows.hi[index]
    budget = max(state.settings.meter.remaining, _PASS_WORK)
    most, is_done = largest(
        state, rows.matrix[index], m + hi, (1 - 2 * tuning.REACHED) * m + hi, budget
    )
    rows.m[index] = np.minimum(m, most - hi)
    state.notes[__name__] = index[~is_done]
