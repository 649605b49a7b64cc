"""Compile a convex task to the standard form: by the library's own lowering if it is linear, else
by CVXPY.
"""

from dataclasses import replace
from typing import Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Task
from cvxevent.backends.compiled import Compiled, is_square
from cvxevent.backends.convex.cones import Cones
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.bounds.bound_rows import BoundRows
from cvxevent.bounds.intervals import Box, interval
from cvxevent.errors import BadValue, NotApplicable
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.linear import terms_of
from cvxevent.expressions.point import Point
from cvxevent.expressions.private import ConicData
from cvxevent.expressions.tall import compressed
from cvxevent.expressions.trees import flat


class Source(Protocol):
    """A task's standard form, whose last rows are the switched ones, and the way back to the
    task.
    """

    form: StandardForm
    layout: Layout  # Of the variables that have columns of their own in the form.

    def point(self, x: Array) -> Point:
        """The values of the task's variables at x."""

    def duals(self, answer: Answer, reduced_costs: Array) -> dict[int, Array]:
        """The multipliers of the task's constraints, by id, from an answer to the form with perhaps
        more rows.
        """


def compile_convex(task: Task, kind: str) -> Source:
    """`kind` is the task's `problem_class`."""
    is_plain = kind in ("LP", "MILP") or (kind == "QP" and _squares_only_variables(task.objective))
    return (is_plain and compile_directly(task)) or ConicSource(task)


def _squares_only_variables(objective: cp.Expression) -> bool:
    """Squares of longer expressions get columns of their own from CVXPY, since to multiply them out
    loses digits.
    """
    return all(
        isinstance(term.args[0], cp.Variable) for term in terms_of(objective) if is_square(term)
    )


def compile_directly(task: Task) -> "MatrixSource | None":
    """None unless it is linear but for squares in the objective, once piecewise-linear atoms have
    their epigraphs.
    """
    try:
        compiled = Compiled(task, keep_sums=False)
    except NotApplicable:
        return None
    source = MatrixSource(compiled) if compiled.n else None
    return source if source and source.is_whole else None


def finished(form: StandardForm, task: Task, layout: Layout) -> StandardForm:
    """With what the task says of its variables: sizes, fixed values and indicators."""
    sizes = form.sizes.copy()
    lb = form.lb.copy()
    ub = form.ub.copy()
    integer = form.integer.copy()
    for variable in layout.variables:
        key = id(variable)
        span = layout.span(variable)
        sizes[span] = task.sizes.get(key, np.nan)
        if key in task.fixed:
            whole = span.start + np.flatnonzero(integer[span])
            lb[whole] = ub[whole] = np.ravel(task.fixed[key], order="F")[integer[span]]
            integer[span] = False
    pairs = [
        np.c_[np.r_[layout.span(on)], np.r_[layout.span(slack)]] for on, slack in task.indicators
    ]
    return replace(
        form,
        sizes=sizes,
        lb=lb,
        ub=ub,
        integer=integer,
        indicators=np.vstack([form.indicators, *pairs]),
    )


def with_term_columns(compiled: Compiled, box: Box) -> StandardForm:
    """A nonconvex task's relaxation: each nonlinear term is a column, within its range over the
    box.
    """
    c = compiled
    columns = compiled.variables + compiled.nonlinear
    ranges = [interval(column, box) for column in columns]
    lb, ub = (joined([ends[i] for ends in ranges]) for i in (0, 1))
    lb[: c.n] = np.maximum(lb[: c.n], c.lb)
    ub[: c.n] = np.minimum(ub[: c.n], c.ub)
    integer = np.pad(c.integer, (0, len(lb) - c.n))
    form = StandardForm(
        c.cost, c.constant, c.matrix, c.lo, c.hi, lb, ub, integer, np.full(len(lb), np.nan)
    )
    return finished(form, c.task, c.layout)


class MatrixSource:
    """The form leaves out nonlinear terms other than squares in the objective.

    It `is_whole` if there are none.
    """

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = c = compiled
        hessian, cost, constant = c.quadratic_split()
        matrix = c.matrix[:, : c.n] if c.nonlinear else c.matrix
        self.is_whole = matrix.nnz == c.matrix.nnz and not cost[c.n :].any()
        form = StandardForm(
            cost[: c.n], constant, matrix, c.lo, c.hi, c.lb, c.ub, c.integer, np.full(c.n, np.nan)
        )
        form = replace(form, hessian=hessian if hessian.nnz else None)
        self.layout = c.columns
        self.form = finished(form, c.task, self.layout)

    def point(self, x: Array) -> Point:
        return self.compiled.point(x)

    def duals(self, answer: Answer, reduced_costs: Array) -> dict[int, Array]:
        assert answer.of_rows is not None
        of_rows = np.pad(answer.of_rows[: self.compiled.n_fixed], (0, self.compiled.n_switched))
        return self.compiled.duals(of_rows, -reduced_costs)


