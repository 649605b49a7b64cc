"""A mixed-integer convex form by outer approximation (Duran and Grossmann 1986).

HiGHS branches on the tangents so far, which gives a bound. Clarabel solves the form with the
integers of each of its points fixed, which gives a solution and the place of new tangents. HiGHS
takes no lazy cuts, so those wait for the next master. Restarting at each new tangent would be
slower, since one tree shows many places that need them.
"""

import math
from dataclasses import replace

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Settings, Status
from cvxevent.backends.convex import clarabel
from cvxevent.backends.convex.form import Answer, StandardForm, Watch
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.outer import Outer
from cvxevent.backends.convex.scaling import INTERIOR, scale
from cvxevent.backends.working_set import RowGeneration

_MOST_ROUNDS = 200
# The rounds of one solve among many.
_FEW_ROUNDS = 4
# In scaled units, the least gap that the cuts can close.
_LEAST_GAP = 1e-7
# The gap is shared between the master's own, the error at its point, and the tangents left out.
_FOR_BRANCHING = 0.7
_FOR_ERROR = 0.25
_FOR_LEFT_OUT = 0.05


def solve(
    form: StandardForm,
    settings: Settings,
    start: Array | None = None,
    watch: Watch | None = None,
    outer: Outer | None = None,
) -> Answer:
    """The form must have integers. The `watch` sees each better solution of the form itself.
    `outer` has tangents to begin with, and gains the new ones.
    """
    if outer is None:
        relaxed = clarabel.solve(form.relaxed().folded(), settings.for_helper())
        if relaxed.status == "unbounded":
            return Answer("unbounded", relaxed.detail)
        outer = Outer(form)
        if relaxed.has_point:
            outer.touch(relaxed.x)
    tangents = _Tangents(form, settings, outer, watch or Watch(lambda _: False))
    if start is not None and not np.isnan(start[form.integer]).any():
        tangents.try_integers(start)
    tangents.generate(_FEW_ROUNDS if settings.limited else _MOST_ROUNDS)
    return tangents.answer()


class _Tangents(RowGeneration):
    """Values and bounds are of the form's objective, without its constant."""

    def __init__(self, form: StandardForm, settings: Settings, outer: Outer, watch: Watch) -> None:
        self._form = form
        self._settings = settings
        self._outer = outer
        self._watch = watch
        self._best = np.zeros(0)
        self._value = math.inf
        self._bound = -math.inf
        self._tried = set[bytes]()
        self._iterations = 0  # Of the masters before this one, as the watch counts them.
        self._is_called_off = False  # By the watch.
        # The last master, its answer, and whether it has been overtaken by new tangents.
        self._linear = form
        self._master = Answer("failed", "")
        self._is_stale = False

    @property
    def _tolerance(self) -> float:
        gap = GAP_SHARE * self._settings.gap * abs(self._value) if self._best.size else 0.0
        return max(gap, _LEAST_GAP)

    @property
    def _is_closed(self) -> bool:
        return bool(self._best.size) and self._bound >= self._value - self._tolerance

    def try_integers(self, point: Array) -> bool:
        """Solve with those of a point. Returns False if they were tried before."""
        form = self._form
        whole = np.round(point[: form.n][form.integer]) + 0.0
        if whole.tobytes() in self._tried:
            return False
        self._tried.add(whole.tobytes())
        fixed = scale(form.with_integers_at(whole), INTERIOR)
        found = clarabel.solve(fixed.form, self._settings.for_helper())
        if found.status == "solved":
            x = fixed.back(found).x
            self._is_called_off |= self._take(x) and self._watch.examine(x)
        return True

    def _take(self, x: Array) -> bool:
        """Add tangents at a solution. Returns whether it is the best so far."""
        value = self._form.value(x) / self._form.unit - self._form.constant
        is_best = value < self._value
        if is_best:
            self._best = x
            self._value = value
        reach = min(value - self._bound, abs(value)) if is_best else 0.0
        self._outer.touch(x, self._tolerance, reach)
        return is_best

    def _examine(self, point: Array) -> bool:
        """Try a point of the master, and cut it off if it only seemed better than the best.

        Returns whether the watch has seen enough.
        """
        is_new = self.try_integers(point)
        error = _FOR_ERROR * self._tolerance
        if self._linear.cost @ point < self._value - error:
            self._is_stale |= self._outer.separate(point, error) or is_new
        return self._is_called_off

    def solve_relaxation(self) -> Status:
        if self._is_called_off:
            return "stopped"
        self._is_stale = False
        before = self._master.x
        self._master = answer = self._solve_master()
        if answer.bound is not None:
            self._bound = max(self._bound, min(answer.bound, self._value))
        if not answer.has_point:
            return answer.status
        if np.array_equal(answer.x, before):  # The new tangents are within its tolerances.
            return "stopped"
        self._examine(answer.x)
        # One solve among many goes on after its few nodes.
        must_stop = self._is_called_off or (answer.hit_limit and not self._settings.limited)
        return "stopped" if self._is_closed or must_stop else "solved"

    def _solve_master(self) -> Answer:
        settings = self._settings
        has_point = bool(self._best.size)
        self._linear = linear = self._outer.linearised(self._form, _FOR_LEFT_OUT * self._tolerance)
        start = self._best if has_point else None
        own = tuning.LEAN | (tuning.NO_HEURISTICS if has_point else {})
        hints = settings.hints or own  # A caller that gives any knows the form better.
        highs = Highs.of(
            linear, replace(settings, gap=_FOR_BRANCHING * settings.gap, hints=hints), start
        )
        highs.watch(self._master_watch())
        answer = highs.solve()
        if answer.status != "unbounded":
            return answer
        return replace(
            Highs.of(linear.within(tuning.FAR), settings.for_helper()).solve(), bound=None
        )

    def _master_watch(self) -> Watch:
        before = self._iterations

        def follow(iterations: int, bound: float) -> bool:
            self._iterations = before + iterations
            self._is_called_off |= self._watch.follow(self._iterations, max(bound, self._bound))
            return self._is_called_off

        def news() -> Array | None:
            x = self._watch.news()
            return self._outer.lifted(x) if x is not None and self._take(x) else None

        return Watch(self._examine, follow, news)

    def add_violated(self) -> bool:
        return self._is_stale

    def answer(self) -> Answer:
        master = self._master
        if master.status == "infeasible" and not self._best.size:
            return master
        if self._is_closed:
            detail = "the outer approximation closed the gap"
            return Answer("solved", detail, self._best, bound=min(self._bound, self._value))
        status: Status = "stopped" if self._best.size else "failed"
        bound = self._bound if math.isfinite(self._bound) else None
        return Answer(status, master.detail, self._best, bound=bound, hit_limit=master.hit_limit)
