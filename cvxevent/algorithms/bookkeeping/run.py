"""The state of one solve: the best checked point, the best proved bound, and the history."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.algorithms.bookkeeping.check import misses, respects_attributes
from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.events.requirement import SLACK, Requirement
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.trees import evaluate, show
from cvxevent.reformulations.gaussian import holds_for_law
from cvxevent.result import Result, Status, Step

Values = list[tuple[cp.Variable, Any]]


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
    duals: Callable[[], dict[int, Array]] = dict


class Run:
    """Algorithms offer points and proofs; only what passes the check on `model` is kept.

    All values are of the minimised objective. `exact` is cleared when the algorithm is given a
    restriction of the model, so that its bounds and its "infeasible" prove nothing. `memory` holds
    what another run on the same model at another alpha can use again.
    """

    def __init__(self, model: Model, settings: Settings, memory: dict[str, Any] | None = None) -> None:
        self.model, self.settings, self.clock = model, settings, settings.clock
        self.memory = {} if memory is None else memory
        self.start = snapshot(model.variables)
        self.by_samples: list[Requirement] = list(model.requirements)
        self.by_law: list[Requirement] = []
        self.best: Incumbent | None = None
        self.bound, self.exact = -math.inf, True
        self.method, self.solver = "", settings.solver
        self.history: list[Step] = []
        self.notes: list[str] = []
        self._rejection = ""
        self._floor: float | None = None

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    def objective_now(self) -> float:
        return float(evaluate(self.model.objective).item())

    def fill_unset(self) -> None:
        """Give a value within its bounds to each variable that no imposed constraint mentions."""
        for variable in self.model.variables:
            if variable.value is None:
                variable.save_value(np.clip(0.0, *declared_bounds(variable)))

    def flaw(self) -> tuple[str, tuple[float, ...]]:
        """What is wrong with the variables' present values ("" if nothing), and each event's coverage."""
        coverage = {requirement: requirement.coverage() for requirement in self.model.requirements}
        known: dict[int, Array] = {}
        flaws = [
            f"variable `{v.name()}` breaks its attributes" for v in self.model.variables if not respects_attributes(v)
        ]
        broken = next((c for c in self.model.constraints if misses(c, known).any()), None)
        flaws += [f"{r.name} has coverage {coverage[r]:.6g}" for r in self.by_samples if coverage[r] < r.level - SLACK]
        flaws += [f"{r.name} fails under its law" for r in self.by_law if not holds_for_law(r)]
        if broken is not None and not flaws:
            flaws.append(f"`{show(broken)}` is violated")
        if not math.isfinite(self.objective_now()):
            flaws.append("the objective is not finite")
        return flaws[0] if flaws else "", tuple(coverage.values())

    def offer(self, label: str, outcome: Outcome, solver: str | None, *, only_if_better: bool = False) -> bool:
        """Record a solve, and keep its point if that is the best feasible one. Returns whether it is feasible."""
        value, feasible = None, False
        coverage: tuple[float, ...] = ()
        self.solver = solver or self.solver
        if outcome.has_point:
            self.fill_unset()
            value = self.objective_now()
            if value < self.value or not only_if_better:
                flaw, coverage = self.flaw()
                feasible, self._rejection = (not flaw, f"The solver's point was rejected: {flaw}." if flaw else "")
            if feasible and value < self.value:
                self.best = Incumbent(value, snapshot(self.model.variables), solver, outcome.duals)
        elif outcome.detail:
            self._rejection = f"The last solve ({label}) ended with: {outcome.detail}."
        self.log(label, value, feasible, coverage)
        return feasible

    def log(
        self, label: str, value: float | None = None, feasible: bool = False, coverage: tuple[float, ...] = ()
    ) -> None:
        sign = self.model.sign
        bound = sign * self.bound if math.isfinite(self.bound) else None
        step = Step(label, None if value is None else sign * value, feasible, coverage, bound, self.clock.elapsed)
        self.history.append(step)
        if self.settings.progress:
            best = None if self.best is None else sign * self.value
            shown = (("value", step.value), ("best", best), ("bound", bound))
            figures = "".join(f"  {name} {'-' if x is None else format(x, '.7g'):<12}" for name, x in shown)
            print(f"{step.time:7.2f} s  {label:<34}{figures}".rstrip(), flush=True)

    def prove(self, bound: float | None) -> None:
        """Take a lower bound on the optimum; +inf says that no point is feasible."""
        if self.exact and bound is not None:
            self.bound = max(self.bound, bound)

    def prove_unbounded(self) -> None:
        """The best point is feasible, and a ray from a feasible point lowers the objective for ever."""
        assert self.best is not None
        self.best = Incumbent(-math.inf, self.best.values, self.best.solver)

    def _scale(self) -> float:
        """What a gap is relative to: the value, kept clear of 0 by a share of the objective's own scale."""
        assert self.best is not None
        if self._floor is None:
            random, unit = np.random.default_rng(0), self.model.unit
            here = {id(v): x for v, x in self.best.values}
            moved = {
                id(v): x + unit * random.uniform(0.5, 1.5, v.shape)
                for v, x in self.best.values
                if not v.attributes["diag"]
            }
            change = abs(evaluate(self.model.objective, here | moved).item() - self.value)
            self._floor = 1e-2 * (min(change, 1.0) if change > 0 else 1.0)
        return max(abs(self.value), self._floor)

    @property
    def gap(self) -> float | None:
        """None without both ends, or if a checked point refutes the solver's bound."""
        if not (math.isfinite(self.value) and math.isfinite(self.bound)):
            return None
        gap = (self.value - self.bound) / self._scale()
        return max(gap, 0.0) if gap > -1e-4 else None

    @property
    def is_settled(self) -> bool:
        if self.best is None:
            return self.bound == math.inf
        return self.value == -math.inf or ((gap := self.gap) is not None and gap <= max(self.settings.gap, 1e-7))

    @property
    def is_over(self) -> bool:
        return self.clock.expired or self.is_settled

    def result(self) -> Result:
        sign, gap, notes = self.model.sign, self.gap, list(self.notes)
        status: Status
        if self.best is None:
            status = "infeasible" if self.is_settled else "no_solution"
            if status == "no_solution":
                notes.append(self._rejection)
        else:
            status = "unbounded" if self.value == -math.inf else "optimal" if self.is_settled else "feasible"
        if self.clock.expired and not self.is_settled:
            notes.insert(
                0, "Interrupted." if self.clock.interrupted else f"Stopped at the time limit of {self.clock.limit:g} s."
            )
        has_bound = gap is not None or (status == "no_solution" and math.isfinite(self.bound))
        return Result(
            status,
            None if status == "no_solution" else sign * self.value + 0.0,
            sign * min(self.bound, self.value) + 0.0 if has_bound else None,
            gap,
            self.method,
            (self.best and self.best.solver) or self.solver,
            self.clock.elapsed,
            tuple(self.history),
            " ".join(filter(None, notes)),
        )
