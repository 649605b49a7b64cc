"""Bring the big-M rows of an event into the master: all if they are few, and otherwise as they are
violated.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.mip.master import Solution
from cvxevent.mip.state import State
from cvxevent.tuning import VIOLATED

PRIORITY = 80
ALWAYS = True

# Up to so many big-M rows that share their columns are in the master from the start.
_FEW_ROWS = 1500


def applies(state: State) -> bool:
    return bool(state.relaxation.groups) or any(
        event.is_pending.any() for event in state.relaxation.events
    )


def separate(state: State, solution: Solution) -> bool:
    r = state.relaxation
    r.add_pending_rows(solution.values)
    rows = r.rows
    before = r.rows.active.sum()
    off = solution.values[rows.binary]
    is_open = r.needs_m & r.of_groups(lambda group: not group.is_cut)
    # No other row stands in for such a one.
    has_own = is_open & r.of_groups(lambda group: not group.columns.size)
    rows.active |= is_open & (is_open.sum() <= _FEW_ROWS)
    rows.active |= has_own & (has_own.sum() <= tuning.FEW_OPTIONAL_ROWS)
    with np.errstate(invalid="ignore"):
        released = np.where((off > VIOLATED) & r.needs_m, rows.m * off, 0.0)
    may_join = ~rows.active & (rows.group >= 0) & (off < 1 - tuning.WHOLE)
    excess = np.where(may_join, r.row_values(solution.values) - released, 0.0)
    # Fewer rows than the budget can give up would teach the master nothing.
    count = max((int(2 * e.requirement.budget * len(e.roots)) + 5 for e in r.events), default=0)
    rows.active[rows.worst_of_each_group(excess > VIOLATED, excess, count)] = True
    return bool(rows.active.sum() > before)
