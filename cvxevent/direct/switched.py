"""The model under a pattern, which says what rows hold at each point.

Its rows are compiled with a switch each, so that one program can serve pattern after pattern.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Outcome, Program, Settings, Task
from cvxevent.backends.choice import open_program, program_of
from cvxevent.backends.compilation import Compilation
from cvxevent.certify.model import Model
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.leaves import integer_mask, is_integer
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, flat, substitute

# One N × n_rows table for each requirement.
Tables = list[Array]


class Switched:
    """The switched rows of `program` are the model's; or only those that `present` marks."""

    def __init__(self, program: Program, present: Tables | None = None) -> None:
        self.program = program
        self._present = present

    @staticmethod
    def whole(model: Model, settings: Settings) -> "Switched":
        return Switched(program_of(model.lowered.compilation, settings))

    @staticmethod
    def elastic(model: Model, settings: Settings) -> "Switched":
        """Its rows take slacks, whose weighted total it minimises."""
        total = cp.Constant(0.0)
        rows = []
        for requirement in model.requirements:
            shared = cp.Variable((requirement.domain.size, 1), nonneg=True)
            for block in requirement.circuit.blocks:
                shape = block.expr.shape
                slack = shared if model.lowered.is_huge else cp.Variable(shape, nonneg=True)
                total = total + cp.sum((requirement.domain.size * requirement.weights) @ slack)
                slack = broadcast(slack, shape)
                unit = np.broadcast_to(block.unit, shape)
                rows.append(block.expr - (slack if (unit == 1).all() else cp.multiply(unit, slack)))
        task = replace(model.task(switched=rows), objective=total)
        return Switched(program_of(Compilation(task, is_repeated=True), settings))

    @staticmethod
    def for_one(
        model: Model, enforced: Tables, point: Point, settings: Settings
    ) -> "Switched | None":
        """For this pattern alone, with the point's integers; None if no variable is left.

        The rows have no margin of their own, so `solve` must be given their limits.
        """
        present = [table.copy() for table in enforced]
        rows = []
        for requirement, table in zip(model.requirements, present, strict=True):
            for block in requirement.circuit.blocks:
                table[:, block.span] &= not block.piece.atom.is_constant
                marks = table[:, block.span].ravel(order="F")
                if marks.any():
                    row = flat(block.signed)
                    rows.append(row if marks.all() else row[np.flatnonzero(marks)])
        task = _with_integers_fixed(model, rows, point)
        return Switched(open_program(task, settings), present) if task.variables else None

    def solve(self, enforced: Tables, start: Outcome, limits: Array | float = 0.0) -> Outcome:
        """`limits` are added to the right sides of the rows, in the order of `of_rows`."""
        return self.program.solve(self.upper(enforced) + limits, start)

    def upper(self, enforced: Tables) -> Array:
        """A pattern as the program takes it."""
        return np.where(self.of_rows(enforced), 0.0, np.inf)

    def of_rows(self, tables: Tables) -> Array:
        """Their entries for the program's rows."""
        if self._present is None:
            return joined(tables)
        return joined(table.T[marks.T] for table, marks in zip(tables, self._present, strict=True))


def _with_integers_fixed(model: Model, switched: Sequence[cp.Expression], point: Point) -> Task:
    """A convex task holds them by bounds. In any other they become constants, which may make it
    convex.
    """
    constraints = [
        _pinned(c, point) if isinstance(c, cp.constraints.FiniteSet) else c
        for c in model.constraints
    ]
    task = replace(model.task(switched=switched), constraints=constraints)
    values = {
        id(v): np.where(integer_mask(v), np.round(point[v]), point[v])
        for v in task.variables
        if is_integer(v)
    }
    if task.as_problem().is_dcp():
        return replace(task, fixed=values)
    for variable in filter(is_integer, task.variables):
        is_whole = integer_mask(variable)
        if not is_whole.all():  # Its other entries stay free.
            constraints.append(variable[is_whole] == values.pop(id(variable))[is_whole])
    return replace(
        task,
        objective=substitute(task.objective, values),
        constraints=[substitute(constraint, values) for constraint in constraints],
        switched=[substitute(row, values) for row in switched],
    )


def _pinned(constraint: cp.Constraint, point: Point) -> cp.Constraint:
    expr = constraint.args[0]
    allowed = evaluate(constraint.args[1]).ravel()
    return expr == allowed[np.abs(point.evaluate(expr)[..., None] - allowed).argmin(axis=-1)]
