"""A standard form on any other solver that CVXPY has."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, dense
from cvxevent.backends.base import GAP_SHARE, Settings, Status
from cvxevent.backends.convex.cones import Cones
from cvxevent.backends.convex.dialects import DIALECTS, Dialect
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.host.signals import take_back_ctrl_c
from cvxevent.errors import BadValue, SolverFailed
from cvxevent.expressions.private import Interface

_STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "stopped",
    cp.USER_LIMIT: "stopped",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.settings.INFEASIBLE_OR_UNBOUNDED: "unbounded",
}
# CVXPY's interfaces build a model in about so many seconds, and per nonzero, which the solver does
# not count.
_BUILDING = 0.1
_BUILDING_PACE = 3e-6
# What solvers raise for an option that they do not know.
_OF_OPTIONS = (TypeError, KeyError, ValueError, AttributeError)


def solve(form: StandardForm, solver: str, settings: Settings) -> Answer:
    dialect = DIALECTS.get(solver, Dialect())
    clock = settings.clock
    begun = clock.elapsed
    seconds = max(clock.remaining, 1e-3)
    if form.is_mixed_integer:
        seconds -= min(seconds / 2, _BUILDING + _BUILDING_PACE * form.matrix.nnz)
    options = _options(dialect, settings, form.is_mixed_integer, seconds)
    try:
        answer = _solve(form, solver, dialect, options, settings.verbose)
    except cp.SolverError as error:
        answer = Answer("failed", str(error))
    except Exception as error:  # Each solver has its own classes.
        if settings.options and isinstance(error, _OF_OPTIONS):
            raise BadValue(f"{solver} refused the options {settings.options}: {error}") from error
        raise SolverFailed(f"{solver} raised {type(error).__name__}: {error}") from error
    finally:
        take_back_ctrl_c()
    if any(word in answer.detail.lower() for word in ("interrupt", "abort", "user event")):
        clock.interrupt()
    elif answer.status in ("stopped", "failed") and clock.elapsed - begun >= seconds:
        clock.run_out()
    return answer


def _solve(
    form: StandardForm, solver: str, dialect: Dialect, options: dict[str, Any], verbose: bool
) -> Answer:
    problem, point, sides = _as_problem(form)
    interface = Interface(problem, solver, options)
    raw = interface.solve(verbose)
    reason = dialect.reason and dialect.reason(raw)
    bound = dialect.bound(raw) if dialect.bound and form.is_mixed_integer else None
    with np.errstate(all="ignore"):
        word, values, duals = interface.invert(raw)
    status = _STATUSES.get(word, "failed")
    detail = reason or word
    is_limit = status != "solved" and any(
        word in detail.lower() for word in ("limit", "max", "inaccurate")
    )
    if status in ("infeasible", "unbounded") and not is_limit:
        return Answer(status, detail)
    bound = bound if bound is not None and abs(bound) < 1e20 else None
    answer = Answer("failed", detail, bound=bound, hit_limit=is_limit)
    if status not in ("solved", "stopped"):
        return answer
    x = dense(values[point.id]).ravel()
    if not np.isfinite(x).all():
        return answer
    if form.is_mixed_integer:
        return replace(answer, status=status, x=x)
    found = np.zeros(len(form.hi) + (0 if form.cones is None else len(form.cones.offset)))
    for constraint, rows, sign in sides:
        dual = duals.get(constraint.id)
        if dual is None or np.size(dual) != len(rows):
            return Answer(status, detail, x)
        found[rows] += sign * np.ravel(dual)
    return Answer(status, detail, x, found[: len(form.hi)], found[len(form.hi) :])


def _as_problem(
    form: StandardForm,
) -> tuple[cp.Problem, cp.Variable, list[tuple[cp.Constraint, Array, float]]]:
    """With its variable, and the constraints whose multipliers, times a sign, are those of its rows
    and then cones.
    """
    x = cp.Variable(
        form.n,
        integer=form.is_mixed_integer and np.nonzero(form.integer),
        bounds=[form.lb, form.ub],
    )
    cost = form.cost @ x + (
        0 if form.hessian is None else cp.quad_form(x, form.hessian / 2, assume_PSD=True)
    )
    sides = []
    is_equality = form.lo == form.hi
    rows = np.flatnonzero(is_equality)
    if rows.size:
        sides.append((form.matrix[rows] @ x == form.hi[rows], rows, 1.0))
    for sign, limits in ((1.0, form.hi), (-1.0, -form.lo)):
        rows = np.flatnonzero(~is_equality & (limits < np.inf))
        if rows.size:
            sides.append((sign * form.matrix[rows] @ x <= limits[rows], rows, sign))
    rules = [cp.Variable() == 0]  # Some solvers need a row.
    cones = form.cones
    if cones is not None:
        entries = cp.Variable(len(cones.offset))
        sides.append(
            (
                entries == cones.matrix @ x + cones.offset,
                len(form.hi) + np.arange(entries.size),
                1.0,
            )
        )
        rules += _in_cones(entries, cones)
    return cp.Problem(cp.Minimize(cost), [side[0] for side in sides] + rules), x, sides


def _in_cones(s: cp.Variable, cones: Cones) -> list[cp.Constraint]:
    second_order, _, exponential, power = cones.starts
    rules = [
        cp.PSD(cp.multiply(factors, s[rows.start + index]))
        for rows, index, factors in cones.triangles()
    ]
    for length in np.unique(cones.second_order):
        tops = second_order[cones.second_order == length]
        rules.append(cp.SOC(s[tops], s[tops + np.arange(1, length)[:, None]]))
    if exponential.size:
        rules.append(cp.ExpCone(s[exponential], s[exponential + 1], s[exponential + 2]))
    if power.size:
        rules.append(cp.PowCone3D(s[power], s[power + 1], s[power + 2], cones.power))
    return rules


def _options(dialect: Dialect, settings: Settings, is_mip: bool, time: float) -> dict[str, Any]:
    defaults = dialect.defaults | (dialect.strict if settings.strict else {})
    options = {
        k: dict(v) if isinstance(v, dict) else v for k, v in (defaults | settings.options).items()
    }
    for name, value in (
        (dialect.time, time),
        (dialect.gap, GAP_SHARE * settings.gap if is_mip else np.inf),
    ):
        if name is not None and np.isfinite(value):
            holder, key = (
                (options.setdefault(name[0], {}), name[1])
                if isinstance(name, tuple)
                else (options, name)
            )
            holder.setdefault(key, value)
    return options
