"""The state of one solve: the best checked point and the best proved bound."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.bounds.origins import Origins
from cvxevent.certify.journal import Journal, line_of
from cvxevent.certify.model import Model
from cvxevent.certify.points import LEEWAY, Checked, PointCheck
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.point import Point
from cvxevent.result import Step

# No solver resolves a relative gap below this.
_LEAST_GAP = 1e-7
# A checked point may be under a true bound, by using its tolerances, but not by this relative
# amount.
_REFUTED = 1e-4


@dataclass(frozen=True)
class Incumbent:
    """The best point that has passed the check. It may hold a form's own variables too."""

    value: float
    point: Point
    solver: str | None
    duals: Callable[[], dict[int, Array]] | None = None
    terms: float = 0.0  # The sum of the magnitudes of the objective's terms.
    stopped: str = ""  # The solver's reason, if it did not converge.


@dataclass(frozen=True)
class Restatement:
    """Another `model` of a run's problem. `enter` takes a point of the old model to the new one.

    - With no `leave`, the new model only adds variables, and points are still checked on the old
      one.
    - Otherwise it replaces some. Points are checked on the new model, `leave` takes them back, and
      `original` says which old variable a new one stands for.
    """

    model: Model
    enter: Callable[[Point], Point]
    leave: Callable[[Point], Point] | None = None
    original: Callable[[cp.Variable], cp.Variable] = lambda variable: variable


