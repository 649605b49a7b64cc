"""Check a point against a whole model."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from cvxevent.arrays import Array
from cvxevent.certify.check import misses, respects_attributes
from cvxevent.certify.cleaning import cleaned
from cvxevent.certify.gap import GapMeasure
from cvxevent.certify.model import Model
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, show
from cvxevent.reformulations.law_coverage import probabilities

# A change of the objective by this share is within a solver's tolerance.
LEEWAY = 1e-6
# A value under this share of the objective's unit may be the noise around 0.
_NEAR_ZERO = 1e-5


@dataclass(frozen=True)
class Checked:
    """A point and what the check found. `flaw` says what is wrong with it, or is ""."""

    point: Point
    flaw: str
    coverage: tuple[float, ...]  # Of each event's roots.
    value: float
    terms: float  # The sum of the magnitudes of the objective's terms.


class PointCheck:
    """It evaluates the model's own trees, at points that have all its variables.

    The requirements at the places `by_law` are held to their normal law, not to their draws. Places
    stay the same when a model is restated, and the requirements themselves do not.
    """

    def __init__(self, model: Model, by_law: Collection[int] = ()) -> None:
        self.model = model
        self.measure = GapMeasure(model)
        self.by_law = by_law

    def objective_at(self, point: Point) -> float:
        """The point may lack variables that played no part in its solve."""
        return float(point.filled(self.model.variables).evaluate(self.model.objective).item())

    def passes(self, point: Point) -> bool:
        return not self._flaw(point, point.known())[0]

    def _flaw(self, point: Point, known: dict[int, Array]) -> tuple[str, tuple[float, ...]]:
        """The first thing that is wrong with the point, or ""; and the coverage of every root."""
        model = self.model
        coverage = {
            r: probabilities(r, point)
            if i in self.by_law
            else r.worst_coverages(point, strict=True)
            for i, r in enumerate(model.requirements)
        }
        odd = [variable for variable in model.variables if not respects_attributes(variable, point)]
        flaws = [f"variable `{variable.name()}` breaks its attributes" for variable in odd]
        for requirement, shares in coverage.items():
            short = requirement.shortfall(shares, point)
            if short:
                flaws.append(f"{short[0]} has coverage {short[1]:.6g}")
        broken = next((c for c in model.constraints if misses(c, known).any()), None)
        if broken is not None and not flaws:
            flaws.append(f"`{show(broken)}` is violated")
        if not np.isfinite(evaluate(model.objective, known)).all():
            flaws.append("the objective is not finite")
        every_share = tuple(share for shares in coverage.values() for share in shares.tolist())
        return flaws[0] if flaws else "", every_share

    def checked(self, point: Point, unit: float | None = None) -> Checked:
        """A point with a flaw, or a value that is noise, is cleaned.

        `unit` is that of the objective as the solver saw it.
        """
        measure = self.measure
        known = point.known()
        flaw, coverage = self._flaw(point, known)
        value = float(evaluate(self.model.objective, known).item())
        if not flaw and unit is not None and measure.is_clear_of_zero(value, unit):
            return Checked(point, flaw, coverage, value, abs(value - measure.constant))
        found = Checked(point, flaw, coverage, value, measure.terms(known))
        if flaw or 0 < found.terms <= _NEAR_ZERO * (measure.least_unit if unit is None else unit):
            return self._cleaned(found) or found
        return found

    def _cleaned(self, found: Checked) -> Checked | None:
        """The first cleaning that passes: of a flawed point, any; of another, one that makes every
        term of the objective exactly 0 without worsening it.
        """
        most_loss = LEEWAY * min(self.measure.least_unit, 1.0)
        for point in cleaned(self.model, found.point):
            value = self.objective_at(point)
            terms = self.measure.terms(point.known())
            if found.flaw or (not terms and value - found.value <= most_loss):
                flaw, coverage = self._flaw(point, point.known())
                if not flaw:
                    return Checked(point, flaw, coverage, value, terms)
        return None

    def shortfalls(self, found: Checked) -> list[tuple[float, str]]:
        """By how much each event falls short, in figures and in words."""
        requirements = self.model.requirements
        ends = np.cumsum([r.circuit.n_roots for r in requirements])
        parts = np.split(np.array(found.coverage), ends)
        shortfalls = []
        for requirement, shares in zip(requirements, parts, strict=False):
            short = requirement.shortfall(shares, found.point)
            if short:
                name, coverage, level = short
                text = (
                    f"The nearest point gave {name} a coverage of {coverage:.4g}, of {level:.4g} "
                    "asked."
                )
                shortfalls.append((level - coverage, text))
        return shortfalls
