"""A convex model as one standard form, with cones for its curvature."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.compilation import Compilation, left_out
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.tables import MatrixTable, Table
from cvxevent.expressions.trees import variables_of


class ConicModel:
    """The form of `source` has `n_ordinary` rows, and then those of the events at their `spans`.

    If the events' table `is_huge`, it has none of them, and `spans` are past its end. Nothing here
    depends on a fixed alpha. A variable one has a column for its budget.
    """

    def __init__(
        self,
        compilation: Compilation,
        requirements: Sequence[Requirement],
        budgets: Mapping[int, cp.Variable] | None = None,
    ) -> None:
        """The switched rows are those of the requirements, in order. `budgets` are keyed by
        their places in that order.
        """
        self.requirements = requirements
        self.n_event_columns = compilation.n_switched_columns
        self._budgets = budgets or {}
        self.is_huge = compilation.is_huge
        self.source = compilation.conic
        self.form = self.source.form
        self.layout = self.source.layout
        # Compiling adds further variables, for epigraphs and running sums.
        self._own = [variable for variable in compilation.task.variables if variable in self.layout]
        starts = np.cumsum([0] + [r.domain.size * r.circuit.n_rows for r in requirements])
        self.n_ordinary = len(self.form.hi) - compilation.n_lowered
        self.spans = [slice(*ends) for ends in pairwise(self.n_ordinary + starts)]

    def table(self, event: int) -> Table:
        """The rows of the event with this number, on the form's columns."""
        circuit = self.requirements[event].circuit
        if self.is_huge:
            return left_out(circuit.exprs, self.source)
        span = self.spans[event]
        return MatrixTable(self.form.matrix[span], self.form.hi[span], circuit.size)

    def own_columns(self) -> Array:
        """A mask of the columns of the model's own variables."""
        return self.layout.marks(self._own)

    def name_of(self, column: int) -> str | None:
        """That of the model's own variable that has this column, if one has."""
        owners = (v for v in self._own if 0 <= column - self.layout.span(v).start < v.size)
        return next((variable.name() for variable in owners), None)

    def budget_column(self, event: int) -> int | None:
        budget = self._budgets.get(event)
        return None if budget is None else self.layout.span(budget).start

    def free_columns(self, events: Sequence[int]) -> Array:
        """A mask of the columns of these events' variables, but for those declared to be fixed."""
        rows = [expr for event in events for expr in self.requirements[event].circuit.exprs]
        lb, ub = self.layout.bounds()
        return self.layout.marks(variables_of(*rows)) & (lb != ub)

    def point_of_columns(self, event: int) -> Array:
        """The point of the event's domain that each column belongs to, or -1.

        A variable that the event reads at other points is shared.
        """
        requirement = self.requirements[event]
        layout = self.layout
        point = np.full(layout.size, -1)
        for variable in layout.variables:
            points = requirement.point_of(variable)
            if points is not None:
                point[layout.span(variable)] = np.resize(points, variable.size)
        rows = self.form.matrix[self.spans[event]]
        is_elsewhere = point[rows.indices] != entry_rows(rows) % requirement.domain.size
        is_foreign = np.bincount(rows.indices[is_elsewhere], minlength=layout.size) > 0
        for span in map(layout.span, layout.variables):
            if is_foreign[span].any():
                point[span] = -1
        return point
