"""Linear programs over a master with many points and few other columns, by the dual with a price on the budget."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.relaxation import VIOLATED
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs

# The dual pays once it is rid of so many switches, and they are this share of the columns.
_MANY_SWITCHES, _SHARE = 250, 0.75
# A price on the budget is right if it spends the budget to within this share. So many are tried: at first, and later.
_SPENT, _FIRST_TRIES, _TRIES = 0.15, 12, 3
# Its inverse, the weight of the direction, changes by at most the first factor, and to at most the second in all.
_WIDEST_STEP, _HEAVIEST = 4.0, 1000.0


class Dual:
    """The dual of a form whose budget has a price in place of a limit.

    A switch that releases a single row is then only a bound on that row's multiplier. The dual has a row for each other
    column, and the dual simplex method passes many such bounds in one pivot, as in quantile regression.
    """

    def __init__(self, form: StandardForm, budget: int, lone: Array) -> None:
        self.form, self.budget, self.weights = form, budget, form.matrix[[budget]].toarray()[0]
        self.kept, self.lone = np.flatnonzero((form.lb < form.ub) & ~lone), np.flatnonzero(lone)
        entries = sp.csc_array(form.matrix[:, self.lone])
        is_release = entries.indices != budget
        released, self.m = entries.indices[is_release], -entries.data[is_release]
        self.released, self.limits = form.matrix[released][:, self.kept], form.hi[released]
        rows = sp.vstack([form.matrix[:, self.kept], sp.eye_array(len(self.kept))], format="csr")
        lo, hi = np.append(form.lo, form.lb[self.kept]), np.append(form.hi, form.ub[self.kept])
        hi[budget], most = np.inf, np.full(len(hi), np.inf)
        most[released] = self.weights[self.lone] / self.m
        upper, lower = np.flatnonzero(hi < np.inf), np.flatnonzero((lo > -np.inf) & (lo < hi))
        self.index, count = np.append(upper, lower), len(upper) + len(lower)
        lb = np.append(np.where(lo == hi, -np.inf, 0.0)[upper], np.full(len(lower), -np.inf))
        zeros, matrix = np.zeros(len(self.kept)), sp.csr_array(rows[self.index].T)
        cost, ub = np.append(hi[upper], lo[lower]), np.append(most[upper], np.zeros(len(lower)))
        self.program = StandardForm(cost, 0.0, matrix, zeros, zeros, lb, ub, np.zeros(count, bool), np.ones(count))

    @staticmethod
    def of(form: StandardForm, budgets: Array) -> "Dual | None":
        """None unless it is much the smaller."""
        form = form.folded()
        form.matrix.eliminate_zeros()
        budgets = budgets[np.diff(form.matrix.indptr)[budgets] > 0]
        if len(budgets) != 1 or not form.hi[budgets[0]] > 0:
            return None
        priced = form.matrix[budgets].toarray()[0] > 0
        releases = sp.csr_array((form.matrix < 0).multiply(np.isneginf(form.lo)[:, None]))
        lone = priced & (np.bincount(form.matrix.indices, minlength=form.n) == 2) & (releases.sum(axis=0) == 1)
        is_smaller = lone.sum() > max(_MANY_SWITCHES, _SHARE * (form.lb < form.ub).sum())
        return Dual(form, int(budgets[0]), lone) if is_smaller else None


class Priced:
    """Any price gives a bound. The best spends the budget exactly, and is near the last direction's."""

    def __init__(self, dual: Dual, settings: Settings) -> None:
        self._dual, self._highs = dual, Highs.of(dual.program, settings, presolve="off")
        self._weight, self._tries = dual.form.hi[dual.budget] / np.median(dual.m), _FIRST_TRIES
        self._most = _HEAVIEST * self._weight

    def minimise(self, cost: Array) -> tuple[Answer, bool]:
        dual, capacity = self._dual, self._dual.form.hi[self._dual.budget]
        best, value, is_feasible, low, high = Answer("failed", ""), -np.inf, False, 0.0, np.inf
        for _ in range(self._tries):
            weight, spent = self._weight, np.inf
            right = -(weight * cost + dual.weights)[dual.kept]
            self._highs.limit_rows(np.arange(len(right)), right, right)
            if (answer := self._highs.solve(confirm=False)).status == "unbounded":
                return Answer("infeasible", ""), False
            if answer.status == "solved":
                spent = float(dual.weights @ (found := self._primal(answer)).x)
                if (reached := -(dual.program.cost @ answer.x + capacity) / weight) > value:
                    best, value, is_feasible = found, reached, spent <= capacity
                if abs(spent - capacity) <= _SPENT * capacity:
                    break
            low, high = (low, weight) if spent > capacity else (weight, high)
            step = np.clip((capacity / max(spent, VIOLATED)) ** 1.5, 1 / _WIDEST_STEP, _WIDEST_STEP)
            self._weight = min(np.sqrt(low * high) if low > 0 and high < np.inf else weight * step, self._most)
        self._tries = _TRIES
        return best, is_feasible

    def _primal(self, answer: Answer) -> Answer:
        dual, form = self._dual, self._dual.form
        assert answer.of_rows is not None
        x = form.lb.copy()
        x[dual.kept] = -answer.of_rows
        x[dual.lone] = np.maximum(dual.released @ x[dual.kept] - dual.limits, 0.0) / dual.m
        of_rows = np.bincount(dual.index, answer.x, len(form.hi))[: len(form.hi)]
        of_rows[dual.budget] = 1.0
        return replace(answer, x=x, of_rows=of_rows / self._weight)
