"""Cuts on the mean of the tail.

With few variables they come near the optimum quickly, but converge slowly.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Outcome, Settings, Status
from cvxevent.backends.choice import choose_solver
from cvxevent.backends.compilation import Compilation, left_out, without_switched
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.growing import GrowingForm
from cvxevent.backends.working_set import RowGeneration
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


class Cuts(RowGeneration):
    """The model without its events, and the cuts so far."""

    def __init__(self, model: Model, settings: Settings, settled: float) -> None:
        """The tail has settled once a round moves at most `settled` points into it."""
        self._requirements = model.requirements
        self._risks = [risk(requirement) for requirement in model.requirements]
        rest = Compilation(without_switched(model.task(switched=model.rows)))
        solver = choose_solver(rest.problem, settings.solver, kind=rest.kind)
        self._source = rest.conic
        self._rows = left_out(model.rows, self._source)
        is_named = settings.solver or settings.options
        self._form = GrowingForm(
            self._source.form, solver if is_named else None, replace(settings, verbose=False)
        )
        self.solver = self._form.solver
        self._answer = Answer("failed", "")
        self._x = np.zeros(0)
        # The damped mean of the solutions so far, the rows' values there, and its last tail.
        self._centre = np.zeros(self._source.form.n)
        self._at_centre = np.zeros(self._rows.size)
        self._was_in_tail = np.zeros(self._rows.size, dtype=bool)
        self._round = 0
        self._settled = settled
        self.has_settled = False
        self._add(sp.block_diag([first_cuts(r) for r in model.requirements], format="csr"))

    def _add(self, weights: sp.csr_array) -> None:
        self._form.add(*self._rows.sums(weights))

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [self._source.layout.as_expression(self._form.matrix) <= self._form.hi]

    def cut_off(self, tables: list[Array]) -> bool:
        """Add the cuts that these values of the rows violate. Returns whether there were any."""
        tails = violated_tails(self._requirements, self._risks, joined(tables))
        if tails.shape[0]:
            self._add(tails)
        return bool(tails.shape[0])

    def solve(self, rounds: int) -> Outcome | Point:
        """The solution; or a guess, if the rounds run out or the tail settles."""
        self.generate(rounds)
        if self.has_settled or self._round == rounds:
            return self._source.point(self._centre)
        return self._form.attempt(self._answer, self._source).outcome()

    def solve_relaxation(self) -> Status:
        self._answer, self._x = self._form.solve()
        return self._answer.status

    def add_violated(self) -> bool:
        """Cut at the solution, and at the centre once that has moved towards it."""
        values = np.maximum(self._rows.values(self._x), _NO_LIMIT)
        tails = violated_tails(self._requirements, self._risks, values)
        if not tails.shape[0]:
            return False
        self._drop_slack_cuts(self._x)
        share = 1 - _DAMPING if self._round else 1.0
        self._centre += share * (self._x - self._centre)
        self._at_centre += share * (values - self._at_centre)
        at_centre = violated_tails(self._requirements, self._risks, self._at_centre)
        self._add(sp.vstack([tails, at_centre], format="csr"))
        if at_centre.shape[0]:
            moved = int(np.count_nonzero(~self._was_in_tail[at_centre.indices]))
            self.has_settled = self._round >= _LEAST_ROUNDS and moved <= self._settled
            self._was_in_tail[:] = False
            self._was_in_tail[at_centre.indices] = True
        self._round += 1
        return not self.has_settled

    def _drop_slack_cuts(self, x: Array) -> None:
        form = self._form
        if len(form.hi) > _KEPT_CUTS * len(x) + _LEAST_CUTS:
            slack = (form.matrix @ x - form.hi) / (abs(form.matrix) @ form.sizes)
            form.keep(slack >= min(np.sort(slack)[-len(x)], -ACCURACY))
