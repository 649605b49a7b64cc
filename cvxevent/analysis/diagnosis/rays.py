"""The variables that run away in an unbounded problem."""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.certify.run import Run
from cvxevent.expressions.point import Point

# The ray is tried at so many of its steps from the start.
_FAR = 1e6
# Entries are put back one by one up to so many.
_FEW_ENTRIES = 30


def runaways(run: Run) -> list[tuple[cp.Variable, Array]]:
    """The ray's steps, without those that the objective can do without."""
    assert run.best is not None
    steps = [(variable, np.array(step)) for variable, step in run.ray.items()]

    def value_far_out() -> float:
        assert run.best is not None
        far = run.best.point.moved(Point(steps), _FAR)
        return run.check.objective_at(far) if run.check.passes(far) else np.inf

    lowest = value_far_out()
    for _, step in steps:
        moving = np.flatnonzero(step)
        groups = [moving] if moving.size else []
        if 1 < len(moving) <= _FEW_ENTRIES:
            groups += list(moving[:, None])
        for entries in groups:
            kept = step.flat[entries]
            step.flat[entries] = 0.0
            if value_far_out() > lowest:
                step.flat[entries] = kept
    return [(variable, step) for variable, step in steps if step.any()]
