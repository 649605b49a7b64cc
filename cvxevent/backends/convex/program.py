"""A convex task, compiled and scaled once, and solved again and again with other rows switched on."""

from dataclasses import replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.attempts import Attempt, band_of, default_solver, run_solver
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.resizing import relaxed_sizes
from cvxevent.backends.convex.scaling import scale
from cvxevent.backends.working_set import more_rows, most_violated

# Up to this many columns, a warm simplex solve is several times cheaper than the search's other work.
_FEW_COLUMNS = 2000
# Rows join the working set in batches of at least this many, or as many as there are columns.
_LEAST_BATCH = 30
# A working set pays once the switched rows are this many batches; it is halved when it grows as large.
_BATCHES = 8
# In scaled units: a row is violated above the first, and slack enough to drop below the second.
_VIOLATED, _SLACK = 1e-9, -1e-7


class ConvexProgram:
    is_reduced = False

    def __init__(self, source: Source, n_switched: int, solver: str | None, settings: Settings) -> None:
        self._source, self._n_switched, self._settings = source, n_switched, settings
        form = source.form
        self.solver = solver or default_solver(form)
        self._scaled = scale(form, band_of(form, self.solver))
        is_simplex = self.solver == "HIGHS" and form.is_linear and not form.is_mixed_integer
        self._simplex = _WarmSimplex(self._scaled.form, n_switched, settings) if is_simplex else None
        self.resolves = 300 if is_simplex and form.n <= _FEW_COLUMNS else 60
        self._start: Array | None = None

    def larger_sizes(self) -> dict[int, Array]:
        """By id(), the sizes of the variables that may be far larger than the task has them."""
        return relaxed_sizes(self._scaled, self._source, self._settings) if self._source.form.is_mixed_integer else {}

    def suggest(self, values: dict[int, Array]) -> None:
        """Start a mixed-integer solve from the values of some variables, given by id()."""
        self._start = np.full(self._source.form.n, np.nan)
        for key in values.keys() & self._source.spans.keys():
            self._start[self._source.spans[key]] = np.ravel(values[key], order="F")

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        scaled = self._scaled if upper is None else self._scaled.with_limits(upper)
        if self._simplex is None:
            answer = run_solver(scaled.form, self.solver, self._settings, self._start)
        else:
            answer = self._simplex.solve(scaled.form.hi)
        return Attempt(scaled, answer, self.solver, self._source).outcome(self._n_switched)


class _WarmSimplex:
    """When switched rows far outnumber the variables, only those that have mattered lately are carried."""

    def __init__(self, form: StandardForm, n_switched: int, settings: Settings) -> None:
        self._first = first = len(form.hi) - n_switched
        self._highs = Highs.of(form.only_rows(slice(first)), settings)
        self._switched = form.matrix[first:]
        self._batch = max(form.n, _LEAST_BATCH)
        self._lazy = n_switched > _BATCHES * self._batch
        self._carried = np.zeros(0, dtype=int)

    def solve(self, hi: Array) -> Answer:
        highs, first, limits = self._highs, self._first, hi[self._first :]
        highs.limit_rows(first + np.arange(len(self._carried)), -np.inf, limits[self._carried])
        carried = np.zeros(len(limits), dtype=bool)
        carried[self._carried] = True
        new = np.flatnonzero(~carried & (not self._lazy))
        while True:
            highs.add_rows(self._switched[new], -np.inf, limits[new])
            self._carried, carried[new] = np.append(self._carried, new), True
            answer = highs.solve()
            if answer.status == "solved":
                excess = self._switched @ answer.x - limits
                new = most_violated(excess, carried, self._batch, _VIOLATED)
            elif answer.status == "unbounded":
                new = more_rows(limits, carried, self._batch)
            if answer.status not in ("solved", "unbounded") or not new.size:
                break
        if answer.of_rows is not None:
            of_rows = np.zeros(len(hi))
            of_rows[np.append(np.arange(first), first + self._carried)] = answer.of_rows
            answer = replace(answer, of_rows=of_rows)
        if answer.status == "solved" and self._lazy and len(self._carried) > _BATCHES * self._batch:
            slackest = np.argsort(-excess[self._carried], kind="stable")[_BATCHES * self._batch // 2 :]
            slackest = np.sort(slackest[excess[self._carried[slackest]] < _SLACK])
            highs.delete_rows(first + slackest)
            self._carried = np.delete(self._carried, slackest)
        return answer
