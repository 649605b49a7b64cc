"""What can be checked of a plain problem.solve(), whose answer no judge sees."""

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxevent.bounds.sizes import Sizes
from cvxevent.errors import BadValue, EventError, warn
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.private import problem_being_solved
from cvxevent.expressions.trees import as_rows, evaluate
from cvxevent.methods import BigM, Method, is_for_law
from cvxevent.reformulations.m_values import is_bounded

# Solvers' tolerances are absolute, so they resolve sizes only within a range; that of the cone solvers is narrower.
_LEAST_SIZE, _LARGEST_SIZE, _LARGEST_CURVED = 1e-4, 1e7, 1e5
_WIDEST_COSTS, _LEAST_ENTRY = 1e6, 1e-8
# A row this near to a given M has reached it.
_REACHED = 1 - 1e-6
_looked_at: WeakKeyDictionary[cp.Problem, bool] = WeakKeyDictionary()


class Alarm(cp.Variable):
    """A last, idle variable. Plain solve() hands it its value after the others, so it can check them."""

    def __init__(self, requirement: Requirement, method: Method | None) -> None:
        super().__init__(name="cvxevent_check", bounds=[-1, None])
        self.requirement, self._method = requirement, method

    def save_value(self, val: Any, sparse_path: bool = False) -> None:
        super().save_value(val, sparse_path)
        requirement = self.requirement
        if (problem := problem_being_solved()) is not None and problem not in _looked_at:
            _looked_at[problem] = True
            if reason := _odd_range(problem):
                warn(
                    f"Plain problem.solve() may be wrong here, whatever its status: {reason}. "
                    "Call ce.solve(problem), which scales the model and checks its answer."
                )
        if val is None or any(variable.value is None for variable in requirement.variables):
            return
        method = self._method or BigM()
        if is_for_law(method):
            return
        if short := requirement.shortfall(requirement.worst_coverages()):
            warn(
                "The solver's point gives {} a coverage of {:.6g}, below alpha = {:g}. ".format(*short)
                + "Call ce.solve(problem), which checks its answer."
            )
        elif isinstance(method, BigM) and method.M is not None:
            unbounded = [expr for expr in requirement.circuit.exprs if not is_bounded(expr)]
            if any(evaluate(expr).max() >= method.M * _REACHED for expr in unbounded):
                for variable in requirement.variables:
                    variable.save_value(None)
                raise BadValue(
                    f"M={method.M:g} is too small for {requirement.name}: a row has reached it, so the solver's point "
                    "is not known to be optimal. Raise M, give the variables bounds, or call ce.solve(problem)."
                )


def _odd_range(problem: cp.Problem) -> str:
    """Which of the problem's numbers are beyond what an unscaled solve resolves; "" if none are."""
    requirements = [v.requirement for v in problem.variables() if isinstance(v, Alarm)]
    ordinary = [c for c in problem.constraints if not any(isinstance(v, Alarm) for v in c.variables())]
    rows, goal = [piece.expr for r in requirements for piece in r.graph.pieces], problem.objective.expr
    try:
        sizes = Sizes(rows, ordinary, goal, [r.domain.size for r in requirements])
    except EventError:
        return ""
    is_curved = not all(item.is_pwl() for item in (goal, *rows, *(arg for c in ordinary for arg in c.args)))
    largest = _LARGEST_CURVED if is_curved else _LARGEST_SIZE
    for variable in problem.variables():
        known = sizes.by_id.get(id(variable), np.zeros(0))
        if (known := known[known > 0]).size and not _LEAST_SIZE <= (size := np.median(known)) <= largest:
            return f"the data puts `{variable.name()}` at about {size:.0e}"
    costs = np.abs(sizes.terms(goal)[0].data)
    if costs.size and (costs.max() > _WIDEST_COSTS * np.quantile(costs, 0.1) or costs.max() < _LEAST_SIZE):
        return f"the costs run from {costs.min():.0e} to {costs.max():.0e}"
    for expr in (row for c in ordinary for row in as_rows(c)[:1]):
        matrix, _, terms, _ = sizes.terms(expr)
        if (faint := (np.abs(matrix.data) < _LEAST_ENTRY) & (terms > _LEAST_SIZE * terms.max(initial=0.0))).any():
            return f"a constraint has a coefficient of {np.abs(matrix.data)[faint].min():.0e}"
    return ""
