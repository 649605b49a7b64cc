"""A standard form on any other solver that CVXPY has."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import dense
from cvxevent.backends.base import GAP_SHARE, Settings, Status
from cvxevent.backends.convex import cbc
from cvxevent.backends.convex.dialects import DIALECTS, Dialect
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.stacked import Stacked
from cvxevent.backends.host.output import captured
from cvxevent.backends.host.signals import run_aside, take_back_ctrl_c
from cvxevent.errors import BadValue, EventError, SolverFailed

_STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "stopped",
    cp.USER_LIMIT: "stopped",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.settings.INFEASIBLE_OR_UNBOUNDED: "unbounded",
}
# CVXPY's interfaces build a model in about so many seconds, and per nonzero, which the solver does not count.
_BUILDING, _BUILDING_PACE = 0.1, 3e-6


def solve(form: StandardForm, solver: str, settings: Settings) -> Answer:
    dialect, clock = DIALECTS.get(solver, Dialect()), settings.clock
    begun, seconds = clock.elapsed, max(clock.remaining, 1e-3)
    if form.is_mixed_integer:
        seconds -= min(seconds / 2, _BUILDING + _BUILDING_PACE * form.matrix.nnz)
    options = _options(dialect, settings, form.is_mixed_integer, seconds)
    running: list[Any] = []

    def stop() -> None:
        with suppress(IndexError, AttributeError):  # Its model is not built yet.
            if dialect.stop is not None and clock.interrupted:
                dialect.stop(running[0])

    def work() -> Answer:
        try:
            with captured(not settings.verbose):
                if solver == "CBC" and form.is_mixed_integer:
                    return cbc.solve(form, settings, options)
                return _solve(form, solver, dialect, options, settings.verbose, running)
        except EventError:
            raise
        except Exception as error:
            if settings.options and isinstance(error, TypeError | KeyError | ValueError | AttributeError):
                raise BadValue(f"{solver} refused the options {settings.options}: {error}") from error
            if isinstance(error, cp.SolverError):
                return Answer("failed", str(error))
            raise SolverFailed(f"{solver} raised {type(error).__name__}: {error}") from error

    try:
        answer = work() if dialect.stop is None else run_aside(work, clock, stop)
    finally:
        take_back_ctrl_c()
    if any(word in answer.detail.lower() for word in ("interrupt", "abort", "user event")):
        clock.interrupt()
    elif answer.status in ("stopped", "failed") and clock.elapsed - begun >= seconds:
        clock.run_out()
    return answer


def _solve(
    form: StandardForm, solver: str, dialect: Dialect, options: dict[str, Any], verbose: bool, running: list[Any]
) -> Answer:
    stacked = Stacked(form, solver, options)
    running.append(stacked.interface.own)
    raw = stacked.interface.solve(stacked.data, verbose, options)
    reason, bound = dialect.reason and dialect.reason(raw), None
    with suppress(Exception):  # Each solver raises its own class when it has no bound yet.
        bound = float(dialect.bound(raw)) if dialect.bound and form.is_mixed_integer else None
    with np.errstate(all="ignore"):
        word, x, duals = stacked.interface.invert(raw, options)
    status, detail = _STATUSES.get(word, "failed"), reason or word
    is_limit = status != "solved" and any(word in detail.lower() for word in ("limit", "max", "inaccurate"))
    if status in ("infeasible", "unbounded") and not is_limit:
        return Answer(status, detail)
    answer = Answer(
        "failed", detail, bound=bound if bound is not None and abs(bound) < 1e20 else None, hit_limit=is_limit
    )
    if status not in ("solved", "stopped") or not np.isfinite(x := dense(x).ravel()[: form.n]).all():
        return answer
    if form.is_mixed_integer:
        return replace(answer, status=status, x=x)
    return Answer(status, detail, x, *stacked.multipliers(duals))


def _options(dialect: Dialect, settings: Settings, is_mip: bool, time: float) -> dict[str, Any]:
    defaults = dialect.defaults | (dialect.strict if settings.strict else {})
    options = {k: dict(v) if isinstance(v, dict) else v for k, v in (defaults | settings.options).items()}
    wanted = (
        max(int(1000 * time), 1) if dialect.in_milliseconds and np.isfinite(time) else time,
        GAP_SHARE * settings.gap if is_mip else np.inf,
    )
    for name, value in zip((dialect.time, dialect.gap), wanted, strict=True):
        if name is not None and np.isfinite(value):
            holder, key = (options.setdefault(name[0], {}), name[1]) if isinstance(name, tuple) else (options, name)
            holder.setdefault(key, value)
    return options
