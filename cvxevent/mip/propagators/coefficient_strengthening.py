"""Each row's M by a linear program of its own (Qiu, Ahmed, Dey and Wolsey 2014). Rows that no solution meets go off."""

import numpy as np

from cvxevent.arrays import Array
from cvxevent.mip import tuning
from cvxevent.mip.maxima import largest
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 60


class _Turns(dict[int, int]):
    """How often each row has had its turn."""


def _rows(r: Relaxation) -> Array:
    """Those that share their variables with many others. On the rest, a smaller M spares less than it costs."""
    return np.flatnonzero(
        r.needs_m & r.rows.active & r.of_groups(lambda group: group.along is None and group.columns.size > 0)
    )


def applies(state: State) -> bool:
    return state.incumbent is not None and bool(_rows(state.relaxation).size)


def run(state: State) -> None:
    assert state.incumbent is not None
    r, rows, turns = state.relaxation, state.relaxation.rows, state.kept(_Turns)
    index, at_best = _rows(r), r.row_values(state.incumbent)
    index = index[np.lexsort((-at_best[index], np.array([turns.get(row, 0) for row in index.tolist()])))][
        : max(len(index) // 3, tuning.MANY_DIRECTIONS)
    ]
    known, enough = (share * rows.m[index] + rows.hi[index] for share in (1, 1 - 2 * tuning.REACHED))
    most, is_done = largest(state, rows.matrix[index], known, enough)
    rows.m[index] = most - rows.hi[index]
    turns.update({row: turns.get(row, 0) + 1 for row in index[is_done].tolist()})
    if (index := index[(at_best[index] > tuning.VIOLATED) & r.needs_m[index]]).size and not state.run.is_over:
        negated = largest(state, -rows.matrix[index], np.full(len(index), np.inf), -rows.hi[index])[0]
        r.switch_off(rows.binary[index[-negated - rows.hi[index] > tuning.VIOLATED]])
