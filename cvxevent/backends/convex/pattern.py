"""The solve under a pattern: a convex form, and those rows of a table that the pattern enforces.

    minimise    the form's objective
    subject to  the form's constraints
                h_i(x) <= limit_i, for each row i of the table; the limit is inf if the row is off

Few of those rows bind, so they join a working set as they are violated. A program keeps that from
one pattern to the next. Of a table that is a tree, only the rows that join are ever lowered.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Status
from cvxevent.backends.convex.attempts import Attempt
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
from cvxevent.tuning import NOISE

# `Program.resolves`: in general; on a tree; and for warm simplex solves on few variables.
_RESOLVES = 60
_RESOLVES_ON_TREE = 150
_QUICK_RESOLVES = 300
_FEW_VARIABLES = 2000
# A row may leave the working set if it is slack by this share of the size of its terms.
_SLACK = 1e-7


class AffineRows(Protocol):
    def values(self, x: Array) -> Array:
        """h(x)."""

    def rows(self, index: Array) -> tuple[sp.csr_array, Array]:
        """The rows with these rising numbers, as matrix @ x <= hi."""


@dataclass(frozen=True)
class SwitchedRows:
    """A column of the `table` is one inequality at all points, so its rows are much alike.

    `heights` has the number of rows in each column, and `width` that of the entries of x which any
    row holds. `has_fixed_coefficients` marks the columns whose rows are known to differ only in
    their constants. `are_lowered` is False for a tree.
    """

    table: AffineRows
    heights: Array
    width: int
    has_fixed_coefficients: Array | bool = False
    are_lowered: bool = True


class PatternProgram(RowGeneration):
    """With the `source` of the form, it is a `Program` for that task."""

    is_reduced = False

    def __init__(self, form: GrowingForm, rows: SwitchedRows, source: Source | None = None) -> None:
        self._form = form
        self._rows = rows
        self._source = source
        self.solver = form.solver
        is_quick = form.is_warm and len(form.sizes) <= _FEW_VARIABLES
        on_matrix = _QUICK_RESOLVES if is_quick else _RESOLVES
        self.resolves = on_matrix if rows.are_lowered else _RESOLVES_ON_TREE
        self._column_ends = np.cumsum(rows.heights)
        self._size = int(rows.heights.sum())
        self._batch = max(rows.width, LEAST_BATCH)
        self._active = np.zeros(0, dtype=int)  # The working set, in the order of the form's rows.
        self._limits = np.zeros(self._size)
        self._ceiling = math.inf
        # Of the last solve: its answer, its point, and the values of all rows there.
        self._answer = Answer("failed", "")
        self._x = np.zeros(0)
        self._values = np.zeros(self._size)

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        found = self.minimise(np.zeros(self._size) if upper is None else upper)
        outcome = found.outcome(len(self._active))
        if outcome.multipliers is not None:
            outcome.multipliers = self.of_table(outcome.multipliers)
        is_crowded = len(self._active) > BATCHES * self._batch and not self._takes_all(None)
        if found.answer.status == "solved" and is_crowded:
            self._drop_slack_rows()
        return outcome

    def minimise(
        self, limits: Array, near: Array | None = None, ceiling: float = math.inf
    ) -> Attempt:
        """The last solve on the working set. Its point, if it has one, violates no row.

        `near` is a guess of the solution. There is no point if the value reaches the `ceiling`.
        """
        self._limits = limits
        self._ceiling = ceiling
        if near is not None:
            self._form.suggest(near)
        self._activate(self._first_rows(near))
        self.generate()
        return self._form.attempt(self._answer, self._source)

    def of_table(self, of_working_set: Array) -> Array:
        """Multipliers for all the table's rows, from those for the rows that the solver had."""
        return np.bincount(self._active, of_working_set, self._size)

    def _takes_all(self, near: Array | None) -> bool:
        """A small table is not worth rounds. Nor is branching with no guess, since its point must
        meet every row whenever a limit ends it.
        """
        is_small = self._size <= BATCHES * self._batch
        return is_small or (self._form.is_mixed_integer and near is None)

    def _first_rows(self, near: Array | None) -> Array:
        """All that are on; or the tightest at the guess, with one of each column; or those that the
        last solution violates.
        """
        if self._takes_all(near):
            return np.setdiff1d(np.flatnonzero(self._limits < np.inf), self._active)
        if near is None:
            return self._worst(0.0, self._batch)
        self._values = self._rows.table.values(near)
        return self._worst(-np.inf, max(self._batch, len(self._column_ends)))

    def solve_relaxation(self) -> Status:
        """It is "solved" if there is a point, even at a solver's limit; "stopped" at the
        ceiling.
        """
        self._answer, self._x = self._form.solve(self._limits[self._active])
        if not self._answer.has_point:
            return self._answer.status
        if self._form.value(self._x) >= self._ceiling:
            self._answer = Answer("failed", "it cannot get under the ceiling")
            return "stopped"
        return "solved"

    def add_violated(self) -> bool:
        x = self._x
        self._values = self._rows.table.values(x)
        rows = self._worst(0.0, self._batch)
        if not rows.size:
            return False
        matrix, hi = self._rows.table.rows(rows)
        excess = matrix @ x - hi - self._limits[rows]
        kept = np.flatnonzero(excess > NOISE * _term_sizes(matrix, np.abs(x)))
        return self._activate(rows[kept], (matrix[kept], hi[kept]))

    def add_more(self, status: Status) -> bool:
        if status == "stopped":
            return False
        is_active = np.bincount(self._active, minlength=self._size) > 0
        return self._activate(more_rows(status, self._limits, is_active, self._batch))

    def _worst(self, least: float, count: int) -> Array:
        """Up to so many rows outside the working set, whose excess is more than `least`.

        In a column with fixed coefficients, the worst row implies the others.
        """
        with np.errstate(invalid="ignore"):
            excess = self._values - self._limits
        heights = self._rows.heights
        worst = np.fmax.reduceat(excess, self._column_ends - heights)
        implying = np.where(self._rows.has_fixed_coefficients, worst, -np.inf)
        is_implied = excess < np.repeat(implying, heights)
        excess[self._active] = -np.inf
        rows = np.flatnonzero((excess > least) & ~is_implied)
        columns = np.searchsorted(self._column_ends, rows, "right")
        return np.sort(rows[most_violated(excess[rows], count, columns)])

    def _activate(self, new: Array, rows: tuple[sp.csr_array, Array] | None = None) -> bool:
        if new.size:
            self._form.add(*(rows or self._rows.table.rows(new)))
            self._active = np.append(self._active, new)
        return bool(new.size)

    def _drop_slack_rows(self) -> None:
        """Keep the tighter half of what the working set may hold, and all that are not slack."""
        form = self._form
        excess = form.matrix @ self._x - form.hi - self._limits[self._active]
        excess /= _term_sizes(form.matrix, form.sizes)
        least = min(np.sort(excess)[-BATCHES * self._batch // 2], -_SLACK)
        kept = (excess >= least) & np.isfinite(excess)
        form.keep(kept)
        self._active = self._active[kept]


def _term_sizes(matrix: sp.csr_array, sizes: Array) -> Array:
    return abs(matrix) @ sizes + np.finfo(float).tiny
