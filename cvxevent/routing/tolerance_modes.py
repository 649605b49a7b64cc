"""Solve once for each setting of the tolerances that the status needs. Most often one is enough.

1. With a margin that the user has widened: once for a point that keeps it, and once for a bound.
2. With outliers in the data: if the capped data proves too little, again with the data as it is.
3. After a proof of infeasibility: again with the rows loosened as far as the check allows.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxevent.certify.run import Run
from cvxevent.errors import EventError
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.methods import Method
from cvxevent.routing.dispatch import dispatch

# The seconds to look for a nearly feasible point, or as long again as the run has taken.
_PROBE = 1.0


def solve_in_tolerance_modes(run: Run, methods: Sequence[Method], probes: bool) -> None:
    """If it `probes`, a proof of infeasibility is followed by a look for a point within the check's
    tolerances.
    """
    blocks = [
        block for requirement in run.model.requirements for block in requirement.circuit.blocks
    ]
    if any(block.tolerances.tol is not None for block in blocks):
        _require_finite_allowances(run)
    if run.tolerance_mode and any(
        b.negated and not b.piece.atom.is_constant and b.tolerances.is_margin_wide(b.piece)
        for b in blocks
    ):
        _keep_margin(run, methods)
    else:
        dispatch(run, methods)
    if (
        run.exact
        and not (run.is_over or run.is_proved)
        and any(r.clipped() is not r for r in run.model.requirements)
    ):
        _take_outliers_literally(run, methods)
    if blocks and probes and run.bound == math.inf and not run.clock.expired:
        _try_allowances(run, methods)


def _take_outliers_literally(run: Run, methods: Sequence[Method]) -> None:
    """The optimum may really have to meet a huge number, and then the clipped rows cannot prove
    it.
    """
    if run.bounds and run.tolerance_mode is ToleranceMode.ACCEPTED:
        with suppress(EventError):  # A solver may refuse such numbers.
            dispatch(run, methods, clips=False)


def _require_finite_allowances(run: Run) -> None:
    for requirement in run.model.for_bounds(run.tolerance_mode).requirements:
        if any(np.isinf(block.limit).any() for block in requirement.circuit.blocks):
            run.exact = False
            run.tolerance_mode = None
            run.note(
                f"Nothing is proved, since the tol of {requirement.name} grows with sides that "
                "have no bounds. Bound the variables, or leave tol out."
            )


def _switch_to(run: Run, mode: ToleranceMode) -> None:
    run.tolerance_mode = mode
    run.bounds = []


def _keep_margin(run: Run, methods: Sequence[Method]) -> None:
    """The user asked for a distance, so the point keeps it.

    The bound still speaks of every accepted point.
    """
    _switch_to(run, ToleranceMode.AT_MARGIN)
    try:
        dispatch(run, methods)
        had_bounds = bool(run.bounds)
    finally:  # Those bounds are no proof, also if the time runs out.
        _switch_to(run, ToleranceMode.ACCEPTED)
    kept = run.best
    try:
        if had_bounds and not run.clock.expired:
            dispatch(run, methods)
    finally:
        run.best = kept if kept is not None and run.value > -math.inf else run.best
    if kept is not None:
        if had_bounds and not run.is_proved:
            run.note(
                "The point keeps the given margin; the bound is for every point that `coverage` "
                "accepts."
            )
    elif run.best is not None:
        run.note(
            "No point keeps the given margin, so this one is nearer to the edge of a negated atom."
        )


def _try_allowances(run: Run, methods: Sequence[Method]) -> None:
    """No point meets the rows exactly. One may still come near enough for `coverage`."""
    settings = run.settings
    proof = (run.bounds, run.method, list(run.journal.notes))
    _switch_to(run, ToleranceMode.LENIENT)
    run.settings = replace(settings, limited=True)
    try:
        with run.clock.at_most(max(_PROBE, run.clock.elapsed)):
            dispatch(run, methods)
    finally:
        run.settings = settings
        if run.best is None:
            run.bounds, run.method, run.journal.notes = proof
    if run.best is not None and not run.is_over:
        dispatch(run, methods)
