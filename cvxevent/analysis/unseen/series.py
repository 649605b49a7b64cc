"""Samples that are tied together, as hours are by a store: the model is solved on the new ones all
at once.
"""

import math

import numpy as np

from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.analysis.unseen.whole import Whole
from cvxevent.arrays import Array
from cvxevent.certify.model import Model
from cvxevent.errors import SolverFailed
from cvxevent.expressions.trees import evaluate

# For each of its solves.
_SECONDS = 60.0


class Series:
    def __init__(self, model: Model, part: Resampling, points: Array) -> None:
        self._model = model
        self._part = part
        self._points = points
        self._whole = Whole(model, part, points, _SECONDS)

    @property
    def is_proved(self) -> bool:
        return self._whole.is_proved

    def _known(self) -> dict[int, Array]:
        return self._part.known(self._points, self._whole.own)

    def _truths(self) -> list[Array]:
        return [event.satisfied(self._known()) for event in self._part.events]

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
        event = part.events[0]
        holds = self._balance() * self._truths()[0]
        counts = part.by_sample(event, self._points, np.ones((1, 1)))[:, 0]
        return part.by_sample(event, self._points, holds), counts

    def least_cost(self) -> float:
        """At the events' levels, or at their best coverages where the series cannot reach those."""
        part = self._part
        whole = self._whole
        objective = self._model.objective
        levels = [part.levels_of(event) for event in part.events]
        if part.own and not whole.cheapest(objective, levels):
            if not self._balance():
                return math.inf
            weights = [part.weights_of(event, self._points) for event in part.events]
            reached = [
                w @ table / max(w.sum(), 1e-300)
                for w, table in zip(weights, self._truths(), strict=True)
            ]
            whole.cheapest(objective, list(map(np.minimum, levels, reached)))
        return float(evaluate(objective, self._known()).item())
