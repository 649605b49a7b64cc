"""The model under one of the master's patterns, so that no M remains.

Without projection this is one call of `PatternProgram`. With it, the solution has only met the cuts
so far. So every point is tested, and a failure brings a new cut and another call.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Status
from cvxevent.backends.convex.attempts import Attempt, default_solver
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.growing import GrowingForm
from cvxevent.backends.convex.pattern import PatternProgram
from cvxevent.backends.working_set import RowGeneration
from cvxevent.mip.pattern_rows import PatternRows
from cvxevent.mip.relaxation import Relaxation


class Resolve(RowGeneration):
    """Minimises a `form` on x. `x` is a guess at first, and then the last solution.

    It gives up as soon as its value reaches the `ceiling`.
    """

    _rows: PatternRows
    _program: PatternProgram
    _found: Attempt

    def __init__(
        self,
        relaxation: Relaxation,
        pattern: Array,
        form: StandardForm,
        settings: Settings,
        ceiling: float,
    ) -> None:
        self._relaxation = relaxation
        self._pattern = pattern
        self._form = form
        self._settings = settings
        self._ceiling = ceiling
        self.x = pattern[: form.n]
        self.holds = False  # Whether every point has passed its test at x.

    def solve(self) -> bool:
        """Returns whether `x` meets all the rows and cuts."""
        return self.generate(2 * tuning.LP_ROUNDS) == "solved"

    def solve_relaxation(self) -> Status:
        self._rows = rows = PatternRows(self._relaxation, self._pattern)
        form = GrowingForm(self._form, default_solver(self._form), self._settings)
        self._program = PatternProgram(form, rows.switched)
        self._found = found = self._program.minimise(rows.limits, self.x, self._ceiling)
        if not found.answer.has_point:
            return found.answer.status
        self.x = found.x
        return "solved"

    def add_violated(self) -> bool:
        projected = self._relaxation.projected
        known = sum(len(event.subproblems.pool) for event in projected)
        self.holds = all(
            event.subproblems.all_hold(self.x, event.enforced_by(self._pattern), self._settings)
            for event in projected
        )
        return not self.holds and sum(len(event.subproblems.pool) for event in projected) > known

    def duals(self) -> Callable[[], dict[int, Array]] | None:
        """Those of the model's constraints at the solution."""
        compiled = self._relaxation.compiled
        scaled = self._found.scaled
        answer = scaled.back(self._found.answer)
        if answer.of_rows is None:
            return None
        ordinary, further = np.split(answer.of_rows, [len(self._form.hi)])
        of_blocks = self._rows.of_blocks(self._program.of_table(further))
        reduced = scaled.original.reduced_costs(answer)
        solution = compiled.solution(self.x)
        return partial(compiled.duals, solution, ordinary, answer.of_cones, reduced, of_blocks)
