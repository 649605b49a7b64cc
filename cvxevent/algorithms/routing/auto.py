"""The methods that compose a route: "search", "decompose" and "auto"."""

from dataclasses import replace
from functools import partial

from cvxevent.algorithms import spatial
from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run, restore
from cvxevent.algorithms.branch import loop as branch
from cvxevent.algorithms.decompose import loop as decompose
from cvxevent.algorithms.decompose.structure import TwoStage
from cvxevent.algorithms.one_shot import solve_forms
from cvxevent.algorithms.quantile import loop as quantile
from cvxevent.algorithms.search import concave, outer_approximation
from cvxevent.algorithms.search import loop as search
from cvxevent.algorithms.search.baselines import baseline
from cvxevent.backends.choice import LOCAL_SOLVERS, can_take, has_scip
from cvxevent.backends.convex.lazy import should_be_lazy
from cvxevent.errors import NotApplicable
from cvxevent.expressions.rows import has_fixed_coefficients
from cvxevent.methods import Method

# With no time_limit, "auto" gives up a proof after this many seconds.
DEFAULT_EFFORT = 120.0
# Up to this many binaries, plain branch and bound is quicker than a search for its start.
_FEW_BINARIES = 60
# From this many points, cuts are quicker than the whole linear program.
_MANY_POINTS = 500
# Once it has a point, the search before a proof may take this share of the time that is left.
_SEARCH_SHARE = 0.2
# The seconds of local search before a global solve.
_BEFORE_SCIP = 2.0
_CROWD, _CROWD_PER_VARIABLE = 600, 10
# With fewer variables than this, even a long tail may be proved.
_MANY_VARIABLES = 10


def _binaries(model: Model) -> int:
    return sum(r.domain.size * r.circuit.n_clauses for r in model.requirements)


def _can_cut(run: Run, model: Model) -> bool:
    return _suits_the_master(run, model) and model.is_convex and _binaries(model) > _FEW_BINARIES


def _suits_the_master(run: Run, model: Model) -> bool:
    return run.settings.solver in (None, "HIGHS") and not (model.has_variable_level or model.has_own_rows)


def solve_by_search(run: Run, model: Model) -> None:
    """Where points have variables of their own and the model decomposes, the search runs over cuts."""
    if outer_approximation.applies(run, model) and outer_approximation.solve(run, model):
        return
    is_smooth, limited = quantile.applies(run, model), replace(run.settings, limited=True)
    stage = None if is_smooth else decompose.structure_of(run, model)
    if isinstance(stage, TwoStage) and stage.columns.size and decompose.solve(run, model, limited) is None and run.best:
        for name in ("cvar", "hard"):
            baseline(run, model, name, run.settings.for_helper())
        return
    if concave.applies(model) and not is_smooth and run.settings.solver not in LOCAL_SOLVERS:
        concave.solve(run, model, solve)
        if run.best is not None and should_be_lazy(model.rows):
            return
    if run.is_over:
        return
    # Among thousands of points that share their variables, a neighbourhood gains little over exchanges.
    is_crowded = _binaries(model) > max(_CROWD, _CROWD_PER_VARIABLE * sum(v.size for v in model.variables))
    can_cut = _can_cut(run, model) and not (is_crowded or is_smooth)
    with run.hurrying(_SEARCH_SHARE * run.clock.remaining if can_cut else run.clock.remaining):
        search.solve(run, model, run.settings)
    if can_cut and not run.is_over:
        branch.solve(run, model, limited, partial(search.improve, run, model, run.settings))


def _decomposed(run: Run, model: Model) -> str | None:
    """Why the decomposition did not see the solve to its end; None if it did."""
    reason = decompose.solve(run, model, run.settings)
    if reason is None:
        run.method = "decompose"
        run.note("Turned each point's constraints into cuts on the shared variables, and chose the points to give up.")
    return reason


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
        run.note("Some rows have no M, so the event went to SCIP as indicator constraints.")


def _is_out_of_reach(run: Run, model: Model) -> bool:
    """Whether an event has a long tail of rows on many variables, among which no sort or cut tells much."""
    return quantile.applies(run, model) and any(
        r.budget * r.domain.size >= quantile.LONG_TAIL
        and sum(v.size for v in r.variables) >= _MANY_VARIABLES
        and not all(map(has_fixed_coefficients, r.circuit.exprs))
        for r in model.requirements
    )


