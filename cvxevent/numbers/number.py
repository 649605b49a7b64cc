"""ce.probability and ce.indicator."""

from abc import abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains import Domain, Gaussian, Product
from cvxevent.domains.base import axis_of_domain, factors_of
from cvxevent.errors import BadType, BadValue, EventError
from cvxevent.events.logic import Event, all_of, any_of, children_first, not_, whole
from cvxevent.events.operands import is_group
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import parameters_of, reshaped, show
from cvxevent.statement import (
    Statement,
    coverage_at,
    domain_of,
    requirement_of,
    restated,
    satisfied_at,
)

# Which way a model would have a number go. Only that way needs a requirement.
UP = 1
DOWN = -1


class Number(cp.Variable):
    """To CVXPY a variable between 0 and 1, whose value is the truth at the present point.

    A solve puts a plain variable in its place, and ties that to the event by `statements`.
    """

    def __init__(
        self, probe: Statement, shape: tuple[int, ...], name: str, is_per_point: bool = False
    ) -> None:
        self.probe = probe
        super().__init__(shape, name, bounds=[0, 1])
        self.cvxevent_axis = axis_of_domain(domain_of(probe)) if is_per_point else None

    @property
    def value(self) -> Any:
        return self.value_at(Point.held_by(requirement_of(self.probe).variables))

    @value.setter
    def value(self, _: Any) -> None:
        raise BadValue(
            f"`{self.name()}` follows from its event. Set the values of the variables in that."
        )

    def value_at(self, point: Point) -> Any:
        """None if a variable or a Parameter of its event has no value."""
        requirement = requirement_of(self.probe)
        is_set = all(p.value is not None for p in parameters_of(*requirement.roots))
        if not (is_set and point.has_all(requirement.variables)):
            return None
        return np.reshape(self._truth(point), self.shape, order="F")[()]

    @abstractmethod
    def _truth(self, point: Point) -> Array: ...

    @abstractmethod
    def statements(self, stand_in: cp.Expression, pushes: set[int]) -> list[Statement]:
        """That the stand-in is at most the number where the model pushes it up, and at least it
        where down.
        """


class Probability(Number):
    def __init__(self, event: Any, domain: Domain, given: Any, each: bool) -> None:
        self._given = given
        self._each = each
        probe = Statement(event, domain, 1.0, each=each, given=given)
        graph = requirement_of(probe).graph
        super().__init__(probe, (graph.shape or (1,)) if each else (), f"P[{graph.event!r}]")

    def _truth(self, point: Point) -> Array:
        return np.asarray(coverage_at(self.probe, point))

    def statements(self, stand_in: cp.Expression, pushes: set[int]) -> list[Statement]:
        levels = reshaped(stand_in, (self.size,) if self.size > 1 else ())
        sides = [(UP, levels), (DOWN, 1 - levels)]
        return [
            self.bound(push, level, self, len(pushes) > 1 and push == DOWN)
            for push, level in sides
            if push in pushes
        ]

    def bound(self, push: int, level: Any, source: Any, is_helper: bool = False) -> Statement:
        """That the event, or if it is pushed down its negation, reaches a level."""
        statement = self.probe
        if push == DOWN:
            event = not_(requirement_of(statement).graph.event, each=self._each)
            domain = domain_of(statement)
            statement = Statement(event, domain, 1.0, each=self._each, given=self._given)
        return restated(statement, requirement_of(statement).at(level), source, is_helper)


class Indicator(Number):
    def __init__(self, operand: Any) -> None:
        self._operand = (
            whole(operand) if is_group(operand) else all_of(operand, each=True)._operands[0]
        )
        probe = _on_its_domain(all_of(self._operand, each=True))
        graph = requirement_of(probe).graph
        size = domain_of(probe).size
        self._is_per_point = (
            size > 1 and not graph.is_constant and any(atom.per_point for atom in graph.atoms)
        )
        if isinstance(self._operand, Event):
            shape = (size, *graph.shape) if self._is_per_point else graph.shape
            text = repr(self._operand)
        else:
            shape = graph.atoms[0].shape
            text = show(self._operand)
        super().__init__(probe, shape, f"[{text}]", self._is_per_point)

    def _truth(self, point: Point) -> Array:
        holds = 1.0 * satisfied_at(self.probe, point)
        return holds if self._is_per_point else holds[0]

    def statements(self, stand_in: cp.Expression, pushes: set[int]) -> list[Statement]:
        is_one = stand_in >= 1
        is_zero = stand_in <= 0
        fails = not_(self._operand, each=True)
        if pushes == {UP}:  # It may be 1 only where the event holds.
            ways = [all_of(self._operand, each=True), is_zero]
        elif pushes == {DOWN}:  # It may be 0 only where the event fails.
            ways = [is_one, all_of(fails, each=True)]
        else:
            ways = [all_of(self._operand, is_one, each=True), all_of(fails, is_zero, each=True)]
        domain = domain_of(self.probe) if requirement_of(self.probe).has_domain else None
        rule = Statement(
            all_of(any_of(*ways, each=True), each=False), domain, 1.0, _for_points(domain)
        )
        return [restated(rule, requirement_of(rule).everywhere(), self, is_helper=True)]


def probability(event: Any, domain: Domain, given: Any = None, each: bool = False) -> cp.Expression:
    """The weight of the points of `domain` where `event` holds, as an affine expression.

    It may stand in the objective or in any constraint, and its `value` is the coverage at the
    present point. `given` and `each` are as for an EventConstraint.

    Only the way in which the model pushes it is enforced. Pushing it down negates the event, which
    makes a curved atom nonconvex. CVXPY by itself cannot tie it to its event, so `get_problem_data`
    needs `ce.reformulate(problem)`.
    """
    if not isinstance(domain, Domain):
        raise BadType(
            "The second argument of probability(event, domain) must be a domain, not "
            f"{type(domain).__name__}. Wrap data in ce.Samples(data); for a 0 or a 1, use "
            "ce.indicator(event)."
        )
    return Probability(event, domain, given, each)


def indicator(event: Any) -> cp.Expression:
    """1 where a constraint or an event holds and 0 where it does not, as an affine expression of
    its shape.

    It may stand in the objective or in any constraint, and its `value` is the truth at the present
    point.
    """
    return Indicator(event)


def _for_points(domain: Domain | None) -> str | None:
    """An indicator is about the points, even where those are the draws of a law."""
    return (
        "decompose"
        if domain and any(isinstance(factor, Gaussian) for factor in factors_of(domain))
        else None
    )


def _on_its_domain(event: Event) -> Statement:
    """The domain is the first that the event fits, of those that it names or whose points or
    variables it holds.
    """
    calls = children_first(event)
    sources = [
        operand for call in calls for operand in call._operands if not isinstance(operand, Event)
    ]
    axes = {axis for source in sources for axis in axes_in(source)}
    domains: list[Domain | None] = []
    for along in (call._along for call in reversed(calls) if call._along is not None):
        rest = [
            factor for axis, factor in enumerate(factors_of(along.domain)) if axis != along.axis
        ]
        domains += (
            [along.domain]
            if along.window
            else [Product(*rest) if len(rest) > 1 else next(iter(rest), None)]
        )
    lengths = {length for source in sources for length in source.shape[:1]}
    domains += [
        axis.domain for axis in sorted(axes, key=lambda axis: -axis.size) if axis.size in lengths
    ]
    errors = []
    for domain in [*domains, None]:
        try:
            return Statement(event, domain, 1.0, _for_points(domain), each=True)
        except EventError as error:
            errors.append(error)
    raise errors[0]
