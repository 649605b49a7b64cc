"""The largest values of many linear terms over a master's linear relaxation, each with a certificate."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.priced import Dual, Priced
from cvxevent.algorithms.branch.relaxation import VIOLATED, widened
from cvxevent.algorithms.proof.certificates import certified_bound
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX, Highs
from cvxevent.backends.host.shared import in_halves

# From this many linear programs, two threads share them.
_WORTH_A_THREAD = 16
_LONGEST_TOUR = 2000


def largest(master: Master, directions: sp.csr_array, known: Array, enough: Array, settings: Settings) -> Array:
    """Certified upper bounds on directions @ x, at most `known`. One that is seen to reach `enough` is skipped."""
    form, found = replace(master.under_cutoff.relaxed(), constant=0.0, unit=1.0), known.copy()
    settings, n = replace(settings.for_helper(), limited=False), directions.shape[1]
    dual = Dual.of(form, master.budgets)

    def work(_: int, share: Array) -> None:
        solver, mine = _Primal(form, settings) if dual is None else Priced(dual, settings), directions[share]
        reached, cost = np.full(len(share), -np.inf), np.zeros(form.n)
        open_ = np.ones(len(share), dtype=bool)
        while open_.any() and not settings.clock.expired:
            i = int(np.flatnonzero(open_)[0])
            open_[i], cost[:] = False, 0.0
            span = slice(*mine.indptr[i : i + 2])
            cost[mine.indices[span]] = -mine.data[span]
            answer, is_feasible = solver.minimise(cost)
            if answer.status == "infeasible":
                return
            if answer.status == "solved":
                bound = widened(-np.array(certified_bound(replace(form, cost=cost), answer)))
                found[share[i]] = min(found[share[i]], float(bound))
                master.corners.append(answer.x)
            if is_feasible:
                reached = np.maximum(reached, mine @ answer.x[:n])
                open_ &= reached < enough[share] - VIOLATED

    in_halves(work, _tour(directions), len(known) >= _WORTH_A_THREAD)
    return found


def _tour(directions: sp.csr_array) -> Array:
    """An order in which each direction is much like the last, so that few pivots lead from one optimum to the next."""
    count = directions.shape[0]
    if not 2 < count <= _LONGEST_TOUR:
        return np.arange(count)
    products = (directions @ directions.T).toarray()
    products /= np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    order = [0]
    for _ in range(count - 1):
        products[:, order[-1]] = -np.inf
        order.append(int(products[order[-1]].argmax()))
    return np.array(order)


class _Primal:
    def __init__(self, form: StandardForm, settings: Settings) -> None:
        self._highs = Highs.of(form, settings, presolve="off")

    def minimise(self, cost: Array) -> tuple[Answer, bool]:
        """An answer to the form under these costs, and whether its point is feasible."""
        self._highs.set_costs(cost)
        if (answer := self._highs.solve(confirm=False)).status == "solved":
            self._highs.set(simplex_strategy=PRIMAL_SIMPLEX)
        return answer, answer.status == "solved"
