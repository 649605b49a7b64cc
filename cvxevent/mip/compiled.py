"""A convex model as one scaled form, beside the rows and the blocks of its events.

Nothing here depends on alpha.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.scaling import BRANCH_AND_CUT, CURVED, scale
from cvxevent.certify.doubts import doubt
from cvxevent.expressions.tables import Table
from cvxevent.lowered.conic import ConicModel
from cvxevent.mip.blocks import Blocks, find_blocks
from cvxevent.mip.subproblems import Subproblems


@dataclass(frozen=True)
class VariableBudget:
    """The budget of a variable alpha: the sizes of the points that are given up sum to at most unit
    * x[column].
    """

    column: int
    unit: float


@dataclass(frozen=True, eq=False)
class CompiledEvent:
    """An event's table, on the columns of the conic model, and its subproblems.

    If it `is_projected`, its rows and per-point variables are not in the master, which knows them
    by cuts alone. Otherwise the columns that are `fixed` differ only in their constants, and
    `obstacle` says why not all do.
    """

    table: Table | None
    subproblems: Subproblems | None
    variable_budget: VariableBudget | None
    fixed: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    obstacle: str = ""

    @property
    def is_projected(self) -> bool:
        return self.table is None


class CompiledModel:
    """`form` has the objective and the ordinary constraints, without what is projected out. x is a
    point of it.
    """

    def __init__(self, conic: ConicModel) -> None:
        self._conic = conic
        self.source = conic.source
        self.is_huge = conic.is_huge
        self.n_event_columns = conic.n_event_columns
        whole = conic.form
        first = conic.n_ordinary
        numbers = range(len(conic.requirements))
        self._rule = BRANCH_AND_CUT if whole.is_linear else CURVED
        scaled = scale(whole, self._rule)
        found = ["" if self.is_huge else find_blocks(conic, scaled, event) for event in numbers]

        is_kept = np.ones(whole.n, dtype=bool)
        is_ordinary = np.arange(len(whole.hi)) < first
        for blocks in found:
            if not isinstance(blocks, str) and not blocks.obstacle:
                is_kept[blocks.columns] = False
                is_ordinary[blocks.rows] = False
        self._columns = np.flatnonzero(is_kept)
        self._rows = np.flatnonzero(is_ordinary)
        self.form = scaled.form.only_rows(self._rows).only_columns(self._columns)
        self.has_logic = any(requirement.circuit.gates for requirement in conic.requirements)
        # Beside that of the points to give up.
        self.has_choices = self.has_logic or self.form.is_mixed_integer
        # Whether faint costs matter depends on the gap, so the judge weighs those with each bound.
        self.is_doubtful = bool(doubt(scaled.form, np.inf, np.inf))
        is_users = conic.own_columns()
        # Cones bound columns that no row does, and epigraphs and running sums have columns without
        # bounds.
        self.needs_box = not (whole.is_linear and is_users[whole.matrix[first:].indices].all())
        self.has_curved_rows = bool(
            (whole.curved_columns() & ~is_users)[whole.matrix[first:].indices].any()
        )
        self._scaled = replace(scaled, form=scaled.form.only_rows(slice(0)))

        self.events = [self._event(event, found[event]) for event in numbers]

        # The multipliers of an event's rows do not survive its mixing sets, and a fixed column's
        # price needs them.
        is_fixed = (whole.lb == whole.ub) & ~whole.integer
        in_master = [event for event in numbers if not self.events[event].is_projected]
        self.has_duals = not is_fixed[conic.free_columns(in_master)].any()

    def _variable_budget(self, event: int) -> VariableBudget | None:
        column = self._conic.budget_column(event)
        if column is None:
            return None
        place = int(np.searchsorted(self._columns, column))
        return VariableBudget(place, float(self._scaled.columns[column]))

    def _event(self, event: int, blocks: Blocks | str) -> CompiledEvent:
        subproblems = None
        obstacle = blocks if isinstance(blocks, str) else blocks.obstacle
        budget = self._variable_budget(event)
        if not isinstance(blocks, str):
            subproblems = Subproblems(replace(blocks, shared=blocks.shared[:, self._columns]))
            if not obstacle:
                return CompiledEvent(None, subproblems, budget)
        circuit = self._conic.requirements[event].circuit
        table = self._conic.table(event)
        is_fixed = table.fixed_columns() & (circuit.size > 1)
        if not (obstacle or is_fixed.all()):
            is_single = circuit.size == 1
            obstacle = (
                "its domain has a single point" if is_single else "the coefficients vary by point"
            )
        subproblems = subproblems if circuit.mandatory.any() else None
        return CompiledEvent(table, subproblems, budget, np.flatnonzero(is_fixed), obstacle)

    def unscaled(self, x: Array) -> Array:
        """In the task's units, with 0 in the columns that are projected out."""
        whole = np.zeros(self._scaled.form.n)
        whole[self._columns] = x[: self.form.n] * self._scaled.columns[self._columns]
        return whole

    def columns_at(self, values: Mapping[int, Array], missing: float) -> Array:
        """x for the values of some variables, given by id()."""
        return (self._conic.layout.vector(values, missing) / self._scaled.columns)[self._columns]

    def scaled_rows(self, matrix: sp.csr_array) -> tuple[sp.csr_array, Array]:
        """Rows in the task's units as rows on x, and the factors by which they were scaled."""
        matrix, factors = self._scaled.further_rows(matrix, self._rule)
        return matrix if self.form.n == matrix.shape[1] else matrix[:, self._columns], factors

    def solution(self, x: Array) -> Array:
        """`unscaled`, with the last per-point variables that worked."""
        whole = self.unscaled(x)
        for event in self.events:
            if event.subproblems is not None and event.is_projected:
                whole[event.subproblems.blocks.columns] = (
                    event.subproblems.y * event.subproblems.blocks.units
                )
        return whole

    def duals(
        self,
        solution: Array,
        of_rows: Array,
        of_cones: Array,
        reduced: Array,
        of_blocks: list[tuple[Subproblems, int, Array]],
    ) -> dict[int, Array]:
        """The constraints' multipliers, from those of `form`, its reduced costs, and those of some
        points' blocks.
        """
        scaled = self._scaled
        rows = np.zeros(len(scaled.rows))
        costs = np.zeros(scaled.form.n)
        rows[self._rows] = of_rows
        costs[self._columns] = reduced
        for subproblems, point, multipliers in of_blocks:
            blocks = subproblems.blocks
            index = blocks.rows[point]
            columns = blocks.columns[point]
            rows[index] += multipliers * blocks.factors / scaled.rows[index]
            costs[columns] += multipliers @ blocks.own * scaled.columns[columns] / blocks.units
        answer = scaled.back(Answer("solved", "", solution / scaled.columns, rows, of_cones))
        costs = costs / scaled.columns * scaled.form.unit / scaled.original.unit
        # Scaling has folded the fixed columns into the data.
        is_fixed = scaled.original.lb == scaled.original.ub
        return self.source.duals(
            answer, np.where(is_fixed, scaled.original.reduced_costs(answer), costs)
        )
