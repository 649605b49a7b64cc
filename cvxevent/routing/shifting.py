"""Solve a model whose variables are far from 0 as if they were near it, so that a shift changes no
verdict.
"""

from collections.abc import Callable
from dataclasses import replace

from cvxevent.backends.base import Outcome
from cvxevent.bounds.origins import Origins, origins_of, still_near
from cvxevent.certify.model import Model
from cvxevent.certify.points import Values, restore
from cvxevent.certify.run import Restatement, Run
from cvxevent.events.shift import Shift


def origins_in(model: Model) -> Origins:
    tables = [
        piece.expr for requirement in model.requirements for piece in requirement.graph.pieces
    ]
    return origins_of(tables, model.constraints, model.objective)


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
            _offer(run, earlier, shift.enter)
            solve()
        if run.best is None:
            return
        restore(run.best.values)
        origins = still_near(origins)
        if origins is run.origins:
            return
        earlier = run.best.values
        run.best = None
        run.bounds = []
    run.origins = []
    _offer(run, earlier, lambda: None)
    solve()


def _offer(run: Run, values: Values | None, enter: Callable[[], None]) -> None:
    if values is not None:
        restore(values)
        enter()
        run.offer("the answer from other origins", Outcome("stopped"), None)