class ConicSource:
    """If it `is_parametric`, `refresh` takes new values of the Parameters without compiling
    again.
    """

    def __init__(self, task: Task, is_parametric: bool = False) -> None:
        # Each switched row is set against a variable of its own, by which it is found again.
        marks = [cp.Variable(expr.size) for expr in task.switched]
        rows = [flat(expr) <= mark for expr, mark in zip(task.switched, marks, strict=True)]
        # CVXPY compiles nothing for a problem without variables.
        spare = 0 if task.variables else cp.Variable(bounds=[0, 0])
        goal = task.objective + spare
        rules = [*task.constraints, *rows]
        if not is_parametric:
            goal, *rules = map(compressed, (goal, *rules))
        problem = cp.Problem(cp.Minimize(goal), rules)
        self._data = ConicData(problem, is_parametric)
        self.task = task
        self._marks = marks
        self.variables = task.variables
        self._read_matrices()
        self._read_vectors()

    def refresh(self) -> None:
        a = self._data.a
        p = self._data.p
        self._data.refresh()
        self._data.a.eliminate_zeros()
        if not (_are_equal(a, self._data.a) and _are_equal(p, self._data.p)):
            self._read_matrices()
        self._read_vectors()

    def _read_matrices(self) -> None:
        data = self._data
        marks = self._marks
        data.a.eliminate_zeros()
        n = len(data.c)
        height = data.n_equalities + data.n_inequalities
        marked = np.concatenate(
            [np.zeros(0, dtype=int)] + [np.r_[data.span(mark)] for mark in marks]
        )
        switched = sp.csc_array(data.a)[:, marked].indices if marks else marked
        self._n_switched = len(switched)
        self._columns = np.delete(np.arange(n), marked)
        self._order = np.append(np.delete(np.arange(height), switched), switched)
        a = sp.csr_array(data.a[:, self._columns]) if marks else data.a
        has_cones = a.shape[0] > height
        self._linear_rows = a[self._order] if marks or has_cones else a
        self._cone_rows = -a[height:] if has_cones else None
        self._kept_rows: sp.csr_array | None = None
        self._hessian = None
        if data.p is not None and data.p.nnz:
            hessian = sp.csr_array(data.p[self._columns][:, self._columns]) if marks else data.p
            self._hessian = (hessian + hessian.T) / 2
        placed = [(v, span.start) for v in self.variables if (span := data.span(v)) is not None]
        starts = np.searchsorted(self._columns, [start for _, start in placed]).tolist()
        self.layout = Layout([variable for variable, _ in placed], starts, len(self._columns))

    def _read_vectors(self) -> None:
        data = self._data
        height = len(self._order)
        if np.isnan(data.b).any() or not (
            np.isfinite(data.a.data).all() and np.isfinite(data.c).all()
        ):
            raise BadValue("The model's data holds NaN or inf. Check its constants and Parameters.")
        hi = data.b[self._order]
        lo = np.where(self._order < data.n_equalities, hi, -np.inf)
        binary = data.binary[self._columns]
        integer = (data.binary | data.integer)[self._columns]
        lb = np.where(binary, 0.0, -np.inf)
        ub = np.where(binary, 1.0, np.inf)
        self._bound_rows = BoundRows(
            self._linear_rows, (lo, hi), height - self._n_switched, lb, ub, integer
        )
        kept = self._bound_rows.kept
        if self._kept_rows is None:
            self._kept_rows = self._linear_rows[kept]
        form = StandardForm(
            cost=data.c[self._columns],
            constant=data.constant,
            matrix=self._kept_rows,
            lo=lo[kept],
            hi=hi[kept],
            lb=lb,
            ub=ub,
            integer=integer,
            sizes=np.full(len(lb), np.nan),
            hessian=self._hessian,
            cones=None
            if self._cone_rows is None
            else Cones(self._cone_rows, data.b[height:], *data.cones),
        )
        self.form = finished(form, self.task, self.layout)

    def _spread(self, x: Array) -> Array:
        full = np.zeros(len(self._data.c))
        full[self._columns] = (
            np.clip(np.where(self.form.integer, np.round(x), x), self.form.lb, self.form.ub) + 0.0
        )
        return full

    def point(self, x: Array) -> Point:
        are_placed = len(self.layout.terms) == len(self.variables)
        if are_placed and not any(map(is_structured, self.variables)):
            return self.layout.point(self._spread(x)[self._columns])
        values = self._data.invert(self._spread(x), None)[0]
        return Point((variable, values[variable.id]) for variable in self.variables)

    def duals(self, answer: Answer, reduced_costs: Array) -> dict[int, Array]:
        assert answer.of_rows is not None
        of_rows = np.zeros(len(self._order))
        own = np.pad(answer.of_rows[: len(self.form.hi) - self._n_switched], (0, self._n_switched))
        of_rows[self._order] = self._bound_rows.multipliers(own, -reduced_costs)
        return self._data.invert(self._spread(answer.x), np.append(of_rows, answer.of_cones))[1]


def _are_equal(a: sp.csr_array | None, b: sp.csr_array | None) -> bool:
    if a is None or b is None:
        return a is b
    return all(
        np.array_equal(getattr(a, part), getattr(b, part)) for part in ("data", "indices", "indptr")
    )
