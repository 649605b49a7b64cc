"""The method "search": the local method that suits the model."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

from cvxevent.backends.choice import LOCAL_SOLVERS
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.local import concave, outer_approximation, prices
from cvxevent.local.quantile import loop as quantile
from cvxevent.local.search import loop as search
from cvxevent.local.search.baselines import baseline
from cvxevent.mip import loop as mip
from cvxevent.routing import traits

# The work of a search that branching follows, once it has a point: so much, and more for each
# variable.
_BRIEF_SEARCH = 30_000
_BRIEF_PER_VARIABLE = 20
# Among so many binaries, and so many for each variable, a neighbourhood gains little over
# exchanges.
_CROWD = 600
_CROWD_PER_VARIABLE = 10


def briefly(run: Run, model: Model) -> AbstractContextManager[None]:
    """The budget of a search that branching follows."""
    return run.settings.meter.at_most(_BRIEF_SEARCH + _BRIEF_PER_VARIABLE * model.n_variables)


def starts_by_prices(run: Run, model: Model) -> bool:
    return (
        run.settings.solver is None
        and prices.applies(model)
        and not traits.is_projected(run, model)
    )


def solve(run: Run, model: Model, solve_convex: Callable[[Run, Model], None]) -> None:
    """`solve_convex` takes the convex models that the tangents of a concave cost give."""
    if outer_approximation.applies(run, model) and outer_approximation.solve(run, model):
        return
    is_smooth = quantile.applies(run, model)
    limited = replace(run.settings, limited=True)
    if (
        not is_smooth
        and traits.is_projected(run, model)
        and mip.solve(run, model, limited) is None
        and run.best
    ):
        for name in ("cvar", "hard"):
            baseline(run, model, name, run.settings.for_helper())
        return
    if concave.applies(model) and not is_smooth and run.settings.solver not in LOCAL_SOLVERS:
        concave.solve(run, model, solve_convex)
        if run.best is not None and model.lowered.is_huge:
            return
    if starts_by_prices(run, model):
        prices.solve(run, model)
    if run.is_over:
        return
    is_crowded = traits.binaries(model.requirements) > max(
        _CROWD, _CROWD_PER_VARIABLE * model.n_variables
    )
    if (
        is_smooth
        or is_crowded
        or not (traits.suits_the_engine(run, model) and traits.has_many_binaries(model))
    ):
        search.solve(run, model, run.settings)
        return
    with briefly(run, model):
        search.solve(run, model, run.settings)
    if not (run.is_over or traits.has_heavy_master(run, model)):
        mip.solve(run, model, limited)
