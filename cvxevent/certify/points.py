"""A point of a model: keeping it, and checking it whole."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.certify.check import misses, respects_attributes
from cvxevent.certify.cleaning import cleaned
from cvxevent.certify.gap import GapMeasure
from cvxevent.certify.model import Model
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import evaluate, show
from cvxevent.reformulations.law_coverage import probabilities

Values = list[tuple[cp.Variable, Any]]

# A change of the objective by this share is within a solver's tolerance.
LEEWAY = 1e-6
# A value under this share of the objective's unit may be the noise around 0.
_NEAR_ZERO = 1e-5


def snapshot(variables: Sequence[cp.Variable]) -> Values:
    return [(variable, variable.value) for variable in variables]


def restore(values: Values) -> None:
    for variable, value in values:
        variable.save_value(value)


@dataclass(frozen=True)
class Incumbent:
    value: float
    values: Values
    solver: str | None
    duals: Callable[[], dict[int, Array]] | None = None
    terms: float = 0.0  # The objective if none of its terms cancelled.
    stopped: str = ""  # The solver's reason, if it did not converge.


class PointCheck:
    """Of the variables' present values.

    The requirements `by_law` are held to their normal law, not to their draws.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.measure = GapMeasure(model)
        self.by_law = list[Requirement]()

    def objective_now(self, known: dict[int, Array] | None = None) -> float:
        return float(evaluate(self.model.objective, known).item())

    def flaw(self, known: dict[int, Array] | None = None) -> tuple[str, tuple[float, ...]]:
        """What is wrong with the variables' present values ("" if nothing), and each event's
        coverage.
        """
        known = {} if known is None else known
        coverage = {
            r: probabilities(r) if r in self.by_law else r.worst_coverages(strict=True)
            for r in self.model.requirements
        }
        odd = [variable for variable in self.model.variables if not respects_attributes(variable)]
        flaws = [f"variable `{variable.name()}` breaks its attributes" for variable in odd]
        broken = next((c for c in self.model.constraints if misses(c, known).any()), None)
        for requirement, shares in coverage.items():
            short = requirement.shortfall(shares)
            if short:
                flaws.append(f"{short[0]} has coverage {short[1]:.6g}")
        if broken is not None and not flaws:
            flaws.append(f"`{show(broken)}` is violated")
        if not math.isfinite(self.objective_now(known)):
            flaws.append("the objective is not finite")
        return flaws[0] if flaws else "", tuple(
            share for shares in coverage.values() for share in shares.tolist()
        )

    def checked(
        self, evidence: Any, known: dict[int, Array]
    ) -> tuple[str, tuple[float, ...], float, float]:
        """As `flaw`, with the objective and its terms.

        A point with a flaw, or a value that is noise, is cleaned.
        """
        found = self.flaw(known)
        value = self.objective_now(known)
        if (
            not found[0]
            and evidence is not None
            and self.measure.is_clear_of_zero(value, evidence.form.unit)
        ):
            return *found, value, abs(value - self.measure.constant)
        terms = self.measure.terms(known)
        if not found[0]:
            unit = self.measure.least_unit if evidence is None else evidence.form.unit
            if not 0 < terms <= _NEAR_ZERO * unit:
                return *found, value, terms
        kept = snapshot(self.model.variables)
        for _ in cleaned(self.model):
            is_wanted = bool(found[0]) or not self.measure.terms({})
            if (
                is_wanted
                and not (again := self.flaw())[0]
                and (found[0] or self._is_no_loss(value))
            ):
                return *again, self.objective_now(), self.measure.terms({})
        restore(kept)
        return *found, value, terms

    def _is_no_loss(self, value: float) -> bool:
        return self.objective_now() - value <= LEEWAY * min(self.measure.least_unit, 1.0)

    def shortfalls(self, coverage: Sequence[float]) -> list[tuple[float, str]]:
        """By how much each event falls short, in figures and in words."""
        requirements = self.model.requirements
        shortfalls = []
        ends = np.cumsum([r.circuit.n_roots for r in requirements])
        for requirement, shares in zip(
            requirements, np.split(np.array(coverage), ends), strict=False
        ):
            short = requirement.shortfall(shares)
            if short:
                text = "The nearest point gave {} a coverage of {:.4g}, of {:.4g} asked.".format(
                    *short
                )
                shortfalls.append((short[2] - short[1], text))
        return shortfalls
