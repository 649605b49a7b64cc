"""The plan for a convex model: a good point early, the specialists that suit it, and branch and
cut.
"""

from contextlib import suppress
from functools import partial
from typing import Literal

import numpy as np

from cvxevent.backends.choice import LOCAL_SOLVERS, can_take
from cvxevent.backends.convex.scip import has_scip
from cvxevent.bounds.intervals import interval
from cvxevent.boxes import loop as boxes
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.cpsat import loop as cpsat
from cvxevent.direct.one_shot import solve_forms, solve_hard
from cvxevent.errors import NotApplicable
from cvxevent.local import prices
from cvxevent.local.quantile import loop as quantile
from cvxevent.local.search import loop as search
from cvxevent.methods import Method
from cvxevent.mip import loop as mip
from cvxevent.routing import searching, traits
from cvxevent.routing.plan import DOES_NOT_END, NO_POINT, Proviso, Stage, follow

Route = Literal["hard", "search", "quantile", "exact"]

# From so many points, Benders' cuts are quicker than the whole linear program.
_CUTS_FROM_POINTS = 500
# With so many variables in an event that has a long tail, branching on its points does not end.
_WIDE_EVENT = 10
# From so many points, branching on boxes may beat branching on points. It gets this much work for
# each.
BOXES_FROM_POINTS = 50
_WORK_PER_POINT = 1e6

_NO_PROOF = (
    'No proof was tried: too many points may be given up, and their coefficients differ. "big_m" '
    "tries one."
)


def route(run: Run, model: Model) -> Route:
    """The method that the plan is built around."""
    solver = run.settings.solver
    if model.is_hard and model.is_conjunction:
        is_large = any(r.domain.size >= _CUTS_FROM_POINTS for r in model.requirements)
        return "exact" if is_large and traits.is_projected(run, model) else "hard"
    if not model.is_convex or solver in LOCAL_SOLVERS:
        return "search"
    if solver is not None and not can_take(
        solver, model.lowered.compilation.problem, with_integers=True
    ):
        return "search"
    return "quantile" if _is_out_of_reach(run, model) else "exact"


def _is_out_of_reach(run: Run, model: Model) -> bool:
    """Whether branching would not end: an event may give up very many points, has many variables,
    and has coefficients that vary by point.
    """
    long = [event for event in model.lowered.events if quantile.has_long_tail(event.requirement)]
    wide = [e for e in long if sum(v.size for v in e.requirement.variables) >= _WIDE_EVENT]
    return (
        bool(wide)
        and quantile.applies(run, model)
        and not all(event.has_fixed_coefficients for event in wide)
    )


def plan(run: Run, model: Model) -> list[Stage]:
    chosen = route(run, model)
    if chosen == "hard":
        return [Stage("solve with every row held", partial(solve_hard, run, model))]
    if chosen == "search":
        return [Stage("search locally", partial(searching.solve, run, model, _solve))]
    stages = []
    if chosen == "quantile":
        stages.append(
            Stage(
                "follow the smoothed quantile, and end if it finds a point",
                partial(_smoothly, run, model),
            )
        )
    elif (
        model.has_variable_level
        and quantile.applies(run, model)
        and not model.lowered.has_fixed_coefficients
    ):
        stages.append(Stage("follow the smoothed count", partial(_on_smoothed_count, run, model)))
    elif searching.starts_by_prices(run, model):
        stages.append(
            Stage(
                "hold every row, then give up points by their multipliers",
                partial(prices.solve, run, model),
            )
        )
    if chosen == "exact" and _suits_boxes(run, model):
        if not all(
            np.isfinite(interval(variable, model.box)).all() for variable in model.variables
        ):
            stages.append(
                Stage(
                    "search briefly, for a point that bounds the design",
                    partial(_glance, run, model),
                    NO_POINT,
                )
            )
        stages.append(Stage("branch on boxes of the design", partial(_on_boxes, run, model)))
    found = cpsat.has_cpsat() and cpsat.suits(run, model) and cpsat.grid_of(run, model)
    if found:
        race = partial(_race, run, model, *found)
        stages.append(
            Stage("learn clauses with CP-SAT, beside the next steps", race, solver=cpsat.NAME)
        )
    return stages + exact_stages(run, model)


