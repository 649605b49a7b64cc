"""The best point for the pattern of a smoothed solution, on the rows themselves."""

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Status
from cvxevent.backends.working_set import RowGeneration
from cvxevent.certify.run import Run
from cvxevent.local.quantile.program import DenseProgram, EventRows

# In scaled units: the tolerance of a solve, and the miss from which its rows cannot all hold.
EXACT = 1e-9
_MISSED = 1e-6
_ITERATIONS = 100
# A round adds so many more rows than there are variables.
_SPARE_ROWS = 5


class ExactPattern(RowGeneration):
    """Give up the worst points at x, and solve on the highest rows of the others until no more
    fail.

    `found` is the last solution. The status is "failed" if those rows cannot all hold, or the run
    is over.
    """

    def __init__(self, run: Run, program: DenseProgram, x: Array) -> None:
        self._run = run
        self._program = program
        self._x = x
        program.go_to(x)
        # For each tail, the points and the rows of its working set.
        self._active = {tail: np.zeros((2, 0), dtype=int) for tail in program.tails}
        for tail in program.tails:
            tail.fix_pattern()
        self._add_highest_rows()

    def solve_relaxation(self) -> Status:
        active = self._active.items()
        rows = EventRows(
            lambda: np.concatenate([tail.exact_values(*own) for tail, own in active]),
            lambda: np.vstack([tail.exact_gradients(*own) for tail, own in active]),
        )
        self.found = found = self._program.solve(self._x, rows, EXACT, _ITERATIONS)
        self._x = found.x
        has_failed = self._run.is_over or (found.miss > _MISSED and not found.is_held)
        return "failed" if has_failed else "solved"

    def add_violated(self) -> bool:
        """A solve that the trust region has held goes on too."""
        worst = max(tail.worst_kept() for tail in self._active)
        goes_on = self.found.is_held or worst > self.found.miss + EXACT
        if goes_on:
            self._add_highest_rows()
        return goes_on

    def _add_highest_rows(self) -> None:
        for tail, own in self._active.items():
            new = tail.highest_kept_rows(len(self._x) + _SPARE_ROWS)
            self._active[tail] = np.unique(np.hstack([own, new]), axis=1)
