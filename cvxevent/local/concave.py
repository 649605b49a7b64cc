"""A concave cost over convex constraints.

Its tangent lies above it, so minimising that never does worse.
"""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.backends.base import Outcome
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.expressions.gradients import Gradients
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, flat, variables_of

# The cost is replaced by its tangent at most so many times.
_MOST_TANGENTS = 20
# The first tangent, over all patterns, has so many seconds.
_TANGENT_SECONDS = 30.0


def applies(model: Model) -> bool:
    is_concave = model.objective.is_concave() and not model.objective.is_convex()
    return is_concave and replace(model, objective=cp.Constant(0.0)).is_convex


def _tangent(model: Model, point: Point) -> Model | None:
    """The model with its objective's tangent at the point, less a constant."""
    layout = Layout(variables_of(model.objective))
    known = point.filled(model.variables).known()
    with np.errstate(all="ignore"):
        value = evaluate(model.objective, known)
        (slopes,) = Gradients([model.objective], layout, keeps_infinite=True).of_entries(known)
    if not (np.isfinite(value) and np.isfinite(slopes).all()):
        return None
    tangent = sum(slopes[layout.span(variable)] @ flat(variable) for variable in layout.terms)
    # The tangent is defined everywhere, and the cost need not be.
    return replace(
        model, objective=tangent, constraints=[*model.constraints, *model.objective.domain]
    )


def solve(run: Run, model: Model, solve_convex: Callable[[Run, Model], None]) -> None:
    # Where the cost is infinitely steep, any feasible point is a better place to start.
    linear = _tangent(model, run.start) or replace(model, objective=cp.Constant(0.0))
    inner = Run(linear, replace(run.settings.for_helper(), progress=False), run.start)
    with run.clock.leaving_half(), run.clock.at_most(_TANGENT_SECONDS):
        solve_convex(inner, linear)
    for step in range(_MOST_TANGENTS):
        if inner.best is None:
            return
        point = inner.best.point
        before = run.value
        run.offer(f"tangent {step + 1} of the concave cost", Outcome.at(point), inner.best.solver)
        following = _tangent(model, point)
        if run.value >= before - run.slack or run.is_over or following is None:
            return
        inner = Run(following, inner.settings)
        solve_fixed_pattern(inner, following, point, "tangent", None)
