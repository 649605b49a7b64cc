"""A convex task whose switched rows join as they are violated.

If they are huge, they are evaluated, and only those that join are lowered.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings, Status, Task
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.growing import GrowingForm
from cvxevent.backends.working_set import (
    BATCHES,
    LEAST_BATCH,
    RowGeneration,
    more_rows,
    most_violated,
)
from cvxevent.errors import BadValue
from cvxevent.expressions.tables import MatrixTable, Table, TreeTable
from cvxevent.expressions.trees import evaluate, show, variables_of

# Up to this many columns, a warm simplex solve is several times cheaper than the search's other
# work.
_FEW_COLUMNS = 2000
# Relative to the size of a row's terms.
_VIOLATED = 1e-9
_SLACK = -1e-7


def without_switched(task: Task) -> Task:
    """The rest of the task, with a column for every variable all the same."""
    rest = replace(task, switched=())
    present = set(map(id, rest.variables))
    idle = [0 * cp.sum(variable) for variable in task.variables if id(variable) not in present]
    return replace(rest, objective=sum(idle, task.objective))


def left_out(exprs: Sequence[cp.Expression], source: Source) -> TreeTable:
    """Affine rows that the source was compiled without, on its columns. NaN data is refused."""
    origin = {id(variable): np.zeros(variable.shape) for variable in variables_of(*exprs)}
    for expr in exprs:
        if np.isnan(evaluate(expr, origin)).any():
            raise BadValue(
                f"The data of `{show(expr)}` holds NaN or inf. Check its constants and Parameters."
            )
    return TreeTable(exprs, source.layout)


class LazyProgram(RowGeneration):
    """Its working set has the switched rows that have mattered lately.

    If they are `compiled`, they are the source's last.
    """

    is_reduced = False

    def __init__(
        self,
        source: Source,
        switched: Sequence[cp.Expression],
        solver: str | None,
        settings: Settings,
        compiled: bool,
    ) -> None:
        whole = source.form
        count = sum(expr.size for expr in switched)
        self._source = source
        self._table: Table = (
            MatrixTable(whole.matrix[-count:], whole.hi[-count:])
            if compiled
            else left_out(switched, source)
        )
        self._form = GrowingForm(whole, solver, settings, count if compiled else 0)
        self.solver = self._form.solver
        self.resolves = (300 if whole.n <= _FEW_COLUMNS else 60) if compiled else 150
        self._batch = max(min(whole.n, sum(v.size for v in variables_of(*switched))), LEAST_BATCH)
        lengths = [(expr.shape or (1,))[0] for expr in switched]
        heights = [np.full(e.size // n, n) for e, n in zip(switched, lengths, strict=True)]
        self._column_ends = np.cumsum(np.concatenate(heights))
        self._active = np.zeros(0, dtype=int)  # In the order of the form's rows.
        self._limits = np.zeros(count)
        # Of the last solve: its answer, its point, and the values of all rows there.
        self._answer = Answer("failed", "")
        self._x = np.zeros(0)
        self._values = np.zeros(count)
        if compiled and count <= BATCHES * max(whole.n, LEAST_BATCH):
            self._batch = count
            self._activate(np.arange(count))

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        self._limits = np.zeros(len(self._values)) if upper is None else upper
        # What the last point violates may well matter again.
        self._activate(self._most_violated())
        status = self.generate()
        outcome = self._form.attempt(self._answer, self._source).outcome(len(self._active))
        if outcome.multipliers is not None:
            outcome.multipliers = np.bincount(self._active, outcome.multipliers, len(self._limits))
        if status == "solved" and len(self._active) > BATCHES * self._batch:
            self._drop_slack_rows()
        return outcome

    def solve_relaxation(self) -> Status:
        self._answer, self._x = self._form.solve(self._limits[self._active])
        return self._answer.status

    def add_violated(self) -> bool:
        x = self._x
        self._values = self._table.values(x)
        rows = self._most_violated()
        if not rows.size:
            return False
        matrix, hi = self._table.rows(rows)
        excess = matrix @ x - hi - self._limits[rows]
        kept = np.flatnonzero(excess > _VIOLATED * _term_sizes(matrix, np.abs(x)))
        return self._activate(rows[kept], (matrix[kept], hi[kept]))

    def add_more(self, status: Status) -> bool:
        is_active = np.bincount(self._active, minlength=len(self._limits)) > 0
        return self._activate(more_rows(status, self._limits, is_active, self._batch))

    def _most_violated(self) -> Array:
        """Of the rows outside the working set, at the last point. A table's column is a group."""
        excess = self._values - self._limits
        excess[self._active] = 0.0
        rows = np.flatnonzero(excess > 0)
        columns = np.searchsorted(self._column_ends, rows, "right")
        return rows[most_violated(excess[rows], self._batch, columns)]

    def _activate(self, new: Array, rows: tuple[sp.csr_array, Array] | None = None) -> bool:
        if new.size:
            self._form.add(*(rows or self._table.rows(new)))
            self._active = np.append(self._active, new)
        return bool(new.size)

    def _drop_slack_rows(self) -> None:
        form = self._form
        excess = form.matrix @ self._x - form.hi - self._limits[self._active]
        excess /= _term_sizes(form.matrix, form.sizes)
        least = min(np.sort(excess)[-BATCHES * self._batch // 2], _SLACK)
        kept = (excess >= least) & np.isfinite(excess)
        form.keep(kept)
        self._active = self._active[kept]


def _term_sizes(matrix: sp.csr_array, sizes: Array) -> Array:
    return abs(matrix) @ sizes + np.finfo(float).tiny
