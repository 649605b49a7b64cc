"""A convex model as one scaled form, beside the rows of its events."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.arrays import Array
from cvxevent.backends.choice import compile_convex, problem_class
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.lazy import LazyRows, should_be_lazy, without_switched
from cvxevent.backends.convex.scaling import CURVED, SIMPLEX, scale
from cvxevent.expressions.rows import alike_at_all_points


class CompiledModel:
    """`form` has the objective and the ordinary constraints. Nothing here depends on alpha.

    The events' rows are numbered through, each requirement's N × n_rows table in column-major order.
    Points x are in scaled units, and the rows' values in the user's.
    """

    def __init__(self, model: Model) -> None:
        task = model.task(switched=model.rows)
        is_linear = problem_class(task.as_problem()) in ("LP", "MILP")
        self.is_lazy = should_be_lazy(model.rows)
        self.source = source = compile_convex(without_switched(task) if self.is_lazy else task, is_linear)
        self._band = SIMPLEX if source.form.is_linear else CURVED
        self.scaled = scaled = scale(source.form, self._band)
        self.starts = np.cumsum([0] + [r.domain.size * r.circuit.n_rows for r in model.requirements])
        first = len(source.form.hi) - (0 if self.is_lazy else self.starts[-1])
        self.form = scaled.form.only_rows(slice(first))
        self._lazy = LazyRows(model.rows, source) if self.is_lazy else None
        self._rows = source.form.only_rows(slice(first, None))
        self.kept: Array | slice = slice(None)  # The columns of `scaled` that `form` has.
        self.at_zero = self.values(np.zeros(self.form.n))

    def without(self, columns: Array, rows: Array) -> "CompiledModel":
        """With these columns left out, and the rows that hold them. They have no cost and no curvature."""
        other = copy(self)
        other.kept = np.delete(np.arange(self.form.n), columns)
        other.form = self.form.only_rows(np.delete(np.arange(len(self.form.hi)), rows)).only_columns(other.kept)
        return other

    def whole(self, x: Array) -> Array:
        """With 0 in the columns that are left out."""
        whole = np.zeros(self.scaled.form.n)
        whole[self.kept] = x
        return whole

    def columns_at(self, values: Mapping[int, Array], missing: float) -> Array:
        """x for the values of some variables, given by id()."""
        x = np.full(self.scaled.form.n, missing)
        for key in values.keys() & self.source.spans.keys():
            x[self.source.spans[key]] = np.ravel(values[key], order="F")
        return (x / self.scaled.columns)[self.kept]

    def values(self, x: Array) -> Array:
        x = self.whole(x) * self.scaled.columns
        return self._rows.matrix @ x - self._rows.hi if self._lazy is None else self._lazy.values(x)

    def unscaled_rows(self, index: Array) -> tuple[sp.csr_array, Array]:
        return (self._rows.matrix[index], self._rows.hi[index]) if self._lazy is None else self._lazy.picked(index)

    def rows(self, index: Array) -> tuple[sp.csr_array, Array, Array]:
        """Some rows as matrix @ x <= hi, scaled; and their factors."""
        matrix, hi = self.unscaled_rows(index)
        matrix, factors = self.scaled.further_rows(matrix, self._band)
        return matrix if isinstance(self.kept, slice) else matrix[:, self.kept], hi * factors, factors

    def has_fixed_coefficients(self, requirement: int, size: int) -> Array:
        """For each of a requirement's columns, whether the points differ only in their constants."""
        first, last = self.starts[requirement : requirement + 2]
        return alike_at_all_points(lambda index: self.unscaled_rows(index)[0], np.arange(first, last, size), size)

    def load(self, whole: Array) -> None:
        self.source.load(whole * self.scaled.columns)

    def duals(self, form: StandardForm, answer: Answer) -> dict[int, Array]:
        """The constraints' multipliers, from an answer to `self.form` with further rows."""
        scaled, first = self.scaled, len(self.form.hi)
        further = form.matrix[first:] @ sp.diags_array(1 / scaled.columns)
        original = scaled.original.only_rows(slice(first)).with_rows(sp.csr_array(further), form.hi[first:])
        whole = replace(scaled, rows=np.append(scaled.rows[:first], np.ones(further.shape[0])))
        return self.source.duals(whole.back(answer), original)
