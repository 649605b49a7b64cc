"""EventConstraint: a requirement that an ordinary CVXPY problem can hold."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxevent.alarm import Alarm
from cvxevent.arrays import Array, fraction, real_number
from cvxevent.domains import Domain, Samples
from cvxevent.domains.weights import SLACK
from cvxevent.errors import BadType, BadValue, EventError, NotApplicable, NotConvex
from cvxevent.events.circuit import Circuit
from cvxevent.events.logic import whole
from cvxevent.events.normal_form import Graph
from cvxevent.events.requirement import Requirement
from cvxevent.events.tolerances import Tolerances
from cvxevent.expressions.private import reserve_ids
from cvxevent.expressions.trees import as_rows, flat, parameters_of, show, variables_of
from cvxevent.methods import BigM, Method, as_method
from cvxevent.reformulations import build_form
from cvxevent.reformulations.base import Context


class EventConstraint(Inequality):
    """`event` holds on points of `domain` whose weights sum to at least `alpha`.

    Parameters
    ----------
    event : an Event, a constraint, or a list of them (their AND).
    domain : the points. With no domain and no `alpha`, the event simply holds.
    alpha : a number in (0, 1], a scalar cp.Parameter, or an affine scalar expression of variables.
    method : a name or an options object. Plain `problem.solve()` uses exact big-M when it is None.
    margin : to a solver, an atom h <= 0 is false when h >= margin. By default 1e-4 of the atom's unit.
    tol : an atom is true when h <= tol * max(1, |lhs|, |rhs|). By default 1e-6, with the atom's unit for that 1.
    name : used in messages.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # CVXPY rebuilds constraints as type(c)(lhs, rhs, id), and then wants the plain rows.
        if len(args) == 3 and isinstance(args[0], cp.Expression) and isinstance(args[1], cp.Expression):
            return Inequality(*args)
        return super().__new__(cls)

    def __init__(
        self,
        event: Any,
        domain: Domain | None = None,
        alpha: float | cp.Expression | None = None,
        method: str | Method | None = None,
        *,
        margin: float | None = None,
        tol: float | None = None,
        name: str | None = None,
    ) -> None:
        has_domain = domain is not None
        domain, alpha = _domain_and_alpha(domain, alpha)
        self._method = None if method is None else as_method(method)
        graph = Graph(whole(event), domain)
        if not has_domain and any(atom.view.is_direct and atom.is_over_points for atom in graph.atoms):
            raise BadType(
                "The event varies over a domain's points, but no domain was given. "
                "Write EventConstraint(event, domain, alpha), with alpha=1 for every point."
            )
        margin = None if margin is None else real_number(margin, "margin", 0)
        tol = None if tol is None else real_number(tol, "tol", 0, or_equal=True)
        circuit = Circuit(graph, graph.root, Tolerances(graph, margin, tol))
        self._title = None if name is None else str(name)
        self._requirement = Requirement(
            graph, circuit, domain, alpha, "the event" if name is None else f'event "{name}"'
        )
        self._alarm = Alarm(self._requirement, self._method)
        super().__init__(self._rows(), cp.Constant(0.0))

    def _rows(self) -> cp.Expression:
        """The one-shot form as one vector that must be <= 0."""
        requirement = self._requirement
        method = BigM() if self._method is None or self._method.name == "auto" else self._method
        rows, refusal = [], None
        try:
            form = build_form(requirement, method, Context(plain=True))
            rows = [row for constraint in form.constraints for row in as_rows(constraint)]
            if form.indicators:
                raise NotApplicable(
                    f"Plain problem.solve() cannot pass the indicator constraints of {requirement.name} to SCIP. "
                    "Call ce.solve(problem)."
                )
            if not all(row.is_convex() for row in rows):
                reason = requirement.nonconvexity() or requirement.fully_split().nonconvexity(both_ways=True)
                raise NotConvex(f"Plain problem.solve() needs DCP, but {reason}. Call ce.solve(problem).")
        except NotApplicable as error:
            refusal = cp.CallbackParam(partial(_raise, error))
        rows = rows or list(requirement.circuit.exprs)
        # Leaves that the form does not use still belong to the problem, and get values.
        present = {id(leaf) for leaf in (*variables_of(*rows), *parameters_of(*rows))}
        leaves = [*requirement.variables, *parameters_of(*requirement.roots)]
        rows += [0 * cp.sum(leaf) for leaf in leaves if id(leaf) not in present]
        return cp.hstack([flat(row) for row in ([refusal] if refusal is not None else []) + rows + [self._alarm]])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        reserve_ids([self])

    @property
    def satisfied(self) -> Array:
        """Whether the event holds at each point, from the variables' current values."""
        return self._requirement.satisfied()

    @property
    def coverage(self) -> float:
        """The weight of the points where the event holds, from the variables' current values."""
        return self._requirement.coverage()

    @property
    def residual(self) -> float | None:
        return None if any(v.value is None for v in self._requirement.variables) else self.violation()

    def violation(self) -> float:
        """How far `coverage` falls short of alpha."""
        shortfall = self._requirement.level - self.coverage
        return shortfall if shortfall > SLACK else 0.0

    def value(self, tolerance: float = 1e-8) -> bool:
        """Whether `coverage` reaches alpha."""
        return self.violation() <= tolerance

    def save_dual_value(self, value: Any) -> None:
        """The multipliers of a reformulation's rows say nothing of the event, so none are kept."""

    def name(self) -> str:
        requirement = self._requirement
        text = f"P[{requirement.graph.event!r}] >= {requirement.alpha}"
        return text if self._title is None else f"{self._title}: {text}"

    def __repr__(self) -> str:
        return f"EventConstraint({self.name()})"


def _raise(error: EventError) -> None:
    raise error.with_traceback(None)


def _domain_and_alpha(domain: Any, alpha: Any) -> tuple[Domain, float | cp.Expression]:
    if domain is None:
        domain, alpha = Samples(np.zeros(1)), 1.0 if alpha is None else alpha
    if not isinstance(domain, Domain):
        raise BadType(
            f"domain must be a Samples, Interval or Product, not {type(domain).__name__}. "
            "The order is EventConstraint(event, domain, alpha); wrap data in ce.Samples(data)."
        )
    if alpha is None:
        raise BadType("alpha is missing. Give the fraction of the domain on which the event must hold, such as 0.95.")
    if not isinstance(alpha, cp.Expression):
        return domain, fraction(alpha, "alpha")
    if not alpha.is_affine() or alpha.size != 1:
        raise BadValue(
            f"alpha must be a number, a scalar cp.Parameter or an affine scalar expression, not `{show(alpha)}`. "
            "To sweep it, use ce.pareto."
        )
    return domain, alpha


def requirement_of(constraint: EventConstraint) -> Requirement:
    return constraint._requirement


def method_of(constraint: EventConstraint) -> Method | None:
    return constraint._method
