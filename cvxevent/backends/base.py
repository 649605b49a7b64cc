"""The interface between algorithms and solvers."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, runtime_checkable

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import until
from cvxevent.expressions.linear import Cache
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import variables_of

# A solver is asked for this share of the gap, since its point is solved again before it is judged.
GAP_SHARE = 0.9
# Past the limit, a point in hand may still take so many seconds, or this share of the time.
_GRACE = 0.3
_GRACE_SHARE = 0.05


def _grace(seconds: float) -> float:
    return max(_GRACE, _GRACE_SHARE * seconds)


class Clock:
    """One deadline for a whole sequence of solves. Ctrl-C brings it forward to now."""

    def __init__(self, limit: float | None = None) -> None:
        self._stopped: float | None = None
        self._ends: list[Callable[[], bool]] = []
        self.restart(limit)

    def restart(self, limit: float | None) -> None:
        self._start = time.perf_counter()
        self._spent = -math.inf
        self.limit = math.inf if limit is None else limit

    def interrupt(self) -> None:
        self._stopped = self.elapsed

    def run_out(self) -> None:
        """A solver has used up the time that it was given, by its own count."""
        self._spent = self.limit

    @property
    def interrupted(self) -> bool:
        return self._stopped is not None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        if (
            self.interrupted
            or self.limit <= self._spent
            or any(has_ended() for has_ended in self._ends)
        ):
            return 0.0
        return max(self.limit - self.elapsed, 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    @property
    def overrun(self) -> float:
        """The seconds past the limit, if they are more than finishing a point explains."""
        late = self.elapsed - self.limit
        return late if late > 2 * _grace(self.limit) else 0.0

    def with_grace(self, share: float = 1.0) -> "Clock":
        """A clock that runs a little longer, for finishing a point that is in hand."""
        late = (self.limit if self._stopped is None else self._stopped) - self.elapsed
        return Clock(max(late + share * _grace(min(self.limit, self.elapsed)), 0.0))

    def deadline(self) -> AbstractContextManager[None]:
        """End what follows at its first look at the clock after the present limit and its grace."""
        limit = self.limit

        def is_late() -> bool:
            end = limit if self._stopped is None else min(limit, self._stopped)
            return self.elapsed > end + _grace(end)

        return until(is_late)

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Give what follows no more than this much time."""
        limit = self.limit
        self.limit = min(limit, self.elapsed + seconds)
        try:
            yield
        finally:
            self.limit = limit

    def leaving_half(self) -> AbstractContextManager[None]:
        """For a step that others follow: it may take half of the time that is left."""
        return self.at_most(self.remaining / 2)

    @contextmanager
    def ended_by(self, has_ended: Callable[[], bool]) -> Iterator[None]:
        """To what follows, the time is up as soon as this is so."""
        spent = self._spent
        self._ends.append(has_ended)
        try:
            yield
        finally:
            self._ends.pop()
            self._spent = spent if has_ended() else self._spent


class Meter:
    """Work, in LP iterations that are weighted by their matrix.

    Unlike seconds, it is the same on every machine.
    """

    def __init__(self) -> None:
        self.work = 0
        self._limit = math.inf

    def add(self, work: float) -> None:
        self.work += int(work)

    @property
    def remaining(self) -> float:
        return self._limit - self.work

    @contextmanager
    def at_most(self, work: float) -> Iterator[None]:
        """Give what follows no more than this much work."""
        limit = self._limit
        self._limit = min(self._limit, self.work + work)
        try:
            yield
        finally:
            self._limit = limit


def weight_of(matrix: Any) -> float:
    """What an iteration on a sparse matrix counts as; 1 on a small one."""
    return weight_of_size(sum(matrix.shape), matrix.nnz)


def weight_of_size(rows_and_columns: int, entries: int) -> float:
    return 1 + ((rows_and_columns + entries / 10) / 1000) ** 0.75


