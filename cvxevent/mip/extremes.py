"""The largest values of many linear functions over the master's linear relaxation, each with a
certificate.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Meter, weight_of
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX
from cvxevent.backends.host.shared import in_halves
from cvxevent.certify.certificates import certified_bound
from cvxevent.expressions.matrices import padded
from cvxevent.mip.relaxation import widened
from cvxevent.mip.state import State

# The share of the gap that these bounds may lose to fewer tangents.
_COARSE = 0.25


def largest(
    state: State, rows: sp.csr_array, known: Array, enough: Array, budget: float
) -> tuple[Array, Array]:
    """Upper bounds on rows @ columns under the cutoff, at most `known`; and which rows the budget
    sufficed for.

    A row needs no solve once some solution has reached `enough` on it.
    """
    run = state.run
    most = known.copy()
    master = state.master(_COARSE * np.nan_to_num(run.value - run.bound, posinf=0.0))
    form = replace(master.under_cutoff.relaxed(), constant=0.0, unit=1.0)
    inside = padded(rows[:, master.columns], form.n)
    # The master says nothing of a column that it lacks.
    is_done = np.diff(inside.indptr) < np.diff(rows.indptr)
    is_shared = len(most) >= tuning.WORTH_A_THREAD

    def work(_: int, share: Array) -> None:
        own = replace(state.settings.for_helper(), limited=False, meter=Meter())
        highs = state.linear_program(master, form, own)
        mine = inside[share]

        def solve() -> Answer:
            highs.set(
                simplex_iteration_limit=int(
                    np.clip((budget - highs.work) / weight_of(form.matrix), 50, 1e9)
                )
            )
            return highs.solve(confirm=False)

        solve()
        highs.set(simplex_strategy=PRIMAL_SIMPLEX)
        for i in (i for i in share if not is_done[i]):
            span = slice(*inside.indptr[i : i + 2])
            cost = -np.bincount(inside.indices[span], inside.data[span], form.n)
            highs.set_costs(cost)
            if highs.work > budget or run.clock.expired:
                break
            answer = solve()
            if answer.status == "infeasible":
                break
            is_done[i] = True
            if answer.status == "solved":
                most[i] = min(
                    most[i], widened(-np.array(certified_bound(replace(form, cost=cost), answer)))
                )
                is_done[share] |= mine @ answer.x >= enough[share] - tuning.VIOLATED
        state.settings.meter.add(highs.work // (1 + is_shared))

    in_halves(work, _tour(inside), is_shared)
    return most, is_done


def _tour(rows: sp.csr_array) -> Array:
    """An order in which each row is much like the last, so that few pivots lead from one optimum to
    the next.
    """
    count = rows.shape[0]
    if count > tuning.MOST_COMPARED:
        return np.arange(count)
    table = rows[:, np.unique(rows.indices)].toarray()
    order = [0]
    lengths = np.linalg.norm(table, axis=1)
    products = table @ table.T / np.where(lengths > 0, lengths, 1.0)
    for _ in range(count - 1):
        products[:, order[-1]] = -np.inf
        order.append(int(products[order[-1]].argmax()))
    return np.array(order)
