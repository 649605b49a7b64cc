"""A mixed-integer convex form by outer approximation (Duran and Grossmann 1986).

HiGHS branches on the tangents so far, which gives a bound. Clarabel solves the form with the
integers of each of its points fixed, which gives a solution and the place of new tangents.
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
from cvxevent.backends.working_set import RowGeneration

_MOST_ROUNDS = 200
_FEW_ROUNDS = 4
# In scaled units, the least gap that the cuts can close.
_LEAST_GAP = 1e-7


def solve(form: StandardForm, settings: Settings, start: Array | None = None) -> Answer:
    relaxed = clarabel.solve(form.relaxed().folded(), settings.for_helper())
    if relaxed.status == "unbounded":
        return Answer("unbounded", relaxed.detail)
    tangents = _Tangents(form, settings)
    if relaxed.has_point:
        tangents.outer.touch(relaxed.x)
    if start is not None and not np.isnan(start[form.integer]).any():
        tangents.try_integers(start)
    tangents.generate(_FEW_ROUNDS if settings.limited else _MOST_ROUNDS)
    return tangents.answer()


class _Tangents(RowGeneration):
    """Values and bounds are of the form's objective, without its constant."""

    def __init__(self, form: StandardForm, settings: Settings) -> None:
        self._form = form
        self._settings = settings
        self.outer = Outer(form)
        self._best = np.zeros(0)
        self._value = math.inf
        self._bound = -math.inf
        self._tried = set[bytes]()
        self._has_new_integers = False  # Since the master was last built.
        self._master = Answer("failed", "")

    @property
    def _tolerance(self) -> float:
        gap = GAP_SHARE * self._settings.gap * abs(self._value) if self._best.size else 0.0
        return max(gap, _LEAST_GAP)

    @property
    def _is_closed(self) -> bool:
        return bool(self._best.size) and self._bound >= self._value - self._tolerance

    def try_integers(self, point: Array) -> bool:
        """Solve with those of a point. Returns False, since it never has to end the master."""
        form = self._form
        whole = np.round(point[: form.n][form.integer]) + 0.0
        if whole.tobytes() in self._tried:
            return False
        self._tried.add(whole.tobytes())
        self._has_new_integers = True
        found = clarabel.solve(form.with_integers_at(whole).folded(), self._settings.for_helper())
        if found.status == "solved":
            value = form.value(found.x) / form.unit - form.constant
            reach = 0.0  # Tangents around a best point go as far as the gap allows.
            if value < self._value:
                self._best = found.x
                self._value = value
                reach = min(value - self._bound, abs(value))
            self.outer.touch(found.x, self._tolerance, reach)
        return False

    def solve_relaxation(self) -> Status:
        cutoff = self._value - self._tolerance
        self._has_new_integers = False
        self._master = answer = self._solve_master()
        if answer.status == "infeasible":
            self._bound = max(self._bound, cutoff)
        elif answer.bound is not None:
            self._bound = max(self._bound, min(answer.bound, cutoff))
        if not answer.has_point:
            return answer.status
        self.try_integers(answer.x)
        must_stop = answer.hit_limit and not self._settings.limited
        return "stopped" if self._is_closed or must_stop else "solved"

    def _solve_master(self) -> Answer:
        settings = self._settings
        has_point = bool(self._best.size)
        linear = self.outer.linearised(self._form)
        start = self._best if has_point else None
        highs = Highs.of(linear, replace(settings, gap=settings.gap / 2), start, **tuning.LEAN)
        if has_point:
            highs.set(**tuning.NO_HEURISTICS)
        highs.watch(Watch(self.try_integers))
        answer = highs.solve(confirm=not has_point)
        if answer.status != "unbounded":
            return answer
        return replace(
            Highs.of(linear.within(tuning.FAR), settings.for_helper()).solve(), bound=None
        )

    def add_violated(self) -> bool:
        return self.outer.separate(self._master.x, self._tolerance / 4) or self._has_new_integers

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
