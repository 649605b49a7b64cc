"""A standard form on SCIP: integers, indicators, a quadratic objective and second-order cones."""

import ctypes
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Clock, Settings, Status
from cvxevent.backends.convex.form import Answer, StandardForm, Watch
from cvxevent.backends.convex.squares import square_root
from cvxevent.backends.host.signals import run_aside
from cvxevent.errors import BadValue

_STATUSES: dict[str, Status] = {
    "optimal": "solved",
    "gaplimit": "solved",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "unbounded",
}
# To copy a model at the start of a solve, and to free it at the end, each take up to this share of
# its building.
_HANDLING = 0.25
# A bound this far out, in scaled units, is loose.
_WIDE = 1e4
# SCIP's further variables, each with the expression that gives its value.
_Definitions = list[tuple[Any, Any]]
# SCIP pauses after so many nodes, and this share of those so far; at first, sooner.
_PAUSE_NODES = 40
_PAUSE_SHARE = 0.1


def has_scip() -> bool:
    return find_spec("pyscipopt") is not None


def solve(
    form: StandardForm,
    settings: Settings,
    start: Array | None,
    extend: Callable[[Any, list[Any]], None] | None = None,
    watch: Watch | None = None,
    aggregates: bool = True,
) -> Answer:
    """`extend` may add nonlinear rows to SCIP's model, on its variables.

    Under cones, its aggregation cuts run at the root if it `aggregates`. They are slow, but only
    they find what it costs to turn a curved row on.
    """
    from pyscipopt import Model

    model = Model()
    model.hideOutput(not settings.verbose)
    clock = settings.clock
    begun = clock.elapsed
    try:
        x, defined = _build(model, form, clock)
    except TimeoutError:
        return Answer("failed", "no time was left", hit_limit=True)
    seconds = clock.remaining - _HANDLING * (clock.elapsed - begun)
    if seconds <= 0:
        return Answer("failed", "no time was left", hit_limit=True)
    _set_options(model, form, settings, aggregates, seconds)
    if extend is not None:
        extend(model, x)
        model.setParam("limits/gap", GAP_SHARE * settings.gap)
    if start is not None:
        guess = model.createPartialSol()
        for column in np.flatnonzero(~np.isnan(start[: form.n]) & form.integer):
            model.setSolVal(guess, x[column], start[column])
        model.addSol(guess)
    nodes = 0
    while True:
        if watch:  # A callback would need the GIL, so SCIP pauses at a limit on its nodes instead.
            nodes += 1 + min(nodes, _PAUSE_NODES + int(_PAUSE_SHARE * nodes))
            model.setParam("limits/nodes", nodes)
        try:
            run_aside(partial(_optimize, model), clock, model.interruptSolve)
        except Exception as error:  # PySCIPOpt raises the bare class.
            return Answer("failed", str(error))
        if not (watch and model.getStatus() == "nodelimit" and _goes_on(model, x, defined, watch)):
            break
    detail = model.getStatus()
    if detail == "timelimit" and not settings.options:
        clock.run_out()
    status = _STATUSES.get(detail, "stopped" if model.getNSols() else "failed")
    if status in ("infeasible", "unbounded"):
        return Answer(status, detail)
    bound = None if model.isInfinity(abs(model.getDualbound())) else model.getDualbound()
    return Answer(status, detail, _point(model, x), bound=bound, hit_limit=status != "solved")


def _optimize(model: Any) -> None:
    """Solve without the GIL, where that is safe.

    Any solve by CVXPY's own SCIP interface leaves a Python function as the error printer of the
    whole process, and SCIP crashes if it calls that without the GIL. PySCIPOpt has no call that
    resets it, and on Windows its module does not lead to SCIP's.
    """
    import pyscipopt

    if os.name == "nt":
        model.optimize()
    else:
        ctypes.CDLL(pyscipopt.scip.__file__).SCIPmessageSetErrorPrintingDefault()
        model.optimizeNogil()


def _goes_on(model: Any, x: list[Any], defined: _Definitions, watch: Watch) -> bool:
    if model.getNSols() and watch.examine(_point(model, x)):
        return False
    if watch.follow(model.getNLPIterations(), model.getDualbound()):
        return False
    news = watch.news()
    if news is not None:
        solution = model.createOrigSol()
        for column, value in zip(x, news, strict=True):
            solution[column] = value
        for column, definition in defined:
            solution[column] = solution[definition]
        model.trySol(solution, printreason=False)
    return True


def _point(model: Any, x: list[Any]) -> Array:
    best = model.getBestSol() if model.getNSols() else None
    return np.array([] if best is None else [best[column] for column in x])


def _sums(matrix: sp.csr_array, x: list[Any]) -> Iterator[Any]:
    from pyscipopt import Expr
    from pyscipopt.scip import Term

    terms = [Term(column) for column in x]
    data = matrix.data.tolist()
    indices = matrix.indices.tolist()
    for start, stop in zip(matrix.indptr, matrix.indptr[1:], strict=False):
        yield Expr(
            {terms[j]: a for j, a in zip(indices[start:stop], data[start:stop], strict=True)}
        )


