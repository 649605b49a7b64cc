"""A global bound on a small nonconvex model, by SCIP's spatial branch and bound (Vigerske and
Gleixner 2018).
"""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex import scip
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.compile import with_term_columns
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.scaling import CURVED, scale
from cvxevent.bounds.excursions import excursions
from cvxevent.bounds.intervals import Box, interval
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.errors import NotApplicable
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.point import Point
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import show, variables_of
from cvxevent.methods import Method
from cvxevent.reformulations import build_form, merge

# SCIP keeps an argument 1e-9 from a pole, so the box must be clear of it by this share of its
# range.
_CLEAR_OF_POLE = 5e-9
# Unasked, it has so many seconds,
_SECONDS = 10.0
# and takes so many nonlinear variables and rows of events: in any model; in one of rules with no
# points to give up; and where the search has found nothing.
_SMALL = 40, 400
_MEDIUM = 500, 3000
_LARGE = 2000, 10_000


def is_wanted(run: Run, model: Model) -> bool:
    """Unless SCIP is asked for by name, only on a small model."""
    solver = run.settings.solver
    return run.exact and (
        solver == "SCIP" or (solver is None and not run.settings.options and _is_small(model))
    )


def could_take(run: Run, model: Model) -> bool:
    """Whether it is worth a try as the last hope of a point."""
    is_free = run.exact and run.settings.solver is None and not run.settings.options
    return is_free and _is_within(model, _LARGE) and not obstacle(run, model)


def obstacle(run: Run, model: Model) -> str:
    """A sentence that says why there can be no global bound; "" if there can."""
    box = _box(run, model)
    roots = [model.objective, *model.constraints, *model.rows]
    for variable in variables_of(*_all_terms(model)):
        if not np.isfinite(interval(variable, box)).all():
            return f"There is no global bound, since `{variable.name()}` has no bounds."
    # SCIP keeps to a finite edge by itself, and so would an event's row even where it is off.
    found = [e for e in excursions(roots, box, False, _CLEAR_OF_POLE) if e.edge.has_pole]
    found = found + excursions(model.rows, box, False)
    if found:
        return _undefined(found[0].node)
    if not scip.has_scip():
        return (
            'Installing the extra, `pip install "cvxevent[scip]"`, would add a global bound, and '
            "perhaps a proof."
        )
    return ""


def _undefined(function: cp.Expression) -> str:
    return f"There is no global bound, since `{show(function)}` is not defined over the whole box."


def _box(run: Run, model: Model) -> Box:
    """It holds every point that is as good as the best, which may shrink it away from a pole."""
    if run.best is None or not any(
        e.edge.has_pole for e in excursions(model.roots, model.box, False, _CLEAR_OF_POLE)
    ):
        return model.box
    return model.lowered.box_below(run.value + run.slack)


def solve(run: Run, model: Model, to_the_end: bool = False) -> None:
    is_unhurried = (to_the_end and run.clock.limit < math.inf) or run.settings.solver == "SCIP"
    seconds = math.inf if is_unhurried else min(_SECONDS, run.clock.remaining / 2)
    try:
        with run.clock.at_most(seconds):
            _branch(run, model.for_bounds(run.tolerance_mode), _box(run, model))
    except NotApplicable as error:
        run.note(f"There is no global bound: {str(error).rstrip('.')}.")
    else:
        if model.omitted is not None:
            run.note(_undefined(model.omitted))
        elif not (run.is_proved or is_unhurried):
            run.note(
                'SCIP had a few seconds for a global bound; with solver="SCIP" it gets all of '
                "time_limit."
            )


def _terms(*roots: cp.Expression) -> list[cp.Expression]:
    return [term for root in roots for term in Rows(root).terms.values() if term.args]


def _all_terms(model: Model) -> list[cp.Expression]:
    return _terms(model.objective, *model.rows, *(arg for c in model.constraints for arg in c.args))


def _is_small(model: Model) -> bool:
    is_disjunctive = model.is_hard and not model.is_conjunction
    return _is_within(model, _MEDIUM if is_disjunctive else _SMALL)


def _is_within(model: Model, limits: tuple[int, int]) -> bool:
    variables, rows = limits
    is_short = sum(row.size for row in model.rows) <= rows
    return is_short and sum(v.size for v in variables_of(*_all_terms(model))) <= variables


def _branch(run: Run, model: Model, box: Box) -> None:
    from cvxevent.backends.casadi.to_scip import term_expressions

    context = model.context(indicators=[])
    forms = merge([build_form(r, Method("big_m"), context) for r in model.requirements])
    task = replace(
        model.task(forms.constraints), indicators=forms.indicators + (context.indicators or [])
    )
    compiled = Compiled(task, keep_norms=True)
    scaled = scale(with_term_columns(compiled, box), CURVED)
    may_fall, may_rise = _locks(scaled.form)
    used = compiled.n + np.flatnonzero((may_fall | may_rise)[compiled.n :])

    def define_terms(solver: Any, x: list[Any]) -> None:
        for column, term in zip(
            used,
            term_expressions(compiled, used, solver, x, scaled.columns, run.clock),
            strict=True,
        ):
            gap = x[column] - term
            if may_fall[column] and may_rise[column]:
                solver.addCons(gap == 0)
            else:
                solver.addCons(gap >= 0 if may_fall[column] else gap <= 0)

    settings = replace(
        run.settings, strict=model.has_negations, gap=run.gap_without(compiled.constant, run.value)
    )
    found = Attempt(scaled, scip.solve(scaled.form, settings, None, define_terms), "SCIP")
    if found.answer.has_point and (
        run.best is None or scaled.original.value(found.x) < run.value - run.slack / 10
    ):
        _take(run, model, compiled.point(found.x[: compiled.n]))
    if forms.exact and model.omitted is None:
        judge.verify_global_bound(run, found)
    run.log("spatial branching")


def _take(run: Run, model: Model, point: Point) -> None:
    solve_fixed_pattern(run, model, point, "SCIP's pattern", "IPOPT")
    if run.check.objective_at(point) < run.cutoff:
        run.offer("SCIP's point", Outcome.at(point), "SCIP")


def _locks(form: StandardForm) -> tuple[Array, Array]:
    """Which columns a row or the cost would have smaller than their terms, and which larger."""
    matrix = form.matrix
    rows = entry_rows(form.matrix)
    has_hi = np.isfinite(form.hi)[rows]
    has_lo = np.isfinite(form.lo)[rows]
    down, up = (np.where(sign * matrix.data > 0, has_hi, has_lo) for sign in (1, -1))
    falls, rises = (np.bincount(matrix.indices, marks, form.n) > 0 for marks in (down, up))
    return falls | (form.cost > 0), rises | (form.cost < 0)
