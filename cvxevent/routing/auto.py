"""The methods that compose a route: "search", "decompose" and "auto"."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Literal

from cvxevent import tuning
from cvxevent.backends.choice import LOCAL_SOLVERS, can_take, has_scip
from cvxevent.backends.convex.lazy import should_be_lazy
from cvxevent.certify.model import Model
from cvxevent.certify.points import restore
from cvxevent.certify.run import Run
from cvxevent.direct import spatial
from cvxevent.direct.one_shot import solve_forms
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.rows import Rows
from cvxevent.local.quantile import loop as quantile
from cvxevent.local.search import concave, outer_approximation
from cvxevent.local.search import loop as search
from cvxevent.local.search.baselines import baseline
from cvxevent.methods import Method
from cvxevent.mip import loop as mip
from cvxevent.mip.compiled import CompiledModel
from cvxevent.routing import components

Route = Literal["hard", "search", "quantile", "exact"]
_NO_PROOF = 'No proof was tried: too many points may be given up, and their coefficients differ. "big_m" tries one.'


def route(run: Run, model: Model) -> Route:
    """What "auto" does with a model. Asking solves nothing."""
    solver = run.settings.solver
    if model.is_hard and model.is_conjunction:
        is_large = any(r.domain.size >= tuning.CUTS_FROM_POINTS for r in model.requirements)
        return "exact" if is_large and _is_projected(run, model) else "hard"
    if not model.is_convex or solver in LOCAL_SOLVERS:
        return "search"
    if solver is not None and not can_take(solver, model.task(switched=model.rows).as_problem(), with_integers=True):
        return "search"
    return "quantile" if _is_out_of_reach(run, model) else "exact"


def _binaries(requirements: Sequence[Requirement]) -> int:
    return sum(r.domain.size * r.circuit.n_clauses for r in requirements)


def _has_many_binaries(model: Model) -> bool:
    return _binaries(model.requirements) > tuning.SEARCH_FROM_BINARIES


def suits_the_engine(run: Run, model: Model) -> bool:
    return model.is_convex and not model.has_own_rows and run.settings.solver in (None, "HIGHS")


def _is_projected(run: Run, model: Model) -> bool:
    """Whether some event's per-point variables are left to subproblems."""
    may_be = any(r.point_of(v) is not None for r in model.requirements for v in r.variables if r.domain.size > 1)
    return may_be and suits_the_engine(run, model) and any(e.is_projected for e in mip.compiled_of(run, model).events)


def _is_out_of_reach(run: Run, model: Model) -> bool:
    """Whether an event has a long tail of rows on many variables, among which no sort or cut tells much."""
    long = [r for r in model.requirements if r.budget * r.domain.size >= tuning.LONG_TAIL]
    wide = [r for r in long if sum(v.size for v in r.variables) >= tuning.WIDE_EVENT]
    rows = [expr for r in wide for expr in r.circuit.exprs]
    return bool(rows) and quantile.applies(run, model) and not all(Rows(row).fixed_columns().all() for row in rows)


def solve(run: Run, model: Model) -> None:
    run.method = "search"
    if not model.is_convex:
        _solve_nonconvex(run, model, route(run, model))
    elif len(parts := components.split(model)) > 1 and components.solve(run, parts, _solve_convex):
        run.note(f"The model has {len(parts)} independent parts, which were solved apart.")
    else:
        _solve_convex(run, model)


def _solve_convex(run: Run, model: Model) -> None:
    chosen, run.method = route(run, model), "search"
    if chosen == "hard":
        _solve_hard(run, model)
    elif chosen == "search":
        solve_by_search(run, model)
    else:
        if chosen == "quantile":
            search.solve(run, model, run.settings.for_helper(), thorough=False)
            if run.best is not None and not run.is_settled:
                run.note(_NO_PROOF)
                return
        try:
            solve_exactly(run, model)
        except NotApplicable as error:
            search.solve(run, model, run.settings.for_helper())
            if not run.is_settled:
                run.note(f"No proof was attempted. {error}")


def solve_exactly(run: Run, model: Model) -> None:
    """Branch and cut; and where that does not apply or gives up, big-M."""
    if suits_the_engine(run, model):
        if _branch_and_cut(run, model):
            return
    elif model.is_convex and run.best is None and not model.has_own_rows and _has_many_binaries(model):
        with _briefly(run, model):
            search.solve(run, model, run.settings.for_helper(), thorough=False)
    if not run.is_over:
        _solve_one_form(run, model)


def _branch_and_cut(run: Run, model: Model) -> bool:
    """Returns False if it gave up."""
    compiled = mip.compiled_of(run, model)
    if run.best is None and _is_better_searched(compiled, model):
        search.solve(run, model, run.settings.for_helper())
    if run.is_over:
        return True
    run.method, description = mip.describe(compiled, model)
    reason = mip.solve(run, model, run.settings)
    run.note(description if reason is None else f"Solved as one big-M form, without cuts, since {reason}.")
    return reason is None


