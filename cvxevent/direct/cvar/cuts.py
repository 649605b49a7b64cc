"""Cuts on the mean of the tail.

With few variables they come near the optimum quickly, and arrive slowly.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.choice import choose_solver, problem_class
from cvxevent.backends.convex.compile import compile_convex
from cvxevent.backends.convex.lazy import GrowingForm, LazyRows, without_switched
from cvxevent.certify.model import Model
from cvxevent.direct.cvar.tails import ACCURACY, first_cuts, violated_tails
from cvxevent.expressions.point import Point
from cvxevent.reformulations.convex import risk

# Each round also cuts at this share of the way from the design to the mean of the last ones, which
# damps its swings.
_DAMPING = 0.7
# With this many cuts per variable, and so many more, the slackest are dropped.
_KEPT_CUTS = 1.5
_LEAST_CUTS = 20
# The tail is not called settled before so many rounds.
_LEAST_ROUNDS = 12
# It stands in for a row of -inf, which could not be averaged.
_NO_LIMIT = -1e100


class Cuts:
    """The model without its events, and the cuts so far."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._requirements = model.requirements
        self._risks = [risk(requirement) for requirement in model.requirements]
        rest = without_switched(model.task(switched=model.rows))
        problem = rest.as_problem()
        kind = problem_class(problem)
        self.solver = choose_solver(problem, settings.solver, kind=kind)
        self._source = compile_convex(rest, kind)
        self._rows = LazyRows(model.rows, self._source)
        is_named = settings.solver or settings.options
        self._form = GrowingForm(
            self._source, self.solver if is_named else None, replace(settings, verbose=False)
        )
        self.solver = self._form.solver
        self.has_settled = False
        self._add(sp.block_diag([first_cuts(r) for r in model.requirements], format="csr"))

    def _add(self, weights: sp.csr_array) -> None:
        self._form.add(*self._rows.weighted(weights))

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [self._rows.expression(self._form.matrix) <= self._form.hi]

    def cut_off(self, tables: list[Array]) -> bool:
        """Add the cuts that these values of the rows violate. Returns whether there were any."""
        tails = violated_tails(
            self._requirements, self._risks, np.concatenate([t.ravel(order="F") for t in tables])
        )
        if tails.shape[0]:
            self._add(tails)
        return bool(tails.shape[0])

    def solve(self, rounds: int, settled: float) -> Outcome | Point:
        """The solution; or a guess, if the rounds run out or one moves at most `settled` points
        into the tail.
        """
        form = self._form
        rows = self._rows
        centre = np.zeros(self._source.form.n)
        at_centre = np.zeros(rows.size)
        was_in_tail = np.zeros(rows.size, dtype=bool)
        for round_ in range(rounds):
            answer, x = form.solve()
            if answer.status != "solved":
                return form.attempt(answer).outcome()
            values = np.maximum(rows.values(x), _NO_LIMIT)
            tails = violated_tails(self._requirements, self._risks, values)
            if not tails.shape[0]:
                return form.attempt(answer).outcome()
            self._drop_slack_cuts(x)
            share = 1 - _DAMPING if round_ else 1.0
            centre += share * (x - centre)
            at_centre += share * (values - at_centre)
            calm = violated_tails(self._requirements, self._risks, at_centre)
            self._add(sp.vstack([tails, calm], format="csr"))
            if calm.shape[0]:
                if (
                    round_ >= _LEAST_ROUNDS
                    and np.count_nonzero(~was_in_tail[calm.indices]) <= settled
                ):
                    self.has_settled = True
                    break
                was_in_tail[:] = False
                was_in_tail[calm.indices] = True
        return self._source.point(centre)

    def _drop_slack_cuts(self, x: Array) -> None:
        form = self._form
        if len(form.hi) > _KEPT_CUTS * len(x) + _LEAST_CUTS:
            slack = (form.matrix @ x - form.hi) / (abs(form.matrix) @ form.sizes)
            form.keep(slack >= min(np.sort(slack)[-len(x)], -ACCURACY))
