"""Measure variables from origins of their own: x = x' + origin, with the large constants cancelled
in each row.
"""

from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.origins import Origins, is_extreme
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.leaves import axis_of, declared_bounds, integer_mask
from cvxevent.expressions.maps import is_linear
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, nodes, show, spelled, with_args

# An expression as the sum of a part that moves with the variables and a constant. Either may be
# missing.
_Parts = tuple[cp.Expression | None, cp.Expression | None]


class Shift:
    """Has a stand-in x' for each variable that has an origin, and restates expressions on those."""

    def __init__(self, origins: Origins) -> None:
        self.origins = origins
        self.stand_ins = {variable.id: _stand_in(variable, origin) for variable, origin in origins}
        self._constants = {variable.id: cp.Constant(origin) for variable, origin in origins}

    def enter(self, point: Point) -> Point:
        """The point, with the stand-ins of its variables."""
        return point | Point(
            (self.stand_ins[variable.id], point[variable] - origin)
            for variable, origin in self.origins
            if variable in point
        )

    def leave(self, point: Point) -> Point:
        """The point, with the variables of its stand-ins."""
        return point | Point(
            (variable, point[self.stand_ins[variable.id]] + origin)
            for variable, origin in self.origins
        )

    def original(self, variable: cp.Variable) -> cp.Variable:
        return next(
            (own for own, _ in self.origins if self.stand_ins[own.id] is variable), variable
        )

    def expression(self, expr: cp.Expression) -> cp.Expression:
        return _sum(self._parts(expr, {}), expr.shape) if self._moves(expr) else expr

    def constraint(
        self, constraint: cp.Constraint, sides: tuple[cp.Expression, ...] | None = None
    ) -> cp.Constraint:
        """With the same id.

        `sides` are its arguments, if they are not to be read as they are written.
        """
        if not self._moves(constraint):
            return constraint
        if isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
            done: dict[int, _Parts] = {}
            (left, minus), (right, plus) = (
                self._parts(side, done) for side in sides or constraint.args
            )
            if left is None:
                args = [_sum([minus, _negated(plus)]), right]
            else:
                args = [left, _sum([right, _sum([plus, _negated(minus)])])]
        else:
            args = [self.expression(arg) for arg in constraint.args]
        return spelled(constraint.copy(args), constraint.label or show(constraint))

    def requirement(self, requirement: Requirement) -> Requirement:
        atoms = {id(atom.source): atom for atom in requirement.graph.atoms}

        def change(item: Any) -> Any:
            if isinstance(item, cp.Expression):
                return self.expression(item)
            atom = atoms[id(item)]
            return self.constraint(item, (atom.lhs, atom.rhs))

        return requirement.mapped(change) if self._moves(*requirement.roots) else requirement

    def _moves(self, *roots: Any) -> bool:
        return any(
            isinstance(node, cp.Variable) and node.id in self.stand_ins for node in nodes(*roots)
        )

    def _parts(self, node: cp.Expression, done: dict[int, _Parts]) -> _Parts:
        if id(node) not in done:
            done[id(node)] = self._split(node, done)
        return done[id(node)]

    def _split(self, node: cp.Expression, done: dict[int, _Parts]) -> _Parts:
        if node.is_constant():
            return None, node
        if not node.args:
            return self.stand_ins.get(node.id, node), self._constants.get(node.id)
        parts = [self._parts(arg, done) for arg in node.args]
        if kind_of(node) == "AddExpression":
            moving, constants = ([part[i] for part in parts if part[i] is not None] for i in (0, 1))
            return _sum(moving, node.shape), _sum(constants, node.shape) if constants else None
        if is_linear(node, [moving is not None for moving, _ in parts]):
            return _through(node, parts)
        if is_extreme(node) and any(constant is not None for _, constant in parts):
            level = _level(node, parts)
            args = [_sum([moving, _sum([constant, -level])]) for moving, constant in parts]
            return node.copy(args), broadcast(level, node.shape)
        return with_args(node, [_sum(part) for part in parts]), None


def _stand_in(variable: cp.Variable, origin: Array) -> cp.Variable:
    is_whole = integer_mask(variable)
    integer = bool(is_whole.any()) if is_whole.all() or not is_whole.any() else np.nonzero(is_whole)
    bounds = [end - origin for end in declared_bounds(variable)]
    stand_in = cp.Variable(variable.shape, variable.name(), bounds=bounds, integer=integer)
    stand_in.cvxevent_axis = axis_of(variable)
    return stand_in


def _negated(part: cp.Expression | None) -> cp.Expression | None:
    return None if part is None else -part


def _sum(parts: Any, shape: tuple[int, ...] | None = None) -> cp.Expression:
    """Of those that are there."""
    present = [part for part in parts if part is not None] or [cp.Constant(0.0)]
    shape = np.broadcast_shapes(*(part.shape for part in present)) if shape is None else shape
    total = reduce(add, (broadcast(part, shape) for part in present))
    # CVXPY merges nested sums, and the terms of this one must cancel before a tolerance sees them.
    return (
        cp.reshape(total, shape, order="F") if len(present) > 1 and total.is_constant() else total
    )


def _through(atom: cp.Expression, parts: list[_Parts]) -> _Parts:
    """A linear atom acts on each part. In a product, the constant argument is a factor of both."""
    is_product = len(parts) == 2 and kind_of(atom) not in ("Hstack", "Vstack", "Concatenate")

    def applied(which: int) -> cp.Expression | None:
        own = [None if is_product and part[0] is None else part[which] for part in parts]
        if all(part is None for part in own):
            return None
        stand_ins = (arg if is_product else cp.Constant(np.zeros(arg.shape)) for arg in atom.args)
        return with_args(
            atom,
            [other if part is None else part for part, other in zip(own, stand_ins, strict=True)],
        )

    return applied(0), applied(1)


def _level(extreme: cp.Expression, parts: list[_Parts]) -> cp.Constant:
    """A typical value of an extreme at the origin.

    Taking it out of each argument takes it out of the value.
    """
    values = [
        np.zeros(arg.shape) if constant is None else evaluate(constant)
        for arg, (_, constant) in zip(extreme.args, parts, strict=True)
    ]
    return cp.Constant(np.nan_to_num(np.median(extreme.numeric(values)), posinf=0.0, neginf=0.0))
