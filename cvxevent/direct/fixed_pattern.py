"""Solve again with the logic and the integers fixed, so that no M and no integrality tolerance
remain.

This solve gives the point that is reported, and the multipliers of the ordinary constraints.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Task
from cvxevent.backends.choice import open_program
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.errors import Undefined
from cvxevent.events.circuit import Block
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.leaves import integer_mask, is_integer
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, flat, substitute

# If the margin costs too much, negated rows are set at these multiples of what the check calls
# true.
_CLEARANCES = (3.0, 1.02, 1.0005, 1.00002)


def solve_fixed_pattern(
    run: Run,
    model: Model,
    point: Point,
    label: str,
    solver: str | None,
    bound: float = -math.inf,
    tables: list[Array] | None = None,
) -> Point | None:
    """Offer the best point with the pattern and the integers of this one. Returns it if it is
    feasible.

    `bound` is one that the caller hopes to meet. `tables` marks the rows of another pattern.
    """
    if run.clock.with_grace(0.5).expired:  # The rest is needed to check the point as it is.
        return None
    point = point.filled(model.variables)
    aim = run.check.objective_at(point)
    tables = tables or [r.pattern_at(point) for r in model.requirements]
    patterns = list(zip(model.requirements, tables, strict=True))
    varying = [
        (r, r.circuit.by_root(1.0 * ~enforced) <= 0)
        for r, enforced in patterns
        if r.has_variable_level
    ]
    caps = [r.alpha <= r.weight_of(holds) for r, holds in varying]
    rows = [
        (block, enforced[:, block.span])
        for requirement, enforced in patterns
        for block in requirement.circuit.blocks
        if enforced[:, block.span].any() and not block.piece.atom.is_constant
    ]
    capped = replace(model, constraints=[*model.constraints, *caps])
    task = _with_integers_fixed(capped, rows, point)
    clock = run.clock.with_grace()
    if not task.variables or clock.expired:
        return None
    settings = replace(run.settings.for_helper(), clock=clock, strict=model.has_negations)
    passed: Point | None = None

    def offer(outcome: Outcome) -> Point | None:
        """The variables that are in no enforced row keep their values."""
        nonlocal passed, point
        point |= outcome.point
        checked = run.offer(label, replace(outcome, point=point), solver)
        passed = checked or passed
        return checked

    with suppress(Undefined):  # At these integers a divisor is 0, or Ipopt finds no slope.
        program = open_program(task, settings)
        for upper in _limits(run, rows, lambda: point):
            outcome = program.solve(upper, Outcome.at(point))
            if outcome.evidence is None:
                offer(outcome)
            else:
                judge.verify_or_retry(
                    run,
                    outcome.evidence,
                    settings,
                    lambda found: offer(found.outcome()),
                    is_relaxation=False,
                )
            if run.best is not None and run.value == -math.inf:
                return run.best.point
            has_met_bound = run.cutoff <= max(bound, run.bound)
            if passed and (has_met_bound or run.value <= aim + run.slack / 10):
                break
    return passed


def find_duals(run: Run, model: Model) -> None:
    """Give the best point the multipliers that it lacks."""
    best = run.best
    if best is not None and best.duals is None and model.constraints and math.isfinite(run.value):
        label = "best pattern, solved for its multipliers"
        solve_fixed_pattern(run, model, best.point, label, best.solver)


def _with_integers_fixed(model: Model, rows: Sequence[tuple[Block, Array]], point: Point) -> Task:
    switched = []
    for block, enforced in rows:
        row = flat(block.signed)
        switched.append(row if enforced.all() else row[np.flatnonzero(enforced.ravel(order="F"))])
    constraints = [
        _pinned(c, point) if isinstance(c, cp.constraints.FiniteSet) else c
        for c in model.constraints
    ]
    task = replace(model.task(switched=switched), constraints=constraints)
    values = {
        id(v): np.where(integer_mask(v), np.round(point[v]), point[v])
        for v in task.variables
        if is_integer(v)
    }
    if task.as_problem().is_dcp():
        return replace(task, fixed=values)
    for variable in filter(is_integer, task.variables):
        is_whole = integer_mask(variable)
        if not is_whole.all():  # Its other entries stay free.
            constraints.append(variable[is_whole] == values.pop(id(variable))[is_whole])
    constraints, switched = (
        [substitute(item, values) for item in items] for items in (constraints, switched)
    )
    objective = substitute(task.objective, values)
    return replace(task, objective=objective, constraints=constraints, switched=switched)


def _pinned(constraint: cp.Constraint, point: Point) -> cp.Constraint:
    expr = constraint.args[0]
    allowed = evaluate(constraint.args[1]).ravel()
    return expr == allowed[np.abs(point.evaluate(expr)[..., None] - allowed).argmin(axis=-1)]


def _limits(
    run: Run, rows: Sequence[tuple[Block, Array]], latest: Callable[[], Point]
) -> Iterator[Array]:
    """The rows' limits: at the margin first, and then ever nearer to the edge of what the check
    accepts at the `latest` point.
    """

    def joined(tables: Sequence[Array]) -> Array:
        pairs = zip(tables, (enforced for _, enforced in rows), strict=True)
        return np.concatenate(
            [np.zeros(0)] + [np.broadcast_to(table, on.shape).T[on.T] for table, on in pairs]
        )

    at_margin = joined([-block.margin * block.negated for block, _ in rows])
    last = at_margin
    yield last
    is_negated = at_margin < 0
    posed = joined([block.limit for block, _ in rows])
    if not (is_negated.any() or (posed > 0).any()):
        return
    for clearance in _CLEARANCES:
        known = latest().known()
        allowed = joined(
            [block.pick(block.tolerances.allowance(block.piece, known)) for block, _ in rows]
        )
        # A negated row stays clear of its allowance, and half as clear of the limit that the bound
        # was proved for, unless the margin itself is nearer than that.
        clear_of_bound = np.maximum(at_margin, posed * (clearance + 1) / 2)
        if_negated = np.minimum(-clearance * allowed, clear_of_bound)
        if run.tolerance_mode is ToleranceMode.AT_MARGIN:
            if_negated = at_margin
        limits = np.where(is_negated, if_negated, np.clip(posed, 0.0, allowed / clearance))
        if not np.array_equal(limits, last):
            last = limits
            yield last
