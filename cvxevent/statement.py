"""That an event holds at a level, read and checked as it was written. It needs no CVXPY form."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, clean_array, fraction, fractions, real_number
from cvxevent.bounds.origins import Origins, origins_of, still_near
from cvxevent.domains import Domain, Gaussian, Samples
from cvxevent.domains.base import factors_of
from cvxevent.errors import Ambiguous, BadType, BadValue
from cvxevent.events.ambiguity import require_one_meaning
from cvxevent.events.ball import Ball, require_distances
from cvxevent.events.circuit import Circuit
from cvxevent.events.column_labels import (
    in_column_order,
    require_counts_in_order,
    require_masks_in_order,
)
from cvxevent.events.conditions import Condition
from cvxevent.events.logic import Event, by_column, whole
from cvxevent.events.normal_form import Graph
from cvxevent.events.point_axis import require_clear_points
from cvxevent.events.requirement import Requirement
from cvxevent.events.shapes import Shapes
from cvxevent.events.shift import Shift
from cvxevent.events.tolerances import Tolerances
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import flat, parameters_of, require_values, reshaped, show
from cvxevent.labels import Labels
from cvxevent.methods import Method, as_method, is_for_law
from cvxevent.reformulations.law_coverage import coverages


class Statement:
    """What an EventConstraint says; `probability` and `indicator` make some too.

    The arguments are the same.
    """

    # Called for every event that is made or unpickled. The package sets it, to reach a layer above
    # this one.
    on_use: ClassVar[Callable[[], None]]

    def __init__(
        self,
        event: Any,
        domain: Domain | None = None,
        alpha: Any = None,
        method: str | Method | None = None,
        *,
        margin: float | None = None,
        tol: float | None = None,
        name: str | None = None,
        each: bool = False,
        radius: Any = None,
        norm: float = 2,
        given: Any = None,
    ) -> None:
        has_domain = domain is not None
        domain, alpha = _domain_and_alpha(domain, alpha)
        self._method = None if method is None else as_method(method)
        if not isinstance(each, bool | np.bool_):
            raise BadType(f"each must be True or False, not {each!r}.")
        ball = Ball.of(radius, norm)
        event = by_column(event) if each else whole(event)
        shapes = Shapes(event, domain)
        require_clear_points(shapes, has_domain)
        require_one_meaning(shapes)
        require_counts_in_order(shapes, domain)
        require_masks_in_order(shapes)
        alpha = _levels(alpha, shapes, each, domain)
        self._domain = domain
        is_constant = ball is None and _counts_all_points(shapes, domain.size)
        if (
            is_constant
            and isinstance(alpha, float)
            and alpha < 1
            and any(node._axes for node in shapes.order)
        ):
            raise Ambiguous(
                f"`{event!r}` counts along the points, so it is the same at every point and "
                f"alpha={alpha:g} says nothing. For a count at each point, use axis=1. For this "
                "one, write alpha=1."
            )
        graph = Graph(
            event, domain, by_law=ball is not None, is_constant=is_constant, shapes=shapes
        )
        domain = _one_point() if is_constant else domain
        margin = None if margin is None else real_number(margin, "margin", 0)
        tol = None if tol is None else real_number(tol, "tol", 0, or_equal=True)
        circuit = Circuit(graph, graph.roots, Tolerances(graph, margin, tol))
        self._title = None if name is None else str(name)
        name = "the event" if name is None else f'event "{name}"'
        self._requirement = Requirement(
            graph, circuit, domain, alpha, name, ball=ball, has_domain=has_domain
        )
        if given is not None:
            self._requirement = _conditioned(self._requirement, given, self._domain)
        if ball is not None:
            require_distances(circuit, domain, name)
            if self._requirement.has_variable_level:
                raise BadValue(
                    f"A radius needs a fixed alpha, and that of {name} is a variable. Use "
                    "ce.pareto."
                )
        self._source: Any = self
        self._is_helper = False
        self._origins: Origins | None = None
        self._is_for_law = is_for_law(method_of(self))
        Statement.on_use()

    def _present(self) -> Point:
        return Point.held_by(self._requirement.variables)

    def _measured(self, point: Point) -> tuple[Requirement, Point]:
        """With its variables measured from the origins of the last solve, or else from those of its
        own data.
        """
        requirement = self._requirement
        origins = self._origins
        if origins is None or still_near(origins, point) is not origins:
            require_values(parameters_of(*requirement.roots))
            tables = [piece.expr for piece in requirement.graph.pieces]
            origins = still_near(origins_of(tables), point)
        shift = Shift(origins)
        return shift.requirement(requirement), shift.enter(point)

    @property
    def satisfied(self) -> Array:
        """Whether the event holds at each point, from the variables' current values; with `each`,
        in each column.
        """
        return satisfied_at(self, self._present())

    @property
    def coverage(self) -> Any:
        """The weight of the points where the event holds; with `each`, an array with one for each
        column.

        On a Gaussian it is the probability under the law, unless the last solve was on the draws.
        """
        return coverage_at(self, self._present())

    @property
    def worst_coverage(self) -> Any:
        """The least probability of the event under a law within `radius` of the samples; with none,
        `coverage`.
        """
        return self._requirement.shaped(self._worst_coverages(forgiving=False))

    def _worst_coverages(self, forgiving: bool) -> Array:
        requirement, point = self._measured(self._present())
        if self._is_for_law:
            return coverages(requirement, point)
        return requirement.worst_coverages(point, forgiving=forgiving)

    def name(self) -> str:
        requirement = self._requirement
        event = requirement.graph.event
        alpha = requirement.alpha
        text = f"P[{event!r}] >= {alpha}"
        if event._each:
            items = ", ".join(
                repr(op) if isinstance(op, Event) else show(op) for op in event._operands
            )
            levels = alpha if isinstance(alpha, float) else show(cp.Expression.cast_to_const(alpha))
            text = f"P[{items}] >= {levels} in each column"
        text += "" if requirement.condition is None else f" given {requirement.condition}"
        text += "" if requirement.ball is None else f" within the radius {requirement.ball.radius}"
        return text if self._title is None else f"{self._title}: {text}"


def _one_point() -> Domain:
    return Samples(np.zeros(1))


def _counts_all_points(shapes: Shapes, size: int) -> bool:
    """Whether the points enter the event only through counts along them."""
    is_counted = size > 1 and any(atom.per_point for atom in shapes.atoms.values())
    has_count_per_point = any(getattr(node._k, "shape", ())[:1] == (size,) for node in shapes.order)
    return is_counted and not (shapes.root.points or has_count_per_point)


def _domain_and_alpha(domain: Any, alpha: Any) -> tuple[Domain, Any]:
    if domain is None:
        domain = _one_point()
        alpha = 1.0 if alpha is None else alpha
    if not isinstance(domain, Domain):
        raise BadType(
            f"domain must be a Samples, Interval or Product, not {type(domain).__name__}. "
            "The order is EventConstraint(event, domain, alpha); wrap data in ce.Samples(data)."
        )
    if alpha is None:
        raise BadType(
            "alpha is missing. Give the fraction of the domain on which the event must hold, such "
            "as 0.95."
        )
    return domain, alpha


def _levels(
    alpha: Any, shapes: Shapes, each: bool, domain: Domain
) -> float | Array | cp.Expression:
    """A scalar; or under `each`, flat with one level for each column."""
    columns = shapes.root.columns
    if isinstance(alpha, list | tuple) and any(isinstance(item, cp.Expression) for item in alpha):
        alpha = cp.hstack(alpha)
    if isinstance(alpha, cp.Expression):
        if not alpha.is_affine():
            raise BadValue(
                "alpha must be a number, a cp.Parameter or an affine expression, not "
                f"`{show(alpha)}`."
            )
        levels = alpha
    elif isinstance(alpha, list | tuple) or np.ndim(alpha):
        levels = fractions(clean_array(alpha, "alpha"), "alpha")
    else:
        return fraction(alpha, "alpha")
    if levels.size == 1:
        return reshaped(levels, ()) if isinstance(levels, cp.Expression) else float(levels.item())
    if not each:
        raise (BadValue if levels is alpha else BadType)(
            f"alpha has {levels.size} levels, and must be a number, a scalar cp.Parameter or an "
            "affine scalar expression. For one level per column, pass each=True. To sweep it, use "
            "ce.pareto."
        )
    if tuple(n for n in levels.shape if n > 1) != columns:
        raise BadValue(
            f"alpha has the shape {levels.shape}, but the event has columns of the shape "
            f"{columns or (1,)}. Give one level, or one per column. Logic keeps its columns only "
            "with each=True, as in ce.any_of(a, b, each=True)."
        )
    if isinstance(levels, cp.Expression):
        return flat(levels)
    labels = Labels.of(alpha)[int(np.argmax(levels.shape))] if len(columns) == 1 else None
    return in_column_order(levels.ravel(order="F"), labels, "alpha", shapes.atoms.values(), domain)


def _conditioned(requirement: Requirement, given: Any, domain: Domain) -> Requirement:
    if requirement.ball is not None:
        raise BadValue(
            "A radius cannot go with given=, since it may move samples into the condition. Select "
            "the rows."
        )
    if not requirement.has_domain or requirement.domain is not domain:
        raise BadValue(
            f"given= picks points, but {requirement.name} is the same at all. Pass its domain, or "
            "drop given=."
        )
    condition = Condition(given, domain)
    return replace(requirement, condition=condition, own_weights=condition.weights())


def satisfied_at(statement: Statement, point: Point) -> Array:
    requirement, point = statement._measured(point)
    holds = requirement.satisfied(point.known())
    repeats = statement._domain.size // len(holds)
    return statement._requirement.shaped(np.repeat(holds, repeats, axis=0))


def coverage_at(statement: Statement, point: Point) -> Any:
    requirement, point = statement._measured(point)
    shares = (
        coverages(requirement, point) if statement._is_for_law else requirement.coverages(point)
    )
    return statement._requirement.shaped(shares)


def restated(
    statement: Statement, requirement: Requirement, source: Any, is_helper: bool = False
) -> Statement:
    """The statement with another requirement, standing for the user's constraint or expression
    `source`.

    One that `is_helper` only ties a number to its event, so no analysis is about it.
    """
    other = Statement.__new__(Statement)
    other._method = statement._method
    other._domain = statement._domain
    other._title = statement._title
    other._origins = statement._origins
    other._is_for_law = statement._is_for_law
    other._requirement = requirement
    other._source = source
    other._is_helper = is_helper
    return other


def set_two_way(statement: Statement, is_two_way: bool) -> None:
    """Whether its atoms have the tolerances of negated ones."""
    requirement = statement._requirement
    statement._requirement = requirement.under(requirement.circuit.tolerances.two_way(is_two_way))


def source_of(statement: Statement) -> Any:
    return statement._source


def is_helper(statement: Statement) -> bool:
    return statement._is_helper


def requirement_of(statement: Statement) -> Requirement:
    return statement._requirement


def measure_as_solved(statement: Statement, method: Method, origins: Origins) -> None:
    """So that `coverage` is what a solve checked its answer by: on the law or the draws, and with
    its tolerances.
    """
    if isinstance(statement._source, Statement) and statement._source is not statement:
        measure_as_solved(statement._source, method, origins)
    statement._is_for_law = is_for_law(method)
    own = {id(variable) for variable in statement._requirement.variables} if origins else set()
    statement._origins = [(variable, origin) for variable, origin in origins if id(variable) in own]


def domain_of(statement: Statement) -> Domain:
    """The one that was given, which the requirement drops if the event is the same at all its
    points.
    """
    return statement._domain


def title_of(statement: Statement) -> str | None:
    return statement._title


def named_method_of(statement: Statement) -> Method | None:
    return statement._method


def method_of(
    statement: Statement, override: Method | None = None, default: Method | None = None
) -> Method:
    """The `override`, else its own, else the default.

    A Gaussian stands for its law unless one says otherwise.
    """
    method = override or statement._method
    if method is not None and method.name != "auto":
        return method
    requirement = statement._requirement
    if requirement.ball is None and any(
        isinstance(factor, Gaussian) for factor in factors_of(requirement.domain)
    ):
        return Method("gaussian")
    return default or Method("auto")
