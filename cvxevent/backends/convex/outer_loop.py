"""A mixed-integer convex form on HiGHS and Clarabel: one branches on the cuts, and the other solves
each pattern.
"""

import math
from dataclasses import replace

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Settings
from cvxevent.backends.convex import clarabel
from cvxevent.backends.convex.form import Answer, StandardForm, Watch
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.outer import Outer

_MOST_ROUNDS = 200
_FEW_ROUNDS = 4
# In scaled units: the least gap that the cuts can close, and a distance that stands in for a ray.
_LEAST_GAP = 1e-7
_FAR = 1e6


def solve(form: StandardForm, settings: Settings, start: Array | None = None) -> Answer:
    outer = Outer(form)
    helper = settings.for_helper()
    relaxed = clarabel.solve(form.relaxed().folded(), helper)
    if relaxed.status == "unbounded":
        return Answer("unbounded", relaxed.detail)
    if relaxed.has_point:
        outer.touch(relaxed.x)
    best = np.zeros(0)
    value = math.inf
    bound = -math.inf
    tried: set[bytes] = set()

    def tolerance() -> float:
        return max(GAP_SHARE * settings.gap * abs(value), _LEAST_GAP) if best.size else _LEAST_GAP

    def solve_pattern(point: Array) -> bool:
        nonlocal best, value
        whole = np.round(point[: form.n][form.integer]) + 0.0
        if whole.tobytes() not in tried:
            tried.add(whole.tobytes())
            found = clarabel.solve(form.with_integers_at(whole).folded(), helper)
            if found.status == "solved":
                reached = form.value(found.x) / form.unit - form.constant
                is_best = reached < value
                outer_bound = max(bound, reached - abs(reached))
                best, value = (found.x, reached) if is_best else (best, value)
                outer.touch(found.x, tolerance(), (value - outer_bound) * is_best)
        return False

    if start is not None and not np.isnan(start[form.integer]).any():
        solve_pattern(start)
    for _ in range(_FEW_ROUNDS if settings.limited else _MOST_ROUNDS):
        linear = outer.linearised(form)
        known = len(tried)
        highs = Highs.of(
            linear,
            replace(settings, gap=settings.gap / 2),
            best if best.size else None,
            **tuning.LEAN,
        )
        cutoff = value - tolerance()
        if best.size:
            highs.set(**tuning.NO_HEURISTICS)
        highs.watch(Watch(solve_pattern))
        answer = highs.solve(confirm=not best.size)
        if answer.status == "unbounded":
            far = replace(linear, lb=np.maximum(linear.lb, -_FAR), ub=np.minimum(linear.ub, _FAR))
            answer = replace(Highs.of(far, helper).solve(), bound=None)
        if answer.status == "infeasible" and not best.size:
            return answer
        proved = -math.inf if answer.bound is None else answer.bound
        if answer.status == "infeasible":
            proved = math.inf
        bound = max(bound, min(proved, cutoff))
        if answer.has_point:
            solve_pattern(answer.x)
        if bound >= value - tolerance():
            return Answer(
                "solved", "the outer approximation closed the gap", best, bound=min(bound, value)
            )
        if not answer.has_point or not (
            outer.separate(answer.x, tolerance() / 4) or len(tried) > known
        ):
            break
        if answer.hit_limit and not settings.limited:
            break
    known_bound = bound if math.isfinite(bound) else None
    return Answer(
        "stopped" if best.size else "failed",
        answer.detail,
        best,
        bound=known_bound,
        hit_limit=answer.hit_limit,
    )