class Run:
    """Algorithms offer points, and only what passes the check on `model` is kept. Bounds come from
    the judge.

    All values are of the minimised objective. `start` has the values that the user gave, if any.
    `exact` is cleared when the algorithm is given a restriction of the model, so that its bounds
    and its "infeasible" prove nothing; the best of those is the `form_bound`. `tolerance_mode` says
    which limits exact methods put on the events' rows.
    """

    def __init__(self, model: Model, settings: Settings, start: Point | None = None) -> None:
        self.model = model
        self.settings = settings
        self.clock = settings.clock
        self.start = (start or Point()).only(model.variables)
        self.check = PointCheck(model)
        self.journal = Journal()
        self.best: Incumbent | None = None
        self.bounds: list[float] = []
        self.ray = Point()  # Of an unbounded problem: each variable's step from the best point.
        self.origins: Origins = []  # From which the best point's tolerances were measured.
        self.exact = True
        self.form_bound = -math.inf
        self.tolerance_mode: ToleranceMode | None = ToleranceMode.ACCEPTED
        self.method = ""
        self.solver = settings.solver
        # Gives a checked point the variables that `model` has and the check's has not.
        self._extended: Callable[[Point], Point] = lambda point: point

    def note(self, text: str) -> None:
        if text and text not in self.journal.notes:
            self.journal.notes.append(text)

    def distrust(self, reason: str) -> None:
        self.journal.doubt = f"The solver's bound was not taken: {reason}."

    @contextmanager
    def restated(self, other: Restatement) -> Iterator[None]:
        """Give the algorithms another model of the same problem, and bring their best point
        back.
        """
        before = self.model, self.check, self.start, self._extended
        if other.leave or self.start.has_all(self.model.variables):
            self.start = other.enter(self.start).only(other.model.variables)
        self.model = other.model
        if other.leave is None:
            self._extended = other.enter
        else:
            self.check = PointCheck(other.model, self.check.by_law)
        self._move_best(other.enter)
        try:
            yield
        finally:
            self.model, self.check, self.start, self._extended = before
            self._move_best(other.leave or self._extended)
            steps = Point((other.original(v), step) for v, step in self.ray.items())
            self.ray = steps.only(self.model.variables)

    def _move_best(self, move: Callable[[Point], Point]) -> None:
        if self.best is not None:
            self.best = replace(self.best, point=move(self.best.point).filled(self.model.variables))

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    def offer(
        self, label: str, outcome: Outcome, solver: str | None, *, only_if_better: bool = False
    ) -> Point | None:
        """Record a solve, and keep its point if that is the best feasible one.

        Returns the point as it has passed the check, or None if it has not.
        """
        self.solver = solver or self.solver
        has_stopped = outcome.status in ("stopped", "failed") and not self.clock.expired
        if has_stopped and outcome.detail and solver is not None:
            self.journal.stops[solver] = outcome.detail
        if not outcome.has_point:
            if outcome.detail:
                self.journal.rejection = f"The last solve ({label}) ended with: {outcome.detail}."
            self.log(label)
            return None

        point = outcome.point.filled(self.model.variables)
        if only_if_better:
            value = self.check.objective_at(point)
            if not value < self.value:
                self.log(label, value)
                return None
        unit = None if outcome.evidence is None else outcome.evidence.form.unit
        found = self.check.checked(point, unit)
        self.journal.rejection = found.flaw and f"The solver's point was rejected: {found.flaw}."
        if not found.flaw:
            self._keep(found, outcome, solver)
        elif self.best is None:
            self.journal.shortfalls += sorted(self.check.shortfalls(found))[-1:]
        self.log(label, found.value, not found.flaw, found.coverage)
        return None if found.flaw else found.point

    def _keep(self, found: Checked, outcome: Outcome, solver: str | None) -> None:
        """A better point becomes the incumbent. One that is as good may give it its multipliers."""
        best = self.best
        stopped = "" if outcome.status == "solved" else outcome.detail
        if found.value < self.value:
            point = self._extended(found.point)
            self.best = Incumbent(found.value, point, solver, outcome.duals, found.terms, stopped)
            self.bounds = [bound for bound in self.bounds if not self.refutes(bound)]
        elif best is not None and not best.duals and found.value <= self.value + self.slack:
            self.best = replace(best, duals=outcome.duals, stopped=best.stopped and stopped)

    def log(
        self,
        label: str,
        value: float | None = None,
        feasible: bool = False,
        coverage: tuple[float, ...] = (),
    ) -> None:
        sign = self.model.sign
        bound = sign * self.bound if math.isfinite(self.bound) else None
        step = Step(
            label,
            None if value is None else sign * value,
            feasible,
            coverage,
            bound,
            self.clock.elapsed,
        )
        self.journal.history.append(step)
        if self.settings.progress:
            print(line_of(step, None if self.best is None else sign * self.value), flush=True)

    @property
    def bound(self) -> float:
        return max(self.bounds, default=-math.inf)

    def refutes(self, bound: float) -> bool:
        """Whether the best point is further under a bound than tolerances explain."""
        return self.best is not None and (
            self.value == -math.inf or bound > self.value + _REFUTED * self._scale
        )

    def admit(self, bound: float) -> bool:
        """For the judge alone: a lower bound, +inf if no point is feasible.

        Returns False if it is refuted.
        """
        if self.refutes(bound):
            return False
        if self.exact and bound > -math.inf:
            self.bounds.append(bound)
        elif not self.exact:
            self.form_bound = max(self.form_bound, bound)
        return True

    def admit_ray(self, steps: Point) -> None:
        """For the judge alone: the objective falls for ever along a ray of feasible points."""
        assert self.best is not None
        self.best = Incumbent(-math.inf, self.best.point, self.best.solver)
        self.bounds = []
        self.ray = steps

    def size_of(self, value: float) -> float:
        """What a change of this value of the objective is relative to."""
        return self.check.measure.scale(value, 0.0 if self.best is None else self.best.terms, False)

    @property
    def _scale(self) -> float:
        """What the reported gap is relative to."""
        assert self.best is not None
        return self.check.measure.scale(self.value, self.best.terms, True)

    @property
    def slack(self) -> float:
        """How near a bound must come to the best value to end the run."""
        return self.slack_at(self.value) if math.isfinite(self.value) else 0.0

    def slack_at(self, value: float) -> float:
        return max(self.settings.gap, _LEAST_GAP) * self.size_of(value)

    def gap_without(self, constant: float, value: float) -> float:
        """The gap to ask of a solver that may end at this value, and measures it without the
        objective's constant.
        """
        if not math.isfinite(value):
            return self.settings.gap
        return self.slack_at(value) / max(abs(value - constant), self.size_of(value))

    @property
    def ceiling(self) -> float:
        """For a constraint on the objective: a little above the best value, so that the best point
        stays inside. Without a finite one there is no such constraint.
        """
        return self.value + LEEWAY * self._scale if math.isfinite(self.value) else math.inf

    @property
    def cutoff(self) -> float:
        """A bound from this value up ends the run."""
        return self.value - self.slack

    @property
    def gap(self) -> float | None:
        if not (math.isfinite(self.value) and math.isfinite(self.bound)):
            return None
        return max(self.value - self.bound, 0.0) / self._scale

    @property
    def is_settled(self) -> bool:
        return self.bound >= self.cutoff

    @property
    def is_proved(self) -> bool:
        """Whether "optimal", "infeasible" or "unbounded" may be reported.

        That goes by the reported gap, which may close a little before the stricter one of
        `is_settled`.
        """
        gap = self.gap
        return self.is_settled or (gap is not None and gap <= max(self.settings.gap, _LEAST_GAP))

    @property
    def is_form_solved(self) -> bool:
        """Whether the best point is the optimum of the restriction that the algorithm was given."""
        return (
            self.best is not None
            and self.form_bound >= self.cutoff
            and not self.refutes(self.form_bound)
        )

    @property
    def is_over(self) -> bool:
        is_out_of_work = self.best is not None and self.settings.meter.remaining <= 0
        return self.clock.expired or self.is_settled or self.is_form_solved or is_out_of_work
