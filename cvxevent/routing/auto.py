"""The plans of the methods that compose a route: "auto", "decompose" and "search"."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.errors import NotApplicable
from cvxevent.local.search import loop as search
from cvxevent.routing import components, convex, nonconvex, searching
from cvxevent.routing.plan import DOES_NOT_END, Stage, follow

Planner = Callable[[Run, Model], list[Stage]]


def plan(run: Run, model: Model) -> list[Stage]:
    return _in_parts(run, model, _plan_of_whole)


def plan_of_decomposition(run: Run, model: Model) -> list[Stage]:
    return _in_parts(run, model, convex.exact_stages)


def plan_of_search(run: Run, model: Model) -> list[Stage]:
    return [Stage("search locally", partial(searching.solve, run, model, solve))]


def solve(run: Run, model: Model) -> None:
    """For the models that other algorithms make."""
    follow(run, plan(run, model))


def _in_parts(run: Run, model: Model, planner: Planner) -> list[Stage]:
    """The planner's stages; or if the model falls into parts, those of each part."""
    parts = components.split(model) if model.is_convex else [model]
    if len(parts) == 1:
        return planner(run, model)

    def solve_whole(run: Run, model: Model) -> None:
        follow(run, planner(run, model))

    def solve_apart() -> bool:
        stands = components.solve(run, parts, solve_whole)
        if stands:
            run.note(f"The model has {len(parts)} independent parts, which were solved apart.")
        return stands

    return [
        Stage(f"plan and solve its {len(parts)} independent parts apart", solve_apart),
        Stage("plan and solve it whole", partial(solve_whole, run, model), DOES_NOT_END),
    ]


def _plan_of_whole(run: Run, model: Model) -> list[Stage]:
    run.method = "search"  # Until a stage gives it a better name.
    if not model.is_convex:
        return nonconvex.plan(run, model, solve)
    return [
        replace(stage, take=partial(_or_search, run, model, stage))
        for stage in convex.plan(run, model)
    ]


def _or_search(run: Run, model: Model, stage: Stage) -> bool | None:
    """Where no exact method applies after all, the search has the last word."""
    assert stage.take is not None
    try:
        return stage.take()
    except NotApplicable as error:
        if convex.route(run, model) not in ("exact", "quantile"):
            raise
        search.solve(run, model, run.settings.for_helper())
        if not run.is_settled:
            run.note(f"No proof was attempted. {error}")
        return True
