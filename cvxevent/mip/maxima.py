"""The largest values of many linear functions over the master's linear relaxation, each with a certificate."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Meter, weight_of
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX
from cvxevent.backends.host.shared import in_halves
from cvxevent.certify.certificates import certified_bound
from cvxevent.mip import tuning
from cvxevent.mip.relaxation import widened
from cvxevent.mip.state import State


def largest(state: State, directions: sp.csr_array, known: Array, enough: Array) -> tuple[Array, Array]:
    """Upper bounds on directions @ columns under the cutoff, at most `known`; and which the budget reached.

    A direction needs no solve once a solution has been seen to reach `enough`.
    """
    run, meter = state.run, state.settings.meter
    master = state.master(tuning.COARSE * np.nan_to_num(run.value - run.bound, posinf=0.0))
    form, found = replace(master.under_cutoff.relaxed(), constant=0.0, unit=1.0), known.copy()
    directions, is_done = directions[:, master.columns], np.zeros(len(known), dtype=bool)
    is_shared = len(known) >= tuning.WORTH_A_THREAD
    budget = meter.remaining

    def work(_: int, share: Array) -> None:
        own = replace(state.settings.for_helper(), limited=False, meter=Meter())
        highs, mine = state.linear_program(master, form, own), directions[share]

        def solve() -> Answer:
            highs.set(simplex_iteration_limit=int(np.clip((budget - highs.work) / weight_of(form.matrix), 50, 1e9)))
            return highs.solve(confirm=False)

        solve()
        highs.set(simplex_strategy=PRIMAL_SIMPLEX)
        for i, index in enumerate(share):
            if run.clock.expired or own.meter.work > budget:
                break
            if is_done[index]:
                continue
            is_done[index], cost, span = True, np.zeros(form.n), slice(*mine.indptr[i : i + 2])
            cost[mine.indices[span]] = -mine.data[span]
            highs.set_costs(cost)
            if (answer := solve()).status == "infeasible":
                break
            if answer.status == "solved":
                found[index] = min(found[index], widened(-np.array(certified_bound(replace(form, cost=cost), answer))))
                is_done[share] |= mine @ answer.x[: mine.shape[1]] >= enough[share] - tuning.VIOLATED
        meter.add(own.meter.work // (1 + is_shared))

    in_halves(work, _tour(directions), is_shared)
    return found, is_done


def _tour(directions: sp.csr_array) -> Array:
    """An order in which each direction is much like the last, so that few pivots lead from one optimum to the next."""
    count = directions.shape[0]
    if not 2 < count <= tuning.MOST_COMPARED:
        return np.arange(count)
    products = (directions @ directions.T).toarray()
    products /= np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    order = [0]
    for _ in range(count - 1):
        products[:, order[-1]] = -np.inf
        order.append(int(products[order[-1]].argmax()))
    return np.array(order)
