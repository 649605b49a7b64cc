"""A convex model as one scaled form, beside the rows and the blocks of its events.

Nothing here depends on alpha.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Task
from cvxevent.backends.choice import problem_class
from cvxevent.backends.convex.compile import columns_at, compile_convex
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.lazy import LazyRows, MatrixRows, should_be_lazy, without_switched
from cvxevent.backends.convex.scaling import BRANCH_AND_CUT, CURVED, scale
from cvxevent.certify.doubts import doubt
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.rows import alike_at_all_points
from cvxevent.expressions.trees import variables_of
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
    """An event's rows, numbered as its N × n_rows table is in column-major order, and its
    subproblems.

    If it `is_projected`, its rows and per-point variables are not in the master, which knows them
    by cuts alone. Otherwise the columns that are `fixed` differ only in their constants, and
    `obstacle` says why not all do.
    """

    rows: LazyRows | MatrixRows | None
    subproblems: Subproblems | None
    variable_budget: VariableBudget | None
    fixed: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    obstacle: str = ""

    @property
    def is_projected(self) -> bool:
        return self.rows is None


class CompiledModel:
    """`form` has the objective and the ordinary constraints, without what is projected out. x is a
    point of it.

    The task's switched rows are those of the requirements, in order.
    """

    def __init__(self, task: Task, requirements: Sequence[Requirement]) -> None:
        self._budgets = {r: cp.Variable(nonneg=True) for r in requirements if r.has_variable_level}
        limits = [budget <= r.variable_capacity() for r, budget in self._budgets.items()]
        task = replace(task, constraints=[*task.constraints, *limits])
        kind = problem_class(task.as_problem())
        self.is_lazy = should_be_lazy(task.switched)
        self.source = source = compile_convex(
            without_switched(task) if self.is_lazy else task, kind
        )
        whole = source.form
        self._rule = BRANCH_AND_CUT if source.form.is_linear else CURVED
        scaled = scale(whole, self._rule)
        starts = np.cumsum([0] + [r.domain.size * r.circuit.n_rows for r in requirements])
        first = len(whole.hi) - (0 if self.is_lazy else starts[-1])
        spans = [slice(first + start, first + stop) for start, stop in pairwise(starts)]
        pairs = list(zip(requirements, spans, strict=True))
        found = [
            "" if self.is_lazy else find_blocks(source, scaled, r, span, first) for r, span in pairs
        ]

        is_kept = np.ones(whole.n, dtype=bool)
        is_ordinary = np.arange(len(whole.hi)) < first
        for blocks in found:
            if not isinstance(blocks, str) and not blocks.obstacle:
                is_kept[blocks.columns] = False
                is_ordinary[blocks.rows] = False
        self._columns = np.flatnonzero(is_kept)
        self._rows = np.flatnonzero(is_ordinary)
        self.form = scaled.form.only_rows(self._rows).only_columns(self._columns)
        self.has_logic = any(requirement.circuit.gates for requirement in requirements)
        # Beside that of the points to give up.
        self.has_choices = self.has_logic or self.form.is_mixed_integer
        # Whether faint costs matter depends on the gap, so the judge weighs those with each bound.
        self.is_doubtful = bool(doubt(scaled.form, np.inf, np.inf))
        is_users = columns_at(source, {id(v): np.ones(v.size) for v in task.variables}, 0.0) > 0
        # Cones bound columns that no row does, and epigraphs and running sums have columns without
        # bounds.
        self.needs_box = not (whole.is_linear and is_users[whole.matrix[first:].indices].all())
        self.has_curved_rows = bool(
            (whole.curved_columns() & ~is_users)[whole.matrix[first:].indices].any()
        )
        self._scaled = replace(scaled, form=scaled.form.only_rows(slice(0)))

        self.events = [
            self._event(r, span, blocks) for (r, span), blocks in zip(pairs, found, strict=True)
        ]

        # The multipliers of an event's rows do not survive its mixing sets, and a fixed column's
        # price needs them.
        in_master = [
            r for r, event in zip(requirements, self.events, strict=True) if not event.is_projected
        ]
        held = variables_of(*(row for r in in_master for row in r.circuit.exprs))
        is_held = (
            columns_at(source, {id(v): np.not_equal(*declared_bounds(v)) for v in held}, 0.0) > 0
        )
        self.has_duals = not (is_held & (whole.lb == whole.ub) & ~whole.integer).any()

    def _variable_budget(self, requirement: Requirement) -> VariableBudget | None:
        if requirement not in self._budgets:
            return None
        one = self.columns_at({id(self._budgets[requirement]): np.ones(1)}, 0.0)
        return VariableBudget(int(one.argmax()), 1 / one.max())

    def _event(self, requirement: Requirement, span: slice, blocks: Blocks | str) -> CompiledEvent:
        subproblems = None
        obstacle = blocks if isinstance(blocks, str) else blocks.obstacle
        budget = self._variable_budget(requirement)
        if not isinstance(blocks, str):
            subproblems = Subproblems(replace(blocks, shared=blocks.shared[:, self._columns]))
            if not obstacle:
                return CompiledEvent(None, subproblems, budget)
        circuit = requirement.circuit
        whole = self.source.form
        size = requirement.domain.size
        rows: LazyRows | MatrixRows
        if self.is_lazy:
            rows = LazyRows(circuit.exprs, self.source)
            is_fixed = rows.fixed_columns()
        else:
            matrix = whole.matrix[span]
            rows = MatrixRows(matrix, whole.hi[span])
            is_fixed = alike_at_all_points(matrix.__getitem__, np.arange(circuit.n_rows), size)
        is_fixed &= size > 1
        if not (obstacle or is_fixed.all()):
            obstacle = (
                "its domain has a single point" if size == 1 else "the coefficients vary by point"
            )
        subproblems = subproblems if circuit.mandatory.any() else None
        return CompiledEvent(rows, subproblems, budget, np.flatnonzero(is_fixed), obstacle)

    def unscaled(self, x: Array) -> Array:
        """In the task's units, with 0 in the columns that are projected out."""
        whole = np.zeros(self._scaled.form.n)
        whole[self._columns] = x[: self.form.n] * self._scaled.columns[self._columns]
        return whole

    def columns_at(self, values: Mapping[int, Array], missing: float) -> Array:
        """x for the values of some variables, given by id()."""
        return (columns_at(self.source, values, missing) / self._scaled.columns)[self._columns]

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
