"""Any DCP task, on any solver that CVXPY has."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, dense
from cvxevent.backends.base import Outcome, Settings, Status, Task, is_integer_problem
from cvxevent.backends.convex.highs import FEW_NODES
from cvxevent.errors import BadValue
from cvxevent.expressions.leaves import declared_bounds, integer_mask, is_integer
from cvxevent.expressions.private import extended_scip
from cvxevent.expressions.trees import flat, variables_of

_STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "stopped",
    cp.USER_LIMIT: "stopped",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.settings.INFEASIBLE_OR_UNBOUNDED: "unbounded",
}
# Each solver's names for a time limit and a relative gap; a pair is an option inside a dictionary.
_NAMES: dict[str, tuple[Any, Any]] = {
    "CLARABEL": ("time_limit", None),
    "SCS": ("time_limit_secs", None),
    "OSQP": ("time_limit", None),
    "HIGHS": ("time_limit", "mip_rel_gap"),
    "SCIP": ("limits/time", "limits/gap"),
    "SCIPY": (("scipy_options", "time_limit"), ("scipy_options", "mip_rel_gap")),
    "GUROBI": ("TimeLimit", "MIPGap"),
    "CPLEX": (("cplex_params", "timelimit"), ("cplex_params", "mip.tolerances.mipgap")),
    "MOSEK": (("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"), ("mosek_params", "MSK_DPAR_MIO_TOL_REL_GAP")),
}
# The defaults of first-order solvers are too loose to pass the feasibility check.
_ACCURATE: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000},
    "SCIPY": {"scipy_options": {"method": "highs"}},
}
_STRICT: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-11, "eps_rel": 1e-11},
    "CLARABEL": {
        "tol_feas": 1e-11,
        "tol_gap_abs": 1e-11,
        "tol_gap_rel": 1e-10,
        "max_step_fraction": 0.9,
        "max_iter": 500,
    },
    "SCIP": {"numerics/feastol": 1e-8},
    "HIGHS": {"mip_feasibility_tolerance": 1e-9},
}


class CvxpyProgram:
    """Compiles the task again at each solve, with the rows that are on."""

    resolves = 60

    def __init__(self, task: Task, solver: str, settings: Settings) -> None:
        self._task, self.solver, self._settings = task, solver, settings

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        task, settings = self._task, self._settings
        if settings.clock.expired:
            return Outcome("failed", detail="no time was left")
        upper = np.zeros(sum(expr.size for expr in task.switched)) if upper is None else upper
        rows, first = [], 0
        for expr in task.switched:
            limits = upper[first : first + expr.size]
            if (on := np.flatnonzero(np.isfinite(limits))).size:
                rows.append((first + on, flat(expr)[on] <= limits[on]))
            first += expr.size
        constraints = [*task.constraints, *(row for _, row in rows)]
        # A variable that only rows now off mention still needs a value within its bounds.
        present = set(map(id, variables_of(task.objective, *constraints)))
        constraints += [0 * cp.sum(v) <= 1 for v in task.variables if id(v) not in present]
        problem = cp.Problem(cp.Minimize(task.objective), constraints)
        for variable in problem.variables():
            variable.save_value(None)  # CVXPY seeds epigraphs from values, and raises on some shapes.
        is_mip = is_integer_problem(problem)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                solver = extended_scip(self._add_indicators) if self.solver == "SCIP" else self.solver
                problem.solve(solver=solver, verbose=settings.verbose, ignore_dpp=True, **self._options(is_mip))
        except cp.SolverError:
            return Outcome("failed", detail="the solver stopped without a point")
        except (TypeError, KeyError, ValueError, AttributeError) as error:
            if "Cannot unpack" in str(error):  # CVXPY's answer to a status that it does not know.
                return Outcome("failed", detail="the solver stopped without a point")
            if not settings.options and "NaN" not in str(error):
                raise
            raise BadValue(f"{self.solver} refused the data or the options {settings.options}: {error}") from error
        outcome = Outcome(_STATUSES.get(problem.status, "failed"), detail=problem.status)
        if not outcome.has_point:
            return outcome
        outcome.bound = self._bound(problem, is_mip)
        for variable in filter(is_integer, problem.variables()):
            whole = np.where(integer_mask(variable), np.round(variable.value), variable.value)
            variable.save_value(np.clip(whole, *declared_bounds(variable)) + 0.0)
        if not is_mip:
            duals = {c.id: c.dual_value for c in task.constraints if len(c.dual_variables) == 1}
            outcome.duals = duals.copy
            if all(row.dual_value is not None for _, row in rows):
                outcome.multipliers = np.zeros(len(upper))
                for index, row in rows:
                    outcome.multipliers[index] = dense(row.dual_value)
        return outcome

    def _options(self, is_mip: bool) -> dict[str, Any]:
        settings = self._settings
        defaults = _ACCURATE.get(self.solver, {}) | (_STRICT.get(self.solver, {}) if settings.strict else {})
        if settings.limited and self.solver == "SCIP":
            defaults["limits/totalnodes"] = FEW_NODES
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in (defaults | settings.options).items()}
        wanted = (max(settings.clock.remaining, 1e-3), 0.9 * settings.gap if is_mip else np.inf)
        for name, value in zip(_NAMES.get(self.solver, (None, None)), wanted, strict=True):
            if name is not None and np.isfinite(value):
                holder, key = (options.setdefault(name[0], {}), name[1]) if isinstance(name, tuple) else (options, name)
                holder.setdefault(key, value)
        return options

    def _add_indicators(self, model: Any, columns_of: Callable[[cp.Variable], list[Any]]) -> None:
        if self._task.indicators:
            # With unbounded variables, SCIP's dual reductions on indicators can lose the optimum.
            model.setParam("constraints/indicator/dualreductions", False)
        for on, slack in self._task.indicators:
            for binary, column in zip(columns_of(on), columns_of(slack), strict=True):
                model.addConsIndicator(column <= 0, binary)

    def _bound(self, problem: cp.Problem, is_mip: bool) -> float | None:
        value, extra = float(problem.value), problem.solver_stats.extra_stats
        if self.solver == "SCIP":
            model = extra["model"]
            return (
                None
                if model.isInfinity(-model.getDualbound())
                else value - (model.getPrimalbound() - model.getDualbound())
            )
        if problem.status != cp.OPTIMAL:
            return None
        if not is_mip:
            return value
        has_gap = _NAMES.get(self.solver, (None, None))[1] is not None and not self._settings.options
        return value - 0.9 * self._settings.gap * abs(problem.solution.opt_val) if has_gap else None
