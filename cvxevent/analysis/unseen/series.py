"""Samples that are tied together, as hours are by a store: the model is solved on the new ones all
at once.
"""

import math

import numpy as np

from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.analysis.unseen.whole import Whole
from cvxevent.arrays import Array
from cvxevent.certify.model import Model
from cvxevent.certify.points import restore, snapshot
from cvxevent.errors import SolverFailed
from cvxevent.expressions.leaves import fill_unset
from cvxevent.expressions.trees import evaluate

# For each of its solves.
_SECONDS = 60.0


class Series:
    def __init__(self, model: Model, part: Resampling, points: Array) -> None:
        self._model = model
        self._part = part
        self._points = points
        self._known = part.known(points)
        self._whole = Whole(model, part, points, _SECONDS)

    @property
    def is_proved(self) -> bool:
        return self._whole.is_proved

    def _truths(self) -> list[Array]:
        fill_unset(self._part.own)
        return [event.satisfied(known=dict(self._known)) for event in self._part.events]

    def _balance(self) -> bool:
        """Returns False if the series cannot meet its constraints."""
        if not self._part.own or self._whole.greatest_least_margin():
            return True
        if not self._whole.is_proved:
            raise SolverFailed(
                "No values of the per-point variables were found for the new series in "
                f"{_SECONDS:g} s."
            )
        return False

    def best_coverage(self) -> tuple[Array, Array]:
        """For each sample, its share that holds in each root of the first event, and the share that
        counts.
        """
        part = self._part
        start = snapshot(self._part.own)
        event = part.events[0]
        try:
            holds = self._balance() * self._truths()[0]
        finally:
            restore(start)
        return part.by_sample(event, self._points, holds), part.by_sample(
            event, self._points, np.ones((1, 1))
        )[:, 0]

    def least_cost(self) -> float:
        """At the events' levels, or at their best coverages where the series cannot reach those."""
        part = self._part
        whole = self._whole
        objective = self._model.objective
        start = snapshot(self._part.own)
        levels = [event.levels for event in part.events]
        try:
            if part.own and not whole.cheapest(objective, levels):
                if not self._balance():
                    return math.inf
                weights = [part.weights_of(event, self._points) for event in part.events]
                reached = [
                    w @ table / max(w.sum(), 1e-300)
                    for w, table in zip(weights, self._truths(), strict=True)
                ]
                whole.cheapest(objective, list(map(np.minimum, levels, reached)))
            return float(evaluate(objective, dict(self._known)).item())
        finally:
            restore(start)
