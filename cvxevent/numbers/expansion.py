"""A problem in which each number has become a plain variable, and requirements that tie that to its
event.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.origins import Origins
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import (
    as_rows,
    monotonicity,
    reshaped,
    rewrite,
    show,
    spelled,
    variables_of,
)
from cvxevent.methods import Method
from cvxevent.numbers.number import DOWN, UP, Number, Probability
from cvxevent.statement import (
    Statement,
    is_helper,
    measure_as_solved,
    requirement_of,
    restated,
    set_two_way,
    source_of,
)


@dataclass
class Use:
    """How a problem uses a number: which ways it pushes it, and the variable that stands for it, if
    it needs one.
    """

    number: Number
    pushes: set[int] = field(default_factory=set)
    stand_in: cp.Variable | None = None
    statements: list[Statement] = field(default_factory=list)

    def measure_as_solved(self, method: Method, origins: Origins) -> None:
        """Let the number's value be what the solve checked."""
        set_two_way(self.number.probe, DOWN in self.pushes)
        measure_as_solved(self.number.probe, method, origins)


def with_numbers(point: Point, uses: Sequence[Use]) -> Point:
    """With each number, and its stand-in, at what its event makes it there."""
    for use in uses:
        value = use.number.value_at(point)
        point |= Point((v, value) for v in (use.number, use.stand_in) if v is not None)
    return point


@dataclass(frozen=True)
class Expansion:
    """`constraints` has the problem's own in their places, and then those that tie the stand-ins to
    their events.

    In `uses`, a number comes after those in its event.
    """

    objective: cp.Minimize | cp.Maximize
    constraints: Sequence[Any]
    uses: list[Use] = field(default_factory=list)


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
        self._uses: dict[int, Use] = {}  # By the number's id, since variables overload ==.

    def expand(self, problem: cp.Problem) -> Expansion:
        self._push(
            problem.objective.expr, {UP if isinstance(problem.objective, cp.Maximize) else DOWN}
        )
        objective = type(problem.objective)(self._replaced(problem.objective.expr))
        distinct = {id(constraint): constraint for constraint in problem.constraints}
        new = {
            key: self._level(constraint) or self._constraint(constraint)
            for key, constraint in distinct.items()
        }
        constraints = [new[id(constraint)] for constraint in problem.constraints]
        # A number is younger than those in its event, so all pushes on it are known when its turn
        # comes.
        done: set[int] = set()
        while waiting := self._uses.keys() - done:
            use = self._uses[max(waiting)]
            done.add(use.number.id)
            if use.stand_in is not None:
                use.pushes = use.pushes or {UP, DOWN}
                ties = [
                    self._constraint(tie) for tie in use.number.statements(use.stand_in, use.pushes)
                ]
                constraints += ties
                use.statements += ties
            for statement in use.statements:
                set_two_way(statement, DOWN in use.pushes)
        return Expansion(objective, constraints, [self._uses[key] for key in sorted(self._uses)])

    def _use(self, number: Number) -> Use:
        return self._uses.setdefault(number.id, Use(number))

    def _level(self, constraint: Any) -> Statement | None:
        """A bound on one probability is its event at that level, and needs no variable."""
        found = as_level(constraint)
        if found is None:
            return None
        number, push, level = found
        statement = self._constraint(number.bound(push, level, constraint))
        self._use(number).pushes.add(push)
        self._use(number).statements.append(statement)
        return statement

    def _constraint(self, constraint: Any) -> Any:
        if isinstance(constraint, Statement):
            requirement = requirement_of(constraint)
            if not _numbers_in(*requirement.roots):
                return constraint
            self._push_event(requirement)
            return restated(
                constraint,
                requirement.mapped(self._replaced),
                source_of(constraint),
                is_helper(constraint),
            )
        if not _numbers_in(constraint):
            return constraint
        for row in as_rows(constraint) or constraint.args:
            self._push(row, {DOWN} if as_rows(constraint) else {UP, DOWN})
        return self._replaced(constraint)

    def _push_event(self, requirement: Requirement) -> None:
        for atom in requirement.graph.atoms:
            self._push(
                atom.lhs - atom.rhs, {UP, DOWN} if atom.negated or atom.is_equality else {DOWN}
            )
        if isinstance(requirement.alpha, cp.Expression):
            self._push(requirement.alpha, {DOWN})

    def _push(self, root: cp.Expression, pushes: set[int]) -> None:
        """Pass a push on an expression down to the numbers in it."""
        seen = set()
        stack = [(root, push) for push in pushes]
        while stack:
            node, push = stack.pop()
            if (id(node), push) in seen:
                continue
            seen.add((id(node), push))
            if isinstance(node, Number):
                self._use(node).pushes.add(push)
            for position, arg in enumerate(node.args):
                if not arg.is_constant():
                    slope = _slope(node, position)
                    stack += [(arg, push * slope)] if slope else [(arg, UP), (arg, DOWN)]

    def _replaced(self, item: Any) -> Any:
        new = rewrite(item, lambda node: self._stand_in(node) if isinstance(node, Number) else None)
        return (
            spelled(new, item.label or show(item))
            if isinstance(item, cp.Constraint) and new is not item
            else new
        )

    def _stand_in(self, number: Number) -> cp.Variable:
        use = self._use(number)
        if use.stand_in is None:
            use.stand_in = cp.Variable(number.shape, number.name(), bounds=[0, 1])
            use.stand_in.cvxevent_axis = number.cvxevent_axis
        return use.stand_in


def _numbers_in(*roots: Any) -> list[Number]:
    return [variable for variable in variables_of(*roots) if isinstance(variable, Number)]


def _slope(atom: cp.Expression, position: int) -> int:
    """1 if the atom rises with that argument, -1 if it falls, and 0 if it may do either."""
    if kind_of(atom) == "DivExpression" and position == 1 and not atom.args[1].is_nonneg():
        return 0
    if not (
        atom.is_atom_affine()
        or atom.is_atom_convex()
        or atom.is_atom_concave()
        or kind_of(atom) == "multiply"
    ):
        return 0
    return monotonicity(atom, position)


def as_level(constraint: Any) -> tuple[Probability, int, Any] | None:
    """For a bound on one probability: that, the push, and the level of its event or of the
    negation.
    """
    variables = variables_of(constraint) if type(constraint) is cp.constraints.Inequality else []
    if len(variables) != 1:
        return None
    number = variables[0]
    if not isinstance(number, Probability) or constraint.size != number.size:
        return None
    low, high = constraint.args
    if constraint.parameters():
        if high is number and low.is_constant() and low.size in (1, number.size):
            return number, UP, reshaped(low, (low.size,) if low.size > 1 else ())
        return None
    found = _limits(constraint.expr, number)
    if found is None:
        return None
    push, levels = found
    is_level = ((levels > 0) & (levels <= 1)).all()
    return (number, push, levels if np.ptp(levels) else levels[:1]) if is_level else None


def _limits(row: cp.Expression, number: Probability) -> tuple[int, Array] | None:
    """For rows a * number + b <= 0 with a of one sign: the push, and the levels of the event or its
    negation.
    """
    form = Lowering().lower(row)
    if list(form.parts) != [id(number)]:
        return None
    slopes = form.parts[id(number)].diagonal()
    if form.parts[id(number)].count_nonzero() != len(slopes) or abs(np.sign(slopes).sum()) != len(
        slopes
    ):
        return None
    limits = -form.offset / slopes
    return (UP, limits) if slopes[0] < 0 else (DOWN, 1 - limits)