def _is_better_searched(compiled: CompiledModel, model: Model) -> bool:
    """Whether the master is heavy with tangents or logic, while a step of local search is a small continuous solve."""
    is_projected = any(event.is_projected for event in compiled.events)
    if model.is_hard or model.has_variable_level or model.has_integers or is_projected:
        return False
    with_logic = [r for r in model.requirements if r.circuit.gates and not r.is_hard]
    return compiled.form.n_curved_terms + _binaries(with_logic) > tuning.HEAVY_MASTER


def _briefly(run: Run, model: Model) -> AbstractContextManager[None]:
    """The budget of a search that branching follows."""
    return run.settings.meter.at_most(tuning.BRIEF_SEARCH + tuning.SEARCH_PER_VARIABLE * model.n_variables)


def _solve_one_form(run: Run, model: Model) -> None:
    """Big-M or, where no M exists, indicator constraints."""
    count = len(model.requirements)
    try:
        run.form_bound = solve_forms(run, model, [Method("big_m")] * count, run.settings, "big_m").form_bound
        run.method = "big_m"
    except NotApplicable as no_m:
        if run.best is None and model.is_convex:  # An M may follow from the cutoff.
            search.solve(run, model, run.settings.for_helper(), thorough=False)
            if run.best is not None:
                return None if run.is_over else solve_exactly(run, model)
        if not (has_scip() and model.is_convex and run.settings.solver in (None, "SCIP")):
            raise
        try:
            solve_forms(run, model, [Method("indicator")] * count, run.settings, "indicator")
        except NotApplicable:
            raise no_m from None
        run.method = "indicator"
        run.note("Some rows have no M, so the event went to SCIP as indicator constraints.")


def _solve_hard(run: Run, model: Model) -> None:
    run.method = "hard" if model.requirements else "direct"
    outcome = solve_forms(run, model, [Method("hard")] * len(model.requirements), run.settings, run.method)
    run.form_bound = outcome.form_bound


def solve_by_decomposition(run: Run, model: Model) -> None:
    parts = components.split(model) if model.is_convex else [model]
    if len(parts) == 1 or not components.solve(run, parts, solve_exactly):
        solve_exactly(run, model)


def solve_by_search(run: Run, model: Model) -> None:
    """Where per-point variables can be projected out, the search runs over cuts."""
    if outer_approximation.applies(run, model) and outer_approximation.solve(run, model):
        return
    is_smooth, limited = quantile.applies(run, model), replace(run.settings, limited=True)
    if not is_smooth and _is_projected(run, model) and mip.solve(run, model, limited) is None and run.best:
        for name in ("cvar", "hard"):
            baseline(run, model, name, run.settings.for_helper())
        return
    if concave.applies(model) and not is_smooth and run.settings.solver not in LOCAL_SOLVERS:
        concave.solve(run, model, solve)
        if run.best is not None and should_be_lazy(model.rows):
            return
    if run.is_over:
        return
    is_crowded = _binaries(model.requirements) > max(tuning.CROWD, tuning.CROWD_PER_VARIABLE * model.n_variables)
    if is_smooth or is_crowded or not (suits_the_engine(run, model) and _has_many_binaries(model)):
        search.solve(run, model, run.settings)
        return
    with _briefly(run, model):
        search.solve(run, model, run.settings)
    if not (run.is_over or _is_better_searched(mip.compiled_of(run, model), model)):
        mip.solve(run, model, limited)


def _solve_nonconvex(run: Run, model: Model, chosen: Route) -> None:
    """Where SCIP can give a global bound, it follows a short search, whose point could refute it."""
    is_wanted = spatial.is_wanted(run, model)
    if not is_wanted or spatial.obstacle(run, model):
        _solve_locally(run, model, chosen)
        if is_wanted and (obstacle := spatial.obstacle(run, model)):
            run.note(obstacle)
        elif is_wanted and not run.is_over:  # The point's value has shrunk the box.
            spatial.solve(run, model)
        return
    with run.clock.at_most(min(tuning.BEFORE_SCIP, tuning.SHARE_BEFORE_SCIP * run.clock.remaining)):
        _solve_locally(run, model, chosen)
        was_cut_short = run.clock.expired
    if not run.is_over:
        spatial.solve(run, model)
    if was_cut_short and not (run.is_over or run.is_proved):
        _solve_locally(run, model, chosen)


def _solve_locally(run: Run, model: Model, chosen: Route) -> None:
    settings = run.settings
    run.settings = settings.for_helper() if settings.solver == "SCIP" else settings
    restore(run.start)
    is_direct = chosen == "hard" and not quantile.applies(run, model)
    if is_direct:
        _solve_hard(run, model)
    if not is_direct or (run.best is None and model.requirements and not run.is_over):
        solve_by_search(run, model)
    elif outer_approximation.applies(run, model):
        outer_approximation.solve(run, model)
    run.settings = settings
