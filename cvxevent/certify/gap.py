"""What a gap is relative to: the value or, where that is near 0, the objective's own terms at the
point.
"""

from functools import cached_property

import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.sizes import unit_of
from cvxevent.certify.model import Model
from cvxevent.expressions.terms import gross, own_unit
from cvxevent.expressions.trees import evaluate

# Near a value of 0, the divisor is this share of the terms' unit.
_FLOOR = 1e-2
# A value below this share of that unit cannot be told from 0.
_ZERO = 1e-6
# The divisor is at least this share of the terms that cancel in the value.
_CANCELLATION = 1e-9
# A square at its minimum has no slope, so its terms are measured over a step this long.
_STEP = 1e-3


class GapMeasure:
    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def constant(self) -> float:
        zeros = {id(term): np.zeros(term.shape) for term in self._model.objective_terms}
        return float(evaluate(self._model.objective, zeros).item())

    @cached_property
    def least_unit(self) -> float:
        """The unit of the objective's least term, by the estimated sizes."""
        terms = self._model.sizes.terms(self._model.objective)[2]
        terms = terms[(terms > 0) & np.isfinite(terms)]
        return float(unit_of(terms.min())) if terms.size else 1.0

    def is_clear_of_zero(self, value: float, unit: float) -> bool:
        """Whether a value of an objective with this unit is its own divisor, whatever its terms."""
        return min(abs(value), abs(value - self.constant)) >= _FLOOR * max(unit, 1.0)

    def terms(self, known: dict[int, Array]) -> float:
        """The objective without its constant, if none of its terms cancelled."""
        return max(
            float(gross(self._model.objective, known, step=_STEP).item()) - abs(self.constant), 0.0
        )

    def scale(self, value: float, terms: float, reported: bool) -> float:
        """The divisor of the gap that is reported; or of the one that a run aims at, which no
        constant loosens.

        A point with no terms at all has an absolute gap. An estimate can only make that stricter.
        """
        unit = float(own_unit(terms)) if terms else min(self.least_unit, 1.0)
        size = abs(value) if reported else min(abs(value), abs(value - self.constant))
        is_zero = reported and size <= _ZERO * unit
        return max(
            size,
            _FLOOR * (unit if is_zero else min(unit, 1.0)),
            _CANCELLATION * max(terms, abs(self.constant)),
        )
