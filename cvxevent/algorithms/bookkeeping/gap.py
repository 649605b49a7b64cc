"""What a gap is relative to."""

from functools import cached_property

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.bounds.sizes import unit_of

# Near a value of 0, the divisor is this share of the objective's unit.
_FLOOR = 1e-2
# A value below this share of that unit cannot be told from 0.
_ZERO = 1e-6
# The divisor is at least this share of the terms that cancel in the value.
_CANCELLATION = 1e-9


class GapMeasure:
    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def _unit_and_constant(self) -> tuple[float, float]:
        _, constant, terms, _ = self._model.sizes.terms(self._model.objective)
        terms = terms[(terms > 0) & np.isfinite(terms)]
        return float(unit_of(terms.min())) if terms.size else 1.0, float(constant[0])

    def scale(self, value: float, terms: float, reported: bool) -> float:
        """The divisor of the gap that is reported; or of the one that a run aims at, which no constant loosens."""
        unit, constant = self._unit_and_constant
        size = abs(value) if reported else min(abs(value), abs(value - constant))
        is_zero = reported and size <= _ZERO * unit
        return max(size, _FLOOR * (unit if is_zero else min(unit, 1.0)), _CANCELLATION * max(terms, abs(constant)))
