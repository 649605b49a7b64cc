"""A convex task whose switched rows join as they are violated.

Very many are evaluated, and not compiled.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings, Status, Task
from cvxevent.backends.convex.attempts import Attempt, default_solver, rule_for, run_solver
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.scaling import Scaled, scale
from cvxevent.backends.working_set import BATCHES, LEAST_BATCH, generate_rows, ranks_in_groups
from cvxevent.errors import BadValue
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import evaluate, flat, selection, show, variables_of

# Up to this many columns, a warm simplex solve is several times cheaper than the search's other
# work.
_FEW_COLUMNS = 2000
# Relative to the size of a row's terms.
_VIOLATED = 1e-9
_SLACK = -1e-7
# From so many entries, and so many rows for each variable, rows are evaluated and not compiled.
_LAZY_ENTRIES = 200_000
_LAZY_ROWS_PER_VARIABLE = 10


def can_be_lazy(exprs: Sequence[cp.Expression]) -> bool:
    if not all(expr.is_affine() for expr in exprs):
        return False
    is_plain = not any(map(is_structured, variables_of(*exprs)))
    return is_plain and all(Rows(expr).is_linear for expr in exprs)


def should_be_lazy(exprs: Sequence[cp.Expression]) -> bool:
    count = sum(expr.size for expr in exprs)
    width = sum(variable.size for variable in variables_of(*exprs))
    if (
        count * width < _LAZY_ENTRIES
        or count < _LAZY_ROWS_PER_VARIABLE * width
        or not can_be_lazy(exprs)
    ):
        return False
    return sum(Rows(expr).entries() for expr in exprs) > _LAZY_ENTRIES


def without_switched(task: Task) -> Task:
    """The rest of the task, with a column for every variable all the same."""
    rest = replace(task, switched=())
    present = set(map(id, rest.variables))
    idle = [0 * cp.sum(variable) for variable in task.variables if id(variable) not in present]
    return replace(rest, objective=sum(idle, task.objective))


class LazyRows:
    """Affine expressions as rows matrix @ x <= hi over the columns of a source's form."""

    def __init__(self, exprs: Sequence[cp.Expression], source: Source) -> None:
        self._rows = [Rows(expr) for expr in exprs]
        self._source = source
        self._variables = variables_of(*exprs)
        self._starts = np.cumsum([0] + [expr.size for expr in exprs])
        self.size = int(self._starts[-1])

    def values(self, x: Array) -> Array:
        known = {
            id(v): x[self._source.spans[id(v)]].reshape(v.shape, order="F") for v in self._variables
        }
        tables = [evaluate(rows.expr, known).ravel(order="F") for rows in self._rows]
        for rows, table in zip(self._rows, tables, strict=True):
            if np.isnan(table).any():
                raise BadValue(
                    f"The data of `{show(rows.expr)}` holds NaN or inf. Check its constants and "
                    "Parameters."
                )
        return np.concatenate(tables)

    def fixed_columns(self) -> Array:
        return np.concatenate([rows.fixed_columns() for rows in self._rows])

    def expression(self, matrix: sp.csr_array) -> cp.Expression:
        """matrix @ x, for rows that came from here, in the task's variables."""
        return sum(
            (matrix[:, self._source.spans[id(v)]] @ flat(v) for v in self._variables),
            cp.Constant(0.0),
        )

    def picked(self, index: Array) -> tuple[sp.csr_array, Array]:
        return self.weighted(selection(index, self.size))

    def weighted(self, weights: sp.csr_array) -> tuple[sp.csr_array, Array]:
        matrix = sp.csr_array((weights.shape[0], self._source.form.n))
        offset = np.zeros(weights.shape[0])
        for part in np.unique(np.searchsorted(self._starts, weights.indices, "right") - 1):
            form = self._rows[part].weighted(
                weights[:, self._starts[part] : self._starts[part + 1]]
            )
            offset += form.offset
            for key, m in form.parts.items():
                matrix += sp.csr_array(
                    (m.data, m.indices + self._source.spans[key].start, m.indptr), matrix.shape
                )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix, -offset


class MatrixRows:
    """The same for rows that are compiled."""

    def __init__(self, matrix: sp.csr_array, hi: Array) -> None:
        self._matrix = matrix
        self._hi = hi

    def values(self, x: Array) -> Array:
        return self._matrix @ x - self._hi

    def picked(self, index: Array) -> tuple[sp.csr_array, Array]:
        return self._matrix[index], self._hi[index]


