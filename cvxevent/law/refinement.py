"""From a start to a checked design: solve on fixed directions, and correct their risk by the
check's own.
"""

from functools import partial

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Status
from cvxevent.backends.casadi.ipopt import Iterate
from cvxevent.backends.casadi.tree import LocalTree
from cvxevent.backends.slsqp import SlsqpSolution
from cvxevent.certify.run import Run
from cvxevent.expressions.point import Point
from cvxevent.law.program import SmoothProgram
from cvxevent.normal.estimate import PRECISION, Estimate, checked
from cvxevent.reformulations.law_coverage import halfspaces_at

# The batches of directions for a rough solve; and for a fine one, so many and one more for so many
# variables.
_ROUGH = 1
_FINE = 2
_VARIABLES_PER_BATCH = 40
_MOST_BATCHES = 16
# SLSQP's iterations in a solve, and how many more for each variable.
_ITERATIONS = 30
_PER_VARIABLE = 1
_MOST_CORRECTIONS = 6
# An exact risk is aimed this far under its limit, for the solver's tolerance.
_CLEARANCE = 1e-5


def cushion(found: Estimate) -> float:
    """The factor by which a design's risk is kept under its limit.

    It grows where the estimate stays rough.
    """
    error = found.error / max(found.risk, np.finfo(float).tiny)
    return 1 + _CLEARANCE + 0.5 * error + 2 * max(error - 2 * PRECISION, 0.0)


class Refinement:
    """Within some bounds. An integer that these leave free is branched on."""

    def __init__(self, run: Run, program: SmoothProgram, bounds: tuple[Array, Array]) -> None:
        self._run = run
        self._program = program
        self._bounds = bounds
        self._iterations = _ITERATIONS + _PER_VARIABLE * program.compiled.n

    def roughly(self, start: Array) -> SlsqpSolution:
        """On few directions, with the integers relaxed."""
        self._aim(start, _ROUGH, seed=1)
        return self._program.solve(start, self._bounds, self._iterations)

    def finish(self, start: Array) -> tuple[Array, bool]:
        """Offer the design that this start leads to. Returns it, and whether it has passed."""
        n_batches = min(_FINE + self._program.compiled.n // _VARIABLES_PER_BATCH, _MOST_BATCHES)
        x = start
        has_passed = False
        self._aim(x, n_batches, seed=2)
        for _ in range(_MOST_CORRECTIONS):
            solution = self._solve(x)
            x = solution.x
            has_passed |= self._offer(solution)
            is_steady = self._correct(x)
            if (is_steady and (has_passed or not solution.is_feasible)) or self._run.is_over:
                break
        return x, has_passed

    def _aim(self, x: Array, n_batches: int, seed: int) -> None:
        for risk in self._program.risks:
            risk.aim(x, n_batches, seed)

    def _correct(self, x: Array) -> bool:
        """Make each risk agree with the check's at x.

        Returns whether those that bind already did.
        """
        point = self._point(x)
        is_steady = True
        for risk in self._program.risks:
            requirement = risk.chance.requirement
            found = checked(halfspaces_at(requirement, point))
            own = risk(x)[0]
            if min(found.risk, own) > 0:
                factor = float(np.clip(cushion(found) * found.risk / own, 0.2, 5))
                risk.correction *= factor
                binds = max(own, found.risk) > 0.9 * (1 - requirement.levels_at(point).item())
                is_steady &= (
                    not binds or abs(factor - 1) <= found.error / found.risk + 2 * _CLEARANCE
                )
        return is_steady

    def _solve(self, start: Array) -> SlsqpSolution:
        program = self._program
        lb, ub = self._bounds
        is_free = program.compiled.integer & (lb < ub)
        if not is_free.any():
            return program.solve(start, self._bounds, self._iterations)

        def relax(parent: Iterate, bounds: tuple[Array, Array]) -> tuple[Status, Iterate, str]:
            found = program.solve(parent.x, bounds, self._iterations)
            return (
                "solved" if found.is_feasible else "failed",
                Iterate(found.x, value=found.value),
                "",
            )

        whole = LocalTree(relax, is_free, self._run.settings).solve(Iterate(start), lb, ub)[1].x
        fixed = np.where(is_free, whole.round(), lb), np.where(is_free, whole.round(), ub)
        return program.solve(whole, fixed, self._iterations)

    def _point(self, x: Array) -> Point:
        return self._program.compiled.point(x).filled(self._run.model.variables)

    def _offer(self, solution: SlsqpSolution) -> bool:
        duals = solution.multipliers and partial(
            self._program.compiled.duals, *solution.multipliers
        )
        outcome = Outcome.at(self._point(solution.x), duals or None)
        return self._run.offer("for the law", outcome, "SLSQP") is not None