def _solve(run: Run, model: Model) -> None:
    follow(run, plan(run, model))


def exact_stages(run: Run, model: Model) -> list[Stage]:
    one_form = partial(_as_one_form, run, model)
    if traits.suits_the_engine(run, model):
        is_heavy = Proviso(
            "there is no point yet and the master is heavy",
            lambda _: run.best is None and traits.has_heavy_master(run, model),
        )
        return [
            Stage(
                "search locally",
                lambda: search.solve(run, model, run.settings.for_helper()),
                is_heavy,
            ),
            Stage("branch and cut", partial(_branch_and_cut, run, model)),
            Stage("solve the big-M form", one_form, DOES_NOT_END),
        ]
    stages = [Stage("solve the big-M form", one_form)]
    if model.is_convex and not model.has_own_rows and traits.has_many_binaries(model):
        stages.insert(0, Stage("search briefly", partial(_search_briefly, run, model), NO_POINT))
    return stages


def solve_exactly(run: Run, model: Model) -> None:
    """Branch and cut; and where that does not apply or gives up, big-M."""
    follow(run, exact_stages(run, model))


def _glance(run: Run, model: Model) -> None:
    search.solve(run, model, run.settings.for_helper(), thorough=False)


def _search_briefly(run: Run, model: Model) -> None:
    with searching.briefly(run, model):
        _glance(run, model)


def _smoothly(run: Run, model: Model) -> bool:
    """On such a model, a brief search is the smoothed quantile."""
    _glance(run, model)
    if run.best is not None and not run.is_settled:
        run.note(_NO_PROOF)
    return run.best is not None


def _on_smoothed_count(run: Run, model: Model) -> None:
    quantile.solve(run, model)


def _suits_boxes(run: Run, model: Model) -> bool:
    """Where only the rows' constants vary, mixing sets do better."""
    points = sum(r.domain.size for r in model.requirements if not r.is_hard)
    if points < BOXES_FROM_POINTS or run.settings.limited or not boxes.applies(run):
        return False
    return not (model.is_conjunction and model.lowered.has_fixed_coefficients)


def _on_boxes(run: Run, model: Model) -> None:
    with suppress(NotApplicable):
        boxes.solve(run, _WORK_PER_POINT * sum(r.domain.size for r in model.requirements))


def _race(run: Run, model: Model, source: cpsat.MatrixSource, grid: cpsat.Grid) -> None:
    def beside() -> None:
        with suppress(NotApplicable):
            solve_exactly(run, model)

    cpsat.solve(run, model, source, grid, beside)


def _branch_and_cut(run: Run, model: Model) -> bool:
    """Returns False if it gave up."""
    run.method, description = mip.describe(mip.compiled_of(run, model), model)
    reason = mip.solve(run, model, run.settings)
    run.note(
        description
        if reason is None
        else f"Solved as one big-M form, without cuts, since {reason}."
    )
    if reason is not None and run.best is None and traits.has_many_binaries(model):
        # The whole form may take long to compile, and a point lowers its M.
        _search_briefly(run, model)
    return reason is None


def _as_one_form(run: Run, model: Model) -> None:
    """Big-M or, where no M exists, indicator constraints."""
    count = len(model.requirements)
    try:
        run.form_bound = solve_forms(
            run, model, [Method("big_m")] * count, run.settings, "big_m"
        ).form_bound
        run.method = "big_m"
    except NotApplicable as no_m:
        if run.best is None and model.is_convex:  # An M may follow from the cutoff.
            _glance(run, model)
            if run.best is not None:
                return solve_exactly(run, model)
        if not (has_scip() and model.is_convex and run.settings.solver in (None, "SCIP")):
            raise
        try:
            methods = [Method("indicator")] * count
            run.form_bound = solve_forms(run, model, methods, run.settings, "indicator").form_bound
        except NotApplicable:
            raise no_m from None
        run.method = "indicator"
        run.note("Some rows have no M, so the event went to SCIP as indicator constraints.")
