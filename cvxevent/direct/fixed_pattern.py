"""Solve again with the logic and the integers fixed, so that no M and no integrality tolerance
remain.

This solve gives the point that is reported, and the multipliers of the ordinary constraints.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.switched import Switched, Tables
from cvxevent.errors import Undefined
from cvxevent.events.circuit import Block
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.point import Point

# If the margin costs too much, negated rows are set at these multiples of the check's allowance.
_CLEARANCES = (3.0, 1.02, 1.0005, 1.00002)


def solve_fixed_pattern(
    run: Run,
    model: Model,
    point: Point,
    label: str,
    solver: str | None,
    bound: float = -math.inf,
    tables: Tables | None = None,
) -> Point | None:
    """Offer the best point with the pattern and the integers of this one. Returns it if it is
    feasible.

    `bound` is one that the caller hopes to meet. `tables` is a pattern to use in place of the
    point's.
    """
    if run.clock.with_grace(0.5).expired:  # The rest is needed to check the point as it is.
        return None
    point = point.filled(model.variables)
    aim = run.check.objective_at(point)
    tables = tables or model.lowered.patterns(point)
    patterns = list(zip(model.requirements, tables, strict=True))
    varying = [
        (r, r.circuit.by_root(1.0 * ~enforced) <= 0)
        for r, enforced in patterns
        if r.has_variable_level
    ]
    caps = [r.alpha <= r.weight_of(holds) for r, holds in varying]
    capped = replace(model, constraints=[*model.constraints, *caps])
    clock = run.clock.with_grace()
    if clock.expired:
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
        switched = Switched.for_one(capped, tables, point, settings)
        if switched is None:
            return None
        for limits in _limits(run, model, switched, lambda: point):
            outcome = switched.solve(tables, Outcome.at(point), limits)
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


def _limits(
    run: Run, model: Model, switched: Switched, latest: Callable[[], Point]
) -> Iterator[Array]:
    """The rows' limits: at the margin first, and then ever nearer to the edge of what the check
    accepts at the `latest` point.
    """

    def of_rows(of_block: Callable[[Block], Array]) -> Array:
        return switched.of_rows([r.circuit.table(of_block) for r in model.requirements])

    def allowance(known: dict[int, Array], block: Block) -> Array:
        return block.pick(block.tolerances.allowance(block.piece, known))

    at_margin = of_rows(lambda block: -block.margin * block.negated)
    last = at_margin
    yield last
    is_negated = at_margin < 0
    posed = switched.of_rows([r.circuit.limits for r in model.requirements])
    if not (is_negated.any() or (posed > 0).any()):
        return
    for clearance in _CLEARANCES:
        allowed = of_rows(partial(allowance, latest().known()))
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
