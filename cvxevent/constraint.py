"""EventConstraint: a requirement that an ordinary CVXPY problem can hold."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxevent.arrays import Array, clean_array, fraction, fractions, real_number
from cvxevent.bounds.origins import Origins, origins_of, still_near
from cvxevent.domains import Domain, Gaussian, Samples
from cvxevent.domains.base import factors_of
from cvxevent.domains.weights import slack
from cvxevent.errors import Ambiguous, BadType, BadValue, EventError, NotApplicable, NotConvex
from cvxevent.events.ambiguity import require_one_meaning
from cvxevent.events.ball import Ball, require_distances
from cvxevent.events.circuit import Circuit
from cvxevent.events.column_labels import in_column_order, require_counts_in_order
from cvxevent.events.logic import Event, by_column, whole
from cvxevent.events.normal_form import Graph
from cvxevent.events.point_axis import require_clear_points
from cvxevent.events.requirement import Requirement
from cvxevent.events.shapes import Shapes
from cvxevent.events.shift import Shift
from cvxevent.events.tolerances import Tolerances
from cvxevent.expressions.private import reserve_ids
from cvxevent.expressions.trees import as_rows, flat, parameters_of, require_values, reshaped, show, variables_of
from cvxevent.labels import Labels
from cvxevent.methods import BigM, Method, as_method, is_for_law
from cvxevent.reformulations import build_form
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.law_coverage import coverages


class EventConstraint(Inequality):
    """`event` holds on points of `domain` whose weights sum to at least `alpha`.

    Parameters
    ----------
    event : an Event, a constraint, or a list of them (their AND).
    domain : the points. With no domain and no `alpha`, the event simply holds.
    alpha : a number in (0, 1], a cp.Parameter, or an affine expression of variables.
    method : a name or an options object. None is "auto", which on a Gaussian is "gaussian". To CVXPY, as in
        `is_dcp()` and `get_problem_data`, the constraint is that method's one-shot form; for "auto", big-M.
    margin : to a solver, an atom h <= 0 is false when h >= margin. By default 1e-4 of the atom's unit.
    tol : an atom is true when h <= tol * max(1, |lhs|, |rhs|). By default, when h is 1e-6 of its own terms.
    name : used in messages.
    each : each column of the event is a requirement of its own, and `alpha` may have one level for each.
    radius : a number or a cp.Parameter, in the samples' units. The event must then reach `alpha` under every law
        within that type-1 Wasserstein distance of the samples.
    norm : 1, 2 or np.inf; the distance between two samples.
    """

    # Called for every event that is made or unpickled. The package sets it, to reach a layer above this one.
    on_use: ClassVar[Callable[[], None]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # CVXPY rebuilds constraints as type(c)(lhs, rhs, id), and then wants the plain rows.
        if len(args) == 3 and isinstance(args[0], cp.Expression) and isinstance(args[1], cp.Expression):
            return Inequality(*args)
        return super().__new__(cls)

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
        alpha = _levels(alpha, shapes, each, domain)
        self._domain = domain
        is_constant = ball is None and _counts_all_points(shapes, domain.size)
        if is_constant and isinstance(alpha, float) and alpha < 1 and any(node._axes for node in shapes.order):
            raise Ambiguous(
                f"`{event!r}` counts along the points, so it is the same at every point and alpha={alpha:g} says "
                "nothing. For a count at each point, use axis=1. For this one, write alpha=1."
            )
        graph = Graph(event, domain, by_law=ball is not None, is_constant=is_constant, shapes=shapes)
        domain = _one_point() if is_constant else domain
        margin = None if margin is None else real_number(margin, "margin", 0)
        tol = None if tol is None else real_number(tol, "tol", 0, or_equal=True)
        circuit = Circuit(graph, graph.roots, Tolerances(graph, margin, tol))
        self._title = None if name is None else str(name)
        name = "the event" if name is None else f'event "{name}"'
        self._requirement = Requirement(graph, circuit, domain, alpha, name, ball=ball, has_domain=has_domain)
        if ball is not None:
            require_distances(circuit, domain, name)
            if self._requirement.has_variable_level:
                raise BadValue(f"A radius needs a fixed alpha, and that of {name} is a variable. Use ce.pareto.")
        self._origins: Origins | None = None
        self._is_for_law = is_for_law(method_of(self))
        EventConstraint.on_use()
        super().__init__(self._rows(), cp.Constant(0.0))

    def _rows(self) -> cp.Expression:
        """The one-shot form as one vector that must be <= 0."""
        requirement = self._requirement
        method = method_of(self, default=BigM())
        rows, refusal = [], None
        try:
            form = build_form(requirement, method, Context(plain=True))
            rows = [row for constraint in form.constraints for row in as_rows(constraint)]
            if form.indicators:
                raise NotApplicable(
                    f"CVXPY cannot write the indicator constraints of {requirement.name}. Call plain problem.solve()."
                )
            if not all(row.is_convex() for row in rows):
                reason = requirement.nonconvexity() or requirement.fully_split().nonconvexity(both_ways=True)
                raise NotConvex(f"CVXPY needs DCP, but {reason}. Call ce.solve(problem).")
        except NotApplicable as error:
            refusal = cp.CallbackParam(partial(_raise, error))
        rows = rows or list(requirement.circuit.exprs)
        # Leaves that the form does not use still belong to the problem, and get values.
        present = {id(leaf) for leaf in (*variables_of(*rows), *parameters_of(*rows))}
        leaves = [*requirement.variables, *parameters_of(*requirement.roots)]
        rows += [0 * cp.sum(leaf) for leaf in leaves if id(leaf) not in present]
        return cp.hstack([flat(row) for row in ([refusal] if refusal is not None else []) + rows])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        reserve_ids([self])
        EventConstraint.on_use()

    def _measured(self) -> Requirement:
        """With its variables measured from the origins of the last solve, or else from those of its own data."""
        requirement, origins = self._requirement, self._origins
        if origins is None or still_near(origins) is not origins:
            require_values(parameters_of(*requirement.roots))
            origins = still_near(origins_of([piece.expr for piece in requirement.graph.pieces]))
        shift = Shift(origins)
        shift.enter()
        return shift.requirement(requirement)

    @property
    def satisfied(self) -> Array:
        """Whether the event holds at each point, from the variables' current values; with `each`, in each column."""
        holds = self._measured().satisfied()
        return self._requirement.shaped(np.repeat(holds, self._domain.size // len(holds), axis=0))

    @property
    def coverage(self) -> Any:
        """The weight of the points where the event holds; with `each`, an array with one for each column.

        On a Gaussian it is the probability under the law, unless the last solve was on the draws.
        """
        requirement = self._measured()
        return self._requirement.shaped(coverages(requirement) if self._is_for_law else requirement.coverages())

    @property
    def worst_coverage(self) -> Any:
        """The least probability of the event under a law within `radius` of the samples; with none, `coverage`."""
        return self._requirement.shaped(self._worst_coverages(forgiving=False))

    def _worst_coverages(self, forgiving: bool) -> Array:
        requirement = self._measured()
        return coverages(requirement) if self._is_for_law else requirement.worst_coverages(forgiving=forgiving)

    @property
    def residual(self) -> Any:
        return None if any(v.value is None for v in self._requirement.variables) else self.violation()

    def violation(self) -> Any:
        """How far `coverage`, or with a radius `worst_coverage`, falls short of alpha."""
        shortfall = self._requirement.levels - self._worst_coverages(forgiving=True)
        return self._requirement.shaped(np.where(shortfall > slack(self._requirement.levels), shortfall, 0.0))

    def value(self, tolerance: float = 1e-8) -> bool:
        """Whether `coverage` reaches alpha."""
        return bool(np.all(self.violation() <= tolerance))

    def save_dual_value(self, value: Any) -> None:
        """The multipliers of a reformulation's rows say nothing of the event, so none are kept."""

    def name(self) -> str:
        requirement = self._requirement
        event, alpha = requirement.graph.event, requirement.alpha
        text = f"P[{event!r}] >= {alpha}"
        if event._each:
            items = ", ".join(repr(op) if isinstance(op, Event) else show(op) for op in event._operands)
            levels = alpha if isinstance(alpha, float) else show(cp.Expression.cast_to_const(alpha))
            text = f"P[{items}] >= {levels} in each column"
        text += "" if requirement.ball is None else f" within the radius {requirement.ball.radius}"
        return text if self._title is None else f"{self._title}: {text}"

    def __repr__(self) -> str:
        return f"EventConstraint({self.name()})"


def _raise(error: EventError) -> None:
    raise error.with_traceback(None)


def _one_point() -> Domain:
    return Samples(np.zeros(1))


def _counts_all_points(shapes: Shapes, size: int) -> bool:
    """Whether the points enter the event only through counts along them."""
    is_counted = size > 1 and any(atom.per_point for atom in shapes.atoms.values())
    has_count_per_point = any(getattr(node._k, "shape", ())[:1] == (size,) for node in shapes.order)
    return is_counted and not (shapes.root.points or has_count_per_point)


def _domain_and_alpha(domain: Any, alpha: Any) -> tuple[Domain, Any]:
    if domain is None:
        domain, alpha = _one_point(), 1.0 if alpha is None else alpha
    if not isinstance(domain, Domain):
        raise BadType(
            f"domain must be a Samples, Interval or Product, not {type(domain).__name__}. "
            "The order is EventConstraint(event, domain, alpha); wrap data in ce.Samples(data)."
        )
    if alpha is None:
        raise BadType("alpha is missing. Give the fraction of the domain on which the event must hold, such as 0.95.")
    return domain, alpha


def _levels(alpha: Any, shapes: Shapes, each: bool, domain: Domain) -> float | Array | cp.Expression:
    """A scalar; or under `each`, flat with one level for each column."""
    columns = shapes.root.columns
    if isinstance(alpha, list | tuple) and any(isinstance(item, cp.Expression) for item in alpha):
        alpha = cp.hstack(alpha)
    if isinstance(alpha, cp.Expression):
        if not alpha.is_affine():
            raise BadValue(f"alpha must be a number, a cp.Parameter or an affine expression, not `{show(alpha)}`.")
        levels = alpha
    elif isinstance(alpha, list | tuple) or np.ndim(alpha):
        levels = fractions(clean_array(alpha, "alpha"), "alpha")
    else:
        return fraction(alpha, "alpha")
    if levels.size == 1:
        return reshaped(levels, ()) if isinstance(levels, cp.Expression) else float(levels.item())
    if not each:
        raise (BadValue if levels is alpha else BadType)(
            f"alpha has {levels.size} levels, and must be a number, a scalar cp.Parameter or an affine scalar "
            "expression. For one level per column, pass each=True. To sweep it, use ce.pareto."
        )
    if tuple(n for n in levels.shape if n > 1) != columns:
        raise BadValue(
            f"alpha has the shape {levels.shape}, but the event has columns of the shape {columns or (1,)}. Give one "
            "level, or one per column. Logic keeps its columns only with each=True, as in ce.any_of(a, b, each=True)."
        )
    if isinstance(levels, cp.Expression):
        return flat(levels)
    labels = Labels.of(alpha)[int(np.argmax(levels.shape))] if len(columns) == 1 else None
    return in_column_order(levels.ravel(order="F"), labels, "alpha", shapes.atoms.values(), domain)


def requirement_of(constraint: EventConstraint) -> Requirement:
    return constraint._requirement


def measure_as_solved(constraint: EventConstraint, method: Method, origins: Origins) -> None:
    """So that `coverage` is what a solve checked its answer by: on the law or the draws, and with its tolerances."""
    constraint._is_for_law = is_for_law(method)
    own = {id(variable) for variable in constraint._requirement.variables} if origins else set()
    constraint._origins = [(variable, origin) for variable, origin in origins if id(variable) in own]


def domain_of(constraint: EventConstraint) -> Domain:
    """The one that was given, which the requirement drops if the event is the same at all its points."""
    return constraint._domain


def title_of(constraint: EventConstraint) -> str | None:
    return constraint._title


def named_method_of(constraint: EventConstraint) -> Method | None:
    return constraint._method


def method_of(constraint: EventConstraint, override: Method | None = None, default: Method | None = None) -> Method:
    """The `override`, else its own, else the default. A Gaussian stands for its law unless one says otherwise."""
    method = override or constraint._method
    if method is not None and method.name != "auto":
        return method
    requirement = constraint._requirement
    if requirement.ball is None and any(isinstance(factor, Gaussian) for factor in factors_of(requirement.domain)):
        return Method("gaussian")
    return default or Method("auto")
