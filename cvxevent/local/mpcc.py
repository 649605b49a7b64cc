"""The MPCC sequence: big-M with continuous y¹ and y⁰, whose smoothed complementarity tightens as ε
falls.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxevent.backends.base import Outcome, Program
from cvxevent.backends.choice import open_program
from cvxevent.bounds.intervals import interval
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import columns
from cvxevent.local.search.baselines import baseline, smooth_settings
from cvxevent.local.search.restriction import Candidate, Restriction
from cvxevent.methods import MPCC
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.switches import logic

_FAILURES = 3
# Relative to a row's data. Past this, the relaxed binaries are too ill-scaled for Ipopt.
_LARGEST_M = 1e4


def _relaxation(
    requirement: Requirement, epsilon: cp.Parameter, least: float, context: Context
) -> tuple[list[cp.Constraint], Point]:
    """With the start of its own variables, at which every clause is on."""
    circuit = requirement.circuit
    shape = (circuit.size, circuit.n_clauses)
    on = cp.Variable(shape, bounds=[0, 1])
    off = cp.Variable(shape, bounds=[0, 1])
    # At 0 and 1 the smooth minimum is -δ²/4, which must fit within the last ε; so δ² is that ε.
    smooth_min = (on + off - cp.sqrt(cp.square(on - off) + least)) / 2
    constraints = [
        smooth_min <= epsilon,
        -epsilon <= smooth_min,
        on + off <= 1 + epsilon,
        1 - epsilon <= on + off,
    ]
    for block in circuit.blocks:
        m = interval(block.expr, context.box())[1]
        y = columns(on, circuit.owner[block.span])
        # Without a usable M, the product says the same at y = 0 and y = 1.
        usable = (m < _LARGEST_M * block.typical_size()).all()
        row = (
            block.expr <= cp.multiply(np.maximum(m, 0), 1 - y)
            if usable
            else cp.multiply(y, block.expr) <= epsilon
        )
        constraints.append(row)
    return constraints + logic(requirement, context, 1 - on), Point([(on, np.ones(shape))])


def solve(run: Run, model: Model, methods: Sequence[MPCC]) -> None:
    helper = run.settings.for_helper()
    hard = baseline(run, model, "hard", helper)
    start = hard if hard and run.best else run.start
    if run.is_over:
        return
    context = model.context()
    schedules = [(cp.Parameter(pos=True), options) for options in methods]
    constraints = []
    for requirement, (epsilon, options) in zip(model.requirements, schedules, strict=True):
        rows, own_start = _relaxation(requirement, epsilon, options.epsilons[-1], context)
        constraints += rows
        start |= own_start
    program = open_program(model.task(constraints), smooth_settings(run, model))
    with run.clock.at_most(0.9 * run.clock.limit - run.clock.elapsed):
        end = _follow(run, program, schedules, Outcome.at(start))
    if not run.is_over:
        _round(Restriction(run, model, helper), end)


def _follow(
    run: Run, program: Program, schedules: list[tuple[cp.Parameter, MPCC]], last: Outcome
) -> Point:
    """Solve at each ε. Returns the last iterate that converged, if one did."""
    failures = 0
    for step in range(max(len(options.epsilons) for _, options in schedules)):
        for epsilon, options in schedules:
            epsilon.value = options.epsilons[min(step, len(options.epsilons) - 1)]
        outcome = program.solve(start=last)
        run.offer(f"mpcc epsilon={schedules[0][0].value:.3g}", outcome, program.solver)
        failures = 0 if outcome.status == "solved" else failures + 1
        if outcome.status == "solved":
            last = outcome
        elif outcome.has_point and last.warm is None:
            last = Outcome.at(outcome.point)
        if run.is_over or failures == _FAILURES:
            break
    return last.point


def _round(restriction: Restriction, point: Point) -> None:
    """Every iterate may miss the event by a multiple of ε. Fixing the last one's logic removes
    that.
    """
    for _ in range(_FAILURES):
        enforced = restriction.patterns(restriction.rows(point))
        found = restriction.solve("mpcc rounded", enforced, point)
        if isinstance(found, Candidate) or restriction.run.is_over:
            break
        point = restriction.least_violation(enforced, point) or point
