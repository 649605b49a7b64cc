"""Compile a convex task to the standard form: by the library's own lowering if it is linear, else by CVXPY."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Shelf, Task
from cvxevent.backends.bound_rows import BoundRows
from cvxevent.backends.compiled import Compiled, values_hidden
from cvxevent.backends.convex.cones import Cones
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.errors import BadValue, NotApplicable
from cvxevent.expressions.leaves import STRUCTURED
from cvxevent.expressions.private import ConicData
from cvxevent.expressions.trees import flat, selection, sides


class Source(Protocol):
    """A task's standard form, whose last rows are the switched ones, and the way back to the task."""

    form: StandardForm
    variables: list[cp.Variable]
    spans: dict[int, slice]  # The columns of each variable that has its own, by id().

    def load(self, x: Array) -> None:
        """Give the task's variables the values x."""

    def duals(self, answer: Answer, form: StandardForm) -> dict[int, Array]:
        """The multipliers of the task's constraints, by id, from an answer to the form with perhaps more rows."""


def compile_convex(task: Task, is_linear: bool) -> Source:
    compiled = compile_linear(task) if is_linear else None
    if compiled is not None:
        return MatrixSource(compiled)
    return (None if task.shelf is None else LayeredSource.of(task, task.shelf)) or ConicSource(task)


def compile_linear(task: Task) -> Compiled | None:
    """The task as matrices, if it is linear once piecewise-linear atoms have their epigraphs."""
    try:
        compiled = Compiled(task)
    except NotApplicable:
        return None
    return compiled if compiled.n and not compiled.nonlinear else None


def _finished(form: StandardForm, task: Task, spans: dict[int, slice]) -> StandardForm:
    """With what the task says of its variables, whose columns are `spans`: sizes, fixed values and indicators."""
    sizes, lb, ub, integer = form.sizes.copy(), form.lb.copy(), form.ub.copy(), form.integer.copy()
    for key, span in spans.items():
        sizes[span] = task.sizes.get(key, np.nan)
        if key in task.fixed:
            whole = span.start + np.flatnonzero(integer[span])
            lb[whole] = ub[whole] = np.ravel(task.fixed[key], order="F")[integer[span]]
            integer[span] = False
    pairs = [np.c_[np.r_[spans[id(on)]], np.r_[spans[id(slack)]]] for on, slack in task.indicators]
    return replace(form, sizes=sizes, lb=lb, ub=ub, integer=integer, indicators=np.vstack([form.indicators, *pairs]))


