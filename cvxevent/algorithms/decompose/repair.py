"""Turn any choice of enforced rows into the best design for it, with per-point variables that work."""

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.decompose.master import design_problem
from cvxevent.algorithms.decompose.recourse import TOLERANCE, Recourse
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings

_ROUNDS = 100


def repair(recourse: Recourse, enforced: Array, cutoff: float, settings: Settings) -> tuple[Array | None, list[int]]:
    """The best design under `enforced`, if it costs less than `cutoff`; and the cuts that bind.

    On success `recourse.y` holds the per-point variables.
    """
    stage, pool = recourse.stage, recourse.pool
    highs, first = design_problem(stage, settings), len(stage.design_rows)
    patterns, which = np.unique(np.packbits(~enforced, axis=1), axis=0, return_inverse=True)
    dropped = np.unpackbits(patterns, axis=1, count=enforced.shape[1]).astype(np.float32)
    needs, binding = np.zeros(0), []
    for _ in range(_ROUNDS):
        new = slice(len(needs), None)
        applies = (pool.supports[new].astype(np.float32) @ dropped.T == 0)[:, which.ravel()]
        needs = np.append(needs, np.where(applies, pool.levels[new], -np.inf).max(axis=1, initial=-np.inf))
        highs.add_rows(sp.csr_array(pool.slopes[new]), needs[new], np.inf)
        answer = highs.solve()
        if answer.status != "solved":
            break
        z = np.where(stage.compiled.integer[stage.design], answer.x.round(), answer.x)
        active = pool.slopes @ z - needs < TOLERANCE if answer.of_rows is None else answer.of_rows[first:] != 0
        binding = np.flatnonzero(active).tolist()
        if stage.scaled.cost[stage.design] @ z + stage.scaled.constant >= cutoff:
            break
        ordinary, rows = recourse.excess(z, recourse.y)
        worst = np.where(ordinary, np.where(enforced, rows, -np.inf).max(axis=1), np.inf)
        points = np.flatnonzero(worst > TOLERANCE)
        points = points[np.argsort(-worst[points], kind="stable")]
        # The likeliest failures go first, since a failure makes testing the rest pointless.
        if not any(
            (recourse.test(z, part, enforced[part])[0] >= 0).any() for part in np.split(points, [30, 200, 1000])
        ):
            return z, binding
        if pool.size == len(needs):
            break
    return None, binding