def _build(model: Any, form: StandardForm, clock: Clock) -> tuple[list[Any], _Definitions]:
    from pyscipopt import ExprCons, quicksum, sqrt

    def in_time(items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            if clock.expired:
                raise TimeoutError
            yield item

    def finite(limit: float) -> float | None:
        return limit if np.isfinite(limit) else None

    def named(row: Any, lb: float | None = None) -> Any:
        column = model.addVar(lb=lb)
        model.addCons(column == row)
        defined.append((column, row))
        return column

    defined: _Definitions = []
    is_binary = np.isin(form.lb, (0, 1)) & np.isin(form.ub, (0, 1))
    kinds = np.where(form.integer, np.where(is_binary, "B", "I"), "C").tolist()
    x = [
        model.addVar(vtype=kind, lb=finite(lb), ub=finite(ub), obj=cost)
        for kind, lb, ub, cost in in_time(zip(kinds, form.lb, form.ub, form.cost, strict=True))
    ]
    rows = np.flatnonzero(np.isfinite(form.lo) | np.isfinite(form.hi))
    for row, lo, hi in in_time(
        zip(_sums(form.matrix[rows], x), form.lo[rows], form.hi[rows], strict=True)
    ):
        model.addCons(ExprCons(row, lhs=finite(lo), rhs=finite(hi)))
    for binary, slack in in_time(form.indicators):
        model.addConsIndicator(x[slack] <= 0, x[binary])
    # One epigraph per square gives SCIP's cuts far less to approximate.
    if form.hessian is not None:
        for row in map(named, in_time(_sums(square_root(form.hessian), x))):
            epigraph = model.addVar(obj=0.5)
            model.addCons(row * row <= epigraph)
            defined.append((epigraph, row * row))
    cones = form.cones
    if cones is not None:
        # SCIP cuts a rotated cone better as a product, but in a very wide box it branches on the
        # factors for ever.
        is_narrow = np.abs(np.nan_to_num([form.lb, form.ub], posinf=0, neginf=0)).max() < _WIDE
        turned = cones.mapped(cones.rotation(0.5)) if is_narrow else cones
        entries = [
            row + b for row, b in in_time(zip(_sums(turned.matrix, x), turned.offset, strict=True))
        ]
        is_rotated = np.isin(cones.starts[0], cones.rotated) & is_narrow
        for start, length, rotated in in_time(
            zip(cones.starts[0], cones.second_order, is_rotated, strict=True)
        ):
            tops = [named(row, 0.0) for row in entries[start : start + 1 + rotated]]
            squares = quicksum(
                w * w for w in map(named, entries[start + 1 + rotated : start + length])
            )
            # With its top squared too, a plain cone stalls on SCIP's tolerances.
            model.addCons(squares <= 4 * tops[0] * tops[1] if rotated else sqrt(squares) <= tops[0])
    return x, defined


def _set_options(
    model: Any, form: StandardForm, settings: Settings, aggregates: bool, seconds: float
) -> None:
    options: dict[str, Any] = {
        "limits/time": min(seconds, 1e9),
        "limits/gap": GAP_SHARE * settings.gap if form.is_mixed_integer else 0.0,
        # With unbounded variables, SCIP's dual reductions on indicators can lose the optimum.
        "constraints/indicator/dualreductions": False,
        # Its NLP heuristics call a bundled Ipopt, in which METIS corrupts the heap on some large
        # models.
        "nlp/disable": True,
        "misc/catchctrlc": False,
        # A start has only the integers, however few they are.
        "heuristics/completesol/maxunknownrate": 1.0,
        # Its LP solver prints a complaint each time that this takes a tolerance too low.
        "constraints/nonlinear/tightenlpfeastol": False,
    }
    if len(form.indicators):  # Its other dual reductions lose optima there too, even within bounds.
        options |= {"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False}
    if form.cones is not None:  # Beside tangents, these cost more than they prune.
        slow = "separating/gomory", "separating/rlt", "separating/minor", "propagating/obbt"
        options |= {f"{name}/freq": -1 for name in slow} | {
            "separating/aggregation/freq": 0 if aggregates else -1
        }
    if settings.limited:
        options["limits/totalnodes"] = tuning.FEW_NODES
    if settings.strict:  # Below this, its LP solver prints complaints that no setting silences.
        options["numerics/feastol"] = 1e-7
    model.setParams(options)
    given = {
        k: v for k, v in settings.options.items() if k != "scip_params"
    } | settings.options.get("scip_params", {})
    for name, value in given.items():
        try:
            model.setParam(name, value)
        except (KeyError, TypeError, ValueError):
            raise BadValue(
                f"SCIP does not accept the option {name}={value!r}. Check its name and type."
            ) from None
