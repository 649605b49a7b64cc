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
from cvxevent.certify.points import Values, restore, snapshot
from cvxevent.certify.run import Run
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import columns
from cvxevent.local.search.baselines import baseline, smooth_settings
from cvxevent.local.search.restriction import Point, Restriction
from cvxevent.methods import MPCC
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.switches import logic

_FAILURES = 3
# Relative to a row's data. Past this, the relaxed binaries are too ill-scaled for Ipopt.
_LARGEST_M = 1e4


def _relaxation(
    requirement: Requirement, epsilon: cp.Parameter, least: float, context: Context
) -> list[cp.Constraint]:
    circuit = requirement.circuit
    shape = (circuit.size, circuit.n_clauses)
    on, off = (
        cp.Variable(shape, bounds=[0, 1], value=np.full(shape, start)) for start in (1.0, 0.0)
    )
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
    return constraints + logic(requirement, context, 1 - on)


def solve(run: Run, model: Model, methods: Sequence[MPCC]) -> None:
    helper = run.settings.for_helper()
    if not baseline(run, model, "hard", helper) or run.best is None:
        restore(run.start)
    if run.is_over:
        return
    context = Context(model.constraints, once=True)
    epsilons = [cp.Parameter(pos=True) for _ in methods]
    parts = zip(model.requirements, epsilons, methods, strict=True)
    constraints = [
        c
        for r, epsilon, options in parts
        for c in _relaxation(r, epsilon, options.epsilons[-1], context)
    ]
    program = open_program(model.task(constraints), smooth_settings(run, model))
    with run.clock.at_most(0.9 * run.clock.limit - run.clock.elapsed):
        _follow(run, model, program, list(zip(epsilons, methods, strict=True)))
    if not run.is_over:
        _round(Restriction(run, model, helper))


def _follow(
    run: Run, model: Model, program: Program, schedules: list[tuple[cp.Parameter, MPCC]]
) -> None:
    """Solve at each ε. The variables are left at the last iterate that converged, if one did."""
    start: Outcome | None = None
    last: Values = []
    failures = 0
    for step in range(max(len(options.epsilons) for _, options in schedules)):
        for epsilon, options in schedules:
            epsilon.value = options.epsilons[min(step, len(options.epsilons) - 1)]
        outcome = program.solve(start=start)
        run.offer(f"mpcc epsilon={schedules[0][0].value:.3g}", outcome, program.solver)
        if outcome.status == "solved":
            start = outcome
            last = snapshot(model.variables)
            failures = 0
        else:
            failures += 1
        if run.is_over or failures == _FAILURES:
            break
    restore(last)


def _round(restriction: Restriction) -> None:
    """Every iterate may miss the event by a multiple of ε. Fixing the last one's logic removes
    that.
    """
    rows = restriction.rows()
    for _ in range(_FAILURES):
        if (
            isinstance(restriction.solve("mpcc rounded", restriction.patterns(rows)), Point)
            or restriction.run.is_over
        ):
            break
        rows = restriction.least_violation(restriction.patterns(rows)) or rows