class MatrixSource:
    """A task whose only nonlinear terms are squares in its objective."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = c = compiled
        hessian, cost, constant = c.quadratic_split()
        matrix = c.matrix[:, : c.n] if c.nonlinear else c.matrix
        form = StandardForm(cost[: c.n], constant, matrix, c.lo, c.hi, c.lb, c.ub, c.integer, np.full(c.n, np.nan))
        form = replace(form, hessian=hessian if hessian.nnz else None)
        self.variables = c.variables
        self.spans = {id(v): c.layout.span(v) for v in c.variables}
        self.form = _finished(form, c.task, self.spans)

    def load(self, x: Array) -> None:
        self.compiled.load(x)

    def duals(self, answer: Answer, form: StandardForm) -> dict[int, Array]:
        assert answer.of_rows is not None
        of_rows = np.pad(answer.of_rows[: self.compiled.n_fixed], (0, self.compiled.n_switched))
        return self.compiled.duals(of_rows, -form.reduced_costs(answer))


class ConicSource:
    """If it `is_parametric`, `refresh` takes new values of the Parameters without compiling again."""

    def __init__(self, task: Task, is_parametric: bool = False) -> None:
        # Each switched row is set against a variable of its own, by which it is found again.
        marks = [cp.Variable(expr.size) for expr in task.switched]
        rows = [flat(expr) <= mark for expr, mark in zip(task.switched, marks, strict=True)]
        spare = cp.Variable(bounds=[0, 0])  # CVXPY compiles nothing for a problem without variables.
        problem = cp.Problem(cp.Minimize(task.objective + spare), [*task.constraints, *rows])
        with values_hidden(task.variables):
            self._data = ConicData(problem, is_parametric)
        self._task, self._marks, self.variables = task, marks, task.variables
        self._read()

    def refresh(self) -> None:
        self._data.refresh()
        self._read()

    def resize(self, sizes: Mapping[int, Array]) -> None:
        if sizes is not self._task.sizes:
            self._task = replace(self._task, sizes=sizes)
            self._read()

    def _read(self) -> None:
        data, task, marks = self._data, self._task, self._marks
        if np.isnan(data.b).any() or not (np.isfinite(data.a.data).all() and np.isfinite(data.c).all()):
            raise BadValue("The model's data holds NaN or inf. Check its constants and Parameters.")
        n, height = len(data.c), data.n_equalities + data.n_inequalities
        marked = np.concatenate([np.zeros(0, dtype=int)] + [np.r_[data.span(mark)] for mark in marks])
        switched = sp.csc_array(data.a)[:, marked].indices if marks else marked
        self._n_switched = len(switched)
        self._columns = np.delete(np.arange(n), marked)
        self._order = np.append(np.delete(np.arange(height), switched), switched)
        a = sp.csr_array(data.a[:, self._columns]) if marks else data.a
        a.eliminate_zeros()
        matrix, hi = a[self._order] if marks or a.shape[0] > height else a, data.b[self._order]
        lo = np.where(self._order < data.n_equalities, hi, -np.inf)
        binary, integer = data.binary[self._columns], (data.binary | data.integer)[self._columns]
        lb, ub = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
        self._bound_rows = BoundRows(matrix, (lo, hi), height - len(switched), lb, ub, integer)
        kept, cones = self._bound_rows.kept, None
        if a.shape[0] > height:
            cones = Cones(-a[height:], data.b[height:], *data.cones)
        hessian = None if data.p is None or not data.p.nnz else data.p
        if hessian is not None and marks:
            hessian = sp.csr_array(hessian[self._columns][:, self._columns])
        form = StandardForm(
            data.c[self._columns], data.constant, matrix[kept], lo[kept], hi[kept], lb, ub, integer,
            np.full(len(lb), np.nan), None if hessian is None else (hessian + hessian.T) / 2, cones,
        )  # fmt: skip
        self.spans = {
            id(v): slice(*np.searchsorted(self._columns, [span.start, span.stop]).tolist())
            for v in self.variables
            if (span := data.span(v)) is not None
        }
        self.form = _finished(form, task, self.spans)

    def _spread(self, x: Array) -> Array:
        full = np.zeros(len(self._data.c))
        full[self._columns] = np.clip(np.where(self.form.integer, np.round(x), x), self.form.lb, self.form.ub) + 0.0
        return full

    def load(self, x: Array) -> None:
        values = self._data.invert(self._spread(x), None)[0]
        for variable in self.variables:
            variable.save_value(values[variable.id])

    def duals(self, answer: Answer, form: StandardForm) -> dict[int, Array]:
        return self.duals_from(answer, -form.reduced_costs(answer))

    def duals_from(self, answer: Answer, of_bounds: Array) -> dict[int, Array]:
        assert answer.of_rows is not None
        of_rows = np.zeros(len(self._order))
        own = np.pad(answer.of_rows[: len(self.form.hi) - self._n_switched], (0, self._n_switched))
        of_rows[self._order] = self._bound_rows.multipliers(own, of_bounds)
        return self._data.invert(self._spread(answer.x), np.append(of_rows, answer.of_cones))[1]


class LayeredSource:
    """A task's curved part, which CVXPY compiles once for all values of the Parameters, under its linear rows.

    Those differ from one solve to the next, as each M and each pattern does, and need no compiler.
    """

    def __init__(self, task: Task, core: ConicSource, rows: Compiled) -> None:
        self._core, self._rows, self._inner = core, rows, (inner := core.form)
        self.variables, self.spans, n = task.variables, dict(core.spans), inner.n
        for variable in rows.variables:
            if id(variable) not in self.spans:
                self.spans[id(variable)], n = slice(n, n + variable.size), n + variable.size
        self._columns = columns = np.concatenate([np.r_[self.spans[id(v)]] for v in rows.variables])
        form = inner.widened(n)
        form.lb[columns], form.ub[columns] = (
            np.maximum(form.lb[columns], rows.lb),
            np.minimum(form.ub[columns], rows.ub),
        )
        form.integer[columns] |= rows.integer
        matrix = sp.vstack([form.matrix, rows.matrix @ selection(columns, n)], format="csr")
        form = replace(form, matrix=matrix, lo=np.append(form.lo, rows.lo), hi=np.append(form.hi, rows.hi))
        self.form = _finished(form, task, self.spans)

    @staticmethod
    def of(task: Task, shelf: Shelf) -> "LayeredSource | None":
        """None unless all that is curved in the task is the user's own, and DPP."""
        is_flat = [sides(c) is not None and all(arg.is_affine() for arg in c.args) for c in task.constraints]
        curved = [c for c, flat_ in zip(task.constraints, is_flat, strict=True) if not flat_]
        if not shelf.lasts(task.objective, *curved) or not all(expr.is_pwl() for expr in task.switched):
            return None
        if any(v.attributes[name] for v in task.variables for name in STRUCTURED):
            return None
        rest = Task(cp.Constant(0.0), list(compress(task.constraints, is_flat)), task.switched)
        if (rows := compile_linear(rest)) is None:
            return None
        if (key := ("curved", id(task.objective), *map(id, curved))) not in shelf.items:
            core = Task(task.objective, curved)
            shelf.items[key] = ConicSource(core, is_parametric=True) if core.as_problem().is_dpp() else None
        elif shelf.items[key] is not None:
            shelf.items[key].refresh()
        source = shelf.items[key]
        return LayeredSource(task, source, rows) if source and len(source.spans) == len(source.variables) else None

    def load(self, x: Array) -> None:
        x = np.clip(x, self.form.lb, self.form.ub)
        self._core.load(x[: self._inner.n])
        self._rows.load(x[self._columns])

    def duals(self, answer: Answer, form: StandardForm) -> dict[int, Array]:
        assert answer.of_rows is not None
        rows, columns, (height, n) = self._rows, self._columns, self._inner.matrix.shape
        of_bounds = -form.reduced_costs(answer)
        # A bound's multiplier goes to the layer that set it.
        is_theirs = np.where(of_bounds[columns] > 0, rows.ub <= form.ub[columns], rows.lb >= form.lb[columns])
        theirs = np.where(is_theirs, of_bounds[columns], 0.0)
        of_bounds[columns] -= theirs
        own = self._core.duals_from(replace(answer, x=answer.x[:n]), of_bounds[:n])
        return own | rows.duals(np.pad(answer.of_rows[height : height + rows.n_fixed], (0, rows.n_switched)), theirs)
