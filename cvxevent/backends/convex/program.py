"""A convex task with no switched rows, compiled and scaled for one solver."""

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.attempts import Attempt, default_solver, rule_for, run_solver
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.resizing import relaxed_sizes
from cvxevent.backends.convex.scaling import Scaled, scale
from cvxevent.expressions.point import Point


class ConvexProgram:
    resolves = 60
    is_reduced = False

    def __init__(
        self, source: Source, solver: str | None, settings: Settings, scaled: Scaled | None = None
    ) -> None:
        self._source = source
        self._settings = settings
        form = source.form
        self.solver = solver or default_solver(form)
        self._scaled = scaled or scale(form, rule_for(form, self.solver))
        self._start: Array | None = None

    def larger_sizes(self) -> dict[int, Array]:
        """By id(), the sizes of the variables that may be far larger than the task has them."""
        return (
            relaxed_sizes(self._scaled, self._source, self._settings)
            if self._source.form.is_mixed_integer
            else {}
        )

    def suggest(self, point: Point) -> None:
        """Start a mixed-integer solve from the values of some variables."""
        self._start = self._source.layout.vector(point.known())

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        assert upper is None or not upper.size
        answer = run_solver(self._scaled.form, self.solver, self._settings, self._start)
        return Attempt(self._scaled, answer, self.solver, self._source).outcome()
