"""Find design variables and identical per-point blocks in the compiled model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.proof.doubts import doubt
from cvxevent.arrays import Array
from cvxevent.backends.base import Task
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.compile import MatrixSource, compile_linear
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.lazy import should_be_lazy
from cvxevent.backends.convex.scaling import SIMPLEX, Scaled, scale
from cvxevent.bounds.intervals import linear_range
from cvxevent.events.circuit import Circuit
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.linear import before_work_on, entry_rows

# The largest ratio between two scaled coefficients of a point's rows.
_WIDEST = 1e7
# The points' blocks are compared this many nonzeros at a time.
_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class TwoStage:
    """Point k has variables y in [lb[k], ub[k]] and rows lo[k] <= own @ y + shared @ z <= hi[k].

    The last rows of a block are the circuit's; z are the design variables. All is in scaled units.
    """

    source: MatrixSource
    scaled: Scaled
    circuit: Circuit
    design: Array  # Columns.
    design_rows: Array  # The rows that hold design variables only.
    rows: Array  # N × rows of a point.
    columns: Array  # N × variables of a point.
    own: sp.csr_array
    shared: sp.csr_array
    lo: Array
    hi: Array
    lb: Array
    ub: Array

    @property
    def form(self) -> StandardForm:
        return self.scaled.form

    @property
    def event_rows(self) -> slice:
        return slice(self.own.shape[0] - self.circuit.n_rows, None)

    @cached_property
    def m(self) -> Array:
        """The most by which each event row can be violated at each point."""
        rows, form = self.event_rows, self.form
        by_design = linear_range(self.shared[rows], form.lb[self.design], form.ub[self.design])[1]
        most, hi = linear_range(self.own[rows], self.lb.T, self.ub.T)[1].T + by_design, self.hi[:, rows]
        return np.maximum(np.where(np.isposinf(hi), 0.0, most) - hi, 0.0)

    def joined(self, z: Array, y: Array) -> Array:
        x = np.zeros(self.form.n)
        x[self.design], x[self.columns] = z, y
        return x

    def load(self, z: Array, y: Array) -> None:
        self.source.load(self.joined(z, y) * self.scaled.columns)


def find_structure(model: Model) -> TwoStage | str:
    """The structure, or the reason why there is none."""
    if len(model.requirements) != 1:
        return "the model does not have exactly one event"
    if model.has_variable_level:
        return "alpha is a variable"
    if model.has_own_rows:
        return "big-M has tighter rows for its run lengths or variable counts"
    if model.nonconvexity:
        return model.nonconvexity
    if should_be_lazy(model.rows):
        return "its rows are too many to compile"
    return two_stage(model.task(switched=model.rows), model.requirements[0])


def two_stage(task: Task, requirement: Requirement) -> TwoStage | str:
    """The structure of a task whose switched rows are the circuit's."""
    if requirement.circuit.size == 1:
        return "the domain has a single point"
    if not task.as_problem().is_lp() or (compiled := compile_linear(task)) is None:
        return "the model is not linear"
    return _staged(compiled, requirement)


def _staged(compiled: Compiled, requirement: Requirement) -> TwoStage | str:
    circuit, size = requirement.circuit, requirement.circuit.size
    point_of_column, point_of_row = _points(compiled, requirement)
    local = point_of_column >= 0
    for flagged, what in ((compiled.integer, "is an integer"), (compiled.cost != 0, "has a cost")):
        for variable in compiled.variables if (local & flagged).any() else ():
            if (local & flagged)[compiled.layout.span(variable)].any():
                known = any(variable is v for v in compiled.task.variables)
                return f"the per-point variable `{variable.name()}` {what}" if known else f"a per-point quantity {what}"
    rows, columns = by_point(point_of_row, size), by_point(point_of_column, size)
    if rows is None or columns is None:
        return "the points do not all have the same constraints"
    before_work_on(compiled.matrix)
    design, source = np.flatnonzero(~local), MatrixSource(compiled)
    scaled = scale(source.form, SIMPLEX, alike=(rows, columns))
    form = scaled.form
    first, width = form.matrix[rows[0]], columns.shape[1]
    first_own, first_shared = first[:, columns[0]], first[:, design]

    def are_like_the_first(points: Array) -> bool:
        blocks, count = form.matrix[rows[points].ravel()], len(points)
        own, shared = blocks[:, columns[points].ravel()], blocks[:, design]
        return is_repeated(own, first_own, count, width) and is_repeated(shared, first_shared, count, 0)

    if not all(map(are_like_the_first, np.array_split(np.arange(size), min(size, 1 + form.matrix.nnz // _AT_ONCE)))):
        coupled = any(
            requirement.point_of(v) is not None and not local[compiled.layout.span(v)].any() for v in compiled.variables
        )
        return "constraints couple the points" if coupled else "the coefficients vary by point"
    entries = np.abs(np.append(first_own.data, first_shared.data))
    if doubt(form, np.inf, 0.0) or entries.max(initial=0.0) > _WIDEST * entries.min(initial=np.inf):
        return "its coefficients are too far apart for cuts to be accurate"
    return TwoStage(
        source, scaled, circuit, design, np.flatnonzero(point_of_row < 0), rows, columns, first_own, first_shared,
        form.lo[rows], form.hi[rows], form.lb[columns], form.ub[columns],
    )  # fmt: skip


def _points(compiled: Compiled, requirement: Requirement) -> tuple[Array, Array]:
    """The point that each column and each row belongs to, or -1.

    A variable with one row per point is per-point unless it ties two points together.
    """
    variables, matrix, size = compiled.variables, compiled.matrix, requirement.domain.size
    owner = np.repeat(np.arange(len(variables)), [variable.size for variable in variables])
    point = np.concatenate(
        [np.resize(-1 if (rows := requirement.point_of(v)) is None else rows, v.size) for v in variables]
    )
    given = np.append(np.full(compiled.n_fixed, -1), np.arange(compiled.n_switched) % size)
    rows = entry_rows(matrix)
    while True:
        local = point[matrix.indices] >= 0
        row, column = rows[local], matrix.indices[local]
        before_work_on(matrix)
        of_row = given.copy()
        of_row[row] = np.where(given[row] >= 0, given[row], point[column])
        clashes = point[column] != of_row[row]
        if not clashes.any():
            return point, of_row
        # The smallest suspect goes first: a design variable whose length happens to be N.
        suspects = np.unique(owner[column[clashes & (given[row] >= 0)]])
        if not suspects.size:
            suspects = np.unique(owner[column[np.isin(row, row[clashes])]])
        point[owner == min(suspects, key=lambda index: variables[index].size)] = -1


def by_point(point: Array, size: int) -> Array | None:
    """The indices that belong to each point, one row per point; None if their counts differ."""
    index = np.flatnonzero(point >= 0)
    if np.ptp(np.bincount(point[index], minlength=size)):
        return None
    return index[np.argsort(point[index], kind="stable")].reshape(size, -1)


def is_repeated(blocks: sp.csr_array, first: sp.csr_array, size: int, shift: int) -> bool:
    """Whether `blocks` is `first`, `size` times over, each copy moved `shift` columns to the right."""
    blocks.sort_indices()
    first.sort_indices()
    return (
        blocks.nnz == size * first.nnz
        and bool((np.diff(blocks.indptr).reshape(size, -1) == np.diff(first.indptr)).all())
        and bool((blocks.indices.reshape(size, -1) == first.indices + shift * np.arange(size)[:, None]).all())
        and bool((blocks.data.reshape(size, -1) == first.data).all())
    )
