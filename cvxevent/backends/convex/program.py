"""Linear and mixed-integer linear tasks, on HiGHS."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.working_set import more_rows, most_violated


class Scaled:
    """A compiled linear task in units that suit HiGHS's absolute tolerances.

    x = columns * x', row i is multiplied by rows[i], and the objective is divided by `goal`.
    """

    def __init__(self, compiled: Compiled) -> None:
        unit = compiled.task.unit
        stretch = 1.0 if 0.1 <= unit <= 1e4 else 2.0 ** np.round(np.log2(unit / 10))
        continuous = ~compiled.integer
        self.columns = np.where(continuous, stretch, 1.0)
        matrix = compiled.matrix[:, : compiled.n]
        sizes = abs(matrix) @ sp.diags_array(continuous.astype(float))
        largest = sizes.max(axis=1).toarray().ravel() if compiled.n else np.zeros(matrix.shape[0])
        self.rows = np.where(largest > 0, 1 / stretch, 1.0)
        odd = (largest > 0) & ((largest < 1e-2) | (largest > 1e3) | (stretch != 1))
        self.rows[odd] /= 2.0 ** np.round(np.log2(largest[odd]))
        self.matrix = sp.csr_array(sp.diags_array(self.rows) @ matrix @ sp.diags_array(self.columns))
        cost = compiled.cost[: compiled.n] * self.columns
        top = np.abs(cost).max(initial=0.0)
        self.goal = float(2.0 ** np.round(np.log2(top))) if 0 < top < 1 or top > 1e4 else 1.0
        self.cost, self.constant = cost / self.goal, compiled.constant / self.goal
        self.lb, self.ub = compiled.lb / self.columns, compiled.ub / self.columns
        self.lo, self.hi = compiled.lo * self.rows, compiled.hi * self.rows


class LinearProgram:
    """When switched rows far outnumber the variables, only those that have mattered lately are carried."""

    solver = "HIGHS"

    def __init__(self, compiled: Compiled, settings: Settings) -> None:
        self._compiled, self._scaled = compiled, Scaled(compiled)
        scaled, fixed = self._scaled, compiled.n_fixed
        self.resolves = 60 if compiled.integer.any() or compiled.n > 2000 else 300
        self._highs = Highs(settings, scaled.constant)
        self._highs.add_columns(scaled.cost, scaled.lb, scaled.ub, compiled.integer)
        self._highs.add_rows(scaled.matrix[:fixed], scaled.lo[:fixed], scaled.hi[:fixed])
        self._switched = scaled.matrix[fixed:]
        self._batch = max(compiled.n, 30)
        self._lazy = compiled.n_switched > 8 * self._batch and not compiled.integer.any()
        self._carried = np.zeros(0, dtype=int)

    def suggest(self, values: dict[int, Array]) -> None:
        """Start a mixed-integer solve from the values of some variables, given by id()."""
        compiled = self._compiled
        x = np.full(compiled.n, np.nan)
        for variable in compiled.variables:
            if id(variable) in values:
                x[compiled.layout.span(variable)] = np.ravel(values[id(variable)], order="F")
        known = np.flatnonzero(~np.isnan(x) & compiled.integer)
        self._highs.suggest(known, x[known])

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        compiled, scaled, highs = self._compiled, self._scaled, self._highs
        limits = (compiled.limits(upper) * scaled.rows)[compiled.n_fixed :]
        highs.limit_rows(compiled.n_fixed + np.arange(len(self._carried)), -np.inf, limits[self._carried])
        carried = np.zeros(compiled.n_switched, dtype=bool)
        carried[self._carried] = True
        new = np.flatnonzero(~carried & (not self._lazy))
        while True:
            highs.add_rows(self._switched[new], -np.inf, limits[new])
            self._carried, carried[new] = np.append(self._carried, new), True
            answer = highs.solve()
            if answer.status == "solved":
                excess = self._switched @ answer.x - limits
                new = most_violated(excess, carried, self._batch, 1e-9)
            elif answer.status == "unbounded":
                new = more_rows(limits, carried, self._batch)
            if answer.status not in ("solved", "unbounded") or not new.size:
                break
        outcome = Outcome(
            answer.status, None if answer.bound is None else answer.bound * scaled.goal, detail=answer.detail
        )
        if outcome.has_point:
            compiled.load(answer.x * scaled.columns)
        if answer.of_rows is not None and answer.of_bounds is not None:
            of_rows = np.zeros(len(scaled.rows))
            of_rows[np.append(np.arange(compiled.n_fixed), compiled.n_fixed + self._carried)] = answer.of_rows
            of_rows *= scaled.rows * scaled.goal
            outcome.multipliers = of_rows[compiled.n_fixed :]
            outcome.duals = partial(compiled.duals, of_rows, answer.of_bounds * scaled.goal / scaled.columns)
            if self._lazy and len(self._carried) > 8 * self._batch:
                self._drop_slack_rows(excess)
        return outcome

    def _drop_slack_rows(self, excess: Array) -> None:
        slackest = np.argsort(-excess[self._carried], kind="stable")[4 * self._batch :]
        slackest = np.sort(slackest[excess[self._carried[slackest]] < -1e-7])
        self._highs.delete_rows(self._compiled.n_fixed + slackest)
        self._carried = np.delete(self._carried, slackest)
