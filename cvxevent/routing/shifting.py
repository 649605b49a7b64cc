"""Solve a model whose variables are far from 0 as if they were near it, so that a shift changes no
verdict.
"""

from collections.abc import Callable
from dataclasses import replace

from cvxevent.backends.base import Outcome
from cvxevent.bounds.origins import Origins, origins_of, still_near
from cvxevent.certify.model import Model
from cvxevent.certify.run import Restatement, Run
from cvxevent.events.shift import Shift
from cvxevent.expressions.point import Point


def origins_in(model: Model) -> Origins:
    tables = [
        piece.expr for requirement in model.requirements for piece in requirement.graph.pieces
    ]
    return origins_of(tables, model.constraints, model.objective, model.cache)


def shifted(model: Model, shift: Shift) -> Model:
    constraints = [shift.constraint(constraint) for constraint in model.constraints]
    requirements = [shift.requirement(requirement) for requirement in model.requirements]
    objective = shift.expression(model.objective)
    return replace(
        model, objective=objective, constraints=constraints, requirements=requirements
    ).calibrated()


def solve_near_origins(run: Run, solve: Callable[[], None]) -> None:
    """An origin that the answer is far from would loosen its tolerances, so the solve is repeated
    without that one.
    """
    origins = origins_in(run.model)
    earlier = None
    while (
        origins
        and (model := shifted(run.model, shift := Shift(origins))).is_convex == run.model.is_convex
    ):
        run.origins = origins
        with run.restated(Restatement(model, shift.enter, shift.leave, shift.original)):
            _offer(run, earlier and shift.enter(earlier))
            solve()
        if run.best is None:
            return
        origins = still_near(origins, run.best.point)
        if origins is run.origins:
            return
        earlier = run.best.point
        run.best = None
        run.bounds = []
    run.origins = []
    _offer(run, earlier)
    solve()


def _offer(run: Run, point: Point | None) -> None:
    if point is not None:
        run.offer("the answer from other origins", Outcome.at(point), None)
