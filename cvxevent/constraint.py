"""EventConstraint: a requirement that an ordinary CVXPY problem can hold."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxevent.domains import Domain
from cvxevent.domains.weights import slack
from cvxevent.errors import EventError, NotApplicable, NotConvex
from cvxevent.expressions.private import reserve_ids
from cvxevent.expressions.trees import as_rows, flat, parameters_of, variables_of
from cvxevent.methods import BigM, Method
from cvxevent.reformulations import build_form
from cvxevent.reformulations.base import Context
from cvxevent.statement import Statement, method_of


class EventConstraint(Statement, Inequality):
    """`event` holds on points of `domain` whose weights sum to at least `alpha`.

    Parameters
    ----------
    event : an Event, a constraint, or a list of them (their AND).
    domain : the points. With no domain and no `alpha`, the event simply holds.
    alpha : a number in (0, 1], a cp.Parameter, or an affine expression of variables.
    method : a name or an options object. None is "auto", which on a Gaussian is "gaussian". To
        CVXPY, as in `is_dcp()` and `get_problem_data`, the constraint is that method's one-shot
        form; for "auto", big-M.
    margin : to a solver, an atom h <= 0 is false when h >= margin. By default 1e-4 of the atom's
        unit.
    tol : an atom is true when h <= tol * max(1, |lhs|, |rhs|). By default, when h is 1e-6 of its
        own terms.
    name : used in messages.
    each : each column of the event is a requirement of its own, and `alpha` may have one level for
        each.
    radius : a number or a cp.Parameter, in the samples' units. The event must then reach `alpha`
        under every law within that type-1 Wasserstein distance of the samples.
    norm : 1, 2 or np.inf; the distance between two samples.
    given : a condition on the data, as a boolean array or a constraint on `domain.expr`. Only the
        points that meet it count. `validate` applies a constraint to new samples too.

    Notes
    -----
    By default an atom h <= 0 is true when h is at most 1e-6 of its size, at that point:

    - The size is the larger of |lhs| and |rhs|. Where terms cancel it is also the sum of their
      magnitudes: in full up to 1, and by a hundredth from 100 on.
    - An entry of a per-point variable, or along an axis of over 20 entries, counts as at least 1%
      of the largest there, or of 100.
    - For an atom that the logic negates, the size is at most 10, and a hundredth from 1,000 on.
    - However large its terms, a row is missed by no more than 1e-3 of its constant (or of 1),
      beyond rounding.
    - `coverage` also lets a row with no constant hold if its variables are within 1e-8 of 0.
    - A variable that is beyond 10,000 and moves by under a thousandth of that is measured from an
      origin near its data. That comes from its bounds, or from rows in which no other variable
      could be the large one.

    An atom's unit is 1 for terms of a typical size from 0.1 to 100, and in proportion beyond. A
    given margin that is larger than the default is kept, and the status is then "feasible" unless
    it costs nothing. The tolerance of a negated atom is at most half of it.

    An atom is false at a pole, and outside the domain that CVXPY gives its function. The convex
    approximations keep that domain at every point. A whole power such as x**3 is a polynomial to
    the check and in a nonconvex model, while a convex model has CVXPY's x >= 0. A semidefinite
    domain, as of log_det, cannot be switched off; where it would have to be, nothing is proved.

    Shapes (N, 1) and (N,) are read point by point in an atom, and in an ordinary constraint whose
    sides are both a domain's. An expression set against its own transpose stays a table. An event
    that counts the points with axis=0 needs no domain, unless other logic in it goes point by
    point.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # CVXPY rebuilds constraints as type(c)(lhs, rhs, id), and then wants the plain rows.
        if (
            len(args) == 3
            and isinstance(args[0], cp.Expression)
            and isinstance(args[1], cp.Expression)
        ):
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
        given: Any = None,
    ) -> None:
        options = {
            "margin": margin,
            "tol": tol,
            "name": name,
            "each": each,
            "radius": radius,
            "norm": norm,
        }
        Statement.__init__(self, event, domain, alpha, method, given=given, **options)
        Inequality.__init__(self, self._rows(), cp.Constant(0.0))

    def _rows(self) -> cp.Expression:
        """The one-shot form as one vector that must be <= 0."""
        requirement = self._requirement
        method = method_of(self, default=BigM())
        rows = []
        refusal = None
        try:
            form = build_form(requirement, method, Context(plain=True))
            rows = [row for constraint in form.constraints for row in as_rows(constraint)]
            if form.indicators:
                raise NotApplicable(
                    f"CVXPY cannot write the indicator constraints of {requirement.name}. Call "
                    "plain problem.solve()."
                )
            if not all(row.is_convex() for row in rows):
                reason = requirement.nonconvexity() or requirement.fully_split().nonconvexity(
                    both_ways=True
                )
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
        Statement.on_use()

    @property
    def residual(self) -> Any:
        return (
            None if any(v.value is None for v in self._requirement.variables) else self.violation()
        )

    def violation(self) -> Any:
        """How far `coverage`, or with a radius `worst_coverage`, falls short of alpha."""
        levels = self._requirement.levels_at(self._present())
        shortfall = levels - self._worst_coverages(forgiving=True)
        return self._requirement.shaped(np.where(shortfall > slack(levels), shortfall, 0.0))

    def value(self, tolerance: float = 1e-8) -> bool:
        """Whether `coverage` reaches alpha."""
        return bool(np.all(self.violation() <= tolerance))

    def save_dual_value(self, value: Any) -> None:
        """The multipliers of a reformulation's rows say nothing of the event, so none are kept."""

    def __repr__(self) -> str:
        return f"EventConstraint({self.name()})"


def _raise(error: EventError) -> None:
    raise error.with_traceback(None)
