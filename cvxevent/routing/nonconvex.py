"""The plan for a nonconvex model: a local search, and then a global bound that its point could
refute.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cvxevent.boxes import loop as boxes
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct import spatial
from cvxevent.direct.fixed_pattern import find_duals
from cvxevent.direct.one_shot import solve_hard
from cvxevent.errors import NotApplicable
from cvxevent.local import outer_approximation
from cvxevent.local.quantile import loop as quantile
from cvxevent.routing import searching
from cvxevent.routing.plan import NO_POINT, Proviso, Stage

# Before a global method, the search does this much work, which takes a few seconds at most.
_BRIEF_WORK = 50_000


def plan(run: Run, model: Model, solve_convex: Callable[[Run, Model], None]) -> list[Stage]:
    """`solve_convex` takes the convex models that the search makes."""
    search = _LocalSearch(run, model, solve_convex)
    is_wanted = spatial.is_wanted(run, model)
    by_scip = partial(spatial.solve, run, model)
    search_on = Stage(
        "search on", search.solve, Proviso("the search was cut short", search.is_unfinished)
    )
    if is_wanted and not spatial.obstacle(run, model):
        return [
            Stage("search briefly", search.briefly),
            Stage("look for a global bound with SCIP", by_scip),
            search_on,
        ]
    may_rescue = not is_wanted and spatial.could_take(run, model)
    if boxes.applies(run):
        stages = [
            Stage("search briefly", search.briefly),
            Stage("branch on boxes of the design", partial(_on_boxes, run)),
            search_on,
        ]
    else:
        stages = [Stage("search locally", search.while_promising if may_rescue else search.solve)]
    if is_wanted:
        has_shrunk = Proviso("the point's value clears the way", lambda _: _is_clear(run, model))
        stages.append(Stage("look for a global bound with SCIP", by_scip, has_shrunk))
    elif may_rescue:
        stages.append(
            Stage("give SCIP the rest of the time", partial(by_scip, to_the_end=True), NO_POINT)
        )
    return stages


def _is_clear(run: Run, model: Model) -> bool:
    obstacle = spatial.obstacle(run, model)
    run.note(obstacle)
    return not obstacle


def _on_boxes(run: Run) -> None:
    try:
        boxes.solve(run)
    except NotApplicable as error:
        run.note(f"There is no global bound, since {error}.")


@dataclass
class _LocalSearch:
    run: Run
    model: Model
    solve_convex: Callable[[Run, Model], None]
    was_cut_short: bool = False

    def solve(self) -> None:
        run = self.run
        model = self.model
        settings = self.run.settings
        run.settings = settings.for_helper() if settings.solver == "SCIP" else settings
        is_direct = model.is_hard and model.is_conjunction and not quantile.applies(run, model)
        if is_direct:
            solve_hard(run, model)
        if not is_direct or (run.best is None and model.requirements and not run.is_over):
            searching.solve(run, model, self.solve_convex)
        elif outer_approximation.applies(run, model):
            outer_approximation.solve(run, model)
        run.settings = settings

    def briefly(self) -> None:
        """The smoothed quantile on many points is left to finish, since it is the quickest way to a
        good one.
        """
        run = self.run
        clock = self.run.clock
        if quantile.is_enough(run, self.model):
            self.was_cut_short = quantile.solve(run, self.model) == math.inf
            find_duals(run, self.model)
            return
        with clock.leaving_half(), run.settings.ended_by_work(_BRIEF_WORK):
            self.solve()
            self.was_cut_short = clock.expired

    def while_promising(self) -> None:
        """It leaves half of the time to SCIP, unless it has found a point by then."""
        clock = self.run.clock
        end = clock.elapsed + clock.remaining / 2
        with clock.ended_by(lambda: self.run.best is None and clock.elapsed > end):
            self.solve()

    def is_unfinished(self, run: Run) -> bool:
        return self.was_cut_short and not run.is_proved
