"""A good solution of a master with long chains: branch a little with each chain held near to where it ends now, and
move those windows along for as long as that helps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxevent.algorithms.decompose.narrowing import Chain
from cvxevent.algorithms.decompose.recourse import TOLERANCE
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.highs import LEAN, Highs

# A window reaches so many steps each way, is searched for so many nodes, and moves at most so many times.
_WINDOW, _NODES, _MOST_MOVES = 10, 50, 12
# The first window also has the steps that the relaxation takes by more than this share, and by less than the rest.
_UNDECIDED = 0.3
# A move pays if it closes this share of the gap.
_WORTH = 0.1


def search(form: StandardForm, chains: Sequence[Chain], slopes: Array, x: Array, settings: Settings) -> Array | None:
    """`x` solves the relaxation of the form."""
    best, bound, settings = None, form.value(x), settings.for_helper()
    for _ in range(_MOST_MOVES):
        lb, ub = form.lb.copy(), form.ub.copy()
        for chain in chains:
            v, end = chain.steps, int((chain.heights[:-1] > slopes[chain.cut] @ x[: slopes.shape[1]] + TOLERANCE).sum())
            ends = [end, *((x[v] > share).sum() for share in (_UNDECIDED, 1 - _UNDECIDED) if best is None)]
            before, after = v[: max(min(ends) - _WINDOW, 0)], v[max(ends) + _WINDOW :]
            lb[before], ub[after] = 1.0, lb[after]
            if best is not None:
                best[v] = np.maximum(np.arange(len(v)) < end, lb[v])
        highs = Highs.of(replace(form, lb=lb, ub=ub), settings, best, mip_max_nodes=_NODES, **LEAN)
        if not (answer := highs.solve(confirm=False)).has_point:
            break
        gain, is_first = form.value(x) - form.value(answer.x), best is None
        x, best = answer.x, answer.x.copy()
        if not is_first and gain <= _WORTH * (form.value(x) - bound) + TOLERANCE:
            break
    return best
