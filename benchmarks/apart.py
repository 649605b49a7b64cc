"""Solve a model in a process of its own: by the library, or as textbook big-M."""

import importlib
import io
import multiprocessing
import os
import resource
import time
import warnings
from contextlib import redirect_stdout
from types import SimpleNamespace

import cvxpy as cp
import epidemic
import heated_plate
import numpy as np
import power_grid

import cvxevent as ce
from benchmarks import families, held_out, models
from cvxevent.cpsat import loop as cpsat
from cvxevent.local import prices
from cvxevent.mip import scheduler
from cvxevent.routing import convex

NAMES = vars(models) | vars(families) | vars(held_out)
NAMES |= {"epidemic": epidemic.build, "plate": heated_plate.build, "grid": power_grid.build}


def learn_models_of(module):
    NAMES.update(vars(importlib.import_module(module)))


def measure(call, method=None, limit=60, without=()):
    """`call` builds the model, and `method` may also be "textbook" or "engine".

    `without` names plugins to switch off.
    """
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(_solve, (call, method, limit, without)).get(2 * limit + 10)
        except multiprocessing.TimeoutError:
            return _found("crash or overrun", None, None, 2 * limit)


def outcome(found):
    if found.status == "optimal":
        return f"{found.seconds:.1f} s"
    if found.gap is not None:
        return f"gap {found.gap:.2%}"
    return "no bound" if found.value is not None else found.status.replace("_solution", " point")


def mean_time(runs, limit):
    """Geometric, shifted by a second. A run with no proof counts as the limit."""
    return np.expm1(
        np.log1p([run.seconds if run.status == "optimal" else limit for run in runs]).mean()
    )


def _found(status, value, gap, seconds, plugins=()):
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return SimpleNamespace(
        status=status, value=value, gap=gap, seconds=seconds, plugins=plugins, megabytes=megabytes
    )


def _solve(call, method, limit, without):
    warnings.simplefilter("ignore")
    problem = eval(call, NAMES)
    problem = getattr(problem, "problem", problem)
    if method == "textbook":
        return _textbook(problem, limit)
    if method == "engine":  # The default route, without the steps that may come before it.
        convex.BOXES_FROM_POINTS = cpsat.FEWEST_CLAUSES = prices.FEWEST_VARIABLES = np.inf
        method = None
    scheduler.switched_off.update(without)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # For the solvers' own logs.
    with redirect_stdout(io.StringIO()) as log:
        result = ce.solve(problem, method, time_limit=limit, verbose=True)
    tables = log.getvalue().split("\nplugin ")[1:]
    called = {line.split()[0] for table in tables for line in table.splitlines()[1:]}
    found = _found(result.status, result.value, result.gap, result.time, called)
    found.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    return found


def _textbook(problem, limit):
    """The big-M form through plain CVXPY: on HiGHS if it is linear, and else on SCIP."""
    start = time.perf_counter()
    try:
        plain = ce.reformulate(problem, "big_m")
    except ce.EventError:
        return _found("no M", None, None, limit)
    solver = "HIGHS" if plain.is_lp() else "SCIP"
    options = (
        {"time_limit": limit} if solver == "HIGHS" else {"limits/time": limit, "limits/gap": 1e-4}
    )
    data, chain, inverse = plain.get_problem_data(solver)
    raw = chain.solve_via_data(plain, data, solver_opts=options)
    if solver == "HIGHS":
        has_point = raw["info"].primal_solution_status == 2
        upper, lower = raw["info"].objective_function_value, raw["info"].mip_dual_bound
    else:
        has_point = "primal" in raw
        upper, lower = raw["model"].getPrimalbound(), raw["model"].getDualbound()
    seconds = time.perf_counter() - start
    if not has_point:
        return _found("no_solution", None, None, seconds)
    plain.unpack(chain.invert(raw, inverse))
    status = "optimal" if upper - lower <= 1e-4 * abs(upper) else "feasible"
    # A solver's own gap leaves out the objective's constant, which ours counts.
    value = plain.objective.value
    return _found(status, value, (upper - lower) / abs(value), seconds)
