"""The state of one solve: the best checked point and the best proved bound."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.bounds.origins import Origins
from cvxevent.certify.journal import Journal, line_of
from cvxevent.certify.model import Model
from cvxevent.certify.points import LEEWAY, Incumbent, PointCheck, Values, restore, snapshot
from cvxevent.events.tolerances import Reading
from cvxevent.expressions.leaves import fill_unset
from cvxevent.result import Step

# What a run leaves for the next on the same model at another alpha. Each module keeps its own under
# its name.
Memory = dict[str, Any]

# No solver resolves a relative gap below this.
_LEAST_GAP = 1e-7
# A checked point may be under a true bound, by using its tolerances, but not by this relative
# amount.
_REFUTED = 1e-4


@dataclass(frozen=True)
class Restatement:
    """Another model of a run's problem. `enter` sets its variables to suit the run's own.

    If it only adds variables, the run's own model goes on checking the points. If it replaces some,
    it checks them itself, `leave` sets the run's variables from them, and `original` says which one
    each stands for.
    """

    model: Model
    enter: Callable[[], None]
    leave: Callable[[], None] | None = None
    original: Callable[[cp.Variable], cp.Variable] = lambda variable: variable


class Run:
    """Algorithms offer points, and only what passes the check on `model` is kept. Bounds come from
    the judge.

    All values are of the minimised objective. `exact` is cleared when the algorithm is given a
    restriction of the model, so that its bounds and its "infeasible" prove nothing; the best of
    those is the `form_bound`. `reading` says how exact methods are to read the events' rows.
    """

    def __init__(self, model: Model, settings: Settings, memory: Memory | None = None) -> None:
        self.model = model
        self.settings = settings
        self.clock = settings.clock
        self.memory = {} if memory is None else memory
        self.kept: Any = None  # What the problem keeps between solves, if this run may use it.
        self.start = snapshot(model.variables)
        self.check = PointCheck(model)
        self.journal = Journal()
        self.best: Incumbent | None = None
        self.bounds: list[float] = []
        self.ray: Values = []  # Of an unbounded problem: each variable's step from the best point.
        self.origins: Origins = []  # From which the best point's tolerances were measured.
        self.exact = True
        self.form_bound = -math.inf
        self.reading: Reading | None = Reading.ACCEPTED
        self.method = ""
        self.solver = settings.solver
        self._complete: Callable[[], None] = lambda: None

    def note(self, text: str) -> None:
        if text and text not in self.journal.notes:
            self.journal.notes.append(text)

    def distrust(self, reason: str) -> None:
        self.journal.doubt = f"The solver's bound was not taken: {reason}."

    @contextmanager
    def apart(self) -> Iterator[None]:
        """For work on another model, which must neither read nor leave anything in the memory."""
        memory = self.memory
        self.memory = {}
        try:
            yield
        finally:
            self.memory = memory

    @contextmanager
    def restated(self, other: Restatement) -> Iterator[None]:
        """Give the algorithms another model of the same problem, and bring their best point
        back.
        """
        before = self.model, self.check, self.start, self.kept, self._complete
        self.model = other.model
        self.kept = None
        if other.leave is None:
            self._complete = other.enter
        else:
            self.check = PointCheck(other.model)
        self._move_best(other.enter)
        restore(self.start)
        if other.leave or all(value is not None for _, value in self.start):
            other.enter()
        self.start = snapshot(self.model.variables)
        try:
            with self.apart():
                yield
        finally:
            self.model, self.check, self.start, self.kept, self._complete = before
            self._move_best(other.leave or self._complete)
            own = {id(variable) for variable in self.model.variables}
            self.ray = [
                (other.original(v), step) for v, step in self.ray if id(other.original(v)) in own
            ]

    def _move_best(self, move: Callable[[], None]) -> None:
        if self.best is not None:
            restore(self.best.values)
            move()
            self.best = replace(self.best, values=snapshot(self.model.variables))

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    def offer(
        self, label: str, outcome: Outcome, solver: str | None, *, only_if_better: bool = False
    ) -> bool:
        """Record a solve, and keep its point if that is the best feasible one.

        Returns whether it is feasible.
        """
        value = None
        feasible = False
        coverage: tuple[float, ...] = ()
        self.solver = solver or self.solver
        stopped = "" if outcome.status == "solved" else outcome.detail
        if (
            stopped
            and solver is not None
            and outcome.status in ("stopped", "failed")
            and not self.clock.expired
        ):
            self.journal.stops[solver] = stopped
        if outcome.has_point:
            fill_unset(self.model.variables)
            known: dict[int, Array] = {}
            value = self.check.objective_now(known)
            if value < self.value or not only_if_better:
                flaw, coverage, value, terms = self.check.checked(outcome.evidence, known)
                feasible = not flaw
                self.journal.rejection = flaw and f"The solver's point was rejected: {flaw}."
                if flaw and self.best is None:
                    self.journal.shortfalls += sorted(self.check.shortfalls(coverage))[-1:]
            if feasible and value < self.value:
                self._complete()
                self.best = Incumbent(
                    value, snapshot(self.model.variables), solver, outcome.duals, terms, stopped
                )
                self.bounds = [bound for bound in self.bounds if not self.refutes(bound)]
            elif (
                feasible
                and self.best is not None
                and not self.best.duals
                and value <= self.value + self.slack
            ):
                self.best = replace(
                    self.best, duals=outcome.duals, stopped=self.best.stopped and stopped
                )
        elif outcome.detail:
            self.journal.rejection = f"The last solve ({label}) ended with: {outcome.detail}."
        self.log(label, value, feasible, coverage)
        return feasible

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

    def admit_ray(self, steps: list[Array]) -> None:
        """For the judge alone: the objective falls for ever along a ray of feasible points."""
        assert self.best is not None
        self.best = Incumbent(-math.inf, self.best.values, self.best.solver)
        self.bounds = []
        self.ray = list(zip(self.model.variables, steps, strict=True))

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
    def leeway(self) -> float:
        """What to add to the best value in a constraint on the objective, so that the best point
        stays inside.
        """
        return LEEWAY * self._scale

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
        """Whether the status is a claim. That can be so a little before the run is settled."""
        return self.is_settled or (
            (gap := self.gap) is not None and gap <= max(self.settings.gap, _LEAST_GAP)
        )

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
