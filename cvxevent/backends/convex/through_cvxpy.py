"""A standard form on any other solver that CVXPY has."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, dense
from cvxevent.backends.base import GAP_SHARE, Settings, Status
from cvxevent.backends.convex import cbc
from cvxevent.backends.convex.cones import Cones
from cvxevent.backends.convex.dialects import DIALECTS, Dialect
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.host.output import captured
from cvxevent.backends.host.signals import run_aside, take_back_ctrl_c
from cvxevent.errors import BadValue, EventError, SolverFailed
from cvxevent.expressions.private import raw_answer

_STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "stopped",
    cp.USER_LIMIT: "stopped",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.settings.INFEASIBLE_OR_UNBOUNDED: "unbounded",
}


def solve(form: StandardForm, solver: str, settings: Settings) -> Answer:
    dialect = DIALECTS.get(solver, Dialect(takes_ctrl_c=False))
    options = _options(dialect, settings, form.is_mixed_integer)

    running: list[Any] = []

    def stop() -> None:
        with suppress(IndexError, AttributeError):  # Its model is not built yet.
            if dialect.stop is not None and settings.clock.interrupted:
                dialect.stop(running[0])

    def work() -> Answer:
        with captured(not settings.verbose):
            if solver == "CBC" and form.is_mixed_integer:
                return cbc.solve(form, settings, options)
            return _solve(form, solver, dialect, options, settings.verbose, running)

    try:
        answer = work() if dialect.takes_ctrl_c else run_aside(work, settings.clock, stop if dialect.stop else None)
    except EventError:
        raise
    except Exception as error:
        if settings.options and isinstance(error, TypeError | KeyError | ValueError | AttributeError):
            raise BadValue(f"{solver} refused the options {settings.options}: {error}") from error
        if isinstance(error, cp.SolverError):
            return Answer("failed", str(error))
        raise SolverFailed(f"{solver} raised {type(error).__name__}: {error}") from error
    finally:
        take_back_ctrl_c()
    if answer is None or any(word in answer.detail.lower() for word in ("interrupt", "abort", "user event")):
        settings.clock.interrupt()
    return answer or Answer("failed", "interrupted")


def _solve(
    form: StandardForm, solver: str, dialect: Dialect, options: dict[str, Any], verbose: bool, running: list[Any]
) -> Answer:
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
    # These are the steps of problem.solve(), without its warnings, and with the solver's raw answer in hand.
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    running.append(copy(chain.solver))  # All threads share the original, and some interfaces keep their model on it.
    raw = raw_answer(running[0], data, verbose, options)
    reason, bound = dialect.reason and dialect.reason(raw), None
    with suppress(Exception):  # Each solver raises its own class when it has no bound yet.
        bound = float(dialect.bound(raw)) if dialect.bound and form.is_mixed_integer else None
    with np.errstate(all="ignore"):
        solution = chain.invert(raw, inverse)
    status, detail = _STATUSES.get(solution.status, "failed"), reason or solution.status
    is_limit = status != "solved" and any(word in detail.lower() for word in ("limit", "max", "inaccurate"))
    if status in ("infeasible", "unbounded") and not is_limit:
        return Answer(status, detail)
    answer = Answer(
        "failed", detail, bound=bound if bound is not None and abs(bound) < 1e20 else None, hit_limit=is_limit
    )
    if status not in ("solved", "stopped") or not np.isfinite(dense(solution.primal_vars[x.id])).all():
        return answer
    problem.unpack(solution)
    if form.is_mixed_integer:
        return replace(answer, status=status, x=x.value)
    if any(dual.value is None for c in problem.constraints for dual in c.dual_variables):
        return Answer(status, detail, x.value)
    of_rows, of_cones = np.zeros(len(lo)), np.zeros(0 if form.cones is None else len(form.cones.offset))
    for index, sign, constraint in linear:
        of_rows[index] += sign * dense(constraint.dual_value)
    for table, factor, constraint in conic:
        duals = [dense(dual.value) for dual in constraint.dual_variables]
        np.add.at(of_cones, table, factor * np.vstack([dual.reshape(-1, table.shape[1]) for dual in duals]))
    return Answer(status, detail, x.value, of_rows[: len(form.lo)], of_cones)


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


def _options(dialect: Dialect, settings: Settings, is_mip: bool) -> dict[str, Any]:
    defaults = dialect.defaults | (dialect.strict if settings.strict else {})
    options = {k: dict(v) if isinstance(v, dict) else v for k, v in (defaults | settings.options).items()}
    time = max(settings.clock.remaining, 1e-3)
    wanted = (
        int(1000 * time) if dialect.in_milliseconds and np.isfinite(time) else time,
        GAP_SHARE * settings.gap if is_mip else np.inf,
    )
    for name, value in zip((dialect.time, dialect.gap), wanted, strict=True):
        if name is not None and np.isfinite(value):
            holder, key = (options.setdefault(name[0], {}), name[1]) if isinstance(name, tuple) else (options, name)
            holder.setdefault(key, value)
    return options
