"""A problem in which each number has become a plain variable, and requirements that tie that to its event."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.trees import as_rows, reshaped, rewrite, show, spelled, variables_of
from cvxevent.numbers.number import DOWN, UP, Number, Probability
from cvxevent.statement import Statement, is_helper, requirement_of, restated, source_of


@dataclass(frozen=True)
class Expansion:
    """`constraints` has the problem's own in their places, and then those that tie the `stand_ins`.

    The stand-ins are in an order in which a number comes before those in its event.
    """

    objective: cp.Minimize | cp.Maximize
    constraints: Sequence[Any]
    stand_ins: list[tuple[Number, cp.Variable]] = field(default_factory=list)


_expansions: WeakKeyDictionary[cp.Problem, Expansion] = WeakKeyDictionary()


def holds_numbers(problem: cp.Problem) -> bool:
    return any(isinstance(variable, Number) for variable in problem.variables())


def expanded(problem: cp.Problem) -> Expansion:
    if not holds_numbers(problem):
        return Expansion(problem.objective, problem.constraints)
    if problem not in _expansions:
        _expansions[problem] = _Expander().expand(problem)
    return _expansions[problem]


class _Expander:
    def __init__(self) -> None:
        # By the number's id, since variables overload ==.
        self._pushes: dict[int, set[int]] = {}
        self._stand_ins: dict[int, tuple[Number, cp.Variable]] = {}

    def expand(self, problem: cp.Problem) -> Expansion:
        self._push(problem.objective.expr, {UP if isinstance(problem.objective, cp.Maximize) else DOWN})
        objective = type(problem.objective)(self._replaced(problem.objective.expr))
        distinct = {id(constraint): constraint for constraint in problem.constraints}
        new = {key: self._constraint(_as_level(constraint) or constraint) for key, constraint in distinct.items()}
        constraints = [new[id(constraint)] for constraint in problem.constraints]
        tied: list[tuple[Number, cp.Variable]] = []
        # A number is younger than those in its event, so all pushes on it are known when its turn comes.
        while waiting := self._stand_ins.keys() - {number.id for number, _ in tied}:
            number, stand_in = self._stand_ins[max(waiting)]
            tied.append((number, stand_in))
            constraints += map(self._constraint, number.statements(stand_in, self._pushes.get(number.id, {UP, DOWN})))
        return Expansion(objective, constraints, tied)

    def _constraint(self, constraint: Any) -> Any:
        if isinstance(constraint, Statement):
            requirement = requirement_of(constraint)
            if not _numbers_in(*requirement.roots):
                return constraint
            self._push_event(requirement)
            return restated(
                constraint, requirement.mapped(self._replaced), source_of(constraint), is_helper(constraint)
            )
        if not _numbers_in(constraint):
            return constraint
        for row in as_rows(constraint) or constraint.args:
            self._push(row, {DOWN} if as_rows(constraint) else {UP, DOWN})
        return self._replaced(constraint)

    def _push_event(self, requirement: Requirement) -> None:
        for atom in requirement.graph.atoms:
            self._push(atom.lhs - atom.rhs, {UP, DOWN} if atom.negated or atom.is_equality else {DOWN})
        if isinstance(requirement.alpha, cp.Expression):
            self._push(requirement.alpha, {DOWN})

    def _push(self, root: cp.Expression, pushes: set[int]) -> None:
        """Pass a push on an expression down to the numbers in it."""
        seen, stack = set(), [(root, push) for push in pushes]
        while stack:
            node, push = stack.pop()
            if (id(node), push) in seen:
                continue
            seen.add((id(node), push))
            if isinstance(node, Number):
                self._pushes.setdefault(node.id, set()).add(push)
            for position, arg in enumerate(node.args):
                slope = _slope(node, position) if not arg.is_constant() else None
                stack += [] if slope is None else [(arg, push * slope)] if slope else [(arg, UP), (arg, DOWN)]

    def _replaced(self, item: Any) -> Any:
        new = rewrite(item, lambda node: self._stand_in(node) if isinstance(node, Number) else None)
        return spelled(new, item.label or show(item)) if isinstance(item, cp.Constraint) and new is not item else new

    def _stand_in(self, number: Number) -> cp.Variable:
        if number.id not in self._stand_ins:
            stand_in = cp.Variable(number.shape, number.name(), bounds=[0, 1])
            stand_in.cvxevent_axis = number.cvxevent_axis
            self._stand_ins[number.id] = number, stand_in
        return self._stand_ins[number.id][1]


def _numbers_in(*roots: Any) -> list[Number]:
    return [variable for variable in variables_of(*roots) if isinstance(variable, Number)]


def _slope(atom: cp.Expression, position: int) -> int:
    """1 if the atom rises with that argument, -1 if it falls, and 0 if it may do either."""
    if kind_of(atom) == "DivExpression" and position == 1 and not atom.args[1].is_nonneg():
        return 0
    if not (atom.is_atom_affine() or atom.is_atom_convex() or atom.is_atom_concave() or kind_of(atom) == "multiply"):
        return 0
    return 1 if atom.is_incr(position) else -1 if atom.is_decr(position) else 0


def _as_level(constraint: Any) -> Statement | None:
    """A bound on one probability is its event at that level, and needs no variable."""
    if type(constraint) is not cp.constraints.Inequality or len(variables := variables_of(constraint)) != 1:
        return None
    if not isinstance(number := variables[0], Probability) or constraint.size != number.size:
        return None
    low, high = constraint.args
    if constraint.parameters():
        if high is number and low.is_constant() and low.size in (1, number.size):
            return number.bound(UP, reshaped(low, (low.size,) if low.size > 1 else ()), constraint)
        return None
    if (found := _limits(constraint.expr, number)) is None:
        return None
    push, levels = found
    is_level = ((levels > 0) & (levels <= 1)).all()
    return number.bound(push, levels[:1] if not np.ptp(levels) else levels, constraint) if is_level else None


def _limits(row: cp.Expression, number: Probability) -> tuple[int, Array] | None:
    """For rows a * number + b <= 0 with a of one sign: the push, and the levels of the event or its negation."""
    form = Lowering().lower(row)
    if list(form.parts) != [id(number)]:
        return None
    slopes = form.parts[id(number)].diagonal()
    if form.parts[id(number)].count_nonzero() != len(slopes) or abs(np.sign(slopes).sum()) != len(slopes):
        return None
    limits = -form.offset / slopes
    return (UP, limits) if slopes[0] < 0 else (DOWN, 1 - limits)
