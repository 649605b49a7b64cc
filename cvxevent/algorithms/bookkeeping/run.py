"""The state of one solve: the best checked point, the best proved bound, and the history."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.algorithms.bookkeeping.check import misses, respects_attributes
from cvxevent.algorithms.bookkeeping.cleaning import cleaned
from cvxevent.algorithms.bookkeeping.gap import GapMeasure
from cvxevent.algorithms.bookkeeping.memory import Memory
from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.events.requirement import Requirement
from cvxevent.events.tolerances import Reading
from cvxevent.expressions.leaves import fill_unset
from cvxevent.expressions.trees import evaluate, show
from cvxevent.reformulations.normal_rows import NormalRows
from cvxevent.result import Result, Status, Step

Values = list[tuple[cp.Variable, Any]]

# No solver resolves a relative gap below this.
_LEAST_GAP = 1e-7
# A checked point may be under a true bound, by using its tolerances, but not by this relative amount.
_REFUTED = 1e-4
_LEEWAY = 1e-6
# A value under this share of the objective's unit may be the noise around 0.
_NEAR_ZERO = 1e-5


def snapshot(variables: Sequence[cp.Variable]) -> Values:
    return [(variable, variable.value) for variable in variables]


def restore(values: Values) -> None:
    for variable, value in values:
        cp.Variable.save_value(variable, value)  # Not the override by which an event checks a plain solve().


@dataclass(frozen=True)
class Incumbent:
    value: float
    values: Values
    solver: str | None
    duals: Callable[[], dict[int, Array]] | None = None
    terms: float = 0.0  # The objective if none of its terms cancelled.
    stopped: str = ""  # The solver's reason, if it did not converge.


class Run:
    """Algorithms offer points, and only what passes the check on `model` is kept. Bounds come from the judge.

    All values are of the minimised objective. `exact` is cleared when the algorithm is given a
    restriction of the model, so that its bounds and its "infeasible" prove nothing. `reading` says
    how exact methods are to read the events' rows, `tames` whether outlying data is made modest, and `probes`
    whether a proof of infeasibility is followed by a look for a point within the check's tolerances.
    """

    def __init__(self, model: Model, settings: Settings, memory: Memory | None = None) -> None:
        self.model, self.settings, self.clock = model, settings, settings.clock
        self.memory = memory or Memory()
        self.kept: Any = None  # What the problem keeps between solves, if this run may use it.
        self.start = snapshot(model.variables)
        self.by_law: list[Requirement] = []
        self.best: Incumbent | None = None
        self.bounds: list[float] = []
        self.ray: Values = []  # Of an unbounded problem: each variable's step from the best point.
        self.exact = self.tames = self.probes = True
        self.reading: Reading | None = Reading.ACCEPTED
        self.method, self.solver = "", settings.solver
        self.history: list[Step] = []
        self.notes: list[str] = []
        self.doubt = ""  # Why the last claim that was thrown out did not stand.
        self._rejection = ""
        self._first_found, self._hurry = 0.0, math.inf  # When the first point came, and how long after it to stop.
        self._nearest: tuple[float, str] | None = None  # The least shortfall in coverage of a rejected point.
        self._stops: dict[str, str] = {}  # Each solver's last reason for stopping short.
        self._measure = GapMeasure(model)

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    def objective_now(self, known: dict[int, Array] | None = None) -> float:
        return float(evaluate(self.model.objective, known).item())

    def fill_unset(self) -> None:
        """Give a value within its bounds to each variable that no imposed constraint mentions."""
        fill_unset(self.model.variables)

    def flaw(self, known: dict[int, Array] | None = None) -> tuple[str, tuple[float, ...]]:
        """What is wrong with the variables' present values ("" if nothing), and each event's coverage."""
        known = {} if known is None else known
        coverage = {
            r: NormalRows(r).probabilities() if r in self.by_law else r.worst_coverages(strict=True)
            for r in self.model.requirements
        }
        odd = [variable for variable in self.model.variables if not respects_attributes(variable)]
        flaws = [f"variable `{variable.name()}` breaks its attributes" for variable in odd]
        broken = next((c for c in self.model.constraints if misses(c, known).any()), None)
        for requirement, shares in coverage.items():
            if short := requirement.shortfall(shares):
                fault = "fails under its law" if requirement in self.by_law else f"has coverage {short[1]:.6g}"
                flaws.append(f"{short[0]} {fault}")
        if broken is not None and not flaws:
            flaws.append(f"`{show(broken)}` is violated")
        if not math.isfinite(self.objective_now(known)):
            flaws.append("the objective is not finite")
        return flaws[0] if flaws else "", tuple(share for shares in coverage.values() for share in shares.tolist())

    def _checked(self, outcome: Outcome, known: dict[int, Array]) -> tuple[str, tuple[float, ...], float, float]:
        """As `flaw`, with the objective and its terms. A point with a flaw, or a value that is noise, is cleaned."""
        found, value, terms = self.flaw(known), self.objective_now(known), self._measure.terms(known)
        if not found[0]:
            unit = self._measure.least_unit if outcome.evidence is None else outcome.evidence.form.unit
            if not 0 < terms <= _NEAR_ZERO * unit:
                return *found, value, terms
        kept = snapshot(self.model.variables)
        for _ in cleaned(self.model):
            is_wanted = bool(found[0]) or not self._measure.terms({})
            if is_wanted and not (again := self.flaw())[0] and (found[0] or self._is_no_loss(value)):
                return *again, self.objective_now(), self._measure.terms({})
        restore(kept)
        return *found, value, terms

    def _is_no_loss(self, value: float) -> bool:
        return self.objective_now() - value <= _LEEWAY * min(self._measure.least_unit, 1.0)

    def offer(self, label: str, outcome: Outcome, solver: str | None, *, only_if_better: bool = False) -> bool:
        """Record a solve, and keep its point if that is the best feasible one. Returns whether it is feasible."""
        value, feasible = None, False
        coverage: tuple[float, ...] = ()
        self.solver = solver or self.solver
        stopped = "" if outcome.status == "solved" else outcome.detail
        if stopped and solver is not None and outcome.status in ("stopped", "failed") and not self.clock.expired:
            self._stops[solver] = stopped
        if outcome.has_point:
            self.fill_unset()
            known: dict[int, Array] = {}
            value = self.objective_now(known)
            if value < self.value or not only_if_better:
                flaw, coverage, value, terms = self._checked(outcome, known)
                feasible, self._rejection = (not flaw, f"The solver's point was rejected: {flaw}." if flaw else "")
                if flaw and self.best is None:
                    self._note_shortfall(coverage)
            if feasible and value < self.value:
                if self.best is None:
                    self._first_found = self.clock.elapsed
                self.best = Incumbent(value, snapshot(self.model.variables), solver, outcome.duals, terms, stopped)
                self.bounds = [bound for bound in self.bounds if not self.refutes(bound)]
            elif feasible and self.best is not None and not self.best.duals and value <= self.value + self.slack:
                self.best = replace(self.best, duals=outcome.duals, stopped=self.best.stopped and stopped)
        elif outcome.detail:
            self._rejection = f"The last solve ({label}) ended with: {outcome.detail}."
        self.log(label, value, feasible, coverage)
        return feasible

    def _note_shortfall(self, coverage: Sequence[float]) -> None:
        requirements, shortfalls = self.model.requirements, []
        ends = np.cumsum([r.circuit.n_roots for r in requirements])
        for requirement, shares in zip(requirements, np.split(np.array(coverage), ends), strict=False):
            if requirement not in self.by_law and (short := requirement.shortfall(shares)):
                text = "The nearest point gave {} a coverage of {:.4g}, of {:.4g} asked.".format(*short)
                shortfalls.append((short[2] - short[1], text))
        if shortfalls and (self._nearest is None or max(shortfalls) < self._nearest):
            self._nearest = max(shortfalls)

    def _advice(self) -> list[str]:
        """After no solution: what was reached, and what to try."""
        ways = ["a longer time_limit"] * (self.clock.expired and not self.clock.interrupted)
        ways += ["another starting point, set in Variable.value"] * (not self.model.is_convex)
        ways += ["a lower alpha"] * (self._nearest is not None)
        reached = [self._rejection] if self._nearest is None or "coverage" not in self._rejection else []
        return [*reached, self._nearest[1] if self._nearest else "", f"Try {', or '.join(ways)}." * bool(ways)]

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

    @property
    def bound(self) -> float:
        return max(self.bounds, default=-math.inf)

    def refutes(self, bound: float) -> bool:
        """Whether the best point is further under a bound than tolerances explain."""
        return self.best is not None and (self.value == -math.inf or bound > self.value + _REFUTED * self._scale(True))

    def admit(self, bound: float) -> bool:
        """For the judge alone: a lower bound, +inf if no point is feasible. Returns False if it is refuted."""
        if self.refutes(bound):
            return False
        if self.exact and bound > -math.inf:
            self.bounds.append(bound)
        return True

    def admit_ray(self, steps: list[Array]) -> None:
        """For the judge alone: the objective falls for ever along a ray of feasible points."""
        assert self.best is not None
        self.best, self.bounds = Incumbent(-math.inf, self.best.values, self.best.solver), []
        self.ray = list(zip(self.model.variables, steps, strict=True))

    def size_of(self, value: float) -> float:
        """What a change of this value of the objective is relative to."""
        return self._measure.scale(value, 0.0 if self.best is None else self.best.terms, False)

    def _scale(self, reported: bool) -> float:
        assert self.best is not None
        return self._measure.scale(self.value, self.best.terms, reported)

    @property
    def slack(self) -> float:
        """How near a bound must come to the best value to end the run."""
        return max(self.settings.gap, _LEAST_GAP) * self._scale(False) if math.isfinite(self.value) else 0.0

    def gap_without(self, constant: float) -> float:
        """The gap to ask of a solver, which measures it without the objective's constant."""
        if not math.isfinite(self.value):
            return self.settings.gap
        return min(self.settings.gap, self.slack / max(abs(self.value - constant), self.slack))

    @property
    def leeway(self) -> float:
        """What to add to the best value in a constraint on the objective, so that the best point stays inside."""
        return _LEEWAY * self._scale(True)

    @property
    def cutoff(self) -> float:
        """A bound from this value up ends the run."""
        return self.value - self.slack

    @property
    def gap(self) -> float | None:
        if not (math.isfinite(self.value) and math.isfinite(self.bound)):
            return None
        return max(self.value - self.bound, 0.0) / self._scale(True)

    @property
    def is_settled(self) -> bool:
        return self.bound >= self.cutoff

    @property
    def is_proved(self) -> bool:
        """Whether the status is a claim. That can be so a little before the run is settled."""
        return self.is_settled or ((gap := self.gap) is not None and gap <= max(self.settings.gap, _LEAST_GAP))

    @property
    def is_over(self) -> bool:
        is_late = self.best is not None and self.clock.elapsed - self._first_found > self._hurry
        return self.clock.expired or self.is_settled or is_late

    @contextmanager
    def hurrying(self, seconds: float) -> Iterator[None]:
        """What follows is over after this much time, which counts from the first point if there is none yet."""
        since_first = 0.0 if self.best is None else self.clock.elapsed - self._first_found
        before, self._hurry = self._hurry, min(self._hurry, since_first + seconds)
        try:
            yield
        finally:
            self._hurry = before

    def _about_solvers(self) -> list[str]:
        best, chosen = self.best, self.settings.solver
        if best is None:
            stops = {} if self.is_proved else self._stops
            return [f"{solver} stopped with: {why}." for solver, why in stops.items() if why not in self._rejection]
        if chosen is not None and best.solver not in (None, chosen):
            why = f"{chosen} stopped with: {self._stops[chosen]}. " if chosen in self._stops else ""
            return [f"{why}The point is from {best.solver}, not {chosen}."]
        # With options of the user's own, even a solve that gave no point may have been the one they meant.
        why = best.stopped or (self._stops.get(best.solver or "", "") if self.settings.options else "")
        return [f"{best.solver} stopped with: {why}."] if why and not (self.is_proved or self.clock.expired) else []

    def result(self) -> Result:
        sign, gap, notes = self.model.sign, self.gap, list(self.notes)
        status: Status
        if self.best is None:
            status = "infeasible" if self.is_settled else "no_solution"
        else:
            status = "unbounded" if self.value == -math.inf else "optimal" if self.is_proved else "feasible"
        notes += self._about_solvers()
        if status == "no_solution":
            notes += self._advice()
        if status in ("infeasible", "unbounded"):
            notes.append("print(ce.diagnose(problem)) says why.")
        if not self.is_proved:
            notes.append(self.doubt)
        if self.clock.expired and not self.is_proved:
            notes.insert(
                0, "Interrupted." if self.clock.interrupted else f"Stopped at the time limit of {self.clock.limit:g} s."
            )
        if overrun := self.clock.overrun:
            notes.append(f"A step that cannot be interrupted ran {overrun:.1f} s past the time limit.")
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
