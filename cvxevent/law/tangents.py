"""Convex chances beside integers, or in a large model: tangents of the logarithm of the probability
(Veinott 1967).

Under AND with fixed loadings, log P is concave in the rows' distances b. So at any b* with P(b*) =
α, the tangent ∇P(b*) @ (b - b*) >= 0 keeps every design that reaches α. The master is the model
with those tangents.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.casadi.program import starting_vector
from cvxevent.certify.run import Run
from cvxevent.expressions.point import Point
from cvxevent.law.chance import Chance
from cvxevent.law.program import SmoothProgram
from cvxevent.law.refinement import Refinement, cushion
from cvxevent.normal.estimate import PRECISION, checked, estimate
from cvxevent.normal.halfspaces import Halfspaces
from cvxevent.reformulations.law_coverage import halfspaces_at

# The estimates are not finer than this share of the cost, so no smaller gap is asked of the master.
_LEAST_GAP = 1e-3
_MOST_ROUNDS = 300
_NEWTON_STEPS = 8
# The precision of a tangent at a design whose risk is off by more than this factor.
_ROUGH = 0.02
_FAR_OFF = 1.1

# Solves the model with some constraints in place of its chances, offers the point, and returns the
# run.
Master = Callable[[list[cp.Constraint], str], Run]


def solve(
    run: Run, chances: Sequence[Chance], first: Run, master: Master, program: SmoothProgram | None
) -> None:
    """`first` is the master's run on the marginals.

    A `program` finds the best design for the master's integers.
    """
    cuts = [row for chance in chances for row in chance.marginals()]
    last = first
    for _ in range(_MOST_ROUNDS):
        if last.best is None or last.value >= run.value - max(
            run.slack, _LEAST_GAP * run.size_of(last.value)
        ):
            if last.is_proved:
                run.form_bound = run.value
            return
        point = last.best.point.filled(run.model.variables)
        edges = [(chance, *_edge(chance, point)) for chance in chances]
        new = [
            _tangent(chance, distances, slopes)
            for chance, distances, slopes in edges
            if slopes.any()
        ]
        if program is None:
            master(
                [_beyond(chance, distances) for chance, distances, _ in edges], "beyond the edge"
            )
        else:
            new += _tangents_at_best_design(run, chances, program, point)
        if run.is_over or not new:
            return
        cuts += new
        last = master(cuts, f"{len(cuts)} tangents")


def _tangents_at_best_design(
    run: Run, chances: Sequence[Chance], program: SmoothProgram, point: Point
) -> list[cp.Constraint]:
    """At the best design with the point's integers, unless those leave nothing to move."""
    compiled = program.compiled
    x = starting_vector(compiled, point)
    bounds = np.where(compiled.integer, x, compiled.lb), np.where(compiled.integer, x, compiled.ub)
    if (bounds[0] == bounds[1]).all():
        return []
    refinement = Refinement(run, program, bounds)
    rough = refinement.roughly(x)
    x = rough.x
    if rough.is_feasible and rough.value < run.value:
        x, _ = refinement.finish(x)
    best = point | compiled.point(x)
    edges = [(chance, *_edge(chance, best, even_inside=True)) for chance in chances]
    return [
        _tangent(chance, distances, slopes) for chance, distances, slopes in edges if slopes.any()
    ]


def _edge(chance: Chance, point: Point, even_inside: bool = False) -> tuple[Array, Array]:
    """The distances at which the risk is at its limit, once all have moved alike from the point;
    and its slopes.

    The slopes are 0 if the chance is met with room to spare.
    """
    event = halfspaces_at(chance.requirement, point)
    limit = chance.requirement.risk
    found = estimate(event, _ROUGH)
    is_far = not limit / _FAR_OFF < found.risk < limit * _FAR_OFF
    found = found if is_far else checked(event)
    if found.risk <= limit / (_FAR_OFF if even_inside else 1):
        return event.distances, np.zeros(len(event.distances))
    for _ in range(_NEWTON_STEPS):
        # The logarithm of the risk is nearly linear in a common shift.
        miss = np.log(cushion(found) * found.risk / limit)
        slope = -found.slopes.sum() / found.risk
        event = _shifted(event, float(np.clip(miss / slope, -1, 1)) if slope > 0 else 1.0)
        if abs(miss) < _ROUGH:
            break
        found = estimate(event, _ROUGH if is_far else PRECISION)
    return event.distances, found.slopes


def _shifted(event: Halfspaces, step: float) -> Halfspaces:
    return replace(event, distances=event.distances + step)


def _deviations(chance: Chance) -> Array:
    assert chance.fixed_loadings is not None
    return np.linalg.norm(chance.fixed_loadings, axis=0)


def _tangent(chance: Chance, distances: Array, slopes: Array) -> cp.Constraint:
    rows = np.flatnonzero(slopes < 1e-6 * slopes.min())
    shares = slopes[rows] / slopes[rows].sum()
    return (shares / _deviations(chance)[rows]) @ chance.means[rows] <= -shares @ distances[rows]


def _beyond(chance: Chance, distances: Array) -> cp.Constraint:
    """That each row is at least so far off, which is enough for the chance."""
    deviations = _deviations(chance)
    return chance.means <= -np.where(deviations > 0, distances, 0.0) * deviations
