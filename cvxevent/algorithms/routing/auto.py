"""The methods that choose a route: "search", "decompose" and "auto"."""

from dataclasses import replace

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import loop as branch
from cvxevent.algorithms.decompose import loop
from cvxevent.algorithms.decompose.structure import TwoStage
from cvxevent.algorithms.one_shot import solve_forms
from cvxevent.algorithms.search import loop as search
from cvxevent.algorithms.search.baselines import baseline
from cvxevent.backends.choice import LOCAL_SOLVERS, can_take, has_scip, problem_class
from cvxevent.errors import NotApplicable
from cvxevent.methods import Method

# With no time_limit, "auto" gives up a proof after this many seconds.
DEFAULT_EFFORT = 120.0
# Up to this many binaries, branch and bound is quicker than a search for its start.
_FEW_BINARIES = 60
# From this many points, cuts are quicker than the whole linear program.
_MANY_POINTS = 500


def solve_by_search(run: Run, model: Model) -> None:
    """Where points have variables of their own and the model decomposes, the search runs over cuts."""
    stage = loop.structure_of(run, model)
    settings = replace(run.settings, limited=True)
    if isinstance(stage, TwoStage) and stage.columns.size and loop.solve(run, model, settings) is None and run.best:
        for name in ("cvar", "hard"):
            baseline(run, model, name, run.settings.for_helper())
        return
    if not run.is_over:
        search.solve(run, model, run.settings)


def _decompose(run: Run, model: Model) -> bool:
    """Returns whether the decomposition saw the solve to its end."""
    reason = loop.solve(run, model, run.settings)
    if reason is None:
        run.method = "decompose"
    else:
        run.note(f"Not decomposed, since {reason}; using the monolithic form.")
    return reason is None


def _monolithic(run: Run, model: Model) -> None:
    """Big-M or, where no M exists, indicator constraints."""
    count = len(model.requirements)
    try:
        solve_forms(run, model, [Method("big_m")] * count, run.settings, "big_m")
        run.method = "big_m"
    except NotApplicable as no_m:
        if not (has_scip() and model.is_convex and run.settings.solver in (None, "SCIP")):
            raise
        try:
            solve_forms(run, model, [Method("indicator")] * count, run.settings, "indicator")
        except NotApplicable:
            raise no_m from None
        run.method = "indicator"


def solve_by_decomposition(run: Run, model: Model) -> None:
    if not _decompose(run, model) and not run.is_over:
        _monolithic(run, model)


def route(model: Model, solver: str | None) -> str:
    """What "auto" does first: "hard", "search" (and no more), or "exact"."""
    if all(r.is_hard and r.circuit.is_conjunction for r in model.requirements):
        return "hard"
    if not model.is_convex or solver in LOCAL_SOLVERS:
        return "search"
    task = model.task(switched=model.rows)
    problem = task.as_problem()
    is_integer_solver = solver is None or can_take(solver, problem, with_integers=True)
    return "exact" if is_integer_solver and problem_class(problem) not in ("EXP", "SDP") else "search"


def _is_large_two_stage(run: Run, model: Model) -> bool:
    """Whether cuts beat one linear program even when no point can be given up."""
    if not any(requirement.domain.size >= _MANY_POINTS for requirement in model.requirements):
        return False
    stage = loop.structure_of(run, model)
    return isinstance(stage, TwoStage) and stage.columns.size > 0


def solve(run: Run, model: Model) -> None:
    chosen = route(model, run.settings.solver)
    # Only branching can go on for hours.
    by_default = run.clock.limit == float("inf") and (chosen == "exact" or model.has_integers)
    if by_default:
        run.clock.limit = DEFAULT_EFFORT
    run.method = "search"
    if chosen == "hard" and not _is_large_two_stage(run, model):
        run.method = "hard" if model.requirements else "direct"
        solve_forms(run, model, [Method("hard")] * len(model.requirements), run.settings, run.method)
    elif chosen == "search":
        solve_by_search(run, model)
    elif not _decompose(run, model):
        _search_then_prove(run, model)
    if by_default and run.clock.expired and not run.is_settled and not run.clock.interrupted:
        run.note("That is the default effort; pass time_limit to go on for longer.")


def _search_then_prove(run: Run, model: Model) -> None:
    binaries = sum(r.domain.size * r.circuit.n_clauses for r in model.requirements)
    helper = run.settings.for_helper()
    searched = binaries > _FEW_BINARIES
    if searched and not run.is_over:
        with run.clock.at_most(0.2 * run.clock.remaining):
            search.solve(run, model, helper)
    if run.is_over:
        return
    if searched and not model.has_variable_level and run.settings.solver in (None, "HIGHS"):
        if (reason := branch.solve(run, model, run.settings, lambda: search.improve(run, model, helper))) is None:
            run.method = "branch_and_cut"
            return
        run.note(reason)
    try:
        _monolithic(run, model)
    except NotApplicable as error:
        if not searched:
            search.solve(run, model, helper)
        if not run.is_settled:
            run.note(f"No proof was attempted. {error}")