def _search_and_cut(run: Run, model: Model) -> bool:
    """Find a point, and branch and cut where that applies. Returns whether nothing is left to do."""
    helper = run.settings.for_helper()
    is_last = _is_out_of_reach(run, model)
    with run.hurrying(run.clock.remaining * (1 if is_last else _SEARCH_SHARE)):
        search.solve(run, model, helper, thorough=False)
    if is_last and run.best is not None and not run.is_settled:
        run.note(
            'No proof was tried: too many points may be given up, and their coefficients differ. "big_m" tries one.'
        )
        return True
    if run.is_over or not _suits_the_master(run, model):
        return run.is_over
    run.method = "big_m"
    if branch.solve(run, model, run.settings, partial(search.improve, run, model, helper)) is not None:
        return run.is_over
    run.note("Searched for a good point, tightened big-M and its cuts around it, and branched.")
    return True


def _as_one_problem(run: Run, model: Model) -> None:
    searched = model.is_convex and _binaries(model) > _FEW_BINARIES and not model.has_own_rows
    if searched and _search_and_cut(run, model):
        return
    try:
        # An M may follow from the cutoff or from the other points, and that spares the indicator constraints.
        solve_forms(run, model, [Method("big_m")] * len(model.requirements), run.settings, "big_m")
        run.method = "big_m"
    except NotApplicable:
        if searched or not model.is_convex or not _search_and_cut(run, model):
            _monolithic(run, model)


def solve_by_decomposition(run: Run, model: Model) -> None:
    if (reason := _decomposed(run, model)) is not None and not run.is_over:
        run.note(f"Solved in the monolithic form and not by decomposition, since {reason}.")
        _as_one_problem(run, model)


def route(model: Model, solver: str | None) -> str:
    """What "auto" does first: "hard", "search" (and no more), or "exact"."""
    if all(r.is_hard and r.circuit.is_conjunction for r in model.requirements):
        return "hard"
    if not model.is_convex or solver in LOCAL_SOLVERS:
        return "search"
    problem = model.task(switched=model.rows).as_problem()
    return "exact" if solver is None or can_take(solver, problem, with_integers=True) else "search"


def _is_large_two_stage(run: Run, model: Model) -> bool:
    """Whether cuts beat one linear program even when no point can be given up."""
    if not any(requirement.domain.size >= _MANY_POINTS for requirement in model.requirements):
        return False
    stage = decompose.structure_of(run, model)
    return isinstance(stage, TwoStage) and stage.columns.size > 0


def _solve_hard(run: Run, model: Model) -> None:
    run.method = "hard" if model.requirements else "direct"
    solve_forms(run, model, [Method("hard")] * len(model.requirements), run.settings, run.method)


def _solve_nonconvex(run: Run, model: Model, chosen: str) -> None:
    """Where SCIP can give a global bound, it follows a short search, whose point could refute it."""
    if not spatial.applies(run, model):
        _solve_locally(run, model, chosen)
        return
    with run.clock.at_most(min(_BEFORE_SCIP, _SEARCH_SHARE * run.clock.remaining)):
        _solve_locally(run, model, chosen)
        was_cut_short = run.clock.expired
    if not run.is_over:
        spatial.solve(run, model)
    if was_cut_short and not (run.is_over or run.is_proved):
        _solve_locally(run, model, chosen)


def _solve_locally(run: Run, model: Model, chosen: str) -> None:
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


def solve(run: Run, model: Model) -> None:
    chosen = route(model, run.settings.solver)
    # Only branching can go on for hours.
    by_default = run.clock.limit == float("inf") and (chosen == "exact" or model.has_integers)
    if by_default:
        run.clock.limit = DEFAULT_EFFORT
    run.method = "search"
    if not model.is_convex:
        _solve_nonconvex(run, model, chosen)
    elif chosen == "hard" and not _is_large_two_stage(run, model):
        _solve_hard(run, model)
    elif chosen == "search":
        solve_by_search(run, model)
    elif _decomposed(run, model) is not None and not run.is_over:
        try:
            _as_one_problem(run, model)
        except NotApplicable as error:
            search.solve(run, model, run.settings.for_helper())
            if not run.is_settled:
                run.note(f"No proof was attempted. {error}")
    if by_default and run.clock.expired and not run.is_settled and not run.clock.interrupted:
        run.note("That is the default effort; pass time_limit to go on for longer.")
