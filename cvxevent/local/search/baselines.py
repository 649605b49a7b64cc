"""The hard and CVaR solutions, which the local methods start from and must not be worse than."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import joined
from cvxevent.backends.base import Settings, Status
from cvxevent.backends.working_set import RowGeneration
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.cvar import loop as large_cvar
from cvxevent.direct.cvar.tails import violated_tails
from cvxevent.direct.one_shot import solve_forms
from cvxevent.errors import NotApplicable, WrongSolver
from cvxevent.expressions.point import Point
from cvxevent.local.search.moves import HUGE
from cvxevent.local.search.restriction import Candidate, Restriction, time_for_a_step
from cvxevent.methods import Method
from cvxevent.reformulations.convex import risk

# The most binaries in the hard form; and in that of a convex model with no point yet.
_HARD_BINARIES = 150
_FIRST_HARD_BINARIES = 10_000
# With more rows, the plain CVaR form costs more than the whole search.
_BASELINE_ROWS = 3000
# The rounds of cuts that may show CVaR to be no better.
_TAIL_ROUNDS = 30


def cvar_is_beaten(restriction: Restriction, candidate: Candidate) -> bool:
    """Whether CVaR is seen to be no better than the best point, without its N extra variables.

    CVaR <= 0 says that the mean violation over any set of weight 1 - alpha is at most 0. A few such
    rows make a relaxation, which a reduced program solves far quicker than the form itself.
    """
    if not hasattr(restriction.program, "solve_with_sums") or not restriction.model.is_conjunction:
        return False
    means = _TailMeans(restriction, candidate)
    if means.add_violated():
        means.generate(_TAIL_ROUNDS)
    return means.value >= restriction.run.value


class _TailMeans(RowGeneration):
    """The model with those rows in place of its events. `value` is that of the last solve."""

    def __init__(self, restriction: Restriction, start: Candidate) -> None:
        self._restriction = restriction
        self._outcome = start.outcome
        self._sums = list[sp.csr_array]()
        self.value = -np.inf

    def solve_relaxation(self) -> Status:
        restriction = self._restriction
        run = restriction.run
        program: Any = restriction.program
        upper = restriction.switched.upper(restriction.uniform(False))
        sums = sp.vstack(self._sums, format="csr")
        self._outcome = program.solve_with_sums(upper, self._outcome, sums)
        if self._outcome.status != "solved":
            return "failed"
        self.value = run.check.objective_at(self._outcome.point)
        run.log("cvar relaxed", self.value)
        return "solved" if self.value < run.value else "stopped"

    def add_violated(self) -> bool:
        restriction = self._restriction
        requirements = restriction.model.requirements
        pairs = zip(restriction.rows(self._outcome.point), restriction.units, strict=True)
        values = np.clip(joined(table * unit for table, unit in pairs), -HUGE, HUGE)
        tails = violated_tails(requirements, list(map(risk, requirements)), values)
        self._sums.append(tails)
        return bool(tails.nnz)


def baseline(run: Run, model: Model, name: str, settings: Settings) -> Point | None:
    """Solve the form "hard" or "cvar" from the user's start, and return its point."""
    binaries = sum(
        r.domain.size * r.circuit.n_clauses
        for r in model.requirements
        if not r.circuit.is_conjunction
    )
    if name == "hard" and binaries:
        if binaries > (
            _FIRST_HARD_BINARIES if model.is_convex and run.best is None else _HARD_BINARIES
        ):
            return None
        settings = replace(settings.for_helper(), limited=True)
    is_tall = name == "cvar" and model.lowered.height > _BASELINE_ROWS
    is_costly = is_tall and model.is_convex and not large_cvar.applies(model, settings)
    if run.is_over or (is_costly and (run.best is not None or model.lowered.is_huge)):
        return None
    with suppress(NotApplicable, WrongSolver), time_for_a_step(run, model):
        outcome = solve_forms(run, model, [Method(name)] * len(model.requirements), settings, name)
        return outcome.point if outcome.has_point else None
    return None


def smooth_settings(run: Run, model: Model) -> Settings:
    """The settings for the sequence of smooth problems that follows a baseline."""
    solver = run.settings.solver or "IPOPT"
    return replace(run.settings, solver=solver, verbose=False, limited=True)
