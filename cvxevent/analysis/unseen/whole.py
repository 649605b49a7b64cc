"""Solve the user's own model on a table of new samples, with the design fixed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Settings
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import substitute
from cvxevent.methods import Method
from cvxevent.routing.dispatch import dispatch
from cvxevent.routing.guarding import guarded

# Beside the least margin, each event's coverage counts so much, so that none is left lower than it
# need be.
_TIE_BREAK = 1e-2


def _solve_by(run: Run, name: str) -> None:
    methods = [Method(name)] * len(run.model.requirements)
    with run.clock.deadline(), guarded(run, methods):
        dispatch(run, methods)


class Whole:
    """Each solve says whether it found an answer. `own` is the last one, and the next start.

    `is_proved` is cleared once a solve has stopped without a proof.
    """

    def __init__(self, model: Model, part: Resampling, points: Array, seconds: float) -> None:
        self._model = model
        self._seconds = seconds
        self.is_proved = True
        self.own = part.start
        self._fixed = part.known(points)
        self._constraints = [substitute(constraint, self._fixed) for constraint in part.constraints]
        self._events = []
        for event in part.events:
            weights = part.weights_of(event, points)
            on_new = event.substituted(self._fixed, cp.Constant(1.0)).at(part.levels_of(event))
            self._events.append(
                replace(on_new, own_weights=weights / weights.sum()) if weights.any() else None
            )

    def _present(self) -> list[Requirement]:
        """An event whose condition no sample meets asks nothing."""
        return [event for event in self._events if event is not None]

    def most_coverage(self) -> bool:
        """Of all roots together. Each sample's choice is then its own."""
        shares = [cp.Variable(event.circuit.n_roots) for event in self._present()]
        events = [event.at(share) for event, share in zip(self._present(), shares, strict=True)]
        return self._solve(-sum(map(cp.sum, shares), cp.Constant(0.0)), [], events)

    def greatest_least_margin(self) -> bool:
        """An event that must hold everywhere would cap the margin at 0, so it is held to that if it
        can be.
        """
        hard = [event for event in self._present() if event.is_hard]
        soft = [event for event in self._present() if not event.is_hard]
        return (bool(hard) and self._balance(hard, soft)) or self._balance([], hard + soft)

    def _balance(self, kept: list[Requirement], free: list[Requirement]) -> bool:
        shares = [cp.Variable(event.circuit.n_roots) for event in free]
        margin = cp.Variable(bounds=[-1, 1])
        rows = [share - event.levels >= margin for event, share in zip(free, shares, strict=True)]
        events = [event.at(share) for event, share in zip(free, shares, strict=True)]
        # The constant makes the solver's relative gap an absolute one.
        goal = 1 + margin + _TIE_BREAK * sum(map(cp.mean, shares), cp.Constant(0.0))
        return self._solve(-goal, rows, kept + events)

    def cheapest(self, cost: cp.Expression, levels: Sequence[Array]) -> bool:
        """With each event's roots at these levels."""
        pairs = zip(self._events, levels, strict=True)
        events = [
            event.at(np.maximum(level, 1e-9))
            for event, level in pairs
            if event is not None and level.any()
        ]
        return self._solve(substitute(cost, self._fixed), [], events)

    def cheapest_where(self, cost: cp.Expression, holds: Sequence[Array]) -> bool:
        """With each event's roots true at the marked points."""
        events = [
            replace(column.at(1.0), own_weights=marks / marks.sum())
            for event, table in zip(self._events, holds, strict=True)
            for column, marks in (
                () if event is None else zip(event.columns(), table.T, strict=True)
            )
            if marks.any()
        ]
        return self._solve(substitute(cost, self._fixed), [], events)

    def _solve(
        self, objective: cp.Expression, rows: list[cp.Constraint], events: list[Requirement]
    ) -> bool:
        model = Model(objective, 1.0, self._constraints + rows, events, self._model.sizes)
        run = Run(model, Settings(clock=Clock(self._seconds)), self.own)
        # A search over the variable levels of many columns would be slow.
        is_wide = (
            model.is_convex and sum(r.circuit.n_roots for r in events if r.has_variable_level) > 1
        )
        if is_wide:
            with suppress(NotApplicable):
                _solve_by(run, "big_m")
        if run.best is None and not run.is_over:
            _solve_by(run, "auto")
        self.is_proved &= run.is_proved
        if run.best is not None:
            self.own |= run.best.point
        return run.best is not None
