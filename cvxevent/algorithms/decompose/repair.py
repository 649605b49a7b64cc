"""Turn any choice of enforced rows into the best design for it, with per-point variables that work."""

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.decompose.master import design_problem
from cvxevent.algorithms.decompose.recourse import TOLERANCE, Pool, Recourse
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import LEAN

_ROUNDS = 100
# An integer design need not be the best, since the master goes on to find that.
_BRIEFLY = {"mip_rel_gap": 0.01, "mip_max_nodes": 50, "mip_allow_restart": False}
_BATCHES = 30, 60, 150, 800


def repair(
    recourse: Recourse, enforced: Array, near: Array, cutoff: float, settings: Settings
) -> tuple[Array | None, list[int]]:
    """The best design under `enforced`, if it costs less than `cutoff`; and the cuts that bind.

    An integer design is only a good one, and no worse than one with the integers of `near`.
    On success `recourse.y` holds the per-point variables.
    """
    stage, pool = recourse.stage, recourse.pool
    highs, first = design_problem(stage, settings, **LEAN), len(stage.design_rows)
    highs.set(**_BRIEFLY)
    needs, binding, integer = np.zeros(0), [], np.flatnonzero(stage.form.integer[stage.design])
    for _ in range(_ROUNDS):
        new = slice(len(needs), None)
        needs = np.append(needs, _levels(pool, new, enforced).max(axis=1, initial=-np.inf))
        highs.add_rows(sp.csr_array(pool.slopes[new]), needs[new], np.inf)
        if integer.size:
            highs.suggest(integer, near[integer].round())
        answer = highs.solve()
        if not (answer.status == "solved" or (integer.size and answer.has_point)):
            break
        z = np.where(stage.form.integer[stage.design], answer.x.round(), answer.x)
        active = pool.slopes @ z - needs < TOLERANCE if answer.of_rows is None else answer.of_rows[first:] != 0
        binding = np.flatnonzero(active).tolist()
        if stage.form.cost[stage.design] @ z + stage.form.constant >= cutoff:
            break
        ordinary, rows = recourse.excess(z, recourse.y)
        worst = np.where(ordinary, np.where(enforced, rows, -np.inf).max(axis=1), np.inf)
        points = np.flatnonzero(worst > TOLERANCE)
        points = points[np.argsort(-worst[points], kind="stable")]
        if _all_hold(recourse, z, points, enforced):
            return z, binding
        if pool.size == len(needs):
            break
    return None, binding


def _all_hold(recourse: Recourse, z: Array, points: Array, enforced: Array) -> bool:
    """The likeliest failures come first, since a failure makes testing the rest pointless."""
    for count in (*_BATCHES, len(points)):
        part, points = np.split(points, [count])
        if (recourse.test(z, part, enforced[part])[0] >= 0).any():
            return False
        points = recourse.lend(z, part, points, enforced)
    return True


def _levels(pool: Pool, cuts: slice, enforced: Array) -> Array:
    """Each cut's level at each point, or -inf where the point does not enforce the cut's rows."""
    dropped = (~enforced).astype(np.float32)
    return np.where(pool.supports[cuts].astype(np.float32) @ dropped.T == 0, pool.levels[cuts], -np.inf)


def duals(recourse: Recourse, enforced: Array, z: Array) -> dict[int, Array]:
    """The multipliers of the whole problem with this pattern, and with the integers of its best design z.

    A cut is a combination of one point's rows, so its multiplier is shared out among those.
    """
    stage, pool = recourse.stage, recourse.pool
    highs, levels = design_problem(stage, Settings()), _levels(pool, slice(None), enforced)
    integer = np.flatnonzero(stage.form.integer[stage.design])
    highs.relax(True)
    highs.limit_columns(integer, z[integer], z[integer])
    highs.add_rows(sp.csr_array(pool.slopes), levels.max(axis=1, initial=-np.inf), np.inf)
    answer = highs.solve()
    if answer.status != "solved" or answer.of_rows is None:
        return {}
    of_rows = np.zeros(len(stage.form.hi))
    of_rows[stage.design_rows], of_cuts = np.split(answer.of_rows, [len(stage.design_rows)])
    for cut in np.flatnonzero(of_cuts):
        of_rows[stage.rows[levels[cut].argmax()]] -= of_cuts[cut] * pool.multipliers[cut]
    whole = stage.scaled.back(Answer("solved", "", stage.joined(z, recourse.y), of_rows))
    return stage.source.duals(whole, stage.source.form)
