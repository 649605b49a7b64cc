"""Sifting (Bixby, Gregory, Lustig, Marsten and Shanno 1992): solve on some columns, with the others
at 0.

A step costs the square of the core's width, and in a long-only portfolio most columns end at 0.
Columns join by their reduced costs, until none would lower the objective.
"""

from dataclasses import replace

import numpy as np

from cvxevent.backends.base import Settings
from cvxevent.backends.convex.dense import mehrotra
from cvxevent.backends.convex.dense.structure import Structure
from cvxevent.backends.convex.form import Answer, StandardForm

# So many columns are taken at first, and join in a round. It needs three times as many to choose
# from.
_BATCH = 250
# A reduced cost counts from this share of the largest.
_TOLERANCE = 1e-8


def solve(form: StandardForm, settings: Settings) -> Answer:
    # The way in which each column of the core can leave its bound of 0; and 0 for the others.
    ways = np.where(Structure.of(form).is_own, 0.0, 1.0 * (form.lb == 0) - (form.ub == 0))
    if np.count_nonzero(ways) < 3 * _BATCH:
        return mehrotra.solve(form, settings)
    best = Answer("failed", "it did not converge")
    is_out = ways != 0
    gains = -ways * form.cost
    count = _BATCH
    while not settings.clock.expired:
        waiting = np.flatnonzero(is_out)
        is_out[waiting[np.argsort(-gains[waiting], kind="stable")[:count]]] = False
        answer = mehrotra.solve(form.only_columns(np.flatnonzero(~is_out)), settings)
        if answer.status == "solved":
            x = np.zeros(form.n)
            x[~is_out] = answer.x
            best = replace(answer, status="stopped", x=x)
            reduced = form.reduced_costs(best)
            gains = -ways * reduced
            count = min(int(np.sum(is_out & (gains > _TOLERANCE * np.abs(reduced).max()))), _BATCH)
            if not count:
                return replace(best, status="solved")
        elif is_out.any():  # These columns may be too few to meet the rows.
            count = int(np.sum(~is_out & (ways != 0)))
        else:
            break
    return best
