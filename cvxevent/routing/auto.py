"""The methods that compose a route: "auto" and "decompose"."""

from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.errors import NotApplicable
from cvxevent.local.search import loop as search
from cvxevent.routing import components, convex, nonconvex, searching
from cvxevent.routing.plan import Step, follow


def plan(run: Run, model: Model) -> list[Step]:
    """For a model that does not fall into parts. Asking solves nothing."""
    return convex.plan(run, model) if model.is_convex else nonconvex.plan(run, model, solve)


def solve(run: Run, model: Model) -> None:
    parts = components.split(model) if model.is_convex else [model]
    run.method = "search"
    if len(parts) > 1 and components.solve(run, parts, _solve_whole):
        run.note(f"The model has {len(parts)} independent parts, which were solved apart.")
    else:
        _solve_whole(run, model)


def _solve_whole(run: Run, model: Model) -> None:
    run.method = "search"
    try:
        follow(run, plan(run, model))
    except NotApplicable as error:
        if convex.route(run, model) not in ("exact", "quantile"):
            raise
        search.solve(run, model, run.settings.for_helper())
        if not run.is_settled:
            run.note(f"No proof was attempted. {error}")


def solve_by_search(run: Run, model: Model) -> None:
    searching.solve(run, model, solve)


def solve_by_decomposition(run: Run, model: Model) -> None:
    parts = components.split(model) if model.is_convex else [model]
    if len(parts) == 1 or not components.solve(run, parts, convex.solve_exactly):
        convex.solve_exactly(run, model)
