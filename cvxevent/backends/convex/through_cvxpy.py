"""A standard form on any other solver that CVXPY has."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, dense
from cvxevent.backends.base import GAP_SHARE, Settings, Status
from cvxevent.backends.convex.cones import Cones
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.errors import BadValue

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
    "SCS": ("time_limit_secs", None),
    "OSQP": ("time_limit", None),
    "HIGHS": ("time_limit", "mip_rel_gap"),
    "SCIPY": (("scipy_options", "time_limit"), ("scipy_options", "mip_rel_gap")),
    "GUROBI": ("TimeLimit", "MIPGap"),
    "CPLEX": (("cplex_params", "timelimit"), ("cplex_params", "mip.tolerances.mipgap")),
    "MOSEK": (("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"), ("mosek_params", "MSK_DPAR_MIO_TOL_REL_GAP")),
}
# Where each solver's own bound is, in what CVXPY keeps of its answer.
_BOUNDS: dict[str, Any] = {
    "SCIPY": lambda stats: stats["mip_dual_bound"],
    "GUROBI": lambda model: model.ObjBound,
    "CPLEX": lambda model: model.solution.MIP.get_best_objective(),
}
# The defaults of first-order solvers are too loose to pass the feasibility check.
_ACCURATE: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000},
    "SCIPY": {"scipy_options": {"method": "highs"}},
}
_STRICT: dict[str, dict[str, Any]] = {"SCS": {"eps_abs": 1e-11, "eps_rel": 1e-11}}


def solve(form: StandardForm, solver: str, settings: Settings) -> Answer:
    x = cp.Variable(form.n, integer=[np.flatnonzero(form.integer)] if form.is_mixed_integer else False)
    rows = sp.vstack([form.matrix, sp.eye_array(form.n)], format="csr")
    lo, hi = np.append(form.lo, form.lb), np.append(form.hi, form.ub)
    equal, upper, lower = (
        np.flatnonzero(m) for m in (lo == hi, (lo != hi) & (hi < np.inf), (lo != hi) & (lo > -np.inf))
    )
    linear = [(equal, 1, rows[equal] @ x == hi[equal])] if equal.size else []
    linear += [(i, s, s * rows[i] @ x <= s * b[i]) for i, s, b in ((upper, 1, hi), (lower, -1, lo)) if i.size]
    conic = [] if form.cones is None else _cone_constraints(form.cones, x)
    curved = 0 if form.hessian is None else cp.quad_form(x, cp.psd_wrap(form.hessian)) / 2
    problem = cp.Problem(cp.Minimize(form.cost @ x + curved), [c for *_, c in (*linear, *conic)] or [0 * x <= 1])
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            problem.solve(solver=solver, verbose=settings.verbose, **_options(solver, settings, form.is_mixed_integer))
    except cp.SolverError:
        return Answer("failed", "the solver stopped without a point")
    except (TypeError, KeyError, ValueError, AttributeError) as error:
        if "Cannot unpack" in str(error):  # CVXPY's answer to a status that it does not know.
            return Answer("failed", "the solver stopped without a point")
        if not settings.options:
            raise
        raise BadValue(f"{solver} refused the options {settings.options}: {error}") from error
    status = _STATUSES.get(problem.status, "failed")
    if status not in ("solved", "stopped"):
        return Answer(status, problem.status)
    if form.is_mixed_integer:
        bound = _BOUNDS[solver](problem.solver_stats.extra_stats) if solver in _BOUNDS else None
        return Answer(status, problem.status, x.value, bound=bound)
    if any(dual.value is None for c in problem.constraints for dual in c.dual_variables):
        return Answer(status, problem.status, x.value)
    of_rows, of_cones = np.zeros(len(lo)), np.zeros(0 if form.cones is None else len(form.cones.offset))
    for index, sign, constraint in linear:
        of_rows[index] += sign * dense(constraint.dual_value)
    for table, factor, constraint in conic:
        duals = [dense(dual.value) for dual in constraint.dual_variables]
        np.add.at(of_cones, table, factor * np.vstack([dual.reshape(-1, table.shape[1]) for dual in duals]))
    return Answer(status, problem.status, x.value, of_rows[: len(form.lo)], of_cones)


def _cone_constraints(cones: Cones, x: cp.Variable) -> list[tuple[Array, Any, cp.Constraint]]:
    """Each constraint, after the table of rows that its stacked arguments are, and their factors."""

    def table(index: Array) -> cp.Expression:
        return cp.reshape(cones.matrix[index.ravel()] @ x + cones.offset[index.ravel()], index.shape, order="C")

    found: list[tuple[Array, Any, cp.Constraint]] = []
    for length in np.unique(cones.second_order):
        index = np.arange(length)[:, None] + cones.starts[0][cones.second_order == length]
        found.append((index, 1.0, cp.SOC(table(index[0]), table(index[1:]), axis=0)))
    for rows, index, factor in cones.triangles():
        found.append((rows.start + index, factor, cp.multiply(factor, table(rows.start + index)) >> 0))
    for starts, cone, extra in ((cones.starts[2], cp.ExpCone, ()), (cones.starts[3], cp.PowCone3D, (cones.power,))):
        if starts.size:
            index = np.arange(3)[:, None] + starts
            found.append((index, 1.0, cone(*map(table, index), *extra)))
    return found


def _options(solver: str, settings: Settings, is_mip: bool) -> dict[str, Any]:
    defaults = _ACCURATE.get(solver, {}) | (_STRICT.get(solver, {}) if settings.strict else {})
    options = {k: dict(v) if isinstance(v, dict) else v for k, v in (defaults | settings.options).items()}
    wanted = (max(settings.clock.remaining, 1e-3), GAP_SHARE * settings.gap if is_mip else np.inf)
    for name, value in zip(_NAMES.get(solver, (None, None)), wanted, strict=True):
        if name is not None and np.isfinite(value):
            holder, key = (options.setdefault(name[0], {}), name[1]) if isinstance(name, tuple) else (options, name)
            holder.setdefault(key, value)
    return options