class GrowingForm:
    """A scaled form that gains and loses rows between solves. On HiGHS it keeps its basis."""

    def __init__(
        self, source: Source, solver: str | None, settings: Settings, n_left_out: int = 0
    ) -> None:
        """The last `n_left_out` rows of the source only have a say in the scaling."""
        self._source = source
        self._settings = settings
        self.solver = solver or ("HIGHS" if source.form.is_linear else default_solver(source.form))
        self._rule = rule_for(source.form, self.solver)
        whole = scale(source.form, self._rule)
        kept = slice(len(source.form.hi) - n_left_out)
        forms = whole.original.only_rows(kept), whole.form.only_rows(kept)
        self._base = base = Scaled(*forms, whole.columns, whole.rows[kept], whole.cone_maps)
        is_simplex = (
            self.solver == "HIGHS" and base.form.is_linear and not base.form.is_mixed_integer
        )
        self._highs = Highs.of(base.form, settings) if is_simplex else None
        self._first = len(base.rows)
        self.sizes = base.form.sizes * base.columns
        self.matrix, self._scaled = (sp.csr_array((0, base.form.n)) for _ in range(2))
        self.hi = np.zeros(0)
        self._factors = np.zeros(0)

    def add(self, matrix: sp.csr_array, hi: Array) -> None:
        scaled, factors = self._base.further_rows(matrix, self._rule)
        self.matrix = sp.vstack([self.matrix, matrix], format="csr")
        self._scaled = sp.vstack([self._scaled, scaled], format="csr")
        self.hi = np.append(self.hi, hi)
        self._factors = np.append(self._factors, factors)
        if self._highs is not None:
            self._highs.add_rows(scaled, hi * factors)

    def keep(self, kept: Array) -> None:
        if self._highs is not None:
            self._highs.delete_rows(self._first + np.flatnonzero(~kept))
        rows = np.flatnonzero(kept)
        self.matrix = self.matrix[rows]
        self._scaled = self._scaled[rows]
        self.hi = self.hi[rows]
        self._factors = self._factors[rows]

    def solve(self, upper: Array | float = 0.0) -> tuple[Answer, Array]:
        """With `upper` added to the rows' limits: the scaled answer, and its point in the
        original's terms.
        """
        self._limits = self.hi + upper
        if self._highs is None:
            form = self._base.form.with_rows(self._scaled, self._limits * self._factors)
            answer = run_solver(form, self.solver, self._settings)
        else:
            self._highs.limit_rows(
                self._first + np.arange(len(self.hi)), -np.inf, self._limits * self._factors
            )
            answer = self._highs.solve()
        return answer, answer.x * self._base.columns if answer.has_point else answer.x

    def attempt(self, answer: Answer) -> Attempt:
        """The last solve, as evidence."""
        base = self._base
        factors = self._factors
        original = base.original.with_rows(self.matrix, self._limits)
        form = base.form.with_rows(self._scaled, self._limits * factors)
        scaled = replace(base, original=original, form=form, rows=np.append(base.rows, factors))
        return Attempt(scaled, answer, self.solver, self._source)


class LazyProgram:
    """Its active set has the switched rows that have mattered lately.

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
        self._rows = (
            MatrixRows(whole.matrix[-count:], whole.hi[-count:])
            if compiled
            else LazyRows(switched, source)
        )
        self._form = GrowingForm(source, solver, settings, count * compiled)
        self._active = np.zeros(0, dtype=int)
        self.solver = self._form.solver
        self.resolves = (300 if whole.n <= _FEW_COLUMNS else 60) if compiled else 150
        self._batch = max(min(whole.n, sum(v.size for v in variables_of(*switched))), LEAST_BATCH)
        lengths = [(expr.shape or (1,))[0] for expr in switched]
        heights = [np.full(e.size // n, n) for e, n in zip(switched, lengths, strict=True)]
        self._column_ends = np.cumsum(np.concatenate(heights))
        self._last = np.zeros(count)
        if compiled and count <= BATCHES * max(whole.n, LEAST_BATCH):
            self._batch = count
            self._activate(np.arange(count))

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        form = self._form
        limits = np.zeros(len(self._last)) if upper is None else upper
        answer = Answer("failed", "")
        x = np.zeros(0)

        def solve(new: Array) -> Status:
            nonlocal answer, x
            self._activate(np.setdiff1d(new, self._active))
            answer, x = form.solve(limits[self._active])
            return answer.status

        def violated() -> Array:
            self._last = self._rows.values(x)
            new = self._most_violated(self._last - limits)
            if new.size:
                matrix, hi = self._rows.picked(new)
                kept = np.flatnonzero(
                    matrix @ x - hi - limits[new] > _VIOLATED * _term_sizes(matrix, np.abs(x))
                )
                new = new[kept]
                self._activate(new, (matrix[kept], hi[kept]))
            return new

        # What the last point violates may well matter again.
        self._activate(self._most_violated(self._last - limits))
        generate_rows(
            solve,
            violated,
            limits,
            np.bincount(self._active, minlength=len(limits)) > 0,
            self._batch,
        )
        outcome = form.attempt(answer).outcome(len(self._active))
        if outcome.multipliers is not None:
            outcome.multipliers = np.bincount(self._active, outcome.multipliers, len(limits))
        if answer.status == "solved" and len(self._active) > BATCHES * self._batch:
            excess = (form.matrix @ x - form.hi - limits[self._active]) / _term_sizes(
                form.matrix, form.sizes
            )
            kept = excess >= min(np.sort(excess)[-BATCHES * self._batch // 2], _SLACK)
            kept = kept & np.isfinite(excess)
            form.keep(kept)
            self._active = self._active[kept]
        return outcome

    def _most_violated(self, excess: Array) -> Array:
        """The worst row of each column first, since its other rows are much alike; then the next
        worst.
        """
        excess[self._active] = 0.0
        rows = np.flatnonzero(excess > 0)
        ranks = ranks_in_groups(excess[rows], np.searchsorted(self._column_ends, rows, "right"))
        return rows[np.lexsort((-excess[rows], ranks))[: self._batch]]

    def _activate(self, new: Array, rows: tuple[sp.csr_array, Array] | None = None) -> None:
        if new.size:
            self._form.add(*(rows or self._rows.picked(new)))
            self._active = np.append(self._active, new)


def _term_sizes(matrix: sp.csr_array, sizes: Array) -> Array:
    return abs(matrix) @ sizes + np.finfo(float).tiny