@dataclass(frozen=True)
class Settings:
    solver: str | None = None
    gap: float = 1e-4
    progress: bool = False  # Print a line per solve.
    verbose: bool = False  # Print the solver's own log.
    options: dict[str, Any] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    meter: Meter = field(default_factory=Meter)
    # Use the solver's tightest tolerances, after an answer has failed its check.
    strict: bool = False
    # One solve of many: stop after a few nodes or a few hundred iterations.
    limited: bool = False
    # The library chose the form, so it keeps to its default dependencies.
    is_automatic: bool = False
    # The library's own options of HiGHS for these solves. The user's `options` override them.
    hints: Mapping[str, Any] = field(default_factory=dict)

    def ended_by_work(self, work: float) -> AbstractContextManager[None]:
        """To what follows, the time is up once it has done this much work."""
        end = self.meter.work + work
        return self.clock.ended_by(lambda: self.meter.work >= end)

    def for_helper(self) -> "Settings":
        """For a side solve, whose class may differ from the one the user chose a solver for."""
        return replace(self, solver=None, options={}, verbose=False, is_automatic=True)


@dataclass
class Task:
    """Minimise `objective` subject to `constraints`, and to `switched <= upper`.

    `upper` is given at each solve, one entry per entry of the switched expressions in column-major
    order, with inf for a row that is off.

    By the id() of a variable, `sizes` has its typical magnitudes, flat, and `fixed` the values to
    which a convex task's integer entries are held.
    """

    objective: cp.Expression
    constraints: Sequence[cp.Constraint]
    switched: Sequence[cp.Expression] = ()
    indicators: Sequence[tuple[cp.Variable, cp.Variable]] = ()
    # If not, a solver that has none solves the relaxation without them.
    needs_indicators: bool = True
    sizes: Mapping[int, Array] = field(default_factory=dict)
    fixed: Mapping[int, Array] = field(default_factory=dict)
    cache: Cache | None = None  # Of the model whose trees it holds.

    @property
    def variables(self) -> list[cp.Variable]:
        return variables_of(self.objective, *self.constraints, *self.switched)

    def as_problem(self) -> cp.Problem:
        """The task with every switched row on."""
        return cp.Problem(
            cp.Minimize(self.objective), [*self.constraints, *(e <= 0 for e in self.switched)]
        )


Status = Literal["solved", "stopped", "infeasible", "unbounded", "failed"]


@dataclass
class Outcome:
    """What a solver claims. After "solved" and "stopped", it has a `point` of the task's variables.

    A status proves nothing. A convex solver also hands in an `Attempt` as `evidence`, for the judge
    to weigh.
    """

    status: Status
    evidence: Any = None
    multipliers: Array | None = None  # Of the switched rows.
    duals: Callable[[], dict[int, Array]] | None = None  # By constraint id.
    warm: Any = None  # Lets the same program start again from here.
    detail: str = ""
    # On the form that was solved, which need not be a relaxation of the model.
    form_bound: float = -math.inf
    point: Point = field(default_factory=Point)

    @staticmethod
    def at(point: Point, duals: Callable[[], dict[int, Array]] | None = None) -> "Outcome":
        """A point that was found in some other way: to offer, or to start from."""
        return Outcome("solved", duals=duals, point=point)

    @property
    def has_point(self) -> bool:
        return self.status in ("solved", "stopped")


class Program(Protocol):
    """A task prepared for one solver.

    A local solver starts from the point of `start`, and at 0 in the variables that it lacks.
    """

    solver: str
    # About how many re-solves cost as much as 15 solves from nothing.
    resolves: int
    # Whether it is a small dense stand-in for its task.
    is_reduced: bool

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome: ...


@runtime_checkable
class Forecasting(Protocol):
    def roughly(self, upper: Array, start: Outcome, above: float) -> tuple[Outcome, float] | None:
        """A cheap stand-in for `solve` and a forecast of its value, if that is clearly above a
        given one.
        """


def is_integer_problem(problem: cp.Problem) -> bool:
    return problem.is_mixed_integer() or any(
        isinstance(c, cp.constraints.FiniteSet) for c in problem.constraints
    )
